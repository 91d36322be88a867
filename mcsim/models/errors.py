"""A distribution of errors as a user names it: built in, from scipy.stats, or a function."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any

import numpy as np
from msgspec import Meta
from numpy.random import Generator

from mcsim._checks import (
    InputError,
    Positive,
    bind_options,
    blaming,
    choose,
    convert,
    require_signature,
    storable,
)
from mcsim._spelling import nearest
from mcsim.kernels.layout import Array
from mcsim.models.distributions import ALIASES, DISTRIBUTIONS, Law, Shape
from mcsim.models.scipy_laws import scipy_law, scipy_table
from mcsim.usercode.caller import as_the_caller

Weight = Annotated[float, Meta(ge=0)]
_MAX_PERSISTENCE = 0.99999


@dataclass(frozen=True)
class Errors:
    """A distribution of errors, with the name and the full options that identify it."""

    name: str
    options: dict[str, Any]
    standardize: bool
    law: Law = field(repr=False, compare=False)
    call: Callable[..., Any] | None = None
    arguments: dict[str, Any] = field(default_factory=dict, compare=False)
    """The options that a user's function is called with."""

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the distribution's name and options, and not its sampler, whose bytecode another
        version of Python could not run."""
        stated = {key: value for key, value in self.options.items() if key not in self.arguments}
        settings = {"name": self.name, "call": self.call, "standardize": self.standardize}
        return resolve_errors, (settings | stated | self.arguments,)

    @property
    def is_normal(self) -> bool:
        return self.name == "normal" and self.call is None

    def is_off_centre(self) -> bool:
        """Whether the errors' mean is clearly not zero. If a user has not stated the mean, it is
        judged from a sample of draws."""
        if self.call is None or self.law.mean is not None:
            return self.mean != 0
        draws = self.law.draw(np.random.default_rng(0), (64, 64))
        with np.errstate(over="ignore", invalid="ignore"):
            return bool(abs(draws.mean()) > 6 * draws.std() / math.sqrt(draws.size))

    @property
    def mean(self) -> float:
        return 0.0 if self.standardize else self.law.mean or 0.0

    @property
    def variance(self) -> float | None:
        return 1.0 if self.standardize and self.law.variance else self.law.variance

    def draw_centred(self, rng: Generator, shape: Shape) -> Array:
        """Draw errors with `mean` subtracted. A simulation adds it back as a level."""
        draws = self.law.draw(rng, shape)
        if self.law.mean:
            draws -= self.law.mean
        if self.standardize and self.law.variance not in (None, 1.0):
            draws *= 1 / math.sqrt(self.law.variance)
        return draws


def resolve_errors(entry: Any) -> Errors:
    """Make an `Errors` from what a user gave: a name, a table of `name` and options, a frozen SciPy
    distribution or a function."""
    table = dict(entry) if isinstance(entry, Mapping) else _as_table(entry)
    settings = {key.lower(): table.pop(key) for key in list(table) if key.lower() in _SETTINGS}
    standardize = convert(settings.get("standardize", True), bool, "standardize")
    if (call := settings.get("call")) is not None:
        if not callable(call):
            raise InputError(f"call must be a function, not {call!r}")
        name = str(settings.get("name", getattr(call, "__name__", "custom")))
        stated = {key: table.pop(key) for key in list(table) if key.lower() in ("mean", "variance")}
        moments = bind_options(_own_law, stated, "distribution")
        law = _own_law(call, table, **moments)
        return Errors(name, moments | storable(table), standardize, law, call, table)
    if "name" not in settings:
        raise InputError("a distribution needs a name")
    name = str(settings["name"]).strip().lower()
    try:
        name = choose(name, [*DISTRIBUTIONS, *DEPENDENT, *ALIASES], "distribution")
    except InputError as unknown:
        name, options, law = scipy_law(name, table, unknown)
        return Errors(name, options, standardize, law)
    name = ALIASES.get(name, name)
    for key in table:
        if nearest(key.lower(), ["standardize"]):
            choose(key, _SETTINGS, f"{name} option")
    if name in DEPENDENT:
        options = bind_options(DEPENDENT[name], table, name)
        return Errors(
            name, options | _spelled_out(options["shocks"]), standardize, DEPENDENT[name](**options)
        )
    options = bind_options(DISTRIBUTIONS[name], table, name)
    return Errors(name, options, standardize, DISTRIBUTIONS[name](**options))


def _spelled_out(shocks: Any) -> dict[str, Any]:
    """The full name and options of the distribution that drives GARCH errors.

    These seed the random numbers, so two spellings of one distribution must give the same result.
    """
    resolved = resolve_errors(shocks)
    return {"shocks": {"name": resolved.name} | resolved.options}


def garch(*, alpha: Weight, beta: Weight = 0.0, shocks: Any = "normal") -> Law:
    """GARCH(1,1) with unit variance: uncorrelated, but not independent.

    References
    ----------
    Bollerslev (1986), "Generalized autoregressive conditional heteroskedasticity".
    """
    if alpha + beta >= 1:
        raise InputError(
            f"garch has no variance to standardise by: alpha + beta = {alpha + beta:g} must "
            "be below 1"
        )
    if alpha + beta > _MAX_PERSISTENCE:
        raise InputError(
            "garch would take too long to forget its start: alpha + beta is past the limit of "
            f"{_MAX_PERSISTENCE}"
        )
    with blaming("garch shocks"):
        inner = resolve_errors(shocks)
    if inner.call or inner.law.garch or not inner.standardize:
        raise InputError(
            "the shocks of garch must have a standardised distribution, built in or from SciPy"
        )
    if inner.variance is None:
        raise InputError(
            f"garch has no variance to standardise by, since its {inner.name} shocks have none"
        )
    return Law(inner.draw_centred, 0.0, 1.0, (alpha, beta))


DEPENDENT: dict[str, Callable[..., Law]] = {"garch": garch}
_SETTINGS = ("name", "call", "standardize")


def _as_table(entry: Any) -> dict[str, Any]:
    if isinstance(entry, str):
        return {"name": entry}
    if table := scipy_table(entry):
        return table
    if callable(entry):
        return {"call": entry}
    raise InputError(f"a distribution is a name, a table or a function, not {entry!r}")


def _own_law(
    call: Callable[..., Any],
    options: dict[str, Any],
    *,
    mean: float | None = None,
    variance: Positive | None = None,
) -> Law:
    require_signature(call, "rng", "shape", **options)

    def draw(rng: Generator, shape: Shape) -> Array:
        try:
            with as_the_caller():
                draws = np.array(call(rng, shape, **options), dtype=np.float64, order="C")
        except (Exception, SystemExit) as error:
            raise InputError(f"the distribution's function(rng, shape) raised {error!r}") from error
        if draws.shape != shape:
            raise InputError(f"the distribution's function gave shape {draws.shape}, not {shape}")
        if not np.isfinite(draws).all():
            raise InputError("the distribution's function gave NaN or infinity")
        return draws

    first, again = (draw(np.random.default_rng(0), (16, 8)) for _ in range(2))
    if not np.array_equal(first, again):
        raise InputError("the distribution's function must draw from the rng that it is given")
    return Law(draw, mean, variance)

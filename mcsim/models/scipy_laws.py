"""Any distribution in scipy.stats, as a law of errors."""

import math
import warnings
from typing import Any

import numpy as np

from mcsim._checks import InputError, convert, named
from mcsim.models.distributions import Law
from mcsim.models.scipy_moments import standard_moments

_SCIPY = "scipy."
_CIRCULAR = ("vonmises", "vonmises_line", "wrapcauchy")


def scipy_table(entry: Any) -> dict[str, Any] | None:
    """The name and options of a SciPy distribution, frozen or not. None for anything else."""
    if hasattr(entry, "dist") and hasattr(entry, "kwds"):
        shapes = dict(zip(_parameters(entry.dist), entry.args, strict=False))
        return {"name": _SCIPY + entry.dist.name, **shapes, **entry.kwds}
    if hasattr(entry, "rvs") and hasattr(entry, "shapes"):
        return {"name": _SCIPY + entry.name}
    return None


def _parameters(family: Any) -> list[str]:
    shapes = (family.shapes or "").replace(",", " ").split()
    return [*shapes, "loc", *(["scale"] if hasattr(family, "pdf") else [])]


def _options(name: str, parameters: list[str], given: dict[str, Any]) -> dict[str, float]:
    """In SciPy's order. Keys are in lower case, unless only case tells them apart, as n from N."""
    folded = [parameter.lower() for parameter in parameters]
    keys = parameters if len(set(folded)) < len(folded) else folded
    twins = [key for key in keys if folded.count(key.lower()) > 1]
    exact = {key: value for key, value in given.items() if key in twins}
    others = {key: value for key, value in given.items() if key not in twins}
    spelled = named(others, folded, f"{name} option")
    values = {key: spelled[key.lower()] for key in keys if key.lower() in spelled}
    values = {"loc": 0.0, "scale": 1.0} | values | exact
    if missing := [key for key in keys if key not in values]:
        raise InputError(f"{name} needs the option {missing[0]}")
    return {key: convert(values[key], float, f"{name} option {key}") for key in keys}


def _shifts_and_scales(frozen: Any, standard: Any, loc: float, scale: float) -> bool:
    """SciPy rounds discrete draws after shifting them, and wraps circular ones."""
    count = 100_000 if frozen.dist.name in _CIRCULAR else 2
    moved = frozen.rvs(count, random_state=np.random.default_rng(0))
    if (loc, scale) == (0, 1):
        return True
    unmoved = standard.rvs(count, random_state=np.random.default_rng(0))
    return np.allclose(moved, unmoved * float(scale) + loc, rtol=1e-12, atol=1e-9 * scale)


def _law(name: str, family: Any, options: dict[str, float]) -> Law:
    values = [int(value) if value.is_integer() else value for value in options.values()]
    shapes = tuple(values[: family.numargs])
    frozen = family(**dict(zip(_parameters(family), values, strict=True)))
    loc, scale = options["loc"], options.get("scale", 1.0)
    low, high = frozen.support()
    if np.isnan([low, high]).any():
        raise InputError(f"{name} is not defined for {options}")
    mean, variance = (low, 0.0) if low == high else standard_moments(family.name, shapes)
    if variance == 0:
        raise InputError(f"{name} is constant for {options}")
    if not _shifts_and_scales(frozen, family(*shapes), loc, scale):
        raise InputError(
            f"SciPy rounds or wraps the draws of {name} for {options}: omit loc and scale"
        )
    mean = None if mean is None else mean * scale + loc
    variance = None if variance is None else variance * scale * scale
    if not (math.isfinite(mean or 0) and (variance is None or 0 < variance < math.inf)):
        raise InputError(
            f"the mean and variance of {name} cannot be computed reliably for {options}. "
            "Give a function that draws from it, and state them"
        )
    return Law(lambda rng, shape: frozen.rvs(shape, random_state=rng).astype(float), mean, variance)


def scipy_law(
    name: str, given: dict[str, Any], unknown: InputError
) -> tuple[str, dict[str, Any], Law]:
    """The full name, the full options and the law. The first two key the random stream."""
    from scipy import stats

    name = name.removeprefix(_SCIPY)
    family = getattr(stats, name, None)
    if not isinstance(family, stats.rv_continuous | stats.rv_discrete):
        raise InputError(f"{unknown} Any name in scipy.stats will do too.") from None
    options = _options(name, _parameters(family), given)
    try:
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            return _SCIPY + name, options, _law(name, family, options)
    except InputError:
        raise
    except Exception as error:  # SciPy fails in many ways at extreme parameters
        raise InputError(f"SciPy cannot use {name} with {options}: {error!r}") from error

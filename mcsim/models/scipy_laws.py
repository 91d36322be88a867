"""Any distribution in scipy.stats, as a law of errors."""

from typing import Any

import numpy as np

from mcsim._checks import InputError, convert, named
from mcsim.models.distributions import Law

_SCIPY = "scipy."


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


def scipy_law(
    name: str, given: dict[str, Any], unknown: InputError
) -> tuple[str, dict[str, Any], Law]:
    from scipy import stats

    name = name.removeprefix(_SCIPY)
    family = getattr(stats, name, None)
    if not isinstance(family, stats.rv_continuous | stats.rv_discrete):
        raise InputError(f"{unknown} Any name in scipy.stats will do too.") from None
    parameters = {parameter.lower(): parameter for parameter in _parameters(family)}
    given = {"loc": 0.0, "scale": 1.0} | named(given, parameters, f"{name} option")
    if missing := [parameter for parameter in parameters if parameter not in given]:
        raise InputError(f"{name} needs the option {missing[0]}")
    options = {key: convert(given[key], float, f"{name} option {key}") for key in parameters}
    frozen = family(
        **{
            parameters[key]: int(value) if value.is_integer() else value
            for key, value in options.items()
        }
    )
    if np.isnan(frozen.support()).any():
        raise InputError(f"{name} is not defined for {options}")
    mean, variance = (float(m) if np.isfinite(m) else None for m in frozen.stats("mv"))
    if variance == 0:
        raise InputError(f"{name} is constant for {options}")
    law = Law(lambda rng, shape: frozen.rvs(shape, random_state=rng).astype(float), mean, variance)
    return _SCIPY + name, options, law

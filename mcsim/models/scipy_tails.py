"""Which moments exist, for the distributions in scipy.stats that lack some.

SciPy's formulas often go on past the parameters for which they hold, and no numerical test can
tell a moment that barely exists from one that barely does not.
"""

import math
from collections.abc import Callable


def _index_of_power(power: float) -> float:
    """Of a tail whose quantile grows as probability ** −power."""
    return 1 / power if power > 0 else math.inf


_TAIL_INDICES: dict[str, Callable[..., float]] = {
    "alpha": lambda a: 1,
    "betanbinom": lambda n, a, b: a,
    "betaprime": lambda a, b: b,
    "burr": lambda c, d: c,
    "burr12": lambda c, d: c * d,
    "cauchy": lambda: 1,
    "crystalball": lambda beta, m: m - 1,
    "dpareto_lognorm": lambda u, s, a, b: a,
    "f": lambda dfn, dfd: dfd / 2,
    "fisk": lambda c: c,
    "foldcauchy": lambda c: 1,
    "genextreme": lambda c: _index_of_power(-c),
    "gengamma": lambda a, c: -a * c if c < 0 else math.inf,
    "genhyperbolic": lambda p, a, b: math.inf if abs(b) < a else -p if a else -2 * p,
    "genpareto": lambda c: _index_of_power(c),
    "halfcauchy": lambda: 1,
    "invgamma": lambda a: a,
    "invweibull": lambda c: c,
    "jf_skew_t": lambda a, b: 2 * min(a, b),
    "kappa3": lambda a: a,
    "kappa4": lambda h, k: _index_of_power(-k if k < 0 else -h * k),
    "landau": lambda: 1,
    "levy": lambda: 0.5,
    "levy_l": lambda: 0.5,
    "levy_stable": lambda alpha, beta: alpha if alpha < 2 else math.inf,
    "loglaplace": lambda c: c,
    "lomax": lambda c: c,
    "mielke": lambda k, s: s,
    "ncf": lambda dfn, dfd, nc: dfd / 2,
    "nct": lambda df, nc: df,
    "pareto": lambda b: b,
    "rel_breitwigner": lambda rho: 3,
    "skewcauchy": lambda a: 1,
    "studentized_range": lambda k, df: df,
    "t": lambda df: df,
    "tukeylambda": lambda lam: _index_of_power(-lam),
    "yulesimon": lambda alpha: alpha,
    "zipf": lambda a: a - 1,
}


def tail_index(name: str, shapes: tuple[float, ...]) -> float:
    """The moments of a lower order than this exist, and no others."""
    return _TAIL_INDICES[name](*shapes) if name in _TAIL_INDICES else math.inf

"""Conditional least squares for a threshold model.

The sum of squares is a step function of an abrupt threshold, so every observed value is tried.
It is smooth in a logistic one, but has many minima, so descents start from the best threshold of
a grid at each of several speeds, and from the best abrupt threshold.
"""

import math
from typing import Annotated, Any, NamedTuple

import numpy as np
from msgspec import Meta

from mcsim._checks import InputError
from mcsim.estimators.base import FamilyEstimates, IterationLimit, Plan, Sample, Tolerance
from mcsim.kernels.codes import BOUNDARY, FAILED, MAX_ITER, OK
from mcsim.kernels.layout import Array, to_lanes
from mcsim.kernels.methods import regimes
from mcsim.models.orders import Order
from mcsim.models.processes import Process
from mcsim.models.threshold import Delay, Form, ThresholdProcess, Transition

Trim = Annotated[float, Meta(ge=0, lt=0.5)]

# The grid of starting values for a logistic transition has these speeds, and this many thresholds.
# A speed is in units of one over the standard deviation of the threshold variable.
_GRID_SPEEDS, _GRID_THRESHOLDS = (1.0, 3.0, 8.0, 20.0, 50.0), 25
_SLOWEST, _FASTEST = 0.1, 1e6
_SATURATED = 40.0  # This far from its centre, a logistic function rounds to 0 or 1.
# A transition cannot be told from a step if fewer values than this lie within it.
_FEWEST_IN_TRANSITION = 3.0
# The tolerance and the iteration limit of the rough fits that rank the thresholds. Only the best is
# then refined.
_ROUGH_TOL, _ROUGH_ITERATIONS = 1e-8, 60
# A fit is at the edge of invertibility if more than this share of an error in the first residuals
# is left in the last.
_MAX_PERSISTENCE = 0.9

# The ways in which a fit can end, the most serious first.
ENDINGS = {
    "unusable": (FAILED, "the series is constant or not finite"),
    "no split": (
        FAILED,
        "at every threshold, a regime has too few points or too few distinct ones",
    ),
    "abrupt": (BOUNDARY, "the speed runs off to an abrupt change"),
    "linear": (BOUNDARY, "the speed runs down to zero, where the regimes merge"),
    "trimmed": (BOUNDARY, "a regime has too few points: the threshold is at the end of its range"),
    "not invertible": (BOUNDARY, "the MA terms are at the edge of invertibility"),
    "unfinished": (MAX_ITER, "the descent stopped at the iteration limit"),
}


class _Arranged(NamedTuple):
    """The observations of each series, sorted by the threshold variable.

    Split number i puts the threshold just after the i-th of them.
    """

    sample: Sample
    form: Form
    times: Any
    levels: Array
    """The sorted threshold variable, in the data's units."""
    ranked: Array
    """The sorted threshold variable, in the sample's standardised units."""
    allowed: Any
    """For each split, whether it keeps tied values together and leaves enough in each regime."""


class _Found(NamedTuple):
    coefficients: Array
    rss: Array
    """The sum of squares. Like the coefficients, it is in the sample's standardised units."""
    transition_parameters: list[Array]
    """The threshold and any speed, in the data's units."""
    iterations: Any
    endings: dict[str, Any]


def _arranged(rows: Array, form: Form, trim: float) -> _Arranged:
    sample, start = Sample.of_rows(rows, "sample"), form.presample
    count = sample.n - start
    # A regime needs more equations than coefficients, or it fits them exactly.
    fewest_low, fewest_high = (max(math.ceil(trim * count - 1e-9), k + 1) for k in form.sizes)
    sample.require_length(start + fewest_low + fewest_high, f"the {form} and trim = {trim:g}")
    variable = rows[:, start - form.delay : sample.n - form.delay]
    ranks = np.argsort(variable, axis=1)
    levels = np.take_along_axis(variable, ranks, axis=1)
    ranked = (levels - sample.centre[:, None]) * (1 / sample.scale[:, None])
    allowed = ranked[:, :-1] < ranked[:, 1:]
    allowed[:, : fewest_low - 1] = allowed[:, count - fewest_high :] = False
    return _Arranged(sample, form, ranks + start, levels, ranked, allowed)


def _at(values: Array, places: Any) -> Array:
    return values[np.arange(len(values)), places]


def _ends(allowed: Any) -> tuple[Any, Any]:
    """The indices of the first and the last split that each series allows. A split is a place for
    the threshold between two sorted values."""
    return allowed.argmax(axis=1), allowed.shape[1] - 1 - allowed[:, ::-1].argmax(axis=1)


def _best_autoregression(data: _Arranged) -> tuple[_Arranged, Array, Array, Any]:
    """Fit the best threshold autoregression, with no MA terms.

    Returns the data, in which splits with a singular regression are no longer allowed, and then the
    coefficients, the sum of squares and the split of the best fit.
    """
    sample, low_p, high_p = data.sample, data.form.low[0], data.form.high[0]
    sums, fits = to_lanes(np.where(data.allowed, 0.0, np.inf)), sample.output(low_p + high_p + 4)
    regimes.best_split(sample.blocks, to_lanes(data.times), low_p, high_p, sums, fits)
    found, allowed = sample.read(fits), np.isfinite(sample.read(sums))
    return data._replace(allowed=allowed), found[:, :-2], found[:, -2], found[:, -1].astype(int)


def _between(data: _Arranged) -> Array:
    """The midpoint of each two neighbouring values of the sorted threshold variable, or NaN where a
    threshold is not allowed there.

    Rounding cannot move a midpoint past an observed value.
    """
    return np.where(data.allowed, (data.ranked[:, :-1] + data.ranked[:, 1:]) / 2, np.nan)


def _descend(
    data: _Arranged, thresholds: Array, log_speeds: Any, bounds: Array, tol: float, max_iter: int
) -> tuple[Array, Array]:
    """Minimise the sum of squares from each starting value.

    Returns the best parameters for each series, and how that search ended.
    """
    sample, form = data.sample, data.form
    starts = to_lanes(thresholds), to_lanes(np.broadcast_to(log_speeds, thresholds.shape))
    numbers = np.array([*form.low, *form.high, form.delay, form.is_smooth], float)
    fits = sample.output(sum(form.sizes) + 2 + regimes.REPORTS)
    regimes.best_descent(sample.blocks, numbers, *starts, to_lanes(bounds), tol, max_iter, fits)
    found = sample.read(fits)
    return found[:, : -regimes.REPORTS], found[:, -regimes.REPORTS :].T


def _descent_endings(report: Array) -> dict[str, Any]:
    return {
        "not invertible": report[regimes.PERSISTENCE] > _MAX_PERSISTENCE,
        "unfinished": report[regimes.UNFINISHED] > 0,
    }


def _abrupt(data: _Arranged, tol: float, max_iter: int) -> _Found:
    data, coefficients, rss, split = _best_autoregression(data)
    iterations, endings = np.zeros(len(rss)), {}
    if data.form.has_ma:
        thresholds, unbounded = _between(data), np.zeros((len(rss), 4))
        rough = max(tol, _ROUGH_TOL), min(max_iter, _ROUGH_ITERATIONS)
        split = _descend(data, thresholds, 0.0, unbounded, *rough)[1][regimes.START].astype(int)
        best = _at(thresholds, split)[:, None]
        parameters, report = _descend(data, best, 0.0, unbounded, tol, max_iter)
        coefficients, rss = parameters[:, :-2], report[regimes.RSS]
        iterations, endings = report[regimes.ITERATIONS], _descent_endings(report)
    first, last = _ends(data.allowed)
    endings["trimmed"] = (split == first) | (split == last)
    return _Found(coefficients, rss, [_at(data.levels, split)], iterations, endings)


def _logistic_starts(data: _Arranged, bounds: Array, split: Any) -> tuple[Array, Array]:
    """Starting thresholds and log speeds for a logistic transition: the best threshold of a grid at
    each speed, and the best abrupt threshold."""
    first, last = _ends(data.allowed)
    places = np.linspace(first, last, _GRID_THRESHOLDS, axis=1).round().astype(int)
    grid = np.take_along_axis(data.ranked, places, axis=1)
    spread, thresholds, log_speeds = data.ranked.std(axis=1), [], []
    for speed in _GRID_SPEEDS:
        log_speeds.append(np.log(speed / spread))
        regressions, _ = _descend(data, grid, log_speeds[-1][:, None], bounds, 0.0, 0)
        thresholds.append(regressions[:, -2])
    step = _at(_between(data), split)
    thresholds.append(step)
    log_speeds.append(
        np.minimum(np.log(_SATURATED / (step - _at(data.ranked, split))), bounds[:, 3])
    )
    return np.column_stack(thresholds), np.column_stack(log_speeds)


def _logistic(data: _Arranged, tol: float, max_iter: int) -> _Found:
    data, _, abrupt_rss, split = _best_autoregression(data)
    (first, last), spread = _ends(data.allowed), data.ranked.std(axis=1)
    lowest, highest = _at(data.ranked, first), _at(_between(data), last)
    bounds = np.column_stack(
        [lowest, highest, np.log(_SLOWEST / spread), np.log(_FASTEST / spread)]
    )
    parameters, report = _descend(
        data, *_logistic_starts(data, bounds, split), bounds, tol, max_iter
    )
    threshold, log_speed = parameters[:, -2:].T
    speed = np.exp(log_speed)
    # For the logistic weight w, this is 4w(1 − w), which is 1 at the threshold and 0 far from it.
    in_transition = np.cosh(speed[:, None] * (data.ranked - threshold[:, None]) / 2) ** -2.0
    is_distinct = np.diff(data.ranked, axis=1, prepend=-np.inf) > 0
    endings = _descent_endings(report) | {
        "abrupt": np.sum(in_transition * is_distinct, axis=1) < _FEWEST_IN_TRANSITION,
        "linear": log_speed <= bounds[:, 2],
        "trimmed": (threshold <= lowest) | (threshold >= highest),
    }
    rss = np.where(np.isfinite(abrupt_rss), report[regimes.RSS], np.inf)
    transition_parameters = [
        data.sample.centre + data.sample.scale * threshold,
        speed / data.sample.scale,
    ]
    return _Found(
        parameters[:, :-2], rss, transition_parameters, report[regimes.ITERATIONS], endings
    )


def _in_data_units(sample: Sample, form: Form, coefficients: Array) -> Array:
    coefficients = coefficients.copy()
    for intercept, (p, _) in zip((0, form.sizes[0]), (form.low, form.high), strict=True):
        ar_sum = coefficients[:, intercept + 1 : intercept + 1 + p].sum(axis=1)
        coefficients[:, intercept] *= sample.scale
        coefficients[:, intercept] += sample.centre * (1 - ar_sum)
    return coefficients


def _statuses(endings: dict[str, Any]) -> tuple[Any, Any]:
    count = len(endings["unusable"])
    status, reasons = np.full(count, OK, np.int8), np.full(count, "", object)
    for name in reversed(ENDINGS):
        if name in endings:
            status[endings[name]], reasons[endings[name]] = ENDINGS[name]
    return status, reasons


def threshold_ls(
    rows: Array,
    form: Form,
    *,
    delay: Delay | None = None,
    transition: Transition | None = None,
    trim: Trim = 0.15,
    tol: Tolerance = 1e-13,
    max_iter: IterationLimit = 500,
) -> FamilyEstimates:
    """Two regimes and their threshold, by conditional least squares.

    The options `delay` and `transition` are not used here, because `plan` has already put them into
    the form.

    References
    ----------
    Chan (1993), "Consistency and limiting distribution of the least squares estimator of a
        threshold autoregressive model".
    Teräsvirta (1994), "Specification, estimation, and evaluation of smooth transition
        autoregressive models".
    """
    with np.errstate(all="ignore"):  # a series that cannot be fitted gives NaN, and fails below
        data = _arranged(rows, form, trim)
        sample, found = data.sample, (_logistic if form.is_smooth else _abrupt)(data, tol, max_iter)
        values = np.column_stack(
            [_in_data_units(sample, form, found.coefficients), *found.transition_parameters]
        )
        sigma2 = found.rss / data.ranked.shape[1] * sample.scale * sample.scale
    failures = {"unusable": np.isnan(sample.scale), "no split": ~np.isfinite(found.rss)}
    status, reasons = _statuses(found.endings | failures)
    values[status == FAILED] = sigma2[status == FAILED] = np.nan
    iterations = np.where(status == FAILED, 0, found.iterations).astype(np.int32)
    return FamilyEstimates(values, sigma2, iterations, status, reasons)


def regime_order(order: Order) -> tuple[int, int]:
    if order.d or order.season.period:
        raise InputError(
            f"a regime is an ARMA(p,q), not {order}: a threshold model has no differences "
            "or seasons"
        )
    return order.p, order.q


def plan(process: Process, order: Order | None, options: dict[str, Any]) -> Plan:
    """Decide which threshold model to fit: the true one, except for any order or option that the
    study sets."""
    own = process.form if isinstance(process, ThresholdProcess) else None
    form = own or Form((0, 0), (0, 0), 1, "abrupt")
    if order is not None:
        form = form._replace(low=regime_order(order), high=regime_order(order))
    elif own is None:
        raise InputError(
            "it fits threshold models. To fit one to another process, give it an order"
        )
    form = form._replace(**{key: options[key] for key in ("delay", "transition") if options[key]})
    has_truth = own is not None and (own.delay, own.transition) == (form.delay, form.transition)
    return Plan(form, form.names, [name for name in form.names if "_ma" in name], has_truth)

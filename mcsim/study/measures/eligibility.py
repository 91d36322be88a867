"""The reasons why an estimator's result in a cell is left out of the ranking.

The estimator may be unsuitable or fail too often, the parameter may not be identified, or the
errors may have too heavy a tail for their mean to exist.
"""

from collections.abc import Mapping
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mcsim.models.description import ModelEntry
from mcsim.models.lowest_terms import Ratio, lowest_terms
from mcsim.study.design import Design
from mcsim.study.entries import EstimatorEntry, is_coefficient

Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]


class Exclusion(IntEnum):
    """The reasons for leaving an estimator's result out of a ranking. If several follow from the
    study's design, the last is reported."""

    NONE = 0
    FAILS_OFTEN = 1
    OFTEN_MISSING = 2
    NO_MEAN = 3
    ORDER_TOO_SMALL = 4
    NOT_CONSISTENT = 5
    STARTS_AT_TRUTH = 6
    NOT_INVERTIBLE = 7
    ORDERS_TOO_HIGH = 8
    ROOTS_CANCEL = 9


FAILURES = (Exclusion.FAILS_OFTEN, Exclusion.OFTEN_MISSING)
ESTIMATOR_FAULTS = (Exclusion.ORDER_TOO_SMALL, Exclusion.NOT_CONSISTENT, Exclusion.STARTS_AT_TRUTH)
UNIDENTIFIED = (Exclusion.NOT_INVERTIBLE, Exclusion.ORDERS_TOO_HIGH, Exclusion.ROOTS_CANCEL)


def is_unidentified(exclusions: NDArray[Any]) -> Mask:
    return exclusions >= min(UNIDENTIFIED)


# The measures that are means of the errors, and those that are means of their squares.
_OF_ERRORS = ("mape", "mae", "bias", "relative_bias", "mean")
_OF_SQUARES = ("rmse", "mse", "sd", "efficiency")
# A sum of squares counts as dominated by outliers if the effective number of replications in it is
# below this.
_FEW = 10
# The least ratios of a mean square to a squared mean that count as a heavy tail. Under normality
# the ratio is 1.6 for absolute errors, and 3 for squared errors.
_HEAVY_ERRORS, _HEAVY_SQUARES = 10, 20
_LIGHT_KURTOSIS = 4
# A built-in method's estimates of a coefficient are taken to be bounded, and so to have a mean,
# unless the root of their sum of squared deviations is above this.
_BEYOND_BOUNDS = 100


def _estimator_faults(entry: EstimatorEntry, family: list[ModelEntry]) -> NDArray[Any]:
    """For each model, any reason why this estimator may not be named the best.

    It may be inconsistent, fit too small an order, or start its search at the true values.
    """
    names, start = entry.coefficients_for(family[0]), entry.start
    exclusions = np.full(
        len(family), Exclusion.NONE if entry.consistent else Exclusion.NOT_CONSISTENT
    )
    unfitted = set(family[0].names) - set(names)
    # A user's function that names its own estimates need not give every coefficient, so its order
    # is never counted as too small.
    is_partial = entry.names_its_parameters
    if unfitted and entry.consistent and entry.has_truth_in(family[0]) and not is_partial:
        exclusions[[any(map(model.truth_of, unfitted)) for model in family]] = (
            Exclusion.ORDER_TOO_SMALL
        )
    if start == "truth":
        exclusions[:] = Exclusion.STARTS_AT_TRUTH
    elif isinstance(start, list | float | int):
        values = start if isinstance(start, list) else [start]
        exclusions[[[*map(model.truth_of, names)] == values for model in family]] = (
            Exclusion.STARTS_AT_TRUTH
        )
    return exclusions


def _identification(ratios: tuple[Ratio, ...], p: int, q: int) -> NDArray[Any]:
    """For each model's regular or seasonal part, the `Exclusion` code that says why a fit of order
    (p, q) cannot recover it, or 0 if it can."""
    return np.array(
        [
            Exclusion.ROOTS_CANCEL if len(ratio.common) > 1
            else Exclusion.ORDERS_TOO_HIGH if p > ratio.p and q > ratio.q
            else Exclusion.NONE if ratio.is_invertible
            else Exclusion.NOT_INVERTIBLE
            for ratio in ratios
        ]
    )  # fmt: skip


def design_exclusions(design: Design) -> NDArray[Any]:
    """The reasons not to rank that are known before any simulation, as `Exclusion` codes.

    The array is over (cell, parameter, estimator).
    """
    parameters = design.parameters
    exclusions = np.zeros((len(design.models), len(parameters), len(design.estimators)), np.int8)
    for family in design.families:
        places, own = design.places_of([model.label for model in family]), family[0].order
        is_arima = family[0].has_order and not family[0].description and bool(design.estimators)
        is_arima = is_arima and not set(family[0].drawn) & set(own.names)
        ratios = [lowest_terms(m, design.ma_sign, own.differences) for m in family if is_arima]
        by_part, known = list(zip(*ratios, strict=True)), {}
        for position, entry in enumerate(design.estimators):
            faults = _estimator_faults(entry, family)
            exclusions[places, :, position] = faults[:, None]
            # A wrong order does not bias an estimate of the mean, or of a regression.
            for name in {"mean", *family[0].betas}.intersection(parameters):
                at = places[faults == Exclusion.ORDER_TOO_SMALL], parameters.index(name), position
                exclusions[at] = Exclusion.NONE
            if not (is_arima and entry.may_fit_arima and entry.has_truth_in(family[0])):
                continue
            fitted = entry.order_for(family[0])
            for name in set(fitted.names).intersection(entry.coefficients_for(family[0])):
                part = int(name.startswith("s"))
                key = part, *fitted.degrees[2 * part : 2 * part + 2]
                if key not in known:
                    known[key] = _identification(by_part[part], *key[1:])
                at = places, parameters.index(name), position
                exclusions[at] = np.maximum(exclusions[at], known[key])
    return np.tile(exclusions, (len(design.errors) * len(design.n), 1, 1))


def _errors_lack(design: Design) -> tuple[Mask, Mask]:
    """The cells whose errors have no mean, and those whose errors have no variance.

    A user's distribution may have moments that were not stated, so there the sample decides.
    """
    lacks = [[e.has_known_law and m is None for m in (e.mean, e.variance)] for e in design.errors]
    no_mean, no_variance = np.repeat(lacks, len(design.n) * len(design.models), axis=0).T
    return no_mean[:, None, None], no_variance[:, None, None]


class _Tail:
    """Judges from a sample's moments whether its distribution is too heavy-tailed to have a mean or
    a variance.

    If values have no mean, a few replications make up most of their sum of squares, and their mean
    square is of the order of `count` times their squared mean. Where the tail falls as x^(−3/2),
    which is halfway to having a variance, that ratio is of the order of the cube root of `count`.
    """

    def __init__(self, arrays: Mapping[str, Floats], count: Floats) -> None:
        self._arrays, self.count = arrays, count
        self.kurtosis = 1 + (self.count - 1) * (2 * arrays["sd_se"] / arrays["sd"]) ** 2
        self.is_dominated = np.isfinite(self.kurtosis) & (self.kurtosis > self.count / _FEW)

    def is_heavy(self, ratio: Floats, least: float) -> Mask:
        return self.is_dominated & (ratio > np.maximum(least, np.cbrt(self.count)))

    def was_withheld(self, measure: str) -> Mask:
        """Whether a stored standard error was left out because the mean does not exist.

        One that is missing because it overflowed does not count.
        """
        is_null = np.isnan(self._arrays[f"{measure}_se"]) & (self.count > 1)
        return is_null & (np.abs(self._arrays[measure]) < 1e60)


@np.errstate(all="ignore")
def estimates_without_means(
    design: Design, arrays: Mapping[str, Floats], count: Floats
) -> dict[str, Mask]:
    """For each measure, a mask of the results whose errors are too heavy-tailed for it to exist."""
    tail, (no_mean, no_variance) = _Tail(arrays, count), _errors_lack(design)
    # A regression coefficient is a kind of weighted mean, so it has the same tail as the mean.
    betas = {name for family in design.families for name in family[0].betas}
    kinds = ["mean" if name in betas else name for name in design.parameters]
    names = np.array(kinds)[:, None]
    # Built-in methods keep most coefficients within bounds, so a few large errors do not show a
    # heavy tail.
    has_bounds = np.array([entry.has_bounded_coefficients for entry in design.estimators], bool)
    is_bounded = np.outer([*map(is_coefficient, kinds)], has_bounds)
    is_bounded = is_bounded & (arrays["sd"] * np.sqrt(tail.count) < _BEYOND_BOUNDS)
    first = ~is_bounded & tail.is_heavy((arrays["rmse"] / arrays["mae"]) ** 2, _HEAVY_ERRORS)
    second = ~is_bounded & tail.is_heavy(tail.kurtosis, _HEAVY_SQUARES)

    # An estimate of the mean or of σ² has the tail of the errors, unless its method is robust.
    is_average = np.array([e.method and e.mean == "sample" for e in design.estimators], bool)
    inherits = (tail.kurtosis > _LIGHT_KURTOSIS) | (is_average & (names == "mean"))
    first |= inherits & ((no_mean & (names == "mean")) | (no_variance & (names == "sigma2")))
    second |= inherits & no_variance & (names == "mean")

    first |= tail.was_withheld("mean")
    second |= first | tail.was_withheld("sd")
    return dict.fromkeys(_OF_ERRORS, first) | dict.fromkeys(_OF_SQUARES, second)


@np.errstate(all="ignore")
def outputs_without_means(
    design: Design, output: str, arrays: Mapping[str, Floats]
) -> dict[str, Mask]:
    """Masks of where a statistic's output is too heavy-tailed to have a "mean", and an "sd".

    They are over (cell, statistic, estimator).
    """
    tail = _Tail(arrays, arrays["reps"] - arrays["failed"])
    no_mean, no_variance = _errors_lack(design)
    is_known = np.array([entry.has_known_outputs for entry in design.statistics], bool)[:, None]
    # A forecast error includes a future error of the process, and so has the same tail.
    lacks_first, lacks_second = {
        "error": (no_mean, no_variance),
        "squared_error": (no_variance, no_variance),
        "cost": (no_mean, no_variance),
    }.get(output, (np.False_, np.False_))

    # No mean absolute deviation is stored, so a multiple of the range from the 10% to the 90%
    # quantile stands in for it.
    spread = 0.75 * (arrays["q90"] - arrays["q10"])
    can_tell = (~is_known | (output in ("error", "squared_error"))) & (spread > 0)
    least = _HEAVY_SQUARES if output == "squared_error" else _HEAVY_ERRORS
    first = can_tell & tail.is_heavy((arrays["sd"] / spread) ** 2, least)
    second = can_tell & tail.is_heavy(tail.kurtosis, least * _HEAVY_SQUARES / _HEAVY_ERRORS)
    first |= (lacks_first & is_known) | tail.was_withheld("mean")
    second |= (lacks_second & is_known) | tail.was_withheld("sd") | first
    return {"mean": first, "sd": second}

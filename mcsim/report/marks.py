"""The marks beside a table's numbers, such as * for the best, and the legends that explain them.

The cells that a map crosses out are decided here too, so that tables and plots agree. An array has
the axes (cell, parameter, estimator) for estimates, and (cell, statistic, estimator) for
statistics.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mcsim._text import joined
from mcsim.report.data import ReportData, StatisticGroup
from mcsim.report.labels import DisplayNames
from mcsim.report.measured import Measured
from mcsim.study.entries import procedure_label
from mcsim.study.measures.eligibility import (
    ESTIMATOR_FAULTS,
    FAILURES,
    UNIDENTIFIED,
    Exclusion,
    is_unidentified,
)
from mcsim.study.measures.ranking import Floats, Mask, Ranking, as_first, as_second
from mcsim.study.measures.registry import (
    MEASURES,
    MOST_FAILED,
    NEGLIGIBLE_LEAD,
    REJECTIONS,
    WIDEST_TIE,
    critical_value,
)

Marks = NDArray[np.str_]

BEST, TIED, UNRANKED, INELIGIBLE, NOT_IDENTIFIED, NO_MEAN = "*", "=", "?", "†", "‡", "∞"
ABOVE, BELOW, POWER = "↑", "↓", "§"
# The word that stands for each mark in CSV output.
WORDS = {
    BEST: "best",
    TIED: "tie",
    UNRANKED: "unranked",
    INELIGIBLE: "may not win",
    NOT_IDENTIFIED: "not identified",
    NO_MEAN: "no mean",
    ABOVE: "above nominal",
    BELOW: "below nominal",
    POWER: "power",
    "": "",
}
# Why a result is not ranked, in words that follow "because". The first five need an estimator's
# name before them.
REASONS = {
    Exclusion.FAILS_OFTEN: f"fails on over {MOST_FAILED:.0%} of the series",
    Exclusion.OFTEN_MISSING: f"has no finite estimate for over {MOST_FAILED:.0%} of the series",
    Exclusion.ORDER_TOO_SMALL: "fits too small an order",
    Exclusion.NOT_CONSISTENT: "is not consistent",
    Exclusion.STARTS_AT_TRUTH: "starts at the truth",
    Exclusion.NOT_INVERTIBLE: "the MA part is not invertible",
    Exclusion.ORDERS_TOO_HIGH: "both fitted orders are too high",
    Exclusion.ROOTS_CANCEL: "AR and MA roots cancel",
}
WINNERS_LEGEND = (
    "The colour is the estimator with the lowest mean absolute error, of those that may win. "
    "Stripes or a pale colour mean that others tie with it or are not shown to be behind it, and "
    "a white cell has no winner."
)
_LEFT_OUT = {
    Exclusion.FAILS_OFTEN: f"over {MOST_FAILED:.0%} of its fits failed",
    Exclusion.OFTEN_MISSING: f"over {MOST_FAILED:.0%} of its estimates are missing",
}
_LEAST_SHARE_SHOWN = 0.0051
# A table has many rates, so each is tested at 1%: the usual 5%, divided by this number.
_RATES_TESTED = 5


def measure_marks(ranking: Ranking, measure: str) -> Marks:
    """The mark of each result in the table of a measure, or "" if it has none."""
    exclusions = ranking.exclusions(measure)
    marks = {
        NOT_IDENTIFIED: is_unidentified(exclusions),
        NO_MEAN: ranking.arrays.lacks_mean(measure),
    }
    if MEASURES[measure].ranked and len(ranking.labels) > 1:
        verdicts = ranking.verdicts(measure)
        marks |= {
            INELIGIBLE: np.isin(exclusions, ESTIMATOR_FAULTS),
            BEST: verdicts.best,
            TIED: verdicts.tied,
        }
        marks[UNRANKED] = verdicts.undecided | np.isin(exclusions, FAILURES)
    return np.select(list(marks.values()), list(marks), "")


def no_mean_legend(median: str) -> str:
    return (
        f"{NO_MEAN} has no standard error and no rank: to judge by the errors' distribution or the "
        f"sample's tail, the mean behind it does not exist. Use the median, {median}."
    )


def _hidden_best_note(labels: list[str], is_best: Mask, shown: Mask) -> str:
    """A sentence that names each estimator that is the best in a cell but is not shown there."""
    best = is_best & shown.any(axis=-1, keepdims=True)
    if not (hidden := best & ~shown).any():
        return ""
    names = joined([*itertools.compress(labels, np.ravel(hidden.any(axis=(0, 1))))], "or")
    where = "In some cells the" if (best & shown).any() else "The"
    return (
        f"The marks compare all the study's estimators. {where} best is {names}, which is not "
        "shown."
    )


def _ranks_legend(ranked: list[str]) -> str:
    best, of_it = "lowest in its cell", "of it"
    if ranked == ["bias"]:
        best, of_it = "nearest to zero in its cell", "of a standard deviation of it"
    elif "bias" in ranked:
        best += " (for bias, the nearest to zero)"
        of_it += f" (for bias, within {WIDEST_TIE:.0%} of a standard deviation)"
    return (
        f"{BEST} is the {best}, {TIED} is shown to be within {WIDEST_TIE:.0%} {of_it}, and an "
        f"unmarked entry is significantly worse, by {NEGLIGIBLE_LEAD:.0%} or more (tests at 5% "
        "over the cell's pairs)."
    )


def measure_legend(
    ranking: Ranking,
    measures: Sequence[str],
    shown: Mask,
    names: DisplayNames,
    median: str = "median_ape",
) -> list[str]:
    """Sentences that explain the marks of the results that are shown, for each of the measures."""
    labels = [*map(names.label, ranking.labels)]
    every = np.array([measure_marks(ranking, measure) for measure in measures])
    exclusions = np.array([ranking.exclusions(measure) for measure in measures])
    marks, sentences = np.where(shown, every, ""), []
    hidden = _hidden_best_note(labels, np.any(every == BEST, axis=0), shown)
    if hidden or np.isin(marks, [BEST, TIED]).any():
        sentences.append(_ranks_legend([each for each in measures if MEASURES[each].ranked]))
    sentences += [hidden] if hidden else []
    if (is_unranked := marks == UNRANKED).any():
        failures = "".join(
            f", or {_LEFT_OUT[exclusion]}"
            for exclusion in FAILURES
            if exclusion in exclusions[is_unranked]
        )
        sentences.append(f"{UNRANKED} is not ranked: there is too little evidence{failures}.")
    if (is_excluded := marks == INELIGIBLE).any():
        reasons = zip(
            np.nonzero(is_excluded)[-1].tolist(), exclusions[is_excluded].tolist(), strict=True
        )
        listed = (
            f"{labels[each]} {REASONS[exclusion]}" for each, exclusion in dict.fromkeys(reasons)
        )
        sentences.append(f"{INELIGIBLE} may not win: {'; '.join(listed)}.")
    if (is_not_identified := marks == NOT_IDENTIFIED).any():
        causes = joined(
            [
                REASONS[exclusion]
                for exclusion in UNIDENTIFIED
                if exclusion in exclusions[is_not_identified]
            ],
            "or",
        )
        sentences.append(f"{NOT_IDENTIFIED} is not identified, and so not ranked: {causes}.")
    if (marks == NO_MEAN).any():
        sentences.append(no_mean_legend(median))
    return sentences


def _derived_marks(data: ReportData, measured: Measured) -> Marks:
    """The marks of averages, ratios and users' measures.

    These are not ranked, so a mark says only that a number cannot be relied on.
    """
    is_not_identified = measured.involves(is_unidentified(data.exclusions(measured.name or "mean")))
    return np.select([is_not_identified, measured.lacks_mean], [NOT_IDENTIFIED, NO_MEAN], "")


def table_marks(
    data: ReportData, every: Sequence[Measured], shown: Mask, names: DisplayNames
) -> tuple[list[Marks], list[str]]:
    """The marks for each measure of the estimates in a table, and sentences that explain them."""
    marks = [
        measure_marks(data, each.name) if each.is_as_stored else _derived_marks(data, each)
        for each in every
    ]
    stored = [each.name for each in every if each.is_as_stored]
    legend = measure_legend(data, stored, shown, names) if stored else []
    ranked = [name for name in stored if MEASURES[name].ranked]
    if legend and legend[0].startswith(BEST) and len(ranked) < len(every):
        titles = [names.key(name) if name in names else MEASURES[name].title for name in ranked]
        legend.insert(0, f"Only {joined(titles)} {'are' if len(ranked) > 1 else 'is'} ranked.")
    of_derived = {
        NOT_IDENTIFIED: f"{NOT_IDENTIFIED} includes a parameter that is not identified.",
        NO_MEAN: no_mean_legend("median_ape"),
    }
    for mark, sentence in of_derived.items():
        is_explained = any(each.startswith(mark) for each in legend)
        if not is_explained and any(mark in each[shown] for each in marks):
            legend.append(sentence)
    return marks, legend


def remarks(**shares: Floats) -> list[str]:
    """The note to print beside each number that leaves some fits out, such as "3% failed". Each
    keyword is a reason, with the share of fits that it applies to."""

    def remark(word: str, share: float) -> str:
        return f"{min(share, 0.999):.1%} {word}" if 0.99 < share < 1 else f"{share:.0%} {word}"

    return [
        ", ".join(
            remark(word, share)
            for word, share in zip(shares, row, strict=True)
            if share >= _LEAST_SHARE_SHOWN
        )
        for row in zip(*shares.values(), strict=True)
    ]


def leaders(data: ReportData, measure: str) -> Mask:
    """Which estimators are the best in each cell, or are not shown to be worse than the best."""
    verdicts = data.verdicts(measure)
    return verdicts.best | verdicts.tied | verdicts.undecided


def flags(data: ReportData, measure: str, lacks_mean: Mask) -> dict[str, Mask]:
    """The unreliable results, which a map crosses out, keyed by the reason that its legend gives.

    A map of the winners crosses out a cell only if every estimator's result there is unreliable.
    """
    if not MEASURES[measure].by_parameter:
        return {}
    exclusions = data.exclusions(measure)
    return {
        f"over {MOST_FAILED:.0%} of the fits failed": data.failure_exclusions
        == Exclusion.FAILS_OFTEN,
        f"over {MOST_FAILED:.0%} are missing": data.failure_exclusions == Exclusion.OFTEN_MISSING,
        "not identified": is_unidentified(exclusions),
        "the mean does not exist": lacks_mean,
    }


def pair_marks(ranking: Ranking, measure: str) -> Marks:
    """The marks for the differences in a measure, over (cell, parameter, estimator, estimator)."""
    differences = ranking.differences(measure)
    flagged = is_unidentified(ranking.exclusions(measure)), ranking.arrays.lacks_mean(measure)
    conditions = [as_first(each) | as_second(each) for each in flagged]
    conditions += [differences.is_win | differences.is_win.swapaxes(2, 3), differences.is_tie]
    return np.select(conditions, [NOT_IDENTIFIED, NO_MEAN, "", TIED], UNRANKED)


def pair_legend(shown: Marks) -> list[str]:
    descriptions = {
        TIED: f"marks errors that are shown to be within {WIDEST_TIE:.0%} of each other",
        UNRANKED: "marks too little evidence",
        NOT_IDENTIFIED: "marks a parameter that is not identified",
        NO_MEAN: "marks a mean that does not exist, so see the shares won and lost",
    }
    return [f"{mark} {description}." for mark, description in descriptions.items() if mark in shown]


def null_hypothesis(data: ReportData, group: StatisticGroup) -> tuple[str, Floats]:
    """A test's null hypothesis in words, and whether it holds for each result.

    The value is 1 if it holds, 0 if it is false and NaN if that is unknown. It is always unknown
    for a user's code, and for a family other than ARIMA.
    """
    # These are imported only when needed, because reading results seldom uses them.
    from mcsim.statistics.base import TestedModel
    from mcsim.statistics.registry import STATISTICS

    design, first = data.design, group.entries[0]
    shape = len(design.statistics), len(design.estimators) + 1
    holds = np.full((len(design.errors), len(design.models), *shape), np.nan)
    null = STATISTICS[first.method].null if first.method in STATISTICS else None
    for row, entry in enumerate(design.statistics):
        for column, fit in enumerate([*design.estimators, None]):
            label = procedure_label(entry.label, fit.label if fit else None)
            if not (null and entry.label in group.labels and label in design.procedures()):
                continue
            has_mean = not fit or fit.mean != "zero"
            is_consistent = not fit or (fit.consistent and fit.method is not None)
            for (i, errors), (j, model) in itertools.product(
                enumerate(design.errors), enumerate(design.models)
            ):
                order = fit.order_for(model) if fit else None
                tested = TestedModel(
                    model, errors, design.ma_sign, entry.options, order, has_mean, is_consistent
                )
                holds[i, j, row, column] = null.holds(tested) if tested.is_described else None
    return null.wording if null else "", np.repeat(holds, len(design.n), axis=0).reshape(-1, *shape)


def departures(
    data: ReportData, output: str, nominal: float, tested: int = _RATES_TESTED
) -> NDArray[Any]:
    """Test whether the mean of a statistic's output, such as a rejection rate, differs from its
    nominal value. The result is as in `rate_departures`."""
    arrays = data.outputs(output)
    return rate_departures(arrays["mean"], arrays["reps"] - arrays["failed"], nominal, tested)


def rate_departures(rates: Floats, count: Floats, nominal: float, tested: int) -> NDArray[Any]:
    """Test each observed rate against the nominal one.

    The answer is 1 where it is significantly above, −1 where it is significantly below, and 0
    elsewhere. The 5% level is divided by `tested`, as Bonferroni's correction.
    """
    gap = rates - nominal
    with np.errstate(all="ignore"):
        # The z statistic has Yates's continuity correction, since with few replications few
        # rejections are expected.
        z = (np.abs(gap) - 0.5 / count) * np.sqrt(count) / math.sqrt(nominal * (1 - nominal))
        return np.where(z > critical_value(tested, count), np.sign(gap), 0)


def _ranks_forecasts(group: StatisticGroup, output: str) -> bool:
    return output == "squared_error" and group.entries[0].is_forecast


def output_marks(data: ReportData, group: StatisticGroup, output: str) -> Marks:
    """The symbol to print beside each mean of a statistic's output, or "" where there is none."""
    marks = np.full(data.outputs(output).shape, "")
    if _ranks_forecasts(group, output):
        in_ranking, in_outputs = data.forecasts.places
        marks[in_outputs] = measure_marks(data.forecasts, "rmse")[in_ranking]
    elif (description := group.description(output)) and description.nominal:
        sides = departures(data, output, description.nominal)
        holds = null_hypothesis(data, group)[1] if output in REJECTIONS else np.ones(sides.shape)
        marks = np.select(
            [holds == 0, holds * sides > 0, holds * sides < 0], [POWER, ABOVE, BELOW], ""
        )
    return marks


def output_legend(
    data: ReportData, group: StatisticGroup, output: str, shown: Mask, names: DisplayNames
) -> list[str]:
    if _ranks_forecasts(group, output):
        in_ranking, in_outputs = data.forecasts.places
        chosen = np.zeros(data.forecasts.arrays.shape, bool)
        chosen[in_ranking] = shown[in_outputs]
        return measure_legend(data.forecasts, ["rmse"], chosen, names, "q50")
    if not ((description := group.description(output)) and description.nominal):
        return []
    sides = (
        f"{ABOVE} and {BELOW} are above and below the nominal {100 * description.nominal:g}% "
        "beyond Monte Carlo error (each tested at 1%)."
    )
    if output not in REJECTIONS:
        return [sides]
    holds = null_hypothesis(data, group)[1][shown]
    unknown = "Where the model does not settle the null hypothesis, a rate has no mark."
    sentences = {
        f"Where the null hypothesis holds, the rate is the test's size, and {sides}": holds == 1,
        f"{POWER} is power: the null hypothesis is false there.": holds == 0,
        unknown: np.isnan(holds),
    }
    return [sentence for sentence, chosen in sentences.items() if chosen.any()]

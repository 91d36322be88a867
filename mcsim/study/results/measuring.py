"""Averages and ratios of a measure, and the mean of a user's function, with Monte Carlo errors.

A *result* is one estimator's measure of one parameter in one cell. Every number here is an average
of some results, perhaps of only one, and may be divided by the same average for a reference
estimator. To first order, its Monte Carlo error is a sum of one *influence* for each replication of
each result. Influences that come from the same shocks are added before they are squared, which
allows for the series that estimators share and for the shocks that cells share.
"""

import warnings
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mcsim._checks import InputError
from mcsim.kernels.codes import FAILED
from mcsim.study.design import Group, Indices
from mcsim.study.entries import Outputs, ends_of, procedure_label, se_of, truth_of
from mcsim.study.measures.ranking import CellArrays, Floats, Mask, Ranking
from mcsim.study.measures.registry import wald_multiplier
from mcsim.study.measures.smooth import (
    OF_A_FIT,
    SMOOTH_MEASURES,
    SmoothMeasure,
    arguments_of,
    mean_of_function,
    name_of,
)
from mcsim.study.pieces import NO_FIT, Columns
from mcsim.study.results.replications import ReplicationReader, shock_sets
from mcsim.study.results.stored import StoredResults

# The name of a built-in measure, or a user's function of each fit.
MeasureOrFunction = str | Callable[..., Any]
# An index that picks some results from arrays over (cell, parameter or statistic, estimator).
Places = tuple[Indices, ...]

_INFLUENCES_HELD, _LEAST_REPLICATIONS_HELD = 1 << 23, 256
# Values with a kurtosis above this are taken to have inherited the heavy tail of the estimates.
_HEAVY_KURTOSIS = 20
# The measures whose paired differences are stored, each with the measure that they are made from.
_PAIRED_AS = {"mae": "mae", "mape": "mae", "mse": "mse", "rmse": "mse"}
# A ratio's relative error below this comes from rounding alone, as when one estimator is a multiple
# of the other and the truth is zero.
_EXACT_RATIO = 1e-7


class Question(NamedTuple):
    """The numbers that are asked of a study: a measure, and how to average and divide it."""

    measure: MeasureOrFunction
    arrays: CellArrays
    """The stored summary of the estimates, or of one output of the statistics."""
    output: str | None
    """The name of that output, or None for estimates."""
    sides: list[Places]
    """The results to measure. For a ratio, the reference estimator's matching results follow."""
    averages: Indices
    """For each result, the number of the average that it belongs to, counted from 0."""

    def mean(self, values: Any) -> Floats:
        """Turn a value for each result into a value for each average."""
        return np.bincount(self.averages, values) / np.bincount(self.averages)

    def combined(self, values: list[Floats]) -> tuple[Floats, list[Floats]]:
        """The averages or their ratios, and their derivatives by the value of each result."""
        weights = 1 / np.bincount(self.averages)
        if len(values) == 1:
            return self.mean(values[0]), [weights[self.averages]]
        ours, theirs = map(self.mean, values)
        theirs[theirs == 0] = np.nan
        ratio, slopes = ours / theirs, weights / theirs
        return ratio, [slopes[self.averages], -(slopes * ratio)[self.averages]]

    @property
    def is_its_own_reference(self) -> Mask:
        return np.all(np.equal(self.sides[0], self.sides[-1]), axis=0) & (len(self.sides) > 1)

    @property
    def has_unmatched_series(self) -> Mask:
        """Whether each result and its reference may have been measured on different series."""
        if len(self.sides) == 1:
            return np.zeros(len(self.averages), bool)
        is_share = isinstance(self.measure, str) and self.measure in SMOOTH_MEASURES
        is_share = is_share and SMOOTH_MEASURES[str(self.measure)].counts_failures
        counted = self.arrays["reps"] if is_share else self.arrays.counted
        most = np.maximum(*(self.arrays["reps"][at] for at in self.sides))
        return (np.minimum(*(counted[at] for at in self.sides)) < most) & ~self.is_its_own_reference


class Answer(NamedTuple):
    """A value and its Monte Carlo standard error for each average that a `Question` asks for."""

    values: Floats
    errors: Floats
    lacks_mean: Mask
    """Whether the error is withheld because the measure is a mean that does not exist."""
    is_conservative: bool = False
    """Whether the errors are upper bounds, since they were found without the replications."""
    has_unmatched_series: bool = False
    """Whether some ratio is of estimators that were not measured on just the same series."""


def _paired(ranking: Ranking, question: Question, values: list[Floats]) -> tuple[Mask, Any]:
    """Use the stored paired differences to put two estimators' errors on the series both fitted.

    That is possible where one of them fitted no series that the other did not, and `values` is
    corrected there. Returns a mask of those results, and a function that gives the standard error
    of a weighted sum of the two values, from the two weights.
    """
    measure, arrays, (ours, theirs) = str(question.measure), question.arrays, question.sides
    kind, pair = _PAIRED_AS[measure], (*ours, theirs[2])
    names = f"{kind}_difference", f"{kind}_difference_se", "reps"
    gap, gap_se, both = ranking.of_pairs(pair, lambda block: [*map(block.paired, names)])
    is_ours, is_theirs = (both == arrays.counted[at] for at in question.sides)
    is_paired = (is_ours | is_theirs) & np.isfinite(gap)
    scale = 1 / np.abs(arrays["truth"][ours]) if measure == "mape" else np.ones(len(gap))
    if measure == "mape":  # The differences are not relative to a truth that is drawn.
        drawn = [ranking.design.is_drawn(name) for name in ranking.design.parameters]
        is_paired &= ~np.array(drawn)[ours[1], ours[0]]
    root = arrays["mae" if kind == "mae" else "rmse"]
    root_se = arrays["mae_se" if kind == "mae" else "rmse_se"]
    stored, stored_se = (root, root_se) if kind == "mae" else (root**2, 2 * root * root_se)
    first = np.where(is_ours, stored[ours], stored[theirs] + gap)
    second = np.where(is_theirs, stored[theirs], stored[ours] - gap)
    slopes = []
    for value, mean in zip(values, (first, second), strict=True):
        found = np.sqrt(mean) if measure == "rmse" else scale * mean
        np.copyto(value, found, where=is_paired & ~np.isnan(value))
        slopes.append(0.5 / found if measure == "rmse" else scale)

    def error(our_weight: Floats, their_weight: Floats) -> Floats:
        u, v = our_weight * slopes[0], -their_weight * slopes[1]
        our_se, their_se = stored_se[ours], stored_se[theirs]
        exact = (u - v) * (u * our_se**2 - v * their_se**2) + u * v * gap_se**2
        # If one estimator fitted more series, its variance on the shared ones is not known.
        bound = np.abs(u - v) * np.where(is_ours, our_se, their_se)
        bound += np.abs(np.where(is_ours, v, u)) * gap_se
        return np.where(is_ours & is_theirs, np.sqrt(np.maximum(exact, 0)), bound)

    return is_paired, error


def _from_summary(ranking: Ranking, question: Question) -> Answer:
    """Answer from the stored tables alone.

    The correlation between results that share their shocks is not stored. Their standard errors are
    therefore added, which is enough whatever that correlation is.
    """
    measure, arrays, sides = str(question.measure), question.arrays, question.sides
    values, is_paired = [arrays[measure][at] for at in sides], np.zeros(len(sides[0][0]), bool)
    if len(sides) > 1 and measure in _PAIRED_AS and not question.output:
        is_paired, paired_error = _paired(ranking, question, values)
    answer, weights = question.combined(values)
    pairs = zip(weights, sides, strict=True)
    errors = np.sum([np.abs(weight) * arrays[f"{measure}_se"][at] for weight, at in pairs], axis=0)
    if is_paired.any():
        errors = np.where(is_paired, paired_error(*weights), errors)
    is_own = question.is_its_own_reference
    errors[is_own] = (np.abs(sum(weights)) * arrays[f"{measure}_se"][sides[0]])[is_own]

    is_unmatched = question.has_unmatched_series
    is_apart = is_unmatched & ~is_paired & ~np.isnan(answer[question.averages])
    shocks = shock_sets(ranking.design)[sides[0][0]]
    width = shocks.max() + 1
    sets, set_of = np.unique(question.averages * width + shocks, return_inverse=True)
    variances = np.bincount(sets // width, np.bincount(set_of, errors) ** 2)
    is_exact = len(sides) == 1 or ((is_paired & ~is_unmatched) | is_own).all()
    is_conservative = not (is_exact and len(sets) == len(shocks))
    no_flags = np.zeros(len(answer), bool)
    return Answer(answer, np.sqrt(variances), no_flags, is_conservative, bool(is_apart.any()))


class _StoredFits:
    """What a batch of fits gave for one parameter or output, as arrays over (cell, replication)."""

    def __init__(self, columns: Columns, label: str, name: str, outputs: Outputs) -> None:
        self._columns, self._label, self._name, self._outputs = columns, label, name, outputs
        self.status = columns[label, "status"]

    @staticmethod
    def stored_columns(name: str, outputs: Outputs, inputs: tuple[str, ...]) -> set[str]:
        """The columns to read, for a measure that takes these inputs."""
        ends = ends_of(name) if name in outputs.with_ends else [se_of(name)]
        truth = [truth_of(name)]
        sources = {"se": [se_of(name)], "lower": ends, "upper": ends, "truth": truth}
        sources["deviation"] = truth
        others = (*outputs.averaged, *outputs.described)
        wanted = {c for each in inputs for c in sources.get(each, [each] if each in others else [])}
        return {name, *wanted}.intersection(outputs.names)

    def column(self, name: str) -> Floats:
        found = self._columns.get((self._label, name))
        return np.full(self.status.shape, np.nan) if found is None else found

    @cached_property
    def estimate(self) -> Floats:
        """The estimates. An infinite one is missing, but a statistic's output may be infinite."""
        values = self.column(self._name)
        return values if self._outputs.described else np.where(np.isinf(values), np.nan, values)

    def _end(self, side: int) -> Floats:
        if self._name in self._outputs.with_ends:
            return self.column(ends_of(self._name)[side])
        half_width = wald_multiplier(self._outputs.level) * self.column(se_of(self._name))
        return self.estimate + half_width if side else self.estimate - half_width

    def inputs(self, names: tuple[str, ...], stored: Callable[[str], Floats]) -> dict[str, Any]:
        """The arrays that a measure takes. `stored` gives a column of the summary, by cell."""
        name, outputs = self._name, self._outputs

        def truth() -> Floats:
            return self.column(truth_of(name)) if name in outputs.drawn else stored("truth")

        def deviation() -> Floats:
            """The errors less their mean, so that a large mean costs the variance no precision."""
            if name in outputs.drawn:
                return self.estimate - truth() - stored("bias")
            return self.estimate - stored("mean")

        def usable() -> Mask:
            """The fits to give to a user's function: none, if it takes something they all lack."""
            is_usable = (self.status != NO_FIT) & (self.status != FAILED) & ~np.isnan(self.estimate)
            for output in set(names).intersection(outputs.described):
                is_usable &= ~np.isnan(self.column(output))
            if outputs.described:
                return is_usable
            has_se = name in outputs.with_se
            has_ends = has_se or name in outputs.with_ends
            is_given = {"se": has_se, "lower": has_ends, "upper": has_ends}
            is_usable &= all(is_given.get(each, True) for each in names)
            return is_usable & ~np.isnan(truth()) if "truth" in names else is_usable

        makers: dict[str, Callable[[], Any]] = {
            "estimate": lambda: self.estimate,
            "value": lambda: self.estimate,
            "truth": truth,
            "se": lambda: self.column(se_of(name)),
            "lower": lambda: self._end(0),
            "upper": lambda: self._end(1),
            "status": lambda: self.status,
            "asymptotic_sd": lambda: stored("asymptotic_sd"),
        }
        makers = {key: make for key, make in makers.items() if key not in outputs.described}
        makers |= {"deviation": deviation, "usable": usable}
        found = {each: makers[each]() if each in makers else self.column(each) for each in names}
        return {each: np.broadcast_to(values, self.status.shape) for each, values in found.items()}


class _FromReplications:
    """Answers a question by the delta method, from the stored replications.

    They are read twice: once for the means, and once for the influences, which need those means.
    """

    def __init__(self, results: StoredResults, question: Question) -> None:
        self._design, self._question = results._design, question
        self._smooth = self._as_smooth(question.measure)
        seconds, estimators = question.arrays.axes.values()
        used = {
            pair for _, i, j in question.sides for pair in zip(i.tolist(), j.tolist(), strict=True)
        }
        self._sources = {
            (i, j): (procedure_label(seconds[i], estimators[j]), question.output)
            if question.output
            else (str(estimators[j]), str(seconds[i]))
            for i, j in used
        }
        """The label and the parameter or output, for each position on the arrays' last two axes."""
        labels = sorted({label for label, _ in self._sources.values()})
        self._labels = {label: place for place, label in enumerate(labels)}
        results._require_unchanged()
        cells = question.sides[0][0]
        self._reader = ReplicationReader(self._design, results._parts, cells, self._labels)
        self._result_at = np.full(question.arrays.shape, -1)
        self._result_at[question.sides[0]] = np.arange(len(cells))
        self._unanswered = 0

    def _as_smooth(self, measure: MeasureOrFunction) -> SmoothMeasure:
        if isinstance(measure, str):
            return SMOOTH_MEASURES[measure]
        offered: Any = OF_A_FIT
        if output := self._question.output:
            of_fits = (each.described for each in self._design.every_outputs)
            beside = (name for names in of_fits if output in names for name in names)
            offered = dict.fromkeys(["estimate", "value", *filter(str.isidentifier, beside)])
        return mean_of_function(measure, arguments_of(measure, offered))

    @property
    def is_possible(self) -> bool:
        """Whether the folder still holds every replication that its summary counts."""
        label_at = np.zeros(self._question.arrays.shape[1:], np.intp)
        for place, (label, _) in self._sources.items():
            label_at[place] = self._labels[label]
        reps = np.nan_to_num(self._question.arrays["reps"])
        sides = self._question.sides
        return all((self._reader.stored[at[0], label_at[at[1:]]] >= reps[at]).all() for at in sides)

    def _terms_of(self, group: Group, columns: Columns, place: tuple[int, int]) -> Floats:
        """One estimator's terms for one parameter, over (term, cell, replication)."""
        label, name = self._sources[place]
        fits = _StoredFits(columns, label, name, group.outputs[label])
        given = fits.inputs(
            self._smooth.inputs, lambda key: self._question.arrays[key][group.cells, *place, None]
        )
        terms = np.array(self._smooth.terms(**given), float)
        if "usable" in given:
            self._unanswered += int((given["usable"] & np.isnan(terms[0])).sum())
        terms[:, fits.status == NO_FIT] = np.nan
        if not self._smooth.counts_failures:
            terms[:, fits.status == FAILED] = np.nan
        return terms

    def _batches(
        self, index: int, start: int, stop: int
    ) -> Iterator[tuple[Indices, slice, Floats, Mask]]:
        """Read the terms of one group of cells, for one estimator and parameter at a time.

        Each batch has the numbers of its results, its replications counted from `start`, its terms
        over (side, term, result, replication), and a mask of the replications that all sides have.
        """
        group, sides = self._reader.groups[index], self._question.sides
        result_at, tasks, names = self._result_at[group.cells], [], dict[str, set[str]]()
        for i, j in np.argwhere((result_at >= 0).any(axis=0)).tolist():
            rows = np.flatnonzero(result_at[:, i, j] >= 0)
            chosen = result_at[rows, i, j]
            places = [(int(at[1][chosen[0]]), int(at[2][chosen[0]])) for at in sides]
            sources = [self._sources[place] for place in places]
            if all(name in group.outputs.get(label, Outputs()).names for label, name in sources):
                tasks.append((rows, chosen, places))
                for label, name in sources:
                    wanted = _StoredFits.stored_columns(
                        name, group.outputs[label], self._smooth.inputs
                    )
                    names[label] = names.get(label, set()) | wanted
        references = {places[1] for *_, places in tasks if places[1:]}
        for low, high, columns in self._reader.read(index, names, start, stop) if tasks else ():
            kept = {place: self._terms_of(group, columns, place) for place in references}
            for rows, chosen, places in tasks:
                each = (kept[p] if p in kept else self._terms_of(group, columns, p) for p in places)
                terms = np.array([whole[:, rows] for whole in each])
                is_counted = ~np.isnan(terms[:, 0]).any(axis=0)
                yield chosen, slice(low - start, high - start), terms, is_counted

    def _means(self) -> tuple[Floats, Floats]:
        """Each result's number of replications, and its means, over (side, term, result)."""
        question = self._question
        count = np.zeros(len(question.averages))
        sums = np.zeros((len(question.sides), self._smooth.term_count, len(count)))
        for index in range(len(self._reader.groups)):
            for chosen, _, terms, is_counted in self._batches(index, 0, self._reader.reach(index)):
                count[chosen] += is_counted.sum(axis=1)
                sums[:, :, chosen] += np.where(is_counted, terms, 0).sum(axis=-1)
        if self._unanswered and not isinstance(question.measure, str):
            warnings.warn(
                f"{name_of(question.measure)} gave NaN for {self._unanswered:,} estimates, which "
                "are left out of its mean.",
                stacklevel=2,
            )
        return count, sums / count

    def _variances(self, means: Floats, slopes: Floats) -> tuple[Floats, Floats]:
        """The variance of each average, given the influence of a unit of each term.

        Also returned, for a user's function, are sums over (power, side, result): of the squares
        and the fourth powers of its deviations, and of its distances from being 0 or 1.
        """
        question, reader = self._question, self._reader
        variances = np.zeros(question.averages.max() + 1)
        powers = np.zeros((3, len(means), len(question.averages)))
        shocks = shock_sets(self._design)
        of_results = shocks[question.sides[0][0]]
        of_groups = np.array([shocks[group.cells[0]] for group in reader.groups])
        for shared in np.unique(of_groups):
            indices = np.flatnonzero(of_groups == shared).tolist()
            averages = np.unique(question.averages[of_results == shared])
            reach = max(map(reader.reach, indices))
            step = max(_INFLUENCES_HELD // len(averages), _LEAST_REPLICATIONS_HELD)
            for start in range(0, reach, step):
                stop = min(start + step, reach)
                influences = np.zeros((len(averages), stop - start))
                batches = (each for i in indices for each in self._batches(i, start, stop))
                for chosen, replications, terms, is_counted in batches:
                    deviations = np.where(is_counted, terms - means[:, :, chosen, None], 0)
                    own = (slopes[:, :, chosen, None] * deviations).sum(axis=(0, 1))
                    rows = averages.searchsorted(question.averages[chosen])
                    order = np.argsort(rows, kind="stable")
                    distinct, firsts = np.unique(rows[order], return_index=True)
                    if len(distinct) < len(rows):
                        rows, own = distinct, np.add.reduceat(own[order], firsts)
                    influences[rows, replications] += own
                    if self._may_lack_mean[:, chosen].any():
                        squares, values = deviations[:, 0] ** 2, np.nan_to_num(terms[:, 0])
                        found = squares, squares**2, np.abs(values * (1 - values))
                        powers[:, :, chosen] += np.sum(found, axis=-1)
                variances[averages] += np.einsum("ij,ij->i", influences, influences)
        return variances, powers

    @cached_property
    def _may_lack_mean(self) -> Mask:
        """Where a user's function is given estimates that have no variance, by side and result."""
        question = self._question
        lacking = question.arrays.lacks_mean("sd") & (not isinstance(question.measure, str))
        return np.array([lacking[at] for at in question.sides])

    def answer(self, *, with_errors: bool) -> Answer:
        question, (count, means) = self._question, self._means()
        values = [self._smooth.combine(count, *side).copy() for side in means]
        if isinstance(question.measure, str):
            for value, at in zip(values, question.sides, strict=True):
                value[np.isnan(question.arrays[question.measure][at])] = np.nan
        answer, weights = question.combined(values)
        if not (with_errors or self._may_lack_mean.any()):
            return Answer(answer, np.full_like(answer, np.nan), np.zeros(len(answer), bool))
        # With this divisor, a single mean gets the usual error, which is s / √count.
        gradients = np.array([self._smooth.gradient(count, side) for side in means])
        slopes = gradients * np.array(weights)[:, None] / np.sqrt(count * (count - 1))
        variances, (squares, fourths, not_binary) = self._variances(means, slopes)
        is_heavy = (count * fourths > _HEAVY_KURTOSIS * squares**2) & (not_binary > 0)
        errors = np.where(question.mean(count < 2) > 0, np.nan, np.sqrt(variances))
        return Answer(answer, errors, question.mean((is_heavy & self._may_lack_mean).any(0)) > 0)


def _replications_for(
    results: StoredResults, question: Question, *, with_errors: bool
) -> _FromReplications | None:
    """The replications, if the question needs them and the folder has them."""
    measure, is_summary_only = question.measure, results._design.summary_only
    if isinstance(measure, str):
        is_single = len(question.sides) == 1 and np.bincount(question.averages).max() == 1
        is_needed = (with_errors and not is_single) or question.has_unmatched_series.any()
        if is_summary_only or measure not in SMOOTH_MEASURES or not is_needed:
            return None
    elif is_summary_only:
        raise InputError(
            f"a function needs every replication, and {results.path} is a summary-only run, which "
            "keeps only their sums. Use a built-in measure, or run it again without summary_only."
        )
    replications = _FromReplications(results, question)
    if replications.is_possible:
        return replications
    if not isinstance(measure, str):
        raise InputError(
            f"a function needs every replication, and some in {results.path} are missing or "
            "damaged; run the study again to mend them"
        )
    return None


@np.errstate(all="ignore")  # What cannot be measured is NaN.
def answer_to(
    question: Question, results: StoredResults, ranking: Ranking, *, with_errors: bool = True
) -> Answer:
    """Compute the numbers that a question asks for. Without errors, that is often much quicker."""
    if not len(question.averages):
        return Answer(np.empty(0), np.empty(0), np.empty(0, bool))
    if replications := _replications_for(results, question, with_errors=with_errors):
        answer = replications.answer(with_errors=with_errors)
    else:
        answer = _from_summary(ranking, question)
    values, errors, lacks_mean, *_ = answer
    for at in question.sides if isinstance(question.measure, str) else ():
        lacks_mean |= question.mean(question.arrays.lacks_mean(str(question.measure))[at]) > 0
    lacks_mean &= ~np.isnan(values)
    if len(question.sides) > 1:
        errors[errors < _EXACT_RATIO * np.abs(values)] = 0.0
    errors[lacks_mean | ~np.isfinite(values)] = np.nan
    return answer

"""Which estimator is best in each cell, which tie with it, and which cannot be ranked.

Everything here is an array over (cell, parameter, estimator), in the order of `Design.cells` and of
the design's lists. What concerns two estimators has a fourth axis, for the second of them. Such
arrays can be very large, so a study with many estimators is ranked a few cells at a time.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from mcsim.study import arrow
from mcsim.study.design import Design
from mcsim.study.entries import is_coefficient, procedure_label
from mcsim.study.measures import eligibility
from mcsim.study.measures.eligibility import Exclusion, is_unidentified
from mcsim.study.measures.registry import (
    MEASURES,
    MOST_FAILED,
    NEGLIGIBLE_LEAD,
    SOLVER_TOLERANCE,
    WIDEST_TIE,
    critical_value,
)

Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]

# Within a cell, MAPE puts the estimators in the same order as MAE, and MSE as RMSE, so each pair
# shares one test.
_COMPARED_AS = {"mape": "mae", "mse": "rmse"}
# If an array over all the pairs would have more elements than the first of these numbers, the cells
# are ranked in blocks that have about the second.
LARGEST_WHOLE, _LARGEST_BLOCK = 1 << 21, 1 << 19
_EVERY_CELL = slice(None)


def cell_axes(design: Design) -> dict[str, NDArray[np.intp]]:
    """For each cell, the position of its errors, its n and its model in the design's lists."""
    return dict(zip(("errors", "n", "model"), np.indices(design.shape).reshape(3, -1), strict=True))


def _cells_of_rows(design: Design, table: pa.Table) -> NDArray[np.intp]:
    """The position of each row's cell in the design, or −1 if its model or errors are not there."""
    order = np.argsort(design.n)
    sizes = order[np.searchsorted(design.n, arrow.column(table, "n"), sorter=order)]
    errors = arrow.positions(table, "errors", [entry.label for entry in design.errors])
    models = arrow.positions(table, "model", [entry.label for entry in design.models])
    cells = (errors * len(design.n) + sizes) * len(design.models) + models
    return np.where((errors >= 0) & (models >= 0), cells, -1)


class CellArrays(dict[str, Floats]):
    """The numeric columns of a table, as arrays over axes such as (cell, parameter, estimator).

    `axes` names the columns of labels that make the axes after the cell, and lists their labels.
    Rows with other labels are left out. A column is converted when it is first asked for. NaN
    stands for a null, and for a row or a column that the table lacks.
    """

    def __init__(
        self,
        design: Design,
        table: pa.Table,
        axes: Mapping[str, Sequence[str | None]],
        only: tuple[str, str] | None = None,
        completed: Callable[[], pa.Table] | None = None,
        cells: slice = _EVERY_CELL,
    ) -> None:
        """Index the table's rows by cell and by `axes`.

        `only`, such as ("output", "pvalue"), keeps just the rows with that label in that column.

        `completed` returns the table with the measures that an older folder did not store. That can
        be slow, so it is called only if one of them is asked for.

        `cells` says that the table has only these consecutive cells, and so will the arrays.
        """
        super().__init__()
        self.axes = axes
        start, stop, _ = cells.indices(design.cell_count)
        self.shape = (stop - start, *map(len, axes.values()))
        positions = [
            _cells_of_rows(design, table) - start,
            *(arrow.positions(table, name, labels) for name, labels in axes.items()),
        ]
        self._table, self._completed = table, completed
        self._is_kept = np.all([each >= 0 for each in positions], axis=0)
        if only:
            self._is_kept &= arrow.positions(table, only[0], [only[1]]) == 0
        kept = [each[self._is_kept] for each in positions]
        # The axes other than the cell are short, and NumPy sums over short axes far faster if the
        # array is in Fortran order.
        self._places = np.ravel_multi_index(kept, self.shape, order="F")
        self.present: Mask = np.zeros(self.shape, bool, order="F")
        self.present.ravel("F")[self._places] = True
        self.missing: Floats = np.zeros(self.shape, order="F")
        """How many fits did not fail, and yet gave no finite estimate of the parameter."""
        self._withheld: dict[str, Mask] = {}

    def __missing__(self, name: str) -> Floats:
        self[name] = values = np.full(self.shape, np.nan, order="F")
        if self._completed and name not in self._table.column_names:
            self._table, self._completed = self._completed(), None
        if name in self._table.column_names:
            values.ravel("F")[self._places] = arrow.column(self._table, name)[self._is_kept]
        if name in self._withheld:
            values[self._withheld[name]] = np.nan
        return values

    @cached_property
    def counted(self) -> Floats:
        """The number of replications behind each result, which leaves out failed fits and missing
        estimates."""
        return self["reps"] - self["failed"] - self.missing

    def withhold(self, without_means: Mapping[str, Mask]) -> None:
        """Set a measure's standard errors to NaN wherever its mask in `without_means` says that the
        errors are too heavy-tailed for it to exist."""
        for measure, chosen in without_means.items():
            self._withheld[f"{measure}_se"] = chosen & self.present
            self.pop(f"{measure}_se", None)

    def lacks_mean(self, measure: str) -> Mask:
        return self._withheld.get(f"{measure}_se", np.zeros_like(self.present))

    def rows(self, chosen: Mask) -> Mask:
        """Turn a mask over these arrays into a mask over the rows of the table."""
        rows = np.zeros(len(self._is_kept), bool)
        rows[self._is_kept] = chosen.ravel("F")[self._places]
        return rows


class _ArraysOfCells(CellArrays):
    """A view of some consecutive cells of other arrays."""

    def __init__(self, whole: CellArrays, cells: slice) -> None:
        self._whole, self._cells, self.axes = whole, cells, whole.axes
        self.present, self.missing = whole.present[cells], whole.missing[cells]
        self.shape = self.present.shape
        self._withheld = {name: each[cells] for name, each in whole._withheld.items()}

    def __missing__(self, name: str) -> Floats:
        return self._whole[name][self._cells]


def may_be_missing(design: Design) -> bool:
    """Whether an older summary, which did not count missing estimates, is likely to have any."""
    return any(entry.may_leave_missing for entry in design.estimators)


def estimate_arrays(
    design: Design, summary: pa.Table, completed: Callable[[], pa.Table] | None = None
) -> CellArrays:
    """The columns of the summary table, as arrays over (cell, parameter, estimator)."""
    axes = {"parameter": design.parameters, "estimator": [e.label for e in design.estimators]}
    arrays = CellArrays(design, summary, axes, completed=completed)
    if "missing_share" in summary.column_names or may_be_missing(design):
        arrays.missing = np.rint(np.nan_to_num(arrays["missing_share"] * arrays["reps"]))
    arrays.withhold(eligibility.estimates_without_means(design, arrays, arrays.counted))
    return arrays


def output_arrays(
    design: Design,
    statistics: pa.Table,
    output: str,
    estimators: Sequence[str | None],
    completed: Callable[[], pa.Table] | None = None,
) -> CellArrays:
    """The summary of one output, over (cell, statistic, estimator)."""
    axes = {"statistic": [entry.label for entry in design.statistics], "estimator": estimators}
    arrays = CellArrays(design, statistics, axes, ("output", output), completed)
    arrays.withhold(eligibility.outputs_without_means(design, output, arrays))
    return arrays


def forecast_arrays(design: Design, statistics: pa.Table, output: str) -> CellArrays:
    """The summary of one output of the forecasts, as arrays over (cell, comparison, forecaster).

    A comparison is a set of forecasts that are ranked against each other, and it has the position
    of the statistic whose table shows them. The forecasters are the estimators, followed by any of
    the user's forecasts that use no estimator.
    """
    forecasts, estimators = design.ranked_forecasts, [entry.label for entry in design.estimators]
    names = list(dict.fromkeys([*estimators, *(each.name for each in forecasts.values())]))
    comparisons = [entry.label for entry in design.statistics]
    if len(names) > len(estimators):
        rows = zip(
            *(statistics[key].to_pylist() for key in ("statistic", "estimator")), strict=True
        )
        found = [forecasts.get(procedure_label(*row)) for row in rows]
        for key, field in (("statistic", "comparison"), ("estimator", "name")):
            texts = arrow.strings([getattr(each, field, None) for each in found])
            statistics = statistics.set_column(statistics.column_names.index(key), key, texts)
        names_by_position = {each.listed_under: each.comparison for each in forecasts.values()}
        comparisons = [
            names_by_position.get(place, f"|{place}") for place in range(len(comparisons))
        ]
    axes = {"statistic": comparisons, "estimator": names}
    arrays = CellArrays(design, statistics, axes, ("output", output))
    arrays.withhold(eligibility.outputs_without_means(design, output, arrays))
    return arrays


class PairDifferences(NamedTuple):
    """The difference in a measure between each two estimators, and whether it is significant.

    The arrays are over (cell, parameter, first estimator, second estimator).
    """

    gap: Floats
    """The second estimator's error minus the first estimator's."""
    se: Floats
    is_win: Mask
    is_tie: Mask
    """Whether the two estimators' errors are shown to be close. With little evidence, a pair is
    neither a win nor a tie."""


class Verdicts(NamedTuple):
    """Masks of the best estimator in each cell, those tied with it, and those left undecided."""

    best: Mask
    """The best estimator. There is at most one for each cell and parameter."""
    tied: Mask
    undecided: Mask
    """The estimators that are shown neither to be worse than the best nor to be close to it."""


def as_first(values: NDArray[Any]) -> NDArray[Any]:
    """Add a last axis to an array over estimators, so that it broadcasts as the first estimator of
    each pair."""
    return values[..., :, None]


def as_second(values: NDArray[Any]) -> NDArray[Any]:
    return values[..., None, :]


def of_chosen(pairs: NDArray[Any], chosen: Mask) -> NDArray[Any]:
    """From an array over pairs of estimators, take the pairs whose first estimator is the one that
    `chosen` marks in each cell."""
    return np.take_along_axis(pairs, chosen.argmax(axis=-1)[..., None, None], axis=-2)[..., 0, :]


def least_of(sizes: Floats, among: Mask) -> Mask:
    """A mask of the estimator with the least value in each cell. The first is taken in a tie."""
    least = np.min(sizes, axis=-1, where=among, initial=np.inf, keepdims=True)
    is_least = among & (sizes == least)
    return is_least & (np.cumsum(is_least, axis=-1) == 1)


def pair_count(estimators: int) -> int:
    return estimators * (estimators - 1) // 2


class Ranking:
    """The estimators' measures, and how they rank by each. No cell affects another's ranking."""

    def __init__(
        self, design: Design, arrays: CellArrays, comparisons: pa.Table | arrow.LongTable
    ) -> None:
        self.design, self.arrays, self.comparisons = design, arrays, comparisons
        self._cells = _EVERY_CELL
        self._gaps_of_pairs: dict[str, Floats] = {}
        self._differences: dict[str, PairDifferences] = {}
        self._verdicts: dict[str, Verdicts] = {}

    @property
    def labels(self) -> list[str]:
        """The labels of the estimators, or of the forecasts, that are ranked."""
        return [*map(str, self.arrays.axes["estimator"])]

    @cached_property
    def pairs(self) -> CellArrays:
        parameters, estimators = self.arrays.axes.values()
        axes = {"parameter": parameters, "estimator": estimators, "versus": estimators}
        return CellArrays(self.design, arrow.in_memory(self.comparisons), axes, cells=self._cells)

    @property
    def blocks_of_cells(self) -> list[slice]:
        """Ranges of cells whose pairs are few enough to compare at once. There is usually one."""
        cells, parameters, estimators = self.arrays.shape
        each = parameters * estimators**2
        if cells * each <= LARGEST_WHOLE or self._cells != _EVERY_CELL:
            return [slice(0, cells)]
        step = max(_LARGEST_BLOCK // each, 1)
        return [slice(start, min(start + step, cells)) for start in range(0, cells, step)]

    def of_cells(self, cells: slice, comparisons: pa.Table) -> "Ranking":
        """The ranking of some consecutive cells, given their rows of the comparisons."""
        block = Ranking(self.design, _ArraysOfCells(self.arrays, cells), comparisons)
        block._cells, block.tolerances = cells, self.tolerances[cells]
        block.design_exclusions = self.design_exclusions[cells]
        return block

    def blocks(self) -> Iterator[tuple[slice, "Ranking"]]:
        """Each of `blocks_of_cells` with its ranking. The comparisons are in the order of the
        cells, so they are read only once."""
        if len(every := self.blocks_of_cells) == 1:
            yield every[0], self
            return
        tables = arrow.slices(self.comparisons)
        held = next(tables)
        of_rows = _cells_of_rows(self.design, held)
        for cells in every:
            while (
                not (of_rows[-1:] >= cells.stop).any() and (more := next(tables, None)) is not None
            ):
                held = pa.concat_tables([held, more])
                of_rows = np.append(of_rows, _cells_of_rows(self.design, more))
            count = int(np.searchsorted(of_rows, cells.stop))
            assert (of_rows[:count] >= cells.start).all(), "the comparisons are out of order"
            yield cells, self.of_cells(cells, held.slice(0, count))
            held, of_rows = held.slice(count), of_rows[count:]

    def of_pairs(
        self, at: Sequence[Any], find: Callable[["Ranking"], Sequence[NDArray[Any]]]
    ) -> list[NDArray[Any]]:
        """Some elements of arrays over (cell, parameter, estimator, estimator), which are never
        held for all the cells. `find` makes the arrays for a block, and `at` is an index."""
        cells, *others = np.broadcast_arrays(*at)
        found: list[NDArray[Any]] = []
        for span, block in self.blocks():
            if block is self:
                return [each[*at] for each in find(self)]
            if (chosen := (cells >= span.start) & (cells < span.stop)).any() or not found:
                arrays = find(block)
                found = found or [np.empty(cells.shape, each.dtype) for each in arrays]
                within = cells[chosen] - span.start, *(each[chosen] for each in others)
                for values, array in zip(found, arrays, strict=True):
                    values[chosen] = array[within]
        return found

    @property
    def stored_pairs(self) -> Mask:
        """A mask of the pairs of estimators that have a row in the table of comparisons. That table
        holds each pair in one order only."""
        return self.pairs.present

    def paired(self, column: str) -> Floats:
        """A column of the comparisons, for each pair of estimators in either order."""
        mirrored = self.pairs[{"won": "lost", "lost": "won"}.get(column, column)].swapaxes(2, 3)
        sign = -1 if column.endswith("_difference") else 1
        return np.where(self.stored_pairs, self.pairs[column], sign * mirrored)

    @cached_property
    def design_exclusions(self) -> NDArray[Any]:
        design = self.design
        return design.kept(
            "exclusions", lambda: np.asfortranarray(eligibility.design_exclusions(design))
        )

    @cached_property
    def fails_often(self) -> Mask:
        """Whether too many fits are left out, because they failed or their estimate is missing."""
        return self.arrays["failed"] + self.arrays.missing > MOST_FAILED * self.arrays["reps"]

    @cached_property
    def failure_exclusions(self) -> NDArray[Any]:
        exclusions = np.where(
            self.arrays.missing > 0, Exclusion.OFTEN_MISSING, Exclusion.FAILS_OFTEN
        )
        return (exclusions * self.fails_often).astype(np.int8)

    def exclusions(self, measure: str) -> NDArray[Any]:
        """For each result, the `Exclusion` that keeps it out of the ranking, or else 0."""
        exclusions = self.design_exclusions
        # A measure of the whole fit, such as its iterations, is valid even if the coefficients are
        # not identified.
        if not MEASURES[measure].by_parameter:
            exclusions = np.where(is_unidentified(exclusions), 0, exclusions)
        exclusions = np.maximum(exclusions, self.failure_exclusions)
        exclusions = np.maximum(
            exclusions, self.arrays.lacks_mean(measure) * np.int8(Exclusion.NO_MEAN)
        )
        return exclusions * self.measured(measure)

    def measured(self, measure: str) -> Mask:
        return ~np.isnan(self.arrays[measure])

    def eligible(self, measure: str) -> Mask:
        """The estimators that have the measure and are allowed to win."""
        return self.measured(measure) & (self.exclusions(measure) == Exclusion.NONE)

    @cached_property
    def tolerances(self) -> Floats:
        """The solvers' tolerance, in the units of each parameter or forecast."""
        design = self.design
        variances = np.array([model.sigma2 for model in design.models])[cell_axes(design)["model"]]
        powers = [
            0 if is_coefficient(name) else 1 if name == "sigma2" else 0.5
            for name in design.parameters
        ]
        exponents = np.array(powers if "parameter" in self.arrays.axes else [0.5])
        return SOLVER_TOLERANCE * (variances[:, None] ** exponents)[..., None]

    def _tolerance_of(self, measure: str) -> Floats:
        is_relative = MEASURES[measure].percent
        with np.errstate(all="ignore"):
            return self.tolerances / np.abs(self.arrays["truth"] if is_relative else 1)

    def sizes(self, measure: str) -> Floats:
        """The absolute values of a measure, by which the estimators are ranked.

        Values below the solvers' tolerance are raised to it, so that they all count as equal.
        """
        return np.maximum(np.abs(self.arrays[measure]), self._tolerance_of(measure))

    def _gaps(self, measure: str, ours: Floats, theirs: Floats) -> tuple[Floats, Floats, Floats]:
        """Each pair's difference in a measure, with its standard error and its sample size."""
        errors, counts = self.arrays[f"{measure}_se"], self.arrays.counted
        # Treating two estimators as independent overstates the standard error of their gap.
        gap, se = theirs - ours, np.hypot(as_first(errors), as_second(errors))
        count = np.minimum(as_first(counts), as_second(counts))
        if measure not in ("mae", "rmse"):
            return gap, se, count
        kind, unit = ("mae", 1.0) if measure == "mae" else ("mse", ours + theirs)
        difference = self.paired(f"{kind}_difference") / unit
        is_paired = ~np.isnan(difference)
        gap = np.where(is_paired, -difference, gap)
        se = np.where(is_paired, self.paired(f"{kind}_difference_se") / unit, se)
        count = np.where(is_paired, self.paired("reps"), count)
        # If the standard error of a paired difference overflows, it is replaced by one that gives
        # the z value of the sign test.
        if (overflows := is_paired & ~np.isfinite(se)).any():
            won, lost = self.paired("won"), self.paired("lost")
            z = np.sign(gap) * (won - lost) * np.sqrt(count / (won + lost))
            se = np.where(overflows, np.abs(gap) / np.maximum(z, 0), se)
        return gap, se, count

    @np.errstate(all="ignore")
    def _compare(self, measure: str) -> PairDifferences:
        sizes, tolerance = self.sizes(measure), self._tolerance_of(measure)
        ours, theirs = as_first(sizes), as_second(sizes)
        gap, se, count = self._gaps(measure, ours, theirs)
        half_width = se * critical_value(pair_count(sizes.shape[-1]), count)
        larger, is_exact = np.maximum(ours, theirs), sizes <= tolerance
        are_same = as_first(is_exact) & as_second(is_exact)
        are_same |= np.abs(gap) + se <= as_first(tolerance)
        if measure not in ("mae", "rmse", "criterion"):
            are_same |= self.paired("won") + self.paired("lost") == 0

        differ = ~are_same & (np.abs(gap) > half_width) & (np.abs(gap) >= NEGLIGIBLE_LEAD * larger)
        # Two biases may both be nearly zero, so their difference is judged relative to the standard
        # deviation of the estimates.
        sd = self.arrays["sd"]
        scale = np.minimum(as_first(sd), as_second(sd)) if measure == "bias" else larger
        are_close = are_same | (np.abs(gap) + half_width <= WIDEST_TIE * scale)

        is_meaningless = is_unidentified(self.exclusions(measure)) | self.arrays.lacks_mean(measure)
        fails = self.fails_often
        are_sound = ~(as_first(is_meaningless) | as_second(is_meaningless))
        is_tie = are_sound & are_close & ~differ & ~(as_first(fails) | as_second(fails))
        return PairDifferences(gap, se, are_sound & differ & (gap > 0), is_tie)

    def differences(self, measure: str) -> PairDifferences:
        """The differences of all the pairs. Where they may be many, ask each of the `blocks`."""
        # If the true values are random, MAPE weights the errors unequally, and may rank differently
        # from MAE.
        if measure != "mape" or not self.design.drawn:
            measure = _COMPARED_AS.get(measure, measure)
        if measure not in self._differences:
            self._differences[measure] = self._compare(measure)
        return self._differences[measure]

    def gaps_from(self, measure: str, first: int) -> tuple[Floats, Floats]:
        """Every estimator's error minus that of estimator number `first`, with the standard error
        of that gap. The arrays are over (cell, parameter, estimator)."""
        count = self.arrays.shape[2]
        firsts, seconds = np.triu_indices(count)
        if measure not in self._gaps_of_pairs:
            # To halve the memory, each pair is kept in one order only.
            self._gaps_of_pairs[measure] = kept = np.empty((2, *self.arrays.shape[:2], len(firsts)))
            for cells, block in self.blocks():
                kept[:, cells] = [
                    each[..., firsts, seconds] for each in block.differences(measure)[:2]
                ]
        gap, se = self._gaps_of_pairs[measure][..., (firsts == first) | (seconds == first)]
        return np.where(np.arange(count) < first, -gap, gap), se

    def _judge(self, measure: str) -> Verdicts:
        if not (MEASURES[measure].ranked and self.arrays.present.size):
            return Verdicts(*np.zeros((3, *self.arrays.shape), bool))
        if len(self.blocks_of_cells) > 1:
            by_block = (block._judge(measure) for _, block in self.blocks())
            return Verdicts(*map(np.concatenate, zip(*by_block, strict=True)))
        sizes, eligible, differences = (
            self.sizes(measure),
            self.eligible(measure),
            self.differences(measure),
        )
        # An estimator that fails on the hard series can have the least mean error, and yet lose on
        # the series that both fitted. So the best is chosen among those that no other beats.
        unbeaten = eligible & ~(differences.is_win & as_first(eligible)).any(axis=-2)
        best = least_of(sizes, np.where(unbeaten.any(axis=-1, keepdims=True), unbeaten, eligible))

        # If only one estimator is eligible, it is marked as the best only if it beats all the
        # ineligible ones.
        beaten, rest = of_chosen(differences.is_win, best), self.measured(measure) & ~best
        beats_the_rest = rest.any(axis=-1) & (beaten | ~rest).all(axis=-1)
        best &= ((eligible.sum(axis=-1) > 1) | beats_the_rest)[..., None]
        rivals = eligible & ~best & best.any(axis=-1, keepdims=True)
        tied = rivals & of_chosen(differences.is_tie, best)
        return Verdicts(best, tied, rivals & ~tied & ~beaten)

    def verdicts(self, measure: str) -> Verdicts:
        if measure not in self._verdicts:
            self._verdicts[measure] = self._judge(measure)
        return self._verdicts[measure]


class ForecastRanking(Ranking):
    """Ranks forecasts by their RMSE. Forecast statistics take the place of parameters."""

    def __init__(
        self, design: Design, squared_errors: CellArrays, comparisons: pa.Table | arrow.LongTable
    ) -> None:
        squared_errors.withhold({"rmse": squared_errors.lacks_mean("mean")})
        with np.errstate(all="ignore"):
            squared_errors["rmse"] = rmse = np.sqrt(squared_errors["mean"])
            squared_errors["rmse_se"] = squared_errors["mean_se"] / (2 * rmse)
        super().__init__(design, squared_errors, comparisons)

    @cached_property
    def design_exclusions(self) -> NDArray[Any]:
        """The reasons, known before any simulation, not to rank each forecast.

        The only one is that its fit starts at the true values. A wrong order is no reason, since a
        wrong model may forecast best.
        """
        of_sigma2 = eligibility.design_exclusions(self.design)[:, -1:]
        exclusions = np.where(of_sigma2 == Exclusion.STARTS_AT_TRUTH, of_sigma2, 0)
        return np.pad(exclusions, [(0, 0), (0, 0), (0, len(self.labels) - exclusions.shape[2])])

    @cached_property
    def places(self) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        """Two indices that pick the same forecasts from differently arranged arrays.

        The first is for this ranking's arrays, and the second for the statistics' arrays over
        (cell, statistic, estimator).
        """
        design, ours, theirs = self.design, [], []
        for label, forecast in design.ranked_forecasts.items():
            statistic, fit = design.procedures()[label]
            assert statistic is not None
            ours.append((forecast.listed_under, self.labels.index(forecast.name)))
            place = design.estimators.index(fit) if fit else len(design.estimators)
            theirs.append((design.statistics.index(statistic), place))
        return (slice(None), *np.transpose(ours)), (slice(None), *np.transpose(theirs))

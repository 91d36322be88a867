"""Summing the replications of each cell, and merging the sums that different workers made.

Rounding depends on the order of a sum, so that order is fixed. A fixed number of consecutive
replications, called a *leaf*, is summed first. Leaves are then merged in pairs, and those in pairs,
as in a binary tree. Any worker can compute any node of the tree, so the total is the same to the
last bit however the work was divided.

The sums of one quantity are kept as a *record*: its count, its mean, its central sums of powers up
to the fourth, and how often it was above and below zero.
"""

import collections
import functools
import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from mcsim.kernels.codes import ABOVE, ABSOLUTE, BELOW, COUNT, FAILED, M2, M3, M4, MEAN, RECORD_SIZE
from mcsim.kernels.lanes import WIDEST, WIDTH
from mcsim.kernels.layout import Array, blocks_for, empty_lanes
from mcsim.kernels.summaries import sums
from mcsim.study.design import Design, Indices, stream_length
from mcsim.study.entries import Outputs, ends_of, is_coefficient, is_scale, truth_of
from mcsim.study.measures import registry
from mcsim.study.measures.quantiles import MARGIN, Excerpts, Sketches, quantiles, sorted_rows
from mcsim.study.measures.registry import SOLVER_TOLERANCE, Term
from mcsim.study.pieces import NO_FIT, Columns, Source

# To turn the moments of x into those of −x, take these fields and multiply them by these signs.
_MIRRORED_FIELDS, _MIRRORED_SIGNS = [COUNT, MEAN, M2, M3, M4, ABOVE, BELOW], (1, -1, 1, -1, 1, 1, 1)
# The number of sums, over all cells, that a worker computes at once. It binds only if there are
# dozens of estimators, whose pairs would otherwise take gigabytes.
SUMS_AT_ONCE = 1 << 17


class Key(NamedTuple):
    """Identifies one sum: the quantity summed, the estimator, and the parameter or output.

    For a paired difference, `versus` is the second estimator.
    """

    term: str
    estimator: str
    """The label of an estimator, or of a statistic."""
    parameter: str = ""
    versus: str = ""


def leaf_length(design: Design, n: int) -> int:
    """The number of consecutive replications that are summed before any sums are merged.

    A user's function may be slow, so its results are saved a few replications at a time. A
    summary-only run saves nothing but sums, so with such a function the sums must be just as short.
    """
    return WIDEST if design.summary_only and not design.has_known_cost else stream_length(n)


def node_length(start: int, stop: int, leaf: int) -> int:
    """The length of the smallest node of the summation tree that holds these replications.

    It is a power of two, and at least `leaf`. It is 0 if no such node begins at `start`.
    """
    length = max(1 << (stop - start - 1).bit_length(), leaf)
    return 0 if start % length else length


def tolerance(parameter: str, truth: Array) -> Array:
    return SOLVER_TOLERANCE * (truth if is_scale(parameter) else np.ones_like(truth))


def _merged(earlier: Array, later: Array) -> Array:
    both = np.array(earlier, order="C")
    sums.merge(both.reshape(-1, RECORD_SIZE), np.ascontiguousarray(later).reshape(-1, RECORD_SIZE))
    return both


_Planned = tuple[Key, Term, list[Source]]


def _error_source(label: str, outputs: Outputs) -> Source:
    """The name of the column that gives a forecast's error. If only the squared error is stored, it
    names the square root of that."""
    return label, "root of squared_error" if outputs.is_squared else "error"


def _derived_sources(label: str, outputs: Outputs) -> dict[Source, Callable[[Columns], Array]]:
    """The columns that are computed from the stored ones, such as relative errors, as functions."""

    def estimate(name: str, columns: Columns) -> Array:
        return columns[label, name]

    def relative_error(name: str, columns: Columns) -> Array:
        truth = columns[label, truth_of(name)]
        return (columns[label, name] - truth) / np.where(truth != 0, truth, np.nan)

    derived: dict[Source, Callable[[Columns], Array]] = {}
    for name in outputs.drawn:
        for term, derive in (
            (registry.ESTIMATE, estimate),
            (registry.RELATIVE_ERROR, relative_error),
        ):
            derived[label, term.columns[0].format(name)] = functools.partial(derive, name)
    if outputs.is_squared:
        derived[_error_source(label, outputs)] = lambda c: np.sqrt(c[label, "squared_error"])
    return derived


def _own_terms(label: str, outputs: Outputs) -> Iterator[_Planned]:
    wanted = [(registry.status_term(status), "") for status in outputs.statuses]
    wanted += [(registry.average_term(name), "") for name in outputs.averaged]
    wanted += [(registry.OUTPUT, name) for name in outputs.described]
    if outputs.comparison:
        source = _error_source(label, outputs)[1]
        wanted.append((registry.ABSOLUTE_ERROR._replace(columns=(source,), levels=()), "error"))
    for name in outputs.parameters:
        terms = registry.parameter_terms(outputs.level, has_ends=name in outputs.with_ends)
        wanted += [(term, name) for term in terms if outputs.knows(name) or not term.needs_truth]
    wanted += [(term, name) for name in outputs.drawn for term in registry.OF_DRAWN_TRUTHS]
    known = {"status", *outputs.names, *(name for _, name in _derived_sources(label, outputs))}
    for term, name in wanted:
        columns = [column.format(name) for column in term.columns]
        if {*columns} <= known:
            yield Key(term.name, label, name), term, [(label, column) for column in columns]


def _paired_terms(procedures: tuple[tuple[str, Outputs], ...]) -> Iterator[_Planned]:
    for (first, ours), (second, theirs) in itertools.combinations(procedures, 2):
        shared = {
            name: [(first, name), (second, name)]
            for name in ours.parameters
            if name in theirs.parameters and ours.knows(name) and theirs.knows(name)
        }
        if ours.comparison and ours.comparison == theirs.comparison:
            shared["error"] = [_error_source(first, ours), _error_source(second, theirs)]
        for name, term in itertools.product(shared, (registry.ABSOLUTE_GAP, registry.SQUARED_GAP)):
            yield Key(term.name, first, name, second), term, shared[name]


def count_pairs(design: Design) -> int:
    """The number of paired comparisons in a cell, found without listing them. Two estimators are
    compared once for each parameter that both estimate."""
    rivals = collections.defaultdict[tuple[str, str], set[str]](set)
    for label, outputs in {each for group in design.groups for each in group.outputs.items()}:
        for name in filter(outputs.knows, outputs.parameters):
            rivals[name, ""].add(label)
        if outputs.comparison:
            rivals["", outputs.comparison].add(label)
    return sum(len(labels) * (len(labels) - 1) // 2 for labels in rivals.values())


class Terms:
    """The list of quantities to sum for some estimators and statistics, and how to compute each.

    A *source* is a column of values that a quantity is computed from, with one for each
    replication.
    """

    def __init__(self, procedures: tuple[tuple[str, Outputs], ...]) -> None:
        planned = [each for pair in procedures for each in _own_terms(*pair)]
        self.unpaired = len(planned)
        """The number of keys before those of the pairs. Each pair then has two, for its absolute
        and its squared errors."""
        planned += _paired_terms(procedures)
        self.keys = tuple(key for key, _, _ in planned)
        # The columns whose quantiles are needed come first, so that they can be sorted as one
        # block.
        by_need = sorted(planned, key=lambda each: not each[1].levels)
        self.sources = list(dict.fromkeys(source for *_, used in by_need for source in used))
        self.estimates = {
            (label, column): name
            for label, each in procedures
            for name in each.parameters
            for column in (name, *ends_of(name))
            if each.knows(name)
        }
        """The columns from which the true value is subtracted, each with the name of its
        parameter."""
        self.truths = {(label, truth_of(name)) for label, each in procedures for name in each.drawn}
        self.derived = {k: f for pair in procedures for k, f in _derived_sources(*pair).items()}
        places = {source: place for place, source in enumerate(self.sources)}
        self.recipes = np.array(
            [(t.formula, places[used[0]], places[used[-1]], t.constant) for _, t, used in planned],
            float,
        )
        self.ranked = {key: (term, places[used[0]]) for key, term, used in planned if term.levels}
        """The quantities whose quantiles are needed, each with its position in `sources`."""
        self.quantiles = [(key, level) for key, (t, _) in self.ranked.items() for level in t.levels]

    @staticmethod
    def of(procedures: Mapping[str, Outputs]) -> "Terms":
        return _cached_terms(tuple(procedures.items()))

    @property
    def cells_at_once(self) -> int:
        """The most cells whose paired sums should be computed together."""
        return max(SUMS_AT_ONCE // max(len(self.keys) - self.unpaired, 1), 1)

    def quantile_rows(self, cells: int) -> tuple[Indices, Array]:
        """For each quantile in each cell, the row of sorted values that it is taken from, and its
        probability."""
        places = {key: place for place, key in enumerate(self.ranked)}
        within = np.array([places[key] for key, _ in self.quantiles], np.intp)
        rows = np.add.outer(np.arange(cells) * len(places), within).ravel()
        return rows, np.tile([level for _, level in self.quantiles], cells)


_cached_terms = functools.lru_cache(maxsize=64)(Terms)


class Sums(NamedTuple):
    """The sums of some consecutive replications of some cells, from which every measure follows."""

    keys: tuple[Key, ...]
    records: Array
    """The count and the moments of each quantity, with the shape (cells, keys, RECORD_SIZE)."""
    ranked: tuple[Key, ...]
    order: Excerpts | Sketches
    """The order statistics or histograms that give the quantiles of the quantities in `ranked`."""


def _runs(columns: Columns, terms: Terms, truths: Mapping[str, Array]) -> Array:
    """Gather the columns to be summed into one array, of shape (sources, cells, blocks, WIDTH).

    Estimates become errors, by subtracting the true value. A value that must not be counted, such
    as that of a failed fit, becomes NaN.
    """
    cells, reps = columns[terms.sources[0]].shape
    runs = empty_lanes(len(terms.sources), cells, blocks_for(reps))
    flat = runs.reshape(len(terms.sources), cells, -1)
    flat[:, :, reps:] = np.nan
    statuses = {label: columns[label, "status"] for label, _ in terms.sources}
    is_whole = {
        label: NO_FIT < each.min() <= each.max() < FAILED for label, each in statuses.items()
    }
    for run, (label, name) in zip(flat[:, :, :reps], terms.sources, strict=True):
        if derive := terms.derived.get((label, name)):
            with np.errstate(all="ignore"):
                run[...] = derive(columns)
        elif parameter := terms.estimates.get((label, name)):
            drawn = label, truth_of(parameter)
            centre = columns[drawn] if drawn in terms.truths else truths[parameter][:, None]
            np.subtract(columns[label, name], centre, out=run)
            # An infinite estimate is missing, but an interval may have an infinite end. A fit whose
            # coefficients are not finite has failed already.
            if name == parameter and not is_coefficient(name):
                run[np.isinf(run)] = np.nan
        else:
            run[...] = columns[label, name]
        if not is_whole[label]:
            run[statuses[label] == NO_FIT] = np.nan
            if name != "status" and (label, name) not in terms.truths:
                run[statuses[label] == FAILED] = np.nan
    return runs


def _sorted_terms(runs: Array, terms: Terms, reps: int) -> Array:
    """Sort the values whose quantiles are needed, with a row for each cell and quantity."""
    cells, count = runs.shape[1], len(terms.ranked)
    sources = max((place + 1 for _, place in terms.ranked.values()), default=0)
    targets = np.full((2, sources, cells), -1)
    for index, (term, place) in enumerate(terms.ranked.values()):
        targets[int(term.formula == ABSOLUTE), place] = index + count * np.arange(cells)
    rows = runs[:sources].reshape(sources * cells, runs.shape[2] * WIDTH)
    plain, absolute = targets.reshape(2, -1)
    assert np.count_nonzero(targets >= 0) == cells * count, "two terms would be sorted as one"
    return sorted_rows(rows, reps, plain, absolute, np.empty((cells * count, reps)))


def sum_up(
    columns: Columns, terms: Terms, design: Design, leaf: int, margin: float = MARGIN
) -> Sums:
    """Sum some replications. Each column has a row for each cell of the design.

    The first replication's number must be a multiple of `leaf`, to keep the order of summation
    fixed.
    """
    cells, names = design.cell_count, set(terms.estimates.values())
    truths = {name: np.nan_to_num(design.truths(name)) for name in names}
    runs = _runs(columns, terms, truths)
    margins = np.full((cells, len(terms.keys)), SOLVER_TOLERANCE)
    for name in filter(is_scale, names):
        chosen = [
            (key.estimator, key.parameter) in terms.estimates and key.parameter == name
            for key in terms.keys
        ]
        margins[:, chosen] = tolerance(name, truths[name])[:, None]
    records = np.empty((cells, len(terms.keys), RECORD_SIZE))
    work = empty_lanes(leaf // WIDTH), np.empty((-(-runs.shape[2] * WIDTH // leaf), RECORD_SIZE))
    flat = runs.reshape(-1, *runs.shape[2:])
    sums.describe(flat, terms.recipes, margins, *work, records.reshape(-1, RECORD_SIZE))
    ordered = _sorted_terms(runs, terms, columns[terms.sources[0]].shape[1])
    if design.summary_only:
        return Sums(terms.keys, records, (*terms.ranked,), Sketches.of(ordered))
    excerpts = Excerpts.of(ordered, *terms.quantile_rows(cells), margin)
    return Sums(terms.keys, records, (*terms.ranked,), excerpts)


def _sources(cells: Indices, columns: Any, width: int) -> Indices:
    """The flat index of each (cell, column) in a table of this width, or −1 if either is −1."""
    columns = np.asarray(columns, np.intp)
    is_there = np.logical_and.outer(cells >= 0, columns >= 0)
    return np.where(is_there, np.add.outer(cells * width, columns), -1).ravel()


class Accumulator:
    """The running sums of a group of cells. Each cell's replications must come in order."""

    def __init__(self, terms: Terms, cells: int, leaf: int, margin: float = MARGIN) -> None:
        self.terms, self._cells, self._leaf, self._margin = terms, cells, leaf, margin
        self._shape = cells, len(terms.keys), RECORD_SIZE
        self._nodes: dict[int, Array] = {}
        """Partial sums, by their length, that wait to be merged with the next of that length."""
        self._seen = np.zeros(self._shape[:2], np.int64)
        """How many replications went into each sum, whether or not they gave a value."""
        self._excerpts: list[Excerpts] = []
        self._sketches = Sketches.empty(cells * len(terms.ranked))

    def add(self, start: int, stop: int, new: Sums, sources: Indices | None = None) -> None:
        """Add the sums of the replications from `start` up to `stop`.

        `sources` gives each cell's row in `new`, or −1 if it has none. By default the rows are the
        cells.
        """
        sources = np.arange(self._cells) if sources is None else sources
        (rows,) = (sources >= 0).nonzero()
        columns, records = self._matched(new.keys, new.records[sources[rows]])
        is_all = len(rows) == self._cells and new.keys == self.terms.keys
        place = ... if is_all else (rows[:, None], columns)
        self._seen[place] += stop - start
        length = node_length(start, stop, self._leaf) or self._leaf
        # Sums are merged in a fixed binary tree. While this sum is the second of a pair, merge it
        # with the first, like a carry in binary addition.
        while start & length:
            records = _merged(self._waiting(length)[place], records)
            self._nodes[length][place] = 0.0
            length *= 2
        self._nodes[length][place] = _merged(self._waiting(length)[place], records)
        if isinstance(new.order, Sketches):
            places = {key: place for place, key in enumerate(new.ranked)}
            theirs = [places.get(key, -1) for key in self.terms.ranked]
            self._sketches = self._sketches.merged(
                new.order, _sources(sources, theirs, len(places))
            )
        else:
            count = len(self.terms.quantiles)
            self._excerpts.append(new.order.taken(_sources(sources, range(count), count)))
            # The sorted values that are kept for quantiles are merged only once they have grown
            # fourfold, which saves sorting.
            widths = [each.values.shape[1] for each in self._excerpts]
            if sum(widths) > 4 * widths[0]:
                self._excerpts = [self._pooled_excerpts()]

    def _waiting(self, length: int) -> Array:
        if length not in self._nodes:
            self._nodes[length] = np.zeros(self._shape)
        return self._nodes[length]

    def _matched(self, keys: tuple[Key, ...], records: Array) -> tuple[list[int], Array]:
        """Match stored sums to this accumulator's by their keys. Returns the columns that they
        belong in, and their counts and moments."""
        if keys == self.terms.keys:
            return list(range(len(keys))), records
        ours, columns = {key: place for place, key in enumerate(self.terms.keys)}, {}
        for place, key in enumerate(keys):
            # This paired difference was stored with the two estimators in the other order.
            if key.versus and key not in ours:
                key = key._replace(estimator=key.versus, versus=key.estimator)
                records[:, place] = records[:, place, _MIRRORED_FIELDS] * _MIRRORED_SIGNS
            if key in ours:
                columns[ours[key]] = place
        return list(columns), records[:, list(columns.values())]

    def _pooled_excerpts(self) -> Excerpts:
        _, levels = self.terms.quantile_rows(self._cells)
        return Excerpts.pooled(self._excerpts, levels, self._margin)

    def records(self) -> Array:
        """The count and the moments of each quantity so far, as (cells, keys, RECORD_SIZE).

        The sums that an earlier release stored may lack a quantity. It is then left empty, so that
        it does not describe fewer replications than the table says.
        """
        total = np.zeros(self._shape)
        for length in sorted(self._nodes):
            total = _merged(self._nodes[length], total)
        keys = self.terms.keys
        tried = {key.estimator: place for place, key in enumerate(keys) if key.term == "failed"}
        due = [place if key.versus else tried[key.estimator] for place, key in enumerate(keys)]
        total[self._seen < self._seen[:, due]] = 0.0
        return total

    def sums(self) -> Sums:
        order = self._pooled_excerpts() if self._excerpts else self._sketches
        return Sums(self.terms.keys, self.records(), (*self.terms.ranked,), order)

    def imprecision(self) -> Array:
        """Each cell's largest relative standard error of a mean absolute error.

        The largest is taken over the estimators and their coefficients, and the ratio is the same
        for MAPE. An estimator that gives a single parameter is judged on that, even if it is no
        coefficient.
        """
        judged: dict[str, set[str]] = {}
        for (label, _), name in self.terms.estimates.items():
            judged.setdefault(label, set()).add(name)
        chosen = [
            key.term == "absolute"
            and not key.versus
            and (is_coefficient(key.parameter) or judged.get(key.estimator) == {key.parameter})
            and (key.estimator, key.parameter) in self.terms.estimates
            for key in self.terms.keys
        ]
        records = self.records()[:, chosen]
        count = records[..., COUNT]
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = np.sqrt(records[..., M2] / (count - 1) / count) / records[..., MEAN]
        ratio = np.nan_to_num(np.where(count == 1, np.inf, ratio), posinf=np.inf)
        return ratio.max(axis=1, initial=0.0)


def _counter(design: Design) -> np.dtype[Any]:
    """The smallest type of integer that can count a cell's replications."""
    return np.min_scalar_type(design.reps)


def bytes_a_pair(design: Design) -> int:
    """The memory that `Totals` takes for one paired comparison in one cell."""
    return 4 * 8 + 3 * _counter(design).itemsize


class Totals:
    """The final sums and quantiles of every cell of a study."""

    def __init__(self, design: Design) -> None:
        every = dict.fromkeys(Terms.of(group.outputs) for group in design.groups)
        keys = dict.fromkeys(key for terms in every for key in terms.keys[: terms.unpaired])
        pairs = dict.fromkeys(key[1:] for terms in every for key in terms.keys[terms.unpaired :: 2])
        wanted = dict.fromkeys(quantile for terms in every for quantile in terms.quantiles)
        self.key_columns = {key: column for column, key in enumerate(keys)}
        self.quantile_columns = {quantile: column for column, quantile in enumerate(wanted)}
        # The last column of each array stays empty, so that looking up a missing key at index −1
        # finds nothing.
        self.records = np.zeros((design.cell_count, len(keys) + 1, RECORD_SIZE))
        self.quantiles = np.full((design.cell_count, len(wanted) + 1, 2), np.nan)
        self.pair_columns = {pair: column for column, pair in enumerate(pairs)}
        """The column of each (estimator, parameter, versus) in the two arrays that follow."""
        # Pairs can number millions, so only what their table shows is kept of their sums.
        self.pair_differences = np.zeros((design.cell_count, len(pairs), 4))
        """The mean difference in absolute error and its standard error, and then the same for the
        squared error."""
        self.pair_counts = np.zeros((design.cell_count, len(pairs), 3), _counter(design))
        """The replications that both fitted, and those that the first won and lost."""
        self.imprecision = np.zeros(design.cell_count)
        """Each cell's largest relative standard error of an MAE, if a precision is asked for."""
        self._has_a_precision = bool(design.precision)

    def settle(self, cells: Indices, accumulator: Accumulator) -> None:
        """Record the final sums of these cells, and compute their quantiles."""
        terms, (keys, records, _, order) = accumulator.terms, accumulator.sums()
        rows, levels = terms.quantile_rows(len(cells))
        if isinstance(order, Sketches):
            sizes, found = order.quantiles(rows, levels)
            # An earlier release may have summed these values without keeping a histogram of them.
            # Their quantiles are then unknown.
            counts = records[:, [keys.index(key) for key, _ in terms.quantiles], COUNT]
            found[sizes != counts.ravel()] = np.nan
        else:
            found = quantiles(order.size, levels, order.order_statistics)
        columns = [self.quantile_columns[quantile] for quantile in terms.quantiles]
        self.quantiles[cells[:, None], columns] = found.reshape(len(cells), -1, 2)
        own = terms.unpaired
        self.records[cells[:, None], [self.key_columns[key] for key in keys[:own]]] = records[
            :, :own
        ]
        if pairs := [self.pair_columns[key[1:]] for key in keys[own::2]]:
            paired = records[:, own:].reshape(-1, RECORD_SIZE)
            with np.errstate(all="ignore"):
                differences = np.column_stack(registry.mean_and_se(paired))
            self.pair_differences[cells[:, None], pairs] = differences.reshape(len(cells), -1, 4)
            self.pair_counts[cells[:, None], pairs] = records[:, own::2][..., [COUNT, BELOW, ABOVE]]
        if self._has_a_precision:
            self.imprecision[cells] = accumulator.imprecision()

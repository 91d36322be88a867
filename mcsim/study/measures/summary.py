"""A study's tables, from its sums: the summary, the comparisons, the costs and the statistics."""

import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from mcsim.kernels.codes import ABOVE, COUNT, MEAN
from mcsim.kernels.layout import Array
from mcsim.study import arrow
from mcsim.study.design import Design, Indices
from mcsim.study.entries import Outputs, procedure_label
from mcsim.study.factors import with_factor_columns
from mcsim.study.measures import registry
from mcsim.study.measures.accumulator import Key, Totals
from mcsim.study.measures.ranking import (
    CellArrays,
    ForecastRanking,
    Mask,
    Ranking,
    as_first,
    as_second,
    estimate_arrays,
    forecast_arrays,
    may_be_missing,
    output_arrays,
)
from mcsim.study.measures.registry import MEASURES, QUANTILES, Estimate, Term, mean_and_se
from mcsim.study.pieces import Piece

_STATUSES = ("failed", "boundary", "max_iter")
# These measures were added after the columns of the factors, and so are stored after them.
_AFTER_THE_FACTORS = ("missing_share", "median_bias", "relative_bias")
# This is summed for every estimator and statistic, so its count is the number of series tried.
_TRIED = registry.status_term("failed")
# What identifies a row within its cell: the estimator or statistic, the parameter or output, and
# the second estimator of a pair ("" if there is none).
_Heading = tuple[str, str, str]


class _TableRows:
    """The rows of a table that is being built, with access to the sums behind each.

    Row i is for the cell `cells[i]`, and for the estimator and parameter in `headings[codes[i]]`.
    """

    def __init__(
        self,
        design: Design,
        totals: Callable[[], Totals],
        headings: Sequence[_Heading],
        cells: Indices,
        codes: Indices,
    ) -> None:
        self.design, self._totals, self.headings = design, totals, headings
        self.cells, self.codes = cells, codes
        self._last_record: tuple[Term | None, Array] = None, np.empty(0)

    def record(self, term: Term) -> Array:
        # Consecutive measures mostly use the same sums, so the last ones are kept.
        if self._last_record[0] != term:
            is_whole_fit = "{}" not in term.columns[0]
            keys = (
                Key(term.name, *heading[: 1 if is_whole_fit else 3]) for heading in self.headings
            )
            self._last_record = term, self.records_of(keys)
        return self._last_record[1]

    def records_of(self, keys: Iterable[Key]) -> Array:
        """The count and the moments for each row of the table. `keys` names the sum to use for each
        estimator and parameter in `headings`."""
        totals = self._totals()
        columns = np.array([totals.key_columns.get(key, -1) for key in keys], np.intp)
        places = (
            self.cells * totals.records.shape[1] + (columns % totals.records.shape[1])[self.codes]
        )
        return totals.records.reshape(-1, totals.records.shape[2]).take(places, axis=0)

    def quantile(self, term: Term, level: float) -> Estimate:
        totals = self._totals()
        wanted = ((Key(term.name, *heading), level) for heading in self.headings)
        columns = np.array([totals.quantile_columns.get(each, -1) for each in wanted], np.intp)
        value, se = totals.quantiles[self.cells, columns[self.codes]].T
        return value, se

    def of_headings(self, by_cell: Callable[[_Heading], Any]) -> Array:
        """Build a numeric column. `by_cell` gives one estimator's and parameter's values."""
        values = np.full(len(self.cells), np.nan)
        for code, heading in enumerate(self.headings):
            if len(rows := np.flatnonzero(self.codes == code)):
                values[rows] = np.broadcast_to(by_cell(heading), self.design.cell_count)[
                    self.cells[rows]
                ]
        return values

    def labels(self, texts: Iterable[str | None]) -> pa.Array:
        """Build a column of labels, given one text for each of `headings`."""
        return arrow.labels_at(self.codes, list(texts))

    def messages(self, pieces: list[Piece]) -> pa.Array:
        """A column with the first error message that each row's estimator or statistic raised."""
        raised: dict[tuple[int, str], str] = {}
        for piece in pieces:
            for model, label, text in piece.messages:
                (cell,) = self.design.cells_of(piece.errors, piece.n, [model]).tolist()
                raised.setdefault((cell, label), text)
        texts, codes = [None, *raised.values()], np.zeros(len(self.cells), np.intp)
        places = {place: code for code, place in enumerate(raised, 1)}
        for row in (
            np.flatnonzero(np.isin(self.cells, [cell for cell, _ in raised])) if raised else ()
        ):
            codes[row] = places.get((self.cells[row], self.headings[self.codes[row]][0]), 0)
        return arrow.labels_at(codes, texts)

    def table(self, columns: dict[str, Any]) -> pa.Table:
        """The table, with the cell's columns first. NaN in an array of doubles becomes null."""
        design = self.design
        errors, sizes, models = np.unravel_index(self.cells, design.shape)
        arrays = {
            "model": arrow.labels(models, [entry.label for entry in design.models]),
            "errors": arrow.labels(errors, [entry.label for entry in design.errors]),
            "n": arrow.numbers(np.array(design.n, np.int64)[sizes]),
        }
        for name, values in columns.items():
            arrays[name] = arrow.measures(values) if isinstance(values, np.ndarray) else values
        return pa.Table.from_arrays(list(arrays.values()), list(arrays))


def _rows_for(
    design: Design,
    totals: Totals,
    headings: Sequence[_Heading],
    applies: Callable[[dict[str, Outputs], _Heading], bool],
    counted: Term = _TRIED,
) -> _TableRows:
    """Make a row for each cell and each estimator and parameter that has replications in it."""
    chosen = np.zeros((design.cell_count, len(headings)), bool)
    for group in design.groups:
        chosen[group.cells] = [
            each[0] in group.outputs and applies(group.outputs, each) for each in headings
        ]
    rows = _TableRows(design, lambda: totals, headings, *chosen.nonzero())
    is_begun = rows.record(counted)[:, COUNT] > 0
    return _TableRows(design, lambda: totals, headings, rows.cells[is_begun], rows.codes[is_begun])


def _with_se(name: str, estimate: Estimate) -> dict[str, Array]:
    value, se = estimate
    return {name: value, f"{name}_se": np.where(np.isnan(value), np.nan, se)}


def newest_last(design: Design, summary: pa.Table) -> pa.Table:
    """Move the newest columns to the very end, since a program may read columns by position."""
    summary = with_factor_columns(design, summary)
    newest = [name + end for name in _AFTER_THE_FACTORS for end in ("", "_se")]
    return summary.select([name for name in summary.column_names if name not in newest] + newest)


def _counts(values: Array, exists: Any = None) -> pa.Array:
    return arrow.numbers(np.rint(values).astype(np.int64), exists)


class _SummaryRows:
    """The rows of a summary, as the formulas of the measures see them."""

    def __init__(self, rows: _TableRows, stored: pa.Table | None = None) -> None:
        self._rows, self._stored, self._known = rows, stored, dict[str, Estimate]()
        self.record, self.quantile = rows.record, rows.quantile

    @cached_property
    def truth(self) -> Array:
        design = self._rows.design

        def truths(heading: _Heading) -> Array:
            values = design.truths(heading[1]).copy()
            for group in design.groups:
                if not group.outputs.get(heading[0], Outputs()).knows(heading[1]):
                    values[group.cells] = np.nan
            return values

        fixed = self._rows.of_headings(truths)
        if not self.is_drawn.any():
            return fixed
        return np.where(self.is_drawn, self.record(registry.TRUTH)[:, MEAN], fixed)

    @cached_property
    def is_drawn(self) -> Mask:
        if not self._rows.design.drawn:
            return np.zeros(len(self._rows.cells), bool)
        return self.record(registry.TRUTH)[:, COUNT] > 0

    @cached_property
    def asymptotic_sd(self) -> Array:
        design = self._rows.design
        bounds = {entry.label: design.asymptotic_sd(entry) for entry in design.estimators}
        return self._rows.of_headings(lambda heading: bounds[heading[0]].get(heading[1], np.nan))

    def measure(self, name: str) -> Estimate:
        design = self._rows.design
        if self._stored is not None and name in self._stored.column_names:
            return arrow.column(self._stored, name), arrow.column(self._stored, f"{name}_se")
        if self._stored is not None and name == "missing_share" and not may_be_missing(design):
            # Built-in methods seldom leave an estimate missing, so the stored rows are not read.
            return np.zeros(len(self._stored)), np.zeros(len(self._stored))
        if name not in self._known:
            self._known[name] = MEASURES[name].formula(self)
        return self._known[name]


def _estimand_headings(design: Design) -> list[_Heading]:
    return [(entry.label, name, "") for entry in design.estimators for name in design.parameters]


def _summary_table(design: Design, totals: Totals, pieces: list[Piece]) -> pa.Table:
    headings = _estimand_headings(design)
    rows = _rows_for(design, totals, headings, lambda given, s: s[1] in given[s[0]].parameters)
    estimands = _SummaryRows(rows)
    columns = {
        "estimator": rows.labels(label for label, _, _ in headings),
        "parameter": rows.labels(name for _, name, _ in headings),
        "convention": rows.labels(design.convention for _ in headings),
        "truth": estimands.truth,
        "reps": _counts(rows.record(_TRIED)[:, COUNT]),
    }
    for status in _STATUSES:
        record = rows.record(registry.status_term(status))
        columns[status] = _counts(record[:, ABOVE], record[:, COUNT] > 0)
    for name in MEASURES:
        columns |= _with_se(name, estimands.measure(name))
    columns |= {"asymptotic_sd": estimands.asymptotic_sd, "message": rows.messages(pieces)}
    return newest_last(design, rows.table(columns))


def _comparisons_of(design: Design, totals: Totals) -> Callable[[slice], pa.Table]:
    """A function that builds the table of paired comparisons for some consecutive cells.

    For a pair of forecasts, the column `parameter` names the forecast statistic that they are
    compared under.
    """
    procedures, forecasts = design.procedures(), design.ranked_forecasts
    positions = {name: place for place, name in enumerate(design.parameters)}
    positions |= {
        each.comparison: len(positions) + each.listed_under for each in forecasts.values()
    }

    def parameter(heading: _Heading) -> str:
        return forecasts[heading[0]].comparison if heading[0] in forecasts else heading[1]

    def estimator(label: str) -> str:
        return forecasts[label].name if label in forecasts else label

    places = {label: place for place, label in enumerate(procedures)}
    headings = sorted(
        totals.pair_columns,
        key=lambda each: (positions[parameter(each)], places[each[0]], places[each[2]]),
    )
    stored = np.array([totals.pair_columns[each] for each in headings], np.intp)
    has_truth = np.ones((design.cell_count, len(design.parameters) + 1), bool)
    for place, name in enumerate(design.parameters):
        has_truth[:, place] = ~np.isnan(design.truths(name)) | design.is_drawn(name)
    # Forecasts always have a true value, and so take the last column.
    truths = [-1 if each[0] in forecasts else positions[each[1]] for each in headings]
    labels = {
        "parameter": [*map(parameter, headings)],
        "estimator": [estimator(label) for label, _, _ in headings],
        "versus": [estimator(versus) for _, _, versus in headings],
    }

    def table(span: slice) -> pa.Table:
        is_shown = (totals.pair_counts[span, stored, 0] > 0) & has_truth[span, truths]
        cells, codes = is_shown.nonzero()
        rows = _TableRows(design, lambda: totals, headings, cells + span.start, codes)
        at = rows.cells * len(stored) + stored[codes]
        mae, mae_se, mse, mse_se = totals.pair_differences.reshape(-1, 4).take(at, axis=0).T
        reps, won, lost = totals.pair_counts.reshape(-1, 3).take(at, axis=0).T
        columns = {
            **{name: rows.labels(texts) for name, texts in labels.items()},
            "reps": arrow.numbers(reps.astype(np.int64)),
            **_with_se("mae_difference", (mae, mae_se)),
            **_with_se("mse_difference", (mse, mse_se)),
            "won": won / reps,
            "lost": lost / reps,
        }
        return rows.table(columns)

    return table


def _costs_table(design: Design, totals: Totals, pieces: list[Piece]) -> pa.Table:
    places = {entry.label: place for place, entry in enumerate(design.estimators)}
    seconds, reps = np.zeros((2, design.cell_count, len(places)))
    for piece in pieces:
        cells, count = piece.cells_in(design), piece.stop - piece.start
        for label, each in zip(piece.procedures, piece.seconds, strict=True):
            if label in places:
                seconds[cells, places[label]] += each * count
                reps[cells, places[label]] += count
    rows = _TableRows(
        design, lambda: totals, [(label, "", "") for label in places], *reps.nonzero()
    )
    return rows.table({"estimator": rows.labels(places), "seconds": (seconds / reps)[reps > 0]})


def _output_headings(design: Design) -> list[_Heading]:
    given = dict.fromkeys(
        (label, name, "")
        for group in design.groups
        for label, outputs in group.outputs.items()
        for name in outputs.described
    )
    places = {label: place for place, label in enumerate(design.procedures())}
    return sorted(given, key=lambda heading: places[heading[0]])


@np.errstate(all="ignore")
def statistics_table(design: Design, totals: Totals, pieces: list[Piece]) -> pa.Table:
    headings, procedures = _output_headings(design), design.procedures()
    rows = _rows_for(design, totals, headings, lambda given, s: s[1] in given[s[0]].described)
    record, reps = rows.record(registry.OUTPUT), rows.record(_TRIED)[:, COUNT]
    entries = [procedures[label] for label, _, _ in headings]
    columns = {
        "statistic": rows.labels(
            each.statistic.label if each.statistic else None for each in entries
        ),
        "estimator": rows.labels(
            each.estimator.label if each.estimator else None for each in entries
        ),
        "output": rows.labels(name for _, name, _ in headings),
        "reps": _counts(reps),
        "failed": _counts(reps - record[:, COUNT]),
        **_with_se("mean", mean_and_se(record)),
        **_with_se("sd", registry.sd_and_se(record)),
    }
    for name, level in QUANTILES.items():
        columns |= _with_se(name, rows.quantile(registry.OUTPUT, level))
    return rows.table(columns | {"message": rows.messages(pieces)})


def _nulled(table: pa.Table, column: str, rows: Mask) -> pa.Table:
    if not rows.any():
        return table
    values = arrow.measures(np.where(rows, np.nan, arrow.column(table, column)))
    return table.set_column(table.column_names.index(column), column, values)


def _without_false_errors(table: pa.Table, arrays: CellArrays) -> pa.Table:
    """Remove the standard error of each measure whose expectation does not exist, because the
    errors are too heavy-tailed."""
    for measure in MEASURES:
        if (lacking := arrays.lacks_mean(measure)).any():
            table = _nulled(table, f"{measure}_se", arrays.rows(lacking))
    return table


def _forecasts(
    design: Design, totals: Totals, statistics: pa.Table, comparisons: pa.Table
) -> ForecastRanking:
    """The forecasts' results, with their mean absolute errors, which only the sums hold."""
    arrays = forecast_arrays(design, statistics, "squared_error")
    errors = forecast_arrays(design, statistics, "error")
    arrays.withhold({"mae": errors.lacks_mean("mean")})
    columns, names = np.full(arrays.shape[1:], -1), list(arrays.axes["estimator"])
    for label, each in design.ranked_forecasts.items():
        key = Key("absolute", label, "error")
        columns[each.listed_under, names.index(each.name)] = totals.key_columns.get(key, -1)
    arrays["mae"] = totals.records[:, columns, MEAN]
    return ForecastRanking(design, arrays, comparisons)


def _with_ties(comparisons: pa.Table, rankings: list[Ranking]) -> pa.Table:
    """Add the columns `mae_tie` and `mse_tie`.

    Each is true for a tie, false for a significant difference, and null if the evidence shows
    neither.
    """
    for kind, measure in (("mae", "mae"), ("mse", "rmse")):
        is_tie, differ, lacks_mean = np.zeros((3, len(comparisons)), bool)
        for ranking in rankings if len(comparisons) else ():
            differences, lacking = ranking.differences(measure), ranking.arrays.lacks_mean(measure)
            is_tie |= ranking.pairs.rows(differences.is_tie)
            differ |= ranking.pairs.rows(differences.is_win | differences.is_win.swapaxes(2, 3))
            lacks_mean |= ranking.pairs.rows(as_first(lacking) | as_second(lacking))
        comparisons = _nulled(comparisons, f"{kind}_difference_se", lacks_mean)
        comparisons = comparisons.append_column(
            f"{kind}_tie", arrow.numbers(is_tie, is_tie | differ)
        )
    return comparisons


# A measure that cannot be computed becomes NaN without a warning, and is stored as null.
@np.errstate(all="ignore")
def summary_tables(design: Design, pieces: list[Piece], totals: Totals) -> dict[str, Any]:
    """Build a study's summary tables, and return them by name. Their columns of labels are
    dictionary-encoded. The comparisons are a `LongTable` if there are very many."""
    pieces = sorted(pieces, key=lambda piece: piece.start)
    tables = {
        "summary": _summary_table(design, totals, pieces),
        "costs": _costs_table(design, totals, pieces),
    }
    estimates = estimate_arrays(design, tables["summary"])
    tables["summary"] = _without_false_errors(tables["summary"], estimates)
    rows_of = _comparisons_of(design, totals)
    no_rows = rows_of(slice(0, 0))
    rankings = [Ranking(design, estimates, no_rows)]
    if design.statistics:
        table = statistics_table(design, totals, pieces)
        owners = [*(entry.label for entry in design.estimators), None]
        for output in {name for _, name, _ in _output_headings(design)}:
            table = _without_false_errors(table, output_arrays(design, table, output, owners))
        tables["statistics"] = table
    if design.ranked_forecasts:
        rankings.append(_forecasts(design, totals, tables["statistics"], no_rows))

    @np.errstate(all="ignore")
    def comparisons(cells: slice) -> pa.Table:
        rows = rows_of(cells)
        rows = _with_ties(rows, [ranking.of_cells(cells, rows) for ranking in rankings])
        return with_factor_columns(design, rows)

    tables = {name: with_factor_columns(design, table) for name, table in tables.items()}
    blocks = max((ranking.blocks_of_cells for ranking in rankings), key=len)
    if len(blocks) == 1:
        return tables | {"comparisons": comparisons(blocks[0])}
    return tables | {"comparisons": arrow.LongTable(functools.partial(map, comparisons, blocks))}


def _stored_rows(
    design: Design, totals: Callable[[], Totals], table: pa.Table, labels: list[str], names: str
) -> _TableRows:
    """The rows of a stored table, so that further measures can be computed for them.

    `labels` has each row's estimator or statistic, and `names` is the column "parameter" or
    "output".
    """
    places = {cell: place for place, cell in enumerate(design.cells)}
    cells = zip(*(table[name].to_pylist() for name in ("errors", "n", "model")), strict=True)
    headings: dict[_Heading, int] = {}
    named = zip(labels, table[names].to_pylist(), itertools.repeat(""))
    codes = [headings.setdefault(heading, len(headings)) for heading in named]
    indices = np.array([places[cell] for cell in cells], np.intp)  # type: ignore[index]
    return _TableRows(design, totals, list(headings), indices, np.array(codes, np.intp))


def _with_infinite_widths(summary: pa.Table) -> pa.Table:
    """Restore the infinite widths, which earlier releases stored as null."""
    widths = arrow.column(summary, "width")
    is_lost = np.isnan(widths) & (arrow.column(summary, "no_interval_share") < 1)
    restored = arrow.measures(np.where(is_lost, np.inf, widths))
    return summary.set_column(summary.column_names.index("width"), "width", restored)


@np.errstate(all="ignore")
def with_new_ties(
    design: Design, tables: dict[str, pa.Table], totals: Callable[[], Totals]
) -> pa.Table:
    """The table of comparisons, with its ties tested again among the estimators of `design`.

    `totals` may read every replication, so it is called only if forecasts are compared.
    """
    comparisons = tables["comparisons"]
    rankings = [Ranking(design, estimate_arrays(design, tables["summary"]), comparisons)]
    forecasts = [each.comparison for each in design.ranked_forecasts.values()]
    if (arrow.positions(comparisons, "parameter", forecasts) >= 0).any():
        rankings.append(_forecasts(design, totals(), tables["statistics"], comparisons))
    others = [name for name in comparisons.column_names if name not in ("mae_tie", "mse_tie")]
    blocks = max(rankings, key=lambda ranking: len(ranking.blocks_of_cells)).blocks()
    by_block = (
        (cells, arrow.in_memory(block.comparisons).select(others)) for cells, block in blocks
    )
    return pa.concat_tables(
        _with_ties(rows, [ranking.of_cells(cells, rows) for ranking in rankings])
        for cells, rows in by_block
    )


@np.errstate(all="ignore")
def with_new_measures(
    design: Design, name: str, table: pa.Table, totals: Callable[[], Totals]
) -> pa.Table:
    """Add to a stored table the measures that the release that wrote it did not have.

    They are null where the stored data do not allow them. `totals` may read every replication, so
    it is called only for a measure that cannot be computed from the other columns.
    """
    added: dict[str, Array] = {}
    if name == "summary":
        labels = table["estimator"].to_pylist()
        estimands = _SummaryRows(_stored_rows(design, totals, table, labels, "parameter"), table)
        for measure in (measure for measure in MEASURES if measure not in table.column_names):
            added |= _with_se(measure, estimands.measure(measure))
    elif name == "statistics":
        labels = [
            *map(procedure_label, table["statistic"].to_pylist(), table["estimator"].to_pylist())
        ]
        rows = _stored_rows(design, totals, table, labels, "output")
        for measure in (measure for measure in QUANTILES if measure not in table.column_names):
            added |= _with_se(measure, rows.quantile(registry.OUTPUT, QUANTILES[measure]))
    for column, values in added.items():
        table = table.append_column(column, arrow.measures(values))
    return newest_last(design, _with_infinite_widths(table)) if name == "summary" else table

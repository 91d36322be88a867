"""A part of a study: its design, and its tables as a run of that smaller study would give them."""

import collections
import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from msgspec.structs import replace

from mcsim.study import arrow
from mcsim.study.design import Design, Indices
from mcsim.study.entries import StatisticEntry, ends_of, se_of, truth_of
from mcsim.study.factors import factors_of

# This output of the statistic "loglik" is measured from the best of all the estimators in a run.
_OF_ALL_ESTIMATORS = "shortfall"


def _estimated(design: Design) -> list[str]:
    names = {name for outputs in design.every_outputs for name in outputs.parameters}
    return [name for name in design.parameters if name in names]


def _linear_fits(design: Design, families: list[str]) -> set[str]:
    """The estimators that fit ARIMA coefficients to any of these families of models."""
    return {e.label for e in design.estimators if e.is_linear and set(families) - set(e.left_out)}


def _estimating(design: Design, parameters: set[str]) -> Design:
    """The design with only the models and estimators that give estimates of these parameters."""
    pairs = [
        (family[0].family, label)
        for family in design.families
        for label, outputs in design.outputs_for(family[0]).items()
        if parameters.intersection(outputs.parameters)
    ]
    families, labels = {family for family, _ in pairs}, {label for _, label in pairs}
    return design.but(
        models=[model for model in design.models if model.family in families],
        estimators=[entry for entry in design.estimators if entry.label in labels],
    )


def _consistent(design: Design, whole: Design) -> Design:
    """Remove from a smaller design whatever refers to entries that only the `whole` one has."""
    families = [family[0].family for family in design.families]

    def for_families(by_family: Mapping[str, Any]) -> dict[str, Any]:
        return {family: by_family[family] for family in families if family in by_family}

    estimators = [
        replace(
            entry,
            left_out=tuple(family for family in families if family in entry.left_out),
            plans=for_families(entry.plans),
        )
        for entry in design.estimators
        if set(families) - set(entry.left_out)
    ]
    design, fits = design.but(estimators=estimators), _linear_fits(design, families)
    has_every_fit = fits == _linear_fits(whole, families)

    def with_valid_outputs(entry: StatisticEntry) -> StatisticEntry:
        invalid = _OF_ALL_ESTIMATORS if entry.joint and not has_every_fit else None
        outputs = {
            family: tuple(name for name in names if name != invalid)
            for family, names in for_families(entry.outputs).items()
        }
        return replace(entry, outputs=outputs)

    statistics = [with_valid_outputs(e) for e in design.statistics if fits or not e.per_estimator]
    design = design.but(statistics=statistics)
    by_place = {(each.procedure, each.family): each for each in design.omissions}
    omissions = [
        replace(each, n=sizes)
        for place in itertools.product(design.procedures(), families)
        if (each := by_place.get(place)) and (sizes := [n for n in each.n if n in design.n])
    ]
    return design.but(omissions=omissions)


def _measured_from_all(design: Design) -> set[str]:
    """The statistics that have an output which depends on all the estimators."""
    return {
        entry.label
        for entry in design.statistics
        if entry.joint and any(_OF_ALL_ESTIMATORS in names for names in entry.outputs.values())
    }


def _coded(table: pa.Table, name: str) -> tuple[Indices, list[Any]]:
    """A column of labels, as the distinct labels and each row's position among them."""
    places: dict[str | None, int] = {}
    table = pa.table([table[name].dictionary_encode()], [name])
    codes = arrow.lookup(table, name, lambda label: places.setdefault(label, len(places)))
    return codes, list(places)


def _distinct(table: pa.Table, names: Sequence[str]) -> tuple[Indices, list[tuple[Any, ...]]]:
    """The distinct combinations of labels in these columns, and each row's position among them."""
    codes, labels = zip(*(_coded(table, name) for name in names), strict=True)
    shape = [*map(len, labels)]
    found, of_rows = np.unique(np.ravel_multi_index(codes, shape), return_inverse=True)
    places = zip(*np.unravel_index(found, shape), strict=True)
    return of_rows, [tuple(map(list.__getitem__, labels, place)) for place in places]


def _positions(table: pa.Table, names: Sequence[str], wanted: Iterable[tuple[Any, ...]]) -> Indices:
    """For each row, where its labels in these columns are among the wanted ones; −1 if nowhere."""
    places = {labels: place for place, labels in enumerate(wanted)}
    codes, found = _distinct(table, names)
    return np.array([places.get(labels, -1) for labels in found], np.intp)[codes]


def _with_columns(table: pa.Table, columns: Mapping[str, pa.Array]) -> pa.Table:
    for name, values in columns.items():
        table = table.set_column(table.column_names.index(name), table.field(name), values)
    return table


def _rivals(design: Design) -> tuple[int, int]:
    """How many estimators, and how many forecasts, Bonferroni's correction allows for."""
    labels = {entry.label for entry in design.estimators}
    return len(labels), len(labels | {each.name for each in design.ranked_forecasts.values()})


class Substudy(NamedTuple):
    """Some of the cells, estimators, statistics and parameters of a study that has been run."""

    whole: Design
    """The design of the study that was run."""
    design: Design
    parameters: list[str]
    """The parameters that are selected. Each is estimated somewhere in `design`."""

    @classmethod
    def of(cls, whole: Design) -> "Substudy":
        return cls(whole, whole, _estimated(whole))

    def keeping(self, kept: Mapping[str, Sequence[int]]) -> "Substudy":
        """A smaller selection. `kept` gives positions in each of this selection's lists."""
        lists = {"model": "models", "estimator": "estimators", "statistic": "statistics"}
        lists |= {"errors": "errors", "n": "n"}
        design = self.design.but(
            **{
                name: [getattr(self.design, name)[place] for place in kept[axis]]
                for axis, name in lists.items()
            }
        )
        wanted = {self.parameters[place] for place in kept["parameter"]}
        if len(wanted) < len(self.parameters):
            design = _estimating(design, wanted)
        design = _consistent(design, self.whole)
        return Substudy(self.whole, design, [p for p in _estimated(design) if p in wanted])

    def cautions_after(self, earlier: "Substudy") -> list[str]:
        """A warning for each statistic that has lost an output since an earlier selection."""
        had, has = (_measured_from_all(each.design) for each in (earlier, self))
        return [
            f'The selection leaves out the output "{_OF_ALL_ESTIMATORS}" of {entry.label}, since '
            "that was measured from the best of all the study's estimators. To measure it among "
            "these alone, run the study with only these estimators."
            for entry in self.design.statistics
            if entry.label in had - has
        ]

    @property
    def cells(self) -> Indices:
        """The position of each selected cell among those of the whole study."""
        places = {cell: place for place, cell in enumerate(self.whole.cells)}
        return np.array([places[cell] for cell in self.design.cells], np.intp)

    @property
    def changes_ties(self) -> bool:
        """Whether a pair's test of a tie has another critical value than in the whole study."""
        return _rivals(self.design) != _rivals(self.whole)

    def _cells_of_rows(self, table: pa.Table) -> Indices:
        """The position of each row's cell among the selected ones, or −1 if it is not selected."""
        design = self.design
        sizes, size_of_row = np.unique(arrow.column(table, "n"), return_inverse=True)
        known = [design.n.index(n) if n in design.n else -1 for n in sizes.tolist()]
        places = (
            _positions(table, ["errors"], [(entry.label,) for entry in design.errors]),
            np.array(known, np.intp)[size_of_row],
            _positions(table, ["model"], [(entry.label,) for entry in design.models]),
        )
        cells = np.ravel_multi_index(places, design.shape, mode="clip")
        return np.where(np.min(places, axis=0) >= 0, cells, -1)

    def _pairs(self) -> dict[tuple[str, ...], tuple[str, ...]]:
        """The selection's paired comparisons, in order, as (parameter, estimator, versus).

        Each is keyed by the labels that the whole study has for it. Those can differ for forecasts,
        which are listed under the first statistic that they are compared with.
        """
        labels = [entry.label for entry in self.design.estimators]
        pairs: dict[tuple[str, ...], tuple[str, ...]] = {
            (name, *pair): (name, *pair)
            for name in self.parameters
            for pair in itertools.combinations(labels, 2)
        }
        ours, theirs = self.design.ranked_forecasts, self.whole.ranked_forecasts
        in_order = sorted(ours, key=lambda label: ours[label].listed_under)
        for one, other in itertools.combinations(in_order, 2):
            if all(each[one].comparison == each[other].comparison for each in (ours, theirs)):
                stored, selected = (
                    (each[one].comparison, each[one].name, each[other].name)
                    for each in (theirs, ours)
                )
                pairs[stored] = selected
        return pairs

    def _headings(self, name: str) -> tuple[list[str], list[tuple[Any, ...]]]:
        """The columns that identify a row of a table within its cell, and their selected
        combinations of labels in order."""
        design = self.design
        estimators = [entry.label for entry in design.estimators]
        if name == "summary":
            return ["estimator", "parameter"], [*itertools.product(estimators, self.parameters)]
        if name in ("costs", "estimates"):
            return ["estimator"], [(label,) for label in estimators]
        outputs = collections.defaultdict[str, list[str]](list)
        for group in design.groups:
            for label, given in group.outputs.items():
                outputs[label] += given.described
        return ["statistic", "estimator", "output"], [
            (statistic.label, fit and fit.label, output)
            for label, (statistic, fit) in design.procedures().items()
            for output in dict.fromkeys(outputs[label])
            if statistic
        ]

    def _selected(self, table: pa.Table, places: Indices, *, by_cell: bool = True) -> pa.Table:
        """The rows of the selected cells, sorted by `places`, without those whose place is −1."""
        cells = self._cells_of_rows(table)
        rows = np.flatnonzero((cells >= 0) & (places >= 0))
        order = np.lexsort([places[rows], cells[rows]] if by_cell else [places[rows]])
        return table.take(arrow.numbers(rows[order]))

    def _comparisons(self, table: pa.Table) -> pa.Table:
        pairs, columns = self._pairs(), ("parameter", "estimator", "versus")
        forwards = _positions(table, columns, pairs)
        backwards = _positions(table, ("parameter", "versus", "estimator"), pairs)
        is_reversed, place_of_row = backwards >= 0, np.maximum(forwards, backwards)
        changed = {
            name: arrow.labels_at(place_of_row, [*(pair[i] for pair in pairs.values()), None])
            for i, name in enumerate(columns)
        }
        for name in ("mae_difference", "mse_difference"):
            values = arrow.column(table, name)
            changed[name] = arrow.measures(np.where(is_reversed, 0.0 - values, values))
        won, lost = arrow.column(table, "won"), arrow.column(table, "lost")
        changed["won"] = arrow.measures(np.where(is_reversed, lost, won))
        changed["lost"] = arrow.measures(np.where(is_reversed, won, lost))
        return self._selected(_with_columns(table, changed), place_of_row)

    def table(self, name: str, table: pa.Table) -> pa.Table:
        """The selected part of a summary table of the whole study, with no columns of factors.

        A table of comparisons still has the whole study's ties.
        """
        factors = factors_of(self.whole).keys() - {"n"}
        table = table.select([column for column in table.column_names if column not in factors])
        if not len(table):
            return table
        if name == "comparisons":
            return self._comparisons(table)
        return self._selected(table, _positions(table, *self._headings(name)))

    def rows(self, dataset: str) -> Callable[[pa.Table], pa.Table]:
        """A function that gives the selected part of a stored table of estimates or outputs."""
        from mcsim.study.storage.datasets import schema_of

        unwanted = {
            column
            for name in set(_estimated(self.design)) - set(self.parameters)
            for column in (name, se_of(name), truth_of(name), *ends_of(name))
        }
        fields = [field for field in schema_of(self.design, dataset) if field.name not in unwanted]

        headings = self._headings(dataset)

        def selected(table: pa.Table) -> pa.Table:
            table = self._selected(table, _positions(table, *headings), by_cell=False)
            present = [field for field in fields if field.name in table.column_names]
            columns = [table[field.name] for field in present]
            # An older release may have stored nulls in a column that has none today.
            schema = [
                field.with_type(column.type).with_nullable(field.nullable or column.null_count > 0)
                for field, column in zip(present, columns, strict=True)
            ]
            return pa.Table.from_arrays(columns, schema=pa.schema(schema))

        return selected

"""A study resolved to plain data, as the manifest records it. Nothing here runs a user's code.

Cells are numbered by distribution, then by n and then by model. Every array over cells, from the
sums to the tables, is in that order.
"""

import itertools
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Self, TypeVar

import msgspec
import numpy as np
from numpy.typing import NDArray

from mcsim.models.description import ErrorsEntry, ModelEntry
from mcsim.study.entries import (
    USUAL_LEVEL,
    EstimatorEntry,
    Outputs,
    ProcedureEntry,
    StatisticEntry,
    ends_of,
    in_column_order,
    is_coefficient,
    procedure_label,
    se_of,
)

Indices = NDArray[np.intp]
_Kept = TypeVar("_Kept")

CONVENTIONS = ("plus", "box-jenkins")
_LONGEST_STREAM, _SHORTEST_STREAM, _STREAM_VALUES = 1024, 16, 1 << 20


def stream_length(n: int) -> int:
    """How many replications share a random stream. Changing this would change every result."""
    power_of_two = 1 << max((_STREAM_VALUES // n).bit_length() - 1, 0)
    return max(min(power_of_two, _LONGEST_STREAM), _SHORTEST_STREAM)


class Cell(NamedTuple):
    errors: str
    n: int
    model: str


class Group(NamedTuple):
    """Cells that share their shocks and their outputs, and so can be computed as one array."""

    errors: str
    n: int
    models: tuple[str, ...]
    """The labels of the models, which are all of one family."""
    cells: Indices
    outputs: dict[str, Outputs]
    """The outputs of each procedure that applies to these cells, by its label."""

    def some(self, chosen: Any) -> "Group":
        """The group with only the cells that a slice, a mask or an array of positions chooses."""
        places = np.arange(len(self.models))[chosen].tolist()
        return self._replace(models=tuple(self.models[i] for i in places), cells=self.cells[chosen])


class RankedForecast(NamedTuple):
    """Where a forecast is listed when forecasts are ranked by their squared errors."""

    listed_under: int
    """The position of the statistic that the comparison is listed under."""
    comparison: str
    name: str
    """The label that it is ranked under: its estimator's, or its own if it is a user's single
    forecast."""


class Omission(msgspec.Struct, frozen=True):
    """Sample sizes at which a procedure is impossible for one family of models."""

    procedure: str
    family: str
    n: list[int]
    reason: str


class Draft(msgspec.Struct, frozen=True, dict=True):
    """A study as it is written, with every sweep spelt out and every default filled in.

    It cannot say what its procedures give, since only a pilot run shows that for a user's function.
    """

    title: str
    seed: int
    reps: int
    n: list[int]
    convention: str
    models: list[ModelEntry]
    errors: list[ErrorsEntry]
    estimators: list[EstimatorEntry]
    information: str
    criterion_lags: int | None
    precision: float | None
    summary_only: bool
    statistics: list[StatisticEntry] = []
    omissions: list[Omission] = []
    level: float = USUAL_LEVEL

    def but(self, **changes: Any) -> Self:
        return msgspec.structs.replace(self, **changes)

    @property
    def ma_sign(self) -> float:
        """The factor between θ as the study writes it and θ with the plus sign."""
        return -1.0 if self.convention == "box-jenkins" else 1.0

    @cached_property
    def has_user_code(self) -> bool:
        lists = self.errors, self.estimators, self.statistics
        is_in_lists = any(entry.call for entries in lists for entry in entries)
        return is_in_lists or any(model.has_user_code for model in self.models)

    @property
    def has_known_cost(self) -> bool:
        """Whether a replication is known to be quick, so that many can be saved at a time."""
        return not self.has_user_code

    @property
    def may_change_unseen(self) -> bool:
        """Whether its answers may change while its entries do not, as when a data file is edited.

        A resumed run then has to repeat some of the stored answers, to see that they still hold.
        """
        return self.has_user_code

    @property
    def cells(self) -> list[Cell]:
        grid = itertools.product(self.errors, self.n, self.models)
        return [Cell(errors.label, n, model.label) for errors, n, model in grid]

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.errors), len(self.n), len(self.models)

    @property
    def cell_count(self) -> int:
        return len(self.errors) * len(self.n) * len(self.models)

    @cached_property
    def _model_places(self) -> dict[str, int]:
        return {model.label: place for place, model in enumerate(self.models)}

    @cached_property
    def _first_cells(self) -> dict[tuple[str, int], int]:
        grid = itertools.product(self.errors, self.n)
        return {(errors.label, n): i * len(self.models) for i, (errors, n) in enumerate(grid)}

    def model_named(self, label: str) -> ModelEntry:
        return self.models[self._model_places[label]]

    def places_of(self, models: Sequence[str]) -> Indices:
        return np.array([self._model_places[label] for label in models], np.intp)

    def cells_of(self, errors: str, n: int, models: Sequence[str]) -> Indices:
        return self._first_cells[errors, n] + self.places_of(models)

    def narrowed(self, errors: str, n: int, models: Sequence[str]) -> Self:
        """The study of just these cells."""
        entries = [entry for entry in self.errors if entry.label == errors]
        return self.but(errors=entries, n=[n], models=[*map(self.model_named, models)])

    @cached_property
    def families(self) -> list[list[ModelEntry]]:
        """The models, divided into those for which each procedure gives the same outputs."""
        by_name: dict[str, list[ModelEntry]] = {}
        for model in self.models:
            by_name.setdefault(model.family, []).append(model)
        return list(by_name.values())

    def estimators_for(self, model: ModelEntry) -> list[EstimatorEntry]:
        return [entry for entry in self.estimators if model.family not in entry.left_out]

    @cached_property
    def _procedures(self) -> dict[str, ProcedureEntry]:
        found = [ProcedureEntry(None, estimator) for estimator in self.estimators]
        fits = [entry for entry in self.estimators if entry.is_linear]
        for entry in self.statistics:
            found += [ProcedureEntry(entry, of) for of in (fits if entry.per_estimator else [None])]
        return {procedure.label: procedure for procedure in found}

    def procedures(
        self, model: ModelEntry | None = None, n: int | None = None
    ) -> dict[str, ProcedureEntry]:
        """The procedures by label: all of them, or those that suit a model, or a model and an n."""
        if model is None:
            return self._procedures
        omitted = {o.procedure for o in self.omissions if o.family == model.family and n in o.n}
        return {
            label: each
            for label, each in self._procedures.items()
            if each.suits(model) and label not in omitted
        }

    def omission_notes(self, name: Callable[[str], str] = str) -> list[str]:
        """The notes that say which procedures are left out at which n, and why. `name` turns a
        label into the name that is shown."""
        notes = []
        for each in self.omissions:
            who = " of ".join(name(e.label) for e in self._procedures[each.procedure] if e)
            sizes = f"n = {each.n[0]:,}" if len(each.n) == 1 else f"n up to {each.n[-1]:,}"
            models = f" for the {each.family} models" if len(self.families) > 1 else ""
            notes.append(f"{who} is left out at {sizes}{models}: {each.reason}.")
        return notes

    @property
    def fits(self) -> int:
        """How often procedures are applied in all. With a precision, this is an upper bound."""
        by_family = itertools.product(self.families, self.n)
        fits = sum(len(family) * len(self.procedures(family[0], n)) for family, n in by_family)
        return self.reps * len(self.errors) * fits

    @cached_property
    def _kept(self) -> dict[Hashable, Any]:
        return {}

    def kept(self, key: Hashable, compute: Callable[[], _Kept]) -> _Kept:
        """Cache a value that follows from the design, which never changes."""
        if key not in self._kept:
            self._kept[key] = compute()
        return self._kept[key]

    def truths(self, parameter: str) -> NDArray[np.float64]:
        """A parameter's true value in each cell, with NaN where it has no single one."""

        def by_cell() -> NDArray[np.float64]:
            sign = self.ma_sign
            grid = [[m.true_value(parameter, e, sign) for m in self.models] for e in self.errors]
            return np.repeat(np.array(grid, float), len(self.n), axis=0).ravel()

        return self.kept(("truths", parameter), by_cell)


class Design(Draft, frozen=True, dict=True):
    """A study after its pilot run, which has found the outputs of every procedure.

    This is what a run plans from, and what the manifest stores.
    """

    @classmethod
    def of(cls, draft: Draft) -> "Design":
        return cls(**msgspec.structs.asdict(draft))

    @cached_property
    def ranked_forecasts(self) -> dict[str, RankedForecast]:
        """The procedures that are ranked as forecasts, by label.

        A statistic of each fit compares the estimators. A user's statistic that is a single
        forecast joins the first comparison that has its horizon.
        """
        forecasts = {i: entry for i, entry in enumerate(self.statistics) if entry.is_forecast}
        fits = [entry.label for entry in self.estimators if entry.is_linear]
        single = [
            i
            for i, e in forecasts.items()
            if not (e.compares_estimators or (e.per_estimator and fits[1:]))
        ]

        def target(entry: StatisticEntry) -> tuple[bool, str]:
            is_ahead = bool(entry.horizon) or entry.compares_estimators
            return is_ahead, str(entry.horizon or entry.options.get("horizon"))

        firsts: dict[tuple[bool, str], int] = {}
        for place in sorted(forecasts, key=single.__contains__):
            firsts.setdefault(target(forecasts[place]), place)
        ranked, estimators = {}, [entry.label for entry in self.estimators]
        for place, entry in forecasts.items():
            listed_under = firsts[target(entry)] if place in single else place
            comparison = forecasts[listed_under].label
            if listed_under in single:
                is_only = sum(each in single for each in firsts.values()) == 1
                comparison = "squared_error" + ("" if is_only else f"(horizon={target(entry)[1]})")
            own = f"{entry.label} (statistic)" if entry.label in estimators else entry.label
            for fit in fits if entry.per_estimator else [""]:
                name = own if place in single else fit
                ranked[procedure_label(entry.label, fit)] = RankedForecast(
                    listed_under, comparison, name
                )
        return ranked

    def outputs_for(self, model: ModelEntry, n: int | None = None) -> dict[str, Outputs]:
        def by_label() -> dict[str, Outputs]:
            comparisons = {label: each.comparison for label, each in self.ranked_forecasts.items()}
            return {
                label: each.outputs(model, self.averaged, self.level, comparisons.get(label, ""))
                for label, each in self.procedures(model, n).items()
            }

        return dict(self.kept(("outputs", model.label, n), by_label))

    @cached_property
    def groups(self) -> list[Group]:
        """The cells, in groups that have the same errors, n and family of models.

        A cell to which no procedure applies is left out.
        """
        groups = []
        for family in self.families:
            labels = tuple(model.label for model in family)
            places, every = self.places_of(labels), self.outputs_for(family[0])
            for n, errors in itertools.product(self.n, self.errors):
                if outputs := {label: every[label] for label in self.procedures(family[0], n)}:
                    cells = self._first_cells[errors.label, n] + places
                    groups.append(Group(errors.label, n, labels, cells, outputs))
        return groups

    @cached_property
    def coefficients(self) -> list[str]:
        """Every coefficient that an estimator fits or that a model has."""
        examples = [family[0] for family in self.families]
        pairs = itertools.product(self.estimators, examples)
        fitted = [name for entry, model in pairs for name in entry.coefficients_for(model)]
        own = [name for model in examples for name in (*model.names, *model.betas)]
        return in_column_order([*fitted, *own])

    @cached_property
    def every_outputs(self) -> list[Outputs]:
        """The outputs of each procedure for each family."""
        return [each for family in self.families for each in self.outputs_for(family[0]).values()]

    @cached_property
    def drawn(self) -> list[str]:
        """The parameters that are judged against a truth that differs by replication."""
        return list(dict.fromkeys(name for each in self.every_outputs for name in each.drawn))

    @property
    def parameters(self) -> list[str]:
        has_mean = any("mean" in entry.gives for entry in self.estimators)
        has_mean = has_mean or any("mean" in each.parameters for each in self.every_outputs)
        return [*self.coefficients, *(["mean"] if has_mean else []), "sigma2"]

    @property
    def averaged(self) -> tuple[str, ...]:
        return ("criterion", "iterations") if self.criterion_lags else ("iterations",)

    @property
    def output_names(self) -> list[str]:
        """The outputs of all the estimators, in the order of the stored columns."""
        given = {name for entry in self.estimators for name in entry.gives}
        given |= {se_of(name) for each in self.every_outputs for name in each.with_se}
        with_se = [name for name in self.parameters if is_coefficient(name) or se_of(name) in given]
        bounded = {
            name
            for group in self.groups
            for each in group.outputs.values()
            for name in each.with_ends
        }
        ends = [end for name in self.parameters if name in bounded for end in ends_of(name)]
        return [*self.parameters, *map(se_of, with_se), *ends, *self.averaged]

    def is_drawn(self, parameter: str) -> NDArray[np.bool_]:
        """For each cell, whether the parameter's truth differs by replication."""
        if parameter not in self.drawn:
            return np.zeros(self.cell_count, bool)
        by_model = [parameter in model.drawn for model in self.models]
        return np.tile(by_model, len(self.errors) * len(self.n))

    def asymptotic_sd(self, entry: EstimatorEntry) -> dict[str, NDArray[np.float64]]:
        """The bound that efficiency is measured against, by coefficient and for each cell.

        It needs errors that are independent and have a variance, and is NaN elsewhere.
        """
        usable = [errors.variance is not None and errors.independent for errors in self.errors]
        bounds: dict[str, NDArray[np.float64]] = {}
        for family in self.families:
            places = self.places_of([model.label for model in family])
            for name, sd in entry.asymptotic_sd(family, self.n, self.ma_sign).items():
                bounds.setdefault(name, np.full(self.shape, np.nan))[:, :, places] = sd
        for bound in bounds.values():
            bound[np.logical_not(usable)] = np.nan
        return {name: bound.ravel() for name, bound in bounds.items()}

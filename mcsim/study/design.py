"""A study resolved to plain data, as the manifest records it. Nothing here runs a user's code."""

import itertools
from typing import Any, NamedTuple

import msgspec

from mcsim._text import coefficient_names

CONVENTIONS = ("plus", "box-jenkins")
_OTHERS = ("mean", "sigma2")  # the parameters that are not coefficients
_LONGEST_STREAM, _SHORTEST_STREAM, _STREAM_VALUES = 1024, 16, 1 << 20


def stream_length(n: int) -> int:
    """The replications that share a random stream. Changing it would change every result."""
    power_of_two = 1 << max((_STREAM_VALUES // n).bit_length() - 1, 0)
    return max(min(power_of_two, _LONGEST_STREAM), _SHORTEST_STREAM)


class Outputs(NamedTuple):
    """The named numbers that a procedure gives for each series, besides its status."""

    parameters: tuple[str, ...]
    """Those that have a truth."""
    with_se: tuple[str, ...]
    """The parameters that come with a standard error, under the name `se_of(parameter)`."""
    averaged: tuple[str, ...]
    """Those that describe the fit as a whole."""
    statuses: tuple[str, ...]
    """The statuses besides "ok" that it can report."""

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.parameters, *map(se_of, self.with_se), *self.averaged)


def se_of(parameter: str) -> str:
    return f"se_{parameter}"


def is_coefficient(parameter: str) -> bool:
    return parameter not in _OTHERS


def is_scale(parameter: str) -> bool:
    """Whether tolerances for this parameter are relative to its truth."""
    return parameter == "sigma2"


class Cell(NamedTuple):
    errors: str
    n: int
    model: str


class ModelEntry(msgspec.Struct, frozen=True):
    label: str
    ar: list[float]
    ma: list[float]
    """With the study's sign."""
    sigma2: float

    @property
    def order(self) -> tuple[int, int]:
        return len(self.ar), len(self.ma)

    @property
    def family(self) -> str:
        return "ARMA({},{})".format(*self.order)

    def coefficient(self, name: str) -> float:
        """Zero beyond the model's own order."""
        values, lag = self.ar if name.startswith("ar") else self.ma, int(name[2:])
        return values[lag - 1] if lag <= len(values) else 0.0


class ErrorsEntry(msgspec.Struct, frozen=True):
    label: str
    name: str
    options: dict[str, Any]
    standardize: bool
    mean: float | None
    variance: float | None
    """Like the mean, after any standardising, and None if it does not exist or is not known."""
    call: str | None = None
    code: str | None = None
    """A fingerprint of a user's function."""


class EstimatorEntry(msgspec.Struct, frozen=True):
    label: str
    name: str
    options: dict[str, Any]
    mean: str
    order: tuple[int, int] | None
    """The fitted (p, q); None for each model's own."""
    has_se: bool
    call: str | None = None
    code: str | None = None
    batch: bool = True
    gives: tuple[str, ...] = ()
    """Which it gives of "iterations", "mean", "se_mean", "sigma2" and "status"."""
    consistent: bool = True
    left_out: tuple[str, ...] = ()
    """The families of models that it does not suit."""


class Design(msgspec.Struct, frozen=True):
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

    @property
    def ma_sign(self) -> float:
        """The factor between θ as the study writes it and θ with the plus sign."""
        return -1.0 if self.convention == "box-jenkins" else 1.0

    @property
    def has_user_code(self) -> bool:
        return any(e.call for e in self.errors) or any(e.call for e in self.estimators)

    @property
    def cells(self) -> list[Cell]:
        grid = itertools.product(self.errors, self.n, self.models)
        return [Cell(errors.label, n, model.label) for errors, n, model in grid]

    @property
    def cell_count(self) -> int:
        return len(self.errors) * len(self.n) * len(self.models)

    @property
    def fits(self) -> int:
        """With a precision, the most that there can be."""
        pairs = sum(len(family) * len(self.estimators_for(family[0])) for family in self.families)
        return pairs * len(self.errors) * len(self.n) * self.reps

    @property
    def families(self) -> list[list[ModelEntry]]:
        """The models, divided into those of which each procedure gives the same outputs."""
        by_name: dict[str, list[ModelEntry]] = {}
        for model in self.models:
            by_name.setdefault(model.family, []).append(model)
        return list(by_name.values())

    def estimators_for(self, model: ModelEntry) -> list[EstimatorEntry]:
        return [entry for entry in self.estimators if model.family not in entry.left_out]

    def handicap(self, entry: EstimatorEntry, model: ModelEntry) -> str:
        """Why an estimator's error says too little for it to be named the best; or nothing."""
        names = coefficient_names(*(entry.order or model.order))
        start = None if entry.call else entry.options.get("start")
        truth = [model.coefficient(name) for name in names]
        if start == "truth" or (truth and (start if isinstance(start, list) else [start]) == truth):
            return "starts at the truth"
        if not entry.consistent:
            return "is not consistent"
        if any(
            model.coefficient(name) for name in set(coefficient_names(*model.order)) - set(names)
        ):
            return "fits too small an order"
        return ""

    def procedures_for(self, model: ModelEntry) -> dict[str, Outputs]:
        """By label, all that is computed for the models of this one's family."""
        return {entry.label: self.outputs(entry, model) for entry in self.estimators_for(model)}

    def procedures_by_cell(self) -> dict[Cell, dict[str, Outputs]]:
        """For each cell that has any."""
        by_family = {family[0].family: self.procedures_for(family[0]) for family in self.families}
        by_model = [(model.label, by_family[model.family]) for model in self.models]
        return {
            Cell(errors.label, n, model): procedures
            for errors, n, (model, procedures) in itertools.product(self.errors, self.n, by_model)
            if procedures
        }

    def outputs(self, entry: EstimatorEntry, model: ModelEntry) -> Outputs:
        coefficients = tuple(coefficient_names(*(entry.order or model.order)))
        parameters = coefficients + tuple(name for name in _OTHERS if name in entry.gives)
        with_se = coefficients if entry.has_se else ()
        with_se += tuple(name for name in _OTHERS if se_of(name) in entry.gives)
        averaged = tuple(name for name in self.averaged if name in (*entry.gives, "criterion"))
        statuses = ("failed", "boundary", "max_iter") if "status" in entry.gives else ("failed",)
        return Outputs(parameters, with_se, averaged, statuses)

    @property
    def coefficients(self) -> list[str]:
        """Of the smallest order that holds every true and fitted one."""
        orders = [model.order for model in self.models]
        orders += [entry.order for entry in self.estimators if entry.order]
        return coefficient_names(*map(max, zip(*orders, strict=True)))

    @property
    def parameters(self) -> list[str]:
        has_mean = any("mean" in entry.gives for entry in self.estimators)
        return [*self.coefficients, *(["mean"] if has_mean else []), "sigma2"]

    @property
    def averaged(self) -> tuple[str, ...]:
        return ("criterion", "iterations") if self.criterion_lags else ("iterations",)

    @property
    def output_names(self) -> list[str]:
        """Of every estimator and model, in the order of the stored columns."""
        given = {name for entry in self.estimators for name in entry.gives}
        with_se = [name for name in self.parameters if is_coefficient(name) or se_of(name) in given]
        return [*self.parameters, *map(se_of, with_se), *self.averaged]

    def truth(self, model: ModelEntry, errors: ErrorsEntry, parameter: str) -> float | None:
        if parameter == "sigma2":
            return None if errors.variance is None else model.sigma2 * errors.variance
        if parameter == "mean":
            gain = (1 + self.ma_sign * sum(model.ma)) / (1 - sum(model.ar))
            return None if errors.mean is None else model.sigma2**0.5 * errors.mean * gain
        return model.coefficient(parameter)

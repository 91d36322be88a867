"""A study resolved to plain data, as the manifest records it. Nothing here runs a user's code."""

import itertools
from typing import Any, NamedTuple

import msgspec

from mcsim._text import coefficient_names

CONVENTIONS = ("plus", "box-jenkins")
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

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.parameters, *map(se_of, self.with_se), *self.averaged)


def se_of(parameter: str) -> str:
    return f"se_{parameter}"


def is_coefficient(parameter: str) -> bool:
    return parameter not in ("mean", "sigma2")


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
        return self.cell_count * len(self.estimators) * self.reps

    @property
    def families(self) -> list[list[ModelEntry]]:
        """The models, divided into those of which each procedure gives the same outputs."""
        by_order: dict[tuple[int, int], list[ModelEntry]] = {}
        for model in self.models:
            by_order.setdefault(model.order, []).append(model)
        return list(by_order.values())

    def outputs(self, entry: EstimatorEntry, model: ModelEntry) -> Outputs:
        coefficients = tuple(coefficient_names(*(entry.order or model.order)))
        others = () if entry.call else ("sigma2",) if entry.mean == "zero" else ("mean", "sigma2")
        with_se = coefficients if entry.has_se else ()
        return Outputs(coefficients + others, with_se, self.averaged)

    @property
    def coefficients(self) -> list[str]:
        """Of the smallest order that holds every true and fitted one."""
        orders = [model.order for model in self.models]
        orders += [entry.order for entry in self.estimators if entry.order]
        return coefficient_names(*map(max, zip(*orders, strict=True)))

    @property
    def parameters(self) -> list[str]:
        has_mean = any(entry.mean != "zero" and not entry.call for entry in self.estimators)
        return [*self.coefficients, *(["mean"] if has_mean else []), "sigma2"]

    @property
    def averaged(self) -> tuple[str, ...]:
        return ("criterion", "iterations") if self.criterion_lags else ("iterations",)

    @property
    def output_names(self) -> list[str]:
        """Of every estimator and model, in the order of the stored columns."""
        return [*self.parameters, *map(se_of, self.coefficients), *self.averaged]

    def truth(self, model: ModelEntry, errors: ErrorsEntry, parameter: str) -> float | None:
        if parameter == "sigma2":
            return None if errors.variance is None else model.sigma2 * errors.variance
        if parameter == "mean":
            gain = (1 + self.ma_sign * sum(model.ma)) / (1 - sum(model.ar))
            return None if errors.mean is None else model.sigma2**0.5 * errors.mean * gain
        return model.coefficient(parameter)

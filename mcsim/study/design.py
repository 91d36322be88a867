"""A study resolved to plain data, as the manifest records it. Nothing here runs a user's code."""

import itertools
from typing import Any, NamedTuple

import msgspec

from mcsim._text import coefficient_names

CONVENTIONS = ("plus", "box-jenkins")
_BLOCK, _SMALLEST_BLOCK, _BLOCK_VALUES = 1024, 16, 1 << 20


def block_size(n: int) -> int:
    """The replications that share a random stream. Changing it would change every result."""
    return max(min(_BLOCK, 1 << max((_BLOCK_VALUES // n).bit_length() - 1, 0)), _SMALLEST_BLOCK)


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

    def parameters(self, true_order: tuple[int, int]) -> list[str]:
        """What it estimates for a model of this order."""
        names = coefficient_names(*(self.order or true_order))
        return (
            names if self.call else [*names, *(["mean"] if self.mean != "zero" else []), "sigma2"]
        )


def is_coefficient(parameter: str) -> bool:
    return parameter not in ("mean", "sigma2")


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
    def models_by_order(self) -> dict[tuple[int, int], list[ModelEntry]]:
        by_order: dict[tuple[int, int], list[ModelEntry]] = {}
        for model in self.models:
            by_order.setdefault(model.order, []).append(model)
        return by_order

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

    def truth(self, model: ModelEntry, errors: ErrorsEntry, parameter: str) -> float | None:
        """A coefficient beyond the model's own order is zero."""
        if parameter == "sigma2":
            return None if errors.variance is None else model.sigma2 * errors.variance
        if parameter == "mean":
            gain = (1 + self.ma_sign * sum(model.ma)) / (1 - sum(model.ar))
            return None if errors.mean is None else model.sigma2**0.5 * errors.mean * gain
        return true_coefficient(model, parameter)


def true_coefficient(model: ModelEntry, name: str) -> float:
    values, lag = model.ar if name.startswith("ar") else model.ma, int(name[2:])
    return values[lag - 1] if lag <= len(values) else 0.0

"""A study's estimators and statistics as plain data, and the outputs that each one declares.

A manifest stores these entries. A new field needs a default that means the old behaviour, so that
stored runs still resume.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import msgspec
import numpy as np

from mcsim.models.description import ModelEntry
from mcsim.models.orders import FACTORS, Order, Season

USUAL_LEVEL, WALD = 0.95, "wald"
_OTHERS = ("mean", "sigma2")  # the parameters that are not coefficients


def se_of(parameter: str) -> str:
    return f"se_{parameter}"


def ends_of(parameter: str) -> tuple[str, str]:
    return f"lower_{parameter}", f"upper_{parameter}"


def truth_of(parameter: str) -> str:
    return f"true_{parameter}"


def is_coefficient(parameter: str) -> bool:
    return parameter not in _OTHERS


def is_scale(parameter: str) -> bool:
    """Whether tolerances for this parameter are relative to its truth."""
    return parameter == "sigma2"


class Outputs(NamedTuple):
    """The named numbers that a procedure gives for each series, besides its status.

    This is all that planning, storage and the measures know of a procedure.
    """

    parameters: tuple[str, ...] = ()
    """The outputs that are estimates of parameters."""
    with_se: tuple[str, ...] = ()
    """The parameters that come with a standard error, under the name `se_of(parameter)`."""
    averaged: tuple[str, ...] = ()
    """The outputs of which only the mean is wanted."""
    statuses: tuple[str, ...] = ("failed",)
    """The statuses besides "ok" that it can report."""
    has_truth: bool = False
    """Whether the fitted model is of the true model's kind, so that all its parameters have true
    values."""
    described: tuple[str, ...] = ()
    """The outputs whose moments and quantiles are wanted."""
    comparison: str = ""
    """For a forecast, the name that it shares with those whose errors it is compared with."""
    with_ends: tuple[str, ...] = ()
    """The parameters that come with an interval, under the names `ends_of(parameter)`. The others
    have Wald's, from their standard error."""
    level: float = USUAL_LEVEL
    held: tuple[str, ...] = ()
    """The parameters that have true values even where `has_truth` is false, as a regression
    coefficient has under any ARMA order."""
    drawn: tuple[str, ...] = ()
    """The parameters whose truth comes with each series, under the name `truth_of(parameter)`."""
    is_squared: bool = False
    """Whether a forecast is compared by its "squared_error", since it may give no "error"."""

    def knows(self, parameter: str) -> bool:
        """Whether the estimates of this parameter are compared with the model's true value."""
        return self.has_truth or parameter in self.held

    @property
    def names(self) -> tuple[str, ...]:
        ends = (name for parameter in self.with_ends for name in ends_of(parameter))
        beside = *map(se_of, self.with_se), *ends, *map(truth_of, self.drawn)
        return (*self.parameters, *beside, *self.averaged, *self.described)


class PlanEntry(msgspec.Struct, frozen=True):
    names: list[str]
    has_truth: bool
    returns: tuple[str, ...] = ()
    """All the outputs of a user's function, as the pilot run found them."""
    is_of_arma: bool = False
    """Whether a user's function estimates ARMA coefficients, and so is given ARMA series."""


class EstimatorEntry(msgspec.Struct, frozen=True):
    label: str
    name: str
    options: dict[str, Any]
    mean: str
    order: tuple[int, int] | None
    """The fitted (p, q); None for each model's own, with its own d."""
    has_se: bool
    call: str | None = None
    code: str | None = None
    d: int = 0
    batch: bool = True
    gives: tuple[str, ...] = ()
    """Which of these outputs the estimator gives: "iterations", "mean", "se_mean", "sigma2" and
    "status"."""
    own_se: str = ""
    consistent: bool = True
    left_out: tuple[str, ...] = ()
    """The families of models that it does not suit."""
    season: tuple[int, int, int, int] | None = None
    """The fitted (P, D, Q, s); None for each model's own, or for none beside a given `order`."""
    plans: dict[str, PlanEntry] = {}
    """For a method of another family than ARIMA, or a user's estimator of named parameters, what
    it fits to each family of models."""
    revision: int = 0
    """How often releases have corrected the answers of its built-in method."""
    interval: str = WALD
    resamples: int | None = None
    """How many series its intervals simulate; None for the method's own number."""
    fits_white_noise: bool = False
    """Whether a user's function gives a mean or σ² at the order (0, 0, 0)."""
    uses_stated_moments: bool = False
    """Whether its mean and σ² are compared with the true values that a study states for a user's
    process that is not an ARMA."""
    takes_mean_as_known: bool = False
    """Whether the pilot run found that its coefficients move with the mean of a series, although
    the study's setting is that the mean is estimated."""

    @property
    def is_linear(self) -> bool:
        return not self.plans

    @property
    def method(self) -> str | None:
        """The name of its method in the registry, or None. A function may have the same `name`."""
        return None if self.call else self.name

    @property
    def start(self) -> Any:
        """Where its method's search starts, such as "truth", or None if that is not stated."""
        return self.options.get("start") if self.method else None

    @property
    def names_its_parameters(self) -> bool:
        """Whether its answers say which parameters it estimates, which may be any."""
        return not (self.method or self.is_linear)

    @property
    def may_fit_arima(self) -> bool:
        """Whether its estimates can be of ARIMA coefficients."""
        return self.is_linear or self.names_its_parameters

    @property
    def has_bounded_coefficients(self) -> bool:
        """Whether its estimates of most coefficients are known to be kept within bounds."""
        return bool(self.method)

    @property
    def may_leave_missing(self) -> bool:
        """Whether it may leave out any estimate for any series, perhaps with a message."""
        return not self.method

    @property
    def given_order(self) -> Order | None:
        return Order(self.order[0], self.d, self.order[1]) if self.order else None

    def order_for(self, model: ModelEntry) -> Order:
        order = self.given_order or model.order
        return order if self.season is None else order._replace(season=Season(*self.season))

    def coefficients_for(self, model: ModelEntry) -> list[str]:
        if self.is_linear:
            return self.order_for(model).names
        return self.plans[model.family].names if model.family in self.plans else []

    def has_truth_in(self, model: ModelEntry) -> bool:
        if not self.is_linear:
            return model.family in self.plans and self.plans[model.family].has_truth
        return self.order_has_truth_in(model)

    def order_has_truth_in(self, model: ModelEntry) -> bool:
        """Whether the fitted parameters have true values in this model.

        They have none if the fitted differences or period differ from the model's.
        """
        fitted, own = self.order_for(model), model.order
        periods = {each.season.period for each in (fitted, own) if each.is_seasonal}
        return model.has_order and fitted.differences == own.differences and len(periods) < 2

    def asymptotic_sd(
        self, family: Sequence[ModelEntry], sizes: Sequence[int], ma_sign: float
    ) -> dict[str, Any]:
        """The large-sample sd of Gaussian maximum likelihood, as (sizes, models) by coefficient.

        It is given only where the fitted order holds the true model, and that is stationary.
        """
        # Imported here, because it loads the kernels.
        from mcsim.models.polynomials import information, invert

        fitted, own = self.order_for(family[0]), family[0].order
        names, known = fitted.names, [m.stationary and m.follows_its_parameters for m in family]
        holds_truth = set(own.names) <= set(names) and self.has_truth_in(family[0])
        if not (self.may_fit_arima and names and any(known) and holds_truth):
            return {}
        truths = np.array([[model.coefficient(name) for name in names] for model in family])
        covariance = invert(information(fitted, truths[known] * fitted.signs(1.0, ma_sign)))
        sd = np.full(truths.shape, np.nan)
        sd[known] = np.sqrt(np.einsum("nii->ni", covariance))
        roots = np.sqrt(np.maximum(np.subtract(sizes, own.differences.lost), 1))
        return {name: sd[:, index] / roots[:, None] for index, name in enumerate(names)}


class StatisticEntry(msgspec.Struct, frozen=True):
    label: str
    name: str
    options: dict[str, Any]
    per_estimator: bool
    joint: bool = False
    """Whether its value for one estimator depends on which others the study has."""
    compares_estimators: bool = msgspec.field(default=False, name="contested")
    """Whether estimators are compared on its output "error"."""
    null: str = ""
    call: str | None = None
    code: str | None = None
    batch: bool = True
    outputs: dict[str, tuple[str, ...]] = {}
    """The names of its outputs for each family of models, as the pilot run found them."""
    revision: int = 0
    horizon: int | None = None
    """How many future values a user's function is given."""

    @property
    def method(self) -> str | None:
        """Its name in the registry of statistics, or None. A function may have the same `name`."""
        return None if self.call else self.name

    @property
    def has_known_outputs(self) -> bool:
        """Whether its outputs have the meanings that mcsim gives to names such as "error".

        Otherwise only "pvalue" and "squared_error" are understood.
        """
        return bool(self.method)

    @property
    def steps_ahead(self) -> int:
        """How many values it needs past the end of a series."""
        return (self.options.get("horizon") if self.method else self.horizon) or 0

    @property
    def is_forecast(self) -> bool:
        """Whether it is ranked by its output "squared_error"."""
        return self.compares_estimators or (
            not self.has_known_outputs
            and any("squared_error" in names for names in self.outputs.values())
        )


class ProcedureEntry(NamedTuple):
    """An estimator, a statistic of the series, or a statistic of one estimator's fit."""

    statistic: StatisticEntry | None
    estimator: EstimatorEntry | None

    @property
    def label(self) -> str:
        return procedure_label(*(entry.label if entry else None for entry in self))

    @property
    def dataset(self) -> str:
        """The folder that its rows are stored in."""
        return "outputs" if self.statistic else "estimates"

    @property
    def is_joint(self) -> bool:
        """Whether its numbers depend on which estimators the study has."""
        return bool(self.statistic and self.statistic.joint)

    def suits(self, model: ModelEntry) -> bool:
        return not self.estimator or model.family not in self.estimator.left_out

    def outputs(
        self, model: ModelEntry, averaged: tuple[str, ...], level: float, comparison: str
    ) -> Outputs:
        """The outputs that it gives for a model.

        `averaged` names those that the study only averages, such as the iterations.
        """
        statistic, entry = self
        if statistic:
            names = statistic.outputs.get(model.family, ())
            is_squared = not statistic.has_known_outputs
            if not comparison or (is_squared and "squared_error" not in names):
                return Outputs(described=names)
            return Outputs(described=names, comparison=comparison, is_squared=is_squared)
        assert entry is not None
        outputs = _of_named(entry, model) if entry.names_its_parameters else _of_fit(entry, model)
        averaged = tuple(name for name in averaged if name in (*entry.gives, "criterion"))
        statuses = ("failed", "boundary", "max_iter") if "status" in entry.gives else ("failed",)
        drawn = tuple(p for p in outputs.parameters if p in model.drawn and outputs.knows(p))
        return outputs._replace(averaged=averaged, statuses=statuses, level=level, drawn=drawn)


def _held(entry: EstimatorEntry, model: ModelEntry) -> list[str]:
    is_in_levels = not (model.has_order or entry.order_for(model).differences.lost)
    is_stated = (entry.uses_stated_moments or not entry.is_linear) and model.call and is_in_levels
    return [*model.other_names, *(_OTHERS if is_stated else ())]


def _of_fit(entry: EstimatorEntry, model: ModelEntry) -> Outputs:
    coefficients, betas, gives = tuple(entry.coefficients_for(model)), model.betas, entry.gives
    if betas:  # Generalised least squares gives these, whatever gave the coefficients.
        gives = ("sigma2",) if entry.mean == "zero" else ("mean", "se_mean", "sigma2")
    parameters = (*coefficients, *betas, *(name for name in _OTHERS if name in gives))
    with_se = (*(coefficients if entry.has_se else ()), *betas)
    with_se += tuple(name for name in _OTHERS if se_of(name) in gives)
    with_ends = () if entry.interval == WALD else tuple(p for p in parameters if not is_scale(p))
    has_truth, held = entry.has_truth_in(model), tuple(_held(entry, model))
    return Outputs(parameters, with_se, has_truth=has_truth, with_ends=with_ends, held=held)


def _of_named(entry: EstimatorEntry, model: ModelEntry) -> Outputs:
    plan = entry.plans[model.family]
    parameters = (*plan.names, *(name for name in _OTHERS if name in plan.returns))
    of_the_model = (p for p in parameters if p in _OTHERS or model.truth_of(p) is not None)
    return Outputs(
        parameters,
        tuple(name for name in parameters if se_of(name) in plan.returns),
        with_ends=tuple(name for name in parameters if ends_of(name)[0] in plan.returns),
        held=(*_held(entry, model), *(of_the_model if plan.has_truth else ())),
    )


def procedure_label(statistic: str | None, estimator: str | None) -> str:
    return f"{statistic}|{estimator or ''}" if statistic else estimator or ""


def in_column_order(coefficients: Iterable[str]) -> list[str]:
    """The coefficients of other families come first, then those of ARIMA by factor and lag, and
    then those of regressors."""

    def place(name: str) -> tuple[int, int]:
        factor = name.rstrip("0123456789")
        if factor not in FACTORS or factor == name:
            return len(FACTORS) if name.startswith("beta_") else -1, 0
        return FACTORS.index(factor), int(name.removeprefix(factor))

    return sorted(dict.fromkeys(coefficients), key=place)

"""A study resolved to plain data, as the manifest records it. Nothing here runs a user's code."""

import itertools
from typing import NamedTuple

import msgspec

from mcsim.models.orders import FACTORS, Order
from mcsim.study.entries import ErrorsEntry, EstimatorEntry, ModelEntry, StatisticEntry

CONVENTIONS = ("plus", "box-jenkins")
ESTIMATES, OUTPUTS, JOINT_OUTPUTS = "estimates", "outputs", "joint outputs"
STARTS_AT_TRUTH = "starts at the truth"
_OTHERS = ("mean", "sigma2")  # the parameters that are not coefficients
_LONGEST_STREAM, _SHORTEST_STREAM, _STREAM_VALUES = 1024, 16, 1 << 20


def stream_length(n: int) -> int:
    """The replications that share a random stream. Changing it would change every result."""
    power_of_two = 1 << max((_STREAM_VALUES // n).bit_length() - 1, 0)
    return max(min(power_of_two, _LONGEST_STREAM), _SHORTEST_STREAM)


class Outputs(NamedTuple):
    """The named numbers that a procedure gives for each series, besides its status."""

    parameters: tuple[str, ...] = ()
    """Those that estimate something."""
    with_se: tuple[str, ...] = ()
    """The parameters that come with a standard error, under the name `se_of(parameter)`."""
    averaged: tuple[str, ...] = ()
    """Those of which only the mean is wanted."""
    statuses: tuple[str, ...] = ("failed",)
    """The statuses besides "ok" that it can report."""
    has_truth: bool = False
    described: tuple[str, ...] = ()
    """Those whose moments and quantiles are wanted."""
    contest: str = ""
    """Procedures that share one are compared on their output "error"."""

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.parameters, *map(se_of, self.with_se), *self.averaged, *self.described)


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


class Procedure(NamedTuple):
    """An estimator, a statistic of the series, or a statistic of one estimator's fit."""

    statistic: StatisticEntry | None
    estimator: EstimatorEntry | None

    @property
    def label(self) -> str:
        return procedure_label(*(entry.label if entry else None for entry in self))

    @property
    def shelf(self) -> str:
        """Procedures on different shelves are stored and summed apart."""
        return (
            ESTIMATES if not self.statistic else JOINT_OUTPUTS if self.statistic.joint else OUTPUTS
        )


def procedure_label(statistic: str | None, estimator: str | None) -> str:
    return f"{statistic}|{estimator or ''}" if statistic else estimator or ""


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
    statistics: list[StatisticEntry] = []

    @property
    def ma_sign(self) -> float:
        """The factor between θ as the study writes it and θ with the plus sign."""
        return -1.0 if self.convention == "box-jenkins" else 1.0

    @property
    def has_user_code(self) -> bool:
        lists = self.errors, self.estimators, self.statistics, self.models
        return any(entry.call for entries in lists for entry in entries)

    @property
    def cells(self) -> list[Cell]:
        grid = itertools.product(self.errors, self.n, self.models)
        return [Cell(errors.label, n, model.label) for errors, n, model in grid]

    @property
    def cell_count(self) -> int:
        return len(self.errors) * len(self.n) * len(self.models)

    @property
    def fits(self) -> int:
        """Of every procedure. With a precision, the most that there can be."""
        pairs = sum(len(family) * len(self.procedures(family[0])) for family in self.families)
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

    def linear_estimators_for(self, model: ModelEntry | None) -> list[EstimatorEntry]:
        """Those that the statistics of a fit are of: all, or those for this model's family."""
        entries = self.estimators_for(model) if model else self.estimators
        return [entry for entry in entries if entry.is_linear]

    def procedures(self, model: ModelEntry | None = None) -> dict[str, Procedure]:
        """By label: all of them, or those for the models of this one's family."""
        estimators = self.estimators_for(model) if model else self.estimators
        found = [Procedure(None, estimator) for estimator in estimators]
        linear = self.linear_estimators_for(model)
        for entry in self.statistics:
            found += [Procedure(entry, of) for of in (linear if entry.per_estimator else [None])]
        return {procedure.label: procedure for procedure in found}

    @property
    def shelves(self) -> list[str]:
        return list(dict.fromkeys(procedure.shelf for procedure in self.procedures().values()))

    def outputs_for(self, model: ModelEntry, shelf: str | None = None) -> dict[str, Outputs]:
        """By procedure."""
        procedures = self.procedures(model).items()
        return {
            label: self.outputs(each, model)
            for label, each in procedures
            if shelf in (None, each.shelf)
        }

    def outputs_by_cell(self, shelf: str | None = None) -> dict[Cell, dict[str, Outputs]]:
        """For each cell that has any."""
        by_family = {
            family[0].family: self.outputs_for(family[0], shelf) for family in self.families
        }
        by_model = [(model.label, by_family[model.family]) for model in self.models]
        return {
            Cell(errors.label, n, model): outputs
            for errors, n, (model, outputs) in itertools.product(self.errors, self.n, by_model)
            if outputs
        }

    def outputs(self, procedure: Procedure, model: ModelEntry) -> Outputs:
        statistic, entry = procedure
        if statistic:
            contest = statistic.label if statistic.contested else ""
            return Outputs(described=statistic.outputs.get(model.family, ()), contest=contest)
        assert entry is not None
        coefficients = tuple(entry.coefficients_for(model))
        parameters = coefficients + tuple(name for name in _OTHERS if name in entry.gives)
        with_se = coefficients if entry.has_se else ()
        with_se += tuple(name for name in _OTHERS if se_of(name) in entry.gives)
        averaged = tuple(name for name in self.averaged if name in (*entry.gives, "criterion"))
        statuses = ("failed", "boundary", "max_iter") if "status" in entry.gives else ("failed",)
        return Outputs(parameters, with_se, averaged, statuses, entry.has_truth_in(model))

    @property
    def coefficients(self) -> list[str]:
        """Those of other families, then of the least order that holds each true and fitted one."""
        examples = [family[0] for family in self.families]
        plans = (plan for entry in self.estimators for plan in entry.plans.values())
        own = [name for plan in plans for name in plan.names]
        own += [name for model in examples if model.description for name in model.names]
        orders = [Order(0, 0, 0), *(model.order for model in examples if not model.description)]
        linear = self.linear_estimators_for(None)
        orders += [entry.order_for(model) for entry in linear for model in examples]
        degrees = map(max, zip(*(order.degrees for order in orders), strict=True))
        pairs = zip(FACTORS, degrees, strict=True)
        lagged = [f"{name}{lag}" for name, degree in pairs for lag in range(1, degree + 1)]
        return [*dict.fromkeys(own), *lagged]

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
        """For an estimator that has one."""
        if parameter == "sigma2":
            return model.true_variance(errors)
        if parameter == "mean":
            return model.true_mean(errors, self.ma_sign)
        return model.truth_of(parameter, errors.mean or 0.0)


def handicap(entry: EstimatorEntry, model: ModelEntry) -> str:
    """Why an estimator's error says too little for it to be named the best; or nothing."""
    names, start = entry.coefficients_for(model), None if entry.call else entry.options.get("start")
    truth = [model.truth_of(name) for name in names]
    if start == "truth" or (truth and (start if isinstance(start, list) else [start]) == truth):
        return STARTS_AT_TRUTH
    if not entry.consistent:
        return "is not consistent"
    unfitted = set(model.names) - set(names)
    is_short = entry.has_truth_in(model) and any(map(model.truth_of, unfitted))
    return "fits too small an order" if is_short else ""


def null_holds(procedure: Procedure, model: ModelEntry) -> bool | None:
    """Whether a test's null hypothesis is true of a model; None if that is not known."""
    statistic, estimator = procedure
    if not (statistic and statistic.null) or model.call or model.description:
        return None
    if statistic.null == "unit root":
        return bool(model.order.differences.lost) or model.least_order(1) is not None
    fitted, true = estimator.order_for(model) if estimator else Order(0, 0, 0), model.order.season
    least = model.least_order(fitted.d)
    if model.outliers or model.has_a_trend_left(fitted) or least is None:
        return False
    unfitted = (name for name in model.order.names if name[0] == "s" and name not in fitted.names)
    is_seasonal_held = true.d == fitted.season.d and true.period in (
        0,
        fitted.season.period or true.period,
    )
    has_room = least[0] <= fitted.p and least[1] <= fitted.q
    return has_room and is_seasonal_held and not any(map(model.coefficient, unfitted))

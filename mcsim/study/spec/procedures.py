"""A study's estimators and statistics, from what the user wrote."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Annotated, Any

import msgspec

from mcsim._checks import InputError, bind_options, blaming, choose, convert, options_of, storable
from mcsim.estimators.base import MEANS
from mcsim.estimators.registry import Estimator
from mcsim.inference.intervals import SHARED, find_interval, interval_names
from mcsim.models.description import ModelEntry
from mcsim.models.orders import Order, Season
from mcsim.models.processes import Process
from mcsim.statistics.of_fits import Horizon
from mcsim.statistics.registry import STATISTICS, Definition
from mcsim.study.entries import WALD, EstimatorEntry, PlanEntry, StatisticEntry
from mcsim.study.spec import sweeps
from mcsim.usercode.estimators import estimator_of, function_of
from mcsim.usercode.fingerprint import fingerprint
from mcsim.usercode.importing import Importer
from mcsim.usercode.signatures import parameters_of, takes_any_keyword
from mcsim.usercode.statistics import OF_THE_FUTURE, UserStatistic

# A study's estimators.


_Resamples = Annotated[int, msgspec.Meta(ge=19, le=1_000_000)]


def _fitted_order(value: Any) -> Order | None:
    return None if value is None else Order.parse(value)


def _built_in_gives(estimator: Estimator, mean: str) -> tuple[str, ...]:
    gives_mean = estimator.is_linear and mean != "zero"
    of_mean = () if not gives_mean else ("mean", "se_mean") if estimator.own_se else ("mean",)
    return tuple(sorted(("iterations", "sigma2", "status", *of_mean)))


def _entry(estimator: Estimator, label: str, settings: sweeps.Table, call: Any) -> EstimatorEntry:
    """An estimator's entry. The outputs of a user's function are found later, by a trial."""
    mean, user = choose(settings["mean"], MEANS, "mean"), function_of(estimator)
    order = _fitted_order(settings["order"])
    return EstimatorEntry(
        label=label,
        name=estimator.name,
        options=storable(user.options if user else estimator.options),
        mean=mean,
        order=order and (order.p, order.q),
        d=order.d if order else 0,
        season=None
        if settings["seasonal_order"] is None
        else (*Season.parse(settings["seasonal_order"]),),
        has_se=bool(estimator.own_se),
        own_se=estimator.own_se,
        call=sweeps.reference_to(call) if user else None,
        code=fingerprint([user.function, user.options]) if user else None,
        batch=user.batch if user else True,
        gives=() if user else _built_in_gives(estimator, mean),
        consistent=estimator.method.consistent,
        revision=estimator.revision,
    )


def _with_own_level(estimator: Estimator, settings: sweeps.Table) -> sweeps.Table:
    """The settings of an estimator of another family than ARIMA, which always estimates the
    level."""
    if choose(settings.get("mean", "estimate"), MEANS, "mean") != "estimate":
        raise InputError(f'"{estimator.name}" always estimates the level, so takes no other mean')
    return settings | {"mean": "estimate"}


def _interval_keys(function: Any, options: sweeps.Table) -> list[str]:
    """The keys that choose an interval, except any that a user's function takes as its own."""
    names = parameters_of(function) if function else []
    method = str(sweeps.split(options, "interval")[0].get("interval")).lower()
    if function and (
        "interval" in names or takes_any_keyword(function) or method not in interval_names()
    ):
        return []
    return [key for key in ("interval", "resamples") if key not in names]


def _with_interval(
    entry: EstimatorEntry, estimator: Estimator, interval: Any = WALD, resamples: Any = None
) -> EstimatorEntry:
    # Every estimator accepts the default, "wald", even if it has no standard errors.
    is_default = str(interval).strip().lower() == WALD
    method = SHARED[WALD] if is_default else find_interval(estimator, interval)
    # In a sweep over the methods, those that simulate nothing ignore the number.
    count = convert(resamples, _Resamples | None, "resamples")
    return msgspec.structs.replace(
        entry, interval=method.name, resamples=count if method.default_draws else None
    )


def _users_points(function: Any, written: sweeps.Table) -> list[tuple[sweeps.Table, sweeps.Table]]:
    """Each combination of a user's options, with those of them that `sweep` varies.

    The key is an option like any other if the function takes it, by name or among `**options`.
    """
    own, options = sweeps.split(written, "sweep")
    names = parameters_of(function)
    is_ours = isinstance(own.get("sweep"), Mapping) and all(key in names for key in own["sweep"])
    if not own or "sweep" in names or (takes_any_keyword(function) and not is_ours):
        return [(written, {})]
    axes = convert(own["sweep"], dict[str, Any], "sweep")
    return [(options | swept, swept) for swept in sweeps.product(axes, "sweep")]


def _expand(
    item: Any, importer: Importer, defaults: sweeps.Table
) -> Iterator[tuple[EstimatorEntry, Estimator, str]]:
    fixed, options = sweeps.as_table(item, "an estimator")
    call = importer.function(fixed["call"]) if "call" in fixed else None
    for point, swept in _users_points(call, options) if call else sweeps.sweep(options):
        own, rest = sweeps.split(point, *defaults)
        of_intervals, rest = sweeps.split(rest, *_interval_keys(call, rest))
        estimator = estimator_of(call or fixed["name"], rest)
        if not estimator.is_linear:
            own = _with_own_level(estimator, own)
        if call and "name" in fixed:
            estimator = replace(estimator, name=sweeps.label_of(fixed["name"], {}))
        label = sweeps.label_of(fixed["label"], swept) if "label" in fixed else None
        entry = _entry(estimator, label or estimator.name, defaults | own, fixed.get("call"))
        entry = _with_interval(entry, estimator, **of_intervals)
        yield entry, estimator, label or sweeps.label_of(estimator.name, point)


def _plans(
    entry: EstimatorEntry, estimator: Estimator, models: list[tuple[ModelEntry, Process]]
) -> dict[str, PlanEntry]:
    """What an estimator of another family than ARIMA will fit, for each family that it suits."""
    if entry.season and any(entry.season):
        raise InputError("it takes no seasonal_order")
    plans, refusals = {}, []
    for family, (model, process) in {each[0].family: each for each in models}.items():
        try:
            if model.regressors:
                raise InputError("it takes no regressors")
            plan = estimator.plan(process.core, entry.given_order)
        except InputError as error:
            refusals.append(error)
        else:
            plans[family] = PlanEntry(plan.names, plan.has_truth)
    if not plans:
        raise refusals[0]
    return plans


def _unsuited(
    entry: EstimatorEntry, estimator: Estimator, examples: dict[str, ModelEntry]
) -> tuple[str, ...]:
    """The families that a linear estimator does not suit."""
    orders = {
        name: entry.order_for(m)
        for name, m in examples.items()
        if entry.order or entry.season or m.has_order or m.description
    }
    unsuited = tuple(
        name for name in examples if name not in orders or not estimator.suits(orders[name])
    )
    if not orders:
        other = ' For other parameters, return {"estimates": {name: values}}.' * bool(
            estimator.method.by_name
        )
        raise InputError(
            f"it has no order to fit: give the study an order, or the model a truth.{other}"
        )
    if len(unsuited) == len(examples):
        estimator.require_suited(next(iter(orders.values())))
    has_truths = all(entry.has_truth_in(m) for name, m in examples.items() if name not in unsuited)
    if estimator.options.get("start") == "truth" and not has_truths:
        raise InputError("it starts at the true coefficients, but for some model there are none")
    return unsuited


def matched(
    entry: EstimatorEntry, estimator: Estimator, models: list[tuple[ModelEntry, Process]]
) -> EstimatorEntry:
    """The entry with its plans and the families that it does not suit.

    It must suit at least one.
    """
    examples, plans = {model.family: model for model, _ in models}, dict[str, PlanEntry]()
    with blaming(f'estimator "{entry.label}"'):
        if estimator.is_linear:
            unsuited = _unsuited(entry, estimator, examples)
        else:
            plans = _plans(entry, estimator, models)
            unsuited = tuple(family for family in examples if family not in plans)
    return msgspec.structs.replace(entry, left_out=unsuited, plans=plans)


def _matched_so_far(
    entry: EstimatorEntry, estimator: Estimator, models: list[tuple[ModelEntry, Process]]
) -> EstimatorEntry:
    """Match an estimator to the models, but do not refuse a user's code yet.

    A user's function may turn out to need no order, and a user's process to have one. Only the
    pilot can tell.
    """
    try:
        return matched(entry, estimator, models)
    except InputError:
        if estimator.is_linear and any(model.call for model, _ in models):
            return entry
        raise


def resolve_estimators(
    keys: Mapping[str, Any], importer: Importer, models: list[tuple[ModelEntry, Process]]
) -> list[tuple[EstimatorEntry, Estimator]]:
    """Resolve the estimators.

    `keys` are the study's, and an estimator may override some of them.
    """
    defaults = {"mean": choose(keys["mean"], MEANS, "mean"), "order": _fitted_order(keys["order"])}
    defaults["seasonal_order"] = keys["seasonal_order"]
    expanded = sweeps.expand(
        keys["estimators"],
        "estimators",
        lambda item: _expand(item, importer, defaults),
        may_be_empty=bool(keys["statistics"]),
    )
    resolved = [
        (_matched_so_far(entry, each, models), each) for entry, each in sweeps.unclashed(expanded)
    ]
    return sweeps.distinct(resolved, "estimators")


# A study's statistics.


# An entry describes a built-in statistic completely, so only a user's needs an object beside it.
_Expanded = tuple[StatisticEntry, Definition | None, str]


def _built_in(
    fixed: sweeps.Table, options: sweeps.Table, defaults: sweeps.Table
) -> Iterator[_Expanded]:
    name = choose(fixed["name"], STATISTICS, "statistic")
    definition = STATISTICS[name]
    parameters, written = options_of(definition.function), {key.lower() for key in options}
    unwritten = {
        key: value for key, value in defaults.items() if key in parameters.keys() - written
    }
    for point, swept in sweeps.sweep(options):
        bound = bind_options(definition.function, unwritten | point, name)
        for key in parameters.keys() & {*definition.later_options} - written:
            if bound[key] == parameters[key].default:
                del bound[key]
        label = sweeps.label_of(fixed["label"], swept) if "label" in fixed else None
        entry = StatisticEntry(
            label or name,
            name,
            bound,
            per_estimator=definition.per_estimator and bound.get("of") != "series",
            joint=definition.joint,
            compares_estimators=definition.compares_estimators,
            null=definition.null.name if definition.null else "",
            revision=definition.revision(bound),
        )
        yield entry, None, label or sweeps.label_of(name, point)


def _own_statistic(function: Any, options: sweeps.Table) -> tuple[UserStatistic, int | None]:
    """A user's statistic, with its horizon if it asks for the future values.

    The function is passed the horizon itself only if it has a parameter of that name.
    """
    given, rest = sweeps.split(options, "horizon")
    parameters = parameters_of(function)
    if asked := set(OF_THE_FUTURE).intersection(parameters) - options.keys():
        statistic = UserStatistic.create(function, options if "horizon" in parameters else rest)
        if asked := asked.intersection(statistic.user.needs):
            if not given:
                raise InputError(f"its function takes {min(asked)}, so give its entry a horizon")
            return statistic, convert(given["horizon"], Horizon, "horizon")
    return UserStatistic.create(function, options), None


def _own(
    fixed: sweeps.Table, written: sweeps.Table, importer: Importer, mean: str
) -> Iterator[_Expanded]:
    function = importer.function(fixed["call"])
    name = sweeps.label_of(fixed.get("name", getattr(function, "__name__", "custom")), {})
    for options, swept in _users_points(function, written):
        statistic, horizon = _own_statistic(function, options)
        if "mean" in statistic.user.needs and not statistic.takes_fit:
            # As an option, the study's setting is stored, and so a resume notices a change.
            statistic, _ = _own_statistic(function, options | {"mean": choose(mean, MEANS, "mean")})
        label = sweeps.label_of(fixed["label"], swept) if "label" in fixed else None
        stored = statistic.user.options | ({"horizon": horizon} if horizon else {})
        entry = StatisticEntry(
            label or name,
            name,
            storable(stored),
            statistic.takes_fit,
            call=sweeps.reference_to(fixed["call"]),
            code=fingerprint([function, stored]),
            batch=statistic.user.batch,
            horizon=horizon,
        )
        definition = replace(statistic, horizon=horizon or 0).definition()
        yield entry, definition, label or sweeps.label_of(name, options)


def resolve_statistics(
    keys: Mapping[str, Any], importer: Importer, *, has_estimators: bool
) -> list[tuple[StatisticEntry, Definition | None]]:
    """Resolve the statistics. `keys` are the study's."""
    defaults = {
        "mean": keys["mean"],
        "level": keys["level"],
        "of": "residuals" if has_estimators else "series",
    }

    def expand(item: Any) -> Iterator[_Expanded]:
        fixed, options = sweeps.as_table(item, "a statistic")
        for each in (
            _own(fixed, options, importer, keys["mean"])
            if "call" in fixed
            else _built_in(fixed, options, defaults)
        ):
            if each[0].per_estimator and not has_estimators:
                raise InputError(f'"{each[0].label}" needs a fit, and the study has no estimators')
            yield each

    expanded = sweeps.expand(keys["statistics"] or [], "statistics", expand, may_be_empty=True)
    return sweeps.distinct(sweeps.unclashed(expanded), "statistics")

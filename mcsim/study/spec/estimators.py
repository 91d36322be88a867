"""A study's estimators."""

import collections
import logging
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import msgspec

from mcsim._checks import InputError, blaming, choose, storable
from mcsim._text import joined
from mcsim.estimators.base import MEANS, Order
from mcsim.estimators.registry import METHODS, Estimator
from mcsim.study.design import EstimatorEntry, ModelEntry
from mcsim.study.spec import lists
from mcsim.study.spec.fingerprint import fingerprint
from mcsim.study.spec.user_code import Importer

_log = logging.getLogger("mcsim")


class _Expanded(NamedTuple):
    entry: EstimatorEntry
    estimator: Estimator
    label_on_a_clash: str


def _fitted_order(value: Any) -> tuple[int, int] | None:
    if value is None:
        return None
    order = Order.parse(value)
    if order.d:
        raise InputError(f"order = {value}: a study's series are stationary, so d must be 0")
    return order.p, order.q


def _built_in_gives(estimator: Estimator, mean: str) -> tuple[str, ...]:
    of_mean = () if mean == "zero" else ("mean", "se_mean") if estimator.efficient else ("mean",)
    return tuple(sorted(("iterations", "sigma2", "status", *of_mean)))


def _entry(estimator: Estimator, label: str, settings: lists.Table, call: Any) -> EstimatorEntry:
    """What a user's function gives is left to be found by a trial."""
    mean, user = choose(settings["mean"], MEANS, "mean"), estimator.call
    return EstimatorEntry(
        label=label,
        name=estimator.name,
        options=storable(estimator.options),
        mean=mean,
        order=_fitted_order(settings["order"]),
        has_se=estimator.efficient,
        call=lists.reference_to(call) if user else None,
        code=fingerprint([user.function, user.options]) if user else None,
        batch=user.batch if user else True,
        gives=() if user else _built_in_gives(estimator, mean),
        consistent=bool(user) or METHODS[estimator.name].consistent,
    )


def _expand(item: Any, importer: Importer, defaults: lists.Table) -> Iterator[_Expanded]:
    table = item if isinstance(item, Mapping) else {"call" if callable(item) else "name": item}
    fixed, options = lists.split(table, "name", "label", "call")
    if "name" not in fixed and "call" not in fixed:
        raise InputError("an estimator needs a name")
    call = importer.function(fixed["call"]) if "call" in fixed else None
    for point, swept in [(options, {})] if call else lists.sweep(options):
        own, rest = lists.split(point, *defaults)
        estimator = Estimator.create(call or fixed["name"], rest)
        if call and "name" in fixed:
            estimator = replace(estimator, name=lists.label_of(fixed["name"], {}))
        label = lists.label_of(fixed["label"], swept) if "label" in fixed else None
        entry = _entry(estimator, label or estimator.name, defaults | own, fixed.get("call"))
        yield _Expanded(entry, estimator, label or lists.label_of(estimator.name, point))


def _left_out(
    entry: EstimatorEntry, estimator: Estimator, models: list[ModelEntry]
) -> EstimatorEntry:
    """With the families that it does not suit. It must suit one."""
    own_orders = {model.family: model.order for model in models}
    orders = {family: Order.parse(entry.order or own) for family, own in own_orders.items()}
    unsuited = tuple(family for family, order in orders.items() if not estimator.suits(order))
    if len(unsuited) == len(orders):
        with blaming(f'estimator "{entry.label}"'):
            estimator.require_suited(orders[unsuited[0]])
    if unsuited:
        _log.info(
            f"{entry.label} does not suit the {joined(unsuited)} models, and is left out there."
        )
    return msgspec.structs.replace(entry, left_out=unsuited)


def resolve_estimators(
    keys: Mapping[str, Any], importer: Importer, models: list[ModelEntry]
) -> list[tuple[EstimatorEntry, Estimator]]:
    """`keys` are the study's, whose `mean` and `order` an estimator may override."""
    defaults = {"mean": choose(keys["mean"], MEANS, "mean"), "order": _fitted_order(keys["order"])}
    expanded = lists.expand(
        keys["estimators"], "estimators", lambda item: _expand(item, importer, defaults)
    )
    uses = collections.Counter(item.entry.label for item in expanded)
    resolved = []
    for entry, estimator, longer in expanded:
        if uses[entry.label] > 1:
            entry = msgspec.structs.replace(entry, label=longer)
        resolved.append((_left_out(entry, estimator, models), estimator))
    return lists.distinct(resolved, "estimators")

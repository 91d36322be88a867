"""A study's estimators."""

import collections
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import msgspec

from mcsim._checks import InputError, choose, plain
from mcsim.estimators.base import MEANS, Order
from mcsim.estimators.registry import Estimator
from mcsim.study.design import EstimatorEntry
from mcsim.study.spec import lists
from mcsim.study.spec.fingerprint import fingerprint
from mcsim.study.spec.user_code import Importer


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


def _storable(options: lists.Table) -> lists.Table:
    """A user's option may be any object. The fingerprint, not this, tells two of them apart."""
    return msgspec.to_builtins(plain(options), enc_hook=lambda o: type(o).__name__, str_keys=True)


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
        entry = EstimatorEntry(
            label=label or estimator.name,
            name=estimator.name,
            options=_storable(estimator.options),
            mean=choose((defaults | own)["mean"], MEANS, "mean"),
            order=_fitted_order((defaults | own)["order"]),
            has_se=estimator.efficient,
            call=lists.reference_to(fixed["call"]) if call else None,
            code=fingerprint([call, rest]) if call else None,
        )
        yield _Expanded(entry, estimator, label or lists.label_of(estimator.name, point))


def resolve_estimators(
    given: Any, importer: Importer, mean: Any, order: Any
) -> dict[str, tuple[EstimatorEntry, Estimator]]:
    """`mean` and `order` are the study's, which an estimator may override."""
    defaults = {"mean": choose(mean, MEANS, "mean"), "order": _fitted_order(order)}
    expanded = lists.expand(given, "estimators", lambda item: _expand(item, importer, defaults))
    uses = collections.Counter(item.entry.label for item in expanded)
    labelled = [
        (msgspec.structs.replace(entry, label=longer) if uses[entry.label] > 1 else entry, live)
        for entry, live, longer in expanded
    ]
    return lists.by_label(labelled, "estimators")

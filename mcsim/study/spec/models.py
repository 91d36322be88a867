"""A study's models."""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any

from mcsim._checks import InputError, convert, named
from mcsim.estimators.base import Order
from mcsim.models.arma import ARMA
from mcsim.study.design import ModelEntry
from mcsim.study.spec import lists
from mcsim.study.spec.sweeps import product

_KEYS = ("ar", "ma", "sigma2", "label", "skip_nonstationary")


def _as_table(item: Any, sign: float) -> lists.Table:
    if isinstance(item, ARMA):  # which has the plus sign, whatever the study's
        if item.mean:
            raise InputError("a study's models have mean zero")
        return {"ar": item.ar.tolist(), "ma": (sign * item.ma).tolist(), "sigma2": item.sigma2}
    if not isinstance(item, Mapping):
        raise InputError(f"a model is a table such as {{ ma = [0.5] }}, not {item!r}")
    return named(item, _KEYS, "model key")


def _expand(table: lists.Table, sign: float) -> Iterator[tuple[ModelEntry, ARMA]]:
    ar, ma = (v if isinstance(v := table.get(key, []), list) else [v] for key in ("ar", "ma"))
    order = Order.parse((len(ar), len(ma)))
    axes = dict(zip(order.names, ar + ma, strict=True)) | {"sigma2": table.get("sigma2", 1.0)}
    skip = convert(table.get("skip_nonstationary", False), bool, "skip_nonstationary")
    for given in product(axes, "coefficient"):
        point = {key: convert(value, float, key) + 0.0 for key, value in given.items()}
        *values, sigma2 = point.values()
        phi, theta = values[: order.p], values[order.p :]
        model = ARMA(phi, [sign * value for value in theta], sigma2)
        if skip and not model.is_stationary:
            continue
        model.require_stationary()
        if "label" in table:
            swept = {k: v for k, v in point.items() if isinstance(axes[k], list | Mapping)}
            label = lists.label_of(table["label"], swept)
        else:
            shown = {key: value for key, value in point.items() if (key, value) != ("sigma2", 1)}
            label = lists.listing(shown) or "white noise"
        yield ModelEntry(label, phi, theta, sigma2), model


def resolve_models(given: Any, sign: float) -> list[tuple[ModelEntry, ARMA]]:
    """`sign` turns the study's θ into the plus sign."""
    models = lists.expand(given, "models", lambda item: _expand(_as_table(item, sign), sign))
    suspects = ((entry, model) for entry, model in models if abs(model.ma).sum() > 1)
    if twins := [(e, twin) for e, model in suspects if (twin := model.invertible()) is not model]:
        entry, twin = twins[0]
        others = f" (like {len(twins) - 1} other models)" if len(twins) > 1 else ""
        warnings.warn(
            f'model "{entry.label}" is not invertible{others}. Estimators aim at its invertible '
            f"twin, ma = {(sign * twin.ma).round(6).tolist()}, but errors are measured from the "
            "model as written.",
            stacklevel=4,
        )
    return lists.distinct(models, "models")

"""A study's models."""

import re
import warnings
from collections.abc import Iterator, Mapping
from typing import Annotated, Any, Literal

from msgspec import Meta

from mcsim._checks import InputError, Positive, convert, named, require_signature, storable
from mcsim.estimators.base import MAX_DIFFERENCES, Order
from mcsim.estimators.users.calling import parameters_of
from mcsim.models.arma import ARMA
from mcsim.models.own_process import OwnProcess
from mcsim.models.processes import ArimaProcess, Process
from mcsim.study.entries import ModelEntry
from mcsim.study.spec import lists
from mcsim.study.spec.fingerprint import fingerprint
from mcsim.study.spec.sweeps import product
from mcsim.study.spec.user_code import Importer

_Resolved = tuple[ModelEntry, Process]

# Each setting's type and default.
_SETTINGS: dict[str, tuple[Any, Any]] = {
    "sigma2": (float, 1.0),
    "d": (Annotated[int, Meta(ge=0, le=MAX_DIFFERENCES)], 0),
    "mean": (float, 0.0),
    "trend": (float, 0.0),
    "start": (Literal["stationary", "zero"], "stationary"),
}
_OUTLIERS = {"p": Annotated[float, Meta(ge=0, le=1)], "size": Annotated[float, Meta(ge=0)]}
_KEYS = ("ar", "ma", *_SETTINGS, "outliers", "label", "skip_nonstationary")


def _axes(table: lists.Table) -> tuple[Order, lists.Table, dict[str, Any]]:
    """Everything that may sweep, with its type."""
    ar, ma = (v if isinstance(v := table.get(key, []), list) else [v] for key in ("ar", "ma"))
    order = Order.parse((len(ar), len(ma)))
    axes = dict(zip(order.names, ar + ma, strict=True))
    kinds: dict[str, Any] = dict.fromkeys(order.names, float)
    for key, (kind, default) in _SETTINGS.items():
        axes[key], kinds[key] = table.get(key, default), kind
    if (outliers := table.get("outliers")) is not None:
        given = (
            named(outliers, _OUTLIERS, "key of outliers") if isinstance(outliers, Mapping) else {}
        )
        if given.keys() != _OUTLIERS.keys():
            raise InputError("outliers is a table of p and size, such as { p = 0.05, size = 5 }")
        for key, kind in _OUTLIERS.items():
            axes[f"outliers.{key}"], kinds[f"outliers.{key}"] = given[key], kind
    return order, axes, kinds


def _label(table: lists.Table, axes: lists.Table, point: lists.Table) -> str:
    if "label" in table:
        swept = {
            key: value for key, value in point.items() if isinstance(axes[key], list | Mapping)
        }
        return lists.label_of(table["label"], swept)
    shown = {
        key: value
        for key, value in point.items()
        if key not in _SETTINGS or value != _SETTINGS[key][1]
    }
    return lists.listing(shown) or "white noise"


def _require_stationary(model: ARMA) -> None:
    try:
        model.require_stationary()
    except InputError as error:
        raise InputError(f'{error}. For a unit or explosive root, set start = "zero"') from None


def _arima(table: lists.Table, sign: float) -> Iterator[_Resolved]:
    order, axes, kinds = _axes(table)
    skip = convert(table.get("skip_nonstationary", False), bool, "skip_nonstationary")
    for given in product(axes, "model"):
        point = {key: convert(value, kinds[key], key) for key, value in given.items()}
        values = [point[name] + 0.0 for name in order.names]  # no negative zero
        point |= dict(zip(order.names, values, strict=True))
        phi, theta, from_rest = values[: order.p], values[order.p :], point["start"] == "zero"
        model = ARMA(phi, [sign * value for value in theta], point["sigma2"], point["mean"])
        is_stationary = model.is_stationary
        if skip and not is_stationary:
            continue
        if not (from_rest or is_stationary):
            _require_stationary(model)
        outliers = (
            {key: point[f"outliers.{key}"] for key in _OUTLIERS} if "outliers.p" in point else None
        )
        settings: dict[str, Any] = {key: point[key] for key in _SETTINGS} | {
            "outliers": outliers,
            "stationary": is_stationary,
        }
        spikes = (outliers["p"], outliers["size"]) if outliers else None
        yield (
            ModelEntry(_label(table, axes, point), phi, theta, **settings),
            ArimaProcess(model, point["d"], point["trend"], from_rest, spikes),
        )


def _truth(given: Any, options: lists.Table) -> dict[str, float]:
    """A value may be the name of an option, and so follow its sweep."""
    truth = {}
    for key, value in convert(given, dict[str, Any], "truth").items():
        name = key.strip().lower()
        if not re.fullmatch(r"(ar|ma)([1-9]|1\d|20)|mean|sigma2", name):
            raise InputError(f'truth has "{key}"; it may have ar1, …, ma1, …, mean and sigma2')
        value = options.get(value, value) if isinstance(value, str) else value
        truth[name] = convert(value, Positive if name == "sigma2" else float, f"truth {name}")
    return truth


def _lags(truth: dict[str, float], kind: str) -> list[float]:
    given = {int(name[2:]): value for name, value in truth.items() if name.startswith(kind)}
    return [given.get(lag, 0.0) for lag in range(1, max(given, default=0) + 1)]


def _own(table: Mapping[str, Any], importer: Importer) -> Iterator[_Resolved]:
    fixed, written = lists.split(table, "name", "label", "call", "truth", "sweep")
    function = importer.function(fixed["call"])
    name = fixed.get("label", fixed.get("name", getattr(function, "__name__", "custom")))
    for swept in product(convert(fixed.get("sweep", {}), dict[str, Any], "sweep"), "sweep"):
        options, label = written | swept, lists.label_of(name, swept)
        takes_errors = "errors" in parameters_of(function)[2:] and "errors" not in options
        require_signature(
            function, "rng", "shape", **options, **({"errors": 0} if takes_errors else {})
        )
        truth = _truth(fixed.get("truth", {}), options)
        call, code = lists.reference_to(fixed["call"]), fingerprint([function, options])
        entry = ModelEntry(
            label,
            _lags(truth, "ar"),
            _lags(truth, "ma"),
            1.0,
            options=storable(options),
            truth=truth,
            call=call,
            code=code,
        )
        yield entry, OwnProcess(label, function, options, takes_errors)


def _expand(item: Any, sign: float, importer: Importer) -> Iterator[_Resolved]:
    if isinstance(item, ARMA):  # which has the plus sign, whatever the study's
        coefficients = {"ar": item.ar.tolist(), "ma": (sign * item.ma).tolist()}
        item = coefficients | {"sigma2": item.sigma2, "mean": item.mean}
    elif callable(item):
        item = {"call": item}
    if not isinstance(item, Mapping):
        raise InputError(f"a model is a table such as {{ ma = [0.5] }}, not {item!r}")
    if any(str(key).lower() == "call" for key in item):
        return _own(item, importer)
    return _arima(named(item, _KEYS, "model key"), sign)


def _warn_of_twins(models: list[_Resolved], sign: float) -> None:
    arimas = (
        (entry, process.model) for entry, process in models if isinstance(process, ArimaProcess)
    )
    suspects = ((entry, model) for entry, model in arimas if abs(model.ma).sum() > 1)
    if twins := [(e, twin) for e, model in suspects if (twin := model.invertible()) is not model]:
        entry, twin = twins[0]
        others = f" (like {len(twins) - 1} other models)" if len(twins) > 1 else ""
        warnings.warn(
            f'model "{entry.label}" is not invertible{others}. Estimators aim at its invertible '
            f"twin, ma = {(sign * twin.ma).round(6).tolist()}, but errors are measured from the "
            "model as written.",
            stacklevel=5,
        )


def resolve_models(given: Any, sign: float, importer: Importer) -> list[_Resolved]:
    """`sign` turns the study's θ into the plus sign."""
    models = lists.expand(given, "models", lambda item: _expand(item, sign, importer))
    _warn_of_twins(models, sign)
    return lists.distinct(models, "models")

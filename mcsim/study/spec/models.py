"""A study's models, from what the user wrote."""

import functools
import warnings
from collections.abc import Iterator, Mapping
from typing import Annotated, Any, Literal

import msgspec
import numpy as np
from msgspec import Meta

from mcsim._checks import InputError, Positive, blaming, convert, named, require_signature, storable
from mcsim.models.arma import ARMA
from mcsim.models.description import ModelEntry, RegressorEntry, SeasonEntry, is_arima_parameter
from mcsim.models.errors import Errors
from mcsim.models.families import FAMILIES, Family
from mcsim.models.orders import MAX_DIFFERENCES, Order, Season
from mcsim.models.processes import ArimaProcess, OwnProcess, Process
from mcsim.study.spec import sweeps
from mcsim.study.spec.additions import Resolved, truth_of, with_additions
from mcsim.study.spec.sweeps import product
from mcsim.usercode.fingerprint import fingerprint
from mcsim.usercode.importing import Importer
from mcsim.usercode.signatures import parameters_of, takes_any_keyword

# The type and the default of each of a model's settings, other than its coefficients.
_SETTINGS: dict[str, tuple[Any, Any]] = {
    "sigma2": (float, 1.0),
    "d": (Annotated[int, Meta(ge=0, le=MAX_DIFFERENCES)], 0),
    "mean": (float, 0.0),
    "trend": (float, 0.0),
    "start": (Literal["stationary", "zero"], "stationary"),
}
_OUTLIERS = {"p": Annotated[float, Meta(ge=0, le=1)], "size": Annotated[float, Meta(ge=0)]}
_SEASONAL_KEYS = ("period", "d", "ar", "ma")
_KEYS = ("ar", "ma", *_SETTINGS, "seasonal", "outliers", "label", "skip_nonstationary")
_ADDITIONS = ("regressors", "transform", "truth")


def _listed(table: sweeps.Table, key: str) -> list[Any]:
    return values if isinstance(values := table.get(key, []), list) else [values]


def _seasonal(table: sweeps.Table) -> sweeps.Table:
    given = table.get("seasonal", {})
    keys = named(given, _SEASONAL_KEYS, "key of seasonal") if isinstance(given, Mapping) else None
    if keys is None or (keys and "period" not in keys):
        raise InputError(
            "seasonal is a table with a period, such as { period = 12, d = 1, ma = [-0.6] }"
        )
    return keys


def _axes(table: sweeps.Table) -> tuple[Order, sweeps.Table, dict[str, Any]]:
    """A model's order, the keys that may be swept, and the type of each key.

    The order has the right numbers of coefficients, but not yet the right differences or period.
    """
    seasonal = _seasonal(table)
    ar, ma, sar, sma = (_listed(part, key) for part in (table, seasonal) for key in ("ar", "ma"))
    order = Order.parse((len(ar), len(ma)), (len(sar), 0, len(sma), 2))
    axes = dict(zip(order.names, ar + ma + sar + sma, strict=True))
    kinds: dict[str, Any] = dict.fromkeys(order.names, float)
    if seasonal:
        axes |= {"period": seasonal["period"], "seasonal.d": seasonal.get("d", 0)}
        kinds |= {"period": int, "seasonal.d": int}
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


def _label(table: sweeps.Table, axes: sweeps.Table, point: sweeps.Table) -> str:
    if "label" in table:
        swept = {
            key: value for key, value in point.items() if isinstance(axes[key], list | Mapping)
        }
        return sweeps.label_of(table["label"], swept)
    shown = {
        key: value
        for key, value in point.items()
        if (key not in _SETTINGS or value != _SETTINGS[key][1])
        and (key, value) != ("seasonal.d", 0)
    }
    return sweeps.listing(shown) or "white noise"


def _require_stationary(model: ARMA) -> None:
    try:
        model.require_stationary()
    except InputError as error:
        raise InputError(f'{error}. For a unit or explosive root, set start = "zero"') from None


def _arima(table: sweeps.Table, sign: float) -> Iterator[Resolved]:
    order, axes, kinds = _axes(table)
    skip = convert(table.get("skip_nonstationary", False), bool, "skip_nonstationary")
    names, season_of = order.names, functools.cache(Season.parse)
    for point in product(axes, "model", kinds):
        # Adding zero turns −0 into 0.
        values = [point[name] + 0.0 for name in names]
        point |= dict(zip(names, values, strict=True))
        phi, theta, sar, sma = order.split(np.array(values))
        season = season_of((len(sar), point.get("seasonal.d", 0), len(sma), point.get("period", 0)))
        model = ARMA(
            phi, sign * theta, point["sigma2"], point["mean"], sar, sign * sma, season.period
        )
        from_rest = point["start"] == "zero"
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
            "seasonal": SeasonEntry(season.period, season.d, sar.tolist(), sma.tolist())
            if season.period
            else None,
        }
        spikes = (outliers["p"], outliers["size"]) if outliers else None
        entry = ModelEntry(_label(table, axes, point), phi.tolist(), theta.tolist(), **settings)
        yield entry, ArimaProcess(model, entry.order.differences, point["trend"], from_rest, spikes)


def _of_family(family: type[Family], item: Mapping[str, Any], sign: float) -> Iterator[Resolved]:
    table = named(item, (*family.KEYS, "sigma2", "label"), "model key")
    typed = family.axes(table) | {"sigma2": (table.get("sigma2", 1.0), Positive)}
    axes = {key: value for key, (value, _) in typed.items()}
    for point in product(axes, "model", {key: kind for key, (_, kind) in typed.items()}):
        label, sigma2 = _label(table, axes, point), point.pop("sigma2")
        process = family.at(point, sigma2, sign)
        yield (
            ModelEntry(label, [], [], sigma2, options=point, description=process.describe(sign)),
            process,
        )


def _lags(truth: dict[str, float], kind: str) -> list[float]:
    names = (name for name in truth if name.startswith(kind) and is_arima_parameter(name))
    given = {int(name[2:]): truth[name] for name in names}
    return [given.get(lag, 0.0) for lag in range(1, max(given, default=0) + 1)]


def _own(table: Mapping[str, Any], importer: Importer) -> Iterator[Resolved]:
    fixed, written = sweeps.split(table, "name", "label", "call", "truth", "sweep")
    function = importer.function(fixed["call"])
    name = fixed.get("label", fixed.get("name", getattr(function, "__name__", "custom")))
    for swept in product(convert(fixed.get("sweep", {}), dict[str, Any], "sweep"), "sweep"):
        options, label = written | swept, sweeps.label_of(name, swept)
        takes_errors = "errors" in parameters_of(function)[2:] and "errors" not in options
        require_signature(
            function, "rng", "shape", **options, **({"errors": 0} if takes_errors else {})
        )
        truth = truth_of(fixed.get("truth", {}), options)
        call, code = sweeps.reference_to(fixed["call"]), fingerprint([function, options])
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


def _added_keys(table: Mapping[str, Any], importer: Importer) -> list[str]:
    """The keys, such as `regressors` and `transform`, that mcsim itself applies to this model. A
    key that a user's process takes as its own option is left out."""
    given = sweeps.split(table, "call", "regressors", "transform")[0]
    if "call" not in given:
        return [*_ADDITIONS]
    function = importer.function(given.pop("call")) if len(given) > 1 else None
    if function is None or takes_any_keyword(function):
        return []
    return [key for key in given if key not in map(str.lower, parameters_of(function))]


def _plain(table: Mapping[str, Any], sign: float, importer: Importer) -> Iterator[Resolved]:
    keys = {str(key).lower() for key in table}
    if "call" in keys:
        return _own(table, importer)
    for family in FAMILIES.values():
        if keys.intersection(family.KEYS):
            return _of_family(family, table, sign)
    return _arima(named(table, (*_KEYS, *_ADDITIONS), "model key"), sign)


def _expand(item: Any, sign: float, importer: Importer) -> Iterator[Resolved]:
    # An `ARMA` object always writes its MA part as 1 + θB, whatever the study's convention.
    if isinstance(item, ARMA):
        coefficients = {"ar": item.ar.tolist(), "ma": (sign * item.ma).tolist()}
        seasonal = {
            "period": item.period,
            "ar": item.sar.tolist(),
            "ma": (sign * item.sma).tolist(),
        }
        item = coefficients | {"sigma2": item.sigma2, "mean": item.mean}
        if seasonal["period"]:
            item["seasonal"] = seasonal
    elif callable(item):
        item = {"call": item}
    if not isinstance(item, Mapping):
        raise InputError(f"a model is a table such as {{ ma = [0.5] }}, not {item!r}")
    additions, table = sweeps.split(item, *_added_keys(item, importer))
    models = _plain(table, sign, importer)
    if not additions:
        return models
    names = sweeps.split(table, "label", "name")[0]
    return with_additions(
        list(models),
        additions,
        lambda keys: _arima(named(keys, _KEYS, "key"), sign),
        importer,
        has_label=bool(names),
    )


def _warn_if_not_invertible(models: list[Resolved], sign: float) -> None:
    arimas = (
        (entry, core.model) for entry, each in models if isinstance(core := each.core, ArimaProcess)
    )
    suspects = ((entry, model) for entry, model in arimas if abs(model.expanded.ma).sum() > 1)
    if mirrored := [
        (e, mirror) for e, model in suspects if (mirror := model.invertible()) is not model
    ]:
        entry, mirror = mirrored[0]
        others = f" (like {len(mirrored) - 1} other models)" if len(mirrored) > 1 else ""
        seasonal = f" and sma = {(sign * mirror.sma).round(6).tolist()}" if len(mirror.sma) else ""
        warnings.warn(
            f'model "{entry.label}" is not invertible{others}. Estimators aim at the invertible '
            f"model with the same spectrum, ma = {(sign * mirror.ma).round(6).tolist()}"
            f"{seasonal}, but errors are measured from the model as written.",
            stacklevel=6,
        )


def resolve_models(given: Any, sign: float, importer: Importer) -> list[Resolved]:
    """Expand what the user wrote under `models` into the study's models. `sign` converts the
    study's θ to the convention 1 + θB."""
    models = sweeps.expand(given, "models", lambda item: _expand(item, sign, importer))
    _warn_if_not_invertible(models, sign)
    return sweeps.distinct(models, "models")


def as_tried(entry: ModelEntry, process: Process, errors: Errors, n: int) -> ModelEntry:
    """Call a user's process once, and return its model's entry with the regressors and the true
    values that it returned."""
    if not isinstance(process.core, OwnProcess):
        return entry
    _, regressors, truths, labels = process.core.example(errors, n)
    if not labels:
        # If there is a true value named beta_NAME for each regressor, those names label the
        # regressors.
        stated = (name for name in [*(entry.truth or ()), *truths] if name.startswith("beta_"))
        labels = tuple(name.removeprefix("beta_") for name in stated)
        numbered = tuple(f"x{number + 1}" for number in range(regressors.shape[2]))
        if len(labels) != len(numbered) or set(labels) == set(numbered):
            labels = numbered
    with blaming(f'model "{entry.label}"'):
        for name in truths.keys() & {*(entry.truth or ()), *entry.betas}:
            raise InputError(
                f'the truth of "{name}" is given both by the study and by its function'
            )
        for label in {each.label for each in entry.regressors}.intersection(labels):
            raise InputError(f'two regressors are called "{label}"')
    own = [RegressorEntry(label, "own") for label in labels]
    return msgspec.structs.replace(entry, regressors=entry.regressors + own, drawn=tuple(truths))

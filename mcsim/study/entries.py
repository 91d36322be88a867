"""The three lists of a study, from what a user wrote to live objects and their manifest entries."""

import collections
import contextlib
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar

import msgspec

from mcsim._checks import InputError, choose, convert, named, plain
from mcsim._text import coefficient_names, printable
from mcsim.estimators.base import MEANS, Order
from mcsim.estimators.registry import Estimator
from mcsim.models.arma import ARMA
from mcsim.models.errors import Errors, resolve_errors
from mcsim.study.design import ErrorsEntry, EstimatorEntry, ModelEntry
from mcsim.study.fingerprint import fingerprint
from mcsim.study.sweeps import MAX_CELLS, product
from mcsim.study.user_code import Importer

_Entry = TypeVar("_Entry", ModelEntry, ErrorsEntry, EstimatorEntry)
_Live = TypeVar("_Live")
_NOT_SWEPT = ("values", "start", "order")


@contextlib.contextmanager
def blaming(field: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{field}: {error}") from error.__cause__


def _expand(given: Any, field: str, expand: Callable[[Any], list[_Live]]) -> list[_Live]:
    expanded: list[_Live] = []
    for index, entry in enumerate(given if isinstance(given, list) else [given]):
        with blaming(f"{field}[{index}]"):
            expanded += expand(entry)
        if len(expanded) > MAX_CELLS:
            raise InputError(f"{field} sweeps past the limit of {MAX_CELLS:,} cells")
    if not expanded:
        raise InputError(f"{field} is empty")
    return expanded


def _by_label(pairs: list[tuple[_Entry, _Live]], field: str) -> dict[str, tuple[_Entry, _Live]]:
    for label, count in collections.Counter(entry.label for entry, _ in pairs).items():
        if count > 1:
            raise InputError(f'{field} has "{label}" twice; remove one, or give it another label')
    return {entry.label: (entry, live) for entry, live in pairs}


def _shown(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_shown, value))}]"
    return str(value).lower() if isinstance(value, bool) else str(value).removesuffix(".0")


def _listing(options: Mapping[str, Any]) -> str:
    return ", ".join(f"{key}={_shown(value)}" for key, value in options.items() if key != "values")


def _with_options(name: str, options: Mapping[str, Any]) -> str:
    return f"{name}({listing})" if (listing := _listing(options)) else name


def _own_label(label: Any, swept: Mapping[str, Any]) -> str:
    if not (text := convert(label, str, "label").strip()):
        raise InputError("label is empty")
    return _with_options(text, swept)


def _split(
    entry: Mapping[str, Any], keys: tuple[str, ...]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The given keys, in any letter case, and the rest."""
    picked = {key.lower(): value for key, value in entry.items() if key.lower() in keys}
    return picked, {key: value for key, value in entry.items() if key.lower() not in keys}


def _sweep(options: dict[str, Any]) -> Iterator[tuple[dict[str, Any], dict[str, Any]]]:
    """Each combination of the options, with those of them that vary."""
    axes = {
        key: value
        for key, value in options.items()
        if isinstance(value, list | Mapping) and key.lower() not in _NOT_SWEPT
    }
    for swept in product(axes, "option"):
        yield options | swept, swept


def _reference(call: Any) -> str:
    name = getattr(call, "__qualname__", type(call).__name__)
    return call if isinstance(call, str) else f"{getattr(call, '__module__', '?')}:{name}"


def resolve_models(given: Any, sign: float) -> dict[str, tuple[ModelEntry, ARMA]]:
    def expand(entry: Any) -> list[tuple[ModelEntry, ARMA]]:
        if isinstance(entry, ARMA):  # which has the plus sign, whatever the study's
            if entry.mean:
                raise InputError("a study's models have mean zero")
            entry = {
                "ar": entry.ar.tolist(),
                "ma": (sign * entry.ma).tolist(),
                "sigma2": entry.sigma2,
            }
        if not isinstance(entry, Mapping):
            raise InputError(f"a model is a table such as {{ ma = [0.5] }}, not {entry!r}")
        table = named(entry, ("ar", "ma", "sigma2", "label", "skip_nonstationary"), "model key")
        ar, ma = (v if isinstance(v := table.get(key, []), list) else [v] for key in ("ar", "ma"))
        Order.parse((len(ar), len(ma)))
        names = coefficient_names(len(ar), len(ma))
        axes = dict(zip(names, ar + ma, strict=True)) | {"sigma2": table.get("sigma2", 1.0)}
        skip = convert(table.get("skip_nonstationary", False), bool, "skip_nonstationary")
        found = []
        for point in product(axes, "coefficient"):
            point = {key: convert(value, float, key) + 0.0 for key, value in point.items()}
            values = [point[name] for name in names]
            model = ARMA(values[: len(ar)], [sign * v for v in values[len(ar) :]], point["sigma2"])
            if not model.is_stationary and skip:
                continue
            model.require_stationary()
            shown = {key: value for key, value in point.items() if (key, value) != ("sigma2", 1)}
            label = _listing(shown) or "white noise"
            if "label" in table:
                swept = {k: v for k, v in point.items() if isinstance(axes[k], list | Mapping)}
                label = _own_label(table["label"], swept)
            found.append(
                (ModelEntry(label, values[: len(ar)], values[len(ar) :], model.sigma2), model)
            )
        return found

    models = _by_label(_expand(given, "models", expand), "models")
    twins = [
        label
        for label, (_, model) in models.items()
        if abs(model.ma).sum() > 1 and model.invertible() is not model
    ]
    if twins:
        entry, model = models[twins[0]]
        others = f" (like {len(twins) - 1} other models)" if len(twins) > 1 else ""
        warnings.warn(
            f'model "{printable(entry.label)}" is not invertible{others}. Estimators aim at '
            "its invertible "
            f"twin, ma = {(sign * model.invertible().ma).round(6).tolist()}, but errors are "
            "measured from the model as written.",
            stacklevel=4,
        )
    return models


def resolve_distributions(given: Any, importer: Importer) -> dict[str, tuple[ErrorsEntry, Errors]]:
    def expand(entry: Any) -> list[tuple[ErrorsEntry, Errors]]:
        if not isinstance(entry, Mapping):
            errors = resolve_errors(entry)
            shown = errors.options if hasattr(entry, "dist") else {}
            return [
                described(errors, _with_options(errors.name.removeprefix("scipy."), shown), entry)
            ]
        fixed, options = _split(entry, ("name", "label", "call"))
        label, reference = fixed.pop("label", None), fixed.get("call")
        if reference is not None:
            fixed["call"] = importer.function(reference)
        found = []
        for point, swept in _sweep(options):
            errors = resolve_errors(fixed | point)
            shown = {key.lower(): value for key, value in point.items()}
            default = _with_options(errors.name.removeprefix("scipy."), shown)
            found.append(
                described(errors, default if label is None else _own_label(label, swept), reference)
            )
        return found

    def described(errors: Errors, label: str, reference: Any) -> tuple[ErrorsEntry, Errors]:
        mean = None if errors.law.mean is None else errors.mean
        source = (_reference(reference), fingerprint(errors.call)) if errors.call else ()
        return ErrorsEntry(
            label, errors.name, errors.options, errors.standardize, mean, errors.variance, *source
        ), errors

    return _by_label(_expand(given, "errors", expand), "errors")


def fitted_order(value: Any) -> tuple[int, int] | None:
    if value is None:
        return None
    order = Order.parse(value)
    if order.d:
        raise InputError(f"order = {value}: a study's series are stationary, so d must be 0")
    return order.p, order.q


def resolve_estimators(
    given: Any, importer: Importer, mean: str, order: tuple[int, int] | None
) -> dict[str, tuple[EstimatorEntry, Estimator]]:
    def expand(entry: Any) -> list[tuple[EstimatorEntry, Estimator, str | None]]:
        if not isinstance(entry, Mapping):
            entry = {"call" if callable(entry) else "name": entry}
        fixed, options = _split(entry, ("name", "label", "call"))
        if "name" not in fixed and "call" not in fixed:
            raise InputError("an estimator needs a name")
        call = importer.function(fixed["call"]) if "call" in fixed else None
        found = []
        for point, swept in [(options, {})] if call else _sweep(options):
            own, rest = _split(point, ("mean", "order"))
            estimator = Estimator.create(call or fixed["name"], rest)
            name = _own_label(fixed["name"], {}) if call and "name" in fixed else estimator.name
            source = (_reference(fixed["call"]), fingerprint([call, rest])) if call else ()
            described = EstimatorEntry(
                _own_label(fixed["label"], swept) if "label" in fixed else name,
                name,
                msgspec.to_builtins(
                    plain(estimator.options), enc_hook=lambda o: type(o).__name__, str_keys=True
                ),
                choose(own.get("mean", mean), MEANS, "mean"),
                fitted_order(own.get("order")) or order,
                estimator.efficient,
                *source,
            )
            longer = _with_options(name, {key.lower(): value for key, value in point.items()})
            found.append(
                (
                    described,
                    Estimator(name, estimator.options, call),
                    None if "label" in fixed else longer,
                )
            )
        return found

    expanded = _expand(given, "estimators", expand)
    uses = collections.Counter(entry.label for entry, _, _ in expanded)
    labelled = [
        (
            msgspec.structs.replace(entry, label=longer)
            if longer and uses[entry.label] > 1
            else entry,
            estimator,
        )
        for entry, estimator, longer in expanded
    ]
    return _by_label(labelled, "estimators")

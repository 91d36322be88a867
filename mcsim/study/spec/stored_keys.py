"""From a stored design back to the keys of a study, and to a study file that runs it again."""

import itertools
import json
import math
import re
from collections.abc import Iterator, Mapping
from typing import Any

import msgspec

from mcsim._checks import InputError, plain
from mcsim.estimators.registry import KINDS, METHODS, Estimator
from mcsim.models.description import ErrorsEntry, ModelEntry
from mcsim.study.design import Design
from mcsim.study.entries import WALD, EstimatorEntry, StatisticEntry
from mcsim.study.spec.sweeps import Table, alternatives, label_of, listing
from mcsim.usercode.fingerprint import fingerprint
from mcsim.usercode.importing import Importer

_LEAST_SWEPT = 5
_SETTINGS = (
    "title", "seed", "reps", "n", "convention", "information", "level", "criterion_lags",
    "precision", "summary_only",
)  # fmt: skip


def _stated(table: Table) -> Table:
    return {key: plain(value) for key, value in table.items() if value is not None}


def _users_options(entry: ModelEntry | ErrorsEntry | EstimatorEntry | StatisticEntry) -> Table:
    """The options that a user's function is called with, including any that is None."""
    moments = ("mean", "variance") if isinstance(entry, ErrorsEntry) else ()
    return {k: v for k, v in entry.options.items() if k not in moments} if entry.call else {}


def _label(label: str, name: str, options: Table) -> str | None:
    """The label to write in a study file, or None if it is the default one. A default label is left
    out so that it follows any later edit of the options."""
    return None if label == label_of(name, options) else label


def _added_keys(entry: ModelEntry) -> Table:
    regressors = [
        _stated(
            {
                "name": None if each.model else each.kind,
                "label": None if each.label == each.kind and not each.model else each.label,
                "model": each.model and model_keys(each.model),
                "at": each.at,
                "coefficient": each.coefficient,
            }
        )
        for each in entry.regressors
        if each.kind != "own"
    ]
    keys: Table = {"regressors": regressors or None, "truth": entry.truth or None}
    if transform := entry.transform:
        batch = {} if transform.batch else {"batch": False}
        keys["transform"] = {"call": transform.call} | transform.options | batch
    return _stated(keys)


def model_keys(entry: ModelEntry) -> Table:
    return _plain_model_keys(entry) | _added_keys(entry)


def _plain_model_keys(entry: ModelEntry) -> Table:
    if entry.call:
        return {"name": entry.label, "call": entry.call} | entry.options
    if entry.description:
        return {"label": entry.label} | entry.description.table | {"sigma2": entry.sigma2}
    usual = ModelEntry("", [], [], 1.0)
    keys = "label", "ar", "ma", "sigma2", "d", "mean", "trend", "start", "outliers"
    table = {key: getattr(entry, key) for key in keys if getattr(entry, key) != getattr(usual, key)}
    defaults = usual.settings | {"seasonal.d": 0}
    shown = {k: v for k, v in entry.settings.items() if k not in defaults or v != defaults[k]}
    if entry.label == (listing(shown) or "white noise"):
        del table["label"]
    return _stated(table | {"seasonal": msgspec.to_builtins(entry.seasonal)})


def _as_range(values: list[float]) -> Any:
    if len(values) == 1:
        return values[0]
    evenly = {"from": values[0], "to": values[-1], "count": len(values)}
    return evenly if len(values) >= _LEAST_SWEPT and alternatives(evenly, "") == values else values


def _as_sweep(models: list[ModelEntry]) -> dict[str, Any] | None:
    """Write several ARMA models as one sweep, if they are every combination of their coefficients'
    values and have the labels that such a sweep gives. Otherwise return None."""
    first = models[0]
    if len(models) < _LEAST_SWEPT or first.call or first.description:
        return None
    points = [(*model.ar, *model.ma) for model in models]
    axes = [list(dict.fromkeys(values)) for values in zip(*points, strict=True)]
    if math.prod(map(len, axes)) != len(points) or points != list(itertools.product(*axes)):
        return None
    names = first.order.names[: len(axes)]
    settings = (listing(dict(zip(names, point, strict=True))) for point in points)
    if not all(f"{m.label},".startswith(f"{s},") for m, s in zip(models, settings, strict=True)):
        return None
    swept = [_as_range(values) for values in axes]
    coefficients = {"ar": swept[: len(first.ar)] or None, "ma": swept[len(first.ar) :] or None}
    return _stated(model_keys(first) | coefficients | {"label": None})


def _models(models: list[ModelEntry]) -> Iterator[dict[str, Any]]:
    def apart_from_coefficients(model: ModelEntry) -> ModelEntry:
        return msgspec.structs.replace(
            model, label="", ar=[0] * len(model.ar), ma=[0] * len(model.ma)
        )

    for _, run in itertools.groupby(models, apart_from_coefficients):
        alike = list(run)
        sweep = _as_sweep(alike)
        yield from [sweep] if sweep else map(model_keys, alike)


def errors_keys(entry: ErrorsEntry) -> Table:
    scaling = {} if entry.standardize else {"standardize": False}
    label = entry.label if entry.call else _label(entry.label, entry.name, entry.options | scaling)
    return _stated(
        {"name": entry.name, "label": label, "call": entry.call} | entry.options | scaling
    ) | _users_options(entry)


def _procedure_keys(entry: EstimatorEntry | StatisticEntry, options: Table) -> Table:
    label = None if entry.label == entry.name else entry.label
    fixed = {"name": entry.name, "label": label, "call": entry.call}
    batch = {"batch": None if entry.batch else False}
    return _stated(fixed | options | batch) | _users_options(entry)


def _fitting_keys(entry: EstimatorEntry) -> Table:
    order = entry.order and [entry.order[0], entry.d, entry.order[1]]
    return {"mean": entry.mean, "order": order, "seasonal_order": entry.season}


def keys_of(design: Design) -> Table:
    """The keys of a study with this design.

    A grid of coefficients becomes a sweep again. A setting that all the estimators share becomes a
    key of the study.
    """
    fitting = [_fitting_keys(entry) for entry in design.estimators]
    first = fitting[0] if fitting else {}
    shared = {
        key: value for key, value in first.items() if all(each[key] == value for each in fitting)
    }
    estimators = []
    for entry, own in zip(design.estimators, fitting, strict=True):
        is_built_in = not entry.call and entry.name in METHODS
        defaults = Estimator.create(entry.name).options if is_built_in else {}
        options = {k: v for k, v in entry.options.items() if k not in defaults or v != defaults[k]}
        if entry.interval != WALD:
            options |= {"interval": entry.interval, "resamples": entry.resamples}
        estimators.append(
            _procedure_keys(entry, options | {k: own[k] for k in own if k not in shared})
        )
    lists = {
        "models": list(_models(design.models)),
        "errors": [*map(errors_keys, design.errors)],
        "estimators": estimators,
        "statistics": [_procedure_keys(entry, entry.options) for entry in design.statistics]
        or None,
    }
    return _stated({key: getattr(design, key) for key in _SETTINGS} | shared | lists)


def _repeats_stored_options(item: Any, entry: Any) -> bool:
    """Whether a user has left an entry's options as they were loaded from the folder.

    An option that is None may be a value that JSON could not store, so it counts as left alone even
    if other options have been changed.
    """
    if not (isinstance(item, Mapping) and item.get("call") == entry.call):
        return False
    options = _users_options(entry)
    same = [
        key
        for key, value in options.items()
        if key in item and fingerprint(item[key]) == fingerprint(value)
    ]
    has_its_label = item.get("label", item.get("name")) == entry.label
    has_none = any(item[key] is None for key in same)
    return len(same) == len(options) or (has_its_label and has_none)


def _not_restored(owner: str, options: Table) -> InputError:
    return InputError(
        f"the options of {owner} ({', '.join(options)}) cannot be restored from the results "
        "folder. Either one has a value that a folder does not keep exactly, such as infinity or a "
        "NumPy array, or the function has been edited. Run the original study, or give those "
        "options their values again."
    )


def refuse_altered_options(keys: Mapping[str, Any], stored: Design, importer: Importer) -> None:
    """Refuse to run a stored study if the options of a user's function were not stored exactly.

    A design holds them as JSON, where infinity is null and an array is a list. The fingerprint of
    the function and its options shows whether anything was lost.
    """

    def is_as_stored(entry: Any, options: Table) -> bool:
        return fingerprint([importer.function(entry.call), options]).startswith(entry.code)

    written = fingerprint(keys["models"])
    for model in stored.models if written == fingerprint(keys_of(stored)["models"]) else ():
        own = model.transform
        if own and own.options and not is_as_stored(own, own.options):
            raise _not_restored(f'the transform of "{model.label}"', own.options)
    for field in ("models", "errors", "estimators", "statistics"):
        items = keys[field] if isinstance(keys[field], list) else [keys[field]]
        for entry in getattr(stored, field):
            if not (options := _users_options(entry)):
                continue
            is_repeated = any(_repeats_stored_options(item, entry) for item in items)
            if is_repeated and not is_as_stored(entry, options):
                raise _not_restored(f'"{entry.label}"', options)


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        pairs = (
            f"{key if re.fullmatch('[A-Za-z0-9_-]+', key) else _toml(key)} = {_toml(item)}"
            for key, item in value.items()
            if item is not None
        )
        return f"{{ {', '.join(pairs)} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_toml, value))}]"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def beyond_a_study_file(design: Design, written: Mapping[str, Any] | None) -> list[str]:
    """The labels of the entries that a study file from `to_toml` might fail to run again.

    `written` is the study's keys as the user wrote them, or None if the folder could not keep them.
    A function is then known only by its name, which may be that of a lambda, a closure or a
    function in a script, and its options may not have been stored exactly.
    """

    def is_lost(call: str | None, options: Table) -> bool:
        # TOML has no way to write None.
        has_none = re.search(r"\bnull\b", json.dumps(options, default=str))
        return bool(call and (written is None or call.startswith("__main__:") or has_none))

    built_in = {name for methods in KINDS.values() for name in methods}
    lost = [entry.label for entry in design.estimators if entry.method not in (None, *built_in)]
    for entries in (design.models, design.errors, design.estimators, design.statistics):
        lost += [entry.label for entry in entries if is_lost(entry.call, _users_options(entry))]
    transforms = (model.transform for model in design.models if model.transform)
    lost += [each.name for each in transforms if is_lost(each.call, each.options)]
    return list(dict.fromkeys(lost))


def to_toml(design: Design) -> str:
    lines = []
    for key, value in keys_of(design).items():
        if key in ("models", "errors", "estimators", "statistics"):
            lines += [f"{key} = [", *(f"    {_toml(entry)}," for entry in value), "]"]
        else:
            lines.append(f"{key} = {_toml(value)}")
    return "\n".join(lines) + "\n"

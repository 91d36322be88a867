"""What a model of any kind may add to its process: regressors, a transform, and named truths."""

import itertools
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import msgspec

from mcsim._checks import (
    InputError,
    Positive,
    blaming,
    choose,
    convert,
    named,
    require_signature,
    storable,
)
from mcsim.models.description import (
    ModelEntry,
    RegressorEntry,
    TransformEntry,
    is_arima_parameter,
    parameter_name,
)
from mcsim.models.processes import Process
from mcsim.models.regression import FIXED_REGRESSORS, RegressionProcess
from mcsim.models.transforms import TransformedProcess
from mcsim.study.spec import sweeps
from mcsim.study.spec.sweeps import Table, alternatives
from mcsim.usercode.fingerprint import fingerprint
from mcsim.usercode.importing import Importer

Resolved = tuple[ModelEntry, Process]
# A function that expands the table of an ARIMA model into all the models that it sweeps.
ExpandArima = Callable[[Mapping[str, Any]], Iterator[Resolved]]

_USUAL_PLACE, _MOST_REGRESSORS = 0.5, 50
_EXAMPLE = '{ name = "step", at = 0.5, coefficient = 2 }'


def truth_of(given: Any, settings: Table) -> dict[str, float]:
    """Parse the true values that a model states under its key `truth`. A value may be the name of
    one of its settings, and then follows that setting through a sweep."""
    truth = {}
    for key, value in convert(given, dict[str, Any], "truth").items():
        with blaming("truth"):
            name = parameter_name(key)
        if isinstance(value, str):
            if value not in settings:
                raise InputError(f'truth {name} = "{value}": the model has no option of that name')
            value = settings[value]
        truth[name] = convert(value, Positive if name == "sigma2" else float, f"truth {name}")
    return truth


class _Regressor(NamedTuple):
    entry: RegressorEntry
    source: Process | None


def _places(table: Table, kind: str) -> list[float | None]:
    if kind not in ("step", "ramp"):
        if "at" in table:
            raise InputError("only a step or a ramp takes the key at")
        return [None]
    places = [convert(at, float, "at") for at in alternatives(table.get("at", _USUAL_PLACE), "at")]
    for at in places:
        if not 0 < at < 1:
            raise InputError(f"at = {at:g}: it is a share of n, and so must be between 0 and 1")
    return places


def _one_regressor(item: Any, arima: ExpandArima) -> list[_Regressor]:
    """All the regressors that one entry of the list stands for, once its sweeps are expanded."""
    if not isinstance(item, Mapping):
        raise InputError(f"a regressor is a table such as {_EXAMPLE}, not {item!r}")
    table = named(item, ("name", "label", "coefficient", "at", "model"), "key of a regressor")
    if ("name" in table) == ("model" in table):
        raise InputError('a regressor needs either a name ("trend", "step" or "ramp") or a model')
    kind = choose(table["name"], FIXED_REGRESSORS, "regressor") if "name" in table else "model"
    if kind == "model" and "label" not in table:
        raise InputError('a regressor that has a model needs a label, such as "x"')
    label = convert(table.get("label", kind), str, "label").strip()
    if not re.fullmatch(r"\w+", label):
        raise InputError(f'the label "{label}" names a parameter, so use letters, digits and _')
    if "coefficient" not in table:
        raise InputError(f'the regressor "{label}" needs a coefficient, which may be 0')
    coefficients = alternatives(table["coefficient"], "coefficient")
    models: list[Any] = [(None, None)]
    if kind == "model":
        with blaming("model"):
            if not isinstance(table["model"], Mapping):
                raise InputError("it is the table of an ARIMA model, such as { d = 1 }")
            models = list(arima(table["model"]))
    return [
        _Regressor(
            RegressorEntry(label, kind, convert(value, float, "coefficient") + 0.0, at, model),
            source,
        )
        for value, at, (model, source) in itertools.product(
            coefficients, _places(table, kind), models
        )
    ]


def _regressor_sets(given: Any, arima: ExpandArima) -> list[tuple[_Regressor, ...]]:
    choices = []
    for index, item in enumerate(given if isinstance(given, list) else [given]):
        with blaming(f"regressors[{index}]"):
            choices.append(_one_regressor(item, arima))
            if not choices[-1]:
                raise InputError("none of the models that it sweeps is stationary")
    if len(choices) > _MOST_REGRESSORS:
        raise InputError(f"{len(choices)} regressors are past the limit of {_MOST_REGRESSORS}")
    labels = [each[0].entry.label.lower() for each in choices]
    if repeated := next((label for label in labels if labels.count(label) > 1), None):
        raise InputError(f'two regressors are called "{repeated}". Give each a label of its own')
    places = sweeps.product({str(i): [*range(len(c))] for i, c in enumerate(choices)}, "regressors")
    return [tuple(choices[int(i)][place] for i, place in each.items()) for each in places]


class _Transform(NamedTuple):
    entry: TransformEntry
    function: Callable[..., Any]
    options: Table


def _transforms(given: Any, importer: Importer) -> Iterator[_Transform]:
    table = given if isinstance(given, Mapping) else {"call": given}
    fixed, written = sweeps.split(table, "call", "sweep", "batch")
    if "call" not in fixed:
        raise InputError('it is "module:function", or a table that has that as its call')
    function = importer.function(fixed["call"])
    name, batch = getattr(function, "__name__", "custom"), fixed.get("batch", True)
    for swept in sweeps.product(convert(fixed.get("sweep", {}), dict[str, Any], "sweep"), "sweep"):
        options = written | swept
        require_signature(function, "rng", "x", **options)
        call, code = sweeps.reference_to(fixed["call"]), fingerprint([function, options])
        entry = TransformEntry(name, call, code, storable(options), convert(batch, bool, "batch"))
        yield _Transform(entry, function, options)


def _extended(label: str, shown: Table, *, is_named: bool) -> str:
    if not (listing := sweeps.listing(shown)):
        return label
    if not is_named:
        return f"{label}, {listing}"
    return f"{label[:-1]}, {listing})" if label.endswith(")") else f"{label}({listing})"


def _told(entry: ModelEntry) -> Table:
    """The settings of a model's regressors and transform that appear in its default label."""
    usual = ModelEntry("", [], [], 1.0).settings | {"at": _USUAL_PLACE, "seasonal.d": 0}
    defaults = {f"{x.label}.{key}": value for x in entry.regressors for key, value in usual.items()}
    return {k: v for k, v in entry.added_settings.items() if k not in defaults or v != defaults[k]}


def _with_truth(entry: ModelEntry, given: Any) -> ModelEntry:
    truth = truth_of(given, entry.settings)
    for name in truth:
        if is_arima_parameter(name) or name in entry.names:
            raise InputError(f'truth has "{name}", but the model itself sets the truth of that')
    return msgspec.structs.replace(entry, truth=truth or None)


def with_additions(
    models: list[Resolved], keys: Table, arima: ExpandArima, importer: Importer, *, has_label: bool
) -> Iterator[Resolved]:
    """Add regressors and a transform to each model. If their settings are swept, yield a model for
    each combination."""
    sets = (
        _regressor_sets(keys["regressors"], arima) if keys.get("regressors") is not None else [()]
    )
    transforms: list[Any] = [None]
    if keys.get("transform") is not None:
        with blaming("transform"):
            transforms = list(_transforms(keys["transform"], importer))
    sweeps.require_few(len(models) * len(sets) * len(transforms), "model")
    combinations = list(itertools.product(sets, transforms))
    for plain, base in models:
        entries = [
            msgspec.structs.replace(
                plain, regressors=[x.entry for x in chosen], transform=transform and transform.entry
            )
            for chosen, transform in combinations
        ]
        first = entries[0].added_settings
        swept = {k for each in entries for k, v in each.added_settings.items() if v != first.get(k)}
        for entry, (chosen, transform) in zip(entries, combinations, strict=True):
            shown = {k: v for k, v in entry.added_settings.items() if k in swept}
            label = _extended(
                entry.label,
                shown if has_label else _told(entry),
                is_named=has_label or bool(entry.call),
            )
            entry, process = msgspec.structs.replace(entry, label=label), base
            if "truth" in keys:
                entry = _with_truth(entry, keys["truth"])
            if entry.trend and any(x.kind == "trend" for x in entry.regressors):
                raise InputError("it has both the key trend and the regressor trend; keep one")
            if twice := set(entry.betas) & set(entry.truth or ()):
                raise InputError(f'truth has "{twice.pop()}", which its regressor sets already')
            if chosen:
                sources = {x.entry.label: x.source for x in chosen if x.source}
                process = RegressionProcess(process, tuple(entry.regressors), sources)
            if transform:
                process = TransformedProcess(
                    label, process, transform.function, transform.options, transform.entry.batch
                )
            yield entry, process

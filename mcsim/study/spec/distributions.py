"""A study's error distributions."""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any

from mcsim.models.description import ErrorsEntry
from mcsim.models.errors import Errors, resolve_errors
from mcsim.study.spec import sweeps
from mcsim.usercode.fingerprint import fingerprint
from mcsim.usercode.importing import Importer


def _default_label(errors: Errors, options: sweeps.Table) -> str:
    return sweeps.label_of(errors.name.removeprefix("scipy."), options)


def _described(errors: Errors, label: str, call: Any) -> tuple[ErrorsEntry, Errors]:
    mean = None if errors.law.mean is None else errors.mean
    code = [errors.call, errors.arguments] if errors.arguments else errors.call
    entry = ErrorsEntry(
        label,
        errors.name,
        errors.options,
        errors.standardize,
        mean,
        errors.variance,
        call=sweeps.reference_to(call) if errors.call else None,
        code=fingerprint(code) if errors.call else None,
        independent=not errors.law.garch,
    )
    return entry, errors


def _sweep(options: sweeps.Table) -> Iterator[tuple[sweeps.Table, sweeps.Table]]:
    """Yield each combination of a distribution's swept options, including those of the shocks that
    drive GARCH errors. Each comes with a second table, of just the options that vary."""
    nested, options = sweeps.split(options, "shocks")
    if not nested:
        yield from sweeps.sweep(options)
        return
    items = nested["shocks"] if isinstance(nested["shocks"], list) else [nested["shocks"]]
    choices: list[Any] = []
    for item in items:
        choices += (
            [point for point, _ in sweeps.sweep(dict(item))]
            if isinstance(item, Mapping)
            else [item]
        )
    for (point, swept), shocks in itertools.product(sweeps.sweep(options), choices):
        yield point | {"shocks": shocks}, swept | ({"shocks": shocks} if len(choices) > 1 else {})


def _expand(item: Any, importer: Importer) -> Iterator[tuple[ErrorsEntry, Errors]]:
    if not isinstance(item, Mapping):
        errors = resolve_errors(item)
        is_frozen = hasattr(item, "dist")
        yield _described(errors, _default_label(errors, errors.options if is_frozen else {}), item)
        return
    fixed, options = sweeps.split(item, "name", "label", "call")
    label, call = fixed.pop("label", None), fixed.get("call")
    # A user's function gets its options as they are written, so a list is not expanded as a sweep.
    if call is not None:
        options, arguments = sweeps.split(options, "mean", "variance", "standardize")
        fixed |= arguments | {"call": importer.function(call)}
    brief = {
        key: value
        for key, value in fixed.items()
        if key not in ("name", "call") and isinstance(value, str | int | float)
    }
    for point, swept in _sweep(options):
        errors = resolve_errors(fixed | point)
        shown = (
            _default_label(errors, point | brief)
            if label is None
            else sweeps.label_of(label, swept)
        )
        yield _described(errors, shown, call)


def resolve_distributions(given: Any, importer: Importer) -> list[tuple[ErrorsEntry, Errors]]:
    expanded = sweeps.expand(given, "errors", lambda item: _expand(item, importer))
    return sweeps.distinct(expanded, "errors")

"""Simulating one replication of a stored study again."""

import warnings
from pathlib import Path

import msgspec

from mcsim._checks import InputError, Whole, convert
from mcsim.kernels.layout import Array
from mcsim.models.description import ErrorsEntry, ModelEntry
from mcsim.study.running.batch import Batch
from mcsim.study.spec.distributions import resolve_distributions
from mcsim.study.spec.grid import Components
from mcsim.study.spec.models import as_tried, resolve_models
from mcsim.study.spec.stored_keys import errors_keys, model_keys
from mcsim.study.spec.study import Study, as_study
from mcsim.study.storage.manifest import Manifest
from mcsim.study.storage.resuming import changed_libraries, changes
from mcsim.usercode.importing import Importer


def series_of(
    manifest: Manifest,
    model: str,
    errors: str,
    n: int | None,
    replication: int,
    study: Study | str | Path | None,
) -> Array:
    """`study` supplies any function of the user's, and must define it as the stored study did."""
    stored = manifest.study
    if (n is None and len(stored.n) > 1) or (n is not None and n not in stored.n):
        raise InputError(
            f"n must be one of the study's sample sizes: {', '.join(map(str, stored.n))}"
        )
    if (replication := convert(replication, Whole, "replication")) >= stored.reps:
        raise InputError(
            f"replication = {replication:,}, but they run from 0 to {stored.reps - 1:,}"
        )
    design = stored.narrowed(errors, int(n or stored.n[0]), [model])
    entries: dict[str, ModelEntry | ErrorsEntry] = {
        "model": design.models[0],
        "distribution": design.errors[0],
    }
    components, importer = Components({}, {}, {}, {}), Importer(Path.cwd())
    is_own = {"model": design.models[0].has_user_code, "distribution": design.errors[0].call}
    if own := {kind: entry for kind, entry in entries.items() if is_own[kind]}:
        kind, entry = next(iter(own.items()))
        if study is None:
            raise InputError(
                f'the {kind} "{entry.label}" uses a function of your own, and loading results runs '
                "none of those. Pass the study that made them, as study=..."
            )
        given = as_study(study)
        for kind, entry in own.items():
            others = given._draft.models if kind == "model" else given._draft.errors
            now = next((other for other in others if other.label == entry.label), None)
            if isinstance(now, ModelEntry):
                law = next(iter(given._components.errors.values()))
                now = as_tried(now, given._components.models[model], law, design.n[0])
            missing = [f'it has no {kind} "{entry.label}"']
            for fault in changes(kind, entry, now) if now else missing:
                raise InputError(f"the study is not the one that made these results: {fault}")
        components, importer = given._components, given._importer
    with warnings.catch_warnings(action="ignore"):  # the run has given them already
        if "model" not in own:
            ((_, process),) = resolve_models(model_keys(design.models[0]), stored.ma_sign, importer)
            components = components._replace(models={model: process})
        if "distribution" not in own:
            ((_, law),) = resolve_distributions(errors_keys(design.errors[0]), importer)
            components = components._replace(errors={errors: law})
    for change in changed_libraries(msgspec.structs.replace(manifest, study=design)):
        warnings.warn(f"The series may differ from the run's: {change}.", stacklevel=3)
    with importer, Batch(design, components, range(replication, replication + 1)) as batch:
        return batch.rows()[batch.wanted][0]

"""Stored standard errors that a later release has corrected.

The estimates beside them are right, so such a folder still resumes, and a note offers `redo`. A
method whose estimates are corrected gets a new `revision` instead, which refuses the folder.
"""

from collections.abc import Callable
from typing import NamedTuple

from mcsim._spelling import option
from mcsim._text import joined
from mcsim.study.design import Design
from mcsim.study.entries import EstimatorEntry
from mcsim.study.storage.manifest import Manifest, release_number


class Correction(NamedTuple):
    release: str
    """The first release of mcsim that has the correction."""
    fault: str
    """What was wrong with the standard errors, in words that complete "They were …"."""
    may_affect: Callable[[EstimatorEntry, Design], bool]


def _rests_on_ties(entry: EstimatorEntry, design: Design) -> bool:
    return entry.method in ("rank", "ml-t", "mm")


def _has_mean_and_ma(entry: EstimatorEntry, design: Design) -> bool:
    is_observed = design.information == "observed" and entry.has_se and entry.mean == "estimate"
    if not ("se_mean" in entry.gives or is_observed) or entry.method == "reml":
        return False
    models = (family[0] for family in design.families if family[0].family not in entry.left_out)
    return any(entry.order_for(model).ma_lags and not model.regressors for model in models)


CORRECTIONS = (
    Correction("1.2.0", "far too small where many residuals are tied", _rests_on_ties),
    Correction(
        "1.3.0",
        "missing or too small where a fit with a mean has an MA root of 1",
        _has_mean_and_ma,
    ),
)


def _predating(manifest: Manifest, correction: Correction) -> list[str]:
    return [
        entry.label
        for entry in manifest.study.estimators
        if release_number(manifest.release_of(entry.label)) < release_number(correction.release)
        and correction.may_affect(entry, manifest.study)
    ]


def predating_estimators(manifest: Manifest) -> set[str]:
    """The estimators whose stored standard errors predate any correction."""
    return {label for each in CORRECTIONS for label in _predating(manifest, each)}


def correction_notes(manifest: Manifest) -> list[str]:
    """A note for each correction that some of a folder's standard errors predate."""
    notes = []
    for correction in CORRECTIONS:
        labels, (release, fault, _) = _predating(manifest, correction), correction
        if labels:
            notes.append(
                f"The stored standard errors of {joined(labels)} predate a correction in mcsim "
                f"{release}. They were {fault}, which lowers the coverage. The estimates are "
                "right. To compute the standard errors again, run the study with "
                f"{option('redo', labels if len(labels) > 1 else labels[0])}."
            )
    return notes

"""The notes under the tables, on the replications, the intervals and the fits that went wrong."""

import itertools
import re
from collections.abc import Iterable

import numpy as np
import pyarrow as pa

from mcsim._text import joined
from mcsim.report.data import ReportData
from mcsim.report.labels import STORED_NAMES, DisplayNames
from mcsim.study.entries import WALD, EstimatorEntry, is_coefficient
from mcsim.study.measures.ranking import Mask
from mcsim.study.measures.registry import wald_multiplier
from mcsim.study.pieces import OWN_MESSAGE
from mcsim.study.storage.corrections import correction_notes

# A note singles out an estimator's worst cell only if at least this share of its fits went wrong.
_NOTABLE_SHARE = 0.05
_MEAN_IS = {"zero": "taken as zero", "sample": "set to the sample mean", "estimate": "estimated"}


def first_messages(table: pa.Table, by: str) -> dict[str, str]:
    """The first error message from each user's function, keyed by its label in the column `by`."""
    if table["message"].null_count == len(table):
        return {}
    first: dict[str, str] = {}
    for label, message in zip(table[by].to_pylist(), table["message"].to_pylist(), strict=True):
        if message:
            first.setdefault(label, message)
    return first


def message_note(label: str, message: str) -> str:
    return f"{label} {message}" if message.startswith(OWN_MESSAGE) else f"{label} raised {message}"


def progress_note(data: ReportData) -> str:
    """The note that says how far an unfinished run has got. It is empty for a finished one."""
    if data.results.finished:
        return ""
    bound = "at most " if data.design.precision else ""
    return (
        f"This run is unfinished: it holds {data.completed_reps.sum():,.0f} of {bound}"
        f"{data.design.fits:,} fits. Run the study again into the same folder to go on."
    )


def sign_note(data: ReportData, names: DisplayNames = STORED_NAMES) -> str:
    """The note on the sign convention of the MA coefficients. It is empty if there are none."""
    if not any(re.search(r"ma\d", name) for name in data.design.coefficients):
        return ""
    word, sign = ("Box-Jenkins", "-") if data.design.convention == "box-jenkins" else ("plus", "+")
    equation = f"X[t] = ... + a[t] {sign} {names.key('ma1')} a[t-1]"
    return f"MA coefficients have the {word} sign: {equation}."


def mean_note(data: ReportData, names: DisplayNames = STORED_NAMES) -> str:
    """The note on how the estimators treat the mean. It names them only where they differ."""
    has_regressors = any(family[0].regressors for family in data.design.families)
    treated: dict[str, list[str]] = {}
    given: dict[str, list[str]] = {}
    for entry in data.design.estimators:
        if entry.is_linear and (entry.method or entry.mean == "zero" or has_regressors):
            treated.setdefault(_MEAN_IS[entry.mean], []).append(entry.label)
        elif not (entry.method or has_regressors):
            # What a function does about the mean is not known, but what it is given is.
            form = "less their sample means" if entry.mean == "sample" else "with the mean left in"
            given.setdefault(form, []).append(entry.label)
    is_common = [*treated.values()] == [[entry.label for entry in data.design.estimators]]
    ways = [way if is_common else f"{way} for {names.listed(who)}" for way, who in treated.items()]
    sentences = [f"The mean is {'; it is '.join(ways)}."] if ways else []
    sentences += [f"The series go to {names.listed(who)} {form}." for form, who in given.items()]
    return " ".join(sentences)


def known_mean_notes(
    entries: Iterable[EstimatorEntry], names: DisplayNames = STORED_NAMES
) -> list[str]:
    """A caution on the estimators that take the mean as known, if there are any."""
    if not (labels := [entry.label for entry in entries if entry.takes_mean_as_known]):
        return []
    takes, its = ("takes", "Its function") if len(labels) == 1 else ("take", "Each function")
    return [
        f"{names.listed(labels)} {takes} the mean as known, so this is not a fair comparison with "
        f'estimators that estimate it. {its} can ask for the setting with a parameter "mean" '
        "that has no default, as in mcsim.fit(x, order, mean=mean)."
    ]


def design_notes(data: ReportData, names: DisplayNames) -> list[str]:
    settings = filter(
        None, [replications_note(data), sign_note(data, names), mean_note(data, names)]
    )
    return [" ".join(settings), *known_mean_notes(data.design.estimators, names)]


def replications_note(data: ReportData) -> str:
    least, most = (
        (data.completed_reps.min(), data.completed_reps.max())
        if len(data.completed_reps)
        else (0, 0)
    )
    span = f"{least:,.0f}" if least == most else f"{least:,.0f} to {most:,.0f}"
    note = f"{span} replications a cell, seed {data.design.seed}."
    if not (precision := data.design.precision):
        return note
    mae, mae_se = data.arrays["mae"], data.arrays["mae_se"]
    coefficients = data.of_parameters([*filter(is_coefficient, data.parameters)])
    rough = (coefficients & (mae > 0) & (mae_se >= precision * mae)).any(axis=(1, 2)).sum()
    cells = (
        f"{rough:,} of {data.design.cell_count:,} cells are short of" if rough else "Every cell met"
    )
    return f"{note} {cells} the precision {precision:g}."


def standard_error_source(entry: EstimatorEntry, information: str) -> str:
    """Where an estimator's standard errors come from, given the study's key `information`."""
    if not entry.has_se:
        return "generalised least squares"
    if not entry.method:
        return "the function itself"
    if entry.own_se in ("", "observed", "expected"):
        return f"the {entry.own_se if information == 'own' else information} information"
    return f"the {entry.own_se}"


def coverage_note(data: ReportData, names: DisplayNames) -> str:
    """The note that gives the nominal level, and says how each estimator's intervals are made."""
    sources: dict[str, list[str]] = {}
    methods: dict[str, list[str]] = {}
    for entry in data.design.estimators:
        if entry.interval != WALD:
            methods.setdefault(entry.interval, []).append(entry.label)
        elif data.has_ends(entry.label):
            methods.setdefault("the function's own", []).append(entry.label)
        if entry.interval != WALD or not (entry.has_se or (data.betas and entry.is_linear)):
            continue
        returned = {name for plan in entry.plans.values() for name in plan.returns}
        with_errors = [name.removeprefix("se_") for name in returned if name.startswith("se_")]
        if with_errors and all(f"lower_{name}" in returned for name in with_errors):
            continue
        source = standard_error_source(entry, data.design.information)
        sources.setdefault(source, []).append(entry.label)
    listing = "; ".join(
        f"{source} for {names.listed(labels)}" for source, labels in sources.items()
    )
    if not (listing or methods):
        return "No estimator here has standard errors."
    level = data.design.level
    sentences = [f"The nominal level is {100 * level:g}%."]
    if listing:
        sentences.append(
            f"Wald intervals are ±{wald_multiplier(level):.2f} standard errors, from {listing}."
        )
    for method, labels in methods.items():
        if not all(method in names.label(label) for label in labels):
            sentences.append(
                f"{method.capitalize()} intervals are used for {names.listed(labels)}."
            )
    return " ".join([*sentences, "A fit that has no interval counts as a miss."])


def _status_note(
    data: ReportData, status: str, heading: str, fits: Mask, names: DisplayNames
) -> str:
    """A note on the share of each estimator's fits that have a status, such as "failed".

    It also gives the share in the worst cell, if that is much higher.
    """
    reps, found = (np.where(fits, np.nan_to_num(data.arrays[x]), 0) for x in ("reps", status))
    columns = found.sum(axis=(0, 1)), reps.sum(axis=(0, 1)), (found / reps.clip(1)).max((0, 1))
    shares = []
    for label, count, total, worst in zip(map(names.label, data.estimators), *columns, strict=True):
        if not count:
            continue
        is_counted = status == "failed" or count * 1000 < total
        share = f"{count:,.0f} of {total:,.0f}" if is_counted else f"{count / total:.1%}"
        is_uneven = worst >= max(_NOTABLE_SHARE, 2 * count / total)
        shares.append(f"{label} {share}" + f" ({worst:.0%} in one cell)" * bool(is_uneven))
    return f"{heading}: {', '.join(shares)}." if shares else ""


def _missing_note(data: ReportData, fits: Mask, names: DisplayNames) -> str:
    chosen = fits.any(axis=1, keepdims=True) & data.arrays.present
    missing, reps = (
        np.where(chosen, each, 0).sum(axis=0).T
        for each in (data.arrays.missing, data.arrays["reps"])
    )
    counts = [
        f"{names.key(data.parameters[j])} from {names.label(data.estimators[i])} in "
        f"{missing[i, j]:,.0f} of {reps[i, j]:,.0f} fits"
        for i, j in np.argwhere(missing)
    ]
    heading = "Missing estimates (not finite, and left out of that parameter's measures)"
    return f"{heading}: {', '.join(counts)}." if counts else ""


def trouble_notes(
    data: ReportData, shown: Mask | None = None, names: DisplayNames = STORED_NAMES
) -> list[str]:
    """Notes on failed, unconverged and boundary fits, and on what users' functions raised.

    They are about the cells and estimators of the results that are `shown`, or else about all.
    """
    if not (entries := data.design.estimators):
        return data.design.omission_notes(names.label)
    fits = data.fits
    if shown is not None:
        fits = fits & shown.any(axis=1, keepdims=True)
        entries = list(itertools.compress(entries, np.ravel(shown.any(axis=(0, 1)))))
    failed = _status_note(data, "failed", "Failed fits (left out of the measures)", fits, names)
    notes = [
        " ".join(filter(None, [failed, _missing_note(data, fits, names)]))
        or ("No fit failed." if shown is None else "No fit in this table failed."),
        _status_note(data, "max_iter", "Fits stopped at the iteration limit (kept)", fits, names),
        _status_note(data, "boundary", "Boundary estimates (kept)", fits, names),
    ]
    if silent := [entry.label for entry in entries if "status" not in entry.gives]:
        notes.append(
            f"Boundary estimates are not counted for {names.listed(silent)}, because the "
            "function reports no status."
        )
    raised = first_messages(data.summary, "estimator")
    notes += [
        message_note(names.label(e.label), raised[e.label]) for e in entries if e.label in raised
    ]
    for entry in (entry for entry in entries if entry.left_out):
        notes.append(
            f"{names.label(entry.label)} does not suit the {joined(entry.left_out)} models, and is "
            "left out there."
        )
    notes += data.design.omission_notes(names.label)
    shifted = [entry.label for entry in data.design.errors if entry.mean]
    if shifted and (ignoring := [entry.label for entry in entries if entry.mean == "zero"]):
        notes.append(
            f"The {names.listed(shifted, 'errors')} errors have a mean, which is taken as zero by "
            f"{names.listed(ignoring)}."
        )
    return [note for note in notes if note]


def study_notes(
    data: ReportData, shown: Mask | None = None, names: DisplayNames = STORED_NAMES
) -> list[str]:
    """The notes that go under every table."""
    corrections = correction_notes(data.results._manifest)
    return [*design_notes(data, names), *trouble_notes(data, shown, names), *corrections]

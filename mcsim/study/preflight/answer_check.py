"""Judging code by its behaviour: some stored answers are computed again and compared.

A fingerprint of a user's code cannot see everything, such as a data file, an upgraded package, or
the copy that a worker imports. Nor does a new version of NumPy say whether its random numbers have
changed. The answers show all these, so long as rounding is not mistaken for a change.

The answers are computed on the workers that will do the rest of the run. Each function is tried on
16 to 256 series from each of up to 16 cells, and a slow function on fewer. After an upgrade of
NumPy or SciPy, every distribution is checked through the answers of the built-in estimators.

If most answers differ only in their last digits, up to a tenth of them may differ by more, since an
optimiser can then find another optimum. If another release of mcsim stored the answers, a change in
a process or a distribution is noticed only when it shows in over half of them, and standard errors
and intervals are not compared.

A summary-only run keeps a few answers for this check, and compares its other cells by their mean
and standard deviation. In those, only a shift of over 1% of the standard deviation is noticed.
"""

import functools
import itertools
import os
import time
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from mcsim._checks import InputError
from mcsim._version import __version__
from mcsim.kernels.codes import COUNT, M2, MEAN
from mcsim.kernels.lanes import WIDEST
from mcsim.kernels.layout import Array
from mcsim.models.description import ModelEntry
from mcsim.study.backends.workers import Workers, call_on
from mcsim.study.design import Design, stream_length
from mcsim.study.entries import Outputs, truth_of
from mcsim.study.measures.accumulator import Sums
from mcsim.study.pieces import Piece, Shard, Source
from mcsim.study.running.planning import Planner
from mcsim.study.running.worker import Assignment, Tally, compute, estimate, plan_batches, simulate
from mcsim.study.spec.grid import Components
from mcsim.study.storage import datasets
from mcsim.study.storage.parts import Part, open_part
from mcsim.study.storage.resuming import Conflict, Redo

# Each function is checked in at most this many cells, and on this many series of each. If that
# would take more than a moment, the check is limited to a share of what is stored, and to a few
# seconds.
_MOST_PIECES, _MOST_SERIES, _MOMENT, _SHARE, _SECONDS = 16, 256, 0.05, 1 / 16, 3.0
# An optimiser can turn a difference in rounding into one of this share of the answers' spread, and
# can send this share of the series to another optimum.
_ROUNDING, _DIVERTED = 2e-4, 0.1
# Built-in estimators are run to show whether the series have changed. If another release stored
# their answers, this share of them may differ because the estimators have been improved since.
_IMPROVED = 0.5

Answers = dict[Source, Array]
_Cell = tuple[str, int, str]
"""Its errors, n and model."""


class _Probe(NamedTuple):
    """Stored answers, and the work that should give them again."""

    assignment: Assignment
    stored: Answers
    is_summed: bool = False
    """Whether the answers are the means and sds of a whole piece, as older folders of sums have."""
    is_of_this_release: bool = True
    as_batched: tuple[Assignment, int] | None = None
    """The batch in which the answers were first computed, and their model's row in it."""


def _judged(outputs: Outputs, *, is_of_this_release: bool = True) -> list[str]:
    """The outputs to compare.

    The steps that a search takes are left out, since they may depend on rounding or on the batch.
    So are the standard errors and intervals of another release, which may have been corrected.
    """
    if not is_of_this_release:
        return [*outputs.parameters, *map(truth_of, outputs.drawn), *outputs.described]
    return [name for name in outputs.names if name not in outputs.averaged]


def _moments(sums: Sums) -> Answers:
    """The mean, the sd and the count of each output, in the first cell of these sums."""
    return {
        (key.estimator, key.parameter): np.array(
            [record[MEAN], (record[M2] / max(record[COUNT], 1)) ** 0.5, record[COUNT]]
        )
        for key, record in zip(sums.keys, sums.records[0], strict=True)
        if key.term in ("error", "output")
    }


def _rows(assignment: Assignment, model: int = 0) -> Answers:
    """All the answers for one of the piece's models."""
    batches = []
    for replications in plan_batches(assignment):
        with simulate(assignment, replications) as batch:
            batches.append(estimate(assignment, batch).columns)
    return {key: np.concatenate([each[key][model] for each in batches]) for key in batches[0]}


def _answers(probe: _Probe) -> Answers:
    if not probe.is_summed:
        return _rows(probe.assignment)
    tallies: list[Tally] = []
    compute(probe.assignment, tallies.append)
    return _moments(tallies[0].sums)


def _answers_as_batched(probe: _Probe, assignment: Assignment, model: int) -> Answers:
    rows = _rows(assignment, model)
    return {key: rows[key][: len(old)] for key, old in probe.stored.items() if key in rows}


def _gaps(old: Array, new: Array) -> Array:
    """How far the new answers are from the old, as shares of the old answers' spread.

    The distance is infinite where only one of the two failed.
    """
    finite = old[np.isfinite(old)]
    spread = (
        np.abs(finite - np.median(finite)).mean() + 1e-6 * np.abs(finite).mean()
        if len(finite)
        else 0
    )
    is_same = (old == new) | (np.isnan(old) & np.isnan(new))
    with np.errstate(all="ignore"):
        return np.where(is_same, 0.0, np.nan_to_num(np.abs(old - new) / spread, nan=np.inf))


def _moments_differ(old: Array, new: Array, *, is_built_in: bool, may_be_improved: bool) -> bool:
    """Each array has the mean, the sd and the count of one output."""
    mean, sd, count = old
    share = 0.05 if may_be_improved else 0.01
    if is_built_in:  # Other series move a mean by about its standard error, however many they are.
        share = min(share, 0.5 / max(count, 1) ** 0.5)
    # A series that reaches another optimum moves a mean by a few sds divided by the count.
    allowed = (share + 1 / max(count, 1)) * sd + 1e-9 * abs(mean)
    return bool(np.abs(old - new)[:2].max() > allowed or abs(count - new[2]) > _DIVERTED * count)


def _answers_differ(pairs: list[tuple[Array, Array]], *, may_be_improved: bool) -> bool:
    """`pairs` has the old and the new values of each output of one procedure."""
    gaps = np.array([_gaps(old, new) for old, new in pairs])
    changed = (gaps > _ROUNDING).any(axis=0).mean()
    # Rounding can excuse a few large differences only if it shows as small ones in other answers.
    rounds_differently = ((gaps > 0) & (gaps <= _ROUNDING)).any()
    return bool(
        changed > (_IMPROVED if may_be_improved else _DIVERTED if rounds_differently else 0)
    )


def _changed(probe: _Probe, old: Answers, new: Answers) -> set[str]:
    """The labels of the procedures whose answers differ."""
    procedures, found = probe.assignment.design.procedures(), set()
    for label in probe.assignment.piece.procedures:
        pairs = [(old[key], new[key]) for key in old.keys() & new.keys() if key[0] == label]
        is_built_in = not any(entry and entry.call for entry in procedures[label])
        may_be_improved = is_built_in and not probe.is_of_this_release
        if probe.is_summed:
            differs = any(
                _moments_differ(*pair, is_built_in=is_built_in, may_be_improved=may_be_improved)
                for pair in pairs
            )
        else:
            differs = bool(pairs) and _answers_differ(pairs, may_be_improved=may_be_improved)
        if differs:
            found.add(label)
    return found


def _failures(probes: list[_Probe]) -> set[str]:
    """The procedures whose answers have changed, in the first cell where any has.

    It is called on a worker, since that is where the user's code will run.
    """
    deadline = time.monotonic() + _SECONDS
    for probe in probes:
        changed = _changed(probe, probe.stored, new := _answers(probe))
        if changed and probe.as_batched:
            # An iteration that stops when all its series have converged depends on the batch.
            again = _answers_as_batched(probe, *probe.as_batched)
            changed &= _changed(probe, probe.stored, again)
        if changed:
            # A function with randomness of its own differs from itself, and has had its
            # warning. If its answers are discrete, one repeat may agree by chance.
            for _ in range(3):
                changed -= _changed(probe, new, _answers(probe))
            return changed
        if time.monotonic() > deadline:
            break
    return set()


class _Held(NamedTuple):
    piece: Piece
    """The models and procedures of a stored piece that are to be checked."""
    part: Part
    row_group: int

    @property
    def is_of_this_release(self) -> bool:
        return self.part.contents.release == __version__


def _as_batched(planner: Planner, held: _Held) -> tuple[Assignment, int]:
    """The batch in which stored answers were first computed, and their model's position in it."""
    piece, whole = held.piece, held.part.contents.pieces[held.row_group]
    length = whole.stop - whole.start
    if planner.design.summary_only:
        cuts = (c for c in planner.cuts if (c.group.errors, c.group.n) == (piece.errors, piece.n))
        length = min(
            length, next((c.batch_reps for c in cuts if piece.models[0] in c.group.models), length)
        )
    known = {model.label for model in planner.design.models}
    models = tuple(model for model in whole.models if model in known)
    batch = whole.only(models, piece.procedures).but(stop=whole.start + length)
    room = max(stream_length(piece.n), 1 << (length - 1).bit_length())  # so that it is not split
    return planner.assignment(batch, room), models.index(piece.models[0])


def _probe(planner: Planner, held: _Held, series: int) -> _Probe:
    probe = _stored_answers(planner, held, series)
    return probe._replace(
        is_of_this_release=held.is_of_this_release,
        as_batched=None if probe.is_summed else _as_batched(planner, held),
    )


def _stored_answers(planner: Planner, held: _Held, series: int) -> _Probe:
    piece, part, row_group = held
    whole = part.contents.pieces[row_group]
    model, design = piece.models[0], planner.design
    piece = piece.only((model,), piece.procedures)
    outputs = design.outputs_for(design.model_named(model))
    sources = [
        (label, name)
        for label in piece.procedures
        for name in _judged(outputs[label], is_of_this_release=held.is_of_this_release)
    ]
    if piece.sample:
        stored = {
            (k, name): np.frombuffer(piece.sample[k][name], "<f8")
            for k, name in sources
            if name in piece.sample[k]
        }
        return _Probe(
            planner.assignment(piece.but(stop=min(piece.start + WIDEST, piece.stop)), WIDEST),
            stored,
        )
    with open_part(part) as file:
        if design.summary_only:
            table = datasets.rows_of(piece, file.read_row_group(row_group, use_threads=False))
            return _Probe(
                planner.assignment(piece, 1024), _moments(datasets.to_sums(table, piece)), True
            )
        names = datasets.columns_to_read(part.dataset, {name for _, name in sources})
        table = file.read_row_group(row_group, [*{*names} & {*part.columns}], use_threads=False)
    columns, row = datasets.to_columns(table, whole), whole.models.index(model)
    stored = {key: columns[key][row, :series] for key in sources if key in columns}
    return _Probe(
        planner.assignment(piece.but(stop=min(piece.start + series, piece.stop)), series), stored
    )


def _spread_out(items: list[_Cell], count: int) -> list[_Cell]:
    """Items spread evenly through the list, ordered so that the first few are spread out too."""
    places = sorted(range(count), key=lambda i: f"{i:08b}"[::-1])
    return [items[place * len(items) // count] for place in places]


def _probes(planner: Planner, found: list[_Held]) -> list[_Probe]:
    """Choose the stored answers to check: the first few in each of several cells."""
    firsts: dict[_Cell, _Held] = {}
    for each in sorted(found, key=lambda each: each.piece.start):
        for model in each.piece.models:
            firsts.setdefault((each.piece.errors, each.piece.n, model), each)
    stored = sum(len(each.piece.models) * (each.piece.stop - each.piece.start) for each in found)
    slowest = max(sum(each.piece.seconds) for each in found)
    allowed = max(_SHARE * stored, _MOMENT / slowest if slowest else 0)
    count = int(min(max(allowed // WIDEST, 2), _MOST_PIECES, len(firsts)))
    probes = []
    for cell in _spread_out(sorted(firsts), count):
        each = firsts[cell]
        each = each._replace(piece=each.piece.only(cell[2:], each.piece.procedures))
        series = min(
            allowed / count, _MOST_SERIES, _SECONDS / count / max(sum(each.piece.seconds), 1e-9)
        )
        probes.append(_probe(planner, each, max(int(series) // WIDEST, 1) * WIDEST))
    return probes


def _calls(model: ModelEntry) -> tuple[str | None, str | None]:
    return model.call, model.transform.call if model.transform else None


def changed_answers(
    components: Components,
    workers: Workers,
    design: Design,
    parts: list[Part],
    redo: Redo,
    upgrades: list[str],
) -> list[Conflict]:
    """Check the series and the user's functions against the parts, apart from what is redone.

    `upgrades` describes each library of random numbers whose version is not the stored one.
    """
    if not (parts and (design.has_user_code or upgrades)):
        return []
    planner, procedures = Planner(design, components, Shard()), design.procedures()
    conflicts = list[Conflict]()

    def failing(labels: Iterable[str], errors: set[str], models: set[str]) -> set[str]:
        """Those of these procedures that fail the check, for these distributions and models."""
        wanted, found = set(labels), []
        for part in parts:
            for row_group, whole in enumerate(part.contents.pieces):
                kept = redo.remainder(whole)
                chosen = tuple(m for m in kept.models if m in models and kept.errors in errors)
                piece = kept.only(chosen, tuple(each for each in kept.procedures if each in wanted))
                found += [_Held(piece, part, row_group)] if piece.fits else []
        return (
            call_on(workers, functools.partial(_failures, _probes(planner, found)))
            if found
            else set()
        )

    def blame(kind: str, labels: list[str]) -> None:
        nonlocal redo
        text = "gives other {} than it gave before".format(
            "answers" if kind in ("estimator", "statistic") else "series"
        )
        text += f" ({'; '.join(upgrades)})" if upgrades else ""
        conflicts.extend(Conflict(f'{kind} "{label}" {text}', label) for label in labels)
        redo = Redo.parse([*labels, *(label for _, label in redo.entries)], design)

    # Built-in procedures have not changed, so if their answers have, the series are at fault. The
    # exception is a statistic of all the fits, whose answers change when an estimator is added.
    witnesses = [
        label
        for label, each in procedures.items()
        if not (each.is_joint or any(entry and entry.call for entry in each))
    ]
    every_errors, every_model = ({e.label for e in each} for each in (design.errors, design.models))
    built_in_models = {model.label for model in design.models if not model.has_user_code}
    for label in (entry.label for entry in design.errors if entry.call or upgrades):
        if failing(witnesses, {label}, built_in_models):
            blame("distribution", [label])
    for calls in dict.fromkeys(_calls(model) for model in design.models if model.has_user_code):
        labels = [model.label for model in design.models if _calls(model) == calls]
        if failing(witnesses, every_errors, set(labels)):
            blame("model", labels)
    for kind, entries in (("estimator", design.estimators), ("statistic", design.statistics)):
        for entry in (entry for entry in entries if entry.call):
            own = [
                label
                for label, each in procedures.items()
                if (each.statistic or each.estimator) is entry
            ]
            if failing(own, every_errors, every_model):
                blame(kind, [entry.label])
    return conflicts


_checked: set[str] = set()
"""In a worker process, the runs for which it has shown that its answers are the same as the other
workers'."""


def _require_same_answers(token: str, probes: list[_Probe]) -> None:
    if token in _checked:
        return
    for label in itertools.chain.from_iterable(_failures([probe]) for probe in probes):
        raise InputError(
            f'the workers give different answers for "{label}", so they have different copies of '
            "your code or of its data. Give them all the same, and restart them."
        )
    _checked.add(token)


def _first_answers(assignments: list[Assignment]) -> list[Answers]:
    """Compute the answers that the other workers must match.

    Only numbers are returned, since a worker cannot pickle code that it was sent by value.
    """
    return [
        {key: v for key, v in _rows(each).items() if key[1] in _judged(each.outputs[key[0]])}
        for each in assignments
    ]


def _examples(planner: Planner) -> Iterator[Piece]:
    """A few series from enough cells that every function of the user's is in one."""
    design, seen = planner.design, set[object]()
    calls = {entry.label: entry.call for entry in design.errors}
    for group in sorted(design.groups, key=lambda group: group.n):
        for model in group.models:
            functions = {calls[group.errors], _calls(design.model_named(model)), *group.outputs}
            if not functions <= seen:
                seen |= functions
                yield Piece(
                    group.errors, group.n, (model,), tuple(group.outputs), 0, min(4, design.reps)
                )


def check_for_workers(planner: Planner, workers: Workers) -> Callable[[], None] | None:
    """What each worker is to call before its first task, where workers may be on other machines.

    One worker computes a few answers, and each of the others must give the same.
    """
    if workers.is_local or not planner.design.has_user_code:
        return None
    assignments = [planner.assignment(piece, WIDEST) for piece in _examples(planner)]
    answers = call_on(workers, functools.partial(_first_answers, assignments))
    probes = [_Probe(*pair) for pair in zip(assignments, answers, strict=True)]
    return functools.partial(_require_same_answers, os.urandom(8).hex(), probes)

"""All that runs on a worker: it simulates, applies the procedures, sums, and writes the parts."""

import contextlib
import functools
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa

from mcsim.study.design import Design
from mcsim.study.entries import Outputs
from mcsim.study.measures.accumulator import Accumulator, Sums, Terms, sum_up
from mcsim.study.pieces import SAMPLE_LENGTH, Columns, Piece, Rows, aligned
from mcsim.study.running.batch import Batch
from mcsim.study.running.procedures import Procedure, procedures_of
from mcsim.study.spec.grid import Components
from mcsim.study.storage.datasets import table_of
from mcsim.study.storage.parts import Part, PartWriter

STOP = "stop"  # a file of this name in the scratch folder ends each task after its present piece


class Assignment(NamedTuple):
    """A piece, with all that is needed to compute it."""

    piece: Piece
    stored: dict[str, Piece]
    """By dataset, the share of the piece that is stored there."""
    design: Design
    """The study with only the piece's cells."""
    components: Components
    batch: int
    """The replications to hold in memory at once. A piece that keeps rows is one batch."""
    leaf: int
    """The replications in the smallest sum, as `leaf_length` gives them."""
    reused: Rows | None = None
    """The piece's rows, if some were found in another folder. The piece is then one batch."""
    lacking: tuple["Assignment", ...] = ()
    """The parts of the piece that `reused` lacks."""

    @property
    def outputs(self) -> dict[str, Outputs]:
        """Those of each of the piece's procedures."""
        every = self.design.outputs_for(self.design.models[0])
        return {label: every[label] for label in self.piece.procedures}

    @property
    def procedures(self) -> dict[str, Procedure]:
        every = procedures_of(self.design, self.components)
        return {label: every[label] for label in self.piece.procedures}

    @property
    def terms(self) -> Terms:
        return Terms.of(self.outputs)


class Task(NamedTuple):
    """The pieces that go into one part of each dataset."""

    number: int
    assignments: list[Assignment]
    schemas: dict[str, pa.Schema]
    run: str
    scratch: Path | None
    """The run's scratch folder, unless the worker is known not to share its disk."""
    check: Callable[[], None] | None = None
    """It refuses a worker whose copy of the user's code gives other answers."""


class Finished(NamedTuple):
    number: int
    computed: list[tuple[Piece, Sums]]
    """For each assignment that was reached."""
    parts: list[Part]
    data: list[bytes] | None = None
    """The parts' files, from a worker that has a disk of its own."""


class Tally:
    """What the batches of one piece have given so far."""

    rows: Rows
    """Those of the last batch. A piece that keeps its rows has only one batch."""

    def __init__(self, assignment: Assignment) -> None:
        self.assignment, piece = assignment, assignment.piece
        self._accumulator = Accumulator(assignment.terms, len(piece.models), assignment.leaf)
        self._whole: Sums | None = None
        self._seconds = dict.fromkeys(piece.procedures, 0.0)
        self._messages: dict[tuple[str, str], str] = {}
        self._sample: dict[str, dict[str, bytes]] = {}

    def add(self, replications: range, rows: Rows, sums: Sums) -> None:
        self.rows, piece, design = rows, self.assignment.piece, self.assignment.design
        if len(replications) == piece.stop - piece.start:
            self._whole = sums
        else:
            self._accumulator.add(replications.start, replications.stop, sums)
        for label, seconds in rows.seconds.items():
            self._seconds[label] += seconds
        for (label, model, _), text in rows.messages.items():
            self._messages.setdefault((piece.models[model], label), text)
        is_first = replications.start == piece.start
        if design.summary_only and is_first and (design.may_change_unseen or not piece.start):
            self._sample = _sample_of(rows, None if design.may_change_unseen else 1)

    @functools.cached_property
    def sums(self) -> Sums:
        return self._whole or self._accumulator.sums()

    @functools.cached_property
    def piece(self) -> Piece:
        """The piece with its times and messages."""
        piece = self.assignment.piece
        series = len(piece.models) * (piece.stop - piece.start)
        return piece.but(
            seconds=tuple(each / series for each in self._seconds.values()),
            messages=tuple((*key, text) for key, text in self._messages.items()),
            sample=self._sample,
        )


def compute(assignment: Assignment, store: Callable[[Tally], None]) -> None:
    """The whole path of one piece: plan, simulate, estimate, summarise and store."""
    tally = Tally(assignment)
    for replications in plan_batches(assignment):
        with simulate(assignment, replications) as batch:
            rows = estimate(assignment, batch)
        tally.add(replications, rows, summarise(assignment, rows))
    store(tally)


def complete(assignment: Assignment, store: Callable[[Tally], None]) -> None:
    """As `compute`, for a piece that has `reused` rows. Only what they lack is estimated."""
    rows, piece, tally = assignment.reused, assignment.piece, Tally(assignment)
    assert rows is not None
    for each in assignment.lacking:
        for replications in plan_batches(each):
            part = each.piece.but(start=replications.start, stop=replications.stop)
            with simulate(each, replications) as batch:
                rows.fill(piece, part, estimate(each, batch), part, part)
    rows = rows._replace(messages=dict(sorted(rows.messages.items())))
    tally.add(range(piece.start, piece.stop), rows, summarise(assignment, rows))
    store(tally)


def plan_batches(assignment: Assignment) -> list[range]:
    piece = assignment.piece
    return [
        range(*ends) for ends in aligned(piece.start, piece.stop, assignment.leaf, assignment.batch)
    ]


def simulate(assignment: Assignment, replications: range) -> Batch:
    """The series of these replications, which are made when a procedure first asks for them."""
    keeps_rows = any(each.reads_rows for each in assignment.procedures.values())
    return Batch(assignment.design, assignment.components, replications, keeps_rows=keeps_rows)


def estimate(assignment: Assignment, batch: Batch) -> Rows:
    """Apply each of the piece's estimators and statistics."""
    procedures = assignment.procedures
    columns, messages, seconds = Columns(), {}, {}
    for label, outputs in assignment.outputs.items():
        answers = procedures[label].answers(batch, outputs)
        seconds[label] = answers.seconds
        for name, values in answers.values.items():
            columns[label, name] = batch.by_model(values)
        for lane, text in sorted(answers.messages.items()):
            messages[label, *batch.place_of(lane)] = text
    return Rows(columns, messages, seconds)


def summarise(assignment: Assignment, rows: Rows) -> Sums:
    return sum_up(rows.columns, assignment.terms, assignment.design, assignment.leaf)


def _sample_of(rows: Rows, models: int | None) -> dict[str, dict[str, bytes]]:
    """The first answers for so many of the models, or for all, which a later run will check."""
    sample: dict[str, dict[str, bytes]] = {}
    for (label, name), values in rows.columns.items():
        if name not in ("status", "iterations"):
            sample.setdefault(label, {})[name] = (
                values[:models, :SAMPLE_LENGTH].astype("<f8").tobytes()
            )
    return sample


def _perform_in(task: Task, folder: Path) -> Finished:
    computed, writers = [], dict[str, PartWriter]()

    def store(tally: Tally) -> None:
        piece, design = tally.piece, tally.assignment.design
        computed.append((piece, tally.sums))
        for dataset, planned in tally.assignment.stored.items():
            own = piece.only(piece.models, planned.procedures).but(definition=planned.definition)
            schema = task.schemas[dataset]
            if dataset not in writers:
                writers[dataset] = stack.enter_context(PartWriter(folder, schema, task.run))
            writers[dataset].add(
                own, table_of(dataset, schema, design, own, tally.rows, tally.sums)
            )

    with contextlib.ExitStack() as stack:
        if task.check:
            task.check()
        for assignment in task.assignments:
            if (folder / STOP).exists() or not folder.is_dir():
                break
            (complete if assignment.reused else compute)(assignment, store)
        return Finished(task.number, computed, [writer.seal() for writer in writers.values()])


def perform(task: Task) -> Finished:
    if task.scratch and task.scratch.is_dir():
        return _perform_in(task, task.scratch)
    with tempfile.TemporaryDirectory() as folder:
        finished = _perform_in(task, Path(folder))
        return finished._replace(data=[part.path.read_bytes() for part in finished.parts])

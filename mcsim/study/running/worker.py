"""All that runs on a worker: it simulates, fits, sums and encodes its pieces into parts."""

import contextlib
import tempfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import msgspec
import pyarrow as pa

from mcsim.study.design import Design
from mcsim.study.measures.digest import Digest, digest
from mcsim.study.measures.tally import Tally
from mcsim.study.measures.terms import Terms
from mcsim.study.pieces import Piece, Rows, aligned
from mcsim.study.running.batch import Batch
from mcsim.study.running.procedures import perform_on
from mcsim.study.spec.grid import Live
from mcsim.study.storage.parts import Part, PartWriter
from mcsim.study.storage.shelves import table_of

STOP = "stop"  # a file of this name in the scratch folder ends each task after its present piece


class Assignment(NamedTuple):
    """A piece, with all that is needed to compute it."""

    piece: Piece
    by_shelf: dict[str, Piece]
    """The piece as it is stored."""
    design: Design
    """Cut down to the piece's cells."""
    live: Live
    batch: int
    """The replications to hold in memory at once. A piece that keeps rows is one batch."""
    leaf: int
    """Of the tree of sums."""


@dataclass(frozen=True)
class Task:
    """The pieces of one part, or of one for each shelf."""

    assignments: list[Assignment]
    schemas: dict[str, pa.Schema]
    run: str
    scratch: Path | None
    """None if the worker may not share the run's disk."""


class Computed(NamedTuple):
    """One shelf of a piece."""

    shelf: str
    piece: Piece
    digests: list[Digest]
    rows: Rows | None

    def of_models(self, kept: list[int]) -> "Computed":
        models = tuple(self.piece.models[index] for index in kept)
        notes = tuple(note for note in self.piece.messages if note[0] in models)
        piece = msgspec.structs.replace(self.piece, models=models, messages=notes)
        digests = [self.digests[index] for index in kept]
        return Computed(self.shelf, piece, digests, self.rows and self.rows.of_models(kept))


class Finished(NamedTuple):
    computed: list[list[Computed]]
    """For each assignment that was reached."""
    parts: list[Part]
    data: list[bytes] | None = None
    """The parts' files, from a worker that has a disk of its own."""


def _compute_batch(assignment: Assignment, replications: range, seconds: dict[str, float]) -> Rows:
    """Adds each procedure's time to `seconds`."""
    rows, procedures = Rows({}, {}), assignment.design.procedures()
    with Batch(assignment.design, assignment.live, replications) as batch:
        for label in assignment.piece.procedures:
            numbers, taken = perform_on(batch, procedures[label])
            seconds[label] += taken
            for name, values in numbers.values.items():
                rows.columns[label, name] = batch.by_model(values)
            for lane, text in numbers.messages.items():
                rows.messages[label, *batch.place_of(lane)] = text
    return rows


def compute(assignment: Assignment) -> list[Computed]:
    whole, by_shelf, design, _, batch, leaf = assignment
    every = design.outputs_for(design.models[0])
    outputs = {
        shelf: {label: every[label] for label in piece.procedures}
        for shelf, piece in by_shelf.items()
    }
    tallies = {
        shelf: [Tally(Terms.of(each), leaf) for _ in whole.models]
        for shelf, each in outputs.items()
    }
    seconds, notes = dict.fromkeys(whole.procedures, 0.0), dict[tuple[str, str], str]()
    for start, stop in aligned(whole.start, whole.stop, leaf, batch):
        rows = _compute_batch(assignment, range(start, stop), seconds)
        for (label, model, _), text in sorted(rows.messages.items()):
            notes.setdefault((whole.models[model], label), text)
        for shelf in by_shelf:
            for tally, each in zip(
                tallies[shelf], digest(rows.columns, design, outputs[shelf], leaf), strict=True
            ):
                tally.add(start, stop, each)

    def annotated(piece: Piece) -> Piece:
        series = len(piece.models) * (piece.stop - piece.start)
        return msgspec.structs.replace(
            piece,
            seconds=tuple(seconds[label] / series for label in piece.procedures),
            messages=tuple(
                (*key, text) for key, text in notes.items() if key[1] in piece.procedures
            ),
        )

    return [
        Computed(
            shelf,
            annotated(piece),
            [tally.digest() for tally in tallies[shelf]],
            None if design.summary_only else rows,
        )
        for shelf, piece in by_shelf.items()
    ]


def encode(results: Iterable[tuple[Design, list[Computed]]], task: Task, scratch: Path) -> Finished:
    """The rows are then let go, unless the run has yet to decide which of them to keep."""
    kept, writers = [], dict[str, PartWriter]()
    with contextlib.ExitStack() as stack:
        for design, shelves in results:
            for shelf, piece, digests, rows in shelves:
                schema = task.schemas[shelf]
                if shelf not in writers:
                    writers[shelf] = stack.enter_context(PartWriter(scratch, schema, task.run))
                writers[shelf].add(piece, table_of(design, shelf, schema, piece, rows, digests))
            kept.append(
                shelves if design.precision else [each._replace(rows=None) for each in shelves]
            )
        return Finished(kept, [writer.seal() for writer in writers.values()])


def _until_stopped(task: Task) -> Iterator[tuple[Design, list[Computed]]]:
    for assignment in task.assignments:
        if task.scratch and (task.scratch / STOP).exists():
            return
        yield assignment.design, compute(assignment)


def perform(task: Task) -> Finished:
    if task.scratch:
        return encode(_until_stopped(task), task, task.scratch)
    with tempfile.TemporaryDirectory() as folder:
        finished = encode(_until_stopped(task), task, Path(folder))
        return finished._replace(data=[part.path.read_bytes() for part in finished.parts])

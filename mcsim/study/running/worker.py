"""All that runs on a worker: it simulates, fits, sums and encodes its pieces into one part."""

import functools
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
from mcsim.study.running.procedures import estimation
from mcsim.study.spec.grid import Live
from mcsim.study.storage.parts import Part, PartWriter
from mcsim.study.storage.rows import estimates_table
from mcsim.study.storage.sums import sums_table

STOP = "stop"  # a file of this name in the scratch folder ends each task after its present piece


class Assignment(NamedTuple):
    """A piece, with all that is needed to compute it."""

    piece: Piece
    design: Design
    """Cut down to the piece's cells and procedures, in the piece's order."""
    live: Live
    batch: int
    """The replications to hold in memory at once. A piece that keeps rows is one batch."""
    leaf: int
    """Of the tree of sums."""


@dataclass(frozen=True)
class Task:
    """The pieces of one part."""

    assignments: list[Assignment]
    schema: pa.Schema
    run: str
    scratch: Path | None
    """None if the worker may not share the run's disk."""


class Computed(NamedTuple):
    piece: Piece
    digests: list[Digest]
    rows: Rows | None

    def of_models(self, kept: list[int]) -> "Computed":
        models = tuple(self.piece.models[index] for index in kept)
        notes = tuple(note for note in self.piece.messages if note[0] in models)
        piece = msgspec.structs.replace(self.piece, models=models, messages=notes)
        return Computed(
            piece, [self.digests[index] for index in kept], self.rows and self.rows.of_models(kept)
        )


class Finished(NamedTuple):
    computed: list[Computed]
    part: Part
    data: bytes | None = None
    """The part's file, from a worker that has a disk of its own."""


def _compute_batch(assignment: Assignment, replications: range, seconds: dict[str, float]) -> Rows:
    """Adds each procedure's time to `seconds`."""
    piece, design, live, *_ = assignment
    models, errors = list(live.models.values()), live.errors[piece.errors]
    batch, rows = Batch(design.seed, models, errors, piece.n, replications), Rows({}, {})
    sample_with = functools.cache(batch.sample)
    for entry in design.estimators:
        numbers = estimation(design, entry, live.estimators[entry.label], sample_with)
        seconds[entry.label] += numbers.seconds
        for name, values in numbers.values.items():
            rows.columns[entry.label, name] = batch.by_model(values)
        for lane, text in numbers.messages.items():
            rows.messages[entry.label, *batch.place_of(lane)] = text
    return rows


def compute(assignment: Assignment) -> Computed:
    piece, design, _, batch, leaf = assignment
    procedures = design.procedures_for(design.models[0])
    tallies = [Tally(Terms.of(procedures), leaf) for _ in piece.models]
    seconds, notes = dict.fromkeys(piece.procedures, 0.0), dict[tuple[str, str], str]()
    for start, stop in aligned(piece.start, piece.stop, leaf, batch):
        rows = _compute_batch(assignment, range(start, stop), seconds)
        for (label, model, _), text in sorted(rows.messages.items()):
            notes.setdefault((piece.models[model], label), text)
        for tally, each in zip(
            tallies, digest(rows.columns, design, procedures, leaf), strict=True
        ):
            tally.add(start, stop, each)
    series = len(piece.models) * (piece.stop - piece.start)
    piece = msgspec.structs.replace(
        piece,
        seconds=tuple(total / series for total in seconds.values()),
        messages=tuple((*key, text) for key, text in notes.items()),
    )
    return Computed(
        piece, [tally.digest() for tally in tallies], None if design.summary_only else rows
    )


def encode(results: Iterable[tuple[Design, Computed]], task: Task, scratch: Path) -> Finished:
    """The rows are then let go, unless the run has yet to decide which of them to keep."""
    kept = []
    with PartWriter(scratch, task.schema, task.run) as writer:
        for design, computed in results:
            piece, digests, rows = computed
            table = (
                estimates_table(piece, rows, design, task.schema)
                if rows
                else sums_table(piece, digests)
            )
            writer.add(piece, table)
            kept.append(computed if design.precision else computed._replace(rows=None))
        return Finished(kept, writer.seal())


def _until_stopped(task: Task) -> Iterator[tuple[Design, Computed]]:
    for assignment in task.assignments:
        yield assignment.design, compute(assignment)
        if task.scratch and (task.scratch / STOP).exists():
            return


def perform(task: Task) -> Finished | None:
    """None if the run was stopped before the task began."""
    if task.scratch and (task.scratch / STOP).exists():
        return None
    if task.scratch:
        return encode(_until_stopped(task), task, task.scratch)
    with tempfile.TemporaryDirectory() as folder:
        finished = encode(_until_stopped(task), task, Path(folder))
        return finished._replace(data=finished.part.path.read_bytes())

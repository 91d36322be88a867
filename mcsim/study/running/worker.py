"""All that runs on a worker: it simulates, applies the procedures, sums, and writes the parts."""

import contextlib
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa

from mcsim._parallel import one_blas_thread
from mcsim.kernels.lanes import WIDEST
from mcsim.study.design import Design
from mcsim.study.measures.accumulator import Accumulator, Sums, Terms, sum_up
from mcsim.study.pieces import Piece, Rows, aligned
from mcsim.study.running.batch import Batch
from mcsim.study.running.procedures import procedures_of
from mcsim.study.spec.grid import Components
from mcsim.study.storage.datasets import table_of
from mcsim.study.storage.parts import Part, PartWriter

STOP = "stop"  # a file of this name in the scratch folder ends each task after its present piece


class Assignment(NamedTuple):
    """A piece, with all that is needed to compute it."""

    piece: Piece
    stored: dict[str, Piece]
    """The piece as each dataset stores it."""
    design: Design
    """Narrowed to the piece's cells."""
    components: Components
    batch: int
    """The replications to hold in memory at once. A piece that keeps rows is one batch."""
    leaf: int
    """The length of a leaf in the tree of sums."""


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


def _sample_of(rows: Rows) -> dict[str, dict[str, bytes]]:
    sample: dict[str, dict[str, bytes]] = {}
    for (label, name), values in rows.columns.items():
        if name not in ("status", "iterations"):
            sample.setdefault(label, {})[name] = values[0, :WIDEST].astype("<f8").tobytes()
    return sample


def compute(assignment: Assignment) -> tuple[Piece, Rows, Sums]:
    """The piece with its times and messages, the rows of its last batch, and all its sums."""
    piece, _, design, components, batch_reps, leaf = assignment
    procedures, every = procedures_of(design, components), design.outputs_for(design.models[0])
    terms = Terms.of({label: every[label] for label in piece.procedures})
    runs = list(aligned(piece.start, piece.stop, leaf, batch_reps))
    accumulator = Accumulator(terms, len(piece.models), leaf)
    seconds, notes = dict.fromkeys(piece.procedures, 0.0), dict[tuple[str, str], str]()
    for start, stop in runs:
        rows = Rows({}, {})
        with Batch(design, components, range(start, stop)) as batch:
            for label in piece.procedures:
                answers = procedures[label].answers(batch, every[label])
                seconds[label] += answers.seconds
                for name, values in answers.values.items():
                    rows.columns[label, name] = batch.by_model(values)
                for lane, text in sorted(answers.messages.items()):
                    model, replication = batch.place_of(lane)
                    rows.messages[label, model, replication] = text
                    notes.setdefault((piece.models[model], label), text)
        if design.summary_only and start == piece.start and (design.has_user_code or not start):
            piece = piece.but(sample=_sample_of(rows))
        sums = sum_up(rows.columns, terms, design, leaf)
        if len(runs) > 1:
            accumulator.add(start, stop, sums)
    series = len(piece.models) * (piece.stop - piece.start)
    piece = piece.but(
        seconds=tuple(each / series for each in seconds.values()),
        messages=tuple((*key, text) for key, text in notes.items()),
    )
    return piece, rows, accumulator.sums() if len(runs) > 1 else sums


def _perform_in(task: Task, folder: Path) -> Finished:
    computed, writers = [], dict[str, PartWriter]()
    with contextlib.ExitStack() as stack:
        stack.enter_context(one_blas_thread(any(a.design.has_user_code for a in task.assignments)))
        if task.check:
            task.check()
        for assignment in task.assignments:
            if (folder / STOP).exists() or not folder.is_dir():
                break
            piece, rows, sums = compute(assignment)
            computed.append((piece, sums))
            for dataset, planned in assignment.stored.items():
                own = piece.only(piece.models, planned.procedures).but(
                    definition=planned.definition
                )
                schema = task.schemas[dataset]
                if dataset not in writers:
                    writers[dataset] = stack.enter_context(PartWriter(folder, schema, task.run))
                writers[dataset].add(
                    own, table_of(dataset, schema, assignment.design, own, rows, sums)
                )
        return Finished(task.number, computed, [writer.seal() for writer in writers.values()])


def perform(task: Task) -> Finished:
    if task.scratch and task.scratch.is_dir():
        return _perform_in(task, task.scratch)
    with tempfile.TemporaryDirectory() as folder:
        finished = _perform_in(task, Path(folder))
        return finished._replace(data=[part.path.read_bytes() for part in finished.parts])

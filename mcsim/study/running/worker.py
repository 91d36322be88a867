"""Computing one piece. This is all that runs on a worker, and it touches no file."""

import functools
from dataclasses import dataclass

import msgspec
import numpy as np

from mcsim._checks import InputError
from mcsim._version import __version__
from mcsim.estimators.registry import Estimator
from mcsim.kernels.layout import Array
from mcsim.models.arma import ARMA
from mcsim.models.errors import Errors
from mcsim.study.design import Design
from mcsim.study.measures.sums import Sums, sum_up
from mcsim.study.pieces import Piece, Rows
from mcsim.study.running.batch import Batch
from mcsim.study.running.procedures import estimation


@dataclass(frozen=True)
class Task:
    piece: Piece
    design: Design
    """Cut down to the piece's models, errors and estimators, in the piece's order."""
    models: list[ARMA]
    errors: Errors
    estimators: list[Estimator]
    batch: int
    """The replications to hold in memory at once."""
    versions: tuple[str, str] = (__version__, np.__version__)


@dataclass(frozen=True)
class Computed:
    piece: Piece
    rows: Rows | None
    sums: Sums | None

    def of_models(self, kept: list[int]) -> "Computed":
        models = tuple(self.piece.models[index] for index in kept)
        notes = tuple(note for note in self.piece.messages if note[0] in models)
        return Computed(
            msgspec.structs.replace(self.piece, models=models, messages=notes),
            self.rows and self.rows.of_models(kept),
            self.sums and Sums(self.sums.keys, self.sums.records[kept]),
        )


def _compute_batch(task: Task, replications: range, seconds: Array) -> Rows:
    """Adds each procedure's time to `seconds`."""
    design, rows = task.design, Rows({}, {})
    batch = Batch(design.seed, task.models, task.errors, task.piece.n, replications)
    sample_with = functools.cache(batch.sample)
    shape = len(task.estimators), len(task.models), len(replications)
    for position, pair in enumerate(zip(design.estimators, task.estimators, strict=True)):
        numbers = estimation(design, *pair, sample_with)
        seconds[position] += numbers.seconds
        for name, values in numbers.values.items():
            if name not in rows.columns:
                blank = np.nan if values.dtype.kind == "f" else 0
                rows.columns[name] = np.full(shape, blank, values.dtype)
            rows.columns[name][position] = batch.by_model(values)
        for lane, text in numbers.messages.items():
            rows.messages[position, *batch.place_of(lane)] = text
    return rows


def compute(task: Task) -> Computed:
    if task.versions != (own := (__version__, np.__version__)):
        raise InputError(f"a worker has mcsim and NumPy {own}, but the run has {task.versions}")
    piece, design = task.piece, task.design
    seconds, sums, notes = np.zeros(len(task.estimators)), None, dict[tuple[str, str], str]()
    for first in range(piece.start - piece.start % task.batch, piece.stop, task.batch):
        replications = range(max(first, piece.start), min(first + task.batch, piece.stop))
        rows = _compute_batch(task, replications, seconds)
        for (position, model, _), text in sorted(rows.messages.items()):
            notes.setdefault((piece.models[model], piece.estimators[position]), text)
        if design.summary_only or design.precision:
            sums = sum_up(rows.columns, design).after(sums)
    piece = msgspec.structs.replace(
        piece,
        seconds=tuple((seconds * len(seconds) / piece.fits).tolist()),
        messages=tuple((*key, text) for key, text in notes.items()),
    )
    return Computed(piece, None if design.summary_only else rows, sums)

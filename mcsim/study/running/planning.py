"""Cutting what a folder lacks into tasks.

The cuts depend on the study alone, never on the workers, so shards agree on who does what.
"""

import collections
import itertools
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import msgspec

from mcsim.study.design import Cell, Design, ModelEntry, stream_length
from mcsim.study.pieces import Coverage, Interval, Piece, Shard
from mcsim.study.running.worker import Task
from mcsim.study.spec.study import Study

# Observations in memory at once: enough that threads seldom wait for each other's GIL.
_BATCH_VALUES = 3 << 20
_BATCH_SERIES = 1 << 15
# Sums are small, so a task that keeps only them can run on for this many batches.
_BATCHES_A_SUM = 4
_QUICK = {"ml", "nls", "newton", "iterative", "ml-printed", "newton-printed", "iterative-printed"}


class Cuts(NamedTuple):
    """Models of one family that are simulated together, and how their replications are cut."""

    errors: str
    n: int
    models: list[str]
    batch_reps: int
    piece_reps: int

    @property
    def cells(self) -> list[Cell]:
        return [Cell(self.errors, self.n, model) for model in self.models]


def _series_a_batch(design: Design, n: int, family: list[ModelEntry]) -> int:
    """Fewer for slower estimators, so that progress is saved and shown often."""
    if any(entry.call for entry in design.estimators):
        return 1
    orders = {entry.order or family[0].order for entry in design.estimators}
    is_quick = orders == {(0, 1)} and all(entry.name in _QUICK for entry in design.estimators)
    slowness = 1 if is_quick else 4 * max(*map(sum, orders), 1) ** 2
    return min(_BATCH_VALUES // n, _BATCH_SERIES) // slowness


def _cut_family(
    design: Design, errors: str, n: int, family: list[ModelEntry], shards: int
) -> Iterator[Cuts]:
    stream, series = stream_length(n), _series_a_batch(design, n, family)
    if shards > 1 and not design.summary_only:  # rows do not depend on the cuts; sums round
        series = min(series, len(design.models) * design.reps // shards)
    together = min(max(series // min(stream, design.reps + 15), 1), len(family))
    batch_reps = piece_reps = stream
    if not design.precision:
        batch_reps = piece_reps = stream * max(series // (together * stream), 1)
        if design.summary_only and series >= stream:
            piece_reps *= _BATCHES_A_SUM
    for first in range(0, len(family), together):
        labels = [model.label for model in family[first : first + together]]
        yield Cuts(errors, n, labels, batch_reps, piece_reps)


def _cut(gap: Piece, reps: int) -> Iterator[tuple[int, Piece]]:
    """The gap cut at each multiple of `reps`, with the number of each piece."""
    for number in range(gap.start // reps, (gap.stop - 1) // reps + 1):
        start, stop = max(number * reps, gap.start), min((number + 1) * reps, gap.stop)
        yield number, msgspec.structs.replace(gap, start=start, stop=stop)


class Planner:
    def __init__(self, study: Study, shard: Shard) -> None:
        self.study, self.design, self.shard = study, study._design, shard
        # The longest series first, so that the last tasks are short.
        sizes = sorted(self.design.n, reverse=True)
        self.cuts = [
            cuts
            for n, errors, family in itertools.product(
                sizes, self.design.errors, self.design.families
            )
            for cuts in _cut_family(self.design, errors.label, n, family, shard.total)
        ]

    def owns(self, cuts_number: int, piece_number: int) -> bool:
        """A cell that runs to a precision is one shard's alone, since it must see its own sums."""
        turn = cuts_number + (0 if self.design.precision else piece_number)
        return turn % self.shard.total == self.shard.number - 1

    def _gaps(self, cuts: Cuts, coverage: Coverage, targets: Mapping[Cell, int]) -> Iterator[Piece]:
        """What the cells lack, as few rectangles, the earliest first."""
        rectangles: dict[tuple[Interval, tuple[str, ...]], list[str]] = collections.defaultdict(
            list
        )
        for cell in cuts.cells:
            lacking = collections.defaultdict(list)
            for entry in self.design.estimators:
                for interval in coverage.missing(cell, entry.label, targets.get(cell, 0)):
                    lacking[interval].append(entry.label)
            for interval, estimators in lacking.items():
                rectangles[interval, tuple(estimators)].append(cell.model)
        for (interval, labels), models in sorted(rectangles.items()):
            yield Piece(cuts.errors, cuts.n, tuple(models), labels, *interval)

    def pieces(
        self, coverage: Coverage, targets: Mapping[Cell, int]
    ) -> Iterator[tuple[Piece, int]]:
        """This shard's pieces that bring each cell to its target, each with its batch size."""
        gaps = [list(self._gaps(cuts, coverage, targets)) for cuts in self.cuts]
        for index, cuts in enumerate(self.cuts):
            for gap in gaps[index]:
                for number, piece in _cut(gap, cuts.piece_reps):
                    if self.owns(index, number):
                        yield piece, cuts.batch_reps

    def work(self, coverage: Coverage, targets: Mapping[Cell, int]) -> float:
        """About this shard's share of the observations still to fit."""
        gaps = (gap for cuts in self.cuts for gap in self._gaps(cuts, coverage, targets))
        return sum(gap.fits * gap.n for gap in gaps) / self.shard.total

    def task(self, piece: Piece, batch: int) -> Task:
        models = [self.study._models[label] for label in piece.models]
        estimators = [self.study._estimators[label] for label in piece.estimators]
        entry, errors = self.study._errors[piece.errors]
        design = msgspec.structs.replace(
            self.design,
            n=[piece.n],
            models=[entry for entry, _ in models],
            errors=[entry],
            estimators=[entry for entry, _ in estimators],
        )
        return Task(
            piece,
            design,
            [live for _, live in models],
            errors,
            [live for _, live in estimators],
            batch,
        )

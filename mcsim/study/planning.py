"""Cutting what a folder lacks into tasks.

The cuts depend on the study alone, never on the workers, so shards agree on who does what.
"""

import collections
import itertools
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import msgspec

from mcsim._checks import InputError
from mcsim.study.design import Cell, Design, block_size
from mcsim.study.pieces import Coverage, Interval, Piece
from mcsim.study.specification import Study
from mcsim.study.worker import Task

# Observations in memory at once: enough that threads seldom wait for each other's GIL.
_BATCH_VALUES = 3 << 20
_BATCH_SERIES = 1 << 15
# Sums are small, so a task that keeps only them can run on for this many batches.
_BATCHES_A_SUM = 4
_QUICK = {"ml", "nls", "newton", "iterative", "ml-printed", "newton-printed", "iterative-printed"}


class Shard(NamedTuple):
    number: int = 1
    total: int = 1

    @classmethod
    def parse(cls, value: object) -> "Shard":
        """From "I/K" or (I, K), with I counted from 1."""
        try:
            parts = value.split("/") if isinstance(value, str) else value
            shard = cls(*map(int, parts)) if len(parts) == 2 else None  # type: ignore[arg-type, call-overload]
        except (TypeError, ValueError):
            shard = None
        if shard is None or not 1 <= shard.number <= shard.total:
            raise InputError(f"shard = {value!r}: expected I/K with I from 1 to K, such as 2/8")
        return shard


class Tile(NamedTuple):
    """Models of one order that are simulated and fitted together."""

    errors: str
    n: int
    models: list[str]
    batch: int
    span: int
    """The replications in one task."""

    @property
    def cells(self) -> list[Cell]:
        return [Cell(self.errors, self.n, model) for model in self.models]


def _series_a_batch(design: Design, n: int, order: tuple[int, int]) -> int:
    """Fewer for slower estimators, so that progress is saved and shown often."""
    if any(entry.call for entry in design.estimators):
        return 1
    orders = [entry.order or order for entry in design.estimators]
    quick = set(orders) == {(0, 1)} and all(entry.name in _QUICK for entry in design.estimators)
    return min(_BATCH_VALUES // n, _BATCH_SERIES) // (
        1 if quick else 4 * max(*map(sum, orders), 1) ** 2
    )


def tiles(design: Design, shards: int) -> list[Tile]:
    """The longest series first, so that the last tasks are short."""
    found = []
    for n, errors, (order, models) in itertools.product(
        sorted(design.n, reverse=True), design.errors, design.models_by_order.items()
    ):
        block, series = block_size(n), _series_a_batch(design, n, order)
        if shards > 1 and not design.summary_only:  # rows do not depend on the cuts; sums round
            series = min(series, len(design.models) * design.reps // shards)
        count = min(max(series // min(block, design.reps + 15), 1), len(models))
        batch = block if design.precision else block * max(series // (count * block), 1)
        span = batch * (
            _BATCHES_A_SUM
            if design.summary_only and series >= block and not design.precision
            else 1
        )
        found += [
            Tile(errors.label, n, [m.label for m in models[i : i + count]], batch, span)
            for i in range(0, len(models), count)
        ]
    return found


class Planner:
    def __init__(self, study: Study, shard: Shard) -> None:
        self.study, self.design, self.shard = study, study._design, shard
        self.tiles = tiles(self.design, shard.total)

    def owns(self, tile_number: int, span_number: int) -> bool:
        """A cell that runs to a precision is one shard's alone, since it must see its own sums."""
        turn = tile_number + (0 if self.design.precision else span_number)
        return turn % self.shard.total == self.shard.number - 1

    def _gaps(self, tile: Tile, coverage: Coverage, targets: Mapping[Cell, int]) -> Iterator[Piece]:
        """What the tile lacks, as few rectangles, the earliest first."""
        rectangles: dict[tuple[Interval, tuple[str, ...]], list[str]] = collections.defaultdict(
            list
        )
        for cell in tile.cells:
            lacking = collections.defaultdict(list)
            for entry in self.design.estimators:
                for interval in coverage.missing(cell, entry.label, targets.get(cell, 0)):
                    lacking[interval].append(entry.label)
            for interval, estimators in lacking.items():
                rectangles[interval, tuple(estimators)].append(cell.model)
        for (interval, labels), models in sorted(rectangles.items()):
            yield Piece(tile.errors, tile.n, tuple(models), labels, *interval)

    def pieces(
        self, coverage: Coverage, targets: Mapping[Cell, int]
    ) -> Iterator[tuple[Piece, int]]:
        """This shard's pieces that bring each cell to its target, each with its batch size."""
        gaps = [
            (i, tile, gap)
            for i, tile in enumerate(self.tiles)
            for gap in self._gaps(tile, coverage, targets)
        ]
        for index, tile, gap in gaps:
            for span in range(gap.start // tile.span, (gap.stop - 1) // tile.span + 1):
                if self.owns(index, span):
                    start = max(span * tile.span, gap.start)
                    stop = min((span + 1) * tile.span, gap.stop)
                    yield msgspec.structs.replace(gap, start=start, stop=stop), tile.batch

    def work(self, coverage: Coverage, targets: Mapping[Cell, int]) -> float:
        """About this shard's share of the observations still to fit."""
        gaps = (gap for tile in self.tiles for gap in self._gaps(tile, coverage, targets))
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

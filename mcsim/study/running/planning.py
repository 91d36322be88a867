"""Cutting what a folder lacks into pieces.

The cuts that decide which shard does what depend on the study alone, so shards agree on them.
Within those, a slow piece is cut shorter, which changes no result.
"""

import collections
import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import msgspec

from mcsim.kernels.lanes import WIDEST
from mcsim.study.design import Cell, Design, stream_length
from mcsim.study.entries import ModelEntry
from mcsim.study.measures.sums import leaf_length
from mcsim.study.pieces import Coverage, Interval, Piece, Shard, aligned
from mcsim.study.running.pace import Pace
from mcsim.study.running.worker import Assignment
from mcsim.study.spec.grid import Live
from mcsim.study.storage.resuming import Definitions

# Observations in memory at once: enough that threads seldom wait for each other's GIL.
_BATCH_VALUES = 1 << 22
_BATCH_SERIES = 1 << 15
_QUICK = {"ml", "nls", "newton", "iterative", "ml-printed", "newton-printed", "iterative-printed"}


class Cuts(NamedTuple):
    """Models of one family that are simulated together, and how their replications are cut."""

    errors: str
    n: int
    models: list[str]
    procedures: list[str]
    batch_reps: int
    piece_reps: int
    """Like `batch_reps` a power of two, so that a piece is a node in the tree of sums."""

    @property
    def cells(self) -> list[Cell]:
        return [Cell(self.errors, self.n, model) for model in self.models]


def _series_a_batch(design: Design, n: int, model: ModelEntry) -> int:
    """Fewer for slower estimators, so that progress is saved and shown often."""
    entries = design.estimators_for(model)
    if any(e.call for e in entries) or any(e.call for e in design.statistics):
        return 1
    orders = {entry.order_for(model).degrees for entry in entries}
    orders |= {
        (e.options["max_p"], e.options["max_q"], 0, 0)
        for e in design.statistics
        if "max_p" in e.options
    }
    is_quick = orders <= {(0, 1, 0, 0)} and all(entry.name in _QUICK for entry in entries)
    slowness = 1 if is_quick else 4 * max(*map(sum, orders), 1) ** 2
    ahead = max((entry.options.get("horizon") or 0 for entry in design.statistics), default=0)
    return min(_BATCH_VALUES // (n + ahead), _BATCH_SERIES) // slowness


def _batches_a_sum(batches: int) -> int:
    """Sums are small, so a piece that keeps only them can run on, if that leaves enough pieces."""
    return 16 if batches >= 64 else 4


def _cut_family(
    design: Design, errors: str, n: int, family: list[ModelEntry], shards: int
) -> Iterator[Cuts]:
    if not (procedures := list(design.procedures(family[0]))):
        return
    stream, series = stream_length(n), _series_a_batch(design, n, family[0])
    if shards > 1:
        series = min(series, len(design.models) * design.reps // shards)
    together = min(max(series // min(stream, design.reps + WIDEST - 1), 1), len(family))
    batch_reps = piece_reps = stream
    if not design.precision:
        streams = max(series // (together * stream), 1)
        batch_reps = piece_reps = stream << streams.bit_length() - 1
        if design.summary_only and series >= stream:
            piece_reps *= _batches_a_sum(design.reps // (shards * batch_reps))
    for first in range(0, len(family), together):
        labels = [model.label for model in family[first : first + together]]
        yield Cuts(errors, n, labels, procedures, batch_reps, piece_reps)


def _gaps(cuts: Cuts, coverage: Coverage, targets: Mapping[Cell, int]) -> list[Piece]:
    """What the cells lack, as few rectangles, the earliest first."""
    rectangles: dict[tuple[Interval, tuple[str, ...]], list[str]] = collections.defaultdict(list)
    for cell in cuts.cells:
        lacking = collections.defaultdict(list)
        for label in cuts.procedures:
            for interval in coverage.missing(cell, label, targets.get(cell, 0)):
                lacking[interval].append(label)
        for interval, labels in lacking.items():
            rectangles[interval, tuple(labels)].append(cell.model)
    return [
        Piece(cuts.errors, cuts.n, tuple(models), labels, *interval)
        for (interval, labels), models in sorted(rectangles.items())
    ]


class Planner:
    def __init__(self, design: Design, live: Live, shard: Shard) -> None:
        self.design, self._live, self.shard = design, live, shard
        self.definitions = Definitions(design)
        self._models = {entry.label: entry for entry in design.models}
        self._shelves = {label: each.shelf for label, each in design.procedures().items()}
        # The longest series first, so that the last pieces are short.
        grid = itertools.product(sorted(design.n, reverse=True), design.errors, design.families)
        self.cuts = [
            cuts
            for n, errors, family in grid
            for cuts in _cut_family(design, errors.label, n, family, shard.total)
        ]

    def owns(self, cuts_number: int, piece_number: int) -> bool:
        """A cell that runs to a precision is one shard's alone, since it must see its own sums."""
        turn = cuts_number + (0 if self.design.precision else piece_number)
        return turn % self.shard.total == self.shard.number - 1

    def _in_time(self, piece: Piece, pace: Pace) -> Iterator[Piece]:
        leaf, start = leaf_length(self.design, piece.n), piece.start
        while start < piece.stop:
            most = pace.most_reps(piece)
            # Sums cannot be cut within a leaf, and rows are computed a block at a time.
            least = leaf if self.design.summary_only else 1 if self.design.has_user_code else WIDEST
            start, stop = next(aligned(start, piece.stop, leaf, max(most, least)))
            yield msgspec.structs.replace(piece, start=start, stop=stop)
            start = stop

    def assignments(
        self, coverage: Coverage, targets: Mapping[Cell, int], pace: Pace
    ) -> Iterator[Assignment]:
        """This shard's pieces that bring each cell to its target."""
        gaps = [_gaps(cuts, coverage, targets) for cuts in self.cuts]
        for index, cuts in enumerate(self.cuts):
            leaf = leaf_length(self.design, cuts.n)
            for gap in gaps[index]:
                for start, stop in aligned(gap.start, gap.stop, leaf, cuts.piece_reps):
                    if self.owns(index, start // cuts.piece_reps):
                        whole = msgspec.structs.replace(gap, start=start, stop=stop)
                        for piece in self._in_time(whole, pace):
                            yield self.assignment(piece, cuts.batch_reps)

    def work(self, coverage: Coverage, targets: Mapping[Cell, int]) -> float:
        """About this shard's share of the observations still to fit."""
        gaps = (gap for cuts in self.cuts for gap in _gaps(cuts, coverage, targets))
        return sum(gap.fits * gap.n for gap in gaps) / self.shard.total

    def defined(self, piece: Piece) -> Piece:
        return msgspec.structs.replace(piece, definition=self.definitions.of(piece))

    def narrowed(self, errors: str, n: int, models: Sequence[str]) -> tuple[Design, Live]:
        design = msgspec.structs.replace(
            self.design,
            n=[n],
            models=[self._models[label] for label in models],
            errors=[entry for entry in self.design.errors if entry.label == errors],
        )
        processes = {label: self._live.models[label] for label in models}
        return design, self._live._replace(
            models=processes, errors={errors: self._live.errors[errors]}
        )

    def assignment(self, piece: Piece, batch: int) -> Assignment:
        labels = collections.defaultdict(list)
        for label in piece.procedures:
            labels[self._shelves[label]].append(label)
        by_shelf = {
            shelf: self.defined(msgspec.structs.replace(piece, procedures=tuple(own)))
            for shelf, own in labels.items()
        }
        design, live = self.narrowed(piece.errors, piece.n, piece.models)
        return Assignment(piece, by_shelf, design, live, batch, leaf_length(self.design, piece.n))

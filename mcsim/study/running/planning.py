"""Dividing the replications that a folder lacks into pieces of work.

Which shard computes which replications depends on the study alone, so all shards agree on it. A
shard may cut a slow piece shorter, which changes no result.
"""

import functools
import itertools
import math
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

from mcsim.kernels.lanes import WIDEST
from mcsim.study.design import Design, Draft, Group, Indices, stream_length
from mcsim.study.measures.accumulator import Terms, leaf_length
from mcsim.study.pieces import Coverage, Piece, Rows, Shard, aligned
from mcsim.study.running.batch import BATCH_VALUES
from mcsim.study.running.procedures import Procedure, procedures_of
from mcsim.study.running.worker import Assignment
from mcsim.study.spec.grid import Components
from mcsim.study.storage.resuming import Definitions

_BATCH_SERIES, _BATCH_FITS = 1 << 15, 1 << 19
# Parts grow as a run goes on, so that a crash loses little and a long run leaves few files.
_SHARE_OF_THE_RUN, _SHORTEST_PART, _LONGEST_PART = 1 / 8, 0.3, 50.0
# A piece that would take longer than the first of these times is cut, into fewer streams and then
# into fewer models. A single stream of one model is cut only if it would take the second.
_LONG_PIECE, _LONG_STREAM = 0.5, 3.0
_SECONDS_A_VALUE = 3e-9  # to simulate it


# Gives the rows of a piece that are stored elsewhere, and the parts of the piece that they lack.
FindRows = Callable[[Piece], tuple[Rows, list[Piece]] | None]


class Pace:
    """How long pieces take, as far as a run has seen."""

    def __init__(self, draft: Draft) -> None:
        self._families = {model.label: model.family for model in draft.models}
        self._rates: dict[tuple[str, str], dict[int, float]] = {}
        """The seconds for one series, by procedure and family, and then by n."""
        self._began: float | None = None

    def record(self, procedure: str, model: str, n: int, seconds: float) -> None:
        key = procedure, self._families[model]
        self._rates[key] = self._rates.get(key, {}) | {n: seconds}  # another thread is reading

    def learn(self, piece: Piece) -> None:
        for procedure, seconds in zip(piece.procedures, piece.seconds, strict=True):
            self.record(procedure, piece.models[0], piece.n, seconds)

    def _rate(self, procedure: str, piece: Piece) -> float | None:
        if not (by_n := self._rates.get((procedure, self._families[piece.models[0]]))):
            return None
        nearest = min(by_n, key=lambda n: max(n / piece.n, piece.n / n))
        return by_n[nearest] * piece.n / nearest

    def knows(self, piece: Piece) -> bool:
        return all(self._rate(procedure, piece) is not None for procedure in piece.procedures)

    def seconds(self, piece: Piece) -> float:
        """The time that a piece will take, for those of its procedures that have been timed."""
        fitting = sum(self._rate(procedure, piece) or 0.0 for procedure in piece.procedures)
        series = len(piece.models) * (piece.stop - piece.start)
        return series * (fitting + piece.n * _SECONDS_A_VALUE)

    def seconds_a_part(self) -> float:
        self._began = self._began or time.monotonic()
        share = _SHARE_OF_THE_RUN * (time.monotonic() - self._began)
        return min(max(share, _SHORTEST_PART), _LONGEST_PART)

    def most_reps(self, piece: Piece, seconds: float) -> int:
        """The most replications of this piece that take so many seconds, as a power of two."""
        each = self.seconds(piece) / (piece.stop - piece.start)
        return 1 << max(int(seconds / each).bit_length() - 1, 0)


class Cuts(NamedTuple):
    """Cells that are simulated together, and how their replications are cut."""

    group: Group
    batch_reps: int
    piece_reps: int
    """The replications in a piece. Like those in a batch they are a power of two, so that the
    piece's sums fit into the binary tree in which sums are merged."""


def _cut(design: Design, group: Group, procedures: list[Procedure], shards: int) -> Iterator[Cuts]:
    """Divide a group into the sets of cells that are simulated together.

    A batch has fewer series for slower procedures, so that progress is saved and shown often.
    """
    model, stream = design.model_named(group.models[0]), stream_length(group.n)
    length = group.n + max(procedure.horizon for procedure in procedures)
    cost = max(procedure.cost(model) for procedure in procedures)
    series = int(min(BATCH_VALUES // length, _BATCH_SERIES) / cost)
    series = min(series, _BATCH_FITS // len(procedures))
    if shards > 1:
        # Shards cannot share out work by its measured time, so what may be slow is cut finely.
        is_known = all(procedure.has_known_cost for procedure in procedures)
        series = min(series, len(design.models) * design.reps // shards) if is_known else 0
    together = min(max(series // min(stream, design.reps + WIDEST - 1), 1), len(group.cells))
    together = min(together, Terms.of(group.outputs).cells_at_once)
    batch_reps = piece_reps = stream
    if not design.precision:
        streams = max(series // (together * stream), 1)
        batch_reps = piece_reps = stream << streams.bit_length() - 1
        if design.summary_only and series >= stream:
            # A piece that keeps only sums needs little memory, so it can have many batches,
            # provided that enough pieces remain to share among the workers.
            piece_reps *= 16 if design.reps // (shards * batch_reps) >= 64 else 4
    for first in range(0, len(group.cells), together):
        yield Cuts(group.some(slice(first, first + together)), batch_reps, piece_reps)


class Planner:
    def __init__(
        self, design: Design, components: Components, shard: Shard, reused: FindRows | None = None
    ) -> None:
        self._reused = reused
        self.design, self._components, self.shard = design, components, shard
        self.definitions = Definitions(design)
        self._procedures = procedures = procedures_of(design, components)
        # Pieces of the same cells follow one another, and can share what their design works out.
        self._narrowed = functools.lru_cache(maxsize=1)(design.narrowed)
        errors = {entry.label: place for place, entry in enumerate(design.errors)}
        # The longest series come first, so that the last pieces are short.
        self.cuts = [
            cuts
            for group in sorted(design.groups, key=lambda group: (-group.n, errors[group.errors]))
            for cuts in _cut(
                design, group, [procedures[each] for each in group.outputs], shard.total
            )
        ]

    def owns(self, cuts_number: int, piece_number: int = 0) -> bool:
        """Whether a piece is this shard's to compute.

        A cell that runs to a precision belongs wholly to one shard, which needs all its sums to
        know when to stop.
        """
        turn = cuts_number + (0 if self.design.precision else piece_number)
        return turn % self.shard.total == self.shard.number - 1

    def missing(self, coverage: Coverage, targets: Indices) -> list[list[Piece]]:
        """For each of the `cuts`, what its cells lack of their target numbers of replications."""
        return [coverage.missing(cuts.group, targets[cuts.group.cells]) for cuts in self.cuts]

    def work(self, missing: list[list[Piece]]) -> float:
        """Roughly this shard's share of the observations in these pieces."""
        return sum(piece.observations for piece in itertools.chain(*missing)) / self.shard.total

    def _in_time(self, piece: Piece, pace: Pace) -> Iterator[Piece]:
        """Cut a piece by the times measured so far, so that slow work is saved and shown often."""
        leaf, stream = leaf_length(self.design, piece.n), stream_length(piece.n)
        start = piece.start
        while start < piece.stop:
            most = max(pace.most_reps(piece, _LONG_PIECE), stream)
            start, stop = next(aligned(start, piece.stop, leaf, most))
            models = piece.models
            while models:
                one = piece.but(models=models[:1], start=start, stop=stop)
                count = max(int(_LONG_PIECE / pace.seconds(one)), 1)
                if count > 1:
                    count = math.ceil(len(models) / math.ceil(len(models) / count))
                    yield one.but(models=models[:count])
                else:
                    yield from self._within_a_stream(one, pace)
                models = models[count:]
            start = stop

    def _within_a_stream(self, piece: Piece, pace: Pace) -> Iterator[Piece]:
        leaf, start = leaf_length(self.design, piece.n), piece.start
        # A summary-only run cannot store less than its smallest sum, and the kernels fit a whole
        # block of series in the time of one.
        is_in_blocks = all(self._procedures[label].has_known_cost for label in piece.procedures)
        least = leaf if self.design.summary_only else WIDEST if is_in_blocks else 1
        while start < piece.stop:
            most = pace.most_reps(piece, max(pace.seconds_a_part(), _LONG_STREAM))
            start, stop = next(aligned(start, piece.stop, leaf, max(most, least)))
            yield piece.but(start=start, stop=stop)
            start = stop

    def assignments(self, missing: list[list[Piece]], pace: Pace) -> Iterator[Assignment]:
        """This shard's share of what is missing, cut into pieces."""
        for index, cuts in enumerate(self.cuts):
            leaf = leaf_length(self.design, cuts.group.n)
            # Reused rows are held in memory, even in a summary-only run.
            most = cuts.batch_reps if self._reused else cuts.piece_reps
            for lacking in missing[index]:
                for start, stop in aligned(lacking.start, lacking.stop, leaf, most):
                    if self.owns(index, start // cuts.piece_reps):
                        for piece in self._in_time(lacking.but(start=start, stop=stop), pace):
                            yield self._with_reused(self.assignment(piece, cuts.batch_reps))

    def _with_reused(self, assignment: Assignment) -> Assignment:
        if not (self._reused and (found := self._reused(assignment.piece))):
            return assignment
        lacking = tuple(self.assignment(piece, assignment.batch) for piece in found[1])
        return assignment._replace(reused=found[0], lacking=lacking)

    def assignment(self, piece: Piece, batch: int) -> Assignment:
        labels: dict[str, tuple[str, ...]] = {}
        for label in piece.procedures:
            dataset = (
                "sums" if self.design.summary_only else self.design.procedures()[label].dataset
            )
            labels[dataset] = (*labels.get(dataset, ()), label)
        stored = {
            name: self.definitions.given_to(piece.but(procedures=own))
            for name, own in labels.items()
        }
        design = self._narrowed(piece.errors, piece.n, piece.models)
        leaf = leaf_length(self.design, piece.n)
        return Assignment(piece, stored, design, self._components.narrowed(design), batch, leaf)

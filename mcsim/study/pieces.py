"""The unit of work and of storage, and which of them a folder holds."""

import collections

import msgspec

from mcsim.study.design import Cell

Interval = tuple[int, int]


class Piece(msgspec.Struct, frozen=True):
    """Replications start…stop − 1 of some models, all of one order, by some estimators."""

    errors: str
    n: int
    models: tuple[str, ...]
    estimators: tuple[str, ...]
    start: int
    stop: int
    seconds: tuple[float, ...] = ()
    """The processor time that each estimator took for one series."""
    messages: tuple[tuple[str, str, str], ...] = ()
    """Model, estimator, and the first exception that a user's function raised there."""

    @property
    def cells(self) -> list[Cell]:
        return [Cell(self.errors, self.n, model) for model in self.models]

    @property
    def fits(self) -> int:
        return len(self.models) * len(self.estimators) * (self.stop - self.start)


class Coverage:
    """For each cell and estimator, the replications that are stored."""

    def __init__(self) -> None:
        self.held: dict[tuple[Cell, str], list[Interval]] = collections.defaultdict(list)

    def add(self, piece: Piece) -> None:
        for cell in piece.cells:
            for estimator in piece.estimators:
                intervals = self.held[cell, estimator]
                if intervals and intervals[-1][1] == piece.start:
                    intervals[-1] = intervals[-1][0], piece.stop
                else:
                    intervals.append((piece.start, piece.stop))

    def overlaps(self, piece: Piece) -> bool:
        return any(
            start < piece.stop and piece.start < stop
            for cell in piece.cells
            for estimator in piece.estimators
            for start, stop in self.held.get((cell, estimator), ())
        )

    def reach(self, cell: Cell, estimator: str) -> int:
        """One past the last stored replication."""
        return max((stop for _, stop in self.held.get((cell, estimator), ())), default=0)

    def missing(self, cell: Cell, estimator: str, reps: int) -> list[Interval]:
        gaps, reached = [], 0
        for start, stop in [*sorted(self.held.get((cell, estimator), ())), (reps, reps)]:
            if reached < min(start, reps):
                gaps.append((reached, min(start, reps)))
            reached = max(reached, stop)
        return gaps

"""The unit of work and of storage, and which of them a folder holds."""

import collections
from typing import Any, NamedTuple

import msgspec
from numpy.typing import NDArray

from mcsim._checks import InputError
from mcsim.study.design import Cell

Interval = tuple[int, int]
# Arrays of shape (estimators, models, replications), by name: "status", and each output.
Columns = dict[str, NDArray[Any]]
NO_FIT = -1  # the status of a replication that is not there


class Piece(msgspec.Struct, frozen=True):
    """Replications start…stop − 1 of some models, all of one family, by some estimators."""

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


class Rows(NamedTuple):
    """What each replication of a piece gave."""

    columns: Columns
    messages: dict[tuple[int, int, int], str]
    """What a user's function raised, by position in the columns."""

    def of_models(self, kept: list[int]) -> "Rows":
        columns = {name: column[:, kept] for name, column in self.columns.items()}
        messages = {
            (estimator, kept.index(model), replication): text
            for (estimator, model, replication), text in self.messages.items()
            if model in kept
        }
        return Rows(columns, messages)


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


class Shard(NamedTuple):
    """One of several runs that share a study's pieces between them."""

    number: int = 1
    total: int = 1

    @classmethod
    def parse(cls, value: Any) -> "Shard":
        """From "I/K" or (I, K), with I counted from 1."""
        try:
            number, total = value.split("/") if isinstance(value, str) else value
            shard = cls(int(number), int(total))
        except (TypeError, ValueError):
            shard = None
        if shard is None or not 1 <= shard.number <= shard.total:
            raise InputError(f"shard = {value!r}: expected I/K with I from 1 to K, such as 2/8")
        return shard

"""The unit of work and of storage, and which of them a folder holds."""

import bisect
import collections
import itertools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import msgspec
from numpy.typing import NDArray

from mcsim._checks import InputError
from mcsim.study.design import Cell

Interval = tuple[int, int]
# A procedure's label, and "status" or the name of one of its outputs.
Source = tuple[str, str]
# Arrays of shape (models, replications).
Columns = dict[Source, NDArray[Any]]
NO_FIT = -1  # the status of a replication that is not there


class Piece(msgspec.Struct, frozen=True):
    """Replications start…stop − 1 of some models, all of one family, by some procedures."""

    errors: str
    n: int
    models: tuple[str, ...]
    procedures: tuple[str, ...] = msgspec.field(name="estimators")
    start: int
    stop: int
    seconds: tuple[float, ...] = ()
    """The time that each procedure took for one series."""
    messages: tuple[tuple[str, str, str], ...] = ()
    """Model, procedure, and the first exception that a user's function raised there."""
    definition: str = ""
    """A hash of all that its numbers rest on; format 1 has none."""

    @property
    def cells(self) -> list[Cell]:
        return [Cell(self.errors, self.n, model) for model in self.models]

    @property
    def fits(self) -> int:
        return len(self.models) * len(self.procedures) * (self.stop - self.start)


class Rows(NamedTuple):
    """What each replication of a piece gave."""

    columns: Columns
    messages: dict[tuple[str, int, int], str]
    """What a user's function raised, by procedure and by position in its columns."""

    def of_models(self, kept: list[int]) -> "Rows":
        columns = {source: column[kept] for source, column in self.columns.items()}
        messages = {
            (label, kept.index(model), replication): text
            for (label, model, replication), text in self.messages.items()
            if model in kept
        }
        return Rows(columns, messages)


def insert(intervals: list[Interval], start: int, stop: int) -> None:
    """Into sorted intervals that it does not overlap, joining those that it touches."""
    place = bisect.bisect(intervals, (start, stop))
    if place < len(intervals) and intervals[place][0] == stop:
        stop = intervals.pop(place)[1]
    if place and intervals[place - 1][1] == start:
        intervals[place - 1] = intervals[place - 1][0], stop
    else:
        intervals.insert(place, (start, stop))


def gaps(intervals: Iterable[Interval], end: int) -> list[Interval]:
    """What sorted intervals lack of 0…`end` − 1."""
    found, reached = [], 0
    for start, stop in [*intervals, (end, end)]:
        if reached < min(start, end):
            found.append((reached, min(start, end)))
        reached = stop
    return found


def aligned(start: int, stop: int, leaf: int, most: int) -> Iterator[Interval]:
    """Cut into the longest runs that start at a multiple of their length, which is a power of two
    up to `most`. Only a run that starts or ends within a leaf is of another length."""
    while start < stop:
        fitting = 1 << (stop - start).bit_length() - 1
        length = min(max(min(start & -start or most, fitting), leaf), most)
        end = min(start - start % length + length, stop)
        yield start, end
        start = end


class Coverage:
    """For each cell and procedure, the replications that are stored."""

    def __init__(self) -> None:
        self.held: dict[tuple[Cell, str], list[Interval]] = collections.defaultdict(list)

    def add(self, piece: Piece) -> None:
        for key in itertools.product(piece.cells, piece.procedures):
            insert(self.held[key], piece.start, piece.stop)

    def overlaps(self, piece: Piece) -> bool:
        return any(
            start < piece.stop and piece.start < stop
            for key in itertools.product(piece.cells, piece.procedures)
            for start, stop in self.held.get(key, ())
        )

    def reach(self, cell: Cell, procedure: str) -> int:
        """One past the last stored replication."""
        intervals = self.held.get((cell, procedure))
        return intervals[-1][1] if intervals else 0

    def missing(self, cell: Cell, procedure: str, reps: int) -> list[Interval]:
        return gaps(self.held.get((cell, procedure), ()), reps)

    @property
    def fits(self) -> int:
        return sum(stop - start for intervals in self.held.values() for start, stop in intervals)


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

"""The unit of work and of storage, and which replications a folder holds."""

import bisect
from collections.abc import Iterator
from typing import Any, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from mcsim._checks import InputError
from mcsim.study.design import Cell, Design, Group, Indices
from mcsim.study.entries import Outputs

Interval = tuple[int, int]
# A procedure's label, and "status" or the name of one of its outputs.
Source = tuple[str, str]
# Arrays of shape (models, replications).
Columns = dict[Source, NDArray[Any]]
NO_FIT = -1  # the status of a replication that is not there
SAMPLE_LENGTH = 16  # the answers that a summary-only run keeps of each model in a piece
# A message starts with this if it does not come from a user's function.
OWN_MESSAGE = "fails where "


class Piece(msgspec.Struct, frozen=True, omit_defaults=True):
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
    """For each model and procedure that had failures, their labels and the first failure's
    message."""
    definition: str = ""
    """A hash of the study's entries that define its numbers. Format 1 stored none."""
    sample: dict[str, dict[str, bytes]] = {}
    """Where no rows are kept: the first few answers for the first model, or for each model in turn,
    as doubles by procedure and output. A later run checks the series and the user's code against
    them. In a study with no such code, only a piece that starts at replication 0 has them."""

    def but(self, **changes: Any) -> "Piece":
        return msgspec.structs.replace(self, **changes)

    def holds(self, cell: Cell) -> bool:
        return (cell.errors, cell.n) == (self.errors, self.n) and cell.model in self.models

    def cells_in(self, design: Design) -> Indices:
        return design.cells_of(self.errors, self.n, self.models)

    def only(self, models: tuple[str, ...], procedures: tuple[str, ...]) -> "Piece":
        """The piece with only these models and procedures."""
        seconds = dict(zip(self.procedures, self.seconds, strict=False))
        return self.but(
            models=models,
            procedures=procedures,
            seconds=tuple(seconds[label] for label in procedures if label in seconds),
            messages=tuple(m for m in self.messages if m[0] in models and m[1] in procedures),
            sample=self._sample_for(models, procedures),
        )

    def _sample_for(
        self, models: tuple[str, ...], procedures: tuple[str, ...]
    ) -> dict[str, dict[str, bytes]]:
        sample = {label: each for label, each in self.sample.items() if label in procedures}
        if not sample or models == self.models:
            return sample
        size = 8 * min(self.stop - self.start, SAMPLE_LENGTH)
        starts = [size * self.models.index(model) for model in models]
        chosen = {
            label: {
                name: b"".join(data[i : i + size] for i in starts) for name, data in own.items()
            }
            for label, own in sample.items()
        }
        return {label: own for label, own in chosen.items() if any(own.values())}

    @property
    def fits(self) -> int:
        return len(self.models) * len(self.procedures) * (self.stop - self.start)

    @property
    def observations(self) -> int:
        """The fits times n, which is the unit in which a run counts its work."""
        return self.fits * self.n


class Rows(NamedTuple):
    """What each replication of a piece gave."""

    columns: Columns
    messages: dict[tuple[str, int, int], str]
    """Why some fits failed, by procedure and by position in its columns."""
    seconds: dict[str, float]
    """The time that each procedure took for all these rows."""

    def fill(
        self, whole: Piece, part: Piece, source: "Rows", its_whole: Piece, its_part: Piece
    ) -> None:
        """Copy a part of another piece's rows to a part of these, where these have no fit yet.

        These are the rows of `whole`, and the source has those of `its_whole`. The two parts have
        the same replications, and their models and procedures correspond in order.
        """
        rows, its_rows = (
            np.array(
                [*map({model: row for row, model in enumerate(all_of.models)}.get, some.models)]
            )
            for all_of, some in ((whole, part), (its_whole, its_part))
        )
        reps, shift = np.arange(part.start, part.stop) - whole.start, whole.start - its_whole.start
        ours = rows, slice(reps[0], reps[-1] + 1)
        theirs = its_rows, slice(reps[0] + shift, reps[-1] + shift + 1)
        for label, its_label in zip(part.procedures, its_part.procedures, strict=True):
            is_new = self.columns[label, "status"][ours] == NO_FIT
            for key in (key for key in self.columns if key[0] == label):
                values = source.columns[its_label, key[1]][theirs]
                values = values if self.columns[key].dtype == float else np.nan_to_num(values)
                self.columns[key][ours] = np.where(is_new, values, self.columns[key][ours])
            share = int(is_new.sum()) / source.columns[its_label, "status"].size
            self.seconds[label] += share * source.seconds[its_label]
            for (owner, its_row, its_rep), text in source.messages.items():
                if owner == its_label and (rep := its_rep - shift) in range(reps[0], reps[-1] + 1):
                    for row in rows[its_rows == its_row].tolist():
                        self.messages.setdefault((label, row, rep), text)


def empty_rows(outputs: dict[str, Outputs], models: int, reps: int) -> Rows:
    """Rows for procedures with these outputs, in which no replication has a fit yet."""
    columns = Columns()
    for label, each in outputs.items():
        for name in each.names:
            is_count = name == "iterations" and name in each.averaged
            empty = np.int32(0) if is_count else np.nan
            columns[label, name] = np.full((models, reps), empty)
        columns[label, "status"] = np.full((models, reps), NO_FIT, np.int8)
    return Rows(columns, {}, dict.fromkeys(outputs, 0.0))


def aligned(start: int, stop: int, leaf: int, most: int) -> Iterator[Interval]:
    """Cut a range of replications into runs whose sums can be merged in the fixed binary tree.

    Each run's length is a power of two up to `most`, and it starts at a multiple of that length.
    Only a run that starts or ends within one of the smallest sums, of `leaf` replications, has
    another length.
    """
    while start < stop:
        fitting = 1 << (stop - start).bit_length() - 1
        length = min(max(min(start & -start or most, fitting), leaf), most)
        end = min(start - start % length + length, stop)
        yield start, end
        start = end


class _Steps:
    """Which procedures and models are stored, as a step function of the replication's number.

    Each step is a table of flags over (procedure, model).
    """

    def __init__(self, shape: tuple[int, int]) -> None:
        self.starts, self.flags = [0], [np.zeros(shape, bool)]

    def within(self, start: int, stop: int) -> Iterator[tuple[int, int, NDArray[np.bool_]]]:
        index = bisect.bisect(self.starts, start) - 1
        while start < stop:
            end = min([stop, *self.starts[index + 1 : index + 2]])
            yield start, end, self.flags[index]
            start, index = end, index + 1

    def _split(self, at: int) -> int:
        index = bisect.bisect_left(self.starts, at)
        if self.starts[index : index + 1] != [at]:
            self.starts.insert(index, at)
            self.flags.insert(index, self.flags[index - 1].copy())
        return index

    def set(self, start: int, stop: int, place: Any) -> None:
        first, last = self._split(start), self._split(stop)
        for flags in self.flags[first:last]:
            flags[place] = True
        # Neighbouring steps with equal flags are merged.
        for index in range(last, max(first, 1) - 1, -1):
            if np.array_equal(self.flags[index - 1], self.flags[index]):
                del self.starts[index], self.flags[index]


class Coverage:
    """The replications that are stored, for each cell and procedure of a design."""

    def __init__(self, design: Design) -> None:
        self._design = design
        self._rows = {label: row for row, label in enumerate(design.procedures())}
        self._steps: dict[tuple[str, int], _Steps] = {}
        self.fits = 0
        self.reach = np.zeros(design.cell_count, np.int64)
        """For each cell, one past the last replication that is stored."""

    def _locate(self, piece: Piece) -> tuple[_Steps, Any]:
        if (key := (piece.errors, piece.n)) not in self._steps:
            self._steps[key] = _Steps((len(self._rows), len(self._design.models)))
        rows = np.array([[self._rows[label]] for label in piece.procedures])
        return self._steps[key], (rows, self._design.places_of(piece.models))

    def add(self, piece: Piece) -> None:
        steps, place = self._locate(piece)
        steps.set(piece.start, piece.stop, place)
        np.maximum.at(self.reach, piece.cells_in(self._design), piece.stop)
        self.fits += piece.fits

    def overlaps(self, piece: Piece) -> bool:
        steps, place = self._locate(piece)
        return any(flags[place].any() for *_, flags in steps.within(piece.start, piece.stop))

    def missing(self, group: Group, targets: Any) -> list[Piece]:
        """What a group lacks of the first so many replications of each of its cells.

        The pieces are as large as they can be, and the earliest come first.
        """
        labels, targets = tuple(group.outputs), np.broadcast_to(targets, len(group.cells))
        whole = Piece(group.errors, group.n, group.models, labels, 0, int(targets.max()))
        steps, place = self._locate(whole)
        runs: dict[tuple[tuple[str, ...], tuple[str, ...]], list[Interval]] = {}
        ends = sorted(set(targets.tolist()))
        for begin, end in zip([0, *ends], ends, strict=False):
            for start, stop, flags in steps.within(begin, end):
                lacking = ~flags[place] & (targets >= end)
                # Each turn takes the models that lack the same procedures as the first one does.
                while lacking.any():
                    pattern = lacking[:, [lacking.any(axis=0).argmax()]]
                    alike = (lacking == pattern).all(axis=0)
                    procedures = tuple(labels[row] for row in np.flatnonzero(pattern))
                    found = runs.setdefault((group.some(alike).models, procedures), [])
                    found.append(
                        (found.pop()[0] if found and found[-1][1] == start else start, stop)
                    )
                    lacking[:, alike] = False
        pieces = (Piece(group.errors, group.n, *key, *run) for key in runs for run in runs[key])
        return sorted(pieces, key=lambda piece: piece.start)


class Shard(NamedTuple):
    """One of several runs that share a study's pieces between them."""

    number: int = 1
    total: int = 1

    @classmethod
    def parse(cls, value: Any) -> "Shard":
        """Parse "I/K" or (I, K), with I counted from 1."""
        try:
            number, total = value.split("/") if isinstance(value, str) else value
            shard = cls(int(number), int(total))
        except (TypeError, ValueError):
            shard = None
        if shard is None or not 1 <= shard.number <= shard.total:
            raise InputError(f"shard = {value!r}: expected I/K with I from 1 to K, such as 2/8")
        return shard

"""Reading chosen columns of chosen cells from a results folder, a few replications at a time."""

import collections
import json
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from mcsim.study.design import Design, Group, Indices, stream_length
from mcsim.study.entries import Outputs
from mcsim.study.pieces import Columns
from mcsim.study.storage.parts import Part

_SERIES_READ_AT_ONCE = 1 << 17


def shock_sets(design: Design) -> Indices:
    """A number for each cell, which is the same for two cells exactly if they share their shocks.

    The shocks are seeded by n and by the distribution's name and options. Its label does not enter,
    and nor does standardising.
    """
    laws = [json.dumps([entry.name, entry.options], sort_keys=True) for entry in design.errors]
    firsts = np.array([laws.index(law) for law in laws], np.intp)
    by_errors_and_n = np.add.outer(firsts * len(design.n), np.arange(len(design.n)))
    return by_errors_and_n.repeat(len(design.models))


class ReplicationReader:
    """Reads the stored replications of some estimators or statistics in some cells."""

    def __init__(
        self, design: Design, parts: list[Part], cells: Indices, labels: Mapping[str, int]
    ) -> None:
        """`labels` numbers the estimators or statistics that are wanted, from 0."""
        # Imported here, because it loads the kernels, which a table of the summary does not need.
        from mcsim.study.results.gathering import StoredPiece

        self.groups: list[Group] = []
        """The wanted cells, in groups that are small enough to read together."""
        is_wanted = np.zeros(design.cell_count, bool)
        is_wanted[cells] = True
        # The extra last element serves for a stored model that the design does not have.
        group_of = np.full(design.cell_count + 1, -1)
        for whole in design.groups:
            places = np.flatnonzero(is_wanted[whole.cells])
            together = _SERIES_READ_AT_ONCE // min(design.reps, stream_length(whole.n))
            for first in range(0, len(places), together):
                self.groups.append(group := whole.some(places[first : first + together]))
                group_of[group.cells] = len(self.groups) - 1

        self.stored = np.zeros((design.cell_count + 1, len(labels)), np.int64)
        """How many replications the folder holds, for each cell and wanted label."""
        self._pieces: dict[int, list[StoredPiece]] = collections.defaultdict(list)
        models = {model.label: place for place, model in enumerate(design.models)}
        firsts = {
            (errors.label, n): (i * len(design.n) + j) * len(models)
            for i, errors in enumerate(design.errors)
            for j, n in enumerate(design.n)
        }
        for part in parts:
            for row_group, piece in enumerate(part.contents.pieces):
                held = [labels[label] for label in piece.procedures if label in labels]
                if not held or (piece.errors, piece.n) not in firsts:
                    continue
                places = np.array([models.get(label, -1) for label in piece.models])
                own = np.where(places >= 0, firsts[piece.errors, piece.n] + places, -1)
                self.stored[own[:, None], held] += piece.stop - piece.start
                for index in set(group_of[own].tolist()) - {-1}:
                    self._pieces[index].append(StoredPiece(piece, own, part, row_group))

    def reach(self, index: int) -> int:
        """One past the last replication that is stored for a group of cells."""
        return max((item.piece.stop for item in self._pieces[index]), default=0)

    def read(
        self, index: int, names: Mapping[str, Any], start: int, stop: int
    ) -> Iterator[tuple[int, int, Columns]]:
        """Read a range of one group's replications in batches, each with its start and stop.

        `names` lists the columns to read for each label. The status of each fit is read too.
        """
        from mcsim.study.results.gathering import stored_batches

        group, stop = self.groups[index], min(stop, self.reach(index))
        outputs = {label: Outputs(described=tuple(each)) for label, each in names.items()}
        pieces = [i for i in self._pieces[index] if start < i.piece.stop and i.piece.start < stop]
        pieces.sort(key=lambda item: item.piece.start)
        step = _SERIES_READ_AT_ONCE // len(group.cells)
        runs = [(low, min(low + step, stop)) for low in range(start, stop, step)]
        return stored_batches(group._replace(outputs=outputs), pieces, runs)

"""How many replications each cell is to have."""

from collections.abc import Callable

import numpy as np

from mcsim.study.design import Cell, Design, stream_length
from mcsim.study.measures.digest import Digest
from mcsim.study.measures.sums import Totals
from mcsim.study.pieces import Coverage

_MOST_STREAMS_AHEAD = 32


def reaches(design: Design, coverage: Coverage) -> dict[Cell, int]:
    return {
        cell: max(coverage.reach(cell, label) for label in procedures)
        for cell, procedures in design.outputs_by_cell().items()
    }


def least_targets(design: Design, coverage: Coverage) -> dict[Cell, int]:
    """`reps`; with a precision, the whole streams that a cell has begun, and at least one."""
    if not design.precision:
        return dict.fromkeys(design.outputs_by_cell(), design.reps)
    targets = {}
    for cell, reach in reaches(design, coverage).items():
        stream = stream_length(cell.n)
        targets[cell] = min(max(-(-reach // stream), 1) * stream, design.reps)
    return targets


def has_gaps(design: Design, coverage: Coverage) -> bool:
    targets = least_targets(design, coverage)
    return any(
        coverage.missing(cell, label, targets[cell])
        for cell, procedures in design.outputs_by_cell().items()
        for label in procedures
    )


class Refiner:
    """Stops each cell at the first stream after which it is precise enough.

    Workers run ahead of that point, and what they compute past it is dropped. So where a cell
    stops does not depend on them.
    """

    def __init__(
        self, design: Design, cells: list[Cell], coverage: Coverage, totals: Totals
    ) -> None:
        assert design.precision
        self._precision, self._reps, self._totals = design.precision, design.reps, totals
        reach = reaches(design, coverage)
        self.open = {cell: reach[cell] for cell in cells if cell in reach}
        self._close(list(self.open))

    def _close(self, cells: list[Cell]) -> None:
        for cell, ratio in zip(cells, self._totals.imprecision(cells), strict=True):
            if ratio < self._precision or self.open[cell] >= self._reps:
                del self.open[cell]

    def expected(self) -> dict[Cell, int]:
        """Where each open cell looks likely to stop."""
        ratios = self._totals.imprecision(list(self.open)) / self._precision
        wanted = np.minimum(np.array(list(self.open.values())) * ratios**2, self._reps)
        return dict(zip(self.open, wanted.astype(int).tolist(), strict=True))

    def targets(self) -> dict[Cell, int]:
        targets = {}
        for cell, expected in self.expected().items():
            stream, reach = stream_length(cell.n), self.open[cell]
            ahead = min(max((expected - reach) // stream, 2), _MOST_STREAMS_AHEAD)
            targets[cell] = min(reach + ahead * stream, self._reps)
        return targets

    def add(self, cells: list[Cell], stop: int, digests: list[Digest]) -> None:
        """Take in the next piece of some open cells."""
        self._totals.add(cells, digests[0].keys, np.stack([each.records for each in digests]))
        self.open |= dict.fromkeys(cells, stop)
        if stop == self._reps or not stop % stream_length(cells[0].n):
            self._close(cells)


def is_finished(design: Design, coverage: Coverage, totals: Callable[[], Totals]) -> bool:
    if has_gaps(design, coverage):
        return False
    return not design.precision or not Refiner(design, design.cells, coverage, totals()).open

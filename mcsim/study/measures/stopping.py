"""How many replications each cell is to have."""

from collections.abc import Callable

import numpy as np

from mcsim.study.design import Cell, Design, stream_length
from mcsim.study.measures.sums import Sums, Totals
from mcsim.study.pieces import Coverage, Piece

_MOST_STREAMS_AHEAD = 32


def reaches(design: Design, coverage: Coverage) -> dict[Cell, int]:
    labels = [entry.label for entry in design.estimators]
    return {cell: max(coverage.reach(cell, label) for label in labels) for cell in design.cells}


def least_targets(design: Design, coverage: Coverage) -> dict[Cell, int]:
    """`reps`; with a precision, the whole streams that a cell has begun, and at least one."""
    if not design.precision:
        return dict.fromkeys(design.cells, design.reps)
    return {
        cell: min(max(-(-reach // stream_length(cell.n)), 1) * stream_length(cell.n), design.reps)
        for cell, reach in reaches(design, coverage).items()
    }


def has_gaps(design: Design, coverage: Coverage) -> bool:
    return any(
        coverage.missing(cell, entry.label, target)
        for cell, target in least_targets(design, coverage).items()
        for entry in design.estimators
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
        self.open = {cell: reach[cell] for cell in cells}
        self._close(cells)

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

    def add(self, piece: Piece, sums: Sums) -> None:
        """Take in one stream of cells that are open."""
        self._totals.add(piece.cells, sums)
        self.open |= dict.fromkeys(piece.cells, piece.stop)
        self._close(piece.cells)


def is_finished(design: Design, coverage: Coverage, totals: Callable[[], Totals]) -> bool:
    if has_gaps(design, coverage):
        return False
    return not design.precision or not Refiner(design, design.cells, coverage, totals()).open

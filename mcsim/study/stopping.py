"""How many replications each cell is to have."""

from collections.abc import Callable

import numpy as np

from mcsim.study.design import Cell, Design, block_size
from mcsim.study.pieces import Coverage
from mcsim.study.sums import Totals
from mcsim.study.worker import Output

_MOST_BLOCKS_AHEAD = 32


def reaches(design: Design, coverage: Coverage) -> dict[Cell, int]:
    labels = [entry.label for entry in design.estimators]
    return {cell: max(coverage.reach(cell, label) for label in labels) for cell in design.cells}


def least_targets(design: Design, coverage: Coverage) -> dict[Cell, int]:
    """`reps`; with a precision, the whole blocks that a cell has begun, and at least one."""
    if not design.precision:
        return dict.fromkeys(design.cells, design.reps)
    return {
        cell: min(max(-(-reach // block_size(cell.n)), 1) * block_size(cell.n), design.reps)
        for cell, reach in reaches(design, coverage).items()
    }


def has_gaps(design: Design, coverage: Coverage) -> bool:
    return any(
        coverage.missing(cell, entry.label, target)
        for cell, target in least_targets(design, coverage).items()
        for entry in design.estimators
    )


class Refiner:
    """Stops each cell at the first block after which it is precise enough.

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
            block, reach = block_size(cell.n), self.open[cell]
            ahead = min(max((expected - reach) // block, 2), _MOST_BLOCKS_AHEAD)
            targets[cell] = min(reach + ahead * block, self._reps)
        return targets

    def accept(self, output: Output) -> Output | None:
        """The part of one block's output that is for open cells."""
        kept = [index for index, cell in enumerate(output.piece.cells) if cell in self.open]
        if not kept:
            return None
        output = output.of_models(kept)
        assert output.sums is not None
        self._totals.add(output.piece.cells, output.sums)
        self.open |= dict.fromkeys(output.piece.cells, output.piece.stop)
        self._close(output.piece.cells)
        return output


def is_finished(design: Design, coverage: Coverage, totals: Callable[[], Totals]) -> bool:
    if has_gaps(design, coverage):
        return False
    return not design.precision or not Refiner(design, design.cells, coverage, totals()).open

"""The times of a series' rows on a regular grid: their direction, their gaps and their faults."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mcsim.series.reading.calendars import DAY, Calendar
from mcsim.series.reading.dates import Dates

Floats = NDArray[np.float64]

_LONGEST_HOLIDAY = np.timedelta64(11, "D")
_SLACK = 0.3  # of a step, since dates move with holidays and decimal years are rounded
_SPARSEST = 10  # times in the grid for each row; past this, the rows are on no grid
_LONGEST_GRID = 4_000_000


class Fault(NamedTuple):
    kind: str
    """"repeat", "disorder", "change" of step, "uneven" or "gap"."""
    row: int


def _first_run(ratios: Floats) -> int | None:
    """Where an unusual step recurs too often to be chance gaps."""
    rounded = ratios.round(1)
    starts = np.flatnonzero(np.diff(rounded, prepend=np.nan) != 0)
    lengths, sizes = np.diff(starts, append=len(rounded)), rounded[starts]
    telling = (np.abs(sizes - 1) >= _SLACK) & (lengths >= np.where(sizes == 2, 6, 3))
    if not telling.any():
        return None
    run = telling.argmax()
    return int(starts[run] or lengths[run] % len(ratios))


@dataclass(frozen=True)
class Timeline:
    positions: Floats
    unit: str = "count"
    """As in `Calendar`, or "cycles" for times that do not say which year or day it is."""
    dates: Dates | None = None

    @classmethod
    def of_dates(cls, dates: Dates) -> "Timeline":
        seconds = (dates.local - dates.local[0]) / np.timedelta64(1, "s")
        steps = np.abs(np.diff(seconds))
        typical = np.quantile(steps[steps > 0], 0.5, method="lower") if steps.any() else 0.0
        if typical >= 27 * DAY and not (typical == 28 * DAY and len(seconds) > 3):
            return cls(dates.local.astype("M8[M]").astype(np.float64), "months", dates)
        days = dates.local.astype("M8[D]")
        if typical == DAY and np.is_busday(days).all():
            return cls(np.busday_count(days[0], days).astype(np.float64), "weekdays", dates)
        if dates.utc is not None and typical < DAY:  # the clocks may change
            seconds = (dates.utc - dates.utc[0]) / np.timedelta64(1, "s")
            return cls(seconds, "seconds", Dates(dates.utc, "utc"))
        return cls(seconds, "seconds", dates)

    @cached_property
    def backwards(self) -> bool:
        return bool(np.sign(np.diff(self.positions)).sum() < 0)

    @cached_property
    def step(self) -> float:
        """The usual step. Gaps only lengthen steps, so it is sought among the shorter ones."""
        steps = np.abs(np.diff(self.positions))
        if self.unit == "weekdays" or not steps.any():
            return 1.0
        short = np.quantile(steps[steps > 0], 0.3, method="lower")
        near = steps[np.abs(steps / short - 1) < 2 * _SLACK]
        if self.unit == "years":
            return float(near.mean())
        return float(np.quantile(near, 0.5, method="lower"))

    @cached_property
    def _ratios(self) -> Floats:
        """How many steps each row is past the one before."""
        ratios = np.diff(self.positions) / (-self.step if self.backwards else self.step)
        if self.dates and self.unit == "weekdays":
            is_short = np.abs(np.diff(self.dates.local.astype("M8[D]"))) <= _LONGEST_HOLIDAY
            ratios[is_short & (ratios > 1)] = 1
        return ratios

    @property
    def odd_steps(self) -> int:
        return int(np.count_nonzero(np.abs(self._ratios - 1) >= _SLACK))

    @property
    def skipped(self) -> int:
        """The times on the grid that have no row."""
        return int(np.maximum(np.abs(self._ratios).round() - 1, 0).sum())

    @cached_property
    def fault(self) -> Fault | None:
        """The gravest kind of fault, at the first row that shows it."""
        ratios = self._ratios
        if not self.odd_steps:
            return None
        if (ratios <= 0).any():
            repeats = len(np.unique(self.positions)) < len(self.positions)
            return Fault("repeat" if repeats else "disorder", int((ratios <= 0).argmax()) + 1)
        if run := _first_run(ratios):
            return Fault("change", run + 1)
        off_grid = np.abs(ratios - np.maximum(ratios.round(), 1)) >= _SLACK
        if off_grid.any():
            return Fault("uneven", int(off_grid.argmax()) + 1)
        if ratios.sum() > min(_SPARSEST * len(self.positions), _LONGEST_GRID):
            return Fault("uneven", int(ratios.argmax()) + 1)
        return Fault("gap", int((ratios.round() > 1).argmax()) + 1)

    def arrange(self, values: Floats) -> Floats:
        """Oldest first, with NaN in the gaps. There must be no graver fault."""
        places = np.concatenate([[0], self._ratios.round().cumsum()]).astype(np.intp)
        grid = np.full(places[-1] + 1, np.nan)
        grid[places] = values
        return grid[::-1].copy() if self.backwards else grid

    def calendar(self) -> Calendar | None:
        """None if the times to come cannot be told."""
        newest = int(self.positions.argmax())
        if self.unit == "cycles":
            return None
        if self.dates is None:
            return Calendar(str(self.positions[newest]), self.step, self.unit)
        drifts = abs(self._ratios.sum() / max(self._ratios.round().sum(), 1) - 1) > 0.03
        if drifts:  # as the 1st and 15th of each month do from a fortnight
            return None
        style = self.dates.span
        if self.unit == "months" and style == "days":
            days = self.dates.local.astype("M8[D]")
            if ((days + 1).astype("M8[M]") != days.astype("M8[M]")).all():
                style = "month ends"
            elif np.ptp(days - days.astype("M8[M]")):
                style = "months"
        return Calendar(str(self.dates.local[newest]), self.step, self.unit, style)

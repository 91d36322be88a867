"""The regular times at which a series is observed."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mcsim.series.reading.dates import Moments

DAY = 86400.0
_LONGEST_PERIOD = 366
_DAILY_PERIODS = {DAY: 7, 7 * DAY: 52, 14 * DAY: 26, 28 * DAY: 13}


@dataclass(frozen=True)
class Calendar:
    """When a series ends, and how its times advance.

    Attributes
    ----------
    last : str
        The last time: in ISO form, or a number if the unit is "years" or "count".
    step : float
        The time between observations, in `unit`.
    unit : {"months", "weekdays", "seconds", "years", "count"}
        "years" is for decimal years that fall on no months.
    style : {"years", "quarters", "months", "days", "month ends", "utc"}
        How the times are written.
    """

    last: str
    step: float
    unit: str
    style: str = "days"

    @property
    def period(self) -> int | None:
        """The observations in the natural season, such as 12 for months. None if there is none."""
        if self.unit == "months":
            return int(12 // self.step) if self.step < 12 and 12 % self.step == 0 else None
        if self.unit == "years":
            days = round(365.25 * self.step)
            return _DAILY_PERIODS.get(days * DAY)
        if self.unit == "seconds":
            counts = (season / self.step for season in (DAY, 3600, 60))
            whole = (int(n) for n in counts if n.is_integer() and 1 < n <= _LONGEST_PERIOD)
            return next(whole, _DAILY_PERIODS.get(self.step))
        return 5 if self.unit == "weekdays" else None

    def following(self, steps: int) -> list[str]:
        """The labels of the next `steps` times. Weekdays take no account of holidays."""
        return self._labels(np.arange(1, steps + 1))

    def _labels(self, ahead: NDArray[np.int64]) -> list[str]:
        """Of the times so many steps after the last."""
        if self.unit in ("years", "count"):
            return [f"{time:.15g}" for time in (float(self.last) + self.step * ahead).round(9)]
        last = np.datetime64(self.last, "us")
        if self.unit == "weekdays":
            return list(map(str, np.busday_offset(last.astype("M8[D]"), ahead)))
        if self.unit == "months":
            return self._month_labels(last.astype("M8[M]") + int(self.step) * ahead)
        step = np.timedelta64(round(self.step * 1e6), "us")
        both = np.array([last, last + step])
        precision = next(
            u for u in ("D", "m", "s", "us") if (both.astype(f"M8[{u}]") == both).all()
        )
        labels = map(str, (last + step * ahead).astype(f"M8[{precision}]"))
        return [label.replace("T", " ") + "Z" * (self.style == "utc") for label in labels]

    def _month_labels(self, months: Moments) -> list[str]:
        if self.style == "years":
            return [str(month)[:-3] for month in months]
        if self.style == "quarters":
            return [f"{str(month)[:-3]}Q{month.astype(int) % 12 // 3 + 1}" for month in months]
        if self.style == "months":
            return list(map(str, months))
        ends = (months + 1).astype("M8[D]") - 1
        if self.style == "month ends":
            return list(map(str, ends))
        days_in = np.datetime64(self.last, "D") - np.datetime64(self.last, "M")
        return list(map(str, np.minimum(months.astype("M8[D]") + days_in, ends)))

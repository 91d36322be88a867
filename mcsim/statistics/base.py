"""What statistics return."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Test:
    """A test's statistic, its p-value, and the lags that it used."""

    statistic: float
    pvalue: float
    lags: int

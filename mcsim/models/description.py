"""A process as plain data, which stored results can hold without loading any kernel."""

from typing import Any

import msgspec


class Description(msgspec.Struct, frozen=True):
    """What a process of another family than ARIMA tells a study of itself, as plain data."""

    form: str
    """Shared by the processes that have the same parameters."""
    table: dict[str, Any]
    """The keys that write it in a study."""
    truths: dict[str, float]
    lagged: list[str]
    """Names that take a lag, and whose truth is zero beyond its own order."""
    gains: dict[str, float]
    """How much some truths move for each unit of a mean in the errors."""
    linear_order: tuple[int, int]
    """The p and q that a linear estimator fits by default."""

    def truth(self, name: str, errors_mean: float = 0.0) -> float | None:
        if name in self.truths:
            return self.truths[name] + errors_mean * self.gains.get(name, 0.0)
        return 0.0 if name.rstrip("0123456789") in self.lagged else None

"""Families of processes other than ARIMA. A new one is its class and one line of `FAMILIES`."""

from collections.abc import Mapping
from typing import Any, ClassVar, Protocol, Self

from mcsim.models.description import Description
from mcsim.models.processes import Process
from mcsim.models.threshold import ThresholdProcess


class Family(Process, Protocol):
    """A family of processes. A study's table gives a grid, with one process at each point."""

    KEYS: ClassVar[tuple[str, ...]]
    """The keys that an ARIMA model does not have. A table with any of them is of this family."""

    @classmethod
    def axes(cls, table: Mapping[str, Any]) -> dict[str, tuple[Any, Any]]:
        """For each key that may be swept, its entry in the table and the type of its values."""

    @classmethod
    def at(cls, point: Mapping[str, Any], sigma2: float, ma_sign: float) -> Self:
        """Make the process for one combination of a study's settings. `ma_sign` converts the
        study's θ to the convention 1 + θB."""

    def describe(self, ma_sign: float) -> Description:
        """Describe the process, with θ in the study's sign convention."""


FAMILIES: dict[str, type[Family]] = {"threshold": ThresholdProcess}

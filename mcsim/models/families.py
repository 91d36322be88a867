"""Families of processes other than ARIMA. A new one is its class and one line of `FAMILIES`."""

from collections.abc import Mapping
from typing import Any, ClassVar, Protocol, Self

from mcsim.models.description import Description
from mcsim.models.processes import Process
from mcsim.models.threshold import ThresholdProcess


class Family(Process, Protocol):
    """A class of processes. A study's table gives the axes, and each point on them a process."""

    KEYS: ClassVar[tuple[str, ...]]
    """The keys of its table that an ARIMA's has not. Any of them makes a table this family's."""

    @classmethod
    def axes(cls, table: Mapping[str, Any]) -> dict[str, tuple[Any, Any]]:
        """Everything that may sweep: what the table has for it, and its type."""

    @classmethod
    def at(cls, point: Mapping[str, Any], sigma2: float, ma_sign: float) -> Self:
        """`ma_sign` turns the study's θ into the plus sign."""

    def describe(self, ma_sign: float) -> Description:
        """With the study's sign."""


FAMILIES: dict[str, type[Family]] = {"threshold": ThresholdProcess}

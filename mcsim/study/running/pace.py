"""How long pieces take, as far as a run has seen."""

import time

from mcsim.study.design import Design
from mcsim.study.pieces import Piece

# Parts grow as a run goes on: a crash loses little, and a long run leaves few files.
_SHARE_OF_THE_RUN, _SHORTEST_PART, _LONGEST_PART = 1 / 8, 0.3, 50.0
_SHORTEST_CUT = 15.0  # a piece that takes less is never cut shorter
_SECONDS_A_VALUE = 3e-9  # to simulate it


class Pace:
    def __init__(self, design: Design) -> None:
        self._families = {model.label: model.family for model in design.models}
        self._rates: dict[tuple[str, str], dict[int, float]] = {}
        """The seconds for one series, by procedure and family, and then by n."""
        self._began: float | None = None

    def record(self, procedure: str, model: str, n: int, seconds: float) -> None:
        self._rates.setdefault((procedure, self._families[model]), {})[n] = seconds

    def learn(self, piece: Piece) -> None:
        for procedure, seconds in zip(piece.procedures, piece.seconds, strict=True):
            self.record(procedure, piece.models[0], piece.n, seconds)

    def _rate(self, procedure: str, piece: Piece) -> float | None:
        if not (by_n := self._rates.get((procedure, self._families[piece.models[0]]))):
            return None
        nearest = min(by_n, key=lambda n: max(n / piece.n, piece.n / n))
        return by_n[nearest] * piece.n / nearest

    def knows(self, piece: Piece) -> bool:
        return all(self._rate(procedure, piece) is not None for procedure in piece.procedures)

    def seconds(self, piece: Piece) -> float:
        """For those of its procedures that have been timed."""
        fitting = sum(self._rate(procedure, piece) or 0.0 for procedure in piece.procedures)
        series = len(piece.models) * (piece.stop - piece.start)
        return series * (fitting + piece.n * _SECONDS_A_VALUE)

    def seconds_a_part(self) -> float:
        self._began = self._began or time.monotonic()
        share = _SHARE_OF_THE_RUN * (time.monotonic() - self._began)
        return min(max(share, _SHORTEST_PART), _LONGEST_PART)

    def most_reps(self, piece: Piece) -> int:
        """The greatest power of two of this piece's replications that would be saved in time."""
        each = self.seconds(piece) / (piece.stop - piece.start)
        return 1 << max(int(max(self.seconds_a_part(), _SHORTEST_CUT) / each).bit_length() - 1, 0)

"""Searching the orders of one series, with and without a drift."""

import itertools
from collections.abc import Iterator

import numpy as np

from mcsim._progress import steps
from mcsim.models.orders import Order, Season
from mcsim.series.result import Fit
from mcsim.statistics.order import Candidate, candidate, is_bearable, notches, orders_up_to

_Degrees = tuple[int, int, int, int]

# p, q, P and Q, as in Hyndman and Khandakar, "Automatic time series forecasting: the forecast
# package for R".
_FIRST_TRIED = (0, 0, 0, 0), (1, 0, 1, 0), (0, 1, 0, 1), (1, 1, 0, 1)
_MOVES = [move for move in itertools.product((-1, 0, 1), repeat=2) if any(move)]
_LONG_PERIOD = 24  # beyond it, P and Q are at most 1


class OrderSearch:
    """`noises` are the fits with no coefficients, one for each rule for the mean."""

    def __init__(self, noises: list[Fit], largest: Order, period: int, criterion: str) -> None:
        self._noises, self._largest, self._period = noises, largest, period
        self._criterion = criterion
        self._known: list[dict[_Degrees, Candidate]] = [{} for _ in noises]
        self._ranked: list[tuple[bool, float, int, Fit]] = []

    @property
    def fits(self) -> list[Fit]:
        """The best first, and those that cut a notch last."""
        return [fit for *_, fit in sorted(self._ranked)]

    def _try(self, order: Order) -> None:
        for noise, known in zip(self._noises, self._known, strict=True):
            if order.degrees not in known:
                sample = noise._estimated.sample
                known[order.degrees] = found = candidate(sample, order, known.values())
                fit = noise._like(sample, found.found, order, noise._estimator)
                value = np.nan_to_num(getattr(fit, self._criterion), nan=np.inf, posinf=np.inf)
                self._ranked.append((bool(notches(found)[0]), value, len(self._ranked), fit))

    def try_every_regular_order(self) -> None:
        orders = orders_up_to(self._largest, self._noises[0].n)
        for order in steps(orders, [(order.size + 1) ** 3 for order in orders]):
            self._try(order)

    def _allowed(self, tried: Iterator[_Degrees]) -> Iterator[Order]:
        largest, period, n = self._largest, self._period, self._noises[0].n
        seasons = min(2 if period <= _LONG_PERIOD else 1, (n - 8) // period) if period else 0
        limits = largest.p, largest.q, max(seasons, 0), max(seasons, 0)
        for degrees in tried:
            p, q, seasonal_p, seasonal_q = np.clip(degrees, 0, limits).tolist()
            order = Order(p, largest.d, q, Season(seasonal_p, largest.season.d, seasonal_q, period))
            if is_bearable(order, n) and order.size + max(order.season[::2]) * period + 3 <= n:
                yield order

    def step_from_the_best(self) -> None:
        """Try the neighbours of the best order, until none of them is better."""
        waiting, centre = list(self._allowed(iter(_FIRST_TRIED))), None
        while True:
            for order in sorted(waiting, key=lambda order: order.size):
                self._try(order)
            if centre == (best := self.fits[0].order.degrees):
                return
            centre = p, q, seasonal_p, seasonal_q = best
            regular = ((p + i, q + j, seasonal_p, seasonal_q) for i, j in _MOVES)
            seasonal = ((p, q, seasonal_p + i, seasonal_q + j) for i, j in _MOVES)
            waiting = list(self._allowed(itertools.chain(regular, seasonal)))

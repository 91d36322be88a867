"""The simulated series that a worker holds at one time."""

import copy
import hashlib
import json
import math
import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np
from numpy.random import SeedSequence

from mcsim._checks import InputError
from mcsim.estimators.base import Sample
from mcsim.estimators.regression import with_regressors
from mcsim.kernels.lanes import WIDEST, WIDTH
from mcsim.kernels.layout import Array, copy_to_rows, empty_lanes, from_lanes, to_lanes
from mcsim.models.description import is_moving_average
from mcsim.models.errors import Errors
from mcsim.models.orders import NO_DIFFERENCES, Differences, Order
from mcsim.models.processes import Process, simulate_each
from mcsim.models.simulation import Shocks
from mcsim.study.design import Draft, stream_length
from mcsim.study.spec.grid import Components

# A batch holds up to this many observations. Long calls of the kernels keep the threads from
# waiting for each other's GIL.
BATCH_VALUES = 1 << 22

_Kept = TypeVar("_Kept")
_spare = threading.local()


def _stream_key(seed: int, errors: Errors, n: int, stream: int) -> SeedSequence:
    """The seed of one stream of replications.

    It does not depend on the distribution's label, or on whether the errors are standardised.
    """
    identity = json.dumps([seed, errors.name, errors.options, n, stream], sort_keys=True)
    return SeedSequence(int.from_bytes(hashlib.sha256(identity.encode()).digest()))


def _shocks_of(seed: int, errors: Errors, n: int, stream: int) -> Shocks:
    """The random errors of one stream.

    A sweep simulates many models from the same stream in turn, so each thread keeps its last one.
    """
    last, place = getattr(_spare, "shocks", None), (seed, n, stream)
    if last is None or last.errors is not errors or _spare.place != place or last.memo:
        _spare.shocks = Shocks(errors, _stream_key(seed, errors, n, stream), stream_length(n), n)
        _spare.place = place
    return _spare.shocks


class Batch:
    """The simulated series of some replications, for models that share their errors, n and family.

    Extra replications at both ends fill whole blocks of lanes. As a context manager, a batch frees
    its series at the end, which would otherwise wait for the garbage collector.
    """

    def __init__(
        self, draft: Draft, components: Components, replications: range, *, keeps_rows: bool = False
    ) -> None:
        """`keeps_rows` says that the series will be wanted in their own units, as `rows`."""
        self._keeps_rows, self.level = keeps_rows, draft.level
        self.draft, self.components, self.model = draft, components, draft.models[0]
        self.n, self.d, self.season = draft.n[0], self.model.d, self.model.order.season
        start, stop, length = replications.start, replications.stop, stream_length(self.n)
        self._blocks = range((start - start % WIDEST) // WIDTH, (stop + -stop % WIDEST) // WIDTH)
        self._lanes_a_model = len(self._blocks) * WIDTH
        self.count = len(draft.models) * self._lanes_a_model
        self._wanted = slice(start % WIDEST, start % WIDEST + len(replications))
        errors = components.errors[draft.errors[0].label]
        self._shocks = {
            stream: _shocks_of(draft.seed, errors, self.n, stream)
            for stream in range(start // length, (stop - 1) // length + 1)
        }
        first = self._blocks.start * WIDTH
        within = [max(stream * length - first, 0) for stream in self._shocks]
        models = range(0, self.count, self._lanes_a_model)
        self.boundaries = tuple(model + place for model in models for place in within)
        self._kept: dict[Hashable, Any] = {}
        self._memory: Any = None
        self._used = 0
        self._with_gaps: Any = None

    def __enter__(self) -> "Batch":
        return self

    def __exit__(self, *error: object) -> None:
        if gapped := self._kept.get("with gaps"):
            gapped._kept.clear()
        self._kept.clear()
        if self._memory is not None:
            _spare.memory = self._memory

    def _room(self, *shape: int) -> Array:
        """An array in lanes, which lasts as long as the batch.

        The first ones that a batch asks for reuse the memory of the last batch in this thread,
        since the system takes longer to supply new pages than to fill them.
        """
        if self._memory is None:
            # Pages that are never touched cost nothing, so there is room for the largest batch.
            spare = vars(_spare).pop("memory", None)
            self._memory = empty_lanes(2 * BATCH_VALUES // WIDTH) if spare is None else spare
        first, end = self._used, self._used + math.prod(shape)
        if end > len(self._memory):
            return empty_lanes(*shape)
        self._used = end
        return self._memory[first:end].reshape(*shape, WIDTH)

    def _as_rows(self, blocks: Array) -> Array:
        """The series with one in each row. Several procedures may share it, so it is read-only."""
        rows = self._room(*blocks.shape[:2]).reshape(-1, blocks.shape[1])
        copy_to_rows(blocks, rows)
        rows.flags.writeable = False
        return rows

    def kept(self, key: Hashable, compute: Callable[[], _Kept]) -> _Kept:
        if key not in self._kept:
            self._kept[key] = compute()
        return self._kept[key]

    def by_model(self, values: Any) -> Any:
        """Rearrange a value for each series as (models, replications), without the padding."""
        return values.reshape(len(self.draft.models), -1)[:, self._wanted]

    def place_of(self, lane: int) -> tuple[int, int]:
        """The position of one series in the arrays that `by_model` gives."""
        model, position = divmod(lane, self._lanes_a_model)
        return model, position - self._wanted.start

    @property
    def wanted(self) -> Any:
        """For each series, whether it is one that was asked for, and not padding."""
        wanted = np.zeros((len(self.draft.models), self._lanes_a_model), bool)
        wanted[:, self._wanted] = True
        return wanted.ravel() & self._with_gaps if self.has_gaps else wanted.ravel()

    @property
    def has_gaps(self) -> bool:
        return self._with_gaps is not None

    def with_gaps(self) -> "Batch | None":
        """A copy of the batch that asks only for the series that have gaps, or None if none has.

        The batch itself counts those series as failures. So the way a series is fitted never
        depends on whether the others in its batch have gaps.
        """

        def view() -> Batch | None:
            rows = self.rows()
            is_gapped = np.isnan(rows).any(axis=1) & ~np.isinf(rows).any(axis=1)
            if not (is_gapped & self.wanted).any():
                return None
            other = copy.copy(self)
            other._with_gaps, other._kept, other._memory = is_gapped, {"rows": rows}, ()
            return other

        return self.kept("with gaps", view) if self.model.transform and not self.has_gaps else None

    def _levels(self, length: int) -> Array:
        """Simulate the series before any differencing, with the shape (blocks, length, WIDTH).

        The blocks of one model follow those of another.
        """
        processes = [self.components.models[model.label] for model in self.draft.models]
        series = self._room(len(processes), len(self._blocks), length)
        first, per_stream = self._blocks.start, stream_length(self.n) // WIDTH
        for stream, shocks in self._shocks.items():
            low = max(stream * per_stream, first)
            part = slice(low - first, min((stream + 1) * per_stream, self._blocks.stop) - first)
            simulate_each(processes, shocks, series, part, low % per_stream)
        return series.reshape(-1, length, WIDTH)

    def _simulate(self, differences: Differences, horizon: int = 0) -> Array:
        if not horizon and "rows" in self._kept:
            levels = to_lanes(self.rows())
        else:
            levels = self._levels(self.n + horizon)
            if not horizon and self._keeps_rows:  # A sample is scaled in place.
                self._kept["rows"] = self._as_rows(levels)
        with np.errstate(invalid="ignore", over="ignore"):
            return np.ascontiguousarray(differences.of(levels, axis=1))

    def _rows(self, differences: Differences) -> Array:
        with np.errstate(invalid="ignore", over="ignore"):
            return differences.of(self.rows())

    def future(self, horizon: int, differences: Differences) -> Array:
        def simulated() -> Array:
            blocks = self._simulate(differences, horizon)
            return from_lanes(blocks[:, -horizon:], len(blocks) * WIDTH).copy()

        return self.kept(("future", horizon, differences), simulated)

    def seeds(self) -> Array:
        return self.kept("seeds", self._drawn_seeds)

    def _drawn_seeds(self) -> Array:
        seeds = np.concatenate([shocks.seeds() for shocks in self._shocks.values()])
        skipped = self._blocks.start * WIDTH % stream_length(self.n)
        return np.tile(seeds[skipped : skipped + self._lanes_a_model], len(self.draft.models))

    def _by_lane(self, of_stream: Callable[[Process, Shocks], Array]) -> Array:
        """Gather what each model's process gives for each stream, with a row for each series.

        If all those rows are the same, just one is returned.
        """
        length, first = stream_length(self.n), self._blocks.start * WIDTH
        parts, counts = [], []
        for model in self.draft.models:
            for stream, shocks in self._shocks.items():
                rows = of_stream(self.components.models[model.label], shocks)
                low = max(first - stream * length, 0)
                high = min(first + self._lanes_a_model - stream * length, length)
                parts.append(rows if len(rows) == 1 else rows[low:high])
                counts.append(high - low)
        if all(len(part) == 1 and np.array_equal(part, parts[0]) for part in parts):
            return parts[0]
        pairs = zip(parts, counts, strict=True)
        return np.concatenate([np.broadcast_to(x, (count, *x.shape[1:])) for x, count in pairs])

    def _changed(self, what: str) -> InputError:
        return InputError(
            f'model "{self.model.label}": its function must return the same {what} every time'
        )

    def regressors(self, horizon: int = 0) -> Array:
        """The regressors, with the shape (series, n + horizon, regressors).

        The first axis has the length 1 if all the series have the same regressors.
        """

        def of_stream(process: Process, shocks: Shocks) -> Array:
            columns = process.regressors(shocks, self.n + horizon)
            if columns.shape[2] != len(self.model.regressors):
                raise self._changed("number of regressors")
            return columns

        return self.kept(("regressors", horizon), lambda: self._by_lane(of_stream))

    def future_regressors(self, horizon: int) -> Array | None:
        return self.regressors(horizon)[:, self.n :] if self.model.regressors else None

    def truths(self, name: str) -> Array:
        """A parameter's true value for each series, with the plus sign, or NaN if it has none."""

        def of_stream(process: Process, shocks: Shocks) -> Array:
            if (truths := process.truths(shocks)).keys() != set(self.model.drawn):
                raise self._changed("names of truths")
            return truths[name]

        if name in self.model.drawn:
            return self.kept(("truths", name), lambda: self._by_lane(of_stream))
        sign = self.draft.ma_sign if is_moving_average(name) else 1.0
        return np.repeat(sign * self.draft.truths(name) + 0.0, self._lanes_a_model)

    def _truth(self, order: Order) -> Array:
        if self.model.drawn:
            return np.column_stack([self.truths(name) for name in order.names])
        names, signs = order.names, order.signs(1.0, self.draft.ma_sign)
        truth = np.array(
            [[model.coefficient(name) for name in names] for model in self.draft.models]
        )
        return np.repeat(truth * signs + 0.0, self._lanes_a_model, axis=0)

    def true_orders(self, d: int) -> Array | None:
        models = self.draft.models
        orders = np.array([model.least_order(d) or (np.nan, np.nan) for model in models], float)
        return np.repeat(orders, self._lanes_a_model, axis=0) if models[0].has_order else None

    def _without_padding(self, sample: Sample) -> Sample:
        """The lanes that are not wanted get no scale, so that no method spends time on them.

        Their rows remain. A function that draws random numbers is given those too, so that its
        answers do not depend on where a run stopped.
        """
        return sample.but(scale=np.where(self.wanted, sample.scale, np.nan))

    def _padded_sample(self, mean: str, differences: Differences) -> Sample:
        def simulated() -> Sample:
            sources = {
                "rows": lambda: self._rows(differences),
                "seeds": self.seeds,
                "boundaries": self.boundaries,
                "starts": {"truth": self._truth},
            }
            return Sample.of_lanes(self._simulate(differences), mean, **sources)

        return self.kept(("padded", mean, differences), simulated)

    def sample(self, mean: str, differences: Differences = NO_DIFFERENCES) -> Sample:
        return self.kept(
            ("sample", mean, differences),
            lambda: self._without_padding(self._padded_sample(mean, differences)),
        )

    def _gapped_sample(self, mean: str, order: Order) -> Sample:
        from mcsim.series.values import sample_with_gaps  # here, since most runs never need it

        sample = sample_with_gaps(self.rows(), order, mean)
        sample.scale[~self._with_gaps] = np.nan
        return sample.but(
            rows=lambda: self._rows(order.differences),
            boundaries=self.boundaries,
            seeds=self.seeds,
            starts={"truth": self._truth},
        )

    def sample_to_fit(self, mean: str, order: Order) -> Sample:
        """The sample with its gaps and its regressors."""
        differences = order.differences
        if not (self.has_gaps or self.model.regressors):
            return self.sample(mean, differences)

        def regressed(sample: Sample) -> Sample:
            residuals = with_regressors(sample, self.regressors(), differences)
            if not (gapped := residuals.gapped):
                return residuals
            scale = residuals.scale[:, None]  # A user's function must still see the gaps.
            return residuals.but(rows=lambda: differences.of(sample.read(gapped.levels)) * scale)

        def made() -> Sample:
            if self.has_gaps:
                sample = self._gapped_sample(mean, order)
            else:
                sample = self._padded_sample(mean, differences)
            return self._without_padding(regressed(sample) if self.model.regressors else sample)

        # How many values a series with gaps needs depends on the order.
        key = (order, order.season) if self.has_gaps else differences
        return self.kept(("to fit", mean, key), made)

    def rows(self) -> Array:
        """The series as they are observed."""
        return self.kept("rows", lambda: self._as_rows(self._levels(self.n)))


class GivenBatch(Batch):
    """A batch of chosen series, which the pilot run uses to test a user's function.

    They all get the regressors, the true values and the future of the first replication.
    """

    def __init__(self, draft: Draft, components: Components, rows: Array, seeds: Array) -> None:
        super().__init__(draft, components, range(len(rows)))
        padding = 0, self.count - len(rows)
        self._given_rows, self._given_seeds = (
            np.pad(rows, (padding, (0, 0))),
            np.pad(seeds, padding),
        )

    def _levels(self, length: int) -> Array:
        return to_lanes(self._given_rows)

    def seeds(self) -> Array:
        return self._given_seeds

    def _by_lane(self, of_stream: Callable[[Process, Shocks], Array]) -> Array:
        return super()._by_lane(of_stream)[:1].repeat(self.count, axis=0)

    def future(self, horizon: int, differences: Differences) -> Array:
        with Batch(self.draft, self.components, range(1)) as first:
            return first.future(horizon, differences)[:1].repeat(self.count, axis=0)

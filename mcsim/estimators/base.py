"""What every estimator takes and returns.

An estimator is a function `(sample, order, *, options…) -> Estimates`. Its keyword-only
parameters are its options, and their annotations are what a user's values are checked against.
It may come with an `Interval` of its own.

An estimator for a model other than ARIMA, such as a threshold model, is `(rows, form, *, options…)
-> FamilyEstimates`, and has a second function that makes its `Plan` for a process.
"""

import math
from collections.abc import Callable, Mapping
from typing import Annotated, Any, Literal, NamedTuple, Self

import numpy as np
from msgspec import Meta, Struct, field, structs

from mcsim._checks import InputError, TooShort
from mcsim.kernels import layout
from mcsim.kernels.codes import BOUNDARY, OK
from mcsim.kernels.lanes import WIDTH
from mcsim.kernels.layout import (
    CENTRE,
    SCALE,
    Array,
    blocks_for,
    by_kind,
    empty_lanes,
    from_lanes,
    to_lanes,
)
from mcsim.kernels.math import lag_polynomials
from mcsim.models.orders import Differences, Order
from mcsim.models.polynomials import confine, flip_ar

MEANS = ("zero", "sample", "estimate")
# The inverse roots of a non-stationary AR estimate are shrunk to at most this modulus.
STATIONARY_RADIUS = 1 - 1e-4

Tolerance = Annotated[float, Meta(gt=0, lt=1)]
IterationLimit = Annotated[int, Meta(ge=1, le=1_000_000)]
Effort = Annotated[int, Meta(ge=0, le=100)]
Lags = Annotated[int, Meta(ge=1, le=500)]
Start = str | float | list[float]
Presample = Literal["observed", "zero"]


def _gone() -> Array:
    raise LookupError("the sample was detached from its sources")


class Gapped(NamedTuple):
    """Series that have missing values, before differencing, and standardised as in their
    `Sample`."""

    levels: Array
    """The undifferenced values, arranged as in `Sample.blocks`, with NaN for each missing value."""
    differences: Differences
    observed: Any
    """How many values of each series are neither missing nor lost to differencing."""


class Regression(NamedTuple):
    """The linear part of a regression with ARIMA errors: the regressors, and perhaps a constant.

    The sample then holds the residuals of least squares. The parameters are the coefficients β of
    the regressors and then the mean. They are `least_squares + scale × transform @ weights`, where
    the weights are the coefficients of the orthonormal columns in the sample's units.
    """

    regressors: Array
    """The regressors before differencing, of shape (series, n, k), or (1, n, k) if all the series
    share them."""
    columns: Array
    """For each series, its least-squares residuals and then any orthonormalised regressors of its
    own, arranged as in `Sample.blocks`. They are not differenced if values are missing."""
    shared: Array
    """The orthonormalised regressors if all the series have the same ones, and otherwise empty."""
    least_squares: Array
    transform: Array

    @property
    def size(self) -> int:
        """The number of columns of the regression: one for each regressor, and one for any
        constant."""
        return len(self.shared) or self.columns.shape[1] - 1

    @property
    def basis(self) -> Array:
        """The orthonormalised regressors of each block of series, or one block if all share
        them."""
        return self.shared[None] if len(self.shared) else self.columns[:, 1:]

    def regressors_of(self, rows: Any) -> Array:
        return self.regressors if len(self.regressors) == 1 else self.regressors[rows]

    def through(self, ahead: Array | None) -> Array:
        """The regressors followed by their future values `ahead`, which all the series may
        share."""
        assert ahead is not None
        count = max(len(self.regressors), len(ahead))
        parts = [
            np.broadcast_to(each, (count, *each.shape[1:])) for each in (self.regressors, ahead)
        ]
        return np.concatenate(parts, axis=1)

    def part(self, weights: Array) -> Array:
        """The fitted regression of each series, given its coefficients on the orthonormal
        columns."""
        return np.einsum("bktw,bkw->btw", self.basis, to_lanes(weights))


def _some(blocks: Array, rows: Any) -> Array:
    """Select the series whose indices are `rows` from an array that is arranged like
    `Sample.blocks`."""
    chosen = to_lanes(blocks[rows // WIDTH, ..., rows % WIDTH].reshape(len(rows), -1))
    return chosen.reshape(len(chosen), *blocks.shape[1:])


class _Record(Struct, frozen=True, eq=False):
    def but(self, **changes: Any) -> Self:
        return structs.replace(self, **changes)


class Sample(_Record, frozen=True):
    """A batch of standardised series, each less its `centre` and divided by its `scale`.

    `blocks` holds the series in the shape (blocks, n, WIDTH). They are stored in blocks of WIDTH
    series, side by side, so that the processor works on a block at once.
    `sample.read(sample.blocks)` gives them with a row for each series.
    """

    blocks: Array
    count: int
    centre: Array
    scale: Array
    """The number that each series was divided by, or NaN for a series that cannot be fitted."""
    fit_mean: bool
    """Whether to estimate the mean jointly with the coefficients, if the method can."""
    rows: Callable[[], Array] = _gone
    """A function that returns the series before they were standardised, with a row for each."""
    seeds: Callable[[], Array] = _gone
    """A function that returns a random number for each series. A method that simulates uses it as
    that series' seed."""
    starts: Mapping[str, Callable[[Order], Array]] = field(default_factory=dict)
    """Functions that give starting values, by name. They are for the starts that a method cannot
    compute itself: the true coefficients, or another method's estimate."""
    gapped: Gapped | None = None
    """The series with their missing values, if they have any. `blocks` then holds interpolated
    values, which are used only to find starting values."""
    _acov: dict[int, Array] = field(default_factory=dict)
    is_centred: bool = False
    """Whether `centre` is each series' own mean. Otherwise the mean is known to be zero."""
    regression: Regression | None = None
    is_restricted: bool = False
    """Whether to use the restricted (REML) likelihood, which allows for estimating the mean and
    β."""
    searches: dict[Any, Any] | None = None
    """A cache of fits of smaller orders, which saves work when many orders are fitted to a
    sample."""
    boundaries: tuple[int, ...] = ()
    """In a study, the positions of the series at which another cell or another stream begins."""

    @classmethod
    def of_rows(
        cls, rows: Array, mean: str, seeds: Callable[[], Array] = _gone, room: Array | None = None
    ) -> "Sample":
        """Make a sample from an array with a row for each series.

        `mean` is "zero", "sample" or "estimate". If the array `room` is given, the standardised
        series are stored at the start of it, and no new array is allocated.
        """
        needed = blocks_for(len(rows))
        blocks = empty_lanes(needed, rows.shape[1]) if room is None else room[:needed]
        rows, reports = np.ascontiguousarray(rows), empty_lanes(2, needed)
        layout.load_series(rows, mean != "zero", blocks, reports)
        return cls.of_loaded(blocks, by_kind(reports, len(rows)), mean, rows=rows.copy, seeds=seeds)

    @classmethod
    def of_lanes(cls, blocks: Array, mean: str, **sources: Any) -> "Sample":
        """Make a sample from series that are arranged like `Sample.blocks`, by standardising them
        in place. Any series that only pad the last block are included."""
        reports, acov = empty_lanes(2, len(blocks)), empty_lanes(len(blocks), 2)
        layout.standardise(blocks, mean != "zero", reports, acov)
        summary = by_kind(reports, len(blocks) * WIDTH)
        return cls.of_loaded(blocks, summary, mean, _acov={1: acov}, **sources)

    @classmethod
    def of_loaded(cls, blocks: Array, reports: Array, mean: str, **sources: Any) -> "Sample":
        """Make a sample from series that are already standardised.

        `reports` has a row of the centres that were subtracted from them, and a row of the scales
        that they were divided by.
        """
        centre, scale, fit_mean = reports[CENTRE], reports[SCALE], mean == "estimate"
        is_centred = mean != "zero"
        return cls(blocks, len(centre), centre, scale, fit_mean, is_centred=is_centred, **sources)

    def detached(self) -> "Sample":
        """A copy with no references to the caller's data, so that it can be kept and pickled."""
        return self.but(rows=_gone, seeds=_gone, starts={}, _acov={}, searches=None, boundaries=())

    def subset(self, rows: Any) -> "Sample":
        gapped, regression = self.gapped, self.regression
        if gapped:
            gapped = Gapped(_some(gapped.levels, rows), gapped.differences, gapped.observed[rows])
        if regression:
            regression = Regression(
                regression.regressors_of(rows),
                _some(regression.columns, rows),
                regression.shared,
                regression.least_squares[rows],
                regression.transform[rows],
            )
        return self.detached().but(
            regression=regression,
            blocks=_some(self.blocks, rows),
            count=len(rows),
            centre=self.centre[rows],
            scale=self.scale[rows],
            gapped=gapped,
        )

    def shifted(self, means: Array) -> "Sample":
        """Subtract from each standardised series its entry of `means`, and treat the mean as
        known."""
        shifts, gapped = to_lanes(means[:, None]), self.gapped
        if gapped:
            drift = gapped.differences.summed(np.ones(gapped.levels.shape[1]))
            gapped = gapped._replace(levels=gapped.levels - shifts * drift[:, None])
        blocks = np.subtract(self.blocks, shifts, out=self.output(self.n))
        centre = self.centre + means * self.scale
        return self.detached().but(blocks=blocks, centre=centre, fit_mean=False, gapped=gapped)

    @property
    def mean_rule(self) -> str:
        """How the mean is treated: "zero", "sample" or "estimate"."""
        return "estimate" if self.fit_mean else "sample" if self.is_centred else "zero"

    @property
    def regressor_count(self) -> int:
        return self.regression.regressors.shape[2] if self.regression else 0

    @property
    def linear_size(self) -> int:
        """The number of regression coefficients and means that are estimated by generalised least
        squares."""
        return self.regression.size if self.regression else int(self.fit_mean)

    @property
    def n(self) -> int:
        return self.blocks.shape[1]

    @property
    def observed(self) -> Any:
        """How many values of each series are neither missing nor lost to differencing."""
        return self.gapped.observed if self.gapped else self.n

    @property
    def terms(self) -> Any:
        """The divisor of the sum of squares in the estimate of σ²: the number of observations, or
        the residual degrees of freedom for REML."""
        return self.observed - self.is_restricted * self.linear_size

    def cost(self, order: Order, searches: int) -> int:
        """A rough count of the operations needed to run the optimiser `searches` times.

        It decides whether a call is long enough that Ctrl-C must be able to interrupt it.
        """
        size = order.ar_lags + order.ma_lags + order.differences.lost if self.gapped else order.size
        return max(searches, WIDTH) * self.n * (size + 1 + self.regressor_count) ** 2

    def output(self, rows: int) -> Array:
        """Allocate an array, arranged like `blocks`, in which compiled code can write `rows`
        numbers for each series."""
        return empty_lanes(len(self.blocks), rows)

    def read(self, output: Array) -> Array:
        """Rearrange an array of shape (blocks, k, WIDTH) into a row of k values for each series."""
        return from_lanes(output, self.count)

    def acov(self, lags: int) -> Array:
        """The sample autocovariances at lags 0…`lags`, with the divisor n.

        The shape is (blocks, lags + 1, WIDTH). Pass the result to `read` to get a row for each
        series.
        """
        if lags not in self._acov:
            acov = self.output(lags + 1)
            lag_polynomials.sample_autocovariances(self.blocks, acov)
            self._acov[lags] = acov
        return self._acov[lags]

    def require_length(self, needed: int, purpose: str) -> None:
        if self.n < needed:
            raise TooShort(
                f"too few observations: {purpose} needs at least {needed}, and there are {self.n}"
            )


class Estimates(_Record, frozen=True):
    """What a method estimated, with a row for each series of a sample.

    A method returns σ² and the mean of the standardised series. They are converted to the data's
    units afterwards.
    """

    coefficients: Array
    """A row of φ, θ, Φ and Θ for each series, with the MA polynomial written 1 + θ₁B + ….
    A NaN marks a failed fit."""
    sigma2: Array | None
    """The variance of the errors."""
    iterations: Any = 0
    status: Any = OK
    """How each fit ended: OK, BOUNDARY, MAX_ITER or FAILED, from `mcsim.kernels.codes`."""
    mean: Any = 0.0
    """The mean of the centred series, if `Sample.fit_mean` asks for it. The default of 0 gives the
    sample mean."""
    messages: dict[int, str] = field(default_factory=dict)
    """The reason that a fit failed, by the index of its series."""
    standardised_sigma2: Any = None
    """σ² in the sample's units. It is kept because σ² can overflow in the data's units."""
    se: Array | None = None
    """The method's own standard errors, if any, of the coefficients, any β and the mean. That of
    the mean may be NaN. A method that returns them names their source in `Method.own_se`."""
    given: frozenset[str] | None = None
    """Which results, such as "sigma2" or "se", a user's own estimator returned. It is None if that
    function fitted no series."""
    details: Any = None
    """Any other results of the method, in the data's units, as an array with named fields."""
    beta: Array | None = None
    """The coefficients of the sample's regressors, if it has any."""
    weights: Array | None = None
    """The regression coefficients after the regressors are orthonormalised; see `Regression`."""
    is_restricted: bool = False
    """Whether the estimates maximise the restricted (REML) likelihood."""

    @property
    def parameters(self) -> Array:
        """The coefficients, any β and the mean, in a row for each series.

        It needs `mean` to be an array with a value for each series.
        """
        beta = [] if self.beta is None else [self.beta]
        return np.column_stack([self.coefficients, *beta, self.mean])

    def _arrays(self) -> dict[str, Any]:
        return {name: v for name, v in structs.asdict(self).items() if isinstance(v, np.ndarray)}

    def subset(self, rows: Any) -> "Estimates":
        """The estimates of the series whose indices are `rows`. Every field must already have a
        value for each series."""
        return self.but(messages={}, **{name: v[rows] for name, v in self._arrays().items()})

    def overlaid(self, rows: Any, other: "Estimates") -> "Estimates":
        """A copy in which the series whose indices are `rows` have the estimates in `other`."""
        arrays = {name: values.copy() for name, values in self._arrays().items()}
        for name, values in arrays.items():
            values[rows] = getattr(other, name)
        return self.but(**arrays)

    @classmethod
    def of_ma1(cls, fits: Array, mean: Any = 0.0) -> "Estimates":
        """Make estimates from the output of a compiled MA(1) fit, whose rows are θ, σ², the
        iterations and the status."""
        return cls(fits[0, :, None], fits[1], fits[2], fits[3], mean)

    @classmethod
    def of_preliminary(cls, fits: Array, p: int) -> "Estimates":
        """Make estimates from `fits`, whose rows hold the p coefficients of the AR polynomial,
        those of the MA polynomial, and σ².

        Any root inside the unit circle is moved out to it.
        """
        ar, explosive, _ = confine(fits[:, :p], STATIONARY_RADIUS)
        ma, not_invertible, _ = confine(fits[:, p:-1])
        status = np.where(explosive | not_invertible, BOUNDARY, OK)
        return cls(flip_ar(np.hstack([ar, ma]), p), fits[:, -1], status=status)


def details_of(**columns: Array) -> Any:
    values = np.column_stack(list(columns.values()))
    return np.ascontiguousarray(values).view([(name, np.float64) for name in columns])[:, 0]


class Plan(NamedTuple):
    """The model that a method will fit, and the names of its parameters, when that is not an ARIMA
    model."""

    form: Any
    names: list[str]
    moving_average: list[str]
    """Those of `names` that are MA coefficients. Their sign is reversed if a study writes 1 −
    θB."""
    has_truth: bool


class FamilyEstimates(NamedTuple):
    """The estimates of a model other than ARIMA, such as a threshold model. They have a row for
    each series, in the data's units, and are NaN where the fit failed."""

    values: Array
    """The estimates, in the order of `Plan.names`, with MA polynomials written 1 + θ₁B + …."""
    sigma2: Array
    iterations: Any
    status: Any
    reasons: Any
    """For each series whose status is not "ok", the reason."""


class Estimated(NamedTuple):
    """A sample, with the order that was fitted to it and the estimates in the data's units."""

    sample: Sample
    order: Order
    found: Estimates

    def of_errors(self) -> "Estimated":
        """The same fit, restated for the series with the effect of its regressors removed."""
        sample, order, found = self
        if not (regression := sample.regression):
            return self
        assert found.weights is not None
        errors = sample.output(regression.columns.shape[2])
        np.subtract(regression.columns[:, 0], regression.part(found.weights), out=errors)
        plain = sample.detached().but(regression=None, centre=found.mean)
        if sample.gapped:
            plain = plain.but(gapped=sample.gapped._replace(levels=errors))
        else:
            plain = plain.but(blocks=errors)
        return Estimated(plain, order, found.but(beta=None, weights=None, se=None))


class OrderToFit(NamedTuple):
    """What a study tells an estimator of parameters by name about the ARIMA order."""

    order: Order
    is_stated: bool
    """Whether the study states an order, so that this is not just the model's own."""
    is_of_arma: bool
    """Whether the estimator's parameters are those of an ARMA model."""


class Answers(NamedTuple):
    """What an estimator or a statistic gives for a batch of a study's series."""

    values: dict[str, Any]
    """For each output, a number for every series of the batch."""
    messages: dict[int, str]
    """Why some series failed, by their position in the batch."""
    returned: tuple[str, ...] = ()
    """The names that the function returned, where the study cannot know them in advance."""
    seconds: float = math.nan
    """The time that counts as its cost, if that is not all the time that it took."""


def require_same_names(first: frozenset[str], later: frozenset[str]) -> None:
    if differing := sorted(first ^ later):
        raise InputError(
            f'it returned "{differing[0]}" for some series and not for others; return the same '
            "names every time, with NaN for what a series lacks"
        )


class IntervalSettings(NamedTuple):
    """The settings that are passed, with the fit, to the function that computes an `Interval`."""

    level: float
    estimator: Any
    """The `Estimator` that made the fit. It has `options`, and can be called on another sample."""
    draws: int
    """How many series to simulate, or 0 for an interval that simulates none."""
    seed: int
    """The seed for simulations that all the series share. Each series also has a seed of its own,
    in `fit.sample.seeds()`."""
    jobs: int
    """How many threads the computation may use."""


class Interval(NamedTuple):
    """A way to compute confidence intervals, which a method lists among its `intervals`."""

    name: str
    """What a user writes, as in `fit.interval(method=name)` or a study's `interval` key."""
    function: Callable[[Estimated, IntervalSettings], tuple[Array, Array]]
    """The function that computes the interval. It returns the lower and the upper ends, each with a
    row for each series and a column for each coefficient. Columns for any β and the mean may
    follow, in the data's units. Without them, those parameters get Wald intervals if the method has
    standard errors, and otherwise none."""
    source: str = "the estimator's own formula"
    """What the interval comes from, in words that follow "from" in a printed fit."""
    default_draws: Callable[[Estimated], int] | None = None
    """For an interval that simulates, the number of series to use if the user gives none."""
    tails: int = 2
    """For an interval that simulates, how many tails of the simulated distribution it cuts off.
    There must be enough draws for each tail to hold at least one."""

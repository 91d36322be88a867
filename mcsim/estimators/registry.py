"""The estimators by name. A new one is its function and one line of `KINDS`."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from mcsim._checks import InputError, TooShort, are_between, are_finite, bind_options, choose, plain
from mcsim.estimators import regression
from mcsim.estimators.admissible import made_admissible
from mcsim.estimators.base import Answers, Estimates, Interval, Plan, Sample
from mcsim.estimators.methods import abed, threshold
from mcsim.estimators.methods.abed import iterative
from mcsim.estimators.methods.bayesian import ADAPTIVE_INTERVAL, BAYES_INTERVAL, adaptive, bayes
from mcsim.estimators.methods.least_squares import backcast, lad, newton, nls, ols
from mcsim.estimators.methods.method_of_moments import by_solver, tovstik
from mcsim.estimators.methods.ml import ml, reml
from mcsim.estimators.methods.preliminary import (
    burg,
    durbin,
    hannan_rissanen,
    innovations,
    yule_walker,
)
from mcsim.estimators.methods.robust import ml_t, mm, rank
from mcsim.estimators.search.local_search import START_NAMES
from mcsim.kernels.codes import FAILED
from mcsim.kernels.layout import Array
from mcsim.models.orders import Order
from mcsim.models.processes import Process

ANY_ORDER = "seasonal ARMA"
_SUITS: dict[str, Callable[[Order], bool]] = {
    ANY_ORDER: lambda order: True,
    "ARMA": lambda order: not order.is_seasonal,
    "AR": lambda order: order.size == order.p,
    "AR(1)": lambda order: order.size == order.p == 1,
    "MA": lambda order: order.size == order.q,
    "MA(q ≤ 5)": lambda order: order.size == order.q <= 5,
    "MA(1)": lambda order: order.is_ma1,
    "MA(1) or seasonal MA(1)": lambda order: order.size == 1 and not order.ar_count,
}


class Method(NamedTuple):
    """An estimating function, with all that the rest of mcsim needs to know about it."""

    function: Callable[..., Any]
    orders: str = "ARMA"
    """The models that it fits, such as "AR" or "MA(1)"; `_SUITS` lists the choices. A method for
    models other than ARIMA names their family, such as "threshold"."""
    efficient: bool = False
    """Whether it shares the large-sample variance of `ml`, and so its standard errors."""
    exact: bool = False
    """Whether it maximises an exact likelihood, and so fits around gaps, and fits regressors
    jointly with the coefficients."""
    restricted: bool = False
    """Whether it maximises the restricted (REML) likelihood. Its σ² then differs from the sample
    variance even for white noise."""
    robust: bool = False
    """Whether it estimates the mean robustly, and so does not give the sample mean for white
    noise."""
    consistent: bool = True
    """Whether the estimator is consistent. A report never names an inconsistent one as the best."""
    own_se: str = ""
    """The kind of its standard errors. An efficient method may name the "observed" information in
    place of the "expected". A function that returns `Estimates.se` names their source, such as
    "sandwich". A method that has neither kind gets them from the bootstrap, for one series."""
    is_constrained: bool = True
    """Whether its estimates are kept stationary and invertible. An MA(1) estimate beyond ±1
    only gets the status "boundary", so the method must keep that within bounds itself."""
    exploits_ties: bool = False
    """Whether errors that repeat exactly, as resampled ones do, make it more accurate."""
    robust_scale: bool = False
    """Whether its σ² is of the bulk of the residuals, and leaves outliers out."""
    revision: int = 0
    """Add one when a release corrects its answers, so that no folder mixes the old with the new.
    A faster or a better optimiser is not a correction."""
    quick_ma1: bool = False
    """Whether it has special, faster code for an MA(1). This only affects estimates of its cost."""
    plan: Callable[[Process, Order | None, dict[str, Any]], Plan] | None = None
    """For a method of another family than ARIMA: what it fits to a process, given any order and
    its options. It refuses a process that it does not suit."""
    intervals: tuple[Interval | str, ...] = ()
    """Its confidence intervals, with the preferred one first. Each is an `Interval`, or the name of
    one in `mcsim.inference.intervals.SHARED`. It need not list "bootstrap", which every method has,
    or "wald", which comes with standard errors."""
    is_finished: bool = False
    """Whether its function, which is then given the `Estimator` in place of options, returns
    estimates that need no checking and are in the data's units, and says which it has `given`."""
    takes_gaps: bool = False
    """Whether a study gives it series that have gaps, as it does any `exact` method."""
    has_known_cost: bool = True
    """Whether `cost` is a guide to its time. Otherwise that can only be measured."""
    starts_threads: bool = False
    """Whether it may use threads of its own, as BLAS does."""
    draws_by_call: bool = False
    """Whether one generator may serve all the series of a call, and not one for each series."""
    by_name: Callable[..., Answers] | None = None
    """If it may estimate other parameters than ARIMA's, the function by which a study gets them.
    It takes the `Estimator`, the `SimulatedSeries` and an `OrderToFit`."""
    check: Callable[["Estimator", Array, Order, bool], None] | None = None
    """A test that `fit` makes on the rows of a batch, which raises an error if the method mixes
    the series up. Its last argument says whether the method has fitted all the rows at once."""

    def suits(self, order: Order) -> bool:
        return not self.plan and _SUITS[self.orders](order)

    def cost(self, order: Order) -> float:
        """Its rough time for a series, as a multiple of the quickest methods' for an MA(1)."""
        return (
            1 if self.quick_ma1 and order.degrees == (0, 1, 0, 0) else 4 * max(order.size, 1) ** 2
        )


KINDS = {
    "likelihood and least squares": {
        "ml": Method(
            ml,
            ANY_ORDER,
            efficient=True,
            exact=True,
            own_se="observed",
            quick_ma1=True,
            intervals=("calibrated", "profile"),
        ),
        "reml": Method(
            reml, ANY_ORDER, efficient=True, exact=True, restricted=True, own_se="observed"
        ),
        "nls": Method(nls, ANY_ORDER, efficient=True, quick_ma1=True),
        "newton": Method(newton, ANY_ORDER, efficient=True, quick_ma1=True),
        "backcast": Method(backcast, efficient=True),
        "ols": Method(ols, "AR", own_se="regression", is_constrained=False),
    },
    "using the errors' distribution": {
        "lad": Method(lad, ANY_ORDER, robust=True),
        "rank": Method(rank, ANY_ORDER, own_se="sandwich", exploits_ties=True),
        "ml-t": Method(ml_t, ANY_ORDER, robust=True, own_se="sandwich", exploits_ties=True),
        "mm": Method(
            mm, ANY_ORDER, robust=True, own_se="sandwich", exploits_ties=True, robust_scale=True
        ),
        "bayes": Method(bayes, ANY_ORDER, efficient=True, intervals=(BAYES_INTERVAL,)),
        "adaptive": Method(
            adaptive, ANY_ORDER, exploits_ties=True, revision=1, intervals=(ADAPTIVE_INTERVAL,)
        ),
    },
    "preliminary, with no search": {
        "hannan-rissanen": Method(hannan_rissanen),
        "innovations": Method(innovations),
        "tovstik": Method(tovstik),
        "yule-walker": Method(yule_walker, "AR", efficient=True),
        "burg": Method(burg, "AR", efficient=True),
        "durbin": Method(durbin, "MA", efficient=True),
    },
    "solving the moment equations": {
        "wilson": Method(by_solver("wilson"), "MA"),
        "moments-newton": Method(by_solver("newton"), "MA"),
        "jacobi": Method(by_solver("jacobi"), "MA"),
        "gauss-seidel": Method(by_solver("gauss-seidel"), "MA"),
        "sphere": Method(by_solver("sphere"), "MA"),
        "sphere-adaptive": Method(by_solver("sphere-adaptive"), "MA"),
        "moments-innovations": Method(by_solver("innovations"), "MA", consistent=False),
        "roots": Method(by_solver("roots"), "MA"),
        "polynomial": Method(by_solver("polynomial"), "MA(q ≤ 5)"),
        "iterative": Method(iterative, "MA(1) or seasonal MA(1)", quick_ma1=True),
    },
    "other families": {
        "threshold-ls": Method(threshold.threshold_ls, "threshold", plan=threshold.plan)
    },
    "as Abed printed them": {
        "ml-printed": Method(abed.ml_printed, "MA(1)", efficient=True, quick_ma1=True),
        "newton-printed": Method(abed.newton_printed, "MA(1)", consistent=False, quick_ma1=True),
        "iterative-printed": Method(
            abed.iterative_printed, "MA(1)", consistent=False, quick_ma1=True
        ),
    },
}
_BUILT_IN = {name: method for kind in KINDS.values() for name, method in kind.items()}
METHODS = dict(_BUILT_IN)


@dataclass(frozen=True)
class Estimator:
    """A method with its options checked, and the settings of any study that it is in."""

    name: str
    options: dict[str, Any]
    information: str | None = None
    """Either "observed" or "expected", if a study says which information gives the standard
    errors."""
    label: str = ""
    """The estimator's label in a study."""
    added: Method | None = None
    """A method that is not built in: a user's function, or one that a program has put in `METHODS`.
    It travels with the estimator, since the registry of another process lacks it."""
    level: float = 0.95
    """The nominal level of any interval that the method gives with its estimates."""
    mean: str = ""
    """The setting for the mean, for a method that asks for it by name."""
    fits_white_noise: bool | None = None
    """Whether an `is_finished` method gives anything at the order (0, 0, 0), if that is known."""

    @classmethod
    def create(cls, method: str, options: Mapping[str, Any] | None = None) -> "Estimator":
        name = choose(method, METHODS, "estimator")
        added = None if METHODS[name] is _BUILT_IN.get(name) else METHODS[name]
        if not options and not added:
            return _with_defaults(name)
        bound = bind_options(METHODS[name].function, options or {}, name)
        if isinstance(start := bound.get("start"), str) and start not in ("cold", "warm"):
            start = "truth" if start.lower() == "true" else start
            bound["start"] = choose(start, [*START_NAMES, *METHODS], f"{name} start")
        return cls(name, plain(bound), added=added)

    def but(self, **changes: Any) -> "Estimator":
        return replace(self, **changes)

    @property
    def method(self) -> "Method":
        return self.added or METHODS[self.name]

    @property
    def is_linear(self) -> bool:
        """Whether it fits ARIMA coefficients, and not another family's own parameters."""
        return self.method.plan is None

    def plan(self, process: Process, order: Order | None) -> Plan:
        make = self.method.plan
        assert make is not None
        return make(process, order, self.options)

    @property
    def efficient(self) -> bool:
        return self.method.efficient

    @property
    def exact(self) -> bool:
        return self.method.exact

    @property
    def exploits_ties(self) -> bool:
        """Whether its bootstrap must be smoothed."""
        return self.method.exploits_ties

    @property
    def robust_scale(self) -> bool:
        return self.method.robust_scale

    @property
    def own_se(self) -> str:
        """The source of the method's standard errors, unless another is asked for: the
        "observed" or "expected" information, one of its own, or nothing."""
        return self.method.own_se or ("expected" if self.efficient else "")

    @property
    def _start(self) -> str | None:
        """The method that this one starts from."""
        start = self.options.get("start")
        return start if isinstance(start, str) and start in METHODS else None

    @property
    def revision(self) -> int:
        """The revision of its method, plus that of any method that it starts from."""
        return self.method.revision + (METHODS[self._start].revision if self._start else 0)

    def _unsuited(self, order: Order) -> list[str]:
        """The names of those that cannot fit this order, among its method and any that it starts
        from."""
        names = [] if self.method.suits(order) else [self.name]
        if (start := self._start) and not METHODS[start].suits(order):
            names.append(start)
        return names

    def suits(self, order: Order) -> bool:
        return not self._unsuited(order)

    def require_suited(self, order: Order) -> None:
        for name in self._unsuited(order):
            if METHODS[name].plan:
                family = METHODS[name].orders
                raise InputError(
                    f'"{name}" fits {family} models, not {order}. Use it in a study, or call '
                    f"mcsim.fit_{family}."
                )
            others = ", ".join(other for other, method in METHODS.items() if method.suits(order))
            raise InputError(
                f'"{name}" fits only {METHODS[name].orders} models, not {order}. '
                f"These suit it: {others}."
            )

    def check(self, order: Order, n: int, mean: str, regressors: int = 0) -> None:
        """Refuse an order that the method does not suit, or a series too short for it."""
        self.require_suited(order)
        if n < (needed := order.least_length + (mean != "zero") + regressors):
            model = f"{order} with its regressors" if regressors else order
            raise TooShort(
                f"too few observations: {model} needs at least {needed}, and there are {n}"
            )

    def _with_start(self, sample: Sample) -> Sample:
        """The sample, with a way to compute the estimate that this method starts from."""
        if (start := self._start) is None:
            return sample

        def estimate(order: Order) -> Array:
            return Estimator.create(start).standardised(sample, order).coefficients

        return sample.but(starts={**sample.starts, start: estimate})

    def standardised(self, sample: Sample, order: Order) -> Estimates:
        """The method's estimates for the standardised series, before they are checked or
        rescaled."""
        self.check(order.of_differences, sample.n, "zero")
        robust_mean = self.method.robust and sample.fit_mean
        if not (order.size or robust_mean or self.method.restricted or sample.gapped):
            return Estimates(np.empty((sample.count, 0)), sample.read(sample.acov(0))[:, 0])
        # An `is_finished` method comes here only for white noise that it gave nothing for.
        function = ml if self.method.is_finished else self.method.function
        return function(self._with_start(sample), order, **self.options)

    def __call__(self, sample: Sample, order: Order) -> Estimates:
        """Fit the sample. The estimates are in the data's units, and are NaN for a series that
        failed."""
        if not sample.regression:
            return self._estimates(sample, order)
        self.check(order.of_differences, sample.n, sample.mean_rule, sample.regressor_count)
        is_robust = self.method.robust
        seen = sample if self.exact else regression.residuals_of(sample, fit_level=is_robust)
        found = self._estimates(seen, order)
        return regression.with_linear_part(
            sample, order, found, is_joint=self.exact, keeps_sigma2=self.robust_scale
        )

    def _estimates(self, sample: Sample, order: Order) -> Estimates:
        if self.method.is_finished and (order.size or self.fits_white_noise is not False):
            found = self.method.function(sample, order.of_differences, self)
            # If the function estimates only coefficients, white noise gets the sample mean and
            # variance.
            if order.size or found.given or self.fits_white_noise:
                return found
        return self.completed(sample, order, self.standardised(sample, order))

    def completed(self, sample: Sample, order: Order, found: Estimates) -> Estimates:
        """Make the estimates stationary and invertible if the method requires it, and convert them
        to the data's units."""
        if self.method.is_constrained:
            found = made_admissible(sample, order, found)
        status, iterations = np.empty(sample.count, np.int8), np.empty(sample.count, np.int32)
        status[:], iterations[:] = found.status, found.iterations
        coefficients, scale = found.coefficients, sample.scale
        none_failed = are_between(status, -np.inf, FAILED)  # FAILED is the highest status code.
        if not (none_failed and are_finite(scale) and are_finite(coefficients)):
            is_unusable = np.isnan(scale)
            failed = is_unusable | (status == FAILED) | ~np.isfinite(coefficients).all(axis=1)
            status[failed], iterations[is_unusable] = FAILED, 0
            coefficients, scale = coefficients.copy(order="K"), scale.copy()
            coefficients[failed.nonzero()[0]] = scale[failed] = np.nan
        sigma2 = None if found.sigma2 is None else _rescaled_variance(found.sigma2, scale)
        mean = sample.centre + found.mean * scale
        se = found.se
        if se is not None:
            se = np.column_stack([se[:, :-1], se[:, -1] * scale])
            se[status == FAILED] = np.nan
        return found.but(
            coefficients=coefficients,
            sigma2=sigma2,
            iterations=iterations,
            status=status,
            mean=mean,
            standardised_sigma2=found.sigma2,
            se=se,
        )


@functools.cache
def _with_defaults(name: str) -> Estimator:
    """A built-in method with its default options. It is made once, since it never changes."""
    return Estimator(name, plain(bind_options(_BUILT_IN[name].function, {}, name)))


@np.errstate(over="ignore")
def _rescaled_variance(variance: Array, scale: Array) -> Array:
    """A standardised variance in the data's units. It is infinite if it is too large to hold."""
    return variance * scale * scale

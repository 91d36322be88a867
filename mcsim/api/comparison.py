"""Choosing the estimator to trust for one series, by simulating series like it."""

from __future__ import annotations

import hashlib
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mcsim._checks import InputError, real_array
from mcsim._parallel import count_jobs
from mcsim._progress import reporting
from mcsim._text import joined
from mcsim.api.results import Results
from mcsim.api.running import run
from mcsim.estimators.registry import METHODS
from mcsim.inference.likelihood_intervals import models_across
from mcsim.io.objects import contents_of
from mcsim.models.arma import ARMA
from mcsim.models.orders import Order
from mcsim.models.simulation import MAX_BURN_IN, run_in
from mcsim.report.notes import known_mean_notes
from mcsim.report.tables.formats import TableEntry, paragraph
from mcsim.series.diagnostics import is_heavily_tied
from mcsim.series.estimation import estimate
from mcsim.series.fitting import fit, fit_by_each
from mcsim.series.intervals import Intervals
from mcsim.series.result import Fit
from mcsim.series.summary import equation
from mcsim.study.measures.ranking import pair_count
from mcsim.study.measures.registry import MOST_FAILED, NEGLIGIBLE_LEAD, critical_value
from mcsim.study.spec.study import Study

# One estimator of each family. The likelihood of the first decides which models are plausible.
_RIVALS = (
    "ml",
    "nls",
    "backcast",
    "lad",
    "rank",
    "ml-t",
    "mm",
    "bayes",
    "adaptive",
    "hannan-rissanen",
    "innovations",
    "yule-walker",
    "burg",
    "durbin",
    "wilson",
)
_PLAUSIBLE_MODELS, _LEAST_REPS = 8, 20
_TIES_NOTE = (
    "Many of the series' values are tied, and the simulated ones are not. Ties can ruin "
    "rank, ml-t, mm and adaptive, so they may do far worse on this series than here."
)
_PLAUSIBLE_NOTE = (
    "These errors are averaged over models that the data leave plausible, which are spread over "
    "the intervals below. The last table is for the fitted model alone."
)
_INTERVAL_NOTE = (
    "The bias and standard error are those at the fitted model. The interval spans the values "
    "that a likelihood-ratio test with simulated critical values does not reject."
)


@dataclass(frozen=True)
class Bootstrap:
    """The bias, standard error and interval of one coefficient of the maximum-likelihood fit.

    Examples
    --------
    >>> import mcsim
    >>> x = mcsim.ARMA(ar=[0.5]).simulate(200, rng=0)
    >>> row = mcsim.compare(x, (1, 0, 0), estimators=["burg"], reps=200).bootstrap["ar1"]
    >>> round(row.se, 1)
    0.1
    """

    estimate: float
    bias: float
    bias_se: float
    se: float
    lower: float
    upper: float
    """With `lower`, a 95% confidence interval, by the method "calibrated"."""


@dataclass(frozen=True)
class Comparison:
    """What `compare` returns. It prints as a verdict and its tables.

    Attributes
    ----------
    fit : Fit
        The maximum-likelihood fit.
    results : Results
        The study of series from the fitted model.
    relative_errors : dict
        Each estimator's mean absolute error over the plausible models, as a multiple of the best
        one's. The best comes first. The coefficients count equally, however large their errors.
    best : list of str
        The most accurate estimator, followed by any that it does not clearly beat on any
        coefficient.
    bootstrap : dict
        For each coefficient of the fit: its `estimate`, `bias`, `bias_se` and `se`, and the ends
        `lower` and `upper` of a 95% confidence interval that allows for roots near the unit circle.
    plausible : list of ARMA
        The models, spread over those intervals, at which the estimators were judged.
    recommended : Fit
        The fit of the series by the most accurate estimator, or None if that found no estimate.

    Examples
    --------
    >>> import mcsim
    >>> x = mcsim.ARMA(ar=[0.5]).simulate(200, rng=0)
    >>> row = mcsim.compare(x, (1, 0, 0), estimators=["burg"], reps=200).bootstrap["ar1"]
    >>> row.lower < row.estimate < row.upper
    True
    """

    fit: Fit
    results: Results
    relative_errors: dict[str, float]
    best: list[str]
    bootstrap: dict[str, Bootstrap]
    plausible: list[ARMA] = field(default_factory=list)
    recommended: Fit | None = None

    def _recommended_estimates(self) -> str:
        if (found := self.recommended) is None:
            return "But it finds no estimate for this series."
        named = zip(found.order.names, found.coefficients, strict=True)
        values = joined([f"{name} = {value:.4f}" for name, value in named])
        return f"For this series, {self.best[0]} estimates {values}."

    def __repr__(self) -> str:
        first, *tied = self.best
        verdict = f"For data like these, {first} is the most accurate" + (
            f"; {joined(tied)} cannot be distinguished from it." if tied else "."
        )
        lines = [
            f"{self.fit.order} by ml, on {self.fit.n:,} observations:",
            equation(self.fit.order, self.fit.model, is_log=self.fit._metadata.is_log),
            "",
            paragraph(f"{verdict} {self._recommended_estimates()}"),
            *map(paragraph, known_mean_notes(self.results._report_data.design.estimators)),
            "",
            f"{'':18}{'MAE relative to the best':>26}",
            *(f"{name:18}{ratio:26.3f}" for name, ratio in self.relative_errors.items()),
            paragraph(_PLAUSIBLE_NOTE),
            "",
            "Bootstrap of the ml estimates:",
            "        estimate      bias (MC s.e.)  std. error     95% confidence interval",
        ]
        for name, row in self.bootstrap.items():
            bias = "{} ({})".format(*TableEntry(row.bias, row.bias_se).texts())
            interval = f"{row.lower:.3f} to {row.upper:.3f}"
            lines.append(f"{name:6}{row.estimate:10.4f}{bias:>20}{row.se:12.3f}{interval:>28}")
        lines.append(paragraph(_INTERVAL_NOTE))
        return "\n".join([*lines, "", self.results.table("mae")])


def _bootstrap(found: Fit, results: Results, intervals: Intervals) -> dict[str, Bootstrap]:
    rows = {
        row["parameter"]: row for row in results.summary.to_pylist() if row["estimator"] == "ml"
    }
    by_name = {}
    for name in found.order.names:
        row, ends = rows[name], intervals[name]
        by_name[name] = Bootstrap(row["truth"], row["bias"], row["bias_se"], row["sd"], *ends)
    return by_name


def _can_simulate(model: ARMA) -> bool:
    return model.is_stationary and run_in(model.expanded.ar) <= MAX_BURN_IN


def _plausible_models(found: Fit, intervals: Intervals) -> list[ARMA]:
    """Models spread evenly over each coefficient's interval.

    The other coefficients are at their most likely values.
    """
    order, models = found.order, []
    sigma2, mean = float(found.sigma2), float(found.mean)
    count = max(_PLAUSIBLE_MODELS // order.size, 2)
    for index, name in enumerate(order.names):
        lower, upper = intervals[name]
        values = lower + (upper - lower) * (np.arange(count) + 0.5) / count
        for coefficients in models_across(found._estimated, index, values):
            ar, ma, sar, sma = order.split(coefficients)
            models.append(ARMA(ar, ma, sigma2, mean, sar, sma, order.season.period))
    return [model for model in models if _can_simulate(model)] or [found.model]


def _standings(
    at_fit: Results, at_plausible: list[Results], names: list[str]
) -> tuple[dict[str, float], list[str]]:
    """Each estimator's error relative to the best; and the best, with those tied with it.

    Errors are averaged over the plausible models, whose studies are independent.
    """
    data, plausible = at_fit._report_data, [results._report_data for results in at_plausible]
    maes, failed, reps = (
        np.mean([each.arrays[column] for each in plausible], axis=0)
        for column in ("mae", "failed", "reps")
    )
    # An estimator that often fails, or is not consistent, is shown but is never recommended.
    eligible = data.eligible("mae") & data.of_parameters(names)
    eligible &= ~np.isnan(maes) & (failed <= MOST_FAILED * reps)
    errors = np.maximum(maes, 1e-12)
    shares = errors / np.min(errors, axis=-1, where=eligible, initial=np.inf, keepdims=True)
    averages = {
        estimator: float(shares[..., estimator][eligible[..., estimator]].mean())
        for estimator in np.flatnonzero(eligible.any(axis=(0, 1)))
    }
    first, *others = sorted(averages, key=averages.__getitem__)
    # The best on average need not be the best on every coefficient.
    ratios = {data.estimators[each]: averages[each] / averages[first] for each in (first, *others)}
    differences = [each.differences("mae") for each in plausible]
    gap = np.mean([each.gap[..., first, :] for each in differences], axis=0)
    se = np.linalg.norm([each.se[..., first, :] for each in differences], axis=0) / len(plausible)
    reach = se * critical_value(pair_count(len(data.estimators)), len(plausible) * (reps - failed))
    is_beaten = eligible & (gap > reach) & (gap >= NEGLIGIBLE_LEAD * errors)
    best = [first, *(each for each in others if not is_beaten[..., each].any())]
    return ratios, [data.estimators[each] for each in best]


def _fit_by(study: Study, label: str, found: Fit) -> Fit | None:
    """Fit the series by one of the study's estimators. Returns None if it finds no estimate."""
    design, estimator = study._draft, study._components.estimators[label]
    entry = next(entry for entry in design.estimators if entry.label == label)
    order, series = entry.order_for(design.models[0]), found._differenced
    if order == found.order.of_differences:
        order, series = found.order, found._require_one()
    try:
        return estimate(series, order, estimator, entry.mean, metadata=found._metadata)
    except InputError:
        return None


def _as_in_a_study(model: ARMA, label: str, order: Order) -> dict[str, Any]:
    """A model of the differenced series, written as in a study."""
    keys = {"ar": model.ar, "ma": model.ma, "sigma2": model.sigma2, "label": label}
    seasonal = {"period": order.season.period, "ar": model.sar, "ma": model.sma}
    return keys | ({"seasonal": seasonal} if order.is_seasonal else {})


def _errors_like(found: Fit, rivals: Sequence[Any]) -> dict[str, Any]:
    """Errors drawn from the residuals, and smoothed if exact ties could favour an estimator."""
    names = (entry.get("name") if isinstance(entry, Mapping) else entry for entry in rivals)
    methods = [METHODS.get(name.lower()) if isinstance(name, str) else None for name in names]
    if all(method and not method.exploits_ties for method in methods):
        return {"name": "resample", "values": found.residuals, "label": "resampled"}
    return {"name": "smoothed", "values": found.residuals, "label": "smoothed"}


def _require_comparable(found: Fit) -> None:
    p, d, q = found.order
    if not found.order.size:
        raise InputError(
            f"the model is {found.order}, which has no coefficients to compare estimators on. "
            f"Give one that has, such as order=(1, {d}, 0)"
        )
    if not _can_simulate(found.model):
        raise InputError(
            f"the fitted {found.order} has an AR root almost on the unit circle, so series like "
            "it cannot be simulated. If the series has a trend or a unit root, difference it: "
            f"order=({p}, {d + 1}, {q})"
        )


def _share_of(report: Callable[[float], Any], low: float, high: float) -> Callable[[float], Any]:
    """The function that reports the progress of one part of the work."""
    return lambda share: report(low + share * (high - low))


def compare(
    x: ArrayLike,
    order: Sequence[int] | None = None,
    *,
    mean: str | None = None,
    seasonal_order: Sequence[int] | None = None,
    period: int | None = None,
    log: bool = False,
    estimators: Sequence[Any] | None = None,
    reps: int = 2000,
    seed: int = 0,
    out: str | Path | None = None,
    jobs: int | None = None,
    overwrite: bool = False,
    progress: Callable[[float], Any] | None = None,
) -> Comparison:
    """Find the most accurate estimator for series like `x`.

    It fits `x` by maximum likelihood, and chooses several models that are spread across the
    confidence intervals. It then compares the estimators on series simulated from those models. The
    series are as long as `x`, and their errors are resampled from its residuals. The errors are
    slightly smoothed if exact ties could favour a method such as `rank`.

    Parameters
    ----------
    x : array_like
        One series.
    order, mean, seasonal_order, period, log : optional
        As in `fit`.
    estimators : list, optional
        The estimators to compare, written as in a study. By default there is one of each family
        that suits the order. `ml` is always included.
    reps : int
        The number of series to simulate from the fitted model. The same number again is divided
        among the plausible models.
    seed : int
        The seed of the simulations.
    out : str or Path, optional
        The folder for the fitted model's study; by default results/compare-<a hash of the study>.
    jobs, overwrite, progress : optional
        As in `run`.

    Returns
    -------
    Comparison
        With the `best` estimators, their `relative_errors`, and the `recommended` fit.

    See Also
    --------
    fit : Fit the series by one estimator.
    run : Compare estimators on models of your own choice.

    Examples
    --------
    >>> import mcsim
    >>> x = mcsim.ARMA(ar=[0.5]).simulate(300, errors={"name": "t", "df": 1.5}, rng=0)
    >>> mcsim.compare(x, (1, 0, 0), estimators=["nls", "lad"], reps=500).best
    ['lad']
    """
    if any(np.isnan(real_array(column, "x")).any() for _, column in contents_of(x).columns):
        raise InputError(
            'only "ml" and "reml" fit a series with missing values (NaN), so the other estimators '
            "cannot be compared on it"
        )
    found = fit(x, order, mean=mean, seasonal_order=seasonal_order, period=period, log=log)
    if (series := found._series) is None:
        raise InputError("compare takes one series, not a batch")
    _require_comparable(found)
    if isinstance(reps, int) and 0 < reps < _LEAST_REPS:
        raise InputError(f"reps = {reps} is too few for a bootstrap; the least is {_LEAST_REPS}")
    is_tied = is_heavily_tied(found._differenced)
    if estimators is None:
        usable = (name for name in _RIVALS if not (is_tied and METHODS[name].exploits_ties))
        estimators = list(fit_by_each(found, usable)[0])
    rivals = [estimators] if isinstance(estimators, str) else estimators
    errors = _errors_like(found, rivals)
    if is_tied and errors["name"] == "smoothed":
        warnings.warn(_TIES_NOTE, stacklevel=2)

    def study_of(model: ARMA, label: str, reps: int, seed: int) -> Study:
        return Study(
            title=f"Estimators of an {found.order} like the series",
            seed=seed,
            reps=reps,
            n=found.n,
            mean=found._mean_rule,
            models=[_as_in_a_study(model, f"{label} {found.order}", found.order)],
            errors=[errors],
            estimators=["ml", *(entry for entry in rivals if str(entry).lower() != "ml")],
        )

    study = study_of(found.model, "fitted", reps, seed)
    if out is None:
        identity = repr(
            (
                series.tolist(),
                found.order,
                found._mean_rule,
                reps,
                seed,
                [entry.label for entry in study._draft.errors],
                list(study._components.estimators),
            )
        )
        out = Path("results", f"compare-{hashlib.sha256(identity.encode()).hexdigest()[:8]}")
    intervals = found.interval(0.95, "calibrated", rng=seed, jobs=count_jobs(jobs))
    plausible = _plausible_models(found, intervals)
    count = len(plausible)
    # The models share the replications, and each has its own seed so that their errors average out.
    each_reps = max(math.ceil(reps / count), _LEAST_REPS)
    seeds = np.random.default_rng([seed, 1]).integers(2**31, size=count).tolist()
    with reporting("Comparing estimators", progress) as report, TemporaryDirectory() as folder:
        results = run(
            study, out, jobs=jobs, overwrite=overwrite, progress=_share_of(report, 0, 0.5)
        )
        at_plausible = []
        for index, model in enumerate(plausible):
            its_study = study_of(model, "plausible", each_reps, seeds[index])
            within = _share_of(report, (1 + index / count) / 2, (1 + (index + 1) / count) / 2)
            at_plausible.append(
                run(its_study, Path(folder, str(index)), jobs=jobs, progress=within)
            )
        ratios, best = _standings(results, at_plausible, found.order.names)
    for note in known_mean_notes(
        e for e in results._report_data.design.estimators if e.label in best
    ):
        warnings.warn(note, stacklevel=2)
    bootstrap, recommended = _bootstrap(found, results, intervals), _fit_by(study, best[0], found)
    return Comparison(found, results, ratios, best, bootstrap, plausible, recommended)

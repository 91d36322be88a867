"""Which estimator to trust for one series: a study of data like it."""

from __future__ import annotations

import collections
import hashlib
import statistics
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mcsim._checks import InputError
from mcsim._text import joined
from mcsim.api.results import Results, run
from mcsim.report.tables.grid import Entry
from mcsim.report.tables.text import paragraph
from mcsim.series.description import equation
from mcsim.series.fitting import fit, fit_by_each
from mcsim.series.result import Fit
from mcsim.series.values import one_series
from mcsim.study import arrow
from mcsim.study.spec.study import Study

# One of each family. The first is the fit that stands in for the truth.
_RIVALS = (
    "ml",
    "nls",
    "backcast",
    "lad",
    "hannan-rissanen",
    "innovations",
    "yule-walker",
    "burg",
    "durbin",
    "wilson",
)


@dataclass(frozen=True)
class Bootstrap:
    """For one coefficient of the maximum-likelihood fit."""

    estimate: float
    bias: float
    bias_se: float
    se: float
    lower: float
    upper: float
    """With `lower`, the 95% percentile interval."""


@dataclass(frozen=True)
class Comparison:
    """What `compare` returns. It prints as a verdict and its tables.

    Attributes
    ----------
    fit : Fit
        The maximum-likelihood fit, which stands in for the truth.
    results : Results
        The study of series like it.
    relative_errors : dict
        Each estimator's MAE over the best, averaged over the coefficients; the lowest first.
    best : list of str
        The most accurate, then those that it does not clearly beat on any coefficient.
    bootstrap : dict
        For each coefficient of the fit: its `estimate`, `bias`, `bias_se` and `se`, and the ends
        `lower` and `upper` of a 95% interval.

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

    def __repr__(self) -> str:
        first, *tied = self.best
        verdict = f"For data like these, {first} is the most accurate" + (
            f"; {joined(tied)} cannot be told from it." if tied else "."
        )
        lines = [
            f"{self.fit.order} by ml, on {self.fit.n:,} observations:",
            equation(self.fit),
            "",
            paragraph(verdict),
            "",
            f"{'':18}{'MAE relative to the best':>26}",
            *(f"{name:18}{ratio:26.3f}" for name, ratio in self.relative_errors.items()),
            "",
            "Bootstrap of the ml estimates:",
            "        estimate      bias (MC s.e.)  std. error     95% percentile interval",
        ]
        for name, row in self.bootstrap.items():
            bias = "{} ({})".format(*Entry(row.bias, row.bias_se).texts())
            interval = f"{row.lower:.3f} to {row.upper:.3f}"
            lines.append(f"{name:6}{row.estimate:10.4f}{bias:>20}{row.se:12.3f}{interval:>28}")
        return "\n".join([*lines, "", self.results.table("mae")])


def _bootstrap(results: Results, names: list[str]) -> dict[str, Bootstrap]:
    rows = {row["parameter"]: row for row in results._view.rows if row["estimator"] == "ml"}
    estimates = results.estimates
    of_ml = np.array(estimates["estimator"].to_pylist()) == "ml"
    found = {}
    for name in names:
        row, draws = rows[name], arrow.to_numpy(estimates[name].combine_chunks())[of_ml]
        lower, upper = np.nanquantile(draws, (0.025, 0.975)).tolist()
        found[name] = Bootstrap(row["truth"], row["bias"], row["bias_se"], row["sd"], lower, upper)
    return found


def compare(
    x: ArrayLike,
    order: Sequence[int] | None = None,
    *,
    mean: str | None = None,
    estimators: Sequence[Any] | None = None,
    reps: int = 2000,
    seed: int = 0,
    out: str | Path | None = None,
    jobs: int | None = None,
    overwrite: bool = False,
    progress: Callable[[float], Any] | None = None,
) -> Comparison:
    """Find the most accurate estimator for series like `x`.

    It fits `x` by maximum likelihood, then studies that model and length with resampled residuals.

    Parameters
    ----------
    x : array_like
        One series.
    order, mean : optional
        As in `fit`.
    estimators : list, optional
        Written as in a study; by default one of each family that suits the order. `ml` is always
        among them.
    reps : int
        The number of series to simulate.
    seed : int
        Fixes every draw.
    out : str or Path, optional
        The results folder; by default results/compare-<a hash of the study>.
    jobs, overwrite, progress : optional
        As in `run`.

    Returns
    -------
    Comparison

    Examples
    --------
    >>> import mcsim
    >>> x = mcsim.ARMA(ar=[0.5]).simulate(300, errors={"name": "t", "df": 1.5}, rng=0)
    >>> mcsim.compare(x, order=(1, 0, 0), reps=500).best
    ['lad']
    """
    series = one_series(x, "compare")
    found = fit(series, order, mean=mean)
    if not found.order.size:
        raise InputError(
            f"the model is {found.order}, which has no coefficients to compare estimators on; give "
            "an order"
        )
    if isinstance(reps, int) and 0 < reps < 20:
        raise InputError(f"reps = {reps} is too few for a bootstrap; the least is 20")
    if estimators is None:
        estimators = list(fit_by_each(series, found.order, found._mean_rule, _RIVALS)[0])
    rivals = [estimators] if isinstance(estimators, str) else estimators
    study = Study(
        title=f"Estimators of an {found.order} like the series",
        seed=seed,
        reps=reps,
        n=found.n,
        mean=found._mean_rule,
        models=[
            {
                "ar": found.ar,
                "ma": found.ma,
                "sigma2": found.sigma2,
                "label": f"fitted {found.order}",
            }
        ],
        errors=[{"name": "resample", "values": found.residuals, "label": "resampled"}],
        estimators=["ml", *(entry for entry in rivals if str(entry).lower() != "ml")],
    )
    if out is None:
        identity = repr(
            (
                series.tolist(),
                found.order,
                found._mean_rule,
                reps,
                seed,
                list(study._live.estimators),
            )
        )
        out = Path("results", f"compare-{hashlib.sha256(identity.encode()).hexdigest()[:8]}")
    results = run(study, out, jobs=jobs, overwrite=overwrite, progress=progress)

    view = results._view
    contests = [contest for contest in view.contests if contest.parameter in found.order.names]
    shares = collections.defaultdict(list)
    for ranking in (view.ranking(contest, "mae") for contest in contests):
        for row in ranking:
            shares[row["estimator"]].append(max(row["mae"], 1e-12) / max(ranking[0]["mae"], 1e-12))
    ratios = {name: statistics.fmean(values) for name, values in shares.items()}
    ratios = dict(sorted(ratios.items(), key=lambda item: item[1]))
    first = next(iter(ratios))
    cells = [view.contests[contest] for contest in contests]
    best = [
        name
        for name in ratios
        if name == first
        or not any(view.margin(rows[first], rows[name], "mae").is_win for rows in cells)
    ]
    return Comparison(found, results, ratios, best, _bootstrap(results, found.order.names))

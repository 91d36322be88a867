"""What a study shows, as a few claims of plain data. `sentences.py` puts them into words.

A claim is about a region of the design, such as "n ≥ 75", and holds in every cell of it. A claim
that compares estimators must also be significant when those cells are pooled. Whatever fits no
simple region is left to the tables.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mcsim._text import joined
from mcsim.report import marks
from mcsim.report.data import ReportData, StatisticGroup
from mcsim.report.dimensions import Level
from mcsim.report.findings.regions import Region, RegionSearch
from mcsim.report.subset import Subset
from mcsim.study.entries import is_coefficient
from mcsim.study.measures.eligibility import ESTIMATOR_FAULTS, FAILURES, Exclusion, is_unidentified
from mcsim.study.measures.ranking import Floats, Mask, Ranking, pair_count
from mcsim.study.measures.registry import MOST_FAILED, NEGLIGIBLE_LEAD, WIDEST_TIE, critical_value

_LEAST_COVERED = 0.05  # No claim is made about a smaller share of the cells than this.
_REGIONS_TRIED = 50  # A region chosen from the results is tested as one of up to this many.
_NOTABLE_SHRINKAGE, _NOTABLE_WITHOUT_INTERVAL = 0.05, 0.01
_NOISE_RANGE = 5  # The ends of a range are located only if it is this many standard errors wide.


@dataclass(frozen=True)
class Claim:
    """One statement of a finding, as data, from `Results.claims`.

    Attributes
    ----------
    kind : str
        What is claimed, such as "lowest". `Results.claims` defines each kind.
    who : tuple of str
        The labels of the estimators, or of the statistics, that it is about.
    measure : str
        A measure such as "mae", or the output of a statistic.
    region : dict
        The levels of each factor for which it holds. Pass it as `where` to see them in a table.
    cells : int
        The number of cells that it covers. For coverage, each coefficient counts separately.
    low, high : float
        The range over the region of the quantity claimed, such as the lead over the next best
        estimator. They are NaN for a kind of claim that has no quantity.
    versus : tuple of str
        The estimators that `who` is compared with, or those whose fits a statistic was applied to.
    parameters : tuple of str
        The parameters that the measure is averaged over, or the forecast that is compared.
    reason : str
        Why something is not ranked, or a test's null hypothesis.

    Examples
    --------
    >>> import mcsim
    >>> study = mcsim.Study(n=200, models={"ma": [0.6]}, estimators=["ml", "iterative"])
    >>> claim = mcsim.run(study).claims[0]
    >>> claim.kind, claim.who, claim.versus
    ('lowest', ('ml',), ('iterative',))
    """

    kind: str
    who: tuple[str, ...]
    measure: str
    region: dict[str, list[Level]]
    cells: int
    low: float = math.nan
    high: float = math.nan
    versus: tuple[str, ...] = ()
    parameters: tuple[str, ...] = ()
    reason: str = ""
    error: float = field(default=math.nan, repr=False)
    """For "lowest", the largest error of `who` in the region. For "power", its worst size."""
    nearest: str = field(default="", repr=False)
    """For the kind "lowest", the next best estimator, if it is the same in every cell."""
    where: str = field(default="", repr=False)
    """The part of the study where the claim holds, in words such as "n ≥ 75"."""
    ends: tuple[str, str] = field(default=("", ""), repr=False)
    """The cells in which the values `low` and `high` occur, in words."""
    wins: tuple[tuple[tuple[str, ...], int], ...] = field(default=(), repr=False)
    """In a ranking's first claim, the estimators that are best in any cell, and in how many."""
    ranked: int = field(default=0, repr=False)
    """The number of cells over which `wins` was counted."""
    marked: tuple[int, int] = field(default=(0, 0), repr=False)
    """For a rate, the numbers of its cells in which it is shown to be too low and too high."""
    se: float = field(default=math.nan, repr=False)
    """The largest Monte Carlo standard error of the values that range from `low` to `high`."""


def _claim(
    search: RegionSearch, region: Region, counted: Mask, *figures: Floats, **fields: Any
) -> Claim:
    """Make a claim about the `counted` results in a region. `figures` are the values whose range it
    gives, if there are any, and then their standard errors, if those matter."""
    members = region.members & counted
    claim = Claim(region=region.levels, cells=int(members.sum()), where=region.words, **fields)
    if not figures:
        return claim
    values, se = figures[0], figures[1][members].max() if figures[1:] else math.nan
    ends = np.flatnonzero(members)[[values[members].argmin(), values[members].argmax()]]
    low, high = values[ends].tolist()
    places = search.place(ends[0], members), search.place(ends[1], members)
    places = ("", "") if high - low < _NOISE_RANGE * se else places
    return replace(claim, low=low, high=high, ends=places, se=float(se))


def _wherever(search: RegionSearch, chosen: Mask, among: Mask, *figures: Any, **rest: Any) -> Claim:
    """Make a claim about exactly the `chosen` results. If no simple region separates them from the
    others in `among`, it says only how many they are."""
    region = search.find(chosen, among & ~chosen)
    if not region or (chosen & ~region.members).any():
        region = search.whole._replace(words=f"{chosen.sum():,} of the {(chosen | among).sum():,}")
    return _claim(search, region, chosen, *figures, **rest)


class _ErrorComparison:
    """Compares the estimators' errors across a study, to find where each is the most accurate.

    Each estimator has one error in each cell, which is averaged over the parameters that all the
    cell's ranked estimators have, and arrays are over (cell, estimator). A *group* is a list of
    estimators whose errors are practically equal, and often has just one member.
    """

    def __init__(self, data: ReportData, ranking: Ranking, measure: str, chosen: Mask) -> None:
        self.data, self.ranking, self.measure = data, ranking, measure
        self._names = list(next(iter(ranking.arrays.axes.values())))
        self._kept = np.flatnonzero(chosen.any(axis=(0, 2)))
        cells = np.ones((len(chosen), 1, 1), bool)
        self.search = RegionSearch(Subset.of(data.dimensions, ranking.arrays, cells))

        # An estimator that failed on every series has no error, but must still be mentioned.
        never_fits = chosen & (ranking.arrays.counted == 0)
        self.measured = (ranking.measured(measure) & chosen | never_fits)[:, self._kept]
        exclusions = np.where(never_fits, ranking.failure_exclusions, ranking.exclusions(measure))
        self.exclusions = exclusions[:, self._kept] * self.measured
        may_win = self.measured & (self.exclusions == Exclusion.NONE)
        has_rival = may_win.sum(axis=-1, keepdims=True) > 1
        self.eligible = (may_win & (has_rival | ~has_rival.any())).any(axis=1)
        self.ranked = self.eligible.sum(axis=-1) > 1
        self._shared = (may_win | ~self.eligible[:, None]).all(axis=-1) & may_win.any(axis=-1)
        self.eligible &= self._shared.any(axis=-1, keepdims=True)
        self.ranked &= self._shared.any(axis=-1)
        self.sizes = np.where(self.eligible, self._averaged(ranking.sizes(measure)), np.nan)
        # A cell whose parameters are not identified counts neither for a claim nor against it.
        self.counted = self.ranked | ~is_unidentified(self.exclusions).any(axis=(1, 2))
        # Errors this far below the rest show only how precisely each method searches.
        middle = np.maximum(self.eligible.sum(axis=1) - 1, 0) // 2
        typical = np.sort(self.sizes)[np.arange(len(middle)), middle]
        self._is_exact = self.sizes < np.minimum(typical / 100, 1e-3)[:, None]

    def _averaged(self, values: Any) -> Floats:
        shared = self._shared.reshape(self._shared.shape + (1,) * (values.ndim - 2))
        return np.where(shared, values[:, self._kept], 0).sum(axis=1) / shared.sum(axis=1)

    def _column(self, name: str) -> Floats:
        return self._averaged(self.ranking.arrays[name])

    def _labels(self, chosen: Any) -> tuple[str, ...]:
        return tuple(np.array(self.ranking.labels, object)[chosen].tolist())

    def _about(self, kind: str, who: Any, used: Mask) -> dict[str, Any]:
        """The fields of a `Claim` that name its kind, estimators, measure and parameters. `used`
        says which parameters were compared in each cell."""
        kept = () if self.measure == "criterion" else self._kept[used.any(axis=0)]
        names, labels = tuple(self._names[each] for each in kept), self._labels(who)
        return {"kind": kind, "who": labels, "measure": self.measure, "parameters": names}

    def _stated(self, kind: str, who: Any, versus: Any, region: Region, *figures: Floats) -> Claim:
        about = self._about(kind, who, self._shared[region.members & self.counted])
        about["versus"] = self._labels(versus)
        if region.words and not (counted := self.counted[region.members]).all():
            share = f"in the {counted.sum():,} of those {len(counted):,} cells that can be ranked"
            region = region._replace(words=f"{region.words} ({share})")
        return _claim(self.search, region, self.counted, *figures, **about)

    def _ratio_se(self, first: int, second: Any) -> Floats:
        """In each cell, the standard error of the first estimator's error divided by the second's,
        by the delta method. `second` may differ from cell to cell."""
        at = np.arange(len(self.sizes)), second
        ratio = self.sizes[:, first] / self.sizes[at]
        own = self._column(f"{self.measure}_se") ** 2
        of_gap = self._averaged(self.ranking.gaps_from(self.measure, first)[1])[at] ** 2
        variance = ratio * of_gap + (1 - ratio) * (own[:, first] - ratio * own[at])
        return np.sqrt(np.abs(variance)) / self.sizes[at]

    def _pooled(self, first: int, second: int, region: Region) -> tuple[float, float]:
        """How much lower the first estimator's error is than the second's, over a region.

        Returns the mean difference as a share of the larger error, and the half-width of its
        confidence interval. Standard errors are added, which is safe under any correlation, over a
        cell's parameters and over cells with the same distribution and n, which share their shocks.
        """
        cells = region.members & self.eligible[:, first] & self.eligible[:, second]
        scale = self.sizes[cells][:, [first, second]].max(axis=1)
        differences = self.ranking.gaps_from(self.measure, first)
        gap, se = (self._averaged(each[..., second])[cells] / scale for each in differences)
        design, positions = self.data.design, self.search.subset.positions
        laws = [(entry.name, entry.options) for entry in design.errors]
        streams = np.array([*map(laws.index, laws)])[positions["errors"]] * len(design.n)
        error = np.linalg.norm(np.bincount((streams + positions["n"])[cells], se))
        tried = min(len(cells), _REGIONS_TRIED) if region.levels else 1
        reps = self._column("reps")[cells, first].min()
        critical = critical_value(pair_count(len(self.ranking.labels)) * tried, reps)
        return gap.mean(), float(critical * error / len(gap))

    def _region(self, good: Mask, least: float = 0) -> Region | None:
        good, least = good & self.ranked, max(least, _LEAST_COVERED * self.ranked.sum())
        region = self.search.find(good, self.counted & ~good) if good.sum() >= least else None
        return region if region and (region.members & good).sum() >= least else None

    def equal_groups(self) -> list[list[int]]:
        """Group the estimators whose errors are practically equal in every cell."""
        groups: list[list[int]] = []
        for each in np.flatnonzero(self.eligible[self.ranked].any(axis=0)).tolist():
            for group in groups:
                is_alike = (self.eligible[:, each] == self.eligible[:, group[0]]).all()
                spread = np.nanmax(self._spread([*group, each])) if is_alike else np.inf
                if spread < NEGLIGIBLE_LEAD:
                    lead, half_width = self._pooled(group[0], each, self.search.whole)
                    if abs(lead) + half_width <= WIDEST_TIE or not spread:
                        group.append(each)
                        break
            else:
                groups.append([each])
        return groups

    def _spread(self, group: list[int]) -> Floats:
        return np.ptp(self.sizes[:, group], axis=1) / self.sizes[:, group].max(axis=1)

    def _rivals(self, group: list[int]) -> Mask:
        return self.eligible & ~np.isin(np.arange(self.eligible.shape[1]), group)

    def lowest(self, group: list[int]) -> list[Claim]:
        """Claim that these estimators have the lowest error in a region, if that is significant. If
        they are also more biased towards zero than their rivals there, a second claim says so."""
        theirs = np.where(is_rival := self._rivals(group), self.sizes, np.inf)
        leads = 1 - self.sizes[:, group].max(axis=1) / theirs.min(axis=1)
        se = self._ratio_se(group[0], seconds := theirs.argmin(axis=1))
        is_ahead = is_rival.any(axis=1) & ~(is_rival & self._is_exact).any(axis=1)
        # Doubtful leads can hide clear ones, so a second search leaves them out.
        for least in (NEGLIGIBLE_LEAD, np.fmax(NEGLIGIBLE_LEAD, 2 * se)):
            if region := self._region(is_ahead & (leads >= least)):
                rivals = np.flatnonzero(is_rival[region.members].any(axis=0)).tolist()
                if all(np.greater(*self._pooled(group[0], rival, region)) for rival in rivals):
                    break
        else:
            return []
        claim = self._stated("lowest", group, rivals, region, leads, se)
        claim = replace(claim, error=float(np.nanmax(self.sizes[region.members][:, group])))
        if not np.ptp(seconds := seconds[region.members & self.ranked]):
            claim = replace(claim, nearest=self.ranking.labels[seconds[0]])
        name, *others = claim.parameters or [""]
        if self.measure != "mae" or others or name in ("sigma2", *self.data.design.drawn):
            return [claim]
        bias, se, truth = map(self._column, ("bias", "bias_se", "truth"))
        pulls = -bias / truth
        beyond = pulls[:, group[0]] - np.fmax(np.fmin.reduce(pulls[:, rivals], axis=1), 0)
        is_pulled = beyond > np.maximum(_NOTABLE_SHRINKAGE, 3 * np.abs(se / truth)[:, group[0]])
        nonzero = region.members & self.ranked & (truth[:, group[0]] != 0)
        if not (nonzero.any() and is_pulled[nonzero].all()):
            return [claim]
        about = self._about("shrinks", group[:1], self._shared[nonzero]) | {"measure": "bias"}
        return [claim, _claim(self.search, region, nonzero, pulls[:, group[0]], **about)]

    def near(self, group: list[int], least_cells: float) -> list[Claim]:
        """Claim that these estimators are shown to be within 5% of every rival in some region."""
        gap, se = map(self._averaged, self.ranking.gaps_from(self.measure, group[0]))
        reps = self._column("reps")[:, group[:1]]
        half_width = se * critical_value(pair_count(len(self.ranking.labels)), reps)
        is_near = (half_width - gap <= WIDEST_TIE * self.sizes) | ~self._rivals(group)
        excess = self.sizes[:, group].max(axis=1) / np.fmin.reduce(self.sizes, axis=1) - 1
        if not (region := self._region(is_near.all(axis=1) & (excess <= WIDEST_TIE), least_cells)):
            return []
        rivals = self._rivals(group)[region.members & self.ranked].any(axis=0)
        return [self._stated("near", group, rivals, region, excess)]

    def behind(self, group: list[int], best: int) -> Iterator[Claim]:
        """Claim that these estimators' errors are clearly above the best one's in some region."""
        ratios = self.sizes[:, group].min(axis=1) / self.sizes[:, best]
        is_behind = (ratios >= 1 + WIDEST_TIE) & ~self._is_exact[:, group[0]]
        # Outliers change the ratio so much that one range should not span clean models too.
        region = self._region(is_behind & self.search.has_outliers) or self._region(is_behind)
        if region and np.greater(*self._pooled(best, group[0], region)):
            se = self._ratio_se(group[0], best)
            yield self._stated("behind", group, [best], region, ratios, se)

    def ranking_claims(self, groups: list[list[int]]) -> Iterator[Claim]:
        """Claims about the group that is best in most cells, other winners, and the worst group."""
        excess = np.log(self.sizes / np.fmin.reduce(self.sizes, axis=1, keepdims=True))
        is_best = ((excess == 0) | self._is_exact)[self.ranked]
        groups = sorted(groups, key=lambda group: np.nanmean(excess[:, group[0]]))
        counts = [(group, int(is_best[:, group].any(axis=1).sum())) for group in groups]
        counts = sorted((each for each in counts if each[1]), key=lambda each: -each[1])
        leader, ranked = counts[0][0], int(self.ranked.sum())
        claims = self.lowest(leader)
        # Being near the best is worth saying only if it holds much more widely than being the best.
        if len(counts) > 1:
            claims[:0] = self.near(leader, max(ranked / 2, 1.25 * claims[0].cells if claims else 0))
        about = self._about("undecided", leader, self._shared[self.ranked])
        first, *rest = claims or [_claim(self.search, self.search.whole, self.ranked, **about)]
        wins = tuple((self._labels(group), count) for group, count in counts)
        yield replace(first, wins=wins, ranked=ranked, parameters=about["parameters"])
        least = np.inf if first.kind == "near" else ranked / 2
        others = filter(None, (self.lowest(g) or self.near(g, least) for g, _ in counts[1:]))
        yield from itertools.chain(rest, *itertools.islice(others, 2))
        # The group that wins most often can still be the worst on average, and is then named.
        # With only two groups, one is behind exactly where the other is lowest.
        if len(groups) > 2:
            yield from self.behind(groups[-1], groups[0][0])

    def comparisons(self) -> Iterator[Claim]:
        groups = self.equal_groups()
        yield from (claims := [*self.ranking_claims(groups)] if len(groups) > 1 else [])
        named = {label for claim in claims for label in claim.who}
        for group in groups:
            # To call estimators equal that differ only in their intervals would mislead.
            labels = self._labels(group)
            is_of_intervals = self.data.studies_intervals and {*labels} <= {*self.data.estimators}
            if is_of_intervals and self.data.differ_only_in_intervals(labels):
                continue
            if len(group) > 1 and (len(groups) == 1 or self.ranking.labels[group[0]] in named):
                is_eligible, spread = self.eligible[:, group[0]], self._spread(group)
                about = self._about("equal", group, self._shared[is_eligible])
                yield _claim(self.search, self.search.whole, is_eligible, spread, **about)

    def alone(self) -> Iterator[Claim]:
        """Claims that just give each estimator's error, where no two can be compared."""
        errors, se = self._column(self.measure), self._column(f"{self.measure}_se")
        for each in np.flatnonzero(self.eligible.any(axis=0)):
            if region := self.search.find(own := self.eligible[:, each], self.counted & ~own):
                yield self._stated("error", [each], [], region, errors[:, each], se[:, each])

    def exclusion_claims(self) -> Iterator[Claim]:
        """Claims that say which estimators or parameters are not ranked, where, and why."""
        kinds = [("unidentified", is_unidentified(self.exclusions))]
        kinds += [("no mean", self.exclusions == Exclusion.NO_MEAN)]
        kinds += [("unranked", self.exclusions == each) for each in (*ESTIMATOR_FAULTS, *FAILURES)]
        for kind, is_excluded in (each for each in kinds if each[1].any()):
            cells, everyone = np.any([is_excluded, self.measured], axis=2)
            alike: dict[bytes, list[int]] = {}
            for each in np.flatnonzero(cells.any(axis=0)).tolist():
                alike.setdefault(cells[:, each].tobytes(), []).append(each)
            for group in alike.values():
                used = is_excluded[..., group[0]]
                exclusions = self.exclusions[..., group[0]][used]
                reasons = [text for each, text in marks.REASONS.items() if each in exclusions]
                about = self._about(kind, group, used) | {"reason": joined(reasons or [""], "or")}
                yield _wherever(self.search, cells[:, group[0]], everyone[:, group[0]], **about)

    def claims(self) -> list[Claim]:
        if self.ranked.any():
            return [*self.comparisons(), *self.exclusion_claims()]
        return [*self.exclusion_claims(), *self.alone()]


def _of_estimates(data: ReportData) -> list[Claim]:
    """The claims about the main parameters, or about the mean if only that can be compared."""

    def measured(sets: list[list[str]]) -> list[Mask]:
        chosen = (data.of_parameters(names) & data.measured("truth") for names in sets)
        return [each for each in chosen if each.any()]

    def rivalled(masks: list[Mask]) -> list[Mask]:
        return [chosen for chosen in masks if (chosen.sum(axis=-1) > 1).any()]

    parameter_masks, mean = measured(data.parameter_sets), measured([["mean"]])
    # σ² is used only if no other parameter can be compared.
    if not any(map(is_coefficient, data.estimated)):
        parameter_masks = rivalled(parameter_masks)[:1] or parameter_masks[:1]
    elif not rivalled(parameter_masks) and "mean" not in data.main_parameters:
        parameter_masks = rivalled(mean) or parameter_masks or mean
    comparisons = [_ErrorComparison(data, data, "mae", chosen) for chosen in parameter_masks]
    if data.design.criterion_lags and data.fits.any():
        comparisons.append(_ErrorComparison(data, data, "criterion", data.fits))
    return [claim for each in comparisons for claim in each.claims()]


def _of_intervals(data: ReportData, position: int) -> Iterator[Claim]:
    """The claims about the coverage of an estimator's intervals, and the fits that have none."""
    entry, arrays = data.design.estimators[position], data.arrays
    names = data.main_parameters if data.studies_intervals else data.betas
    chosen = data.of_parameters(names) & ~is_unidentified(data.design_exclusions)
    chosen &= np.arange(len(data.estimators)) == position
    measured = chosen & data.measured("coverage")
    if not measured.any():
        return
    search, at = RegionSearch(data.subset(chosen)), np.nonzero(chosen)
    rates, counted, fits = arrays["coverage"][at], measured[at], arrays.counted[at]
    about: dict[str, Any] = {"who": (entry.label,), "measure": "coverage"}
    about["parameters"], se = tuple(data.parameters_with(measured)), arrays["coverage_se"][at]
    is_low = marks.rate_departures(rates, fits, data.design.level, max(counted.sum(), 5)) < 0
    whole = _claim(search, search.whole, counted, rates, se, kind="coverage", **about)
    yield replace(whole, marked=(int(is_low.sum()), 0))
    worst = int(np.where(is_low, rates, np.inf).argmin())
    if region := search.find(is_low, counted & ~is_low, worst):
        yield _claim(search, region, counted, rates, kind="undercovers", **about)
    for measure in ("no_interval_share", "failed_share"):
        if ((shares := arrays[measure][at]) >= _NOTABLE_WITHOUT_INTERVAL).any():
            about |= {"kind": "no interval", "measure": measure}
            yield _claim(search, search.whole, ~np.isnan(shares), shares, **about)


def _of_an_output(data: ReportData, group: StatisticGroup, output: str) -> Iterator[Claim]:
    """The claims about one output of a single statistic, for each estimator that it is applied to.
    They are kept apart so that no range mixes different procedures."""
    arrays, description = data.outputs(output), group.description(output)
    nominal = description.nominal if description else None
    sides = marks.departures(data, output, nominal) if nominal else np.zeros(arrays.shape)
    is_test = output == "reject05" and nominal
    null, holds = marks.null_hypothesis(data, group) if is_test else ("", sides)
    results = data.output_subset(group, arrays)
    for fit in sorted(set(results.at[2].tolist())):
        subset = results[results.at[2] == fit]
        search, at = RegionSearch(subset), subset.at
        figures = arrays["mean"][at], arrays["mean_se"][at]
        fails = arrays["failed"][at] > MOST_FAILED * arrays["reps"][at]
        lacks_mean = arrays.lacks_mean("mean")[at] & ~fails
        usable, worst_size = ~(fails | lacks_mean), math.nan
        about: dict[str, Any] = {"who": tuple(group.labels), "measure": output, "reason": null}
        about["versus"] = tuple(data.estimators[fit : fit + 1])

        cases = {"rate" if description and description.is_rate else "mean": usable}
        if is_test:
            verdicts = {"size": holds == 1, "power": holds == 0, "rejections": np.isnan(holds)}
            cases = {kind: usable & chosen[at] for kind, chosen in verdicts.items()}
            is_null, level = cases["size"], 0.05
            strict = marks.departures(data, output, level, max(is_null.sum(), 5))[at]
            for kind, side in (("oversized", 1), ("undersized", -1)):
                # With many replications, a size of 5.5% is significantly wrong and yet harmless.
                is_wrong = is_null & (strict == side) & (np.abs(figures[0] - level) > level / 5)
                worst = int(np.where(is_wrong, side * figures[0], -np.inf).argmax())
                if region := search.find(is_wrong, is_null & ~is_wrong, worst):
                    yield (wrong := _claim(search, region, is_null, *figures, kind=kind, **about))
                    cases["size"] = cases["size"] & ~region.members
                    if side > 0 and (region.members & cases["power"]).any():
                        worst_size = wrong.high
        for kind, chosen in (case for case in cases.items() if case[1].any()):
            among = chosen if kind == "size" else search.whole.members
            claim = _wherever(search, chosen, among, *figures, kind=kind, **about)
            low, high = (int((sides[at][chosen] == side).sum()) for side in (-1, 1))
            if kind == "power":
                yield replace(claim, error=worst_size)
            elif claim.region or not claim.where:  # No range is given for cells that have no name.
                yield replace(claim, marked=(low, high)) if kind in ("size", "rate") else claim
        if lacks_mean.any():
            yield _wherever(search, lacks_mean, ~lacks_mean, kind="no mean", **about)
        if fails.any() and output == _outputs_of(group)[0]:
            yield _wherever(search, fails, ~fails, kind="fails", **about)


def _outputs_of(group: StatisticGroup) -> list[str]:
    """The outputs of these statistics that the finding reports on. The squared error of a forecast
    is left to the claims that compare the forecasts."""
    if not group.entries[0].is_forecast or "pvalue" in group.outputs:
        return group.main_outputs
    return [*filter(group.description, {"covered"} & {*group.outputs})]


@np.errstate(all="ignore")
def claims_of(data: ReportData) -> list[Claim]:
    """All the claims of a study, about its intervals, its estimates and then its statistics.
    Intervals are included only if some are not Wald's, or if the study has regressors."""
    positions = range(len(data.estimators)) if data.studies_intervals or data.betas else ()
    of_intervals = [claim for each in positions for claim in _of_intervals(data, each)]
    of_estimates, of_statistics = _of_estimates(data) if data.estimators else [], []
    for group in data.groups:
        if group.entries[0].is_forecast and (compared := data.comparisons_of(group)).any():
            # Forecasts that differ only in their intervals have the same errors.
            places = np.flatnonzero(compared.any(axis=(0, 2)))[::-1]
            firsts = {data.forecasts.arrays["rmse"][:, each].tobytes(): each for each in places}
            for each in sorted(firsts.values()):
                chosen = compared & (np.arange(compared.shape[1]) == each)[:, None]
                of_statistics += _ErrorComparison(data, data.forecasts, "rmse", chosen).claims()
        for part in (group._replace(entries=[entry]) for entry in group.entries):
            for output in _outputs_of(part) if part.outputs else ():
                of_statistics += _of_an_output(data, part, output)
    # The only estimator in a study of statistics is there just to supply the fits.
    is_incidental = of_statistics and len(data.estimators) == 1
    return of_intervals + ([] if is_incidental else of_estimates) + of_statistics

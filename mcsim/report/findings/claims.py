"""What a study shows, as a few claims of plain data. `sentences.py` puts them into words.

A claim is about a region of the design, such as "n ≥ 75", and holds in every cell of it. A claim
that compares estimators must also be significant when those cells are pooled. Whatever fits no
simple region is left to the tables.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import islice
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
from mcsim.study.measures.registry import (
    MOST_FAILED,
    NEGLIGIBLE_LEAD,
    REJECTIONS,
    WIDEST_TIE,
    critical_value,
)

_MOST_LEADERS, _MOST_APART, _MOST_PARAMETERS = 3, 3, 6
_LEAST_COVERED = 0.05  # No claim is made about a smaller share of the cells than this.
# A region is chosen after looking at the results, so its test has a Bonferroni correction for up to
# this many regions.
_REGIONS_TRIED = 50
_NOTABLE_SHRINKAGE = 0.05
_NOTABLE_WITHOUT_INTERVAL = 0.01
# A sentence says where the ends of a range occur only if the range is at least this many standard
# errors wide.
_NOISE_RANGE = 5


@dataclass(frozen=True)
class Claim:
    """One statement of a finding, as data, from `Results.claims`.

    Attributes
    ----------
    kind : str
        What is claimed, such as "lowest" or "undercovers". The manual's page on findings defines
        each kind.
    who : tuple of str
        The labels of the estimators, or of the statistics, that it is about.
    measure : str
        A measure such as "mae", or the output of a statistic.
    region : dict
        The levels of each factor for which it holds. Pass it as `where` to see them in a table.
    cells : int
        The number of cells, or of a statistic's results, that it covers.
    low, high : float
        The range over the region of the quantity claimed, such as the lead over the next best
        estimator. They are NaN for a kind of claim that has no quantity.
    versus : tuple of str
        The estimators that `who` is compared with, or those whose fits a statistic was applied to.
    parameters : tuple of str
        The names of the parameters that the measure is averaged over. In a claim about forecasts,
        it holds the labels of the forecast statistics that were compared instead.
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
    """For the kind "lowest", the largest error that `who` has in the region."""
    nearest: str = field(default="", repr=False)
    """The estimator that `who` is compared with to give `low` and `high`, if it is the same in
    every cell."""
    where: str = field(default="", repr=False)
    """The part of the study where the claim holds, in words such as "n ≥ 75"."""
    ends: tuple[str, str] = field(default=("", ""), repr=False)
    """The cells in which the values `low` and `high` occur, in words."""


def _claim(
    search: RegionSearch, region: Region, counted: Mask, values: Floats | None = None, **fields: Any
) -> Claim:
    """Make a claim about the `counted` results in a region, with the range of `values` there."""
    members = region.members & counted
    claim = Claim(region=region.levels, cells=int(members.sum()), where=region.words, **fields)
    if values is None:
        return claim
    ends = np.flatnonzero(members)[[values[members].argmin(), values[members].argmax()]]
    low, high = values[ends].tolist()
    places = search.place(ends[0], members), search.place(ends[1], members)
    return replace(claim, low=low, high=high, ends=places)


def _wherever(search: RegionSearch, chosen: Mask, others: Mask, **fields: Any) -> Claim:
    """Make a claim about exactly the `chosen` results.

    If no simple region separates them from the `others`, it says only how many they are.
    """
    if region := search.exactly(chosen, others):
        return _claim(search, region, chosen, **fields)
    words = f"{chosen.sum():,} of the {(chosen | others).sum():,}"
    return Claim(region={}, cells=int(chosen.sum()), where=words, **fields)


class _ErrorComparison:
    """Compares the estimators' errors across a study, to find where each is the most accurate.

    Each estimator has one error in each *unit*, and arrays are over (unit, estimator). A unit is a
    cell, with the error averaged over the parameters that all its ranked estimators have. For
    forecasts, a unit is one forecast statistic in one cell. A *group* is a list of estimators whose
    errors are practically equal, and often has just one member.
    """

    def __init__(self, data: ReportData, ranking: Ranking, measure: str, chosen: Mask) -> None:
        self.data, self.ranking, self.measure = data, ranking, measure
        self.is_of_forecasts = ranking is not data
        self._names = list(next(iter(ranking.arrays.axes.values())))
        self._kept = np.flatnonzero(chosen.any(axis=(0, 2)))
        is_unit = np.zeros(chosen.shape, bool)
        is_unit[:, self._kept if self.is_of_forecasts else 0, 0] = True
        subset = Subset.of(data.dimensions, ranking.arrays, is_unit)
        self.search = RegionSearch(subset.without("estimator").without("parameter"))

        # An estimator that failed on every series has no error to measure, but the finding must
        # still mention it.
        never_fits = chosen & (ranking.arrays.counted == 0)
        self.measured = self._by_unit(ranking.measured(measure) & chosen | never_fits)
        exclusions = np.where(never_fits, ranking.failure_exclusions, ranking.exclusions(measure))
        self.exclusions = self._by_unit(exclusions) * self.measured
        may_win = self.measured & (self.exclusions == Exclusion.NONE)
        has_rival = may_win.sum(axis=-1, keepdims=True) > 1
        self.eligible = (may_win & (has_rival | ~has_rival.any())).any(axis=1)
        self.ranked = self.eligible.sum(axis=-1) > 1
        self._shared = (may_win | ~self.eligible[:, None]).all(axis=-1) & may_win.any(axis=-1)
        self.eligible &= self._shared.any(axis=-1, keepdims=True)
        self.ranked &= self._shared.any(axis=-1)
        self.sizes = np.where(self.eligible, self._averaged(ranking.sizes(measure)), np.nan)
        # A cell that is left unranked because a parameter is not identified counts neither for a
        # claim nor against it.
        self.counted = self.ranked | ~is_unidentified(self.exclusions).any(axis=(1, 2))

    def _by_unit(self, values: Any) -> Any:
        """Select the compared parameters from an array over (cell, parameter, ...). For forecasts,
        each cell and forecast statistic gets a row of its own."""
        values = values[:, self._kept]
        return values.reshape(-1, 1, *values.shape[2:]) if self.is_of_forecasts else values

    def _averaged(self, values: Any) -> Floats:
        values = self._by_unit(values)
        shared = self._shared.reshape(self._shared.shape + (1,) * (values.ndim - 2))
        return np.where(shared, values, 0).sum(axis=1) / shared.sum(axis=1)

    def _labels(self, chosen: Any) -> tuple[str, ...]:
        return tuple(np.array(self.ranking.labels, object)[chosen].tolist())

    def _about(self, kind: str, who: Any, used: Mask) -> dict[str, Any]:
        """The fields of a `Claim` that name its kind, estimators, measure and parameters.

        `used` says which parameters were compared in each cell.
        """
        kept = self._kept if self.is_of_forecasts else self._kept[used.any(axis=0)]
        names = () if self.measure == "criterion" else tuple(self._names[each] for each in kept)
        return {
            "kind": kind,
            "who": self._labels(who),
            "measure": self.measure,
            "parameters": names,
        }

    def _stated(self, kind: str, who: Any, versus: Any, region: Region, values: Floats) -> Claim:
        about = self._about(kind, who, self._shared[region.members & self.counted])
        claim = _claim(self.search, region, self.counted, values, **about)
        return replace(claim, versus=self._labels(versus))

    def _pooled(self, first: int, second: int, region: Region) -> tuple[float, float]:
        """How much lower the first estimator's error is than the second's, over a region.

        Returns the mean difference as a share of the larger error, and the half-width of its
        confidence interval. Cells with the same distribution and n share their random shocks, so
        their standard errors are added, which is safe under any correlation. So are those of a
        cell's parameters.
        """
        units = region.members & self.eligible[:, first] & self.eligible[:, second]
        scale = self.sizes[units][:, [first, second]].max(axis=1)
        gap, se = (
            self._averaged(each[..., first, second])[units] / scale
            for each in self.ranking.differences(self.measure)[:2]
        )
        design, positions = self.data.design, self.search.subset.positions
        laws = [(entry.name, entry.options) for entry in design.errors]
        streams = np.array([*map(laws.index, laws)])[positions["errors"]] * len(design.n)
        error = np.linalg.norm(np.bincount((streams + positions["n"])[units], se))
        tried = min(len(units), _REGIONS_TRIED) if region.levels else 1
        reps = self._averaged(self.ranking.arrays["reps"][..., first])[units].min()
        critical = critical_value(pair_count(len(self.ranking.labels)) * tried, reps)
        return gap.mean(), float(critical * error / len(gap))

    def _is_ahead(self, first: int, second: int, region: Region) -> bool:
        lead, half_width = self._pooled(first, second, region)
        return lead > half_width

    def _region(self, good: Mask, least_share: float = _LEAST_COVERED) -> Region | None:
        good, least = good & self.ranked, least_share * self.ranked.sum()
        region = self.search.find(good, self.counted & ~good) if good.sum() >= least else None
        return region if region and (region.members & good).sum() >= least else None

    def equal_groups(self) -> list[list[int]]:
        """Group the estimators whose errors are practically equal in every cell."""
        groups: list[list[int]] = []
        for each in np.flatnonzero(self.eligible[self.ranked].any(axis=0)).tolist():
            for group in groups:
                is_alike = (self.eligible[:, each] == self.eligible[:, group[0]]).all()
                if is_alike and np.nanmax(self._spread([*group, each])) < NEGLIGIBLE_LEAD:
                    lead, half_width = self._pooled(group[0], each, self.search.whole)
                    if abs(lead) + half_width <= WIDEST_TIE or not np.nanmax(
                        self._spread([group[0], each])
                    ):
                        group.append(each)
                        break
            else:
                groups.append([each])
        return groups

    def _spread(self, group: list[int]) -> Floats:
        return 1 - self.sizes[:, group].min(axis=1) / self.sizes[:, group].max(axis=1)

    def _rivals(self, group: list[int]) -> Mask:
        return self.eligible & ~np.isin(np.arange(self.eligible.shape[1]), group)

    def _leads(self, group: list[int]) -> Floats:
        """In each cell, how far the largest error in this group of estimators is below the least
        error of the others, as a fraction of that."""
        rivals = self._rivals(group)
        nearest = np.min(self.sizes, axis=1, where=rivals, initial=np.inf)
        return np.where(rivals.any(axis=1), 1 - self.sizes[:, group].max(axis=1) / nearest, np.nan)

    def _shortfalls(self, group: list[int]) -> Floats:
        """In each cell, how far the largest error in this group of estimators is above the least
        error of all, as a fraction of that."""
        return self.sizes[:, group].max(axis=1) / np.fmin.reduce(self.sizes, axis=1) - 1

    def lowest(self, group: list[int]) -> Iterator[list[Claim]]:
        """Claims for the widest region in which these estimators have the lowest error.

        A second such region is also reported, if it is large.
        """
        is_ahead = self._leads(group) >= NEGLIGIBLE_LEAD
        if first := self._region(is_ahead):
            yield self._lowest_in(group, first)
            if second := self._region(is_ahead & ~first.members, 2 * _LEAST_COVERED):
                yield self._lowest_in(group, second)

    def _lowest_in(self, group: list[int], region: Region) -> list[Claim]:
        """Claim that these estimators have the lowest error in a region, if that is significant.

        If they are also more biased towards zero than their rivals there, a second claim says so.
        """
        leads = self._leads(group)
        rivals = np.flatnonzero(self._rivals(group)[region.members].any(axis=0)).tolist()
        if not all(self._is_ahead(group[0], rival, region) for rival in rivals):
            return []
        claim = self._stated("lowest", group, rivals, region, leads)
        claim = replace(claim, error=float(np.nanmax(self.sizes[region.members][:, group])))
        seconds = np.where(self._rivals(group), self.sizes, np.inf).argmin(axis=1)
        if not np.ptp(seconds := seconds[region.members & self.ranked]):
            claim = replace(claim, nearest=self.ranking.labels[seconds[0]])
        if self.measure != "mae" or len(claim.parameters) > 1 or claim.parameters == ("sigma2",):
            return [claim]
        if claim.parameters[0] in self.data.design.drawn:
            return [claim]
        bias, se, truth = (
            self._averaged(self.data.arrays[n]) for n in ("bias", "bias_se", "truth")
        )
        pulls = -bias / truth
        beyond = pulls[:, group[0]] - np.fmax(np.fmin.reduce(pulls[:, rivals], axis=1), 0)
        is_pulled = beyond > np.maximum(_NOTABLE_SHRINKAGE, 3 * np.abs(se / truth)[:, group[0]])
        nonzero = region.members & self.ranked & (truth[:, group[0]] != 0)
        if not (nonzero.any() and is_pulled[nonzero].all()):
            return [claim]
        about = self._about("shrinks", group[:1], self._shared[nonzero]) | {"measure": "bias"}
        return [claim, _claim(self.search, region, nonzero, pulls[:, group[0]], **about)]

    def _is_near_the_best(self, group: list[int]) -> Mask:
        """The cells in which these estimators' error is shown to be within 5% of every rival's."""
        differences = self.ranking.differences(self.measure)
        gap, se = (
            self._averaged(each[..., group[0], :]) for each in (differences.gap, differences.se)
        )
        reps = self._averaged(self.ranking.arrays["reps"][..., group[0]])[:, None]
        half_width = se * critical_value(pair_count(len(self.ranking.labels)), reps)
        is_near = (half_width - gap <= WIDEST_TIE * self.sizes) | ~self._rivals(group)
        return is_near.all(axis=1) & (self._shortfalls(group) <= WIDEST_TIE)

    def near(self, groups: list[list[int]], least_cells: float) -> Claim | None:
        """Claim that some estimators are within 5% of the best, over as wide a region as can be."""
        found = [
            (group, is_near, self._shortfalls(group))
            for group in groups
            if (is_near := self._is_near_the_best(group) & self.ranked).sum() >= least_cells
        ]
        options = [
            (int(cells.sum()), -shortfalls[cells].max(), region)
            for _, is_near, shortfalls in found
            if (region := self._region(is_near))
            and (cells := region.members & self.ranked).sum() >= least_cells
        ]
        if not options:
            return None
        _, least, region = max(options, key=lambda option: option[:2])
        cells, bound = region.members & self.ranked, max(-least, NEGLIGIBLE_LEAD)
        alike = [each for each in found if (each[1] & (each[2] <= bound))[cells].all()]
        who = sorted(member for group, _, _ in alike for member in group)
        shortfalls = np.max([each[2] for each in alike], axis=0)
        return self._stated("near", who, self._rivals(who)[cells].any(axis=0), region, shortfalls)

    def behind(self, group: list[int], leader: int) -> Claim | None:
        """Claim that these estimators' errors are clearly above the leader's in some region."""
        ratios = self.sizes[:, group].min(axis=1) / self.sizes[:, leader]
        region = self._region(ratios >= 1 + WIDEST_TIE)
        if region and self._is_ahead(leader, group[0], region):
            return self._stated("behind", group, [leader], region, ratios)
        return None

    def comparisons(self) -> Iterator[Claim]:
        groups = self.equal_groups()
        leads = [claims for group in groups for claims in self.lowest(group) if claims]
        leads.sort(key=lambda claims: -claims[0].cells)
        claims = [claim for each in leads[:_MOST_LEADERS] for claim in each]
        widest, half = claims[0].cells if claims else 0, self.ranked.sum() / 2
        # A claim that an estimator is near the best is made only if it covers many more cells than
        # any claim of being the best. But if the best estimator wins at most half of the cells,
        # another may be reported as near the best in half of them.
        others = [group for group in groups if not claims or self._labels(group) != claims[0].who]
        near = self.near(groups, max(half, 1.25 * widest)) if len(groups) > 1 else None
        if near := near or (self.near(others, half) if 0 < widest <= half else None):
            claims.insert(0 if near.cells > widest else len(leads[0]), near)
        if not claims and len(groups) > 1:
            everyone = self.eligible[self.ranked].any(axis=0)
            about = self._about("undecided", everyone, self._shared[self.ranked])
            claims.append(_claim(self.search, self.search.whole, self.ranked, **about))

        # With only two groups of estimators, one is behind exactly where the other is lowest, which
        # has been said already.
        if len(groups) > 2:
            excess = np.log(self.sizes / np.fmin.reduce(self.sizes, axis=1, keepdims=True))
            order = sorted(groups, key=lambda group: np.nanmean(excess[:, group[0]]))
            behind = filter(None, (self.behind(group, order[0][0]) for group in order[:0:-1]))
            # The worst estimator is reported. The second worst is too, but only if it is behind in
            # every cell.
            claims += [c for i, c in enumerate(islice(behind, 2)) if not (i and c.region)]
        yield from claims
        named = {label for claim in claims for label in claim.who}
        for group in groups:
            # Estimators that differ only in their intervals are not called equal, since a reader
            # might take that to be about the intervals.
            labels = self._labels(group)
            is_of_intervals = self.data.studies_intervals and {*labels} <= {*self.data.estimators}
            if is_of_intervals and self.data.differ_only_in_intervals(labels):
                continue
            if len(group) > 1 and (len(groups) == 1 or self.ranking.labels[group[0]] in named):
                is_eligible = self.eligible[:, group[0]]
                about = self._about("equal", group, self._shared[is_eligible])
                yield _claim(
                    self.search, self.search.whole, is_eligible, self._spread(group), **about
                )

    def alone(self) -> Iterator[Claim]:
        """Claims that just give each estimator's error, where no two can be compared."""
        errors = self._averaged(self.ranking.arrays[self.measure])
        for each in np.flatnonzero(self.eligible.any(axis=0))[:_MOST_APART]:
            is_eligible = self.eligible[:, each]
            if region := self.search.find(is_eligible, self.counted & ~is_eligible):
                yield self._stated("error", [each], [], region, errors[:, each])

    def exclusion_claims(self) -> Iterator[Claim]:
        """Claims that say which estimators or parameters are not ranked, where, and why."""
        kinds = [
            ("unidentified", is_unidentified(self.exclusions)),
            ("no mean", self.exclusions == Exclusion.NO_MEAN),
        ]
        kinds += [
            ("unranked", self.exclusions == exclusion)
            for exclusion in (*ESTIMATOR_FAULTS, *FAILURES)
        ]
        for kind, is_excluded in (each for each in kinds if each[1].any()):
            units, everyone = np.any([is_excluded, self.measured], axis=2)
            alike: dict[bytes, list[int]] = {}
            for each in np.flatnonzero(units.any(axis=0)).tolist():
                alike.setdefault(units[:, each].tobytes(), []).append(each)
            for group in alike.values():
                used = is_excluded[..., group[0]]
                exclusions = self.exclusions[..., group[0]][used]
                reasons = [
                    reason for exclusion, reason in marks.REASONS.items() if exclusion in exclusions
                ]
                about = self._about(kind, group, used) | {"reason": joined(reasons or [""], "or")}
                yield _wherever(self.search, units[:, group[0]], everyone[:, group[0]], **about)

    def claims(self) -> list[Claim]:
        if self.ranked.any():
            return [*self.comparisons(), *self.exclusion_claims()]
        return [*self.exclusion_claims(), *self.alone()]


def _of_estimates(data: ReportData) -> list[Claim]:
    """The claims about the main parameters, or about the mean if only that can be compared."""

    def measured(sets: list[list[str]]) -> list[Mask]:
        chosen = (data.of_parameters(names) & data.measured("truth") for names in sets)
        return [each for each in chosen if each.any()]

    def is_rivalled(chosen: Mask) -> bool:
        return bool((chosen.sum(axis=-1) > 1).any())

    parameter_masks, mean = measured(data.parameter_sets), measured([["mean"]])
    if not any(
        map(is_coefficient, data.estimated)
    ):  # σ² is used only if no other parameter can be compared.
        parameter_masks = [*filter(is_rivalled, parameter_masks)][:1] or parameter_masks[:1]
    elif not any(map(is_rivalled, parameter_masks)) and "mean" not in data.main_parameters:
        parameter_masks = [*filter(is_rivalled, mean)] or parameter_masks or mean
    claims = []
    for chosen in parameter_masks[:_MOST_PARAMETERS]:
        found = _ErrorComparison(data, data, "mae", chosen).claims()
        # With several parameters, each gets only the comparison that covers the most cells.
        if len(parameter_masks) > 1:
            lesser = [c for c in found if c.kind in ("lowest", "near", "equal", "shrinks")][1:]
            found = [claim for claim in found if not any(claim is each for each in lesser)]
        claims += found
    if data.design.criterion_lags and data.fits.any():
        claims += _ErrorComparison(data, data, "criterion", data.fits).claims()
    return claims


def _of_intervals(data: ReportData, position: int) -> Iterator[Claim]:
    """The claims about an estimator's confidence intervals: their coverage, where that is too low,
    and how many fits had no interval."""
    entry, arrays = data.design.estimators[position], data.arrays
    names = data.main_parameters if data.studies_intervals else data.betas
    chosen = data.of_parameters(names) & ~is_unidentified(data.design_exclusions)
    chosen &= np.arange(len(data.estimators)) == position
    measured = chosen & data.measured("coverage")
    if not measured.any():
        return
    search = RegionSearch(data.subset(chosen).without("estimator"))
    at = search.subset.at
    rates, counted = arrays["coverage"][at], measured[at]
    about: dict[str, Any] = {
        "who": (entry.label,),
        "measure": "coverage",
        "parameters": tuple(data.parameters_with(measured)),
    }
    yield _claim(search, search.whole, counted, rates, kind="coverage", **about)

    fits = arrays.counted[at]
    is_low = marks.rate_departures(rates, fits, data.design.level, max(counted.sum(), 5)) < 0
    worst = int(np.where(is_low, rates, np.inf).argmin())
    if region := search.find(is_low, counted & ~is_low, worst):
        yield _claim(search, region, counted, rates, kind="undercovers", **about)
        is_low &= ~region.members
    # Also count the cells of low coverage outside that region, or a reader would think that there
    # are none.
    if is_low.any():
        claim = _claim(search, search.whole, is_low, rates, kind="undercovers", **about)
        yield replace(claim, where=f"{claim.cells:,} of the {counted.sum():,}")

    for measure in ("no_interval_share", "failed_share"):
        shares = arrays[measure][at]
        if (shares >= _NOTABLE_WITHOUT_INTERVAL).any():
            about["measure"] = measure
            yield _claim(
                search, search.whole, ~np.isnan(shares), shares, kind="no interval", **about
            )


def _wrong_sizes(
    data: ReportData, search: RegionSearch, is_null: Mask, rates: Floats, about: dict[str, Any]
) -> Iterator[tuple[Claim, Mask]]:
    """The claims about where a test's size is furthest above its level, and furthest below."""
    level = REJECTIONS["reject05"]
    sides = marks.departures(data, "reject05", level, max(is_null.sum(), 5))[search.subset.at]
    for kind, side in (("oversized", 1), ("undersized", -1)):
        # With many replications, a size of 5.5% is significantly wrong and yet harmless.
        is_wrong = is_null & (sides == side) & (np.abs(rates - level) > level / 5)
        anchor = int(np.where(is_wrong, side * rates, -np.inf).argmax())
        if region := search.find(is_wrong, is_null & ~is_wrong, anchor):
            yield _claim(search, region, is_null, rates, kind=kind, **about), region.members


def _of_an_output(data: ReportData, group: StatisticGroup, output: str) -> Iterator[Claim]:
    arrays, description = data.outputs(output), group.description(output)
    subset = data.output_subset(group, arrays)
    if not len(subset):
        return
    search, at = RegionSearch(subset), subset.at
    means, errors = arrays["mean"][at], arrays["mean_se"][at]
    fails = arrays["failed"][at] > MOST_FAILED * arrays["reps"][at]
    lacks_mean = arrays.lacks_mean("mean")[at] & ~fails
    usable = ~(fails | lacks_mean)
    fits = tuple(label for each, label in enumerate(data.estimators) if each in at[2])
    about: dict[str, Any] = {"who": tuple(group.labels), "measure": output, "versus": fits}

    cases = {"rate" if description and description.is_rate else "mean": usable}
    if output == "reject05" and description and description.nominal:
        about["reason"], holds = marks.null_hypothesis(data, group)
        verdicts = {"size": holds == 1, "power": holds == 0, "rejections": np.isnan(holds)}
        cases = {kind: usable & chosen[at] for kind, chosen in verdicts.items()}
        for claim, members in _wrong_sizes(data, search, cases["size"], means, about):
            cases["size"] = cases["size"] & ~members
            yield claim
    for kind, chosen in (case for case in cases.items() if case[1].any()):
        region = None if kind == "size" else search.exactly(chosen, search.whole.members)
        claim = _claim(search, region or search.whole, chosen, means, kind=kind, **about)
        # Where the lowest and highest values occur is not reported if Monte Carlo error alone could
        # explain their difference.
        is_noise = claim.high - claim.low < _NOISE_RANGE * errors[chosen].max()
        yield replace(claim, ends=("", "")) if is_noise else claim
    if lacks_mean.any():
        yield _wherever(search, lacks_mean, ~lacks_mean, kind="no mean", **about)
    if fails.any() and output == _outputs_of(group)[0]:
        yield _wherever(search, fails, ~fails, kind="fails", **about)


def _outputs_of(group: StatisticGroup) -> list[str]:
    """The outputs of these statistics that the written findings report on."""
    if not group.entries[0].is_forecast:
        return group.main_outputs
    # The squared error is covered by the claims that compare the forecasts.
    is_test = "pvalue" in group.outputs
    return (
        [group.main_output]
        if is_test
        else [*filter(group.description, {"covered"} & {*group.outputs})]
    )


@np.errstate(all="ignore")
def claims_of(data: ReportData) -> list[Claim]:
    """All the claims of a study, about its intervals, its estimates and then its statistics.

    Intervals are included only if some are not Wald's, or if the study has regressors.
    """
    positions = range(len(data.estimators)) if data.studies_intervals or data.betas else ()
    of_intervals = [claim for each in positions for claim in _of_intervals(data, each)]
    of_estimates, of_statistics = _of_estimates(data) if data.estimators else [], []
    for group in data.groups:
        if group.entries[0].is_forecast and (chosen := data.comparisons_of(group)).any():
            of_statistics += _ErrorComparison(data, data.forecasts, "rmse", chosen).claims()
        is_few = len(group.entries) <= _MOST_APART
        parts = [group._replace(entries=[entry]) for entry in group.entries] if is_few else [group]
        for part in (part for part in parts if part.outputs):
            for output in _outputs_of(part):
                of_statistics += _of_an_output(data, part, output)
    # If a study has statistics and only one estimator, that is there to supply the fits, so its
    # accuracy is not reported.
    if of_statistics and len(data.estimators) == 1:
        return of_intervals + of_statistics
    return of_intervals + of_estimates + of_statistics

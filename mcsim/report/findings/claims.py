"""What a study shows, as a few claims of plain data. `finding.py` puts them into words.

Every claim holds in each cell of its region. One that compares estimators must also be significant
when the evidence of those cells is pooled. What fits no simple region is left to the tables.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any

import numpy as np

from mcsim._text import joined
from mcsim.report import marks
from mcsim.report.data import Group, View
from mcsim.report.findings.regions import Region, Space
from mcsim.report.subset import Selection
from mcsim.study.entries import is_coefficient
from mcsim.study.measures.eligibility import FAILURES, HANDICAPS, Bar, is_unidentified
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
# A region that was chosen by looking at the results is tested as one of this many.
_REGIONS_TRIED = 50
_NOTABLE_SHRINKAGE = 0.05
_NOTABLE_WITHOUT_INTERVAL = 0.01
_NOISE_RANGE = 5  # standard errors


@dataclass(frozen=True)
class Claim:
    """One statement of a finding. The manual's page on findings defines each kind."""

    kind: str
    who: tuple[str, ...]
    """The labels of the estimators, or of the statistics, that it is about."""
    measure: str
    """A measure of the summary, or the output of a statistic."""
    region: dict[str, list[Any]]
    """The levels of each factor that it is restricted to, as `where` takes them in a table."""
    cells: int
    """The number of cells, or of a statistic's results, that it covers."""
    low: float = math.nan
    high: float = math.nan
    """With `low`, the range of its size over the region; NaN for a claim that has no size."""
    versus: tuple[str, ...] = ()
    """The estimators that it is compared with; or those whose fits a statistic was applied to."""
    parameters: tuple[str, ...] = ()
    """What the measure is averaged over in each cell. For forecasts, the statistics' labels."""
    reason: str = ""
    """Why something is not ranked; or a test's null hypothesis."""
    error: float = field(default=math.nan, repr=False)
    """For the kind "lowest", the largest error that `who` has in the region."""
    nearest: str = field(default="", repr=False)
    """The rival that `low` and `high` are measured against, if it is the same in every cell."""
    where: str = field(default="", repr=False)
    """The region in words."""
    ends: tuple[str, str] = field(default=("", ""), repr=False)
    """Where `low` and `high` occur, in words."""


def _claim(
    space: Space, region: Region, counted: Mask, values: Floats | None = None, **fields: Any
) -> Claim:
    """A claim about those results in a region that count."""
    members = region.members & counted
    claim = Claim(region=region.levels, cells=int(members.sum()), where=region.words, **fields)
    if values is None:
        return claim
    ends = np.flatnonzero(members)[[values[members].argmin(), values[members].argmax()]]
    low, high = values[ends].tolist()
    places = space.place(ends[0], members), space.place(ends[1], members)
    return replace(claim, low=low, high=high, ends=places)


def _wherever(space: Space, chosen: Mask, others: Mask, **fields: Any) -> Claim:
    """A claim about exactly these results. If no simple region holds them, it only counts them."""
    if region := space.exactly(chosen, others):
        return _claim(space, region, chosen, **fields)
    words = f"{chosen.sum():,} of the {(chosen | others).sum():,}"
    return Claim(region={}, cells=int(chosen.sum()), where=words, **fields)


class _Contest:
    """The estimators' errors, with one number for each estimator in each *unit*.

    A unit is a cell, and its error is averaged over the parameters that all its ranked estimators
    have. For forecasts it is a cell and a statistic. Arrays are over (unit, estimator).
    """

    def __init__(self, view: View, ranking: Ranking, measure: str, chosen: Mask) -> None:
        self.view, self.ranking, self.measure = view, ranking, measure
        self.is_of_forecasts = ranking is not view
        self._names = list(next(iter(ranking.arrays.axes.values())))
        self._kept = np.flatnonzero(chosen.any(axis=(0, 2)))
        is_unit = np.zeros(chosen.shape, bool)
        is_unit[:, self._kept if self.is_of_forecasts else 0, 0] = True
        selection = Selection.of(view.dimensions, ranking.arrays, is_unit)
        self.space = Space(selection.without("estimator").without("parameter"))

        # One that failed on every series has no measure, and is still to be mentioned.
        never_fits = chosen & (ranking.arrays.counted == 0)
        self.measured = self._by_unit(ranking.measured(measure) & chosen | never_fits)
        bars = np.where(never_fits, ranking.failure_bars, ranking.bars(measure))
        self.bars = self._by_unit(bars) * self.measured
        may_win = self.measured & (self.bars == Bar.NONE)
        is_contested = may_win.sum(axis=-1, keepdims=True) > 1
        self.runners = (may_win & (is_contested | ~is_contested.any())).any(axis=1)
        self.ranked = self.runners.sum(axis=-1) > 1
        self._shared = (may_win | ~self.runners[:, None]).all(axis=-1) & may_win.any(axis=-1)
        self.runners &= self._shared.any(axis=-1, keepdims=True)
        self.ranked &= self._shared.any(axis=-1)
        self.sizes = np.where(self.runners, self._averaged(ranking.sizes(measure)), np.nan)
        # A region may include cells that have nothing to rank because nothing is identified.
        self.counted = self.ranked | ~is_unidentified(self.bars).any(axis=(1, 2))

    def _by_unit(self, values: Any) -> Any:
        """The values rearranged, with the parameters of each unit on the second axis."""
        values = values[:, self._kept]
        return values.reshape(-1, 1, *values.shape[2:]) if self.is_of_forecasts else values

    def _averaged(self, values: Any) -> Floats:
        values = self._by_unit(values)
        shared = self._shared.reshape(self._shared.shape + (1,) * (values.ndim - 2))
        return np.where(shared, values, 0).sum(axis=1) / shared.sum(axis=1)

    def _labels(self, chosen: Any) -> tuple[str, ...]:
        return tuple(np.array(self.ranking.labels, object)[chosen].tolist())

    def _about(self, kind: str, who: Any, used: Mask) -> dict[str, Any]:
        """The fields that say what a claim is about. `used` is a mask over (unit, parameter)."""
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
        claim = _claim(self.space, region, self.counted, values, **about)
        return replace(claim, versus=self._labels(versus))

    def _pooled(self, first: int, second: int, region: Region) -> tuple[float, float]:
        """The first's mean relative lead over the second, and the reach of its confidence interval.

        Cells with the same errors and n share their shocks. Adding their standard errors allows
        for any correlation between them, and likewise between a cell's parameters.
        """
        units = region.members & self.runners[:, first] & self.runners[:, second]
        scale = self.sizes[units][:, [first, second]].max(axis=1)
        gap, se = (
            self._averaged(each[..., first, second])[units] / scale
            for each in self.ranking.margins(self.measure)[:2]
        )
        design, positions = self.view.design, self.space.selection.positions
        laws = [(entry.name, entry.options) for entry in design.errors]
        streams = np.array([*map(laws.index, laws)])[positions["errors"]] * len(design.n)
        error = np.linalg.norm(np.bincount((streams + positions["n"])[units], se))
        tried = min(len(units), _REGIONS_TRIED) if region.levels else 1
        reps = self._averaged(self.ranking.arrays["reps"][..., first])[units].min()
        critical = critical_value(pair_count(len(self.ranking.labels)) * tried, reps)
        return gap.mean(), float(critical * error / len(gap))

    def _is_ahead(self, first: int, second: int, region: Region) -> bool:
        lead, reach = self._pooled(first, second, region)
        return lead > reach

    def _region(self, good: Mask, least_share: float = _LEAST_COVERED) -> Region | None:
        good, least = good & self.ranked, least_share * self.ranked.sum()
        region = self.space.find(good, self.counted & ~good) if good.sum() >= least else None
        return region if region and (region.members & good).sum() >= least else None

    def teams(self) -> list[list[int]]:
        """The estimators, with those whose errors are practically equal throughout put together."""
        teams: list[list[int]] = []
        for each in np.flatnonzero(self.runners[self.ranked].any(axis=0)).tolist():
            for team in teams:
                is_alike = (self.runners[:, each] == self.runners[:, team[0]]).all()
                if is_alike and np.nanmax(self._spread([*team, each])) < NEGLIGIBLE_LEAD:
                    lead, reach = self._pooled(team[0], each, self.space.whole)
                    if abs(lead) + reach <= WIDEST_TIE or not np.nanmax(
                        self._spread([team[0], each])
                    ):
                        team.append(each)
                        break
            else:
                teams.append([each])
        return teams

    def _spread(self, team: list[int]) -> Floats:
        return 1 - self.sizes[:, team].min(axis=1) / self.sizes[:, team].max(axis=1)

    def _rivals(self, team: list[int]) -> Mask:
        return self.runners & ~np.isin(np.arange(self.runners.shape[1]), team)

    def _leads(self, team: list[int]) -> Floats:
        """The lead of the team's worst member over its best rival, relative to that one's error."""
        rivals = self._rivals(team)
        nearest = np.min(self.sizes, axis=1, where=rivals, initial=np.inf)
        return np.where(rivals.any(axis=1), 1 - self.sizes[:, team].max(axis=1) / nearest, np.nan)

    def _shortfalls(self, team: list[int]) -> Floats:
        return self.sizes[:, team].max(axis=1) / np.fmin.reduce(self.sizes, axis=1) - 1

    def lowest(self, team: list[int]) -> Iterator[list[Claim]]:
        """The widest region in which the team is ahead of all the rest, and any large second."""
        is_ahead = self._leads(team) >= NEGLIGIBLE_LEAD
        if first := self._region(is_ahead):
            yield self._lowest_in(team, first)
            if second := self._region(is_ahead & ~first.members, 2 * _LEAST_COVERED):
                yield self._lowest_in(team, second)

    def _lowest_in(self, team: list[int], region: Region) -> list[Claim]:
        """The claims that a team is lowest in a region, or none if the evidence is too weak.

        If its lead comes with a bias towards zero, a further claim says so.
        """
        leads = self._leads(team)
        rivals = np.flatnonzero(self._rivals(team)[region.members].any(axis=0)).tolist()
        if not all(self._is_ahead(team[0], rival, region) for rival in rivals):
            return []
        claim = self._stated("lowest", team, rivals, region, leads)
        claim = replace(claim, error=float(np.nanmax(self.sizes[region.members][:, team])))
        seconds = np.where(self._rivals(team), self.sizes, np.inf).argmin(axis=1)
        if not np.ptp(seconds := seconds[region.members & self.ranked]):
            claim = replace(claim, nearest=self.ranking.labels[seconds[0]])
        if self.measure != "mae" or len(claim.parameters) > 1 or claim.parameters == ("sigma2",):
            return [claim]
        if claim.parameters[0] in self.view.design.drawn:
            return [claim]
        bias, se, truth = (
            self._averaged(self.view.arrays[n]) for n in ("bias", "bias_se", "truth")
        )
        pulls = -bias / truth
        beyond = pulls[:, team[0]] - np.fmax(np.fmin.reduce(pulls[:, rivals], axis=1), 0)
        is_pulled = beyond > np.maximum(_NOTABLE_SHRINKAGE, 3 * np.abs(se / truth)[:, team[0]])
        nonzero = region.members & self.ranked & (truth[:, team[0]] != 0)
        if not (nonzero.any() and is_pulled[nonzero].all()):
            return [claim]
        about = self._about("shrinks", team[:1], self._shared[nonzero]) | {"measure": "bias"}
        return [claim, _claim(self.space, region, nonzero, pulls[:, team[0]], **about)]

    def _is_near_the_best(self, team: list[int]) -> Mask:
        """Where a cell shows by itself that the team is not far behind any rival."""
        margins = self.ranking.margins(self.measure)
        gap, se = (self._averaged(each[..., team[0], :]) for each in (margins.gap, margins.se))
        reps = self._averaged(self.ranking.arrays["reps"][..., team[0]])[:, None]
        reach = se * critical_value(pair_count(len(self.ranking.labels)), reps)
        is_near = (reach - gap <= WIDEST_TIE * self.sizes) | ~self._rivals(team)
        return is_near.all(axis=1) & (self._shortfalls(team) <= WIDEST_TIE)

    def near(self, teams: list[list[int]], least_cells: float) -> Claim | None:
        """The team that is near the best over the widest region, with any that are as near."""
        found = [
            (team, is_near, self._shortfalls(team))
            for team in teams
            if (is_near := self._is_near_the_best(team) & self.ranked).sum() >= least_cells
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
        who = sorted(member for team, _, _ in alike for member in team)
        shortfalls = np.max([each[2] for each in alike], axis=0)
        return self._stated("near", who, self._rivals(who)[cells].any(axis=0), region, shortfalls)

    def behind(self, team: list[int], leader: int) -> Claim | None:
        ratios = self.sizes[:, team].min(axis=1) / self.sizes[:, leader]
        region = self._region(ratios >= 1 + WIDEST_TIE)
        if region and self._is_ahead(leader, team[0], region):
            return self._stated("behind", team, [leader], region, ratios)
        return None

    def comparisons(self) -> Iterator[Claim]:
        teams = self.teams()
        leads = [claims for team in teams for claims in self.lowest(team) if claims]
        leads.sort(key=lambda claims: -claims[0].cells)
        claims = [claim for each in leads[:_MOST_LEADERS] for claim in each]
        widest, half = claims[0].cells if claims else 0, self.ranked.sum() / 2
        # A claim that a team is near the best must say more than the widest lead does. If that lead
        # covers no more than half of the cells, another team may be near the best in the other
        # half.
        others = [team for team in teams if not claims or self._labels(team) != claims[0].who]
        near = self.near(teams, max(half, 1.25 * widest)) if len(teams) > 1 else None
        if near := near or (self.near(others, half) if 0 < widest <= half else None):
            claims.insert(0 if near.cells > widest else len(leads[0]), near)
        if not claims and len(teams) > 1:
            everyone = self.runners[self.ranked].any(axis=0)
            about = self._about("undecided", everyone, self._shared[self.ranked])
            claims.append(_claim(self.space, self.space.whole, self.ranked, **about))

        # With two teams, one is behind exactly where the other is lowest, which was said already.
        if len(teams) > 2:
            excess = np.log(self.sizes / np.fmin.reduce(self.sizes, axis=1, keepdims=True))
            order = sorted(teams, key=lambda team: np.nanmean(excess[:, team[0]]))
            behind = filter(None, (self.behind(team, order[0][0]) for team in order[:0:-1]))
            # Besides the worst, only one that is behind throughout is worth a sentence.
            claims += [c for i, c in enumerate(islice(behind, 2)) if not (i and c.region)]
        yield from claims
        named = {label for claim in claims for label in claim.who}
        for team in teams:
            # To call one estimate equal to itself would suggest that its intervals are alike too.
            labels = self._labels(team)
            is_of_intervals = self.view.studies_intervals and {*labels} <= {*self.view.estimators}
            if is_of_intervals and self.view.differ_only_in_intervals(labels):
                continue
            if len(team) > 1 and (len(teams) == 1 or self.ranking.labels[team[0]] in named):
                has_run = self.runners[:, team[0]]
                about = self._about("equal", team, self._shared[has_run])
                yield _claim(self.space, self.space.whole, has_run, self._spread(team), **about)

    def alone(self) -> Iterator[Claim]:
        """The size of the error, where no two estimators can be compared."""
        errors = self._averaged(self.ranking.arrays[self.measure])
        for each in np.flatnonzero(self.runners.any(axis=0))[:_MOST_APART]:
            has_run = self.runners[:, each]
            if region := self.space.find(has_run, self.counted & ~has_run):
                yield self._stated("error", [each], [], region, errors[:, each])

    def exclusions(self) -> Iterator[Claim]:
        kinds = [
            ("unidentified", is_unidentified(self.bars)),
            ("no mean", self.bars == Bar.NO_MEAN),
        ]
        kinds += [("unranked", self.bars == bar) for bar in (*HANDICAPS, *FAILURES)]
        for kind, is_barred in (each for each in kinds if each[1].any()):
            units, everyone = np.any([is_barred, self.measured], axis=2)
            alike: dict[bytes, list[int]] = {}
            for each in np.flatnonzero(units.any(axis=0)).tolist():
                alike.setdefault(units[:, each].tobytes(), []).append(each)
            for team in alike.values():
                used = is_barred[..., team[0]]
                bars = self.bars[..., team[0]][used]
                reasons = [reason for bar, reason in marks.REASONS.items() if bar in bars]
                about = self._about(kind, team, used) | {"reason": joined(reasons or [""], "or")}
                yield _wherever(self.space, units[:, team[0]], everyone[:, team[0]], **about)

    def claims(self) -> list[Claim]:
        if self.ranked.any():
            return [*self.comparisons(), *self.exclusions()]
        return [*self.exclusions(), *self.alone()]


def _of_estimates(view: View) -> list[Claim]:
    """The claims about the main parameters, or about the mean if only that can be compared."""

    def measured(sets: list[list[str]]) -> list[Mask]:
        chosen = (view.of_parameters(names) & view.measured("truth") for names in sets)
        return [each for each in chosen if each.any()]

    def is_rivalled(chosen: Mask) -> bool:
        return bool((chosen.sum(axis=-1) > 1).any())

    subjects, mean = measured(view.parameter_sets), measured([["mean"]])
    if not any(
        map(is_coefficient, view.estimated)
    ):  # σ² is used only if no other parameter can be compared.
        subjects = [*filter(is_rivalled, subjects)][:1] or subjects[:1]
    elif not any(map(is_rivalled, subjects)) and "mean" not in view.main_parameters:
        subjects = [*filter(is_rivalled, mean)] or subjects or mean
    claims = []
    for chosen in subjects[:_MOST_PARAMETERS]:
        found = _Contest(view, view, "mae", chosen).claims()
        if len(subjects) > 1:  # Each parameter then gets only its widest comparison.
            lesser = [c for c in found if c.kind in ("lowest", "near", "equal", "shrinks")][1:]
            found = [claim for claim in found if not any(claim is each for each in lesser)]
        claims += found
    if view.design.criterion_lags and view.fits.any():
        claims += _Contest(view, view, "criterion", view.fits).claims()
    return claims


def _of_intervals(view: View, position: int) -> Iterator[Claim]:
    """The claims about an estimator's coverage, where it is too low, and fits with no interval."""
    entry, arrays = view.design.estimators[position], view.arrays
    names = view.main_parameters if view.studies_intervals else view.betas
    chosen = view.of_parameters(names) & ~is_unidentified(view.design_bars)
    chosen &= np.arange(len(view.estimators)) == position
    measured = chosen & view.measured("coverage")
    if not measured.any():
        return
    space = Space(view.selection(chosen).without("estimator"))
    at = space.selection.at
    rates, counted = arrays["coverage"][at], measured[at]
    about: dict[str, Any] = {
        "who": (entry.label,),
        "measure": "coverage",
        "parameters": tuple(view.parameters_with(measured)),
    }
    yield _claim(space, space.whole, counted, rates, kind="coverage", **about)

    fits = arrays.counted[at]
    is_low = marks.rate_departures(rates, fits, view.design.level, max(counted.sum(), 5)) < 0
    worst = int(np.where(is_low, rates, np.inf).argmin())
    if region := space.find(is_low, counted & ~is_low, worst):
        yield _claim(space, region, counted, rates, kind="undercovers", **about)
        is_low &= ~region.members
    # Count those outside the region, so that a reader does not take it for all of them.
    if is_low.any():
        claim = _claim(space, space.whole, is_low, rates, kind="undercovers", **about)
        yield replace(claim, where=f"{claim.cells:,} of the {counted.sum():,}")

    for measure in ("no_interval_share", "failed_share"):
        shares = arrays[measure][at]
        if (shares >= _NOTABLE_WITHOUT_INTERVAL).any():
            about["measure"] = measure
            yield _claim(space, space.whole, ~np.isnan(shares), shares, kind="no interval", **about)


def _wrong_sizes(
    view: View, space: Space, is_null: Mask, rates: Floats, about: dict[str, Any]
) -> Iterator[tuple[Claim, Mask]]:
    """The claims about where a test's size is furthest above its level, and furthest below."""
    level = REJECTIONS["reject05"]
    sides = marks.departures(view, "reject05", level, max(is_null.sum(), 5))[space.selection.at]
    for kind, side in (("oversized", 1), ("undersized", -1)):
        # With many replications, a size of 5.5% is significantly wrong and yet harmless.
        is_wrong = is_null & (sides == side) & (np.abs(rates - level) > level / 5)
        anchor = int(np.where(is_wrong, side * rates, -np.inf).argmax())
        if region := space.find(is_wrong, is_null & ~is_wrong, anchor):
            yield _claim(space, region, is_null, rates, kind=kind, **about), region.members


def _of_an_output(view: View, group: Group, output: str) -> Iterator[Claim]:
    arrays, meaning = view.outputs(output), group.meaning(output)
    selection = view.output_selection(group, arrays)
    if not len(selection):
        return
    space, at = Space(selection), selection.at
    means, errors = arrays["mean"][at], arrays["mean_se"][at]
    fails = arrays["failed"][at] > MOST_FAILED * arrays["reps"][at]
    lacks_mean = arrays.lacks_mean("mean")[at] & ~fails
    usable = ~(fails | lacks_mean)
    fits = tuple(label for each, label in enumerate(view.estimators) if each in at[2])
    about: dict[str, Any] = {"who": tuple(group.labels), "measure": output, "versus": fits}

    cases = {"rate" if meaning and meaning.is_rate else "mean": usable}
    if output == "reject05" and meaning and meaning.nominal:
        about["reason"], holds = marks.null_hypothesis(view, group)
        verdicts = {"size": holds == 1, "power": holds == 0, "rejections": np.isnan(holds)}
        cases = {kind: usable & chosen[at] for kind, chosen in verdicts.items()}
        for claim, members in _wrong_sizes(view, space, cases["size"], means, about):
            cases["size"] = cases["size"] & ~members
            yield claim
    for kind, chosen in (case for case in cases.items() if case[1].any()):
        region = None if kind == "size" else space.exactly(chosen, space.whole.members)
        claim = _claim(space, region or space.whole, chosen, means, kind=kind, **about)
        # The places of the extremes mean nothing if Monte Carlo error alone could put them there.
        is_noise = claim.high - claim.low < _NOISE_RANGE * errors[chosen].max()
        yield replace(claim, ends=("", "")) if is_noise else claim
    if lacks_mean.any():
        yield _wherever(space, lacks_mean, ~lacks_mean, kind="no mean", **about)
    if fails.any() and output == _outputs_of(group)[0]:
        yield _wherever(space, fails, ~fails, kind="fails", **about)


def _outputs_of(group: Group) -> list[str]:
    """The outputs that the finding speaks of."""
    if not group.entries[0].is_forecast:
        return group.main_outputs
    # The squared error is covered by the claims that compare the forecasts.
    is_test = "pvalue" in group.outputs
    return (
        [group.main_output] if is_test else [*filter(group.meaning, {"covered"} & {*group.outputs})]
    )


@np.errstate(all="ignore")
def claims_of(view: View) -> list[Claim]:
    """All the claims of a study, about its intervals, its estimates and then its statistics.

    Intervals are included only if some are not Wald's, or if the study has regressors.
    """
    positions = range(len(view.estimators)) if view.studies_intervals or view.betas else ()
    of_intervals = [claim for each in positions for claim in _of_intervals(view, each)]
    of_estimates, of_statistics = _of_estimates(view) if view.estimators else [], []
    for group in view.groups:
        if group.entries[0].is_forecast and (chosen := view.comparisons_of(group)).any():
            of_statistics += _Contest(view, view.forecasts, "rmse", chosen).claims()
        is_few = len(group.entries) <= _MOST_APART
        parts = [group._replace(entries=[entry]) for entry in group.entries] if is_few else [group]
        for part in (part for part in parts if part.outputs):
            for output in _outputs_of(part):
                of_statistics += _of_an_output(view, part, output)
    # Beside statistics, a single estimator is there only to supply their fits.
    if of_statistics and len(view.estimators) == 1:
        return of_intervals + of_statistics
    return of_intervals + of_estimates + of_statistics

"""A study's claims, in the words of a paper's results section. Nothing is decided here."""

import itertools
import math
from collections.abc import Callable, Sequence

from mcsim._text import joined
from mcsim.report.data import ReportData, forecast_coverage
from mcsim.report.findings.claims import Claim, claims_of
from mcsim.report.marks import REASONS
from mcsim.report.notes import known_mean_notes
from mcsim.study.measures.eligibility import Exclusion
from mcsim.study.measures.registry import SOLVER_TOLERANCE

_MOST_NAMED = 5
_GREATEST_LEAD, _GREATEST_RATIO = 0.9, 100
_PLURALS = {
    "is": "are",
    "has": "have",
    "starts": "start",
    "fits": "fit",
    "fails": "fail",
    "comes": "come",
}
_MEASURES = {
    "mae": "mean absolute error",
    "rmse": "root mean squared forecast error",
    "criterion": "Tovstik criterion",
}
_EXCLUSIONS = ("unidentified", "unranked", "no mean", "fails")
_SIZES = ("oversized", "undersized", "size")
_INTERVALS = ("coverage", "undercovers", "no interval")


def _names(labels: Sequence[str]) -> str:
    if len(labels) > _MOST_NAMED:
        return joined([*labels[: _MOST_NAMED - 1], f"{len(labels) - _MOST_NAMED + 1} others"])
    return joined(labels)


def _agreeing(labels: Sequence[str], predicate: str) -> str:
    """Make a verb agree with its subject, so "is equal" becomes "are equal" for several labels."""
    verb, space, rest = predicate.partition(" ")
    return f"{_PLURALS[verb] if len(labels) > 1 else verb}{space}{rest}"


def _rate(share: float) -> str:
    return f"{share:.1%}" if abs(share) < 0.0995 or 0.99 < share < 0.9995 else f"{share:.0%}"


def _lead(claim: Claim) -> str:
    """How much lower the best estimator's error is, in words such as "5% to 12%".

    A lead of over 90% only means that the error is near 0, so no exact figure is given for it.
    """
    if claim.high <= _GREATEST_LEAD:
        return _span(claim, _rate)
    if claim.low > _GREATEST_LEAD:
        return f"more than {_GREATEST_LEAD:.0%}"
    return f"at least {math.floor(100 * claim.low)}%"


def _tiny(error: float) -> str:
    if error <= SOLVER_TOLERANCE:
        return "zero, to the solvers' tolerance"
    unit = 10.0 ** math.floor(math.log10(error) - 1)
    return f"at most {math.ceil(error / unit) * unit:.2g}"


def _ratio(claim: Claim) -> str:
    if claim.high <= _GREATEST_RATIO:
        return _span(claim, lambda ratio: f"{ratio:.{2 if claim.low < 1.5 else 1}f}")
    return f"at least {min(math.floor(100 * claim.low) / 100, _GREATEST_RATIO):g}"


def _span(claim: Claim, show: Callable[[float], str], *, is_placed: bool = False) -> str:
    """The claim's range from `low` to `high`, in words. With `is_placed`, it also says in which
    cells the ends occur."""
    low, high = show(claim.low), show(claim.high)
    if low == high:
        return low
    if is_placed and all(claim.ends):
        return f"between {low} ({claim.ends[0]}) and {high} ({claim.ends[1]})"
    return f"{low} to {high}"


def _is_wide(claim: Claim) -> bool:
    """Whether a range of rates is so wide that the sentence should say where its ends are."""
    width = claim.high - claim.low
    return width > 0.3 or (width > 0.1 and claim.high > 3 * claim.low)


class _Writer:
    def __init__(self, data: ReportData, claims: list[Claim]) -> None:
        self.data, self.claims = data, claims
        self._forecasts = {
            forecast.comparison for forecast in data.design.ranked_forecasts.values()
        }
        self._averaged, self._is_among_told = "", False

    def scope(self, claim: Claim) -> str:
        """The words for where a claim holds, such as "for n ≥ 75" or "in all 12 cells"."""
        if claim.where and not claim.region:
            return f" in {claim.where} {'cells' if claim.measure == 'mae' else 'results'}"
        has_unidentified = any(
            c.kind == "unidentified" and c.measure == claim.measure for c in self.claims
        )
        if has_unidentified and claim.kind not in _EXCLUSIONS:
            region = f" for {claim.where}," if claim.where else ""
            return f"{region} wherever the coefficients are identified"
        if claim.where:
            return f" for {claim.where}"
        if claim.cells != self.data.design.cell_count or claim.cells == 1:
            return " throughout" if claim.cells > 1 else ""
        return " in both cells" if claim.cells == 2 else f" in all {claim.cells:,} cells"

    def estimand(self, claim: Claim) -> str:
        """The words for what is being estimated, where that is not obvious."""
        if claim.measure == "rmse" and len(claim.parameters) < len(self._forecasts):
            return f" ({_names(claim.parameters)})"
        if claim.measure != "mae":
            return ""
        if claim.parameters in (("mean",), ("sigma2",)):
            return f" in estimating the {'mean' if claim.parameters == ('mean',) else 'variance'}"
        is_alone = (self.data.of_parameters(self.data.main_parameters).sum(axis=1) < 2).all()
        if is_alone and len(self.data.parameter_sets) < 2:
            return ""
        if len(claim.parameters) == 1:
            return f" in estimating {claim.parameters[0]}"
        is_few = len(claim.parameters) <= 3 and len(self.data.design.families) == 1
        whose = "the" if len(self.data.design.families) == 1 else "each model's"
        averaged = joined(claim.parameters) if is_few else f"{whose} coefficients"
        is_told, self._averaged = averaged == self._averaged, averaged
        return "" if is_told else f" (averaged over {averaged})"

    def comparison(self, claim: Claim) -> str:
        who, scope, estimand = _names(claim.who), self.scope(claim), self.estimand(claim)
        measure, has = _MEASURES[claim.measure], _agreeing(claim.who, "has")
        lowest = f"the lowest {measure}{estimand}"
        is_partial = any(
            c.kind in _EXCLUSIONS[1:] and c.measure == claim.measure for c in self.claims
        )
        among = "Among the ranked estimators, " if is_partial and not self._is_among_told else ""
        match claim.kind:
            case "lowest":
                self._is_among_told |= is_partial
                peak = f"; the lead is greatest at {claim.ends[1]}" if _is_wide(claim) else ""
                if claim.high > _GREATEST_LEAD:
                    whose = "their" if len(claim.who) > 1 else "its"
                    peak = f"; {whose} error there is {_tiny(claim.error)}"
                lead = f"{_lead(claim)} below that of {claim.nearest or 'the next best'}"
                return f"{among}{who} {has} {lowest}{scope}, {lead}{peak}"
            case "near":
                self._is_among_told |= is_partial
                bound = f"{max(math.ceil(1000 * claim.high), 10) / 10:g}%"
                comes = _agreeing(claim.who, "comes")
                nearly = f"or {comes} within {bound} of it{',' if scope else ''}"
                return f"{among}{who} {has} {lowest}, {nearly}{scope}"
            case "behind":
                times = f"{_ratio(claim)} times that of {claim.versus[0]}"
                return f"The {measure} of {who}{estimand} is {times}{scope}"
            case "equal":
                return f"{who} differ in {measure}{estimand} by less than 1%{scope}"
            case "undecided":
                over = " over any simple region of the design" if claim.cells > 1 else ""
                return f"No estimator is shown to have {lowest}{over}"
        size = _span(claim, "{:.3g}".format, is_placed=True)
        return f"The {measure} of {who}{estimand} is {size}" + (scope if claim.region else "")

    def exclusion(self, claim: Claim) -> str:
        who, scope = _names(claim.who), self.scope(claim) if claim.where else ""
        is_everyone = len(claim.who) == len(self.data.estimators)
        if claim.kind == "unidentified":
            what = f"{_names(claim.parameters)} {_agreeing(claim.parameters, 'is not identified')}"
            fits = "" if is_everyone else f" in the fits by {who}"
            there = " there" if scope or fits else ""
            return f"{what}{fits}{scope}, because {claim.reason}, so no ranking is made{there}"
        if claim.kind == "unranked":
            they = "they" if len(claim.who) > 1 else "it"
            because = f"{they} {_agreeing(claim.who, claim.reason)}"
            # The parameter is named, since the estimator may still be ranked for the other
            # parameters.
            if claim.reason == REASONS[Exclusion.OFTEN_MISSING]:
                scope = f"{self.estimand(claim)}{scope}"
            return f"{who} {_agreeing(claim.who, 'is not ranked')}{scope}, because {because}"
        if claim.kind == "fails":
            failing = f"{self.statistic(claim)} {REASONS[Exclusion.FAILS_OFTEN]}"
            return f"{failing}{scope}, and those results are left out"
        if not claim.parameters:
            what = f'output "{claim.measure}" of {self.statistic(claim)}'
        else:
            what = "absolute error" if claim.measure == "mae" else "squared forecast error"
            what += "" if is_everyone else f" of {who}"
        median = "median_ape" if claim.parameters and claim.measure == "mae" else "q50"
        return (
            f"The {what} has too heavy a tail for a mean{scope}, so only its median ({median}) "
            "can be compared"
        )

    def statistic(self, claim: Claim) -> str:
        entry = next(e for e in self.data.design.statistics if e.label == claim.who[0])
        name = entry.name if len(claim.who) > 1 else entry.label
        if entry.method not in (None, "order") and not name.startswith(entry.name):
            name = f'{entry.name} ("{name}")'
        is_of_one = len(claim.versus) == 1 < len(self.data.estimators)
        return f"{name} on the fits by {claim.versus[0]}" if is_of_one else name

    def sizes(self, claims: list[Claim]) -> str:
        """One sentence for all that is claimed of a test where its null hypothesis holds."""
        clauses: list[str] = []
        for claim in claims:
            if claim.kind == "size":
                rate = _span(claim, _rate, is_placed=_is_wide(claim))
                clauses.append(f"{rate}{' elsewhere' if clauses else ''}")
            else:
                side = "too high" if claim.kind == "oversized" else "too low"
                where = f" for {claim.where}" if claim.where else ""
                is_placed = _is_wide(claim) and not where and all(claim.ends)
                rate = _span(claim, _rate, is_placed=is_placed)
                clauses.append(f"{side}, {rate}" if is_placed else f"{side}{where} ({rate})")
        listed = ", and ".join(filter(None, [", ".join(clauses[:-1]), clauses[-1]]))
        return (
            f"Where the null hypothesis of {claims[0].reason} holds, the rejection rate of "
            f"{self.statistic(claims[0])} at the 5% level is {listed}"
        )

    def intervals(self, claims: list[Claim]) -> str:
        """One sentence for all that is claimed of an estimator's intervals."""
        whole, show = claims[0], "{:.1%}".format
        places: list[str] = []
        for claim in (claim for claim in claims if claim.kind == "undercovers"):
            rate = _span(claim, show)
            if claim.cells == whole.cells:
                places.append("throughout" if claim.cells > 1 else "")
            elif claim.region:
                places.append(f"for {claim.where} ({rate})")
            else:
                count = f"{claim.cells:,} more of the {whole.cells:,}" if places else claim.where
                unit = "cells" if len(claim.parameters) == 1 else "results"
                places.append(f"in {count} {unit} ({rate})")
        verdict = f"too low {' and '.join(places)}" if places else "not shown to be too low"
        has_unidentified = any(claim.kind == "unidentified" for claim in self.claims)
        sentence = (
            f"The coverage of the {100 * self.data.design.level:g}% intervals of {whole.who[0]} "
            f"for {_names(whole.parameters)} is {_span(whole, show)}"
            f"{' wherever the coefficients are identified' if has_unidentified else ''}, "
            f"and is {verdict.rstrip()}"
        )
        for claim in (claim for claim in claims if claim.kind == "no interval"):
            share = _rate(claim.high) if claim.low == claim.high else f"up to {_rate(claim.high)}"
            if claim.measure == "failed_share":
                sentence += f"; {share} of a cell's fits fail, and are left out"
            else:
                sentence += f"; {share} of a cell's fits have no interval, and count as misses"
        return sentence

    def of_output(self, claim: Claim) -> str:
        who, rate = self.statistic(claim), _span(claim, _rate, is_placed=_is_wide(claim))
        entries = [each for each in self.data.design.statistics if each.label in claim.who]
        is_known = all(entry.has_known_outputs for entry in entries)
        where = f" ({claim.where})" if claim.where else ""
        verdicts = {each.kind for each in self.claims if each.who == claim.who} & {*_SIZES, "power"}
        scope = f" for {claim.where}" if claim.where else ""
        match claim.kind, is_known and claim.measure:
            case "power", _ if verdicts != {"power"}:
                return f"Where that hypothesis is false{where}, the power is {rate}"
            case "power", _:
                opening = f"Where the null hypothesis of {claim.reason} is false{where}"
                return f"{opening}, the power of {who} at the 5% level is {rate}"
            case "rejections", _ if verdicts:
                return f"Where the model does not settle it{where}, the rejection rate is {rate}"
            case "rejections", _:
                return f"At the 5% level, the rejection rate of {who} is {rate}{scope}"
            case "rate", "correct":
                return (
                    f"The share of series for which {who} chooses the true order is {rate}{scope}"
                )
            case "rate", "covered":
                which = "" if who == "forecast" else f" of {who}"
                nominal = forecast_coverage(entries).nominal
                level = f"{100 * nominal:g}% " if nominal else ""
                return f"The coverage of the {level}forecast intervals{which} is {rate}{scope}"
            case "rate", _:
                return f'The rate of "{claim.measure}" from {who} is {rate}{scope}'
        size = _span(claim, "{:.3g}".format, is_placed=True)
        return f'The mean of "{claim.measure}" from {who} is {size}{scope}'

    def sentence(self, claim: Claim) -> str:
        if claim.kind in _EXCLUSIONS:
            return self.exclusion(claim)
        if claim.kind in ("power", "rejections", "rate", "mean"):
            return self.of_output(claim)
        if claim.kind == "shrinks":
            pull = _span(claim, _rate)
            return (
                f"In those cells {claim.who[0]} is biased towards zero, by {pull} of the true value"
            )
        return self.comparison(claim)


def finding(data: ReportData) -> list[str]:
    claims = claims_of(data)
    writer, sentences = _Writer(data, claims), list[str]()
    of_intervals = [claim for claim in claims if claim.kind in _INTERVALS]
    for _, run in itertools.groupby(of_intervals, lambda claim: claim.who):
        sentences.append(writer.intervals(list(run)))
    rest = [claim for claim in claims if claim.kind not in _INTERVALS]
    for is_size, run in itertools.groupby(rest, lambda claim: claim.kind in _SIZES and claim.who):
        together = list(run)
        sentences += [writer.sizes(together)] if is_size else map(writer.sentence, together)
    if not sentences:
        why = ", because no estimate has a true value" if data.estimated else ""
        sentences = [f"There is no accuracy to compare{why if data.results.finished else ' yet'}"]
    elif not data.results.finished:
        sentences.append("The run is unfinished, so this may change")
    headline, *details = (f"{sentence}." for sentence in dict.fromkeys(sentences))
    return [headline, *known_mean_notes(data.design.estimators), *details]

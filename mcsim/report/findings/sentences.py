"""The most important of a study's claims, in the words of a paper's results section."""

from collections.abc import Callable, Sequence

import numpy as np

from mcsim._text import joined
from mcsim.report.data import ReportData, forecast_coverage
from mcsim.report.dimensions import spaced
from mcsim.report.findings.claims import Claim, claims_of
from mcsim.report.marks import REASONS
from mcsim.report.notes import known_mean_notes
from mcsim.study.measures.eligibility import Exclusion

_MOST_SENTENCES, _MOST_NAMED = 6, 5
_PLURALS, _SIDES = {"is": "are", "has": "have"}, ("low", "high")
_MEASURES = {
    "mae": "mean absolute error",
    "rmse": "root mean squared forecast error",
    "criterion": "Tovstik criterion",
}
_EXCLUSIONS = ("unidentified", "unranked", "no mean", "fails")
_DETAILS = ("lowest", "near", "behind", "equal")
_SIZES = ("oversized", "undersized", "size")
_INTERVALS = ("coverage", "undercovers", "no interval")


def _names(labels: Sequence[str], word: str = "and") -> str:
    shortened = [*labels[: _MOST_NAMED - 1], f"{len(labels) - _MOST_NAMED + 1} others"]
    return joined(shortened if len(labels) > _MOST_NAMED else labels, word)


def _agreeing(labels: Sequence[str], predicate: str) -> str:
    """Make a verb agree with its subject, so "is equal" becomes "are equal" for several labels."""
    verb, space, rest = predicate.partition(" ")
    return _PLURALS.get(verb, verb[:-1]) + space + rest if len(labels) > 1 else predicate


def _rate(share: float) -> str:
    return f"{share:.1%}" if abs(share) < 0.0995 or 0.99 < share < 0.9995 else f"{share:.0%}"


def _lead(share: float) -> str:
    """A lead of over 90% only means that the error is near 0, so no exact figure is given."""
    return "more than 90%" if share > 0.9 else _rate(share)


def _ratio(ratio: float) -> str:
    return "more than 100" if ratio > 100 else f"{ratio:.{2 if ratio < 1.5 else 1}f}"


def _span(claim: Claim, show: Callable[[float], str], *, is_placed: bool = False) -> str:
    """A claim's range in words. With `is_placed`, it also names the cells of its two ends."""
    low, high = show(claim.low), show(claim.high)
    if is_placed and all(claim.ends) and low != high:
        return f"between {low} ({claim.ends[0]}) and {high} ({claim.ends[1]})"
    return low if low == high else f"{low} to {high}"


def _rates(claim: Claim) -> str:
    """A range of rates, with the places of its ends if it is wide, and how much of it is wrong."""
    is_wide = claim.high - claim.low > (0.1 if claim.high > 3 * claim.low else 0.3)
    text = _span(claim, _rate, is_placed=is_wide)
    wrong = [f"too {side} in {n}" for i, side in enumerate(_SIDES) if (n := claim.marked[i])]
    if claim.cells in claim.marked:
        return f"{text} (too {_SIDES[not claim.marked[0]]}{' throughout' * (claim.cells > 1)})"
    return f"{text} ({joined(wrong)} of {claim.cells:,} cells)" if wrong else text


def _is_rough(claim: Claim) -> bool:
    """Whether the Monte Carlo error is over a fifth of the largest figure that a claim gives. For
    a ratio that is its excess over 1, and for a coverage it is the share of misses."""
    size = max(abs(claim.low), abs(claim.high)) - (claim.kind == "behind")
    return 5 * claim.se > (1 - claim.low if claim.measure in ("coverage", "covered") else size)


class _Writer:
    def __init__(self, data: ReportData, claims: list[Claim]) -> None:
        self.data, self.claims = data, claims
        self._is_alone = (data.of_parameters(data.main_parameters).sum(axis=1) < 2).all()

    def scope(self, claim: Claim) -> str:
        """The words for where a claim holds, such as "for n ≥ 75" or "in all 12 cells"."""
        words = f" for {claim.where}" if claim.region else f" in {claim.where} cells"
        return words if claim.where else self._cells(claim.cells, claim.cells)

    def _cells(self, count: int, ranked: int) -> str:
        """Words such as "in 3 of the 4 cells". They are empty for a study of one cell."""
        which = "" if ranked == self.data.design.cell_count else "ranked "
        if ranked == 1:
            return " in the only ranked cell" if which else ""
        share = f"{count:,} of the {ranked:,}" if count < ranked else f"all {ranked:,}"
        return f" in {'both' if share == 'all 2' else share} {which}cells"

    def estimand(self, claim: Claim) -> str:
        """The words for what is being estimated, where that is not obvious."""
        if claim.measure == "rmse" and len(self.data.design.statistics) > 1:
            return f" in {claim.parameters[0]}"
        if claim.measure == "mae" and claim.parameters in (("mean",), ("sigma2",)):
            return f" in estimating the {'mean' if claim.parameters == ('mean',) else 'variance'}"
        if claim.measure != "mae" or (self._is_alone and len(self.data.parameter_sets) < 2):
            return ""
        if len(claim.parameters) == 1:
            return f" in estimating {claim.parameters[0]}"
        if claim.kind in _DETAILS[:3] and not claim.wins and len(self.data.parameter_sets) < 2:
            return ""
        is_few = len(claim.parameters) <= 3 and len(self.data.design.families) == 1
        averaged = joined(claim.parameters) if is_few else "each model's coefficients"
        return f" (averaged over {averaged})"

    def comparison(self, claim: Claim) -> str:
        who, scope = _names(claim.who), self.scope(claim)
        name, estimand = _MEASURES[claim.measure], self.estimand(claim)
        measure, subject = name + estimand, f"The {name} of {who}{estimand}"
        if claim.kind == "behind":
            return f"{subject} is {_span(claim, _ratio)} times that of {claim.versus[0]}{scope}"
        if claim.kind == "equal":
            return f"{who} differ in {measure} by less than 1%{scope}"
        if claim.kind == "error":
            size = _span(claim, "{:.3g}".format, is_placed=True)
            return f"{subject} is {size}{scope if claim.region else ''}"
        kinds = {each.kind for each in self.claims if each.measure == claim.measure}
        among = "Among the ranked estimators, " if claim.wins and kinds & {*_EXCLUSIONS[1:]} else ""
        lead = f"{_span(claim, _lead)} below that of {claim.nearest or 'the next best'}"
        near = f"within {max(10, np.ceil(1000 * claim.high)) / 10:g}% of the lowest"
        if claim.kind == "near" and not claim.wins:
            return f"{subject} is {near}{scope}"
        if claim.kind == "lowest" and not (claim.wins and claim.region):
            return f"{among}{who} {_agreeing(claim.who, 'has')} the lowest {measure}{scope}, {lead}"
        (_, most), *others = claim.wins
        listed = [f"{_names(each, 'or')} in {n:,}" for each, n in others]
        listed = [*listed[:3], "others in the rest"] if others[4:] else listed
        ties = "; a tie counts for each" if sum(n for _, n in claim.wins) > claim.ranked else ""
        count = self._cells(most, claim.ranked) + (f" ({joined(listed)}{ties})" if others else "")
        opening = f"{among}{_names(claim.who, 'or')} has the lowest {measure}{count}"
        if claim.kind == "undecided":
            caveat = "counting every lead, however small or uncertain"
            return f"{opening}, {caveat if claim.cells > 1 else 'but has no clear lead'}"
        return f"{opening}; the error of {who} is {near if claim.kind == 'near' else lead}{scope}"

    def exclusion(self, claim: Claim) -> str:
        who, scope = _names(claim.who), self.scope(claim) if claim.where else ""
        is_everyone = len(claim.who) == len(self.data.estimators)
        if claim.kind == "unidentified":
            what = f"{_names(claim.parameters)} {_agreeing(claim.parameters, 'is not identified')}"
            fits = "" if is_everyone else f" in the fits by {who}"
            there = " there" if scope or fits else ""
            return f"{what}{fits}{scope}, because {claim.reason}, so no ranking is made{there}"
        if claim.kind == "unranked":
            because = f"{'they' if claim.who[1:] else 'it'} {_agreeing(claim.who, claim.reason)}"
            # The parameter is named, since the estimator may still be ranked for the others.
            if claim.reason == REASONS[Exclusion.OFTEN_MISSING]:
                scope = f"{self.estimand(claim)}{scope}"
            return f"{who} {_agreeing(claim.who, 'is not ranked')}{scope}, because {because}"
        if claim.kind == "fails":
            failing = f"{self.statistic(claim)} {REASONS[Exclusion.FAILS_OFTEN]}"
            return f"{failing}{scope}, and those results are left out"
        what = "absolute error" if claim.measure == "mae" else "squared forecast error"
        what += "" if is_everyone else f" of {who}"
        what = what if claim.parameters else f'output "{claim.measure}" of {self.statistic(claim)}'
        median = "median_ape" if claim.parameters and claim.measure == "mae" else "q50"
        return f"The {what} has too heavy a tail for a mean{scope}, so compare medians ({median})"

    def statistic(self, claim: Claim) -> str:
        entry = next(e for e in self.data.design.statistics if e.label == claim.who[0])
        name = entry.label
        if entry.method not in (None, "order") and not name.startswith(entry.name):
            name = f'{entry.name} ("{name}")'
        is_of_one = claim.versus and len(self.data.estimators) > 1
        return f"{name} on the fits by {claim.versus[0]}" if is_of_one else name

    def sizes(self, claims: list[Claim]) -> str:
        """One sentence for all that is claimed of a test where its null hypothesis holds."""
        first, last, clauses = claims[0], claims[-1], []
        for claim in claims:
            where = f"for {claim.where}" if claim.where else "throughout"
            wrong = f"too {_SIDES[claim.kind == 'oversized']} {where} ({_span(claim, _rate)})"
            rest = "otherwise " * (claim is not first) + _rates(claim)
            clauses.append(rest if claim.kind == "size" else wrong)
        listed = ", and ".join(filter(None, [", ".join(clauses[:-1]), clauses[-1]]))
        if len(claims) == 2 and last.marked[side := first.kind == "oversized"] == last.cells:
            ranges = f"{_span(first, _rate)} for {first.where}, and otherwise {_span(last, _rate)}"
            listed = f"too {_SIDES[side]} throughout: {ranges}"
        rate = f"the rejection rate of {self.statistic(first)} at the 5% level"
        return f"Where the null hypothesis of {first.reason} holds, {rate} is {listed}"

    def intervals(self, claims: list[Claim]) -> str:
        """One sentence for all that is claimed of an estimator's intervals."""
        whole, show, low = claims[0], "{:.1%}".format, claims[0].marked[0]
        is_one = self._is_alone or len(whole.parameters) == 1
        all_of = f"the {whole.cells:,} {'cells' if is_one else 'pairs of a cell and a coefficient'}"
        verdict = f"too low in {low:,} of {all_of}" if low else "not shown to be too low"
        if low == whole.cells:
            verdict = "too low" + " throughout" * (low > 1)
        elif claims[1:] and (part := claims[1]).kind == "undercovers":
            verdict = "too low" if part.cells == low else f"{verdict}, among them all those"
            verdict += f" for {part.where} (where it is {_span(part, show)})"
        has_unidentified = any(claim.kind == "unidentified" for claim in self.claims)
        sentence = (
            f"The coverage of the {100 * self.data.design.level:g}% intervals of {whole.who[0]} "
            f"for {_names(whole.parameters)} is {_span(whole, show)}"
            f"{f' in {all_of} with an identified model' * has_unidentified}, and is {verdict}"
        )
        for claim in (claim for claim in claims if claim.kind == "no interval"):
            share = _rate(claim.high) if claim.low == claim.high else f"up to {_rate(claim.high)}"
            fail = claim.measure == "failed_share"
            what = "fail, and are left out" if fail else "have no interval, and count as misses"
            sentence += f"; {share} of a cell's fits {what}"
        return sentence

    def of_output(self, claim: Claim) -> str:
        who, rate = self.statistic(claim), _rates(claim)
        entries = [each for each in self.data.design.statistics if each.label in claim.who]
        scope = self.scope(claim) if claim.where else ""
        match claim.kind, entries[0].has_known_outputs and claim.measure:
            case "power", _:
                null = f"the null hypothesis of {claim.reason} is false"
                null += f" ({scope.strip()})" if scope else ""
                if claim.error > 0.1:
                    rate += f", which is not adjusted for a size of up to {_rate(claim.error)}"
                return f"Where {null}, the power of {who} at the 5% level is {rate}"
            case "rejections", _:
                what = f"rejection rate of {who} at the 5% level"
                scope += "; mcsim cannot tell whether this is size or power"
            case "rate", "correct":
                what = f"share of series for which {who} chooses the true order"
            case "rate", "covered":
                level = 100 * (forecast_coverage(entries).nominal or 0)
                what = f"coverage of the {level:g}% intervals of {who}"
            case "rate", _:
                what = f'rate of "{claim.measure}" from {who}'
            case _:
                what = f'mean of "{claim.measure}" from {who}'
                rate = _span(claim, "{:.3g}".format, is_placed=True)
        return f"The {what} is {rate}{scope}"

    def sentence(self, claims: list[Claim]) -> str:
        first, last = claims[0], claims[-1]
        if first.kind in _INTERVALS + _SIZES:
            return self.sizes(claims) if first.kind in _SIZES else self.intervals(claims)
        if first.kind in _EXCLUSIONS:
            return self.exclusion(first)
        if first.kind in ("power", "rejections", "rate", "mean"):
            return self.of_output(first)
        pull = f"{last.who[0]} is biased towards zero, by {_span(last, _rate)} of the true value"
        pull += " where that is not 0" * (last.cells < first.cells)
        return self.comparison(first) + (f", and there {pull}" if last.kind == "shrinks" else "")


def by_sentence(claims: list[Claim]) -> list[list[Claim]]:
    """Gather the claims that share a sentence, such as those about the size of one test."""
    runs: list[list[Claim]] = []
    for last, claim in zip([None, *claims], claims, strict=False):
        is_same = last and (last.who, last.versus) == (claim.who, claim.versus)
        is_of_size = is_same and last and {last.kind, claim.kind} <= {*_SIZES}
        if not (is_of_size or claim.kind in ("shrinks", *_INTERVALS[1:])):
            runs.append([])
        runs[-1].append(claim)
    return runs


def _turn(claim: Claim) -> int:
    """How soon a sentence is chosen. Intervals come first, then the other main results, then power
    and what was left out, and then details such as the errors of a forecast that has no rival."""
    is_detail = claim.kind in _DETAILS or (claim.kind, claim.measure) == ("error", "rmse")
    if is_detail and not claim.wins:
        return 2
    return -_MOST_SENTENCES if claim.kind == "coverage" else claim.kind in ("power", *_EXCLUSIONS)


def most_important(runs: list[list[Claim]], room: int) -> list[list[Claim]]:
    """Choose the sentences that there is room for. The measures take turns, and main results come
    from both ends of the study's list and then its middle, so as to span a sweep of an option."""
    topics: dict[tuple[int, str], list[int]] = {}
    for position, (first, *_) in enumerate(runs):
        topics.setdefault((_turn(first), first.measure), []).append(position)
    turns: list[tuple[int, int]] = []
    for (start, _), positions in topics.items():
        # One estimator's fits come first, so that two sentences do not differ in two ways at once.
        first = runs[positions[0]][0]
        own = [p for p in positions if first.parameters or runs[p][0].versus == first.versus]
        spread = [p for part in (own, positions) for n in range(room) for p in spaced(part, n + 1)]
        turns += enumerate(dict.fromkeys(spread if start < 2 else positions), start)
    return [runs[each] for each in sorted(position for _, position in sorted(turns)[:room])]


def finding(data: ReportData) -> list[str]:
    runs, is_finished = by_sentence(claims := claims_of(data)), data.results.finished
    cautions, notes = known_mean_notes(data.design.estimators), []
    told = most_important(runs, _MOST_SENTENCES - len(cautions) - (not is_finished))
    figures = [claim for run in told for claim in run if claim.wins or not np.isnan(claim.se)]
    # With very few replications, a standard error is itself unreliable, and may be zero.
    if figures and ((reps := int(data.completed_reps.min())) < 100 or any(map(_is_rough, figures))):
        large = "the Monte Carlo error is large beside some of these figures"
        notes.append(f"with {reps:,} replication{'s' * (reps != 1)}, {large}")
    if any(_turn(run[0]) < 2 and run not in told for run in runs):
        notes.append("the tables have further results that do not fit here")
    sentences = [*map(_Writer(data, claims).sentence, told), "; ".join(notes)]
    sentences[-1] = sentences[-1][:1].upper() + sentences[-1][1:]
    if not claims:
        why = ", because no estimate has a true value" if data.estimated else ""
        sentences = [f"There is no accuracy to compare{why if is_finished else ' yet'}"]
    elif not is_finished:
        sentences.append("The run is unfinished, so this may change")
    headline, *details = (f"{sentence}." for sentence in dict.fromkeys(sentences) if sentence)
    return [headline, *cautions, *details]

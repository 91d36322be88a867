"""The sentences on the estimands, the estimators and the statistics of a study."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from mcsim._text import joined, printable
from mcsim.estimators.registry import METHODS, Estimator
from mcsim.models.orders import Order
from mcsim.report.description import sources
from mcsim.report.description.phrases import (
    ParagraphPart,
    Settings,
    few,
    function_name,
    grouped,
    joined_clauses,
    order_name,
)
from mcsim.report.description.sources import Citation
from mcsim.study.entries import EstimatorEntry, StatisticEntry
from mcsim.study.factors import Entry, settings_of

# These options only steer the computation, so they are stated only if a study has changed them.
_NUMERICAL = ("tol", "max_iter", "seed", "effort", "start", "presample")


class Methods(ParagraphPart):
    def sentences(self) -> Iterator[str]:
        if self.design.estimators:
            yield from self.mean()
            yield from self.estimators()
        if self.design.statistics:
            yield from self.statistics()
        yield from self.omissions()

    def treatment_of_mean(self, entry: EstimatorEntry, has_regressors: bool) -> str:
        if entry.mean == "zero" and (entry.method or entry.is_linear):
            return "taken to be zero"
        if has_regressors and entry.is_linear:
            return "estimated as the constant of the regression"
        if entry.takes_mean_as_known:
            return "left in the series but taken as known"
        if entry.mean != "sample" and not entry.method:
            return "left in the series"
        if (
            entry.mean == "sample"
            or entry.method in sources.ESTIMATORS.keys() - sources.FITTING_THE_MEAN
        ):
            return "estimated by the sample mean"
        return (
            "estimated with the coefficients" if entry.method in sources.ESTIMATORS else "estimated"
        )

    def mean(self) -> Iterator[str]:
        # A threshold model is always fitted with its intercepts.
        entries = [e for e in self.design.estimators if e.is_linear or not e.method]
        regressions = {bool(family[0].regressors) for family in self.design.families}
        said: list[list[str]] = []
        for has_regressors in sorted(regressions) if entries else ():
            ways = {
                way: [e for e in entries if self.treatment_of_mean(e, has_regressors) == way]
                for way in (self.treatment_of_mean(entry, has_regressors) for entry in entries)
            }
            is_common = [*ways.values()] == [self.design.estimators]
            clauses = [
                way if is_common else f"{way} for {self.who(who)}" for way, who in ways.items()
            ]
            if clauses not in said:
                where = "In the models with regressors it" if said else "The mean"
                yield f"{where} was {joined_clauses(clauses)}."
            said.append(clauses)

    def options(self, entries: Sequence[EstimatorEntry]) -> list[Settings]:
        """The options of one method, without numerical ones that all have their default values."""
        method = entries[0].method
        defaults = Estimator.create(method).options if method and method in METHODS else {}
        usual = [
            key
            for key in _NUMERICAL
            if key in defaults
            and all(e.options.get(key, defaults[key]) == defaults[key] for e in entries)
        ]
        every = []
        for entry in entries:
            settings = settings_of(entry)
            own = {k: v for k, v in settings.items() if k.partition(".")[0] in entry.options}
            shown = {key: value for key, value in own.items() if key not in usual}
            fitted = {key: settings[key] for key in ("order", "seasonal_order") if key in settings}
            every.append(shown | ({} if self.common_order else fitted))
        return every

    @property
    def common_order(self) -> Order | None:
        """The order that every estimator fits to every model, if the study names one."""
        first, *others = self.design.estimators
        is_shared = all(
            (e.order, e.d, e.season) == (first.order, first.d, first.season) for e in others
        )
        return first.order_for(self.design.models[0]) if is_shared and first.order else None

    def method(self, entries: Sequence[Any], known: Mapping[str, Citation]) -> Citation:
        first = entries[0]
        if first.call:
            return Citation(function_name(first.call))
        return known.get(first.name) or Citation(f"the user-written method {printable(first.name)}")

    def introduced(self, entries: Sequence[Entry], citation: Citation, cited: set[str]) -> str:
        """Give a label with its method, and with its source unless that is among those `cited`."""
        method = "; ".join(filter(None, citation))
        shown = citation.name if method in cited else method
        cited.add(method)
        return f"{self.shared_name(entries)} ({shown})"

    def estimators(self) -> Iterator[str]:
        entries = self.design.estimators
        words = {"mean": "the mean"}
        data = self.data
        known = data.parameters_with(data.measured("truth") | data.measured("bias"))
        if estimands := [words.get(name) or self.key(name) for name in known]:
            verb = "estimands were" if len(estimands) > 1 else "estimand was"
            yield f"The {verb} {joined(few(estimands))}."
        clauses, cited = [], set[str]()
        for group in self.by_method(entries):
            method = self.introduced(group, self.method(group, sources.ESTIMATORS), cited)
            clauses.append(method + self.settings(self.options(group), "estimator"))
        verb = "estimators were" if len(clauses) > 1 else "estimator was"
        yield f"The {verb} {joined_clauses(clauses)}."
        yield from self.fitted_orders()
        if any(family[0].regressors for family in self.design.families):
            built_in = [e for e in entries if e.is_linear and e.method in METHODS]
            for is_joint, who in grouped(built_in, lambda e: METHODS[e.name].exact).items():
                way = (
                    "jointly with the ARMA coefficients (Harvey and Phillips 1979)"
                    if is_joint
                    else "by generalised least squares, after an ARMA fit to the least-squares "
                    "residuals (Prais and Winsten 1954)"
                )
                yield f"For {self.who(who)}, the regression was fitted {way}."

    def fitted_orders(self) -> Iterator[str]:
        entries, families = self.design.estimators, self.design.families
        if order := self.common_order:
            yield f"The fitted order was always {order_name(order)}."
            return
        own = [e for e in entries if not e.order and (e.method or e.is_linear)]
        if not own:
            return
        is_stated = any(entry.order or entry.season for entry in entries)
        sentence = "Unless it is stated, the" if is_stated else "The"
        sentence += " fitted order was the true one"
        if any(family[0].description for family in families) and any(e.is_linear for e in own):
            sentence += ", except that a linear fit to a threshold model had its larger orders"
        yield f"{sentence}."

    def statistic(self, entries: Sequence[StatisticEntry], cited: set[str]) -> str:
        first, citation = entries[0], self.method(entries, sources.STATISTICS)
        further = [
            source
            for (name, key, value), source in sources.OF_OPTIONS.items()
            if any(entry.method == name and entry.options.get(key) == value for entry in entries)
        ]
        citation = Citation(
            citation.name + " from each fit" * first.per_estimator,
            "; ".join(filter(None, [citation.source, *further])),
        )
        settings = [settings_of(e) | ({"horizon": e.horizon} if e.horizon else {}) for e in entries]
        return self.introduced(entries, citation, cited) + self.settings(settings, "statistic")

    def statistics(self) -> Iterator[str]:
        cited = set[str]()
        clauses = [self.statistic(each, cited) for each in self.by_method(self.design.statistics)]
        verb = "statistics were" if len(clauses) > 1 else "statistic was"
        yield f"The {verb} {joined_clauses(clauses)}."

    def omissions(self) -> Iterator[str]:
        unsuited = grouped(self.design.estimators, lambda entry: entry.left_out)
        for families, who in unsuited.items():
            if families:
                models = joined(few([*map(printable, families)]))
                yield f"The {models} models were not fitted by {self.who(who)}."
        procedures, short = self.design.procedures(), dict[int, dict[str, None]]()
        for each in self.design.omissions:
            label, *_ = (entry.label for entry in procedures[each.procedure] if entry)
            short.setdefault(max(each.n), {})[self.name(label)] = None
        is_of_fits = any(entry.per_estimator for entry in self.design.statistics)
        some = ", in at least some cases" if is_of_fits or self.design.families[1:] else ""
        for n, names in short.items():
            yield f"Series of length {n} or less were too short for {joined(few([*names]))}{some}."

"""The sentences on how the data were generated: the models, their start and their errors."""

from collections.abc import Hashable, Iterator, Sequence
from functools import cached_property

from mcsim._text import joined, printable
from mcsim.models.description import ErrorsEntry, ModelEntry, is_moving_average
from mcsim.report.description import sources
from mcsim.report.description.phrases import (
    MOST_LISTED,
    ParagraphPart,
    Settings,
    counted,
    few,
    function_name,
    grouped,
    joined_clauses,
    order_name,
    stated_levels,
    with_source,
)
from mcsim.report.description.sources import Citation
from mcsim.report.labels import stem
from mcsim.study.factors import every_setting, settings_of

_LETTERS = {"ar": r"\phi", "ma": r"\theta", "sar": r"\Phi", "sma": r"\Theta"}
# These settings of a random regressor go unsaid. Those with None are shown by its order.
_USUAL_OF_A_REGRESSOR = {
    "sigma2": 1, "mean": 0, "trend": 0, "start": "stationary",
    "d": None, "seasonal.d": None, "period": None,
}  # fmt: skip


def _model_settings(model: ModelEntry, stored: Settings) -> Settings:
    """The settings that apply to a model, and the true values that the study states for it."""
    settings = dict(stored)
    if model.call:
        settings = {
            key: value
            for key, value in settings.items()
            if key.partition(".")[0] in model.options or key in model.added_settings
        }
    for key in ("start", "d", "seasonal.d", "period", "transform"):
        if not (model.call and key in model.options):
            settings.pop(key, None)
    for label in (each.label for each in model.regressors if each.model):
        for key, usual in _USUAL_OF_A_REGRESSOR.items():
            if usual is None or settings.get(f"{label}.{key}") == usual:
                settings.pop(f"{label}.{key}", None)
    return settings | {f"true {name}": value for name, value in (model.truth or {}).items()}


class Mechanisms(ParagraphPart):
    def sentences(self) -> Iterator[str]:
        yield from self.models()
        yield from self.errors()

    @cached_property
    def arimas(self) -> list[ModelEntry]:
        return [model for model in self.design.models if not (model.call or model.description)]

    def process(self, model: ModelEntry) -> str:
        """The kind of a model, and its regressors and transform, without any of their numbers."""
        if model.call:
            kind = function_name(model.call)
        elif model.description:
            is_smooth = model.options.get("speed") is not None
            source = "Teräsvirta 1994" if is_smooth else "Tong and Lim 1980"
            kind = f"a two-regime {model.description.form.partition(' with delay')[0]} ({source})"
        else:
            kind = order_name(model.order)
            kind = kind if kind == "white noise" else f"an {kind}"
        regressors = []
        for each in model.regressors:
            what = f"a {each.kind}" if each.kind != "own" else "a regressor"
            if each.model:
                what = f"an independent Gaussian {order_name(each.model.order)} regressor"
            regressors.append(
                what if each.label == each.kind else f"{what} {self.name(each.label)}"
            )
        extras = [f"plus {joined(regressors)}"] if regressors else []
        if model.transform:
            extras.append(f"transformed by {function_name(model.transform.call)}")
        if model.drawn:
            drawn = joined([*map(self.key, model.drawn)])
            extras.append(f"which draws the true {drawn} afresh for each series")
        if len({each.start for each in self.arimas}) > 1 and model.start == "zero":
            extras.append("started from zero")
        return f"{kind}, {', '.join(extras)}," if extras else kind

    def models(self) -> Iterator[str]:
        models = self.design.models
        named, stored = self.own_names(models), every_setting(self.design)["model"]
        every = {m.label: _model_settings(m, each) for m, each in zip(models, stored, strict=True)}
        usual = {"mean": 0, "trend": 0} | ({} if self.scales_errors else {"sigma2": 1})

        def kind(model: ModelEntry) -> Hashable:
            added = model.family, model.call, model.transform and model.transform.call
            return model.label in named and model.label, model.start, *added, *every[model.label]

        clauses = []
        groups = [*grouped(models, kind).values()]
        for group in groups[:MOST_LISTED]:
            settings = [every[model.label] for model in group]
            plain = [k for k, v in usual.items() if all(each.get(k) == v for each in settings)]
            plain = [key for key in plain if not (group[0].call and key in group[0].options)]
            settings = [{k: v for k, v in each.items() if k not in plain} for each in settings]
            clause = (self.process(group[0]) + self.settings(settings, "model")).rstrip(",")
            label = group[0].label
            is_plain = label not in self.labels and (group[0].call or "").endswith(f":{label}")
            is_named = label in named and not is_plain
            clauses.append(f"{self.name(label, 'model')}, {clause}" if is_named else clause)
        if rest := sum(map(len, groups[MOST_LISTED:])):
            clauses.append(counted(rest, "further model"))
        count = f"{len(models):,} models: " if len(models) > 1 else ""
        yield f"Series were simulated from {count}{joined_clauses(clauses)}."
        yield from self.equation()
        yield from self.additions()
        yield from self.start()

    @property
    def scales_errors(self) -> bool:
        return self.design.kept(
            "scales errors", lambda: any(m.sigma2 != 1 and not m.call for m in self.design.models)
        )

    def polynomial(self, factor: str, degree: int) -> str:
        sign = "+" if "ma" in factor and self.design.ma_sign > 0 else "-"

        def term(lag: int) -> str:
            power = f"{lag if lag > 1 else ''}{'s' * factor.startswith('s')}"
            return f"{_LETTERS[factor]}_{{{lag}}}B" + (f"^{{{power}}}" if power else "")

        terms = [term(1), r"\cdots", term(degree)] if degree > 2 else [term(1), term(2)][:degree]
        return f"(1 {sign} {f' {sign} '.join(terms)})" if terms else ""

    def equation(self) -> Iterator[str]:
        """The equation that covers all the ARIMA models, which also shows the sign of θ."""
        orders = {model.order: None for model in self.arimas}
        degrees = [max(each) for each in zip(*(order.degrees for order in orders), strict=True)]
        is_minus = self.design.ma_sign < 0
        if any(degrees):
            ar, ma, sar, sma = map(self.polynomial, _LETTERS, degrees)
            differences = "(1 - B)^{d}" * any(order.d for order in orders)
            differences += "(1 - B^{s})^{D}" * any(order.season.d for order in orders)
            equation = self.formula(f"{ar}{sar}{differences}X_{{t}} = {ma}{sma}a_{{t}}")
            terms = [f"{self.formula('B')} is the backshift operator"]
            terms += [f"{self.formula('s')} is the period"] * ("s}" in sar + sma + differences)
            terms.append(f"{self.formula('a_{t}')} are the errors")
            names = dict.fromkeys(name for order in orders for name in order.names)
            for name in (n for n in names if n in self.labels or f"model_{n}" in self.labels):
                letters = name.rstrip("0123456789")
                symbol = self.formula(f"{_LETTERS[letters]}_{{{name.removeprefix(letters)}}}")
                terms.append(f"{self.key(name)} stands for {symbol}")
            sign = ", with the Box-Jenkins sign" if is_minus and (ma or sma) else ""
            yield f"The ARMA notation is {equation}{sign}, where {joined(terms)}."
        if not any(degrees[1::2]) and any(
            is_moving_average(name.rpartition("_")[2]) for name in self.design.coefficients
        ):
            sign = "the Box-Jenkins (minus)" if is_minus else "a plus"
            yield f"Moving-average coefficients have {sign} sign."

    def additions(self) -> Iterator[str]:
        if any(model.mean and model.order.differences.lost for model in self.arimas):
            yield "The mean of an integrated model is that of its differences."
        if any(model.outliers for model in self.arimas):
            yield (
                "Outliers were additive and of random sign, with their size in units of the "
                "errors' scale, and the true values were those of the clean model."
            )
        if any(each.at is not None for model in self.design.models for each in model.regressors):
            yield "The time of a step or a ramp is a fraction of the length of the series."

    def start(self) -> Iterator[str]:
        starts, ways = {model.start for model in self.arimas}, []
        has_others = len(self.arimas) < len(self.design.models)
        series = "ARMA series" if has_others else "series"
        if starts == {"zero"}:
            ways.append(f"{series} started from zero")
        elif starts:
            series = f"other {series}" if "zero" in starts else series
            if any(m.order.differences.lost and m.start != "zero" for m in self.arimas):
                series += ", before any integration,"
            ways.append(f"{series} started in their stationary state")
        if any(model.description for model in self.design.models):
            ways.append("threshold series started from zero, with a burn-in of at least 500 values")
        if ways:
            yield f"The {', and the '.join(ways)}."

    def distribution(self, entries: Sequence[ErrorsEntry], named: set[str]) -> str:
        first = entries[0]
        citation = sources.DISTRIBUTIONS.get(first.name) or Citation(
            printable(first.name).replace("scipy.", "SciPy's ")
        )
        citation = Citation(f"drawn by {function_name(first.call)}") if first.call else citation
        name = first.label if first.label in named else stem(first.label)
        is_named = name in self.labels or name != first.name.removeprefix("scipy.")
        label = self.name(name, "errors") if is_named else ""
        settings = [settings_of(entry) for entry in entries]
        for each in settings:
            del each["standardize"]
        return with_source(citation, label) + self.settings(settings, "errors")

    def errors(self) -> Iterator[str]:
        errors = self.design.errors
        named = self.own_names(errors)
        groups = grouped(errors, lambda e: (e.label in named and e.label, e.name, e.call))
        kinds = few([self.distribution(each, named) for each in groups.values()])
        has_own = any(model.call for model in self.design.models)
        subject = (
            "The errors, unless a user-written process drew its own," if has_own else "The errors"
        )
        were = f"{subject} were {'in turn ' * (len(kinds) > 1)}{joined_clauses(kinds)}"
        raw = [entry for entry in errors if not entry.standardize or entry.variance is None]
        scaling = "standardised to mean 0 and variance 1"
        if len(raw) == len(errors):
            scaling = "not scaled to unit variance"
        elif raw:
            scaling += f", except for {joined(few([self.name(entry.label) for entry in raw]))}"
        if self.scales_errors:
            scaling += f", and were then multiplied by the square root of {self.key('sigma2')}"
        yield f"{were}. They were {scaling}." if len(errors) > 1 else f"{were}, and were {scaling}."
        sizes = stated_levels(
            self.key("n", "n") if "n" in self.labels else self.formula("n"), self.design.n
        )
        if len(self.design.n) > MOST_LISTED:
            sizes = sizes.replace(" at ", " taking ", 1)
        cells = self.design.cell_count
        crossed = sum(count > 1 for count in self.design.shape) > 1
        design = f", and the full factorial design had {cells:,} cells" if crossed else ""
        yield f"The series had length {sizes}{design}."

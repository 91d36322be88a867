"""The methods paragraph of a study, in the order of Morris, White and Crowther (2019).

The sentences are built as plain text, and escaped for their format at the end. Formulas and a
user's own markup must not be escaped, so they are fenced off with `verbatim`.
"""

import json
import math
import re
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from mcsim._checks import choose
from mcsim._text import joined, printable
from mcsim.estimators.registry import METHODS, Estimator
from mcsim.models.description import ErrorsEntry, ModelEntry, is_moving_average
from mcsim.models.orders import Order
from mcsim.report import sources
from mcsim.report.data import ReportData
from mcsim.report.labels import PARAMETER, DisplayNames, escaped, stem, symbols, verbatim
from mcsim.report.notes import standard_error_source
from mcsim.report.sources import Citation
from mcsim.report.tables.formats import _as_markdown
from mcsim.report.tables.latex import _escape
from mcsim.study.entries import WALD, EstimatorEntry, StatisticEntry
from mcsim.study.factors import Entry, as_text, every_setting, settings_of
from mcsim.study.measures.registry import REJECTIONS

_Item = TypeVar("_Item")
_Settings = dict[str, Any]

_ESCAPES: dict[str, Callable[[str], str]] = {
    "text": printable,
    "markdown": _as_markdown,
    "latex": _escape,
}
_MOST_LISTED, _LONGEST_VALUE = 12, 60
_SUBSCRIPTS = str.maketrans("0123456789t", "₀₁₂₃₄₅₆₇₈₉ₜ")
_SUPERSCRIPTS = str.maketrans("0123456789sdD", "⁰¹²³⁴⁵⁶⁷⁸⁹ˢᵈᴰ")
_SYMBOLS = {r"\phi": "φ", r"\theta": "θ", r"\Phi": "Φ", r"\Theta": "Θ", r"\cdots": "…", "-": "−"}
_LETTERS = {"ar": r"\phi", "ma": r"\theta", "sar": r"\Phi", "sma": r"\Theta"}
_KEYS_IN_WORDS = {
    "outliers.p": "outlier probability",
    "outliers.size": "outlier size",
    "trend": "trend slope",
    "low_intercept": "low intercept",
    "high_intercept": "high intercept",
}
# These settings of a random regressor go unsaid. Those with None are shown by its order.
_USUAL_OF_A_REGRESSOR = {
    "sigma2": 1, "mean": 0, "trend": 0, "start": "stationary",
    "d": None, "seasonal.d": None, "period": None,
}  # fmt: skip
# These options only steer the computation, so they are stated only if a study has changed them.
_NUMERICAL = ("tol", "max_iter", "seed", "effort", "start", "presample")
_MEASURES = {
    "bias": "the bias",
    "sd": "the empirical standard deviation",
    "rmse": "the root mean square error",
    "mae": "the mean absolute error",
    "mape": "the mean absolute percentage error",
}
_LIBRARIES = {"python": "Python", "numpy": "NumPy", "scipy": "SciPy", "numba": "Numba"}


def _grouped(items: Iterable[_Item], key: Callable[[_Item], Hashable]) -> dict[Any, list[_Item]]:
    groups: dict[Any, list[_Item]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return groups


def _counted(count: float, noun: str) -> str:
    return f"{count:,.0f} {noun}{'' if count == 1 else 's'}"


def _few(items: Sequence[str], most: int = _MOST_LISTED) -> list[str]:
    return [*items] if len(items) <= most else [*items[: most - 1], f"{len(items) - most + 1} more"]


def _series_of(clauses: Sequence[str]) -> str:
    """Join clauses so that each stands apart, even if it has a list of its own."""
    if len(clauses) < 2 or not any(re.search(", | and | with | for ", each) for each in clauses):
        return joined(clauses)
    if len(clauses) == 2 and not any(", " in each for each in clauses):
        return ", and ".join(clauses)
    return f"{'; '.join(clauses[:-1])}; and {clauses[-1]}"


def _value(value: Any) -> str:
    if value is None:
        return "the default"
    text = f"{value + 0.0:.10g}" if isinstance(value, float) else printable(as_text(value))
    return text if len(text) <= _LONGEST_VALUE else f"{text[:_LONGEST_VALUE]}..."


def _levels(name: str, values: Sequence[Any]) -> str:
    """State the values of a setting: all of them if they are few, and otherwise their range."""
    if len(values) <= _MOST_LISTED or not all(isinstance(x, int | float) for x in values):
        return f"{name} = {joined(_few([*map(_value, values)]))}"
    steps = np.diff(sorted(values))
    spacing = "equally spaced" if np.allclose(steps, steps[0], 1e-6, 0) else "unequally spaced"
    ends = f"from {_value(min(values))} to {_value(max(values))}"
    return f"{name} at {len(values):,} {spacing} values {ends}"


def _order_name(order: Order) -> str:
    if order.d or order.season.period or (order.p and order.q):
        return str(order)
    return f"AR({order.p})" if order.p else f"MA({order.q})" if order.q else "white noise"


def _function(call: str) -> str:
    name = printable(call).rpartition(":")[2].rpartition(".")[2]
    return f"the user-written function {name}" if name.isidentifier() else "a user-written function"


def _cited(citation: Citation, label: str = "") -> str:
    remarks = "; ".join(filter(None, [label, citation.source]))
    return f"{citation.name} ({remarks})" if remarks else citation.name


def _model_settings(model: ModelEntry, stored: _Settings) -> _Settings:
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


class _Paragraph:
    """Writes the sentences about one study, in one format and with the user's names for things."""

    def __init__(self, data: ReportData, format: str, labels: DisplayNames) -> None:
        self.data, self.design, self.format, self.labels = data, data.design, format, labels
        self.arimas = [m for m in self.design.models if not (m.call or m.description)]

    def name(self, label: str, owner: str = "estimator") -> str:
        return self.labels.label(label, owner)

    def formula(self, latex: str) -> str:
        if self.format == "latex":
            return verbatim(f"${latex}$")
        for command, symbol in _SYMBOLS.items():
            latex = latex.replace(command, symbol)
        latex = re.sub(r"_\{(\w+)\}", lambda found: found[1].translate(_SUBSCRIPTS), latex)
        return re.sub(r"\^\{(\w+)\}", lambda found: found[1].translate(_SUPERSCRIPTS), latex)

    def key(self, key: str, owner: str = "model") -> str:
        """The name of a setting or a parameter, such as θ₁ for ma1."""
        if key.startswith("true "):
            return f"true {self.key(key.removeprefix('true '))}"
        if (name := self.labels.key(key, owner)) != key:
            return name
        if PARAMETER.fullmatch(key) and self.format != "latex":
            return symbols(key)
        regressor, _, inner = key.rpartition(".")
        if owner == "model" and regressor and PARAMETER.fullmatch(inner):
            return f"{self.key(inner)} of {self.name(regressor)}"
        if owner != "model":
            return printable(key)
        key = re.sub(r"\.at$", " time", re.sub("^beta_(.+)", r"\1 coefficient", printable(key)))
        return _KEYS_IN_WORDS.get(key, key.removeprefix("transform."))

    def settings(self, every: Sequence[_Settings], owner: str) -> str:
        """A phrase such as " with df = 3 and 8", for entries that differ only in their settings."""
        keys = dict.fromkeys(key for each in every for key in each)
        levels = {key: [*dict.fromkeys(each.get(key) for each in every)] for key in keys}
        varying = [key for key in keys if len(levels[key]) > 1]
        points = [*dict.fromkeys(tuple(each.get(key) for key in varying) for each in every)]
        stated = {key: _levels(self.key(key, owner), levels[key]) for key in keys}
        clauses = [stated[key] for key in keys if key not in varying]
        ranges = [stated[key] for key in varying]
        if len(points) == math.prod(len(levels[key]) for key in varying):
            clauses += [", crossed with ".join(ranges)] if ranges else []
        elif len(points) <= _MOST_LISTED:
            names = ", ".join(self.key(key, owner) for key in varying)
            listed = [f"({', '.join(map(_value, point))})" for point in points]
            clauses.append(f"({names}) = {joined(listed)}")
        else:
            clauses.append(f"{len(points):,} of the combinations of {', and '.join(ranges)}")
        if len(clauses) > 1 and varying:
            return f" with {', '.join(clauses[:-1])}, and {clauses[-1]}"
        return f" with {joined(clauses)}" if clauses else ""

    def own_names(self, entries: Sequence[Entry]) -> set[str]:
        """The labels that the user chose, as opposed to those that only list an entry's settings.

        If there are very many, none is returned, so that the entries are described together.
        """
        named = {
            entry.label
            for entry in entries
            if entry.label in self.labels
            or ("=" not in entry.label and entry.label != "white noise")
        }
        return named if len(named) <= _MOST_LISTED else set()

    def who(self, chosen: Sequence[EstimatorEntry]) -> str:
        """Name some estimators. A method's name stands for all the values of its swept option."""
        names = []
        for entries in self.by_method(self.design.estimators):
            members = [entry for entry in entries if entry in chosen]
            is_whole = len(members) == len(entries)
            names += (
                [self.shared_name(entries)] if is_whole else [self.name(e.label) for e in members]
            )
        return joined(_few(names))

    def by_method(self, entries: Sequence[Any]) -> list[list[Any]]:
        """Group the entries that differ only in a swept option, unless the user has named them."""
        renamed = {entry.label for entry in entries if entry.label in self.labels}

        def kind(entry: Any) -> Hashable:
            return (
                entry.label
                if entry.label in renamed
                else (stem(entry.label), entry.name, entry.call)
            )

        return [*_grouped(entries, kind).values()]

    def shared_name(self, entries: Sequence[Entry]) -> str:
        return self.name(stem(entries[0].label) if len(entries) > 1 else entries[0].label)

    # The mechanisms that generate the data.

    def process(self, model: ModelEntry) -> str:
        """The kind of a model, and its regressors and transform, without any of their numbers."""
        if model.call:
            kind = _function(model.call)
        elif model.description:
            is_smooth = model.options.get("speed") is not None
            source = "Teräsvirta 1994" if is_smooth else "Tong and Lim 1980"
            kind = f"a two-regime {model.description.form.partition(' with delay')[0]} ({source})"
        else:
            kind = _order_name(model.order)
            kind = kind if kind == "white noise" else f"an {kind}"
        regressors = []
        for each in model.regressors:
            what = f"a {each.kind}" if each.kind != "own" else "a regressor"
            if each.model:
                what = f"an independent Gaussian {_order_name(each.model.order)} regressor"
            regressors.append(
                what if each.label == each.kind else f"{what} {self.name(each.label)}"
            )
        extras = [f"plus {joined(regressors)}"] if regressors else []
        if model.transform:
            extras.append(f"transformed by {_function(model.transform.call)}")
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
        groups = [*_grouped(models, kind).values()]
        for group in groups[:_MOST_LISTED]:
            settings = [every[model.label] for model in group]
            plain = [k for k, v in usual.items() if all(each.get(k) == v for each in settings)]
            plain = [key for key in plain if not (group[0].call and key in group[0].options)]
            settings = [{k: v for k, v in each.items() if k not in plain} for each in settings]
            clause = (self.process(group[0]) + self.settings(settings, "model")).rstrip(",")
            label = group[0].label
            is_plain = label not in self.labels and (group[0].call or "").endswith(f":{label}")
            is_named = label in named and not is_plain
            clauses.append(f"{self.name(label, 'model')}, {clause}" if is_named else clause)
        if rest := sum(map(len, groups[_MOST_LISTED:])):
            clauses.append(_counted(rest, "further model"))
        count = f"{len(models):,} models: " if len(models) > 1 else ""
        yield f"Series were simulated from {count}{_series_of(clauses)}."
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
        citation = Citation(f"drawn by {_function(first.call)}") if first.call else citation
        name = first.label if first.label in named else stem(first.label)
        is_named = name in self.labels or name != first.name.removeprefix("scipy.")
        label = self.name(name, "errors") if is_named else ""
        settings = [settings_of(entry) for entry in entries]
        for each in settings:
            del each["standardize"]
        return _cited(citation, label) + self.settings(settings, "errors")

    def errors(self) -> Iterator[str]:
        errors = self.design.errors
        named = self.own_names(errors)
        groups = _grouped(errors, lambda e: (e.label in named and e.label, e.name, e.call))
        kinds = _few([self.distribution(each, named) for each in groups.values()])
        has_own = any(model.call for model in self.design.models)
        subject = (
            "The errors, unless a user-written process drew its own," if has_own else "The errors"
        )
        were = f"{subject} were {'in turn ' * (len(kinds) > 1)}{_series_of(kinds)}"
        raw = [entry for entry in errors if not entry.standardize or entry.variance is None]
        scaling = "standardised to mean 0 and variance 1"
        if len(raw) == len(errors):
            scaling = "not scaled to unit variance"
        elif raw:
            scaling += f", except for {joined(_few([self.name(entry.label) for entry in raw]))}"
        if self.scales_errors:
            scaling += f", and were then multiplied by the square root of {self.key('sigma2')}"
        yield f"{were}. They were {scaling}." if len(errors) > 1 else f"{were}, and were {scaling}."
        sizes = _levels(
            self.key("n", "n") if "n" in self.labels else self.formula("n"), self.design.n
        )
        if len(self.design.n) > _MOST_LISTED:
            sizes = sizes.replace(" at ", " taking ", 1)
        cells = self.design.cell_count
        crossed = sum(count > 1 for count in self.design.shape) > 1
        design = f", and the full factorial design had {cells:,} cells" if crossed else ""
        yield f"The series had length {sizes}{design}."

    # The estimands and the methods.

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
                yield f"{where} was {_series_of(clauses)}."
            said.append(clauses)

    def options(self, entries: Sequence[EstimatorEntry]) -> list[_Settings]:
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
            return Citation(_function(first.call))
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
            yield f"The {verb} {joined(_few(estimands))}."
        clauses, cited = [], set[str]()
        for group in self.by_method(entries):
            method = self.introduced(group, self.method(group, sources.ESTIMATORS), cited)
            clauses.append(method + self.settings(self.options(group), "estimator"))
        verb = "estimators were" if len(clauses) > 1 else "estimator was"
        yield f"The {verb} {_series_of(clauses)}."
        yield from self.fitted_orders()
        if any(family[0].regressors for family in self.design.families):
            built_in = [e for e in entries if e.is_linear and e.method in METHODS]
            for is_joint, who in _grouped(built_in, lambda e: METHODS[e.name].exact).items():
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
            yield f"The fitted order was always {_order_name(order)}."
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
        yield f"The {verb} {_series_of(clauses)}."

    def omissions(self) -> Iterator[str]:
        unsuited = _grouped(self.design.estimators, lambda entry: entry.left_out)
        for families, who in unsuited.items():
            if families:
                models = joined(_few([*map(printable, families)]))
                yield f"The {models} models were not fitted by {self.who(who)}."
        procedures, short = self.design.procedures(), dict[int, dict[str, None]]()
        for each in self.design.omissions:
            label, *_ = (entry.label for entry in procedures[each.procedure] if entry)
            short.setdefault(max(each.n), {})[self.name(label)] = None
        is_of_fits = any(entry.per_estimator for entry in self.design.statistics)
        some = ", in at least some cases" if is_of_fits or self.design.families[1:] else ""
        for n, names in short.items():
            yield f"Series of length {n} or less were too short for {joined(_few([*names]))}{some}."

    # The performance measures.

    def measures(self) -> Iterator[str]:
        data, design = self.data, self.design
        found = []
        if data.estimated:
            found += [words for name, words in _MEASURES.items() if data.measured(name).any()]
            if not data.measured("bias").any():
                found.insert(0, "the mean of the estimates")
            if lags := design.criterion_lags:
                found.append(f"the criterion of Tovstik (2023) over {lags} lags")
        has_coverage = bool(data.estimated) and data.measured("coverage").any()
        if has_coverage:
            found.append(f"the coverage and width of nominal {100 * design.level:g}% intervals")
        for group in data.groups:
            if "pvalue" in group.outputs:
                levels = joined([f"{level:.0%}" for level in sorted(REJECTIONS.values())])
                found.append(f"the rates of rejection at the {levels} levels")
            elif group.main_output == "correct" and group.entries[0].has_known_outputs:
                found.append("the rate at which the true order was chosen")
            elif group.entries[0].is_forecast:
                found.append("the mean squared forecast error")
            else:
                found.append("the mean, standard deviation and quantiles of each statistic")
        if found:
            *first, last = dict.fromkeys(found)
            listed = ", ".join([*first, f"and {last}"]) if first else last
            yield (
                f"Performance was measured by {listed}, with Monte Carlo standard errors (Morris, "
                "White and Crowther 2019)."
            )
        if has_coverage:
            yield from self.intervals()
        if design.summary_only:
            yield "Only summaries were kept, so quantiles are approximate, to within 0.8%."

    def intervals(self) -> Iterator[str]:
        covered = np.ravel(self.data.measured("coverage").any(axis=(0, 1)))
        entries = [e for e, has in zip(self.design.estimators, covered, strict=True) if has]

        def kind(entry: EstimatorEntry) -> str:
            if entry.interval != WALD:
                other = Citation(f"{printable(entry.interval)} intervals")
                resamples = f" with {entry.resamples:,} resamples" if entry.resamples else ""
                return _cited(sources.INTERVALS.get(entry.interval, other)) + resamples
            if self.data.has_ends(entry.label):
                return "the function's own intervals"
            source = standard_error_source(entry, self.design.information)
            is_formula = source in ("the sandwich", "the regression")
            return f"Wald intervals with standard errors from {source}{' formula' * is_formula}"

        kinds = _grouped(entries, kind)
        is_common = [*kinds.values()] == [self.design.estimators]
        clauses = [way if is_common else f"{way} for {self.who(who)}" for way, who in kinds.items()]
        yield f"The study used {_series_of(clauses)}."
        yield "A fit that gave no interval counted as a miss."

    def failures(self) -> Iterator[str]:
        data = self.data

        def total(name: str) -> Any:
            return np.where(data.fits, np.nan_to_num(data.arrays[name]), 0).sum(axis=(0, 1))

        if data.estimated:
            fits, failed = total("reps").sum(), total("failed")
            if failed.any():
                pairs = zip(data.estimators, failed, strict=True)
                counts = _few(
                    [f"{count:,.0f} for {self.name(each)}" for each, count in pairs if count]
                )
                which = f" ({joined(counts)})" if len(failed) > 1 else ""
                yield (
                    f"Of the {_counted(fits, 'fit')}, {failed.sum():,.0f} failed{which}. Failures "
                    "were left out of the measures."
                )
            else:
                yield f"None of the {_counted(fits, 'fit')} failed."
            if missing := data.arrays.missing[data.arrays.present].sum():
                yield f"The measures also leave out {_counted(missing, 'missing estimate')}."
            kept = {"boundary": "on the boundary", "max_iter": "at the iteration limit"}
            if ends := [f"{w} ({total(k).sum():,.0f})" for k, w in kept.items() if total(k).any()]:
                yield f"Fits that ended {joined(ends, 'or')} were kept."
        for group in data.groups:
            arrays = data.outputs(group.main_output)
            failed, reps = (
                arrays[x][data.of_group(group, arrays)].sum() for x in ("failed", "reps")
            )
            if failed:
                name = f"The statistic {self.name(group.name)}"
                yield f"{name} failed in {failed:,.0f} of {reps:,.0f} cases, which were left out."

    # The simulation itself.

    def replications(self) -> Iterator[str]:
        design, done = self.design, self.data.completed_reps
        least, most = (done.min(), done.max()) if len(done) else (0, 0)
        span = f"{least:,.0f} to " * bool(least < most) + _counted(most, "replication")
        each = "Each cell" if design.cell_count > 1 else "The study"
        if self.data.results.finished:
            yield f"{each} had {span}."
        else:
            planned = "at most " * bool(design.precision) + _counted(design.reps, "replication")
            yield (
                f"The run is unfinished: {planned} were planned for each cell, and it holds "
                f"{done.sum():,.0f} of {'at most ' * bool(design.precision)}{design.fits:,} fits."
            )
        if design.precision:
            yield (
                "A cell stopped once the Monte Carlo error of every coefficient's mean absolute "
                f"error was below {100 * design.precision:g}% of its value, for every estimator "
                f"that was run, or else at {_counted(design.reps, 'replication')}."
            )
        yield f"The random numbers came from the PCG64 generator, with seed {design.seed}."

    def sharing(self) -> Iterator[str]:
        design = self.design
        if len(design.procedures()) > 1:
            methods = "methods" if design.statistics else "estimators"
            yield f"Within a cell, all {methods} were applied to the same series."
        if len(design.models) > 1:
            has_own = any(model.call for model in design.models)
            shared = "were given the same random stream" if has_own else "shared the same shocks"
            yield (
                f"For a given error distribution and length, all models {shared}, so their results "
                f"{'may be' if has_own else 'are'} correlated."
            )
        # A stream is seeded by a distribution's name and options, and not by its label or scaling.
        streams = _grouped(design.errors, lambda e: json.dumps([e.name, e.options], sort_keys=True))
        apart = ["distributions"] * (len(streams) > 1) + ["lengths"] * (len(design.n) > 1)
        if apart:
            yield f"Different {joined(apart)} had independent random streams."
        if twins := [each for each in streams.values() if len(each) > 1]:
            names = _few([joined([self.name(entry.label) for entry in each]) for each in twins])
            yield f"The same draws were used, however, for {'; and for '.join(names)}."

    def versions(self) -> Iterator[str]:
        manifest = self.data.results._manifest
        versions = manifest.versions
        releases = [*map(manifest.release_of, self.design.procedures()), versions["mcsim"]]
        libraries = [
            f"{name} {versions[key]}" for key, name in _LIBRARIES.items() if key in versions
        ]
        software = f"mcsim {joined([*dict.fromkeys(releases)])}"
        yield f"The study was run with {software}{f' ({joined(libraries)})' if libraries else ''}."

    def sentences(self) -> Iterator[str]:
        yield from self.models()
        yield from self.errors()
        if self.design.estimators:
            yield from self.mean()
            yield from self.estimators()
        if self.design.statistics:
            yield from self.statistics()
        for part in (self.omissions, self.measures, self.failures, self.replications, self.sharing):
            yield from part()
        yield from self.versions()


def describe(
    data: ReportData, format: str = "text", labels: Mapping[str, str] | None = None
) -> str:
    """The methods paragraph, as one line of plain text, Markdown or LaTeX."""
    format = choose(format, _ESCAPES, "format")
    names = data.display_names(labels, is_markup=format == "latex")
    return escaped(" ".join(_Paragraph(data, format, names).sentences()), _ESCAPES[format])

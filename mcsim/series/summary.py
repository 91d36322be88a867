"""The sections of a fit's printed summary."""

import math
import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np

from mcsim.kernels.codes import STATUS_NAMES
from mcsim.kernels.layout import Array
from mcsim.models.arma import ARMA
from mcsim.models.orders import Order
from mcsim.series.intervals import Intervals
from mcsim.statistics.base import Test

_SOURCES = {
    "observed": "the observed information",
    "expected": "the expected information",
    "regression": "the regression",
    "sandwich": "the method's large-sample variance",
    "given": "the function",
    "bootstrap": "a bootstrap of the residuals",
}


def format_number(value: float, digits: int = 5) -> str:
    return "n/a" if math.isnan(value) else f"{value:.{digits}g}"


def _format_estimate(value: float, se: float) -> str:
    """The value, with enough digits to reach the third digit of its standard error."""
    extra = math.log10(abs(value) / se) if value and 0 < se < math.inf else 0
    return format_number(value, min(max(5, math.ceil(extra) + 3), 15))


def heading(
    order: Order, method: str, n: int, missing: int, status: str, iterations: int | None
) -> str:
    observations = f"{n:,} observations"
    if order.differences.lost:
        observations += " after differencing"
    if missing:
        observations += f", with {missing:,} missing"
    if iterations:
        status += f", {iterations} iteration{'s' * (iterations > 1)}"
    return f"{order} by {method}: {observations}\nStatus: {status}"


def equation(
    order: Order, model: ARMA, beta: Mapping[str, float] | None = None, *, is_log: bool
) -> str:
    """The model with every sign written out, so that the reader needs to know no convention."""
    write = _factored_equation if order.season.period else _expanded_equation
    if not beta:
        return write(order, model) + "\nX is the logarithm of the series" * is_log
    terms = (f"{'-' if b < 0 else '+'} {format_number(abs(b))} {x}[t]" for x, b in beta.items())
    regression = _wrapped("log Y[t] =" if is_log else "Y[t] =", [*terms, "+ X[t]"])
    return "\n".join([*regression, write(order, model)])


def _wrapped(left: str, terms: list[str]) -> list[str]:
    """The lines of an equation, which break only between its terms."""
    lines = [left]
    for term in (terms[0].removeprefix("+ "), *terms[1:]):
        if len(lines[-1]) + len(term) >= 78:
            lines.append("   ")
        lines[-1] += f" {term}"
    return lines


def _term(coefficient: float, variable: str) -> str:
    return f"{'-' if coefficient < 0 else '+'} {abs(coefficient):.4f} {variable}"


def _less_the_mean(variable: str, model: ARMA) -> str:
    if not model.mean:
        return variable
    size = _format_estimate(abs(model.mean), math.sqrt(model.sigma2))
    return f"({variable} {'-' if model.mean > 0 else '+'} {size})"


def _factored_equation(order: Order, model: ARMA) -> str:
    """Write a seasonal model's equation as products of polynomials in the backshift operator."""

    def power(lag: int) -> str:
        return "B" if lag == 1 else f"B^{lag}"

    def factor(coefficients: Array, spacing: int) -> str:
        terms = [_term(c, power(lag * spacing)) for lag, c in enumerate(coefficients, 1)]
        return f"(1 {' '.join(terms)})" if terms else ""

    period = order.season.period
    differences = "".join(f"(1 - {power(lag)})" for lag in order.differences.lags)
    centred = _less_the_mean(f"{differences} X[t]".strip(), model)
    left = f"{factor(-model.ar, 1)}{factor(-model.sar, period)} {centred}".strip()
    right = f"{factor(model.ma, 1)}{factor(model.sma, period)} a[t]".strip()
    gap = " " if len(left) + len(right) < 77 else "\n    "
    return f"{left} ={gap}{right}\nwhere B X[t] = X[t-1]"


def _expanded_equation(order: Order, model: ARMA) -> str:
    """Write a non-seasonal model's equation with a term for each lag."""
    name = "W" if order.d else "X"
    from_ar = [
        _term(phi, _less_the_mean(f"{name}[t-{lag}]", model)) for lag, phi in enumerate(model.ar, 1)
    ]
    from_ma = [_term(theta, f"a[t-{lag}]") for lag, theta in enumerate(model.ma, 1)]
    left = _less_the_mean(f"{name}[t]", model).strip("()") + " ="
    lines = _wrapped(left, [*from_ar, "+ a[t]", *from_ma])
    if order.d == 1:
        lines.append("where W[t] = X[t] - X[t-1]")
    elif order.d:
        lines.append(f"where W is X differenced {order.d} times")
    return "\n".join(lines)


def _format_ends(lower: float, upper: float) -> str:
    """Format an interval's ends, with enough decimals to show three digits of its width."""
    if math.isnan(upper - lower):
        return "n/a"
    if not 1e-9 < upper - lower < 1e12:
        return f"{lower:.12g} to {upper:.12g}"
    decimals = max(2 - math.floor(math.log10(upper - lower)), 0)
    return f"{lower:.{decimals}f} to {upper:.{decimals}f}"


def estimate_table(
    rows: list[tuple[str, float, float]],
    model: ARMA,
    kind: str | None,
    details: Mapping[str, Any],
    intervals: Intervals | None = None,
) -> str:
    """Format the table of estimates. Each of `rows` has a name, an estimate and its standard error,
    and the last is for the mean."""
    left = max(8, *(len(row[0]) for row in rows))
    lines = [f"{'':{left}}{'estimate':>16}{'std. error':>14}"]
    for name, value, error in rows if model.mean else rows[:-1]:
        numbers = f"{_format_estimate(value, error):>16}{format_number(error, 3):>14}"
        lines.append(name.ljust(left) + numbers)
    if intervals:
        ends = [_format_ends(*intervals.get(row[0], (math.nan, math.nan))) for row in rows]
        column = [f"{100 * intervals.level:g}% interval", *ends][: len(lines)]
        width = max(map(len, column)) + 4
        lines = [line + entry.rjust(width) for line, entry in zip(lines, column, strict=True)]
    lines.append(f"{'sigma2':{left}}{format_number(model.sigma2):>16}")
    if known := [f"{k} {format_number(v)}" for k, v in details.items() if not math.isnan(v)]:
        lines.append(", ".join(known))
    if kind:
        lines.append(f"Standard errors are from {_SOURCES[kind]}.")
    if intervals:
        note = f'Intervals are "{intervals.method}": from {intervals.source}.'
        lines.append(textwrap.fill(note, 80))
    return "\n".join(lines)


def goodness_of_fit(
    model: ARMA, loglik: float, aic: float, aicc: float, bic: float, ljung_box: Test | None
) -> str:
    """Format the lines of a fit's summary that give the likelihood, the information criteria, the
    roots and the Ljung-Box test."""
    criteria = f"AIC {aic:.2f}   AICc {aicc:.2f}   BIC {bic:.2f}"
    lines = [f"Log-likelihood {loglik:.4f}   {criteria}", *_root_lines(model)]
    if ljung_box:
        outcome = f"Q({ljung_box.lags}) = {ljung_box.statistic:.2f}, p = {ljung_box.pvalue:.3f}"
        lines.append(f"Ljung-Box test of the residuals: {outcome}")
    return "\n".join(lines)


def _format_root(root: complex) -> str:
    imaginary = f" ± {root.imag:.4g}i" if root.imag > 1e-9 else ""
    return f"{root.real:.4g}{imaginary} (modulus {abs(root):.4g})"


def _root_lines(model: ARMA) -> list[str]:
    lines = []
    regular, seasonal = ARMA(model.ar, model.ma), ARMA(model.sar, model.sma)
    for name, roots in (
        ("AR", regular.ar_roots),
        ("MA", regular.ma_roots),
        ("Seasonal AR", seasonal.ar_roots),
        ("Seasonal MA", seasonal.ma_roots),
    ):
        one_of_each_pair = [root for root in roots if root.imag > -1e-9]
        if listed := "; ".join(map(_format_root, sorted(one_of_each_pair, key=abs))):
            lines.append(textwrap.fill(f"{name} roots: {listed}", 80, subsequent_indent="  "))
    return lines


def batch_summary(
    order: Order, method: str, n: int, statuses: Any, estimates: Mapping[str, Array]
) -> str:
    """Format the printed summary of a batch of fits. `estimates` has each parameter's value for
    each series."""
    counts = {name: int(np.sum(statuses == name)) for name in STATUS_NAMES}
    lines = [
        f"{order} by {method}: {len(statuses):,} series of {n:,} observations",
        "Status: " + ", ".join(f"{count:,} {name}" for name, count in counts.items() if count),
    ]
    if (is_fitted := statuses != "failed").any():
        left = max(8, *map(len, estimates))
        lines.append(f"{'':{left}}{'average':>12}{'sd':>12}")
        for name, column in estimates.items():
            average, sd = column[is_fitted].mean(), column[is_fitted].std()
            lines.append(f"{name:{left}}{format_number(average):>12}{format_number(sd):>12}")
    return "\n".join(lines)

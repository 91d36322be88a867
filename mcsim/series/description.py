"""A fit in words and figures."""

import math
import textwrap

import numpy as np

from mcsim.kernels.layout import Array
from mcsim.kernels.status import STATUS_NAMES
from mcsim.models.arma import ARMA
from mcsim.series.single import Single

_SOURCES = {
    "observed": "the observed information",
    "expected": "the expected information",
    "regression": "the regression",
    "sandwich": "the method's large-sample variance",
    "given": "the function",
    "bootstrap": "a bootstrap of the residuals",
}


def figure(value: float, digits: int = 5) -> str:
    return "n/a" if math.isnan(value) else f"{value:.{digits}g}"


def _beside(value: float, se: float) -> str:
    """With enough digits to reach the standard error's third."""
    extra = math.log10(abs(value) / se) if value and 0 < se < math.inf else 0
    return figure(value, min(max(5, math.ceil(extra) + 3), 15))


def _factored_equation(fit: Single) -> str:
    period = fit.order.season.period

    def factor(coefficients: Array, spacing: int) -> str:
        powers = (
            f"B^{lag * spacing}".removesuffix("^1") for lag in range(1, len(coefficients) + 1)
        )
        terms = [
            f" {'-' if c < 0 else '+'} {abs(c):.4f} {b}"
            for c, b in zip(coefficients, powers, strict=True)
        ]
        return f"(1{''.join(terms)})" if terms else ""

    steps = "".join(
        "(1 - B)" if lag == 1 else f"(1 - B^{lag})" for lag in fit.order.differences.lags
    )
    left = f"{steps} X[t]".strip()
    if fit.mean:
        left = (
            f"({left} {'-' if fit.mean > 0 else '+'} "
            f"{_beside(abs(fit.mean), math.sqrt(fit.sigma2))})"
        )
    left = f"{factor(-fit.ar, 1)}{factor(-fit.sar, period)} {left}".strip()
    right = f"{factor(fit.ma, 1)}{factor(fit.sma, period)} a[t]".strip()
    gap = " " if len(left) + len(right) < 77 else "\n    "
    return f"{left} ={gap}{right}\nwhere B X[t] = X[t-1]"


def equation(fit: Single) -> str:
    """With every sign written out, so that no convention has to be known."""
    written = _factored_equation(fit) if fit.order.season.period else _expanded_equation(fit)
    return written + "\nX is the logarithm of the series" * fit._origin.is_log


def _expanded_equation(fit: Single) -> str:
    name, d = "W" if fit.order.d else "X", fit.order.d
    level = f"{'-' if fit.mean > 0 else '+'} {_beside(abs(fit.mean), math.sqrt(fit.sigma2))}"

    def centred(time: str) -> str:
        return f"({name}[{time}] {level})" if fit.mean else f"{name}[{time}]"

    def term(coefficient: float, what: str) -> str:
        return f"{'-' if coefficient < 0 else '+'} {abs(coefficient):.4f} {what}"

    from_ar = [term(phi, centred(f"t-{lag}")) for lag, phi in enumerate(fit.ar, 1)]
    from_ma = [term(theta, f"a[t-{lag}]") for lag, theta in enumerate(fit.ma, 1)]
    parts = [*from_ar, "+ a[t]", *from_ma]
    parts[0] = parts[0].removeprefix("+ ")
    lines = [f"{centred('t').strip('()')} ="]
    for part in parts:
        if len(lines[-1]) + len(part) >= 78:
            lines.append("   ")
        lines[-1] += f" {part}"
    if d == 1:
        lines.append("where W[t] = X[t] - X[t-1]")
    elif d:
        lines.append(f"where W is X differenced {d} times")
    return "\n".join(lines)


def _root(root: complex) -> str:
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
        if listed := "; ".join(map(_root, sorted(one_of_each_pair, key=abs))):
            lines.append(textwrap.fill(f"{name} roots: {listed}", 80, subsequent_indent="  "))
    return lines


def describe_batch(fit: Single) -> str:
    counts = {name: int(np.sum(fit.status == name)) for name in STATUS_NAMES}
    lines = [
        f"{fit.order} by {fit.method}: {len(fit.status):,} series of {fit.n:,} observations",
        "Status: " + ", ".join(f"{count:,} {name}" for name, count in counts.items() if count),
    ]
    fitted = np.column_stack([fit.coefficients, fit.sigma2])[fit.status != "failed"]
    if len(fitted):
        lines.append(f"{'':8}{'average':>12}{'sd':>12}")
        for name, column in zip([*fit.order.names, "sigma2"], fitted.T, strict=True):
            lines.append(f"{name:8}{figure(column.mean()):>12}{figure(column.std()):>12}")
    return "\n".join(lines)


def _heading(fit: Single) -> list[str]:
    differenced = " after differencing" if fit.order.differences.lost else ""
    if gaps := np.isnan(fit._require_one()).sum():
        differenced += f", with {gaps:,} missing"
    status = f"Status: {fit.status}"
    if fit.iterations:
        status += f", {fit.iterations} iteration{'s' * (fit.iterations > 1)}"
    return [f"{fit.order} by {fit.method}: {fit.n:,} observations{differenced}", status]


def _estimate_table(fit: Single) -> list[str]:
    se = fit.se if fit.model.is_stationary else None
    errors = [*se.coefficients, se.mean] if se else [math.nan] * (fit.order.size + 1)
    rows = list(zip([*fit.order.names, "mean"], [*fit.coefficients, fit.mean], errors, strict=True))
    lines = [f"{'':8}{'estimate':>16}{'std. error':>14}"]
    for name, value, error in rows if fit.mean else rows[:-1]:
        lines.append(f"{name:8}{_beside(value, error):>16}{figure(error, 3):>14}")
    lines.append(f"{'sigma2':8}{figure(fit.sigma2):>16}")
    if details := [f"{k} {figure(v)}" for k, v in fit.details.items() if not math.isnan(v)]:
        lines.append(", ".join(details))
    if se:
        lines.append(f"Standard errors are from {_SOURCES[se.kind]}.")
    return lines


def _checks(fit: Single) -> list[str]:
    criteria = f"AIC {fit.aic:.2f}   AICc {fit.aicc:.2f}   BIC {fit.bic:.2f}"
    lines = [f"Log-likelihood {fit.loglik:.4f}   {criteria}", *_root_lines(fit.model)]
    if fit.model.is_stationary:
        test = fit.ljung_box()
        outcome = f"Q({test.lags}) = {test.statistic:.2f}, p = {test.pvalue:.3f}"
        lines.append(f"Ljung-Box test of the residuals: {outcome}")
    return lines


def describe(fit: Single) -> str:
    if fit._is_exact:
        exact = f"The fit is exact: every difference is {fit.mean:.15g}, and sigma2 is 0."
        return "\n".join([*_heading(fit), "", exact])
    if not 0 < fit.sigma2 < math.inf:
        return f"{fit.order} by {fit.method}: ar = {fit.ar}, ma = {fit.ma}, sigma2 = {fit.sigma2}"
    sections = [_heading(fit), [equation(fit)], _estimate_table(fit), _checks(fit)]
    return "\n\n".join("\n".join(lines) for lines in sections)

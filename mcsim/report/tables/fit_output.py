"""Fits as tables and as JSON."""

import math
from typing import Any

from mcsim._checks import plain
from mcsim.models.arma import ARMA
from mcsim.report.tables.formats import paragraph
from mcsim.series.forecasting import Forecast
from mcsim.series.intervals import Intervals
from mcsim.series.result import Fit
from mcsim.series.selection import Selection
from mcsim.series.summary import format_number

_RECORDED = (
    "order", "seasonal_order", "method", "n", "ar", "ma", "sar", "sma", "mean", "sigma2",
    "loglik", "aic", "aicc", "bic", "iterations", "status",
)  # fmt: skip


def _right_aligned(rows: list[list[str]], gap: int) -> list[str]:
    """Align the columns to the right. Each has a gap before it, including the first."""
    widths = [max(map(len, column)) + gap for column in zip(*rows, strict=True)]
    return ["".join(map(str.rjust, row, widths)) for row in rows]


def _fit_row(fit: Fit, *, with_mean: bool) -> dict[str, str]:
    coefficients = zip(fit.order.names, fit.coefficients, strict=True)
    row = {name: f"{value:.4f}" for name, value in coefficients}
    for name, value in zip(fit.regressor_names, fit.beta, strict=True):
        row[f"beta_{name}"] = format_number(value)
    if with_mean:
        row["mean"] = format_number(float(fit.mean), 6)
    return row | {
        "sigma2": format_number(float(fit.sigma2)),
        "loglik": f"{fit.loglik:.3f}",
        "status": str(fit.status),
    }


def side_by_side(fits: dict[str, Fit], refusals: dict[str, str]) -> str:
    first = next(iter(fits.values()))
    rows = [_fit_row(fit, with_mean=bool(first.mean)) for fit in fits.values()]
    headings = list(rows[0])
    table = _right_aligned([headings, *(list(row.values()) for row in rows)], gap=2)
    margin = max(map(len, fits))
    lines = [method.ljust(margin) + line for method, line in zip(["", *fits], table, strict=True)]
    lines += [paragraph(f"{method}: {reason}") for method, reason in refusals.items()]
    return "\n".join(lines)


def forecast_table(forecast: Forecast) -> str:
    # This format, with 12 digits, is used only if the forecast is exact, with a standard error of
    # zero.
    style = ".12g"
    # For the shortest series, the predictive distribution has no variance.
    if math.isinf(forecast.se[0]):
        style = ".4g"
    elif forecast.se[0]:
        style = f".{max(2 - math.floor(math.log10(forecast.se[0])), 0)}f"
    level = f"{100 * forecast.level:g}%"
    rows = [["ahead", "forecast", "std. error", f"lower {level}", f"upper {level}"]]
    steps = zip(forecast.mean, forecast.se, forecast.lower, forecast.upper, strict=True)
    for step, values in enumerate(steps, 1):
        rows.append([str(step), *(format(value, style) for value in values)])
    if forecast.dates:
        rows = [
            [row[0], date, *row[1:]]
            for row, date in zip(rows, ["date", *forecast.dates], strict=True)
        ]
    gap = 3
    lines = [line[gap:] for line in _right_aligned(rows, gap)]
    if forecast.interval == "predictive":
        lines.append("The intervals are predictive: they allow for the estimates' uncertainty.")
    return "\n".join(lines)


def _json(value: Any) -> Any:
    """Convert a value to plain data for JSON. NaN and infinity, which JSON lacks, become null."""
    value = plain(value)
    if isinstance(value, dict):
        return {key: _json(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _estimates(fit: Fit) -> dict[str, Any]:
    of_regressors = ("regressor_names", "beta") if fit.regressor_names else ()
    return {name: getattr(fit, name) for name in (*_RECORDED, *of_regressors)}


def _root(root: complex) -> dict[str, float]:
    return {"real": root.real, "imag": root.imag, "modulus": abs(root)}


def record(
    fit: Fit,
    intervals: Intervals,
    forecast: Forecast | None,
    selection: Selection | None,
    others: dict[str, Fit],
) -> dict[str, Any]:
    model = ARMA() if fit._is_exact else fit.model
    found = _estimates(fit)
    found["log"] = fit._metadata.is_log
    found["warnings"] = fit.warnings
    found["ar_roots"] = [_root(root) for root in model.ar_roots]
    found["ma_roots"] = [_root(root) for root in model.ma_roots]
    if model.is_stationary:
        test = None if fit._is_exact else vars(fit.ljung_box())
        found |= {"se": vars(fit.se), "ljung_box": test}
    found["interval"] = {"method": intervals.method, "level": intervals.level, **intervals}
    if forecast:
        found["forecast"] = vars(forecast)
    if selection:
        found["reasons"] = selection.reasons
        found["candidates"] = [_estimates(candidate) for candidate in selection.fits]
        if selection.weights:
            found["weights"] = [selection.weights[candidate.order] for candidate in selection.fits]
    if others:
        found["methods"] = {name: _estimates(other) for name, other in others.items()}
    return _json(found)

"""Fits as tables and as JSON."""

import math
from typing import Any

from mcsim._checks import plain
from mcsim.report.tables.text import paragraph
from mcsim.series.description import figure
from mcsim.series.fitted import Forecast
from mcsim.series.result import Fit
from mcsim.series.selection import Selection


def side_by_side(fits: dict[str, Fit], refusals: dict[str, str]) -> str:
    first = next(iter(fits.values()))
    names = [*first.order.names, *(["mean"] if first.mean else []), "sigma2", "loglik"]
    rows = {"": [*names, "status"]}
    for method, fit in fits.items():
        level = [figure(fit.mean, 6)] if first.mean else []
        rows[method] = [
            *(f"{c:.4f}" for c in (*fit.ar, *fit.ma)),
            *level,
            figure(fit.sigma2),
            f"{fit.loglik:.3f}",
            fit.status,
        ]
    widths = [max(map(len, column)) + 2 for column in zip(*rows.values(), strict=True)]
    stub = max(map(len, rows))
    lines = [
        f"{method:{stub}}" + "".join(map(str.rjust, cells, widths))
        for method, cells in rows.items()
    ]
    return "\n".join(
        [*lines, *(paragraph(f"{method}: {reason}") for method, reason in refusals.items())]
    )


def forecast_table(forecast: Forecast) -> str:
    places = max(2 - math.floor(math.log10(forecast.se[0])), 0)
    level = f"{100 * forecast.level:g}%"
    rows = [["ahead", "forecast", "std. error", f"lower {level}", f"upper {level}"]]
    for step, values in enumerate(
        zip(forecast.mean, forecast.se, forecast.lower, forecast.upper, strict=True), 1
    ):
        rows.append([str(step), *(f"{value:.{places}f}" for value in values)])
    widths = [max(map(len, column)) + 3 for column in zip(*rows, strict=True)]
    return "\n".join("".join(map(str.rjust, row, widths))[3:] for row in rows)


def _json(value: Any) -> Any:
    """JSON has no NaN or infinity, so they become null."""
    value = plain(value)
    if isinstance(value, dict):
        return {key: _json(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _estimates(fit: Fit) -> dict[str, Any]:
    names = (
        "order",
        "method",
        "n",
        "ar",
        "ma",
        "mean",
        "sigma2",
        "loglik",
        "aic",
        "aicc",
        "bic",
        "iterations",
        "status",
    )
    return {name: getattr(fit, name) for name in names}


def record(
    fit: Fit, forecast: Forecast | None, selection: Selection | None, others: dict[str, Fit]
) -> dict[str, Any]:
    found, model = _estimates(fit) | {"warnings": fit.warnings}, fit.model
    for name, roots in (("ar_roots", model.ar_roots), ("ma_roots", model.ma_roots)):
        found[name] = [
            {"real": root.real, "imag": root.imag, "modulus": abs(root)} for root in roots
        ]
    if model.is_stationary:
        found |= {"se": vars(fit.se), "ljung_box": vars(fit.ljung_box())}
    if forecast:
        found["forecast"] = vars(forecast)
    if selection:
        found["candidates"] = [_estimates(candidate) for candidate in selection.fits]
    if others:
        found["methods"] = {name: _estimates(other) for name, other in others.items()}
    return _json(found)

"""The plot of one fitted series."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mcsim.report.plots.figures import COLOURS, GREY, NORMAL, SMALL, label
from mcsim.series.result import Fit
from mcsim.statistics.ljung_box import sample_acf


def fitted(fit: Fit, horizon: int = 0, *, level: float = 0.95, title: str = "") -> Figure:
    """The series and any forecast, the sample against the model ACF, and the residuals."""
    series, residuals, d = fit.series, fit.residuals, fit.order.d
    figure = Figure(figsize=(9, 6.2), layout="constrained")
    axes = figure.subplot_mosaic([["series", "series"], ["acf", "residuals"]])
    time, heavy = np.arange(1, len(series) + 1), len(series) > 5000
    axes["series"].plot(
        time, series, color=COLOURS[0], linewidth=1, label="series", rasterized=heavy
    )
    if horizon:
        forecast, ahead = fit.forecast(horizon, level), len(series) + np.arange(horizon + 1)
        mean, lower, upper = (
            np.append(series[-1], v) for v in (forecast.mean, forecast.lower, forecast.upper)
        )
        axes["series"].plot(ahead, mean, color=COLOURS[4], linewidth=1.4, label="forecast")
        axes["series"].fill_between(
            ahead,
            lower,
            upper,
            color=COLOURS[4],
            alpha=0.2,
            linewidth=0,
            label=f"{100 * level:g}% interval",
        )

    lags = np.arange(1, max(min(30, fit.n // 4), 2) + 1)
    axes["acf"].bar(
        lags,
        sample_acf(np.diff(series, d), lags[-1])[1:],
        width=0.5,
        color=COLOURS[0],
        label="sample",
    )
    axes["acf"].plot(
        lags,
        fit.model.acf(lags[-1])[1:],
        "o-",
        color=COLOURS[4],
        markersize=3,
        linewidth=1,
        label="model",
    )
    axes["residuals"].plot(time[d:], residuals, color=COLOURS[0], linewidth=0.8, rasterized=heavy)
    for name, reach in (("acf", 1.96 / np.sqrt(fit.n)), ("residuals", 1.96 * np.sqrt(fit.sigma2))):
        axes[name].axhline(0, color=GREY, linewidth=0.6)
        axes[name].axhspan(
            -reach, reach, color="#eeeeee", zorder=0, label="95% band of white noise"
        )
    for name, heading, across in (
        ("series", f"{title + ': ' if title else ''}{fit.order} by {fit.method}", "observation"),
        ("acf", "Autocorrelations" + (" after differencing" if d else ""), "lag"),
        ("residuals", "Residuals", "observation"),
    ):
        ax = axes[name]
        ax.set_title(label(heading, 90), fontsize=NORMAL + 1, loc="left")
        ax.set_xlabel(across, fontsize=NORMAL)
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
        ax.tick_params(labelsize=SMALL)
        ax.spines[["top", "right"]].set_visible(False)
        if name == "acf" or (name == "series" and horizon):
            ax.legend(
                frameon=False,
                fontsize=SMALL,
                ncols=3,
                loc="upper center",
                bbox_to_anchor=(0.5, -0.17),
            )
    return figure

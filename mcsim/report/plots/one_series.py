"""The plot of one fitted series."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from mcsim.report.plots.figures import COLOURS, GREY, NORMAL, SMALL, Figure, label

if TYPE_CHECKING:
    from collections.abc import Mapping

    from numpy.typing import ArrayLike

    from mcsim.series.forecasting import Forecast
    from mcsim.series.result import Fit

_DATA, _MODEL = COLOURS[0], COLOURS[4]
_MOST_VECTOR_POINTS = 5000


def fitted(
    fit: Fit,
    horizon: int = 0,
    *,
    level: float = 0.95,
    interval: str = "plug-in",
    title: str = "",
    regressors: ArrayLike | Mapping[str, ArrayLike] | None = None,
) -> Figure:
    """Plot the series with any forecast, the sample and model autocorrelations, and the residuals.

    Parameters
    ----------
    fit : Fit
        From `mcsim.fit`.
    horizon : int, default 0
        How many steps to forecast.
    level : float, default 0.95
        The coverage of the forecast's interval.
    interval : {"plug-in", "predictive"}
        The kind of forecast interval, as in `Fit.forecast`.
    title : str, optional
        Text to put before the order and the method in the heading.
    regressors : array_like, optional
        The future values of any regressors, as in `Fit.forecast`.

    Returns
    -------
    matplotlib.figure.Figure

    See Also
    --------
    mcsim.fit

    Examples
    --------
    >>> import mcsim
    >>> x = mcsim.ARMA(ar=[0.6]).simulate(100, rng=0)
    >>> figure = mcsim.plots.fitted(mcsim.fit(x, order=(1, 0, 0)), horizon=12)
    """
    figure = Figure(figsize=(9, 6.2), layout="constrained")
    axes = figure.subplot_mosaic([["series", "series"], ["acf", "residuals"]])
    time = np.arange(1, len(fit.series) + 1)
    look: dict[str, Any] = {"color": _DATA, "rasterized": len(time) > _MOST_VECTOR_POINTS}

    axes["series"].plot(time, fit.series, linewidth=1, label="series", **look)
    if horizon:
        _draw_forecast(
            axes["series"], fit, fit.forecast(horizon, level, interval, regressors=regressors)
        )
    heading = f"{fit.order} by {fit.method}" + ", fitted to the logarithms" * fit._metadata.is_log
    heading += f", regressed on {', '.join(fit.regressor_names)}" * bool(fit.regressor_names)
    _label_panel(axes["series"], f"{title}: {heading}" if title else heading, "observation")

    # A model that fits exactly leaves no noise, so there are no autocorrelations to plot.
    if fit._is_exact:
        axes["acf"].set_axis_off()
    else:
        _draw_acf(axes["acf"], fit)

    axes["residuals"].plot(time[fit.order.differences.lost :], fit.residuals, linewidth=0.8, **look)
    _draw_noise_band(axes["residuals"], 1.96 * np.sqrt(float(fit.sigma2)))
    _label_panel(axes["residuals"], "Residuals", "observation")
    _date_ticks(axes["series"], fit, 8)
    _date_ticks(axes["residuals"], fit, 4)
    return figure


def _date_ticks(ax: Axes, fit: Fit, most: int) -> None:
    """Label the axis with dates, a whole number of seasonal cycles apart.

    Weekday data stay numbered, since holidays leave their dates unevenly spaced.
    """
    calendar, n = fit._metadata.calendar, len(fit.series)
    if not calendar or calendar.unit in ("count", "weekdays"):
        return
    end = int(ax.dataLim.x1)
    season = calendar.period if calendar.period and 2 * calendar.period <= end else 1
    if len(calendar.following(1)[0]) > 10:  # Labels with a time of day take more room.
        most = most // 2 + 1
    places = np.arange(1, end + 1, season * math.ceil(end / season / most))
    ax.set_xticks(places, calendar._labels(places - n))
    ax.set_xlabel("")


def _draw_forecast(ax: Axes, fit: Fit, forecast: Forecast) -> None:
    """Draw the forecast and its interval. They start from the last observation, so that the lines
    join."""
    horizon, level, last = len(forecast.mean), forecast.level, fit.series[-1]
    time = len(fit.series) + np.arange(horizon + 1)
    ax.plot(time, np.append(last, forecast.mean), color=_MODEL, linewidth=1.4, label="forecast")
    lower, upper = np.append(last, forecast.lower), np.append(last, forecast.upper)
    name = f"{100 * level:g}% interval"
    ax.fill_between(time, lower, upper, color=_MODEL, alpha=0.2, linewidth=0, label=name)
    _legend_below(ax)


def _draw_acf(ax: Axes, fit: Fit) -> None:
    # Imported here, because it loads the kernels, which the plots of a study do not need.
    from mcsim.statistics.ljung_box import sample_acf

    last_lag = max(min(30, fit.n // 4), min(2 * fit._period + 1, fit.n - 1), 2)
    lags = np.arange(1, last_lag + 1)
    sample = sample_acf(fit._differenced, last_lag)[1:]
    model = fit.model.acf(last_lag)[1:]
    ax.bar(lags, sample, width=0.5, color=_DATA, label="sample")
    ax.plot(lags, model, "o-", color=_MODEL, markersize=3, linewidth=1, label="model")
    _draw_noise_band(ax, 1.96 / np.sqrt(fit.n))
    heading = "Autocorrelations" + " after differencing" * bool(fit.order.differences.lost)
    _label_panel(ax, heading, "lag")
    _legend_below(ax)


def _draw_noise_band(ax: Axes, half_width: float) -> None:
    ax.axhline(0, color=GREY, linewidth=0.6)
    ax.axhspan(-half_width, half_width, color="#eeeeee", zorder=0, label="95% band of white noise")


def _label_panel(ax: Axes, heading: str, across: str) -> None:
    ax.set_title(label(heading, 90), fontsize=NORMAL + 1, loc="left")
    ax.set_xlabel(across, fontsize=NORMAL)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    ax.tick_params(labelsize=SMALL)
    ax.spines[["top", "right"]].set_visible(False)


def _legend_below(ax: Axes) -> None:
    ax.legend(
        frameon=False, fontsize=SMALL, ncols=3, loc="upper center", bbox_to_anchor=(0.5, -0.17)
    )

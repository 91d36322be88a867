"""The plot of one fitted series."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mcsim._checks import InputError
from mcsim.report.plots import figures, style
from mcsim.report.plots.options import Inches, OnAxes, checked_axes, documented
from mcsim.report.plots.style import GREY, SHADING, font_size, label, line_label, setting

if TYPE_CHECKING:
    from collections.abc import Mapping

    from numpy.typing import ArrayLike

    from mcsim.series.forecasting import Forecast
    from mcsim.series.result import Fit

_MOST_VECTOR_POINTS = 5000


@documented
def fitted(
    fit: Fit,
    horizon: int = 0,
    *,
    level: float = 0.95,
    interval: str = "plug-in",
    title: str = "",
    regressors: ArrayLike | Mapping[str, ArrayLike] | None = None,
    ax: OnAxes = None,
    size: Inches = None,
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
    ax : Axes or sequence of Axes, optional
        Where to draw: three Axes, or one for just the series and its forecast.

    See Also
    --------
    mcsim.fit

    Examples
    --------
    >>> import mcsim
    >>> x = mcsim.ARMA(ar=[0.6]).simulate(100, rng=0)
    >>> figure = mcsim.plots.fitted(mcsim.fit(x, order=(1, 0, 0)), horizon=12)
    """
    axes = checked_axes(ax, size)
    if axes is not None and len(axes) not in (1, 3):
        raise InputError(
            f"this plot has 3 panels, and ax has {len(axes)}. Give 3, or 1 for the series alone"
        )
    forecast = fit.forecast(horizon, level, interval, regressors=regressors) if horizon else None
    small = None
    if axes is None:
        figure = figures.new_figure(setting("figure.figsize", (9, 6.2)) if size is None else size)
        axes = list(figure.subplot_mosaic("AA;BC").values())
        small = 8 if figure.get_figwidth() > 5 else 6.5
        for each in axes:
            style.tidy(each, small)
    series, *others = axes
    time = np.arange(1, len(fit.series) + 1)
    look: dict[str, Any] = {"color": style.colour(0), "linewidth": setting("lines.linewidth", 0.9)}
    look["rasterized"] = len(time) > _MOST_VECTOR_POINTS

    series.plot(time, fit.series, label="series", **look)
    if forecast:
        _draw_forecast(series, fit, forecast)
    heading = f"{fit.order} by {fit.method}" + ", fitted to the logarithms" * fit._metadata.is_log
    heading += f", regressed on {', '.join(fit.regressor_names)}" * bool(fit.regressor_names)
    _label_panel(series, f"{title}: {heading}" if title else heading, "observation", small)
    _date_ticks(series, fit)
    if forecast:
        _add_legend(series, small)
    if others:
        acf, residuals = others
        # A model that fits exactly leaves no noise, so there are no autocorrelations to plot.
        if fit._is_exact:
            acf.set_axis_off()
        else:
            _draw_acf(acf, fit, small)
        residuals.plot(time[fit.order.differences.lost :], fit.residuals, **look)
        _draw_noise_band(residuals, 1.96 * np.sqrt(float(fit.sigma2)))
        _label_panel(residuals, "Residuals", "observation", small)
        _date_ticks(residuals, fit)
    return figures.figure_of(series)


def _model_colour() -> Any:
    return style.colour(1 if style.is_changed("axes.prop_cycle") else 4)


def _date_ticks(ax: Axes, fit: Fit) -> None:
    """Label the axis with dates, a whole number of seasonal cycles apart.

    Weekday data stay numbered, since holidays leave their dates unevenly spaced.
    """
    calendar, n = fit._metadata.calendar, len(fit.series)
    if not calendar or calendar.unit in ("count", "weekdays"):
        return
    end, most = int(ax.dataLim.x1), math.ceil(1.1 * figures.inches(ax)[0])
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
    colour = _model_colour()
    ax.plot(time, np.append(last, forecast.mean), color=colour, label="forecast")
    lower, upper = np.append(last, forecast.lower), np.append(last, forecast.upper)
    name = line_label(f"{100 * level:g}% interval")
    ax.fill_between(time, lower, upper, color=colour, alpha=0.2, linewidth=0, label=name)


def _draw_acf(ax: Axes, fit: Fit, small: float | None) -> None:
    # Imported here, because it loads the kernels, which the plots of a study do not need.
    from mcsim.statistics.ljung_box import sample_acf

    last_lag = max(min(30, fit.n // 4), min(2 * fit._period + 1, fit.n - 1), 2)
    lags = np.arange(1, last_lag + 1)
    sample = sample_acf(fit._differenced, last_lag)[1:]
    model = fit.model.acf(last_lag)[1:]
    ax.bar(lags, sample, width=0.5, color=style.colour(0), label="sample")
    ax.plot(
        lags, model, "o-", color=_model_colour(), ms=setting("lines.markersize", 3), label="model"
    )
    _draw_noise_band(ax, 1.96 / np.sqrt(fit.n))
    heading = "Autocorrelations" + " after differencing" * bool(fit.order.differences.lost)
    _label_panel(ax, heading, "lag", small)
    _add_legend(ax, small)


def _draw_noise_band(ax: Axes, half_width: float) -> None:
    ax.axhline(0, color=GREY, linewidth=0.6)
    ax.axhspan(-half_width, half_width, label=line_label("95% band of white noise"), **SHADING)


def _label_panel(ax: Axes, heading: str, across: str, small: float | None) -> None:
    """`small` is the default size of small type in a new figure, and None for the user's axes."""
    points = font_size("axes.titlesize", small and 1.15 * small)
    heading = label(heading, figures.characters(figures.inches(ax)[0] + 0.3, points))
    ax.set_title(heading, fontsize=points, loc=setting("axes.titlelocation", "left"))
    ax.set_xlabel(across, fontsize=font_size("axes.labelsize", small and 1.1 * small))
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))


def _add_legend(ax: Axes, small: float | None) -> None:
    """Put a legend under a panel of a new figure that has room for it, and otherwise inside."""
    points = font_size("legend.fontsize", small)
    if small and figures.inches(ax)[1] > 1.5:
        names, width = ax.get_legend_handles_labels()[1], figures.inches(ax)[0] + 0.9
        columns = figures.legend_columns(names, width, points)
        ax.legend(fontsize=points, ncols=columns, **figures.below(ax))
    elif not small or figures.inches(ax)[0] > 2:
        ax.legend(fontsize=points)

"""The commands `fit` and `compare`."""

import contextlib
import json
import re
import tomllib
import warnings
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, get_args

import mcsim
from mcsim._checks import InputError, choose
from mcsim.cli.console import progress_bar, say
from mcsim.estimators.registry import METHODS, Estimator
from mcsim.inference.intervals import interval_names
from mcsim.inference.predictive import ForecastInterval
from mcsim.io.options import ReadOptions
from mcsim.io.series import Series, read_file
from mcsim.models.orders import Order
from mcsim.report.tables import fit_output
from mcsim.series.fitting import fit_by_each
from mcsim.series.forecasting import parse_horizon
from mcsim.series.selection import CRITERIA, Selection
from mcsim.series.values import Regressors

_PLOT_FORMATS = (".png", ".pdf", ".svg")


def _with_flags(message: str) -> str:
    """Rewrite the Python arguments that an error or a warning suggests as flags."""

    def as_flag(argument: re.Match[str]) -> str:
        flag, value = argument[1].removesuffix("_order"), re.sub(r'[()" ]', "", argument[2])
        return f"--{flag} {value.upper() if argument[1].endswith('order') else value}"

    names = "order|seasonal_order|period|mean|missing|interval"
    return re.sub(rf'\b({names})=(\([\w, ]+\)|"\w+"|\d+)', as_flag, message)


@contextlib.contextmanager
def _naming_flags() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(_with_flags(str(error))) from error.__cause__


def _numbers(flag: str, text: str, count: int, expected: str) -> list[int]:
    if not re.fullmatch(rf"\d+([,\s]+\d+){{{count - 1}}}", numbers := text.strip("()[] ")):
        raise InputError(f"{flag} {text}: expected {expected}")
    return [int(number) for number in re.findall(r"\d+", numbers)]


def _order(given: Namespace) -> Order | None:
    if given.order is None:
        if given.seasonal is not None:
            raise InputError("--seasonal needs the regular order too, such as --order 0,1,1")
        return None
    regular = _numbers("--order", given.order, 3, "three whole numbers P,D,Q, such as 1,0,1")
    if given.seasonal is None:
        return Order.parse(regular)
    expected = "four whole numbers P,D,Q,S, such as 0,1,1,12"
    return Order.parse(regular, _numbers("--seasonal", given.seasonal, 4, expected))


def _option(text: str) -> tuple[str, Any]:
    key, equals, value = (part.strip() for part in text.partition("="))
    if not equals:
        raise InputError(f"--option {text}: expected KEY=VALUE, such as effort=3")
    try:
        return key, tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        return key, value


def _condition(text: str) -> tuple[str, str]:
    column, equals, value = (part.strip() for part in text.partition("="))
    if not (column and equals):
        raise InputError(f"--where {text}: expected COLUMN=VALUE, such as country=Chile")
    return column, value


def _read_options(given: Namespace) -> ReadOptions:
    read_options = ReadOptions(*(getattr(given, name) for name in ReadOptions._fields))
    where = tuple(map(_condition, given.where))
    lists: dict[str, Any] = {
        name: tuple(getattr(given, name)) for name in ("na", "zero", "regressors")
    }
    return read_options._replace(where=where, **lists)


class _SeriesToFit(NamedTuple):
    series: Series
    order: Order
    settings: dict[str, Any]
    """The keywords that `fit` and `compare` share."""
    selection: Selection | None


def _read(given: Namespace, estimator: Estimator) -> _SeriesToFit:
    order, criterion = _order(given), choose(given.criterion, CRITERIA, "criterion")
    series = read_file(given.file, _read_options(given))
    for note in series.notes:
        say(note)
    settings = {"mean": given.mean, "period": given.period, "log": given.log}
    if beside := series._regressors:
        settings["regressors"] = Regressors(beside.names, beside.values)
    if order is not None:
        return _SeriesToFit(series, order, settings, None)
    selection = mcsim.select_order(series, criterion=criterion, missing=given.missing, **settings)
    best = selection._best_for(estimator)
    return _SeriesToFit(series, best.order, settings | {"mean": best._mean_rule}, selection)


def _warn_of(fit: mcsim.Fit, *others: str) -> None:
    for warning in (*fit.warnings, *others):
        say(f"Warning: {_with_flags(warning)}")


def _check_plot(path: Path, given: Namespace) -> None:
    if path.suffix.lower() not in _PLOT_FORMATS:
        raise InputError(f"--plot {path}: the name must end in {', '.join(_PLOT_FORMATS)}")
    if not path.parent.is_dir():
        raise InputError(f"--plot {path}: there is no folder {path.parent}")
    if path.exists() and not given.overwrite:
        raise InputError(f"{path} exists already; replace it with --overwrite")


def _interval_kinds(names: list[str]) -> tuple[str | None, str]:
    """The method for the estimates' intervals, if one is named, and the kind for forecasts."""
    kinds = [
        choose(name, [*interval_names(), *get_args(ForecastInterval)], "interval") for name in names
    ]
    of_estimates = {kind for kind in kinds if kind in interval_names()}
    of_forecasts = set(kinds) - of_estimates
    if max(len(of_estimates), len(of_forecasts)) > 1:
        raise InputError("--interval takes one kind for the estimates, and one for the forecasts")
    return next(iter(of_estimates), None), next(iter(of_forecasts), "plug-in")


@_naming_flags()
def fit_command(given: Namespace) -> None:
    method = choose(given.method, [*METHODS, "all"], "method")
    options = dict(map(_option, given.option))
    if method == "all" and options:
        raise InputError("--option is for one method, not for all")
    of_estimates, interval = _interval_kinds(given.interval)
    if interval != "plug-in" and given.forecast is None:
        raise InputError(f"--interval {interval} is for forecasts, so it needs --forecast H")
    if given.plot:
        _check_plot(Path(given.plot), given)
    if given.forecast is not None:
        parse_horizon(given.forecast)
    estimator = Estimator.create("ml" if method == "all" else method, options)
    series, order, settings, selection = _read(given, estimator)
    is_selected = selection and estimator.name == "ml" and not options
    if selection and is_selected:
        fit = selection.best
    else:
        fit = mcsim.fit(
            series, order, estimator.name, missing=given.missing, **settings, **estimator.options
        )
    names = [name for name in METHODS if method == "all" and not name.endswith("-printed")]
    fits, refusals = fit_by_each(fit, names)
    source = selection if selection and is_selected else fit
    forecast, beside = None, series._regressors
    future: dict[str, Any] = {"regressors": beside.ahead} if beside else {}
    with warnings.catch_warnings(record=True) as caught:  # They belong in the JSON too.
        intervals = fit.interval(given.level, of_estimates)
        if given.forecast is not None:
            forecast = source.forecast(given.forecast, given.level, interval, **future)
    doubts = [str(each.message) for each in caught]
    if forecast:
        if beside and beside.dates_ahead:
            forecast = replace(forecast, dates=beside.dates_ahead)
        if interval == "plug-in":
            doubts += source._forecast_warnings(given.forecast, given.level, **future)
    if fit.status == "boundary" and intervals.method in ("wald", "bootstrap"):
        doubts.append(f'On the boundary, "{intervals.method}" intervals are too narrow.')

    if given.json:
        record = fit_output.record(fit, intervals, forecast, selection, fits)
        record = {"column": series.column, **record, "warnings": [*fit.warnings, *doubts]}
        print(json.dumps(record, allow_nan=False))
    else:
        blocks = [
            selection,
            fit._summary(intervals),
            fits and fit_output.side_by_side(fits, refusals),
            forecast and fit_output.forecast_table(forecast),
        ]
        print("\n\n".join(str(block) for block in blocks if block), flush=True)
    _warn_of(fit, *doubts)
    if given.plot:
        from mcsim.report.plots.figures import close

        # The plot makes the forecast again, and would repeat its warnings.
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            figure = mcsim.plots.fitted(
                fit,
                given.forecast or 0,
                level=given.level,
                interval=interval,
                title=series.column,
                **future,
            )
        close(figure)
        figure.savefig(given.plot, dpi=150)
        say(f"Wrote {given.plot}.")


@_naming_flags()
def compare_command(given: Namespace) -> None:
    # The reader would advise allowing a gap, so let it through to compare, which refuses it.
    given.missing = "allow"
    series, order, settings, selection = _read(given, Estimator.create("ml"))
    options = {
        key: value
        for key in ("reps", "seed", "out", "jobs", "overwrite")
        if (value := getattr(given, key)) is not None
    }
    if given.estimators:
        options["estimators"] = [
            choose(name, METHODS, "estimator") for name in given.estimators.split(",")
        ]
    with progress_bar() as progress:
        comparison = mcsim.compare(series, order, progress=progress, **settings, **options)
    print(f"{selection}\n\n{comparison}" if selection else comparison, end="", flush=True)
    _warn_of(comparison.fit)
    say(f"Results are in {comparison.results.path}.")

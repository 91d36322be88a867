"""fit and compare."""

import contextlib
import json
import re
import tomllib
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import mcsim
from mcsim._checks import InputError, choose
from mcsim.cli.console import progress_bar, say
from mcsim.estimators.base import Order
from mcsim.estimators.registry import METHODS, Estimator
from mcsim.report import fit_output
from mcsim.series.fitting import fit_by_each
from mcsim.series.reading.hints import Hints
from mcsim.series.reading.series import Series, read_file
from mcsim.series.selection import CRITERIA, Selection

_PLOT_FORMATS = (".png", ".pdf", ".svg")


@contextlib.contextmanager
def _naming_flags() -> Iterator[None]:
    """Errors name the way out as Python arguments. Here the user has flags."""

    def as_flag(argument: re.Match[str]) -> str:
        value = re.sub(r'[()" ]', "", argument[2])
        return f"--{argument[1]} {value.upper() if argument[1] == 'order' else value}"

    try:
        yield
    except InputError as error:
        message = re.sub(r'\b(order|mean|missing)=(\([\w, ]+\)|"\w+")', as_flag, str(error))
        raise InputError(message) from error.__cause__


def _order(text: str | None) -> Order | None:
    if text is None:
        return None
    if not re.fullmatch(r"\d+([,\s]+\d+){2}", numbers := text.strip("()[] ")):
        raise InputError(f"--order {text}: expected three whole numbers P,D,Q, such as 1,0,1")
    return Order.parse([int(number) for number in re.findall(r"\d+", numbers)])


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


def _hints(given: Namespace) -> Hints:
    hints = Hints(*(getattr(given, name) for name in Hints._fields))
    return hints._replace(where=tuple(map(_condition, given.where)), na=tuple(given.na))


def _read(given: Namespace, estimator: Estimator) -> tuple[Series, Order, Selection | None]:
    order, criterion = _order(given.order), choose(given.criterion, CRITERIA, "criterion")
    series = read_file(given.file, _hints(given))
    for note in series.notes:
        say(note)
    if order is not None:
        return series, order, None
    selection = mcsim.select_order(series.values, criterion=criterion, mean=given.mean)
    return series, selection._best_for(estimator).order, selection


def _check_plot(path: Path, given: Namespace) -> None:
    if path.suffix.lower() not in _PLOT_FORMATS:
        raise InputError(f"--plot {path}: the name must end in {', '.join(_PLOT_FORMATS)}")
    if not path.parent.is_dir():
        raise InputError(f"--plot {path}: there is no folder {path.parent}")
    if path.exists() and not given.overwrite:
        raise InputError(f"{path} exists already; replace it with --overwrite")


@_naming_flags()
def fit_command(given: Namespace) -> None:
    method = choose(given.method, [*METHODS, "all"], "method")
    options = dict(map(_option, given.option))
    if method == "all" and options:
        raise InputError("--option is for one method, not for all")
    if given.plot:
        _check_plot(Path(given.plot), given)
    estimator = Estimator.create("ml" if method == "all" else method, options)
    series, order, selection = _read(given, estimator)
    fits, refusals = dict[str, mcsim.Fit](), dict[str, str]()
    if method == "all":
        names = [name for name in METHODS if not name.endswith("-printed")]
        fits, refusals = fit_by_each(series.values, order, given.mean, names)
    if selection and estimator.name == "ml" and not options:
        fit = selection.best
    else:
        fit = mcsim.fit(series.values, order, estimator.name, given.mean, **estimator.options)
    forecast = None if given.forecast is None else fit.forecast(given.forecast, given.level)

    if given.json:
        record = {"column": series.column} | fit_output.record(fit, forecast, selection, fits)
        print(json.dumps(record, allow_nan=False))
    else:
        blocks = [
            selection,
            fit,
            fits and fit_output.side_by_side(fits, refusals),
            forecast and fit_output.forecast_table(forecast),
        ]
        print("\n\n".join(str(block) for block in blocks if block), flush=True)
    for warning in fit.warnings:
        say(f"Warning: {warning}")
    if given.plot:
        figure = mcsim.plots.fitted(
            fit, given.forecast or 0, level=given.level, title=series.column
        )
        figure.savefig(given.plot, dpi=150)
        say(f"Wrote {given.plot}.")


@_naming_flags()
def compare_command(given: Namespace) -> None:
    series, order, selection = _read(given, Estimator.create("ml"))
    options = {
        key: value
        for key in ("reps", "seed", "out", "jobs", "mean", "overwrite")
        if (value := getattr(given, key)) is not None
    }
    if given.estimators:
        options["estimators"] = [
            choose(name, METHODS, "estimator") for name in given.estimators.split(",")
        ]
    with progress_bar() as progress:
        comparison = mcsim.compare(series.values, order, progress=progress, **options)
    print(f"{selection}\n\n{comparison}" if selection else comparison, end="", flush=True)
    for warning in comparison.fit.warnings:
        say(f"Warning: {warning}")
    say(f"Results are in {comparison.results.path}.")

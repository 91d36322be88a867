"""The commands and their flags. This imports nothing heavy, so --help is quick."""

import argparse
from typing import Any, NoReturn

import mcsim
from mcsim._spelling import nearest


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(allow_abbrev=False, **options)

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        parsed, unknown = super().parse_known_args(args, namespace)
        for word in unknown:
            flags = {flag.lstrip("-"): flag for flag in self._option_string_actions}
            near = nearest(word.partition("=")[0].lstrip("-"), flags)
            hint = f". Did you mean {flags[near]}?" if near else ""
            self.error(f"unknown argument {word}{hint}")
        return parsed, unknown

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}\nSee {self.prog} --help.\n")


def _whole(text: str) -> int:
    """Parse a whole number, which may also be written as 1e6 or 1,000,000."""
    digits = text.replace(",", "")
    try:
        return int(digits)
    except ValueError:
        if "e" in digits.lower() and float(digits).is_integer():
            return int(float(digits))
        raise


_whole.__name__ = "whole number"


def _add_running(parser: argparse.ArgumentParser, default_out: str) -> None:
    parser.add_argument("--out", metavar="DIR", help=f"the results folder (default {default_out})")
    parser.add_argument(
        "--reps", type=_whole, metavar="N", help="the number of replications in each cell"
    )
    parser.add_argument("--seed", type=_whole, metavar="S", help="the seed of the random streams")
    parser.add_argument(
        "--jobs",
        type=int,
        metavar="J",
        help="the number of workers; -2 means all the cores but one (default: all)",
    )
    parser.add_argument(
        "--overwrite", action="store_true", help="replace any results that are already in DIR"
    )


def _add_series(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file",
        metavar="FILE",
        help=(
            "CSV, TSV, a column of numbers, xlsx or Parquet, which may be compressed; "
            "- means standard input"
        ),
    )
    parser.add_argument(
        "--order",
        metavar="P,D,Q",
        help="the AR order, differences and MA order (default: chosen from the data)",
    )
    parser.add_argument("--seasonal", metavar="P,D,Q,S", help="the seasonal order and its period")
    parser.add_argument(
        "--period",
        type=int,
        metavar="S",
        help="the seasonal period, or 1 for none (default: from the dates)",
    )
    parser.add_argument(
        "--log", action="store_true", help="fit the logarithms, and forecast on the original scale"
    )
    parser.add_argument(
        "--mean",
        metavar="RULE",
        help="how to fit the mean: zero, sample or estimate (default: estimate, or zero if D > 0)",
    )
    parser.add_argument(
        "--criterion",
        default="bic",
        metavar="NAME",
        help="the criterion that chooses the order: bic (default), aic, aicc or bayes",
    )
    reading = parser.add_argument_group("reading the file")
    reading.add_argument("--column", metavar="NAME", help="the column's name, or its number from 1")
    reading.add_argument(
        "--where",
        action="append",
        default=[],
        metavar="COLUMN=VALUE",
        help="keep only these rows, if the file holds several series; may be repeated",
    )
    reading.add_argument(
        "--na",
        action="append",
        default=[],
        metavar="CODE",
        help="a code for a missing value, such as -99.99, or none; may be repeated",
    )
    reading.add_argument(
        "--zero",
        action="append",
        default=[],
        metavar="MARK",
        help="a mark that stands for zero, such as a dash; may be repeated",
    )
    reading.add_argument(
        "--missing",
        choices=("refuse", "allow"),
        default="refuse",
        metavar="RULE",
        help="refuse (default) or allow gaps inside the series",
    )
    reading.add_argument(
        "--across",
        action="store_true",
        help="the values run along the rows: under years or months, or line after line",
    )
    reading.add_argument("--sheet", metavar="NAME", help="the sheet of a workbook")
    reading.add_argument(
        "--decimal",
        choices=(".", ",", "point", "comma"),
        metavar="MARK",
        help="point or comma, if no value shows whether 1,234 is about a thousand or about one",
    )
    reading.add_argument(
        "--delimiter",
        metavar="CHAR",
        help="what separates columns: a character, tab, space or none",
    )
    reading.add_argument("--encoding", metavar="NAME", help="the text encoding, such as cp1251")
    reading.add_argument(
        "--skip", type=int, metavar="LINES", help="the number of lines to skip at the top"
    )
    reading.add_argument(
        "--ignore-dates",
        action="store_true",
        help="take the rows as they stand, whatever their dates or index",
    )


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="mcsim", description="Compare estimators of MA and ARMA models by simulation."
    )
    parser.add_argument("--version", action="version", version=f"mcsim {mcsim.__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(
            name, help=summary, description=summary[0].upper() + summary[1:] + "."
        )

    run = command("run", "run or resume a study, and print its tables")
    run.add_argument(
        "study", metavar="STUDY", help="a TOML file, or a bundled study (see mcsim list)"
    )
    _add_running(run, "results/STUDY")
    run.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="replace a key of the study, as in mean=estimate or 'n=[50, 100]'; may be repeated. "
        "The title and the default folder then name the change",
    )
    run.add_argument(
        "--precision",
        type=float,
        metavar="P",
        help="stop a cell once the standard error of its MAPE is below this fraction of it",
    )
    run.add_argument(
        "--summary-only",
        action="store_true",
        default=None,
        help="keep only what the tables need, and not each estimate",
    )
    run.add_argument(
        "--backend",
        metavar="NAME",
        help="threads, or processes if your estimator is mostly Python code",
    )
    run.add_argument(
        "--redo",
        action="append",
        metavar="LABEL",
        help="compute this estimator, statistic, model or distribution again; may be repeated",
    )
    run.add_argument(
        "--reuse",
        action="store_true",
        help="if the study has changed, use the results that still apply, and set the rest aside",
    )
    run.add_argument(
        "--reuse-from",
        action="append",
        metavar="FOLDER",
        help="also use the results in this folder, which is only read; may be repeated",
    )
    run.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    run.add_argument(
        "--shard", metavar="I/K", help="do only the Ith of K shares of the work, counting from 1"
    )
    run.add_argument(
        "--dry-run",
        action="store_true",
        help="check the study, and estimate its time, disk space and memory",
    )

    table = command("table", "print a table of results")
    table.add_argument("folder", metavar="DIR", help="the results folder")
    table.add_argument(
        "--measure",
        metavar="A,B",
        help="the measure to show (default mape), or several, such as bias,sd,rmse; mcsim list "
        "shows them all",
    )
    table.add_argument(
        "--format",
        default="text",
        metavar="NAME",
        help="text (default), markdown, latex, csv or html",
    )
    table.add_argument(
        "--parameter",
        metavar="NAME",
        help="the parameter, such as ma1 or sigma2 (default: every coefficient)",
    )
    table.add_argument(
        "--rows",
        metavar="A,B",
        help="what runs down the rows: factors such as ar1 or n, or model, errors, estimator, "
        "parameter and measure",
    )
    table.add_argument(
        "--columns", metavar="A,B", help="what runs across the columns, as for --rows"
    )
    table.add_argument(
        "--where",
        action="append",
        default=[],
        metavar="FACTOR=LEVEL",
        help="keep one level, such as n=50, several, such as n=50,100, or a range, such as "
        "'n={from=50,to=200}'; may be repeated",
    )
    table.add_argument(
        "--relative-to", metavar="ESTIMATOR", help="divide by this estimator's values"
    )
    table.add_argument(
        "--over",
        action="append",
        metavar="A,B",
        help="average over these: factors such as ma1 or n, or model or errors",
    )
    table.add_argument("--digits", type=int, metavar="D", help="the number of decimals to show")
    table.add_argument(
        "--statistic", metavar="LABEL", help="show this statistic, and not the estimates"
    )
    table.add_argument(
        "--output", metavar="NAME", help="the statistic's output to show, such as reject05"
    )
    table.add_argument("--paired", action="store_true", help="compare the estimators in pairs")
    table.add_argument("--caption", metavar="TEXT", help="the caption of a LaTeX table")
    table.add_argument("--label", metavar="KEY", help="the label of a LaTeX table")
    table.add_argument(
        "--labels",
        action="append",
        nargs=2,
        metavar=("NAME", "TEXT"),
        help="show an estimator, distribution, model or factor under another name, which in LaTeX "
        "is your own markup; may be repeated",
    )
    for part, what in (("se", "standard errors"), ("marks", "marks"), ("notes", "notes")):
        table.add_argument(
            f"--no-{part}", dest=part, action="store_false", help=f"leave out the {what}"
        )

    report = command("report", "write an HTML report of results")
    report.add_argument("folder", metavar="DIR", help="the results folder")
    report.add_argument("--out", metavar="FILE", help="the file to write (default DIR/report.html)")

    fit = command("fit", "fit a model to a series of your own")
    _add_series(fit)
    fit.add_argument(
        "--regressors",
        action="append",
        default=[],
        metavar="A,B",
        help="columns to regress the series on, with ARIMA errors. For --forecast, put their "
        "future values in rows after the series, and leave the series empty there",
    )
    fit.add_argument(
        "--method", default="ml", metavar="NAME", help="an estimator (default ml), or all"
    )
    fit.add_argument(
        "--option",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="an option of the estimator, as in a study",
    )
    fit.add_argument("--forecast", type=int, metavar="H", help="forecast H steps ahead")
    fit.add_argument(
        "--level",
        type=float,
        default=0.95,
        metavar="P",
        help="the level of the confidence and forecast intervals (default 0.95)",
    )
    fit.add_argument(
        "--interval",
        action="append",
        default=[],
        metavar="KIND",
        help="for the estimates: wald, profile, calibrated, bootstrap or posterior (default: the "
        "best that takes about a second). For the forecasts: plug-in (the default), or predictive, "
        "which allows for the uncertainty of the estimates. Repeat it to choose both",
    )
    fit.add_argument("--plot", metavar="FILE", help="draw the fit as PNG, PDF or SVG")
    fit.add_argument("--overwrite", action="store_true", help="replace a plot that exists")
    fit.add_argument(
        "--json", action="store_true", help='print JSON, with the intervals under "interval"'
    )

    compare = command("compare", "find the most accurate estimator for a series of your own")
    _add_series(compare)
    compare.set_defaults(regressors=[], forecast=None)
    _add_running(compare, "results/compare-HASH")
    compare.add_argument(
        "--estimators",
        metavar="A,B",
        help="the estimators to compare (default: one of each family)",
    )

    command("list", "list the studies, estimators, distributions, statistics and measures")
    init = command("init", "write a commented study to edit")
    init.add_argument(
        "file", metavar="FILE", help="the file to write, or the name of a bundled study to copy"
    )
    init.add_argument(
        "--from", dest="original", metavar="STUDY", help="copy this bundled study (see mcsim list)"
    )
    return parser

"""Files in the shape of real downloads, with made-up values, through the command line."""

import json
import re

import pytest
from support import ROOT

import mcsim

FOLDER = ROOT / "tests/data/downloads"


@pytest.fixture
def fit(cli):
    def run(command):
        name, *options = command.split()
        return cli("fit", FOLDER / name, *options, "--order", "0,0,0", "--mean", "sample", "--json")

    return run


@pytest.mark.parametrize(
    ("command", "count", "mean"),
    [
        ("hash-header-two-values.txt --column level", 48, 79.5408),
        ("three-header-rows.csv --column Close", 48, 79.591),
        ("year-period-newest-first.csv", 48, 79.9208),
        ("holiday-dots.csv", 46, 3.01413),
        ("year-by-month.csv --across", 360, 14.8961),
        ("years-across.csv --across --where Country=Land0", 40, 3.052),
        ("years-then-quarters.csv --where step=years", 12, 321.45),
        ("constant-date-column.csv", 48, 79.2783),
        ("date-and-time-columns.csv", 48, 79.2783),
        ("year-dot-month.csv", 48, 79.591),
        ("german-months.csv", 48, 79.1008),
        ("german-months.csv --ignore-dates", 48, 79.1008),
        ("footnote-in-value-column.csv", 48, 79.2783),
        ("blank-row-dates-intact.csv", 48, 80.6108),
        ("series.csv.gz", 48, 80.6108),
    ],
)
def test_a_download_gives_its_values(fit, command, count, mean):
    code, out, err = fit(command)
    assert code == 0, err
    record = json.loads(out)
    assert (record["n"], float(f"{record['mean']:.6g}")) == (count, mean)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("pandas-matrix-header.csv --column 1", "line 1.*may be headings"),
        ("three-header-rows.csv", '"Close", "Volume"'),
        ("panel-int-ds.csv --column y", '"unique_id" holds 3 series.*--where unique_id=H1'),
        ("years-then-quarters.csv", "years, then quarters from line 17"),
        ("sentinel.csv", "-99.99 on lines 12 and 33.*--na -99.99"),
        ("sentinel.csv --na -99.99", "line 12.*--missing allow"),
        ("newest-first-gap.csv", "line 30.*--missing allow"),
        ("year-by-month.csv", "--across"),
        ("years-across.csv", "--across"),
        ("years-across.csv --column 5", "--across"),
        ("years-across.csv --across", "--where Country=Land0"),
        ("panel-int-ds.csv --where unique_id", "COLUMN=VALUE"),
        ("panel-int-ds.csv --where unique_id=H4", 'no row has "H4".*"H1", "H2", "H3"'),
    ],
)
def test_a_download_is_refused_with_safe_advice(fit, command, message):
    code, out, err = fit(command)
    assert (code, out) == (2, "")
    assert re.search(message, err)
    assert "--ignore-dates" not in err
    assert ("--column" in err) == (command == "three-header-rows.csv")


@pytest.mark.parametrize(
    ("command", "warning"),
    [
        ("newest-first-gap.csv --ignore-dates", "newest first"),
        ("panel-int-ds.csv --ignore-dates", "3 series"),
        ("years-then-quarters.csv --ignore-dates", "years, then quarters"),
        ("year-by-month.csv --column Jan", "one value in 12"),
    ],
)
def test_an_option_that_may_mislead_draws_a_warning(fit, command, warning):
    code, _, err = fit(command)
    assert code == 0
    assert re.search(f"Warning: .*{warning}", err)


def test_years_and_periods_that_run_newest_first_start_with_the_oldest():
    assert mcsim.read_series(FOLDER / "year-period-newest-first.csv")[0] == 81.86

"""One series, and ways to write it to a file."""

import io
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd

import mcsim

X = (50 + 5 * np.random.default_rng(0).standard_normal(48)).round(2)
MONTHS = pd.date_range("2015-01", periods=48, freq="MS")
HOURS = pd.date_range("2021-03-01", periods=48, freq="h")
WEEKDAYS = pd.bdate_range("2021-01-04", periods=50)
DAYS = pd.date_range("2020-12-01", periods=48)
NAMES = ",".join(MONTHS[:12].strftime("%b"))


def lines(row, times=MONTHS, values=X):
    """`row` may use the time t, the count i, the value v and another value w."""
    pairs = enumerate(zip(times, values, strict=True), 1)
    return "".join(
        row.format(t=t, i=i, v=v, w=round(X[-i % 48] / 3, 2)) + "\n" for i, (t, v) in pairs
    )


def by_year(mark=",", width=12, end=""):
    rows = enumerate(X.reshape(-1, width), 2015)
    return [mark.join(map(str, [year, *row])) + end + "\n" for year, row in rows]


def changed(values, **cells):
    cells = {int(key.removeprefix("at")): cell for key, cell in cells.items()}
    return [cells.get(row, value) for row, value in enumerate(values)]


def zipped(**members):
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return data.getvalue()


def read(content, **options):
    Path("file").write_bytes(content.encode() if isinstance(content, str) else content)
    return mcsim.read_series("file", **options)


CLEAN = "date,y\n" + lines("{t:%Y-%m},{v}")
QUARTERS = pd.period_range("2015Q1", periods=48, freq="Q")

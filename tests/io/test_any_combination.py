"""A known series, written in a random mixture of forms, is read exactly or refused."""

import gzip
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mcsim

# The frequency, the headings of the time, and its cells.
TIMES = [
    ("MS", ["date"], ["{t:%Y-%m-%d}"]),
    ("MS", ["when"], ["{t:%d/%m/%Y}"]),
    ("MS", ["Month"], ["{t:%b-%Y}"]),
    ("MS", ["Date"], ["{t:%Y.%m}"]),
    ("MS", ["time"], ["{decimal:.3f}"]),
    ("MS", ["Year", "Month"], ["{t.year}", "{t.month}"]),
    ("MS", ["Year", "Period"], ["{t.year}", "M{t:%m}"]),
    ("QS", ["quarter"], ["{t.year}Q{t.quarter}"]),
    ("YS", ["year"], ["{t.year}"]),
    ("7D", ["week"], ["{t:%Y%m%d}"]),
    ("D", ["day"], ["{t:%m/%d/%Y}"]),
    ("B", ["DATE"], ["{t:%Y-%m-%d}"]),
    ("h", ["Date", "Time"], ["{t:%Y-%m-%d}", "{t:%H:%M}"]),
    ("D", ["ds"], ["{count}"]),
]


def write_a_file(rng):
    """Gives the series, and whether it can be read with no option."""

    def sometimes(chance=0.25):
        return rng.random() < chance

    frequency, headings, forms = TIMES[rng.integers(len(TIMES))]
    n = int(rng.integers(30, 70))
    times = pd.date_range(f"{rng.integers(1950, 2020)}-01-01", periods=n, freq=frequency)
    truth = (rng.choice([0, 80]) + rng.standard_normal(n).cumsum()).round(2)
    cells = list(map(str, truth))
    lost, empty, *coded = rng.choice(range(2, n - 2), 4, replace=False)
    dropped, holidays = [lost] * sometimes(), []
    if sometimes():
        cells[empty], truth[empty] = rng.choice([".", "null", "NA", '""']), np.nan
        holidays.append(empty)
    if sometimes():
        cells[coded[0]] = cells[coded[1]] = rng.choice(["-99.99", "-999", "9999", "***"])
        truth[coded] = np.nan
    truth[dropped] = np.nan
    if frequency == "B":
        truth = np.delete(truth, dropped + holidays)

    is_stacked, has_two_columns, is_stamped = sometimes(), sometimes(), sometimes()
    rows = []
    for name in ["A", "B"][: 1 + is_stacked]:
        for row in np.delete(range(n), dropped):
            t = times[row]
            facts = {"t": t, "count": row + 1, "decimal": t.year + (t.month - 1) / 12}
            others = [f"{value:.2f}" for value in rng.normal(30, 1, 2)]
            if row in holidays:  # A value in the other column would show that the day was open.
                others[1] = "NA"
            values = [cells[row] if name == "A" else others[0], others[1]][: 1 + has_two_columns]
            time = [form.format(**facts) for form in forms]
            rows.append((row, [*time, *[name] * is_stacked, *["2024-05-06"] * is_stamped, *values]))
    if sometimes():
        rows.sort(key=lambda row: row[0])
    if sometimes():
        rows.sort(key=lambda row: -row[0])

    mark = rng.choice([",", ";", "\t", " "])
    names = [
        *headings,
        *["id"] * is_stacked,
        *["updated"] * is_stamped,
        "y",
        *["z"] * has_two_columns,
    ]
    body = [mark.join(cells) for _, cells in rows]
    if sometimes():
        body.insert(rng.integers(1, len(body)), "")
    head = [*["Sales of tin, by value"] * sometimes(), "# " * sometimes() + mark.join(names)]
    head += [mark.join(["unit"] * len(names))] * sometimes()
    foot = ["", "Source: the office"] * sometimes()
    data = rng.choice(["\n", "\r\n"]).join([*head, *body, *foot]).encode()
    Path("file").write_bytes(gzip.compress(data) if sometimes() else data)
    return truth, not (is_stacked or has_two_columns or np.isnan(truth).any())


def follow(advice):
    """The first option that a refusal names, as a user who wants y would give it."""
    flag, value = re.search(r"--([a-z-]+)[ =]?([^\s;]*)", advice).groups()
    value = "".join(shlex.split(value.rstrip(".")))
    if flag == "where":
        return {"where": dict([value.split("=")])}
    return {flag.replace("-", "_"): {"column": "y", "ignore-dates": True}.get(flag, value)}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(8))
@pytest.mark.slow
def test_following_the_advice_leads_to_the_series(seed):
    rng = np.random.default_rng(seed)
    for _ in range(40):
        (truth, needs_no_option), options = write_a_file(rng), {}
        while True:
            try:
                series = mcsim.read_series("file", **options)
                break
            except mcsim.InputError as refusal:
                advice = str(refusal)
            assert not needs_no_option, advice
            more = follow(advice)
            assert not more.keys() & options.keys(), advice
            options |= more
        np.testing.assert_array_equal(np.asarray(series), truth)

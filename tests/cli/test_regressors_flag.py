"""`mcsim fit --regressors` gives what Python gives for the same numbers."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mcsim

N, H = 60, 3
RNG = np.random.default_rng(0)
X = np.column_stack([RNG.normal(10, 2, N + H).round(2), np.arange(N + H) % 7 == 0])
Y = (X[:N] @ [1.5, -4] + mcsim.ARMA(ar=[0.5]).simulate(N, rng=1)).round(2)
MONTHS = pd.date_range("2015-01", periods=N + H, freq="MS", name="date")
TABLE = pd.DataFrame({"y": [*Y, *[np.nan] * H], "price": X[:, 0], "sale": X[:, 1]}, MONTHS)
FLAGS = "--column y --regressors price,sale --order 1,0,0 --interval wald"


@pytest.fixture
def fit(cli):
    def run(table, flags=FLAGS, **saving):
        table.to_csv("file.csv", **saving)
        return cli("fit", "file.csv", *flags.split())

    return run


def changed(row, column, value):
    table = TABLE.astype(object)
    table.loc[MONTHS[row], column] = value
    return table


@pytest.mark.parametrize(
    ("table", "saving"),
    [
        (TABLE, {}),
        (TABLE.iloc[::-1], {}),
        (TABLE, {"index": False}),
        (TABLE, {"sep": ";", "decimal": ","}),
        (TABLE.astype({"sale": bool}), {"sep": "\t", "na_rep": "NA"}),
        (TABLE.assign(sale=np.where(X[:, 1], "Yes", "No")), {}),
        (
            TABLE.assign(sale=np.where(X[:, 1], "YES", "no")).iloc[::-1],
            {"sep": " ", "na_rep": "NA"},
        ),
        (TABLE.reindex([*MONTHS, pd.Timestamp("2020-04")]), {}),
    ],
)
def test_the_estimates_and_forecasts_are_pythons(fit, table, saving):
    code, out, err = fit(table, f"{FLAGS} --forecast {H} --json", **saving)
    assert code == 0, err
    record, expected = json.loads(out), mcsim.fit(Y, (1, 0, 0), regressors=X[:N])
    assert record["regressor_names"] == ["price", "sale"]
    assert (record["beta"], record["se"]["beta"]) == (list(expected.beta), list(expected.se.beta))
    assert record["forecast"]["mean"] == list(expected.forecast(H, regressors=X[N:]).mean)


@pytest.mark.parametrize("step", [1, -1])
def test_a_file_with_gaps_agrees_with_its_data_frame(fit, step):
    table = TABLE.drop(MONTHS[[5, 6]]).iloc[::step].copy()
    table.loc[MONTHS[20]] = np.nan
    record = json.loads(fit(table, f"{FLAGS} --missing allow --forecast {H} --json")[1])
    gapped = np.where(np.isin(range(N), [5, 6, 20]), np.nan, Y)
    expected = mcsim.fit(gapped, (1, 0, 0), regressors=X[:N], missing="allow")
    columns = table[["price", "sale"]]
    framed = mcsim.fit(table["y"].dropna(), (1, 0, 0), regressors=columns, missing="allow")
    assert record["beta"] == pytest.approx(expected.beta) == framed.beta
    ahead = expected.forecast(H, regressors=X[N:]).mean
    assert record["forecast"]["mean"] == pytest.approx(ahead)
    assert framed.forecast(H, regressors=columns).mean == pytest.approx(ahead)


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize("horizon", [1, 2])
def test_the_future_rows_are_those_next_to_the_series(fit, step, horizon):
    out = fit(TABLE.iloc[::step], f"{FLAGS} --forecast {horizon} --json")[1]
    expected = mcsim.fit(Y, (1, 0, 0), regressors=X[:N]).forecast(H, regressors=X[N:])
    assert json.loads(out)["forecast"]["mean"] == pytest.approx(expected.mean[:horizon])


@pytest.mark.parametrize(
    ("name", "beta", "loglik", "missing"),
    [("starts-late", 1.93726, -48.690, 3), ("with-gap", 1.92885, -51.245, 1)],
)
def test_a_row_with_no_regressor_is_a_gap_as_in_r(cli, name, beta, loglik, missing):
    path = Path(__file__).parents[1] / "data" / "regressors" / f"{name}.csv"
    flags = "--column sold --regressors price --order 1,0,0 --missing allow --interval wald --json"
    code, out, err = cli("fit", path, *flags.split())
    assert (code, f"with {missing} missing" in err) == (0, True), err
    assert json.loads(out)["beta"] == pytest.approx([beta], abs=1e-4)
    assert json.loads(out)["loglik"] == pytest.approx(loglik, abs=1e-3)


def test_yes_and_no_may_have_gaps_among_them(fit):
    words = np.where(np.arange(N + H) == 4, "NA", np.where(X[:, 1], "Yes", "No"))
    outs = [
        fit(table, f"{FLAGS} --missing allow --json")[1]
        for table in (TABLE.assign(sale=words), changed(4, "y", ""))
    ]
    assert json.loads(outs[0])["beta"] == pytest.approx(json.loads(outs[1])["beta"])


def test_posterior_intervals_with_regressors_draw_a_warning(fit):
    flags = "--column y --order 1,0,0 --method bayes --json"
    for more, warns in (("", False), ("--regressors price", True)):
        _, out, err = fit(TABLE, f"{flags} {more}")
        assert err.count('"posterior" intervals are too narrow') == warns
        assert any("posterior" in each for each in json.loads(out)["warnings"]) == warns
    found = mcsim.fit(Y, (1, 0, 0), "bayes", regressors=X[:N])
    with pytest.warns(UserWarning, match="too narrow"):
        found.interval()


def test_future_weekdays_may_skip_a_holiday(fit):
    days = pd.bdate_range("2021-01-04", periods=N + H + 1).delete(N + 1)
    out = fit(TABLE.set_axis(days).asfreq("D"), f"{FLAGS} --forecast {H} --json")[1]
    forecast = json.loads(out)["forecast"]
    assert forecast["dates"] == list(days[N:].strftime("%F"))
    expected = mcsim.fit(Y, (1, 0, 0), regressors=X[:N]).forecast(H, regressors=X[N:])
    assert forecast["mean"] == list(expected.mean)


def test_the_years_may_be_a_trend_but_a_falling_regressor_is_not_the_time(fit):
    years = pd.DataFrame({"year": range(1950, 1950 + N), "y": Y})
    doses = pd.DataFrame({"dose": range(N, 0, -1), "y": Y})
    for name, table, step in (("year", years, -1), ("dose", doses, 1)):
        flags = f"--regressors {name} --order 1,0,0 --method yule-walker --interval wald --json"
        code, out, err = fit(table.iloc[::step], flags, index=False)
        expected = mcsim.fit(Y, (1, 0, 0), "yule-walker", regressors=table[name].to_numpy())
        assert (code, "newest first" in err) == (0, step < 0)
        assert json.loads(out)["beta"] == list(expected.beta)


def test_the_names_are_printed_and_the_forecast_is_drawn(fit):
    code, out, err = fit(TABLE, f"{FLAGS} --forecast {H} --plot fit.svg")
    assert code == 0, err
    assert re.search(r"price\[t\].*sale\[t\](.|\n)*beta_price(.|\n)*2020-03-01", out)
    assert "lines 62, 63 and 64" in err
    assert "regressed on price, sale" in Path("fit.svg").read_text()


@pytest.mark.parametrize(
    ("table", "flags", "message"),
    [
        (TABLE, "--forecast 4", "--forecast 4 needs.*price and sale in 4 rows.*the file has 3"),
        (TABLE.iloc[:N], "--forecast 1", "the file has none"),
        (TABLE.drop(MONTHS[N + 1]), "--forecast 2", 'line 63: "2020-03-01" follows "2020-01-01"'),
        (changed(N + 1, "price", ""), "--forecast 2", '"price" has no value on line 63'),
        (changed(4, "price", "NA"), "", '"price" has no value on line 6.*--missing allow'),
        (changed(N, "price", ""), "--missing allow --forecast 1", "no value on line 62"),
        (changed(4, "sale", "-"), "--missing allow", "line 6.*--zero=-"),
        (TABLE.assign(sale=np.nan), "--missing allow", '"sale" has no values'),
        (TABLE.assign(sale=np.sin(np.pi * np.arange(N + H))), "", '"sale" is zero.*rounding'),
        (changed(4, "sale", "-"), "", "line 6.*--zero=-"),
        (changed(4, "price", -999), "", '"price", -999 on line 6.*--na -999'),
        (changed(4, "price", "1O.5"), "", '"price", line 6: "1O.5"'),
        (TABLE.assign(sale=1), "", '"sale" is constant.*--mean zero'),
        (TABLE.assign(sale=2 * X[:, 0]), "", '"sale" is collinear with "price"'),
        (TABLE.assign(sale=np.where(X[:, 1], "yes", "perhaps")), "", 'text, such as "perhaps"'),
        (TABLE, "--regressors cost", '--regressors, there is no column "cost"'),
        (TABLE, "--regressors y", '"y" is the series'),
        (TABLE, "--regressors price", '"price" twice'),
        (TABLE, "--regressors date", "holds dates"),
    ],
)
def test_bad_regressors_are_refused_with_the_cause(fit, table, flags, message):
    code, out, err = fit(table, f"{FLAGS} {flags}")
    assert (code, out) == (2, "")
    assert re.search(message, err), err

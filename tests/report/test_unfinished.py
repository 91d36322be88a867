"""The reports and plots of runs that hold only some of their replications."""

from pathlib import Path

import numpy as np
import pytest

import mcsim

KEYS = {"seed": 5, "reps": 2000, "n": 30, "models": {"ma": [0.5]}, "estimators": ["ml", "nls"]}


def test_the_report_of_a_shard_says_that_it_is_unfinished():
    larger = {"n": [30, 80], "models": {"ma": [[0.5, -0.9]]}, "errors": ["normal", "cauchy"]}
    results = mcsim.run(mcsim.Study(**KEYS | larger), "out", shard="1/2")
    assert "This run is unfinished" in Path(results.report()).read_text(encoding="utf-8")


@pytest.mark.parametrize("shard", ["1/2", "2/2"])
def test_plots_draw_the_first_replications_that_a_shard_has(shard):
    # Each shard has one of the two streams.
    study = mcsim.Study(**KEYS | {"reps": 2048, "estimators": "ml"})
    results = mcsim.run(study, "out", shard=shard)
    rows = results.estimates.to_pandas().sort_values("replication")
    assert len(rows) == 1024
    ends = np.concatenate(
        [line.get_xdata() for line in mcsim.plots.zip_plot(results).axes[0].lines[:2]]
    )
    middles = ends.reshape(-1, 3)[:, :2].mean(axis=1)
    np.testing.assert_allclose(np.sort(middles), np.sort(rows.ma1[:1000]), atol=1e-12)


def test_a_report_leaves_out_what_has_no_results_yet():
    mcsim.run(mcsim.Study(**KEYS | {"reps": 20}), "out")
    larger = {
        "reps": 20,
        "n": [20, 30],
        "estimators": ["durbin", "ml", "nls"],
        "statistics": "kpss",
    }
    results = mcsim.run(mcsim.Study(**KEYS | larger), "out", shard="50/50")
    page = Path(results.report()).read_text(encoding="utf-8")
    assert "This run is unfinished: it holds 40 of 160 fits" in page

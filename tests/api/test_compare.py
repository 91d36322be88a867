"""Which estimator to trust for one series."""

import numpy as np
import pytest

import mcsim


def test_compare_prefers_lad_only_for_heavy_tails(cli):
    model = mcsim.ARMA([0.5], mean=3)
    heavy = mcsim.compare(
        model.simulate(300, errors={"name": "t", "df": 1.5}, rng=0), (1, 0, 0), reps=500
    )
    assert heavy.best == ["lad"]

    np.savetxt("normal.txt", x := model.simulate(300, rng=0))
    light = mcsim.compare(x, (1, 0, 0), out="light")
    assert "lad" not in light.best
    row, phi = light.bootstrap["ar1"], light.fit.ar[0]
    assert row.bias == pytest.approx(-(1 + 3 * phi) / 300, abs=4 * row.bias_se)  # Kendall's bias
    assert row.upper - row.lower == pytest.approx(3.92 * np.sqrt((1 - phi**2) / 300), rel=0.1)
    code, out, _ = cli("compare", "normal.txt", "--order", "1,0,0", "--out", "command")
    assert (code, out) == (0, repr(light))
    assert mcsim.load("command").summary == light.results.summary

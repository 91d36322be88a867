import numpy as np
import pytest
import threshold_twin as twin
from numpy.random import SeedSequence

import mcsim
from mcsim.kernels.layout import blocks_for, empty_lanes, from_lanes
from mcsim.models.errors import resolve_errors
from mcsim.models.simulation import Shocks
from mcsim.models.threshold import Regime, ThresholdProcess

REPS, N = 16, 40


def shocks_of(errors="normal"):
    return Shocks(resolve_errors(errors), SeedSequence(1), REPS, N)


def series_of(process, shocks, length=N):
    out = empty_lanes(blocks_for(REPS), length)
    process.simulate(shocks, out, 0)
    return from_lanes(out, REPS)


@pytest.mark.parametrize("seed", range(8))
def test_series_are_those_of_the_plain_recursion(seed):
    rng = np.random.default_rng(seed)

    def regime():
        ar, ma = (tuple(rng.uniform(-0.3, 0.3, rng.integers(0, 4))) for _ in range(2))
        return Regime(rng.normal(), ar, ma)

    low, high = regime(), regime()
    passage = {"threshold": rng.normal(), "delay": int(rng.integers(1, 6))}
    passage |= {"speed": rng.uniform(0.5, 3)} if seed % 2 else {}
    process = ThresholdProcess(low, high, sigma2=4.0, **passage)
    shocks = shocks_of(["normal", {"name": "exponential", "standardize": False}][seed // 4])
    eras = shocks.path(slice(0, blocks_for(REPS)), 0, process._run_in, N)
    errors = 2 * (from_lanes(np.concatenate(list(eras), axis=1), REPS) + shocks.errors.mean)
    model = {"low": low._asdict(), "high": high._asdict()} | passage
    expected = [twin.driven(model, row)[-N:] for row in errors[[0, -1]]]
    np.testing.assert_allclose(series_of(process, shocks)[[0, -1]], expected, 1e-9, 1e-9)


def test_a_continuation_changes_none_of_the_sample():
    process = ThresholdProcess(Regime(1, (0.7,), ()), Regime(0, (-0.4,), (0.3,)))
    longer = series_of(process, shocks_of(), N + 20)
    np.testing.assert_array_equal(longer[:, :N], series_of(process, shocks_of()))


def test_a_series_that_explodes_is_not_a_number():
    process = ThresholdProcess(Regime(0, (1.1,), ()), Regime(0, (1.1,), ()))
    assert np.isnan(series_of(process, shocks_of())).all()


def study_of(low, high, intercept=0):
    model = {"low": {"ar": [low], "intercept": intercept}, "high": {"ar": [high]}}
    return mcsim.Study(n=50, models=model, estimators="threshold-ls")


# Petruccelli and Woolford: stationary if both slopes, and their product, are below 1.
@pytest.mark.parametrize("slopes", [(-2, 0.5), (-1.5, -0.6), (0.9, -5), (1, 0.5, 0.2)])
def test_a_regime_need_not_be_stationary(slopes):
    assert mcsim.run(study_of(*slopes), reps=32).summary["failed"].to_numpy().sum() == 0


@pytest.mark.parametrize("slopes", [(0.5, 1.01), (-1.5, -0.9), (1, 1), (1, 0.5, -0.2)])
def test_a_process_that_does_not_settle_is_refused(slopes):
    with pytest.raises(mcsim.InputError, match=r"explodes|not stationary"):
        study_of(*slopes)

"""ma_from_acov and arma_from_acov, against Ciuiu's and Tovstik's papers."""

import naive
import numpy as np
import pytest

import mcsim

CIUIU = 0.342115783 * np.array(
    [1, 0.2218786615, 0.1816146330, 0.0695587345, 0.0572802457, 0.0293968510]
)
# His Table 1 (Jacobi) and Table 3, with the plus sign.
SOLUTIONS = {
    1: ([0.2340310762], 0.3243509071),
    2: ([0.2000851408, 0.1958517628], 0.3172462245),
    3: ([0.1904482276, 0.1809261397, 0.0747472559], 0.3183680873),
    4: ([0.1906577621, 0.1724122594, 0.0629667196, 0.0615089329], 0.3185956129),
    5: ([0.1902561799, 0.1723723118, 0.0586709948, 0.0554825038, 0.0315553431], 0.3187139079),
}
TOVSTIK = mcsim.ARMA(
    [1.2, -0.9125, 0.596, -0.972575, 1.065045, -0.4761945], [-2.2, 2.79, -1.738, 0.629], 4.0
)
EXACT = ["wilson", "newton", "jacobi", "gauss-seidel", "roots", "polynomial"]
ALL = [*EXACT, "sphere", "sphere-adaptive", "innovations"]


def largest_inverse_root(ma):
    return np.abs(np.roots(np.r_[1, ma])).max()


@pytest.mark.parametrize("q", SOLUTIONS)
@pytest.mark.parametrize("method", EXACT)
def test_ciuius_coefficients_and_variances(method, q):
    found = mcsim.ma_from_acov(CIUIU[: q + 1], method)
    np.testing.assert_allclose(found.ma, SOLUTIONS[q][0], atol=1e-8)
    assert (found.sigma2, found.status) == (pytest.approx(SOLUTIONS[q][1], abs=5e-9), "ok")
    assert found.error < 1e-8


def test_ciuius_iteration_counts():
    def counts(method, **options):
        return [
            mcsim.ma_from_acov(CIUIU[: q + 1], method, **options).iterations for q in range(2, 6)
        ]

    assert counts("jacobi") == [6, 9, 9, 10]
    assert counts("newton") == [3, 3, 3, 3]
    assert counts("jacobi", start="warm") == [6, 8, 9, 10]
    assert mcsim.ma_from_acov(CIUIU, "jacobi", max_iter=2).status == "max_iter"


def test_gauss_seidel_uses_each_new_value_at_once():
    rho = CIUIU[1:] / CIUIU[0]
    theta = np.r_[SOLUTIONS[1][0], np.zeros(4)]
    for k in [*range(5), *range(5)]:  # two sweeps of his eq. 14′
        theta[k] = rho[k] * (1 + theta @ theta) - theta[k + 1 :] @ theta[: 4 - k]
    np.testing.assert_allclose(
        mcsim.ma_from_acov(CIUIU, "gauss-seidel", max_iter=2).ma, theta, atol=1e-9
    )


def test_ciuius_innovations():
    fits = [mcsim.ma_from_acov(CIUIU[: q + 1], "innovations") for q in range(2, 6)]
    np.testing.assert_allclose(
        [f.sigma2 for f in fits], [0.3189671, 0.3189613, 0.3188431, 0.3188351], atol=5e-8
    )
    np.testing.assert_allclose(fits[0].ma, [0.19098, 0.18161], atol=5e-6)
    np.testing.assert_allclose(fits[3].ma, [0.19021, 0.17195, 0.05848, 0.05339, 0.0294], atol=5e-6)


@pytest.mark.parametrize(
    ("method", "q"),
    [
        (m, q)
        for m, top in [("wilson", 12), ("roots", 8), ("polynomial", 5)]
        for q in range(1, top + 1)
    ],
)
def test_a_model_is_recovered_from_its_autocovariances(method, q):
    rng = np.random.default_rng(q)
    models = np.array([naive.random_model(rng, 0, q, 0.9)[1] for _ in range(400)])
    models = models[[largest_inverse_root(ma) < 0.999 for ma in models]]
    found = mcsim.ma_from_acov([3 * naive.acov([], ma, q) for ma in models], method)
    assert len(models) > 50
    assert set(found.status) == {"ok"}
    np.testing.assert_allclose(found.ma, models, atol=1e-5)
    np.testing.assert_allclose(found.sigma2, 3, rtol=1e-5)


@pytest.mark.parametrize(("q", "typical"), [(1, 5e-5), (2, 5e-4), (3, 0.025), (4, 0.07), (5, 0.13)])
def test_the_adaptive_sphere_succeeds_where_uniform_angles_do_not(q, typical):
    batch = np.tile(CIUIU[: q + 1], (200, 1))

    def errors(method):
        found = mcsim.ma_from_acov(batch, method, draws=10_000, rng=0)
        assert max(map(largest_inverse_root, found.ma)) <= 1
        return np.abs(found.ma - SOLUTIONS[q][0]).max(axis=1)

    assert errors("sphere-adaptive").max() < 1e-5
    assert typical / 2 < np.median(errors("sphere")) < typical * 2


def test_a_seed_fixes_the_draws():
    first, again, other = (
        mcsim.ma_from_acov(CIUIU, "sphere", rng=seed, draws=77).ma for seed in (1, 1, 2)
    )
    assert first.tolist() == again.tolist() != other.tolist()


@pytest.mark.parametrize("method", ALL)
@pytest.mark.parametrize(
    "acov",
    [
        [1, 0.7],
        [1, 0, 0.6],
        [2.759, 0.349, 1.525, 0.762, 0.866],
        [5.057, 2.520, 6.086, 3.013, 0.690],
    ],
    ids=["ma1", "ma2", "tovstik-2", "tovstik-3"],
)
def test_autocovariances_of_no_moving_average_give_a_boundary_model(acov, method):
    found = mcsim.ma_from_acov(acov, method)
    assert found.status == "boundary"
    assert largest_inverse_root(found.ma) <= 1 + 1e-7
    implied = found.model.acov(len(acov) - 1)
    assert implied[0] == pytest.approx(acov[0])
    if method != "polynomial":  # the correlations shrink by just enough for the spectrum
        waves = np.cos(np.outer(np.linspace(0, np.pi, 20_001), np.arange(1, len(acov))))
        np.testing.assert_allclose(
            implied[1:], np.array(acov[1:]) * acov[0] / -(2 * waves @ acov[1:]).min(), atol=1e-6
        )


def test_tovstiks_fallback_gives_her_models():
    # Model C of her example 3, where eq. 24 has no real root.
    found = mcsim.ma_from_acov([5.057, 2.520, 6.086, 3.013, 0.690], "polynomial")
    np.testing.assert_allclose(found.ma, np.array([0.050, 0.339, 0.308, 0.072]) / 0.675, atol=5e-3)


@pytest.mark.parametrize("method", ALL)
def test_trailing_zeros_lower_the_order(method):
    found = mcsim.ma_from_acov(
        [[1.25, 0.5, 0, 0], [2, 0, 0, 0], [np.nan, 0, 0, 0], [0, 0, 0, 0]], method, rng=0
    )
    np.testing.assert_allclose(
        found.ma[:2], [[0.4 if method == "innovations" else 0.5, 0, 0], [0, 0, 0]], atol=1e-3
    )
    assert found.status.tolist() == ["ok", "ok", "failed", "failed"]
    assert np.isnan(found.ma[2:]).all()


@pytest.mark.parametrize("method", EXACT)
def test_every_ok_solution_is_invertible_and_solves_the_equations(method):
    rng = np.random.default_rng(0)
    acov = np.array(
        [
            naive.sample_acov(
                naive.simulate(rng, [], naive.random_model(rng, 0, 4)[1], 150, 1)[0], 4
            )
            for _ in range(400)
        ]
    )
    found = mcsim.ma_from_acov(acov, method)
    waves = np.cos(np.outer(np.arange(1, 5), np.linspace(0, np.pi, 20_001)))
    np.testing.assert_array_equal(
        found.status == "boundary", (acov[:, :1] + 2 * acov[:, 1:] @ waves).min(axis=1) < 0
    )
    assert np.mean(found.status == "ok") > 0.1
    for row in np.flatnonzero(found.status == "ok"):
        assert largest_inverse_root(found.ma[row]) < 1
        np.testing.assert_allclose(
            found.sigma2[row] * naive.acov([], found.ma[row], 4),
            acov[row],
            atol=1e-6 * acov[row, 0],
        )


def test_a_diverging_contraction_fails():
    found = mcsim.ma_from_acov(TOVSTIK.sigma2 * naive.acov([], TOVSTIK.ma, 4), "jacobi")
    assert found.status == "failed"
    assert np.isnan([*found.ma, found.sigma2]).all()


@pytest.mark.parametrize("options", [{}, {"h": 10}, {"h": 25}])
def test_tovstiks_example_is_recovered(options):
    acov = TOVSTIK.acov(30)
    assert acov[0] == pytest.approx(39.3185, abs=5e-5)
    found = mcsim.arma_from_acov(acov, p=6, q=4, **options)
    np.testing.assert_allclose(
        np.r_[found.ar, found.ma, found.sigma2], np.r_[TOVSTIK.ar, TOVSTIK.ma, 4], atol=1e-7
    )
    assert (found.status, found.h) == ("ok", options.get("h", found.h))


def test_her_search_finds_the_smallest_order_that_fits():
    assert [
        len(c) for c in vars(mcsim.arma_from_acov(TOVSTIK.acov(30))).values() if np.ndim(c)
    ] == [6, 4]
    found = mcsim.arma_from_acov(mcsim.ARMA([0.5], [0.4]).acov(30))
    np.testing.assert_allclose(np.r_[found.ar, found.ma], [0.5, 0.4])


def test_her_criterion_chooses_h_on_sample_correlations():
    x = TOVSTIK.simulate(500, rng=0)
    acov = naive.sample_acov(x, 30)
    rho, found = acov / acov[0], mcsim.arma_from_acov(acov, 6, 4)
    equations = np.array([[rho[abs(k - j)] for j in range(7)] for k in range(5, found.h + 1)])
    np.testing.assert_allclose(
        found.ar, np.linalg.lstsq(equations[:, 1:], equations[:, 0])[0], atol=1e-9
    )
    implied = found.sigma2 * naive.acov(found.ar, found.ma, 30)
    assert implied[0] == pytest.approx(acov[0])
    assert found.error == pytest.approx(np.sqrt(np.mean((implied / implied[0] - rho) ** 2)))
    assert found.error == min(mcsim.arma_from_acov(acov, 6, 4, h=h).error for h in range(10, 31))
    np.testing.assert_allclose(mcsim.fit(x, (6, 0, 4), "tovstik", "zero").ar, found.ar, atol=1e-8)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mcsim.ma_from_acov([0, 0.5]), "positive"),
        (lambda: mcsim.ma_from_acov([1, np.nan]), "NaN"),
        (lambda: mcsim.ma_from_acov([1] + [0.1] * 6, "polynomial"), "q ≤ 5"),
        (lambda: mcsim.ma_from_acov([1, 0.1], "wilsen"), 'Did you mean "wilson"'),
        (lambda: mcsim.ma_from_acov([1, 0.1], draws=5), "unknown wilson option"),
        (lambda: mcsim.arma_from_acov([1, 0.5, 0.2], 2, 2), "up to lag 4"),
        (lambda: mcsim.arma_from_acov(TOVSTIK.acov(30), 6, 4, h=9), "h must lie"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()

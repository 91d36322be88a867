"""Excerpts and sketches, against sorting everything."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mcsim.study.measures.quantiles import (
    MARGIN,
    Excerpts,
    ExcerptTooShort,
    Sketches,
    quantiles,
    sort_in_place,
    sorted_rows,
)

LEVELS = np.array([0.01, 0.1, 0.5, 0.95])
KINDS = {
    "normal": lambda rng, n: rng.normal(size=n),
    "far from zero": lambda rng, n: rng.normal(-1400, 0.1, n),
    "heavy": lambda rng, n: rng.standard_cauchy(n) ** 5,
    "counts": lambda rng, n: rng.poisson(1, n).astype(float),
    "an atom": lambda rng, n: np.maximum(rng.normal(-0.3, 1, n), 0),
    "with gaps": lambda rng, n: np.where(rng.random(n) < 0.7, np.nan, rng.random(n)),
}
SAMPLES = st.tuples(
    st.sampled_from(list(KINDS)),
    st.lists(st.integers(1, 3000), min_size=1, max_size=9),
    st.integers(0, 99),
)


def pieces_of(kind, sizes, seed):
    rng = np.random.default_rng(seed)
    pieces = [np.sort(KINDS[kind](rng, size)) for size in [50, *sizes]]
    values = np.concatenate(pieces)
    return pieces, values[~np.isnan(values)]


def excerpt(piece):
    return Excerpts.of(piece[None], np.zeros(len(LEVELS), int), LEVELS, MARGIN)


@given(SAMPLES)
def test_excerpts_give_the_exact_quantiles(sample):
    pieces, values = pieces_of(*sample)
    early = Excerpts.pooled([*map(excerpt, pieces[:-1])], LEVELS, MARGIN)
    pooled = Excerpts.pooled([early, excerpt(pieces[-1])], LEVELS, MARGIN)
    found = quantiles(pooled.size, LEVELS, pooled.order_statistics)
    np.testing.assert_allclose(found[:, 0], np.quantile(values, LEVELS), rtol=1e-12, atol=1e-15)


@pytest.mark.parametrize("count", range(1, 30))
def test_extreme_quantiles_of_a_few_values(count):
    values, levels = np.arange(float(count)), np.array([0.01, 0.025, 0.975, 0.99])
    kept = Excerpts.of(values[None], np.zeros(4, int), levels, MARGIN)
    found = quantiles(kept.size, levels, kept.order_statistics)
    np.testing.assert_allclose(found[:, 0], np.quantile(values, levels))
    assert np.isnan(found[:, 1]).all()  # too few values lie beyond them for a standard error


def test_excerpts_of_unlike_pieces_know_that_they_are_too_short():
    unlike = [excerpt(np.arange(5000.0)), excerpt(np.arange(3000.0, 8000))]
    pooled = Excerpts.pooled(unlike, LEVELS, MARGIN)
    with pytest.raises(ExcerptTooShort):
        quantiles(pooled.size, LEVELS, pooled.order_statistics)


@given(SAMPLES, st.integers(1, 40))
def test_sorting_in_lanes_is_numpys(sample, count):
    kind, (length, *_), seed = sample
    rows = KINDS[kind](np.random.default_rng(seed), count * length).reshape(count, length)
    rows[0, 0], rows[-1, -1] = np.inf, -np.inf
    expected = np.sort(rows)
    sort_in_place(rows)
    np.testing.assert_array_equal(rows, expected)


@given(SAMPLES, st.integers(1, 40))
def test_the_sorted_absolute_values_are_numpys(sample, count):
    kind, (length, *_), seed = sample
    rng = np.random.default_rng(seed)
    rows = KINDS[kind](rng, count * (length + 3)).reshape(count, -1)
    rows[0, 0], rows[-1, length - 1] = np.inf, -np.inf
    plain, absolute = rng.permutation(2 * count).reshape(2, count)
    found = sorted_rows(rows, length, plain, absolute, np.empty((2 * count, length)))
    np.testing.assert_array_equal(found[plain], np.sort(rows[:, :length]))
    np.testing.assert_array_equal(found[absolute], np.sort(np.abs(rows[:, :length])))
    assert not np.signbit(found[found == 0]).any()


def naive_sketch(values):
    """The bits dropped, the buckets and their counts, by trying each number of bits in turn."""
    bits = values.view(np.int64)
    keys = np.where(bits < 0, bits ^ (2**63 - 1), bits)
    dropped = next((d for d in range(45) if len(np.unique(keys >> d)) <= 256), 45)
    return dropped, *np.unique(keys >> dropped, return_counts=True)


@given(SAMPLES)
def test_sketches_are_within_their_bound_and_the_same_in_any_order(sample):
    pieces, values = pieces_of(*sample)
    pooled, values = Sketches.empty(3), np.sort(values)
    for piece in [pieces[-1], *pieces[:-1]]:  # the middle sketch gets nothing
        pooled = pooled.merged(Sketches.of(np.stack([piece + 7, piece])), np.array([1, -1, 0]))
    own = slice(*pooled.offsets[:2])
    found = pooled.dropped[0], pooled.buckets[own], pooled.counts[own]
    np.testing.assert_equal(found, naive_sketch(values))
    levels = np.linspace(0, 1, len(values))
    sizes, found = pooled.quantiles(np.zeros(len(values), int), levels)
    assert set(sizes) == {len(values)}
    assert pooled.quantiles(np.array([1, 2]), LEVELS[:2])[0].tolist() == [0, len(values)]
    rounding = 1e-9 * np.gradient(values).clip(1e-300)  # of a level that should be a whole rank
    bound = (0 if sample[0] == "counts" else 2**-7) * abs(values) + rounding
    assert (abs(found[:, 0] - values) <= bound).all()
    if sample[0] == "far from zero":
        np.testing.assert_allclose(found[:, 0], values, atol=0.01)


def test_the_standard_error_of_a_quantile_is_its_spread():
    samples = np.sort(np.random.default_rng(0).exponential(size=(400, 4000)))
    found = np.array([quantiles(np.full(4, 4000), LEVELS, row.take) for row in samples])
    np.testing.assert_allclose(found[..., 1].mean(axis=0), found[..., 0].std(axis=0), rtol=0.12)

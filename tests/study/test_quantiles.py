"""Excerpts and sketches, against sorting everything."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mcsim.study.measures.quantiles import MARGIN, Excerpt, ExcerptTooShort, quantiles
from mcsim.study.measures.sketch import Sketch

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
    return Excerpt.of(np.tile(piece, (len(LEVELS), 1)), LEVELS, MARGIN)


@given(SAMPLES)
def test_excerpts_give_the_exact_quantiles(sample):
    pieces, values = pieces_of(*sample)
    early = Excerpt.pooled([*map(excerpt, pieces[:-1])]).narrowed(LEVELS, MARGIN)
    pooled = Excerpt.pooled([early, excerpt(pieces[-1])])
    found = quantiles(pooled.size, LEVELS, pooled.order_statistics)
    np.testing.assert_allclose(found[:, 0], np.quantile(values, LEVELS), rtol=1e-12, atol=1e-15)


def test_excerpts_of_unlike_pieces_know_that_they_are_too_short():
    pooled = Excerpt.pooled([excerpt(np.arange(5000.0)), excerpt(np.arange(3000.0, 8000))])
    with pytest.raises(ExcerptTooShort):
        quantiles(pooled.size, LEVELS, pooled.order_statistics)


@given(SAMPLES)
def test_a_sketch_is_within_its_bound_and_the_same_in_any_order(sample):
    pieces, values = pieces_of(*sample)
    sketches, values = [*map(Sketch.of, pieces)], np.sort(values)
    pooled = Sketch.pooled([sketches[-1], Sketch.pooled(sketches[:-1])])
    np.testing.assert_equal(tuple(pooled), tuple(Sketch.of(values)))
    found = pooled.order_statistics(np.arange(len(values)))
    np.testing.assert_allclose(found, values, rtol=0 if sample[0] == "counts" else 2**-7)
    if sample[0] == "far from zero":
        np.testing.assert_allclose(found, values, atol=0.01)


def test_the_standard_error_of_a_quantile_is_its_spread():
    samples = np.sort(np.random.default_rng(0).exponential(size=(400, 4000)))
    found = np.array([quantiles(np.full(4, 4000), LEVELS, row.take) for row in samples])
    np.testing.assert_allclose(found[..., 1].mean(axis=0), found[..., 0].std(axis=0), rtol=0.12)

"""The small kernels, against numpy and against explicit matrices."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from lqreg._core import arrays, check_loss, normal_effects, screening, sums

quickly = settings(max_examples=15, derandomize=True, deadline=None)
shapes = st.tuples(st.integers(1, 6), st.sampled_from([1, 7, 1024, 1025, 9001]), st.integers(0, 99))


@quickly
@given(shapes)
def test_sums_equal_numpys(shape):
    p, n, seed = shape
    rng = np.random.default_rng(seed)
    A, w, bounds = (
        rng.normal(size=(p, n)),
        rng.random(n),
        np.r_[0, np.sort(rng.integers(n, size=4)), n],
    )
    x = A[0]
    assert_allclose(sums.check_loss(x, w, 0.2), w @ np.maximum(0.2 * x, -0.8 * x))
    assert_allclose(sums.powers(A, w), [A @ w, A**2 @ w, A**4 @ w])
    assert_allclose(sums.powers(A, None)[1], (A**2).sum(axis=1))
    assert_allclose(sums.lower_gram(A), np.tril(A @ A.T))
    parts = np.split(A * w, bounds[1:-1], axis=1)
    assert_allclose(sums.by_segment(A, w, bounds).T, [part.sum(axis=1) for part in parts])
    below, inside = sums.between(x, w, x[0], x[0] + 1)
    assert_allclose(below, w[x < x[0]].sum())
    assert_array_equal(inside, np.flatnonzero((x >= x[0]) & (x <= x[0] + 1)))
    hinges = np.maximum(x - A[:, :1], 0)
    assert_array_equal(arrays.hinges(x, A[:, 0]), hinges)
    assert_allclose(arrays.linear_spline(x, A[:, 0], A[:, -1]), A[:, -1] @ hinges, atol=1e-12)
    coefs = rng.normal(size=(3, p + 1))
    fits = coefs[:, :1] + coefs[:, 1:] @ (A - A[:, :1])
    found = check_loss.weighted_fits(A.T, A[:, 0].copy(), coefs, w, 2)
    assert_allclose(found, fits * w, atol=1e-12)


@quickly
@given(shapes, st.sampled_from([np.float32, np.float64]))
def test_a_screening_pass_follows_its_formula(shape, dtype):
    p, n, seed = shape
    rng = np.random.default_rng(seed)
    A, step = rng.normal(size=(p, n)).astype(dtype), rng.normal(size=p).astype(dtype)
    base, v, w = *rng.normal(size=(2, n)), rng.random(n)
    moved = v + 1.8 * (base - step @ A - v + v.clip(-0.7, 0.3))
    pulls = screening.relax(A, step, base, w, v, 0.3, 1.8, 2)
    assert_allclose(v, moved, atol=1e-4)
    assert_allclose(pulls, A @ (w * (base - moved + 2 * moved.clip(-0.7, 0.3))), atol=1e-5 * n)


@pytest.mark.parametrize("q", [1, 2, 3, 9])
def test_normal_effects_equal_the_conditional_normal(q):
    rng = np.random.default_rng(q)
    offsets = np.r_[0, np.cumsum(rng.integers(1, 8, 70))]
    Z, L, residuals = (
        rng.normal(size=(q, offsets[-1])),
        rng.normal(size=(q, q)),
        rng.normal(size=offsets[-1]),
    )
    precisions = rng.uniform(0.2, 3, len(residuals))
    found = normal_effects.posterior(Z, offsets, residuals, precisions, L, True, 2)
    for group, rows in enumerate(np.split(np.arange(len(residuals)), offsets[1:-1])):
        A, r = Z[:, rows].T @ L, residuals[rows]
        inverse = np.linalg.inv(A @ A.T + np.diag(1 / precisions[rows]))
        assert_allclose(found[0][group], A.T @ inverse @ r, atol=1e-10)
        assert_allclose(found[1][group], np.eye(q) - A.T @ inverse @ A, atol=1e-10)
        assert_allclose(found[2][rows], inverse @ r / inverse.diagonal(), atol=1e-9)
        assert_allclose(found[3][rows], 1 / inverse.diagonal() - 1 / precisions[rows], atol=1e-9)


@quickly
@given(shapes, st.sampled_from([0, 1, 9]), st.booleans())
def test_medians_equal_those_of_a_sort(shape, decimals, centred):
    p, n, seed = shape
    X = np.random.default_rng(seed).normal(size=(n, p)).round(decimals)
    rows = np.arange(0, n, 2)
    found = arrays.medians_and_distances(X, rows, centred)
    for column, center, distance in zip(X[rows].T, *found, strict=True):
        assert center == np.quantile(column, 0.5, method="lower") * centred
        apart = np.abs(column - center)[column != center]
        assert distance == (np.quantile(apart, 0.5, method="lower") if len(apart) else 0)


@quickly
@given(st.lists(st.sampled_from([1, 2, 10, 96, 97, 300]), max_size=6), st.integers(0, 99))
def test_the_order_in_segments_is_a_stable_sort_by_segment_and_key(sizes, seed):
    segments = np.repeat(np.arange(len(sizes)), sizes)
    keys = np.random.default_rng(seed).normal(size=len(segments)).round(1)
    order = arrays.order_in_segments(keys, np.cumsum([0, *sizes]))
    assert_array_equal(order, np.lexsort([keys, segments]))

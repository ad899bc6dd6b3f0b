"""The small kernels, against numpy and against explicit matrices."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from lqreg._core import (
    arrays,
    band,
    check_loss,
    histories,
    normal_effects,
    normal_rows,
    runs,
    screening,
    sparse_columns,
    sums,
)
from lqreg._core.block_design import BlockDesign

quickly = settings(max_examples=15, derandomize=True, deadline=None)
widths = st.integers(1, 6)
lengths = st.sampled_from([1, 7, 1024, 1025, 9001])  # on both sides of a tile's end
seeds = st.integers(0, 99)


@quickly
@given(widths, lengths, seeds)
def test_sums_equal_numpys(p, n, seed):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(p, n))
    w = rng.random(n)
    x = A[0]
    assert_allclose(sums.check_loss(x, w, 0.2), w @ np.maximum(0.2 * x, -0.8 * x))
    assert_allclose(sums.powers(A, w), [A @ w, A**2 @ w, A**4 @ w])
    _, unweighted_squares, _ = sums.powers(A, None)
    assert_allclose(unweighted_squares, (A**2).sum(axis=1))
    assert_allclose(sums.weighted_gram(A, None), A @ A.T)
    assert_allclose(sums.weighted_gram(A, w), A * w @ A.T)

    cuts = np.sort(rng.integers(n, size=4))
    segments = np.split(A * w, cuts, axis=1)
    by_segment = sums.by_segment(A, w, np.r_[0, cuts, n])
    assert_allclose(by_segment.T, [segment.sum(axis=1) for segment in segments])


@quickly
@given(st.integers(0, 6), lengths, st.sampled_from("CF"), seeds)
def test_gathered_columns_equal_numpys(p, n, layout, seed):
    rng = np.random.default_rng(seed)
    X = np.asarray(rng.normal(size=(n, p)), order=layout)
    rows = rng.integers(n, size=seed)
    assert_array_equal(arrays.gathered_columns(X, rows), X[rows].T)


@quickly
@given(lengths, seeds)
def test_an_interval_includes_its_ends(n, seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    w = rng.random(n)
    low, high = np.sort(x[[0, -1]])
    bracketed = sums.between(x, w, low, high)
    assert_allclose(bracketed.weight_below, w[x < low].sum())
    assert_array_equal(bracketed.inside, np.flatnonzero((x >= low) & (x <= high)))


@quickly
@given(widths, lengths, seeds)
def test_a_linear_spline_is_a_combination_of_hinges(n_knots, n, seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    knots, slopes = rng.normal(size=(n_knots, 2)).T  # neither is contiguous
    hinges = np.maximum(x - knots[:, None], 0)
    assert_array_equal(arrays.hinges(x, knots), hinges)
    assert_allclose(arrays.linear_spline(x, knots, slopes), slopes @ hinges, atol=1e-12)


@quickly
@given(widths, lengths, seeds)
def test_weighted_fits_equal_a_matrix_product(p, n, seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(p, n)).T
    center = rng.normal(size=p)
    w = rng.random(n)
    coefs = rng.normal(size=(3, p + 1))
    design = np.column_stack([np.ones(n), X - center])
    fits = check_loss.weighted_fits(X, center, coefs, w, n_threads=2)
    assert_allclose(fits, coefs @ design.T * w, atol=1e-12)


@quickly
@given(widths, lengths, seeds, st.sampled_from([1, 3]))
def test_gathered_rows_are_those_of_the_stacked_design(p, n, seed, n_copies):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p))
    center = rng.normal(size=p)
    shape = (n_copies, p + 1, 4)
    maps = rng.normal(size=shape) * (rng.random(shape) < 0.5)
    index = rng.integers(n_copies * n, size=300)
    design = np.column_stack([np.ones(n), X - center])
    stacked = np.vstack(design @ maps)
    rows = check_loss.StackedRows(X, center, np.zeros(n), 0.0, None, maps, 0.5, n_threads=2)
    gathered = rows.gather(index)
    assert_allclose(gathered.T, stacked[index], atol=1e-12)


@quickly
@given(widths, lengths, seeds, st.sampled_from([np.float32, np.float64]))
def test_a_screening_pass_follows_its_formula(p, n, seed, dtype):
    """The tolerances are those of single precision."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(p, n)).astype(dtype)
    step = rng.normal(size=p).astype(dtype)
    base = rng.normal(size=n)
    v = rng.normal(size=n)
    w = rng.random(n)
    tau = 0.3
    relaxation = 1.8

    u = v.clip(tau - 1, tau)
    new_v = v + relaxation * (base - step @ A - v + u)
    new_u = new_v.clip(tau - 1, tau)
    targets = w * (base - new_v + 2 * new_u)

    right_side = screening.relax(A, step, base, w, v, tau, relaxation, n_threads=2)
    assert_allclose(v, new_v, atol=1e-4)
    assert_allclose(right_side, A @ targets, atol=1e-5 * n)


@pytest.mark.parametrize("q", [1, 2, 3, 9])
def test_normal_effects_equal_the_conditional_normal(q):
    """The kernel works with q by q matrices, and this test with the rows' covariance V."""
    rng = np.random.default_rng(q)
    offsets = np.r_[0, np.cumsum(rng.integers(1, 8, 70))]
    n = offsets[-1]
    Z = rng.normal(size=(q, n))
    L = rng.normal(size=(q, q))
    residuals = rng.normal(size=n)
    precisions = rng.uniform(0.2, 3, n)
    posterior = normal_effects.posterior(
        Z, offsets, residuals, precisions, L, leave_out=True, n_threads=2
    )
    for group, rows in enumerate(np.split(np.arange(n), offsets[1:-1])):
        A = Z[:, rows].T @ L
        r = residuals[rows]
        error_variances = 1 / precisions[rows]
        V_inverse = np.linalg.inv(A @ A.T + np.diag(error_variances))
        assert_allclose(posterior.means[group], A.T @ V_inverse @ r, atol=1e-10)
        assert_allclose(posterior.covs[group], np.eye(q) - A.T @ V_inverse @ A, atol=1e-10)

        # Given the other rows, row i has the variance 1 / V⁻¹ᵢᵢ, and that times (V⁻¹ r)ᵢ is left.
        variances = 1 / V_inverse.diagonal()
        assert_allclose(posterior.left_out[rows], variances * (V_inverse @ r), atol=1e-9)
        assert_allclose(posterior.left_out_variances[rows], variances - error_variances, atol=1e-9)


def lower_median(values):
    return np.quantile(values, 0.5, method="lower") if len(values) else 0


@quickly
@given(widths, lengths, seeds, st.sampled_from([0, 1, 9]), st.booleans())
def test_medians_equal_those_of_a_sort(p, n, seed, decimals, centred):
    """Rounding makes ties, which the selection treats apart."""
    X = np.random.default_rng(seed).normal(size=(n, p)).round(decimals)
    rows = np.arange(0, n, 2)
    medians = arrays.medians_and_distances(X, rows, centred)
    for j, column in enumerate(X[rows].T):
        center = lower_median(column) if centred else 0
        distances = np.abs(column - center)
        assert medians.centers[j] == center
        assert medians.distances[j] == lower_median(distances[distances > 0])


@quickly
@given(st.lists(st.sampled_from([1, 2, 10, 96, 97, 300]), max_size=6), seeds)
def test_the_order_in_segments_is_a_stable_sort_by_segment_and_key(sizes, seed):
    """Up to 96 keys are ranked by counting, and more by a merge sort."""
    segments = np.repeat(np.arange(len(sizes)), sizes)
    keys = np.random.default_rng(seed).normal(size=len(segments)).round(1)
    order = arrays.order_in_segments(keys, np.cumsum([0, *sizes]))
    assert_array_equal(order, np.lexsort([keys, segments]))


@pytest.mark.parametrize("n_values", [0, 1, 65_537, 400_001])
def test_the_sum_of_squares_takes_each_value_once(n_values):
    """Squares of small integers sum exactly. The longer arrays end in a part of a run."""
    integers = 1 + np.arange(n_values, dtype=np.int64) % 7
    for n_threads in (1, 2):
        assert arrays.sum_of_squares(integers.astype(float), n_threads) == (integers**2).sum()


@quickly
@given(widths, st.sampled_from([0, 1, 400]), st.sampled_from([1, 1025]), seeds)
def test_a_block_design_multiplies_as_its_explicit_matrix(p, n_block, n_later_rows, seed):
    rng = np.random.default_rng(seed)
    sizes = rng.integers(1, 6, n_block)
    block_values = rng.normal(size=sizes.sum())
    R = rng.normal(size=(sizes.sum() + n_later_rows, p))
    B = np.zeros((len(R), n_block))
    B[np.arange(sizes.sum()), np.repeat(np.arange(n_block), sizes)] = block_values
    design = BlockDesign(R.T.copy(), np.r_[0, sizes.cumsum()], block_values)

    theta = rng.normal(size=p + n_block)
    w = rng.random(len(R))
    assert_allclose(design.times(theta), np.c_[R, B] @ theta, atol=1e-12)
    assert_allclose(design.transposed_times(w), w @ np.c_[R, B], atol=1e-11)

    diagonal, cross, complement = design.normal_equations(w)
    assert_allclose(diagonal, w @ B**2)
    assert_allclose(cross, (R.T * w) @ B, atol=1e-12)
    expected = (R.T * w) @ R - (cross / diagonal) @ cross.T
    assert_allclose(np.tril(complement), np.tril(expected), atol=1e-10)

    # With a ridge on R's coefficients, the equations have one solution however few the rows are.
    root = np.asfortranarray(np.linalg.cholesky(expected + np.eye(p)))
    right_side = (w * (np.c_[R, B] @ theta)) @ np.c_[R, B]
    right_side[:p] += theta[:p]
    assert_allclose(design.solve(diagonal, cross, root, right_side), theta, atol=1e-8)


@pytest.mark.parametrize("intercept", [False, True])
def test_chosen_columns_become_rows_in_the_given_order(intercept):
    rng = np.random.default_rng(0)
    columns = sparse.random_array((30, 8), density=0.4, rng=0, format="csc")
    columns.data[::5] = 0  # as centring leaves some entries
    chosen = np.array([1, 2, 6])
    order = rng.permutation(30)
    compressed = sparse_columns.as_rows(
        columns.indptr, columns.indices, columns.data, chosen, order, intercept
    )

    expected = np.c_[np.ones((30, int(intercept))), columns.toarray()[order][:, chosen]]
    rows = sparse.csr_array(compressed, expected.shape)
    assert_array_equal(rows.toarray(), expected)
    assert rows.nnz == np.count_nonzero(expected)
    assert rows.has_sorted_indices


@pytest.mark.parametrize("weighted", [False, True])
def test_standardising_in_place_matches_numpy_and_zeroes_what_hardly_varies(weighted):
    rng = np.random.default_rng(0)
    weights = rng.uniform(0.5, 2, 301) if weighted else None
    # The second row varies by less than the least deviation, and the third by less than its share.
    original = rng.normal([[3], [0], [1e6]], [[2], [1e-5], [0.1]], size=(3, 301))
    values = original.copy()
    centers, stds = sums.standardise(values, weights, 1e-4, 1e-6)

    expected_centers = np.average(original, axis=1, weights=weights)
    deviations = original[0] - expected_centers[0]
    expected_std = np.sqrt(np.mean(deviations**2))
    assert_allclose(centers, expected_centers, rtol=1e-12)
    assert_allclose(stds, [expected_std, np.inf, np.inf], rtol=1e-12)
    assert_allclose(values[0], deviations / expected_std, atol=1e-12)
    assert not values[1:].any()


@pytest.mark.parametrize("group_size", [1, 7, 2_500])
def test_sum_of_log_precisions_survives_vast_products_and_rows_that_are_left_out(group_size):
    """Without residuals, the rows' total is -Σ w log p over the rows whose p is not 0."""
    rng = np.random.default_rng(0)
    n = 2_500
    precisions = 10 ** rng.uniform(-150, 200, n) * (rng.random(n) > 0.1)
    weights = rng.uniform(0.5, 2, n)[np.arange(n) // group_size]
    zeros = np.zeros(n)
    _, total = normal_rows.errors(zeros, zeros, zeros, precisions, zeros, zeros, weights, 1)

    kept = precisions > 0
    assert total == pytest.approx(-weights[kept] @ np.log(precisions[kept]), rel=1e-12)


def test_squares_and_subtractions_keep_to_their_segments():
    rng = np.random.default_rng(0)
    sizes = np.array([3, 1, 0, 5])
    bounds = np.r_[0, np.cumsum(sizes)]
    values = rng.normal(size=(2, 9))
    squares = [(part**2).sum(axis=1) for part in np.split(values, bounds[1:-1], axis=1)]
    np.testing.assert_allclose(sums.squares_by_segment(values, bounds), np.transpose(squares))

    coefs = rng.normal(size=(2, 4))
    factors = rng.normal(size=9)
    expected = values - np.repeat(coefs, sizes, axis=1) * factors
    sums.subtract_by_segment(values, coefs, factors, bounds)
    np.testing.assert_allclose(values, expected)


@quickly
@given(st.integers(0, 6), lengths, seeds)
def test_residuals_equal_numpys(p, n, seed):
    rng = np.random.default_rng(seed)
    design = rng.normal(size=(p, n))
    y = rng.normal(size=n)
    coefs = rng.normal(size=p)
    assert_allclose(arrays.residuals(y, coefs, design, 2), y - coefs @ design, atol=1e-12)


def test_the_arctangent_equals_numpys_at_every_size():
    sizes = np.logspace(-300, 300, 6_001)
    x = np.concatenate([sizes, -sizes, np.linspace(-9, 9, 1_001), [np.inf, -np.inf, np.nan]])
    assert_allclose(arrays.arctan(x), np.arctan(x), rtol=2e-15)


@given(st.lists(st.integers(-3, 3)), st.booleans())
def test_runs_are_found_only_in_sorted_values(values, sort):
    values = np.array(sorted(values) if sort else values, dtype=np.intp)
    bounds = runs.bounds_if_sorted(values)
    if (np.diff(values) < 0).any():
        assert bounds is None
    else:
        _, starts = np.unique(values, return_index=True)
        assert_array_equal(bounds, [*starts, len(values)])


def test_the_rows_of_runs_are_listed_in_their_order():
    rows = runs.rows_in(np.array([7, 0, 3, 1]), np.array([2, 1, 0, 3]))
    assert_array_equal(rows, [7, 8, 0, 1, 2, 3])


def test_a_subsample_has_a_row_in_each_stretch_and_follows_no_period():
    """Rows that alternate between five kinds, in stretches of 10, must give all kinds alike."""
    rows = runs.one_in_each_stretch(10_000, 1_000)
    assert_array_equal(rows // 10, np.arange(1_000))
    assert_allclose(np.bincount(rows % 5), 200, atol=3)


@quickly
@given(widths, lengths, seeds, st.sampled_from([1, 3]))
def test_a_pass_gives_the_loss_of_the_stacked_rows_even_after_pickling(p, n, seed, n_copies):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p))
    center = rng.normal(size=p)
    y = rng.normal(size=n)
    w = rng.random(n_copies * n)
    shape = (n_copies, p + 1, 4)
    maps = rng.normal(size=shape) * (rng.random(shape) < 0.5)
    theta = rng.normal(size=4)
    rows = check_loss.StackedRows(X, center, y, 0.5, w, maps, 0.3, n_threads=2)
    loss, descent, residuals = pickle.loads(pickle.dumps(rows)).evaluate(theta, smoothing=0)

    stacked = np.vstack(np.column_stack([np.ones(n), X - center]) @ maps)
    expected = np.tile(y - 0.5, n_copies) - stacked @ theta
    slopes = w * (0.3 - (expected < 0))
    assert_allclose(residuals, expected, atol=1e-12)
    assert loss == pytest.approx(slopes @ expected)
    assert_allclose(descent, slopes @ stacked, atol=1e-9)


@quickly
@given(lengths, st.integers(1, 9), st.integers(0, 2_000), seeds)
def test_the_size_at_a_rank_is_that_of_a_sorted_sample(n, stride, rank, seed):
    residuals = np.random.default_rng(seed).normal(size=n)
    sizes = np.sort(np.abs(residuals[::stride]))
    assert band.size_at_rank(residuals, stride, rank) == sizes[min(rank, len(sizes) - 1)]


@quickly
@given(st.integers(2, 20), seeds)
def test_the_bands_step_solves_newtons_equations_without_a_repeated_column(p, seed):
    """The last column is the sum of two others. The movement is that of the rows' fits."""
    rng = np.random.default_rng(seed)
    distinct = rng.normal(size=(p, 100))
    design = np.vstack([distinct, distinct[0] + distinct[1]])
    descent = design @ rng.normal(size=100)
    change, movement = band.Curvature(design @ design.T, weight=100, reach=0.3).step(descent)

    curvature = distinct @ distinct.T / (2 * 0.3)
    assert_allclose(change, [*np.linalg.solve(curvature, descent[:p]), 0], atol=1e-12)
    assert movement == pytest.approx(np.sqrt(np.mean((change @ design) ** 2)))


@pytest.mark.parametrize("weights", [None, np.array([2, 0.5, 0.5, 1])])
def test_centred_slopes_count_a_tie_on_neither_side(weights):
    w = np.ones(4) if weights is None else weights
    psi = np.array([0.3, -0.7, 0, 0.3])
    slopes = sums.centred_slopes(np.array([2, -1, -1e-12, 3]), weights, tau=0.3, tie=1e-9)
    assert_allclose(slopes, w * (psi - w @ psi / 4))


def test_a_historys_features_follow_the_manual():
    """The second group has no more rows than its line has columns, so its squares do not count."""
    group_sums = np.array([[5.0, 2.0], [3.0, -6.0], [1.2, -1.5], [37.0, 9.0]])
    features = histories.features(group_sums, np.array([2.0, 3.0]), n_effects=2, typical_variance=4)
    # For the first, sqrt((37 + 2 * 4) / (3 + 2)) is 3, and the typical deviation is 2.
    assert_allclose(features, [[3 / 6, -6 / 3], [1.2 / 6, -1.5 / 3], [(3 - 2) * 2, 0]])

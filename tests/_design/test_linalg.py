"""Ranks and inverses."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, sparse

from lqreg._core.small_matrices import clear_inverse
from lqreg._design.linalg import (
    block_diagonal,
    null_space,
    positive_inverse,
    positive_root,
    positive_solve,
    singular_values,
)
from lqreg._design.scaling import learn_scaling
from lqreg._design.sparse import SparseDesign, SparseRows, dummies
from lqreg._process import numerics


@given(seed=st.integers(0, 10**6), n_levels=st.integers(2, 7), shift=st.sampled_from([0, 1e9]))
def test_a_coefficient_is_undetermined_if_dropping_it_keeps_the_rank(seed, n_levels, shift):
    """Some of a factor's levels have no row. Shifting a column far off must change nothing."""
    rng = np.random.default_rng(seed)
    levels = np.arange(60) % n_levels
    X = np.column_stack([rng.normal(size=60), np.eye(n_levels)[levels, 1:]])
    rows = np.flatnonzero(np.isin(levels, rng.choice(n_levels, 3)))

    design = np.column_stack([np.ones(60), X])[rows]
    ranks = [np.linalg.matrix_rank(np.delete(design, k, axis=1)) for k in range(n_levels + 1)]
    expected = np.equal(ranks, np.linalg.matrix_rank(design))
    X[:, 0] += shift
    assert_array_equal(learn_scaling(X, intercept=True).undetermined_by(X, rows), expected)
    assert_allclose(design @ null_space(design.T).directions, 0, atol=1e-12)


def test_a_block_diagonal_matrix_is_scipys():
    parts = [np.arange(6.0).reshape(2, 3), 7.0, np.empty((0, 2)), np.array([8.0, 9]), np.eye(2)]
    assert_array_equal(block_diagonal(*parts), linalg.block_diag(*parts))


def test_an_indefinite_matrix_gets_a_positive_inverse():
    """The eigenvalues 3 and -1 become 3 and 1, whatever the units of the two parameters."""
    units = np.outer([1e-8, 1e8], [1e-8, 1e8])
    indefinite = np.array([[1, 2], [2, 1]]) * units
    positive = np.array([[2, 1], [1, 2]]) * units
    inverse = np.array([[2, -1], [-1, 2]]) / 3 / units

    root = positive_root(indefinite)
    assert_allclose(root @ root.T, positive)
    assert_allclose(positive_inverse(indefinite), inverse)


@pytest.mark.parametrize(("is_sparse", "threshold"), [(False, 1e-7), (True, 3e-6)])
@pytest.mark.parametrize("factor", [0.3, 3])
def test_the_share_of_its_own_at_which_a_column_is_aliased(is_sparse, threshold, factor):
    """The sparse test works on X'X, so it sees fewer digits than the dense one."""
    x, noise = np.random.default_rng(0).normal(size=(2, 3_000))
    X = np.c_[x, x + factor * threshold * noise]
    with numerics():
        if is_sparse:
            with_factor = sparse.hstack([X, dummies(np.arange(3_000) % 100, 100)], "csr")
            scaling = SparseDesign.of(SparseRows(with_factor), intercept=False).scaling
        else:
            scaling = learn_scaling(X, intercept=True)
    assert len(scaling.aliased) == (factor < 1)


@pytest.mark.parametrize("least_eigenvalue", [1.0, 0.0, -1.0])
def test_a_large_step_is_that_of_the_positive_inverse(least_eigenvalue):
    rng = np.random.default_rng(0)
    axes, _ = np.linalg.qr(rng.normal(size=(30, 30)))
    curvature = axes * np.r_[least_eigenvalue, np.arange(2, 31)] @ axes.T
    gradient = rng.normal(size=30)
    assert_allclose(positive_solve(curvature, gradient), positive_inverse(curvature) @ gradient)


@given(seed=st.integers(0, 10**6), size=st.integers(1, 12))
def test_a_clear_inverse_needs_only_the_lower_half_in_any_units(seed, size):
    rng = np.random.default_rng(seed)
    columns = rng.normal(size=(size, 50))
    gram = columns @ columns.T
    units = np.outer(*[10.0 ** rng.integers(-30, 30, size)] * 2)
    inverse = clear_inverse(np.tril(gram * units), 0, 1e-4)
    assert_allclose(inverse * units, np.linalg.inv(gram), atol=1e-12)
    assert_array_equal(inverse, inverse.T)


@pytest.mark.parametrize(
    "matrix",
    [
        [[1, 2], [2, 1]],
        [[-1, 0], [0, 1]],
        [[1, np.nan], [np.nan, 1]],
        [[1, 0.99999], [0.99999, 1]],
        # Every pivot is clear, but the later columns explain the first almost wholly.
        [[1, 1, 0], [1, 1.001, 0.0316], [0, 0.0316, 1]],
    ],
)
def test_a_matrix_that_is_not_clearly_positive_has_no_clear_inverse(matrix):
    assert clear_inverse(np.array(matrix, dtype=float), 0, 1e-4) is None


@pytest.mark.parametrize("corner", [0, 2])
def test_singular_values_are_those_of_lapack(corner):
    matrix = np.array([[0, 0, 0], [0, -3, 0], [corner, 0, 1]], dtype=float)
    assert_allclose(sorted(singular_values(matrix)), linalg.svdvals(matrix)[::-1], atol=1e-15)

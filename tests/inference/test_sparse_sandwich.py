"""The sparse sandwich's shortcuts, against the dense arrays that they stand for."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from lqreg._process import numerics
from lqreg.inference import _sparse_sandwich
from lqreg.inference._sandwich import effective_df
from lqreg.inference._sparse_sandwich import SparseSandwich, sparse_df

N_ROWS = 200
N_DUMMIES = 40
ROWS = np.arange(N_ROWS)
UNITS = {"rows": ROWS, "the dummies' own": ROWS % N_DUMMIES, "across the dummies": ROWS % 23}


def rows_with_dummies(rng):
    """Three full columns in very different units, and 40 that share no row. One row is empty."""
    full = rng.normal(size=(N_ROWS, 3)) * [1e-6, 1, 1e6]
    dummies = np.eye(N_DUMMIES)[ROWS % N_DUMMIES] * rng.normal(size=(N_ROWS, 1))
    rows = np.hstack([full, dummies])
    rows[0] = 0
    return rows


def summed_by(codes, values):
    return np.eye(codes.max() + 1)[codes].T @ values


@pytest.mark.parametrize("units", UNITS)
def test_the_square_root_has_the_covariance_of_the_influences(units):
    """With a dummy for each unit, the dummies leave only rounding error of the other columns."""
    rng = np.random.default_rng(0)
    scores = summed_by(UNITS[units], rows_with_dummies(rng))
    directions = rng.normal(size=(45, scores.shape[1])) / np.abs(scores).max(axis=0)
    root = SparseSandwich(sparse.csr_array(scores), directions, df=np.inf).square_root()
    influences = scores @ directions.T
    assert_allclose(root.T @ root, influences.T @ influences, atol=1e-10)


@pytest.mark.parametrize("units", UNITS)
@pytest.mark.parametrize("y_unit", [1.0, 1e150])
def test_the_degrees_of_freedom_are_those_of_the_dense_parts(monkeypatch, units, y_unit):
    """They depend neither on threads nor on the response's unit, whose fourth power overflows."""
    rng = np.random.default_rng(1)
    codes = UNITS[units]
    rows = rows_with_dummies(rng)
    scores = summed_by(codes, rows * rng.normal(size=(N_ROWS, 1)))
    near = np.flatnonzero(rng.random(N_ROWS) < 0.7)
    # A mixture of all coefficients, and then each dummy's alone, which few units decide.
    mixtures = rng.normal(size=(5, rows.shape[1])) / np.abs(rows).max(axis=0)
    directions = np.vstack([mixtures, np.eye(rows.shape[1])[3:]])

    curvature = np.zeros((N_ROWS, len(directions)))
    curvature[near] = (rows[near] @ directions.T) ** 2
    expected = effective_df(scores @ directions.T, summed_by(codes, curvature))
    bread_root = sparse.csr_array(rows[near] / np.sqrt(y_unit))
    given_codes = None if units == "rows" else codes
    arguments = (sparse.csr_array(scores), directions * y_unit, bread_root, near, given_codes)
    with numerics():
        df = sparse_df(*arguments, n_threads=1)
        monkeypatch.setattr(_sparse_sandwich, "_THREAD_PAIRS", 0)
        assert_array_equal(sparse_df(*arguments, n_threads=2), df)
    assert_allclose(df, expected, rtol=1e-9)

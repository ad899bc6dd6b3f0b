"""Which coefficients the L1 penalty sets to zero."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import QuantileRegressor

from lqreg import LaplaceQuantileRegressor


@pytest.mark.parametrize("seed", range(3))
def test_tied_data_give_exact_zeros(seed):
    """With ties, rows of data hold a coefficient at zero, and do so only to rounding error."""
    rng = np.random.default_rng(seed)
    X = rng.integers(3, size=(300, 8)).astype(float)
    y = np.round(X[:, 0] - X[:, 1] + rng.normal(size=300))
    model = LaplaceQuantileRegressor(alpha=0.03).fit(X, y)
    expected = QuantileRegressor(alpha=0.03).fit(X, y).coef_
    kept = np.abs(expected) > 1e-9
    assert_allclose(model.coef_, expected, atol=1e-9)
    assert_array_equal(model.coef_ != 0, kept)
    # The other two parameters are the intercept and the scale.
    assert model.n_parameters_ == kept.sum() + 2

"""Clustered errors beside a dummy for each unit of a short panel."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from lqreg import LaplaceQuantileRegressor

pytestmark = pytest.mark.filterwarnings("ignore:.*rest on one of the groups")


def panel(n_units, n_rows, seed):
    """A sparse X of a column that moves with the units' effects, and then their dummies."""
    rng = np.random.default_rng(seed)
    units = np.repeat(np.arange(n_units), n_rows)
    effects = rng.normal(size=n_units)[units]
    x = effects + rng.normal(size=len(units))
    y = x + effects + rng.normal(size=len(units))
    dummies = sparse.csr_array((np.ones(len(units)), (np.arange(len(units)), units)))
    return sparse.csr_array(sparse.hstack([x[:, None], dummies[:, 1:]])), y, units


def slope_error(X, y, tau, **given):
    model = LaplaceQuantileRegressor(tau).fit(X, y)
    return model.summary(X, y, **given).table.loc["x0", "std_error"]


@pytest.mark.parametrize(("n_rows", "tau"), [(5, 0.5), (10, 0.8)])
def test_the_error_of_a_slope_is_its_spread_over_data_sets(n_rows, tau):
    """Powell's plain sandwich is 1.6 times too large here, or more."""
    panels = [panel(100, n_rows, seed) for seed in range(120)]
    slopes = [LaplaceQuantileRegressor(tau).fit(X, y).coef_[0] for X, y, _ in panels]
    errors = [slope_error(X, y, tau, groups=units) for X, y, units in panels[:15]]
    assert 0.8 < np.mean(errors) / np.std(slopes, ddof=1) < 1.25


@pytest.mark.parametrize("clustered", [False, True])
def test_a_dense_design_has_the_error_of_a_sparse_one(clustered):
    """With five rows, each unit's median is at one of them, so both fits are the same."""
    X, y, units = panel(60, 5, seed=0)
    given = {"groups": units} if clustered else {}
    assert_allclose(slope_error(X.toarray(), y, 0.5, **given), slope_error(X, y, 0.5, **given))


def test_absorbed_dummies_give_the_error_of_listed_ones(monkeypatch):
    X, y, units = panel(60, 5, seed=0)
    listed = slope_error(X, y, 0.5, groups=units)

    model = LaplaceQuantileRegressor().fit(X, y)
    monkeypatch.setattr("lqreg.linear.estimator.is_too_wide", lambda sample: True)
    absorbed = model.summary(X, y, groups=units).table
    assert list(absorbed.index) == ["x0"]
    assert_allclose(absorbed["std_error"], listed)


def test_what_the_dummies_take_up_changes_no_error():
    """A shift of y or of x within each unit moves only the dummies' coefficients.

    It also changes by rounding the order of the two rows that one unit has on the fit.
    """
    X, y, units = panel(60, 5, seed=0)
    shifted = X.toarray()
    shifted[:, 0] += 10 * np.cos(units)
    assert_allclose(
        slope_error(shifted, y + 100 * np.sin(units), 0.5, groups=units),
        slope_error(X, y, 0.5, groups=units),
        rtol=1e-6,
    )

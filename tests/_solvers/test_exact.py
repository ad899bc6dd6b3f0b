"""The exact solver, against a linear program."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from support import awkward_data, coefs, loss, lp_loss

from lqreg import LaplaceQuantileRegressor
from lqreg.datasets import _workloads as workloads

TRAITS = ["weights", "ties", "aliased", "heavy", "leverage", "rare", "sorted", "repeated", "factor"]


@pytest.mark.filterwarnings("ignore::lqreg.exceptions.AliasedColumnsWarning")
@pytest.mark.parametrize("sizes", [(2, 60), (60, 1_500), (1_600, 25_000)])
@given(
    data=st.data(),
    p=st.integers(1, 10),
    traits=st.sets(st.sampled_from(TRAITS)),
    tau=st.sampled_from([0.001, 0.02, 0.25, 0.5, 0.77, 0.9, 0.999]),
    seed=st.integers(0, 10**6),
)
def test_loss_equals_the_linear_program(sizes, data, p, traits, tau, seed):
    """The three sizes reach from the bare simplex to Newton's steps on subsamples."""
    n_rows = data.draw(st.integers(*sizes))
    X, y, weights = awkward_data(n_rows, p, traits, seed)
    model = LaplaceQuantileRegressor(tau).fit(X, y, sample_weight=weights)

    w = np.ones(len(y)) if weights is None else weights
    least = lp_loss(np.c_[np.ones(len(y)), X], y, tau, w)
    # Even a perfect fit's residuals have rounding errors, in proportion to the terms in them.
    term_sizes = np.abs(X) @ np.abs(model.coef_) + np.abs(y) + 1
    rounding = 1e-14 * w @ term_sizes
    assert loss(y - model.predict(X), tau, w) <= least * (1 + 1e-9) + rounding


def test_threads_and_memory_layout_change_nothing():
    data = workloads.independent(60_000, 5)
    X = workloads.covariates(data).to_numpy()

    def fitted(X, n_jobs=None):
        return coefs(LaplaceQuantileRegressor(0.9, n_jobs=n_jobs).fit(X, data["y"]))

    expected = fitted(X, n_jobs=1)
    assert_array_equal(fitted(X, n_jobs=2), expected)

    by_rows = np.ascontiguousarray(X)
    with_gaps = np.repeat(X, 2, axis=1)[:, ::2]
    with_negative_stride = X[::-1].copy()[::-1]
    for layout in (by_rows, with_gaps, with_negative_stride):
        assert_allclose(fitted(layout), expected, rtol=1e-12)

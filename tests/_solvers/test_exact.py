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
    X, y, weights = awkward_data(data.draw(st.integers(*sizes)), p, traits, seed)
    model = LaplaceQuantileRegressor(tau).fit(X, y, sample_weight=weights)
    w = np.ones(len(y)) if weights is None else weights
    least = lp_loss(np.c_[np.ones(len(y)), X], y, tau, w)
    # The floor is the rounding error of a perfect fit's residuals.
    floor = 1e-14 * w @ (np.abs(X) @ np.abs(model.coef_) + np.abs(y) + 1)
    assert loss(y - model.predict(X), tau, w) <= least * (1 + 1e-9) + floor


def test_threads_and_memory_layout_change_nothing():
    data = workloads.independent(60_000, 5)
    X, y = workloads.covariates(data).to_numpy(), data["y"]
    first = LaplaceQuantileRegressor(0.9, n_jobs=1).fit(X, y)
    assert_array_equal(coefs(LaplaceQuantileRegressor(0.9, n_jobs=2).fit(X, y)), coefs(first))
    for layout in (np.ascontiguousarray(X), np.repeat(X, 2, axis=1)[:, ::2], X[::-1].copy()[::-1]):
        assert_allclose(
            coefs(LaplaceQuantileRegressor(0.9).fit(layout, y)), coefs(first), rtol=1e-12
        )

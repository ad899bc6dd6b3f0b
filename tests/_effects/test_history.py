"""The sums that make up a group's history."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from lqreg._effects.prediction.history import HistoryRows, HistoryScale


@settings(max_examples=20, derandomize=True, deadline=None)
@given(n_slopes=st.integers(0, 2), seed=st.integers(0, 99))
def test_a_rows_history_is_that_of_its_group_without_it(n_slopes, seed):
    """The closed form for the first row must equal the sums after that row is deleted."""
    rng = np.random.default_rng(seed)
    rows = HistoryRows(
        codes=rng.permutation(np.arange(20) % 4),
        residuals=rng.normal(size=20),
        loadings=rng.normal(size=(n_slopes, 20)),
        stds=rng.uniform(0.5, 2, 20),
    )
    later_rows = HistoryRows(*(values[..., 1:] for values in rows))
    scale = HistoryScale.of(rows)

    closed_form = scale.sums(rows).by_row[:, 0]
    after_deleting = scale.sums(later_rows).by_group[:, rows.codes[0]]
    assert_allclose(closed_form, after_deleting, atol=1e-8)


@pytest.mark.parametrize("columns", [[0, 1], [1]])
def test_a_history_counts_the_intercept_once(columns):
    """The errors have the variance 1. Counting a third column in a line would make it 4 / 3."""
    rng = np.random.default_rng(0)
    codes = np.repeat(np.arange(2_000), 6)
    n_rows = len(codes)
    Z = np.array([np.ones(n_rows), rng.normal(size=n_rows)])
    effects = rng.normal(size=(2, 2_000))
    residuals = (Z * effects[:, codes]).sum(axis=0) + rng.normal(size=n_rows)

    rows = HistoryRows(codes, residuals, loadings=Z[columns], stds=np.ones(n_rows))
    scale = HistoryScale.of(rows)
    pooled = scale.pooled(scale.sums(rows).by_group)
    assert pooled.variance == pytest.approx(1, abs=0.06)

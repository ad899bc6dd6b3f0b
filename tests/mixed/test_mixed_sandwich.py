"""The parts of the mixed model's two sandwiches."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from lqreg import QuantileMixedRegressor
from lqreg._design.covariance import CovarianceStructure
from lqreg._effects.parameter_vector import ParameterVector
from lqreg.datasets import make_clustered
from lqreg.mixed import _inference
from lqreg.mixed._sandwich import with_bounded_coupling


@pytest.mark.parametrize(("correlation", "expected"), [(0.3, 0.3), (0.9, 0.5), (-1.2, -0.5)])
def test_only_a_large_coupling_is_capped(correlation, expected):
    """With 10 groups and 3 parameters the cap is √(10 / 40). β is coupled with θ alone."""

    def bread(coupling):
        return np.array([[4, 6 * coupling, 0], [6 * coupling, 9, 0], [0, 0, 1]])

    vector = ParameterVector(1, CovarianceStructure("full", 1))
    bounded = with_bounded_coupling(bread(correlation), vector, n_groups=10)
    assert_allclose(bounded, bread(expected), atol=1e-12)


@pytest.mark.parametrize("n_slopes", [2, 7])
def test_the_two_sandwiches_agree(n_slopes, monkeypatch):
    """They estimate one bread in different ways. With seven slopes, axes share their secants."""
    data = make_clustered(600, 5, coef=[1] * n_slopes, errors="chi2", random_state=0)
    X = data.filter(like="x")
    model = QuantileMixedRegressor(0.7).fit(X, data["y"], groups=data["id"])

    def std_errors(*, by_sites):
        monkeypatch.setattr(_inference, "needs_site_sandwich", lambda _: by_sites)
        return model.summary(X, data["y"], groups=data["id"]).table["std_error"]

    by_sites = std_errors(by_sites=True)
    by_scores = std_errors(by_sites=False)
    assert not by_sites.equals(by_scores)
    assert_allclose(by_sites, by_scores, rtol=0.1)

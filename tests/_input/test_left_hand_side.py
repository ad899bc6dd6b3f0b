"""A formula whose left-hand side computes the response."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from lqreg import LaplaceQuantileRegressor, plot
from lqreg.datasets import _workloads as workloads

PANEL = workloads.nested(12, 6, 5)
X = PANEL[["x0", "x1"]]
DATA = X.assign(y=np.exp(PANEL["y"] / 4))


@pytest.fixture
def model():
    return LaplaceQuantileRegressor(formula="np.log(y) ~ .").fit(DATA)


def test_it_equals_a_fit_to_the_computed_response(model):
    log_y = np.log(DATA["y"])
    expected = LaplaceQuantileRegressor().fit(X, log_y).score(X, log_y)
    assert_allclose(model.score(DATA), expected)
    assert_allclose(model.score(X, log_y), expected)


def test_a_y_on_another_scale_is_refused(model):
    with pytest.raises(ValueError, match="differ"):
        plot.coverage(model, DATA, DATA["y"])
    with pytest.raises(ValueError, match="differ"):
        model.fit(DATA, DATA["y"])


def test_an_undefined_response_is_not_dropped_as_missing(model):
    with pytest.raises(ValueError, match="undefined"):
        model.set_params(missing="drop").fit(-DATA)

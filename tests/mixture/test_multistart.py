"""Data on which EM's first maximum is not good enough."""

import numpy as np
import pytest
from support import lp_loss

from lqreg import QuantileMixtureRegressor
from lqreg.datasets import make_clustered


def test_the_maximum_does_not_depend_on_the_seed():
    """Classes that stand in for normal effects leave many maxima close together.

    The random starts alone do not always find the best.
    """
    data = make_clustered(40, 4, coef=(1, -1, 1, 0, 0), random_std=(2, 1), random_state=4)
    model = QuantileMixtureRegressor(0.9, G=4, constant_effects=["intercept", "x0"])

    def maximum(seed):
        model.set_params(random_state=seed).fit(data.filter(like="x"), data["y"], groups=data["id"])
        return model.log_likelihood_

    assert abs(maximum(0) - maximum(1)) < 0.01


@pytest.mark.filterwarnings("ignore::lqreg.exceptions.DegenerateFitWarning")
@pytest.mark.parametrize(("size", "seed"), [(2, 38), (2, 146), (3, 216)])
def test_two_classes_end_no_lower_than_one(size, seed):
    """These data have no classes, and EM from the deterministic start ends below the plain fit."""
    data = make_clustered(10, size, random_std=(0.0,), errors="t", random_state=seed)
    X = data[["x0", "x1"]]
    y = data["y"].to_numpy()
    model = QuantileMixtureRegressor(n_init=1).fit(X, y, groups=data["id"])

    # The plain fit's log-likelihood is n (log(τ (1 - τ) / σ) - 1), where σ is its mean loss.
    n = len(data)
    scale = lp_loss(np.c_[np.ones(n), X], y, 0.5) / n
    assert model.log_likelihood_ > n * (np.log(0.25 / scale) - 1) - 1e-6

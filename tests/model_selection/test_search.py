"""The search by information criteria."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn.compose import TransformedTargetRegressor
from sklearn.exceptions import FitFailedWarning
from support import load

from lqreg import QuantileMixedRegressor
from lqreg.exceptions import DegenerateFitWarning
from lqreg.model_selection import InformationCriterionSearch


@pytest.mark.parametrize(
    ("criterion", "best"), [("bic", "diagonal"), ("aic", "diagonal"), ("log_likelihood", "full")]
)
def test_criterion_search(criterion, best, capsys):
    """A correlation raises the likelihood by too little to pay for its parameter."""
    data = load("sleepstudy")
    X = data[["Days", "Subject"]]
    y = data["Reaction"]
    model = QuantileMixedRegressor(random_effects=["intercept", "Days"], group_col="Subject")
    grid = {"covariance": ["identity", "diagonal", "full", "unheard of"]}
    search = InformationCriterionSearch(model, grid, criterion, n_jobs=2, verbose=True)
    with pytest.warns(FitFailedWarning, match="unheard of"):
        search.fit(X, y)

    alone = model.set_params(covariance=best).fit(X, y)
    winner = search.results_.loc[search.best_index_]
    assert search.best_params_ == {"covariance": best}
    assert winner[criterion] == getattr(alone, f"{criterion}_")
    assert winner["rank"] == 1
    assert search.results_["rank"].iloc[-1] == 4
    assert_array_equal(search.predict(X), alone.predict(X))
    assert "4/4" in capsys.readouterr().err


def sleep():
    data = load("sleepstudy")
    return data, data["Reaction"], QuantileMixedRegressor(formula="Days", group_col="Subject")


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({"nK": [5, 9]}, "integrated differently"),
        ({"integration": ["auto", "adaptive"]}, "integrated differently"),
        ({"group_col": ["Subject", "Days"]}, "BIC counts groups"),
    ],
)
def test_likelihoods_that_cannot_be_compared_get_a_warning(grid, message):
    data, y, model = sleep()
    with pytest.warns(DegenerateFitWarning, match=message):
        InformationCriterionSearch(model, grid).fit(data, y)


def test_candidates_on_different_data_are_refused():
    data, y, model = sleep()
    # Each formula loses one row, but not the same one.
    data = data.assign(
        a=np.sin(data.index).where(data.index != 0), b=np.cos(data.index).where(data.index != 1)
    )
    with pytest.raises(ValueError, match="different responses, rows or weights"):
        InformationCriterionSearch(model.set_params(missing="drop"), {"formula": ["a", "b"]}).fit(
            data, y
        )
    with pytest.raises(ValueError, match="same quantile"):
        InformationCriterionSearch(model, {"quantile": [0.3, 0.5]}).fit(data, y)
    with pytest.raises(TypeError, match="transformed y"):
        InformationCriterionSearch(TransformedTargetRegressor(model), {}).fit(data, y)


def test_an_empty_list_of_grids_is_refused():
    data, y, model = sleep()
    with pytest.raises(ValueError, match="param_grid is an empty list"):
        InformationCriterionSearch(model, []).fit(data, y)

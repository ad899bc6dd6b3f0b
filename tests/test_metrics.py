"""The scorers."""

import pickle
from functools import partial
from typing import ClassVar

import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import BaggingRegressor, VotingRegressor
from sklearn.feature_selection import RFE
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression
from sklearn.metrics import d2_pinball_score, mean_pinball_loss
from sklearn.model_selection import GridSearchCV, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from support import MODELS, Model, on_models

from lqreg import (
    LaplaceQuantileRegressor,
    MultiQuantileRegressor,
    QuantileMixedRegressor,
)
from lqreg.metrics import coverage_scorer, log_likelihood_scorer, pinball_scorer
from lqreg.model_selection import WithinGroupKFold


@on_models([kind for kind in MODELS if kind.name != "censored"])  # whose rows are reweighted
def test_scorers(kind):
    """Each agrees with scikit-learn's loss, a count, or the fit's own likelihood."""
    X, y, groups = kind.data()
    model = kind.fit(X, y, groups, 0.8)
    weights = np.linspace(0.5, 2, len(y))
    predicted = model.predict(X, **kind.given(groups))
    scorer = pickle.loads(pickle.dumps(pinball_scorer))
    assert_allclose(
        -scorer(model, X, y, groups=groups, sample_weight=weights),
        mean_pinball_loss(y, predicted, alpha=0.8, sample_weight=weights),
    )
    assert coverage_scorer(model, X, y, groups=groups) == (y <= predicted).mean()
    if kind.has_likelihood:
        assert_allclose(
            log_likelihood_scorer(model, X, y, groups=groups), model.log_likelihood_ / len(y)
        )


def test_several_scorers_with_weights():
    X, y, _ = Model("linear").data()
    search = GridSearchCV(
        Model("linear").new(), {"alpha": [0, 9]}, scoring={"loss": pinball_scorer}, refit="loss"
    )
    assert search.fit(X, y, sample_weight=np.ones(len(y))).best_params_ == {"alpha": 0}


@pytest.fixture
def routing():
    with sklearn.config_context(enable_metadata_routing=True):
        yield


@pytest.mark.parametrize(
    "inner", [lambda model: model, lambda model: make_pipeline(StandardScaler(), model)]
)
@pytest.mark.parametrize("outer", [lambda model: model, FrozenEstimator])
def test_scorers_through_a_transformed_target(inner, outer):
    """The loss is in y's units, and the density of y is that of log y, over y."""
    X, y, _ = Model("linear").data()
    y = np.exp(y / 5)
    wrapped = TransformedTargetRegressor(
        inner(LaplaceQuantileRegressor(0.8)), func=np.log, inverse_func=np.exp
    )
    model = outer(wrapped.fit(X, y))
    plain = LaplaceQuantileRegressor(0.8).fit(X, np.log(y))
    assert_allclose(
        -pinball_scorer(model, X, y), mean_pinball_loss(y, wrapped.predict(X), alpha=0.8)
    )
    assert_allclose(coverage_scorer(model, X, y), 0.8, atol=0.02)
    assert_allclose(
        log_likelihood_scorer(model, X, y), plain.log_likelihood_ / len(y) - np.log(y).mean()
    )


def test_a_decreasing_transformation_is_refused():
    X, y, _ = Model("linear").data()
    model = TransformedTargetRegressor(
        LaplaceQuantileRegressor(0.8), func=np.negative, inverse_func=np.negative
    )
    with pytest.raises(ValueError, match="decreasing"):
        pinball_scorer(model.fit(X, y), X, y)


@pytest.mark.parametrize(
    "wrapper",
    [
        BaggingRegressor,
        RFE,
        lambda model: VotingRegressor([("one", model)]),
        lambda _: LinearRegression(),
    ],
)
def test_other_wrappers_are_refused(wrapper):
    X, y, _ = Model("linear").data()
    with pytest.raises(TypeError, match="needs a fitted lqreg estimator"):
        pinball_scorer(wrapper(LaplaceQuantileRegressor()).fit(X, y), X, y)


class CentreInSites(TransformerMixin, BaseEstimator):
    __metadata_request__transform: ClassVar = {"site": True}

    def fit(self, X, y=None):
        self.fitted_ = True
        return self

    def fit_transform(self, X, y=None, site=None):
        return self.fit(X).transform(X, site)

    def transform(self, X, site=None):
        return X - X.groupby(np.asarray(site)).transform("mean")


@pytest.mark.usefixtures("routing")
@pytest.mark.parametrize(
    "methods", [("fit", "predict", "score"), ("fit", "score"), ("fit", "predict")]
)
@pytest.mark.parametrize("wrap", ["bare", "pipeline", "multi"])
def test_scorers_follow_aliases(methods, wrap):
    """The model's groups are passed as "person", while "groups" holds other labels."""
    X, y, people = Model("mixed").data()
    sites = people % 3
    folds = list(WithinGroupKFold(2).split(X, groups=people))
    params = {"groups": sites, "person": people}
    model = QuantileMixedRegressor(0.8)
    for method in methods:
        getattr(model, f"set_{method}_request")(groups="person")
    if wrap == "pipeline":
        model = make_pipeline(CentreInSites(), model)
        params["site"] = sites
    elif wrap == "multi":
        model = MultiQuantileRegressor(model, [0.8])

    def as_the_model_sees(rows):
        if wrap == "pipeline":
            return CentreInSites().transform(X.iloc[rows], sites[rows])
        return X.iloc[rows]

    expected = []
    for train, test in folds:
        direct = QuantileMixedRegressor(0.8)
        direct.fit(as_the_model_sees(train), y[train], groups=people[train])
        predicted = direct.predict(as_the_model_sees(test), groups=people[test])
        expected.append(-mean_pinball_loss(y[test], predicted, alpha=0.8))

    run = partial(cross_validate, model, X, y, cv=folds, params=params, error_score="raise")
    assert_allclose(run(scoring=pinball_scorer)["test_score"], expected)
    if wrap != "pipeline":
        # Among several scorers, only a declared alias arrives.
        with pytest.raises(ValueError, match="set_score_request"):
            run(scoring={"loss": pinball_scorer})
        aliased = pickle.loads(pickle.dumps(pinball_scorer.set_score_request(groups="person")))
        assert_allclose(run(scoring={"loss": aliased})["test_loss"], expected)


@pytest.mark.usefixtures("routing")
def test_scorers_follow_a_refusal():
    """Groups and weights that the model declines leave the score as it is without them."""
    X, y, people = Model("mixed").data()
    X["id"] = people
    weights = np.linspace(1, 9, len(y))
    model = QuantileMixedRegressor(group_col="id").fit(X, y)
    model.set_predict_request(groups=False).set_score_request(sample_weight=False)
    offered = pinball_scorer(model, X, y, groups=people % 3, sample_weight=weights)
    assert offered == pinball_scorer(model, X, y)


def test_a_misspelt_argument_is_refused():
    X, y, groups = Model("mixed").data()
    with pytest.raises(TypeError, match="'group'"):
        pinball_scorer(Model("mixed").fit(X, y, groups), X, y, group=groups)


@pytest.mark.parametrize("weights", [None, np.arange(1.0, 241)])
def test_score_is_scikit_learns_d2(weights):
    X, y, _ = Model("linear").data()
    model = LaplaceQuantileRegressor(0.3).fit(X, y)
    expected = d2_pinball_score(y, model.predict(X), sample_weight=weights, alpha=0.3)
    assert_allclose(model.score(X, y, weights), expected)

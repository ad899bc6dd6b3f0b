"""Aliases inside wrappers, and the private names of scikit-learn's that routing relies on."""

import ast
import importlib
import inspect
import pkgutil
from pathlib import Path
from typing import ClassVar

import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.metrics import mean_pinball_loss
from sklearn.model_selection import GridSearchCV, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping
from support import Model

import lqreg
from lqreg import LaplaceQuantileRegressor, QuantileMixedRegressor, plot
from lqreg.metrics import pinball_scorer
from lqreg.model_selection import InformationCriterionSearch, WithinGroupKFold


class Shift(TransformerMixin, BaseEstimator):
    """A transformer with metadata of its own, which the estimator after it must not get."""

    __metadata_request__transform: ClassVar = {"shift": True}

    def fit(self, X, y=None):
        self.fitted_ = True
        return self

    def fit_transform(self, X, y=None, shift=None):
        return self.fit(X).transform(X, shift)

    def transform(self, X, shift=None):
        return X.add(np.asarray(shift), axis=0)


@pytest.fixture
def routing():
    with sklearn.config_context(enable_metadata_routing=True):
        yield


def aliased_model():
    """A mixed model that takes its groups as "person", and its weights as "w"."""
    model = QuantileMixedRegressor().set_predict_request(groups="person")
    model.set_fit_request(groups="person", sample_weight="w")
    return model.set_score_request(groups="person", sample_weight="w")


@pytest.mark.usefixtures("routing")
@pytest.mark.parametrize("scoring", [None, pinball_scorer], ids=repr)
@pytest.mark.parametrize("piped", [False, True])
def test_search_over_a_pipeline_scores_with_an_alias(piped, scoring):
    """It has the scores of the bare model, to which scikit-learn itself routes the aliases."""
    X, y, people = Model("mixed").data(20)
    folds = list(WithinGroupKFold(2).split(X, groups=people))
    options = {"cv": folds, "scoring": scoring, "error_score": "raise"}
    params = {"person": people, "w": 1.0 + people % 2}
    shift = np.sin(np.arange(len(y)))
    shifted = X.add(shift, axis=0)
    alone = cross_validate(aliased_model(), shifted, y, params=params, **options)

    if piped:
        search = InformationCriterionSearch(make_pipeline(Shift(), aliased_model()), {})
        searched = cross_validate(search, X, y, params=params | {"shift": shift}, **options)
    else:
        search = InformationCriterionSearch(aliased_model(), {})
        searched = cross_validate(search, shifted, y, params=params, **options)
    assert_allclose(searched["test_score"], alone["test_score"])


@pytest.mark.usefixtures("routing")
def test_a_summary_and_a_plot_take_the_names_that_the_pipeline_takes():
    """They equal those of the bare model, which is given the shifted columns directly."""
    X, y, people = Model("mixed").data(20)
    shift = np.sin(np.arange(len(y)))
    shifted = X.add(shift, axis=0)
    bare = QuantileMixedRegressor().fit(shifted, y, groups=people)
    search = InformationCriterionSearch(make_pipeline(Shift(), aliased_model()), {})
    search.fit(X, y, person=people, shift=shift)

    summary = search.summary(X, y, person=people, shift=shift, confidence=0.8)
    assert_allclose(summary.table, bare.summary(shifted, y, groups=people, confidence=0.8).table)

    ax = plot.coverage(search, X, y, person=people, shift=shift)
    covered = y <= bare.predict(shifted, groups=people)
    assert_allclose(ax.lines[1].get_ydata(), covered.mean())


@pytest.mark.parametrize("is_on", [False, True])
def test_a_search_over_a_pipeline_takes_the_estimators_own_names_too(is_on):
    X, y, people = Model("mixed").data(20)
    weights = 1.0 + people % 2
    with sklearn.config_context(enable_metadata_routing=is_on):
        scaler = StandardScaler()
        if is_on:  # as it does by itself from scikit-learn 1.10
            scaler.set_fit_request(sample_weight=True)
        pipeline = make_pipeline(scaler, QuantileMixedRegressor())
        keyword = "groups" if is_on else "quantilemixedregressor__groups"
        search = InformationCriterionSearch(pipeline, {}).fit(X, y, **{keyword: people})
        score = search.score(X, y, weights, groups=people)
    scaler, model = search.best_estimator_
    assert score == model.score(scaler.transform(X), y, weights, groups=people)


@pytest.mark.usefixtures("routing")
def test_a_router_offers_a_scorer_everything():
    """This fails if scikit-learn stops calling the private ``_route_params``, or changes it."""
    mapping = MethodMapping().add(caller="fit", callee="score")
    router = MetadataRouter(owner="search").add(scorer=pinball_scorer, method_mapping=mapping)
    params = {"groups": [1], "an_alias": [2]}
    assert router.route_params(caller="fit", params=params)["scorer"]["score"] == params


def test_weights_reach_one_of_several_scorers_without_routing():
    """This fails if scikit-learn stops asking by the private name ``_accept_sample_weight``."""
    X, y, _ = Model("linear").data()
    weights = np.linspace(1, 9, len(y))
    train = np.arange(0, len(y), 2)
    test = np.arange(1, len(y), 2)
    model = LaplaceQuantileRegressor()
    search = GridSearchCV(
        model, {}, scoring={"loss": pinball_scorer}, cv=[(train, test)], refit=False
    )
    search.fit(X, y, sample_weight=weights)

    model.fit(X.iloc[train], y[train], sample_weight=weights[train])
    loss = mean_pinball_loss(y[test], model.predict(X.iloc[test]), sample_weight=weights[test])
    assert_allclose(search.cv_results_["mean_test_loss"], -loss)


def is_private(name):
    return name.startswith("_") and not name.startswith("__")


def test_nothing_private_is_imported_from_scikit_learn():
    imported = []
    for path in Path(lqreg.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                imported += [f"{node.module}.{alias.name}" for alias in node.names]
            elif isinstance(node, ast.Import):
                imported += [alias.name for alias in node.names]
    from_sklearn = [name for name in imported if name.startswith("sklearn")]
    assert from_sklearn
    assert not [name for name in from_sklearn if any(map(is_private, name.split(".")))]


def test_no_other_private_method_of_scikit_learns_is_overridden():
    """A new override needs a guard like those above. So does a name that scikit-learn takes up."""
    overridden = set()
    for listing in pkgutil.walk_packages(lqreg.__path__, "lqreg."):
        module = importlib.import_module(listing.name)
        for _, cls in inspect.getmembers(module, inspect.isclass):
            if cls.__module__ != module.__name__:
                continue
            bases = [base for base in cls.__mro__ if base.__module__.startswith("sklearn")]
            inherited = {name for base in bases for name in vars(base) if is_private(name)}
            overridden |= {name for name in inherited if callable(vars(cls).get(name))}
    assert overridden == {"_route_params"}

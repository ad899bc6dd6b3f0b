"""Estimator checks, and groups on their way through scikit-learn's tools."""

import itertools
import warnings

import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn.compose import TransformedTargetRegressor
from sklearn.metrics import make_scorer, mean_pinball_loss
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    cross_val_predict,
    cross_validate,
    permutation_test_score,
)
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils import get_tags
from sklearn.utils.estimator_checks import check_estimator
from support import Model, grouped_models, load

from lqreg import (
    AdditiveQuantileRegressor,
    CensoredQuantileRegressor,
    CountQuantileRegressor,
    DebiasedQuantileMixedRegressor,
    LaplaceQuantileRegressor,
    MultiQuantileRegressor,
    QuantileMixedRegressor,
    QuantileMixtureRegressor,
)
from lqreg.datasets import _workloads as workloads
from lqreg.exceptions import DataWarning, MissingGroupsWarning
from lqreg.metrics import log_likelihood_scorer, pinball_scorer
from lqreg.model_selection import InformationCriterionSearch, WithinGroupKFold

ROUTES = pytest.mark.parametrize(
    ("routing", "column"), [(True, True), (True, False), (False, True), (False, False)]
)


class RoundedCounts(CountQuantileRegressor):
    """scikit-learn's checks give a regressor fractional responses, which counts must refuse."""

    def fit(self, X, y, *, sample_weight=None, offset=None):
        is_float = y is not None and np.asarray(y).dtype.kind == "f"
        return super().fit(
            X,
            np.round(np.asarray(y)) if is_float else y,
            sample_weight=sample_weight,
            offset=offset,
        )


class OneQuantile(MultiQuantileRegressor):
    """The checks expect a flat prediction, where there is a column for each quantile."""

    def predict(self, X, **params):
        return super().predict(X, **params)[:, 0]

    def score(self, X, y):
        return self.estimators_[0].score(X, y) if len(self.predict(X)) else 0


@pytest.mark.parametrize(
    "model",
    [
        LaplaceQuantileRegressor(),
        RoundedCounts(),
        CensoredQuantileRegressor(),
        QuantileMixedRegressor(),
        DebiasedQuantileMixedRegressor(),
        AdditiveQuantileRegressor(),
        QuantileMixtureRegressor(),
        OneQuantile(LaplaceQuantileRegressor(), [0.5]),
        InformationCriterionSearch(LaplaceQuantileRegressor(), {"fit_intercept": [True, False]}),
    ],
    ids=lambda model: type(model).__name__,
)
def test_check_estimator(model):
    with warnings.catch_warnings(action="ignore"):
        results = check_estimator(model, on_fail=None, on_skip=None)
    assert not {one["check_name"]: one["exception"] for one in results if one["status"] == "failed"}
    assert sum(one["status"] == "passed" for one in results) > 30


@pytest.mark.parametrize(
    "inner", [LaplaceQuantileRegressor(missing="drop"), CountQuantileRegressor()]
)
def test_meta_estimators_have_their_estimators_tags(inner):
    for outer in (MultiQuantileRegressor(inner, [0.5]), InformationCriterionSearch(inner, {})):
        assert get_tags(outer).input_tags == get_tags(inner).input_tags
        assert get_tags(outer).target_tags == get_tags(inner).target_tags


def test_a_permutation_test_gets_no_warning_about_the_index():
    X, y, _ = Model("linear").data()
    found = permutation_test_score(LaplaceQuantileRegressor(), X, y, n_permutations=9)
    assert found[0] > found[1].mean()


def by_hand(kind, X, y, groups, folds):
    """Each fold's test rows, and the predictions for them with the groups passed directly."""
    for train, test in folds:
        model = kind.fit(X.iloc[train], y.iloc[train], groups.iloc[train], **options_of(kind))
        yield test, model.predict(X.iloc[test], groups=groups.iloc[test])


def options_of(kind):
    return {"m": 1} if kind.name == "mixture" else {}


@grouped_models
@ROUTES
@pytest.mark.parametrize(
    ("piped", "tool"),
    [
        *itertools.product(
            [False, True], ["search", "cross_validate", "cross_val_predict", "make_scorer", "score"]
        ),
        (True, "two workers"),  # workers are slow to start, and a pipeline is the harder case
    ],
)
def test_groups_arrive_or_are_missed_aloud(kind, routing, column, piped, tool):
    X, y, groups = kind.data(20)
    model = kind.new(group_col="id" if column else None, **options_of(kind))
    model = make_pipeline(FunctionTransformer(), model) if piped else model
    given, passed = (X.assign(id=groups), {}) if column else (X, {"groups": groups})
    cv = WithinGroupKFold(2, group_col="id" if column else None)
    folds = list(by_hand(kind, X, y, groups, cv.split(given, **passed)))
    expected = [-mean_pinball_loss(y.iloc[test], predicted) for test, predicted in folds]
    routed = {"params": passed} if routing else passed

    def run():
        if tool in ("search", "two workers"):
            search = GridSearchCV(
                model,
                {},
                cv=cv,
                scoring=pinball_scorer,
                n_jobs=2 if tool == "two workers" else None,
                error_score="raise",
            )
            return search.fit(given, y, **passed).best_score_, np.mean(expected)
        if tool == "cross_val_predict":
            return cross_val_predict(model, given, y, cv=cv, **routed)[folds[0][0]], folds[0][1]
        if tool == "score":
            direct = kind.fit(X, y, groups, **options_of(kind)).score(X, y, groups=groups)
            return model.fit(given, y, **passed).score(given, y, **passed), direct
        scoring = (
            pinball_scorer
            if tool == "cross_validate"
            else make_scorer(mean_pinball_loss, greater_is_better=False)
        )
        return cross_validate(
            model, given, y, cv=cv, scoring={"loss": scoring}, error_score="raise", **routed
        )["test_loss"], expected

    arrives = (
        column
        or (routing and tool not in ("cross_val_predict", "make_scorer"))
        or (tool == "score" and not piped)
    )
    with sklearn.config_context(enable_metadata_routing=routing):
        if arrives:
            assert_allclose(*run())
        elif kind.name != "additive":  # for which groups are optional; warnings are errors here
            with pytest.raises((MissingGroupsWarning, ValueError), match="groups"):
                run()


@pytest.mark.parametrize("column", [True, False])
def test_grid_over_nK(column):
    data = load("sleepstudy")
    model = QuantileMixedRegressor(group_col="Subject" if column else None)
    with sklearn.config_context(enable_metadata_routing=not column):
        search = GridSearchCV(model, {"nK": [None, 7, 15]}, cv=GroupKFold(3))
        search.fit(
            data[["Days", "Subject"][: 1 + column]], data["Reaction"], groups=data["Subject"]
        )
    assert len(search.best_estimator_.groups_) == 18
    assert len(set(search.cv_results_["mean_test_score"])) == 3


@pytest.mark.filterwarnings("ignore::lqreg.exceptions.DegenerateFitWarning")
def test_held_out_likelihood_finds_classes_and_states():
    data = workloads.latent(500, 8)
    model = QuantileMixtureRegressor(constant_effects=["x0"], n_init=2, random_state=0)
    search = GridSearchCV(
        model,
        {"G": [1, 2, 3], "m": [1, 2, 3]},
        cv=GroupKFold(2),
        scoring=log_likelihood_scorer,
        refit=False,
    )
    with sklearn.config_context(enable_metadata_routing=True):
        search.fit(workloads.covariates(data), data["y"], groups=data["id"], time=data["time"])
    scores = search.cv_results_["mean_test_score"].reshape(3, 3)
    assert scores[1, 1] > max(scores[0].max(), scores[:, 0].max())


def test_wrappers_pass_on_the_requests():
    kind = Model("mixed")
    X, y, groups = kind.data()
    multi = MultiQuantileRegressor(kind.new(), [0.2, 0.8])
    search = InformationCriterionSearch(kind.new(), {"distribution": ["normal", "laplace"]})
    with sklearn.config_context(enable_metadata_routing=True):
        for model in (multi, search):
            for scoring in (None, pinball_scorer):
                results = cross_validate(
                    model,
                    X,
                    y,
                    cv=WithinGroupKFold(2),
                    scoring=scoring,
                    params={"groups": groups},
                    error_score="raise",
                )
                assert np.isfinite(results["test_score"]).all()


def test_a_scorer_does_not_lose_weights_in_silence():
    X, y, _ = Model("linear").data()
    with sklearn.config_context(enable_metadata_routing=True):
        model = (
            LaplaceQuantileRegressor()
            .set_fit_request(sample_weight="w")
            .set_score_request(sample_weight="w")
        )
        with pytest.warns(DataWarning, match="unweighted"):
            cross_validate(model, X, y, params={"w": 1 + y**2}, scoring={"a": pinball_scorer})
        with pytest.raises(TypeError, match="Did you mean 'sample_weight'"):
            pinball_scorer(LaplaceQuantileRegressor().fit(X, y), X, y, sample_wieght=y**2)


def test_a_decreasing_transformation_has_no_likelihood():
    X, y, _ = Model("linear").data()
    model = TransformedTargetRegressor(
        LaplaceQuantileRegressor(), func=np.negative, inverse_func=np.negative
    )
    with pytest.raises(ValueError, match="decreasing"):
        log_likelihood_scorer(model.fit(X, y), X, y)

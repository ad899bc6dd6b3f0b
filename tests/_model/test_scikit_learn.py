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
        if y is not None and np.asarray(y).dtype.kind == "f":
            y = np.round(np.asarray(y))
        return super().fit(X, y, sample_weight=sample_weight, offset=offset)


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
    """None of scikit-learn's checks fails, and they are not all skipped."""
    with warnings.catch_warnings(action="ignore"):
        results = check_estimator(model, on_fail=None, on_skip=None)
    failed = [result for result in results if result["status"] == "failed"]
    passed = [result for result in results if result["status"] == "passed"]
    assert not {result["check_name"]: result["exception"] for result in failed}
    assert len(passed) > 30


@pytest.mark.parametrize(
    "inner", [LaplaceQuantileRegressor(missing="drop"), CountQuantileRegressor()]
)
def test_meta_estimators_have_their_estimators_tags(inner):
    for outer in (MultiQuantileRegressor(inner, [0.5]), InformationCriterionSearch(inner, {})):
        assert get_tags(outer).input_tags == get_tags(inner).input_tags
        assert get_tags(outer).target_tags == get_tags(inner).target_tags


def test_a_permutation_test_gets_no_warning_about_the_index():
    """It shuffles y with its index, which would otherwise look like a misaligned response."""
    X, y, _ = Model("linear").data()
    model = LaplaceQuantileRegressor()
    score, shuffled_scores, _ = permutation_test_score(model, X, y, n_permutations=9)
    assert score > shuffled_scores.mean()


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
    """Each cell of the table in docs/pipelines.md: a direct call's result, or a complaint."""
    X, y, groups = kind.data(20)
    group_col = "id" if column else None
    model = kind.new(group_col=group_col, **options_of(kind))
    if piped:
        model = make_pipeline(FunctionTransformer(), model)
    table = X.assign(id=groups) if column else X
    passed = {} if column else {"groups": groups}
    routed = {"params": passed} if routing else passed

    cv = WithinGroupKFold(2, group_col=group_col)
    folds = list(by_hand(kind, X, y, groups, cv.split(table, **passed)))
    fold_scores = [-mean_pinball_loss(y.iloc[test], predicted) for test, predicted in folds]

    def through_the_tool_and_directly():
        if tool in ("search", "two workers"):
            n_jobs = 2 if tool == "two workers" else None
            search = GridSearchCV(
                model, {}, cv=cv, scoring=pinball_scorer, n_jobs=n_jobs, error_score="raise"
            )
            return search.fit(table, y, **passed).best_score_, np.mean(fold_scores)
        if tool == "cross_val_predict":
            test, predicted = folds[0]
            return cross_val_predict(model, table, y, cv=cv, **routed)[test], predicted
        if tool == "score":
            direct = kind.fit(X, y, groups, **options_of(kind)).score(X, y, groups=groups)
            return model.fit(table, y, **passed).score(table, y, **passed), direct
        scorer = pinball_scorer
        if tool == "make_scorer":
            scorer = make_scorer(mean_pinball_loss, greater_is_better=False)
        results = cross_validate(
            model, table, y, cv=cv, scoring={"loss": scorer}, error_score="raise", **routed
        )
        return results["test_loss"], fold_scores

    is_routed = routing and tool not in ("cross_val_predict", "make_scorer")
    is_direct = tool == "score" and not piped
    with sklearn.config_context(enable_metadata_routing=routing):
        if column or is_routed or is_direct:
            assert_allclose(*through_the_tool_and_directly())
        elif kind.name != "additive":  # for which groups are optional; warnings are errors here
            with pytest.raises((MissingGroupsWarning, ValueError), match="groups"):
                through_the_tool_and_directly()


@pytest.mark.parametrize("column", [True, False])
def test_grid_over_nK(column):
    """The refit knows all 18 subjects, and each grid of nodes gives a likelihood of its own."""
    data = load("sleepstudy")
    X = data[["Days", "Subject"]] if column else data[["Days"]]
    model = QuantileMixedRegressor(group_col="Subject" if column else None)
    with sklearn.config_context(enable_metadata_routing=not column):
        grid = {"nK": [None, 7, 15]}
        search = GridSearchCV(model, grid, cv=GroupKFold(3), scoring=log_likelihood_scorer)
        search.fit(X, data["Reaction"], groups=data["Subject"])
    assert len(search.best_estimator_.groups_) == 18
    scores = np.sort(search.cv_results_["mean_test_score"])
    assert np.diff(scores).min() > 1e-6  # more than rounding error


@pytest.mark.filterwarnings("ignore::lqreg.exceptions.DegenerateFitWarning")
def test_held_out_likelihood_finds_classes_and_states():
    """The data have two of each, so G = m = 2 beats every candidate that lacks either."""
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
    """Groups that failed to arrive would give a warning, which is an error here."""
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

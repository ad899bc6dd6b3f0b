"""Estimator checks, searches, scorers and splitters."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import FitFailedWarning
from sklearn.metrics import make_scorer, mean_pinball_loss
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_predict, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.estimator_checks import check_estimator
from support import Model, every_model, grouped_models, load

from benchmarks import workloads
from lqreg import MultiQuantileRegressor, QuantileMixedRegressor, QuantileMixtureRegressor
from lqreg.exceptions import MissingGroupsWarning
from lqreg.metrics import coverage_scorer, log_likelihood_scorer, pinball_scorer
from lqreg.model_selection import InformationCriterionSearch, LastOccasionsSplit, WithinGroupKFold

ROUTES = pytest.mark.parametrize(
    ("routing", "column"), [(True, True), (True, False), (False, True), (False, False)]
)


@pytest.mark.parametrize("name", ["linear", "counts", "mixed", "mixture"])
def test_check_estimator(name):
    model = type(Model(name).new())()
    with warnings.catch_warnings(action="ignore"):
        results = check_estimator(model, on_fail=None, on_skip=None)
    failures = {
        result["check_name"]: result["exception"]
        for result in results
        if result["status"] == "failed"
        and not (
            name == "counts"
            and "y must hold counts" in f"{result['exception']}{result['exception'].__cause__}"
        )
    }
    assert not failures
    assert sum(result["status"] == "passed" for result in results) > 30


def by_hand(kind, X, y, groups, folds):
    """Each fold's test rows, and the predictions for them with the groups passed directly."""
    for train, test in folds:
        model = kind.fit(X.iloc[train], y.iloc[train], groups.iloc[train], **options_of(kind))
        yield test, model.predict(X.iloc[test], groups=groups.iloc[test])


def options_of(kind):
    return {"m": 1} if kind.name == "mixture" else {}


@grouped_models
@ROUTES
@pytest.mark.parametrize("piped", [False, True])
@pytest.mark.parametrize(
    "tool", ["search", "two workers", "cross_validate", "cross_val_predict", "make_scorer", "score"]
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
        else:  # warnings are errors here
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


@every_model
def test_scorers(kind):
    X, y, groups = kind.data()
    model, weights = kind.fit(X, y, groups, 0.8), np.linspace(0.5, 2, len(y))
    predicted = model.predict(X, **kind.given(groups))
    scorer = pickle.loads(pickle.dumps(pinball_scorer))
    assert_allclose(
        -scorer(model, X, y, groups=groups, sample_weight=weights),
        mean_pinball_loss(y, predicted, alpha=0.8, sample_weight=weights),
    )
    assert coverage_scorer(model, X, y, groups=groups) == (y <= predicted).mean()
    if kind.name != "counts":
        assert_allclose(
            log_likelihood_scorer(model, X, y, groups=groups), model.log_likelihood_ / len(y)
        )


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


def test_within_group_folds():
    groups = np.random.default_rng(0).permutation(np.repeat(np.arange(9), np.arange(1, 10)))
    folds = list(WithinGroupKFold(3).split(np.ones((45, 1)), groups=groups))
    assert_array_equal(np.sort(np.concatenate([test for _, test in folds])), np.arange(45))
    for train, test in folds:
        assert not set(train) & set(test)
        assert (np.abs(np.bincount(groups[test], minlength=9) - np.arange(1, 10) / 3) < 1).all()


def test_last_occasions():
    frame = pd.DataFrame(
        {"id": list("aaaabbc"), "day": pd.to_datetime([4, 1, 3, 2, 9, 8, 5], unit="D")}
    )
    splits = LastOccasionsSplit(2, group_col="id", time_col="day").split(frame)
    assert [(list(train), list(test)) for train, test in splits] == [
        ([1, 3, 5, 6], [2]),
        ([1, 2, 3, 5, 6], [0, 4]),
    ]
    with pytest.raises(ValueError, match="needs groups"):
        next(LastOccasionsSplit().split(frame))


@pytest.mark.parametrize(
    ("criterion", "best"), [("bic", "diagonal"), ("aic", "diagonal"), ("log_likelihood", "full")]
)
def test_criterion_search(criterion, best, capsys):
    data = load("sleepstudy")
    X, y, model = (
        data[["Days", "Subject"]],
        data["Reaction"],
        QuantileMixedRegressor(random_effects=["intercept", "Days"], group_col="Subject"),
    )
    grid = {"covariance": ["identity", "diagonal", "full", "unheard of"]}
    with pytest.warns(FitFailedWarning, match="unheard of"):
        search = InformationCriterionSearch(model, grid, criterion, n_jobs=2, verbose=True).fit(
            X, y
        )
    alone = model.set_params(covariance=best).fit(X, y)
    assert search.best_params_ == {"covariance": best}
    assert search.results_.loc[search.best_index_, [criterion, "rank"]].tolist() == [
        getattr(alone, f"{criterion}_"),
        1,
    ]
    assert_array_equal(search.predict(X), alone.predict(X))
    assert "4/4" in capsys.readouterr().err


def test_several_scorers_with_weights():
    X, y, _ = Model("linear").data()
    search = GridSearchCV(
        Model("linear").new(), {"alpha": [0, 9]}, scoring={"loss": pinball_scorer}, refit="loss"
    )
    assert search.fit(X, y, sample_weight=np.ones(len(y))).best_params_ == {"alpha": 0}

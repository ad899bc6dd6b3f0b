"""Covariates that predict a group's class."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special
from sklearn.linear_model import LogisticRegression
from support import enumerate_paths, loss

from lqreg import QuantileMixtureRegressor, plot
from lqreg.datasets._workloads import predicted_classes as panel
from lqreg.exceptions import AliasedColumnsWarning, DegenerateFitWarning
from lqreg.mixture import _membership
from lqreg.mixture._chain import LatentProcess
from lqreg.mixture._coefficients import matching_order
from lqreg.mixture._design import MixtureParameters

TRUTH = np.array([[0, 0, 0], [-0.5, 1.5, 1], [0.5, -1, 0]])


def mixture(quantile=0.5, **options):
    defaults = {"formula": "y ~ x0", "class_covariates": ["age", "arm"], "group_col": "id"}
    return QuantileMixtureRegressor(quantile, **defaults | {"G": 3, "n_init": 1} | options)


def priors(model, data):
    design = np.c_[np.ones(len(data)), data["age"], data["arm"] == "b"]
    return special.softmax(design @ model.class_coef_.T, axis=1)


@pytest.mark.filterwarnings("ignore::lqreg.exceptions.DegenerateFitWarning")
@pytest.mark.parametrize("m", [1, 2])
def test_the_likelihood_is_a_sum_over_classes_and_paths(m):
    data = panel(40, 4, TRUTH).sample(frac=0.8, random_state=0)
    weights = 1 + data["id"] % 3
    model = mixture(0.3, m=m, time_col="time").fit(data, group_weight=weights)
    total, posteriors, average = 0, [], 0
    for label, rows in data.sort_values("time").groupby("id"):
        locations = model.predict_components(rows).transpose(1, 2, 0)
        joint = enumerate_paths(locations, rows["y"].to_numpy(), rows["time"].to_numpy(), model)[1]
        joint = special.logsumexp(joint, axis=1) + np.log(
            priors(model, rows)[0] / model.class_prob_
        )
        total += (1 + label % 3) * special.logsumexp(joint)
        average += (1 + label % 3) * priors(model, rows)[0]
        posteriors.append(special.softmax(joint))
    assert_allclose(
        [model.log_likelihood_, model.log_likelihood(data, group_weight=weights)], total
    )
    assert_allclose(model.class_posterior_, posteriors, atol=1e-9)
    assert_allclose(model.posteriors(data).class_posterior, posteriors, atol=1e-9)
    assert_allclose(model.class_prob_, average / average.sum())
    assert model.n_parameters_ == mixture(m=m, class_covariates=()).fit(data).n_parameters_ + 4


@settings(max_examples=8, derandomize=True, deadline=None)
@example(28, 0, 3)  # where the search with covariates alone ends below the plain model
@given(st.integers(0, 999), st.sampled_from([0, 1, 50]), st.sampled_from([2, 3]))
def test_the_likelihood_never_falls_and_holds_the_plain_model(seed, strength, G):
    data = panel(30, 3, strength * TRUTH, gap=1.5, seed=seed)
    with warnings.catch_warnings(action="ignore"):
        values = [
            mixture(G=G, max_iter=k).fit(data).log_likelihood_ for k in (1, 2, 3, 4, 6, 9, 999)
        ]
        plain = mixture(G=G, class_covariates=()).fit(data).log_likelihood_
    assert np.diff(values).min() > -1e-9
    assert values[-1] > plain - 1e-9


def test_the_m_step_is_a_weighted_logistic_regression():
    rng = np.random.default_rng(0)
    design, weights = np.c_[np.ones(300), rng.normal(size=(300, 2))], rng.uniform(1, 3, 300)
    posterior, logit = special.softmax(design @ TRUTH.T + rng.normal(size=(300, 3)), 1), 0.0 * TRUTH
    for _ in range(5):
        logit = _membership.improve(design, weights, posterior, logit)
    peer = LogisticRegression(C=np.inf, fit_intercept=False, tol=1e-10).fit(
        np.repeat(design, 3, axis=0),
        np.tile([0, 1, 2], 300),
        (weights[:, None] * posterior).ravel(),
    )
    assert_allclose(logit - logit[0], peer.coef_ - peer.coef_[0], atol=1e-4)


def test_coefficients_are_recovered_and_new_groups_gain():
    train, test = panel(3_000, 5, TRUTH), panel(3_000, 1, TRUTH, seed=1).eval("id = id + 9000")
    model, plain = (
        mixture(0.5, n_init="auto", random_state=0, **options).fit(train)
        for options in ({}, {"class_covariates": ()})
    )
    assert list(model.class_coef_names_) == ["intercept", "age", "arm[T.b]"]
    assert_allclose(model.class_coef_, TRUTH, atol=0.2)
    assert_allclose(special.softmax(plain.class_coef_[:, 0]), plain.class_prob_)
    ours, theirs = (test["y"] - one.predict(test) for one in (model, plain))
    assert loss(ours, 0.5) < 0.85 * loss(theirs, 0.5)
    assert_allclose(
        (ours < 0).groupby(pd.qcut(test["age"], 3), observed=True).mean(), 0.5, atol=0.05
    )
    known = model.condition_on(test)
    assert_allclose(known.class_posterior_[3_000:], model.posteriors(test).class_posterior)


def test_the_bootstrap_has_the_log_odds():
    data = panel(300, 5, TRUTH)
    summary = mixture().fit(data).summary(data, n_resamples=60, random_state=0)
    spread = np.std(
        [mixture().fit(panel(300, 5, TRUTH, seed=k)).class_coef_[1:] for k in range(40)], 0
    )
    rows = summary.table.filter(like="class_coef", axis=0)
    assert rows.index[1] == "class_coef[1, age]"
    assert_allclose(rows["std_error"], spread.ravel(), rtol=0.45)
    tests = pickle.loads(pickle.dumps(summary)).term_tests()
    assert tests.loc["class_coef[age]", "df"] == 2
    assert tests.loc["class_coef[age]", "p_value"] < 1e-4
    assert "Log odds against class 0" in repr(summary)


def test_classes_that_look_alike_are_matched_by_their_covariates():
    design, logit = np.c_[np.ones(9), np.linspace(-1, 1, 9)], np.array([[0, -2], [0, 2.0]])
    one, other = (
        MixtureParameters(np.zeros((2, 1, 1)), LatentProcess(np.ones(2) / 2, None, None, rows), 1)
        for rows in (logit, logit[::-1])
    )
    assert_array_equal(matching_order(one, other, design).classes, [1, 0])


@pytest.mark.parametrize("kind", ["continuous", "arm", "one group"])
def test_separation(kind):
    data = panel(100, 5, 1e6 * np.array([[0, 0, 0], [0, 1, 0]]), gap=8)
    data["w"] = {"continuous": data["age"], "arm": data["age"] > 0, "one group": data["id"] == 0}[
        kind
    ]
    with pytest.warns(DegenerateFitWarning, match="separate the classes"):
        model = mixture(G=2, class_covariates=["w"]).fit(data)
    assert model.converged_
    assert np.abs(model.class_coef_).max() < 40
    assert_array_equal(model.posteriors(data).classes, data.groupby("id")["age"].first() > 0)
    with pytest.warns(DegenerateFitWarning) as caught:
        summary = model.summary(data, n_resamples=10, random_state=0)
    assert "not to be trusted" in str(caught[-1].message)
    assert summary.replicates["class_coef[1, w]"].isna().any() == (kind == "one group")


def test_a_covariate_that_varies_within_a_group():
    data = panel(50, 3, TRUTH)
    with pytest.raises(ValueError, match="constant within a group, but 'x0' varies in 50"):
        mixture(class_covariates=["age", "x0"]).fit(data)
    with pytest.raises(ValueError, match=r"'arm\[T.b\]' varies in 1 group"):
        mixture(G=2).fit(data).condition_on(data[:2].assign(arm=["a", "b"]))
    with pytest.raises(ValueError, match=r"class_covariates.*'agee'"):
        mixture(class_covariates=["agee"]).fit(data)
    with pytest.raises(ValueError, match=r"constant_effects.*'age'"):
        mixture(constant_effects=["age"]).fit(data)


@pytest.mark.parametrize(("factor", "shift"), [(1e-6, 0), (1e6, 0), (1, 1e9)])
def test_units_of_a_covariate(factor, shift):
    data = panel(150, 4, TRUTH)
    moved = data.assign(age=data["age"] * factor + shift)
    plain, model = mixture().fit(data), mixture().fit(moved)
    assert_allclose(model.class_coef_[:, 1:] * [factor, 1], plain.class_coef_[:, 1:], atol=1e-5)
    assert_allclose(
        model.predict(moved, kind="new_group"), plain.predict(data, kind="new_group"), atol=1e-4
    )


def test_aliased_covariates_an_outlier_and_missing_values():
    data = panel(150, 4, TRUTH)
    expected, wide = mixture().fit(data).class_coef_, data.assign(again=2 * data["age"], flat=1)
    with pytest.warns(AliasedColumnsWarning, match="'again', 'flat'"):
        model = mixture(class_covariates=["age", "arm", "again", "flat"]).fit(wide)
    assert_allclose(model.class_coef_, np.pad(expected, [(0, 0), (0, 2)]), atol=1e-8)
    assert "aliased" in repr(model.summary(wide, n_resamples=3))
    wild = data.assign(age=data["age"].mask(data["age"] == data["age"].max(), 1e6))
    assert_allclose(mixture().fit(wild).class_coef_, expected, atol=0.05)
    gappy = data.assign(age=data["age"].mask(data["id"] == 0))
    model = mixture(missing="drop").fit(gappy)
    assert_array_equal(np.isnan(model.predict_components(gappy)).all(axis=(1, 2)), data["id"] == 0)


def test_without_a_formula_and_from_init():
    data = panel(150, 4, TRUTH)
    X, given = data[["x0", "age"]].to_numpy(), {"y": data["y"], "groups": data["id"]}
    model = QuantileMixtureRegressor(G=3, class_covariates=[1], n_init=1).fit(X, **given)
    names = ("coef", "constant_coef", "class_coef", "scale")
    init = {name: getattr(model, f"{name}_") for name in names}
    again = QuantileMixtureRegressor(G=3, class_covariates=[1], init=init, max_iter=0)
    assert_allclose(again.fit(X, **given).log_likelihood_, model.log_likelihood_)
    assert_allclose(again.class_prob_, model.class_prob_)
    init |= {name: init[name][::-1] for name in ("constant_coef", "class_coef")}
    assert_allclose(again.set_params(init=init).fit(X, **given).class_coef_, model.class_coef_)
    assert again.set_params(G=1, init=None, max_iter=None).fit(X, **given).n_parameters_ == 4


def test_components_and_their_plot():
    data = panel(60, 5, TRUTH).rename(columns={"x0": "$x$"})
    options = {"constant_effects": ["intercept", "$x$"], "n_init": 10, "random_state": 0}
    model = mixture(formula="y ~ `$x$`", **options).fit(data)
    components = model.predict_components(data.drop(columns=["id", "y"]))
    assert_allclose(components[..., 0], np.c_[np.ones(300), data["$x$"]] @ model.constant_coef_.T)
    ax = plot.class_trajectories(model, data, None, "$x$")
    classes = model.posteriors(data).classes[data["id"]]
    for g, (line, points) in enumerate(zip(ax.lines, ax.collections, strict=True)):
        assert_allclose(
            line.get_ydata(), np.polyval(model.constant_coef_[g, ::-1], line.get_xdata())
        )
        assert_allclose(points.get_offsets(), data.loc[classes == g, ["$x$", "y"]])
    assert not ax.xaxis.label.get_parse_math()

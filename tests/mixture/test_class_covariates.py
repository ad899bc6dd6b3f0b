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
from support import enumerate_paths, loss, unpenalised_logistic

from lqreg import QuantileMixtureRegressor, plot
from lqreg.datasets._workloads import predicted_classes as panel
from lqreg.exceptions import AliasedColumnsWarning, DegenerateFitWarning
from lqreg.mixture import _logit
from lqreg.mixture._chain import LatentProcess
from lqreg.mixture._coefficients import matching_order
from lqreg.mixture._design import MixtureParameters

# Each class's log odds against the first: the intercept, and the slopes on age and arm.
TRUTH = np.array([[0, 0, 0], [-0.5, 1.5, 1], [0.5, -1, 0]])


def mixture(quantile=0.5, **options):
    defaults = {"formula": "y ~ x0", "class_covariates": ["age", "arm"], "group_col": "id"}
    return QuantileMixtureRegressor(quantile, **defaults | {"G": 3, "n_init": 1} | options)


def priors(model, data):
    """Each row's class probabilities, from the reported coefficients."""
    design = np.c_[np.ones(len(data)), data["age"], data["arm"] == "b"]
    return special.softmax(design @ model.class_coef_.T, axis=1)


@pytest.mark.filterwarnings("ignore::lqreg.exceptions.DegenerateFitWarning")
@pytest.mark.parametrize("m", [1, 2])
def test_the_likelihood_is_a_sum_over_classes_and_paths(m):
    data = panel(40, 4, TRUTH).sample(frac=0.8, random_state=0)
    weights = 1 + data["id"] % 3
    model = mixture(0.3, m=m, time_col="time").fit(data, group_weight=weights)

    log_likelihood = 0
    class_counts = 0
    posteriors = []
    for label, rows in data.sort_values("time").groupby("id"):
        locations = model.predict_components(rows).transpose(1, 2, 0)
        _, by_path = enumerate_paths(
            locations, rows["y"].to_numpy(), rows["time"].to_numpy(), model
        )
        # The enumeration takes the average class probabilities, so put the group's in their place.
        prior = priors(model, rows)[0]
        by_class = special.logsumexp(by_path, axis=1) + np.log(prior / model.class_prob_)
        weight = 1 + label % 3
        log_likelihood += weight * special.logsumexp(by_class)
        class_counts += weight * prior
        posteriors.append(special.softmax(by_class))

    assert_allclose(model.log_likelihood_, log_likelihood)
    assert_allclose(model.log_likelihood(data, group_weight=weights), log_likelihood)
    assert_allclose(model.class_posterior_, posteriors, atol=1e-9)
    assert_allclose(model.posteriors(data).class_posterior, posteriors, atol=1e-9)
    assert_allclose(model.class_prob_, class_counts / class_counts.sum())
    # Two log odds have two slopes each.
    plain = mixture(m=m, class_covariates=()).fit(data)
    assert model.n_parameters_ == plain.n_parameters_ + 4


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
    """scikit-learn gets each group once for each class, with its posterior as the weight."""
    rng = np.random.default_rng(0)
    design = np.c_[np.ones(300), rng.normal(size=(300, 2))]
    weights = rng.uniform(1, 3, 300)
    posterior = special.softmax(design @ TRUTH.T + rng.normal(size=(300, 3)), axis=1)
    counts = weights[:, None] * posterior
    logit = np.zeros((3, 3))
    for _ in range(5):
        logit = _logit.improve(design, counts, logit)

    peer = unpenalised_logistic(fit_intercept=False)
    peer.fit(np.repeat(design, 3, axis=0), np.tile([0, 1, 2], 300), counts.ravel())
    assert_allclose(logit - logit[0], peer.coef_ - peer.coef_[0], atol=1e-4)


def test_coefficients_are_recovered_and_new_groups_gain():
    train = panel(3_000, 5, TRUTH)
    test = panel(3_000, 1, TRUTH, seed=1).eval("id = id + 9000")
    model = mixture(n_init="auto", random_state=0).fit(train)
    plain = mixture(n_init="auto", random_state=0, class_covariates=()).fit(train)
    assert list(model.class_coef_names_) == ["intercept", "age", "arm[T.b]"]
    assert_allclose(model.class_coef_, TRUTH, atol=0.2)
    assert_allclose(special.softmax(plain.class_coef_[:, 0]), plain.class_prob_)

    # New groups are predicted better, and by their median at every age.
    errors = test["y"] - model.predict(test)
    plain_errors = test["y"] - plain.predict(test)
    assert loss(errors, 0.5) < 0.85 * loss(plain_errors, 0.5)
    coverage_by_age = (errors < 0).groupby(pd.qcut(test["age"], 3), observed=True).mean()
    assert_allclose(coverage_by_age, 0.5, atol=0.05)

    conditioned = model.condition_on(test)
    assert_allclose(conditioned.class_posterior_[3_000:], model.posteriors(test).class_posterior)


def test_the_bootstrap_has_the_log_odds():
    """Their errors are about the spread of the estimates over fresh panels."""
    data = panel(300, 5, TRUTH)
    summary = mixture().fit(data).summary(data, n_resamples=60, random_state=0)
    estimates = [mixture().fit(panel(300, 5, TRUTH, seed=k)).class_coef_[1:] for k in range(40)]
    rows = summary.table.filter(like="class_coef", axis=0)
    assert rows.index[1] == "class_coef[1, age]"
    assert_allclose(rows["std_error"], np.std(estimates, axis=0).ravel(), rtol=0.45)

    tests = pickle.loads(pickle.dumps(summary)).term_tests()
    assert tests.loc["class_coef[age]", "df"] == 2
    assert tests.loc["class_coef[age]", "p_value"] < 1e-4
    assert "Log odds against class 0" in repr(summary)


def test_classes_that_look_alike_are_matched_by_their_covariates():
    """The two classes have equal coefficients, and only their rows of the logit are swapped."""

    def with_logit(logit):
        latent = LatentProcess(np.full(2, 0.5), np.ones(1), np.ones((1, 1)), logit)
        return MixtureParameters(np.zeros((2, 1, 1)), latent, scale=1.0)

    design = np.c_[np.ones(9), np.linspace(-1, 1, 9)]
    logit = np.array([[0, -2], [0, 2.0]])
    order = matching_order(with_logit(logit), with_logit(logit[::-1]), design)
    assert_array_equal(order.classes, [1, 0])


@pytest.mark.parametrize("kind", ["continuous", "arm", "one group"])
def test_separation(kind):
    """The sign of age is the class. The fit warns, stays finite, and still finds the classes."""
    data = panel(100, 5, 1e6 * np.array([[0, 0, 0], [0, 1, 0]]), gap=8)
    separators = {"continuous": data["age"], "arm": data["age"] > 0, "one group": data["id"] == 0}
    data["w"] = separators[kind]
    with pytest.warns(DegenerateFitWarning, match="separate the classes"):
        model = mixture(G=2, class_covariates=["w"]).fit(data)
    assert model.converged_
    assert np.abs(model.class_coef_).max() < 40
    assert_array_equal(model.posteriors(data).classes, data.groupby("id")["age"].first() > 0)

    with pytest.warns(DegenerateFitWarning) as caught:
        summary = model.summary(data, n_resamples=10, random_state=0)
    assert "not to be trusted" in str(caught[-1].message)
    # A resample that misses the one group cannot estimate its slope.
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
    """They divide its slopes, and change no prediction."""
    data = panel(150, 4, TRUTH)
    moved = data.assign(age=data["age"] * factor + shift)
    plain = mixture().fit(data)
    model = mixture().fit(moved)
    assert_allclose(model.class_coef_[:, 1:] * [factor, 1], plain.class_coef_[:, 1:], atol=1e-5)
    expected = plain.predict(data, kind="new_group")
    assert_allclose(model.predict(moved, kind="new_group"), expected, atol=1e-4)


def test_aliased_covariates_an_outlier_and_missing_values():
    data = panel(150, 4, TRUTH)
    expected = mixture().fit(data).class_coef_

    wide = data.assign(again=2 * data["age"], flat=1)
    with pytest.warns(AliasedColumnsWarning, match="'again', 'flat'"):
        model = mixture(class_covariates=["age", "arm", "again", "flat"]).fit(wide)
    assert_allclose(model.class_coef_, np.pad(expected, [(0, 0), (0, 2)]), atol=1e-8)
    assert "aliased" in repr(model.summary(wide, n_resamples=3))

    # The oldest group's class is all but certain already, so a vast age adds little.
    wild = data.assign(age=data["age"].mask(data["age"] == data["age"].max(), 1e6))
    assert_allclose(mixture().fit(wild).class_coef_, expected, atol=0.05)

    gappy = data.assign(age=data["age"].mask(data["id"] == 0))
    components = mixture(missing="drop").fit(gappy).predict_components(gappy)
    assert_array_equal(np.isnan(components).all(axis=(1, 2)), data["id"] == 0)


def test_without_a_formula_and_from_init():
    """A fit's attributes, given as ``init``, rebuild it in whichever order the classes come."""
    data = panel(150, 4, TRUTH)

    def fit(**options):
        model = QuantileMixtureRegressor(class_covariates=[1], **options)
        return model.fit(data[["x0", "age"]].to_numpy(), data["y"], groups=data["id"])

    model = fit(G=3, n_init=1)
    keys = ("coef", "constant_coef", "class_coef", "scale")
    init = {key: getattr(model, f"{key}_") for key in keys}
    rebuilt = fit(G=3, init=init, max_iter=0)
    assert_allclose(rebuilt.log_likelihood_, model.log_likelihood_)
    assert_allclose(rebuilt.class_prob_, model.class_prob_)

    init |= {key: init[key][::-1] for key in ("constant_coef", "class_coef")}
    assert_allclose(fit(G=3, init=init, max_iter=0).class_coef_, model.class_coef_)
    # One class has no logit: only the intercept, two slopes and the scale.
    assert fit(G=1).n_parameters_ == 4


def test_components_and_their_plot():
    """Each class has its line and its groups' points. Dollars in a name are not mathematics."""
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

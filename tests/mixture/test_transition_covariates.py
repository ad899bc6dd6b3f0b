"""Covariates that act on the moves between states."""

import itertools
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special
from support import load, log_density, loss, normalised, unpenalised_logistic

from lqreg import QuantileMixtureRegressor, plot
from lqreg.datasets._workloads import predicted_moves as panel
from lqreg.exceptions import AliasedColumnsWarning, DegenerateFitWarning
from lqreg.model_selection import InformationCriterionSearch

# The log odds of each move against staying: the intercept, and the slopes on dose and arm.
TRUTH = np.array([[[0, 0, 0], [-1, 1, -1]], [[-1.5, -0.5, 1], [0, 0, 0]]])


def mixture(quantile=0.5, **options):
    defaults = {"formula": "y ~ x0", "group_col": "id", "time_col": "time", "n_init": 1}
    defaults |= {"G": 1, "m": 2, "transition_covariates": ["dose", "arm"]}
    return QuantileMixtureRegressor(quantile, **defaults | options)


def matrices(model, rows):
    """Each row's transition matrix, from the reported coefficients."""
    columns = np.c_[rows["dose"], rows["arm"] == "b"]
    slopes_part = np.einsum("abk,nk->nab", model.transition_coef_, columns)
    return special.softmax(model.transition_intercept_ + slopes_part, axis=2)


def all_paths(model, rows):
    """One group's paths through every occasion, and their log joint with each class.

    The rows are in the order of time. A step has the matrix of the first row at or after its end.
    """
    occasions = rows["time"].to_numpy()
    n_occasions = occasions.max() + 1
    paths = np.array(list(itertools.product(range(model.m), repeat=n_occasions)))
    by_row = matrices(model, rows)
    log_prior = np.log(model.initial_prob_[paths[:, 0]])
    for t in range(1, n_occasions):
        matrix = by_row[np.searchsorted(occasions, t)]
        log_prior += np.log(matrix[paths[:, t - 1], paths[:, t]])

    components = model.predict_components(rows).transpose(1, 2, 0)
    residuals = rows["y"].to_numpy() - components[:, paths[:, occasions], np.arange(len(rows))]
    log_densities = rows["w"].to_numpy() * log_density(residuals, model.scale_, model.quantile)
    return paths, np.log(model.class_prob_)[:, None] + log_prior + log_densities.sum(axis=2)


def model_at_random(seed, G, m):
    """A shuffled panel with gaps, late entry and weights, and a model with random parameters."""
    rng = np.random.default_rng(seed)
    data = panel(6, 5, TRUTH, gap=2, seed=seed)
    data["arm"] = np.where(data["id"] % 2, "a", "b")
    is_kept = (rng.random(30) < 0.6) | (data["id"] < 2)  # two groups have every occasion
    data = data[is_kept].sample(frac=1, random_state=seed)
    data["w"] = rng.uniform(0.5, 2, len(data))
    init = {
        "constant_coef": rng.normal(size=G),
        "varying_coef": rng.normal(1, 2, size=m),  # unsorted, so the fit has to relabel them
        "initial_prob": rng.dirichlet(np.ones(m)),
        "transition_intercept": rng.normal(size=(m, m)),
        "transition_coef": rng.normal(size=(m, m, 2)),
        "scale": 0.7,
    }
    model = mixture(0.3, G=G, m=m, constant_effects=["x0"], init=init, max_iter=0)
    return data, model.fit(data, sample_weight=data["w"], group_weight=1 + data["id"])


def small_panels(test):
    cases = given(seed=st.integers(0, 10**6), G=st.integers(1, 2), m=st.integers(2, 3))
    return settings(max_examples=6, derandomize=True, deadline=None)(cases(test))


@small_panels
def test_the_likelihood_and_the_posteriors_are_sums_over_all_paths(seed, G, m):
    data, model = model_at_random(seed, G, m)
    decoded = model.posteriors(data, sample_weight=data["w"])
    state_posterior = pd.DataFrame(model.state_posterior_, data.index)
    states = pd.Series(decoded.states, data.index)

    log_likelihood = 0
    for k, (label, rows) in enumerate(data.sort_values("time").groupby("id")):
        paths, log_joint = all_paths(model, rows)
        log_likelihood += (1 + label) * special.logsumexp(log_joint)
        posterior = normalised(log_joint)  # (classes, paths)
        at_rows = paths[:, rows["time"]]
        expected = np.einsum("gp,pnh->nh", posterior, np.eye(m)[at_rows])
        assert_allclose(state_posterior.loc[rows.index], expected, atol=1e-10)
        assert_allclose(model.class_posterior_[k], posterior.sum(axis=1), atol=1e-10)

        # Paths that differ only at unobserved occasions count as one.
        observed_paths, codes = np.unique(at_rows, axis=0, return_inverse=True)
        chances = np.bincount(codes.ravel(), posterior[decoded.classes[k]])
        assert_array_equal(states[rows.index], observed_paths[chances.argmax()])

    assert_allclose(model.log_likelihood_, log_likelihood, rtol=1e-11)
    weights = {"sample_weight": data["w"], "group_weight": 1 + data["id"]}
    assert_allclose(model.log_likelihood(data, **weights), log_likelihood, rtol=1e-11)


@small_panels
def test_a_row_is_predicted_as_if_it_had_joined_its_group_without_a_response(seed, G, m):
    """At each skipped occasion and at two past the panel, for fitted and for conditioned groups."""
    data, model = model_at_random(seed, G, m)
    renamed = data.eval("id = id + 100")
    conditioned = model.condition_on(renamed, sample_weight=renamed["w"])
    conditioned = pickle.loads(pickle.dumps(conditioned))

    unseen = []
    expected = []
    for _, rows in data.groupby("id"):
        for time in np.setdiff1d(np.arange(7), rows["time"]):
            row = rows[:1].assign(time=time, dose=0.3 * time - 1, w=0.0)
            paths, log_joint = all_paths(model, pd.concat([rows, row]).sort_values("time"))
            along_paths = model.predict_components(row)[0][:, paths[:, time]]
            unseen.append(row)
            expected.append(np.sum(normalised(log_joint) * along_paths))
    unseen = pd.concat(unseen)
    assert_allclose(model.predict(unseen, kind="conditional"), expected, atol=1e-9)
    of_renamed = conditioned.predict(unseen.eval("id = id + 100"), kind="conditional")
    assert_allclose(of_renamed, expected, atol=1e-9)


def test_the_transition_matrix_is_the_average_over_all_steps():
    data, model = model_at_random(0, G=1, m=3)
    data = data.sort_values(["id", "time"])
    steps = data.groupby("id")["time"].diff().fillna(data["time"])
    expected = np.average(matrices(model, data), axis=0, weights=steps * (1 + data["id"]))
    assert_allclose(model.transition_, expected)
    assert_array_equal(model.transition_coef_[range(3), range(3)], 0)
    assert list(model.transition_coef_names_) == ["dose", "arm[T.b]"]


@settings(max_examples=5, derandomize=True, deadline=None)
@given(st.integers(0, 999), st.sampled_from([0, 1, 50]), st.sampled_from([2, 3]))
def test_the_likelihood_never_falls_and_holds_the_plain_model(seed, strength, m):
    data = panel(20, 4, strength * TRUTH, gap=1.5, seed=seed).sample(frac=0.8, random_state=0)
    with warnings.catch_warnings(action="ignore"):
        fits = [mixture(m=m, max_iter=k).fit(data) for k in (1, 2, 8, 9, 10, 11, 14, 999)]
        plain = mixture(m=m, transition_covariates=()).fit(data)
    values = [model.log_likelihood_ for model in fits]
    assert np.diff(values).min() > -1e-9
    assert values[-1] > plain.log_likelihood_ - 1e-9
    # Each of the moves to another state has two slopes.
    assert fits[-1].n_parameters_ == plain.n_parameters_ + 2 * m * (m - 1)


def test_states_that_are_seen_give_logistic_regressions():
    """They are 60 deviations apart, so each row's state is known."""
    data = panel(150, 6, TRUTH, gap=60)
    model = mixture().fit(data)
    data["state"] = data["y"] > 30
    data["last_state"] = data.groupby("id")["state"].shift()
    for a, rows in data.groupby("last_state"):
        peer = unpenalised_logistic()
        peer.fit(np.c_[rows["dose"], rows["arm"] == "b"], rows["state"] != a)
        assert_allclose(model.transition_coef_[int(a), 1 - a], peer.coef_[0], atol=1e-4)
        assert_allclose(model.transition_intercept_[int(a), 1 - a], peer.intercept_[0], atol=1e-4)


def test_em_ends_at_a_stationary_point_across_gaps():
    """If the steps inside gaps were miscounted, the likelihood would still have a slope there."""
    data = panel(150, 7, TRUTH, gap=4).sample(frac=0.6, random_state=0)
    model = mixture(tol=1e-13).fit(data)
    keys = ["coef", "varying_coef", "scale", "initial_prob"]
    keys += ["transition_intercept", "transition_coef"]
    init = {key: getattr(model, f"{key}_") for key in keys}

    def log_likelihood(entry, change):
        moved = model.transition_coef_.copy()
        moved[entry] += change
        return mixture(init=init | {"transition_coef": moved}, max_iter=0).fit(data).log_likelihood_

    assert_allclose(log_likelihood((0, 1, 0), 0), model.log_likelihood_)
    h = 1e-5
    for entry in [(0, 1, 0), (0, 1, 1), (1, 0, 0), (1, 0, 1)]:
        slope = (log_likelihood(entry, h) - log_likelihood(entry, -h)) / (2 * h)
        assert abs(slope) < 0.01


def test_coefficients_are_recovered_and_forecasts_gain():
    data = panel(2_000, 7, TRUTH)
    train = data[data["time"] < 6]
    test = data[data["time"] == 6]
    model = mixture(0.8).fit(train)
    plain = mixture(0.8, transition_covariates=()).fit(train)
    assert_allclose(model.transition_coef_, TRUTH[..., 1:], atol=0.2)
    assert_allclose(special.softmax(plain.transition_intercept_, axis=1), plain.transition_)
    assert plain.transition_coef_.shape == (2, 2, 0)

    for kind in ("predictive", "new_group"):
        errors = test["y"] - model.predict(test, kind=kind)
        plain_errors = test["y"] - plain.predict(test, kind=kind)
        assert loss(errors, 0.8) < 0.97 * loss(plain_errors, 0.8)
        assert_allclose(np.mean(errors < 0), 0.8, atol=0.03)


def test_the_bootstrap_has_the_log_odds():
    """With states that are seen, their errors are those of a logistic regression."""
    data = panel(150, 6, TRUTH, gap=60)
    model = mixture().fit(data)
    summary = model.summary(data, n_resamples=60, random_state=0)
    rows = summary.table.filter(regex=r"transition_\w+\[1, 0", axis=0)
    assert rows.index[1] == "transition_coef[1, 0, dose]"
    assert_allclose(rows["estimate"][1:], model.transition_coef_[1, 0])

    leaving = data[data.groupby("id")["y"].shift() > 30]
    design = np.c_[np.ones(len(leaving)), leaving["dose"], leaving["arm"] == "b"]
    chances = matrices(model, leaving)[:, 1, 0]
    information = (design.T * chances * (1 - chances)) @ design
    assert_allclose(rows["std_error"], np.sqrt(np.linalg.inv(information).diagonal()), rtol=0.3)

    tests = pickle.loads(pickle.dumps(summary)).term_tests()
    assert tests.loc["transition_coef[dose]", "df"] == 2
    assert tests.loc["transition_coef[dose]", "p_value"] < 1e-4
    _, section = repr(summary).split("Log odds of a move against staying")
    assert "p_value" in section


@pytest.mark.parametrize("kind", ["continuous", "factor", "one group", "absorbing"])
def test_separation(kind):
    """The fit warns, stays finite, and still finds the states."""
    by_dose = 1e6 * np.array([[[0, 0, 0], [0, 1, 0]], [[0, -1, 0], [0, 0, 0]]])
    never_back = np.array([TRUTH[0], [[-1e6, 0, 0], [0, 0, 0]]])
    data = panel(60, 5, never_back if kind == "absorbing" else by_dose, gap=20)
    separators = {"factor": data["dose"] > 0, "one group": data["id"] == 0}
    data["w"] = separators.get(kind, data["dose"])
    if kind == "one group":
        data.loc[data["id"] == 0, "y"] = data["x0"]  # it stays in state 0

    states = r"\[1\]" if kind == "absorbing" else r"\[0, 1\]"
    with pytest.warns(DegenerateFitWarning, match=f"separate the moves out of state.s. {states}"):
        model = mixture(transition_covariates=["w"]).fit(data)
    assert model.converged_
    assert np.abs(model.transition_coef_).max() * data["w"][data["time"] > 0].std() < 10.1
    assert_array_equal(model.posteriors(data).states, data["y"] > 10)

    with pytest.warns(DegenerateFitWarning) as caught:
        summary = model.summary(data, n_resamples=6, random_state=0)
    assert "not to be trusted" in str(caught[-1].message)
    # A resample that misses the one group cannot estimate its slope.
    assert summary.replicates["transition_coef[0, 1, w]"].isna().any() == (kind == "one group")


@pytest.mark.parametrize(("factor", "shift"), [(1e-6, 0), (1e6, 0), (1, 1e9)])
def test_units_of_a_covariate_and_the_order_of_rows(factor, shift):
    """The units divide its slopes, and neither changes a prediction."""
    data = panel(100, 5, TRUTH)
    moved = data.assign(dose=data["dose"] * factor + shift).sample(frac=1, random_state=0)
    plain = mixture().fit(data)
    model = mixture().fit(moved)
    assert_allclose(model.transition_coef_ * [factor, 1], plain.transition_coef_, atol=1e-5)
    expected = plain.predict(data.eval("time = time + 3"))
    assert_allclose(model.predict(moved.sort_index().eval("time = time + 3")), expected, atol=1e-4)


def test_aliased_covariates_an_outlier_and_missing_values():
    data = panel(100, 5, TRUTH)
    expected = mixture().fit(data).transition_coef_

    # No move leads to the first occasion, so a column that differs only there is constant.
    wide = data.assign(again=2 * data["dose"], first=data["time"] == 0)
    with pytest.warns(AliasedColumnsWarning, match="transition_covariates .*'again', 'first"):
        model = mixture(transition_covariates=["dose", "arm", "again", "first"]).fit(wide)
    assert_allclose(model.transition_coef_, np.pad(expected, [(0, 0), (0, 0), (0, 2)]), atol=1e-8)
    assert "aliased" in repr(model.summary(wide, n_resamples=3))

    # A high dose makes state 1 likely, so a vast one in that state adds little.
    candidates = data[(data["y"] > 5) & (data["time"] > 0)]
    wild = data.copy()
    wild.loc[candidates["dose"].idxmax(), "dose"] = 1e12
    assert_allclose(mixture().fit(wild).transition_coef_, expected, atol=0.1)

    # A row that is dropped leaves a gap.
    gappy = data.assign(dose=data["dose"].mask(data.index == 2))
    with pytest.raises(ValueError, match="dose"):
        mixture().fit(gappy)
    dropped = mixture(missing="drop").fit(gappy)
    assert_allclose(dropped.transition_coef_, mixture().fit(data.drop(index=2)).transition_coef_)
    assert_array_equal(np.isnan(dropped.predict(gappy)), data.index == 2)


def test_group_weights_are_repeated_groups():
    data = panel(60, 5, TRUTH)
    is_doubled = data["id"] < 20
    weighted = mixture(tol=1e-12).fit(data, group_weight=1 + is_doubled)
    repeated = mixture(tol=1e-12).fit(pd.concat([data, data[is_doubled].eval("id = id + 100")]))
    assert_allclose(weighted.transition_coef_, repeated.transition_coef_, atol=1e-3)


def test_a_long_series_and_the_number_of_threads():
    data = pd.concat([panel(1, 10_000, TRUTH), panel(1_000, 8, TRUTH).eval("id = id + 1")])
    model = mixture(n_jobs=1).fit(data)
    assert model.converged_
    assert_allclose(model.transition_coef_, TRUTH[..., 1:], atol=0.2)
    assert_array_equal(mixture(n_jobs=2).fit(data).transition_coef_, model.transition_coef_)


def test_bad_options():
    data = panel(30, 4, TRUTH)
    with pytest.raises(ValueError, match=r"transition_covariates.*'doze'"):
        mixture(transition_covariates=["doze"]).fit(data)
    with pytest.raises(TypeError, match="transition_covariates must be a list"):
        mixture(transition_covariates=True).fit(data)
    with pytest.raises(ValueError, match=r"transition_covariates with m=300 .* limits"):
        mixture(m=300).fit(data)
    with pytest.raises(ValueError, match=r"'transition_coef'.* shape \(2, 2, 2\)"):
        mixture(init={"transition_coef": [1, 2]}).fit(data)


@pytest.mark.filterwarnings("ignore::lqreg.exceptions.DegenerateFitWarning")
def test_a_search_with_both_kinds_of_covariates_and_no_formula():
    """The data have one class and two states. With one state, the covariates have no logit."""
    data = panel(80, 6, TRUTH, gap=10).drop(columns="time")
    X = data.drop(columns="y")
    model = mixture(formula=None, time_col=None, class_covariates=["arm"])
    search = InformationCriterionSearch(model, {"G": [1, 2], "m": [1, 2]}).fit(X, data["y"])
    assert search.best_params_ == {"G": 1, "m": 2}

    one_state = model.set_params(G=2, m=1).fit(X, data["y"])
    assert_array_equal(one_state.transition_coef_, np.zeros((1, 1, 2)))
    both = model.set_params(G=2, m=2).fit(X, data["y"])
    rows = both.summary(X, data["y"], n_resamples=3, random_state=0).table["estimate"]
    assert_allclose(rows["class_coef[1, arm[T.b]]"], both.class_coef_[1, 1])
    assert_allclose(rows["transition_coef[1, 0, arm[T.b]]"], both.transition_coef_[1, 0, 1])


def test_the_plot_averages_over_the_given_rows():
    data = panel(60, 5, TRUTH)
    model = mixture().fit(data)
    treated = data[data["arm"] == "b"].drop(columns=["id", "time", "y"])
    (image,) = plot.transitions(model, treated).images
    assert_allclose(image.get_array(), matrices(model, treated).mean(axis=0))
    (image,) = plot.transitions(model).images
    assert_allclose(image.get_array(), model.transition_)


def test_treatment_keeps_labor_pain_low():
    """No untreated woman leaves the state of high pain, so the moves out of it are separated."""
    data = load("labor_pain")
    model = mixture(formula="meas ~ time * trt", transition_covariates=["trt"])
    with pytest.warns(DegenerateFitWarning, match=r"state\(s\) \[1\]"):
        model.fit(data)
    assert model.log_likelihood_ > -1575.735 + 5  # the best known without the covariate
    assert model.transition_coef_[0, 1, 0] < -1

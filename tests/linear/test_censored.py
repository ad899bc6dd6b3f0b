"""A censored response: the estimator, its score, and the way of its flag."""

import pickle
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, sparse, stats
from sklearn.compose import TransformedTargetRegressor
from sklearn.metrics import mean_pinball_loss
from sklearn.model_selection import GridSearchCV, KFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from support import REFERENCE, awkward_data, coefs, load, log_density, loss

from lqreg import CensoredQuantileRegressor as Censored
from lqreg import LaplaceQuantileRegressor, MultiQuantileRegressor, plot
from lqreg._solvers import exact
from lqreg._solvers.problem import Problem
from lqreg._solvers.result import Status
from lqreg.datasets import _workloads as workloads
from lqreg.datasets._workloads import covariates
from lqreg.exceptions import (
    AliasedColumnsWarning,
    ConvergenceWarning,
    DataWarning,
    DegenerateFitWarning,
)
from lqreg.metrics import coverage_scorer, pinball_scorer

# Laplace regression's search stops near its optimum, where the path's solver is exact.
SEARCH_ACCURACY = 2e-3

both_methods = pytest.mark.parametrize("method", ["peng_huang", "laplace"])


def rows(n=400, seed=0):
    """Five covariates, a response that is censored at random on the right, and its flag."""
    data = workloads.censored(n, seed)
    return covariates(data), data["y"], data["observed"]


def structured(y, observed):
    """The response as scikit-survival has it."""
    return np.array(list(zip(observed, y, strict=True)), [("event", bool), ("time", float)])


@pytest.mark.parametrize("tau", [0.25, 0.5])
def test_the_uis_data(tau):
    """The figures are those of quantreg's crq, whose two methods differ as much."""
    data = load("uis")
    data["ND1"] = 10 / (data["prior_treatments"] + 1)
    data["ND2"] = -data["ND1"] * np.log(data["ND1"])
    terms = "ND1 + ND2 + recent_iv + long + compliance + nonwhite + age * site_b"
    model = Censored(tau, formula=f"log(days) ~ {terms}", observed_col="relapsed").fit(data)
    errors = np.abs(coefs(model) - REFERENCE["censored"]["peng_huang"][str(tau)])
    # The site's coefficient is its effect at age 0, far from the data, which magnifies any change.
    is_site = np.r_[False, model.coef_names_ == "site_b"]
    assert (errors < np.where(is_site, 0.25, 0.05)).all()


def test_the_estimating_equation_by_linear_programs():
    """The paper's own scheme, on a fine grid."""
    X, y, observed = (part.to_numpy() for part in rows(250))
    X = X[:, :2]
    design = np.c_[np.ones(len(y)), X]
    grid = np.linspace(0, 0.6, 241)
    cumulative_hazards = np.zeros(len(y))
    at_risk = np.ones(len(y))
    for hazard_step in np.diff(-np.log(1 - grid)):
        cumulative_hazards += hazard_step * at_risk
        # The unknowns are the observed rows' 1[y ≤ xβ], and β is the constraints' multiplier.
        program = optimize.linprog(
            y[observed], A_eq=design[observed].T, b_eq=cumulative_hazards @ design, bounds=(0, 1)
        )
        beta = program.eqlin.marginals
        at_risk = 1.0 * (y >= design @ beta)
        at_risk[observed] = 1 - program.x
    model = Censored(0.6).fit(X, y, observed=observed)
    assert_allclose(coefs(model), beta, atol=0.01)


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.integers(0, 999), st.sampled_from([60, 3_000]), st.sampled_from([0.0, 0.05, 0.3, 2.0]))
def test_a_tilted_loss_against_a_linear_program(seed, n, size):
    """The loss falls without end just when the dual is infeasible. Otherwise their optima agree."""
    traits = {"weights", "ties"} if seed % 2 else {"heavy"}
    X, y, weights = awkward_data(n, 3, traits, seed)
    if weights is None:
        weights = np.ones(n)
    design = np.c_[np.ones(n), X]
    tilt = size * weights.sum() * np.random.default_rng(seed).normal(size=4) / 2
    problem = Problem.standardised(np.ascontiguousarray(design.T), y, weights, 0.3, 1)
    result = exact.solve(replace(problem, tilt=tilt))
    dual = optimize.linprog(-y, A_eq=design.T, b_eq=-tilt, bounds=np.outer(weights, [-0.7, 0.3]))
    assert (result.status is Status.AT_BOUNDARY) == (not dual.success)
    if dual.success:
        theta = result.estimate.theta
        assert_allclose(loss(y - design @ theta, 0.3, weights) - tilt @ theta, -dual.fun, rtol=1e-8)


@pytest.mark.parametrize("rounded", [False, True])
def test_one_sample_gives_the_kaplan_meier_quantile(rounded):
    X, y, observed = rows(3_000)
    if rounded:
        y = y.round(1)
    curve = stats.ecdf(stats.CensoredData.right_censored(y, ~observed)).cdf
    for tau in (0.03, 0.5, 0.93):
        fitted = Censored(tau, formula="1").fit(X, y, observed=observed).intercept_
        # The curve steps across τ at the fit, but for the error of the path's grid.
        assert curve.evaluate(fitted - 1e-6) - 0.002 <= tau <= curve.evaluate(fitted + 1e-6) + 0.002


@pytest.mark.parametrize("tau", [0.25, 0.5, 0.75])
def test_large_data_give_the_truth(tau):
    """All true coefficients are 1, and the errors are normal with the deviation 1 + x0."""
    X, y, observed = rows(100_000)
    truth = 1 + stats.norm.ppf(tau) * (np.arange(6) < 2)
    assert_allclose(coefs(Censored(tau).fit(X, y, observed=observed)), truth, atol=0.1)


def test_laplace_regression_maximises_its_likelihood():
    """By scipy's distribution, another search gains nothing, and the path's fit is worse."""
    X, y, observed = rows()
    design = np.c_[np.ones(len(y)), X]
    tau = 0.8
    kappa = np.sqrt(tau / (1 - tau))
    law = stats.laplace_asymmetric(kappa, scale=kappa / tau)

    def deviance(scale, residuals):
        of_observed = log_density(residuals[observed], scale, tau).sum()
        of_censored = law.logsf(residuals[~observed] / scale).sum()
        return -2 * (of_observed + of_censored)

    def profile_deviance(beta):
        residuals = (y - design @ beta).to_numpy()
        return optimize.minimize_scalar(deviance, bounds=(0.1, 2), args=(residuals,)).fun

    by_laplace = coefs(Censored(tau, method="laplace").fit(X, y, observed=observed))
    by_path = coefs(Censored(tau).fit(X, y, observed=observed))
    polished = optimize.minimize(profile_deviance, by_laplace, method="Nelder-Mead")
    assert polished.fun > profile_deviance(by_laplace) - 2e-3
    assert profile_deviance(by_path) > profile_deviance(by_laplace) + 0.2


@both_methods
@pytest.mark.parametrize("side", ["right", "left"])
def test_nothing_censored_is_the_plain_fit(method, side):
    X, y, _ = rows(1_000)
    everyone = np.ones(len(y), dtype=bool)
    plain = LaplaceQuantileRegressor(0.7).fit(X, y)
    model = Censored(0.7, method=method, side=side).fit(X, y, observed=everyone)
    assert_allclose(coefs(model), coefs(plain), rtol=1e-12)
    assert_allclose(model.score(X, y, observed=everyone), plain.score(X, y), rtol=1e-12)
    # A row that is censored far beyond the fit tells as much as an observed one.
    farthest = y.idxmax() if side == "right" else y.idxmin()
    model.fit(X, y, observed=y.index != farthest)
    assert_allclose(loss(model.residuals(X, y), 0.7), loss(plain.residuals(X, y), 0.7), rtol=1e-6)


@both_methods
def test_left_censoring_mirrors_right(method):
    X, y, observed = rows()
    right = Censored(0.7, method=method).fit(X, y, observed=observed)
    left = Censored(0.3, method=method, side="left").fit(X, -y, observed=observed)
    assert_allclose(coefs(left), -coefs(right), rtol=1e-9)
    assert_allclose(left.score(X, -y, observed=observed), right.score(X, y, observed=observed))


def test_a_limit_of_detection():
    rng = np.random.default_rng(0)
    X = rng.random((20_000, 1))
    true = 2 * X[:, 0] + rng.normal(size=len(X))
    y = np.maximum(true, 0.5)
    observed = true > 0.5
    model = Censored(0.4, side="left").fit(X, y, observed=observed)
    assert_allclose(coefs(model), [stats.norm.ppf(0.4), 2], atol=0.06)
    with pytest.raises(ValueError, match=r"lowest quantile that they identify is 0\.[01]"):
        model.set_params(quantile=0.02).fit(X, y, observed=observed)


@both_methods
@pytest.mark.parametrize("n", [300, 20_000])
def test_the_highest_identified_quantile(method, n):
    """y is uniform, and one arm is censored at 0.61, which is thus its quantile too."""
    X = np.arange(n)[:, None] % 2
    y = np.arange(n) / n
    limit = np.where(X[:, 0], 0.61, 2)
    given = {"X": X, "y": np.minimum(y, limit), "observed": y < limit}
    with pytest.raises(ValueError, match=r"identify quantile 0\.8.*highest quantile") as caught:
        Censored(0.8, method=method).fit(**given)
    highest = float(re.search(r"identify is (0\.\d+)", str(caught.value)).group(1))
    assert abs(highest - 0.61) < 0.01
    assert Censored(highest, method=method).fit(**given).converged_
    with pytest.raises(ValueError, match="highest"):
        Censored(highest + 0.001, method=method).fit(**given)


def test_a_level_without_observed_rows_is_named():
    X, y, observed = rows()
    with pytest.raises(ValueError, match=r"identify no quantile.*'rare'"):
        Censored().fit(X.assign(rare=~observed & (X["x0"] > 0.9)), y, observed=observed)


@both_methods
def test_many_quantiles_are_the_single_fits(method):
    """The quantiles are out of order, and two of them lie on the path's grid."""
    X, y, observed = rows()
    quantiles = [0.75, 0.001, 0.301, 0.5]
    many = MultiQuantileRegressor(Censored(method=method), quantiles).fit(X, y, observed=observed)
    single = [Censored(tau, method=method).fit(X, y, observed=observed) for tau in quantiles]
    assert_array_equal(many.coef_, [model.coef_ for model in single])
    options = {"observed": observed, "n_resamples": 3, "random_state": 0}
    assert_allclose(
        many.summary(X, y, **options).table.loc[0.5], single[3].summary(X, y, **options).table
    )
    scores = [model.score(X, y, observed=observed) for model in single]
    assert_allclose(
        many.set_params(noncrossing=False).score(X, y, observed=observed), np.mean(scores)
    )


@both_methods
def test_weights_are_repeated_rows(method):
    X, y, observed = rows()
    weights = np.random.default_rng(0).integers(4, size=len(y))
    repeats = np.repeat(np.arange(len(y)), weights)
    long_data = {"X": X.iloc[repeats], "y": y.iloc[repeats], "observed": observed.iloc[repeats]}
    repeated = Censored(0.6, method=method).fit(**long_data)
    weighted = Censored(0.6, method=method).fit(X, y, observed=observed, sample_weight=weights)
    assert_allclose(coefs(weighted), coefs(repeated), atol=1e-3 if method == "laplace" else 1e-9)
    assert_allclose(
        weighted.score(X, y, weights, observed=observed), repeated.score(**long_data), atol=1e-4
    )


def test_the_bootstrap_over_rows_and_over_groups():
    """Its errors are the spread over fresh samples. Copies of a row in one group add nothing."""
    estimates = []
    for seed in range(60):
        X, y, observed = rows(500, seed)
        estimates.append(coefs(Censored().fit(X, y, observed=observed)))
    true_spread = np.std(estimates, axis=0)

    X, y, observed = rows(500)
    model = Censored().fit(X, y, observed=observed)
    options = {"n_resamples": 60, "random_state": 0}
    summary = model.summary(X, y, observed=observed, **options)
    assert 0.8 < np.mean(summary.table["std_error"] / true_spread) < 1.3

    repeats = np.repeat(np.arange(500), 4)
    long_data = {"X": X.iloc[repeats], "y": y.iloc[repeats], "observed": observed.iloc[repeats]}
    grouped = Censored().fit(**long_data).summary(**long_data, groups=repeats, **options)
    assert_allclose(grouped.table["std_error"], summary.table["std_error"], rtol=1e-6)
    assert "on the right" in repr(pickle.loads(pickle.dumps(summary)))
    with pytest.raises(ValueError, match="same data"):
        model.summary(X, y, observed=observed | (y > 5))


@pytest.mark.parametrize(("side", "sign"), [("right", 1), ("left", -1)])
def test_scores_estimate_those_of_the_true_values(side, sign):
    rng = np.random.default_rng(0)
    X = rng.random((40_000, 1))
    signed_true = 2 * X[:, 0] + rng.normal(size=len(X))
    signed_limit = rng.normal(1.8, 2, len(X))
    true = sign * signed_true
    y = sign * np.minimum(signed_true, signed_limit)
    observed = signed_true <= signed_limit
    model = Censored(0.7, side=side).fit(X, y, observed=observed)

    true_loss = mean_pinball_loss(true, model.predict(X), alpha=0.7)
    best_constant = np.full(len(X), np.quantile(true, 0.7))
    loss_of_constant = mean_pinball_loss(true, best_constant, alpha=0.7)
    score = model.score(X, y, observed=observed)
    assert_allclose(-pinball_scorer(model, X, y, observed=observed), true_loss, rtol=0.01)
    assert_allclose(score, 1 - true_loss / loss_of_constant, atol=0.006)
    assert_allclose(coverage_scorer(model, X, y, observed=observed), 0.7, atol=0.006)
    drawn = plot.coverage(model, X, structured(y, observed)).lines[-1].get_ydata()
    assert_allclose(drawn, 0.7, atol=0.006)

    # The coefficients of a fit that ignores the censoring score worse.
    naive = LaplaceQuantileRegressor(0.7).fit(X, y)
    model.intercept_ = naive.intercept_
    model.coef_ = naive.coef_
    assert model.score(X, y, observed=observed) < score - 0.01


@pytest.mark.parametrize(
    "convert",
    [
        list,
        np.float32,
        lambda flag: flag.astype("boolean"),
        lambda flag: flag.astype("category"),
        pl.from_pandas,
    ],
)
def test_flags_of_any_type(convert):
    X, y, observed = rows(100)
    expected = coefs(Censored().fit(X, structured(y, observed)))
    assert_array_equal(coefs(Censored().fit(X, y, observed=convert(observed))), expected)


@pytest.mark.parametrize(
    ("convert", "message"),
    [
        (lambda flag: flag + 1, "'status' must be.*status == 2"),
        (lambda flag: 0 * flag + 2, "'status' must be.*status == 2"),
        (lambda flag: np.arange(len(flag)) % 3, "'status' must be.*values"),
        (lambda flag: flag.map({True: "dead", False: "alive"}), "'status' holds text"),
        (lambda flag: flag.map({True: "a", False: "b"}).astype("category"), "'status' holds text"),
        (lambda flag: (flag - 0.8) / 0.4, "'status' must be.*scaler"),
        (lambda flag: flag & False, "'status' is false in all"),
        (lambda flag: flag.mask(flag.index == 3), "missing values in 1 row"),
    ],
)
def test_bad_flags_are_refused_by_name(convert, message):
    X, y, observed = rows(100)
    with pytest.raises(ValueError, match=message):
        Censored(observed_col="status").fit(X.assign(status=convert(observed)), y)


def test_the_flag_is_never_lost_or_misused_in_silence():
    X, y, observed = rows(100)
    with pytest.warns(DataWarning, match="no censoring flag"):
        Censored().fit(X, y)
    with pytest.raises(ValueError, match="observed_col='seen'"):
        Censored().fit(X.assign(seen=observed), y, observed=observed)
    with pytest.raises(ValueError, match="flags differ"):
        Censored().fit(X, structured(y, observed), observed=~observed)
    with pytest.raises(ValueError, match="not Surv"):
        Censored(formula="Surv(y, seen) ~ x0").fit(X.assign(y=y, seen=observed))
    model = Censored(observed_col="seen", missing="drop")
    model.fit(X.assign(seen=observed.mask(X.index < 2)), y)
    assert model.n_dropped_ == 2
    assert model.n_censored_ == (~observed[2:]).sum()
    assert_array_equal(model.predict(X), model.predict(X.assign(seen=np.nan)))
    for call in (model.score, model.summary, lambda *data: pinball_scorer(model, *data)):
        with pytest.raises(ValueError, match="got none now"):
            call(X, y)


@pytest.mark.parametrize("way", ["routed", "column", "structured"])
@pytest.mark.parametrize("scoring", [None, pinball_scorer])
def test_the_flag_reaches_fit_and_score(way, scoring):
    """However the flag is given, a search's scores are those of folds that are fitted by hand."""
    X, y, observed = rows(300)
    score = scoring or Censored.score
    expected = []
    for train, test in KFold(3).split(X):
        model = Censored().fit(X.iloc[train], y[train], observed=observed[train])
        expected.append(score(model, X.iloc[test], y[test], observed=observed[test]))

    model = Censored()
    params = {}
    if way == "column":
        model.set_params(observed_col="seen")
        X = X.assign(seen=observed)
    elif way == "structured":
        y = structured(y, observed)
    else:
        params = {"observed": observed}
    pipeline = make_pipeline(FunctionTransformer(), model)
    with sklearn.config_context(enable_metadata_routing=way == "routed"):
        search = GridSearchCV(pipeline, {}, cv=3, scoring=scoring).fit(X, y, **params)
        many = MultiQuantileRegressor(model, [0.5])
        scores = cross_validate(many, X, y, cv=3, scoring=scoring, params=params)["test_score"]
    assert_allclose(search.best_score_, np.mean(expected))
    assert_allclose(scores, expected)


def test_a_search_without_routing_does_not_score_censored_rows_as_observed():
    X, y, observed = rows(100)
    with pytest.raises(ValueError, match="enable_metadata_routing"):
        GridSearchCV(Censored(), {}, cv=2, error_score="raise").fit(X, y, observed=observed)


def test_a_transformed_response_is_scored_in_its_own_units():
    """With one dummy, a fit to the logs has the same quantiles, and so the same loss in days."""
    data = load("uis")
    X = data[["long", "relapsed"]]
    y = data["days"]
    plain = Censored(observed_col="relapsed").fit(X, y)
    logged = TransformedTargetRegressor(plain, func=np.log, inverse_func=np.exp).fit(X, y)
    assert_allclose(pinball_scorer(logged, X, y), pinball_scorer(plain, X, y), rtol=1e-9)


@both_methods
@pytest.mark.parametrize(("factor", "shift"), [(1e-6, 0), (1e6, 0), (1, 1e9)])
def test_units(method, factor, shift):
    """Those of y multiply the slopes and leave the score alone. Those of X divide the slopes."""
    X, y, observed = rows()
    atol = SEARCH_ACCURACY if method == "laplace" else 1e-5
    plain = Censored(0.6, method=method).fit(X, y, observed=observed)

    moved_y = y * factor + shift
    moved = Censored(0.6, method=method).fit(X, moved_y, observed=observed)
    assert_allclose(moved.coef_ / factor, plain.coef_, atol=atol)
    assert_allclose(
        moved.score(X, moved_y, observed=observed), plain.score(X, y, observed=observed), atol=atol
    )

    moved_X = X * factor + shift
    moved.fit(moved_X, y, observed=observed)
    assert_allclose(moved.coef_ * factor, plain.coef_, atol=atol)
    assert moved.summary(moved_X, y, observed=observed, n_resamples=2).n_failed == 0


@both_methods
def test_aliased_columns_order_and_sparse_input(method):
    X, y, observed = rows()
    model = Censored(method=method)
    expected = coefs(model.fit(X, y, observed=observed))
    order = np.argsort(y.to_numpy())
    model.fit(sparse.csr_array(X.iloc[order]), y[order], observed=observed[order])
    assert_allclose(coefs(model), expected, atol=SEARCH_ACCURACY if method == "laplace" else 1e-9)
    X = X.assign(again=X["x1"], flat=2)
    with pytest.warns(AliasedColumnsWarning, match="'again', 'flat'"):
        model.fit(X, y, observed=observed)
    assert_allclose(coefs(model), np.r_[expected, 0, 0])
    assert "aliased" in repr(model.summary(X, y, observed=observed, n_resamples=2))


@both_methods
def test_ties_a_perfect_fit_and_three_rows(method):
    X, y, observed = rows()
    model = Censored(method=method)
    # Every true value is on one line, and each censored row's limit lies under it.
    on_a_line = 1 + X["x0"] - 0.1 * ~observed
    model.fit(X, on_a_line, observed=observed)
    assert_allclose(coefs(model), [1, 1, 0, 0, 0, 0], atol=1e-6)
    assert model.fit(X.round(), y.round(), observed=observed).converged_
    given = {"X": [[0.0], [1], [2]], "y": [1, 0, 4], "observed": [1, 0, 1]}
    assert np.isfinite(coefs(model.fit(**given))).all()
    with pytest.raises(ValueError, match="too few rows"):
        model.summary(**given)


@pytest.mark.parametrize("row_is_observed", [False, True])
def test_one_vast_outlier(row_is_observed):
    """The path sees only its side. Laplace regression's scale is swamped, so that method warns."""
    X, y, observed = rows(3_000)
    is_outlier = y.index == 5
    observed = observed.mask(is_outlier, row_is_observed)
    wild_y = y.mask(is_outlier, 1e12)
    tame = Censored().fit(X, y.mask(is_outlier, 99), observed=observed)
    wild = Censored().fit(X, wild_y, observed=observed)
    assert_allclose(coefs(wild), coefs(tame), rtol=1e-9)
    with pytest.warns(DataWarning, match="limits of the censored rows"):
        by_laplace = Censored(method="laplace").fit(X, wild_y, observed=observed)
    assert_allclose(by_laplace.coef_, tame.coef_, atol=0.5)


@both_methods
@pytest.mark.parametrize("tau", [0.001, 0.02, 0.999])
def test_extreme_quantiles(method, tau):
    X, y, observed = rows(20_000)
    # With the largest values observed, even the highest quantile is identified.
    observed |= y > 6
    model = Censored(tau, method=method).fit(X, y, observed=observed)
    assert model.converged_
    assert abs(coverage_scorer(model, X, y, observed=observed) - tau) < 0.003


def test_resamples_that_lose_a_column_or_the_quantile_are_counted():
    X, y, observed = rows(200)
    # A resample that draws only the censored one of these two rows cannot place their quantile.
    late_event = np.argmax(observed & (y > 5))
    early_dropout = np.argmax(~observed & (y < 4))
    X = X.assign(rare=X.index.isin([late_event, early_dropout]))
    model = Censored().fit(X, y, observed=observed)
    with pytest.warns(DegenerateFitWarning) as caught:
        summary = model.summary(X, y, observed=observed, n_resamples=40, random_state=0)
    assert "not identified" in str(caught[0].message)
    assert summary.replicates["rare"].isna().any()


@both_methods
def test_stopping_short_is_reported(method):
    X, y, observed = rows(20_000)
    with pytest.warns(ConvergenceWarning):
        Censored(method=method, max_iter=2).fit(X, y, observed=observed)


@both_methods
def test_threads_do_not_change_the_fit(method):
    X, y, observed = rows(20_000)
    one_thread = Censored(method=method, n_jobs=1).fit(X, y, observed=observed)
    two_threads = Censored(method=method, n_jobs=2).fit(X, y, observed=observed)
    assert_array_equal(coefs(one_thread), coefs(two_threads))


@both_methods
def test_many_columns(method):
    """64 columns of noise call for the wide solver. The true slopes of x1 to x4 are 1."""
    X, y, observed = (part[:900] for part in rows(20_000))
    noise = pd.DataFrame(np.random.default_rng(0).random((900, 64))).add_prefix("z")
    model = Censored(0.3, method=method).fit(X.join(noise), y, observed=observed)
    assert abs(model.coef_[1:5].mean() - 1) < 0.3


@pytest.mark.parametrize(("side", "sign"), [("right", 1), ("left", -1)])
def test_coverage_under_a_fixed_limit_and_its_plot(side, sign):
    rng = np.random.default_rng(0)
    X = 4 * rng.random((20_000, 1))
    true = X[:, 0] + rng.normal(size=len(X))
    y = structured(sign * np.minimum(true, 2), true < 2)
    model = Censored(side=side).fit(X, y)
    assert_allclose(coverage_scorer(model, X, y), 0.5, atol=0.015)
    limits, values = (
        part.get_offsets()[:, 1] for part in plot.centiles(model, X, y, 0).collections
    )
    assert (limits == 2 * sign).all()
    assert len(values) == (true < 2).sum()


def test_other_estimators_refuse_a_flag():
    X, y, observed = rows(100)
    with pytest.raises(TypeError, match="CensoredQuantileRegressor"):
        LaplaceQuantileRegressor().fit(X, structured(y, observed))
    with pytest.raises(TypeError, match="CensoredQuantileRegressor"):
        pinball_scorer(LaplaceQuantileRegressor().fit(X, y), X, y, observed=observed)


def test_a_row_that_is_censored_at_an_event_is_still_at_risk_there():
    """So Kaplan and Meier's curve reaches 2/5 at 1, and then 7/10 at 2."""
    y = [1, 1, 1, 2, 3]
    observed = [1, 1, 0, 1, 1]
    many = MultiQuantileRegressor(Censored(formula="1"), [0.38, 0.42, 0.68, 0.72])
    assert_allclose(many.fit(np.zeros((5, 1)), y, observed=observed).intercept_, [1, 2, 2, 3])

"""A censored response: the estimator, its score, and the way of its flag."""

import pickle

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

both_methods = pytest.mark.parametrize("method", ["peng_huang", "laplace"])


def rows(n=400, seed=0):
    data = workloads.censored(n, seed)
    return covariates(data), data["y"], data["observed"]


def structured(y, observed):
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
    assert (errors < np.where(np.arange(10) == 8, 0.25, 0.05)).all()


def test_the_estimating_equation_by_linear_programs():
    """The paper's own scheme, on a fine grid."""
    X, y, observed = (part.to_numpy() for part in rows(250))
    design, hazards, at_risk = np.c_[np.ones(250), X[:, :2]], np.zeros(250), np.ones(250)
    for step in -np.diff(np.log(1 - np.linspace(0, 0.6, 241))):
        hazards += step * at_risk
        found = optimize.linprog(
            y[observed], A_eq=design[observed].T, b_eq=hazards @ design, bounds=(0, 1)
        )
        at_risk = 1.0 * (y >= design @ found.eqlin.marginals)
        at_risk[observed] = 1 - found.x
    model = Censored(0.6).fit(X[:, :2], y, observed=observed)
    assert_allclose(coefs(model), found.eqlin.marginals, atol=0.01)


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.integers(0, 999), st.sampled_from([60, 3_000]), st.sampled_from([0.0, 0.05, 0.3, 2.0]))
def test_a_tilted_loss_against_a_linear_program(seed, n, size):
    X, y, weights = awkward_data(n, 3, {"weights", "ties"} if seed % 2 else {"heavy"}, seed)
    design, weights = np.c_[np.ones(n), X], np.ones(n) if weights is None else weights
    tilt = size * weights.sum() * np.random.default_rng(seed).normal(size=4) / 2
    problem = Problem.standardised(np.ascontiguousarray(design.T), y, weights, 0.3, 1)
    found = exact.solve(Problem(**vars(problem) | {"tilt": tilt}))
    dual = optimize.linprog(-y, A_eq=design.T, b_eq=-tilt, bounds=np.outer(weights, [-0.7, 0.3]))
    assert (found.status is Status.AT_BOUNDARY) == (not dual.success)
    if dual.success:
        theta = found.estimate.theta
        assert_allclose(loss(y - design @ theta, 0.3, weights) - tilt @ theta, -dual.fun, rtol=1e-8)


@pytest.mark.parametrize("rounded", [False, True])
def test_one_sample_gives_the_kaplan_meier_quantile(rounded):
    X, y, observed = rows(3_000)
    y = y.round(1) if rounded else y
    curve = stats.ecdf(stats.CensoredData.right_censored(y, ~observed)).cdf
    for tau in (0.03, 0.5, 0.93):
        fitted = Censored(tau, formula="1").fit(X, y, observed=observed).intercept_
        assert curve.evaluate(fitted - 1e-6) - 0.002 <= tau <= curve.evaluate(fitted + 1e-6) + 0.002


@pytest.mark.parametrize("tau", [0.25, 0.5, 0.75])
def test_large_data_give_the_truth(tau):
    X, y, observed = rows(100_000)
    truth = 1 + stats.norm.ppf(tau) * (np.arange(6) < 2)
    assert_allclose(coefs(Censored(tau).fit(X, y, observed=observed)), truth, atol=0.1)


def test_laplace_regression_maximises_its_likelihood():
    X, y, observed = rows()
    design, tau = np.c_[np.ones(len(y)), X], 0.8
    law = stats.laplace_asymmetric(kappa := np.sqrt(tau / (1 - tau)), scale=kappa / tau)

    def value(beta):
        residuals = (y - design @ beta).to_numpy()
        return -optimize.minimize_scalar(
            lambda scale: (
                -log_density(residuals[observed], scale, tau).sum()
                - law.logsf(residuals[~observed] / scale).sum()
            ),
            bounds=(0.1, 2),
        ).fun

    fitted = coefs(Censored(tau, method="laplace").fit(X, y, observed=observed))
    polished = optimize.minimize(lambda beta: -value(beta), fitted, method="Nelder-Mead")
    assert -polished.fun < value(fitted) + 1e-3
    assert value(coefs(Censored(tau).fit(X, y, observed=observed))) < value(fitted) - 0.1


@both_methods
@pytest.mark.parametrize("side", ["right", "left"])
def test_nothing_censored_is_the_plain_fit(method, side):
    (X, y, _), everyone = rows(1_000), np.ones(1_000, bool)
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
    y, observed = np.maximum(true, 0.5), true > 0.5
    model = Censored(0.4, side="left").fit(X, y, observed=observed)
    assert_allclose(coefs(model), [stats.norm.ppf(0.4), 2], atol=0.06)
    with pytest.raises(ValueError, match=r"lowest quantile that they identify is 0\.[01]"):
        model.set_params(quantile=0.02).fit(X, y, observed=observed)


@both_methods
@pytest.mark.parametrize("n", [300, 20_000])
def test_the_highest_identified_quantile(method, n):
    X, y = np.arange(n)[:, None] % 2, np.arange(n) / n
    limit = np.where(X[:, 0], 0.61, 2)
    given = {"X": X, "y": np.minimum(y, limit), "observed": y < limit}
    with pytest.raises(ValueError, match=r"identify quantile 0\.8.*highest quantile") as caught:
        Censored(0.8, method=method).fit(**given)
    highest = float(str(caught.value).split("identify is ")[1].split(". ")[0])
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
    (X, y, observed), quantiles = rows(), [0.75, 0.001, 0.301, 0.5]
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
    (X, y, observed), weights = rows(), np.random.default_rng(0).integers(4, size=400)
    again, model = np.repeat(np.arange(400), weights), Censored(0.6, method=method)
    repeated = {"X": X.iloc[again], "y": y.iloc[again], "observed": observed.iloc[again]}
    expected = coefs(model.fit(**repeated)), model.score(**repeated)
    model.fit(X, y, observed=observed, sample_weight=weights)
    assert_allclose(coefs(model), expected[0], atol=1e-3 if method == "laplace" else 1e-9)
    assert_allclose(model.score(X, y, weights, observed=observed), expected[1], atol=1e-4)


def test_the_bootstrap_over_rows_and_over_groups():
    X, y, observed = rows(500)
    spread = np.std(
        [coefs(Censored().fit(*r[:2], observed=r[2])) for r in map(rows, [500] * 60, range(60))], 0
    )
    summary = (
        Censored()
        .fit(X, y, observed=observed)
        .summary(X, y, observed=observed, n_resamples=60, random_state=0)
    )
    assert 0.8 < np.mean(summary.table["std_error"] / spread) < 1.3
    again = np.repeat(np.arange(500), 4)
    given = {"X": X.iloc[again], "y": y.iloc[again], "observed": observed.iloc[again]}
    grouped = Censored().fit(**given).summary(**given, groups=again, n_resamples=60, random_state=0)
    assert_allclose(grouped.table["std_error"], summary.table["std_error"], rtol=1e-6)
    assert "on the right" in repr(pickle.loads(pickle.dumps(summary)))
    with pytest.raises(ValueError, match="same data"):
        Censored().fit(X, y, observed=observed).summary(X, y, observed=observed | (y > 5))


@pytest.mark.parametrize("side", ["right", "left"])
def test_scores_estimate_those_of_the_true_values(side):
    rng, sign = np.random.default_rng(0), 1 if side == "right" else -1
    X = rng.random((40_000, 1))
    true, limit = 2 * X[:, 0] + rng.normal(size=len(X)), rng.normal(1.8, 2, len(X))
    y, observed, true = sign * np.minimum(true, limit), true <= limit, sign * true
    model = Censored(0.7, side=side).fit(X, y, observed=observed)
    lost = mean_pinball_loss(true, model.predict(X), alpha=0.7)
    least = mean_pinball_loss(true, np.full(len(X), np.quantile(true, 0.7)), alpha=0.7)
    assert_allclose(-pinball_scorer(model, X, y, observed=observed), lost, rtol=0.01)
    assert_allclose(model.score(X, y, observed=observed), 1 - lost / least, atol=0.006)
    assert_allclose(coverage_scorer(model, X, y, observed=observed), 0.7, atol=0.006)
    drawn = plot.coverage(model, X, structured(y, observed)).lines[-1].get_ydata()
    assert_allclose(drawn, 0.7, atol=0.006)
    naive = LaplaceQuantileRegressor(0.7).fit(X, y)
    best, model.intercept_ = model.score(X, y, observed=observed), naive.intercept_
    model.coef_ = naive.coef_
    assert model.score(X, y, observed=observed) < best - 0.01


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
    assert (model.n_dropped_, model.n_censored_) == (2, (~observed[2:]).sum())
    assert_array_equal(model.predict(X), model.predict(X.assign(seen=np.nan)))
    for call in (model.score, model.summary, lambda *data: pinball_scorer(model, *data)):
        with pytest.raises(ValueError, match="got none now"):
            call(X, y)


@pytest.mark.parametrize("way", ["routed", "column", "structured"])
@pytest.mark.parametrize("scoring", [None, pinball_scorer])
def test_the_flag_reaches_fit_and_score(way, scoring):
    (X, y, observed), expected = rows(300), []
    for train, test in KFold(3).split(X):
        model = Censored().fit(X.iloc[train], y[train], observed=observed[train])
        expected.append(
            (scoring or Censored.score)(model, X.iloc[test], y[test], observed=observed[test])
        )
    model = Censored(observed_col="seen" if way == "column" else None)
    pipeline = make_pipeline(FunctionTransformer(), model)
    X = X.assign(seen=observed) if way == "column" else X
    y = structured(y, observed) if way == "structured" else y
    params = {"observed": observed} if way == "routed" else {}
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
    data = load("uis")
    X, model = data[["long", "relapsed"]], Censored(observed_col="relapsed")
    logged = TransformedTargetRegressor(model, func=np.log, inverse_func=np.exp)
    scores = [pinball_scorer(one.fit(X, data["days"]), X, data["days"]) for one in (model, logged)]
    assert_allclose(*scores, rtol=1e-9)


@both_methods
@pytest.mark.parametrize(("factor", "shift"), [(1e-6, 0), (1e6, 0), (1, 1e9)])
def test_units(method, factor, shift):
    (X, y, observed), model = rows(), Censored(0.6, method=method)
    expected, atol = model.fit(X, y, observed=observed).coef_, 2e-3 if method == "laplace" else 1e-5
    score = model.score(X, y, observed=observed)
    model.fit(X, y * factor + shift, observed=observed)
    assert_allclose(model.coef_ / factor, expected, atol=atol)
    assert_allclose(model.score(X, y * factor + shift, observed=observed), score, atol=atol)
    model.fit(X := X * factor + shift, y, observed=observed)
    assert_allclose(model.coef_ * factor, expected, atol=atol)
    assert model.summary(X, y, observed=observed, n_resamples=2).n_failed == 0


@both_methods
def test_aliased_columns_order_and_sparse_input(method):
    (X, y, observed), model = rows(), Censored(method=method)
    expected, order = coefs(model.fit(X, y, observed=observed)), np.argsort(y.to_numpy())
    model.fit(sparse.csr_array(X.iloc[order]), y[order], observed=observed[order])
    assert_allclose(coefs(model), expected, atol=2e-3 if method == "laplace" else 1e-9)
    with pytest.warns(AliasedColumnsWarning, match="'again', 'flat'"):
        model.fit(X := X.assign(again=X["x1"], flat=2), y, observed=observed)
    assert_allclose(coefs(model), np.r_[expected, 0, 0])
    assert "aliased" in repr(model.summary(X, y, observed=observed, n_resamples=2))


@both_methods
def test_ties_a_perfect_fit_and_three_rows(method):
    (X, y, observed), model = rows(), Censored(method=method)
    assert_allclose(
        coefs(model.fit(X, 1 + X["x0"] - 0.1 * ~observed, observed=observed)),
        np.arange(6) < 2,
        atol=1e-6,
    )
    assert model.fit(X.round(), y.round(), observed=observed).converged_
    given = {"X": [[0.0], [1], [2]], "y": [1, 0, 4], "observed": [1, 0, 1]}
    assert np.isfinite(coefs(model.fit(**given))).all()
    with pytest.raises(ValueError, match="too few rows"):
        model.summary(**given)


@pytest.mark.parametrize("row_is_observed", [False, True])
def test_one_vast_outlier(row_is_observed):
    X, y, observed = rows(3_000)
    observed = observed.mask(y.index == 5, row_is_observed)
    tame, wild = (
        Censored().fit(X, y.mask(y.index == 5, far), observed=observed) for far in (99, 1e12)
    )
    assert_allclose(coefs(wild), coefs(tame), rtol=1e-9)
    with pytest.warns(DataWarning, match="limits of the censored rows"):
        model = Censored(method="laplace").fit(X, y.mask(y.index == 5, 1e12), observed=observed)
    assert_allclose(model.coef_, tame.coef_, atol=0.5)


@both_methods
@pytest.mark.parametrize("tau", [0.001, 0.02, 0.999])
def test_extreme_quantiles(method, tau):
    X, y, observed = rows(20_000)
    observed |= y > 6
    model = Censored(tau, method=method).fit(X, y, observed=observed)
    assert model.converged_
    assert abs(coverage_scorer(model, X, y, observed=observed) - tau) < 0.003


def test_resamples_that_lose_a_column_or_the_quantile_are_counted():
    X, y, observed = rows(200)
    chosen = np.r_[np.flatnonzero(observed & (y > 5))[:1], np.flatnonzero(~observed & (y < 4))[:1]]
    X = X.assign(rare=X.index.isin(chosen))
    model = Censored().fit(X, y, observed=observed)
    with pytest.warns(DegenerateFitWarning) as caught:
        summary = model.summary(X, y, observed=observed, n_resamples=40, random_state=0)
    assert "not identified" in str(caught[0].message)
    assert summary.replicates["rare"].isna().any()


@both_methods
def test_max_iter_threads_and_wide_rows(method):
    X, y, observed = rows(20_000)
    with pytest.warns(ConvergenceWarning):
        Censored(method=method, max_iter=2).fit(X, y, observed=observed)
    one, two = (Censored(method=method, n_jobs=k).fit(X, y, observed=observed) for k in (1, 2))
    assert_array_equal(coefs(one), coefs(two))
    wide = pd.concat(
        [X, pd.DataFrame(np.random.default_rng(0).random((900, 64))).add_prefix("z")], axis=1
    )[:900]
    assert (
        abs(
            Censored(0.3, method=method)
            .fit(wide, y[:900], observed=observed[:900])
            .coef_[1:5]
            .mean()
            - 1
        )
        < 0.3
    )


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
    y, observed = [1, 1, 1, 2, 3], [1, 1, 0, 1, 1]
    many = MultiQuantileRegressor(Censored(formula="1"), [0.38, 0.42, 0.68, 0.72])
    assert_allclose(many.fit(np.zeros((5, 1)), y, observed=observed).intercept_, [1, 2, 2, 3])

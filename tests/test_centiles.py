"""Each row's whole distribution: any quantile, centiles, z-scores, draws and the CRPS."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.compose import TransformedTargetRegressor
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from support import Model, every_model

from lqreg import (
    AdditiveQuantileRegressor,
    CensoredQuantileRegressor,
    CountQuantileRegressor,
    DebiasedQuantileMixedRegressor,
    LaplaceQuantileRegressor,
    MultiQuantileRegressor,
    QuantileMixedRegressor,
)
from lqreg._centiles.interpolation import QuantileFunctions
from lqreg.exceptions import DataWarning
from lqreg.metrics import crps_scorer

FEW = [0.9, 0.1, 0.3, 0.5, 0.7]  # the least that is allowed, and out of order


def lognormal_rows(n_rows, seed=0):
    """log(weight) is normal, with the mean x and the deviation 0.3 + 0.3 x."""
    rng = np.random.default_rng(seed)
    x = rng.random(n_rows)
    true_scores = rng.standard_normal(n_rows)
    weight = np.exp(x + (0.3 + 0.3 * x) * true_scores)
    return pd.DataFrame({"x": x, "weight": weight, "true_score": true_scores})


def fit_formula(formula, rows, **options):
    return MultiQuantileRegressor(LaplaceQuantileRegressor(formula=formula, **options)).fit(rows)


@pytest.fixture(scope="module")
def log_model():
    return fit_formula("log(weight) ~ x", lognormal_rows(20_000))


def integrated_crps(model, row, y, points):
    """∫ (F(t) - [t ≥ y])² dt at one row, by the midpoint rule between these points and y."""
    points = np.sort(np.r_[points, y])
    middles = (points[1:] + points[:-1]) / 2
    probabilities = model.cdf(row.iloc[[0] * len(middles)], middles)
    return np.diff(points) @ (probabilities - (middles >= y)) ** 2


# ---- The interpolation


def test_normal_quantiles_give_the_normal_distribution_and_exponential_tails():
    quantiles = np.array([0.05, 0.2, 0.6, 0.8, 0.9])
    functions = QuantileFunctions.through(quantiles, 3 + 2 * stats.norm.ppf([quantiles]))
    inside = np.linspace(-1.6, 1.2, 9)[None]
    assert_allclose(functions.values_at(inside), 3 + 2 * inside)

    # Beyond z₀, the distance is b (z² - z₀²) / 2 z₀, with the slope b = 2.
    for outer, score in [(stats.norm.ppf(0.9), 4.0), (stats.norm.ppf(0.05), -3.0)]:
        expected = 3 + 2 * outer + (score**2 - outer**2) / outer
        assert_allclose(functions.values_at(np.array([[score]])), expected)


def test_a_long_tail_goes_on_with_its_last_slope_and_a_short_one_with_its_chord():
    """Q = z + z² / 5 has the slope 1.8 at z = 2. Its chord from z = -2 to 0 has the slope 0.6."""
    scores = np.arange(-2.0, 3.0)
    functions = QuantileFunctions.through(stats.norm.cdf(scores), (scores + scores**2 / 5)[None])
    assert_allclose(functions.upper.slopes, 1.8)
    assert_allclose(functions.lower.slopes, 0.6)


def test_a_small_sample_flags_no_more_new_rows_than_it_should():
    """Of new rows, 5% lie outside a true 95% range. The fits at its ends leave out twice that."""
    rng = np.random.default_rng(0)
    outside_fits = []
    outside_range = []
    for _ in range(20):
        X = rng.normal(size=(1_080, 3))
        y = X.sum(axis=1) + rng.normal(size=len(X))
        model = MultiQuantileRegressor(LaplaceQuantileRegressor()).fit(X[:80], y[:80])
        low, high = model.predict(X[80:])[:, np.isin(model.quantiles_, [0.025, 0.975])].T
        outside_fits.append((y[80:] < low) | (y[80:] > high))
        outside_range.append(np.abs(model.z_scores(X[80:], y[80:])) > 1.96)
    assert np.mean(outside_fits) > 0.1
    assert 0.03 < np.mean(outside_range) < 0.06


@given(
    knots=st.lists(st.integers(-3, 3), min_size=5, max_size=5),
    shift=st.sampled_from([0, 1, -1e6]),
    unit=st.sampled_from([1e-30, 1.0, 1e30]),
)
def test_scores_are_finite_and_in_order_whatever_the_knots(knots, shift, unit):
    """The knots cross, tie or are all equal, and the values run far past them."""
    steps = np.r_[-1e12, -1e3, np.arange(-5, 5.5, 0.5), 1e3, 1e12]
    predicted = np.tile(unit * (shift + np.array(knots)), (len(steps), 1))
    assume(predicted.any())  # zeros have no unit
    functions = QuantileFunctions.through(np.array(FEW), predicted)
    scores = functions.steps_at(unit * (shift + steps)).score()
    assert np.isfinite(scores).all()
    assert (np.diff(scores) > 0).all()
    assert (np.diff(functions.values_at(np.linspace(-6, 6, 50)[None])) >= 0).all()


def test_a_tie_gets_the_middle_of_its_step():
    """The quantiles from 0.3 to 0.7 are equal but for rounding."""
    predicted = np.array([[0, 0.3, 0.1 + 0.2, 0.3, 1, 2]])
    functions = QuantileFunctions.through(np.array([0.1, 0.3, 0.5, 0.6, 0.8, 0.9]), predicted)
    score = functions.steps_at(np.array([0.3])).score()
    assert_allclose(stats.norm.cdf(score), (0.3 + 0.6) / 2, rtol=1e-6)


# ---- Every model


@pytest.mark.filterwarnings("ignore::lqreg.exceptions.DegenerateFitWarning")
@every_model
def test_the_methods_agree_with_predict_and_with_each_other(kind):
    X, y, groups = kind.data()
    model = MultiQuantileRegressor(kind.new(), FEW)
    if kind.name == "censored":
        model.fit(X, y, observed=np.arange(len(y)) % 40 > 0)
    else:
        model.fit(X, y, **kind.given(groups))

    keywords = [kind.given(groups)]
    if kind.grouped:
        keywords += [{"groups": groups + 1_000}, {"groups": groups, "kind": "new_group"}]
    for params in keywords:
        assert_allclose(model.predict_quantiles(X, FEW, **params), model.predict(X, **params))
        quantiles = [1e-4, 0.23, 0.62, 0.999]
        predicted = model.predict_quantiles(X, quantiles, **params)
        assert (np.diff(predicted) >= 0).all()
        for tau, values in zip(quantiles, predicted.T, strict=True):
            if kind.name == "counts":  # the quantile lies within its count's step
                assert (model.cdf(X, values + 1) > tau).all()
                assert (model.cdf(X, np.maximum(values - 1, 0))[values > 0] < tau).all()
            else:
                assert_allclose(model.cdf(X, values, **params), tau, rtol=1e-5)


def test_a_history_moves_the_score():
    """A newcomer who is always 10 above a typical group is unusual, but not for themselves."""
    X, y, groups = Model("debiased").data()
    model = MultiQuantileRegressor(DebiasedQuantileMixedRegressor()).fit(X, y, groups=groups)
    rows = X.head(12)
    values = model.predict_quantiles(rows, [0.5], kind="new_group")[:, 0] + 10
    newcomer = np.full(len(rows), -1)
    personal = model.condition_on(rows, values, groups=newcomer)
    assert model.z_scores(rows, values, groups=newcomer).min() > 2
    assert np.abs(personal.z_scores(rows, values, groups=newcomer)).max() < 1


@pytest.mark.parametrize(
    "estimator", [QuantileMixedRegressor, DebiasedQuantileMixedRegressor, AdditiveQuantileRegressor]
)
def test_with_a_time_the_score_is_that_of_the_next_step(estimator):
    """Each group is a random walk, so the true score of its next value is the step to it."""
    rng = np.random.default_rng(0)
    steps = rng.standard_normal((150, 8))
    groups, times = np.indices(steps.shape)
    columns = {"g": groups, "t": times, "y": steps.cumsum(axis=1), "x": rng.random(steps.shape)}
    rows = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    past = rows[rows["t"] < 7]
    future = rows[rows["t"] == 7]

    model = MultiQuantileRegressor(estimator(formula="y ~ x + (1 | g)", time_col="t")).fit(past)
    scores = model.z_scores(future)
    assert np.sqrt(np.mean((scores - steps[:, -1]) ** 2)) < 0.3
    assert_allclose(model.predict_quantiles(future, model.quantiles_), model.predict(future))

    # The time may be an argument, and the history that of a newcomer.
    renamed = future.assign(g=future["g"] + 1_000).drop(columns="t")
    personal = model.condition_on(past.assign(g=past["g"] + 1_000))
    assert_allclose(personal.z_scores(renamed, time=future["t"]), scores, atol=1e-6)
    assert_allclose(crps_scorer(personal, renamed, time=future["t"]), crps_scorer(model, future))


# ---- Against the truth


def test_scores_are_near_the_true_ones(log_model):
    rows = lognormal_rows(2_000, seed=1)
    scores = log_model.z_scores(rows)
    assert np.sqrt(np.mean((scores - rows["true_score"]) ** 2)) < 0.04
    assert_allclose(log_model.cdf(rows), stats.norm.cdf(scores))


def test_draws_are_uniform_through_cdf_and_follow_their_seed(log_model):
    rows = lognormal_rows(5_000, seed=1)
    draws = log_model.sample_y(rows, 2, random_state=0)
    assert draws.shape == (5_000, 2)
    centiles = [log_model.cdf(rows, column) for column in draws.T]
    assert stats.kstest(np.ravel(centiles), "uniform").pvalue > 0.01
    assert abs(stats.pearsonr(*centiles).statistic) < 0.04  # three standard errors
    assert_array_equal(draws, log_model.sample_y(rows, 2, random_state=0))
    assert not np.array_equal(draws, log_model.sample_y(rows, 2, random_state=1))


def test_counts_get_poissons_mid_probabilities_and_whole_draws():
    rng = np.random.default_rng(0)
    exposure = rng.uniform(1.9, 2.1, 10_000)
    X = rng.random((len(exposure), 1))
    counts = rng.poisson(exposure)
    estimator = CountQuantileRegressor(n_jitters=3, random_state=0)
    model = MultiQuantileRegressor(estimator).fit(X, counts, offset=np.log(exposure))

    values = np.arange(7)
    rows = np.full((len(values), 1), 0.5)
    offset = np.full(len(values), np.log(2))
    expected = stats.poisson.cdf(values, 2) - stats.poisson.pmf(values, 2) / 2
    assert_allclose(model.cdf(rows, values, offset=offset), expected, atol=0.02)

    draws = model.sample_y(rows, 3_000, random_state=0, offset=offset).ravel()
    assert draws.min() == 0
    shares = [np.mean(draws == count) for count in values]
    assert_allclose(shares, stats.poisson.pmf(values, 2), atol=0.025)

    # The CRPS of a count is the sum over k of (F(k) - [k ≥ y])², and F follows from the mid-points.
    many = np.arange(40)
    mid_points = model.cdf(np.full((40, 1), 0.5), many, offset=np.full(40, np.log(2)))
    cumulative = [0.0]
    for mid_point in mid_points:
        cumulative.append(2 * mid_point - cumulative[-1])
    summed = np.mean([np.sum((cumulative[1:] - 1.0 * (many >= y)) ** 2) for y in values])
    assert_allclose(-crps_scorer(model, rows, values, offset=offset), summed, rtol=1e-3)

    with pytest.raises(ValueError, match=r"must hold counts.*such as 0\.5"):
        model.cdf(rows, values + 0.5, offset=offset)


def test_a_floor_is_a_step_that_no_draw_passes():
    """It is dry on 60% of days, so a dry day is near the middle of that step."""
    rng = np.random.default_rng(0)
    X = rng.random((2_000, 1))
    rain = rng.exponential(size=len(X)) * (rng.random(len(X)) > 0.6)
    model = MultiQuantileRegressor(LaplaceQuantileRegressor(), np.arange(1, 50) / 50).fit(X, rain)
    day = [[0.5]]
    assert_allclose(model.cdf(day, [0.0]), 0.3, atol=0.03)
    assert model.sample_y(day, 10_000, random_state=0).min() > -1e-9
    assert -5 < model.z_scores(day, [-1.0]).item() < -2


# ---- A formula that transforms the response


@pytest.mark.parametrize(
    ("left_side", "transform"),
    [
        ("log(weight)", np.log),
        ("np.log10(weight)", np.log10),
        ("log2(`weight`)", np.log2),
        ("log1p(Q('weight'))", np.log1p),
        ("sqrt(weight)", np.sqrt),
        ("np.cbrt(weight - 1)", lambda y: np.cbrt(y - 1)),
        ("np.arcsinh(weight / 3)", lambda y: np.arcsinh(y / 3)),
        ("I(100 * log(2 + weight))", lambda y: 100 * np.log(2 + y)),
        ("I(weight ** 0.25)", lambda y: y**0.25),
    ],
)
def test_answers_are_in_the_columns_own_units(left_side, transform):
    rows = lognormal_rows(300)
    model = fit_formula(f"{left_side} ~ x", rows)
    predicted = model.predict_quantiles(rows, model.quantiles_)
    assert_allclose(transform(predicted), model.predict(rows), atol=1e-9)
    assert_allclose(model.cdf(rows[["x"]], predicted[:, 4]), 0.25, atol=1e-6)
    assert_array_equal(model.z_scores(rows), model.z_scores(rows, rows["weight"]))


def test_an_expression_of_several_columns_is_itself_the_response():
    rows = lognormal_rows(300)
    model = fit_formula("I(weight - true_score) ~ x", rows)
    assert_allclose(model.predict_quantiles(rows, model.quantiles_), model.predict(rows))
    assert_allclose(model.cdf(rows), model.cdf(rows, rows["weight"] - rows["true_score"]))


@pytest.mark.parametrize(
    "left_side", ["I(-weight)", "I(1 / weight)", "I(weight ** 2)", "sin(weight)"]
)
def test_a_transformation_that_may_fall_is_refused(left_side):
    rows = lognormal_rows(300)
    with pytest.raises(ValueError, match="compute the response as a column first"):
        fit_formula(f"{left_side} ~ x", rows).z_scores(rows)


def test_a_y_that_is_already_transformed_gets_a_warning():
    rows = lognormal_rows(300)
    with pytest.warns(DataWarning, match="taken as values of 'weight' itself"):
        fit_formula("sqrt(weight) ~ x", rows).cdf(rows, np.sqrt(rows["weight"]))


# ---- The CRPS


@pytest.mark.parametrize("weight", [0.3, 1.7, 25.0])
def test_the_crps_is_the_integral_over_values(log_model, weight):
    row = pd.DataFrame({"x": [0.5], "weight": [weight]})
    expected = integrated_crps(log_model, row, weight, np.geomspace(1e-3, 1e3, 10_000))
    assert_allclose(-crps_scorer(log_model, row), expected, rtol=1e-4)


def test_the_crps_goes_through_wrappers_and_takes_weights():
    """Scaling x and taking the log outside the model change no quantile."""
    rows = lognormal_rows(300)
    X = rows[["x"]]
    y = rows["weight"]
    inner = make_pipeline(StandardScaler(), MultiQuantileRegressor(LaplaceQuantileRegressor()))
    wrapped = TransformedTargetRegressor(inner, func=np.log, inverse_func=np.exp).fit(X, y)
    by_formula = fit_formula("log(weight) ~ x", rows)
    assert_allclose(crps_scorer(wrapped, X, y), crps_scorer(by_formula, rows))

    weights = np.arange(len(rows)) % 3
    repeated = rows.loc[rows.index.repeat(weights)]
    assert_allclose(
        crps_scorer(wrapped, X, y, sample_weight=weights), crps_scorer(by_formula, repeated)
    )
    assert (cross_val_score(inner, X, y, cv=2, scoring=crps_scorer, error_score="raise") < 0).all()


def test_the_crps_allows_for_censoring():
    """With independent limits, it estimates the CRPS of the true values."""
    rng = np.random.default_rng(0)
    X = rng.random((3_000, 1))
    times = X[:, 0] + rng.exponential(size=len(X))
    limits = rng.exponential(5, size=len(X))
    y = np.minimum(times, limits)
    observed = times <= limits
    model = MultiQuantileRegressor(CensoredQuantileRegressor(), FEW).fit(X, y, observed=observed)
    uncensored = crps_scorer(model, X, times, observed=np.ones(len(X), dtype=bool))
    assert_allclose(crps_scorer(model, X, y, observed=observed), uncensored, rtol=0.02)


# ---- Bad input


def test_a_tail_that_censoring_hides_is_refused():
    rng = np.random.default_rng(0)
    X = rng.random((500, 1))
    times = rng.exponential(size=len(X))
    y = np.minimum(times, 1.5)
    model = MultiQuantileRegressor(CensoredQuantileRegressor())
    with pytest.raises(ValueError, match=r"do not identify quantile 0\.99"):
        model.fit(X, y, observed=times < 1.5)
    model.set_params(quantiles=[0.1, 0.2, 0.3, 0.4, 0.5]).fit(X, y, observed=times < 1.5)
    with pytest.raises(ValueError, match="If censoring hides a tail"):
        model.cdf(X, y)


def test_too_few_quantiles_are_refused():
    rows = lognormal_rows(100)
    single = LaplaceQuantileRegressor(formula="weight ~ x")
    model = MultiQuantileRegressor(single, [0.05, 0.25, 0.75, 0.95])
    with pytest.raises(NotFittedError):
        model.cdf(rows)
    with pytest.raises(ValueError, match=r"5 or more quantiles.*got 4, from 0\.05 to 0\.95"):
        model.fit(rows).cdf(rows)
    with pytest.raises(ValueError, match="Use MultiQuantileRegressor"):
        crps_scorer(single.fit(rows), rows)


def test_bad_arguments_are_named(log_model):
    rows = lognormal_rows(3)
    with pytest.raises(ValueError, match="Each of quantiles"):
        log_model.predict_quantiles(rows, [50])
    with pytest.raises(ValueError, match="n_samples"):
        log_model.sample_y(rows, 0)
    with pytest.raises(TypeError, match="takes no argument 'kind'"):
        log_model.cdf(rows, kind="fixed")
    for values, cause in [(-1, "undefined"), (0, "infinite"), (np.nan, "missing")]:
        with pytest.raises(ValueError, match=f"{cause}.* 1 row.*row 2"):
            log_model.cdf(rows, [1, 1, values])


def test_dropped_rows_give_nan():
    rows = lognormal_rows(200)
    model = fit_formula("log(weight) ~ x", rows, missing="drop")
    gaps = rows.head(4).copy()
    gaps.loc[0, "x"] = np.nan
    gaps.loc[1, "weight"] = np.nan
    assert_allclose(model.z_scores(gaps), [np.nan, np.nan, *model.z_scores(rows[2:4])])
    assert np.isnan(model.sample_y(gaps)[:, 0]).tolist() == [True, False, False, False]
    assert_allclose(crps_scorer(model, gaps), crps_scorer(model, rows[2:4]))

"""Rubin's rules."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import load

import lqreg
from lqreg import LaplaceQuantileRegressor, MultiQuantileRegressor
from lqreg.datasets import _workloads as workloads
from lqreg.exceptions import DataWarning
from lqreg.inference import pool


def imputed(data, column, count=5, share=4):
    """Copies in which the first rows have the values of others."""
    n_imputed = len(data) // share + 2
    copies = []
    for shift in range(1, count + 1):
        values = data[column].to_numpy(copy=True)
        values[:n_imputed] = np.roll(values[:n_imputed], shift)
        copies.append(data.assign(**{column: values}))
    return copies


def summaries(formula="foodexp ~ income", **options):
    """Those of five imputations of Engel's data."""
    model = LaplaceQuantileRegressor(formula=formula)
    return [model.fit(data).summary(data, **options) for data in imputed(load("engel"), "foodexp")]


def test_a_worked_example():
    """Medians of 10, 12 and 14, each with the variance W: B is 4, so the total is W + 16 / 3."""
    centred = np.array([-9, -6, -4, -2, -1, 0, 1, 2, 4, 6, 9.0])
    X = centred[:, None]
    model = LaplaceQuantileRegressor(formula="1")
    members = [model.fit(X, centred + k).summary(X, centred + k) for k in (10, 12, 14)]

    within = members[0].table.loc["intercept", "std_error"] ** 2
    error = np.sqrt(within + 16 / 3)
    missing_share = 16 / 3 / error**2
    # Barnard and Rubin's degrees of freedom.
    complete_df = members[0].df["intercept"]
    large_sample_df = 2 / missing_share**2
    observed_df = (complete_df + 1) / (complete_df + 3) * complete_df * (1 - missing_share)
    t = stats.t(1 / (1 / large_sample_df + 1 / observed_df))

    half_width = t.ppf(0.975) * error
    expected = [12, error, 12 - half_width, 12 + half_width, 2 * t.sf(12 / error)]
    assert_allclose(pool(members).table.loc["intercept"], expected)


def test_the_figures_of_mice():
    """From pool.scalar of mice 3.15.0, on these five estimates and variances, with n=235, k=2."""
    pooled = pool(summaries(method="nid"))
    assert_allclose(pooled.table["estimate"], [163.088116796625, 0.461836022786], rtol=1e-9)
    assert_allclose(np.diag(pooled.cov), [1088.150373680311, 1.48098661199e-03], rtol=1e-9)
    assert_allclose(pooled.df, [47.147527404234, 101.259546709], rtol=1e-9)
    assert_allclose(pooled.missing_information, [0.278559667685, 0.155751084555], rtol=1e-9)


def test_contrasts_bands_and_effects_agree():
    """A band and an effect are pooled from each fit's results, and a contrast from the roots."""
    pooled = pickle.loads(pickle.dumps(pool(summaries())))
    rows = load("engel")[:1]
    contrast = pooled.contrast({"intercept": 1, "income": rows["income"][0]})
    assert_allclose(pooled.predict_interval(rows), contrast.iloc[:, :4])
    assert_allclose(pooled.marginal_effects(rows), pooled.table[1:], rtol=1e-6)
    assert_allclose(pooled.term_tests()["p_value"], pooled.table["p_value"][1:])
    assert "5 imputations" in repr(pooled)


def test_a_joint_test_by_hand():
    """D₁ for 2 hypotheses and 5 imputations, on 233 degrees of freedom with complete data."""
    members = summaries(method="nid")
    test = pool(members).wald_test(["intercept", "income"], [100, 0.5])

    estimates = np.array([member.table["estimate"] for member in members])
    within = np.mean([member.cov for member in members], axis=0)
    between = np.cov(estimates.T)
    increase = (1 + 1 / 5) * np.trace(np.linalg.solve(within, between)) / 2
    distance = estimates.mean(axis=0) - [100, 0.5]
    assert_allclose(test.statistic, distance @ np.linalg.solve(within, distance) / (1 + increase))

    large_sample_df = 4 + 4 * (1 + 0.75 / increase) ** 2
    observed_df = 234 / 236 * 233 / (1 + increase)
    df = 1 / (1 / large_sample_df + 1 / observed_df)
    hotelling = 232 / 233
    assert_allclose(test.p_value, stats.f.sf(hotelling * test.statistic / 2, 2, hotelling * df))


def test_the_same_fit_twice_changes_no_error():
    summary, *_ = summaries()
    columns = ["estimate", "std_error"]
    assert_allclose(pool([summary, summary]).table[columns], summary.table[columns])


@pytest.mark.filterwarnings("ignore::lqreg.exceptions.DegenerateFitWarning")
@pytest.mark.parametrize(
    "model",
    [
        lqreg.QuantileMixedRegressor(formula="y ~ x0 + x1 + (1 | id)"),
        MultiQuantileRegressor(
            lqreg.DebiasedQuantileMixedRegressor(formula="y ~ x0 + x1 + (1 | id)"), [0.2, 0.7]
        ),
        lqreg.AdditiveQuantileRegressor(formula="y ~ s(x0) + x1"),
        lqreg.QuantileMixtureRegressor(formula="y ~ x0 + x1", group_col="id", n_init=1),
        lqreg.CountQuantileRegressor(formula="np.round(y) ~ x0 + x1", n_jitters=3, random_state=0),
        lqreg.CensoredQuantileRegressor(formula="y ~ x0 + x1", observed_col="seen"),
    ],
    ids=lambda model: type(model).__name__,
)
def test_tables_effects_and_curves_follow_the_rules_in_every_model(model):
    data = workloads.clustered(50, 5).eval("seen = x2 < 1")
    members = [
        model.fit(copy).summary(copy, n_resamples=8, random_state=0)
        for copy in imputed(data, "x0", count=3)
    ]
    pooled = pool(members)

    readers = [lambda summary: summary.table, lambda summary: summary.marginal_effects(data)]
    if len(pooled.smooths):
        readers.append(lambda summary: summary.smooth_effect("s(x0)", np.linspace(-1, 1, 5)))
        edfs = [member.smooths["edf"] for member in members]
        assert_allclose(pooled.smooths["edf"], np.mean(edfs))
    for read in readers:
        estimates = np.array([read(member)["estimate"] for member in members])
        errors = np.array([read(member)["std_error"] for member in members])
        total = (errors**2).mean(axis=0) + (1 + 1 / 3) * estimates.var(axis=0, ddof=1)
        assert_allclose(read(pooled)["estimate"], estimates.mean(axis=0))
        assert_allclose(read(pooled)["std_error"] ** 2, total)

    never_negative = pooled.table.filter(regex=r"var\(|scale|prob", axis=0)
    assert (never_negative["lower"] >= 0).all()
    assert len(pooled.by_quantile()) == 3


def test_what_cannot_be_pooled():
    engel = load("engel")

    def fit(formula, tau=0.5):
        return LaplaceQuantileRegressor(tau, formula=formula).fit(engel)

    model = fit("foodexp ~ income")
    plain = model.summary(engel)
    for given, error, message in [
        ([plain], ValueError, "at least two"),
        (plain, ValueError, "at least two"),
        ([model, model], TypeError, "summary method"),
        ([plain, fit("foodexp ~ income", 0.9).summary(engel)], ValueError, "model.*quantile 0.9"),
        ([plain, fit("foodexp ~ log(income)").summary(engel)], ValueError, "parameters.*log"),
        ([plain, fit("log(foodexp) ~ income").summary(engel)], ValueError, "response.*log"),
        ([plain, model.summary(engel, confidence=0.9)], ValueError, "confidence"),
    ]:
        with pytest.raises(error, match=message):
            pool(given)


def test_centres_that_differ_between_the_data_sets_get_a_warning():
    engel = load("engel")
    model = LaplaceQuantileRegressor(formula="foodexp ~ center(income)")
    with pytest.warns(DataWarning, match="other centres"):
        pool(model.fit(data).summary(data) for data in (engel, engel[1:]))


def test_classes_in_another_order_get_a_warning():
    """The steep class has the higher intercept in one data set, and the lower in the other."""
    ids = np.repeat(np.arange(100), 5)
    x, errors = np.random.default_rng(0).normal(size=(2, 500))

    def summary_with(shift, constant_effects):
        given = {"X": x[:, None], "y": ids % 2 * (3 * x + shift) + errors, "groups": ids}
        model = lqreg.QuantileMixtureRegressor(constant_effects=constant_effects, n_init=1)
        return model.fit(**given).summary(**given, n_resamples=10, random_state=0)

    by_intercept = [summary_with(shift, ["intercept", 0]) for shift in (1, -1)]
    with pytest.warns(DataWarning, match="another order"):
        pool(by_intercept)
    # The warning's advice works.
    pool([summary_with(shift, [0, "intercept"]) for shift in (1, -1)])

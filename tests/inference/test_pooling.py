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
    first = np.arange(len(data)) < len(data) // share + 2
    return [
        data.assign(
            **{
                column: data[column].mask(
                    first, np.resize(np.roll(data[column][first], k + 1), len(data))
                )
            }
        )
        for k in range(count)
    ]


def summaries(formula="foodexp ~ income", **options):
    model = LaplaceQuantileRegressor(formula=formula)
    return [model.fit(one).summary(one, **options) for one in imputed(load("engel"), "foodexp")]


def test_a_worked_example():
    """Medians of 10, 12 and 14, each with the variance W: B is 4, so the total is W + 16 / 3."""
    base = np.array([-9, -6, -4, -2, -1, 0, 1, 2, 4, 6, 9.0])[:, None]
    model = LaplaceQuantileRegressor(formula="1")
    each = [model.fit(base, base[:, 0] + k).summary(base, base[:, 0] + k) for k in (10, 12, 14)]
    within, df = each[0].table.loc["intercept", "std_error"] ** 2, each[0].df["intercept"]
    total = within + 16 / 3
    share = 16 / 3 / total
    df = 1 / (share**2 / 2 + (df + 3) / ((df + 1) * df * (1 - share)))
    reach = stats.t.ppf(0.975, df) * total**0.5
    expected = [12, total**0.5, 12 - reach, 12 + reach, 2 * stats.t.sf(12 / total**0.5, df)]
    assert_allclose(pool(each).table.loc["intercept"], expected)


def test_the_figures_of_mice():
    """From pool.scalar of mice 3.15.0, on these five estimates and variances, with n=235, k=2."""
    pooled = pool(summaries(method="nid"))
    assert_allclose(pooled.table["estimate"], [163.088116796625, 0.461836022786], rtol=1e-9)
    assert_allclose(np.diag(pooled.cov), [1088.150373680311, 1.48098661199e-03], rtol=1e-9)
    assert_allclose(pooled.df, [47.147527404234, 101.259546709], rtol=1e-9)
    assert_allclose(pooled.missing_information, [0.278559667685, 0.155751084555], rtol=1e-9)


def test_contrasts_bands_and_effects_agree():
    pooled, rows = pickle.loads(pickle.dumps(pool(summaries()))), load("engel")[:1]
    contrast = pooled.contrast({"intercept": 1, "income": rows["income"][0]})
    assert_allclose(pooled.predict_interval(rows), contrast.iloc[:, :4])
    assert_allclose(pooled.marginal_effects(rows), pooled.table[1:], rtol=1e-6)
    assert_allclose(pooled.term_tests()["p_value"], pooled.table["p_value"][1:])
    assert "5 imputations" in repr(pooled)


def test_a_joint_test_by_hand():
    each = summaries(method="nid")
    estimates = np.array([one.table["estimate"] for one in each])
    within, distance = (
        np.mean([one.cov for one in each], axis=0),
        estimates.mean(axis=0) - [100, 0.5],
    )
    increase = 1.2 * np.trace(np.linalg.solve(within, np.cov(estimates.T))) / 2
    found = pool(each).wald_test(["intercept", "income"], [100, 0.5])
    assert_allclose(found.statistic, distance @ np.linalg.solve(within, distance) / (1 + increase))
    large = 4 + 4 * (1 + 0.75 / increase) ** 2
    df = 1 / (1 / large + (1 + increase) * 236 / (234 * 233))
    assert_allclose(found.p_value, stats.f.sf(found.statistic / 2, 2, df))


def test_the_same_fit_twice_changes_no_error():
    one = summaries()[0]
    assert_allclose(pool([one, one]).table.iloc[:, :2], one.table.iloc[:, :2])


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
def test_every_model(model):
    data = workloads.clustered(50, 5).eval("seen = x2 < 1")
    each = [
        model.fit(one).summary(one, n_resamples=8, random_state=0) for one in imputed(data, "x0", 3)
    ]
    pooled = pool(each)
    readers = [lambda one: one.table, lambda one: one.marginal_effects(data)]
    if len(each[0].smooths):
        readers.append(lambda one: one.smooth_effect("s(x0)", np.linspace(-1, 1, 5)))
        assert_allclose(pooled.smooths["edf"], np.mean([one.smooths["edf"] for one in each]))
    for read in readers:
        estimates, errors = (
            np.array([read(one)[key] for one in each]) for key in ("estimate", "std_error")
        )
        assert_allclose(read(pooled)["estimate"], estimates.mean(axis=0))
        assert_allclose(read(pooled)["std_error"] ** 2, (errors**2).mean(0) + estimates.var(0) * 2)
    assert (pooled.table.filter(regex=r"var\(|scale|prob", axis=0)["lower"] >= 0).all()
    assert pooled.by_quantile().shape[0] == 3


def test_what_cannot_be_pooled():
    each, engel = summaries(), load("engel")
    higher = LaplaceQuantileRegressor(0.9, formula="foodexp ~ income").fit(engel)
    for given, kind, message in [
        (each[:1], ValueError, "at least two"),
        (each[0], ValueError, "at least two"),
        ([higher, higher], TypeError, "summary method"),
        ([each[0], higher.summary(engel)], ValueError, "model.*quantile 0.9"),
        ([each[0], summaries("foodexp ~ log(income)")[0]], ValueError, "parameters.*log"),
        ([each[0], summaries("log(foodexp) ~ income")[0]], ValueError, "response.*log"),
        ([each[0], summaries(confidence=0.9)[0]], ValueError, "confidence"),
    ]:
        with pytest.raises(kind, match=message):
            pool(given)
    model = LaplaceQuantileRegressor(formula="foodexp ~ center(income)")
    with pytest.warns(DataWarning, match="other centres"):
        pool(model.fit(one).summary(one) for one in (engel, engel[1:]))


def test_classes_in_another_order_get_a_warning():
    rng, ids = np.random.default_rng(0), np.repeat(np.arange(100), 5)
    x, errors = rng.normal(size=(2, 500))
    model = lqreg.QuantileMixtureRegressor(constant_effects=["intercept", 0], n_init=1)
    given = [
        {"X": x[:, None], "y": ids % 2 * (3 * x + shift) + errors, "groups": ids}
        for shift in (1, -1)
    ]
    each = [model.fit(**one).summary(**one, n_resamples=10, random_state=0) for one in given]
    with pytest.warns(DataWarning, match="another order"):
        pool(each)
    model.set_params(constant_effects=[0, "intercept"])
    pool(model.fit(**one).summary(**one, n_resamples=10, random_state=0) for one in given)

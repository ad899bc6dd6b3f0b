import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import Model, coefs, every_model, grouped_models, load, loss

from benchmarks import calibration, workloads
from lqreg import (
    LaplaceQuantileRegressor,
    MultiQuantileRegressor,
    QuantileMixedRegressor,
    QuantileMixtureRegressor,
)
from lqreg.exceptions import MissingGroupsWarning


@pytest.mark.parametrize(
    ("size", "errors", "slope"), [(3, "normal", True), (10, "t", False), ("1-30", "chi2", True)]
)
@pytest.mark.parametrize("tau", [0.1, 0.9])
def test_mixed_predictions_are_calibrated(size, errors, slope, tau):
    train, known, new = calibration.simulate(size, errors, slope, seed=100)
    model, ratios = calibration.losses(
        train, known, ["x0", "x1"], ["x0"] * slope, tau, rivals=False
    )
    assert ratios["loss / own BLP"] < 1.01
    for test in (known, new):
        covered = test["y"] <= model.predict(test)
        assert abs(covered.mean() - tau) < 0.03
        assert calibration.worst_band(test, covered, tau) < 0.05


def test_mixture_forecasts_are_calibrated():
    table = calibration.forecasts().set_index("quantile")
    assert table.sub(table.index.to_series(), axis=0).abs().max().max() < 0.03


def test_mixture_prediction_is_the_quantile_of_the_mixture():
    # After state 0 the next row is near 0 with chance 0.9, and near 6 otherwise.
    data = workloads.latent(2_000, 8)
    X, given = workloads.covariates(data), {"groups": data["id"], "time": data["time"]}
    model = Model("mixture").new(0.7, constant_effects=["x0"]).fit(X, data["y"], **given)
    group = np.argmax(model.state_posterior_[7::8, 0])
    soon, later = model.predict(0 * X[:2], groups=[group] * 2, time=[9, 60])
    assert_allclose(
        [soon, later], [0.83, 5.73], atol=0.15
    )  # from t(5) at 0.7 / 0.9, and 6 + at 0.4


@pytest.mark.parametrize(("errors", "predictor"), [("normal", "blp"), ("chi2", "posterior_mean")])
def test_auto_takes_the_better_predictor(errors, predictor):
    train = calibration.simulate(10, errors, False, seed=0)[0]
    model = QuantileMixedRegressor(0.1).fit(train[["x0", "x1"]], train["y"], groups=train["id"])
    assert model.effects_predictor_ == predictor


@grouped_models
def test_kinds(kind):
    X, y, groups = kind.data()
    model = kind.fit(X, y, groups, 0.8, **({"m": 1} if kind.name == "mixture" else {}))
    fixed, anew = model.predict(X, kind="fixed"), model.predict(X, kind="new_group")
    assert_allclose(fixed, model.intercept_ + X @ model.coef_)
    mixed_up = groups.where(groups < 20, groups + 100)
    for name, for_new in [("conditional", fixed), ("predictive", anew)]:
        expected = np.where(groups < 20, model.predict(X, groups=groups, kind=name), for_new)
        assert_allclose(model.predict(X, groups=mixed_up, kind=name), expected)
    assert_allclose(
        model.residuals(X, y, groups=groups),
        y - model.predict(X, groups=groups, kind="conditional"),
    )
    with pytest.warns(MissingGroupsWarning):
        assert_allclose(model.predict(X), anew)
    with pytest.raises(ValueError, match="'conditional'"):
        model.predict(X, kind="level 1")


@grouped_models
def test_condition_on(kind):
    X, y, groups = kind.data(60)
    old = groups < 40
    model = kind.fit(X[old], y[old], groups[old])
    before = model.predict(X, groups=groups)
    # The same history under another label gives the same predictions, and the rest stay.
    twin = model.condition_on(X[old], y[old], groups=-1 - groups[old])
    assert_allclose(twin.predict(X[old], groups=-1 - groups[old]), before[old], atol=1e-6)
    assert_array_equal(twin.predict(X, groups=groups), before)
    personal = model.condition_on(X[~old], y[~old], groups=groups[~old])
    assert_array_equal(personal.groups_, np.arange(60))
    assert loss((y - personal.predict(X, groups=groups))[~old], 0.5) < 0.8 * loss(
        (y - before)[~old], 0.5
    )
    assert_array_equal(model.predict(X, groups=groups), before)


@pytest.mark.filterwarnings("ignore::lqreg.exceptions.DegenerateFitWarning")
@every_model
@pytest.mark.parametrize("n_jobs", [None, 2])
def test_many_quantiles_are_the_single_fits(kind, n_jobs):
    X, y, groups = kind.data()
    quantiles, given = [0.52, 0.1, 0.5, 0.9], kind.given(groups)
    multi = MultiQuantileRegressor(kind.new(), quantiles, n_jobs=n_jobs).fit(X, y, **given)
    singles = [kind.fit(X, y, groups, tau) for tau in quantiles]
    assert_allclose(
        np.c_[multi.intercept_, multi.coef_], [coefs(single) for single in singles], rtol=1e-9
    )
    raw = np.column_stack([single.predict(X, **given) for single in singles])
    assert_allclose(multi.predict(X, **given)[:, [1, 2, 0, 3]], np.sort(raw, axis=1))
    assert_allclose(multi.set_params(noncrossing=False).predict(X, **given), raw)
    assert_allclose(
        multi.score(X, y, **given), np.mean([single.score(X, y, **given) for single in singles])
    )


def test_warm_starts_on_large_data():
    data = workloads.independent(30_000, 4)
    X, y = workloads.covariates(data), data["y"]
    multi = MultiQuantileRegressor(LaplaceQuantileRegressor(), np.arange(1, 100) / 100).fit(X, y)
    for fit in multi.estimators_[::14]:
        assert_allclose(
            fit.scale_, LaplaceQuantileRegressor(fit.quantile).fit(X, y).scale_, rtol=1e-12
        )
    assert np.diff(multi.predict(30 * X)).min() >= 0


def test_warnings_come_back_from_the_workers():
    X, y, _ = Model("mixed").data()
    with pytest.warns(MissingGroupsWarning) as caught:
        MultiQuantileRegressor(QuantileMixedRegressor(), [0.1, 0.9], n_jobs=2).fit(X, y)
    assert len(caught) == 1


def test_tied_residuals_leave_mixture_predictions_steady():
    data = load("orthodont")
    X, y, model = (
        data[["age", "Sex", "Subject"]],
        data["distance"],
        QuantileMixtureRegressor(group_col="Subject", random_state=0),
    )
    assert_allclose(model.fit(X, y).predict(X), 1e6 * model.fit(X, 1e-6 * y).predict(X), rtol=1e-7)

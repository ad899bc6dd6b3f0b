"""Fits of the mixed model."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import REFERENCE, coefs, integrate_group, load

from lqreg import LaplaceQuantileRegressor, QuantileMixedRegressor
from lqreg.datasets import _workloads as workloads
from lqreg.datasets import make_clustered
from lqreg.datasets._workloads import covariates
from lqreg.exceptions import ConvergenceWarning, DegenerateFitWarning, MissingGroupsWarning

GIRLS = REFERENCE["published_lqmm"]["orthodont_girls_nK7"]


def fit_girls(tau=0.5, **options):
    data = load("orthodont_girls")
    return QuantileMixedRegressor(tau, **options).fit(
        data[["age_c"]], data["distance"], groups=data["Subject"]
    )


def fit_sleep(tau=0.5, shift=0, effects=("intercept", "Days"), **options):
    data = load("sleepstudy")
    model = QuantileMixedRegressor(tau, random_effects=effects, **options)
    return model.fit(data[["Days"]] + shift, data["Reaction"], groups=data["Subject"])


def fit_frame(data, tau=0.5, weights=None, **options):
    model = QuantileMixedRegressor(tau, **options)
    return model.fit(covariates(data), data["y"], groups=data["id"], **(weights or {}))


def estimates(model):
    return np.r_[coefs(model), model.scale_, model.random_cov_.ravel(), model.log_likelihood_]


def as_init(model):
    """The starting values that are this model's estimates."""
    return {
        "intercept": model.intercept_,
        "coef": model.coef_,
        "scale": model.scale_,
        "random_cov": model.random_cov_,
    }


@pytest.mark.parametrize("case", REFERENCE["random_intercept_maximum"]["cases"])
def test_random_intercept_maximum(case):
    """The figures are from a separate closed form, maximised by BFGS."""
    data = load(case["data"])
    model = QuantileMixedRegressor(case["quantile"]).fit(
        data[case["X"]], data[case["y"]], groups=data[case["groups"]]
    )
    assert abs(model.log_likelihood_ - case["log_likelihood"]) < 1e-4
    expected = [case["intercept"], *case["coef"], case["scale"], case["random_variance"]]
    assert_allclose(estimates(model)[:-1], expected, rtol=1e-3)
    assert model.converged_
    assert not model.is_singular_
    assert_allclose(
        model.bic_, np.log(len(model.groups_)) * len(expected) - 2 * model.log_likelihood_
    )


@pytest.mark.parametrize("case", REFERENCE["random_slope_maximum"]["cases"])
def test_random_slope_maximum(case):
    """The figures are from a separate EP, maximised by BFGS."""
    model = fit_sleep(case["quantile"], covariance="full")
    assert abs(model.log_likelihood_ - case["log_likelihood_ep"]) < 0.01
    assert_allclose(coefs(model), [case["intercept"], *case["coef"]], rtol=0.005)
    assert_allclose(model.random_cov_, case["random_cov"], rtol=0.03)
    adaptive = fit_sleep(case["quantile"], covariance="full", integration="adaptive", nK=31)
    assert abs(adaptive.log_likelihood_ - case["log_likelihood_dense_grid"]) < 0.15


@pytest.mark.parametrize("case", GIRLS)
def test_reaches_the_published_grid_fits(case):
    """The figures are from Geraci (2014)."""
    assert fit_girls(case["quantile"], nK=7).log_likelihood_ > case["log_likelihood"] - 0.01


@pytest.mark.parametrize("solver", ["gradient_search", "nelder_mead"])
def test_published_solvers(solver):
    """They come near the grid fit of Geraci (2014), and reach the default solver's maxima."""
    assert fit_girls(nK=7, solver=solver).log_likelihood_ > -68.3
    assert_allclose(estimates(fit_girls(solver=solver)), estimates(fit_girls()), rtol=2e-3)
    for covariance in ("identity", "full"):
        published = fit_sleep(covariance=covariance, solver=solver)
        default = fit_sleep(covariance=covariance)
        assert abs(published.log_likelihood_ - default.log_likelihood_) < 1e-3


def test_effects_at_the_published_parameters():
    """The linear predictions are from R's lqmm 1.5.8, and the ICC from Geraci (2014)."""
    case = GIRLS[0]
    init = {key: case[key] for key in ("intercept", "coef", "scale")}
    init["random_cov"] = [[case["random_variance"]]]
    model = fit_girls(nK=7, init=init, max_iter=0, effects_predictor="blp")
    assert_allclose(model.random_effects_[:, 0], case["blp_F01_to_F11"], atol=1e-6)
    assert_allclose(
        [model.icc_, model.log_likelihood_], [case["icc"], case["log_likelihood"]], atol=0.005
    )

    # The last girl's posterior mean, from her four rows, by quadrature.
    data = load("orthodont_girls")
    model = fit_girls(init=init, max_iter=0, effects_predictor="posterior_mean")
    residuals = model.residuals(data[["age_c"]], data["distance"], kind="fixed")[-4:]
    std = np.sqrt(case["random_variance"])
    ones = np.ones(4)
    _, mean = integrate_group(residuals, ones, ones, std, case["scale"], tau=0.5, laplace=False)
    assert_allclose(model.random_effects_[-1, 0], mean, rtol=1e-7)


def test_linear_predictor_with_slopes():
    """One subject's effects are Ψ Z' (Z Ψ Z' + v I)⁻¹ (r - m), by dense algebra."""
    tau = 0.8
    data = load("sleepstudy")
    model = fit_sleep(tau, covariance="full", effects_predictor="blp")
    rows = data[data["Subject"] == model.groups_[3]]

    Z = np.c_[np.ones(10), rows["Days"]]
    error_mean = model.scale_ * (1 - 2 * tau) / (tau * (1 - tau))
    residuals = rows["Reaction"] - Z @ coefs(model)
    V = Z @ model.random_cov_ @ Z.T + model.residual_std_**2 * np.eye(10)
    expected = model.random_cov_ @ Z.T @ np.linalg.solve(V, residuals - error_mean)
    assert_allclose(model.random_effects_[3], expected)

    predicted = model.predict(rows[["Days"]], groups=rows["Subject"], kind="conditional")
    assert_allclose(predicted, Z @ (coefs(model) + expected))


@pytest.mark.parametrize("tau", [0.1, 0.25, 0.5, 0.75])
@pytest.mark.parametrize(
    "effects", [["intercept", "age_c"], ["intercept", "age_c", "female", "age_c_female"]]
)
def test_richer_structures_end_no_lower(tau, effects):
    """Identity lies inside diagonal and compound symmetry, and those lie inside full."""
    data = load("orthodont")
    values = {}
    for covariance in ("identity", "diagonal", "compound_symmetry", "full"):
        model = QuantileMixedRegressor(tau, random_effects=effects, covariance=covariance)
        model.fit(
            data[["age_c", "female", "age_c_female"]], data["distance"], groups=data["Subject"]
        )
        values[covariance] = model.log_likelihood_
        assert np.linalg.eigvalsh(model.random_cov_).min() > -1e-12
    middle = values["diagonal"], values["compound_symmetry"]
    assert values["identity"] < min(middle) + 1e-3
    assert max(middle) < values["full"] + 1e-3


def test_recovers_four_standard_deviations():
    model = fit_frame(
        workloads.clustered(1_000, 10, 3), random_effects=["intercept", 0, "x1", "x2"]
    )
    assert_allclose(np.sqrt(model.random_cov_.diagonal()), [2, 0.7, 0.7, 0.7], rtol=0.15)


def test_calendar_years_under_a_full_covariance():
    """A full covariance makes the same model wherever the slope's column has its zero."""
    centred = fit_sleep(shift=-4.5, covariance="full")
    years = fit_sleep(shift=2015, covariance="full")
    assert_allclose(years.log_likelihood_, centred.log_likelihood_, rtol=1e-8)
    assert_allclose(years.icc_, centred.icc_, rtol=1e-8)
    assert not years.is_singular_


@pytest.mark.parametrize("covariance", ["diagonal", "full"])
def test_a_slope_that_does_not_vary_lands_on_the_boundary(covariance):
    """Every group has the same rows, but for its intercept."""
    base = make_clustered(1, 12, random_state=0)
    data = base.loc[np.tile(base.index, 30)].assign(id=np.repeat(np.arange(30), 12))
    data["y"] += np.random.default_rng(0).normal(0, 2, 30)[data["id"]]
    model = fit_frame(data, random_effects=["intercept", "x0"], covariance=covariance)
    assert model.is_singular_
    assert abs(np.linalg.det(model.random_cov_)) < 1e-15
    assert model.random_cov_[0, 0] > 1


@pytest.mark.parametrize("distribution", ["normal", "laplace"])
def test_a_lone_slope_with_zeros_reaches_a_maximum(distribution):
    """Day 0 leaves kinks in the likelihood. A search without derivatives finds nothing higher."""
    options = {"effects": ["Days"], "distribution": distribution}
    model = fit_sleep(0.7, **options)
    polished = fit_sleep(0.7, init=as_init(model), solver="nelder_mead", **options)
    assert polished.log_likelihood_ < model.log_likelihood_ + 1e-6


@pytest.mark.parametrize(
    "options", [{}, {"distribution": "laplace"}, {"random_effects": ["intercept", "x0"]}]
)
def test_weights_are_repeats(options):
    """A group's weight of 2 is a second such group, and a row's is a second row in its group."""
    data = make_clustered(40, 5, random_std=(2, 1), random_state=1)
    counts = 1 + data["id"] % 2
    doubled = data.loc[data.index.repeat(counts)]
    copies = doubled.assign(id=doubled["id"] + 100 * doubled.index.duplicated())
    weighted = fit_frame(data, 0.3, {"group_weight": counts}, **options)
    assert_allclose(estimates(weighted), estimates(fit_frame(copies, 0.3, **options)), rtol=1e-4)
    if "random_effects" not in options:  # EP takes a repeated row for a new one
        weighted = fit_frame(data, 0.3, {"sample_weight": counts}, **options)
        assert_allclose(
            estimates(weighted), estimates(fit_frame(doubled, 0.3, **options)), rtol=1e-6
        )


@pytest.mark.parametrize("options", [{}, {"nK": 5}, {"random_effects": ["intercept", "x0"]}])
def test_threads_change_nothing(options):
    data = workloads.clustered(2_500, 8, 1)
    one = fit_frame(data, 0.75, n_jobs=1, **options)
    two = fit_frame(data, 0.75, n_jobs=2, **options)
    assert_array_equal(estimates(one), estimates(two))
    assert_array_equal(one.random_effects_, two.random_effects_)


@pytest.mark.parametrize("tol", [1e-2, 1.0])
def test_a_loose_tolerance_reports_the_likelihood_of_its_estimates(tol):
    """Newton's last step is not checked, and a summary recognises its data by this value."""
    data = load("sleepstudy")
    given = {"X": data[["Days"]], "y": data["Reaction"], "groups": data["Subject"]}
    model = QuantileMixedRegressor(0.3, tol=tol).fit(**given)
    assert model.log_likelihood_ == pytest.approx(model.log_likelihood(**given), abs=1e-9)
    assert model.summary(**given).table["std_error"].notna().all()


@pytest.mark.parametrize("tau", [0.5, 0.9])
def test_a_last_step_on_trust_leaves_two_effects_at_their_maximum(tau):
    """It is compared with searches that check every step, and with a fresh evaluation."""
    data = workloads.clustered(600, 10, 1)
    given = {"X": covariates(data), "y": data["y"], "groups": data["id"]}
    effects = ["intercept", "x0"]
    model = fit_frame(data, tau, random_effects=effects)
    default_tol = 1e-11 * len(data)
    checked = fit_frame(data, tau, random_effects=effects, tol=default_tol)
    thorough = fit_frame(data, tau, random_effects=effects, tol=1e-11)
    assert model.n_iter_ == checked.n_iter_ - 1
    assert model.log_likelihood_ == pytest.approx(model.log_likelihood(**given), abs=1e-6)

    std_errors = model.summary(**given).table["std_error"].to_numpy()[:5]
    assert (np.abs(coefs(model) - coefs(thorough)) < 1e-3 * std_errors).all()


def test_a_fit_to_many_rows_is_as_near_its_maximum_as_the_manual_says():
    """It is compared with a search that goes on to the limit of rounding."""
    data = workloads.clustered(10_000, 10)
    given = {"X": covariates(data), "y": data["y"], "groups": data["id"]}
    model = fit_frame(data, 0.75)
    thorough = fit_frame(data, 0.75, tol=1e-9)
    assert model.n_iter_ < thorough.n_iter_
    assert model.log_likelihood_ == pytest.approx(thorough.log_likelihood_, abs=1e-8 * len(data))

    std_errors = model.summary(**given).table["std_error"].to_numpy()[:5]
    assert (np.abs(coefs(model) - coefs(thorough)) < 1e-3 * std_errors).all()

    # The summary still notices one value that has moved by the errors' deviation.
    changed = given | {"y": data["y"] + (data.index == 0)}
    with pytest.raises(ValueError, match="same data"):
        model.summary(**changed)


@pytest.mark.parametrize("shape", [(20, 1_000), (120_000, 10)])
def test_sizes_that_break_lqmm(shape):
    """Very large groups, and very many, still give the true slopes of 1."""
    model = fit_frame(workloads.clustered(*shape), 0.75)
    assert model.converged_
    assert_allclose(model.coef_, 1, atol=0.03)


def test_without_groups_it_is_the_independent_model():
    data = load("orthodont")
    X = data[["age"]]
    y = data["distance"]
    with pytest.warns(MissingGroupsWarning, match="groups=.*group_col"):
        model = QuantileMixedRegressor(0.3).fit(X, y)
    plain = LaplaceQuantileRegressor(0.3).fit(X, y)
    assert_allclose(model.predict(X), plain.predict(X))
    assert_allclose([model.bic_, model.log_likelihood(X, y)], [plain.bic_, plain.log_likelihood_])
    assert_allclose(model.summary(X, y).table, plain.summary(X, y).table)


@pytest.mark.parametrize(
    "options", [{}, {"nK": 7}, {"solver": "gradient_search"}, {"integration": "ep"}]
)
def test_stopping_short_is_reported(options):
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        assert not fit_girls(max_iter=1, **options).converged_


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"distribution": "laplace", "covariance": "full"}, "independent"),
        ({"integration": "exact"}, "one random effect"),
        ({"integration": "ep", "nK": 5}, "no nodes"),
        ({"covariance": "pdDiag"}, "'diagonal'"),
        ({"effects": ["days"]}, "Did you mean 'Days'"),
        ({"effects": []}, "from 1 to"),
        ({"effects": ["Days", 0]}, "twice"),
        ({"init": {"sigma": 1}}, "'scale'"),
        ({"init": {"coef": [1, 2]}}, "shape"),
        ({"init": {"scale": -1}}, "positive"),
        ({"init": {"random_cov": [[1, 0.5], [0.5, 1]]}}, "covariance='diagonal'"),
        ({"init": {"random_cov": [[1, 2], [2, 1]]}, "covariance": "full"}, "semi-definite"),
        ({"solver_options": {"shrink": 2}}, "shrink"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        fit_sleep(**options)


@pytest.mark.parametrize("scale", [1e-6, 1e5])
def test_a_start_on_the_wrong_scale(scale):
    """It slides to a boundary, and the default start then finds the usual maximum."""
    model = fit_girls(init={"scale": scale, "random_cov": [[1e-6]], "intercept": 0})
    assert_allclose(estimates(model), estimates(fit_girls()), rtol=1e-4)


def test_one_large_group_does_not_hide_the_others():
    """The effects have a deviation of 300, though most rows would call the rest outliers."""
    data = make_clustered(8, [400, 1, 2, 3, 7, 2, 1, 3], random_std=[300], random_state=0)
    assert fit_frame(data).random_cov_[0, 0] > 100**2


def test_small_weights_leave_bic_its_penalty():
    """Five parameters pay for 30 groups, and not for their total weight of 0.1."""
    data = make_clustered(30, random_state=0)
    model = fit_frame(data, weights={"group_weight": np.full(300, 1 / 300)})
    assert_allclose(model.bic_ + 2 * model.log_likelihood_, 5 * np.log(30))


@pytest.mark.parametrize("effect", ["Days", 1, "I(Days / 10)", "late"])
def test_a_random_slope_needs_no_fixed_one(effect):
    """It is the model that has the fixed slope too, with that set to zero."""
    data = load("sleepstudy")[["Subject", "Days", "Reaction"]]
    data["late"] = np.where(data["Days"] > 4, "yes", "no")
    y = data["Reaction"]
    options = {"covariance": "full", "group_col": "Subject"}
    model = QuantileMixedRegressor(
        formula="np.log(Days + 1)", random_effects=["intercept", effect], **options
    ).fit(data, y)
    assert model.coef_.shape == (1,)

    columns = {"I(Days / 10)": data["Days"] / 10, "late": 1.0 * (data["Days"] > 4)}
    z = columns.get(effect, data["Days"])
    wide = pd.DataFrame({"log": np.log(data["Days"] + 1), "z": z, "Subject": data["Subject"]})
    init = as_init(model) | {"coef": [*model.coef_, 0]}
    twin = QuantileMixedRegressor(
        random_effects=["intercept", "z"], init=init, max_iter=0, **options
    ).fit(wide, y)
    assert_allclose(model.log_likelihood_, twin.log_likelihood_)
    assert_allclose(model.predict(data), twin.predict(wide))
    band = model.summary(data, y).predict_interval(data, kind="conditional")
    assert_allclose(band["estimate"], twin.predict(wide, kind="conditional"))


def test_the_column_of_such_a_slope_is_checked_too():
    data = load("sleepstudy").assign(z=lambda rows: rows["Days"].where(rows.index != 5))
    model = QuantileMixedRegressor(
        formula="1", random_effects=["intercept", "z"], group_col="Subject"
    )
    with pytest.raises(ValueError, match="'z' of X has NaN"):
        model.fit(data, data["Reaction"])
    assert model.set_params(missing="drop").fit(data, data["Reaction"]).n_dropped_ == 1


@pytest.mark.parametrize(
    ("sizes", "n_effects", "covariance"),
    [([2], 2, "full"), ([2], 2, "diagonal"), ([3], 3, "diagonal"), ([1] * 19 + [2], 1, "full")],
)
@pytest.mark.parametrize("seed", range(3))
def test_as_many_effects_as_rows(sizes, n_effects, covariance, seed):
    """The effects can then fit every row, so the scale runs to zero, and the fit says so."""
    data = make_clustered(60, np.resize(sizes, 60), random_std=[1], random_state=seed)
    with pytest.warns(
        (DegenerateFitWarning, ConvergenceWarning), match="fewer random effects|too few rows"
    ):
        fit_frame(
            data, 0.9, random_effects=["intercept", "x0", "x1"][:n_effects], covariance=covariance
        )


def test_a_fit_that_collapses_though_the_design_has_rows_to_spare():
    data = make_clustered(3_000, [2] * 30 + [1] * 2_970, random_std=[100], random_state=0)
    with pytest.warns(DegenerateFitWarning, match="as many random effects as rows"):
        fit_frame(data)


def test_two_laplace_effects_are_predicted_alike_in_any_unit():
    rng = np.random.default_rng(0)
    groups = np.repeat(np.arange(150), 6)
    X = rng.normal(size=(900, 1))
    effects = rng.laplace(size=(2, 150))[:, groups]
    y = effects[0] + (1 + effects[1]) * X[:, 0] + rng.exponential(size=900)
    model = QuantileMixedRegressor(
        0.25,
        random_effects=["intercept", 0],
        distribution="laplace",
        effects_predictor="posterior_mean",
    )
    plain = model.fit(X, y, groups=groups).predict(X, groups=groups)
    tiny = model.fit(X, 1e-18 * y, groups=groups).predict(X, groups=groups)
    assert_allclose(tiny / 1e-18, plain, atol=1e-6)

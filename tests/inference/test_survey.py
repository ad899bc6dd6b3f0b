"""Summaries under a survey's design."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import support
from numpy.testing import assert_allclose
from scipy import linalg, stats

from lqreg import (
    AdditiveQuantileRegressor,
    LaplaceQuantileRegressor,
    MultiQuantileRegressor,
    QuantileMixedRegressor,
)
from lqreg.exceptions import DataWarning, DegenerateFitWarning
from lqreg.inference import SurveyDesign, pool
from lqreg.inference._sampling import ClusterSampling

DESIGN = SurveyDesign("stratum", "psu")
N_STRATA = 7
COEFS = ["intercept", "x"]


def survey(n_clusters=3, size=15, seed=0):
    """Shuffled rows, whose clusters' labels repeat between the strata."""
    rng = np.random.default_rng(seed)
    cluster = rng.permutation(np.repeat(np.arange(N_STRATA * n_clusters), size))
    stratum, psu = np.divmod(cluster, n_clusters)
    x = rng.normal(size=len(cluster))
    effects = stratum / 2 + rng.normal(size=N_STRATA * n_clusters)[cluster] / 2
    y = x + effects + rng.normal(size=len(x))
    w = rng.uniform(1, 5, len(x))
    columns = {"x": x, "y": y, "w": w, "stratum": stratum, "psu": psu, "cluster": cluster}
    return pd.DataFrame(columns | {"N": n_clusters + 1 + stratum})


def fit(data, weights=None, formula="y ~ x"):
    weights = data["w"] if weights is None else weights
    return LaplaceQuantileRegressor(formula=formula).fit(data, sample_weight=weights)


def summarise(data, design=DESIGN, formula="y ~ x", **options):
    model = fit(data, formula=formula)
    return model.summary(data, sample_weight=data["w"], design=design, **options)


def errors(summary, names=COEFS):
    return summary.table.loc[names, "std_error"].to_numpy()


def fay_weights(data, rho=0.5):
    """Balanced half samples of two clusters a stratum; their scale is 1 / (8 (1 - rho)²)."""
    signs = linalg.hadamard(N_STRATA + 1)[1:][data["stratum"]]
    signs = signs * (2 * data[["psu"]].to_numpy() - 1)
    return data[["w"]].to_numpy() * (1 + (1 - rho) * signs)


def scores(data):
    """Each row's w x (τ - [r < 0]), with 0 for those that the median fit passes through."""
    residuals = (data["y"] - fit(data).predict(data)).round(9)
    slopes = data["w"] * np.sign(residuals) / 2
    return pd.DataFrame({"intercept": slopes, "x": slopes * data["x"]})


def textbook_meat(data, population=False):
    """The stratified covariance of the total score, stratum by stratum."""
    totals = scores(data).groupby([data["stratum"], data["psu"]]).sum()
    meat = 0
    for stratum, of_stratum in totals.groupby(level=0):
        n = len(of_stratum)
        sampled = n / data.loc[data["stratum"] == stratum, "N"].iloc[0] if population else 0
        if n == 1:
            centred = (of_stratum - totals.mean()).to_numpy()
            meat += (1 - sampled) * centred.T @ centred
        else:
            meat += (1 - sampled) * n * of_stratum.cov().to_numpy()
    return meat


def assert_has_meat(summary, data, meat):
    """The bread is that of the summary without a design, whose meat is the rows' own."""
    rows_meat = (scores(data).T @ scores(data)).to_numpy()
    plain = summarise(data, design=None).cov.to_numpy()
    # For any bread, V V₀⁻¹ has the eigenvalues of S S₀⁻¹.
    assert_allclose(linalg.eigvalsh(summary.cov, plain), linalg.eigvalsh(meat, rows_meat), 1e-8)


# Linearisation.


@pytest.mark.parametrize("population", [None, "N"])
def test_the_meat_is_the_stratified_variance_of_the_total_score(population):
    data = survey()
    summary = summarise(data, SurveyDesign("stratum", "psu", population=population))
    assert_has_meat(summary, data, textbook_meat(data, population is not None))
    assert (summary.df == 21 - 7).all()


def test_the_clusters_outside_a_domain_still_count():
    data = survey()
    data["w"] *= (data["cluster"] % 4 != 0) & (data["x"] > -1)
    summary = summarise(data)
    assert_has_meat(summary, data, textbook_meat(data))
    assert (summary.df == 14).all()


def test_rows_dropped_for_missing_values_are_outside_the_domain():
    data = survey()
    is_known = data["cluster"] % 4 != 0
    holed = data.assign(x=data["x"].where(is_known))
    model = LaplaceQuantileRegressor(formula="y ~ x", missing="drop")
    model.fit(holed, sample_weight=data["w"])
    dropped = model.summary(holed, sample_weight=data["w"], design=DESIGN)
    assert_allclose(dropped.table, summarise(data.assign(w=data["w"] * is_known)).table)


def test_a_lonely_cluster_is_refused_or_centred_on_the_grand_mean():
    data = survey().query("stratum != 2 or psu == 0")
    with pytest.raises(ValueError, match=r"only one cluster.*: \[2\].*lonely='centre'"):
        summarise(data)
    summary = summarise(data, SurveyDesign("stratum", "psu", lonely="centre"))
    assert_has_meat(summary, data, textbook_meat(data))


def test_a_cluster_that_was_certain_to_be_drawn_is_not_lonely():
    data = survey().query("stratum != 2 or psu == 0")
    data = data.assign(N=data["N"].mask(data["stratum"] == 2, 1))
    summary = summarise(data, SurveyDesign("stratum", "psu", population="N"))
    assert_has_meat(summary, data, textbook_meat(data, population=True))


def test_without_clusters_each_row_is_one():
    data = survey()
    summary = summarise(data, SurveyDesign(data["stratum"].to_numpy()))
    assert_has_meat(summary, data, textbook_meat(data.assign(psu=np.arange(len(data)))))
    assert (summary.df == len(data) - N_STRATA).all()


# Replicates.


def test_the_bootstrap_gives_a_total_the_variance_of_the_design():
    """With strata of 1, 2 and 5 clusters. 5,000 draws measure a variance to about 2%."""
    sampling = ClusterSampling(
        df=5,
        description="",
        cautions=[],
        cluster_of_unit=np.arange(8),
        stratum_of_cluster=np.repeat([0, 1, 2], [1, 2, 5]),
        sizes=np.array([1, 2, 5]),
        unsampled_shares=np.array([0.9, 0.5, 0.7]),
    )
    rng = np.random.default_rng(0)
    factors = np.array([sampling.factors(number, rng) for number in range(5_000)])
    # Each column sums to zero, as scores do, and varies in just one stratum.
    values = np.zeros((8, 3))
    values[:, 0] = [5, -1, -1, -0.6, -0.6, -0.6, -0.6, -0.6]
    values[1:3, 1] = [1, 4]
    values[3:, 2] = [1, -4, 2, 0, 1]
    values[3:, 1] = -1
    expected = (sampling.root_of_total(values) ** 2).sum(axis=0)
    assert_allclose((factors @ values).var(axis=0), expected, rtol=0.06)
    assert_allclose(factors.mean(axis=0), 1, atol=0.05)
    assert factors.min() >= 0


def test_replicate_errors_are_the_scaled_scatter_of_separate_fits():
    data = survey(n_clusters=2)
    weights = fay_weights(data)
    refits = np.array([support.coefs(fit(data, column)) for column in weights.T])
    deviations = refits - refits.mean(axis=0)

    names = [f"rep{number}" for number in range(8)]
    data[names] = weights
    for given in (weights, data[names], names):
        summary = summarise(data, SurveyDesign(replicate_weights=given, replicate_scale=0.49))
        assert_allclose(summary.cov.loc[COEFS, COEFS], 0.49 * deviations.T @ deviations)
        assert_allclose(summary.replicates[COEFS], refits)
        assert (summary.df == N_STRATA).all()
    assert "refits to 8 replicate weights" in repr(summary)


def test_linearising_balanced_replicates_gives_the_sandwich_of_their_design():
    data = survey(n_clusters=2)
    design = SurveyDesign(replicate_weights=fay_weights(data), replicate_scale=0.5)
    assert_allclose(summarise(data, design, method="sandwich").table, summarise(data).table)


def test_a_replicate_that_loses_a_level_is_reported_and_serves_the_other_coefficients():
    data = survey(n_clusters=2)
    data["rare"] = data["cluster"].isin([0, 2])
    weights = fay_weights(data, rho=0)
    design = SurveyDesign(replicate_weights=weights, replicate_scale=1 / 8)
    with pytest.warns(DegenerateFitWarning, match="In 2 of 8 replicates a column was lost.*rare"):
        summary = summarise(data, design, formula="y ~ x + rare")
    # The scale is 7 / 8 of that of a sample's variance, here and where replicates are missing.
    assert_allclose(summary.table["std_error"], summary.replicates.std() * np.sqrt(7 / 8))


def test_refitting_a_jackknife_is_warned_of_and_linearising_it_is_exact():
    data = survey()
    is_kept = data[["cluster"]].to_numpy() != np.arange(21)
    weights = data[["w"]].to_numpy() * is_kept * 21 / 20
    design = SurveyDesign(replicate_weights=weights, replicate_scale=20 / 21)
    with pytest.warns(DegenerateFitWarning, match="jackknife"):
        summarise(data, design)
    linearised = summarise(data, design, method="sandwich")
    assert_allclose(linearised.table, summarise(data, SurveyDesign(clusters="cluster")).table)


def test_factors_in_place_of_full_weights_are_warned_of():
    data = survey(n_clusters=2)
    data["w"] **= 2
    factors = fay_weights(data) / data[["w"]].to_numpy()
    with pytest.warns(DegenerateFitWarning, match="do not average to the weights"):
        summarise(data, SurveyDesign(replicate_weights=factors, replicate_scale=0.4))


# What follows from a summary.


@pytest.mark.parametrize("method", ["sandwich", "bootstrap"])
def test_the_unit_of_the_weights_changes_nothing(method):
    data = survey()
    options = {"method": method, "n_resamples": 20, "random_state": 0}
    scaled = summarise(data.assign(w=data["w"] * 1e6), **options)
    assert_allclose(scaled.table, summarise(data, **options).table)


def test_tests_and_bands_take_the_designs_degrees_of_freedom():
    data = survey()
    summary = summarise(data, SurveyDesign("stratum", "psu", df=9))
    band = summary.predict_interval(data.head(3))
    assert_allclose(band["upper"] - band["estimate"], stats.t.ppf(0.975, 9) * band["std_error"])

    # Korn and Graubard's adjusted Wald test: (d - q + 1) W / (d q) is F(q, d - q + 1).
    estimate = summary.table["estimate"]
    wald = estimate @ np.linalg.solve(summary.cov, estimate)
    assert_allclose(summary.wald_test(COEFS).p_value, stats.f.sf(8 * wald / 18, 2, 8))


def test_the_report_names_the_design_and_has_no_likelihood():
    summary = pickle.loads(pickle.dumps(summarise(survey())))
    assert "21 clusters in 7 strata; 14 degrees of freedom" in repr(summary)
    assert summary.null_test is None
    assert "likelihood" not in repr(summary)


def test_unweighted_effects_of_a_weighted_survey_say_so():
    data = survey()
    summary = summarise(data)
    with pytest.warns(DataWarning, match="unweighted"):
        summary.marginal_effects(data)
    assert_allclose(summary.marginal_effects(data, sample_weight=data["w"]), summary.table[1:])


def test_pooling_keeps_the_design():
    data = survey()
    summaries = [summarise(data.assign(y=data["y"] + shift)) for shift in (0, 0.01)]
    pooled = pool(summaries)
    assert "21 clusters in 7 strata" in repr(pooled)
    # With nothing missing, Barnard and Rubin's df is ν (ν + 1) / (ν + 3).
    assert_allclose(pooled.df["x"], 14 * 15 / 17)
    with pytest.raises(ValueError, match="differ in their design"):
        pool([summaries[0], summarise(data, design=None)])


def test_several_quantiles_share_the_design():
    data = survey()
    fits = MultiQuantileRegressor(LaplaceQuantileRegressor(formula="y ~ x"), [0.5, 0.6])
    fits.fit(data, sample_weight=data["w"])
    joint = fits.summary(data, sample_weight=data["w"], design=DESIGN)
    assert_allclose(joint.table.loc[0.5], summarise(data).table)

    # Near quantiles are correlated, so their difference has less error than independence gives.
    difference = joint.contrast({(0.6, "x"): 1, (0.5, "x"): -1})["std_error"].item()
    assert difference < 0.8 * np.linalg.norm(errors(joint, [(0.5, "x"), (0.6, "x")]))


# Every model.


def quiet_summary(kind, model, X, y, groups, **options):
    with warnings.catch_warnings(action="ignore", category=DegenerateFitWarning):
        return kind.summary(model, X, y, groups, n_resamples=6, random_state=0, **options)


@support.every_model
def test_every_model_has_less_error_in_a_small_population(kind):
    """Sampling 3/4 of the clusters halves an error, by the sandwich exactly."""
    X, y, groups = kind.data(n_groups=60)
    model = kind.fit(X, y, groups)
    design = {"strata": groups % 2, "clusters": groups // 4}
    in_infinite = quiet_summary(kind, model, X, y, groups, design=SurveyDesign(**design))
    finite = SurveyDesign(**design, population=np.full(len(y), 20))
    in_finite = quiet_summary(kind, model, X, y, groups, design=finite)

    assert (in_finite.df == 28).all()
    shares = errors(in_finite, ["x0", "x1"]) / errors(in_infinite, ["x0", "x1"])
    if in_finite.method == "bootstrap":
        assert 0.2 < shares.mean() < 0.8
    elif kind.name in ("counts", "additive"):  # whose noise and smoothing do not shrink
        assert ((shares >= 0.5 - 1e-9) & (shares < 0.9)).all()
    else:
        assert_allclose(shares, 0.5)


@support.every_model
def test_every_model_refits_a_replicate_as_it_would_fit_those_weights(kind):
    """Each replicate keeps a half of the groups, which are given in no order."""
    X, y, groups = kind.data(n_groups=80)
    groups = (groups * 37) % 80
    model = kind.fit(X, y, groups)
    halves = np.column_stack([groups < 40, groups >= 40])
    design = SurveyDesign(replicate_weights=2 * halves, replicate_scale=0.4)
    replicates = quiet_summary(kind, model, X, y, groups, design=design).replicates

    refit = kind.fit(X[halves[:, 0]], y[halves[:, 0]], groups[halves[:, 0]])
    # Jitters, searches and smoothing leave a little between the two.
    gap = np.abs(replicates.iloc[0, :3] - support.coefs(refit)).sum()
    assert gap < 0.3 * np.abs(replicates.iloc[0, :3] - replicates.iloc[1, :3]).sum()


@support.on_models([kind for kind in support.MODELS if kind.name not in ("censored", "mixture")])
def test_one_stratum_of_groups_has_the_usual_sandwich(kind):
    """They differ by n / (n - 1) = 1.017 in the variance, and by the centring."""
    X, y, groups = kind.data(n_groups=60)
    model = kind.fit(X, y, groups)
    designed = quiet_summary(kind, model, X, y, groups, design=SurveyDesign())
    usual = quiet_summary(kind, model, X, y, groups)
    assert_allclose(designed.table["std_error"], usual.table["std_error"], rtol=0.015)


@pytest.mark.parametrize("method", ["sandwich", "bootstrap"])
def test_an_additive_models_curves_take_the_design(method):
    data = survey(size=40)
    model = AdditiveQuantileRegressor(formula="y ~ s(x)").fit(data)
    plain = model.summary(data)
    designed = model.summary(data, design=DESIGN, method=method, n_resamples=4, random_state=0)

    # A design of independent rows gives the fit's own bands.
    of_rows = model.summary(data, design=SurveyDesign())
    rows = data.head(5)
    assert_allclose(of_rows.predict_interval(rows), plain.predict_interval(rows), rtol=0.01)

    # Clusters that are the deciles of the residuals make the curve's height far less certain.
    deciles = pd.qcut(data["y"] - model.predict(data), 10, labels=False)
    by_decile = model.summary(data, design=SurveyDesign(clusters=deciles))
    widths = [summary.predict_interval(rows)["std_error"] for summary in (by_decile, plain)]
    assert (widths[0] > 3 * widths[1]).all()

    curve = designed.smooth_effect("s(x)", rows)
    assert_allclose(curve["upper"] - curve["estimate"], stats.t.ppf(0.975, 14) * curve["std_error"])


def test_absorbed_dummies_have_a_sandwich_under_a_design():
    rng = np.random.default_rng(0)
    unit = np.repeat(np.arange(1200), 4)
    data = pd.DataFrame({"unit": pd.Categorical(unit), "x": rng.normal(size=len(unit))})
    data["y"] = data["x"] + rng.normal(size=len(unit))
    model = LaplaceQuantileRegressor(formula="y ~ x + unit").fit(data)
    designed = model.summary(data, groups=unit, design=SurveyDesign())
    assert "Absorbed" in repr(designed)
    assert_allclose(errors(designed, ["x"]), errors(model.summary(data, groups=unit), ["x"]), 1e-3)


# Bad input.


def test_groups_must_lie_within_clusters():
    data = survey(n_clusters=2)
    data["id"] = data["cluster"] // 2
    model = QuantileMixedRegressor(formula="y ~ x + (1 | id)").fit(data)
    with pytest.raises(ValueError, match="more than one cluster"):
        model.summary(data, design=DESIGN)
    design = SurveyDesign(replicate_weights=fay_weights(data), replicate_scale=0.4)
    with pytest.raises(ValueError, match="unequally"):
        model.summary(data, design=design)


def test_a_domain_in_few_clusters_is_warned_of():
    data = survey()
    with pytest.warns(DegenerateFitWarning, match="Only 6 of the design's 21 clusters"):
        summary = summarise(data.assign(w=data["w"] * (data["stratum"] < 2)))
    assert (summary.df == 4).all()  # the other strata add nothing to the variance


def changed_at_row_3(values, value):
    values = np.array(values, dtype=float)
    values[3] = value
    return values


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda d: {"strata": "stratun"}, "stratun.*'stratum'"),
        (lambda d: {"clusters": d["psu"][1:]}, "inconsistent numbers"),
        (lambda d: {"clusters": changed_at_row_3(d["psu"], np.nan)}, "no label.*row 3"),
        (lambda d: {"strata": "stratum", "population": "x"}, "one number for each stratum"),
        (lambda d: {"strata": "stratum", "population": 1 / d["N"]}, "not a sampling fraction"),
        (lambda d: {"clusters": "psu", "population": d["psu"] * 0 + 2}, "every cluster"),
        (lambda d: {"strata": "cluster", "clusters": "psu", "lonely": "centre"}, "swapped"),
        (lambda d: {"lonely": "drop"}, "lonely"),
        (lambda d: {"df": 0}, "df must be one positive number"),
        (lambda d: {"replicate_scale": 1}, "needs replicate_weights"),
        (lambda d: {"replicate_weights": fay_weights(d)}, "need replicate_scale"),
        (lambda d: {"strata": "stratum", "replicate_weights": ["w"]}, "either"),
    ],
)
def test_a_bad_design_is_refused(arguments, message):
    data = survey(n_clusters=2)
    with pytest.raises(ValueError, match=message):
        summarise(data, SurveyDesign(**arguments(data)))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda weights: changed_at_row_3(weights, -1), "negative.*row 3"),
        (lambda weights: changed_at_row_3(weights, np.nan), "missing.*row 3"),
        (lambda weights: weights[1:], "a row for each"),
        (lambda weights: weights[:, 0], "must be a table"),
        (lambda weights: weights[:, [0, 0]], "all alike"),
        (lambda weights: ["w", "v"], "'v'"),
    ],
)
def test_bad_replicate_weights_are_refused(spoil, message):
    data = survey(n_clusters=2)
    design = SurveyDesign(replicate_weights=spoil(fay_weights(data)), replicate_scale=0.4)
    with pytest.raises(ValueError, match=message):
        summarise(data, design)


def test_replicate_weights_have_no_percentiles():
    data = survey(n_clusters=2)
    design = SurveyDesign(replicate_weights=fay_weights(data), replicate_scale=0.4)
    with pytest.raises(ValueError, match="interval='normal'"):
        summarise(data, design, interval="percentile")

"""Errors that are clustered by two crossed factors."""

import numpy as np
import pandas as pd
import pytest
import support
from numpy.testing import assert_allclose
from scipy import linalg

from lqreg import LaplaceQuantileRegressor, MultiQuantileRegressor
from lqreg.inference import SurveyDesign

BOTH = ["firm", "year"]


def panel(effect_std, seed=0):
    """Two rows for each of 20 firms in 12 years."""
    rng = np.random.default_rng(seed)
    cell = np.repeat(np.arange(240), 2)
    firm, year = np.divmod(cell, 12)

    def crossed_noise(std):
        effects = rng.normal(size=20)[firm] + rng.normal(size=12)[year]
        return std * effects + rng.normal(size=len(cell))

    data = pd.DataFrame({"firm": firm, "year": year, "cell": cell, "x": crossed_noise(1)})
    data["y"] = data["x"] + crossed_noise(effect_std)
    return data


def one_way_covariances(model, data, **options):
    return [model.summary(data, groups=name, **options).cov for name in [*BOTH, "cell"]]


def test_with_clear_effects_the_covariance_is_cameron_gelbach_and_millers():
    data = panel(effect_std=1)
    model = LaplaceQuantileRegressor(formula="y ~ x").fit(data)
    of_firms, of_years, of_cells = one_way_covariances(model, data)
    for groups in (BOTH, data[BOTH], data[BOTH].to_numpy()):
        summary = model.summary(data, groups=groups)
        assert_allclose(summary.cov, of_firms + of_years - of_cells)
    assert (summary.df <= 11).all()
    assert "groups of firm (20) and year (12)" in repr(model.summary(data, groups=BOTH))


def test_no_combination_has_less_variance_than_the_cells_give_it():
    """Without effects, the plain formula falls below that in some direction."""
    data = panel(effect_std=0)
    model = LaplaceQuantileRegressor(formula="y ~ x + I(x ** 2) + I(x ** 3)").fit(data)
    of_firms, of_years, of_cells = one_way_covariances(model, data)
    plain = linalg.eigvalsh(of_firms + of_years - of_cells, of_cells)
    assert plain.min() < 0.9
    two_way = model.summary(data, groups=BOTH).cov
    assert_allclose(linalg.eigvalsh(two_way, of_cells), np.maximum(plain, 1))


@support.on_models([kind for kind in support.MODELS if not kind.grouped])
def test_the_bootstrap_combines_three_of_its_own(kind):
    """With a cell for each group and a finer factor, V₁ + V₂ - V₁₂ is V₁, or else V₁₂."""
    X, y, groups = kind.data()
    model = kind.fit(X, y, groups)
    options = {"method": "bootstrap", "n_resamples": 20, "random_state": 0, **kind.flag(groups)}
    coarse = model.summary(X, y, groups=groups // 2, **options).cov
    fine = model.summary(X, y, groups=groups, **options).cov
    two_way = model.summary(X, y, groups={"a": groups // 2, "b": groups}, **options)
    expected = np.maximum(linalg.eigvalsh(coarse, fine), 1)
    assert_allclose(linalg.eigvalsh(two_way.cov, fine), expected)
    assert two_way.replicates is None


def test_several_quantiles_take_two_columns():
    data = panel(effect_std=1)
    model = LaplaceQuantileRegressor(formula="y ~ x")
    fits = MultiQuantileRegressor(model, [0.25, 0.5]).fit(data)
    joint = fits.summary(data, groups=BOTH, method="sandwich")
    alone = model.fit(data).summary(data, groups=BOTH)
    # The positive part is taken of the joint covariance, which can only add a little.
    assert_allclose(joint.table.loc[0.5, "std_error"], alone.table["std_error"], rtol=0.03)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": [*BOTH, "cell"]}, "at most two ways"),
        ({"groups": BOTH, "design": SurveyDesign()}, "not both"),
        ({"groups": BOTH, "interval": "percentile"}, "interval='normal'"),
    ],
)
def test_what_two_way_clusters_cannot_do_is_refused(options, message):
    data = panel(effect_std=1)
    model = LaplaceQuantileRegressor(formula="y ~ x").fit(data)
    with pytest.raises(ValueError, match=message):
        model.summary(data, **options)

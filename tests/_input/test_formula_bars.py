"""A formula's random terms: each bar is coded by itself, and a factor may have several."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from lqreg import AdditiveQuantileRegressor, DebiasedQuantileMixedRegressor, QuantileMixedRegressor
from lqreg.exceptions import DegenerateFitWarning

MODELS = [QuantileMixedRegressor, DebiasedQuantileMixedRegressor, AdditiveQuantileRegressor]
TWO_BARS = "y ~ x + z + (1 + x | g) + (0 + z | g)"
TRUE_COV = np.array([[1, 0.6, 0], [0.6, 1, 0], [0, 0, 0.5]])  # of the intercept, x and z


def panel(n_groups=150, size=10):
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(n_groups), size)
    x, z, errors = rng.normal(size=(3, len(g)))
    effects = rng.multivariate_normal(np.zeros(3), TRUE_COV, n_groups)[g]
    y = effects[:, 0] + (1 + effects[:, 1]) * x + effects[:, 2] * z + 0.5 * errors
    f = rng.choice(["a", "b", "c"], len(g))
    return pd.DataFrame({"y": y, "x": x, "z": z, "g": g, "f": f, "h": rng.integers(9, size=len(g))})


@pytest.mark.parametrize("kind", MODELS)
def test_two_bars_give_a_block_diagonal_covariance(kind):
    """With 150 groups a variance's standard error is about 0.12, so 0.3 is 2.5 of them."""
    data = panel()
    model = kind(formula=TWO_BARS).fit(data)
    assert list(model.random_effect_names_) == ["intercept", "x", "z"]
    assert_array_equal(model.random_cov_[2, :2], 0)
    assert_allclose(model.random_cov_, TRUE_COV, atol=0.3)

    opened = pickle.loads(pickle.dumps(model))
    assert_array_equal(opened.predict(data), model.predict(data))
    newcomer = data[data["g"] == 0].assign(g=-1)
    conditioned = opened.condition_on(newcomer).predict(newcomer, kind="conditional")
    assert_allclose(conditioned, model.predict(newcomer.assign(g=0), kind="conditional"), atol=0.1)


@pytest.mark.parametrize("method", ["sandwich", "bootstrap"])
@pytest.mark.parametrize("kind", MODELS[:2])
def test_a_summary_has_the_covariances_within_bars_only(kind, method):
    data = panel(60)
    model = kind(formula=TWO_BARS).fit(data)
    table = model.summary(data, method=method, n_resamples=20, random_state=0).table
    entries = table[table.index.str.match(r"(var|cov)\(")]
    assert list(entries.index) == ["var(intercept)", "var(x)", "cov(intercept, x)", "var(z)"]
    assert_allclose(entries["estimate"], model.random_cov_[[0, 1, 0, 2], [0, 1, 1, 2]])
    # A variance near 1 from 60 groups has a standard error near sqrt(2 / 60) = 0.18.
    assert entries["std_error"].between(0.05, 0.5).all()


def test_the_likelihood_of_two_bars_lies_between_the_diagonal_and_the_full_one():
    """The three structures are nested, and have 3, 4 and 6 parameters."""
    data = panel(60)
    diagonal = QuantileMixedRegressor(formula="y ~ x + z + (x + z || g)").fit(data)
    blocks = QuantileMixedRegressor(formula=TWO_BARS).fit(data)
    full = QuantileMixedRegressor(formula="y ~ x + z + (x + z | g)").fit(data)
    assert diagonal.log_likelihood_ + 2 < blocks.log_likelihood_ <= full.log_likelihood_
    assert [model.n_parameters_ for model in (diagonal, blocks, full)] == [7, 8, 10]


def test_init_must_be_block_diagonal():
    data = panel(30)
    model = QuantileMixedRegressor(formula=TWO_BARS, init={"random_cov": TRUE_COV}, max_iter=0)
    assert_allclose(model.fit(data).random_cov_, TRUE_COV, atol=1e-12)
    with pytest.raises(ValueError, match="block_diagonal"):
        model.set_params(init={"random_cov": TRUE_COV + 0.1}).fit(data)


@pytest.mark.parametrize("kind", MODELS)
def test_several_bars_beside_another_factor(kind):
    data = panel(60)
    data["y"] += np.linspace(-1, 1, 9)[data["h"]]
    model = kind(formula="y ~ x + z + (1 + x | g) + (1 | h) + (0 + z | g)").fit(data)
    assert list(model.random_terms_) == ["g", "h"]
    cov = model.random_terms_["g"].cov
    assert cov[0, 1] > 0.3
    assert_array_equal(cov[2, :2], 0)
    with pytest.warns(DegenerateFitWarning, match="only 9 groups"):
        summary = model.summary(data)
    assert np.isfinite(summary.table.loc["x", "std_error"])


@pytest.mark.filterwarnings("ignore::lqreg.exceptions.ConvergenceWarning")
def test_a_bar_is_coded_without_regard_to_the_fixed_part():
    """The bar has no x alone, so x:f needs a slope for every level, as in lme4."""
    model = QuantileMixedRegressor(formula="y ~ x * f + (x:f | g)", max_iter=1).fit(panel(30))
    assert list(model.random_effect_names_) == ["intercept", "x:f[a]", "x:f[b]", "x:f[c]"]


@pytest.mark.parametrize("bars", ["(1 | g) + (x | g)", "(0 + x | g) + (0 + x + z | g)"])
def test_an_effect_in_two_bars_is_refused(bars):
    with pytest.raises(ValueError, match="in two terms for 'g'"):
        QuantileMixedRegressor(formula=f"y ~ x + {bars}").fit(panel(30))

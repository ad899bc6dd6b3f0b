"""The fit of the model for counts, and its offset."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, stats
from support import REFERENCE, coefs, load

from lqreg import CountQuantileRegressor
from lqreg.exceptions import DataWarning


@pytest.fixture
def quine():
    data = load("quine")
    return data.drop(columns="days"), data["days"]


def test_published_search_matches_lqm_counts(quine):
    """The figures are from R's lqmm 1.5.8, with 2,000 jitters."""
    X, y = quine
    reference = REFERENCE["independent"]["quine_counts"]
    model = CountQuantileRegressor(n_jitters=2_000, solver="gradient_search", random_state=0)
    model.fit(X, y)
    assert_allclose(coefs(model), [reference["intercept"], *reference["coef"]], atol=0.01)
    assert_allclose(model.summary(X, y).table["std_error"], reference["se"], rtol=0.1)


def test_default_matches_exact_fits_to_the_jitters(quine):
    """The figures are the mean of rq from R's quantreg 5.94 over 500 jitters."""
    model = CountQuantileRegressor(n_jitters=2_000, random_state=0).fit(*quine)
    assert_allclose(coefs(model), [1.9649, 0.7156, 0.1286, -0.1085], atol=0.01)


@pytest.mark.parametrize("tau", [0.25, 0.5, 0.9])
def test_predicts_the_quantiles_of_poisson_counts(tau):
    rng = np.random.default_rng(0)
    means = np.array([3.4, 9.3])
    X = rng.integers(2, size=(20_000, 1))
    y = rng.poisson(means[X[:, 0]])
    model = CountQuantileRegressor(tau, n_jitters=5, random_state=0).fit(X, y)
    assert_array_equal(model.predict([[0], [1]]), stats.poisson.ppf(tau, means))


def test_a_constant_offset_moves_only_the_intercept(quine):
    X, y = quine
    offset = np.full(len(y), 0.7)
    plain = CountQuantileRegressor(random_state=0).fit(X, y)
    shifted = CountQuantileRegressor(random_state=0).fit(X, y, offset=offset)
    assert_allclose(coefs(shifted), coefs(plain) - [0.7, 0, 0, 0], atol=1e-9)
    assert_array_equal(shifted.predict(X, offset=offset), plain.predict(X))
    with pytest.warns(DataWarning, match="offset"):
        shifted.predict(X)


def counts_with_exposures(lowest, highest, mean_count, n_rows, seed=0):
    """Overdispersed counts whose mean is proportional to the exposure."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n_rows)
    exposure = rng.uniform(lowest, highest, n_rows)
    frailty = rng.gamma(4, 1 / 4, n_rows)
    means = mean_count * exposure / exposure.mean() * np.exp(0.3 * x) * frailty
    return pd.DataFrame({"x": x, "exposure": exposure, "y": rng.poisson(means)})


def quick_model():
    return CountQuantileRegressor(0.75, n_jitters=3, random_state=0)


@pytest.mark.parametrize(("lowest", "highest"), [(500, 5_000), (1, 30), (0.5, 5), (0.02, 1)])
@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array], ids=["dense", "sparse"])
def test_an_exposure_without_its_log_warns(lowest, highest, container):
    """Only the first is too large to be a log. The counts give the others away."""
    data = counts_with_exposures(lowest, highest, mean_count=5, n_rows=1_000)
    X = container(data[["x"]].to_numpy())
    with pytest.warns(DataWarning, match=r"offset=np\.log\(exposure\)"):
        quick_model().fit(X, data["y"], offset=data["exposure"])


def test_an_exposure_without_its_log_warns_in_a_formula_too():
    data = counts_with_exposures(1, 30, mean_count=5, n_rows=1_000)
    with pytest.warns(DataWarning, match=r"offset\(log\(exposure\)\)"):
        quick_model().set_params(formula="y ~ x + offset(exposure)").fit(data)
    # The remedy silences the warning.
    quick_model().set_params(formula="y ~ x + offset(log(exposure))").fit(data)


@pytest.mark.parametrize(("lowest", "highest"), [(1, 3), (1, 30), (500, 5_000), (1e6, 1e9)])
@pytest.mark.parametrize("mean_count", [0.3, 50])
def test_a_logged_exposure_gets_no_warning(lowest, highest, mean_count):
    """All these logs are positive, so their sign does not clear them. Warnings are errors here."""
    for seed, n_rows in enumerate([15, 50, 300] * 4):
        data = counts_with_exposures(lowest, highest, mean_count, n_rows, seed)
        model = quick_model().fit(data[["x"]], data["y"], offset=np.log(data["exposure"]))
        assert model.converged_


def test_whole_weights_are_repeated_rows(quine):
    X, y = quine
    weights = np.arange(len(y)) % 3
    rows = np.repeat(np.arange(len(y)), weights)
    weighted = CountQuantileRegressor(random_state=1).fit(X, y, sample_weight=weights)
    repeated = CountQuantileRegressor(random_state=1).fit(X.iloc[rows], y.iloc[rows])
    assert_allclose(coefs(weighted), coefs(repeated), atol=1e-10)
    # That is no accident of a fit that ignores its noise: another seed moves every coefficient.
    reseeded = CountQuantileRegressor(random_state=2).fit(X, y, sample_weight=weights)
    assert (coefs(reseeded) != coefs(weighted)).all()


@pytest.mark.parametrize(("value", "word"), [(-1, "negative"), (2.5, "fractional")])
def test_refuses_other_than_counts(value, word):
    with pytest.raises(ValueError, match=f"1 {word} value.*{value}"):
        CountQuantileRegressor().fit(np.arange(4.0)[:, None], [0, 1, value, 3])

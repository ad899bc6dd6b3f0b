"""The likelihood, the posteriors and EM, against enumeration."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special
from support import enumerate_paths, normalised

from lqreg import QuantileMixtureRegressor
from lqreg.datasets import make_latent
from lqreg.datasets._workloads import covariates
from lqreg.mixture import _em

panels = given(seed=st.integers(0, 10**6), G=st.integers(1, 3), m=st.integers(1, 4))


def fit(data, weights=None, **options):
    """``weights`` are the keywords of ``fit`` that give any."""
    model = QuantileMixtureRegressor(**{"G": 2, "m": 2, "constant_effects": ["x0"], **options})
    given = {"groups": data["id"], "time": data["time"], **(weights or {})}
    return model.fit(covariates(data), data["y"], **given)


def small_panel(seed, G, m):
    """A shuffled panel with gaps, late entry and weights, and random parameters for it."""
    rng = np.random.default_rng(seed)
    data = make_latent(7, 5, random_state=seed)
    is_kept = (rng.random(35) < 0.6) | (data["id"] == 0)  # one group has every occasion
    data = data[is_kept].sample(frac=1, random_state=seed)
    data["w"] = rng.uniform(0.5, 2, len(data))
    data["gw"] = 1 + data["id"] / 4
    init = {
        "coef": [0, 1.0],
        "constant_coef": np.sort(rng.normal(size=G)),
        "varying_coef": np.sort(rng.normal(3, 3, size=m)),
        "class_prob": rng.dirichlet(np.ones(G)),
        "initial_prob": rng.dirichlet(np.ones(m)),
        "transition": rng.dirichlet(np.ones(m), m),
        "scale": rng.uniform(0.3, 2),
    }
    return data, {"G": G, "m": m, "quantile": rng.uniform(0.1, 0.9), "init": init}


def weights_of(data):
    return {"sample_weight": data["w"], "group_weight": data["gw"]}


def locations(model, rows):
    """Each row's quantile in each class and state: (classes, states, rows)."""
    slopes = model.constant_coef_[:, 0]
    intercepts = model.varying_coef_[:, 0]
    common = model.coef_[1] * rows["x1"].to_numpy()
    return slopes[:, None, None] * rows["x0"].to_numpy() + intercepts[:, None] + common


@panels
def test_likelihood_and_posteriors_equal_brute_force(seed, G, m):
    data, options = small_panel(seed, G, m)
    model = fit(data, weights_of(data), max_iter=0, **options)
    state_posterior = pd.DataFrame(model.state_posterior_, data.index)

    log_likelihood = 0
    for k, (_, rows) in enumerate(data.groupby("id")):
        occasions = rows["time"].to_numpy() - 1
        paths, log_joint = enumerate_paths(
            locations(model, rows), rows["y"].to_numpy(), occasions, model, rows["w"].to_numpy()
        )
        log_likelihood += rows["gw"].iloc[0] * special.logsumexp(log_joint)

        posterior = normalised(log_joint)  # (classes, paths)
        is_in_state = np.eye(m)[paths[:, occasions]]  # (paths, rows, states)
        states = np.einsum("gp,pnh->nh", posterior, is_in_state)
        assert_allclose(model.class_posterior_[k], posterior.sum(axis=1), atol=1e-10)
        assert_allclose(state_posterior.loc[rows.index], states, atol=1e-10)
    assert_allclose(model.log_likelihood_, log_likelihood, rtol=1e-11)


@panels
def test_viterbi_and_forecasts_equal_brute_force(seed, G, m):
    """The forecasts are at every occasion: observed, skipped, and one past the panel."""
    data, options = small_panel(seed, G, m)
    model = fit(data, max_iter=0, **options)
    decoded = model.posteriors(covariates(data), data["y"], groups=data["id"], time=data["time"])
    grid = pd.DataFrame({"x0": 0.7, "x1": -0.2, "time": np.arange(1, 7)})
    for label, rows in data.groupby("id"):
        # The last row has no weight: it only makes the paths run one step past the panel.
        padded = pd.concat([rows, rows.iloc[:1].assign(time=6)])
        weights = np.r_[np.ones(len(rows)), 0]
        occasions = padded["time"].to_numpy() - 1
        paths, log_joint = enumerate_paths(
            locations(model, padded), padded["y"].to_numpy(), occasions, model, weights
        )
        posterior = normalised(log_joint)  # (classes, paths)
        likeliest_class = posterior.sum(axis=1).argmax()
        assert decoded.classes[decoded.groups == label] == likeliest_class

        # Paths that differ only at unobserved occasions count as one.
        observed_paths, codes = np.unique(paths[:, occasions[:-1]], axis=0, return_inverse=True)
        chances = np.bincount(codes.ravel(), posterior[likeliest_class])
        is_decoded = (observed_paths == decoded.states[data["id"] == label]).all(axis=1)
        assert_allclose(chances[is_decoded].item(), chances.max(), rtol=1e-9)

        along_paths = locations(model, grid)[:, paths, np.arange(6)]
        expected = np.einsum("gp,gpt->t", posterior, along_paths)
        predicted = model.predict(
            covariates(grid), groups=[label] * 6, time=grid["time"], kind="conditional"
        )
        assert_allclose(predicted, expected, atol=1e-9)


@pytest.mark.filterwarnings("ignore::UserWarning")
@panels
def test_em_never_falls(seed, G, m):
    data, options = small_panel(seed, G, m)
    fits = [fit(data, weights_of(data), max_iter=k, **options) for k in range(6)]
    assert np.diff([model.log_likelihood_ for model in fits]).min() > -1e-8


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_momentum_never_loses_and_saves_most_steps(monkeypatch):
    """The data have no classes of intercept, so plain EM creeps."""
    data = make_latent(3_000, 3, random_state=0)
    options = {"constant_effects": ["intercept"], "n_init": 1}
    model = fit(data, **options)
    limits = range(_em._PLAIN_STEPS, model.n_iter_ + 1, 2)
    values = [fit(data, max_iter=k, **options).log_likelihood_ for k in limits]
    assert np.diff(values).min() > 0

    monkeypatch.setattr(_em, "_PLAIN_STEPS", np.inf)
    plain = fit(data, **options)
    assert model.n_iter_ < plain.n_iter_ / 3
    assert model.log_likelihood_ > plain.log_likelihood_ - 0.01


def test_em_ends_at_a_stationary_point_across_gaps():
    """If the moves inside gaps were miscounted, the likelihood would still have a slope there."""
    data = make_latent(150, 7, missing_rate=0.4, random_state=0)
    model = fit(data, n_init=1, tol=1e-13)
    keys = ["coef", "constant_coef", "varying_coef", "scale"]
    keys += ["class_prob", "initial_prob", "transition"]
    init = {key: getattr(model, f"{key}_") for key in keys}

    def log_likelihood(key, change):
        return fit(data, init=init | {key: init[key] + change}, max_iter=0).log_likelihood_

    h = 1e-5
    for key, direction in [
        ("transition", [[1, -1], [0, 0]]),
        ("transition", [[0, 0], [1, -1]]),
        ("initial_prob", [1, -1]),
    ]:
        change = h * np.array(direction)
        slope = (log_likelihood(key, change) - log_likelihood(key, -change)) / (2 * h)
        assert abs(slope) < 0.01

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

panels = given(seed=st.integers(0, 10**6), G=st.integers(1, 3), m=st.integers(1, 4))


def fit(data, weights=None, **options):
    model = QuantileMixtureRegressor(**{"G": 2, "m": 2, "constant_effects": ["x0"], **options})
    return model.fit(
        covariates(data), data["y"], groups=data["id"], time=data["time"], **(weights or {})
    )


def small_panel(seed, G, m):
    """A shuffled panel with gaps, late entry and weights, and random parameters for it."""
    rng = np.random.default_rng(seed)
    data = make_latent(7, 5, random_state=seed)
    data = data[(rng.random(35) < 0.6) | (data["id"] == 0)].sample(frac=1, random_state=seed)
    data["w"], data["gw"] = rng.uniform(0.5, 2, len(data)), 1 + data["id"] / 4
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


def locations(model, rows):
    slopes, levels = model.constant_coef_[:, 0], model.varying_coef_[:, 0]
    return (
        slopes[:, None, None] * rows["x0"].to_numpy()
        + levels[:, None]
        + model.coef_[1] * rows["x1"].to_numpy()
    )


@panels
def test_likelihood_and_posteriors_equal_brute_force(seed, G, m):
    data, options = small_panel(seed, G, m)
    model = fit(
        data, {"sample_weight": data["w"], "group_weight": data["gw"]}, max_iter=0, **options
    )
    total, state_posterior = 0, pd.DataFrame(model.state_posterior_, data.index)
    for k, (_, rows) in enumerate(data.groupby("id")):
        occasions = rows["time"].to_numpy() - 1
        paths, joint = enumerate_paths(
            locations(model, rows), rows["y"].to_numpy(), occasions, model, rows["w"].to_numpy()
        )
        total += rows["gw"].iloc[0] * special.logsumexp(joint)
        assert_allclose(model.class_posterior_[k], normalised(joint).sum(axis=1), atol=1e-10)
        states = np.tensordot(normalised(joint).sum(axis=0), np.eye(m)[paths[:, occasions]], 1)
        assert_allclose(state_posterior.loc[rows.index], states, atol=1e-10)
    assert_allclose(model.log_likelihood_, total, rtol=1e-11)


@panels
def test_viterbi_and_forecasts_equal_brute_force(seed, G, m):
    data, options = small_panel(seed, G, m)
    model = fit(data, max_iter=0, **options)
    found = model.posteriors(covariates(data), data["y"], groups=data["id"], time=data["time"])
    for label, rows in data.groupby("id"):
        # The last row has no weight: it only makes the paths run one step past the panel.
        padded = pd.concat([rows, rows.iloc[:1].assign(time=6)])
        occasions, weights = padded["time"].to_numpy() - 1, np.r_[np.ones(len(rows)), 0]
        paths, joint = enumerate_paths(
            locations(model, padded), padded["y"].to_numpy(), occasions, model, weights
        )
        seen, which = np.unique(paths[:, occasions[:-1]], axis=0, return_inverse=True)
        likeliest = normalised(joint).sum(axis=1).argmax()
        assert found.classes[found.groups == label] == likeliest
        chances = np.bincount(which.ravel(), normalised(joint)[likeliest])
        ours = (seen == found.states[data["id"] == label]).all(axis=1)
        assert_allclose(chances[ours], chances.max(), rtol=1e-9)

        grid = pd.DataFrame({"x0": 0.7, "x1": -0.2, "time": np.arange(1, 7)})
        expected = np.einsum(
            "gp,gpt->t", normalised(joint), locations(model, grid)[:, paths, np.arange(6)]
        )
        predicted = model.predict(
            covariates(grid), groups=[label] * 6, time=grid["time"], kind="conditional"
        )
        assert_allclose(predicted, expected, atol=1e-9)


@pytest.mark.filterwarnings("ignore::UserWarning")
@panels
def test_em_never_falls(seed, G, m):
    data, options = small_panel(seed, G, m)
    weights = {"sample_weight": data["w"], "group_weight": data["gw"]}
    values = [fit(data, weights, max_iter=k, **options).log_likelihood_ for k in range(6)]
    assert np.diff(values).min() > -1e-8


def test_em_ends_at_a_stationary_point_across_gaps():
    data = make_latent(150, 7, missing_rate=0.4, random_state=0)
    model = fit(data, n_init=1, tol=1e-13)
    names = (
        "coef",
        "constant_coef",
        "varying_coef",
        "class_prob",
        "initial_prob",
        "transition",
        "scale",
    )
    init = {name: getattr(model, f"{name}_") for name in names}
    for name, change in [
        ("transition", [[1, -1], [0, 0]]),
        ("transition", [[0, 0], [1, -1]]),
        ("initial_prob", [1, -1]),
    ]:
        up, down = (
            fit(data, init=init | {name: init[name] + h * np.array(change)}, max_iter=0)
            for h in (1e-5, -1e-5)
        )
        assert abs(up.log_likelihood_ - down.log_likelihood_) / 2e-5 < 0.01

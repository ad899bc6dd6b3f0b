"""Data, reference figures, and oracles that share no code with the package."""

import itertools
import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, special, stats

import lqreg
from lqreg import datasets

# The tests that use a figure say where it comes from.
REFERENCE = json.loads(Path(__file__).with_name("reference.json").read_text())
DATA_FOLDER = Path(os.environ.get("LQREG_DATA", Path(__file__).parents[2] / "shared" / "data"))


def load(name):
    if name in ("labor_pain", "cd4"):
        path = DATA_FOLDER / f"{name}.csv"
        if not path.exists():
            pytest.skip(f"{name}.csv may not be distributed; set LQREG_DATA to its folder")
        data = pd.read_csv(path)
        return data.assign(trt_time=data["trt"] * data["time"]) if name == "labor_pain" else data
    if not name.startswith("orthodont"):
        return getattr(datasets, f"load_{name}")()
    data = datasets.load_orthodont()
    data["age_c"], data["female"] = data["age"] - 11, (data["Sex"] == "Female").astype(int)
    data["age_c_female"] = data["age_c"] * data["female"]
    return data[data["female"] == 1] if name == "orthodont_girls" else data


def coefs(model):
    return np.r_[model.intercept_, model.coef_]


def loss(residuals, tau, weights=1.0):
    return np.sum(weights * np.maximum(tau * residuals, (tau - 1) * residuals))


def lp_loss(design, y, tau, weights=None):
    """The least total loss, from HiGHS on the dual linear program."""
    weights = np.ones(len(y)) if weights is None else weights
    sizes = np.abs(design).max(axis=0)
    design = design[:, sizes > 0] / sizes[sizes > 0]
    for method in ("highs-ds", "highs-ipm"):
        found = optimize.linprog(
            -y,
            A_eq=design.T,
            b_eq=np.zeros(design.shape[1]),
            bounds=np.outer(weights, [tau - 1, tau]),
            method=method,
            options={"dual_feasibility_tolerance": 1e-10, "primal_feasibility_tolerance": 1e-10},
        )
        if found.success:
            return loss(y + design @ found.eqlin.marginals, tau, weights)
    raise AssertionError(found.message)


def awkward_data(n, p, traits, seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p))
    if "ties" in traits:
        X = X.round()
    if "leverage" in traits:
        X[rng.integers(n, size=3)] *= 1000
    if "rare" in traits:
        X = np.c_[X, np.isin(np.arange(n), rng.integers(n, size=3))]
    if "factor" in traits:
        X = np.c_[X, np.eye(12)[np.minimum(rng.geometric(0.5, n), 12) - 1][:, 1:]]
    if "aliased" in traits:
        X = np.c_[X, X[:, 0] - 2 * X[:, -1] + 1]
    y = X @ rng.integers(-2, 3, X.shape[1]) + rng.standard_t(1 if "heavy" in traits else 8, n)
    y = y.round() if "ties" in traits else y
    rows = rng.integers(n // 3 + 1, size=n) if "repeated" in traits else np.arange(n)
    rows = rows[np.argsort(y[rows])] if "sorted" in traits else rows
    weights = rng.lognormal(0, 2, n) * (rng.random(n) > 0.1 * (np.arange(n) > 0))
    return X[rows], y[rows], weights if "weights" in traits else None


def log_density(residuals, scale, tau):
    return (
        np.log(tau * (1 - tau) / scale) - np.maximum(tau * residuals, (tau - 1) * residuals) / scale
    )


def integrate_group(residuals, z, weights, std, scale, tau, laplace):
    """One group's log-likelihood and posterior mean, by adaptive quadrature between the kinks."""
    prior = stats.laplace(0, std / np.sqrt(2)) if laplace else stats.norm(0, std)

    def log_joint(u):
        return weights @ log_density(residuals - z * u, scale, tau) + prior.logpdf(u)

    kinks = np.r_[residuals[z != 0] / z[z != 0], 0]
    edges = np.unique(
        np.r_[kinks, kinks.min() - 40 * std, kinks.max() + 40 * std, std * np.array([-8, 8])]
    )
    top = max(map(log_joint, edges))
    mass, moment = sum(
        integrate.quad_vec(
            lambda u: np.exp(log_joint(u) - top) * np.array([1, u]), a, b, epsrel=1e-10
        )[0]
        for a, b in itertools.pairwise(edges)
    )
    return top + np.log(mass), moment / mass


def enumerate_paths(locations, y, occasions, model, weights=1.0):
    """One group's log joint for every class and every path from the start of the chain.

    ``locations`` is (classes, states, rows). Returns the paths and a (classes, paths) array.
    """
    m = len(model.initial_prob_)
    paths = np.array(list(itertools.product(range(m), repeat=occasions.max() + 1)))
    prior = np.log(model.initial_prob_[paths[:, 0]])
    prior += np.log(model.transition_[paths[:, :-1], paths[:, 1:]]).sum(axis=1)
    residuals = y - locations[:, paths[:, occasions], np.arange(len(y))]
    rows = (weights * log_density(residuals, model.scale_, model.quantile)).sum(axis=2)
    return paths, np.log(model.class_prob_)[:, None] + prior + rows


def normalised(log_joint):
    return np.exp(log_joint - special.logsumexp(log_joint))


def differences(function, x, step=1e-6):
    return np.array(
        [(function(x + h) - function(x - h)) / (2 * step) for h in step * np.eye(len(x))]
    )


class Model:
    """One of the estimators, called in one way, so that a test can run on them all."""

    def __init__(self, name):
        self.name = name
        self.has_likelihood = name not in ("counts", "debiased", "additive")
        self.grouped = name not in ("linear", "counts")

    def __repr__(self):
        return self.name

    def new(self, quantile=0.5, **options):
        kind, defaults = {
            "linear": (lqreg.LaplaceQuantileRegressor, {}),
            "counts": (lqreg.CountQuantileRegressor, {"n_jitters": 4, "random_state": 0}),
            "mixed": (lqreg.QuantileMixedRegressor, {}),
            "slopes": (
                lqreg.QuantileMixedRegressor,
                {"random_effects": ["intercept", 0], "covariance": "full"},
            ),
            "debiased": (lqreg.DebiasedQuantileMixedRegressor, {}),
            "additive": (lqreg.AdditiveQuantileRegressor, {}),
            "mixture": (lqreg.QuantileMixtureRegressor, {"m": 2, "n_init": 1}),
        }[self.name]
        return kind(quantile, **defaults | options)

    def given(self, groups):
        return {"groups": groups} if self.grouped else {}

    def fit(self, X, y, groups, quantile=0.5, sample_weight=None, **options):
        model = self.new(quantile, **options)
        return model.fit(X, y, sample_weight=sample_weight, **self.given(groups))

    def data(self, n_groups=40, size=6, seed=0):
        """Covariates, a response and groups, with effects, classes and states in them."""
        data = datasets.make_latent(
            n_groups, size, class_slopes=(0.5, 1.5), return_latent=True, random_state=seed
        )
        y = data["y"] + 4 * data["class"]
        y = np.round(np.exp(y / 4)) if self.name == "counts" else y
        return data[["x0", "x1"]].copy(), y.rename("y"), data["id"]


MODELS = [
    Model(name)
    for name in ("linear", "counts", "mixed", "slopes", "debiased", "additive", "mixture")
]
every_model = pytest.mark.parametrize("kind", MODELS, ids=repr)
grouped_models = pytest.mark.parametrize("kind", MODELS[2:], ids=repr)

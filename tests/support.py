"""Data, reference figures, and oracles that share no code with the package."""

import itertools
import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, special, stats
from sklearn.linear_model import LogisticRegression

import lqreg
from lqreg import datasets

# The tests that use a figure say where it comes from.
REFERENCE = json.loads(Path(__file__).with_name("reference.json").read_text())
DATA_FOLDER = Path(os.environ.get("LQREG_DATA", Path(__file__).parents[2] / "shared" / "data"))


def load(name):
    """A data set, with the derived columns that the published analyses use."""
    if name in ("labor_pain", "cd4", "UTIdata"):
        return _load_undistributed(name)
    if not name.startswith("orthodont"):
        return getattr(datasets, f"load_{name}")()
    data = datasets.load_orthodont()
    data["age_c"] = data["age"] - 11
    data["female"] = (data["Sex"] == "Female").astype(int)
    data["age_c_female"] = data["age_c"] * data["female"]
    if name == "orthodont_girls":
        return data[data["female"] == 1]
    return data


def _load_undistributed(name):
    path = DATA_FOLDER / f"{name}.csv"
    if not path.exists():
        pytest.skip(f"{name}.csv may not be distributed; set LQREG_DATA to its folder")
    data = pd.read_csv(path)
    if name == "labor_pain":
        data["trt_time"] = data["trt"] * data["time"]
    return data


def coefs(model):
    """The intercept and the slopes."""
    return np.r_[model.intercept_, model.coef_]


def loss(residuals, tau, weights=1.0):
    """Σ w ρ(r), the total check loss."""
    return np.sum(weights * np.maximum(tau * residuals, (tau - 1) * residuals))


def lp_loss(design, y, tau, weights=None):
    """The least total loss, from HiGHS on the dual: max y'a with X'a = 0 and a / w in [τ-1, τ]."""
    if weights is None:
        weights = np.ones(len(y))
    # Columns of one size keep the solver's absolute tolerances meaningful.
    sizes = np.abs(design).max(axis=0)
    design = design[:, sizes > 0] / sizes[sizes > 0]
    for method in ("highs-ds", "highs-ipm"):
        dual = optimize.linprog(
            -y,
            A_eq=design.T,
            b_eq=np.zeros(design.shape[1]),
            bounds=np.outer(weights, [tau - 1, tau]),
            method=method,
            options={"dual_feasibility_tolerance": 1e-10, "primal_feasibility_tolerance": 1e-10},
        )
        if dual.success:
            beta = -dual.eqlin.marginals
            return loss(y - design @ beta, tau, weights)
    raise AssertionError(dual.message)


def awkward_data(n, p, traits, seed):
    """X, y and the weights or None, with each of the ``traits`` that trouble a solver."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p))
    if "ties" in traits:
        X = X.round()
    if "leverage" in traits:
        X[rng.integers(n, size=3)] *= 1000
    if "rare" in traits:
        X = np.c_[X, np.isin(np.arange(n), rng.integers(n, size=3))]
    if "factor" in traits:
        # Each level has half the rows of the one before, so the last are all but empty.
        n_levels = 12
        levels = np.minimum(rng.geometric(0.5, n), n_levels) - 1
        X = np.c_[X, np.eye(n_levels)[levels, 1:]]
    if "aliased" in traits:
        X = np.c_[X, X[:, 0] - 2 * X[:, -1] + 1]

    slopes = rng.integers(-2, 3, X.shape[1])
    df = 1 if "heavy" in traits else 8
    y = X @ slopes + rng.standard_t(df, n)
    if "ties" in traits:
        y = y.round()

    rows = np.arange(n)
    if "repeated" in traits:
        rows = rng.integers(n // 3 + 1, size=n)
    if "sorted" in traits:
        rows = rows[np.argsort(y[rows])]

    weights = None
    if "weights" in traits:
        # A tenth of them are zero, but never the first, so that some row is left.
        weights = rng.lognormal(0, 2, n)
        is_zero = rng.random(n) <= 0.1
        is_zero[0] = False
        weights[is_zero] = 0
    return X[rows], y[rows], weights


def log_density(residuals, scale, tau):
    """Of the asymmetric Laplace distribution: log(τ (1 - τ) / σ) - ρ(r) / σ."""
    check_losses = np.maximum(tau * residuals, (tau - 1) * residuals)
    return np.log(tau * (1 - tau) / scale) - check_losses / scale


def integrate_group(residuals, z, weights, std, scale, tau, laplace):
    """One group's log-likelihood and posterior mean, by adaptive quadrature between the kinks."""
    prior = stats.laplace(0, std / np.sqrt(2)) if laplace else stats.norm(0, std)

    def log_joint(u):
        return weights @ log_density(residuals - z * u, scale, tau) + prior.logpdf(u)

    # A Laplace prior has a kink at 0. Either prior is negligible 40 deviations out.
    kinks = np.r_[residuals[z != 0] / z[z != 0], 0]
    ends = [kinks.min() - 40 * std, kinks.max() + 40 * std]
    # Edges around the prior's bulk keep a long piece from stepping over it.
    edges = np.unique(np.r_[kinks, ends, -8 * std, 8 * std])
    log_peak = max(map(log_joint, edges))

    def integrand(u):
        return np.exp(log_joint(u) - log_peak) * np.array([1, u])

    totals = np.zeros(2)
    for low, high in itertools.pairwise(edges):
        piece, _error = integrate.quad_vec(integrand, low, high, epsrel=1e-10)
        totals += piece
    mass, first_moment = totals
    return log_peak + np.log(mass), first_moment / mass


def enumerate_paths(locations, y, occasions, model, weights=1.0):
    """One group's log joint for every class and every path from the start of the chain.

    ``locations`` is (classes, states, rows). Returns the paths and a (classes, paths) array.
    """
    n_states = len(model.initial_prob_)
    paths = np.array(list(itertools.product(range(n_states), repeat=occasions.max() + 1)))
    log_starts = np.log(model.initial_prob_[paths[:, 0]])
    log_moves = np.log(model.transition_[paths[:, :-1], paths[:, 1:]])
    log_path_prior = log_starts + log_moves.sum(axis=1)
    log_class_prior = np.log(model.class_prob_)[:, None]

    states_by_row = paths[:, occasions]
    residuals = y - locations[:, states_by_row, np.arange(len(y))]
    log_densities = weights * log_density(residuals, model.scale_, model.quantile)
    return paths, log_class_prior + log_path_prior + log_densities.sum(axis=2)


def normalised(log_joint):
    """Probabilities that are proportional to exp(log_joint)."""
    return np.exp(log_joint - special.logsumexp(log_joint))


def differences(function, x, step=1e-6):
    """The derivative along each axis, by central differences."""
    moves = step * np.eye(len(x))
    return np.array([(function(x + move) - function(x - move)) / (2 * step) for move in moves])


# Each model's estimator, and the options that it gets unless a test gives others.
_ESTIMATORS = {
    "linear": (lqreg.LaplaceQuantileRegressor, {}),
    "counts": (lqreg.CountQuantileRegressor, {"n_jitters": 4, "random_state": 0}),
    "censored": (lqreg.CensoredQuantileRegressor, {}),
    "mixed": (lqreg.QuantileMixedRegressor, {}),
    "slopes": (
        lqreg.QuantileMixedRegressor,
        {"random_effects": ["intercept", 0], "covariance": "full"},
    ),
    "debiased": (lqreg.DebiasedQuantileMixedRegressor, {}),
    "censored debiased": (lqreg.DebiasedQuantileMixedRegressor, {}),
    "additive": (lqreg.AdditiveQuantileRegressor, {}),
    "mixture": (lqreg.QuantileMixtureRegressor, {"m": 2, "n_init": 1}),
}


class Model:
    """One of the estimators, called in one way, so that a test can run on them all."""

    def __init__(self, name):
        self.name = name
        self.has_likelihood = name in ("linear", "mixed", "slopes", "mixture")
        self.grouped = name not in ("linear", "counts", "censored")

    def __repr__(self):
        return self.name

    def new(self, quantile=0.5, **options):
        estimator, defaults = _ESTIMATORS[self.name]
        return estimator(quantile, **defaults | options)

    def given(self, groups):
        """The keyword for the groups, if ``fit`` and ``predict`` take them."""
        return {"groups": groups} if self.grouped else {}

    def flag(self, groups):
        """The keyword for the censoring flag, if the calls that read y take one.

        Every seventh group is censored. So a row keeps its flag in any order, subset and units.
        """
        if "censored" not in self.name:
            return {}
        return {"observed": np.asarray(groups) % 7 != 6}

    def fit(self, X, y, groups, quantile=0.5, sample_weight=None, **options):
        model = self.new(quantile, **options)
        given = self.given(groups) | self.flag(groups)
        return model.fit(X, y, sample_weight=sample_weight, **given)

    def summary(self, model, X, y, groups, **options):
        return model.summary(X, y, groups=groups, **self.flag(groups), **options)

    def data(self, n_groups=40, size=6, seed=0):
        """Covariates, a response and groups, with effects, classes and states in them."""
        data = datasets.make_latent(
            n_groups, size, class_slopes=(0.5, 1.5), return_latent=True, random_state=seed
        )
        y = data["y"] + 4 * data["class"]
        if self.name == "counts":
            y = np.round(np.exp(y / 4))
        return data[["x0", "x1"]].copy(), y.rename("y"), data["id"]


def on_models(models):
    """Run a test once for each of them, as its argument ``kind``."""
    return pytest.mark.parametrize("kind", models, ids=repr)


ALL_MODELS = [Model(name) for name in _ESTIMATORS]
# Its flag needs groups that are whole numbers, so it is spared the tests of labels and of routing.
MODELS = [kind for kind in ALL_MODELS if kind.name != "censored debiased"]
every_model = on_models(MODELS)
grouped_models = on_models([kind for kind in MODELS if kind.grouped])


def inverted_cdf(values, weights, tau):
    """The least value with the share tau of the weight at or below it, as numpy gives from 2.0."""
    order = np.argsort(values)
    shares = np.cumsum(weights[order]) / weights.sum()
    return values[order][np.searchsorted(shares, tau)]


def unpenalised_logistic(**options):
    """scikit-learn's, with next to no penalty. From its version 1.10, that is alpha and not C."""
    peer = LogisticRegression(tol=1e-10, **options)
    if "alpha" in peer.get_params():
        return peer.set_params(alpha=1e-12)
    return peer.set_params(C=1e12)

"""A multinomial logit: row i of a design has the probabilities πᵢ = softmax(Γ xᵢ).

The classes have one, with a row for each group. So do the steps out of each state, with a row for
each move. Below, the G outcomes are called classes in both cases.

With the rows' weights w, which add up to 1, and their posteriors p, the M-step maximises

    Q = Σᵢ wᵢ Σ_g pᵢ_g log πᵢ_g.                                                        (1)

The free parameters are Θ, where Γ = C Θ for the contrasts C. In those, Q has

    the gradient      Σᵢ wᵢ C'(pᵢ - πᵢ) ⊗ xᵢ,                                           (2)
    the curvature     Σᵢ wᵢ C'(diag(πᵢ) - πᵢ πᵢ') C ⊗ xᵢ xᵢ'.                           (3)

If covariates separate the classes, Q has no maximum. So the slopes are held inside a ball, which
leaves any ordinary fit as it is, and, unlike a penalty, never lets the likelihood itself fall.
"""

from functools import cache

import numpy as np
from scipy import linalg, optimize

from lqreg._typing import Floats, Mask

_WIDEST = 10.0  # standard deviation of a log odds over the rows; nearly all are then certain
_AT_THE_BOUND = 0.99  # of the ball's radius
_FLAT = 1e-5  # a curvature, a row, at which the probabilities in some direction are all 0 or 1

_NEWTON_STEPS = 2  # in an M-step, which has only to gain
_MOST_HALVINGS = 30  # of a step
_SMALL_GAIN = 1e-9  # in Q
_RIDGE = 1e-9  # on the curvature, which separation makes singular

# The logarithm of the ball's Lagrange multiplier:
_NO_MULTIPLIER = -40  # it is lost in rounding
_VAST_MULTIPLIER = 60  # it holds all slopes at 0
_MULTIPLIER_TOL = 1e-6


def log_probabilities(design: Floats, logit: Floats) -> Floats:
    """log π at each row of the design. scipy's log_softmax is too slow for EM's loop."""
    scores = logit @ design.T
    scores -= scores.max(axis=0)
    log_totals = np.log(np.exp(scores).sum(axis=0))
    return np.asarray((scores - log_totals).T)


def flat_logit(probabilities: Floats, n_columns: int) -> Floats:
    """Γ without slopes. A matrix of probabilities gives one for each of its rows."""
    logit = np.zeros((*probabilities.shape, n_columns))
    logit[..., 0] = np.log(probabilities)
    return logit


def improve(design: Floats, counts: Floats, logit: Floats) -> Floats:
    """Γ after Newton steps on (1), of which none loses. ``counts`` is in proportion to w p."""
    total = counts.sum()
    if total == 0:  # a state that no group is ever in
        return logit
    G = len(logit)
    contrasts = _contrasts(G)
    counts = np.divide(counts, total, order="F")  # numpy is slow along a short last axis
    weights = counts.sum(axis=1)
    theta = contrasts.T @ logit
    is_slope = np.tile(np.arange(design.shape[1]) > 0, G - 1)  # of Θ's entries, row by row
    # A start outside the ball widens it, or else the first step might have to lose.
    radius = max(_radius(G), float(np.linalg.norm(theta[:, 1:])))

    log_priors = log_probabilities(design, logit)
    for _ in range(_NEWTON_STEPS):
        priors = np.exp(log_priors)
        surpluses = counts - weights[:, None] * priors
        gradient = ((surpluses @ contrasts).T @ design).ravel()  # (2)
        curvature = _curvature(design, weights, priors)
        step = _bounded_step(curvature, gradient, theta.ravel(), is_slope, radius)

        promises_little = gradient @ step < _SMALL_GAIN
        for n_halvings in range(_MOST_HALVINGS):
            trial = theta + step.reshape(theta.shape) / 2**n_halvings
            trial_log_priors = log_probabilities(design, contrasts @ trial)
            gain = np.vdot(counts.T, (trial_log_priors - log_priors).T)  # in (1)
            if gain >= 0 or promises_little:
                break
        if gain > 0:
            theta = trial
            log_priors = trial_log_priors
        if not gain > _SMALL_GAIN:
            break
    return np.asarray(contrasts @ theta)


def extrapolated(previous: Floats, latest: Floats, momentum: float) -> Floats:
    """Γ beyond the latest by this share of the way from the previous, unless it leaves the ball."""
    logit = latest + momentum * (latest - previous)
    if _size_of_slopes(logit) > _radius(len(logit)):
        return latest
    return logit


def is_separated(design: Floats, weights: Floats, logit: Floats) -> bool:
    """Whether the slopes are at their bound, or have run off to where they no longer matter."""
    is_at_bound = _size_of_slopes(logit) > _AT_THE_BOUND * _radius(len(logit))
    priors = np.exp(log_probabilities(design, logit))
    curvature = _curvature(design, weights / weights.sum(), priors)
    return bool(is_at_bound or np.linalg.eigvalsh(curvature).min() < _FLAT)


@cache
def _contrasts(G: int) -> Floats:
    """C: orthonormal columns that sum to zero, so that no class is a reference."""
    return np.asarray(linalg.helmert(G).T)


def _radius(G: int) -> float:
    """With two classes, the slopes of their log odds are √2 times those of the one contrast."""
    return float(_WIDEST * np.sqrt((G - 1) / 2))


def _size_of_slopes(logit: Floats) -> float:
    """The norm that the ball bounds."""
    centred = logit - logit.mean(axis=0)  # C Θ, whose norm is that of Θ
    return float(np.linalg.norm(centred[:, 1:]))


def _curvature(design: Floats, weights: Floats, priors: Floats) -> Floats:
    """(3), as the part from diag(π) less that from π π'."""
    n_rows, G = priors.shape
    contrasts = _contrasts(G)
    n_free = (G - 1) * design.shape[1]

    # For each class, Σ w π_g x x'.
    grams = np.array([(design.T * (weights * prior)) @ design for prior in priors.T])
    from_diagonal = np.einsum("ga,gb,gkl->akbl", contrasts, contrasts, grams)

    # For each row, C'π ⊗ x.
    contrasted = contrasts.T @ priors.T
    means = (contrasted[:, None] * design.T).reshape(n_free, n_rows)
    from_products = (means * weights) @ means.T
    return np.asarray(from_diagonal.reshape(n_free, n_free) - from_products)


def _bounded_step(
    curvature: Floats, gradient: Floats, theta: Floats, is_slope: Mask, radius: float
) -> Floats:
    """The best step of the quadratic model that keeps the slopes in the ball.

    With the multiplier λ on the slopes, it solves (curvature + λ) step = gradient - λ θ.
    """

    def step_at(log_multiplier: float) -> Floats:
        multipliers = np.exp(log_multiplier) * is_slope
        penalised = curvature + np.diag(multipliers + _RIDGE)
        return np.asarray(np.linalg.solve(penalised, gradient - multipliers * theta))

    def overshoot(step: Floats) -> float:
        return float(np.linalg.norm((theta + step) * is_slope)) - radius

    free_step = step_at(_NO_MULTIPLIER)
    if not overshoot(free_step) > 0:
        return free_step
    log_multiplier = optimize.brentq(
        lambda trial: overshoot(step_at(trial)),
        _NO_MULTIPLIER,
        _VAST_MULTIPLIER,
        xtol=_MULTIPLIER_TOL,
    )
    return step_at(log_multiplier)

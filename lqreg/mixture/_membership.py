"""A multinomial logit for the classes: group i is in class g with probability softmax(Γ wᵢ)_g.

Its M-step maximises Σᵢ Σ_g P(g | yᵢ) log softmax(Γ wᵢ)_g. If covariates separate the classes, that
has no maximum. So the slopes are held inside a ball, which leaves any ordinary fit as it is, and,
unlike a penalty, never lets the likelihood itself fall.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import linalg, optimize

from lqreg._design.linalg import moves_along, null_space, triangular_root
from lqreg._design.scaling import learn_scaling
from lqreg._input.encoding import INTERCEPT_COLUMN
from lqreg._input.messages import shortlist
from lqreg._input.sample import Sample
from lqreg._limits import check_design_size
from lqreg._storage import stored
from lqreg._typing import Floats, Indices, Mask

_WIDEST = 10.0  # standard deviation of a log odds over the groups; nearly all are then certain
_FAR_OUT = 10.0  # typical distances from the median; a farther value sets no unit
_SAME_VALUE = 1e-10  # of a column's range: rounding error
_NEWTON_STEPS, _HALVINGS = 2, 30
_SMALL_GAIN = 1e-9  # of the log-likelihood a group
_FLAT = 1e-5  # a curvature, a group, at which the probabilities in some direction are all 0 or 1


@stored("class covariates")
@dataclass(frozen=True)
class ClassCovariates:
    """The logit's design is ``[1, columns - center] @ transform``: a one, and white columns."""

    columns: list[int]  # as the encoding numbers them
    center: Floats
    transform: Floats

    @classmethod
    def learn(cls, sample: Sample, columns: list[int], G: int) -> "ClassCovariates":
        check_design_size(1, (G - 1) * (len(columns) + 1), "The logit of class_covariates")
        values = _one_a_group(sample, columns)
        scaling = learn_scaling(values, intercept=True)
        design = scaling.design(values).clip(-_FAR_OUT, _FAR_OUT)
        root = triangular_root(design.T / np.sqrt(len(values)))
        whitening = np.linalg.pinv(root * np.copysign(1, root.diagonal())[:, None])
        return cls(columns, scaling.center, scaling.centred_map() @ whitening)

    @property
    def aliased(self) -> list[int]:
        rows = zip(self.columns, self.transform[1:], strict=True)
        return [column for column, row in rows if not row.any()]

    def of_rows(self, sample: Sample) -> Floats:
        return self._design(sample.columns(self.columns).T)

    def of_groups(self, sample: Sample) -> Floats:
        return self._design(_one_a_group(sample, self.columns))

    def _design(self, values: Floats) -> Floats:
        return np.asarray(self.transform[0] + (values - self.center) @ self.transform[1:])

    @property
    def raw_map(self) -> Floats:
        """The matrix from a class's row of Γ to its intercept and slopes on the columns."""
        return np.vstack([self.transform[0] - self.center @ self.transform[1:], self.transform[1:]])

    def to_user(self, logit: Floats) -> Floats:
        """The log odds of each class against the first."""
        return np.asarray((logit - logit[0]) @ self.raw_map.T)

    def undetermined_by(self, design: Floats) -> Mask:
        """Which of a class's coefficients these groups alone cannot estimate."""
        return moves_along(self.raw_map, null_space(design.T)[1])

    def to_solver(self, coefs: Floats) -> Floats:
        centred = np.column_stack([coefs[:, 0] + coefs[:, 1:] @ self.center, coefs[:, 1:]])
        sizes = np.abs(self.transform).max(axis=1, keepdims=True).clip(1e-300)
        return np.asarray(np.linalg.lstsq(self.transform / sizes, centred.T / sizes)[0].T)


def _one_a_group(sample: Sample, columns: list[int]) -> Floats:
    values = sample.columns(columns)
    if sample.codes is None:
        return values.T
    by_group = np.empty((len(columns), len(sample.labels)))
    by_group[:, sample.codes] = values
    spans = np.ptp(values, axis=1, keepdims=True)
    varies = np.abs(by_group[:, sample.codes] - values) > _SAME_VALUE * spans
    if varies.any():
        k = int(np.argmax(varies.any(axis=1)))
        groups: Indices = np.unique(sample.codes[varies[k]])
        raise ValueError(
            "class_covariates must be constant within a group, but "
            f"{sample.encoding.column_names(columns)[k]!r} varies in {len(groups):,} group(s): "
            f"{shortlist(sample.labels[groups], 3)}. Use its first value or its mean in each."
        )
    return by_group.T


def logit_columns(sample: Sample, names: object) -> list[int]:
    """The logit always has an intercept, so naming it adds nothing."""
    columns = sample.encoding.effect_columns(names, "class_covariates")
    return [column for column in columns if column != INTERCEPT_COLUMN]


def log_probabilities(design: Floats, logit: Floats) -> Floats:
    """Of each class at each row of the design. scipy's log_softmax is too slow for EM's loop."""
    scores = logit @ design.T
    scores -= scores.max(axis=0)
    return np.asarray((scores - np.log(np.exp(scores).sum(axis=0))).T)


def flat_logit(class_prob: Floats, n_columns: int) -> Floats:
    """Γ without slopes."""
    return np.outer(np.log(class_prob), np.eye(n_columns)[0])


@cache
def _contrasts(G: int) -> Floats:
    """Orthonormal columns that sum to zero, so that no class is a reference."""
    return np.asarray(linalg.helmert(G).T)


def _curvature(design: Floats, weights: Floats, probabilities: Floats) -> Floats:
    """Σ weight (diag(π) - π π') ⊗ w w', in the contrasts."""
    contrasts = _contrasts(probabilities.shape[1])
    grams = np.array([(design.T * (weights * share)) @ design for share in probabilities.T])
    means = np.einsum("na,nk->nak", probabilities @ contrasts, design).reshape(len(design), -1)
    first = np.einsum("ga,gb,gkl->akbl", contrasts, contrasts, grams).reshape(means.shape[1], -1)
    return np.asarray(first - (means.T * weights) @ means)


def improve(design: Floats, weights: Floats, posterior: Floats, logit: Floats) -> Floats:
    """Newton steps on the M-step's objective, of which none loses."""
    weights, contrasts = weights / weights.sum(), _contrasts(len(logit))
    theta, counts = contrasts.T @ logit, weights[:, None] * posterior
    is_slope = np.broadcast_to(np.arange(design.shape[1]) > 0, theta.shape).ravel()
    radius = max(_radius(len(logit)), float(np.linalg.norm(theta[:, 1:])))
    logs = log_probabilities(design, logit)
    for _ in range(_NEWTON_STEPS):
        probabilities = np.exp(logs)
        gradient = (((counts - weights[:, None] * probabilities) @ contrasts).T @ design).ravel()
        curvature = _curvature(design, weights, probabilities)
        step = _bounded_step(curvature, gradient, theta.ravel(), is_slope, radius)
        for halving in range(_HALVINGS):
            trial = theta + step.reshape(theta.shape) / 2**halving
            trial_logs = log_probabilities(design, contrasts @ trial)
            if (gain := np.vdot(counts, trial_logs - logs)) >= 0 or gradient @ step < _SMALL_GAIN:
                break
        if gain > 0:
            theta, logs = trial, trial_logs
        if not gain > _SMALL_GAIN:
            break
    return np.asarray(contrasts @ theta)


def _radius(G: int) -> float:
    """With two classes, the slopes of their log odds are √2 times those of the one contrast."""
    return float(_WIDEST * np.sqrt((G - 1) / 2))


def _bounded_step(
    curvature: Floats, gradient: Floats, theta: Floats, is_slope: Mask, radius: float
) -> Floats:
    """The best step of the quadratic model that keeps the slopes in the ball."""

    def step(log_multiplier: float) -> Floats:
        pull = np.exp(log_multiplier) * is_slope
        ridge = np.diag(pull + _SMALL_GAIN)
        return np.asarray(np.linalg.solve(curvature + ridge, gradient - pull * theta))

    def excess(log_multiplier: float) -> float:
        return float(np.linalg.norm((theta + step(log_multiplier)) * is_slope)) - radius

    if not np.linalg.norm((theta + (free := step(-40))) * is_slope) > radius:
        return free
    return step(optimize.brentq(excess, -40, 60, xtol=1e-6))


def is_separated(design: Floats, weights: Floats, logit: Floats) -> bool:
    """Whether the slopes are at their bound, or have run off to where they no longer matter."""
    size = np.linalg.norm((logit - logit.mean(axis=0))[:, 1:])
    probabilities = np.exp(log_probabilities(design, logit))
    least = np.linalg.eigvalsh(_curvature(design, weights / weights.sum(), probabilities))[0]
    return bool(size > 0.99 * _radius(len(logit)) or least < _FLAT)

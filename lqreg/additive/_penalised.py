"""Penalised least squares, with its smoothing chosen from the data.

Everything here works on the normal equations alone. With the information G and the moments b, the
coefficients maximise b'β - β'Gβ / 2 - β'Pβ / 2, where P = Σ λⱼ Dⱼ is diagonal.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import optimize
from scipy.linalg import lapack

from lqreg._core import fellner_schall
from lqreg._design.linalg import positive_root
from lqreg._typing import Floats, Indices, Mask

_MOST_UPDATES = 25
_STEADY_EDF = 0.02  # an update that moves no penalty's degrees of freedom by more is the last
# λ starts where the prior's variance is this many times the data's, summed over the coefficients.
_FIRST_SIGNAL = 1e3
_LEAST_SHARE = 1e-12  # of that first λ
_MOST_SHARE = 1e9
_LARGE_SYSTEM = 150  # coefficients
_TIGHT = 0.05  # the most information, as a share of its prior precision, that a tight bend has
_DROPPED = 2e-6  # the same for a bend that counts as dropped, and the relative error of doing so
_TINY = 1e-30  # stands for a zero by which one cannot divide
_MOST_PIVOTS = 100  # for each constraint; the active set settles after a few


class PenalisedFit(NamedTuple):
    coefs: Floats
    information: Floats  # G
    precisions: Floats  # the diagonal of P
    covariance: Floats  # C = (G + P)⁻¹

    @property
    def smoother(self) -> Floats:
        """C G, which takes unpenalised coefficients to these. Its trace is their edf."""
        return np.asarray(np.eye(len(self.coefs)) - self.covariance * self.precisions)


def _inverse_root(information: Floats, precisions: Floats) -> Floats:
    """R, for which R R' is (G + P)⁻¹."""
    if not len(information):
        return information
    curvature = information.copy()
    diagonal = curvature.reshape(-1)[:: len(curvature) + 1]  # a view
    diagonal += precisions
    upper, failed = lapack.dpotrf(curvature.T, overwrite_a=True)  # LAPACK's order, without a copy
    if failed:
        return np.asarray(np.linalg.inv(positive_root(information + np.diag(precisions))).T)
    root, _ = lapack.dtrtri(upper, overwrite_c=True)
    return np.asarray(root)


def penalised_inverse(information: Floats, precisions: Floats) -> Floats:
    """(G + P)⁻¹.

    In a large system, many terms have been dropped. Their block of G + P is then as good as
    diagonal, and takes as good as nothing from the others' block.
    """
    is_dropped = information.diagonal() < _DROPPED * precisions
    if len(precisions) <= _LARGE_SYSTEM or not is_dropped.any():
        root = _inverse_root(information, precisions)
        return np.asarray(root @ root.T)

    kept = np.flatnonzero(~is_dropped)
    with_kept = information[kept]
    root = _inverse_root(with_kept.take(kept, axis=1), precisions[kept])
    of_kept = root @ root.T
    dropped_variances = is_dropped * _divided(1.0, information.diagonal() + precisions)

    kept_rows = -of_kept @ (with_kept * dropped_variances)
    kept_rows[:, kept] = of_kept
    inverse = np.diag(dropped_variances)
    inverse[kept] = kept_rows
    inverse[:, kept] = kept_rows.T
    return inverse


def fit_penalised(information: Floats, moments: Floats, penalties: Floats) -> PenalisedFit:
    """The fit whose λ maximise the restricted likelihood. Row j of ``penalties`` is Dⱼ."""
    signals = _divided(information.diagonal(), penalties).sum(axis=1)
    first = np.where(signals > _TINY, signals / _FIRST_SIGNAL, 1.0)
    least = _LEAST_SHARE * first
    most = _MOST_SHARE * first

    smoothing = first.copy()
    edf: Floats = np.full(len(first), np.inf)
    for _ in range(_MOST_UPDATES):
        precisions = smoothing @ penalties
        posterior = _Posterior.of(information, moments, precisions)
        update = fellner_schall.update(
            penalties, smoothing, precisions, posterior.coefs, posterior.variances, least, most, edf
        )
        if update.edf_change < _STEADY_EDF:
            break
        smoothing = update.smoothing
        edf = update.edf

    # The updates find the nearest maximum, which may be no better than no bend at all.
    is_dropped = _without_evidence(posterior, precisions, most[:, None] * penalties)
    precisions = np.where(is_dropped, most, smoothing) @ penalties
    covariance = penalised_inverse(information, precisions)
    return PenalisedFit(covariance @ moments, information, precisions, covariance)


class _Posterior(NamedTuple):
    """Of the coefficients, nearly enough for choosing λ.

    In a large system, most bends are held so tightly by their penalty that they hardly move the
    others. Each of those is solved alone, after the *loose* ones have been solved together.
    """

    coefs: Floats
    variances: Floats  # the diagonal of C
    is_loose: Mask
    root: Floats  # R, for which R R' is the loose coefficients' covariance

    @classmethod
    def of(cls, information: Floats, moments: Floats, precisions: Floats) -> "_Posterior":
        if len(moments) <= _LARGE_SYSTEM:
            root = _inverse_root(information, precisions)
            variances = np.einsum("ij,ij->i", root, root)
            return cls(root @ (moments @ root), variances, np.ones(len(moments), dtype=bool), root)

        is_loose = information.diagonal() >= _TIGHT * precisions
        with_loose = information[is_loose]
        root = _inverse_root(with_loose.compress(is_loose, axis=1), precisions[is_loose])
        loose_coefs = root @ (moments[is_loose] @ root)

        variances = _divided(1.0, information.diagonal() + precisions)
        coefs = variances * (moments - loose_coefs @ with_loose)
        variances[is_loose] = np.einsum("ij,ij->i", root, root)
        coefs[is_loose] = loose_coefs
        return cls(coefs, variances, is_loose, root)


def _without_evidence(posterior: _Posterior, precisions: Floats, dropping: Floats) -> Mask:
    """The penalties whose coefficients are no likelier than zeros.

    Row j of ``dropping`` has the precisions that drop those of penalty j. They are tried in turn,
    so that of two terms that can stand in for each other, only the first is dropped.
    """
    is_loose = posterior.is_loose
    # A tight coefficient adds its own part to the evidence, as ``_evidence`` has it.
    relative_variances = np.where(is_loose, 1, posterior.variances * precisions)
    squares = ~is_loose * _divided(posterior.coefs**2, posterior.variances)
    tight_evidence = (dropping > 0) @ (squares + np.log(relative_variances)) / 2

    coefs = posterior.coefs[is_loose]
    covariance = posterior.root @ posterior.root.T
    precisions = precisions[is_loose]
    is_dropped = np.zeros(len(dropping), dtype=bool)
    for j, of_penalty in enumerate(dropping[:, is_loose]):
        chosen = np.flatnonzero(of_penalty)
        is_dropped[j] = tight_evidence[j] + _evidence(coefs, covariance, precisions, chosen) < 0
        if is_dropped[j]:
            # The posterior under the added precisions, by Woodbury's identity.
            added = of_penalty[chosen]
            precisions[chosen] += added
            with_chosen = covariance[chosen]
            gain = with_chosen.T @ penalised_inverse(with_chosen[:, chosen], 1 / added)
            coefs = coefs - gain @ coefs[chosen]
            covariance -= gain @ with_chosen
    return is_dropped


def _evidence(coefs: Floats, covariance: Floats, precisions: Floats, chosen: Indices) -> float:
    """How far the log of the restricted likelihood would fall if these coefficients were zero.

    That is the log of their prior density at zero over their posterior one (Savage and Dickey).
    """
    if not len(chosen):
        return 0.0
    prior_stds = precisions[chosen] ** -0.5
    means = coefs[chosen] / prior_stds
    relative = covariance[chosen][:, chosen] / (prior_stds[:, None] * prior_stds)
    root, failed = lapack.dpotrf(relative, lower=True)
    if failed:  # the posterior is too narrow to factor, so the data are decisive
        return math.inf
    whitened, _ = lapack.dtrtrs(root, means, lower=True)
    return float(whitened @ whitened / 2 + np.log(root.diagonal()).sum())


def _divided(numerators: Floats | float, denominators: Floats) -> Floats:
    """The ratios, with 0 wherever the denominator is."""
    ratios = np.zeros(denominators.shape)
    return np.divide(numerators, denominators, out=ratios, where=denominators > 0)


def constrained_gradient(
    gradient: Floats, curvature: Floats, constraints: Floats, slack: Floats
) -> Floats:
    """g + A'μ, for which the step d = H⁻¹ (g + A'μ) is the best one with A d + slack ≥ 0.

    "Best" is for the quadratic g'd - d'Hd / 2. Its dual is to minimise μ'AH⁻¹A'μ / 2 + μ'r over
    μ ≥ 0, where r = A H⁻¹ g + slack. That is a non-negative least-squares problem (Lawson and
    Hanson's least distance programming).
    """
    if not len(constraints):
        return gradient
    root = positive_root(curvature)  # H = L L'
    whitened = np.linalg.solve(root, constraints.T)  # L⁻¹ A'
    free_slack = np.linalg.solve(root, gradient) @ whitened + slack  # r
    if (free_slack >= 0).all():
        return gradient

    # Each constraint gets a length of 1, and the worst is then broken by 1.
    lengths = np.linalg.norm(whitened, axis=0) + _TINY
    worst = -(free_slack / lengths).min()
    matrix = np.vstack([whitened, -free_slack / worst]) / lengths
    target = np.eye(len(matrix))[-1]
    solution, _ = optimize.nnls(matrix, target, maxiter=_MOST_PIVOTS * len(constraints))
    shortfall = max(1 - matrix[-1] @ solution, _TINY)
    multipliers = worst * solution / (shortfall * lengths)
    return np.asarray(gradient + multipliers @ constraints)

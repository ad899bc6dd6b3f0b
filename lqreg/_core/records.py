"""What the kernels return, where that is several values."""

from typing import Any, NamedTuple

from lqreg._typing import Floats, Indices


class Medians(NamedTuple):
    """The robust centre and spread of each column."""

    centers: Floats
    distances: Floats  # the median of those from the centre that are not 0


class Bracketed(NamedTuple):
    """How some values lie relative to an interval."""

    weight_below: float
    inside: Indices  # the positions of the values in the interval


class LossEvaluation(NamedTuple):
    """The check loss of a regression at one point."""

    loss: float
    descent: Floats  # minus the gradient
    residuals: Floats


class BandStep(NamedTuple):
    """A Newton step of a quantile regression, from the rows near its fit."""

    change: Floats  # of the parameters
    movement: float  # the root mean square of its change to those rows' fits


class SimplexResult(NamedTuple):
    """Where the simplex method stopped."""

    step: Floats  # from the starting fit
    ray: Floats | None  # along which the objective falls or stays level without end, if it does
    n_pivots: int
    optimal: bool
    slopes: Floats  # of the loss at each row; at the optimum they solve the dual problem


class UnitSums(NamedTuple):
    """Sums over units, of their parts m of a sandwich's meat and b of its bread."""

    meat: Floats  # Σ m
    squared_meat: Floats  # Σ m²
    bread: Floats  # Σ b
    squared_bread: Floats  # Σ b²
    products: Floats  # Σ b m
    largest_bread: Floats  # max b


class TableauResult(NamedTuple):
    """Where the pivots on a tableau stopped."""

    held: Indices  # the variables that are held at zero
    n_pivots: int
    optimal: bool


class SearchResult(NamedTuple):
    """Where the gradient search stopped."""

    parameters: Floats
    value: float
    n_iter: int
    converged: bool


class ExactIntegral(NamedTuple):
    """The likelihood with one random effect. Derivatives are in (β, log ψ, log σ)."""

    values: Floats  # each group's log-likelihood
    scores: Floats  # their gradients: (groups, p + 2)
    means: Floats  # each group's posterior mean of v
    # Only these have the groups' weights in them.
    value: float  # the sum of the values
    gradient: Floats
    hessian: Floats


class GridIntegral(NamedTuple):
    """Each group's log-likelihood on a grid, and its derivatives."""

    values: Floats
    row_slopes: Floats  # in each row's fit
    cov_factor_scores: Floats  # in L: (groups, q, q)
    scale_scores: Floats  # in log σ


class GridTotal(NamedTuple):
    """The log-likelihood of all groups on a grid."""

    value: float
    gradient: Floats  # in the entries of the point


class Propagation(NamedTuple):
    """Each group's log-likelihood by expectation propagation, and its derivatives."""

    values: Floats
    row_slopes: Floats  # in each row's fit
    cov_factor_scores: Floats  # in L: (groups, q, q)
    scale_scores: Floats  # in log σ
    n_unconverged: int  # groups, even with damping


class SiteUpdate(NamedTuple):
    """The result of moving all sites at once."""

    sites: Floats  # the new precisions and shifts: (2, rows)
    change: float  # the sum of the squared moves that an undamped update would make


class EffectsPosterior(NamedTuple):
    """The Gaussian posterior of each group's v. The last two are empty unless asked for."""

    means: Floats  # (groups, q)
    covs: Floats  # (groups, q, q)
    left_out: Floats  # each row's residual, given the other rows of its group
    left_out_variances: Floats  # the variance of its fit, given the same


class HistorySums(NamedTuple):
    """Both have the sums n, Σ t, Σ arctan t and R along their first axis."""

    by_group: Floats
    by_row: Floats  # its group's sums without the row itself


class EliminatedTier(NamedTuple):
    """One factor, integrated out. elimination.pyx has the notation."""

    fronts: Floats  # those of all levels, end to end
    gains: Floats  # G, likewise
    inverses: Floats  # T = (I + P Ψ)⁻¹: (levels, q, q)
    precisions: Floats  # P: (levels, q, q)
    log_dets: Floats  # log |I + P Ψ|


class RowMoments(NamedTuple):
    """Each row of a normal mixed model. One that is left out has 0 in the last two."""

    means: Floats  # x γ
    stds: Floats  # s(x)
    residuals: Floats  # y - x γ, less any excess
    precisions: Floats  # 1 / s(x)²


class RowErrors(NamedTuple):
    errors: Floats  # y - x γ - c, where the other rows predict c for z u
    total: float  # the rows' part of minus twice the log-likelihood


class RowScores(NamedTuple):
    """The log-likelihood's derivatives in three values of each row."""

    in_mean: Floats  # x γ
    in_log_std: Floats  # log s(x)
    in_predictor: Floats  # η


class SmoothingUpdate(NamedTuple):
    """One of Fellner and Schall's updates. The arrays have an entry for each penalty."""

    smoothing: Floats  # the next λ
    edf: Floats  # at the λ that were given
    edf_change: float  # the largest, since the update before


class ExpectedLoss(NamedTuple):
    """The expected check loss of rows whose responses are mixtures. All have the rows' weights."""

    total: float
    descents: Floats  # minus its derivative in each row's fitted value: τ - F(q)
    curvatures: Floats  # its second derivative: F'(q) / s(x)


class MixtureLikelihood(NamedTuple):
    """The log-likelihood of a normal mixture, with four parameters for each component."""

    value: float
    gradient: Floats
    hessian: Floats


class CensoredScores(NamedTuple):
    """Each row's log-likelihood under a normal mixture, and its derivatives."""

    log_likelihoods: Floats
    in_components: Floats  # (parameters, rows)
    in_shift: Floats  # in a constant that is added to the errors
    in_stretch: Floats  # in the log of a factor that multiplies them


class ChainPosterior(NamedTuple):
    """The posterior of latent classes and hidden states. The last two need ``inspect``."""

    values: Floats  # each group's log-likelihood, without the densities' constant
    class_posterior: Floats  # (groups, classes)
    posterior: Floats  # (classes, states, rows), flat
    counts: Floats  # of the initial states, and then of the pairs of states, by gap
    filtered: Floats | None  # the state given the class and the rows so far, like ``posterior``
    evidence: Floats | None  # each row's log density given the class and the rows before it


class LikeliestPaths(NamedTuple):
    """Each group's likeliest path through the hidden states."""

    states: Indices  # of each row
    log_probabilities: Floats  # of each group's path


class Innovations(NamedTuple):
    """How each row of a series differs from its prediction by the rows before it."""

    errors: Floats  # over their standard deviation: (rows, columns)
    variances: Floats


class Smoothed(NamedTuple):
    """The law of each row of a series, given all its other rows."""

    means: Floats
    variances: Floats


class CompressedRows(NamedTuple):
    """A sparse matrix, in the order in which scipy takes its parts."""

    values: Floats
    columns: Indices
    bounds: Indices  # of each row's entries


class NormalEquations(NamedTuple):
    """X'WX for X = [R B], with the diagonal block B eliminated. See _design/sparse.py."""

    diagonal: Floats  # D = B'WB
    cross: Any  # C = R'WB, dense or sparse
    complement: Floats  # at least the lower half of R'WR - C D⁻¹ C'

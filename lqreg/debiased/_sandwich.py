"""The sandwich of the three steps' stacked estimating equations.

Step a has the bread Bₐ and the centred scores sₐ, and D_ab is the derivative of its total score in
the parameters of step b. Each step depends only on those before it, so a unit's influence is

    φₐ = Bₐ⁻¹ (sₐ + Σ D_ab φ_b), with the sum over b < a.

Influences are (units, parameters). The other symbols are those of docs/methods/deconvolution.md.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy import special

from lqreg._design.linalg import block_diagonal, positive_inverse
from lqreg._effects.posterior.factors import FactorPosterior
from lqreg._effects.sandwich import block_root, has_many_blocks, linearised_root, unit_products
from lqreg._errors.cells import merge_into_cells
from lqreg._errors.deconvolution import Deconvolution
from lqreg._errors.mixture import ComponentColumns
from lqreg._errors.mixture_fit import Prior, is_fitted_to_cells, log_posterior, row_scores
from lqreg._model.adapter import CovarianceRoot
from lqreg._typing import Floats
from lqreg.inference._density import hall_sheather
from lqreg.inference._sandwich import solve_bread

_PARAMETER_STEP = 1e-4  # of a standard error, for differences in the parameters of step 1
_LEAST_INFORMATION = 1e-100  # keeps that step finite for a parameter that nothing informs
ROW_STEP = 1e-6  # for differences in w, v and h, which are of the order of 1
_VAST_ERROR = 1e3  # times s(x): the difference of such an error is rounding error
_LARGEST_Z = 40  # the normal density underflows before this, and z² cannot overflow
_COLLINEAR = 1e-4  # of the largest singular value: the two halves of a basis may nearly coincide


class RowDerivatives(NamedTuple):
    """The derivatives of each row's values in the parameters of step 1: (parameters, rows)."""

    w: Floats
    v: Floats
    h: Floats
    log_std: Floats  # log s(x)


class FirstStep(NamedTuple):
    influence: Floats  # φ₁
    row_derivatives: RowDerivatives


class CdfDerivatives(NamedTuple):
    """The derivatives of each row's F(q)."""

    in_q: Floats  # its density
    in_w: Floats
    in_v: Floats
    in_h: Floats
    in_components: Floats  # (parameters of step 2, rows)


class LastStep(NamedTuple):
    influence: Floats  # φ₃
    densities: Floats  # each row's weight times F'(q) / s(x), so that B₃ = Σ density x' x


class CdfSlopes(NamedTuple):
    densities: Floats  # each row's F'(q)
    coupling: Floats  # of Σ x F(q), with the rows' weights: (parameters of steps 1 and 2, columns)


class StackedSandwich(ABC):
    """It holds the influences on steps 1 and 2, which all quantiles share."""

    deconvolution: Deconvolution
    influence: Floats  # φ₁, and then φ₂

    @abstractmethod
    def _cdf_slopes(self, q: Floats, tau: float, weighted_X: Floats) -> CdfSlopes:
        """The derivatives that step 3 needs of F(q)."""

    def root(
        self, beta: Floats, tau: float, reported: Floats, jacobian: Floats, centring: Floats | None
    ) -> CovarianceRoot:
        """The covariance of ``reported @ β`` and of ``θ @ jacobian``, as its root.

        ``centring`` is each unit's further influence on the intercept, through the centre of any
        group means.
        """
        design = self.deconvolution.design
        X = design.X
        step_3 = self._influence_on_beta(beta, tau)
        on_coefs = step_3.influence @ reported.T
        if centring is not None:
            on_coefs[:, 0] += centring
        theta = self.deconvolution.normal.vector.theta
        on_covariance = self.influence[:, theta] @ jacobian
        influence = np.hstack([on_coefs, on_covariance])

        # Each row's part of the bread in the direction B₃⁻¹ l, for each reported coefficient l' β.
        bread = (X * step_3.densities) @ X.T
        directions = reported @ np.linalg.solve(bread, X)
        curvature = directions**2 * step_3.densities

        posterior = self.deconvolution.state.posterior
        if has_many_blocks(design) or not isinstance(posterior, FactorPosterior):
            return block_root(design, influence, curvature)

        # With few blocks, each row's influence is written as a multiple of its score g.
        basis = self._score_basis()
        of_rows = on_coefs[: len(design.y)]
        loadings, *_ = np.linalg.lstsq((basis * posterior.slopes).T, of_rows, rcond=_COLLINEAR)
        return linearised_root(posterior, posterior.slopes, influence, basis, loadings.T, curvature)

    def _score_basis(self) -> Floats:
        """The columns by which a row's score g = V⁻¹ (y - X γ) reaches β: (2 p, rows)."""
        deconvolution = self.deconvolution
        X = deconvolution.design.X
        state = deconvolution.state

        # The score of γ is x g.
        normal_weights = deconvolution.normal.weights
        through_gamma = X if normal_weights is None else X * normal_weights

        # The row's own left-out error is w = g t / s, with t = s² + var(z u - c).
        total_variances = state.stds**2 + state.posterior.variances
        through_error = X * (deconvolution.weights * total_variances / state.stds)
        return np.vstack([through_gamma, through_error])

    def _influence_on_beta(self, beta: Floats, tau: float) -> LastStep:
        """φ₃, for the score Σ x (τ - F(q)) with q = (x β - x γ) / s(x)."""
        deconvolution = self.deconvolution
        design = deconvolution.design
        laws = deconvolution.laws
        X = design.X
        weighted_X = X * deconvolution.weights

        q = laws.standardised(beta @ X)
        cdf = laws.mixtures.distribution(q, design.n_threads).cdf
        scores = unit_products(design, weighted_X, tau - cdf)

        # The score falls as F rises, so D₃₁ and D₃₂ are minus the coupling.
        slopes = self._cdf_slopes(q, tau, weighted_X)
        total = scores - scores.mean(axis=0) - self.influence @ slopes.coupling

        densities = deconvolution.weights * slopes.densities / laws.stds
        bread = (X * densities) @ X.T
        return LastStep(solve_bread(bread, total), densities)


class UncensoredSandwich(StackedSandwich):
    def __init__(self, deconvolution: Deconvolution) -> None:
        self.deconvolution = deconvolution
        step_1 = _linearise_normal_model(deconvolution)
        on_components = _influence_on_components(deconvolution, step_1)
        self.influence = np.hstack([step_1.influence, on_components])
        self.row_derivatives = step_1.row_derivatives

    def _cdf_slopes(self, q: Floats, tau: float, weighted_X: Floats) -> CdfSlopes:
        deconvolution = self.deconvolution
        X = deconvolution.design.X

        # Step 1 moves F through the row's w, v and h, and through the s(x) and x γ in q.
        of_cdf = _cdf_derivatives(deconvolution, q, tau)
        rows = self.row_derivatives
        in_step_1 = rows.w * of_cdf.in_w
        in_step_1 += rows.v * of_cdf.in_v
        in_step_1 += rows.h * of_cdf.in_h
        in_step_1 -= rows.log_std * (q * of_cdf.in_q)
        in_step_1[deconvolution.normal.vector.beta] -= X * (of_cdf.in_q / deconvolution.laws.stds)

        coupling = np.vstack([in_step_1 @ weighted_X.T, of_cdf.in_components @ weighted_X.T])
        return CdfSlopes(of_cdf.in_q, coupling)


def kernel_width(n_rows: int, tau: float) -> float:
    """The least width of a component, for derivatives where the noise is small.

    It is the deviation of a uniform kernel that spans Hall and Sheather's bandwidth.
    """
    bandwidth = hall_sheather(n_rows, tau)
    span = special.ndtri(tau + bandwidth) - special.ndtri(tau - bandwidth)
    return float(span / np.sqrt(12))


def _linearise_normal_model(deconvolution: Deconvolution) -> FirstStep:
    """φ₁ = B₁⁻¹ s₁, and how the parameters of step 1 move the rows, by forward differences."""
    model = deconvolution.normal
    point = deconvolution.point
    state = deconvolution.state
    information = model.information(point, state)
    gradient = model.gradient(point, state)
    steps = _PARAMETER_STEP / np.sqrt(np.maximum(information.diagonal(), _LEAST_INFORMATION))

    # A state has each row's error y - x γ - c, the variance of z u - c, and the std s(x).
    minus_hessian = np.empty_like(information)
    of_errors, of_variances, of_stds = np.empty((3, len(point), len(state.errors)))
    for k, step in enumerate(steps):
        moved_point = point.copy()
        moved_point[k] += step
        moved = model.state(moved_point)
        minus_hessian[k] = (gradient - model.gradient(moved_point, moved)) / step
        of_errors[k] = (moved.errors - state.errors) / step
        of_variances[k] = (moved.posterior.variances - state.posterior.variances) / step
        of_stds[k] = (moved.stds - state.stds) / step
    is_vast = np.abs(state.errors) >= _VAST_ERROR * state.stds
    of_errors[:, is_vast] = 0

    # Between γ and the variances the expected bread is zero, and the observed one is noise.
    gamma = model.vector.beta
    in_variances = minus_hessian[gamma.stop :, gamma.stop :]
    bread = block_diagonal(information[gamma, gamma], (in_variances + in_variances.T) / 2)
    scores = model.unit_scores(point, state)
    influence = (scores - scores.mean(axis=0)) @ positive_inverse(bread)

    # The chain rule for w = error / s, v = variance / s² and h = log s - log σ. It works in
    # place, since these are the summary's largest arrays.
    errors = deconvolution.errors
    of_log_std = np.divide(of_stds, state.stds, out=of_stds)
    of_w = np.divide(of_errors, state.stds, out=of_errors)
    of_w -= errors.w * of_log_std
    of_v = np.divide(of_variances, state.stds**2, out=of_variances)
    of_v -= 2 * errors.v * of_log_std
    of_h = of_log_std.copy()
    of_h[model.vector.log_scale] = 0  # s is in proportion to σ, so σ cancels in h
    return FirstStep(influence, RowDerivatives(of_w, of_v, of_h, of_log_std))


def _influence_on_components(deconvolution: Deconvolution, step_1: FirstStep) -> Floats:
    """φ₂ = B₂⁻¹ (s₂ + D₂₁ φ₁), where B₂ is minus the Hessian of the log posterior."""
    errors = deconvolution.errors
    weights = np.where(deconvolution.is_tame, deconvolution.weights, 0.0)
    components = deconvolution.components
    n_threads = deconvolution.design.n_threads
    fitted_scores = row_scores(errors, components, n_threads)

    # A row's score depends on its own w, v and h alone, so all rows can move at once.
    rows = step_1.row_derivatives
    moves = [
        (errors._replace(w=errors.w + ROW_STEP), rows.w),
        (errors._replace(v=errors.v + ROW_STEP), rows.v),
        (errors._replace(h=errors.h + ROW_STEP), rows.h),
    ]
    coupling = np.zeros((len(deconvolution.point), components.size))  # D₂₁, transposed
    for moved_errors, in_step_1 in moves:
        score_changes = row_scores(moved_errors, components, n_threads)
        score_changes -= fitted_scores
        coupling += (in_step_1 * weights) @ score_changes.T / ROW_STEP

    scores = unit_products(deconvolution.design, fitted_scores, weights)
    total = scores - scores.mean(axis=0) + step_1.influence @ coupling

    # The data say little in some directions, so the Hessian must be that of the very sum that was
    # maximised. Any other may be singular there.
    prior = Prior.of(errors, weights, len(components))
    if is_fitted_to_cells(errors):
        errors, weights = merge_into_cells(errors, weights)
    hessian = log_posterior(errors, weights, components.ravel(), n_threads, prior=prior).hessian
    return total @ positive_inverse(-hessian)


class PosteriorDerivatives(NamedTuple):
    """The derivatives of each row's F(q) in its posterior components: (components, rows)."""

    heights: Floats  # each component's part of the density, and minus the derivative in its mean
    in_variance: Floats
    in_log_share: Floats  # before the shares are normalised


def _posterior_derivatives(
    deconvolution: Deconvolution, q: Floats, tau: float
) -> PosteriorDerivatives:
    """Differentiate F(q) = Σ shareₖ Φ(zₖ), where zₖ = (q - meanₖ) / stdₖ."""
    shares, means, stds = deconvolution.laws.mixtures
    widths = np.maximum(stds, kernel_width(len(q), tau))

    z = np.clip((q - means) / widths, -_LARGEST_Z, _LARGEST_Z)
    heights = shares * np.exp(-0.5 * z**2)
    heights /= widths * np.sqrt(2 * np.pi)
    # A width is taken as sqrt(variance + a constant), whose derivative is 1 / (2 width).
    in_variance = -heights * z / (2 * widths)

    component_cdfs = special.ndtr(z)
    cdf = (shares * component_cdfs).sum(axis=0)
    in_log_share = shares * (component_cdfs - cdf)
    in_log_share[:, ~deconvolution.is_tame] = 0
    return PosteriorDerivatives(heights, in_variance, in_log_share)


def _cdf_derivatives(deconvolution: Deconvolution, q: Floats, tau: float) -> CdfDerivatives:
    """The derivatives of each row's F(q), by the chain rule through its posterior.

    With t = b² + v and κ = v / t, a component of the posterior has the mean w - κ (w - μ), the
    variance κ b², and the log share log π - ((w - μ)² / t + log t) / 2.
    """
    heights, in_variance, in_log_share = _posterior_derivatives(deconvolution, q, tau)
    w = deconvolution.errors.w
    v = deconvolution.errors.v
    mean_columns = deconvolution.errors.mean_columns()
    prior = ComponentColumns.of(deconvolution.components)
    precisions = 1 / (prior.variances + v)  # 1 / t
    kappa = v * precisions
    scaled_deviations = (w - prior.mean_coefs @ mean_columns) * precisions  # (w - μ) / t

    # μ moves the log share by (w - μ) / t, and the mean by κ.
    in_mu = in_log_share * scaled_deviations - heights * kappa

    # Both b² and v move the log share through t.
    through_share = in_log_share * (scaled_deviations**2 - precisions) / 2

    # b² moves the mean by κ (w - μ) / t, and the variance by κ².
    in_b_squared = through_share - heights * scaled_deviations * kappa + in_variance * kappa**2
    in_log_b = 2 * prior.variances * in_b_squared

    # v moves the mean by -(1 - κ) (w - μ) / t, and the variance by (1 - κ)².
    through_mean = heights * scaled_deviations * (1 - kappa)
    in_v = through_share + through_mean + in_variance * (1 - kappa) ** 2

    # Moving q, w and all μ together leaves F as it is, which gives the derivative in w.
    density = heights.sum(axis=0)
    in_w = -density - in_mu.sum(axis=0)

    # The parameters are in the order of step 2: for each k, μ's coefficients, log b and log π.
    in_mean_coefs = [in_mu * column for column in mean_columns]
    in_components = np.stack([*in_mean_coefs, in_log_b, in_log_share], axis=1)
    return CdfDerivatives(
        in_q=density,
        in_w=in_w,
        in_v=in_v.sum(axis=0),
        in_h=(prior.d * in_mu).sum(axis=0),
        in_components=in_components.reshape(-1, len(w)),
    )

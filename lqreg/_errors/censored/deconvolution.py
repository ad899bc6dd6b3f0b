"""The three steps with censored rows, joined."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from lqreg._errors.censored.mixture_fit import LeftOutRows, TiltedMixture, TiltedRows
from lqreg._errors.censored.normal_model import CensoredNormalModel, CensoredState
from lqreg._errors.deconvolution import Deconvolution, clipped_errors, row_weights
from lqreg._errors.mixture import RowMixtures, noisy_mixtures
from lqreg._errors.normal_model import fit_normal_model
from lqreg._errors.quantile import RowLaws
from lqreg._process import cached_property
from lqreg._solvers.result import Result, Status
from lqreg._typing import Floats

_GOLDEN = (math.sqrt(5) - 1) / 2  # the fractional parts of its multiples are the most evenly spread
_TIED_DIGITS = 6  # limits that agree to so many decimals are tied, whatever their rounding error


@dataclass(frozen=True)
class CensoredDeconvolution(Deconvolution):
    """Its ``clipped`` errors are those of step 1, before the tilts."""

    normal: CensoredNormalModel
    state: CensoredState
    mixture: TiltedMixture
    mixture_point: Floats  # the parameters of step 2
    tilted: TiltedRows  # at that point

    @property
    def is_independent(self) -> bool:
        """Even without effects, a censored row's error is known only by its law."""
        return False

    @property
    def excess(self) -> Floats:
        """What clipping took off each row's w, in the tilted scale."""
        return self.clipped.excess * self.state.stds / self.tilted.stds

    @cached_property
    def laws(self) -> RowLaws:
        mixtures = self.mixture.posterior(self.components, self.tilted.errors)
        mixtures.means[:] += self.excess
        # The least smoothing is in step 1's scale, since a tilt may take a small one to nothing.
        least_stds = self.least_std * self.state.stds / self.tilted.stds
        np.maximum(mixtures.stds, least_stds, out=mixtures.stds)
        return RowLaws(self.state.means + self.tilted.mean_tilts, self.tilted.stds, mixtures)

    def _new_laws(self, rows: slice) -> RowLaws:
        means, stds, mixtures = self.laws
        of_rows = RowMixtures(*(np.ascontiguousarray(part[:, rows]) for part in mixtures))
        return RowLaws(means[rows], stds[rows], of_rows)

    def measured_beyond(self, beta: Floats) -> float:
        """The share of all rows that are observed, and lie beyond x β on the censored side."""
        q = self.laws.standardised(beta @ self.design.X)
        below = self.laws.mixtures.distribution(q, self.design.n_threads).cdf
        observed, sign = self.normal.censoring
        masses = self.weights * (1 - below if sign > 0 else below)
        return float(masses[observed].sum() / self.weights.sum())

    def completed_y(self) -> Floats:
        """The design's y, with a draw from the fitted law in place of each limit.

        The draws are not random: in the order of the limits, they take evenly spread ranks.
        """
        rows = self.normal.censoring.rows
        sign = self.normal.censoring.sign
        errors = self.tilted.errors
        limits = sign * errors.w[rows]
        ranks = np.empty(len(rows))
        order = np.argsort(limits.round(_TIED_DIGITS), kind="stable")
        ranks[order] = (_GOLDEN * np.arange(1, len(rows) + 1)) % 1

        # A rank picks a component, and its place within that component's share picks the value.
        shares = self.laws.mixtures.shares[:, rows]
        ends = np.cumsum(shares, axis=0)
        picked = (ends[:-1] < ranks).sum(axis=0)
        columns = np.arange(len(rows))
        places = (ends[picked, columns] - ranks) / shares[picked, columns]
        of_w = noisy_mixtures(self.components, errors.v[rows], errors.h[rows])
        means = sign * of_w.means[picked, columns]
        stds = of_w.stds[picked, columns]
        log_tails = np.log(places) + special.log_ndtr((means - limits) / stds)
        draws = means - stds * special.ndtri_exp(log_tails)

        # The limit as step 2 took it, with any excess, and then the draw's distance beyond it.
        state = self.state
        taken = state.means + state.effects + state.stds * (self.errors.w + self.clipped.excess)
        y = self.design.y.copy()
        y[rows] = taken[rows] + sign * (draws - limits) * self.tilted.stds[rows]
        return y


def left_out_rows(
    normal: CensoredNormalModel, point: Floats, state: CensoredState, columns: Floats
) -> LeftOutRows:
    """Step 1's rows at a point of its own. ``columns`` is x̃."""
    scale = normal.unpack(point).scale
    return LeftOutRows(
        errors=clipped_errors(state, scale).errors.w * state.stds,
        effects=state.effects,
        variances=state.posterior.variances,
        stds=state.stds,
        scale=scale,
        columns=columns,
    )


def fit_second_step(
    normal: CensoredNormalModel, point: Floats, n_components: int, tol: float
) -> Result[CensoredDeconvolution]:
    """Step 2, from the point of step 1."""
    state = normal.state(point)
    clipped = clipped_errors(state, normal.unpack(point).scale)
    # A limit that every likely value lies beyond says nothing, and is not wild.
    observed, sign = normal.censoring
    clipped.excess[~observed & (sign * clipped.excess < 0)] = 0

    rows = left_out_rows(normal, point, state, normal.basis.columns(normal.design.X))
    weights = np.where(clipped.excess == 0, row_weights(normal.given_design), 0.0)
    mixture = TiltedMixture(rows, weights, normal.given_design, n_components)
    step_2 = mixture.fit(rows, tol)
    deconvolution = CensoredDeconvolution(
        normal=normal,
        point=point,
        state=state,
        clipped=clipped,
        components=mixture.components(step_2.estimate),
        mixture=mixture,
        mixture_point=step_2.estimate,
        tilted=mixture.tilted(rows, step_2.estimate),
    )
    return step_2.with_estimate(deconvolution)


def deconvolve_censored(
    normal: CensoredNormalModel, start: Floats, n_components: int, tol: float, max_iter: int
) -> Result[Deconvolution]:
    """Steps 1 and 2. ``start`` and ``max_iter`` are those of step 1."""
    step_1 = fit_normal_model(normal, start, tol, max_iter)
    step_2 = fit_second_step(normal, step_1.estimate, n_components, tol)

    status = step_1.status
    if step_1.converged:
        status = step_2.status if normal.sites.have_settled else Status.FAILED
    return Result(step_2.estimate, step_1.value, step_1.n_iter + step_2.n_iter, status)

"""Step 1 with censored rows: the normal mixed model, by expectation propagation.

Once the sites have settled, the likelihood does not change with them to first order. Its scores
then have the same formulas as without censoring, with each site in the place of its row.
"""

from dataclasses import dataclass
from typing import cast

import numpy as np
from scipy import special

from lqreg._errors.censored.design import CensoredDesign
from lqreg._errors.censored.sites import TOLERANCE, Sites
from lqreg._errors.normal_model import NormalModel, NormalState, Screening
from lqreg._typing import Floats


@dataclass(frozen=True)
class CensoredState(NormalState):
    """A censored row has the error of its limit, and the precision of its site."""

    effects: Floats  # c, which the error of a vast limit would round away


class CensoredNormalModel(NormalModel):
    given_design: CensoredDesign

    def __init__(self, design: CensoredDesign, tolerance: float = TOLERANCE) -> None:
        super().__init__(design)
        self.censoring = design.censoring
        self.sites = Sites(self.effects, self.censoring, tolerance)

    def _screening(self, point: Floats) -> Screening:
        parameters = self.unpack(point)
        moments = self.row_moments(parameters)
        residuals = self.design.y - moments.means
        tamed = self.sites.leave_out_wild_rows(residuals, moments.stds, parameters.cov_factor)
        return Screening(tamed.kept, tamed.excess)

    def state(self, point: Floats) -> CensoredState:
        return cast(CensoredState, super().state(point))

    def _new_state(self, point: Floats) -> CensoredState:
        parameters = self.unpack(point)
        moments = self.row_moments(parameters)
        means = moments.means
        stds = moments.stds
        tamed_residuals = (self.design.y - self.excess) - means
        residuals, precisions, posterior = self.sites.propagate(
            tamed_residuals, stds, parameters.cov_factor, self.kept
        )
        c = residuals - posterior.left_out
        variance_ratios = 1 + precisions * posterior.variances
        g = precisions * posterior.left_out / variance_ratios

        # Minus twice the log-likelihood has log s² + (y - x γ) g from an observed row. A site has
        # the chance of its limit, Φ(-a), in place of the density of its r̃ given the other rows.
        row_terms = 2 * np.log(stds) + residuals * g
        rows = self.sites.rows
        total_stds = np.sqrt(stds[rows] ** 2 + posterior.variances[rows])
        a = self.censoring.sign * (tamed_residuals[rows] - c[rows]) / total_stds
        row_terms[rows] = c[rows] * g[rows] - np.log(variance_ratios[rows])
        row_terms[rows] -= 2 * special.log_ndtr(-a)
        row_total = self._weighted(row_terms)[self.kept].sum()

        log_likelihood = -0.5 * (self.effects.log_det(posterior) + row_total)
        value = float(log_likelihood - self.penalty(point).value)
        errors = self.design.y - means - c
        return CensoredState(means, stds, precisions, errors, posterior, value, effects=c)

"""The fitted law of the errors, and what it adds to a prediction."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lqreg._effects.design import MixedDesign
from lqreg._effects.prediction.adjustment import HeldOut
from lqreg._effects.prediction.calibration import calibration_rows
from lqreg._errors.mixture import noisy_mixtures
from lqreg._loss import weighted_quantile
from lqreg._storage import stored
from lqreg._typing import Floats


@stored("error law")
@dataclass(frozen=True)
class ErrorLaw:
    """The law of y given x and the effects, in the user's units. All quantiles share it."""

    mean_coefs: Floats  # γ, with the intercept first
    center: Floats  # s(x) is `scale * relative_scale(1 + (x - center) @ scale_slopes)`
    scale_slopes: Floats
    scale: float
    components: Floats  # of the errors in units of s(x): a, d, log b and log π in each row

    def linear_mean(self, X: Floats) -> Floats:
        return np.asarray(X @ self.mean_coefs[1:] + self.mean_coefs[0])

    def predictor(self, X: Floats) -> Floats:
        return np.asarray(1 + (X - self.center) @ self.scale_slopes)

    def widening(self, stds: Floats, variances: Floats, tau: float, n_threads: int) -> Floats:
        """How far normal noise of these variances moves each row's quantile."""
        h = np.log(stds / self.scale)
        noisy, clean = (
            noisy_mixtures(self.components, v, h).quantiles(tau, n_threads)
            for v in (np.maximum(variances, 0) / stds**2, np.zeros(len(h)))
        )
        return np.asarray(stds * (noisy - clean))

    def calibrate(
        self,
        design: MixedDesign,
        cov_factor: Floats,
        left_out: "LeftOut",
        quantiles: Floats,
        y_scale: float,
    ) -> tuple[Floats, dict[int, HeldOut]]:
        """The levels for new and known groups, and the misses that they leave, times ``y_scale``.

        ``quantiles`` is the fixed part at each row, at the design's quantile.
        """
        rows, weights, tau = calibration_rows(design)[1], design.blocks.row_weights, design.tau
        stds, errors, levels, held_out = (
            left_out.stds[rows],
            design.y[rows] - quantiles[rows],
            np.zeros(2),
            {},
        )
        new = 0, errors, ((cov_factor.T @ design.Z[:, rows]) ** 2).sum(axis=0)
        known = (
            (1 << len(design.term.structure.parts)) - 1,
            errors - left_out.effects[rows],
            left_out.variances[rows],
        )
        for k, (pattern, misses, variances) in enumerate([new, known]):
            if cov_factor.any():
                misses, totals = (
                    misses - self.widening(stds, variances, tau, design.n_threads),
                    np.sqrt(stds**2 + variances),
                )
                levels[k] = weighted_quantile(
                    misses / totals, None if weights is None else weights[rows], tau
                )
                misses -= levels[k] * totals
            held_out[pattern] = HeldOut(rows, y_scale * misses)
        return levels, held_out


class LeftOut(NamedTuple):
    """Each row's z u as the other rows predict it, that prediction's variance, and s(x)."""

    effects: Floats
    variances: Floats
    stds: Floats

"""How a debiased fit predicts: the groups' effects and spreads, and the calibration of offsets."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lqreg._effects.design import MixedDesign
from lqreg._effects.posterior.variances import prior_variances
from lqreg._effects.prediction.calibration import calibration_rows
from lqreg._errors.censored.deconvolution import CensoredDeconvolution
from lqreg._errors.censored.design import CensoredDesign
from lqreg._errors.deconvolution import Deconvolution
from lqreg._errors.effects import (
    MixtureRows,
    PredictedEffects,
    beats_least_squares,
    mixture_posterior,
)
from lqreg._errors.law import ErrorLaw
from lqreg._errors.offsets import OffsetMultipliers, Predicted, fit_offset_multipliers
from lqreg._errors.preparation import PERFECT
from lqreg._errors.scale import relative_scale
from lqreg._errors.spreads import (
    FARTHEST,
    GroupSquares,
    choose_prior_rows,
    finest_factor,
    group_squares,
    scored_rows,
)
from lqreg._typing import Floats, Indices


class Spreads(NamedTuple):
    """The spreads ρ of the finest factor's groups."""

    prior_rows: float  # ν, which is infinite if they do not differ
    squares: GroupSquares | None  # None in that case

    @property
    def of_groups(self) -> Floats | None:
        return None if self.squares is None else self.squares.of_groups.spreads(self.prior_rows)

    def without(self, rows: Indices) -> Floats:
        """For each of these rows, ρ from the others of its group."""
        if self.squares is None:
            return np.ones(len(rows))
        return self.squares.without(rows).spreads(self.prior_rows)


@dataclass(frozen=True)
class Predictors:
    """What the predictions at all quantiles share, in the design's units."""

    deconvolution: Deconvolution
    design: MixedDesign  # with a value in every row, where the deconvolution's may have limits
    law: ErrorLaw
    spreads: Spreads
    effects: PredictedEffects
    by_mixture: bool  # whether the effects are predicted under the errors' mixture

    @classmethod
    def of(cls, deconvolution: Deconvolution, law: ErrorLaw, *, grouped: bool) -> "Predictors":
        """``law`` is in the user's units."""
        design = deconvolution.design
        spreads = _find_spreads(deconvolution, grouped=grouped)
        by_mixture = not isinstance(design, CensoredDesign) and beats_least_squares(
            design, deconvolution.components, deconvolution.errors, spreads.prior_rows
        )
        effects = _predict_effects(deconvolution, by_mixture=by_mixture)
        if isinstance(deconvolution, CensoredDeconvolution):
            design = replace(design, y=deconvolution.completed_y())
        standardised_law = replace(law, scale=deconvolution.parameters.scale)
        return cls(deconvolution, design, standardised_law, spreads, effects, by_mixture)

    def calibrate(
        self, tau: float, beta: Floats, n_means: int, means_variance: float, y_scale: float
    ) -> OffsetMultipliers:
        """The offsets at this quantile. The design's last ``n_means`` columns are group means."""
        at_tau = replace(self.design, tau=tau)
        rows = calibration_rows(at_tau).rows
        as_new = self._as_new(rows, beta, n_means, means_variance)
        as_known = self._as_known(rows, beta)
        return fit_offset_multipliers(self.law, at_tau, rows, as_new, as_known, y_scale)

    def _as_known(self, rows: Indices, beta: Floats) -> Predicted:
        """Each of these rows from the other rows, which give c for its z u."""
        design = self.deconvolution.design
        state = self.deconvolution.state
        means = state.means[rows]
        # The errors are y - x γ - c.
        predicted_effects = design.y[rows] - means - state.errors[rows]
        predicted_effects += self.effects.moves[rows]
        return Predicted(
            means=means + predicted_effects,
            quantiles=beta @ design.X.take(rows, axis=1) + predicted_effects,
            variances=state.posterior.variances[rows],
            stds=state.stds[rows],
            spreads=self.spreads.without(rows),
        )

    def _as_new(
        self, rows: Indices, beta: Floats, n_means: int, means_variance: float
    ) -> Predicted:
        """These rows as in new groups: z u is 0, ρ is 1, and any means are at their centre."""
        deconvolution = self.deconvolution
        parameters = deconvolution.parameters
        X = self.design.X.take(rows, axis=1)
        Z = self.design.Z.take(rows, axis=1)
        stds = deconvolution.state.stds[rows]
        if n_means:
            X[-n_means:] = 0
            predictor = 1 + parameters.scale_slopes @ deconvolution.normal.basis.columns(X)
            stds = parameters.scale * relative_scale(predictor)
        return Predicted(
            means=parameters.gamma @ X,
            quantiles=beta @ X,
            variances=prior_variances(Z, parameters.cov_factor) + means_variance,
            stds=stds,
            spreads=np.ones(len(stds)),
        )


def _find_spreads(deconvolution: Deconvolution, *, grouped: bool) -> Spreads:
    design = deconvolution.design
    state = deconvolution.state
    equal = Spreads(math.inf, None)
    if not grouped or np.abs(state.errors).max() <= PERFECT:
        return equal
    if isinstance(design, CensoredDesign):
        # Limits do not show how far a group's rows spread.
        return equal

    kept = deconvolution.normal.kept
    squares = group_squares(
        design, finest_factor(design), state.posterior, state.errors, state.stds, kept
    )
    rows = scored_rows(len(design.y))
    total_stds = np.sqrt(state.stds[rows] ** 2 + state.posterior.variances[rows])
    sizes = np.minimum(np.abs(state.errors[rows]) / total_stds, FARTHEST)
    weights = np.ascontiguousarray(deconvolution.weights[rows])
    prior_rows = choose_prior_rows(sizes, squares.without(rows), weights)
    return equal if math.isinf(prior_rows) else Spreads(prior_rows, squares)


def _predict_effects(deconvolution: Deconvolution, *, by_mixture: bool) -> PredictedEffects:
    """Those of step 1, or their posterior under the mixture of step 2."""
    state = deconvolution.state
    if not by_mixture:
        return PredictedEffects.by_least_squares(state.posterior)
    normal = deconvolution.normal
    parameters = deconvolution.parameters
    rows = MixtureRows(
        residuals=normal.row_moments(parameters).residuals,
        kept=normal.kept,
        stds=state.stds,
        mean_columns=deconvolution.errors.mean_columns(),
        components=deconvolution.components,
    )
    return mixture_posterior(normal.effects, state.posterior, rows, parameters.cov_factor)

"""The fitted additive model, and its predictions for groups."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from lqreg._design.blocks import in_order, unsorted
from lqreg._effects.design import EffectMoments, MixedDesign
from lqreg._effects.fitted import RowEffects, RowScales
from lqreg._effects.posterior.normal import NormalPosterior
from lqreg._errors.effects import MixtureRows, PredictedEffects, mixture_posterior
from lqreg._errors.spreads import GroupSquares, Squares
from lqreg._input.labels import locate
from lqreg._input.sample import Sample
from lqreg._process import numerics
from lqreg._storage import stored
from lqreg._typing import Floats, Indices
from lqreg.additive._curves import SmoothFit
from lqreg.additive._spreads import tame_groups
from lqreg.additive._variances import RowCovariance, Variances


@stored("location and scale")
@dataclass(frozen=True, kw_only=True)
class StoredLocationScale:
    """Step 1 in the user's units: y = m(x) + κ (r^γ z u + σ r e)."""

    mean: Floats  # the curve m
    log_relative: Floats  # the curve log r
    log_relative_limits: Floats  # its least and greatest value in the fit, past which it stays
    scale: float  # σ
    growth: float  # γ
    prior_rows: float  # ν
    bound: float  # on a residual over r^γ
    components: Floats | None = None  # of e's mixture, unless least squares predicts the effects


@stored("prediction rule")
@dataclass(frozen=True)
class PredictionRule:
    """A new row's quantile is a curve, plus multiples of its centre and of its deviation."""

    curve: Floats
    of_centre: float
    of_deviation: float


def predict_effects(
    covariance: RowCovariance, residuals: Floats, normal: NormalPosterior, components: Floats | None
) -> PredictedEffects:
    """From residuals that are winsorised and divided by g, and their ``normal`` posterior."""
    if components is None:
        return PredictedEffects.by_least_squares(normal)
    rows = MixtureRows(
        residuals=residuals,
        kept=True,
        stds=covariance.stds / covariance.growths,
        mean_columns=np.array([np.ones(len(residuals)), covariance.log_relative]),
        components=components,
    )
    return mixture_posterior(covariance.effects, normal, rows, covariance.parameters.cov_factor)


@stored("additive model")
@dataclass(frozen=True, kw_only=True)
class AdditiveFit(SmoothFit):
    n_components_: int
    splines: Floats  # the rest of the quantile's curve, after its intercept and slopes
    law: StoredLocationScale
    # For known groups and for new ones. A fit without groups, or without errors, needs neither.
    rules: tuple[PredictionRule, PredictionRule] | None
    squares: Floats  # n and Q of each group of `history_term`, from which its κ follows

    @property
    def curve(self) -> Floats:
        return np.concatenate([self.coefs, self.splines])

    @property
    def error_scale(self) -> float:
        return self.law.scale

    def centre(self, sample: Sample) -> Floats:
        (means,) = self.curves_at(sample, self.law.mean[None])
        return np.asarray(means)

    def _log_relative(self, sample: Sample) -> Floats:
        (values,) = self.curves_at(sample, self.law.log_relative[None])
        return np.asarray(np.clip(values, *self.law.log_relative_limits))

    def curved_part(self, sample: Sample) -> Floats:
        return self.centre(sample)

    def stds(self, sample: Sample) -> Floats:
        return np.asarray(self.law.scale * np.exp(self._log_relative(sample)))

    def growths(self, sample: Sample) -> Floats:
        """g, which multiplies each row's effects."""
        if not self.law.growth:
            return super().growths(sample)
        return np.asarray(np.exp(self.law.growth * self._log_relative(sample)))

    def row_scales(self, sample: Sample) -> RowScales:
        law = self.law
        means, log_relative = self.curves_at(sample, np.array([law.mean, law.log_relative]))
        log_relative = np.clip(log_relative, *law.log_relative_limits)
        return RowScales(
            centres=means,
            stds=law.scale * np.exp(log_relative),
            growths=np.exp(law.growth * log_relative),
        )

    def offsets(self, sample: Sample, effects: RowEffects) -> Floats:
        """From the fixed part plus the effects, to what the rules predict."""
        if self.rules is None:
            return np.zeros(len(sample.X))
        known, new = self.rules
        curves = np.array(
            [self.curve, self.law.mean, self.law.log_relative, known.curve, new.curve]
        )
        fixed, means, log_relative, known_curve, new_curve = self.curves_at(sample, curves)
        stds = self.law.scale * np.exp(np.clip(log_relative, *self.law.log_relative_limits))

        # A new group has the position -1, and no rows.
        squares = np.pad(self.squares, [(0, 0), (0, 1)])[:, effects.positions[self.history_term]]
        spreads = Squares(*squares).spreads(self.law.prior_rows)
        centres = means + effects.means
        deviations = spreads * np.sqrt(stds**2 + effects.variances)

        if_known = known_curve + known.of_centre * centres + known.of_deviation * deviations
        # The second rule is for rows without effects, so any that are known come on top.
        if_new = new_curve + new.of_centre * means + new.of_deviation * deviations + effects.means
        shares = self._known_shares(effects.positions)
        return np.asarray(shares * if_known + (1 - shares) * if_new - fixed - effects.means)

    def _known_shares(self, positions: Sequence[Indices]) -> Floats:
        """For each row, the share of the effects' variance in the factors whose level is known."""
        variances = np.array([fitted.share for fitted in self.terms])
        if not variances.any():
            variances = np.ones(len(variances))
        return np.asarray(variances @ (np.array(positions) >= 0) / variances.sum())

    def _covariance(
        self, sample: Sample, design: MixedDesign, order: Indices | None, cov_factor: Floats
    ) -> RowCovariance:
        parameters = Variances(cov_factor, self.law.scale, self.law.growth)
        return RowCovariance(design, True, parameters, in_order(self._log_relative(sample), order))

    def posteriors(
        self, sample: Sample, design: MixedDesign, order: Indices | None, cov_factor: Floats
    ) -> EffectMoments:
        """For residuals that are winsorised and divided by g already."""
        covariance = self._covariance(sample, design, order, cov_factor)
        posterior = covariance.effects.posterior(design.y, covariance.precisions, cov_factor)
        return predict_effects(covariance, design.y, posterior, self.law.components).of_levels

    def conditioned(self, history: Sample) -> Self:
        means = self.centre(history)
        arranged = self.arrange(history)
        design = arranged.residual_design(history.y - means, self.tau, history.reader.n_threads)
        covariance = self._covariance(history, design, arranged.order, self.cov_factor)
        law = self.law
        with numerics():
            groups = tame_groups(covariance, design.y, law.bound, law.prior_rows, self.history_term)

        # Divided by g, the residuals are those of an ordinary mixed model.
        divided = unsorted(groups.residuals / covariance.growths, arranged.order)
        fit = super().conditioned(replace(history, y=means + divided))
        positions = in_order(fit.positions(history)[self.history_term], arranged.order)
        return replace(fit, squares=self._updated_squares(fit, groups.squares, positions))

    def _updated_squares(self, fit: Self, added: GroupSquares, positions: Indices) -> Floats:
        """For the groups of ``fit``, among which the rows of ``added`` have these positions."""
        before = self.terms[self.history_term]
        groups = fit.terms[self.history_term].groups
        squares = np.zeros((2, len(groups)))
        squares[:, locate(before.groups, groups)] = self.squares

        is_labelled = positions >= 0
        places, first_rows = np.unique(positions[is_labelled], return_index=True)
        # As with the effects, the rows of an innermost factor replace the old ones.
        if len(before.inside) == len(self.terms) - 1:
            squares[:, places] = 0
        squares[:, places] += np.array(added.of_groups)[:, added.codes[is_labelled][first_rows]]
        return squares

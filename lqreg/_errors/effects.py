"""The effects' posterior under the errors' mixture, by one step of expectation propagation.

Step 1 predicts the effects by least squares, which wastes much of what skewed or heavy-tailed
errors say of them. Here each row is replaced by a *site*: a normal row that would move the
prediction c of its z u, and that prediction's variance, as the row itself does under the mixture.
With f the density of the row's w, g = -(log f)' and H = g', the site has

    the residual c + s g / H    and the precision H / (s² (1 - v H)).

For normal errors these are the row's own. See docs/methods/calibration.md.
"""

from typing import Any, NamedTuple

import numpy as np

from lqreg._core import deconvolution as kernel
from lqreg._design.subsample import subsample
from lqreg._effects.design import EffectMoments, MixedDesign
from lqreg._effects.posterior.normal import NormalEffects, NormalPosterior
from lqreg._errors.mixture import NoisyErrors
from lqreg._typing import Floats, Mask

# Times 1 / s². H may be near 0 in a long tail, or negative, and g / H would then go much too far.
_LEAST_PRECISION = 0.5
_LEAST_SHARE = 1e-12  # of 1 - v H, which rounds to 0 where the other rows say next to nothing
_GOOD_EFFICIENCY = 0.95  # least squares that reaches it is left alone
# Groups' own spreads give their pooled errors the tails of a t with ν degrees of freedom, which no
# one group has. With a smaller ν, those alone would bring the efficiency under that bar.
_FEWEST_PRIOR_ROWS = 11.0
_PROBED_ROWS = 4_000  # enough to tell that efficiency to about a hundredth


class MixtureRows(NamedTuple):
    """Rows whose residuals are z u + s e, where e is a mixture."""

    residuals: Floats  # as the normal posterior took them, so 0 for a row that is not kept
    kept: Mask | bool
    stds: Floats  # s
    mean_columns: Floats  # as in `NoisyErrors`
    components: Floats


class PredictedEffects(NamedTuple):
    moves: Floats  # how far each row's c lies above that of least squares
    of_levels: EffectMoments  # the covariances are always those of least squares

    @classmethod
    def by_least_squares(cls, posterior: NormalPosterior) -> "PredictedEffects":
        no_moves = np.broadcast_to(0.0, len(posterior.variances))
        return cls(no_moves, posterior.of_levels)


def beats_least_squares(
    design: MixedDesign, components: Floats, errors: NoisyErrors, prior_rows: float
) -> bool:
    """Whether the mixture is so far from normal that it predicts the effects clearly better.

    The efficiency of least squares is the squared correlation of its score with g.
    ``prior_rows`` is the ν of the groups' own spreads.
    """
    # With several factors, `condition_on` holds the outer effects. One step from there would end
    # elsewhere than the fit's did, so rows that the fit had would change its predictions.
    if design.term.factors:
        return False
    if len(components) == 1 or not errors.v.any() or prior_rows < _FEWEST_PRIOR_ROWS:
        return False
    probed = errors.take(subsample(len(errors.w), _PROBED_ROWS))
    g, _ = kernel.slopes(probed.w, probed.v, probed.mean_columns(), components, 1)
    normal_scores = probed.w / (1 + probed.v)
    covariance = np.cov(g, normal_scores)
    return bool(covariance[0, 1] ** 2 < _GOOD_EFFICIENCY * covariance[0, 0] * covariance[1, 1])


def mixture_posterior(
    effects: NormalEffects[Any], normal: NormalPosterior, rows: MixtureRows, cov_factor: Floats
) -> PredictedEffects:
    """From the ``normal`` posterior of the same rows. Further steps would gain next to nothing."""
    stds = rows.stds
    w = normal.left_out / stds
    v = normal.variances / stds**2
    g, H = kernel.slopes(w, v, rows.mean_columns, rows.components, effects.design.n_threads)
    H = np.maximum(H, _LEAST_PRECISION / (1 + _LEAST_PRECISION * v))

    site_errors = stds * g / H  # each site's residual, less c
    site_residuals = rows.residuals - normal.left_out + site_errors
    site_precisions = rows.kept * H / (stds**2 * np.maximum(1 - v * H, _LEAST_SHARE))
    posterior = effects.posterior(site_residuals, site_precisions, cov_factor)

    # A row's own value moves the precisions of its group's other sites. Variances from those would
    # give it away to the calibration, so they stay as the normal posterior has them.
    of_levels = EffectMoments(posterior.of_levels.means, normal.of_levels.covs)
    return PredictedEffects(site_errors - posterior.left_out, of_levels)

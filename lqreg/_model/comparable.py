"""Whether the likelihoods of some fits can be compared."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from lqreg._model.estimator import QuantileEstimator, fitted_model
from lqreg._model.fitted import LikelihoodFit
from lqreg._model.wrappers import unwrap
from lqreg._warnings import warn
from lqreg.exceptions import DegenerateFitWarning

_ROUNDING = 1e-10  # of a sum whose terms came in another order


def likelihood_fit(estimator: Any) -> LikelihoodFit | None:
    """The fitted model inside any wrappers, if there is one and it has a likelihood."""
    inner = unwrap(estimator).estimator
    if not isinstance(inner, QuantileEstimator) or not hasattr(inner, "coef_"):
        return None
    fit = fitted_model(inner)
    return fit if isinstance(fit, LikelihoodFit) else None


def check_comparable(fits: Sequence[LikelihoodFit], subject: str) -> None:
    """Refuse fits to different data, and warn of those whose integrals err differently."""
    if len({(fit.tau, fit.n_samples_) for fit in fits}) > 1:
        raise ValueError(
            f"{subject} must be at the same quantile, and on the same rows, or their likelihoods "
            "cannot be compared. With missing='drop', drop the rows first."
        )
    # A fit that release 1 stored has no moments.
    moments = [fit.response_moments for fit in fits if fit.response_moments is not None]
    if any(_moments_differ(moments[0], later) for later in moments[1:]):
        raise ValueError(
            f"{subject} have different responses, rows or weights, so their likelihoods cannot "
            "be compared. To choose between transformations of y, cross-validate the pinball "
            "loss on one scale."
        )
    rules = dict.fromkeys(fit.approximation or "no grid" for fit in fits)
    if len(rules) > 1:
        warn(
            f"{subject} are integrated differently ({'; '.join(rules)}). A grid's error can exceed "
            "the differences between models, so their likelihoods cannot be compared. Use one "
            "rule for all, or cross-validate with GridSearchCV.",
            DegenerateFitWarning,
        )


def _moments_differ(first: Any, second: Any) -> bool:
    """Whether two sets of Σ w, Σ w y and Σ w y² differ by more than rounding."""
    total_weight, _, sum_of_squares = second
    # Σ w y may cancel to nothing, but the size of its terms is at most sqrt(Σ w · Σ w y²).
    sizes = np.array([total_weight, math.sqrt(total_weight * sum_of_squares), sum_of_squares])
    return bool((np.abs(np.subtract(second, first)) > _ROUNDING * sizes).any())

"""How a survey's sample was drawn, as users describe it."""

import math
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any

from lqreg import _options
from lqreg._typing import Data


@dataclass(frozen=True, eq=False, repr=False)
class SurveyDesign:
    """The design of a complex survey, for the ``design`` argument of ``summary``.

    Give either the strata and clusters, or the replicate weights that stand for them. The sampling
    weights themselves go to ``fit`` and to ``summary``. To analyse a domain, keep all the rows and
    give those outside it the weight 0.

    Parameters
    ----------
    strata : str or array-like of shape (n_samples,), default=None
        Each row's stratum, or the name of its column in ``X``. None is one stratum.
    clusters : str or array-like of shape (n_samples,), default=None
        Each row's primary sampling unit, or the name of its column. Labels may repeat between
        strata. None makes each row a cluster, or each group if there are groups.
    population : str or array-like of shape (n_samples,), default=None
        The number of clusters that each row's stratum has in the population, or the name of its
        column. None takes the clusters as drawn with replacement.
    lonely : {"raise", "centre"}, default="raise"
        Whether a stratum of one cluster is an error, or is centred on the grand mean.
    replicate_weights : list of str or array-like of shape (n_samples, n_replicates), default=None
        The full weights of each replicate, or the names of their columns in ``X``.
    replicate_scale : float, default=None
        The variance is this times the replicates' sum of squares about their mean. Replicate
        weights need it.
    df : float, default=None
        The degrees of freedom. None takes the clusters less the strata, or the rank of the
        replicate weights less one. A domain that leaves clusters empty may have fewer.

    Examples
    --------
    >>> import numpy as np
    >>> from lqreg import LaplaceQuantileRegressor
    >>> from lqreg.datasets import load_engel
    >>> from lqreg.inference import SurveyDesign
    >>> engel = load_engel().assign(region=np.arange(235) % 5, town=np.arange(235) % 4)
    >>> model = LaplaceQuantileRegressor(formula="foodexp ~ income").fit(engel)
    >>> summary = model.summary(engel, design=SurveyDesign("region", "town"))
    >>> print(summary.df["income"])
    15.0
    """

    strata: Data = None
    clusters: Data = None
    _: KW_ONLY
    population: Data = None
    lonely: str = "raise"
    replicate_weights: Data = None
    replicate_scale: float | None = None
    df: float | None = None

    def __post_init__(self) -> None:
        _options.check_choice("lonely", self.lonely, ("raise", "centre"))
        _check_positive("df", self.df)
        _check_positive("replicate_scale", self.replicate_scale)

        if self.replicate_weights is None:
            if self.replicate_scale is not None:
                raise ValueError("replicate_scale needs replicate_weights.")
            return
        if any(part is not None for part in (self.strata, self.clusters, self.population)):
            raise ValueError(
                "replicate_weights stand for the strata, clusters and population. Give either "
                "those, or the replicate weights."
            )
        if self.replicate_scale is None:
            raise ValueError(
                "replicate_weights need replicate_scale, which the survey's guide gives. For R "
                "replicates it is usually 1 / (R - 1) for a bootstrap, 1 / R for balanced half "
                "samples, and 4 / R for successive differences or Fay's method with 0.5."
            )

    def __repr__(self) -> str:
        arguments = []
        for name, value in vars(self).items():
            if value is None or value is getattr(SurveyDesign, name):
                continue
            is_short = isinstance(value, str | Real)
            arguments.append(f"{name}={value!r}" if is_short else f"{name}=...")
        return f"SurveyDesign({', '.join(arguments)})"


def _check_positive(name: str, value: Any) -> None:
    if value is None:
        return
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be one positive number; got {value!r}.")

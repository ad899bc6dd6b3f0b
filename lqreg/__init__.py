"""Quantile regression for independent, clustered and longitudinal data."""

from lqreg import datasets, distributions, exceptions, inference, metrics, model_selection, plot
from lqreg.additive.estimator import AdditiveQuantileRegressor
from lqreg.debiased.estimator import DebiasedQuantileMixedRegressor
from lqreg.inference import Summary
from lqreg.linear.censored import CensoredQuantileRegressor
from lqreg.linear.counts import CountQuantileRegressor
from lqreg.linear.estimator import LaplaceQuantileRegressor
from lqreg.mixed.estimator import QuantileMixedRegressor
from lqreg.mixed.results import RandomTermResult
from lqreg.mixture.estimator import Posteriors, QuantileMixtureRegressor
from lqreg.multi import MultiQuantileRegressor

__version__ = "1.2.0"

__all__ = [
    "AdditiveQuantileRegressor",
    "CensoredQuantileRegressor",
    "CountQuantileRegressor",
    "DebiasedQuantileMixedRegressor",
    "LaplaceQuantileRegressor",
    "MultiQuantileRegressor",
    "Posteriors",
    "QuantileMixedRegressor",
    "QuantileMixtureRegressor",
    "RandomTermResult",
    "Summary",
    "datasets",
    "distributions",
    "exceptions",
    "inference",
    "metrics",
    "model_selection",
    "plot",
]

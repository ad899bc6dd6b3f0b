"""Quantile regression for independent, clustered and longitudinal data."""

from lqreg.inference import Summary
from lqreg.linear.counts import CountQuantileRegressor
from lqreg.linear.estimator import LaplaceQuantileRegressor
from lqreg.mixed.estimator import QuantileMixedRegressor

__version__ = "1.0.0"

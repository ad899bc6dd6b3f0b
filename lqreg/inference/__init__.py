"""Standard errors, intervals and tests. An estimator's ``summary`` method is the way in."""

from lqreg.inference.comparison import LikelihoodRatioTest, likelihood_ratio_test
from lqreg.inference.summary import Summary, WaldTest

__all__ = ["LikelihoodRatioTest", "Summary", "WaldTest", "likelihood_ratio_test"]

"""Standard errors, intervals and tests. An estimator's ``summary`` method is the way in."""

from lqreg.inference.comparison import LikelihoodRatioTest, likelihood_ratio_test
from lqreg.inference.pooling import PooledSummary, pool
from lqreg.inference.summary import Summary, WaldTest
from lqreg.inference.survey import SurveyDesign

__all__ = [
    "LikelihoodRatioTest",
    "PooledSummary",
    "Summary",
    "SurveyDesign",
    "WaldTest",
    "likelihood_ratio_test",
    "pool",
]

"""Settings for all the tests: figures without a display, and Hypothesis' profiles."""

import os

import matplotlib
import pytest
from hypothesis import HealthCheck, settings
from matplotlib import pyplot

matplotlib.use("Agg")

# No example is timed or kept, so a run depends neither on the machine nor on earlier runs.
untimed = {"deadline": None, "database": None, "suppress_health_check": list(HealthCheck)}
settings.register_profile("quick", max_examples=60, derandomize=True, **untimed)
settings.register_profile("long", max_examples=1500, **untimed)
settings.load_profile(os.environ.get("LQREG_HYPOTHESIS", "quick"))


@pytest.fixture(autouse=True)
def _close_figures():
    """pyplot keeps every figure, and warns once it has twenty."""
    yield
    pyplot.close("all")

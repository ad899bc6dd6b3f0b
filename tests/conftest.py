import os

import matplotlib
import pytest
from hypothesis import HealthCheck, settings
from matplotlib import pyplot

matplotlib.use("Agg")

quick = {"deadline": None, "database": None, "suppress_health_check": list(HealthCheck)}
settings.register_profile("quick", max_examples=60, derandomize=True, **quick)
settings.register_profile("long", max_examples=1500, **quick)
settings.load_profile(os.environ.get("LQREG_HYPOTHESIS", "quick"))


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")

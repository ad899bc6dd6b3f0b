import os
import sys
from pathlib import Path

import matplotlib
from hypothesis import HealthCheck, settings

# For benchmarks.workloads. It goes last, so that an installed lqreg is the one that is tested.
sys.path.append(str(Path(__file__).parents[1]))
matplotlib.use("Agg")

quick = {"deadline": None, "database": None, "suppress_health_check": list(HealthCheck)}
settings.register_profile("quick", max_examples=60, derandomize=True, **quick)
settings.register_profile("long", max_examples=1500, **quick)
settings.load_profile(os.environ.get("LQREG_HYPOTHESIS", "quick"))

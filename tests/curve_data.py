"""Data for the tests of the additive model."""

import numpy as np
import pandas as pd

GRID = pd.DataFrame({"x0": np.linspace(0.02, 0.98, 40)})


def rmse(estimate, truth):
    return np.sqrt(np.mean((np.asarray(estimate) - np.asarray(truth)) ** 2))


def covariates(n_rows=3000):
    """Uniform x and z, normal errors e with the deviation 0.3, a factor, and groups of four."""
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "x": rng.random(n_rows),
            "z": rng.random(n_rows),
            "e": 0.3 * rng.normal(size=n_rows),
            "sex": rng.choice(["F", "M"], n_rows),
            "id": np.arange(n_rows) // 4,
        }
    )

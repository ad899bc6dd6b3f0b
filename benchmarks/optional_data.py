"""Data that may not be distributed, which are read from a folder when they are present."""

import os
from pathlib import Path

import pandas as pd

DATA_FOLDER = Path(os.environ.get("LQREG_DATA", Path(__file__).parents[2] / "shared" / "data"))


def optional_data(name: str) -> pd.DataFrame | None:
    path = DATA_FOLDER / f"{name}.csv"
    return pd.read_csv(path) if path.exists() else None

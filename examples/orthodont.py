"""Fit three quantiles of jaw growth, with a random intercept for each child."""

import pandas as pd

from lqreg import MultiQuantileRegressor, QuantileMixedRegressor
from lqreg.datasets import load_orthodont

children = load_orthodont()
X, y = children[["age", "Sex", "Subject"]], children["distance"]

median = QuantileMixedRegressor(0.5, group_col="Subject").fit(X, y)
print(median.summary(X, y))

band = MultiQuantileRegressor(median, [0.1, 0.5, 0.9]).fit(X, y)
visits = pd.DataFrame({"age": 14, "Sex": "Female", "Subject": ["F10", "F11", "a new girl"]})
predicted = pd.DataFrame(band.predict(visits), visits["Subject"].to_list(), band.quantiles_)
print(f"\nQuantiles of the distance at age 14, in mm\n{predicted.round(1)}")

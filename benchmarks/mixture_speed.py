"""A mixture's speed where EM creeps, and in a cross-validated search beside R's lqmix."""

import warnings
from collections.abc import Iterator
from typing import Any

import pandas as pd
from sklearn.model_selection import GridSearchCV, PredefinedSplit

from benchmarks import peers
from benchmarks.section import Section
from benchmarks.speed import OPTIONS, compare
from benchmarks.tables import Row, rounded
from benchmarks.timing import Measured, isolated, measure
from lqreg import QuantileMixtureRegressor
from lqreg.datasets import _workloads as workloads

COLUMNS = {"group_col": "id", "time_col": "time"}
SEARCH_SHAPE = (90, 6)
N_FOLDS = 3
GRID = {"G": [2, 3], "m": [2, 3]}

# lqmix scores no new groups, so `held_out` is the forward algorithm, at the median with no gaps.
_R_SETUP = f"""
fit_to <- function(rows, G, m) lqmix(
  y ~ x0 + x1 + x2, randomTC = ~x0, randomTV = ~1, group = "id", time = "time", G = G, m = m,
  data = rows, se = FALSE, verbose = FALSE)
held_out <- function(fit, rows) sum(sapply(split(rows, rows$id), function(s) {{
  common <- s$y - as.matrix(s[c("x1", "x2")]) %*% fit$betaf
  in_class <- function(slope) {{
    residuals <- outer(c(common - slope * s$x0), c(fit$betarTV), "-")
    densities <- exp(-abs(residuals) / (2 * fit$scale)) / (4 * fit$scale)
    forward <- c(fit$delta) * densities[1, ]
    for (t in 2:nrow(s)) forward <- (forward %*% fit$Gamma) * densities[t, ]
    sum(forward)
  }}
  log(sum(fit$pg * sapply(fit$betarTC, in_class)))
}}))
search <- function() {{
  grid <- expand.grid(G = c{tuple(GRID["G"])}, m = c{tuple(GRID["m"])})
  fold <- d$id %% {N_FOLDS}
  scores <- mapply(function(G, m) mean(sapply(unique(fold), function(k)
    held_out(fit_to(d[fold != k, ], G, m), d[fold == k, ]))), grid$G, grid$m)
  best <- grid[which.max(scores), ]
  fit_to(d, best$G, best$m)
  c(best$G, best$m, max(scores))
}}
"""


def _held_out(model: QuantileMixtureRegressor, X: pd.DataFrame, y: Any) -> float:
    return model.log_likelihood(X, y)


def grid_search(name: str) -> Measured:
    """With the refit. The quality is the choice, and its mean log-likelihood of a held-out fold."""
    data = workloads.latent(*SEARCH_SHAPE)
    if name == "lqmix":
        measured = peers.run_r(name, data, "search()", "fit", _R_SETUP, repeats=1)
        G, m, score = measured.result
    else:
        model = QuantileMixtureRegressor(
            constant_effects=["x0"], random_state=0, **COLUMNS, **OPTIONS[name]
        )
        folds = PredefinedSplit(data["id"] % N_FOLDS)
        search = GridSearchCV(model, GRID, scoring=_held_out, cv=folds)
        with warnings.catch_warnings(action="ignore"):  # of the models that are too large
            measured = measure(lambda: search.fit(data.drop(columns="y"), data["y"]))
        G = search.best_params_["G"]
        m = search.best_params_["m"]
        score = search.best_score_
    return measured._replace(result=f"G={G:.0f}, m={m:.0f}: {score:,.1f}")


def grid_search_rows() -> Iterator[Row]:
    one_start = "lqreg, one start"
    contenders = ["lqreg", one_start, "lqmix"]
    label = f"`latent{SEARCH_SHAPE}`"
    quality = "Choice, and its score"
    yield from compare(label, grid_search, contenders, alike=one_start, quality=quality)


def ridge(n_groups: int) -> Row:
    """The default model seeks classes of intercept, which these data hardly have."""
    data = workloads.latent(n_groups, 3)
    model = QuantileMixtureRegressor(G=2, m=2, n_init=1, **COLUMNS)
    with warnings.catch_warnings(action="ignore"):
        measured = measure(lambda: model.fit(data.drop(columns="y"), data["y"]))
    return {
        "Workload": f"`latent({n_groups}, 3)`",
        "Seconds": rounded(measured.seconds),
        "EM steps": model.n_iter_,
        "Log-likelihood": f"{model.log_likelihood_:,.2f}",
    }


def ridge_rows() -> Iterator[Row]:
    for n_groups in (15_000, 150_000):
        yield isolated(ridge, n_groups)


SECTIONS = {
    "mixture-ridge": Section(ridge_rows, timed=True),
    "mixture-grid": Section(grid_search_rows, timed=True, peers=("lqmix",)),
}

"""The synthetic data that the benchmarks and the tests run on. All are deterministic."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import stats


def covariates(data: pd.DataFrame) -> pd.DataFrame:
    return data.filter(regex=r"^x\d+$")


def _frame(X: NDArray[np.float64], y: NDArray[np.float64], **more: object) -> pd.DataFrame:
    return pd.DataFrame({"y": y, **{f"x{j}": column for j, column in enumerate(X.T)}, **more})


def independent(n_rows: int, n_columns: int, seed: int = 0) -> pd.DataFrame:
    """Unit coefficients and t(3) errors."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n_rows, n_columns))
    return _frame(X, 1 + X.sum(axis=1) + rng.standard_t(3, n_rows))


def clustered(n_groups: int, size: int, n_slopes: int = 0, seed: int = 0) -> pd.DataFrame:
    """Four unit coefficients, N(0, 1) errors, a random intercept (sd 2) and slopes (sd 0.7)."""
    rng = np.random.default_rng(seed)
    ids = np.repeat(np.arange(n_groups), size)
    X = rng.normal(size=(len(ids), 4))
    slopes = 0.7 * rng.normal(size=(n_groups, n_slopes))[ids]
    intercepts = 2 * rng.normal(size=n_groups)[ids]
    y = 10 + X.sum(axis=1) + intercepts + (X[:, :n_slopes] * slopes).sum(axis=1)
    return _frame(X, y + rng.normal(size=len(ids)), id=ids)


def latent(n_groups: int, n_times: int, seed: int = 0) -> pd.DataFrame:
    """Classes of slope -1 (60%) and 2 on x0, sticky states of intercept 0 and 6, t(5) errors."""
    rng = np.random.default_rng(seed)
    flips = [rng.random(n_groups) < (0.1 if t else 0.3) for t in range(n_times)]
    states = np.cumsum(flips, axis=0).T.ravel() % 2
    ids = np.repeat(np.arange(n_groups), n_times)
    X = rng.normal(size=(len(ids), 3))
    slopes = np.where(rng.random(n_groups) < 0.4, 2.0, -1.0)[ids]
    y = 6 * states + slopes * X[:, 0] + X[:, 1] - X[:, 2] + rng.standard_t(5, len(ids))
    return _frame(X, y, id=ids, time=np.tile(np.arange(1, n_times + 1), n_groups))


_LAWS = {
    "normal": stats.norm(),
    "t3": stats.t(3),
    "chi2": stats.chi2(2, -1, 0.5),
    "cauchy": stats.cauchy(),
}


def spread_truth(errors: str, level: Any, growth: float = 1.0) -> Any:
    """The intercept of ``unequal_spread`` at a quantile, and its slopes on x0 and x1.

    With "upper_tail", x0 acts on the top 40% alone, which no location and scale describe.
    """
    quantile = _LAWS.get(errors, _LAWS["normal"]).ppf(level)
    gain = 5 * np.maximum(level - 0.6, 0) if errors == "upper_tail" else quantile
    return np.array([1 + quantile, 1 + growth * gain, np.ones_like(gain)])


def unequal_spread(
    n_groups: int,
    size: Any,
    errors: str = "normal",
    *,
    growth: float = 1.0,
    by_group: bool = False,
    seed: int = 0,
) -> pd.DataFrame:
    """A random intercept ``u`` (sd 1). x0 is uniform, or with ``by_group`` a trial arm."""
    rng = np.random.default_rng(seed)
    ids = np.repeat(np.arange(n_groups), size)
    x0 = 1.0 * rng.integers(2, size=n_groups)[ids] if by_group else rng.random(len(ids))
    x1 = rng.normal(size=len(ids))
    intercepts, slopes, _ = spread_truth(errors, rng.random(len(ids)), growth)
    u = rng.normal(size=n_groups)[ids]
    return _frame(np.c_[x0, x1], intercepts + slopes * x0 + x1 + u, id=ids, u=u)


def crossed(n_rows: int, n_first: int, n_second: int, seed: int = 0) -> pd.DataFrame:
    """Four unit coefficients, N(0, 1) errors, and intercepts for ``a`` (sd 2) and ``b`` (sd 1)."""
    rng = np.random.default_rng(seed)
    a, b = rng.integers(n_first, size=n_rows), rng.integers(n_second, size=n_rows)
    X = rng.normal(size=(n_rows, 4))
    y = 10 + X.sum(axis=1) + 2 * rng.normal(size=n_first)[a] + rng.normal(size=n_second)[b]
    return _frame(X, y + rng.normal(size=n_rows), a=a, b=b)


def nested(n_sites: int, groups_a_site: int, size: int, seed: int = 0) -> pd.DataFrame:
    """``clustered``, with its groups in sites that have an intercept too (sd 1)."""
    data = clustered(n_sites * groups_a_site, size, seed=seed)
    sites = data["id"] // groups_a_site
    return data.assign(
        site=sites, y=data["y"] + np.random.default_rng([seed, 1]).normal(size=n_sites)[sites]
    )


CURVES = {  # the location and the scale; the hump is that of Geraci and Bottai (2014)
    "hump": lambda x: (np.exp(5 * x / (1 + 2 * x**2)), 0.2 + x),
    "sine": lambda x: (np.sin(2 * np.pi * x), 0.5),
    "line": lambda x: (x, 0.5),
}


def curve(n_rows: int, shape: str, errors: str = "normal", seed: int = 0) -> pd.DataFrame:
    """One of ``CURVES`` on a uniform x0, with "normal" or "t3" errors."""
    rng = np.random.default_rng(seed)
    location, scale = CURVES[shape](x := rng.random(n_rows))
    noise = rng.normal(size=n_rows) if errors == "normal" else rng.standard_t(3, n_rows)
    return _frame(x[:, None], location + scale * noise)


def curve_truth(x: Any, shape: str, errors: str, tau: float) -> Any:
    location, scale = CURVES[shape](x)
    return location + scale * _LAWS[errors].ppf(tau)


def censored(n_rows: int, seed: int = 0) -> pd.DataFrame:
    """Unit coefficients, but 1 + z(quantile) for the intercept and x0; 22% are right-censored."""
    rng = np.random.default_rng(seed)
    X = rng.random((n_rows, 5))
    event = 1 + X.sum(axis=1) + (1 + X[:, 0]) * rng.normal(size=n_rows)
    limit = rng.normal(5.5, 2, n_rows)
    return _frame(X, np.minimum(event, limit), observed=event <= limit)


def predicted_classes(
    n_groups: int, n_times: int, log_odds: Any, gap: float = 4.0, seed: int = 0
) -> pd.DataFrame:
    """Classes whose intercepts are ``gap`` apart, from a logit on ``age`` and ``arm`` being "b"."""
    rng = np.random.default_rng(seed)
    age, arm = rng.normal(size=n_groups), rng.integers(2, size=n_groups)
    scores = np.column_stack([np.ones(n_groups), age, arm]) @ np.transpose(log_odds)
    classes = (scores + rng.gumbel(size=scores.shape)).argmax(axis=1)
    ids = np.repeat(np.arange(n_groups), n_times)
    X = rng.normal(size=(len(ids), 1))
    y = gap * classes[ids] + X[:, 0] + rng.normal(size=len(ids))
    times = np.tile(np.arange(n_times), n_groups)
    return _frame(X, y, id=ids, time=times, age=age[ids], arm=np.array(["a", "b"])[arm][ids])

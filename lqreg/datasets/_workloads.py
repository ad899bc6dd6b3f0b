"""The synthetic data that the benchmarks and the tests run on. All are deterministic.

The order of the draws fixes the data, and with them every figure that was measured on them.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from lqreg.datasets._frames import group_ids, occasions, simulated_frame
from lqreg.datasets._simulated import make_clustered

_LAWS = {
    "normal": stats.norm(),
    "t3": stats.t(3),
    "chi2": stats.chi2(2, loc=-1, scale=0.5),  # with mean 0 and variance 1
    "cauchy": stats.cauchy(),
}

CURVES = {  # the location and the scale; the hump is that of Geraci and Bottai (2014)
    "hump": lambda x: (np.exp(5 * x / (1 + 2 * x**2)), 0.2 + x),
    "sine": lambda x: (np.sin(2 * np.pi * x), 0.5),
    "line": lambda x: (x, 0.5),
}

# Those of Bottai, Orsini and Geraci (2015).
SEARCH_DESIGNS = ("y = i", "2 columns", "8 columns", "heteroscedastic")
SEARCH_ERRORS = ("normal", "t", "lognormal")

N_KNOWN_GROUPS = 2_000  # in the training rows of a `HeldOut`


class HeldOut(NamedTuple):
    """Rows to fit, and two kinds of row to predict."""

    train: pd.DataFrame
    known: pd.DataFrame  # later rows of the groups in `train`
    new: pd.DataFrame  # rows of other groups


def covariates(data: pd.DataFrame) -> pd.DataFrame:
    """The columns x0, x1, ..."""
    return data.filter(regex=r"^x\d+$")


def independent(n_rows: int, n_columns: int, seed: int = 0) -> pd.DataFrame:
    """Unit coefficients and t(3) errors."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n_rows, n_columns))
    errors = rng.standard_t(3, n_rows)
    return simulated_frame(X, 1 + X.sum(axis=1) + errors)


def few_matter(n_rows: int, n_columns: int, correlation: float = 0.0) -> tuple[Any, Any]:
    """X and y, with t(3) errors and ten unit slopes. Neighbouring columns have the correlation."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n_rows, n_columns))
    for j in range(1, n_columns):
        X[:, j] = correlation * X[:, j - 1] + np.sqrt(1 - correlation**2) * X[:, j]
    errors = rng.standard_t(3, n_rows)
    return X, X[:, :10].sum(axis=1) + errors


def search_problem(design: str, errors: str, n_rows: int) -> tuple[Any, Any]:
    """X and y of one of ``SEARCH_DESIGNS``. That of "y = i" has its own column of ones."""
    rng = np.random.default_rng(0)
    draws = {
        "normal": rng.normal(size=n_rows),
        "t": rng.standard_t(3, n_rows),
        "lognormal": rng.lognormal(size=n_rows),
    }
    noise = draws[errors]
    if design == "y = i":
        return np.ones((n_rows, 1)), np.arange(1.0, n_rows + 1)
    if design == "heteroscedastic":
        a = rng.random(n_rows)
        b = rng.integers(2, size=n_rows)
        c = rng.standard_t(3, n_rows)
        location = -30 + 5000 * a + 2 * b + 0.5 * c
        scale = 0.5 + a - 0.5 * b + 0.5 * c
        return np.column_stack([a, b, c]), location + scale * noise
    n_columns = {"2 columns": 2, "8 columns": 8}[design]
    X = rng.normal(size=(n_rows, n_columns))
    return X, 1 + X.sum(axis=1) + noise


def groups_of_five(n_groups: int, law: Any, seed: int) -> pd.DataFrame:
    """The design of Geraci and Bottai (2014): y = 100 + 2 x0 + u + e, with e from a scipy law."""
    rng = np.random.default_rng([seed, n_groups])
    ids = group_ids(n_groups, 5)
    x = rng.normal(size=n_groups)[ids] + rng.normal(size=len(ids))
    effects = np.sqrt(5) * rng.normal(size=n_groups)
    y = 100 + 2 * x + effects[ids] + law.rvs(len(ids), rng)
    return simulated_frame(x[:, None], y, id=ids)


def ten_groups(seed: int) -> tuple[pd.DataFrame, pd.Series]:
    """X and y of 10 groups ``g`` of 20 rows, with common slopes: 0.3 on ``t`` and 0.5 on ``x``."""
    rng = np.random.default_rng(seed)
    ids = group_ids(10, 20)
    X = pd.DataFrame({"g": ids, "t": occasions(10, 20) - 1, "x": rng.normal(size=len(ids))})
    effects = rng.normal(size=10)
    return X, effects[ids] + 0.3 * X["t"] + 0.5 * X["x"] + rng.normal(size=len(ids))


def clustered(n_groups: int, size: int, n_slopes: int = 0, seed: int = 0) -> pd.DataFrame:
    """Four unit coefficients, N(0, 1) errors, a random intercept (sd 2) and slopes (sd 0.7)."""
    rng = np.random.default_rng(seed)
    ids = group_ids(n_groups, size)
    X = rng.normal(size=(len(ids), 4))
    slopes = 0.7 * rng.normal(size=(n_groups, n_slopes))
    intercepts = 2 * rng.normal(size=n_groups)
    errors = rng.normal(size=len(ids))

    fixed_part = 10 + X.sum(axis=1)
    slope_part = (X[:, :n_slopes] * slopes[ids]).sum(axis=1)
    y = fixed_part + intercepts[ids] + slope_part + errors
    return simulated_frame(X, y, id=ids)


def latent(n_groups: int, n_times: int, seed: int = 0) -> pd.DataFrame:
    """Classes of slope -1 (60%) and 2 on x0, sticky states of intercept 0 and 6, t(5) errors."""
    rng = np.random.default_rng(seed)
    # A chain starts in state 1 with chance 0.3, and then changes state with chance 0.1.
    flip_chances = [0.3] + [0.1] * (n_times - 1)
    flips = [rng.random(n_groups) < chance for chance in flip_chances]
    states = np.cumsum(flips, axis=0).T.ravel() % 2

    ids = group_ids(n_groups, n_times)
    X = rng.normal(size=(len(ids), 3))
    slopes = np.where(rng.random(n_groups) < 0.4, 2.0, -1.0)
    errors = rng.standard_t(5, len(ids))

    latent_part = 6 * states + slopes[ids] * X[:, 0]
    y = latent_part + X[:, 1] - X[:, 2] + errors
    return simulated_frame(X, y, id=ids, time=occasions(n_groups, n_times))


def spread_truth(errors: str, tau: Any, growth: float = 1.0) -> Any:
    """The intercept of ``unequal_spread`` at the quantile τ, and its slopes on x0 and x1.

    With "upper_tail", x0 acts on the top 40% alone, which no location and scale describe.
    """
    if errors == "upper_tail":
        error_quantile = _LAWS["normal"].ppf(tau)
        gain = 5 * np.maximum(tau - 0.6, 0)
    else:
        error_quantile = _LAWS[errors].ppf(tau)
        gain = error_quantile
    return np.array([1 + error_quantile, 1 + growth * gain, np.ones_like(gain)])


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
    ids = group_ids(n_groups, size)
    if by_group:
        arms = rng.integers(2, size=n_groups)
        x0 = arms[ids].astype(float)
    else:
        x0 = rng.random(len(ids))
    x1 = rng.normal(size=len(ids))

    # A row is its own quantile function at a uniform rank.
    ranks = rng.random(len(ids))
    intercepts, slopes, _ = spread_truth(errors, ranks, growth)
    effects = rng.normal(size=n_groups)
    y = intercepts + slopes * x0 + x1 + effects[ids]
    return simulated_frame(np.column_stack([x0, x1]), y, id=ids, u=effects[ids])


def below_a_limit(
    n_groups: int, size: int, errors: str, share: float, seed: int = 0
) -> pd.DataFrame:
    """``unequal_spread``, with the lowest ``share`` of y below one limit of detection."""
    frame = unequal_spread(n_groups, size, errors, seed=seed)
    limit = frame["y"].quantile(share)
    return frame.assign(observed=frame["y"] >= limit, y=frame["y"].clip(lower=limit))


def crossed(n_rows: int, n_first: int, n_second: int, seed: int = 0) -> pd.DataFrame:
    """Four unit coefficients, N(0, 1) errors, and intercepts for ``a`` (sd 2) and ``b`` (sd 1)."""
    rng = np.random.default_rng(seed)
    a = rng.integers(n_first, size=n_rows)
    b = rng.integers(n_second, size=n_rows)
    X = rng.normal(size=(n_rows, 4))
    effects_of_a = 2 * rng.normal(size=n_first)
    effects_of_b = rng.normal(size=n_second)
    errors = rng.normal(size=n_rows)

    fixed_part = 10 + X.sum(axis=1)
    y = fixed_part + effects_of_a[a] + effects_of_b[b] + errors
    return simulated_frame(X, y, a=a, b=b)


def nested(n_sites: int, groups_a_site: int, size: int, seed: int = 0) -> pd.DataFrame:
    """``clustered``, with its groups in sites that have an intercept too (sd 1)."""
    data = clustered(n_sites * groups_a_site, size, seed=seed)
    sites = data["id"] // groups_a_site
    site_effects = np.random.default_rng([seed, 1]).normal(size=n_sites)
    return data.assign(site=sites, y=data["y"] + site_effects[sites])


def curve(n_rows: int, shape: str, errors: str = "normal", seed: int = 0) -> pd.DataFrame:
    """One of ``CURVES`` on a uniform x0, with "normal" or "t3" errors."""
    rng = np.random.default_rng(seed)
    x = rng.random(n_rows)
    location, scale = CURVES[shape](x)
    noise = rng.normal(size=n_rows) if errors == "normal" else rng.standard_t(3, n_rows)
    return simulated_frame(x[:, None], location + scale * noise)


def curve_truth(x: Any, shape: str, errors: str, tau: float) -> Any:
    """The quantile τ of ``curve`` at x."""
    location, scale = CURVES[shape](x)
    return location + scale * _LAWS[errors].ppf(tau)


def censored(n_rows: int, seed: int = 0) -> pd.DataFrame:
    """Unit coefficients, but 1 + z(quantile) for the intercept and x0; 22% are right-censored."""
    rng = np.random.default_rng(seed)
    X = rng.random((n_rows, 5))
    errors = (1 + X[:, 0]) * rng.normal(size=n_rows)
    event = 1 + X.sum(axis=1) + errors
    limit = rng.normal(5.5, 2, n_rows)
    return simulated_frame(X, np.minimum(event, limit), observed=event <= limit)


def predicted_classes(
    n_groups: int, n_times: int, log_odds: Any, gap: float = 4.0, seed: int = 0
) -> pd.DataFrame:
    """Classes whose intercepts are ``gap`` apart, from a logit on ``age`` and ``arm`` being "b"."""
    rng = np.random.default_rng(seed)
    age = rng.normal(size=n_groups)
    arm = rng.integers(2, size=n_groups)

    # The largest of the logits plus Gumbel noise is a draw from their softmax.
    logits = np.column_stack([np.ones(n_groups), age, arm]) @ np.transpose(log_odds)
    classes = (logits + rng.gumbel(size=logits.shape)).argmax(axis=1)

    ids = group_ids(n_groups, n_times)
    X = rng.normal(size=(len(ids), 1))
    y = gap * classes[ids] + X[:, 0] + rng.normal(size=len(ids))
    times_from_zero = occasions(n_groups, n_times) - 1
    arm_labels = np.array(["a", "b"])[arm]
    return simulated_frame(X, y, id=ids, time=times_from_zero, age=age[ids], arm=arm_labels[ids])


def predicted_moves(
    n_groups: int, n_times: int, log_odds: Any, gap: float = 6.0, seed: int = 0
) -> pd.DataFrame:
    """States whose intercepts are ``gap`` apart, with a logit for the moves out of each.

    ``log_odds`` is (from, to, 3): the intercept, and the slopes on ``dose``, which differs from row
    to row, and on ``arm`` being "b".
    """
    rng = np.random.default_rng(seed)
    n_states = len(log_odds)
    dose = rng.normal(size=(n_groups, n_times))
    arm = rng.integers(2, size=n_groups)

    states = np.empty((n_groups, n_times), dtype=np.intp)
    states[:, 0] = rng.integers(n_states, size=n_groups)
    for t in range(1, n_times):
        design = np.column_stack([np.ones(n_groups), dose[:, t], arm])
        logits = np.einsum("nbk,nk->nb", np.asarray(log_odds)[states[:, t - 1]], design)
        states[:, t] = (logits + rng.gumbel(size=logits.shape)).argmax(axis=1)

    ids = group_ids(n_groups, n_times)
    X = rng.normal(size=(len(ids), 1))
    y = gap * states.ravel() + X[:, 0] + rng.normal(size=len(ids))
    times_from_zero = occasions(n_groups, n_times) - 1
    arm_labels = np.array(["a", "b"])[arm]
    return simulated_frame(
        X, y, id=ids, time=times_from_zero, dose=dose.ravel(), arm=arm_labels[ids]
    )


def held_out_clusters(size: int | str, errors: str, *, slope: bool, seed: int) -> HeldOut:
    """``make_clustered``, with five rows of each group held out, and perhaps a slope on x0.

    ``size`` is a group's number of training rows, or "1-30" for a uniform draw. It is kept in the
    column ``size``.
    """
    n_later_rows = 5
    n_new_groups = 20_000  # so many that chance moves no band's coverage by more than about 0.02
    n_groups = N_KNOWN_GROUPS + n_new_groups
    if size == "1-30":
        sizes = np.random.default_rng(seed).integers(1, 31, n_groups)
    else:
        sizes = np.full(n_groups, size)

    data = make_clustered(
        n_groups,
        (sizes + n_later_rows).tolist(),
        random_std=(2.0, 0.7) if slope else (2.0,),
        errors=errors,
        random_state=seed,
    )
    data["size"] = sizes[data["id"]]
    return _hold_out(data, is_later=data["time"] > data["size"])


def held_out_kinds(case: str, size: int, seed: int = 0) -> HeldOut:
    """Panels in which some kinds of row need predictions of their own; four rows are held out.

    The cases "uniform" and "arms" are ``unequal_spread``. The others replace its response.
    """
    n_later_rows = 4
    n_new_groups = 6_000
    n_groups = N_KNOWN_GROUPS + n_new_groups
    rows_a_group = size + n_later_rows
    data = unequal_spread(n_groups, rows_a_group, by_group=case == "arms", seed=seed)

    rng = np.random.default_rng([seed, 3])
    errors = rng.normal(size=len(data))
    if case == "a scale for each group":
        scales = rng.lognormal(0, 0.5, n_groups)
        data["y"] = data["x1"] + data["u"] + scales[data["id"]] * errors
    elif case == "lognormal":
        data["y"] = np.exp(0.3 * data["x1"] + data["u"] + 0.5 * errors)
    elif case == "correlated effects":
        group_means = rng.normal(size=n_groups)[data["id"]]
        data["x1"] += group_means
        data["y"] = data["x1"] + 2 * group_means + data["u"] + errors
    return _hold_out(data, is_later=data.index % rows_a_group >= size)


def _hold_out(data: pd.DataFrame, is_later: Any) -> HeldOut:
    is_known = data["id"] < N_KNOWN_GROUPS
    return HeldOut(
        train=data[is_known & ~is_later],
        known=data[is_known & is_later],
        new=data[~is_known & is_later],
    )

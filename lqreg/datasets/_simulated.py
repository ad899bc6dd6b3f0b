"""Simulators whose true parameters are their arguments."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from lqreg import _options
from lqreg._typing import Data, Floats, Indices, Seed
from lqreg.datasets._frames import group_ids, occasions, simulated_frame


def _draw_errors(rng: np.random.Generator, kind: str, size: int) -> Floats:
    _options.check_choice("errors", kind, ("normal", "t", "chi2"))
    if kind == "normal":
        return rng.normal(size=size)
    if kind == "t":
        return rng.standard_t(df=3, size=size)
    return rng.chisquare(df=2, size=size)


def _draw_states(
    rng: np.random.Generator, initial_prob: Floats, transition: Floats, n_groups: int, n_times: int
) -> Indices:
    """A Markov chain for each group: (groups, occasions)."""
    states = np.empty((n_groups, n_times), dtype=np.intp)
    states[:, 0] = rng.choice(len(transition), n_groups, p=initial_prob)
    cumulative = transition.cumsum(axis=1)
    for t in range(1, n_times):
        # The next state is the number of cumulative probabilities that a uniform draw exceeds.
        thresholds = cumulative[states[:, t - 1], :-1]
        uniform = rng.random((n_groups, 1))
        states[:, t] = np.count_nonzero(uniform > thresholds, axis=1)
    return states


def _checked_transition(transition: Sequence[Sequence[float]], n_states: int) -> Floats:
    matrix = np.asarray(transition, dtype=float)
    is_square = matrix.shape == (n_states, n_states)
    if not is_square or matrix.min() < 0 or not np.allclose(matrix.sum(axis=1), 1):
        raise ValueError(
            f"transition must be {n_states} by {n_states}, with rows of probabilities that sum "
            "to 1."
        )
    return matrix


def _checked_group_ids(n_groups: int, group_size: int | Sequence[int]) -> Indices:
    _options.check_count("n_groups", n_groups, 1)
    if np.size(group_size) not in (1, n_groups) or np.min(group_size) < 1:
        raise ValueError("group_size must be one positive size, or one for each group.")
    return group_ids(n_groups, group_size)


def make_clustered(
    n_groups: int = 100,
    group_size: int | Sequence[int] = 10,
    *,
    coef: Sequence[float] = (1.0, -1.0),
    random_std: Sequence[float] = (2.0,),
    errors: str = "normal",
    random_state: Seed = None,
) -> pd.DataFrame:
    """Simulate a mixed model with standard normal covariates and normal random effects.

    Parameters
    ----------
    n_groups : int, default=100
        The number of groups.
    group_size : int or sequence of int, default=10
        The number of rows in every group, or a number for each group.
    coef : sequence of float, default=(1.0, -1.0)
        The slopes of ``x0``, ``x1`` and so on. The intercept is 0.
    random_std : sequence of float, default=(2.0,)
        The standard deviation of the random intercept, and then those of any random slopes on
        ``x0``, ``x1`` and so on.
    errors : {"normal", "t", "chi2"}, default="normal"
        The errors are standard normal, t with 3 degrees of freedom, or chi-squared with 2.
    random_state : int, RandomState or Generator, default=None
        The seed. An integer gives the same data at every call.

    Returns
    -------
    DataFrame
        The response ``y``, the covariates, the group ``id``, and ``time``, which counts a group's
        rows from 1.
    """
    ids = _checked_group_ids(n_groups, group_size)
    n_effects = len(random_std)
    if not 1 <= n_effects <= len(coef) + 1:
        raise ValueError("random_std needs a value for the intercept, and at most one a slope.")

    rng = np.random.default_rng(_options.draw_seed(random_state))
    X = rng.normal(size=(len(ids), len(coef)))
    effects = rng.normal(size=(n_groups, n_effects)) * np.asarray(random_std)
    noise = _draw_errors(rng, errors, len(ids))

    # y = x'β + u₀ + Σⱼ xⱼ uⱼ₊₁ + e
    slope_part = (X[:, : n_effects - 1] * effects[ids, 1:]).sum(axis=1)
    y = X @ np.asarray(coef) + effects[ids, 0] + slope_part + noise

    first_row_of_group = np.searchsorted(ids, ids)
    time = np.arange(len(ids)) - first_row_of_group + 1
    return simulated_frame(X, y, id=ids, time=time)


def make_unequal_spread(
    n_groups: int = 500,
    group_size: int | Sequence[int] = 3,
    *,
    growth: float = 1.0,
    by_group: bool = False,
    random_std: float = 1.0,
    errors: str = "normal",
    random_state: Seed = None,
) -> pd.DataFrame:
    """Simulate a mixed model whose slope on ``x0`` differs by quantile.

    It is ``y = x0 + x1 + u + (1 + growth * x0) * e``. If ``q`` is a quantile of ``e``, then at that
    quantile the intercept is ``q``, the slope of ``x0`` is ``1 + growth * q``, and that of the
    standard normal ``x1`` is 1.

    Parameters
    ----------
    n_groups : int, default=500
        The number of groups.
    group_size : int or sequence of int, default=3
        The number of rows in every group, or a number for each group.
    growth : float, default=1.0
        How much the errors' scale grows as ``x0`` goes from 0 to 1. It must be more than -1.
    by_group : bool, default=False
        Whether ``x0`` is a trial arm, 0 or 1 for a whole group, or else uniform for each row.
    random_std : float, default=1.0
        The standard deviation of the normal random intercept ``u``.
    errors : {"normal", "t", "chi2"}, default="normal"
        The errors are standard normal, t with 3 degrees of freedom, or chi-squared with 2.
    random_state : int, RandomState or Generator, default=None
        The seed. An integer gives the same data at every call.

    Returns
    -------
    DataFrame
        The response ``y``, the covariates ``x0`` and ``x1``, and the group ``id``.
    """
    ids = _checked_group_ids(n_groups, group_size)
    if not growth > -1:
        raise ValueError(f"growth must be more than -1, for a positive spread; got {growth!r}.")

    rng = np.random.default_rng(_options.draw_seed(random_state))
    x0: Data
    if by_group:
        arms = rng.integers(2, size=n_groups)
        x0 = arms[ids]
    else:
        x0 = rng.random(len(ids))
    x1 = rng.normal(size=len(ids))
    effects = random_std * rng.normal(size=n_groups)
    noise = _draw_errors(rng, errors, len(ids))

    scale = 1 + growth * x0
    y = x0 + x1 + effects[ids] + scale * noise
    return simulated_frame(np.column_stack([x0, x1]), y, id=ids)


def make_latent(
    n_groups: int = 200,
    n_times: int = 8,
    *,
    class_slopes: Sequence[float] = (-1.0, 2.0),
    class_prob: Sequence[float] = (0.6, 0.4),
    state_intercepts: Sequence[float] = (0.0, 6.0),
    initial_prob: Sequence[float] = (0.7, 0.3),
    transition: Sequence[Sequence[float]] = ((0.9, 0.1), (0.1, 0.9)),
    coef: Sequence[float] = (1.0,),
    errors: str = "normal",
    missing_rate: float = 0.0,
    return_latent: bool = False,
    random_state: Seed = None,
) -> pd.DataFrame:
    """Simulate a panel whose slope on ``x0`` depends on a class, and intercept on a state.

    A group keeps its class, while its state follows a Markov chain over the occasions.

    Parameters
    ----------
    n_groups : int, default=200
        The number of groups.
    n_times : int, default=8
        The number of occasions of each group, before any are missed.
    class_slopes : sequence of float, default=(-1.0, 2.0)
        Each class's slope on ``x0``.
    class_prob : sequence of float, default=(0.6, 0.4)
        Each class's probability.
    state_intercepts : sequence of float, default=(0.0, 6.0)
        Each state's intercept.
    initial_prob : sequence of float, default=(0.7, 0.3)
        Each state's probability at the first occasion.
    transition : array-like of shape (n_states, n_states), default=((0.9, 0.1), (0.1, 0.9))
        The probability of moving from the row's state to the column's. Each row sums to 1.
    coef : sequence of float, default=(1.0,)
        The common slopes of ``x1``, ``x2`` and so on.
    errors : {"normal", "t", "chi2"}, default="normal"
        The errors are standard normal, t with 3 degrees of freedom, or chi-squared with 2.
    missing_rate : float, default=0.0
        The chance that an occasion is missed, which makes gaps, late entry and dropout.
    return_latent : bool, default=False
        Whether to add the true ``class`` and ``state`` as columns.
    random_state : int, RandomState or Generator, default=None
        The seed. An integer gives the same data at every call.

    Returns
    -------
    DataFrame
        The response ``y``, the standard normal covariates, the group ``id``, and the occasion
        ``time``, which counts from 1.
    """
    _options.check_count("n_groups", n_groups, 1)
    _options.check_count("n_times", n_times, 1)
    matrix = _checked_transition(transition, len(state_intercepts))
    if not 0 <= missing_rate < 1:
        raise ValueError(f"missing_rate must be at least 0 and below 1; got {missing_rate!r}.")

    rng = np.random.default_rng(_options.draw_seed(random_state))
    ids = group_ids(n_groups, n_times)
    states = _draw_states(rng, np.asarray(initial_prob), matrix, n_groups, n_times).ravel()
    group_classes = rng.choice(len(class_slopes), n_groups, p=np.asarray(class_prob))
    classes = group_classes[ids]
    X = rng.normal(size=(len(ids), len(coef) + 1))
    noise = _draw_errors(rng, errors, len(ids))

    intercepts = np.asarray(state_intercepts)[states]
    slopes = np.asarray(class_slopes)[classes]
    common_part = X[:, 1:] @ np.asarray(coef, dtype=float)
    y = intercepts + slopes * X[:, 0] + common_part + noise

    latent = {"class": classes, "state": states} if return_latent else {}
    frame = simulated_frame(X, y, id=ids, time=occasions(n_groups, n_times), **latent)
    is_attended = rng.random(len(ids)) >= missing_rate
    return frame[is_attended].reset_index(drop=True)

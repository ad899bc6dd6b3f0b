"""Slips in censored data get a warning that names the remedy, and sound data get none.

Warnings are errors in this suite, so a bare fit asserts that there is none.
"""

import numpy as np
import pandas as pd
import pytest
from support import load

from lqreg import CensoredQuantileRegressor, MultiQuantileRegressor
from lqreg._input.censoring import check_side_and_flag
from lqreg.exceptions import DataWarning

N_ROWS = 300


def censored_at(limits, side, seed=0, n_rows=N_ROWS):
    """The true values 0.5 x + N(0, 1), censored at ``limits``, which are recycled over the rows."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n_rows)
    true_values = 0.5 * x + rng.normal(size=n_rows)
    limits = np.resize(limits, n_rows)
    seen = true_values < limits if side == "right" else true_values > limits
    return pd.DataFrame({"x": x, "y": np.where(seen, true_values, limits), "seen": seen})


def fit(data, side, **options):
    """At a quantile far from the stated side, which even a slip leaves identified."""
    tau = 0.1 if side == "right" else 0.9
    model = CensoredQuantileRegressor(tau, formula="y ~ x", observed_col="seen", side=side)
    return model.set_params(**options).fit(data)


def with_reversed_flag(data):
    return data.assign(seen=~data["seen"])


@pytest.mark.parametrize("limits", [[-0.5], [-1, -0.5, 0]], ids=["one limit", "three limits"])
@pytest.mark.parametrize(("side", "wrong_side"), [("left", "right"), ("right", "left")])
def test_the_wrong_side(limits, side, wrong_side):
    sign = 1 if side == "left" else -1
    data = censored_at(sign * np.array(limits), side)
    with pytest.warns(DataWarning, match=f"set side='{side}'"):
        fit(data, wrong_side)
    # The remedy silences the warning.
    fit(data, side)


@pytest.mark.parametrize(("side", "limit"), [("right", 0.5), ("left", -0.5)])
def test_a_reversed_flag(side, limit):
    data = with_reversed_flag(censored_at(limit, side))
    with pytest.warns(DataWarning, match="If that is a limit, reverse the flag"):
        fit(data, side)


def test_a_reversed_flag_with_dropouts_before_the_end_of_a_study():
    limits = np.minimum(np.random.default_rng(1).normal(1.5, 1.5, N_ROWS), 0.7)
    data = with_reversed_flag(censored_at(limits, "right"))
    with pytest.warns(DataWarning, match="reverse the flag"):
        fit(data, "right")


def test_a_reversed_flag_in_a_real_trial():
    """The ends of follow-up vary here, but nearly all come after nearly all the relapses."""
    trial = load("uis")
    model = CensoredQuantileRegressor(0.1, formula="days ~ long", observed_col="relapsed")
    model.fit(trial)
    with pytest.warns(DataWarning, match="reverse the flag"):
        model.fit(trial.assign(relapsed=trial["relapsed"] == 0))


def test_both_slips_at_once():
    """A laboratory's column says "below the limit", and ``side`` is left at its default."""
    data = with_reversed_flag(censored_at(-0.5, "left"))
    with pytest.warns(DataWarning, match="set side='left' and reverse the flag"):
        check_side_and_flag(data["y"].to_numpy(), data["seen"].to_numpy(), "right")


def test_many_quantiles_warn_once():
    model = CensoredQuantileRegressor(formula="y ~ x", observed_col="seen")
    with pytest.warns(DataWarning, match="side='left'") as caught:
        MultiQuantileRegressor(model, [0.3, 0.5]).fit(censored_at(-0.5, "left"))
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("column", "share", "remedy"),
    [
        ("y", 1.0, "limit in y"),
        ("y", 0.5, "limit in y"),
        ("x", 1.0, "leave that column out"),
        ("seen", 1.0, "fill it with 0"),
    ],
)
def test_censored_rows_that_are_dropped(column, share, remedy):
    data = censored_at(-0.5, "left").astype(float)
    is_blank = (data["seen"] == 0) & (data.index < share * N_ROWS)
    data.loc[is_blank, column] = np.nan
    with pytest.warns(DataWarning, match=remedy):
        fit(data, "left", missing="drop")


@pytest.mark.parametrize("column", ["x", "y", "seen"])
@pytest.mark.parametrize("share", [0.01, 0.4])
def test_rows_that_are_dropped_at_random_are_no_slip(column, share):
    data = censored_at(-0.5, "left").astype(float)
    is_blank = np.random.default_rng(1).random(N_ROWS) < share
    data.loc[is_blank, column] = np.nan
    assert fit(data, "left", missing="drop").n_dropped_ == is_blank.sum()


def test_censored_rows_of_weight_zero_are_left_out_on_purpose():
    data = censored_at(-0.5, "left")
    model = CensoredQuantileRegressor(formula="y ~ x", observed_col="seen", side="left")
    assert model.fit(data, sample_weight=1.0 * data["seen"]).n_censored_ == 0


FOLLOW_UPS = {
    "fixed end": lambda rng, n: np.full(n, 1.5),
    "staggered entry": lambda rng, n: rng.uniform(1, 3, n),
    "dropout": lambda rng, n: rng.exponential(2, n),
    "heavy dropout": lambda rng, n: rng.exponential(0.3, n),
    "dropout and an end": lambda rng, n: np.minimum(rng.exponential(3, n), 2),
    "four visits": lambda rng, n: rng.choice([0.5, 1, 1.5, 2], n),
}


@pytest.mark.parametrize("follow_up", FOLLOW_UPS)
@pytest.mark.parametrize("steps_a_unit", [None, 4, 50])
def test_sound_survival_data_get_no_warning(follow_up, steps_a_unit):
    """Over many sizes and shapes, with times exact or rounded up, and in the mirror image too."""
    rng = np.random.default_rng(0)
    for _ in range(100):
        n_rows = rng.choice([20, 60, 200, 2_000])
        times = rng.weibull(rng.choice([0.6, 1, 3]), n_rows)
        limits = FOLLOW_UPS[follow_up](rng, n_rows)
        if steps_a_unit is not None:
            times = np.ceil(times * steps_a_unit)
            limits = np.ceil(limits * steps_a_unit)
        y = np.minimum(times, limits)
        check_side_and_flag(y, times <= limits, "right")
        check_side_and_flag(-y, times <= limits, "left")


def test_dropouts_that_mostly_precede_the_events_get_no_warning():
    """Independent censoring orders 96% of these pairs, so less than nearly all proves nothing."""
    rng = np.random.default_rng(0)
    times = rng.normal(10, 1, 2_000)
    limits = rng.uniform(0, 20, 2_000)
    check_side_and_flag(np.minimum(times, limits), times <= limits, "right")


def test_true_zeros_under_a_cap_get_no_warning():
    """Claims are mostly zero, and censored at a policy's limit."""
    rng = np.random.default_rng(0)
    claims = (rng.random(2_000) < 0.3) * rng.lognormal(size=2_000)
    check_side_and_flag(np.minimum(claims, 3), claims < 3, "right")

"""Nothing assumes that numpy's default integer has 64 bits. On Windows, numpy 1.26's has 32.

Two fixtures bring that about on any platform. One gives lqreg's modules a numpy whose functions
return 32 bits wherever they would there. The other narrows every index that reaches a kernel.
"""

import functools
import inspect
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import lqreg
from lqreg._core import schedule, sums
from lqreg._core.indices import as_indices
from lqreg._design.elimination import Elimination
from lqreg._design.factors import Levels

# These return the default integer, unless an argument has 64 bits already.
FOLLOW_THEIR_INPUT = (
    "append",
    "array",
    "asarray",
    "concatenate",
    "cumprod",
    "cumsum",
    "full",
    "hstack",
    "repeat",
    "sum",
    "tile",
    "where",
)
# These return it whatever their arguments are, unless one of them names a type.
IGNORE_THEIR_INPUT = ("arange", "empty", "indices", "ones", "zeros")


def is_wide_array(value):
    return isinstance(value, np.ndarray | np.generic | pd.Series) and value.dtype == np.int64


def holds_wide_array(value):
    if isinstance(value, list | tuple):
        return any(holds_wide_array(item) for item in value)
    return is_wide_array(value)


def names_wide_type(value):
    return value is np.int64 or value is np.intp or isinstance(value, np.dtype)


def with_narrow_default(function, follows_input):
    @functools.wraps(function)
    def narrowing(*args, **kwargs):
        result = function(*args, **kwargs)
        arguments = [*args, *kwargs.values()]
        if not is_wide_array(result) or any(map(names_wide_type, arguments)):
            return result
        if follows_input and holds_wide_array(arguments):
            return result
        return result.astype(np.int32)

    return narrowing


class NarrowNumpy:
    """numpy, with a default integer of 32 bits."""

    def __init__(self):
        for name in FOLLOW_THEIR_INPUT + IGNORE_THEIR_INPUT:
            setattr(self, name, with_narrow_default(getattr(np, name), name in FOLLOW_THEIR_INPUT))

    def __getattr__(self, name):
        return getattr(np, name)


def narrowed(value):
    """An argument of a kernel, with 32 bits in each of its index arrays."""
    if isinstance(value, np.ndarray) and is_wide_array(value):
        return value.astype(np.int32)
    if hasattr(value, "_fields"):
        return value._make(map(narrowed, value))
    return value


def with_narrow_indices(kernel):
    def narrowing(*args, **kwargs):
        narrow_kwargs = {name: narrowed(value) for name, value in kwargs.items()}
        return kernel(*map(narrowed, args), **narrow_kwargs)

    return narrowing


def is_kernel(value):
    is_routine = inspect.isroutine(value) or getattr(value, "__name__", "") == "Groups"
    home = getattr(value, "__module__", None) or ""
    return is_routine and home.startswith("lqreg._core.") and value is not as_indices


def our_modules():
    return [module for name, module in list(sys.modules.items()) if name.startswith("lqreg.")]


@pytest.fixture
def use_narrow_default(monkeypatch):
    def use():
        narrow_numpy = NarrowNumpy()
        for module in our_modules():
            if getattr(module, "np", None) is np:
                monkeypatch.setattr(module, "np", narrow_numpy)

    return use


@pytest.fixture
def use_narrow_indices(monkeypatch):
    def use():
        for module in our_modules():
            for name, value in list(vars(module).items()):
                if is_kernel(value):
                    monkeypatch.setattr(module, name, with_narrow_indices(value))

    return use


@functools.cache
def panel():
    rng = np.random.default_rng(0)
    group = np.repeat(np.arange(80), 6)
    data = pd.DataFrame({"group": group, "region": group // 8, "time": np.tile(np.arange(6), 80)})
    data["item"] = rng.integers(7, size=len(data))
    data["x"] = rng.normal(size=len(data))
    data["y"] = data["x"] + rng.normal(size=len(data))
    for factor in ("group", "region", "item"):
        data["y"] += rng.normal(size=80)[data[factor]]
    data["count"] = rng.poisson(np.exp(1 + data["x"] / 2))
    return data


MODELS = {
    "linear": lambda: lqreg.LaplaceQuantileRegressor(formula="y ~ x"),
    "dummies": lambda: lqreg.LaplaceQuantileRegressor(formula="y ~ x + C(group)"),
    "counts": lambda: lqreg.CountQuantileRegressor(formula="count ~ x", random_state=0),
    "exact": lambda: lqreg.QuantileMixedRegressor(formula="y ~ x + (1 | group)"),
    "grid": lambda: lqreg.QuantileMixedRegressor(formula="y ~ x + (1 | group)", nK=7),
    "propagation": lambda: lqreg.QuantileMixedRegressor(formula="y ~ x + (x | group)"),
    "crossed": lambda: lqreg.QuantileMixedRegressor(formula="y ~ x + (1 | group) + (1 | item)"),
    "debiased": lambda: lqreg.DebiasedQuantileMixedRegressor(formula="y ~ x + (x | group)"),
    "nested": lambda: lqreg.DebiasedQuantileMixedRegressor(
        formula="y ~ x + (1 | region/group) + (1 | item)"
    ),
    "states": lambda: lqreg.QuantileMixtureRegressor(
        formula="y ~ x", G=2, m=2, n_init=1, random_state=0, group_col="group", time_col="time"
    ),
}


def fit_and_predict(name):
    model = MODELS[name]().fit(panel())
    results = [model.coef_, model.predict(panel())]
    if name not in ("grid", "states"):  # whose errors would need a bootstrap
        results.append(model.summary(panel()).table["std_error"])
    return np.hstack(results)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", MODELS)
def test_the_width_of_integers_changes_no_result(name, use_narrow_default, use_narrow_indices):
    expected = fit_and_predict(name)
    use_narrow_default()
    use_narrow_indices()
    assert_allclose(fit_and_predict(name), expected, rtol=1e-10)


def test_the_narrow_numpy_has_the_types_of_numpy_on_windows():
    narrow = NarrowNumpy()
    assert narrow.arange(3).dtype == np.int32
    assert narrow.array([1]).dtype == np.int32
    assert narrow.full(3, 0).dtype == np.int32
    assert narrow.zeros(3, int).dtype == np.int32
    assert narrow.cumsum(np.ones(3, bool)).dtype == np.int32
    assert narrow.arange(3, dtype=np.intp).dtype == np.intp
    assert narrow.cumsum(np.ones(3, np.int64)).dtype == np.int64


def test_tasks_are_cut_evenly_where_rows_times_tasks_pass_32_bits(use_narrow_default):
    """A million groups of 100 rows, in tasks of 100,000 rows, have 1,000 groups in each."""
    offsets = np.arange(0, 10**8 + 1, 100, dtype=np.int32)
    use_narrow_default()
    bounds = schedule.task_bounds(offsets, rows_per_task=10**5)
    assert_array_equal(bounds, np.arange(0, 10**6 + 1, 1000))


def test_crossed_levels_meet_where_their_pairs_pass_32_bits(use_narrow_default):
    """Each of 60,000 levels has two rows, so it meets the dense columns of those rows' items."""
    n_levels = 60_000
    n_items = 50_000
    levels = np.repeat(np.arange(n_levels, dtype=np.int32), 2)
    first_items = np.random.default_rng(0).integers(n_items - 1, size=n_levels, dtype=np.int32)
    items = np.column_stack([first_items, first_items + 1]).ravel()
    intercept = np.ones((1, len(levels)))
    use_narrow_default()
    plan = Elimination([Levels(levels, n_levels), Levels(items, n_items)], [intercept, intercept])
    (tier,) = plan.tiers
    assert_array_equal(tier.columns, items)
    assert_array_equal(tier.bounds, 2 * np.arange(n_levels + 1))


def test_a_kernel_refuses_indices_that_are_not_integers():
    with pytest.raises(TypeError, match="Indices must be integers"):
        sums.by_segment(np.ones((1, 2)), np.ones(2), np.array([0.0, 2.0]))

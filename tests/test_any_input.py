"""Any input gives a finite fit, or an error that says why not."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import Model

OPTIONS = {
    "linear": st.fixed_dictionaries(
        {},
        optional={
            "alpha": st.sampled_from([1e-3, 1.0]),
            "solver": st.just("gradient_search"),
            "max_iter": st.just(300),
        },
    ),
    "counts": st.fixed_dictionaries({}, optional={"solver": st.just("gradient_search")}),
    "censored": st.fixed_dictionaries(
        {"max_iter": st.just(300)},
        optional={"side": st.just("left"), "method": st.just("laplace")},
    ),
    "mixed": st.fixed_dictionaries(
        {"max_iter": st.just(60)},
        optional={
            "random_effects": st.sampled_from([[0], ["intercept", 0], ["intercept", 0, 1]]),
            "covariance": st.sampled_from(["identity", "compound_symmetry", "full"]),
            "distribution": st.just("laplace"),
            "effects_predictor": st.just("posterior_mean"),
        },
    )
    | st.fixed_dictionaries(
        {
            "max_iter": st.just(8),
            "random_effects": st.sampled_from([["intercept"], [0], ["intercept", 0]]),
        },
        optional={
            "nK": st.integers(1, 4),
            "integration": st.sampled_from(["adaptive", "sparse", "nested"]),
            "solver": st.sampled_from(["gradient_search", "nelder_mead"]),
        },
    ),
    "mixture": st.fixed_dictionaries(
        {
            "G": st.integers(1, 3),
            "m": st.integers(1, 3),
            "n_init": st.sampled_from([1, 1, 2, "auto"]),
            "max_iter": st.just(4),
            "random_state": st.just(0),
        },
        optional={
            name: st.sampled_from([[0], ["intercept", 0]])
            for name in ("constant_effects", "varying_effects")
        },
    ),
}
SHAPES = ["normal", "normal", "cauchy", "few", "constant", "dummy", "spike"]
CAUSES = re.compile(
    "cannot be estimated|all zero|gives position|Laplace effects|needs a term"
    "|names the intercept|[Tt]oo few|do not identify quantile|all are censored"
)


def column(rng, n, shape):
    """Values of that shape, in arbitrary units and from an arbitrary origin."""
    values = {
        "normal": rng.normal(size=n),
        "cauchy": rng.standard_cauchy(n) ** 3,
        "few": rng.integers(3, size=n),
        "constant": np.full(n, rng.integers(2)),
        "dummy": rng.random(n) < 0.1,
        "spike": rng.normal(size=n) + 1e12 * (np.arange(n) == 0),
    }[shape]
    unit = rng.choice([1, 1, 1e-8, 1e8])
    origin = rng.choice([0, 0, 0, 1e6])
    return values * unit + origin


@pytest.mark.parametrize("name", OPTIONS)
@given(
    data=st.data(),
    seed=st.integers(0, 10**6),
    sizes=st.lists(st.sampled_from([1, 1, 2, 3, 7, 40, 300]), min_size=1, max_size=12),
    shapes=st.lists(st.sampled_from(SHAPES), min_size=2, max_size=5),
    dtype=st.sampled_from([float, float, np.float32, np.int64, object, "Float64"]),
    tau=st.sampled_from([0.001, 0.1, 0.5, 0.5, 0.97]),
    intercept=st.sampled_from([True, True, False]),
    weighted=st.booleans(),
)
def test_a_finite_fit_or_a_cause(name, data, seed, sizes, shapes, dtype, tau, intercept, weighted):
    rng = np.random.default_rng(seed)
    kind = Model(name)
    groups = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    y, *columns = (column(rng, len(groups), shape) for shape in shapes)
    effects = rng.choice([0, 1]) * rng.normal(size=len(sizes))
    y = y + effects[groups]
    if name == "counts":
        y = np.abs(y).round()
    # The bounds keep the values within a 64-bit integer.
    X = pd.DataFrame(np.clip(np.column_stack(columns), -1e18, 1e18)).astype(dtype)
    weights = rng.choice([0, 0.01, 1, 1, 30], len(y)) if weighted else None
    options = data.draw(OPTIONS[name])

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # ours; floating-point warnings stay errors
        try:
            model = kind.fit(X, y, groups, tau, weights, fit_intercept=intercept, **options)
        except ValueError as error:
            assert_has_cause(error)
            return
        assert_finite_attributes(model)
        assert np.isfinite(model.predict(X, **kind.given(groups))).all()

        try:
            summary = kind.summary(
                model, X, y, groups, sample_weight=weights, n_resamples=3, random_state=0
            )
        except ValueError as error:
            assert_has_cause(error)
            return
        assert np.isfinite(summary.table["estimate"]).all()
        # A standard error may be missing only if the report says why.
        is_explained = "aliased" in repr(summary) or "Caution" in repr(summary)
        assert is_explained or summary.table["std_error"].notna().all()


def assert_finite_attributes(model):
    for attribute, value in vars(model).items():
        if attribute.endswith("_") and np.asarray(value).dtype.kind == "f":
            assert np.isfinite(value).all(), attribute


def assert_has_cause(error):
    if not CAUSES.search(str(error)):
        raise error

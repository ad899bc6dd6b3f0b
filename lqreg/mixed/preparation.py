"""From a sample and the user's options to what the solver takes."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lqreg import _limits, _options
from lqreg._input.grouping import sort_into_groups
from lqreg._input.sample import Sample
from lqreg._input.scaling import (
    Scaling,
    independent_columns,
    response_center_and_scale,
    triangular_root,
)
from lqreg._typing import Floats, Indices
from lqreg.mixed import rules
from lqreg.mixed.covariance import Structure, symmetric_root
from lqreg.mixed.design import Design, Parameters, Units, effect_design
from lqreg.mixed.grids import GRID_DEFAULT_NK, Method
from lqreg.mixed.solver import default_start

INIT_KEYS = ("intercept", "coef", "scale", "random_cov")


def choose_method(integration: str, nK: int | None, q: int, laplace: bool) -> Method:
    """Resolve "auto", and refuse what cannot work."""
    if not 1 <= q <= _limits.RANDOM_EFFECTS:
        raise ValueError(
            f"random_effects must name from 1 to {_limits.RANDOM_EFFECTS} effects; got {q}. For "
            "none, use LaplaceQuantileRegressor."
        )
    if integration == "auto":
        integration = "product" if nK is not None else "exact" if q == 1 else "ep"
    if integration in GRID_DEFAULT_NK:
        nK = GRID_DEFAULT_NK[integration] if nK is None else int(nK)
        rules.check_size(integration, q, nK, laplace)
    elif nK is not None:
        raise ValueError(f"integration={integration!r} has no nodes. Leave nK at None.")
    elif integration == "exact" and q > 1:
        raise ValueError(
            f"integration='exact' is for one random effect; got {q}. Use 'auto' or 'adaptive'."
        )
    return Method(integration, nK)


def check_estimable(sample: Sample) -> None:
    if len(sample.labels) == 1:
        raise ValueError(
            "There is only one group, so the variance between groups cannot be estimated. Check "
            "the groups, or use LaplaceQuantileRegressor."
        )
    if len(sample.labels) == len(sample.y) and (
        sample.weights is None or sample.weights.max() <= 1
    ):
        raise ValueError(
            "Every group has one row, so the variance between groups cannot be estimated apart "
            "from the scale of the errors. Check the groups, or use LaplaceQuantileRegressor."
        )


def standardise(
    sample: Sample,
    scaling: Scaling,
    columns: list[int],
    structure: Structure,
    tau: float,
    laplace: bool,
    n_threads: int,
) -> tuple[Design, Units]:
    """The design for fitting. Without groups, all rows make one."""
    codes = np.zeros(len(sample.y), np.intp) if sample.codes is None else sample.codes
    grouping, order = sort_into_groups(codes, sample.weights, sample.group_weights)
    y_center, y_scale = response_center_and_scale(sample.y, scaling.intercept)
    y = ((sample.y if order is None else sample.y[order]) - y_center) / y_scale
    Z = effect_design(sample.X, columns, order)
    z_map: Floats = np.eye(len(columns))
    if columns != [-1] and sample.codes is not None:
        _check_effects(Z, sample.encoding.column_names(columns), structure)
        z_map = structure.z_map(Z)
        Z = z_map.T @ Z
    X = scaling.design(sample.X, order, n_threads)
    design = Design(X, y, Z, z_map, grouping, tau, laplace, n_threads)
    return design, Units(scaling, y_center, y_scale, z_map)


def _check_effects(Z: Floats, names: list[str], structure: Structure) -> None:
    usable = np.flatnonzero(Z.any(axis=1))
    if structure.name == "full":
        constant = (Z[:, :1] == Z).all(axis=1)
        centred = Z - Z.mean(axis=1, keepdims=True) * (constant.any() & ~constant)[:, None]
        usable = independent_columns(triangular_root(centred.T))
    if len(usable) < len(names):
        raise ValueError(
            f"The random effect {np.delete(names, usable).tolist()[0]!r} is zero, or repeats those "
            "before it, so its variance cannot be estimated. Drop it from random_effects."
        )


def residual_design(
    sample: Sample,
    codes: Indices,
    residuals: Floats,
    columns: list[int],
    tau: float,
    laplace: bool,
    n_threads: int,
) -> Design:
    """The design of a fitted model on any data: no fixed part is left, and units are the user's."""
    grouping, order = sort_into_groups(codes, sample.weights, sample.group_weights)
    y = residuals if order is None else residuals[order]
    Z = effect_design(sample.X, columns, order)
    return Design(np.empty((0, len(y))), y, Z, np.eye(len(Z)), grouping, tau, laplace, n_threads)


def read_init(
    init: Mapping[str, Any], design: Design, units: Units, structure: Structure
) -> Parameters:
    """The starting values for the solver, with the default for those that ``init`` leaves out."""
    q, p = design.n_effects, len(units.scaling.scale)
    coefs, factor, scale = Parameters(np.zeros(p + 1), np.zeros((q, q)), 1.0)
    if len(init) < len(INIT_KEYS):
        coefs, factor, scale = units.to_user(default_start(design, structure))
    if "intercept" in init:
        coefs[0] = _options.starting_value(init, "intercept", ())
        if coefs[0] and not units.scaling.intercept:
            raise ValueError("init has an intercept, but the model has none.")
    if "coef" in init:
        coefs[1:] = _options.starting_value(init, "coef", (p,))
    if "scale" in init:
        scale = float(_options.starting_value(init, "scale", ()))
    if "random_cov" in init:
        factor = _factor_of(_options.starting_value(init, "random_cov", (q, q)), structure)
    beta, factor, scale = units.to_solver(Parameters(coefs, factor, scale))
    return Parameters(beta, structure.project(factor), scale)


def _factor_of(covariance: Floats, structure: Structure) -> Floats:
    # Work on the correlations, so that effects in different units are judged alike.
    sizes = np.sqrt(np.abs(covariance.diagonal()))
    sizes = np.where(sizes > 0, sizes, sizes.max() or 1)
    correlation = covariance / sizes / sizes[:, None]
    factor = structure.project(sizes[:, None] * symmetric_root(correlation))
    if not np.allclose(factor @ factor.T / sizes / sizes[:, None], correlation, 0, 1e-8):
        raise ValueError(
            "init['random_cov'] must be symmetric, positive semi-definite, and of the form that "
            f"covariance={structure.name!r} allows; got {covariance.tolist()}."
        )
    return factor

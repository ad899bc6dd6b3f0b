"""Read the starting values that the user gives in ``init``."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from lqreg import _options
from lqreg._design.covariance import CovarianceStructure
from lqreg._design.linalg import symmetric_root
from lqreg._effects.design import MixedParameters, Standardisation
from lqreg._effects.starts import independent_fit
from lqreg._effects.terms import Term
from lqreg._typing import Floats
from lqreg.mixed._design import LikelihoodDesign
from lqreg.mixed._starts import moment_start

INIT_KEYS = ("intercept", "coef", "scale", "random_cov")


def read_init(
    init: Mapping[str, Any], design: LikelihoodDesign, units: Standardisation, terms: Sequence[Term]
) -> MixedParameters:
    """The starting values for the solver, with the default for those that ``init`` leaves out."""
    q, p, structure = design.n_effects, len(units.scaling.scale), design.term.structure
    coefs, cov_factor, scale = MixedParameters(np.zeros(p + 1), np.zeros((q, q)), 1.0)
    if len(init) < len(INIT_KEYS):
        coefs, cov_factor, scale = units.to_user(
            moment_start(design, independent_fit(design).estimate)
        )
    if "intercept" in init:
        coefs[0] = _options.starting_value(init, "intercept", ())
        if coefs[0] and not units.scaling.intercept:
            raise ValueError("init has an intercept, but the model has none.")
    if "coef" in init:
        coefs[1:] = _options.starting_value(init, "coef", (p,))
    if "scale" in init:
        scale = float(_options.starting_value(init, "scale", ()))
    if "random_cov" in init:
        given, names = init["random_cov"], [term.factor for term in terms]
        given = given if isinstance(given, Mapping) else {names[0]: given}
        if set(given) != set(names):
            raise ValueError(
                f"init['random_cov'] must be a dict with a matrix for each of {names}."
            )
        cov_factor = block_diag(
            *(
                _cov_factor_of(
                    _options.starting_value(
                        {"random_cov": given[name]}, "random_cov", (one.q, one.q)
                    ),
                    one,
                )
                for name, (one, _) in zip(names, structure.parts, strict=True)
            )
        )
    beta, cov_factor, scale = units.to_solver(MixedParameters(coefs, cov_factor, scale))
    return MixedParameters(beta, structure.project(cov_factor), scale)


def _cov_factor_of(covariance: Floats, structure: CovarianceStructure) -> Floats:
    # Work on the correlations, so that effects in different units are judged alike.
    sizes = np.sqrt(np.abs(covariance.diagonal()))
    sizes = np.where(sizes > 0, sizes, sizes.max() or 1)
    correlation = covariance / sizes / sizes[:, None]
    cov_factor = structure.project(sizes[:, None] * symmetric_root(correlation))
    if not np.allclose(cov_factor @ cov_factor.T / sizes / sizes[:, None], correlation, 0, 1e-8):
        raise ValueError(
            "init['random_cov'] must be symmetric, positive semi-definite, and of the form that "
            f"covariance={structure.name!r} allows; got {covariance.tolist()}."
        )
    return cov_factor

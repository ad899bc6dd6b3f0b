"""Read the starting values that the user gives in ``init``."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from lqreg import _options
from lqreg._design.covariance import CovarianceStructure
from lqreg._design.linalg import block_diagonal, symmetric_root
from lqreg._effects.design import MixedParameters, Standardisation
from lqreg._effects.starts import independent_fit
from lqreg._effects.terms import Term
from lqreg._typing import Floats
from lqreg.mixed._design import LikelihoodDesign
from lqreg.mixed._starts import moment_start

INIT_KEYS = ("intercept", "coef", "scale", "random_cov")
_CORRELATION_TOLERANCE = 1e-8  # what a matrix that was typed or computed may miss its form by


def read_init(
    init: Mapping[str, Any], design: LikelihoodDesign, units: Standardisation, terms: Sequence[Term]
) -> MixedParameters:
    """The starting values for the solver, with the default for those that ``init`` leaves out."""
    q = design.n_effects
    p = len(units.scaling.scale)
    structure = design.term.structure
    if len(init) < len(INIT_KEYS):
        default = units.to_user(moment_start(design, independent_fit(design).estimate))
    else:  # all of it is replaced, so no fit is needed
        default = MixedParameters(np.zeros(p + 1), np.zeros((q, q)), 1.0)

    coefs, cov_factor, scale = default
    if "intercept" in init:
        coefs[0] = _options.starting_value(init, "intercept", ())
        if coefs[0] and not units.scaling.intercept:
            raise ValueError("init has an intercept, but the model has none.")
    if "coef" in init:
        coefs[1:] = _options.starting_value(init, "coef", (p,))
    if "scale" in init:
        scale = float(_options.starting_value(init, "scale", ()))
    if "random_cov" in init:
        cov_factor = _read_random_cov(init["random_cov"], terms, structure)

    start = units.to_solver(MixedParameters(coefs, cov_factor, scale))
    return start._replace(cov_factor=structure.project(start.cov_factor))


def _read_random_cov(given: Any, terms: Sequence[Term], structure: CovarianceStructure) -> Floats:
    """The block-diagonal root of the covariances, which are one matrix or a dict by factor."""
    names = [term.factor for term in terms]
    if not isinstance(given, Mapping):
        given = {names[0]: given}
    if set(given) != set(names):
        raise ValueError(f"init['random_cov'] must be a dict with a matrix for each of {names}.")

    roots = []
    for name, part in zip(names, structure.parts, strict=True):
        shape = (part.structure.q, part.structure.q)
        covariance = _options.starting_value({"random_cov": given[name]}, "random_cov", shape)
        roots.append(_cov_factor_of(covariance, part.structure))
    return block_diagonal(*roots)


def _cov_factor_of(covariance: Floats, structure: CovarianceStructure) -> Floats:
    """The L of this structure for which L L' is the covariance, or an error if there is none."""
    # Work on the correlations, so that effects in different units are judged alike.
    sizes = np.sqrt(np.abs(covariance.diagonal()))
    sizes = np.where(sizes > 0, sizes, sizes.max() or 1)
    correlation = covariance / sizes / sizes[:, None]
    cov_factor = structure.project(sizes[:, None] * symmetric_root(correlation))

    reproduced = cov_factor @ cov_factor.T / sizes / sizes[:, None]
    if not np.allclose(reproduced, correlation, rtol=0, atol=_CORRELATION_TOLERANCE):
        raise ValueError(
            "init['random_cov'] must be symmetric, positive semi-definite, and of the form that "
            f"covariance={structure.name!r} allows; got {covariance.tolist()}."
        )
    return cov_factor

"""Read ``init``. All values are in the user's units."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special

from lqreg import _options
from lqreg._typing import Floats
from lqreg.mixture._chain import LEAST_PROBABILITY, LatentProcess, Panel
from lqreg.mixture._coefficients import Coefficients, decompose
from lqreg.mixture._covariates import Covariates, LatentCovariates
from lqreg.mixture._design import INTERCEPT_TERM, Layout, MixtureDesign, MixtureParameters

INIT_KEYS = (
    "intercept",
    "coef",
    "constant_coef",
    "varying_coef",
    "class_prob",
    "class_coef",
    "initial_prob",
    "transition",
    "transition_intercept",
    "transition_coef",
    "scale",
)

_ROUNDED_SUM = 0.01  # probabilities that were copied from a table may miss 1 by so much


def read_init(
    init: Mapping[str, Any],
    default: MixtureParameters,
    design: MixtureDesign,
    covariates: LatentCovariates,
) -> MixtureParameters:
    """Starting values, with ``default`` for those that ``init`` leaves out."""
    layout = design.layout
    latent = _latent_process(init, default.latent, design.panel, covariates.of_classes)
    if "transition_intercept" in init or "transition_coef" in init:
        latent = _with_transition_log_odds(init, latent, design.panel, covariates.of_transitions)
    even_shares = np.full(layout.m, 1 / layout.m)
    default_coefficients = decompose(default.cells, layout, latent.class_prob, even_shares)
    coefficients = _coefficients(init, default_coefficients, layout)
    scale = float(_value(init, "scale", default.scale))
    return MixtureParameters(coefficients.cells(layout), latent, scale)


def _value(init: Mapping[str, Any], key: str, default: Any) -> Any:
    """The given value, which must have the shape of the default, or else that."""
    if key not in init:
        return default
    return _options.starting_value(init, key, np.shape(default))


def _probabilities(init: Mapping[str, Any], key: str, default: Floats) -> Floats:
    given: Floats = _value(init, key, default)
    if given.min() < 0 or np.abs(given.sum(axis=-1) - 1).max() > _ROUNDED_SUM:
        raise ValueError(
            f"init[{key!r}] must hold probabilities that sum to 1; got {given.tolist()}."
        )
    return given


def _latent_process(
    init: Mapping[str, Any],
    default: LatentProcess,
    panel: Panel,
    class_covariates: Covariates | None,
) -> LatentProcess:
    """Any "class_coef" overrides "class_prob"."""
    class_prob = _probabilities(init, "class_prob", default.class_prob)
    initial = _probabilities(init, "initial_prob", default.initial)
    transition = _probabilities(init, "transition", default.transition)
    latent = LatentProcess.from_counts(class_prob, initial, transition)
    if "class_coef" not in init:
        return latent

    G = len(class_prob)
    if class_covariates is None:
        log_odds = _options.starting_value(init, "class_coef", (G, 1)).ravel()
        return LatentProcess.from_counts(special.softmax(log_odds), initial, transition)
    coefs = _options.starting_value(init, "class_coef", (G, class_covariates.n_coefs))
    return panel.with_logit(latent, class_covariates.to_solver(coefs))


def _with_transition_log_odds(
    init: Mapping[str, Any], latent: LatentProcess, panel: Panel, covariates: Covariates | None
) -> LatentProcess:
    """Without "transition_intercept", the matrix "transition" holds where the covariates are 0."""
    m = len(latent.initial)
    n_columns = 0 if covariates is None else len(covariates.columns)
    intercepts = _value(init, "transition_intercept", np.log(latent.transition))
    slopes = _value(init, "transition_coef", np.zeros((m, m, n_columns)))
    if covariates is None or m == 1:
        transition = special.softmax(intercepts, axis=1)
        return latent._replace(transition=np.maximum(transition, LEAST_PROBABILITY))
    coefs = np.dstack([intercepts, slopes])
    logits = np.array([covariates.to_solver(out_of_state) for out_of_state in coefs])
    return panel.with_transition_logits(latent, logits)


def _coefficients(init: Mapping[str, Any], default: Coefficients, layout: Layout) -> Coefficients:
    average = default.average.copy()
    average[INTERCEPT_TERM] = _value(init, "intercept", average[INTERCEPT_TERM])

    # The slopes that differ by class or state may be left out of "coef"; they have their own keys.
    slopes = list(range(1, len(average)))
    common_slopes = [term for term in slopes if term not in layout.by_class + layout.by_state]
    if np.size(init.get("coef", ())) == len(common_slopes):
        slopes = common_slopes
    average[slopes] = _value(init, "coef", average[slopes])
    if average[INTERCEPT_TERM] != 0 and not layout.has_intercept:
        raise ValueError("init has an intercept, but the model has none.")

    def stand_in(terms: tuple[int, ...], values: Floats) -> None:
        """A lone class's or state's values serve for fixed coefficients that are not given."""
        for term, value in zip(terms, values.ravel(), strict=True):
            fixed_key = "intercept" if term == INTERCEPT_TERM else "coef"
            if fixed_key not in init:
                average[term] = value

    constant = _value(init, "constant_coef", default.constant)
    varying = _value(init, "varying_coef", default.varying)
    if layout.G == 1 and "constant_coef" in init:
        stand_in(layout.constant, constant)
    if layout.m == 1 and "varying_coef" in init:
        stand_in(layout.varying, varying)
    return Coefficients(average, constant, varying)

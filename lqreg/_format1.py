"""Open what release 1 stored. Everything here is frozen: it describes files that exist."""

import sys
from numbers import Integral
from types import ModuleType
from typing import Any, NamedTuple

from lqreg._storage import TAG

State = dict[str, Any]

_FITS = {
    "LaplaceQuantileRegressor": "linear fit",
    "CountQuantileRegressor": "count fit",
    "QuantileMixedRegressor": "mixed fit",
    "QuantileMixtureRegressor": "mixture fit",
}
# The attributes that became fields of the fit, by the models that had them.
_OF_ALL = ("intercept_", "coef_", "n_iter_", "converged_", "n_samples_", "n_dropped_")
_OF_LIKELIHOODS = ("scale_", "log_likelihood_", "n_parameters_", "aic_", "bic_")
_OF_GROUPED = ("groups_", "residual_std_")
_OF_MIXED = (
    "icc_",
    "random_cov_",
    "random_effects_",
    "random_effect_names_",
    "effects_predictor_",
    "is_singular_",
)
_OF_MIXTURE = (
    "constant_coef_",
    "varying_coef_",
    "constant_effect_names_",
    "varying_effect_names_",
    "class_prob_",
    "initial_prob_",
    "transition_",
    "class_posterior_",
)
_FIELDS = _OF_ALL + _OF_LIKELIHOODS + _OF_GROUPED + _OF_MIXED + _OF_MIXTURE
# And those that the fit now derives from its fields.
_DERIVED = ("coef_names_", "n_features_in_", "feature_names_in_", "state_posterior_")


def migrate_estimator(owner: type, state: State) -> State:
    """Format 1 had a fit's parts as attributes of the estimator; format 2 has them in a record."""
    tag = _tag_of_fit(owner)
    if tag is None or "_encoding" not in state:  # a wrapper, or not fitted
        return state

    # Each step takes its parts out of the state, which leaves the constructor's arguments.
    fit = _take_common_fields(owner, state)
    if tag == "linear fit":
        fit["alpha"] = state.pop("_alpha")
    elif tag == "count fit":
        fit |= _take_count_fields(state)
    elif tag == "mixed fit":
        fit |= _take_mixed_fields(state, fit)
    else:
        fit |= _take_mixture_fields(state)
    if tag != "count fit":  # the others have a likelihood, whose data were not recorded
        fit["response_moments"] = None

    migrated = {name: value for name, value in state.items() if name not in _DERIVED}
    migrated["_fit"] = {TAG: tag, **fit}
    return migrated


def _tag_of_fit(owner: type) -> str | None:
    """The estimator may be of a user's subclass."""
    for base in owner.__mro__:
        if base.__name__ in _FITS:
            return _FITS[base.__name__]
    return None


def _take_common_fields(owner: type, state: State) -> State:
    fit = {name: state.pop(name) for name in _FIELDS if name in state}
    fit["tau"] = state.pop("_tau")
    fit["aliased"] = state.pop("_aliased")
    fit["encoding"] = _encoding(state.pop("_encoding"))
    fit["reader"] = {
        TAG: "reader",
        "owner": owner.__name__,
        "missing": state["missing"],
        "n_jobs": state["n_jobs"],
        "group_col": state.get("group_col"),
        "time_col": state.get("time_col"),
    }
    return fit


def _take_count_fields(state: State) -> State:
    jittering = state.pop("_jittering")
    return {
        "seed": state.pop("_seed"),
        "had_offset": state.pop("_had_offset"),
        "loss": state.pop("_loss"),
        "n_jitters": jittering["n_jitters"],
        "search": jittering["search"],
    }


def _take_mixed_fields(state: State, fit: State) -> State:
    model = state.pop("_model")
    known_level, new_level, knots, slopes = model["calibration"]
    return {
        "terms": [_fitted_term(fit, model)],
        "laplace": model["laplace"],
        "integration": {TAG: "integration", "name": model["integration"], "nK": model["nK"]},
        "calibration": {
            TAG: "calibration",
            "known_level": known_level,
            "new_level": new_level,
            "knots": knots,
            "slopes": slopes,
        },
    }


def _take_mixture_fields(state: State) -> State:
    fields: State = dict(state.pop("_model"))
    fields["state_posterior"] = state.get("state_posterior_")
    for name in ("layout", "calendar", "history", "predictive"):
        fields[name] = {TAG: name, **state.pop(f"_{name}")}
    return fields


def _fitted_term(fit: State, model: State) -> State:
    """Release 1 had one factor. It is named after its column, if it had one."""
    group_col = fit["reader"]["group_col"]
    if isinstance(group_col, Integral):
        factor = fit["encoding"]["inputs"][group_col]
    else:
        factor = group_col or "groups"
    return {
        TAG: "fitted term",
        "term": {
            TAG: "term",
            "factor": factor,
            "columns": model["columns"],
            "covariance": model["covariance"],
        },
        "groups": fit["groups_"],
        "effects": fit["random_effects_"],
        "cov_factor": model["factor"],
        "posterior_covs": model["posterior_covs"],
        "inside": [],
        "share": fit["icc_"],
    }


def _encoding(old: State) -> State:
    formula = old["formula"]
    if formula is not None:
        # Expressions saw every factor as a categorical, and everything else as numbers.
        kinds = {name: ("category", levels, False) for name, levels in old["levels"].items()}
        formula = {TAG: "formula", **formula, "dot": [], "kinds": kinds}
    fixed = {name: old[name] for name in ("covariates", "levels", "intercept", "names", "terms")}
    return {
        TAG: "encoding",
        "inputs": old["inputs"],
        "named": old["named"],
        "labels": [],
        "nullable": [],
        "fixed": {TAG: "coding", **fixed, "formula": formula},
        "extras": [],
        "wall_clock": True,
    }


class _Parameter(NamedTuple):
    """Stands in for a row of a summary's table."""

    name: Any
    section: str
    low: float
    high: float
    aliased: bool


class _BandFunction(NamedTuple):
    """Stands in for the function that a summary's ``functools.partial`` held."""

    band: str

    def __call__(self) -> None:
        raise NotImplementedError  # partial takes callables only


def migrate_summary(state: State) -> State:
    """Each band still holds its estimator in place of a fitted model."""
    linearise = state.pop("_linearise")
    if linearise.func.band == "joint":
        by_quantile = linearise.args[0]
        bands = [_band(partial) for partial in by_quantile.values()]
    else:
        bands = [_band(linearise)]
    parameters = [{TAG: "parameter", **old._asdict()} for old in state["_parameters"]]
    del state["_takes_offset"]
    return state | {"_bands": bands, "_parameters": parameters, "_cautions": []}


def _band(partial: Any) -> State:
    """The partial held the estimator; a mixed model's also held its labels and gradients."""
    estimator, *of_factor = partial.args
    band = {TAG: partial.func.band, "fit": estimator}
    for name, value in zip(("labels", "effect_gradients"), of_factor, strict=False):
        band[name] = [value]  # now a list, by factor
    return band


def _alias(module_name: str, **members: Any) -> None:
    """Let ``pickle`` find the members of a module that release 1 had."""
    module = ModuleType(module_name)
    vars(module).update(members)
    sys.modules[module_name] = module


_alias("lqreg.inference.study", Parameter=_Parameter)
_alias("lqreg.inference.stacked", _linearise_all=_BandFunction("joint"))
_alias("lqreg.linear.study", _linearise=_BandFunction("fixed band"))
_alias("lqreg.linear.count_study", _linearise=_BandFunction("count band"))
_alias("lqreg.mixed.study", _linearise=_BandFunction("mixed band"))
_alias("lqreg.mixture.study", _linearise=_BandFunction("mixture band"))

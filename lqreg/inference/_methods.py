"""Run one method of inference on a fit and its data."""

import numpy as np

from lqreg import _options
from lqreg._design.linalg import covariance_triangle
from lqreg._input.messages import shortlist
from lqreg._model.adapter import CovarianceRoot, InferenceAdapter
from lqreg._parallel import check_n_jobs
from lqreg._process import numerics
from lqreg._typing import Mask, Seed
from lqreg._warnings import warn
from lqreg.exceptions import DegenerateFitWarning
from lqreg.inference import _bootstrap
from lqreg.inference._bootstrap import Resamples
from lqreg.inference._sandwich import LONE_UNIT_DF
from lqreg.inference.comparison import chi_squared_test
from lqreg.inference.summary import Summary

_FEWEST_GROUPS = 10  # with fewer, no method's intervals have their stated coverage


def summarise(
    adapter: InferenceAdapter,
    method: str,
    n_resamples: int,
    confidence: float,
    interval: str,
    n_jobs: int | None,
    random_state: Seed,
    verbose: bool,
) -> Summary:
    """Check the options of a ``summary`` method, run it, and warn of whatever is doubtful."""
    _options.check_choice("method", method, ("auto", "sandwich", "bootstrap", "nid"))
    _options.check_choice("interval", interval, ("normal", "percentile"))
    _options.check_count("n_resamples", n_resamples, 2)
    confidence = _options.check_quantile(confidence, "confidence")
    check_n_jobs(n_jobs)
    method = _chosen_method(adapter, method, interval)

    resamples = None
    cautions = _few_groups_cautions(adapter)
    if method == "bootstrap":
        seed = _options.draw_seed(random_state)
        resamples = _bootstrap.bootstrap(adapter, n_resamples, seed, n_jobs, verbose)
        cautions += _bootstrap_cautions(adapter, resamples, n_resamples)
    with numerics():
        covariance = _covariance(adapter, method, resamples)
        gain = adapter.gain_over_null()
    null_test = None if gain is None else chi_squared_test(*gain)

    errors = np.linalg.norm(covariance.root, axis=0)
    covered = adapter.parameters[: len(errors)]  # a sandwich may leave out the last ones
    is_aliased = np.array([parameter.aliased for parameter in covered], dtype=bool)
    is_motionless = (errors < adapter.resolution[: len(errors)]) & ~is_aliased
    is_lone = np.broadcast_to(covariance.df, errors.shape) == LONE_UNIT_DF
    without_error = is_motionless | is_aliased

    cautions += _coefficient_cautions(adapter, np.asarray(is_lone), is_motionless)
    cautions += adapter.cautions(np.where(without_error, np.nan, errors))
    for caution in cautions:
        warn(caution, DegenerateFitWarning)
    return Summary(
        adapter,
        method=method,
        covariance=covariance,
        without_error=without_error,
        resamples=resamples,
        confidence=confidence,
        interval=interval,
        null_test=null_test,
        cautions=cautions,
    )


def _chosen_method(adapter: InferenceAdapter, method: str, interval: str) -> str:
    if method == "auto":
        method = "bootstrap" if interval == "percentile" else adapter.methods[0]
    if method not in adapter.methods:
        reason = adapter.refusal or "'nid' is for LaplaceQuantileRegressor on independent rows."
        raise ValueError(
            f"method={method!r} is not valid here: {reason} Use "
            f"{' or '.join(map(repr, adapter.methods))}."
        )
    if interval == "percentile" and method != "bootstrap":
        raise ValueError("interval='percentile' needs method='bootstrap'.")
    return method


def _covariance(
    adapter: InferenceAdapter, method: str, resamples: Resamples | None
) -> CovarianceRoot:
    """A root that is triangular, and so no larger than the covariance itself."""
    if resamples is None:
        covariance = adapter.covariance_root(method)
    else:
        covariance = CovarianceRoot(_bootstrap.covariance_root(resamples.estimates))
    if not covariance.root.size:
        return covariance
    return CovarianceRoot(covariance_triangle(covariance.root), covariance.df)


def _names(adapter: InferenceAdapter, is_chosen: Mask | np.bool_) -> str:
    return shortlist([adapter.parameters[k].name for k in np.flatnonzero(is_chosen)])


def _few_groups_cautions(adapter: InferenceAdapter) -> list[str]:
    """With several factors, the units are the levels of the one that has fewest."""
    if adapter.unit != "groups" or adapter.n_units >= _FEWEST_GROUPS:
        return []
    return [
        f"There are only {adapter.n_units} groups. With fewer than {_FEWEST_GROUPS}, the variation "
        "between groups is poorly known, so by any method the standard errors may be far too "
        "small. Check that the labels do not repeat between strata or sites. If the groups really "
        "are so few, put them in the model as a factor instead; the conclusions then hold for "
        "these groups alone."
    ]


def _coefficient_cautions(
    adapter: InferenceAdapter, is_lone: Mask, is_motionless: Mask
) -> list[str]:
    cautions = []
    if is_lone.any():
        cautions.append(
            f"The coefficient(s) {_names(adapter, is_lone)} rest on one of the {adapter.unit}, "
            "from which no variation can be learnt. Their standard errors are too small."
        )
    if is_motionless.any():
        cautions.append(
            f"The coefficient(s) {_names(adapter, is_motionless)} show no variation at all, so "
            "they get no standard error. Rows that are tied on the fit, or too few resamples, do "
            "that."
        )
    return cautions


def _bootstrap_cautions(
    adapter: InferenceAdapter, resamples: Resamples, n_resamples: int
) -> list[str]:
    cautions = []
    if resamples.failures:
        causes = "; ".join(f"in {count}, {cause}" for cause, count in resamples.failures.items())
        n_failed = sum(resamples.failures.values())
        message = f"{n_failed} of {n_resamples} bootstrap resamples failed: {causes}."
        if len(resamples.numbers) < 2:
            raise ValueError(f"{message} Too few are left for standard errors: simplify the model.")
        cautions.append(f"{message} They are left out, so the errors may be too small.")
    is_missing = np.isnan(resamples.estimates)
    if is_missing.any():
        n_incomplete = is_missing.any(axis=1).sum()
        names = _names(adapter, is_missing.any(axis=0))
        cautions.append(
            f"In {n_incomplete} of {n_resamples} bootstrap resamples a column was lost or aliased, "
            f"which left {names} without an estimate. Their standard errors come from the other "
            "resamples, and may be too small; those of the other parameters use all."
        )
    return cautions

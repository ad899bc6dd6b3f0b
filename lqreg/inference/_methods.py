"""Run one method of inference on a fit and its data."""

import math
from typing import NamedTuple

import numpy as np

from lqreg import _options
from lqreg._design.linalg import covariance_triangle
from lqreg._input.messages import shortlist
from lqreg._model.adapter import Check, CovarianceRoot, InferenceAdapter
from lqreg._parallel import check_n_jobs
from lqreg._process import numerics
from lqreg._typing import Data, Mask, Seed
from lqreg._warnings import warn
from lqreg.exceptions import DegenerateFitWarning
from lqreg.inference import _bootstrap
from lqreg.inference._adapters import Fitted, adapters_for, read_data
from lqreg.inference._bootstrap import Resamples, Scheme
from lqreg.inference._report import REPLICATE_WEIGHTS
from lqreg.inference._sandwich import LONE_UNIT_DF
from lqreg.inference._survey import SurveyAdapter
from lqreg.inference._two_way import two_way_root
from lqreg.inference._uncertainty import column_squares
from lqreg.inference.comparison import chi_squared_test
from lqreg.inference.summary import Summary
from lqreg.inference.survey import SurveyDesign

_FEWEST_GROUPS = 10  # with fewer, no method's intervals have their stated coverage


class _Resampling(NamedTuple):
    """The options of the bootstrap."""

    n_resamples: int
    seed: int
    n_jobs: int | None
    verbose: bool


class _Outcome(NamedTuple):
    """What one method makes of the data."""

    covariance: CovarianceRoot
    resamples: Resamples | None
    cautions: list[str]


def summarise(
    model: Fitted,
    X: Data,
    given: dict[str, Data],
    *,
    design: SurveyDesign | None,
    method: str,
    n_resamples: int,
    confidence: float,
    interval: str,
    n_jobs: int | None,
    random_state: Seed,
    verbose: bool,
) -> Summary:
    """Check the options of a ``summary`` method, run it, and warn of whatever is doubtful.

    ``given`` has the data beside X.
    """
    sample = read_data(model, X, given)
    adapters = adapters_for(model, X, sample, design)
    adapter = adapters[0]

    _options.check_choice("method", method, ("auto", "sandwich", "bootstrap", "nid"))
    _options.check_choice("interval", interval, ("normal", "percentile"))
    _options.check_count("n_resamples", n_resamples, 2)
    confidence = _options.check_quantile(confidence, "confidence")
    check_n_jobs(n_jobs)
    if interval == "percentile" and (len(adapters) > 1 or adapter.unit == REPLICATE_WEIGHTS):
        raise ValueError(
            "Replicate weights and two-way clusters give a covariance, but no distribution to take "
            "percentiles of. Use interval='normal'."
        )
    method = _chosen_method(adapter, method, interval)

    seed = _options.draw_seed(random_state) if method == "bootstrap" else 0
    resampling = _Resampling(n_resamples, seed, n_jobs, verbose)
    outcomes = [_run(clustering, method, resampling) for clustering in adapters]
    outcome = outcomes[0] if len(outcomes) == 1 else _two_way(outcomes)
    covariance = outcome.covariance
    cautions = _units_cautions(adapter, method) + outcome.cautions

    with numerics():
        gain = adapter.gain_over_null()
    null_test = None if gain is None else chi_squared_test(*gain)

    errors = np.sqrt(column_squares(covariance.root))
    covered = adapter.parameters[: len(errors)]  # a sandwich may leave out the last ones
    is_aliased = np.array([parameter.aliased for parameter in covered], dtype=bool)
    is_motionless = (errors < adapter.resolution[: len(errors)]) & ~is_aliased
    is_lone = np.broadcast_to(covariance.df, errors.shape) == LONE_UNIT_DF
    without_error = is_motionless | is_aliased

    cautions += _coefficient_cautions(adapter, np.asarray(is_lone), is_motionless)
    std_errors = np.where(without_error, np.nan, errors)
    cautions += adapter.cautions(std_errors)
    checks = adapter.checks(std_errors)
    for caution in cautions + _check_warnings(checks):
        warn(caution, DegenerateFitWarning)
    return Summary(
        adapter,
        method=method,
        covariance=covariance,
        without_error=without_error,
        resamples=outcome.resamples,
        confidence=confidence,
        interval=interval,
        null_test=null_test,
        cautions=cautions,
        is_weighted_survey=design is not None and sample.row_weights is not None,
        checks=checks,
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


def _run(adapter: InferenceAdapter, method: str, resampling: _Resampling) -> _Outcome:
    if method != "bootstrap":
        with numerics():
            return _Outcome(_compact(adapter.covariance_root(method)), None, [])

    if isinstance(adapter, SurveyAdapter):
        scheme = adapter.scheme(resampling.n_resamples)
    else:
        scheme = _bootstrap.with_replacement(adapter.n_units, resampling.n_resamples)
    resamples = _bootstrap.bootstrap(
        adapter, scheme, resampling.seed, resampling.n_jobs, resampling.verbose
    )
    cautions = _bootstrap_cautions(adapter, resamples, scheme)
    with numerics():
        root = _bootstrap.covariance_root(resamples.estimates) * math.sqrt(scheme.inflation)
        covariance = _compact(CovarianceRoot(root, adapter.bootstrap_df()))
    return _Outcome(covariance, resamples, cautions)


def _two_way(outcomes: list[_Outcome]) -> _Outcome:
    """From those of clustering by each factor and by their cells. No resamples stand for it."""
    with numerics():
        covariance = _compact(two_way_root(*(outcome.covariance for outcome in outcomes)))
    cautions = [caution for outcome in outcomes for caution in outcome.cautions]
    return _Outcome(covariance, None, list(dict.fromkeys(cautions)))


def _compact(covariance: CovarianceRoot) -> CovarianceRoot:
    """A root that is no larger than the covariance itself."""
    n_rows, n_columns = covariance.root.shape
    if n_rows <= n_columns or not n_columns:
        return covariance
    return CovarianceRoot(covariance_triangle(covariance.root), covariance.df)


def _names(adapter: InferenceAdapter, is_chosen: Mask | np.bool_) -> str:
    return shortlist([adapter.parameters[k].name for k in np.flatnonzero(is_chosen)])


def _check_warnings(checks: list[Check]) -> list[str]:
    """One fault often fails several tests, so only the clearest that matters is named."""
    harmful = [check for check in checks if check.matters]
    if not harmful:
        return []
    clearest = max(harmful, key=lambda check: abs(check.statistic))
    return [f"The check {clearest.name!r} failed. {clearest.advice} See the summary's checks."]


def _units_cautions(adapter: InferenceAdapter, method: str) -> list[str]:
    """With several factors, the units are the levels of the one that has fewest."""
    if isinstance(adapter, SurveyAdapter):
        return adapter.design_cautions(method)
    if adapter.unit == "rows" or adapter.n_units >= _FEWEST_GROUPS:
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
    adapter: InferenceAdapter, resamples: Resamples, scheme: Scheme
) -> list[str]:
    of_all = f"of {scheme.n_resamples} {scheme.noun}"
    cautions = []
    if resamples.failures:
        causes = "; ".join(f"in {count}, {cause}" for cause, count in resamples.failures.items())
        n_failed = sum(resamples.failures.values())
        message = f"{n_failed} {of_all} failed: {causes}."
        if len(resamples.numbers) < 2:
            raise ValueError(f"{message} Too few are left for standard errors: simplify the model.")
        cautions.append(f"{message} They are left out, so the errors may be too small.")
    is_missing = np.isnan(resamples.estimates)
    if is_missing.any():
        n_incomplete = is_missing.any(axis=1).sum()
        names = _names(adapter, is_missing.any(axis=0))
        cautions.append(
            f"In {n_incomplete} {of_all} a column was lost or aliased, "
            f"which left {names} without an estimate. Their standard errors come from the other "
            "resamples, and may be too small; those of the other parameters use all."
        )
    return cautions

"""What inference needs from a fitted model and its data, whichever the model is."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lqreg._input.encoding import INTERCEPT
from lqreg._input.sample import Sample
from lqreg._input.scaling import Scaling, learn_scaling
from lqreg._typing import Floats, Indices
from lqreg.inference.comparison import LikelihoodRatioTest

COEFFICIENTS = "Coefficients"


class ResampleFailure(Exception):
    """A resample gave no estimate; the message says why."""


LOST_COLUMN = "a column was lost or aliased"
NOT_CONVERGED = "the fit did not converge"


class Parameter(NamedTuple):
    name: Any
    section: str  # its heading in the report
    low: float = -np.inf
    high: float = np.inf
    aliased: bool = False


class Linearised(NamedTuple):
    """Predictions as linear functions of the parameters, before any ``link``."""

    estimate: Floats
    gradient: Floats  # (rows, the first few parameters)
    latent_variance: Floats | float = 0.0  # from not knowing the group's effects, class or state
    link: Callable[[Floats], Floats] | None = None


class Spread(NamedTuple):
    """The uncertainty of the first few parameters."""

    root: Floats  # their covariance is root.T @ root
    df: Floats | float = np.inf  # of each standard error, where fewer than the study's


class Study(ABC):
    """A fit together with its data. The parameters start with the coefficients."""

    title: str
    quantiles: list[float]
    parameters: list[Parameter]
    estimate: Floats
    n_units: int  # independent ones: groups or rows
    unit: str
    df: float
    methods: tuple[str, ...]  # those that are valid; "auto" takes the first
    refusal = ""  # why the others are not
    takes_offset = False
    root_has_units = True  # whether the sandwich's root has a row for each unit: its influence

    def spread(self, method: str) -> Spread:
        """By any method but the bootstrap."""
        raise NotImplementedError

    @abstractmethod
    def resampler(self) -> Callable[[Floats, int], Floats]:
        """A picklable function from how often each unit was drawn, and a seed, to the estimate."""

    @abstractmethod
    def lineariser(self) -> Callable[..., Linearised | dict[float, Any]]:
        """A picklable function of ``(X, kind, **given)`` that holds none of the data."""

    @abstractmethod
    def facts(self) -> dict[str, str]:
        """The lines at the head of the report."""

    def null_test(self) -> LikelihoodRatioTest | None:
        return None


def coefficient_parameters(model: Any) -> list[Parameter]:
    names = [INTERCEPT] * model._encoding.intercept + model._encoding.names
    aliased = set(model._aliased + model._encoding.intercept)
    return [Parameter(name, COEFFICIENTS, aliased=k in aliased) for k, name in enumerate(names)]


def reported_coefs(coefs: Floats, intercept: bool) -> Floats:
    """Along the first axis, leave out the intercept of a model that has none."""
    return coefs[1 - intercept :]


def reported_map(scaling: Scaling) -> Floats:
    """The matrix from a solver's coefficients to those in the table."""
    return reported_coefs(scaling.raw_map(), scaling.intercept)


def model_coefs(model: Any) -> Floats:
    return np.concatenate([[model.intercept_], model.coef_])


def linearise_fixed(model: Any, sample: Sample) -> Linearised:
    design = np.vstack([np.ones(len(sample.X)), sample.X.T])
    gradient = reported_coefs(design, model._encoding.intercept).T
    return Linearised(model._fixed_part(sample), gradient)


def on_input_rows(linearised: Linearised, sample: Sample) -> Linearised:
    variance = np.broadcast_to(linearised.latent_variance, linearised.estimate.shape)
    parts = map(sample.to_input_rows, (linearised.estimate, linearised.gradient, variance))
    return Linearised(next(parts), next(parts), next(parts), linearised.link)


def fitted_scaling(model: Any, sample: Sample) -> Scaling:
    """A scaling of the sample that leaves out the columns that the fit did."""
    scaling = learn_scaling(sample.X, sample.encoding.intercept, drop_aliased=False)
    return replace(scaling, columns=np.delete(scaling.columns, model._aliased))


def check_has_groups(sample: Sample) -> None:
    if sample.codes is None:
        raise ValueError("summary needs the same data as the fit, which had groups. Pass them too.")


def check_same_data(
    model: Any, sample: Sample, now: float, then: float, scale: float, precision: float = 1e-10
) -> None:
    """Refuse other data than the fit's, by a sum over the rows in units of ``scale``.

    ``precision`` is that of the sum, for each row.
    """
    reason = None
    terms = np.abs(sample.y).mean() + abs(model.intercept_)
    terms += np.abs(sample.X[:: len(sample.X) // 1000 + 1]).mean(axis=0) @ np.abs(model.coef_)
    rounding = sample.total_weight * (precision + 2e-15 * terms / scale) + 1e-11 * abs(then)
    if len(sample.y) != model.n_samples_:
        reason = f"the fit had {model.n_samples_:,} rows, and these have {len(sample.y):,}"
    elif not abs(now - then) <= rounding + 1e-8 * sample.total_weight / len(sample.y):
        reason = "they give another loss, so some values, groups, times or weights differ"
    if reason:
        raise ValueError(
            f"summary needs the same data as the fit, but {reason}. Pass what fit was given, "
            "weights included, or fit the model to these data."
        )


def check_enough(n_rows: int, n_coefs: int, n_groups: int | None) -> float:
    """The degrees of freedom of the t intervals."""
    if n_rows < n_coefs + 2:
        raise ValueError(
            f"There are too few rows for standard errors: {n_rows} rows for {n_coefs} "
            f"coefficients. At least {n_coefs + 2} are needed."
        )
    if n_groups is not None and n_groups < 2:
        raise ValueError("There are too few groups for standard errors: at least 2 are needed.")
    return n_rows - n_coefs if n_groups is None else n_groups - 1


def common_facts(model: Any, n_groups: int | None) -> dict[str, str]:
    size = f"{model.n_samples_:,} rows" + (f" in {n_groups:,} groups" if n_groups else "")
    if model.n_dropped_:
        size += f" ({model.n_dropped_:,} dropped for missing values)"
    facts = {"Data": size}
    if hasattr(model, "log_likelihood_"):
        facts["Log-likelihood"] = (
            f"{model.log_likelihood_:.2f} with {model.n_parameters_} parameters; "
            f"AIC {model.aic_:.2f}, BIC {model.bic_:.2f}"
        )
    facts["Converged"] = f"{'yes' if model.converged_ else 'NO'}, after {model.n_iter_} iterations"
    return facts


def parameter_index(parameters: list[Parameter]) -> pd.Index:
    """The names, with a mark on any that a column has taken already."""
    names: dict[Any, None] = {}
    for parameter in parameters:
        name = parameter.name
        while name in names:
            name = (name[0], f"{name[1]}_") if isinstance(name, tuple) else f"{name}_"
        names[name] = None
    index = pd.Index(list(names))
    return index.set_names(["quantile", "name"]) if index.nlevels == 2 else index


def unit_counts(counts: Floats, codes: Indices | None) -> Floats:
    """How often each row was drawn, if the units are its groups or the rows themselves."""
    return counts if codes is None else counts[codes]

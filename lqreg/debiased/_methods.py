"""The public methods that read y, which in the debiased model take a censoring flag beside it."""

import re
import textwrap
from collections.abc import Callable
from typing import Any, ClassVar, Self, TypeVar

from lqreg._effects.estimator import RandomEffectsEstimator
from lqreg._typing import Data, Seed
from lqreg.debiased._fitted import DebiasedFit
from lqreg.inference._methods import summarise
from lqreg.inference.summary import Summary
from lqreg.inference.survey import SurveyDesign

Method = TypeVar("Method", bound=Callable[..., Any])
_GROUPS_ENTRY = re.compile(r"^( *)groups : ", re.MULTILINE)
_AS_IN_FIT = "The censoring flag, as in ``fit``. If the fit had one, its absence is an error."


def _documents_flag(description: str) -> Callable[[Method], Method]:
    """Give a method its parent's docstring, with an entry for ``observed`` before ``groups``."""

    def with_flag(match: re.Match[str]) -> str:
        entry = "observed : array-like of shape (n_samples,), default=None\n"
        entry += textwrap.indent(textwrap.fill(description), "    ")
        return f"{textwrap.indent(entry, match[1])}\n{match[0]}"

    def document(method: Method) -> Method:
        # Under python -OO there are no docstrings.
        inherited = getattr(RandomEffectsEstimator, method.__name__).__doc__ or ""
        method.__doc__ = _GROUPS_ENTRY.sub(with_flag, inherited)
        return method

    return document


class FlaggedEstimator(RandomEffectsEstimator[DebiasedFit]):
    __metadata_request__fit: ClassVar[dict[str, Any]] = {"observed": True}
    __metadata_request__score: ClassVar[dict[str, Any]] = {"observed": True}

    @_documents_flag(
        "True or 1 where ``y`` is the value itself, and false or 0 where it is a limit that the "
        "value lies beyond. ``observed_col`` or scikit-survival's structured ``y`` may give it "
        "instead. With no flag, all rows are observed."
    )
    def fit(
        self,
        X: Data,
        y: Data = None,
        *,
        observed: Data = None,
        groups: Data = None,
        time: Data = None,
        sample_weight: Data = None,
        group_weight: Data = None,
    ) -> Self:
        weights = {"sample_weight": sample_weight, "group_weight": group_weight}
        return self._fit_data(X, y=y, observed=observed, groups=groups, time=time, **weights)

    @_documents_flag(
        f"{_AS_IN_FIT} The loss allows for the censoring as in :class:`CensoredQuantileRegressor`."
    )
    def score(
        self,
        X: Data,
        y: Data = None,
        sample_weight: Data = None,
        *,
        observed: Data = None,
        groups: Data = None,
        time: Data = None,
    ) -> float:
        given = {"observed": observed, "groups": groups, "time": time}
        return self._fitted().score(X, y, sample_weight=sample_weight, **given)

    @_documents_flag(f"{_AS_IN_FIT} Rows may be censored only if some of the fit's were.")
    def condition_on(
        self,
        X: Data,
        y: Data = None,
        *,
        observed: Data = None,
        groups: Data = None,
        time: Data = None,
        sample_weight: Data = None,
    ) -> Self:
        given = {"observed": observed, "groups": groups, "time": time}
        fit = self._fitted().condition_on(X, y=y, sample_weight=sample_weight, **given)
        return self._with_fit(fit)

    @_documents_flag("The censoring flag that ``fit`` was given.")
    def summary(
        self,
        X: Data,
        y: Data = None,
        *,
        observed: Data = None,
        groups: Data = None,
        time: Data = None,
        sample_weight: Data = None,
        group_weight: Data = None,
        design: SurveyDesign | None = None,
        method: str = "auto",
        n_resamples: int = 200,
        confidence: float = 0.95,
        interval: str = "normal",
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: bool = False,
    ) -> Summary:
        weights = {"sample_weight": sample_weight, "group_weight": group_weight}
        given = {"y": y, "observed": observed, "groups": groups, "time": time, **weights}
        return summarise(
            self,
            X,
            given,
            design=design,
            method=method,
            n_resamples=n_resamples,
            confidence=confidence,
            interval=interval,
            n_jobs=n_jobs,
            random_state=random_state,
            verbose=verbose,
        )

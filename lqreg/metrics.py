"""Scorers that use the estimator's own quantile, and hand groups and time on to it.

Pass one as ``scoring=``, or call it as ``scorer(estimator, X, y, groups=...)``. The estimator may
be inside a pipeline, a search, a ``FrozenEstimator`` or a ``TransformedTargetRegressor``. For
several quantiles, the score is the mean over them. Scorers made with scikit-learn's
``make_scorer`` call ``predict`` without the groups.

Under metadata routing, the scorers pass the estimator and each of a pipeline's transformers what it
requested, under any alias that it set. In a dict of scorers, and in ``cross_val_score``,
scikit-learn passes on only the names that a scorer declares. So for an alias there, write
``pinball_scorer.set_score_request(groups="alias")``, which returns a copy.
"""

import operator
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import special, stats

from lqreg._centiles.response_scale import ResponseScale
from lqreg._centiles.rows import RowDistributions
from lqreg._input.sample import Sample
from lqreg._loss import weighted_mean
from lqreg._model import routing
from lqreg._model.fitted import FittedModel, LikelihoodFit
from lqreg._model.wrappers import Unwrapped, response_values, unwrap
from lqreg._typing import Data, Floats

__all__ = ["coverage_scorer", "crps_scorer", "log_likelihood_scorer", "pinball_scorer"]

# The normal scores over which the CRPS is integrated. Less than a millionth of the probability lies
# beyond them, and their step suits a count's distribution, which jumps.
_CRPS_STEP = 0.02
_CRPS_SCORES = np.arange(-5 + _CRPS_STEP / 2, 5, _CRPS_STEP)

_CALL_DOCSTRING = """

    Parameters
    ----------
    estimator : fitted estimator
        One of lqreg's, alone or inside scikit-learn's wrappers.
    X : {array-like, sparse matrix, data frame} of shape (n_samples, n_features)
        The covariates of the rows to score.
    y : array-like of shape (n_samples,), default=None
        Their response. It is required unless the formula has a left-hand side.
    groups : str or array-like of shape (n_samples,) or (n_samples, n_factors), default=None
        Each row's group, or the name of the column of ``X`` that holds them, for a model that takes
        groups.
    time : array-like of shape (n_samples,), default=None
        Each row's time, for a model that was fitted with one.
    offset : array-like of shape (n_samples,), default=None
        Each row's offset, for counts.
    observed : array-like of shape (n_samples,), default=None
        The flag of a censored response. The score allows for it, as the estimator's own does.
    sample_weight : array-like of shape (n_samples,), default=None
        Each row's weight in the score.
    **others : dict
        Under metadata routing, what the estimator and its transformers ask for by other names.

    Returns
    -------
    float
        The score, which for several quantiles is their mean.
    """


class _TestSet(NamedTuple):
    """A model, and the rows on which it is scored."""

    model: Unwrapped
    fits: list[FittedModel]  # at each quantile
    y: Data  # in the units of the outermost estimator
    sample: Sample  # as the innermost reads it
    metadata: dict[str, Data]  # for its predict

    def usable(self, values: Floats) -> Floats:
        """The values at the rows that ``missing="drop"`` keeps."""
        return values if self.sample.kept is None else values[self.sample.kept]

    def outer_response(self) -> Floats:
        """y at the usable rows, before any transformation."""
        if self.model.target_transformers:
            return self.usable(response_values(self.y))
        return self.sample.y

    def predictions(self) -> Iterator[tuple[FittedModel, Floats]]:
        """Each quantile's fit, with its default prediction at the usable rows, in y's units."""
        predicted = self.usable(self.model.predict(**self.metadata))
        return zip(self.fits, predicted.T, strict=True)

    def weighted_mean(self, by_row: Floats) -> float:
        return weighted_mean(by_row, self.sample.weights)


class _Scorer:
    """A measure of a test set, with the methods that scikit-learn expects of a scorer."""

    def __init__(
        self, name: str, measure: Callable[[_TestSet], float], **aliases: str | bool
    ) -> None:
        self._name = name
        self._measure = measure
        self._aliases = aliases
        self.__doc__ = (measure.__doc__ or "").rstrip() + _CALL_DOCSTRING

    def __repr__(self) -> str:
        return self._name

    def __reduce__(self) -> Any:
        # A search pickles its scorer; by its public name, that outlives any change in here.
        if not self._aliases:
            return self._name
        set_aliases = operator.methodcaller("set_score_request", **self._aliases)
        public_scorer = globals()[self._name]
        return set_aliases, (public_scorer,)

    def _accept_sample_weight(self) -> bool:
        # A search with several scorers asks each of them this, when routing is off. The name is
        # private to scikit-learn, which offers no public one, and a test guards it.
        return True

    def set_score_request(self, **aliases: str | bool) -> Self:
        """Return a copy that takes some metadata under other names, or declines them.

        Parameters
        ----------
        **aliases : dict
            For ``groups``, say, the name under which it is passed, or False to decline it.

        Returns
        -------
        scorer
            The copy.
        """
        return type(self)(self._name, self._measure, **self._aliases | aliases)

    def get_metadata_routing(self) -> routing.OpenRequest:
        """Return the scorer's request, which scikit-learn's metadata routing reads.

        Returns
        -------
        MetadataRequest
            It asks for lqreg's own metadata, and accepts any that the estimator's steps ask for.
        """
        return routing.OpenRequest(self._name, self._aliases)

    def __call__(
        self,
        estimator: Any,
        X: Data,
        y: Data = None,
        *,
        groups: Data = None,
        time: Data = None,
        offset: Data = None,
        observed: Data = None,
        sample_weight: Data = None,
        **others: Data,
    ) -> float:
        offered = {
            "groups": groups,
            "time": time,
            "offset": offset,
            "observed": observed,
            "sample_weight": sample_weight,
            **others,
        }
        metadata = {name: values for name, values in offered.items() if values is not None}
        model = unwrap(estimator, X, metadata)
        fits = model.fits(self._name)

        # The fits at all quantiles read their data alike.
        fit = fits[0]
        given = routing.for_scoring(model.estimator, fit, metadata, self._aliases)
        routing.check_spelling(estimator, metadata, self._aliases)
        sample = fit.read(model.X, y=model.response(y), **given)
        for_predict = {name: given[name] for name in fit.metadata if name in given}
        return self._measure(_TestSet(model, fits, y, sample, for_predict))


def _pinball(test: _TestSet) -> float:
    """Return minus the mean pinball loss of the default prediction, so that greater is better."""
    y = test.outer_response()
    losses = [fit.row_losses(test.sample, y, predicted) for fit, predicted in test.predictions()]
    return -test.weighted_mean(np.mean(losses, axis=0))


def _coverage(test: _TestSet) -> float:
    """Return the share of rows at or below the default prediction.

    It should be near the quantile, and greater is not better: report it, but do not select by it.
    """
    y = test.outer_response()
    covered = [fit.rows_covered(test.sample, y, predicted) for fit, predicted in test.predictions()]
    return test.weighted_mean(np.mean(covered, axis=0))


def _crps(test: _TestSet) -> float:
    """Return minus the continuous ranked probability score, so that greater is better.

    It judges the whole distribution of a :class:`~lqreg.MultiQuantileRegressor`, in the units of
    its ``predict_quantiles``. So it can compare formulas that transform the response differently.
    """
    distributions = RowDistributions.of(test.fits, test.model.X, **test.metadata)
    y = test.outer_response()
    if test.model.target_transformers:
        # The formula's left-hand side is then the transformers' result, which they undo.
        distributions = replace(distributions, scale=ResponseScale())
    y = distributions.scale.to_user(y)

    # CRPS = 2 ∫ ρ_τ(y - Q(τ)) dτ, by the midpoint rule in z, where τ = Φ(z).
    masses = _CRPS_STEP * stats.norm.pdf(_CRPS_SCORES)
    crps = np.zeros(len(y))
    for score, mass in zip(_CRPS_SCORES, masses, strict=True):
        predicted = test.model.to_outer_units(distributions.values_at(np.array([[score]])))
        # A fit's own loss allows for any censoring.
        at_quantile = replace(test.fits[0], tau=float(special.ndtr(score)))
        crps += 2 * mass * at_quantile.row_losses(test.sample, y, test.usable(predicted[:, 0]))
    return -test.weighted_mean(crps)


def _log_likelihood(test: _TestSet) -> float:
    """Return the log-likelihood per row, with every group taken as new: hold out whole groups."""
    fits = [fit for fit in test.fits if isinstance(fit, LikelihoodFit)]
    if not fits:
        raise TypeError(f"{test.fits[0].reader.owner} has no likelihood. Use pinball_scorer.")
    totals = [fit.log_likelihood(test.sample) for fit in fits]
    per_row = float(np.mean(totals)) / test.sample.total_weight
    if test.model.target_transformers:
        # The density of y is that of t(y), times t'(y).
        log_slopes = test.usable(test.model.log_slopes(test.y))
        per_row += test.weighted_mean(log_slopes)
    return per_row


pinball_scorer = _Scorer("pinball_scorer", _pinball)
coverage_scorer = _Scorer("coverage_scorer", _coverage)
crps_scorer = _Scorer("crps_scorer", _crps)
log_likelihood_scorer = _Scorer("log_likelihood_scorer", _log_likelihood)

"""The public record of a fitted random term."""

from typing import NamedTuple

from lqreg._typing import Floats, Labels


class RandomTermResult(NamedTuple):
    """The estimates for one grouping factor, as ``random_terms_`` holds them.

    Attributes
    ----------
    groups : ndarray of shape (n_groups,)
        The sorted labels. Those of a factor such as ``school:class`` are tuples.
    effect_names : ndarray of shape (n_effects,)
        The names of the effects.
    effects : ndarray of shape (n_groups, n_effects)
        The predicted effects.
    cov : ndarray of shape (n_effects, n_effects)
        The covariance of a group's effects.
    share : float
        The factor's share of a row's variance, averaged over the rows of the fit.
    """

    groups: Labels
    effect_names: Labels
    effects: Floats
    cov: Floats
    share: float


# A pickle names a class by its module, which must be public so that this one is free to move.
RandomTermResult.__module__ = "lqreg.mixed.results"

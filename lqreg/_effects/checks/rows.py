"""The rows on which a model is checked: its residuals, in the groups of its finest factor."""

from dataclasses import dataclass

import numpy as np

from lqreg._design.blocks import Blocks, sort_into_groups
from lqreg._design.linalg import positive_inverse, weighted_gram
from lqreg._design.scaling import Scaling
from lqreg._effects.fitted import RandomEffectsFit
from lqreg._effects.posterior.variances import prior_variances
from lqreg._effects.starts import winsorised
from lqreg._input.occasions import learn_span
from lqreg._input.sample import Sample
from lqreg._process import cached_property
from lqreg._typing import Floats, Indices

_CHECKED_ROWS = 30_000  # these show any failure that matters
_LEAST_GROUPS = 100  # to keep, however large they are
NEGLIGIBLE = 1e-12  # of a sum of squares: a part of it that is smaller is rounding error


@dataclass(frozen=True, kw_only=True)
class CheckedRows:
    """The rows are sorted by group, and then by any time. Arrays of columns are (columns, rows)."""

    blocks: Blocks  # with the rows' own weights
    group_weights: Floats  # the mean weight of each group's rows
    factor: str  # its name, for advice
    X: Floats  # the standardised design, then any group means that the model has
    terms: list[str]  # the term of each column of the design; "" for the intercept
    plain_terms: set[str]  # those that are a numeric column of the data
    reported: Floats  # from coefficients of X to those in the summary
    Z: Floats
    y: Floats
    residuals: Floats  # about the mean, without the effects of other factors; winsorised
    stds: Floats  # s(x)
    effect_variance: float  # the mean of z Ψ z'

    def by_row(self, by_group: Floats | Indices) -> Floats:
        """Each group's values at its rows, along the last axis."""
        return np.repeat(np.asarray(by_group, float), self.blocks.sizes, axis=-1)

    @cached_property
    def row_weights(self) -> Floats:
        """At each row, the weight of its group."""
        return self.by_row(self.group_weights)

    def group_means(self, columns: Floats) -> Floats:
        """(columns, groups)."""
        return self.blocks.sum_products(columns, np.ones(self.blocks.n_rows)) / self.blocks.sizes

    def has_next(self) -> Floats:
        """For each row but the last, 1 if the next row is in its group, and otherwise 0."""
        codes = self.blocks.codes
        return np.asarray(codes[1:] == codes[:-1], dtype=float)

    def bias_from(self, shifts: Floats) -> Floats:
        """How far the reported coefficients move if the rows' fitted quantiles move by these."""
        return np.asarray(self._bias_of_sums @ (self.X @ (self.row_weights * shifts)))

    @cached_property
    def _bias_of_sums(self) -> Floats:
        return self.reported @ inverse_gram(self.X, self.row_weights)


def inverse_gram(X: Floats, weights: Floats) -> Floats:
    """(X W X')⁻¹, which takes the weighted sums of x times a response to its least squares."""
    if not len(X):
        return np.empty((0, 0))
    return positive_inverse(weighted_gram(X, weights))


def checked_rows(
    fit: RandomEffectsFit, sample: Sample, scaling: Scaling, means: Floats
) -> CheckedRows:
    """The fit's data, or some of their groups.

    ``means`` holds any further columns of the model, as (rows, columns).
    """
    fitted = fit.terms[fit.history_term]
    codes = fit.term_groupings(sample)[fit.history_term].codes
    occasions = None
    if sample.time is not None:
        subject = sample.subject("time")
        times = learn_span(sample.time, subject).steps(sample.time, subject)
        _, occasions = np.unique(times, return_inverse=True)
    blocks, order = sort_into_groups(codes, sample.row_weights, None, occasions)
    blocks, rows = blocks.thinned(max(blocks.groups_for(_CHECKED_ROWS), _LEAST_GROUPS))
    if order is not None:
        rows = order[rows]
    sample = sample.take(rows)
    inputs = fit.history_inputs(sample)
    history = inputs.rows

    group_weights = np.ones(blocks.n_groups)
    if blocks.weights is not None:
        group_weights = blocks.sum_rows(blocks.weights) / blocks.sizes

    coding = fit.encoding.fixed
    term_of_column = {k: term for term, columns in coding.terms.items() for k in columns}
    terms = [""] * scaling.intercept + [str(term_of_column[k]) for k in scaling.columns]

    X = scaling.design(sample.X)
    if means.size:
        X = np.vstack([X, means[rows].T])
    Z = sample.columns(fitted.term.columns) * inputs.growths
    return CheckedRows(
        blocks=blocks,
        group_weights=group_weights,
        factor=fitted.term.factor,
        X=np.ascontiguousarray(X),
        terms=terms,
        plain_terms=set(fit.encoding.inputs) - set(coding.levels),
        reported=np.pad(scaling.reported_map(), [(0, 0), (0, means.shape[1])]),
        Z=Z,
        y=sample.y,
        residuals=winsorised(history.residuals, blocks),
        stds=history.stds,
        effect_variance=float(prior_variances(Z, fitted.cov_factor).mean()),
    )

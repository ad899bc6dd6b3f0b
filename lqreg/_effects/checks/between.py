"""Tests of what a group's level goes with: its covariates, its size, its weights and its spread."""

from typing import NamedTuple

import numpy as np

from lqreg._effects.checks.finding import Finding, Strongest, strongest
from lqreg._effects.checks.rows import NEGLIGIBLE, CheckedRows, inverse_gram
from lqreg._loss import weighted_mean
from lqreg._typing import Floats, Mask

_SPARE_GROUPS = 5  # beyond a regression's columns, so that a perfect fit is no accident
_FARTHEST = 3.0  # standard deviations; no level or difference counts as larger
_SPANNED = 1e-8  # of a sum of squares; normal equations cannot tell a smaller remainder from none


class Omitted(NamedTuple):
    """Of some columns that the model lacks, the one that it needs most."""

    test: Strongest
    slope: float
    bias: Floats  # of the reported coefficients, for lack of it


class Regression:
    """Generalised least squares of the residuals on X, as if the effects were an intercept."""

    def __init__(self, rows: CheckedRows) -> None:
        self.rows = rows
        self.precisions = rows.stds**-2.0
        totals = rows.blocks.sum_rows(self.precisions)
        # Taking this share of a group's weighted mean from its rows leaves them uncorrelated.
        shares = 1 - 1 / np.sqrt(1 + rows.effect_variance * totals)
        self.shares_over_totals = shares / totals
        self.root_weights = np.sqrt(rows.row_weights * self.precisions)

        self.X = self.whitened(rows.X)
        self.inverse_gram = inverse_gram(self.X, np.ones(rows.blocks.n_rows))
        (whitened_residuals,) = self.whitened(rows.residuals[None])
        self.coefs = self.inverse_gram @ (self.X @ whitened_residuals)
        self.errors = whitened_residuals - self.coefs @ self.X
        self.scores = rows.blocks.sum_products(self.X, self.errors)  # (columns, groups)

    def whitened(self, columns: Floats) -> Floats:
        blocks = self.rows.blocks
        totals = blocks.sum_products(columns, self.precisions)
        whitened = np.multiply(columns, self.root_weights, order="C")
        blocks.subtract_multiples(whitened, self.shares_over_totals * totals, self.root_weights)
        return whitened

    def most_needed(self, by_group: Floats, by_row: Floats) -> Omitted | None:
        """By the score test of each column alone. None if X spans them all.

        Each column is a row of ``by_group`` times ``by_row``, so sums over groups give all of it.
        """
        blocks = self.rows.blocks
        (whitened,) = self.whitened(by_row[None])
        (group_squares,) = blocks.sum_squares(whitened[None])
        (group_scores,) = blocks.sum_products(whitened[None], self.errors)
        products = by_group @ blocks.sum_products(self.X, whitened).T

        # Only what least squares on X leaves of a column is tested.
        on_X = products @ self.inverse_gram
        wholes = by_group**2 @ group_squares
        squares = wholes - (on_X * products).sum(axis=1)
        tested = np.flatnonzero(squares > _SPANNED * wholes)
        if not len(tested):
            return None

        scores = by_group[tested] * group_scores - on_X[tested] @ self.scores
        test = strongest(scores, two_sided=True)
        column = tested[test.position]
        slope = scores[test.position].sum() / squares[column]
        bias = slope * self.rows.reported @ on_X[column]
        return Omitted(test._replace(position=column), slope, bias)


def between_findings(rows: CheckedRows) -> list[Finding]:
    """Those of the four tests that the data allow."""
    regression = Regression(rows)
    findings = [
        _correlated_effects(rows, regression),
        _spread_with_level(rows, rows.residuals - regression.coefs @ rows.X),
        _informative_sizes(rows, regression),
        _informative_weights(rows, regression),
    ]
    return [finding for finding in findings if finding is not None]


def _varies(remainders: Floats, wholes: Floats) -> Mask:
    """Whether each column's remainder is more than rounding error."""
    return np.asarray((remainders**2).sum(axis=-1) > NEGLIGIBLE * (wholes**2).sum(axis=-1))


def _correlated_effects(rows: CheckedRows, regression: Regression) -> Finding | None:
    """Mundlak's test: a column's group mean should add nothing to the column itself."""
    X = rows.X[: len(rows.terms)]
    sizes = rows.blocks.sizes
    means = rows.group_means(X)
    centred_means = means - (means @ sizes)[:, None] / rows.blocks.n_rows

    wholes = np.einsum("kn,kn->k", X, X)
    varies_within = wholes - means**2 @ sizes > NEGLIGIBLE * wholes
    varies_between = centred_means**2 @ sizes > NEGLIGIBLE * wholes
    is_scheduled = _follows_schedule(rows, means, means[~varies_within])
    columns = np.flatnonzero(varies_within & varies_between & ~is_scheduled)
    omitted = regression.most_needed(centred_means[columns], np.ones(rows.blocks.n_rows))
    if omitted is None:
        return None
    term = rows.terms[columns[omitted.test.position]]
    by_hand = f"data.groupby({rows.factor!r})[{term!r}].transform('mean')"
    advice = (
        f"The groups' effects are correlated with their means of {term!r}, so its slope mixes the "
        "effect within groups with differences between them. Use "
        "DebiasedQuantileMixedRegressor(correlated_effects=True), or add that mean as a covariate"
    )
    advice += f": {by_hand}." if term in rows.plain_terms else "."
    test = omitted.test
    return Finding("correlated effects", test.statistic, test.p_value, advice, omitted.bias)


def _follows_schedule(rows: CheckedRows, means: Floats, of_groups: Floats) -> Mask:
    """Which columns' group means differ only because groups lack rows, as for a visit's dummy.

    Among the largest groups, such means follow from the columns ``of_groups``, which are constant
    in each. They show dropout, which the test of sizes is for. To adjust for them would bias the
    effect of a treatment that causes it.
    """
    blocks = rows.blocks
    largest = np.flatnonzero(blocks.sizes == blocks.sizes.max())
    predictors = np.vstack([np.ones(len(largest)), of_groups[:, largest]])
    if len(largest) < len(predictors) + _SPARE_GROUPS:
        return np.zeros(len(means), dtype=bool)
    complete_means = means[:, largest]
    coefs, *_ = np.linalg.lstsq(predictors.T, complete_means.T, rcond=None)
    # The columns are standardised, so a remainder is judged beside a column of ones.
    return ~_varies(complete_means - coefs.T @ predictors, predictors[0])


def _informative_sizes(rows: CheckedRows, regression: Regression) -> Finding | None:
    """The logarithm of a group's size should say nothing of its level."""
    sizes = rows.blocks.sizes
    if not np.ptp(sizes):
        return None
    log_sizes = np.log(sizes)
    centred = log_sizes - weighted_mean(log_sizes, rows.group_weights)
    omitted = regression.most_needed(centred[None], np.ones(rows.blocks.n_rows))
    if omitted is None:
        return None
    advice = (
        f"Groups with more rows lie {'higher' if omitted.slope > 0 else 'lower'}, and they count "
        "for more, so the fit is not that of the average group. Add the logarithm of the size as a "
        f"covariate, less its mean over the groups; the sizes are data.groupby({rows.factor!r})"
        ".transform('size'). But if the sizes come from dropout in a trial, leave them out, since "
        "the treatment may affect them. The fit is then right only if dropping out depends on "
        "nothing but earlier values and the covariates."
    )
    test = omitted.test
    return Finding("informative sizes", test.statistic, test.p_value, advice, omitted.bias)


def _informative_weights(rows: CheckedRows, regression: Regression) -> Finding | None:
    """Within a group, a row's weight should say nothing of its error."""
    weights = rows.blocks.weights
    if weights is None:
        return None
    relative = weights / rows.row_weights
    if not _varies(relative - 1, relative):
        return None
    omitted = regression.most_needed(np.ones((1, rows.blocks.n_groups)), relative - 1)
    if omitted is None:
        return None

    # The effects are off by the difference between their rows' weighted and plain mean errors.
    (differences,) = rows.group_means(relative * (relative - 1)[None])
    shifts = omitted.slope * rows.by_row(differences)
    advice = (
        "Within groups, the weights depend on the response, so each group's rows misplace its "
        "effects. Add the variables that decided the sampling as covariates, or fit the quantiles "
        "of all groups together with LaplaceQuantileRegressor and these weights, and pass groups= "
        "to its summary."
    )
    test = omitted.test
    bias = rows.bias_from(shifts)
    return Finding("informative weights", test.statistic, test.p_value, advice, bias)


def _spread_with_level(rows: CheckedRows, residuals: Floats) -> Finding | None:
    """The distance between two neighbouring rows should not depend on the mean of the others.

    The two have no error in common, so skewed errors do not pass for a changing spread.
    """
    blocks = rows.blocks
    n_others = rows.by_row(blocks.sizes - 2)
    first = np.flatnonzero(rows.has_next() * (n_others[:-1] > 0))
    second = first + 1
    groups = blocks.codes[first]
    weights = rows.group_weights[groups]

    differences = residuals[first] - residuals[second]
    distances = np.abs(differences) / np.sqrt(rows.stds[first] ** 2 + rows.stds[second] ** 2)
    others_totals = blocks.sum_rows(residuals)[groups] - residuals[first] - residuals[second]
    levels = others_totals / n_others[first]
    if not distances.any() or not np.ptp(levels):
        return None

    distances = np.minimum(distances / weighted_mean(distances, weights), _FARTHEST)
    distances -= weighted_mean(distances, weights)
    levels -= weighted_mean(levels, weights)
    levels = np.clip(levels / np.sqrt(weighted_mean(levels**2, weights)), -_FARTHEST, _FARTHEST)
    scores = np.bincount(groups, weights * distances * levels, blocks.n_groups)
    test = strongest(np.array([scores], float), two_sided=True)

    # The spread changes by this share for each standard deviation of the level. Pooling groups of
    # such spreads moves a quantile by about its square, in units of s(x).
    change = scores.sum() / weights.sum()
    remedy = "Model the logarithm of a positive response, as in np.log(y) ~ x, or its square root."
    if change < 0:
        remedy = "If the response has an upper bound, model its logit, or the log of its distance."
    advice = (
        f"Groups that lie higher have a {'larger' if change > 0 else 'smaller'} spread, so their "
        f"effects do not shift all quantiles alike. {remedy}"
    )
    bias = rows.bias_from(change**2 * rows.stds)
    return Finding("spread with level", test.statistic, test.p_value, advice, bias)

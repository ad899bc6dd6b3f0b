"""Tests on the residuals about each group's own line: for a missing slope, and for serial errors.

They use only the direction of a group's residuals, so neither a wild value nor a group with a large
spread can decide them.
"""

import math
from typing import NamedTuple

import numpy as np

from lqreg._design.blocks import Blocks
from lqreg._effects.checks.finding import Finding, strongest
from lqreg._effects.checks.rows import NEGLIGIBLE, CheckedRows, inverse_gram
from lqreg._typing import Floats, Indices

_MOST_CORRELATION = 0.95  # the estimate is a single step from zero, and may overshoot


class Within(NamedTuple):
    """What is left in each group, in units of s(x), once its own effects are fitted."""

    basis: Floats  # b: in each group, orthonormal columns that span Z / s, or zeros
    df: Floats  # f, each group's rows less its effects; 0 if it can show no pattern
    errors: Floats  # ẽ, of length 1 in each group
    columns: Floats  # x̃, before they are scaled to length 1
    inverse_lengths: Floats  # by which they are, or 0 in a group where the column does not vary
    varying: Indices  # the columns of the design that those are


def within_findings(rows: CheckedRows) -> list[Finding]:
    """None, unless some group has two rows more than it has effects."""
    within = _within(rows)
    if not within.df.any():
        return []
    findings = [_serial_correlation(rows, within)]
    if len(within.varying):
        findings.insert(0, _varying_slope(rows, within))
    return findings


class Remainders(NamedTuple):
    """Columns in units of s(x), less their projection on a basis in each group."""

    values: Floats
    wholes: Floats  # each group's sum of squares before the projection: (columns, groups)

    def inverse_lengths(self, blocks: Blocks) -> Floats:
        """What scales each group's values to length 1, or 0 if they are the wholes' rounding."""
        squares = blocks.sum_squares(self.values)
        is_real = squares > NEGLIGIBLE * self.wholes
        return np.asarray(1 / np.sqrt(np.where(is_real, squares, np.inf)))


def _without(rows: CheckedRows, basis: Floats, columns: Floats) -> Remainders:
    blocks = rows.blocks
    values = np.divide(columns, rows.stds, order="C")
    wholes = blocks.sum_squares(values)
    for b in basis:
        blocks.subtract_multiples(values, blocks.sum_products(values, b), b)
    return Remainders(values, wholes)


def _within(rows: CheckedRows) -> Within:
    blocks = rows.blocks

    # Gram and Schmidt's process, in all groups at once.
    basis = np.zeros(rows.Z.shape)
    ranks = np.zeros(blocks.n_groups)
    for k, z in enumerate(rows.Z):
        remainder = _without(rows, basis[:k], z[None])
        (inverse_lengths,) = remainder.inverse_lengths(blocks)
        basis[k] = remainder.values * rows.by_row(inverse_lengths)
        ranks += inverse_lengths > 0

    design = _without(rows, basis, rows.X[: len(rows.terms)])
    inverse_lengths = design.inverse_lengths(blocks)
    varying = np.flatnonzero(inverse_lengths.any(axis=1))
    X = design.values[varying]

    # The slopes are fitted again within groups, so that a bias in them leaves no pattern.
    residuals = _without(rows, basis, rows.residuals[None])
    (errors,) = residuals.values
    slopes = inverse_gram(X, rows.row_weights) @ (X @ (rows.row_weights * errors))
    errors -= slopes @ X
    (to_unit_errors,) = residuals.inverse_lengths(blocks)
    errors *= rows.by_row(to_unit_errors)

    df = blocks.sizes - ranks
    shows_pattern = (df >= 2) & (to_unit_errors > 0)
    return Within(basis, df * shows_pattern, errors, X, inverse_lengths[varying], varying)


def _varying_slope(rows: CheckedRows, within: Within) -> Finding:
    """Without a slope of its own, the squared cosine of a group's ẽ and x̃ has the mean 1 / f."""
    products = rows.blocks.sum_products(within.columns, within.errors)
    squared_cosines = (products * within.inverse_lengths) ** 2
    varies = within.inverse_lengths > 0
    weights = rows.group_weights * (within.df > 0) * varies
    scores = weights * (within.df * squared_cosines - 1)
    test = strongest(scores, two_sided=False)

    # The slopes make up this share of the variance that the model takes for the errors'.
    most_score = weights[test.position] @ (within.df - 1)
    share = min(max(scores[test.position].sum(), 0) / (most_score or 1), 1)
    excess_stds = rows.stds * (1 - math.sqrt(1 - share))
    # Unless slopes and levels are uncorrelated, the excess grows along the column. It is taken to
    # double in one standard deviation, which is 1 / √n of x̃.
    to_deviations = within.inverse_lengths[test.position] * np.sqrt(rows.blocks.sizes)
    excess_stds *= 1 + within.columns[test.position] * rows.by_row(to_deviations)

    term = rows.terms[within.varying[test.position]]
    advice = (
        f"The slope of {term!r} differs between groups, and the model takes that for error. Add it "
        f"to the random effects, as in (1 + {term} | {rows.factor})."
    )
    bias_per_q = rows.bias_from(excess_stds)
    return Finding("varying slope", test.statistic, test.p_value, advice, bias_per_q=bias_per_q)


def _serial_correlation(rows: CheckedRows, within: Within) -> Finding:
    """With independent errors, neighbours' products ẽᵢ ẽⱼ have the mean -bᵢ·bⱼ / f."""
    has_next = rows.has_next()
    products = has_next * within.errors[:-1] * within.errors[1:]
    overlaps = has_next * (within.basis[:, :-1] * within.basis[:, 1:]).sum(axis=0)
    df = within.df
    weights = rows.group_weights * (df > 0)
    group_products = rows.blocks.sum_rows(np.append(products, 0))
    group_overlaps = rows.blocks.sum_rows(np.append(overlaps, 0))
    scores = weights * (df * group_products + group_overlaps)
    test = strongest(scores[None], two_sided=True)

    # A correlation φ between neighbours raises a group's score by about φ (f - 1)² / (f + 2).
    sensitivity = weights @ ((df - 1) ** 2 / (df + 2))
    phi = float(np.clip(scores.sum() / sensitivity, -_MOST_CORRELATION, _MOST_CORRELATION))
    # The mean correlation of two of a group's n rows is the share of the errors' variance that
    # passes for effects.
    n = rows.blocks.n_rows / rows.blocks.n_groups
    share = 2 * phi / (max(n, 2) * (1 - phi) + 2 * phi)
    missing_stds = rows.stds * (1 / math.sqrt(1 - share) - 1)

    advice = (
        f"Neighbouring rows of a group have correlated errors (about {phi:.2f}), so the model "
        "misjudges how much of the spread is the effects'. If groups have trends of their own, add "
        f"them, as in (1 + time | {rows.factor}). Otherwise read the slopes near the median, or "
        "fit the quantiles of all groups together with LaplaceQuantileRegressor, and pass groups= "
        "to its summary."
    )
    bias_per_q = -rows.bias_from(missing_stds)
    return Finding(
        "serial correlation", test.statistic, test.p_value, advice, bias_per_q=bias_per_q
    )

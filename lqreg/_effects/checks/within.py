"""Tests on the residuals about each group's own line: for a missing slope, and for serial errors.

They use only the direction of a group's residuals, so neither a wild value nor a group with a large
spread can decide them.
"""

import math
from typing import NamedTuple

import numpy as np

from lqreg._effects.checks.finding import Finding, strongest
from lqreg._effects.checks.rows import NEGLIGIBLE, CheckedRows, least_squares
from lqreg._typing import Floats, Indices

_MOST_CORRELATION = 0.95  # the estimate is a single step from zero, and may overshoot


class Within(NamedTuple):
    """What is left in each group, in units of s(x), once its own effects are fitted."""

    basis: Floats  # b: in each group, orthonormal columns that span Z / s, or zeros
    df: Floats  # f, each group's rows less its effects; 0 if it can show no pattern
    errors: Floats  # ẽ, of length 1 in each group
    columns: Floats  # x̃, likewise, or 0 in a group where the column does not vary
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


def _without(rows: CheckedRows, basis: Floats, values: Floats) -> Floats:
    """The values less their projection on the basis, in each group."""
    for b in basis:
        values = values - b * rows.by_row(rows.blocks.sum_rows(values * b))
    return values


def _unit_length(rows: CheckedRows, remainders: Floats, wholes: Floats) -> Floats:
    """In each group, the remainders scaled to length 1, or 0 if they are the wholes' rounding."""
    squares = rows.blocks.sum_rows(remainders**2)
    is_real = squares > NEGLIGIBLE * rows.blocks.sum_rows(wholes**2)
    lengths = np.sqrt(np.where(is_real, squares, np.inf))
    return np.asarray(remainders / rows.by_row(lengths))


def _within(rows: CheckedRows) -> Within:
    # Gram and Schmidt's process, in all groups at once.
    basis = np.zeros_like(rows.Z)
    for k, z in enumerate(rows.Z / rows.stds):
        basis[k] = _unit_length(rows, _without(rows, basis[:k], z), z)
    ranks = rows.blocks.sum_rows((basis**2).sum(axis=0)).round()

    scaled_X = rows.X[: len(rows.terms)] / rows.stds
    X = _without(rows, basis, scaled_X)
    columns = _unit_length(rows, X, scaled_X)
    varying = np.flatnonzero(columns.any(axis=1))
    X = X[varying]

    # The slopes are fitted again within groups, so that a bias in them leaves no pattern.
    scaled_residuals = rows.residuals / rows.stds
    errors = _without(rows, basis, scaled_residuals)
    errors -= least_squares(X, X * rows.by_row(rows.group_weights), errors) @ X
    errors = _unit_length(rows, errors, scaled_residuals)

    df = rows.blocks.sizes - ranks
    shows_pattern = (df >= 2) & (rows.blocks.sum_rows(errors**2) > 0)
    return Within(basis, df * shows_pattern, errors, columns[varying], varying)


def _varying_slope(rows: CheckedRows, within: Within) -> Finding:
    """Without a slope of its own, the squared cosine of a group's ẽ and x̃ has the mean 1 / f."""
    squared_cosines = rows.blocks.sum_rows(within.columns * within.errors) ** 2
    varies = rows.blocks.sum_rows(within.columns**2) > 0
    weights = rows.group_weights * (within.df > 0) * varies
    scores = weights * (within.df * squared_cosines - 1)
    test = strongest(scores, two_sided=False)

    # The slopes make up this share of the variance that the model takes for the errors'.
    most_score = weights[test.position] @ (within.df - 1)
    share = min(max(scores[test.position].sum(), 0) / (most_score or 1), 1)
    excess_stds = rows.stds * (1 - math.sqrt(1 - share))
    # Unless slopes and levels are uncorrelated, the excess grows along the column. It is taken to
    # double in one standard deviation, which is 1 / √n of x̃.
    excess_stds *= 1 + within.columns[test.position] * np.sqrt(rows.by_row(rows.blocks.sizes))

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

"""The sandwich of a design with a dummy for each of many small sets of rows, as in a short panel.

Each dummy's coefficient puts the fit through one of its rows, the *anchor*. Those rows have no
residual and say nothing of the other coefficients β, yet in Powell's sandwich they would fill the
kernel. So the dummies are profiled out. With x the other columns:

- The anchor's slope of the loss is whatever makes the slopes a of its dummy's rows sum to zero.
- The score of β is Σ w a (x - x̄), where x̄ is the mean over the dummy's rows.
- When a change in β takes a row past its anchor, the two swap slopes. So the bread of β is
  Σ w K(r) |a - a₀| (x - x₀)(x - x₀)', where a₀ and x₀ are the anchor's.

A dummy with several rows on the fit has them all as anchors, so that rounding does not choose among
them. They share the balancing slope, and x₀ is their mean.

A "dummy" is any of a set of columns that share no row. Its values z need not be 1.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from lqreg._design.linalg import gram_root
from lqreg._design.scaling import Scaling
from lqreg._design.sparse import SparseDesign, product
from lqreg._input.sample import Sample
from lqreg._solvers.sparse import anchors
from lqreg._typing import Floats, Indices
from lqreg.inference import _density
from lqreg.inference._sandwich import loss_slopes, small_sample_factor, solve_bread
from lqreg.inference._sparse_sandwich import SparseSandwich, sparse_df

# Powell's sandwich holds while each dummy has about this many rows between τ - h and τ + h.
_WINDOW_ROWS_A_DUMMY = 4


class Profile(NamedTuple):
    """The parts of the sandwich, in a ``SparseDesign``'s units. All matrices are sparse."""

    rest_scores: Any  # each unit's Σ w a x
    dummy_scores: Any  # each unit's Σ w a z
    means: Any  # x̄, with a row for each dummy
    near_rows: Indices  # those that the kernel reaches, in the design's order
    rest_bread_root: Any  # sqrt(w K(r) |a - a₀|) (x - x₀) at those rows
    dummy_bread_root: Any  # sqrt(w K(r)) z at those rows
    codes: Indices  # each row's unit, in the design's order
    inflation: float  # the small-sample factor


def crowded_design(sample: Sample, scaling: Scaling, tau: float) -> SparseDesign | None:
    """The columns that ``scaling`` keeps, if they hold too many dummies for Powell's sandwich."""
    n_rows = len(sample.y)
    too_many = max(_density.rows_in_window(n_rows, tau) / _WINDOW_ROWS_A_DUMMY, _density.MANY_COEFS)
    if len(scaling.columns) < too_many:
        return None
    # Of columns that share no row, at most one fills more than half of the rows.
    n_filled = (sample.X != 0).sum(axis=0)
    if np.count_nonzero(n_filled <= n_rows / 2) + 1 < too_many:
        return None
    X = sample.X[:, scaling.columns] if len(scaling.aliased) else sample.X
    design = SparseDesign.of(X, scaling.intercept)
    has_all_columns = design.scaling.n_coefs == scaling.n_coefs
    return design if has_all_columns and len(design.block_columns) >= too_many else None


def profile(
    design: SparseDesign, sample: Sample, residuals: Floats, tau: float, y_scale: float
) -> Profile | None:
    """The sandwich's parts, from the residuals of an exact fit; None if all of those are zero."""
    n_rows, n_rest = design.rest.shape
    n_dummies = len(design.block_columns)
    weights = np.ones(n_rows)
    if sample.weights is not None:
        # A sandwich does not depend on their unit, and in this one their squares stay in range.
        weights = sample.weights[design.order] / sample.weights.max()
    # Units keep the data's numbers, whatever the design's order.
    codes = design.order if sample.codes is None else sample.codes[design.order]

    # A dummy's best coefficient may be any in an interval. Move it to the end where its anchor is.
    residuals = residuals[design.order]
    to_anchor = design.shares_of(anchors(design, residuals, weights, tau))
    residuals = residuals - to_anchor @ residuals
    on_fit = _density.rows_on_fit(residuals, y_scale)
    if len(on_fit) == n_rows:
        return None

    dummy_columns = _dummy_columns(design)
    z = design.block_times(np.ones(n_dummies))  # 0 at a row without a dummy
    anchor_weights = np.zeros(n_rows)
    anchor_weights[on_fit] = weights[on_fit]

    # The weighted slopes w a. The anchors' a move in proportion to z, until Σ w a z = 0.
    slopes = weights * loss_slopes(residuals, on_fit, tau)
    excess = design.block_sums(slopes) / design.block_sums(anchor_weights * z)
    slopes -= anchor_weights * design.block_times(excess)

    kernel = _density.kernel_densities(
        residuals, weights, on_fit, n_rest + n_dummies, tau, y_scale, is_crowded=True
    )
    swaps = _swapped_slopes(design, slopes, weights, anchor_weights, tau)
    anchor_means = _dummy_means(design, anchor_weights)
    near_dummies = dummy_columns[kernel.rows]
    differences = design.rest[kernel.rows] - near_dummies @ anchor_means

    # Row i has its slope in the row of its unit, so a product sums the scores within units.
    shape = (codes.max() + 1, n_rows)
    unit_slopes = sparse.csc_array((slopes, codes, np.arange(n_rows + 1)), shape).tocsr()

    return Profile(
        rest_scores=unit_slopes @ design.rest,
        dummy_scores=unit_slopes @ dummy_columns,
        means=_dummy_means(design, weights),
        near_rows=kernel.rows,
        rest_bread_root=_scaled_rows(differences, np.sqrt(kernel.values * swaps[kernel.rows])),
        dummy_bread_root=_scaled_rows(near_dummies, np.sqrt(kernel.values)),
        codes=codes,
        inflation=_inflation(design, codes),
    )


def root_beside_dummies(parts: Profile) -> Floats:
    """A square root of the covariance of β alone. It needs no dense matrix over the dummies."""
    # The units' scores are S - D x̄. With rows as units that is far less sparse than its terms, so
    # the meat is multiplied out: S'S - S'D x̄ - x̄' D'S + x̄' D'D x̄.
    rest, dummy, means = parts.rest_scores, parts.dummy_scores, parts.means
    cross = product(rest.T @ dummy, means)
    of_means = product(means.T, (dummy.T @ dummy) @ means)
    meat = product(rest.T, rest) - cross - cross.T + of_means
    bread = product(parts.rest_bread_root.T, parts.rest_bread_root)
    return solve_bread(bread, gram_root(meat)) * parts.inflation


def influences_beside_dummies(parts: Profile) -> Floats:
    """A root of the same covariance that has a row for each unit."""
    scores = parts.rest_scores - parts.dummy_scores @ parts.means
    bread = product(parts.rest_bread_root.T, parts.rest_bread_root)
    return solve_bread(bread, scores.toarray()) * parts.inflation


def sandwich_with_dummies(
    parts: Profile, design: SparseDesign, scaling: Scaling, n_threads: int
) -> SparseSandwich:
    """The sandwich of every coefficient in the table. ``design`` is from ``crowded_design``.

    The fit x β + z α equals (x - z x̄) β + z γ, for γ = α + x̄ β. In β and γ the bread is block
    diagonal, and that of γ is Powell's.
    """
    n_dummies, n_rest = parts.means.shape
    # The scores of β are S - D x̄, and those of γ are D.
    rest_scores = parts.rest_scores - parts.dummy_scores @ parts.means
    scores = sparse.hstack([rest_scores, parts.dummy_scores], format="csr")

    # l' B⁻¹, a block at a time. With γ fixed, a change in β moves α by -x̄ times itself.
    reported = _reported_map(design, scaling)
    directions = np.zeros(reported.shape, order="F")  # as the products with sparse matrices read it
    along_rest = reported @ np.vstack([np.eye(n_rest), -parts.means.toarray()])
    rest_bread = product(parts.rest_bread_root.T, parts.rest_bread_root)
    directions[:, :n_rest] = solve_bread(rest_bread, along_rest) * parts.inflation

    root = parts.dummy_bread_root
    dummy_bread = np.bincount(root.indices, root.data**2, minlength=n_dummies)
    is_of_dummy = reported.col >= n_rest
    rows = reported.row[is_of_dummy]
    columns = reported.col[is_of_dummy]
    along_dummies = reported.data[is_of_dummy]
    directions[rows, columns] = along_dummies / dummy_bread[columns - n_rest] * parts.inflation

    bread_root = _block_diagonal(parts.rest_bread_root, parts.dummy_bread_root)
    term_rows = np.tile(parts.near_rows, 2)
    df = sparse_df(scores, directions, bread_root, term_rows, parts.codes, n_threads)
    return SparseSandwich(scores, directions, df)


def _reported_map(design: SparseDesign, scaling: Scaling) -> Any:
    """The map from the design's coefficients to the table's, which has aliased ones too.

    It is a list of entries, none of which is repeated.
    """
    n_intercepts = int(scaling.intercept)
    # The design puts the dummies last, where its scaling has the columns in their own order.
    in_design = np.concatenate([design.rest_columns, design.block_columns])
    shape = (n_intercepts + len(scaling.scale), n_intercepts + len(in_design))

    # βⱼ = θⱼ / scaleⱼ
    rows = n_intercepts + scaling.columns[in_design]
    columns = n_intercepts + np.arange(len(in_design))
    values = 1 / design.scale[in_design]
    if scaling.intercept:
        # β₀ = θ₀ - Σ centerⱼ βⱼ
        rows = np.concatenate([np.zeros(shape[1], np.intp), rows])
        columns = np.concatenate([np.arange(shape[1]), columns])
        values = np.concatenate([[1], -design.center[in_design] * values, values])
    return sparse.coo_array((values, (rows, columns)), shape)


def _block_diagonal(first: Any, second: Any) -> Any:
    """Of two matrices of compressed rows. scipy's ``block_diag`` takes five times as long."""
    height, width = first.shape
    values = np.concatenate([first.data, second.data])
    columns = np.concatenate([first.indices, second.indices + width])
    bounds = np.concatenate([first.indptr, second.indptr[1:] + np.intp(first.nnz)])
    shape = (height + second.shape[0], width + second.shape[1])
    return sparse.csr_array((values, columns, bounds), shape)


def _dummy_columns(design: SparseDesign) -> Any:
    """The values z, as a matrix of rows by dummies."""
    n_rows = len(design.order)
    # Each of the block's rows has one entry, and the later rows have none.
    bounds = np.minimum(np.arange(n_rows + 1), len(design.block_values))
    compressed = (design.block_values, design.block.codes, bounds)
    return sparse.csr_array(compressed, (n_rows, len(design.block_columns)))


def _dummy_means(design: SparseDesign, weights: Floats) -> Any:
    """Σ w z x / Σ w z² for each dummy, which for a true one is the weighted mean of x."""
    z = design.block_values
    weighted_z = weights[: len(z)] * z
    compressed = (weighted_z, np.arange(len(z)), design.block.offsets)
    shape = (len(design.block_columns), len(design.order))
    totals = sparse.csr_array(compressed, shape) @ design.rest
    return _scaled_rows(totals, 1 / design.block_sums(weighted_z))


def _scaled_rows(matrix: Any, factors: Floats) -> Any:
    """Compressed rows times their factors, in place."""
    matrix.data *= np.repeat(factors, np.diff(matrix.indptr))
    return matrix


def _swapped_slopes(
    design: SparseDesign, slopes: Floats, weights: Floats, anchor_weights: Floats, tau: float
) -> Floats:
    """How far each row's slope a moves as the row passes its anchor; 1 for a row without a dummy.

    It moves towards its value on the other side of the fit, which is 1 away. The anchor's moves
    the other way to keep Σ w a z = 0, and stops it on reaching τ or τ - 1. With equal weights,
    that makes the move |a - a₀|.
    """
    with_dummy = slice(len(design.block_values))
    z = design.block_values
    a = slopes[with_dummy] / weights[with_dummy]

    # How far each dummy's anchors can raise Σ w a z, and how far they can lower it.
    anchor_sizes = anchor_weights[with_dummy] * np.abs(z)
    raising_moves = np.where(z > 0, tau - a, a - (tau - 1))
    room_to_raise = design.block.sum_rows(anchor_sizes * raising_moves)
    room_to_lower = design.block.sum_rows(anchor_sizes * (1 - raising_moves))

    # A row above the fit has the slope τ, which falls.
    row_falls = a > tau - 0.5
    lowers_sum = row_falls == (z > 0)
    dummy_of_row = design.block.codes
    room = np.where(lowers_sum, room_to_raise[dummy_of_row], room_to_lower[dummy_of_row])

    moves = np.ones(len(slopes))
    moves[with_dummy] = np.clip(room / (weights[with_dummy] * np.abs(z)), 0, 1)
    return moves


def _inflation(design: SparseDesign, codes: Indices) -> float:
    """The small-sample factor: that of β over the units, times that of the dummies.

    A dummy inside one unit takes nothing from the variation between units. Any other uses up one
    of its *cells*, which are its rows in each of the units.
    """
    n_units = codes.max() + 1
    cell_of_row = design.block.codes.astype(np.int64) * n_units + codes[: len(design.block_values)]
    cell_of_row.sort()
    cells = cell_of_row[np.diff(cell_of_row, prepend=-1) > 0]  # several times quicker than unique
    cells_of_dummy = np.bincount((cells // n_units).astype(np.intp))
    n_across_units = int(np.count_nonzero(cells_of_dummy > 1))
    of_dummies = small_sample_factor(max(len(cells), 1), n_across_units)
    return small_sample_factor(n_units, design.rest.shape[1]) * of_dummies

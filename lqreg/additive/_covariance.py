"""The covariance of a quantile's curve: a sandwich over all three fits, plus the bias of smoothing.

The curve's error is linear in the scores of the mean, of the scale and of the convex step. Each is
a sum of b times a number over the rows, less a penalty's pull. The sums over independent units
give the sandwich. The pull is P times a true coefficient, whose prior variance is P⁻¹; so each
penalty adds the rows √P to the covariance's root. The symbols are those of docs/methods/smooths.md.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from lqreg._design.linalg import gram_root
from lqreg._errors.mixture import RowMixtures
from lqreg._typing import Floats
from lqreg.additive._basis import Basis, raw_gram
from lqreg.additive._departure import Search
from lqreg.additive._location_scale import LocationScale, Rows
from lqreg.additive._penalised import penalised_inverse
from lqreg.additive._quantile import SCALE_ACCURACY, Curve, Target
from lqreg.additive._variances import block_sums
from lqreg.inference._sandwich import small_sample_factor

ENOUGH_GROUPS = 20  # for their own scores to estimate a variance
_BREAD_WIDTH = 2.0  # times the kernel's: a density needs more rows than a quantile does
_POOLED_ROWS = 4.0  # beyond the quantile, that the mean density counts as in each row's own
_LEAST_DATA_SHARE = 0.05
_FEWEST_DF = 2.0
_LEAST_DENSITY = 1e-6
_RIDGE = 1e-9  # of a gram matrix's diagonal, for basis functions that no row meets
_CHUNK_CELLS = 1_000_000


def is_clustered(rows: Rows) -> bool:
    """Whether the sandwich's units are the groups. Otherwise they are the rows."""
    return rows.grouped and rows.design.blocks.n_groups >= ENOUGH_GROUPS


class Stage(NamedTuple):
    """One of the three fits. The curve moves by ``effect @ Σ score b``, in that fit's basis."""

    basis: Basis
    scores: Floats
    effect: Floats
    precisions: Floats  # P


class Influences:
    """The rows of a root of the covariance of a curve's working coefficients."""

    def __init__(
        self, rows: Rows, first_step: LocationScale, target: Target, curve: Curve, search: Search
    ) -> None:
        self.rows = rows
        basis = rows.basis
        weights = rows.weights
        errors = target.errors
        stds = errors.stds
        mean = first_step.mean
        departure = curve.departure
        tau = search.tau

        # The convex step's scores, and its bread H.
        q = (basis.curve(curve.coefs) - errors.means) / stds
        psi = tau - errors.laws(departure.bandwidth).mixtures.distribution(q, search.n_threads).cdf
        widened = errors.laws(_BREAD_WIDTH * departure.bandwidth).mixtures
        densities = _densities(widened, q, weights, search)
        loss_weights = departure.loss_weights
        scores = loss_weights * psi / stds
        bread = basis.gram(loss_weights * densities / stds**2)
        precisions = departure.working.precisions
        inverse = penalised_inverse(bread, precisions)  # M

        # ρ, the share of the quantile that a row's own value decides. Noise leaves the rest to the
        # fitted law, which is as uncertain as its e_τ s is.
        data_share = 1.0
        if errors.mixtures is not None:
            data_share = np.average(psi**2, weights=weights) / (tau * (1 - tau))
            data_share = float(np.clip(data_share, _LEAST_DATA_SHARE, 1))
        from_start = inverse @ (np.diag(precisions) + (1 - data_share) * bread)

        # e_τ makes the scores sum to zero along the scale's curve π, and so makes up for any part
        # of the scale's error along π.
        pi = target.scale.coefs
        along_scale = np.outer(pi, pi) / (pi @ bread @ pi or 1)
        of_scores = inverse + from_start @ along_scale / data_share
        across_scale = np.eye(basis.size) - along_scale @ bread

        # K = H G₀⁻¹ G is how the scores fall as the mean rises, where G₀ is G without the effects.
        gram = basis.gram(weights / stds**2)
        inverse_gram = penalised_inverse(gram, _RIDGE * gram.diagonal())
        per_gram = bread @ inverse_gram
        in_mean = np.eye(basis.size) - of_scores @ per_gram @ mean.fit.information
        of_mean_scores = in_mean @ mean.fit.covariance

        # A change in log s changes s by s times as much, and π follows by its own least squares.
        scale_basis = rows.scale_basis
        cross = raw_gram(basis.rows, weights / (SCALE_ACCURACY**2 * stds))
        in_log_scale = target.scale.covariance @ basis.to_raw.T @ cross @ scale_basis.to_raw
        in_scale = curve.error_quantile * from_start @ across_scale @ in_log_scale
        scale_fit = first_step.scale
        of_scale_scores = in_scale @ scale_fit.fit.covariance

        self.df = _bread_df(weights * densities, weights)
        mean_slopes = mean.left_out.slopes
        mean_scores = rows.block_weights * mean_slopes
        self.from_model = np.empty((0, basis.size))
        if rows.grouped and not is_clustered(rows):
            # The mean's scores take their variance G from the model. What they do not explain of
            # the convex step's is independent between rows.
            of_both = of_mean_scores + of_scores @ per_gram
            # Maximum likelihood overlooks that the columns which vary between groups use some up.
            within_shares = (inverse_gram @ mean.fit.information).diagonal()[: basis.n_linear]
            n_between = round(float(np.clip(1 - within_shares, 0, 1).sum()))
            n_levels = _fewest_levels(rows)
            inflation = small_sample_factor(n_levels, n_between)
            self.df = min(self.df, max(n_levels - n_between, _FEWEST_DF))
            self.from_model = inflation * gram_root(mean.fit.information) @ of_both.T
            scores = scores - loss_weights * densities * mean_slopes
            mean_scores = np.zeros(len(scores))

        self.stages = [
            Stage(basis, scores, of_scores, precisions),
            Stage(basis, mean_scores, of_mean_scores, mean.fit.precisions),
            Stage(scale_basis, scale_fit.scores, of_scale_scores, scale_fit.fit.precisions),
        ]

    def chunks(self, combinations: Floats) -> Iterator[Floats]:
        """The root's rows, a few at a time, for some combinations (rows) of the coefficients.

        The units come first. The rows mean the same at every quantile, so that the roots of
        several can stand side by side.
        """
        raw_rows = self.rows.basis.rows
        n_rows = raw_rows.shape[0]
        offsets = np.arange(n_rows + 1, dtype=np.intp)
        if is_clustered(self.rows):
            offsets = self.rows.design.blocks.offsets
        n_units = len(offsets) - 1
        inflation = small_sample_factor(n_units, self.rows.basis.n_linear)
        maps = [
            inflation * stage.basis.to_raw @ (combinations @ stage.effect).T
            for stage in self.stages
        ]

        units_a_chunk = _CHUNK_CELLS // max(len(combinations), 1) + 1
        for first in range(0, n_units, units_a_chunk):
            bounds = offsets[first : first + units_a_chunk + 1]
            own_rows = slice(bounds[0], bounds[-1])
            chunk: sparse.csr_array = raw_rows if n_units <= units_a_chunk else raw_rows[own_rows]
            influences = np.zeros((len(bounds) - 1, len(combinations)))
            for stage, to_combinations in zip(self.stages, maps, strict=True):
                sums = block_sums(chunk, bounds - bounds[0], stage.scores[own_rows])
                influences += sums @ to_combinations
            yield influences

        yield self.from_model @ combinations.T
        for stage in self.stages:
            yield (combinations @ stage.effect * np.sqrt(stage.precisions)).T

    def root(self) -> Floats:
        """A square R, for which R'R is the covariance of the working coefficients."""
        size = self.rows.basis.size
        covariance = np.zeros((size, size))
        for chunk in self.chunks(np.eye(size)):
            covariance += chunk.T @ chunk
        return gram_root(covariance)


def _densities(mixtures: RowMixtures, q: Floats, weights: Floats, search: Search) -> Floats:
    """Each row's density at the fit.

    It is drawn toward their mean, since with few rows none of some kind may lie near the fit.
    """
    densities = mixtures.distribution(q, search.n_threads).density
    pooled = max(float(np.average(densities, weights=weights)), _LEAST_DENSITY)
    rows_beyond = weights.sum() * search.tau * (1 - search.tau)
    pooled_share = _POOLED_ROWS / (rows_beyond + _POOLED_ROWS)
    return np.asarray(densities + pooled_share * (pooled - densities))


def _bread_df(parts: Floats, weights: Floats) -> float:
    """Satterthwaite's degrees of freedom of a standard error, for the few rows that make its bread.

    If a row has the share b of the bread in place of its share w of the weight, the log of the
    error has the variance Σ (b - w)². That of a scaled χ has 1 / (2 df).
    """
    surpluses = parts / parts.sum() - weights / weights.sum()
    log_variance = float(surpluses @ surpluses)
    return max(1 / (2 * log_variance), _FEWEST_DF) if log_variance else math.inf


def _fewest_levels(rows: Rows) -> int:
    counts = [factor.count for factor in rows.design.term.factors]
    return min(counts, default=rows.design.blocks.n_groups)

"""The covariance of a quantile's curve: a sandwich over all three fits, plus the bias of smoothing.

The curve's error is linear in the scores of the mean, of the scale and of the convex step. Each is
a sum of b times a number over the rows, less a penalty's pull. The sums over independent units
give the sandwich. The pull is P times a true coefficient, whose prior variance is P⁻¹; so each
penalty adds the rows √P to the covariance's root. The symbols are those of docs/methods/smooths.md.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from lqreg._design.linalg import gram_root
from lqreg._errors.mixture import RowMixtures
from lqreg._loss import weighted_mean
from lqreg._typing import Floats
from lqreg.additive._basis import Basis
from lqreg.additive._departure import Errors, Search
from lqreg.additive._location_scale import LocationScale, Rows
from lqreg.additive._penalised import penalised_inverse
from lqreg.additive._quantile import SCALE_ACCURACY, Curve, Target
from lqreg.inference._sandwich import small_sample_factor

ENOUGH_GROUPS = 20  # for their own scores to estimate a variance
_BREAD_WIDTH = 2.0  # times the kernel's: a density needs more rows than a quantile does
_POOLED_ROWS = 4.0  # beyond the quantile, that the mean density counts as in each row's own
_LEAST_DATA_SHARE = 0.05
_FEWEST_DF = 2.0
_LEAST_DENSITY = 1e-6
_LEAST_NOISE = 1e-8  # of the errors' variance; with less, a row's law simply follows its miss
_RESPONSE_ROWS = 20_000  # enough for a mean of two digits
_RIDGE = 1e-9  # of a gram matrix's diagonal, for basis functions that no row meets
_CHUNK_CELLS = 1_000_000


def is_clustered(rows: Rows) -> bool:
    """Whether the sandwich's units are the groups. Otherwise they are the rows."""
    return rows.grouped and rows.design.blocks.n_groups >= ENOUGH_GROUPS


class Stage(NamedTuple):
    """One of the three fits, in its own basis."""

    basis: Basis
    scores: Floats
    of_scores: Floats  # the curve moves by this times Σ score b
    of_pull: Floats  # and by this times the penalty's pull
    precisions: Floats  # P


class _ConvexStep(NamedTuple):
    """The convex step at its minimum."""

    scores: Floats  # ω w ψ / s
    densities: Floats  # of each row's error, at the fit
    bread: Floats  # H
    data_share: float  # ρ
    response: float  # a

    @classmethod
    def at(
        cls, curve: Curve, rows: Rows, errors: Errors, noise: Floats, search: Search
    ) -> "_ConvexStep":
        """``noise`` is the variance of the error of each row's predicted effects."""
        tau = search.tau
        departure = curve.departure
        q = (rows.basis.curve(curve.coefs) - errors.means) / errors.stds
        mixtures = errors.laws(departure.bandwidth).mixtures
        psi = tau - mixtures.distribution(q, search.n_threads).cdf
        scores = departure.loss_weights * psi / errors.stds

        widened = errors.laws(_BREAD_WIDTH * departure.bandwidth).mixtures
        densities = _densities(widened, q, rows.weights, search)
        bread = rows.basis.gram(departure.loss_weights * densities / errors.stds**2)

        if errors.mixtures is None:
            return cls(scores, densities, bread, data_share=1.0, response=1.0)

        # ρ is the share of the quantile that a row's own value decides. Noise leaves the rest to
        # the fitted law, which is as uncertain as its e_τ s is.
        data_share = weighted_mean(psi**2, rows.weights) / (tau * (1 - tau))
        data_share = float(np.clip(data_share, _LEAST_DATA_SHARE, 1))
        v = noise / errors.stds**2
        response = _response(errors.mixtures, departure.bandwidth, q, v, rows.weights)
        return cls(scores, densities, bread, data_share, response)


@dataclass(frozen=True)
class Influences:
    """The rows of a root of the covariance of a curve's working coefficients."""

    rows: Rows
    stages: list[Stage]
    from_model: Floats  # more rows of the root, for a variance that few groups cannot give
    df: float

    @classmethod
    def of(
        cls, rows: Rows, first_step: LocationScale, target: Target, curve: Curve, search: Search
    ) -> "Influences":
        basis = rows.basis
        noise = first_step.groups.left_out.noise
        step = _ConvexStep.at(curve, rows, target.errors, noise, search)
        precisions = curve.departure.working.precisions
        inverse = penalised_inverse(step.bread, precisions)  # M
        # M (P + (1 - ρ) H), where M H is I - M P.
        shrunk = inverse * precisions
        of_start = step.data_share * shrunk + (1 - step.data_share) * np.eye(basis.size)

        # e_τ makes the scores sum to zero along the scale's curve π, and so makes up for any part
        # of the scale's error along π.
        pi = target.scale.coefs
        bread_pi = step.bread @ pi
        along_scale = of_start @ pi / (pi @ bread_pi or 1)
        of_scores = inverse + np.outer(along_scale, pi) / step.data_share
        across_scale = of_start - np.outer(along_scale, bread_pi)
        scale_stage = _scale_stage(rows, first_step, target, curve.error_quantile * across_scale)

        # a H G₀⁻¹ G is how the scores fall as the mean rises, where G₀ is G without the effects.
        mean = first_step.mean
        gram = SCALE_ACCURACY**2 * target.scale.information  # G₀
        inverse_gram = penalised_inverse(gram, _RIDGE * gram.diagonal())
        made_up = step.response * of_scores @ step.bread @ inverse_gram
        of_mean_scores = mean.fit.covariance - made_up @ mean.fit.smoother.T

        scores = step.scores
        mean_scores = rows.block_weights * mean.left_out.slopes
        from_model = np.empty((0, basis.size))
        df = _bread_df(rows.weights * step.densities, rows.weights)
        if rows.grouped and not is_clustered(rows):
            # The mean's scores take their variance G from the model. What they do not explain of
            # the convex step's is independent between rows.
            n_levels = _fewest_levels(rows)
            n_between = _count_between(inverse_gram, mean.fit.information, basis.n_linear)
            inflation = small_sample_factor(n_levels, n_between)
            from_model = inflation * gram_root(mean.fit.information) @ (of_mean_scores + made_up).T
            df = min(df, max(n_levels - n_between, _FEWEST_DF))
            rates = step.response * curve.departure.loss_weights * step.densities
            scores = scores - rates * mean.left_out.slopes
            mean_scores = np.zeros(len(scores))

        stages = [
            # A true departure is not part of e_τ's noise, so its pull acts through M alone.
            Stage(basis, scores, of_scores, inverse, precisions),
            Stage(basis, mean_scores, of_mean_scores, of_mean_scores, mean.fit.precisions),
            scale_stage,
        ]
        return cls(rows, stages, from_model, df)

    def chunks(self, combinations: Floats | sparse.csr_array) -> Iterator[Floats]:
        """The root's rows, a few at a time, for some combinations (rows) of the coefficients.

        The units come first. The rows mean the same at every quantile, so that the roots of
        several can stand side by side.
        """
        n_rows, n_raw = self.rows.basis.rows.shape
        offsets = np.arange(n_rows + 1, dtype=np.intp)
        if is_clustered(self.rows):
            offsets = self.rows.design.blocks.offsets
        n_units = len(offsets) - 1
        inflation = small_sample_factor(n_units, self.rows.basis.n_linear)
        maps = [
            inflation * stage.basis.raw_coefs((combinations @ stage.of_scores).T)
            for stage in self.stages
        ]

        units_a_chunk = _CHUNK_CELLS // n_raw + 1
        for first in range(0, n_units, units_a_chunk):
            bounds = offsets[first : first + units_a_chunk + 1]
            influences = np.zeros((len(bounds) - 1, combinations.shape[0]))
            for stage, to_combinations in zip(self.stages, maps, strict=True):
                influences += stage.basis.raw_block_sums(bounds, stage.scores) @ to_combinations
            yield influences

        yield self.from_model @ combinations.T
        for stage in self.stages:
            yield (combinations @ stage.of_pull * np.sqrt(stage.precisions)).T

    def root(self) -> Floats:
        """A square R, for which R'R is the covariance of the working coefficients."""
        size = self.rows.basis.size
        covariance = np.zeros((size, size))
        for chunk in self.chunks(sparse.eye_array(size, format="csr")):
            covariance += chunk.T @ chunk
        return gram_root(covariance)


def _scale_stage(rows: Rows, first_step: LocationScale, target: Target, of_pi: Floats) -> Stage:
    """``of_pi`` takes a change in π to the curve's.

    A change in log s changes s by s times as much, and π follows by its own least squares.
    """
    weights = rows.weights / (SCALE_ACCURACY**2 * target.errors.stds)
    cross = rows.basis.cross_gram(rows.scale_basis, weights)
    scale = first_step.scale
    of_scores = of_pi @ target.scale.covariance @ cross @ scale.fit.covariance
    return Stage(rows.scale_basis, scale.scores, of_scores, of_scores, scale.fit.precisions)


def _count_between(inverse_gram: Floats, information: Floats, n_linear: int) -> int:
    """How many fixed columns vary between groups. Maximum likelihood overlooks what they use up."""
    within_shares = (inverse_gram[:n_linear] @ information[:, :n_linear]).diagonal()
    return round(float(np.clip(1 - within_shares, 0, 1).sum()))


def _densities(mixtures: RowMixtures, q: Floats, weights: Floats, search: Search) -> Floats:
    """Each row's density at the fit.

    It is drawn toward their mean, since with few rows none of some kind may lie near the fit.
    """
    densities = mixtures.distribution(q, search.n_threads).density
    pooled = max(weighted_mean(densities, weights), _LEAST_DENSITY)
    rows_beyond = weights.sum() * search.tau * (1 - search.tau)
    pooled_share = _POOLED_ROWS / (rows_beyond + _POOLED_ROWS)
    return np.asarray(densities + pooled_share * (pooled - densities))


def _response(
    mixtures: RowMixtures, bandwidth: float, q: Floats, v: Floats, weights: Floats
) -> float:
    """a, how far the scores follow the rows' misses, as a multiple of how far normal errors' do.

    A miss w has noise of the variance v. As it rises, a component of the variance b² moves at the
    rate b² / v, and the log of its share at (its mean - the mixture's mean) / v. Under normal
    errors, F(q) then falls at the rate F'(q) / (1 + v). Under a sharp peak, it hardly moves.
    """
    some_rows = slice(None, None, len(q) // _RESPONSE_ROWS + 1)
    shares, means, stds = (part[:, some_rows] for part in mixtures)
    v = v[some_rows]
    weights = weights[some_rows] * (v > _LEAST_NOISE)

    widths = np.maximum(stds, bandwidth)
    z = (q[some_rows] - means) / widths
    densities = shares * np.exp(-(z**2) / 2) / (math.sqrt(2 * math.pi) * widths)
    from_mean = means - (shares * means).sum(axis=0)
    falls = (densities * stds**2 - shares * from_mean * special.ndtr(z)).sum(axis=0)
    falls /= np.maximum(v, _LEAST_NOISE)

    total_density = weights @ densities.sum(axis=0)
    if total_density <= _LEAST_DENSITY:
        return 1.0
    return float(weights @ ((1 + v) * falls) / total_density)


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

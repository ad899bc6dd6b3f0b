"""Inference for the additive model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from lqreg._design.blocks import Blocks, in_order
from lqreg._design.factors import Levels
from lqreg._design.sparse import product
from lqreg._effects.design import MixedDesign, MixedParameters, Standardisation
from lqreg._effects.fingerprint import fingerprint
from lqreg._effects.inference import (
    RandomEffectsAdapter,
    effects_facts,
    sandwich_without_effects,
)
from lqreg._effects.resample import Resample
from lqreg._effects.starts import independent_fit
from lqreg._errors.preparation import standardise
from lqreg._input.sample import Sample
from lqreg._model.adapter import (
    NOT_CONVERGED,
    CovarianceRoot,
    ResampleFailure,
    Resampler,
    check_has_groups,
    check_same_data,
)
from lqreg._model.bands import Band, Linearised
from lqreg._process import numerics
from lqreg._storage import stored
from lqreg._typing import Data, Floats, Indices
from lqreg.additive import _quantile
from lqreg.additive._fitted import AdditiveFit
from lqreg.additive._fitting import MOST_STEPS, effective_weights, left_out_rows
from lqreg.additive._penalised import PenalisedModel
from lqreg.additive._quantile import Scores
from lqreg.additive._smooths import as_matrix

_FULL, _SMALL_BASIS = 0.9, 15  # a basis with fewer functions has as many as its values allow


@stored("additive band")
@dataclass(frozen=True)
class AdditiveBand(Band):
    """The smooths' coefficients are not in the table, so the whole variance comes from the fit."""

    fit: AdditiveFit

    def linearise(self, sample: Sample, kind: str) -> Linearised:
        fit, found, first = self.fit, super().linearise(sample, kind), len(self.fit.coefs)
        if len(fit.smoothing):
            roots = fit.cov_root[:, 0] + sample.X @ fit.cov_root[:, 1:first].T
            for smooth, span in zip(fit.smooths, fit.spans(), strict=True):
                roots += (
                    as_matrix(*smooth.rows(sample), smooth.size)
                    @ fit.cov_root[:, first:][:, span].T
                )
            found = Linearised(found.estimate, found.gradient[:, :0], (roots**2).sum(axis=1))
        if kind == "fixed" or not len(fit.groups_):
            return found
        effects = fit.row_effects(sample, fit.positions(sample))
        return Linearised(
            found.estimate + effects.means,
            found.gradient,
            found.latent_variance + effects.variances,
        )

    @property
    def is_linear(self) -> bool:
        return not self.fit.smooths

    def change(self, low: Sample, high: Sample, shares: Any) -> Linearised:
        fit, found = self.fit, super().change(low, high, shares)
        if not len(fit.smoothing):
            return found
        moved = [product(shares, high.X - low.X)]
        for smooth in fit.smooths:
            before, after = (as_matrix(*smooth.rows(rows), smooth.size) for rows in (low, high))
            moved.append(product(shares, after - before))
        gradient = np.hstack(moved)
        variance = ((gradient @ fit.cov_root[:, 1:].T) ** 2).sum(axis=1)
        return Linearised(gradient @ np.r_[fit.coef_, fit.splines[0]], gradient[:, :0], variance)

    def smooth_table(self) -> pd.DataFrame:
        sizes = [smooth.size - 1 for smooth in self.fit.smooths]
        return pd.DataFrame(
            {"edf": list(self.fit.edf_.values()), "max_edf": sizes}, list(self.fit.edf_)
        )

    def smooth_effect(self, name: str, X: Data, confidence: float) -> pd.DataFrame:
        return self.fit.smooth_effect(name, X, confidence)


class AdditiveAdapter(RandomEffectsAdapter):
    title = "Additive quantile regression"
    methods = ("sandwich", "bootstrap")
    root_has_units = False
    fit: AdditiveFit

    def __init__(self, fit: AdditiveFit, sample: Sample) -> None:
        self.grouped, self.penalised = len(fit.groups_) > 0, len(fit.smoothing) > 0
        if self.grouped:
            check_has_groups(sample)
        elif sample.codes is not None and self.penalised:
            raise ValueError(
                "summary needs the same data as the fit, which had no groups. To allow for them, "
                "fit with groups=."
            )
        self.centre = fit.centre(sample)
        check_same_data(
            fit,
            sample,
            fingerprint(sample, self.centre, fit.law.scale, self.grouped),
            fit.fingerprint,
            fit.law.scale,
            1e-8,
        )
        super().__init__(fit, sample)
        design, self.units = standardise(sample, self.scaling, fit.chosen)
        self.design = replace(design, tau=fit.tau, n_threads=1)
        if self.grouped:
            self.allow_methods(design)
        if self.penalised:
            one_factor = self.grouped and not design.term.factors
            self.sandwich_units = (
                "rows, at the calibrated scale",
                self.df
                if one_factor
                else max(len(design.y) - len(design.X) - sum(fit.edf_.values()), 1),
            )
        else:
            self.look_for_ties(sample.y - fit.fixed_part(sample), self.scaling.n_coefs)
        self.start = self.units.to_solver(MixedParameters(fit.coefs, fit.cov_factor, fit.law.scale))

    def covariance_root(self, method: str) -> CovarianceRoot:
        if self.penalised:
            return CovarianceRoot(
                self.scaling.reported(self.fit.cov_root[:, : len(self.fit.coefs)].T).T
            )
        return sandwich_without_effects(
            self.design, self.start.beta, self.units.y_scale * self.scaling.reported_map()
        )

    def resampler(self) -> Resampler:
        fit, design, units, sample = self.fit, self.design, self.units, self.sample
        if not self.penalised:
            return partial(_refit_plain, design, units)
        means, curve = (
            in_order(part - units.y_center, units.order) / units.y_scale
            for part in (self.centre, fit.fixed_part(sample))
        )
        with numerics():
            rows, _ = left_out_rows(
                design,
                means,
                in_order(fit.stds(sample), units.order) / units.y_scale,
                self.start.cov_factor,
            )
            target = _quantile.Target(
                design.y, rows, effective_weights(design), fit.law.components, fit.tau
            )
            scores = target.scores(_quantile.Kernel(*fit.kernel))
            smooths = [smooth.levels(sample, units.order) for smooth in fit.smooths]
        groups = [
            self.start.cov_factor[at, at] for _, at in design.term.structure.parts
        ] * self.grouped
        return partial(
            _refit,
            design,
            units,
            smooths,
            scores,
            curve,
            [*groups, *(fit.smoothing / units.y_scale).reshape(-1, 1, 1)],
        )

    def bands(self) -> list[Band]:
        return [AdditiveBand(self.fit)]

    def facts(self) -> dict[str, str]:
        fit, facts = self.fit, super().facts()
        if self.grouped:
            facts |= effects_facts(
                fit, self.design, "any distribution", "shared by all quantiles", fit.residual_std_
            )
        return facts | {
            smooth.name: f"{fit.edf_[smooth.name]:.1f} of at most {smooth.size - 1} df"
            for smooth in fit.smooths
        }

    def cautions(self, std_errors: Floats) -> list[str]:
        full = [
            smooth.name
            for smooth in self.fit.smooths
            if self.fit.edf_[smooth.name] > _FULL * (smooth.size - 1)
            and smooth.size >= _SMALL_BASIS
        ]
        return super().cautions(std_errors) + [
            f"{name} uses nearly all of its basis, so it may be too stiff. Raise k in a formula."
            for name in full
        ]


def _refit_plain(design: MixedDesign, units: Standardisation, counts: Floats, seed: int) -> Floats:
    resample = Resample.draw(design, counts)
    return resample.reported(independent_fit(resample.design).estimate.beta, units)


def _refit(
    design: MixedDesign,
    units: Standardisation,
    smooths: Sequence[Levels],
    scores: Scores,
    curve: Floats,
    cov_factors: list[Floats],
    counts: Floats,
    seed: int,
) -> Floats:
    """The second step on copies of the drawn groups, with the smoothing of the fit.

    The first step is held too: the working response does not depend on it, to first order.
    """
    blocks, rows = design.blocks.select(np.repeat(np.arange(len(counts)), counts.astype(np.intp)))
    copies = tuple(
        _relabelled(factor.codes[rows], factor.count, blocks) for factor in design.term.factors
    )
    drawn = design.restrict(blocks, rows)
    resample = Resample.of(replace(drawn, term=replace(drawn.term, factors=copies)))
    model = PenalisedModel(
        resample.design,
        [smooth.on_rows(rows) for smooth in smooths],
        len(cov_factors) > len(smooths) + 1,
    )
    result = _quantile.fit_quantile(
        model, scores.take(rows), curve[rows], cov_factors, [], _quantile.TOLERANCE, MOST_STEPS
    )
    if not result.converged:
        raise ResampleFailure(NOT_CONVERGED)
    return resample.reported(result.estimate.coefs[: len(resample.design.X)], units)


def _relabelled(codes: Indices, count: int, blocks: Blocks) -> Levels:
    """Each copy of a block gets levels of its own."""
    labels, own = np.unique(blocks.codes * count + codes, return_inverse=True)
    return Levels(own, len(labels))

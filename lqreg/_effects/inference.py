"""What inference shares between the models with random effects."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lqreg._design.covariance import CovarianceStructure
from lqreg._effects.design import MixedDesign, Standardisation
from lqreg._effects.fitted import RandomEffectsFit
from lqreg._effects.fitted_term import FittedTerm
from lqreg._effects.posterior.normal import NormalPosterior
from lqreg._effects.sandwich import has_many_blocks
from lqreg._effects.starts import independent_fit, independent_problem
from lqreg._effects.terms import Term
from lqreg._input.labels import locate
from lqreg._input.sample import Sample
from lqreg._model.adapter import CovarianceRoot, ModelAdapter, ReportedParameter
from lqreg._model.bands import Band, Linearised
from lqreg._storage import stored
from lqreg._typing import Floats, Labels
from lqreg.inference._sandwich import kernel_sandwich


@stored("mixed band")
@dataclass(frozen=True)
class MixedBand(Band):
    fit: RandomEffectsFit
    # For each factor, the summary's groups, which are fewer than the fit's after condition_on;
    labels: list[Labels]
    effect_gradients: list[Floats]  # and how their BLP falls as β rises: (groups, effects, β)

    def linearise(self, sample: Sample, kind: str) -> Linearised:
        found, fit = super().linearise(sample, kind), self.fit
        if kind == "fixed":
            return found
        positions, gradient = fit.positions(sample), found.gradient
        for fitted, at, labels, gradients in zip(
            fit.terms, positions, self.labels, self.effect_gradients, strict=True
        ):
            in_fit = np.where(at >= 0, locate(fitted.groups, labels)[at], -1)
            gradient -= np.einsum(
                "kn,nkp->np", sample.columns(fitted.term.columns) * (in_fit >= 0), gradients[in_fit]
            )
        effects = fit.row_effects(sample, positions)
        return Linearised(found.estimate + effects.means, gradient, effects.variances)


def mixed_band(
    fit: RandomEffectsFit,
    sample: Sample,
    units: Standardisation,
    predict: Callable[[Floats], NormalPosterior],
) -> MixedBand:
    """``predict`` gives the posterior from residuals in the design's order and units.

    The BLP is linear, so its gradient in βₖ is minus the BLP of column k.
    """
    columns = sample.columns(list(range(-fit.encoding.intercept, len(fit.coef_))), units.order)
    means = [predict(column / units.y_scale).of_levels.means for column in columns]
    labels, gradients = [], []
    for k, fitted in enumerate(fit.terms):
        own = sample.factors[fitted.term.factor].labels if len(fit.terms) > 1 else sample.labels
        labels.append(fitted.term.between.labels if fitted.term.between else own)
        stacked = np.reshape(
            [found[k] for found in means], (len(means), len(labels[k]), len(fitted.cov_factor))
        )
        gradients.append(fitted.cov_factor @ stacked.transpose(1, 2, 0))
    return MixedBand(fit, labels, gradients)


def covariance_parameters(
    fit: RandomEffectsFit, structure: CovarianceStructure
) -> list[ReportedParameter]:
    names = [name for term in fit.chosen for name in fit.encoding.column_names(term.columns)]
    ends = [f" | {term.factor}" * (len(fit.terms) > 1) for term in fit.chosen for _ in term.columns]
    return [
        ReportedParameter(f"var({names[i]}{ends[i]})", "Random effects", low=0)
        if i == j
        else ReportedParameter(f"cov({names[i]}, {names[j]}{ends[i]})", "Random effects")
        for i, j in structure.distinct_entries
    ]


def covariance_entries(structure: CovarianceStructure, cov_factor: Floats) -> Floats:
    return np.array([cov_factor[i] @ cov_factor[j] for i, j in structure.distinct_entries])


def covariance_jacobian(
    structure: CovarianceStructure, units: Standardisation, cov_factor: Floats
) -> Floats:
    """From θ to the user's ``covariance_entries``: dΨ/dθₖ = Bₖ L' + L Bₖ'."""
    to_user = units.y_scale * units.z_map
    halves = (
        to_user @ structure.basis.reshape(-1, structure.q, structure.q) @ (to_user @ cov_factor).T
    )
    rows, columns = zip(*structure.distinct_entries, strict=True)
    return np.asarray((halves + halves.swapaxes(1, 2))[:, rows, columns])


def effects_facts(
    fit: RandomEffectsFit, design: MixedDesign, law: str, method: str, residual_std: float
) -> dict[str, str]:
    def structure(term: Term) -> str:
        return f", {term.covariance.replace('_', ' ')}" * (len(term.columns) > 1)

    def deviations(fitted: FittedTerm) -> str:
        pairs = zip(
            fit.encoding.column_names(fitted.term.columns),
            np.linalg.norm(fitted.cov_factor, axis=1),
            strict=True,
        )
        return ", ".join(f"{effect} {std:.4g}" for effect, std in pairs)

    method += "; singular covariance" * fit.is_singular_
    if not design.term.factors:
        return {
            "Random effects": f"{law}{structure(fit.chosen[0])}; {method}",
            "Std. deviations": f"{deviations(fit.terms[0])}; residual {residual_std:.4g}",
            "ICC": f"{fit.icc_:.3f}",
        }
    facts = {
        "Random effects": f"{law}; {method}"
        + "; approximate variances" * (not design.term.elimination.is_exact)
    }
    for k, (fitted, levels) in enumerate(zip(fit.terms, design.term.factors, strict=True)):
        crossed = [
            j
            for j, other in enumerate(fit.terms)
            if j != k and j not in fitted.inside and k not in other.inside
        ]
        relations = [
            f", {relation} {' and '.join(fit.chosen[j].factor for j in others)}"
            for relation, others in [("nested in", fitted.inside), ("crossed with", crossed)]
            if others
        ]
        facts[f"Factor {fitted.term.factor}"] = (
            f"{levels.count:,} "
            f"{'correlated ' * (levels.root is not None)}levels{''.join(relations)}"
            f"{structure(fitted.term)}; std. deviations {deviations(fitted)}; share "
            f"{fitted.share:.3f}"
        )
    return facts | {"Residual": f"std. deviation {residual_std:.4g}; share {1 - fit.icc_:.3f}"}


class RandomEffectsAdapter(ModelAdapter):
    fit: RandomEffectsFit

    def adopt(self, design: MixedDesign) -> None:
        """Add the variances, and see what the design's blocks allow."""
        structure = design.term.structure
        self.add_parameters(
            covariance_parameters(self.fit, structure),
            covariance_entries(structure, self.fit.cov_factor),
        )
        self.allow_methods(design)

    def allow_methods(self, design: MixedDesign) -> None:
        self.methods = ("sandwich", "bootstrap")
        if not has_many_blocks(design):
            self.sandwich_units = "rows and levels", len(design.y) - 1
        if design.blocks.n_groups == 1:
            self.methods = ("sandwich",)
            self.refusal = "crossed or correlated factors leave no independent groups to resample."


def sandwich_without_effects(design: MixedDesign, beta: Floats, reported: Floats) -> CovarianceRoot:
    """Where all variances are zero, the fit is a plain quantile regression."""
    residuals = design.residuals(independent_fit(design, beta).estimate.beta)
    codes = design.blocks.codes if has_many_blocks(design) else None
    return kernel_sandwich(independent_problem(design), residuals, codes, reported)

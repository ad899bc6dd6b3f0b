"""What the summary of any model with random effects reports, and which methods it allows."""

import numpy as np

from lqreg._design.covariance import CovarianceStructure
from lqreg._effects.checks.rows import checked_rows
from lqreg._effects.checks.verdict import check_effects, check_tail_rows
from lqreg._effects.design import MixedDesign, Standardisation
from lqreg._effects.fitted import RandomEffectsFit
from lqreg._effects.fitted_term import FittedTerm
from lqreg._effects.sandwich import has_many_blocks
from lqreg._effects.starts import independent_fit, independent_problem
from lqreg._effects.terms import Term
from lqreg._model.adapter import Check, CovarianceRoot, ModelAdapter, ReportedParameter
from lqreg._process import numerics
from lqreg._typing import Floats
from lqreg.inference._sandwich import kernel_sandwich, leverage_df


class RandomEffectsAdapter(ModelAdapter):
    """The part of an inference adapter that does not depend on the model."""

    fit: RandomEffectsFit

    def adopt(self, design: MixedDesign) -> None:
        """Add the entries of Ψ to the parameters, and see what the design's blocks allow."""
        structure = design.term.structure
        self.add_parameters(
            covariance_parameters(self.fit, structure),
            covariance_entries(structure, self.fit.cov_factor),
        )
        self.allow_methods(design)

    def allow_methods(self, design: MixedDesign) -> None:
        """The bootstrap needs independent blocks to draw, and the sandwich can do without."""
        self.methods = ("sandwich", "bootstrap")
        if not has_many_blocks(design):
            self.sandwich_units = "rows and levels", len(design.y) - 1
        if design.blocks.n_groups == 1:
            self.methods = ("sandwich",)
            self.refusal = "crossed or correlated factors leave no independent groups to resample."

    def bootstrap_df(self) -> Floats:
        """For each coefficient, the effective number of groups that bear on it, less one."""
        sample = self.sample
        df = np.full(len(self.parameters), np.inf)  # the other parameters rest on all the groups
        if sample.codes is not None:
            design = self.scaling.design(sample.X).T
            reported = self.scaling.reported_map()
            df[: len(reported)] = leverage_df(design, sample.row_weights, sample.codes, reported)
        return df

    def with_design_df(self, sandwich: CovarianceRoot) -> CovarianceRoot:
        """A sandwich that sums over groups has no more degrees of freedom than their bootstrap."""
        if self.sandwich_units is not None:
            return sandwich
        n_covered = sandwich.root.shape[1]
        df = np.minimum(sandwich.df, self.bootstrap_df()[:n_covered])
        return CovarianceRoot(sandwich.root, df)

    def checks(self, std_errors: Floats) -> list[Check]:
        return self.joint_checks({self.fit.tau: std_errors})

    def joint_checks(self, std_errors: dict[float, Floats]) -> list[Check]:
        sample = self.sample
        tail_rows = check_tail_rows(len(sample.y), self.scaling.n_coefs, list(std_errors))
        if not len(self.fit.groups_):
            return [tail_rows]
        with numerics():
            rows = checked_rows(self.fit, sample, self.scaling, self.group_means())
            return [*check_effects(rows, std_errors), tail_rows]

    def group_means(self) -> Floats:
        """Any group means that the model has beside X: (rows, means)."""
        return np.empty((len(self.sample.y), 0))


def sandwich_without_effects(design: MixedDesign, beta: Floats, reported: Floats) -> CovarianceRoot:
    """Where all variances are zero, the fit is a plain quantile regression."""
    independent = independent_fit(design, start=beta).estimate
    residuals = design.residuals(independent.beta)
    clusters = design.blocks.codes if has_many_blocks(design) else None
    return kernel_sandwich(independent_problem(design), residuals, clusters, reported)


def covariance_parameters(
    fit: RandomEffectsFit, structure: CovarianceStructure
) -> list[ReportedParameter]:
    """The names and bounds of ``covariance_entries``."""
    names = []
    suffixes = []  # which name each effect's factor, if there are several
    for term in fit.chosen:
        suffix = f" | {term.factor}" if len(fit.terms) > 1 else ""
        names += fit.encoding.column_names(term.columns)
        suffixes += [suffix] * len(term.columns)

    parameters = []
    for i, j in structure.distinct_entries:
        if i == j:
            name = f"var({names[i]}{suffixes[i]})"
            parameters.append(ReportedParameter(name, "Random effects", low=0))
        else:
            name = f"cov({names[i]}, {names[j]}{suffixes[i]})"
            parameters.append(ReportedParameter(name, "Random effects"))
    return parameters


def covariance_entries(structure: CovarianceStructure, cov_factor: Floats) -> Floats:
    """The entries of Ψ = L L' that the structure leaves free."""
    return np.array([cov_factor[i] @ cov_factor[j] for i, j in structure.distinct_entries])


def covariance_jacobian(
    structure: CovarianceStructure, units: Standardisation, cov_factor: Floats
) -> Floats:
    """The derivatives of the user's ``covariance_entries`` in θ: (θ, entries)."""
    to_user = units.y_scale * units.z_map
    user_basis = to_user @ structure.basis.reshape(-1, structure.q, structure.q)
    user_cov_factor = to_user @ cov_factor
    # Ψ = L L' and L = Σ θₜ Bₜ, so ∂ₜΨ = Bₜ L' + L Bₜ'.
    halves = user_basis @ user_cov_factor.T
    derivatives = halves + halves.swapaxes(1, 2)
    rows, columns = zip(*structure.distinct_entries, strict=True)
    return np.asarray(derivatives[:, rows, columns])


def effects_facts(
    fit: RandomEffectsFit, design: MixedDesign, law: str, method: str, residual_std: float
) -> dict[str, str]:
    """The report's lines on the effects, which have this law and were fitted by this method."""
    if fit.is_singular_:
        method += "; singular covariance"
    if not design.term.factors:
        (fitted,) = fit.terms
        return {
            "Random effects": f"{law}{_structure_note(fitted.term)}; {method}",
            "Std. deviations": f"{_deviations(fit, fitted)}; residual {residual_std:.4g}",
            "ICC": f"{fit.icc_:.3f}",
        }

    if not design.term.elimination.is_exact:
        method += "; approximate variances"
    facts = {"Random effects": f"{law}; {method}"}
    for k, (fitted, factor) in enumerate(zip(fit.terms, design.term.factors, strict=True)):
        noun = "levels" if factor.root is None else "correlated levels"
        facts[f"Factor {fitted.term.factor}"] = (
            f"{factor.count:,} {noun}{_relations_note(fit, k)}{_structure_note(fitted.term)}; "
            f"std. deviations {_deviations(fit, fitted)}; share {fitted.share:.3f}"
        )
    facts["Residual"] = f"std. deviation {residual_std:.4g}; share {1 - fit.icc_:.3f}"
    return facts


def _structure_note(term: Term) -> str:
    """As in ", compound symmetry". A lone effect has no structure to name."""
    if len(term.columns) == 1:
        return ""
    return ", " + term.covariance.replace("_", " ")


def _deviations(fit: RandomEffectsFit, fitted: FittedTerm) -> str:
    """As in "intercept 1.2, x 0.3"."""
    names = fit.encoding.column_names(fitted.term.columns)
    stds = np.linalg.norm(fitted.cov_factor, axis=1)
    return ", ".join(f"{name} {std:.4g}" for name, std in zip(names, stds, strict=True))


def _relations_note(fit: RandomEffectsFit, k: int) -> str:
    """As in ", nested in school, crossed with rater"."""
    nested_in = []
    crossed_with = []
    for j, fitted in enumerate(fit.terms):
        if j in fit.terms[k].inside:
            nested_in.append(fitted.term.factor)
        elif j != k and k not in fitted.inside:
            crossed_with.append(fitted.term.factor)

    note = ""
    if nested_in:
        note += ", nested in " + " and ".join(nested_in)
    if crossed_with:
        note += ", crossed with " + " and ".join(crossed_with)
    return note

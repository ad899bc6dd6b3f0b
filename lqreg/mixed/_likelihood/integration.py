"""The choice of a method of integration. A new method is added here."""

from dataclasses import dataclass

from lqreg._effects.design import MixedParameters
from lqreg._storage import stored
from lqreg._warnings import warn
from lqreg.exceptions import ConvergenceWarning, DegenerateFitWarning
from lqreg.mixed._design import LikelihoodDesign
from lqreg.mixed._likelihood import rules
from lqreg.mixed._likelihood.exact import ExactIntegral
from lqreg.mixed._likelihood.expectation_propagation import ExpectationPropagation
from lqreg.mixed._likelihood.factor_propagation import FactorPropagation
from lqreg.mixed._likelihood.grids import CentredGrid, ProductGrid
from lqreg.mixed._likelihood.interface import (
    Evaluation,
    LikelihoodWithPosterior,
    MarginalLikelihood,
)

# 7 is the default of R's lqmm. The others keep the error in a group's value near EP's, or below.
DEFAULT_NK = {"product": 7, "adaptive": 11, "sparse": 5, "nested": 5}
_DESCRIPTIONS = {"exact": "exact integral", "ep": "expectation propagation"}
NAMES = ("auto", *_DESCRIPTIONS, *DEFAULT_NK)


@stored("integration")
@dataclass(frozen=True)
class Integration:
    """A method, by its name among the options."""

    name: str
    nK: int | None = None  # None unless it is a grid

    @classmethod
    def choose(cls, name: str, nK: int | None, q: int, laplace: bool) -> "Integration":
        """Resolve "auto", and refuse what cannot work with q effects."""
        if name == "auto" and nK is not None:
            name = "product"
        elif name == "auto":
            name = "exact" if q == 1 else "ep"

        if name in DEFAULT_NK:
            nK = DEFAULT_NK[name] if nK is None else int(nK)
            rules.check_size(name, q, nK, laplace)
        elif nK is not None:
            raise ValueError(f"integration={name!r} has no nodes. Leave nK at None.")
        elif name == "exact" and q > 1:
            raise ValueError(
                f"integration='exact' is for one random effect; got {q}. Use 'auto' or 'adaptive'."
            )
        return cls(name, nK)

    @property
    def is_grid(self) -> bool:
        return self.nK is not None

    @property
    def is_exact(self) -> bool:
        """Only the closed form has a Hessian, and so is searched by Newton's method."""
        return self.name == "exact"

    @property
    def has_many_maxima(self) -> bool:
        return self.name == "product"

    @property
    def is_iterative(self) -> bool:
        """Whether EP has a part in it, so that a value is only as precise as its sweeps."""
        return self.name not in ("exact", "product")

    def __str__(self) -> str:
        return _DESCRIPTIONS.get(self.name, f"{self.name} grid with nK={self.nK}")

    def likelihood(self, design: LikelihoodDesign) -> MarginalLikelihood:
        if design.term.factors:
            return FactorPropagation(design)
        if self.is_exact:
            return ExactIntegral(design)
        if self.nK is None:
            return ExpectationPropagation(design)
        if self.name == "product":
            return ProductGrid(design, self.nK)
        return CentredGrid(design, self.name, self.nK)

    def evaluate(self, design: LikelihoodDesign, parameters: MixedParameters) -> Evaluation:
        """One evaluation. Without any variance there is no integral for a grid to get wrong."""
        if not parameters.cov_factor.any():
            return default_likelihood(design).evaluate(parameters)
        return self.likelihood(design).evaluate(parameters)

    def report(self, evaluation: Evaluation) -> str | None:
        """Warn of groups that a grid failed on, and return a message if EP did not converge."""
        if evaluation.n_unconverged:
            return (
                f"expectation propagation did not converge in {evaluation.n_unconverged} group(s), "
                "even with damping. Use fewer random effects, or a grid with nK."
            )
        n_groups = evaluation.n_replaced
        if n_groups:
            warn(
                f"The {self.name} grid gave no usable sum for {n_groups} group(s), which have "
                "their value from expectation propagation instead. integration='adaptive' has no "
                "negative weights to cancel.",
                DegenerateFitWarning,
            )
        return None

    def checked_value(self, design: LikelihoodDesign, parameters: MixedParameters) -> float:
        """The log-likelihood, with a warning if it cannot be trusted."""
        evaluation = self.evaluate(design, parameters)
        failure = self.report(evaluation)
        if failure:
            warn(f"The log-likelihood is unreliable: {failure}", ConvergenceWarning)
        return evaluation.value


def default_likelihood(design: LikelihoodDesign) -> LikelihoodWithPosterior:
    """The method that needs no grid."""
    if design.term.factors:
        return FactorPropagation(design)
    return ExactIntegral(design) if design.n_effects == 1 else ExpectationPropagation(design)

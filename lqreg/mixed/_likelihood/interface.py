"""What solvers, inference and prediction may ask of a marginal likelihood.

For group i it is ∫ Π_j AL(y_ij; x_ij β + z_ij L v, σ, τ) p(v) dv (Geraci 2014, section 3.2).
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lqreg._core.records import GridTotal
from lqreg._effects.design import MixedParameters
from lqreg._process import cached_property
from lqreg._typing import Floats
from lqreg.mixed._design import LikelihoodDesign


class Derivatives(NamedTuple):
    """In each block of the parameters. A first axis, if there is one, is over the groups."""

    beta: Floats
    cov_factor: Floats  # its entries, flattened
    log_scale: Floats


@dataclass(frozen=True, kw_only=True)
class Evaluation:
    """The log-likelihood at one point. All but ``value`` and ``gradient`` are without weights."""

    design: LikelihoodDesign
    values: Floats  # by group
    cov_factor_scores: Floats
    scale_scores: Floats
    # A method gives one of these two: the derivative in each row's fit x β, or each group's in β.
    row_slopes: Floats | None = None
    beta_scores: Floats | None = None
    n_unconverged: int = 0  # groups in which expectation propagation did not converge
    n_replaced: int = 0  # groups for which a centred grid failed, and that method stands in

    @cached_property
    def value(self) -> float:
        return float(self.design.blocks.total(self.values))

    def gradient(self) -> Derivatives:
        """The sum of the groups' scores, with their weights."""
        blocks = self.design.blocks
        if self.row_slopes is None:
            in_beta = blocks.total(self.scores().beta)
        else:
            # Σ g x over all rows, which spares the sums within groups.
            slopes = self.row_slopes
            if blocks.group_weights is not None:
                slopes = slopes * blocks.group_weights[blocks.codes]
            in_beta = self.design.X @ slopes
        return Derivatives(
            beta=in_beta,
            cov_factor=blocks.total(self.cov_factor_scores),
            log_scale=blocks.total(self.scale_scores),
        )

    def scores(self) -> Derivatives:
        """Each group's gradient."""
        beta_scores = self.beta_scores
        if beta_scores is None:
            # Σ g x within each group
            row_slopes = np.asarray(self.row_slopes)
            beta_scores = self.design.blocks.sum_products(self.design.X, row_slopes).T
        return Derivatives(beta_scores, self.cov_factor_scores, self.scale_scores)


class NewtonTerms(NamedTuple):
    """Derivatives in β, the log of the one effect's standard deviation, and log σ."""

    value: float
    gradient: Floats
    hessian: Floats


class MarginalLikelihood(ABC):
    """The likelihood of one design. It may keep work from one evaluation for the next."""

    has_gradient = True  # if not, the derivatives are those of a nearby function
    has_hessian = False  # whether `newton_terms` is implemented
    has_total = False  # whether `total` is
    n_fixed_nodes = 0  # of a grid that does not follow the posteriors, and so has many maxima

    def __init__(self, design: LikelihoodDesign) -> None:
        self.design = design

    @abstractmethod
    def evaluate(self, parameters: MixedParameters, *, precise: bool = True) -> Evaluation:
        """Unless ``precise``, the error may be a small share of the change since the last call."""

    def total(self, x: Floats) -> GridTotal:
        """The value and gradient at (β, θ, log σ), quicker than ``evaluate``, if ``has_total``."""
        raise NotImplementedError

    def newton_terms(self, parameters: MixedParameters) -> NewtonTerms:
        """The total's value and two derivatives, if ``has_hessian``."""
        raise NotImplementedError

    def information(self, parameters: MixedParameters) -> Floats | None:
        """Minus the Hessian in the solvers' vector, roughly, if the blocks' scores cannot tell."""
        return None


class LikelihoodWithPosterior(MarginalLikelihood):
    """A method that also gives the groups' effects. A grid's would snap to its nodes."""

    @abstractmethod
    def posterior_means(self, parameters: MixedParameters) -> list[Floats]:
        """Of each level's v, for each grouping factor."""

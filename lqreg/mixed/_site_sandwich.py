"""The cheaper sandwich, whose bread starts from the Gaussian model that EP's sites make.

See "The mixed model" and "Nested and crossed designs" in docs/methods/sandwich.md. Posteriors here
are in units of σ.
"""

from dataclasses import replace

import numpy as np

from lqreg._design.factors import Levels
from lqreg._design.linalg import block_diagonal, positive_inverse, positive_root
from lqreg._effects.design import MixedParameters
from lqreg._effects.posterior.factors import FactorPosterior
from lqreg._effects.sandwich import (
    MANY_BLOCKS,
    block_root,
    has_many_blocks,
    level_scores,
    linearised_root,
    unit_sums,
)
from lqreg._model.adapter import CovarianceRoot
from lqreg._typing import Floats, Indices
from lqreg.inference._sandwich import solve_bread
from lqreg.mixed._design import LikelihoodDesign
from lqreg.mixed._likelihood.factor_propagation import FactorPropagation
from lqreg.mixed._likelihood.integration import default_likelihood
from lqreg.mixed._objective import Objective
from lqreg.mixed._sandwich import GROUPS_FOR_ONE_SIDE, REACH, with_bounded_coupling

_DISPERSION_REACH = 0.5  # standard errors, for the secants in θ and log σ
_FEW_COEFFICIENTS = 8  # with more, secants along every axis cost many fits
_FEW_CELLS = 3_000  # rows times parameters, up to which a Hessian by differences is cheap
_FEW_AXES = 5  # so many get a secant each;
_SETS_OF_AXES = 3  # more are sorted into this many sets
_TINY = 1e-300  # stands in for zero under a logarithm


def needs_site_sandwich(objective: Objective) -> bool:
    """Whether ``score_sandwich`` cannot serve, or would cost much more."""
    design = objective.design
    if design.term.factors:
        return True
    if design.laplace or design.blocks.n_groups < MANY_BLOCKS:  # for which this one is not made
        return False

    n_parameters = objective.vector.log_scale + 1
    is_small = n_parameters * len(design.y) <= _FEW_CELLS
    has_few_secants = objective.likelihood.has_hessian and len(design.X) <= _FEW_COEFFICIENTS
    return not (is_small or has_few_secants)


def site_sandwich(
    design: LikelihoodDesign, fitted: MixedParameters, reported: Floats, jacobian: Floats
) -> CovarianceRoot:
    """Of the ``reported`` coefficients, of θ times ``jacobian``, and with many blocks of log σ."""
    # The secants need no posterior, so with one factor they keep its quicker likelihood.
    objective = Objective(default_likelihood(design))
    if not design.term.factors:
        groups = Levels(design.blocks.codes, design.blocks.n_groups)
        design = replace(design, term=replace(design.term, factors=(groups,)))

    sandwich = _SiteSandwich(design, objective, fitted)
    if has_many_blocks(design):
        return sandwich.over_blocks(reported, jacobian)
    return sandwich.linearised(reported, jacobian)


class _SiteSandwich:
    """The parts that the two kinds of unit share. The design has ``Levels`` for each factor."""

    def __init__(
        self, design: LikelihoodDesign, objective: Objective, fitted: MixedParameters
    ) -> None:
        self.design = design
        self.objective = objective
        self.vector = objective.vector
        self.fitted = fitted
        self.x = objective.vector.pack(fitted)
        self.likelihood = FactorPropagation(design)
        self.posterior = self.likelihood.propagate(fitted).posterior

        blocks = design.blocks
        self.mean_weight = blocks.total_weight / blocks.n_rows
        self.block_weights: Floats = np.ones(blocks.n_groups)
        self.weighted_X = design.X
        if blocks.group_weights is not None:
            self.block_weights = blocks.group_weights
            self.weighted_X = design.X * blocks.group_weights[blocks.codes]

        # A unit's score in β is Σ g x over its rows.
        row_slopes = self.posterior.slopes / fitted.scale
        self.beta_scores = unit_sums(design, self.weighted_X * row_slopes)

    def over_blocks(self, reported: Floats, jacobian: Floats) -> CovarianceRoot:
        """With many independent blocks, those are the units."""
        evaluation = self.likelihood.evaluate(self.fitted)
        theta_scores = evaluation.cov_factor_scores @ self.vector.structure.basis.T
        dispersion_scores = np.column_stack([theta_scores, evaluation.scale_scores])
        scores = np.hstack([self.beta_scores, self.block_weights[:, None] * dispersion_scores])
        scores -= scores.mean(axis=0)

        within = self.posterior.within(self.design.X)
        bread = self._bread(self.posterior.information(self.design.X, within))
        bounded = with_bounded_coupling(bread, self.vector, self.design.blocks.n_groups)
        inverse = positive_inverse(bounded)

        influence = scores @ inverse @ block_diagonal(reported.T, jacobian, 1.0)
        loadings = self._loadings(reported, inverse)
        return block_root(self.design, influence, self._curvature(loadings, within))

    def linearised(self, reported: Floats, jacobian: Floats) -> CovarianceRoot:
        """With few, the units are the rows for β and the levels for θ. σ gets no error."""
        theta_scores = level_scores(self.posterior) / self.fitted.scale
        no_scale_scores = np.zeros((len(theta_scores), 1))
        scores = np.hstack([self.beta_scores, theta_scores, no_scale_scores])

        even = self._with_even_precisions()
        within = even.within(self.design.X)

        # The two blocks of the bread are inverted apart, since they have different units.
        bread = self._bread(self.posterior.information(self.design.X))
        in_beta = bread[self.vector.beta, self.vector.beta]
        in_dispersion = bread[self.vector.dispersion, self.vector.dispersion]
        inverse = block_diagonal(
            solve_bread(in_beta, np.eye(len(in_beta))),
            positive_inverse((in_dispersion + in_dispersion.T) / 2),
        )

        influence = scores @ inverse @ block_diagonal(reported.T, jacobian, 1.0)
        loadings = self._loadings(reported, inverse)
        curvature = self._curvature(loadings, within)
        return linearised_root(
            even, self.posterior.slopes, influence[:, :-1], self.weighted_X, loadings, curvature
        )

    def _with_even_precisions(self) -> FactorPosterior:
        """The Gaussian model whose rows have the sites' mean precision, in proportion to weight.

        Their own precisions depend on the errors, and would hide some of the variance.
        """
        weights = self.design.blocks.weights
        shares = np.ones(len(self.design.y)) if weights is None else weights / weights.mean()
        precisions = shares * self.posterior.precisions.mean()
        cov_factor = self.fitted.cov_factor / self.fitted.scale
        return FactorPosterior(self.design, self.posterior.errors, precisions, cov_factor)

    def _loadings(self, reported: Floats, inverse_bread: Floats) -> Floats:
        """l'B⁻¹ for each coefficient l'β, as it applies to scores in units of σ."""
        beta = self.vector.beta
        return np.asarray(reported @ inverse_bread[beta, beta] / self.fitted.scale)

    def _curvature(self, loadings: Floats, within: Floats) -> Floats:
        """Each row's part of the bread in the direction B⁻¹ l: (coefficients, rows).

        ``within`` is X, less the effects that its columns would predict.
        """
        precisions = self.posterior.precisions * self.block_weights[self.design.blocks.codes]
        curvature = (loadings @ within) ** 2
        curvature *= precisions
        return np.asarray(curvature)

    def _bread(self, information: Floats) -> Floats:
        """The whole bread, from X'V⁻¹X in units of σ."""
        in_beta = self._bread_in_beta(information / self.fitted.scale**2)
        dispersion_rows = self._bread_in_dispersion()
        coupling = dispersion_rows[:, self.vector.beta].T
        return np.block([[in_beta, coupling], [dispersion_rows]])

    def _bread_in_beta(self, information: Floats) -> Floats:
        """The information, scaled along its axes to match secants.

        Axes of which the effects absorb a like share need a like correction, so one secant serves
        each set of them.
        """
        # In the coordinates where the information is I, turn to the principal axes of what it would
        # be without effects, X'DX. An eigenvalue is then large where the effects absorb much.
        root = positive_root(information)
        whitening = np.linalg.inv(root.T)
        without_effects = (self.weighted_X * self.posterior.precisions) @ self.design.X.T
        absorption, turns = np.linalg.eigh(whitening.T @ without_effects @ whitening)

        corrections = np.ones(len(root))
        for axes in _sets_of_axes(absorption):
            # A move of three standard errors, in equal parts along the set's axes.
            move = np.zeros(len(self.x))
            length = REACH * np.sqrt(self.mean_weight / len(axes))
            move[self.vector.beta] = length * whitening @ turns[:, axes].sum(axis=1)
            # move' B move by the secant, over what the information gives for it.
            corrections[axes] = self._secant(move) @ move / (REACH**2 * self.mean_weight)

        turned_root = root @ turns
        return np.asarray((turned_root * corrections) @ turned_root.T)

    def _bread_in_dispersion(self) -> Floats:
        """The bread's rows for θ and log σ, from a secant in each of them."""
        # The information on log σ is about 1 for each unit of weight.
        in_theta = self.posterior.theta_information().diagonal() / self.fitted.scale**2
        information = np.r_[in_theta, self.design.blocks.total_weight]
        lengths = _DISPERSION_REACH * np.sqrt(self.mean_weight / information)

        axes = np.eye(len(self.x))[self.vector.dispersion]
        rows = [
            self._secant(length * axis) / length for axis, length in zip(axes, lengths, strict=True)
        ]
        return np.array(rows)

    def _secant(self, move: Floats) -> Floats:
        """B times the move: (S(x - move) - S(x + move)) / 2, for the total score S."""
        if self.design.blocks.n_groups >= GROUPS_FOR_ONE_SIDE:
            return -self.objective(self.x + move).gradient  # since S(x) = 0 at the maximum
        below = self.objective(self.x - move).gradient
        above = self.objective(self.x + move).gradient
        return (below - above) / 2


def _sets_of_axes(absorption: Floats) -> list[Indices]:
    """The positions of these rising values, cut into sets at the widest gaps in their logs."""
    n_axes = len(absorption)
    if not n_axes:
        return []
    n_sets = n_axes if n_axes <= _FEW_AXES else _SETS_OF_AXES
    gaps = np.diff(np.log(np.maximum(absorption, _TINY)))
    widest = np.argsort(-gaps)[: n_sets - 1]
    return np.split(np.arange(n_axes, dtype=np.intp), np.sort(widest) + 1)

"""An additive model's data in the solver's units, and the way from its curves to the user's."""

from dataclasses import dataclass, replace

import numpy as np

from lqreg._design.blocks import Blocks
from lqreg._design.linalg import block_diagonal
from lqreg._design.scaling import Scaling
from lqreg._effects.design import MixedDesign, Standardisation
from lqreg._effects.starts import independent_fit
from lqreg._effects.terms import Term
from lqreg._errors.preparation import standardise
from lqreg._errors.spreads import finest_factor
from lqreg._input.sample import Sample
from lqreg._process import cached_property
from lqreg._solvers.result import Result
from lqreg._typing import Floats
from lqreg.additive._basis import Basis
from lqreg.additive._location_scale import LocationScale, Rows, fit_location_scale
from lqreg.additive._smooths import Smooth, rises


@dataclass(frozen=True)
class AdditiveProblem:
    design: MixedDesign
    units: Standardisation
    grouped: bool
    smooths: list[Smooth]
    basis: Basis

    @classmethod
    def of(
        cls, sample: Sample, scaling: Scaling, terms: list[Term], smooths: list[Smooth]
    ) -> "AdditiveProblem":
        design, units = standardise(sample, scaling, terms)
        splines = [smooth.rows(sample, units.order) for smooth in smooths]
        basis = Basis.of(design.X, scaling.intercept, smooths, splines)
        return cls(design, units, sample.codes is not None, smooths, basis)

    @cached_property
    def rows(self) -> Rows:
        """With weights that sum to the effective number of rows, (Σ w)² / Σ w².

        Step 1 gives each row the mean weight of its block, since a weight of its own would change
        the variances that it is there to estimate.
        """
        design = self.design
        blocks = design.blocks
        given = blocks.row_weights
        weights = np.ones(len(design.y))
        if given is not None:
            weights = given * given.sum() / (given @ given)
            blocks = Blocks(blocks.offsets, weights).with_mean_weights()
            design = replace(design, blocks=blocks)

        return Rows(
            design=design,
            grouped=self.grouped,
            basis=self.basis,
            scale_basis=self.basis.with_shrunken_slopes(design.X),
            weights=weights,
            block_weights=weights if blocks.row_weights is None else blocks.row_weights,
            finest=finest_factor(design),
        )

    @cached_property
    def median(self) -> Floats:
        """The coefficients of the linear median regression, from which a fit starts."""
        return independent_fit(self.design).estimate.beta

    def first_step(self, max_iter: int) -> Result[LocationScale]:
        return fit_location_scale(self.rows, self.median @ self.design.X, max_iter)

    @cached_property
    def raw_to_columns(self) -> Floats:
        """From raw coefficients to a curve in the user's columns, still in the design's y."""
        scaling = self.units.scaling
        linear = scaling.raw_map()
        if not scaling.intercept:
            constant = np.eye(len(linear), 1)
            linear = np.hstack([constant, linear])
        n_splines = sum(smooth.size for smooth in self.smooths)
        return block_diagonal(linear, np.eye(n_splines))

    @cached_property
    def working_to_user(self) -> Floats:
        """From a change in the working coefficients to that in the user's curve."""
        return self.units.y_scale * self.raw_to_columns @ self.basis.to_raw

    def user_curve(self, coefs: Floats) -> Floats:
        """From working coefficients."""
        curve = self.working_to_user @ coefs
        curve[0] += self.units.y_center
        return np.asarray(curve)

    @property
    def n_columns(self) -> int:
        """The user's, aliased ones too."""
        return len(self.units.scaling.center)

    @cached_property
    def rises(self) -> Floats:
        """The working coefficients β make every monotone smooth so if this times β is ≥ 0."""
        return rises(self.smooths, self.n_columns) @ self.raw_to_columns @ self.basis.to_raw

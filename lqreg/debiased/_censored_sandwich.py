"""The stacked sandwich of a fit with censored rows.

The sites of step 1 are known only through their fixed point, so all derivatives are forward
differences. The symbols are those of docs/methods/censoring.md.
"""

from typing import NamedTuple

import numpy as np

from lqreg._design.linalg import positive_inverse
from lqreg._effects.sandwich import unit_sums
from lqreg._errors.censored.deconvolution import CensoredDeconvolution, left_out_rows
from lqreg._errors.mixture import NoisyErrors
from lqreg._typing import Floats
from lqreg.debiased._sandwich import ROW_STEP, CdfSlopes, StackedSandwich, kernel_width

SITE_TOLERANCE = 1e-10  # far below what a step moves the sites by, even among a million rows
_PARAMETER_STEP = 1e-3  # of a standard error
_LEAST_INFORMATION = 1e-100  # keeps that step finite for a parameter that nothing informs


class RowValues(NamedTuple):
    """All that step 3 takes from a row, beside the components; or the derivatives of that."""

    w: Floats
    v: Floats
    h: Floats
    means: Floats
    log_stds: Floats


class CensoredSandwich(StackedSandwich):
    deconvolution: CensoredDeconvolution

    def __init__(self, deconvolution: CensoredDeconvolution) -> None:
        self.deconvolution = deconvolution
        normal = deconvolution.normal
        mixture = deconvolution.mixture
        state = deconvolution.state
        self.columns = normal.basis.columns(normal.design.X)
        rows = left_out_rows(normal, deconvolution.point, state, self.columns)
        row_scores = mixture.row_scores(rows, deconvolution.mixture_point)

        # The Jacobian of both steps' gradients, and the rows' derivatives, in all their parameters.
        point = np.concatenate([deconvolution.point, deconvolution.mixture_point])
        information = np.concatenate(
            [
                normal.information(deconvolution.point, state).diagonal(),
                mixture.information(row_scores).diagonal(),
            ]
        )
        steps = _PARAMETER_STEP / np.sqrt(np.maximum(information, _LEAST_INFORMATION))
        gradient, values = self._evaluate(point)
        jacobian = np.empty((len(point), len(point)))
        derivatives = np.empty((len(values), len(point), len(state.errors)))
        # Step 2's parameters go first, while the model still holds the state of step 1.
        for k in reversed(range(len(point))):
            moved_point = point.copy()
            moved_point[k] += steps[k]
            moved_gradient, moved_values = self._evaluate(moved_point)
            jacobian[k] = (moved_gradient - gradient) / steps[k]
            derivatives[:, k] = np.subtract(moved_values, values) / steps[k]
        self.row_derivatives = RowValues(*derivatives)

        # Under censoring the mean and the variances inform each other, so B₁ is a full matrix.
        first = slice(0, len(deconvolution.point))
        second = slice(first.stop, None)
        bread = -(jacobian + jacobian.T) / 2
        scores = normal.unit_scores(deconvolution.point, state)
        on_first = (scores - scores.mean(axis=0)) @ positive_inverse(bread[first, first])
        scores = unit_sums(deconvolution.design, row_scores * mixture.weights)
        total = scores - scores.mean(axis=0) + on_first @ jacobian[first, second]
        self.influence = np.hstack([on_first, total @ positive_inverse(bread[second, second])])

    def _evaluate(self, point: Floats) -> tuple[Floats, RowValues]:
        """The gradients of steps 1 and 2, and the rows, at a point with the parameters of both."""
        normal = self.deconvolution.normal
        mixture = self.deconvolution.mixture
        normal_point, mixture_point = np.split(point, [len(self.deconvolution.point)])
        state = normal.state(normal_point)
        rows = left_out_rows(normal, normal_point, state, self.columns)
        in_first = normal.gradient(normal_point, state)
        _, in_second = mixture.value_and_gradient(rows, mixture_point)

        tilted = mixture.tilted(rows, mixture_point)
        values = RowValues(
            w=tilted.errors.w,
            v=tilted.errors.v,
            h=tilted.errors.h,
            means=state.means + tilted.mean_tilts,
            log_stds=np.log(tilted.stds),
        )
        return np.concatenate([in_first, in_second]), values

    def _cdf_slopes(self, q: Floats, tau: float, weighted_X: Floats) -> CdfSlopes:
        deconvolution = self.deconvolution
        mixture = deconvolution.mixture
        errors = deconvolution.tilted.errors
        components = deconvolution.components
        n_threads = deconvolution.design.n_threads

        # Each component is widened to the kernel's width, by a variance that stays as it is.
        fitted_variances = mixture.posterior(components, errors).stds ** 2
        widening = np.maximum(kernel_width(len(q), tau) ** 2 - fitted_variances, 0)
        unclipped_q = q - deconvolution.excess

        def distribution(components: Floats, errors: NoisyErrors) -> tuple[Floats, Floats]:
            """Each row's F(q) and F'(q)."""
            mixtures = mixture.posterior(components, errors)
            widened = mixtures._replace(stds=np.sqrt(mixtures.stds**2 + widening))
            at_q = widened.distribution(unclipped_q, n_threads)
            return at_q.cdf, at_q.density

        cdf, density = distribution(components, errors)

        def slope(components: Floats, errors: NoisyErrors) -> Floats:
            moved_cdf, _ = distribution(components, errors)
            return (moved_cdf - cdf) / ROW_STEP

        # A row's F depends on its own w, v and h alone, so all rows can move at once.
        rows = self.row_derivatives
        in_parameters = rows.w * slope(components, errors._replace(w=errors.w + ROW_STEP))
        in_parameters += rows.v * slope(components, errors._replace(v=errors.v + ROW_STEP))
        in_parameters += rows.h * slope(components, errors._replace(h=errors.h + ROW_STEP))
        in_parameters -= density * (rows.means / deconvolution.laws.stds + q * rows.log_stds)

        # The components come first among the parameters of step 2.
        for k, move in enumerate(ROW_STEP * np.eye(components.size)):
            moved_components = components + move.reshape(components.shape)
            in_parameters[len(deconvolution.point) + k] += slope(moved_components, errors)
        return CdfSlopes(density, in_parameters @ weighted_X.T)

"""Effects that grow with the errors' spread: a row gains g(x) z u, where g = r(η)^ω.

Where the large rows are also the noisy ones, as with the sizes of firms, constant effects are
learnt from the small rows alone, and say little of the large ones. Here η is that of a first fit
with constant effects, and then stays fixed. So g z are random columns like any others.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lqreg._design.subsample import subsample
from lqreg._effects.design import MixedDesign
from lqreg._errors.normal_model import NormalModel, fit_normal_model
from lqreg._loss import interpolated_quantiles
from lqreg._solvers.result import Result, Status
from lqreg._typing import Floats

_POWERS = (0.5, 1.0)  # the values of ω to try, beside 0
_SPAN_QUANTILES = [0.05, 0.95]  # of s(x), whose ratio is its span
_PROBED_ROWS = 2_000  # enough to tell that span
# With a smaller span, growth gains little. It may then stand in for effects whose variance differs
# between groups, which biases the slopes within them.
_LEAST_SPAN = 5.0
_LEAST_GAIN = 0.02  # of the left-out errors; chance gives constant effects a smaller one


class Growth(NamedTuple):
    power: float  # ω
    scale_slopes: Floats  # the α of η = 1 + x̃ α


class FirstStep(NamedTuple):
    """Step 1, with one choice of the growth."""

    normal: NormalModel  # whose design has the columns g z
    result: Result[Floats]
    growth: Growth | None  # None for constant effects


def grown(design: MixedDesign, growths: Floats) -> MixedDesign:
    """The design whose random columns are g z."""
    return replace(design, term=replace(design.term, Z=design.Z * growths))


def choose_growth(constant: FirstStep, start: Floats, tol: float, max_iter: int) -> FirstStep:
    """Of constant effects and growing ones, those that best predict each row from the others."""
    normal = constant.normal
    point = constant.result.estimate
    stds = normal.state(point).stds
    low, high = interpolated_quantiles(stds[subsample(len(stds), _PROBED_ROWS)], _SPAN_QUANTILES)
    if not constant.result.converged or high < _LEAST_SPAN * low:
        return constant

    parameters = normal.unpack(point)
    relative_scales = stds / parameters.scale  # r(η)
    best = constant
    least_error = (1 - _LEAST_GAIN) * _mean_left_out_error(constant)
    for power in _POWERS:
        growing = NormalModel(grown(normal.given_design, relative_scales**power))
        result = fit_normal_model(growing, start, tol, max_iter)
        if result.status is Status.OUT_OF_ITERATIONS:
            # More iterations might change the choice, so the user must hear of it.
            return best._replace(result=best.result._replace(status=result.status))
        if not result.converged:
            continue
        candidate = FirstStep(growing, result, Growth(power, parameters.scale_slopes))
        error = _mean_left_out_error(candidate)
        if error < least_error:
            best = candidate
            least_error = error
    return best


def _mean_left_out_error(step: FirstStep) -> float:
    """The mean of |y - x γ - c|. Unlike the likelihood, it gives the large rows their due."""
    errors = step.normal.state(step.result.estimate).errors
    step.normal.forget_state()  # so that three fits hold the states of one
    return float(np.average(np.abs(errors), weights=step.normal.weights))

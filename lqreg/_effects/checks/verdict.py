"""Run the tests, and say of each whether it failed and whether that matters."""

import math
from collections.abc import Mapping

import numpy as np
from scipy import special

from lqreg._effects.checks.between import between_findings
from lqreg._effects.checks.finding import Finding
from lqreg._effects.checks.response import bound_finding
from lqreg._effects.checks.rows import CheckedRows
from lqreg._effects.checks.within import within_findings
from lqreg._model.adapter import Check
from lqreg._typing import Floats

_FALSE_ALARMS = 0.01  # of each test, so that all seven seldom fail a sound model
_HARMFUL_BIAS = 0.75  # standard errors, at which a 95% interval covers 88% of the time
# Rows beyond the quantile, in all and for each coefficient. With half as many, the summary warns.
_LEAST_TAIL_ROWS = 10
_LEAST_TAIL_ROWS_A_COEF = 2


def check_effects(rows: CheckedRows, std_errors: Mapping[float, Floats]) -> list[Check]:
    """``std_errors`` has the summary's for each quantile, with the coefficients' first."""
    findings = [*within_findings(rows), *between_findings(rows), bound_finding(rows)]
    return [_judge(finding, std_errors) for finding in findings if finding is not None]


def _judge(finding: Finding, std_errors: Mapping[float, Floats]) -> Check:
    if finding.p_value >= _FALSE_ALARMS:
        return Check(finding.name, finding.statistic, finding.p_value)

    largest = 0.0
    for tau, errors in std_errors.items():
        bias = np.abs(finding.bias + special.ndtri(tau) * finding.bias_per_q)
        errors = errors[: len(bias)]
        has_error = errors > 0  # an aliased column's is NaN
        largest = max(largest, (bias[has_error] / errors[has_error]).max(initial=0))
    advice = f"{finding.advice} The likely bias is up to {largest:.1f} standard errors."
    matters = bool(largest > _HARMFUL_BIAS)
    return Check(finding.name, finding.statistic, finding.p_value, advice, matters)


def check_tail_rows(n_rows: int, n_coefs: int, quantiles: list[float]) -> Check:
    """Whether enough rows lie beyond the most extreme quantile for a normal approximation."""
    tau = min(quantiles, key=lambda tau: min(tau, 1 - tau))
    n_beyond = round(n_rows * min(tau, 1 - tau), 6)  # 1 - τ has a rounding error
    n_needed = max(_LEAST_TAIL_ROWS, _LEAST_TAIL_ROWS_A_COEF * n_coefs)
    if n_beyond >= n_needed:
        return Check("rows beyond the quantile", n_beyond, math.nan)

    least_share = n_needed / n_rows
    remedy = "Use fewer columns, or more rows."
    if least_share < 0.5:
        remedy = f"Keep to quantiles from {least_share:.2g} to {1 - least_share:.3g}."
    advice = (
        f"Only about {n_beyond:.2g} rows lie beyond the quantile {tau:g}, for {n_coefs} "
        f"coefficient(s), so the estimates rest on the model more than on data. {remedy}"
    )
    matters = n_beyond < n_needed / 2
    return Check("rows beyond the quantile", n_beyond, math.nan, advice, matters)

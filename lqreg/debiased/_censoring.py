"""What the debiased model refuses of a censored response, and when it warns."""

import numpy as np

from lqreg._design.blocks import in_order
from lqreg._design.linalg import null_space
from lqreg._effects.design import MixedDesign, Standardisation
from lqreg._errors.censored.deconvolution import CensoredDeconvolution
from lqreg._errors.censored.design import CensoredDesign, Censoring
from lqreg._input.messages import shortlist
from lqreg._input.sample import Sample
from lqreg._model.censored import check_flag
from lqreg._typing import Floats, Indices
from lqreg._warnings import warn
from lqreg.exceptions import DataWarning

# Of the rows in the quantile's smaller tail. If fewer are measured on its censored side, the fitted
# law of the errors decides the estimates.
_LEAST_MEASURED = 0.05


def count_censored(sample: Sample) -> int:
    return 0 if sample.observed is None else int(np.count_nonzero(~sample.observed))


def check_censoring(sample: Sample, side: str) -> None:
    """Refuse a flag that cannot be allowed for, and warn of one that looks like a slip."""
    # A side that was set shows that a flag was meant.
    if sample.observed is not None or side != "right":
        check_flag(sample, side)
    if sample.observed is not None and sample.time is not None:
        raise ValueError(
            "A censoring flag cannot go with time= or time_col. Forecasts start from a group's "
            "latest values, and would take a limit for one. Leave out the time, which does not "
            "change the estimates; its column can still be a covariate."
        )
    if count_censored(sample) and sample.codes is None:
        raise ValueError(
            f"{sample.reader.owner} got censored rows but no groups. Pass groups= or set "
            "group_col; for independent rows, use CensoredQuantileRegressor."
        )


def with_censoring(
    design: MixedDesign, sample: Sample, sign: int, order: Indices | None
) -> MixedDesign:
    """The sample's design, whose rows are in this order, with its flag if any row is censored."""
    if not count_censored(sample):
        return design
    return CensoredDesign.of(design, Censoring(in_order(sample.observed, order), sign))


def unmeasured_columns(design: MixedDesign) -> Indices:
    """The design's columns that add nothing to those before them in the observed rows.

    Only limits bear on their coefficients, whose likelihood may then rise without end.
    """
    if not isinstance(design, CensoredDesign):
        return np.empty(0, np.intp)
    observed = design.censoring.observed
    if not observed.any():
        return np.arange(len(design.X), dtype=np.intp)
    return null_space(design.X[:, observed]).aliased


def check_measured(design: MixedDesign, units: Standardisation, names: list[str]) -> None:
    """Refuse a design with such columns. ``names`` has those of X, and then any group means."""
    unmeasured = unmeasured_columns(design)
    if not len(unmeasured):
        return
    columns = units.scaling.columns[unmeasured - units.scaling.intercept]
    listed = shortlist([names[column] for column in columns])
    raise ValueError(
        f"The observed rows alone cannot estimate the slope of {listed}, and limits can only bound "
        "it. That happens when all rows of a level are censored. Merge that level with another, or "
        "leave out its rows or the column."
    )


def warn_if_beyond_limits(deconvolution: CensoredDeconvolution, beta: Floats, tau: float) -> None:
    """Where a row's quantile lies beyond its limit, no value beyond that quantile is measured."""
    share = deconvolution.measured_beyond(beta)
    if share >= _LEAST_MEASURED * min(tau, 1 - tau):
        return
    is_right = deconvolution.normal.censoring.sign > 0
    beyond, nearer = ("above", "lower") if is_right else ("below", "higher")
    warn(
        f"The quantile {tau:g} lies {beyond} the limit for nearly all rows: only {share:.2%} of "
        f"them have a measured value {beyond} it. The estimates rest on the fitted shape of the "
        f"errors' tail, and may be far out. Take a {nearer} quantile.",
        DataWarning,
    )

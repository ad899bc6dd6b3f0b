"""Check a sample against the user's options, and make its layout, covariates and panel."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lqreg import _limits
from lqreg._design.blocks import in_order, sort_into_groups
from lqreg._design.scaling import Scaling
from lqreg._input.messages import shortlist
from lqreg._input.occasions import Calendar, check_distinct
from lqreg._input.sample import Sample
from lqreg._typing import Indices
from lqreg._warnings import warn
from lqreg.exceptions import AliasedColumnsWarning, DataWarning
from lqreg.mixture._chain import Panel
from lqreg.mixture._covariates import Covariates, one_a_group
from lqreg.mixture._design import INTERCEPT_TERM, Layout


class SortedPanel(NamedTuple):
    panel: Panel
    order: Indices | None  # of its rows in the sample; None if they were sorted already

    def with_transition_covariates(self, sample: Sample, covariates: Covariates) -> "SortedPanel":
        design = covariates.of_rows(sample, self.order)
        return SortedPanel(replace(self.panel, transition_design=design), self.order)


def check_size(G: int, m: int, n_rows: int) -> None:
    if G * m > _limits.CLASSES_TIMES_STATES or G * m * n_rows > _limits.STACKED_ROWS:
        raise ValueError(
            f"G={G} and m={m} are too large: the limits are {_limits.CLASSES_TIMES_STATES} for "
            f"G * m and {_limits.STACKED_ROWS:,} for G * m * rows. Use fewer classes and states; "
            "for an effect in every group, use QuantileMixedRegressor."
        )


def check_estimable(sample: Sample, G: int, m: int) -> None:
    if G > 1 and len(sample.labels) == 1:
        raise ValueError(
            "There is only one group, so classes of groups cannot be estimated. Check the groups, "
            "or use G=1."
        )
    if m > 1 and len(sample.labels) == len(sample.y):
        raise ValueError(
            "Every group has one row, so transitions between states cannot be estimated. Check "
            "the groups, or use m=1."
        )


def warn_of_closed_gaps(sample: Sample) -> None:
    """Without time, a row that is dropped from inside a group moves the later ones up."""
    if not sample.n_missing or sample.time is not None:
        return
    if sample.codes is None or sample.kept is None:
        return
    order = np.argsort(sample.codes, kind="stable")
    in_same_group = np.diff(sample.codes[order]) == 0
    skips_a_row = np.diff(sample.kept[order]) > 1
    if (in_same_group & skips_a_row).any():
        warn(
            "Rows with missing values were dropped, and without time the rows that are left count "
            "as consecutive occasions. Pass time=, or set time_col, to keep the gaps.",
            DataWarning,
        )


def make_layout(
    G: int, m: int, constant: list[int], varying: list[int], scaling: Scaling
) -> Layout:
    """The layout over the intercept and all columns; ``constant`` and ``varying`` are columns."""
    # Column j is term j + 1, and the intercept counts as column -1.
    present = np.zeros(1 + len(scaling.scale), dtype=bool)
    present[INTERCEPT_TERM] = scaling.intercept
    present[scaling.columns + 1] = True
    layout = Layout(
        G=G,
        m=m,
        present=tuple(present.tolist()),
        constant=tuple(column + 1 for column in constant),
        varying=tuple(column + 1 for column in varying),
    )
    if G > 1:
        _check_terms(layout, layout.constant, "constant_effects", f"G={G}")
    if m > 1:
        _check_terms(layout, layout.varying, "varying_effects", f"m={m}")
    return layout


def _check_terms(layout: Layout, terms: tuple[int, ...], argument: str, setting: str) -> None:
    """Several classes or states need something to differ in."""
    if INTERCEPT_TERM in terms and not layout.has_intercept:
        raise ValueError(f"{argument} names the intercept, but the model has none. Name columns.")
    if not any(layout.present[term] for term in terms):
        raise ValueError(f"{setting} needs a term in {argument}, and one that is not aliased.")


def learn_class_covariates(sample: Sample, columns: list[int], G: int) -> Covariates | None:
    if not columns:
        return None
    _limits.check_design_size(1, (G - 1) * (len(columns) + 1), "The logit of class_covariates")
    covariates = Covariates.learn(columns, one_a_group(sample, columns))
    if G > 1:
        _warn_if_aliased(sample, covariates, "class_covariates", "class_coef_")
    return covariates


def learn_transition_covariates(
    sample: Sample, columns: list[int], m: int, sorted_panel: SortedPanel
) -> Covariates | None:
    """From the rows that the chain moves to; one at its start bears on no transition."""
    if not columns:
        return None
    n_rows = len(sample.y)
    source = f"transition_covariates with m={m}"
    _limits.check_design_size(n_rows, m * (m - 1) * (len(columns) + 1), source)
    values = sample.columns(columns, sorted_panel.order).T
    is_moved_to = sorted_panel.panel.steps() > 0
    if is_moved_to.any():
        values = values[is_moved_to]
    covariates = Covariates.learn(columns, values)
    if m > 1:
        _warn_if_aliased(sample, covariates, "transition_covariates", "transition_coef_")
    return covariates


def _warn_if_aliased(sample: Sample, covariates: Covariates, argument: str, attribute: str) -> None:
    if covariates.aliased:
        warn(
            f"The {argument} {shortlist(sample.encoding.column_names(covariates.aliased))} are "
            "aliased: they add nothing to the intercept and those before them. Their coefficients "
            f"in {attribute} are 0. Drop them to silence this warning.",
            AliasedColumnsWarning,
        )


def make_panel(
    sample: Sample,
    codes: Indices,
    calendar: Calendar | None,
    tau: float,
    class_covariates: Covariates | None,
) -> SortedPanel:
    """There is no calendar where there is no chain."""
    class_design = None if class_covariates is None else class_covariates.of_groups(sample)
    if calendar is None:
        blocks, order = sort_into_groups(codes, sample.weights, sample.group_weights)
        occasions = np.zeros(len(codes), dtype=np.intp)
    else:
        occasions = calendar.occasions(sample.time, codes, sample.subject("time"))
        from_zero = occasions - occasions.min()  # new data may begin before the fit's did
        blocks, order = sort_into_groups(codes, sample.weights, sample.group_weights, from_zero)
        check_distinct(occasions, codes, sample.labels, sample.time, order, sample.subject("time"))
        occasions = in_order(occasions, order)
    return SortedPanel(Panel(blocks, occasions, tau, sample.reader.n_threads, class_design), order)

"""The mixture on arrays: the search that the options ask for, and the posteriors at its end."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lqreg._loss import rows_to_calibrate
from lqreg._typing import Indices
from lqreg.mixture import multistart
from lqreg.mixture.chain import Inspection
from lqreg.mixture.coefficients import relabelled, sorting_order
from lqreg.mixture.design import Design
from lqreg.mixture.em import Run
from lqreg.mixture.multistart import Search
from lqreg.mixture.predictive import Predictive, learn_predictive
from lqreg.mixture.preparation import Units, read_init
from lqreg.mixture.starts import Starts


def best_run(
    design: Design, units: Units, search: Search, n_init: int | str, init: Mapping[str, Any] | None
) -> Run:
    """The best run, with its classes and states sorted."""
    layout, count = design.layout, n_init if not isinstance(n_init, str) else 1
    if init:
        default = Starts(design, multistart.pooled_fit(design).parameters).deterministic()
        first = units.to_solver(read_init(init, units.to_user(default), layout))
        run = multistart.from_starts(design, search, count if search.max_iter else 1, first)
    elif layout.G * layout.m == 1:
        run = multistart.pooled_fit(design)
    elif n_init == "auto" and search.max_iter:
        run = multistart.automatic(design, search)
    else:
        run = multistart.from_starts(design, search, count)
    return relabelled(run, *sorting_order(units.to_user(run.parameters).cells, layout))


def describe(design: Design, units: Units, run: Run) -> tuple[Inspection, Predictive]:
    """The posteriors of all groups, and the predictive distribution from enough of them."""
    cells, latent, scale = run.parameters
    coefficients, grouping, tau = (
        design.layout.coefficients(cells),
        design.grouping,
        design.panel.tau,
    )
    inspection = design.panel.inspect(
        design.problem.evaluate(coefficients).residuals, latent, scale
    )
    part = design.thinned(max(1_000, grouping.n_groups * rows_to_calibrate(tau) // grouping.n_rows))
    residuals = units.y_scale * part.problem.evaluate(coefficients).residuals.reshape(
        -1, len(part.y)
    )
    return inspection, learn_predictive(part.panel, residuals, latent, units.y_scale * scale)


def unsorted(values: Any, order: Indices | None) -> Any:
    """Values of sorted rows, back in the order of the input."""
    if order is None:
        return values
    result = np.empty_like(values)
    result[order] = values
    return result

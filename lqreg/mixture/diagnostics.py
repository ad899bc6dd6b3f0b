"""Find classes and states that the data do not hold."""

import numpy as np

from lqreg._loss import laplace_std
from lqreg.mixture.design import Design
from lqreg.mixture.em import Run, run_em

_EMPTY = 0.5  # expected groups in a class, or rows in a state
_CHEAP_MERGE = 2.0  # log-likelihood: two that can be made one for less are not told apart


def redundancies(design: Design, run: Run) -> list[str]:
    """A phrase for each empty class or state, and for each that duplicates its neighbour."""
    cells, latent, scale = run.parameters
    grouping = design.grouping
    expected = [latent.class_prob * grouping.n_groups, run.occupancy.sum(axis=0) * grouping.n_rows]
    unit = grouping.total_weight / grouping.n_rows
    rows = design.X[:, :: len(design.y) // 2_000 + 1]
    found = []
    for axis, (one, many) in enumerate([("class", "classes"), ("state", "states")]):
        sizes = expected[axis]
        found += [f"{one} {k} is empty" for k in np.flatnonzero(sizes < _EMPTY) if len(sizes) > 1]
        coefs = np.take(cells, 0, axis=1 - axis)
        fitted = coefs[:, :1] + coefs[:, 1:] @ rows
        live = np.flatnonzero(sizes >= _EMPTY)
        for position, k in enumerate(live[1:], start=1):
            distances = np.sqrt(((fitted[live[:position]] - fitted[k]) ** 2).mean(axis=1))
            if distances.min() > laplace_std(scale, design.panel.tau):
                continue
            pair = [live[np.argmin(distances)], k]
            merged = np.moveaxis(cells.copy(), axis, 0)
            merged[pair] = np.average(merged[pair], axis=0, weights=sizes[pair])
            start = run.parameters._replace(cells=np.moveaxis(merged, 0, axis))
            if run_em(design, start, 0, 0).value > run.value - _CHEAP_MERGE * unit:
                found.append(f"{many} {pair[0]} and {pair[1]} are duplicates, or nearly")
    return found

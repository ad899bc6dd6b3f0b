"""The debiased model's time beside lqmm and the mixed model, and up to ten million rows."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from benchmarks import peers
from benchmarks.section import Section
from benchmarks.tables import Row, ratio, rounded
from benchmarks.timing import isolated, measure, peak_megabytes
from lqreg import DebiasedQuantileMixedRegressor, MultiQuantileRegressor, QuantileMixedRegressor
from lqreg.datasets._workloads import clustered, covariates

TAU = 0.75
GROUP_SIZE = 10
N_GROUPS = 10_000  # beside the peers
N_SEEDS = 5  # the steps that the mixture needs differ much between data sets
GROWING_GROUPS = (1_000, 10_000, 100_000, 1_000_000)
MOST_GROUPS_FOR_EXTRAS = 10_000  # for which many quantiles and a summary are timed
MANY_QUANTILES = np.arange(1, 20) / 20


class Contest(NamedTuple):
    """The seconds of each fit, and the largest errors of a slope. lqmm's are NaN without it."""

    debiased: float
    mixed: float
    lqmm: float
    error: float
    lqmm_error: float

    def row(self, label: str) -> Row:
        row = {
            "Seed": label,
            "Seconds": rounded(self.debiased),
            "Largest error of a slope": rounded(self.error),
            "Our time over the mixed model's": ratio(self.debiased / self.mixed),
        }
        if peers.installed("lqmm"):
            row["lqmm's time over ours"] = ratio(self.lqmm / self.debiased)
            row["lqmm's error"] = rounded(self.lqmm_error)
        return row


def contest(seed: int) -> Contest:
    data = clustered(N_GROUPS, GROUP_SIZE, seed=seed)
    X = covariates(data)
    model = DebiasedQuantileMixedRegressor(TAU)
    debiased = measure(partial(model.fit, X, data["y"], groups=data["id"]))
    mixed = measure(partial(QuantileMixedRegressor(TAU).fit, X, data["y"], groups=data["id"]))

    lqmm_seconds = np.nan
    lqmm_error = np.nan
    if peers.installed("lqmm"):
        peer = peers.lqmm(data, [], TAU)
        lqmm_seconds = peer.seconds
        lqmm_slopes = peer.result[1 : 1 + X.shape[1]]
        lqmm_error = np.abs(lqmm_slopes - 1).max()
    error = np.abs(model.coef_ - 1).max()
    return Contest(debiased.seconds, mixed.seconds, lqmm_seconds, error, lqmm_error)


def speed() -> Iterator[Row]:
    """Each seed, and then the summed times with the largest errors."""
    contests = [contest(seed) for seed in range(N_SEEDS)]
    for seed, outcome in enumerate(contests):
        yield outcome.row(str(seed))
    debiased, mixed, lqmm, errors, lqmm_errors = np.transpose(contests)
    total = Contest(debiased.sum(), mixed.sum(), lqmm.sum(), errors.max(), lqmm_errors.max())
    yield total.row("All")


def one_size(n_groups: int) -> Row:
    data = clustered(n_groups, GROUP_SIZE)
    X = covariates(data)
    given = {"y": data["y"], "groups": data["id"]}
    model = DebiasedQuantileMixedRegressor(TAU)
    seconds = measure(partial(model.fit, X, **given)).seconds
    row = {
        "Rows": f"{len(data):,}",
        "Seconds": rounded(seconds),
        "Microseconds a row": rounded(1e6 * seconds / len(data)),
        "The process's peak, MB": f"{peak_megabytes():,.0f}",
        "Largest error of a slope": rounded(np.abs(model.coef_ - 1).max()),
    }
    if n_groups <= MOST_GROUPS_FOR_EXTRAS:
        many = MultiQuantileRegressor(model, MANY_QUANTILES)
        for name, call in [("19 quantiles", many.fit), ("`summary`", model.summary)]:
            row[f"{name} over a fit"] = ratio(measure(partial(call, X, **given)).seconds / seconds)
    return row


def growth() -> Iterator[Row]:
    for n_groups in GROWING_GROUPS:
        yield isolated(one_size, n_groups)


SECTIONS = {
    "debiased-speed": Section(speed, timed=True, peers=("lqmm",)),
    "debiased-growth": Section(growth, timed=True),
}

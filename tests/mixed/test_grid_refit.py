"""The starts that a fixed grid's resamples share."""

import numpy as np
import pytest

from lqreg import QuantileMixedRegressor
from lqreg.datasets import make_clustered
from lqreg.mixed import _global_search
from lqreg.mixed._grid_refit import GridStarts


def replicates(n_groups, effects_std, n_resamples):
    data = make_clustered(n_groups, 10, random_std=(effects_std,), random_state=1)
    given = {"X": data[["x0", "x1"]], "y": data["y"], "groups": data["id"]}
    model = QuantileMixedRegressor(nK=7).fit(**given)
    return np.asarray(model.summary(**given, n_resamples=n_resamples, random_state=0).replicates)


@pytest.fixture
def searches(monkeypatch):
    """The outcome of each search from shared starts."""
    outcomes = []
    search = GridStarts.search

    def recorded(*arguments):
        outcomes.append(search(*arguments))
        return outcomes[-1]

    monkeypatch.setattr(GridStarts, "search", recorded)
    return outcomes


def test_shared_starts_mostly_reach_the_maxima_of_thorough_searches(searches, monkeypatch):
    """The same resamples are searched from scratch, from four times the usual starts.

    About one in ten ends elsewhere. One such resample can move the standard errors of so few by a
    sixth, so the replicates themselves are compared.
    """
    shared = replicates(160, effects_std=2.0, n_resamples=30)
    monkeypatch.setattr(GridStarts, "suit", staticmethod(lambda counts: False))
    monkeypatch.setattr(_global_search, "_FEW_STARTS", 16)
    thorough = replicates(160, effects_std=2.0, n_resamples=30)
    assert len(searches) == 30
    distances = np.abs(shared - thorough) / thorough.std(axis=0)
    assert np.mean(distances.max(axis=1) < 0.25) > 0.75


@pytest.mark.parametrize(
    ("n_groups", "effects_std"),
    [(40, 2.0), (160, 4.0), (160, 0.1)],
    ids=["few groups", "coarse grid", "weak effects"],
)
def test_starts_are_not_shared_where_a_resample_may_end_far_away(n_groups, effects_std, searches):
    replicates(n_groups, effects_std, n_resamples=3)
    assert not searches


def test_a_jackknife_does_not_share_starts():
    """Its replicates move the maximum by less than the searches' tolerance."""
    all_but_one = np.r_[0, np.full(159, 160 / 159)]
    assert not GridStarts.suit(all_but_one)

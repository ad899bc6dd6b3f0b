"""Many quantiles at once."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import Model, coefs, every_model

from lqreg import (
    LaplaceQuantileRegressor,
    MultiQuantileRegressor,
    QuantileMixedRegressor,
)
from lqreg.datasets import _workloads as workloads
from lqreg.exceptions import MissingGroupsWarning


@pytest.mark.filterwarnings("ignore::lqreg.exceptions.DegenerateFitWarning")
@every_model
@pytest.mark.parametrize("n_jobs", [None, 2])
def test_many_quantiles_are_the_single_fits(kind, n_jobs):
    """The quantiles are out of order, and two are so close that their predictions may cross."""
    X, y, groups = kind.data()
    quantiles = [0.52, 0.1, 0.5, 0.9]
    given = kind.given(groups)
    with_flag = given | kind.flag(groups)
    multi = MultiQuantileRegressor(kind.new(), quantiles, n_jobs=n_jobs).fit(X, y, **with_flag)
    singles = [kind.fit(X, y, groups, tau) for tau in quantiles]
    assert_allclose(
        np.c_[multi.intercept_, multi.coef_], [coefs(single) for single in singles], rtol=1e-9
    )
    raw = np.column_stack([single.predict(X, **given) for single in singles])
    rising = np.argsort(quantiles)
    assert_allclose(multi.predict(X, **given)[:, rising], np.sort(raw, axis=1))
    assert_allclose(multi.set_params(noncrossing=False).predict(X, **given), raw)
    assert_allclose(
        multi.score(X, y, **with_flag),
        np.mean([single.score(X, y, **with_flag) for single in singles]),
    )


def test_warm_starts_on_large_data():
    """A fit that starts from the last has a cold fit's loss, and far rows get sorted quantiles."""
    data = workloads.independent(30_000, 4)
    X = workloads.covariates(data)
    y = data["y"]
    multi = MultiQuantileRegressor(LaplaceQuantileRegressor(), np.arange(1, 100) / 100).fit(X, y)
    for fit in multi.estimators_[::14]:
        assert_allclose(
            fit.scale_, LaplaceQuantileRegressor(fit.quantile).fit(X, y).scale_, rtol=1e-12
        )
    assert np.diff(multi.predict(30 * X)).min() >= 0


def test_warnings_come_back_from_the_workers():
    X, y, _ = Model("mixed").data()
    with pytest.warns(MissingGroupsWarning) as caught:
        MultiQuantileRegressor(QuantileMixedRegressor(), [0.1, 0.9], n_jobs=2).fit(X, y)
    assert len(caught) == 1

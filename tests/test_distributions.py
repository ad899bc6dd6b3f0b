import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats
from support import log_density

from lqreg import datasets
from lqreg.distributions import AsymmetricLaplace


@pytest.mark.parametrize("tau", [0.05, 0.5, 0.8])
def test_agrees_with_its_definition(tau):
    law, x = AsymmetricLaplace(3, 2, tau), np.array([-4, 3, 10.0])
    assert_allclose(law.logpdf(x), log_density(x - 3, 2, tau))

    def integral(f, end=np.inf):
        return sum(
            integrate.quad(lambda t: f(t) * law.pdf(t), *span)[0]
            for span in [(-np.inf, 3), (3, end)]
        )

    assert_allclose(law.cdf(10), integral(np.ones_like, 10))
    assert_allclose(law.ppf(law.cdf(x)), x)
    assert_allclose([law.cdf(-1e6), law.cdf(1e6)], [0, 1])
    assert_allclose(law.mean(), integral(lambda t: t))
    assert_allclose([law.var(), law.std() ** 2], integral(lambda t: (t - law.mean()) ** 2))
    assert stats.kstest(law.rvs(5_000, random_state=0), law.cdf).pvalue > 0.01


def test_fit_is_the_maximum():
    x = AsymmetricLaplace(3, 2, 0.2).rvs(2_000, random_state=1)
    law = AsymmetricLaplace.fit(x)
    assert_allclose([law.location, law.scale, law.quantile], [3, 2, 0.2], rtol=0.1)
    rival = optimize.minimize(
        lambda p: -log_density(x - p[0], *p[1:]).sum(), [3, 2, 0.2], method="Nelder-Mead"
    )
    assert law.logpdf(x).sum() >= -rival.fun - 1e-9


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: AsymmetricLaplace(scale=0), "scale"),
        (lambda: AsymmetricLaplace(quantile=1), "between 0 and 1"),
        (lambda: AsymmetricLaplace.fit([1, 1, 2]), "three distinct"),
        (lambda: AsymmetricLaplace.fit([1, 2, np.nan]), "NaN"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_data_sets():
    shapes = {"orthodont": (108, 4), "sleepstudy": (180, 3), "engel": (235, 2), "quine": (146, 4)}
    assert {name: getattr(datasets, f"load_{name}")().shape for name in shapes} == shapes


def test_simulators_follow_their_arguments():
    panel = datasets.make_latent(
        3_000, 6, transition=[[0.7, 0.3], [0.1, 0.9]], return_latent=True, random_state=0
    )
    before = panel.groupby("id")["state"].shift()
    assert_allclose(panel["state"].groupby(before).mean(), [0.3, 0.9], atol=0.02)
    errors = panel["y"] - 6 * panel["state"] - (3 * panel["class"] - 1) * panel["x0"] - panel["x1"]
    assert_allclose([errors.mean(), errors.std()], [0, 1], atol=0.03)
    clustered = datasets.make_clustered(3_000, 4, random_std=[3], random_state=0)
    means = (clustered["y"] - clustered["x0"] + clustered["x1"]).groupby(clustered["id"]).mean()
    assert_allclose(means.var(), 9.25, rtol=0.06)

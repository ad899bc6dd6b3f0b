"""The asymmetric Laplace distribution."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats
from support import log_density

from lqreg.distributions import AsymmetricLaplace


@pytest.mark.parametrize("tau", [0.05, 0.5, 0.8])
def test_agrees_with_its_definition(tau):
    """The density is the formula's, and all else follows from it by quadrature."""
    law = AsymmetricLaplace(3, 2, tau)
    x = np.array([-4, 3, 10.0])
    assert_allclose(law.logpdf(x), log_density(x - 3, 2, tau))

    def integral(f, end=np.inf):
        # It is split at the density's kink.
        below, _ = integrate.quad(lambda t: f(t) * law.pdf(t), -np.inf, 3)
        above, _ = integrate.quad(lambda t: f(t) * law.pdf(t), 3, end)
        return below + above

    assert_allclose(law.cdf(10), integral(np.ones_like, 10))
    assert_allclose(law.ppf(law.cdf(x)), x)
    assert_allclose([law.cdf(-1e6), law.cdf(1e6)], [0, 1])
    assert_allclose(law.mean(), integral(lambda t: t))
    assert_allclose([law.var(), law.std() ** 2], integral(lambda t: (t - law.mean()) ** 2))
    assert stats.kstest(law.rvs(5_000, random_state=0), law.cdf).pvalue > 0.01


def test_fit_is_the_maximum():
    """A general optimiser that starts at the truth finds no higher likelihood."""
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


@pytest.mark.parametrize("tau", [0.05, 0.8])
def test_has_the_methods_of_a_frozen_distribution(tau):
    """They agree with each other, and the log tails stay exact a million scales away."""
    law = AsymmetricLaplace(3, 2, tau)
    x = np.array([-4, 3, 10.0])
    assert_allclose([np.exp(law.logcdf(x)), 1 - law.sf(x)], [law.cdf(x)] * 2)
    assert_allclose(law.isf(np.exp(law.logsf(x))), x)
    assert_allclose(
        [law.logcdf(3 - 2e6), law.logsf(3 + 2e6)],
        np.log([tau, 1 - tau]) - [1e6 - 1e6 * tau, 1e6 * tau],
    )
    assert_allclose(law.cdf([*law.interval(0.8), law.median()]), [0.1, 0.9, 0.5])
    assert_allclose(law.entropy(), 1 + np.log(2 / tau / (1 - tau)))
    assert_allclose(
        [law.moment(1), law.expect(), *law.stats()], [law.mean()] * 3 + [law.var()], rtol=1e-6
    )
    assert law.support() == (-np.inf, np.inf)

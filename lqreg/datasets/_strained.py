"""Simulated panels that each strain one assumption of the models with random effects.

The tests and the benchmarks share them. The true coefficients are those given a group's effects.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

from lqreg._typing import Floats


class Strained(NamedTuple):
    frame: pd.DataFrame  # a column w holds sample weights
    formula: str
    truth: Callable[[float], dict[str, float]]  # some coefficients by name, at a quantile

    @property
    def weights(self) -> dict[str, Any]:
        """The keyword for ``fit`` and ``summary``."""
        return {"sample_weight": self.frame.get("w")}


class _Panel:
    """Groups with the times t = 0, 1, ..., a trial arm, and a uniform x."""

    def __init__(self, seed: int, n_groups: int, sizes: Any) -> None:
        self.rng = np.random.default_rng(seed)
        self.n_groups = n_groups
        self.ids = np.repeat(np.arange(n_groups), sizes)
        first_rows = np.searchsorted(self.ids, self.ids)
        self.t = (np.arange(len(self.ids)) - first_rows).astype(float)
        self.arm = (self.ids % 2).astype(float)
        self.x = self.uniforms()

    def uniforms(self) -> Floats:
        return self.rng.random(len(self.ids))

    def effects(self) -> Floats:
        return self.rng.normal(size=self.n_groups)[self.ids]

    def errors(self) -> Floats:
        return self.rng.normal(size=len(self.ids))

    def frame(self, y: Floats, **columns: Any) -> pd.DataFrame:
        own_columns = {"id": self.ids, "t": self.t, "arm": self.arm, "x": self.x, "y": y}
        return pd.DataFrame(own_columns | columns)


def _normal(ranks: Any) -> Any:
    return special.ndtri(ranks)


def _skewed(ranks: Any) -> Any:
    """The quantiles of a gamma law of shape 2, moved to the mean 0 and the variance 1."""
    return (special.gammaincinv(2, ranks) - 2) / np.sqrt(2)


def sound(seed: int, n_groups: int = 300) -> Strained:
    """Skewed errors of unequal spread, which the debiased model allows."""
    panel = _Panel(seed, n_groups, 4)
    errors = _skewed(panel.uniforms())
    stds = 1 + panel.x + 0.5 * panel.arm
    y = panel.arm + panel.x + 0.3 * panel.t + panel.effects() + stds * errors
    return Strained(
        panel.frame(y),
        "y ~ arm + x + t + (1 | id)",
        lambda tau: {"arm": 1 + 0.5 * _skewed(tau), "x": 1 + _skewed(tau)},
    )


def shape_by_arm(seed: int, n_groups: int = 500) -> Strained:
    """The arms have the same mean and variance, but one of them is skewed."""
    panel = _Panel(seed, n_groups, 3)
    ranks = panel.uniforms()
    y = panel.x + panel.effects() + np.where(panel.arm, _skewed(ranks), _normal(ranks))
    return Strained(
        panel.frame(y), "y ~ arm + x + (1 | id)", lambda tau: {"arm": _skewed(tau) - _normal(tau)}
    )


def two_tails(seed: int, n_groups: int = 500) -> Strained:
    """One covariate stretches the upper half of the errors, and another the lower."""

    def upper_half(errors: Any) -> Any:
        return (errors + np.hypot(errors, 1)) / 2

    panel = _Panel(seed, n_groups, 3)
    a, b = panel.rng.integers(2, size=(2, len(panel.ids))).astype(float)
    errors = panel.errors()
    y = panel.effects() + errors + a * upper_half(errors) - b * upper_half(-errors)
    return Strained(
        panel.frame(y, a=a, b=b),
        "y ~ a + b + (1 | id)",
        lambda tau: {"a": upper_half(_normal(tau)), "b": -upper_half(-_normal(tau))},
    )


def correlated_effects(seed: int, n_groups: int = 500, size: Any = 3) -> Strained:
    """One trait raises both a group's x and, exponentially, its effect."""
    panel = _Panel(seed, n_groups, size)
    traits = panel.effects()
    x = 2 * special.ndtr(0.7 * traits + 0.7 * panel.errors())
    y = x + np.exp(traits) / 1.5 + (0.5 + 0.5 * x) * panel.errors()
    return Strained(
        panel.frame(y, x=x), "y ~ x + (1 | id)", lambda tau: {"x": 1 + 0.5 * _normal(tau)}
    )


def omitted_slope(seed: int, n_groups: int = 300) -> Strained:
    """Each group has its own trend, which the formula lacks."""
    panel = _Panel(seed, n_groups, 4)
    intercepts = panel.effects()
    slopes = 0.3 + 0.5 * panel.effects()
    y = panel.arm + intercepts + slopes * panel.t + panel.errors()
    return Strained(panel.frame(y), "y ~ arm + t + (1 | id)", lambda _tau: {"t": 0.3})


def serial(seed: int, n_groups: int = 300) -> Strained:
    """A group's successive errors have a correlation of 0.6."""
    correlation = 0.6
    panel = _Panel(seed, n_groups, 4)
    effects = panel.effects()
    errors = panel.errors().reshape(n_groups, -1)
    for t in range(1, errors.shape[1]):
        errors[:, t] = correlation * errors[:, t - 1] + np.sqrt(1 - correlation**2) * errors[:, t]
    y = panel.arm + 0.3 * panel.t + effects + (1 + 0.5 * panel.arm) * errors.ravel()
    return Strained(
        panel.frame(y),
        "y ~ arm + t + (1 | id)",
        lambda tau: {"intercept": _normal(tau), "arm": 1 + 0.5 * _normal(tau)},
    )


def lognormal(seed: int, n_groups: int = 300) -> Strained:
    """The effects multiply. The truth is the mean over the groups of their own coefficients."""
    panel = _Panel(seed, n_groups, 4)
    y = np.exp(0.5 * panel.arm + 0.6 * panel.effects() + 0.5 * panel.errors())
    mean_multiplier = np.exp(0.6**2 / 2)
    return Strained(
        panel.frame(y),
        "y ~ arm + (1 | id)",
        lambda tau: {"arm": mean_multiplier * np.exp(0.5 * _normal(tau)) * np.expm1(0.5)},
    )


def floor(seed: int, n_groups: int = 300) -> Strained:
    """The response stops at zero. The truth is again the mean over the groups."""

    def mean_quantile(center: float) -> float:
        """E max(0, center + u), for a standard normal u."""
        return float(center * special.ndtr(center) + stats.norm.pdf(center))

    panel = _Panel(seed, n_groups, 4)
    y = np.maximum(0.3 + panel.arm + panel.effects() + panel.errors(), 0)
    return Strained(
        panel.frame(y),
        "y ~ arm + (1 | id)",
        lambda tau: {"arm": mean_quantile(1.3 + _normal(tau)) - mean_quantile(0.3 + _normal(tau))},
    )


def informative_size(seed: int, n_groups: int = 300) -> Strained:
    """Groups with a large effect have more rows."""
    rng = np.random.default_rng([seed, 1])
    effects = rng.normal(size=n_groups)
    panel = _Panel(seed, n_groups, 1 + rng.poisson(np.exp(0.8 + 0.6 * effects)))
    y = panel.arm + panel.x + effects[panel.ids] + (1 + panel.x) * panel.errors()
    return Strained(
        panel.frame(y), "y ~ arm + x + (1 | id)", lambda tau: {"intercept": _normal(tau)}
    )


def sampled_on_y(seed: int, n_groups: int = 300) -> Strained:
    """Rows are sampled on their response, and weighted by the inverse of their chance."""
    panel = _Panel(seed, n_groups, 10)
    y = panel.arm + panel.x + panel.effects() + panel.errors()
    chances = np.where(y > 1.5, 0.75, 0.25)
    sampled = panel.frame(y, w=1 / chances)[panel.uniforms() < chances]
    return Strained(sampled, "y ~ arm + x + (1 | id)", lambda tau: {"intercept": _normal(tau)})


# For each design that the models get wrong, the check that names the cause.
CAUSES: dict[Callable[..., Strained], str] = {
    omitted_slope: "varying slope",
    serial: "serial correlation",
    correlated_effects: "correlated effects",
    lognormal: "spread with level",
    floor: "floor or ceiling",
    informative_size: "informative sizes",
    sampled_on_y: "informative weights",
}

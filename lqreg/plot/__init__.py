"""Plots of fitted models. They need matplotlib, and each takes and returns axes."""

from lqreg.plot._curves import centiles, centiles_by_group, coverage
from lqreg.plot._estimates import coefficients, criterion, group_effects
from lqreg.plot._latent import class_probabilities, class_trajectories, state_paths, transitions
from lqreg.plot._smooths import smooths
from lqreg.plot._worm import worm

__all__ = [
    "centiles",
    "centiles_by_group",
    "class_probabilities",
    "class_trajectories",
    "coefficients",
    "coverage",
    "criterion",
    "group_effects",
    "smooths",
    "state_paths",
    "transitions",
    "worm",
]

"""Tests of what a model with random effects assumes; see docs/methods/checks.md.

``rows`` arranges the residuals. The tests are in ``within``, ``between`` and ``response``, and each
gives a ``finding``. ``verdict`` runs them, and weighs each likely bias against the standard errors.
"""

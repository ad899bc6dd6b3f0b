"""Errors whose shape depends on a covariate, and groups that differ in spread."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from lqreg import DebiasedQuantileMixedRegressor as Debiased
from lqreg._design.blocks import Blocks
from lqreg._design.terms import RandomTerm
from lqreg._effects.design import MixedDesign
from lqreg._effects.posterior.normal import GroupEffects
from lqreg._errors.spreads import group_squares
from lqreg._model.estimator import fitted_model, inference_adapter
from lqreg.datasets import _strained

SHAPE_NOTE = "whose shape depends on the covariates"


@pytest.mark.parametrize("design", [_strained.shape_by_arm, _strained.two_tails])
def test_slopes_are_right_where_a_covariate_changes_the_shape(design):
    """With one shape for all rows, the bias at the median is 0.09 to 0.15."""
    case = design(0, 15_000)
    model = Debiased(formula=case.formula).fit(case.frame)
    slopes = dict(zip(model.coef_names_, model.coef_, strict=True))
    for name, truth in case.truth(0.5).items():
        assert_allclose(slopes[name], truth, atol=0.05)


def test_the_data_decide_whether_the_shape_varies():
    for case, varies in [(_strained.shape_by_arm(0), True), (_strained.sound(0), False)]:
        report = repr(Debiased(formula=case.formula).fit(case.frame).summary(case.frame))
        assert (SHAPE_NOTE in " ".join(report.split())) == varies


def test_each_influence_carries_the_shapes_slopes():
    """A little more weight on a group moves the estimates by that times its influence."""
    extra_weight = 0.01
    case = _strained.shape_by_arm(0)
    model = Debiased(formula=case.formula, tol=1e-13)

    def estimates(weights):
        model.fit(case.frame, group_weight=weights)
        return np.r_[model.intercept_, model.coef_]

    unweighted = estimates(None)
    sample = fitted_model(model).read(case.frame, y=None)
    influences = inference_adapter(model, sample).influences().root[:10, :3]
    refits = [estimates(1 + extra_weight * (case.frame["id"] == group)) for group in range(10)]
    moves = (np.array(refits) - unweighted) / extra_weight
    assert np.linalg.norm(influences - moves) < 0.15 * np.linalg.norm(moves)


def test_a_groups_squares_equal_dense_algebra():
    """Q = r' V⁻¹ r, over all of a group's rows and over all but one."""
    rng = np.random.default_rng(0)
    blocks = Blocks(np.array([0, 1, 4, 9]))
    Z = np.vstack([np.ones(9), rng.normal(size=9)])
    residuals = rng.normal(size=9)
    stds = rng.uniform(0.5, 2, 9)
    cov_factor = np.array([[1.0, 0], [0.3, 0.6]])
    design = MixedDesign(Z[:0], residuals, RandomTerm.in_user_units(Z, "full"), blocks, 0.5, 1)
    posterior = GroupEffects(design).posterior(residuals, stds**-2, cov_factor)
    squares = group_squares(design, 0, posterior, posterior.left_out, stds)

    def dense(rows):
        loadings = Z[:, rows].T @ cov_factor
        V = loadings @ loadings.T + np.diag(stds[rows] ** 2)
        return residuals[rows] @ np.linalg.solve(V, residuals[rows])

    of_groups = [dense(blocks.codes == group) for group in range(3)]
    others = [(blocks.codes == blocks.codes[row]) & (np.arange(9) != row) for row in range(9)]
    assert_allclose(squares.of_groups.sums, of_groups)
    assert_allclose(squares.without_row.sums, [dense(rows) for rows in others], atol=1e-12)


def calm_and_restless(seed):
    """14 groups, too few for an adjustment. The odd ones have four times the others' spread."""
    rng = np.random.default_rng(seed)
    ids = np.repeat(np.arange(14), 300)
    x = rng.random(len(ids))
    errors = np.where(ids % 2, 4, 1) * rng.normal(size=len(ids))
    return pd.DataFrame({"id": ids, "x": x, "y": x + np.linspace(-5, 5, 14)[ids] + errors})


def test_each_group_is_covered_whatever_its_spread():
    """One spread for all would cover the calm groups always, and the others 80% of the time."""
    data = calm_and_restless(0)
    test = calm_and_restless(1)
    model = Debiased(0.9, formula="y ~ x + (1 | id)").fit(data)
    covered = (test["y"] <= model.predict(test)).groupby(test["id"] % 2).mean()
    assert_allclose(covered, 0.9, atol=0.025)

    # Under new labels, which sort first, the same rows give the same spreads.
    conditioned = model.condition_on(data.assign(id=data["id"] - 100))
    assert_allclose(conditioned.predict(test.assign(id=test["id"] - 100)), model.predict(test))
    assert_allclose(conditioned.predict(test), model.predict(test))

"""The kinds of prediction that all grouped models have."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import grouped_models, loss

from lqreg.exceptions import MissingGroupsWarning


def linear_fit(kind):
    """The model and its data. With states, a new group's rows would depend on their order."""
    X, y, groups = kind.data()
    options = {"mixture": {"m": 1}, "additive": {"smooth": []}}.get(kind.name, {})
    return kind.fit(X, y, groups, 0.8, **options), X, y, groups


@grouped_models
def test_kinds(kind):
    """Each kind is its definition, and a row's prediction depends on its own group alone."""
    model, X, y, groups = linear_fit(kind)
    fixed = model.predict(X, kind="fixed")
    new_group = model.predict(X, kind="new_group")

    assert_allclose(fixed, model.intercept_ + X @ model.coef_)

    is_known = groups < 20
    half_new = groups.where(is_known, groups + 100)
    for name, if_new in [("conditional", fixed), ("predictive", new_group)]:
        if_known = model.predict(X, groups=groups, kind=name)
        expected = np.where(is_known, if_known, if_new)
        assert_allclose(model.predict(X, groups=half_new, kind=name), expected)

    conditional = model.predict(X, groups=groups, kind="conditional")
    assert_allclose(model.residuals(X, y, groups=groups), y - conditional)

    with pytest.warns(MissingGroupsWarning):
        assert_allclose(model.predict(X), new_group)
    with pytest.raises(ValueError, match="'conditional'"):
        model.predict(X, kind="level 1")


@grouped_models
def test_condition_on(kind):
    """A history informs its own group's predictions, and changes nothing else."""
    X, y, groups = kind.data(60)
    old = groups < 40
    model = kind.fit(X[old], y[old], groups[old])
    before = model.predict(X, groups=groups)

    # The same history under another label gives the same predictions, and the rest stay.
    twin_labels = -1 - groups[old]
    with_twins = model.condition_on(X[old], y[old], groups=twin_labels)
    assert_allclose(with_twins.predict(X[old], groups=twin_labels), before[old], atol=1e-6)
    assert_array_equal(with_twins.predict(X, groups=groups), before)

    # Groups differ widely in these data, so knowing a group must save much of its loss.
    informed = model.condition_on(X[~old], y[~old], groups=groups[~old])
    assert_array_equal(informed.groups_, np.arange(60))
    after = informed.predict(X, groups=groups)
    loss_before = loss((y - before)[~old], 0.5)
    loss_after = loss((y - after)[~old], 0.5)
    assert loss_after < 0.8 * loss_before

    # The model that was conditioned is itself unchanged.
    assert_array_equal(model.predict(X, groups=groups), before)

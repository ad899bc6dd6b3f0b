"""The splitters."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from lqreg.model_selection import LastOccasionsSplit, WithinGroupKFold


def test_within_group_folds():
    """Each row is tested once, and each fold has a third of each group, to within a row."""
    groups = np.random.default_rng(0).permutation(np.repeat(np.arange(9), np.arange(1, 10)))
    folds = list(WithinGroupKFold(3).split(np.ones((45, 1)), groups=groups))
    assert_array_equal(np.sort(np.concatenate([test for _, test in folds])), np.arange(45))
    for train, test in folds:
        assert not set(train) & set(test)
        assert (np.abs(np.bincount(groups[test], minlength=9) - np.arange(1, 10) / 3) < 1).all()


def test_last_occasions():
    """Only a has a second-to-last day that is not its first, and c's one row is never tested."""
    frame = pd.DataFrame(
        {"id": list("aaaabbc"), "day": pd.to_datetime([4, 1, 3, 2, 9, 8, 5], unit="D")}
    )
    splits = LastOccasionsSplit(2, group_col="id", time_col="day").split(frame)
    assert [(list(train), list(test)) for train, test in splits] == [
        ([1, 3, 5, 6], [2]),
        ([1, 2, 3, 5, 6], [0, 4]),
    ]
    with pytest.raises(ValueError, match="needs groups"):
        next(LastOccasionsSplit().split(frame))


@pytest.mark.parametrize("splitter", [WithinGroupKFold(2), LastOccasionsSplit()], ids=repr)
@pytest.mark.parametrize("names", ["child", ["school", "child"]], ids=str)
def test_groups_may_name_columns(splitter, names):
    """The splits are those of the labels themselves; there are more children than schools."""
    frame = pd.DataFrame({"child": np.arange(24) % 6, "school": np.arange(24) % 2})
    by_name = splitter.split(frame, groups=names)
    by_labels = splitter.split(frame, groups=frame["child"])
    for (train, test), (expected_train, expected_test) in zip(by_name, by_labels, strict=True):
        assert_array_equal(train, expected_train)
        assert_array_equal(test, expected_test)
        assert train.dtype == test.dtype == np.intp
    with pytest.raises(ValueError, match=r"groups.*'chlid'"):
        next(splitter.split(frame, groups="chlid"))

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

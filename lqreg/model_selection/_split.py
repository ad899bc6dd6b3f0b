"""Splitters that test on rows of groups that the fit has seen. For new groups, use GroupKFold."""

from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from sklearn.model_selection import BaseCrossValidator

from lqreg import _options
from lqreg._input import misread
from lqreg._input.columns import as_numbers
from lqreg._input.dates import is_dated
from lqreg._input.factors import has_several_columns, label_columns, named_columns
from lqreg._input.labels import encode_groups
from lqreg._input.tables import as_table, as_vector
from lqreg._process import uses_pandas
from lqreg._typing import Data, Indices, Seed


def _count_rows(X: Data) -> int:
    return int(X.shape[0]) if hasattr(X, "shape") else len(X)


@uses_pandas
def _column_of(X: Data, column: str | int, argument: str) -> Any:
    """The column of X that ``argument`` names or numbers."""
    with misread.explained(X):
        table = as_table(X)
        return table.column(table.position(column, argument))


@uses_pandas
def _complete_vector(values: Data, name: str, n_rows: int) -> Any:
    """One value a row, none of which is missing."""
    vector = as_vector(values, name, n_rows)
    n_missing = pd.isna(vector).sum()
    if n_missing:
        raise ValueError(f"{name} is missing in {n_missing} row(s). Drop them before splitting.")
    return vector


def _label_vectors(X: Data, groups: Data, group_col: Any) -> list[Any]:
    """Each factor's labels, from ``groups`` or else from ``group_col``; none if neither is set."""
    if groups is None:
        columns = group_col if isinstance(group_col, list) else [group_col]
        return [_column_of(X, column, "group_col") for column in columns if column is not None]
    # Only a list shorter or longer than X needs X's names to be told from labels.
    n_rows = _count_rows(X)
    may_be_names = isinstance(groups, list | tuple) and len(groups) != n_rows
    names = named_columns(groups, n_rows, as_table(X).names if may_be_names else [])
    if names:
        return [_column_of(X, name, "groups") for name in names]
    if has_several_columns(groups):
        return list(label_columns(groups, n_rows).values())
    return [groups]


@uses_pandas
def _group_codes(
    splitter: "WithinGroupKFold | LastOccasionsSplit", X: Data, groups: Data
) -> Indices:
    """Each row's group as a code. Of several factors, the one with most levels counts."""
    vectors = _label_vectors(X, groups, splitter.group_col)
    if not vectors:
        raise ValueError(
            f"{type(splitter).__name__} needs groups: pass groups=, or set its group_col."
        )
    factors = []
    for vector in vectors:
        codes, _ = encode_groups(_complete_vector(vector, "groups", _count_rows(X)))
        factors.append(codes)
    # Codes count from 0, so the largest is in the factor with most levels.
    return max(factors, key=np.max)


@uses_pandas
def _time_codes(X: Data, time: Data, time_col: str | int | None) -> Indices:
    """Codes that are in the order of the rows' times, or of the rows if there is no time."""
    n_rows = _count_rows(X)
    if time is None and time_col is None:
        return np.arange(n_rows, dtype=np.intp)
    if time is None and time_col is not None:
        time = _column_of(X, time_col, "time_col")

    time = _complete_vector(time, "time", n_rows)
    if isinstance(time, pd.Categorical) and time.ordered:
        time = time.codes
    elif not is_dated(time):
        time = as_numbers(time, "time")
    codes, _ = pd.factorize(time, sort=True)
    return np.asarray(codes, dtype=np.intp)


class WithinGroupKFold(BaseCrossValidator):
    """Deal each group's rows out over the folds at random.

    Every row is tested once, so it works with ``cross_val_predict``. A group of one row is new in
    the fold that tests it; all others are known.

    Parameters
    ----------
    n_splits : int, default=5
        The number of folds, at least 2.
    group_col : str, int or list, default=None
        The column of ``X`` with the group labels, if ``groups`` is not passed. Of several factors,
        the one with most levels is dealt out.
    random_state : int, RandomState or Generator, default=0
        The seed of the deal. An integer gives the same folds at every call.

    See Also
    --------
    LastOccasionsSplit : Test on each group's last occasions.
    sklearn.model_selection.GroupKFold : Test on whole groups that the fit has not seen.

    Examples
    --------
    >>> from lqreg.model_selection import WithinGroupKFold
    >>> X, groups = [[0], [1], [2], [3]], ["a", "a", "b", "b"]
    >>> for train, test in WithinGroupKFold(2).split(X, groups=groups):
    ...     print([groups[row] for row in test])
    ['a', 'b']
    ['a', 'b']
    """

    __metadata_request__split: ClassVar[dict[str, Any]] = {"groups": True}

    def __init__(self, n_splits: int = 5, *, group_col: Any = None, random_state: Seed = 0) -> None:
        _options.check_count("n_splits", n_splits, 2)
        self.n_splits = n_splits
        self.group_col = group_col
        self.random_state = random_state

    def get_n_splits(self, X: Data = None, y: Data = None, groups: Data = None) -> int:
        """Return the number of folds.

        Parameters
        ----------
        X : object, default=None
            It is ignored.
        y : object, default=None
            It is ignored.
        groups : object, default=None
            It is ignored.

        Returns
        -------
        int
            The value of ``n_splits``.
        """
        return self.n_splits

    def split(
        self, X: Data, y: Data = None, groups: Data = None
    ) -> Iterator[tuple[Indices, Indices]]:
        """Yield the training and the test rows of each fold.

        Parameters
        ----------
        X : {array-like, sparse matrix, data frame} of shape (n_samples, n_features)
            The rows to split.
        y : array-like of shape (n_samples,), default=None
            It is ignored.
        groups : str or array-like of shape (n_samples,) or (n_samples, n_factors), default=None
            Each row's group, or the name of the column of ``X`` that holds them. It is required
            unless ``group_col`` is set.

        Yields
        ------
        train : ndarray of int
            The positions of the training rows.
        test : ndarray of int
            The positions of the test rows.
        """
        codes = _group_codes(self, X, groups)
        n_rows = len(codes)
        if n_rows < self.n_splits:
            raise ValueError(f"n_splits={self.n_splits} is more than the {n_rows} rows.")

        # The rows are put in order of group, shuffled within each, and dealt out like cards.
        rng = np.random.default_rng(_options.draw_seed(self.random_state))
        deck = np.lexsort([rng.random(n_rows), codes])
        folds = np.empty(n_rows, dtype=np.intp)
        folds[deck] = np.arange(n_rows) % self.n_splits
        for fold in range(self.n_splits):
            yield np.flatnonzero(folds != fold), np.flatnonzero(folds == fold)


class LastOccasionsSplit(BaseCrossValidator):
    """Test on each group's last occasions, and train on those before them.

    A group's first occasion is always in the training set.

    Parameters
    ----------
    n_splits : int, default=1
        The number of splits. The last split tests the last occasions, the one before it tests those
        before them, and so on.
    n_occasions : int, default=1
        The number of each group's occasions that a split tests.
    group_col : str, int or list, default=None
        The column of ``X`` with the group labels, if ``groups`` is not passed. Of several factors,
        the one with most levels counts.
    time_col : str or int, default=None
        The column of ``X`` with the times, if ``time`` is not passed. Without any time, a group's
        rows are taken in their order.

    See Also
    --------
    WithinGroupKFold : Test on a random share of each group's rows.
    sklearn.model_selection.GroupKFold : Test on whole groups that the fit has not seen.

    Examples
    --------
    >>> from lqreg.model_selection import LastOccasionsSplit
    >>> X, groups = [[0], [1], [2], [3], [4]], ["a", "a", "a", "b", "b"]
    >>> for train, test in LastOccasionsSplit().split(X, groups=groups):
    ...     print(train, test)
    [0 1 3] [2 4]
    """

    __metadata_request__split: ClassVar[dict[str, Any]] = {"groups": True, "time": True}

    def __init__(
        self,
        n_splits: int = 1,
        *,
        n_occasions: int = 1,
        group_col: Any = None,
        time_col: str | int | None = None,
    ) -> None:
        _options.check_count("n_splits", n_splits, 1)
        _options.check_count("n_occasions", n_occasions, 1)
        self.n_splits = n_splits
        self.n_occasions = n_occasions
        self.group_col = group_col
        self.time_col = time_col

    def get_n_splits(
        self, X: Data = None, y: Data = None, groups: Data = None, time: Data = None
    ) -> int:
        """Return the number of splits.

        Parameters
        ----------
        X : object, default=None
            It is ignored.
        y : object, default=None
            It is ignored.
        groups : object, default=None
            It is ignored.
        time : object, default=None
            It is ignored.

        Returns
        -------
        int
            The value of ``n_splits``.
        """
        return self.n_splits

    def split(
        self, X: Data, y: Data = None, groups: Data = None, time: Data = None
    ) -> Iterator[tuple[Indices, Indices]]:
        """Yield the training and the test rows of each split, the earliest split first.

        Parameters
        ----------
        X : {array-like, sparse matrix, data frame} of shape (n_samples, n_features)
            The rows to split.
        y : array-like of shape (n_samples,), default=None
            It is ignored.
        groups : str or array-like of shape (n_samples,) or (n_samples, n_factors), default=None
            Each row's group, or the name of the column of ``X`` that holds them. It is required
            unless ``group_col`` is set.
        time : array-like of shape (n_samples,), default=None
            Each row's time, as numbers, dates or ordered categories. A group's rows with the same
            time are one occasion. None takes ``time_col``, or else the order of the rows.

        Yields
        ------
        train : ndarray of int
            The positions of the training rows.
        test : ndarray of int
            The positions of the test rows.
        """
        codes = _group_codes(self, X, groups)
        times = pd.Series(_time_codes(X, time, self.time_col)).groupby(codes)
        n_later_occasions = times.rank(method="dense", ascending=False).to_numpy() - 1
        is_first_occasion = times.rank(method="dense").to_numpy() == 1

        # How many splits before the last one a row is tested. A first occasion never is.
        splits_back = np.where(is_first_occasion, np.inf, n_later_occasions // self.n_occasions)
        for back in reversed(range(self.n_splits)):
            test = np.flatnonzero(splits_back == back)
            if not len(test):
                raise ValueError("No group has enough occasions. Lower n_splits or n_occasions.")
            yield np.flatnonzero(splits_back > back), test

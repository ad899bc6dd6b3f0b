"""Read the flag that says which responses are observed, and warn of slips that the data show."""

from typing import Any, NamedTuple

import numpy as np

from lqreg._input.columns import as_numbers, is_text
from lqreg._input.messages import shortlist
from lqreg._typing import Data, Floats, Indices, Mask
from lqreg._warnings import warn
from lqreg.exceptions import DataWarning

_MEANING = "true or 1 where y is the value itself, and false or 0 where y is censored"

# Fewer than these can fall into any of the patterns below by chance.
_FEWEST_ROWS = 5
_FEWEST_VALUES_TO_RANK = 20
_FEWEST_ROWS_AT_END = 10

# Limits repeat and measurements vary, so measurements take this many times as many values.
_VARIETY_RATIO = 4
# Observed rows on more values than this may be a coarse measurement, and no set of limits.
_MOST_LIMITS = 4
# A value is taken for a limit if this many rows share it, on average.
_ROWS_A_LIMIT = 3
# Above the highest of some lower limits lies at least this share of the measurements.
_SHARE_PAST_LIMITS = 0.05
# The end of a study holds this many times the rows of any tie that rounding makes.
_HEAP_RATIO = 5
# Random censoring takes the early rows more often, but seldom orders this share of the pairs.
_SEPARATED_PAIRS = 0.99
# Chance, or a covariate that bears on both, seldom drops censored rows this much more often.
_DROP_RATIO = 5


class SurvivalResponse(NamedTuple):
    times: Data
    flag: Data  # None if y does not hold one


def split_survival_array(y: Data) -> SurvivalResponse:
    """The times and the flag of scikit-survival's structured array. Any other y has no flag."""
    if not isinstance(y, np.ndarray) or y.dtype.names is None:
        return SurvivalResponse(times=y, flag=None)
    flag_fields = [name for name in y.dtype.names if y.dtype[name].kind == "b"]
    time_fields = [name for name in y.dtype.names if name not in flag_fields]
    if len(flag_fields) != 1 or len(time_fields) != 1:
        raise ValueError(
            "A structured y needs one boolean field, which is true where the event was observed, "
            f"and one field of times; got {y.dtype}. Or pass the times as y, with observed=."
        )
    return SurvivalResponse(times=np.asarray(y[time_fields[0]]), flag=np.asarray(y[flag_fields[0]]))


def as_flag(values: Any, name: str) -> Floats:
    """Ones and zeros, with NaN where the flag is missing. No other coding is guessed at."""
    cells = np.asarray(values, dtype=object) if values.dtype.kind == "O" else values
    if is_text(cells):
        example = next(cell for cell in cells.tolist() if isinstance(cell, str))
        raise ValueError(
            f"{name} holds text, such as {example!r}. It must be {_MEANING}: compare it with the "
            "label of the observed rows."
        )
    flag = as_numbers(cells, name)
    is_present = ~np.isnan(flag)
    is_zero_or_one = (flag == 0) | (flag == 1)
    if (is_present & ~is_zero_or_one).any():
        codes = np.unique(flag[is_present])
        raise ValueError(
            f"{name} must be {_MEANING}, but has the values {shortlist(codes)}. "
            + _how_to_recode(codes)
        )
    return flag


def _how_to_recode(codes: Floats) -> str:
    if (codes % 1).any():
        return "If a scaler earlier in the pipeline changed it, pass it through untouched."
    if set(codes) <= {1, 2}:
        return "R's Surv takes 2 for an event and 1 for a censored row: for that, use status == 2."
    return "Compare it with the code of the observed rows, as in status == 1."


def check_dropped_rows(y: Floats, flag: Floats, kept: Indices, weights: Floats | None) -> None:
    """Warn if the rows that have a missing value are, above all, the censored ones.

    Their true values are the extreme ones, so the fit of the other rows is biased. ``y``, ``flag``
    and ``weights`` have all rows of the input, with NaN where they are missing.
    """
    is_dropped = np.ones(len(y), dtype=bool)
    is_dropped[kept] = False
    if weights is not None:
        # A row of weight zero was left out on purpose.
        is_wanted = weights != 0
        y = y[is_wanted]
        flag = flag[is_wanted]
        is_dropped = is_dropped[is_wanted]

    is_censored = flag == 0
    n_blank_flags = np.count_nonzero(np.isnan(flag) & ~np.isnan(y))
    if n_blank_flags and not is_censored.any():
        warn(
            f"The censoring flag is missing in {n_blank_flags:,} row(s), which missing='drop' "
            "leaves out, and no row is censored. If a blank flag means a censored row, fill it "
            "with 0: without those rows the fit is biased.",
            DataWarning,
        )
        return

    for is_missing, cause, remedy in [
        (np.isnan(y), "y is missing there", "Put each censored row's limit in y"),
        (is_dropped, "they have a missing value", "Fill it in, or leave that column out"),
    ]:
        if _falls_on_censored(is_missing, flag):
            warn(
                f"missing='drop' leaves out {np.count_nonzero(is_missing & is_censored):,} of the "
                f"{np.count_nonzero(is_censored):,} censored rows, since {cause}. The observed "
                f"rows seldom share that loss, so the fit is biased. {remedy}.",
                DataWarning,
            )
            return


def _falls_on_censored(is_missing: Mask, flag: Floats) -> bool:
    """Whether the censored rows miss a value far more often than the observed ones."""
    among_censored = is_missing[flag == 0]
    among_observed = is_missing[flag == 1]
    if not among_censored.any() or not len(among_observed):
        return False
    # One more missing row keeps a rate of zero in few observed rows from proving anything.
    observed_rate = (among_observed.sum() + 1) / (len(among_observed) + 1)
    if among_censored.all():
        # The loss of all the censoring counts, unless that rate explains it once in 20 times.
        return bool(observed_rate ** len(among_censored) < 1 / 20)
    is_enough = among_censored.sum() >= _FEWEST_ROWS_AT_END
    return bool(is_enough and among_censored.mean() > _DROP_RATIO * observed_rate)


def check_side_and_flag(y: Floats, observed: Mask, side: str) -> None:
    """Warn if the censored rows lie where the other ``side``, or the opposite flag, puts them."""
    # On this scale the user says that the censoring is on the right.
    signed = y if side == "right" else -y
    censored_values = np.sort(signed[~observed])
    observed_values = np.sort(signed[observed])
    if min(len(censored_values), len(observed_values)) < _FEWEST_ROWS:
        return
    if _are_upper_limits(censored_values, observed_values):
        return

    other_side = "left" if side == "right" else "right"
    near_end, far_end = ("lowest", "highest") if side == "right" else ("highest", "lowest")
    set_side = f"set side={other_side!r}"
    reverse_flag = f"reverse the flag, which must be {_MEANING}"
    has_few_observed_values = _n_distinct(observed_values) <= _MOST_LIMITS
    observed_are_upper_limits = has_few_observed_values and _are_upper_limits(
        observed_values, censored_values
    )
    # At the low end, a heap among other observed values is most often a true zero.
    observed_end_a_study = side == "right" and _ends_in_a_heap(observed_values, censored_values)

    if _are_lower_limits(censored_values, observed_values):
        pattern = f"The censored rows share a few values of y, among them the {near_end}"
        remedy = f"If those are limits on the {other_side}, {set_side}"
    elif observed_are_upper_limits or observed_end_a_study:
        pattern = f"The rows flagged as observed pile up at the {far_end} value of y"
        remedy = f"If that is a limit, {reverse_flag}"
    elif has_few_observed_values and _are_lower_limits(observed_values, censored_values):
        pattern = f"The rows flagged as observed pile up at the {near_end} value of y"
        remedy = f"If that is a limit, {set_side} and {reverse_flag}"
    elif _lie_below(censored_values, observed_values):
        pattern = f"The censored rows have nearly all the {near_end} values of y"
        remedy = f"Unless they all left that soon, either {set_side} or {reverse_flag}"
    else:
        return
    warn(f"{pattern}, which is not what side={side!r} leads to. {remedy}.", DataWarning)


def _n_distinct(ascending: Floats) -> int:
    return 1 + int(np.count_nonzero(np.diff(ascending)))


def _are_lower_limits(limits: Floats, measurements: Floats) -> bool:
    """Whether ``limits`` look like limits of detection under ``measurements``. Both ascend."""
    if measurements[0] < limits[0]:
        return False
    if np.mean(measurements > limits[-1]) < _SHARE_PAST_LIMITS:
        return False
    n_limits = _n_distinct(limits)
    if n_limits == 1:
        return True
    repeat = len(limits) >= _ROWS_A_LIMIT * n_limits
    return repeat and _n_distinct(measurements) >= _VARIETY_RATIO * n_limits


def _are_upper_limits(limits: Floats, measurements: Floats) -> bool:
    """The mirror image: whether ``limits`` look like the ends of follow-up. Both ascend."""
    return _are_lower_limits(-limits[::-1], -measurements[::-1])


def _ends_in_a_heap(values: Floats, other_values: Floats) -> bool:
    """Whether the highest of ``values`` tops all others, and is by far the commonest."""
    highest = values[-1]
    if other_values[-1] >= highest:
        return False
    heap_size = np.count_nonzero(values == highest)
    if heap_size < _FEWEST_ROWS_AT_END:
        return False
    rest = np.concatenate([values[:-heap_size], other_values])
    _, tie_sizes = np.unique(rest, return_counts=True)
    return bool(heap_size >= _HEAP_RATIO * tie_sizes.max())


def _lie_below(values: Floats, other_values: Floats) -> bool:
    """Whether in nearly all pairs, the one of ``values`` is the smaller."""
    # Each value counts once, or one heap of true zeros would decide the matter.
    values = np.unique(values)
    other_values = np.unique(other_values)
    if min(len(values), len(other_values)) < _FEWEST_VALUES_TO_RANK:
        return False
    n_smaller = np.searchsorted(values, other_values)
    return bool(n_smaller.mean() >= _SEPARATED_PAIRS * len(values))

"""Check a ``SurveyDesign`` against the data, and match it with the units of a fit."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lqreg._input import suspects
from lqreg._input.columns import as_numbers
from lqreg._input.labels import encode_groups, warn_of_doubtful_labels
from lqreg._input.messages import shortlist, unknown_name
from lqreg._input.missing import is_blank
from lqreg._input.sample import Sample
from lqreg._input.tables import as_table, as_vector
from lqreg._process import numerics, uses_pandas
from lqreg._typing import Data, Floats, Indices, Labels, Mask
from lqreg.inference._sampling import ClusterSampling, ReplicateSampling, Sampling
from lqreg.inference.survey import SurveyDesign

_FEWEST_CLUSTERS = 10  # as for groups without a design
_LARGEST_WEIGHT = 1e100  # sums of squares must not overflow
_RANK_TOLERANCE = 1e-10  # of a gram matrix's largest eigenvalue
_SAME_FACTOR = 0.01  # published weights are rounded, so their ratios differ a little
_STRAY_VARIANCE = 0.01  # of the units' mean factors; recalibrating each replicate gives less
_CHANCE_MULTIPLE = 5  # of the variance that chance gives those means, which it seldom passes


class _Factor(NamedTuple):
    codes: Indices  # of every row of the input
    labels: Labels


@uses_pandas
def read_design(design: SurveyDesign, X: Data, sample: Sample) -> Sampling:
    """``sample`` has the rows of X that the fit used. The others still belong to the design."""
    if not isinstance(design, SurveyDesign):
        raise TypeError(
            f"design must be a lqreg.inference.SurveyDesign; got {type(design).__name__}."
        )
    suspects.check_index_order(X, vars(design))
    if design.replicate_weights is None:
        return _read_clusters(design, X, sample)
    with numerics():
        return _read_replicates(design, X, sample)


# Strata and clusters.


def _read_clusters(design: SurveyDesign, X: Data, sample: Sample) -> ClusterSampling:
    n_rows = sample.n_input_rows
    strata = _Factor(np.zeros(n_rows, np.intp), np.array(["the whole sample"]))
    if design.strata is not None:
        strata = _read_labels(design.strata, "strata", X, n_rows)

    # A cluster is a label within a stratum, and the clusters are numbered stratum by stratum.
    label_codes = _cluster_labels(design, X, sample)
    n_labels = int(label_codes.max()) + 1
    cluster_of_row, keys = encode_groups(strata.codes.astype(np.int64) * n_labels + label_codes)
    stratum_of_cluster = (keys // n_labels).astype(np.intp)
    sizes = np.bincount(stratum_of_cluster)

    _check_groups_inside(sample, _used(strata.codes, sample), "stratum")
    _check_groups_inside(sample, _used(cluster_of_row, sample), "cluster")
    cluster_of_unit = _by_unit(_used(cluster_of_row, sample), sample)

    unsampled_shares = np.ones(len(sizes))
    if design.population is not None:
        unsampled_shares = 1 - sizes / _read_population(design.population, X, strata, sizes)
    if not unsampled_shares.any():
        raise ValueError(
            "population says that every cluster was sampled, which leaves no sampling error. "
            "Leave it out, or give the units of the next stage as the clusters."
        )
    # A stratum whose only cluster was certain to be drawn has no variance to estimate.
    is_lonely = (sizes == 1) & (unsampled_shares > 0)
    if is_lonely.any() and design.lonely == "raise":
        raise ValueError(
            f"{is_lonely.sum():,} of the strata have only one cluster, from which no variance can "
            f"be learnt: {shortlist(strata.labels[is_lonely])}. If you removed rows to study a "
            "domain, keep them with the weight 0. Otherwise merge each such stratum with a similar "
            "one, or set lonely='centre'."
        )

    # A stratum's scatter has the rank n - 1, unless fewer of its clusters hold rows of the fit.
    occupied_clusters = np.flatnonzero(np.bincount(cluster_of_unit))
    n_occupied = np.bincount(stratum_of_cluster[occupied_clusters], minlength=len(sizes))
    df = design.df or int(np.minimum(sizes - 1, n_occupied).sum())
    if not df:
        raise ValueError(
            "Every stratum of the fit has one cluster, which leaves no degrees of freedom. Check "
            "that strata and clusters are not swapped, or merge the strata in pairs."
        )
    return ClusterSampling(
        df=df,
        description=_describe_clusters(design, sizes, is_lonely),
        cautions=_few_clusters_cautions(len(occupied_clusters), len(keys)),
        cluster_of_unit=cluster_of_unit,
        stratum_of_cluster=stratum_of_cluster,
        sizes=sizes,
        unsampled_shares=unsampled_shares,
    )


def _cluster_labels(design: SurveyDesign, X: Data, sample: Sample) -> Indices:
    """A code for each row of the input, which may repeat between strata."""
    if design.clusters is not None:
        return _read_labels(design.clusters, "clusters", X, sample.n_input_rows).codes
    if sample.codes is None:
        return np.arange(sample.n_input_rows, dtype=np.intp)
    if sample.kept is not None:
        raise ValueError(
            "Some rows have no weight or were dropped, and their groups still count in the design. "
            "Give the groups' labels to SurveyDesign as clusters."
        )
    return sample.codes


def _read_labels(given: Data, argument: str, X: Data, n_rows: int) -> _Factor:
    values = _read_column(given, argument, X, n_rows)
    is_missing = is_blank(values)
    if is_missing.any():
        raise ValueError(
            f"{argument} has no label in {is_missing.sum():,} row(s), first at row "
            f"{np.argmax(is_missing)}. Every row needs one, even if its weight is 0. Fill them, or "
            "remove the rows that were not part of the sample."
        )
    codes, labels = encode_groups(values)
    warn_of_doubtful_labels(labels, column=given if isinstance(given, str) else argument)
    return _Factor(codes, labels)


def _read_column(given: Data, argument: str, X: Data, n_rows: int) -> Any:
    if not isinstance(given, str):
        return as_vector(given, argument, n_rows)
    table = as_table(X, keep_sparse=True)
    if given not in table.names:
        raise ValueError(unknown_name(argument, given, table.names))
    return table.column(table.names.index(given))


def _read_population(given: Data, X: Data, strata: _Factor, sizes: Indices) -> Floats:
    """N, for each stratum."""
    by_row = as_numbers(_read_column(given, "population", X, len(strata.codes)), "population")
    by_stratum = np.empty(len(sizes))
    by_stratum[strata.codes] = by_row
    is_uneven = by_stratum[strata.codes] != by_row  # as NaN is
    if is_uneven.any():
        uneven_strata = strata.labels[np.unique(strata.codes[is_uneven])]
        raise ValueError(
            "population must be one number for each stratum, but is missing or varies in "
            f"{shortlist(uneven_strata)}."
        )
    is_too_small = by_stratum < sizes
    if is_too_small.any():
        raise ValueError(
            "population is less than the number of clusters that were sampled in "
            f"{shortlist(strata.labels[is_too_small])}. It counts all the clusters of a stratum, "
            "and is not a sampling fraction."
        )
    return by_stratum


def _check_groups_inside(sample: Sample, codes: Indices, noun: str) -> None:
    """Refuse a group whose rows have different ``codes``."""
    if sample.codes is None:
        return
    strays = _by_unit(codes, sample)[sample.codes] != codes
    if strays.any():
        raise ValueError(
            f"The group(s) {_groups_of(strays, sample)} have rows in more than one {noun}, but "
            "each group must lie within one cluster of the design. If their labels repeat between "
            "clusters or strata, make them distinct."
        )


def _describe_clusters(design: SurveyDesign, sizes: Indices, is_lonely: Mask) -> str:
    description = f"{sizes.sum():,} clusters"
    if len(sizes) > 1:
        description += f" in {len(sizes):,} strata"
    if is_lonely.any():
        description += f", of which {is_lonely.sum():,} with one cluster are centred"
    if design.population is not None:
        description += ", from a finite population"
    return description


def _few_clusters_cautions(n_occupied: int, n_clusters: int) -> list[str]:
    """A domain may lie in a few of the design's many clusters."""
    if n_occupied >= _FEWEST_CLUSTERS:
        return []
    return [
        f"Only {n_occupied} of the design's {n_clusters:,} clusters hold "
        "rows of the fit. The variation between so few is poorly known, so by any method the "
        "standard errors may be far too small."
    ]


# Replicate weights.


def _read_replicates(design: SurveyDesign, X: Data, sample: Sample) -> ReplicateSampling:
    weights = _replicate_table(design.replicate_weights, X, sample.n_input_rows)
    n_replicates = len(weights)
    by_row = _used(weights, sample)
    mean_total = by_row.sum() / n_replicates
    if not mean_total:
        raise ValueError("replicate_weights are zero in all the rows of the fit.")
    df = design.df or _rank(by_row) - 1
    if not df:
        raise ValueError(
            "replicate_weights are all alike in the rows of the fit, so they show no variance."
        )

    # The factors average 1, whatever the units of the two kinds of weight. The table is large and
    # our own, so it is divided in place.
    fit_weights = 1.0 if sample.row_weights is None else sample.row_weights
    by_row /= fit_weights * (mean_total / sample.total_weight)
    factors = _by_unit(by_row, sample)
    if sample.codes is not None:
        _check_one_factor_a_group(by_row, factors, sample)

    scale = design.replicate_scale
    assert scale is not None
    return ReplicateSampling(
        df=df,
        description=f"{n_replicates:,} replicate weights, with the scale {scale:g}",
        cautions=_unmatched_weights_cautions(factors),
        all_factors=factors,
        scale=float(scale),
    )


def _replicate_table(given: Data, X: Data, n_rows: int) -> Floats:
    """The weights, as (replicates, rows)."""
    is_list = isinstance(given, list | tuple | pd.Index)
    if is_list and all(isinstance(name, str) for name in given):
        table = as_table(X, keep_sparse=True)
        names = list(given)
        if len(set(names)) < len(names):
            raise ValueError("replicate_weights names the same column twice.")
    elif np.ndim(given) == 2 or hasattr(given, "columns"):
        table = as_table(given)
        names = table.names
    else:
        raise ValueError(
            "replicate_weights must be a table with a column for each replicate, or a list of the "
            "names of those columns in X."
        )
    if table.n_rows != n_rows or len(names) < 2:
        raise ValueError(
            f"replicate_weights needs a row for each of the {n_rows:,} rows of X, and at least two "
            f"columns; got {table.n_rows:,} by {len(names):,}."
        )

    weights = np.empty((len(names), n_rows))
    for number, name in enumerate(names):
        subject = f"The replicate weight {name!r}" if table.named else f"Replicate weight {number}"
        column = table.column(table.position(name, "replicate_weights"))
        weights[number] = as_numbers(column, subject)
        _check_replicate(weights[number], subject)
    return weights


def _check_replicate(weights: Floats, subject: str) -> None:
    is_unknown = ~(weights < _LARGEST_WEIGHT)
    if is_unknown.any():
        raise ValueError(
            f"{subject} is missing or infinite in {is_unknown.sum():,} row(s), first at row "
            f"{np.argmax(is_unknown)}. A row that a replicate leaves out has the weight 0."
        )
    is_negative = weights < 0
    if is_negative.any():
        raise ValueError(
            f"{subject} has {is_negative.sum():,} negative value(s), first at row "
            f"{np.argmax(is_negative)}. A quantile needs weights that are zero or positive. Where "
            "an agency publishes a few negative ones, set them to 0."
        )


def _check_one_factor_a_group(by_row: Floats, by_group: Floats, sample: Sample) -> None:
    gaps = np.abs(by_group[:, sample.codes] - by_row)
    strays = np.asarray((gaps > _SAME_FACTOR * by_row).any(axis=0))
    if strays.any():
        raise ValueError(
            f"replicate_weights treat the rows of the group(s) {_groups_of(strays, sample)} "
            "unequally, but each group must lie within one cluster of the design. A replicate's "
            "weight is the row's full weight, sample_weight times any group_weight, times a "
            "factor that the group shares."
        )


def _rank(weights: Floats) -> int:
    eigenvalues = np.linalg.eigvalsh(weights @ weights.T)
    return int((eigenvalues > _RANK_TOLERANCE * eigenvalues.max()).sum())


def _unmatched_weights_cautions(factors: Floats) -> list[str]:
    """In every scheme of replication, each unit's factors average about 1."""
    means = factors.mean(axis=0)
    within_units = np.vdot(factors, factors) / factors.size - np.mean(means**2)
    by_chance = within_units / len(factors)
    if means.var() < _STRAY_VARIANCE + _CHANCE_MULTIPLE * by_chance:
        return []
    return [
        "The replicate weights do not average to the weights of the fit, so the standard errors "
        "are those of another estimate. Fit with the survey's own weights. If the replicates are "
        "published as factors, multiply them by those weights."
    ]


# From the rows of the input to the units of the fit, along the last axis.


def _used(by_input_row: Any, sample: Sample) -> Any:
    return by_input_row if sample.kept is None else by_input_row.take(sample.kept, axis=-1)


def _by_unit(by_row: Any, sample: Sample) -> Any:
    """A group takes the value of one of its rows."""
    if sample.codes is None:
        return by_row
    row_of_group = np.empty(len(sample.labels), np.intp)
    row_of_group[sample.codes] = np.arange(len(sample.codes))
    return by_row.take(row_of_group, axis=-1)


def _groups_of(is_chosen: Mask, sample: Sample) -> str:
    """The labels of some rows' groups, for a message."""
    assert sample.codes is not None
    return shortlist(sample.labels[np.unique(sample.codes[is_chosen])])

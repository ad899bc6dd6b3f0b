"""Find the columns of the fit in a later X."""

from dataclasses import replace

from lqreg._input.encoding import Encoding
from lqreg._input.messages import shortlist
from lqreg._input.tables import Table
from lqreg._warnings import warn
from lqreg.exceptions import DataWarning


def as_fitted(table: Table, encoding: Encoding, owner: str) -> Table:
    """Match columns by name or label if both tables have them, else by position.

    The columns stay where they are: only their names may change, to those of the fit.
    """
    table = replace(table, wall_clock=encoding.wall_clock)
    if encoding.labels and (table.labels or table.named):
        matched = _by_label(table, encoding)
        if matched is not None:
            return matched
    elif table.named and encoding.named:
        return _by_name(table, encoding)
    return _by_position(table, encoding, owner)


def _by_name(table: Table, encoding: Encoding) -> Table:
    lacking = [name for name in encoding.covariates if name not in table.names]
    if lacking:
        raise ValueError(
            f"X lacks the column(s) {shortlist(lacking)}. The feature names should match those "
            "that were passed during fit."
        )
    return table


def _by_position(table: Table, encoding: Encoding, owner: str) -> Table:
    if len(table.names) != len(encoding.inputs):
        raise ValueError(
            f"X has {len(table.names)} features, but {owner} is expecting "
            f"{len(encoding.inputs)} features as input."
        )
    if encoding.named:
        warn(
            f"X does not have valid feature names, but {owner} was fitted with feature "
            "names. Its columns are taken in the order of the fit.",
            DataWarning,
        )
    return replace(table, names=encoding.inputs, named=encoding.named)


def _by_label(table: Table, encoding: Encoding) -> Table | None:
    """The table under the fit's names for its labels; None if position is to decide."""
    # Labels are compared by their text, since polars and Arrow turn them into text.
    label_of = dict(zip(encoding.inputs, encoding.labels, strict=True))
    name_of = {str(label): name for name, label in label_of.items()}
    labels = table.labels or table.names
    names = [name_of.get(str(label), f"not in fit: {label}") for label in labels]

    if set(names).isdisjoint(encoding.inputs):
        if len(names) == len(encoding.inputs):
            warn(
                f"X has none of the column labels {shortlist(encoding.labels)} that fit saw. Its "
                "columns are taken in the order of the fit.",
                DataWarning,
            )
        return None

    lacking = set(encoding.covariates) - set(names)
    if not lacking:
        return replace(table, names=names)
    if names == encoding.inputs[: len(names)]:
        return None  # too few columns, and none out of place
    lacking_labels = [label for name, label in label_of.items() if name in lacking]
    raise ValueError(
        f"X lacks the column(s) labelled {shortlist(lacking_labels)}. Use the labels that fit "
        "saw, or pass X.to_numpy() to match by position."
    )

"""What the models for grouped data share: groups are never lost in silence."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from lqreg import _options
from lqreg._input.factors import UNNAMED, Grouping
from lqreg._input.labels import locate
from lqreg._input.messages import shortlist
from lqreg._input.sample import Sample, read_sample
from lqreg._model.fitted import FittedModel
from lqreg._typing import Data, Floats, Indices, Labels
from lqreg._warnings import warn
from lqreg.exceptions import MissingGroupsWarning

KINDS = ("predictive", "new_group", "conditional", "fixed")
NEW_GROUP = -1  # the position of a group that the fit did not see
_INSIDE_SCIKIT_LEARN = (
    "Inside scikit-learn's searches and pipelines, groups= arrives only with "
    "sklearn.set_config(enable_metadata_routing=True) and a scorer from lqreg.metrics."
)


def _how_to_give_labels(sample: Sample) -> str:
    """Advice that suits the way in which the model's options name its groups."""
    reader = sample.reader
    in_options = reader.factor_columns or reader.group_columns
    if in_options:
        return f"Keep the column(s) {shortlist(in_options)} in X, or pass the labels as groups=."

    # The fit may have had its groups by name.
    in_fit = [name for name in sample.encoding.label_columns if name != UNNAMED]
    if in_fit and set(in_fit) <= set(sample.encoding.inputs):
        names = in_fit[0] if len(in_fit) == 1 else in_fit
        return f"Pass groups={names!r} here too, or set group_col={names!r}."
    return (
        "Pass groups=, with the labels or the name of their column in X, or name that column in "
        "group_col."
    )


def _warn_of_missing_groups(sample: Sample, what_happens: str) -> None:
    warn(
        f"{sample.reader.owner} {what_happens}. {_how_to_give_labels(sample)} "
        f"{_INSIDE_SCIKIT_LEARN}",
        MissingGroupsWarning,
    )


def has_groups(sample: Sample) -> bool:
    """Whether a sample to fit has groups; if not, the fit will be the independent model."""
    if sample.codes is None:
        _warn_of_missing_groups(sample, "got no groups, and fits the model for independent rows")
    return sample.codes is not None


@dataclass(frozen=True, kw_only=True)
class GroupedFit(FittedModel):
    """A fit that knows its groups by their labels, and has the ``KINDS`` of prediction."""

    metadata: ClassVar[tuple[str, ...]] = ("groups",)

    groups_: Labels  # empty if the fit had none

    @abstractmethod
    def predict_kind(self, sample: Sample, kind: str) -> Floats:
        """Any kind but "fixed", for a model that was fitted with groups."""

    @abstractmethod
    def conditioned(self, history: Sample) -> Self:
        """The fit that also knows these groups."""

    @property
    def orders_rows_by_group(self) -> bool:
        """Whether even a new group's prediction depends on a row's place in its group."""
        return False

    def predict_usable(
        self, X: Data, kind: str = "predictive", **given: Any
    ) -> tuple[Sample, Floats]:
        _options.check_choice("kind", kind, KINDS)

        # What a kind has no use for is not read, so it may be missing or invalid.
        reader = self.reader
        if kind == "fixed":
            reader = replace(reader.without_groups(), time_col=None)
            given = given | {"groups": None, "time": None}
        elif kind == "new_group" and not self.orders_rows_by_group:
            reader = reader.without_groups()
            given = given | {"groups": None}
        sample = read_sample(reader, X, self.encoding, **given)

        if kind == "fixed" or not len(self.groups_):
            return sample, self.fixed_part(sample)
        return sample, self.predict_kind(sample, kind)

    def condition_on(self, X: Data, **given: Any) -> Self:
        """The fit that also knows the groups of these rows."""
        return self.conditioned(self.read_history(X, **given))

    def read_history(self, X: Data, **given: Any) -> Sample:
        """Rows to condition on."""
        history = self.read(X, **given)
        if not len(self.groups_):
            raise ValueError("condition_on needs a model that was fitted with groups.")
        if history.codes is None:
            raise ValueError(f"condition_on needs groups. {_how_to_give_labels(history)}")
        return history

    def group_codes(self, sample: Sample) -> Indices:
        """Each row's group within the sample; without groups, each row is one."""
        if sample.codes is not None:
            return sample.codes
        if len(self.groups_):
            _warn_of_missing_groups(
                sample,
                "was fitted with groups but got none now, so each row is taken as from a new group",
            )
        return np.arange(len(sample.X), dtype=np.intp)

    def groupings(self, sample: Sample, names: list[str]) -> list[Grouping]:
        """These factors of the sample. In one that it lacks, each row is an unlabelled level."""
        if len(names) == 1:
            return [Grouping(self.group_codes(sample), sample.labels)]
        absent = [name for name in names if name not in sample.factors]
        if absent:
            _warn_of_missing_groups(
                sample,
                f"got no labels for {shortlist(absent)}, so each row is taken as from a new level",
            )
        each_row_alone = Grouping(np.arange(len(sample.X), dtype=np.intp), labels=np.empty(0))
        return [sample.factors.get(name, each_row_alone) for name in names]

    def known_positions(self, sample: Sample, kind: str = "predictive") -> Indices:
        """Each row's position in ``groups_``, or ``NEW_GROUP``."""
        if kind != "new_group":
            codes = self.group_codes(sample)  # it warns if there are no labels
            if sample.codes is not None:
                return locate(sample.labels, self.groups_)[codes]
        return np.full(len(sample.X), NEW_GROUP, dtype=np.intp)

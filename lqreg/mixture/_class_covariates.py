"""The columns that predict a group's class, and the way between their units and the logit's."""

from dataclasses import dataclass

import numpy as np

from lqreg._design.linalg import moves_along, null_space, triangular_root
from lqreg._design.scaling import learn_scaling
from lqreg._input.encoding import INTERCEPT_COLUMN
from lqreg._input.messages import shortlist
from lqreg._input.sample import Sample
from lqreg._limits import check_design_size
from lqreg._storage import stored
from lqreg._typing import Floats, Indices, Mask
from lqreg.mixture._chain import TINY

_FAR_OUT = 10.0  # typical distances from the median; a farther value sets no unit
_SAME_VALUE = 1e-10  # of a column's range: rounding error
_GROUPS_NAMED = 3  # in a message


@stored("class covariates")
@dataclass(frozen=True)
class ClassCovariates:
    """The logit's design is ``[1, columns - center] @ transform``: a one, and white columns.

    White columns are uncorrelated over the groups, and have the variance 1. So the norm of a log
    odds' slopes is its standard deviation, which _membership.py bounds.
    """

    columns: list[int]  # as the encoding numbers them
    center: Floats
    transform: Floats

    @classmethod
    def learn(cls, sample: Sample, columns: list[int], G: int) -> "ClassCovariates":
        check_design_size(1, (G - 1) * (len(columns) + 1), "The logit of class_covariates")
        values = _one_a_group(sample, columns)
        scaling = learn_scaling(values, intercept=True)
        design = scaling.design(values).clip(-_FAR_OUT, _FAR_OUT)

        # If R'R is X'X / n, then X R⁻¹ is white. A positive diagonal keeps its first column at 1.
        root = triangular_root(design.T / np.sqrt(len(values)))
        signs = np.copysign(1, root.diagonal())
        whitening = np.linalg.pinv(root * signs[:, None])
        return cls(columns, scaling.center, scaling.centred_map() @ whitening)

    @property
    def n_coefs(self) -> int:
        """Of a class, as users see them: the intercept and all columns."""
        return len(self.transform)

    @property
    def n_slopes(self) -> int:
        """The columns that are not aliased."""
        return int(self.transform.shape[1]) - 1

    @property
    def aliased(self) -> list[int]:
        rows = zip(self.columns, self.transform[1:], strict=True)
        return [column for column, row in rows if not row.any()]

    def of_rows(self, sample: Sample) -> Floats:
        """The design, with a row for each of the sample's."""
        return self._design(sample.columns(self.columns).T)

    def of_groups(self, sample: Sample) -> Floats:
        """The design, with a row for each group."""
        return self._design(_one_a_group(sample, self.columns))

    def _design(self, values: Floats) -> Floats:
        return np.asarray(self.transform[0] + (values - self.center) @ self.transform[1:])

    @property
    def raw_map(self) -> Floats:
        """The matrix from a class's row of Γ to its intercept and slopes on the columns."""
        to_slopes = self.transform[1:]
        to_intercept = self.transform[0] - self.center @ to_slopes
        return np.vstack([to_intercept, to_slopes])

    def to_user(self, logit: Floats) -> Floats:
        """The log odds of each class against the first."""
        return np.asarray((logit - logit[0]) @ self.raw_map.T)

    def to_solver(self, coefs: Floats) -> Floats:
        """The Γ that comes nearest to these intercepts and slopes."""
        slopes = coefs[:, 1:]
        at_center = coefs[:, 0] + slopes @ self.center
        centred = np.column_stack([at_center, slopes])
        # Solve transform Γ' = centred', with each equation scaled so that its units do not matter.
        sizes = np.abs(self.transform).max(axis=1, keepdims=True).clip(min=TINY)
        transposed, *_ = np.linalg.lstsq(self.transform / sizes, centred.T / sizes)
        return np.asarray(transposed.T)

    def undetermined_by(self, design: Floats) -> Mask:
        """Which of a class's coefficients these groups alone cannot estimate."""
        return moves_along(self.raw_map, null_space(design.T).directions)


def logit_columns(sample: Sample, names: object) -> list[int]:
    """The logit always has an intercept, so naming it adds nothing."""
    columns = sample.encoding.effect_columns(names, "class_covariates")
    return [column for column in columns if column != INTERCEPT_COLUMN]


def _one_a_group(sample: Sample, columns: list[int]) -> Floats:
    """The columns' values, as (groups, columns). They must be constant within each group."""
    values = sample.columns(columns)
    if sample.codes is None:
        return values.T
    by_group = np.empty((len(columns), len(sample.labels)))
    by_group[:, sample.codes] = values  # that of any one row

    ranges = np.ptp(values, axis=1, keepdims=True)
    differs = np.abs(by_group[:, sample.codes] - values) > _SAME_VALUE * ranges
    if differs.any():
        k = int(np.argmax(differs.any(axis=1)))  # the first such column
        name = sample.encoding.column_names(columns)[k]
        groups: Indices = np.unique(sample.codes[differs[k]])
        raise ValueError(
            f"class_covariates must be constant within a group, but {name!r} varies in "
            f"{len(groups):,} group(s): {shortlist(sample.labels[groups], _GROUPS_NAMED)}. Use its "
            "first value or its mean in each."
        )
    return by_group.T

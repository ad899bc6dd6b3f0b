"""The columns that predict a class or a move, and the way between their units and a logit's."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lqreg._design.linalg import moves_along, null_space, triangular_root
from lqreg._design.scaling import learn_scaling
from lqreg._input.encoding import INTERCEPT_COLUMN
from lqreg._input.messages import shortlist
from lqreg._input.sample import Sample
from lqreg._storage import stored
from lqreg._typing import Floats, Indices, Mask
from lqreg.mixture._chain import TINY, LatentProcess
from lqreg.mixture._logit import flat_logit

_FAR_OUT = 10.0  # typical distances from the median; a farther value sets no unit
# A row is drawn in to so many deviations. Any slope that matters makes its outcome certain there,
# and from farther out it would swamp the other rows' curvature.
_FARTHEST = 1e3
_SAME_VALUE = 1e-10  # of a column's range: rounding error
_GROUPS_NAMED = 3  # in a message


@stored("class covariates")
@dataclass(frozen=True)
class Covariates:
    """The logit's design is ``[1, columns - center] @ transform``: a one, and white columns.

    White columns are uncorrelated over the groups or the moves, and have the variance 1. So the
    norm of a log odds' slopes is its standard deviation, which _logit.py bounds.
    """

    columns: list[int]  # as the encoding numbers them
    center: Floats
    transform: Floats

    @classmethod
    def learn(cls, columns: list[int], values: Floats) -> "Covariates":
        """``values`` has a row for each group or move."""
        scaling = learn_scaling(values, intercept=True)
        design = scaling.design(values).clip(-_FAR_OUT, _FAR_OUT)

        # If R'R is X'X / n, then X R⁻¹ is white. A positive diagonal keeps its first column at 1.
        root = triangular_root(design.T / np.sqrt(len(values)))
        signs = np.copysign(1, root.diagonal())
        whitening = np.linalg.pinv(root * signs[:, None])
        return cls(columns, scaling.center, scaling.centred_map() @ whitening)

    @property
    def n_coefs(self) -> int:
        """Of a log odds, as users see them: the intercept and all columns."""
        return len(self.transform)

    @property
    def n_slopes(self) -> int:
        """The columns that are not aliased."""
        return int(self.transform.shape[1]) - 1

    @property
    def aliased(self) -> list[int]:
        rows = zip(self.columns, self.transform[1:], strict=True)
        return [column for column, row in rows if not row.any()]

    def of_rows(self, sample: Sample, order: Indices | None = None) -> Floats:
        """The design, with a row for each of the sample's, in this order."""
        return self._design(sample.columns(self.columns, order).T)

    def of_groups(self, sample: Sample) -> Floats:
        """The design, with a row for each group."""
        return self._design(one_a_group(sample, self.columns))

    def _design(self, values: Floats) -> Floats:
        design = self.transform[0] + (values - self.center) @ self.transform[1:]
        white = design[:, 1:]  # a view
        distances = np.abs(white).max(axis=1, keepdims=True, initial=0)
        white /= np.maximum(distances / _FARTHEST, 1)
        return np.asarray(design)

    @property
    def raw_map(self) -> Floats:
        """The matrix from a row of Γ to its intercept and slopes on the columns."""
        to_slopes = self.transform[1:]
        to_intercept = self.transform[0] - self.center @ to_slopes
        return np.vstack([to_intercept, to_slopes])

    def to_solver(self, coefs: Floats) -> Floats:
        """The Γ that comes nearest to these intercepts and slopes."""
        slopes = coefs[:, 1:]
        at_center = coefs[:, 0] + slopes @ self.center
        centred = np.column_stack([at_center, slopes])
        # Solve transform Γ' = centred', with each equation scaled so that its units do not matter.
        sizes = np.abs(self.transform).max(axis=1, keepdims=True).clip(min=TINY)
        transposed, *_ = np.linalg.lstsq(self.transform / sizes, centred.T / sizes, rcond=None)
        return np.asarray(transposed.T)

    def undetermined_by(self, design: Floats) -> Mask:
        """Which of a log odds' coefficients these rows alone cannot estimate."""
        return moves_along(self.raw_map, null_space(design.T).directions)


class LatentCovariates(NamedTuple):
    """All that a model has."""

    of_classes: Covariates | None
    of_transitions: Covariates | None

    def class_log_odds(self, latent: LatentProcess) -> Floats:
        """The intercept and the slopes of each class's log odds against the first."""
        return _log_odds(latent.logit, latent.class_prob, self.of_classes, reference=0)

    def transition_log_odds(self, latent: LatentProcess) -> Floats:
        """Those of each step's log odds against staying: (from, to, 1 + columns)."""
        logits = latent.transition_logits
        out_of_states = []
        for state, average in enumerate(latent.transition):
            logit = None if logits is None else logits[state]
            out_of_states.append(_log_odds(logit, average, self.of_transitions, reference=state))
        return np.array(out_of_states)


def _log_odds(
    logit: Floats | None, average: Floats, covariates: Covariates | None, reference: int
) -> Floats:
    """In the columns' own units. Without a logit, the average probabilities give the intercepts."""
    if covariates is not None and logit is not None:
        return np.asarray((logit - logit[reference]) @ covariates.raw_map.T)
    n_coefs = 1 if covariates is None else covariates.n_coefs
    return flat_logit(average / average[reference], n_coefs)


def logit_columns(sample: Sample, names: object, argument: str) -> list[int]:
    """A logit always has an intercept, so naming it adds nothing."""
    columns = sample.encoding.effect_columns(names, argument)
    return [column for column in columns if column != INTERCEPT_COLUMN]


def one_a_group(sample: Sample, columns: list[int]) -> Floats:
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

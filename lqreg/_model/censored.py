"""What the models for a censored response share: the check of the flag, and the scores."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from lqreg._input.censoring import check_side_and_flag
from lqreg._input.sample import Sample
from lqreg._loss import share_saved
from lqreg._model.censored_loss import CensoringWeights
from lqreg._model.fitted import FittedModel
from lqreg._typing import Floats
from lqreg._warnings import warn
from lqreg.exceptions import DataWarning

SIDES = ("right", "left")
_WAYS_TO_GIVE_A_FLAG = (
    "Pass observed=, keep the flag in a column of X and name it in observed_col, or give y as "
    "scikit-survival's structured array. Inside scikit-learn's searches, observed= reaches the "
    "score only with sklearn.set_config(enable_metadata_routing=True)."
)


def sign_of(side: str) -> int:
    """y times this is censored on the right."""
    return 1 if side == "right" else -1


def check_response(left_side: str | None) -> None:
    """Refuse R's way to write a censored response in a formula."""
    if left_side is not None and left_side.lstrip().startswith("Surv("):
        raise ValueError(
            "The formula's left-hand side takes the times alone, and not Surv(). Name the flag "
            "in observed_col."
        )


def check_flag(sample: Sample, side: str) -> None:
    """Refuse data to fit that have no observed row, and warn of those that look like a slip."""
    observed = sample.observed
    if observed is None:
        warn(
            f"{sample.reader.owner} got no censoring flag, and takes every row as observed. "
            + _WAYS_TO_GIVE_A_FLAG,
            DataWarning,
        )
        return
    if not observed.any():
        column = sample.reader.observed_col
        subject = "observed" if column is None else f"The column {column!r}"
        raise ValueError(
            f"{subject} is false in all {len(observed):,} rows, so all are censored, and no "
            "quantile can be estimated. It must be true where y is the value itself."
        )
    check_side_and_flag(sample.y, observed, side)


@dataclass(frozen=True, kw_only=True)
class CensoredResponseFit(FittedModel):
    """A fit whose scores allow for the censoring of any rows that come with a flag."""

    response_metadata: ClassVar[tuple[str, ...]] = ("observed",)

    n_censored_: int = 0
    had_flag: bool = False

    @property
    @abstractmethod
    def sign(self) -> int:
        """y times this is censored on the right."""

    def check_has_flag(self, sample: Sample) -> None:
        if self.had_flag and sample.observed is None:
            raise ValueError(
                f"{self.reader.owner} was fitted with a censoring flag but got none now, and would "
                "take censored values for true ones. " + _WAYS_TO_GIVE_A_FLAG
            )

    def describe_censoring(self) -> str:
        """As in "80 rows (20%) on the left"."""
        share = self.n_censored_ / self.n_samples_
        side = "right" if self.sign > 0 else "left"
        return f"{self.n_censored_:,} rows ({share:.0%}) on the {side}"

    @property
    def _signed_tau(self) -> float:
        """The quantile of ``sign`` times y that stands for the fit's."""
        return self.tau if self.sign > 0 else 1 - self.tau

    def _censoring_weights(self, sample: Sample, y: Floats) -> CensoringWeights | None:
        """Those of ``sign`` times y, or None if the rows have no flag."""
        self.check_has_flag(sample)
        if sample.observed is None:
            return None
        return CensoringWeights(self.sign * y, sample.observed, sample.weights)

    def row_losses(self, sample: Sample, y: Floats, predicted: Floats) -> Floats:
        weights = self._censoring_weights(sample, y)
        if weights is None:
            return super().row_losses(sample, y, predicted)
        return weights.losses(self.sign * predicted, self._signed_tau)

    def rows_covered(self, sample: Sample, y: Floats, predicted: Floats) -> Floats:
        weights = self._censoring_weights(sample, y)
        if weights is None:
            return super().rows_covered(sample, y, predicted)
        if self.sign > 0:
            return weights.shares_below(predicted, strictly=False)
        # T ≤ q unless -T < -q.
        return 1 - weights.shares_below(-predicted, strictly=True)

    def score_of(self, sample: Sample, predicted: Floats) -> float:
        weights = self._censoring_weights(sample, sample.y)
        if weights is None:
            return super().score_of(sample, predicted)
        tau = self._signed_tau
        loss = weights.total_loss(self.sign * predicted, tau)
        loss_of_constant = weights.total_loss(weights.best_constant(tau), tau)
        return share_saved(loss, loss_of_constant, len(predicted))

"""The fitted mixture, its posteriors and its predictions."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from lqreg._input.encoding import INTERCEPT_COLUMN
from lqreg._input.labels import merge_labels
from lqreg._input.missing import NoRowsLeft
from lqreg._input.occasions import Calendar
from lqreg._input.sample import Sample
from lqreg._model.fitted import LikelihoodFit
from lqreg._model.grouped import GroupedFit
from lqreg._storage import stored
from lqreg._typing import Data, Floats, Indices, Labels
from lqreg._warnings import warn
from lqreg.exceptions import MissingGroupsWarning
from lqreg.mixture import _preparation
from lqreg.mixture._chain import LatentPosterior, LatentProcess, Panel
from lqreg.mixture._covariates import Covariates, LatentCovariates
from lqreg.mixture._design import Layout, MixtureParameters
from lqreg.mixture._history import History, prior_probabilities
from lqreg.mixture._predictive import Predictive


class Evaluated(NamedTuple):
    """A sample at the fitted parameters."""

    panel: Panel
    order: Indices | None  # of the panel's rows in the sample
    residuals: Floats  # of those rows, flat as (classes, states, rows)


class Decoded(NamedTuple):
    """The likeliest class of each group, and its likeliest path in that class, on sorted rows."""

    panel: Panel
    order: Indices | None
    posterior: LatentPosterior
    classes: Indices
    states: Indices


@stored("mixture fit")
@dataclass(frozen=True, kw_only=True)
class MixtureFit(GroupedFit, LikelihoodFit):
    """In the user's units, with the classes and states sorted."""

    metadata: ClassVar[tuple[str, ...]] = ("groups", "time")

    constant_coef_: Floats
    varying_coef_: Floats
    constant_effect_names_: Labels
    varying_effect_names_: Labels
    class_prob_: Floats
    initial_prob_: Floats
    transition_: Floats
    class_posterior_: Floats
    residual_std_: float
    state_posterior: Floats | None  # with one state it would be ones, as long as the data
    cells: Floats  # (classes, states, 1 + columns): the intercept and slopes of each pair
    state_shares: Floats  # of the fit's rows
    layout: Layout
    calendar: Calendar
    history: History
    predictive: Predictive
    class_covariates: Covariates | None = None
    logit: Floats | None = None  # the classes' Γ of `_logit`
    transition_covariates: Covariates | None = None
    transition_logits: Floats | None = None  # a Γ for the steps out of each state

    def attributes(self) -> dict[str, Any]:
        states = self.state_posterior
        if states is None:
            states = np.ones((self.n_samples_, 1))
        transition_log_odds = self.covariates.transition_log_odds(self.latent)
        return super().attributes() | {
            "state_posterior_": states,
            "class_coef_": self.covariates.class_log_odds(self.latent),
            "class_coef_names_": np.array(self.class_coef_names, dtype=object),
            "transition_intercept_": transition_log_odds[..., 0],
            "transition_coef_": transition_log_odds[..., 1:],
            "transition_coef_names_": np.array(self.transition_coef_names, dtype=object),
        }

    @property
    def covariates(self) -> LatentCovariates:
        return LatentCovariates(self.class_covariates, self.transition_covariates)

    @property
    def class_coef_names(self) -> list[str]:
        columns = self.class_covariates.columns if self.class_covariates else []
        return self.encoding.column_names([INTERCEPT_COLUMN, *columns])

    @property
    def transition_coef_names(self) -> list[str]:
        columns = self.transition_covariates.columns if self.transition_covariates else []
        return self.encoding.column_names(columns)

    @property
    def orders_rows_by_group(self) -> bool:
        return self.layout.m > 1 and self.calendar.unit == "row"

    @property
    def latent(self) -> LatentProcess:
        return LatentProcess(
            self.class_prob_,
            self.initial_prob_,
            self.transition_,
            self.logit,
            self.transition_logits,
        )

    @property
    def parameters(self) -> MixtureParameters:
        return MixtureParameters(self.cells, self.latent, self.scale_)

    def fitted_cells(self, sample: Sample) -> Floats:
        """Each row's quantile in each class and state: (rows, G * m)."""
        cells = self.cells.reshape(self.layout.G * self.layout.m, -1)
        intercepts = cells[:, 0]
        slopes = cells[:, 1:]
        return np.asarray(sample.X @ slopes.T + intercepts)

    def components(self, X: Data) -> Floats:
        """The same for any input, which needs no groups or times: (rows, G, m)."""
        shape = (self.layout.G, self.layout.m)
        try:
            sample, _ = self.predict_usable(X, kind="fixed")
        except NoRowsLeft as error:
            return np.full((error.n_rows, *shape), np.nan)
        return sample.to_input_rows(self.fitted_cells(sample).reshape(-1, *shape))

    def mean_transition(self, X: Data) -> Floats:
        """The transition matrix, on average over these rows' covariates."""
        sample, _ = self.predict_usable(X, kind="fixed")
        if self.transition_covariates is None or self.transition_logits is None:
            return self.transition_
        by_row = self.latent.transitions(self.transition_covariates.of_rows(sample))
        return np.asarray(by_row.mean(axis=0))

    def _chain_calendar(self, sample: Sample) -> Calendar | None:
        """None if there is no chain. Times that the fit had are not lost in silence."""
        if self.layout.m == 1:
            return None
        _preparation.warn_of_closed_gaps(sample)
        if sample.time is None and sample.codes is not None and self.calendar.unit != "row":
            warn(
                f"{self.reader.owner} was fitted with time but got none now, so each group's rows "
                "are taken as its first occasions. Pass time=, or set time_col.",
                MissingGroupsWarning,
            )
        return self.calendar

    def evaluate(self, sample: Sample) -> Evaluated:
        _preparation.check_size(self.layout.G, self.layout.m, len(sample.y))
        codes = self.group_codes(sample)
        calendar = self._chain_calendar(sample)
        sorted_panel = _preparation.make_panel(
            sample, codes, calendar, self.tau, self.class_covariates
        )
        if self.transition_covariates is not None and calendar is not None:
            covariates = self.transition_covariates
            sorted_panel = sorted_panel.with_transition_covariates(sample, covariates)
        panel, order = sorted_panel
        residuals = sample.y - self.fitted_cells(sample).T
        if order is not None:
            residuals = residuals[:, order]
        return Evaluated(panel, order, residuals.ravel())

    def log_likelihood(self, sample: Sample) -> float:
        evaluated = self.evaluate(sample)
        return evaluated.panel.expect(evaluated.residuals, self.latent, self.scale_).value

    def decode(self, sample: Sample) -> Decoded:
        panel, order, residuals = self.evaluate(sample)
        posterior = panel.posterior(residuals, self.latent, self.scale_)
        classes = posterior.class_posterior.argmax(axis=1)
        states = panel.viterbi(residuals, self.latent, self.scale_, classes)
        return Decoded(panel, order, posterior, classes, states)

    def conditioned(self, history: Sample) -> Self:
        evaluated = self.evaluate(history)
        posterior = evaluated.panel.posterior(evaluated.residuals, self.latent, self.scale_)
        # `source` picks each group from the known ones followed by those of the history.
        groups, source = merge_labels(self.groups_, history.labels)
        class_posteriors = np.concatenate([self.class_posterior_, posterior.class_posterior])
        added = History.of(evaluated.panel, posterior, self.latent)
        return replace(
            self,
            groups_=groups,
            class_posterior_=class_posteriors[source],
            history=self.history.merged(added, source),
        )

    def cell_probabilities(self, sample: Sample, known: Indices) -> Floats:
        """Of each row's class and state: (rows, G * m).

        ``known`` has the position of each row's group in ``groups_``, or -1 for a new group.
        """
        n_rows = len(known)
        is_known = known >= 0
        latent = self.latent
        calendar = self._chain_calendar(sample)
        if calendar is None or (sample.time is None and sample.codes is None):
            # With nothing to place a row in time, it is like any row of the fit.
            occasions = np.zeros(n_rows, np.intp)
            latent = latent._replace(initial=self.state_shares)
        else:
            codes = known if sample.codes is None else sample.codes
            occasions = calendar.occasions(sample.time, codes, sample.subject("time"))

        class_design = self.class_covariates.of_rows(sample) if self.class_covariates else None
        design = self.transition_covariates.of_rows(sample) if self.transition_covariates else None
        probabilities = prior_probabilities(occasions, latent, class_design, design)
        groups = known[is_known]
        if self.orders_rows_by_group and not self.history.has_sizes_of(groups):
            warn(
                f"{self.reader.owner} was fitted without time, so these rows are taken as their "
                "groups' first occasions. To forecast later ones, fit and predict with time.",
                MissingGroupsWarning,
            )
        known_design = None if design is None else design[is_known]
        probabilities[is_known] = self.history.probabilities(
            groups, occasions[is_known], latent, known_design
        )
        return probabilities.reshape(n_rows, -1)

    def predict_kind(self, sample: Sample, kind: str) -> Floats:
        known = self.known_positions(sample, kind)
        is_known = known >= 0
        fitted = self.fitted_cells(sample)
        probabilities = self.cell_probabilities(sample, known)
        # The fit of a lone cell is the quantile itself.
        if kind == "conditional" or self.layout.G * self.layout.m == 1:
            posterior_means = (probabilities * fitted).sum(axis=1)
            return np.where(is_known, posterior_means, self.fixed_part(sample))
        return self.predictive.quantile(fitted, probabilities, is_known)

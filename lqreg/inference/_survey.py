"""Inference on any fit under a survey's design, which takes the place of its independent units."""

import numpy as np

from lqreg._model.adapter import Check, CovarianceRoot, InferenceAdapter, Resampler
from lqreg._model.bands import Band
from lqreg._typing import Floats
from lqreg.inference._bootstrap import Scheme
from lqreg.inference._report import DESIGN, REPLICATE_WEIGHTS
from lqreg.inference._sampling import ReplicateSampling, Sampling
from lqreg.inference._sandwich import LONE_UNIT_DF

_JACKKNIFE = (
    "So large a replicate_scale is that of a jackknife, whose refits are not valid for quantiles: "
    "their standard errors stay erratic in any size of sample. Use method='sandwich' if the model "
    "has it, or give the strata and clusters instead."
)


class SurveyAdapter(InferenceAdapter):
    """It has no likelihood ratio, since the weighted likelihood is not that of the sample."""

    def __init__(self, model: InferenceAdapter, sampling: Sampling) -> None:
        self.model = model
        self.sampling = sampling
        self.title = model.title
        self.n_units = model.n_units
        self.df = sampling.df
        self.unit = "clusters"
        self._take_parameters()

        methods = []
        if model.has_influences and model.sandwich_units is None:
            methods.append("sandwich")
        if "bootstrap" in model.methods:
            methods.append("bootstrap")
        if not methods:
            raise ValueError(
                f"This model cannot take a design: {model.refusal} Every factor must lie within "
                "the clusters. If they do, add the clusters to the model as its outermost factor."
            )
        if isinstance(sampling, ReplicateSampling):
            self.unit = REPLICATE_WEIGHTS
            methods.reverse()  # "auto" then refits, as the agencies do
        self.methods = tuple(methods)
        self.refusal = "under a design, this model does not have it."

    def _take_parameters(self) -> None:
        self.parameters = self.model.parameters
        self.estimate = self.model.estimate
        self.resolution = self.model.resolution

    def covariance_root(self, method: str) -> CovarianceRoot:
        influences = self.model.influences()
        self._take_parameters()  # at several quantiles, the sandwich may have left some out
        # A coefficient that one unit decides has no better error under a design.
        df = np.where(influences.df == LONE_UNIT_DF, LONE_UNIT_DF, np.inf)
        return CovarianceRoot(self._design_root(influences.root), df)

    def _design_root(self, influences: Floats) -> Floats:
        """Any rows after those of the units are errors that do not come from sampling."""
        of_sampling = self.sampling.root_of_total(influences[: self.n_units])
        return np.vstack([of_sampling, influences[self.n_units :]])

    def scheme(self, n_resamples: int) -> Scheme:
        """How the replicates are made. Published ones have their own number and scale."""
        sampling = self.sampling
        if not isinstance(sampling, ReplicateSampling):
            return Scheme(sampling.factors, n_resamples)
        n_replicates = len(sampling.all_factors)
        inflation = sampling.scale * (n_replicates - 1)
        return Scheme(sampling.factors, n_replicates, inflation, noun="replicates")

    def design_cautions(self, method: str) -> list[str]:
        sampling = self.sampling
        is_jackknife = isinstance(sampling, ReplicateSampling) and sampling.is_jackknife
        if is_jackknife and method == "bootstrap":
            return [*sampling.cautions, _JACKKNIFE]
        return list(sampling.cautions)

    def resampler(self) -> Resampler:
        return self.model.resampler()

    def bands(self) -> list[Band]:
        return self.model.bands_under(self._design_root)

    def facts(self) -> dict[str, str]:
        facts = {
            name: fact
            for name, fact in self.model.facts().items()
            if not name.startswith("Log-likelihood")
        }
        facts[DESIGN] = f"{self.sampling.description}; {self.df:g} degrees of freedom"
        return facts

    def cautions(self, std_errors: Floats) -> list[str]:
        return self.model.cautions(std_errors)

    def checks(self, std_errors: Floats) -> list[Check]:
        return self.model.checks(std_errors)

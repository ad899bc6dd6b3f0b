"""Inference on the fits at several quantiles at once, from the same units and resamples."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lqreg._model.adapter import Check, CovarianceRoot, InferenceAdapter, Resampler
from lqreg._model.bands import Band
from lqreg._typing import Floats


class JointAdapter(InferenceAdapter):
    """Parameters are named ``(quantile, name)``."""

    refusal = "it gives no covariance between the quantiles of this model."

    def __init__(self, adapters: dict[float, InferenceAdapter]) -> None:
        self.adapters = adapters
        first = next(iter(adapters.values()))
        self.title = first.title
        self.unit = first.unit
        self.n_units = first.n_units
        self.df = first.df
        self.sandwich_units = first.sandwich_units

        methods = []
        if all(adapter.has_influences for adapter in adapters.values()):
            methods.append("sandwich")
        if "bootstrap" in first.methods:
            methods.append("bootstrap")
        else:
            self.refusal = first.refusal
        if not methods:
            raise ValueError(
                f"There is no joint summary of these quantiles: {first.refusal} Take the summary "
                "of each of estimators_."
            )
        # "auto" takes the first.
        self.methods = tuple(sorted(methods, key=lambda method: method != first.joint_method))
        self._stack([len(adapter.parameters) for adapter in adapters.values()])

    def _stack(self, counts: list[int]) -> None:
        """List the first few parameters of each quantile, as many as its count."""
        self.counts = counts
        self.parameters = []
        estimates = []
        resolutions = []
        for (tau, adapter), count in zip(self.adapters.items(), counts, strict=True):
            for parameter in adapter.parameters[:count]:
                self.parameters.append(replace(parameter, name=(tau, parameter.name)))
            estimates.append(adapter.estimate[:count])
            resolutions.append(adapter.resolution[:count])
        self.estimate = np.concatenate(estimates)
        self.resolution = np.concatenate(resolutions)

    def covariance_root(self, method: str) -> CovarianceRoot:
        """Each root has a row for each unit, so side by side they give the covariances between."""
        parts = [adapter.influences() for adapter in self.adapters.values()]
        self._stack([part.root.shape[1] for part in parts])
        df = np.concatenate([np.broadcast_to(part.df, part.root.shape[1]) for part in parts])
        # A fit without variances has no rows for the levels, which come last.
        n_units = max(len(part.root) for part in parts)
        roots = [np.pad(part.root, [(0, n_units - len(part.root)), (0, 0)]) for part in parts]
        return CovarianceRoot(np.hstack(roots), df)

    def resampler(self) -> Resampler:
        adapters = list(self.adapters.values())
        return adapters[0].joint_resampler(adapters)

    def bootstrap_df(self) -> Floats:
        adapters = self.adapters.values()
        parts = [np.broadcast_to(one.bootstrap_df(), len(one.parameters)) for one in adapters]
        return np.concatenate(parts)

    def bands(self) -> list[Band]:
        return [band for adapter in self.adapters.values() for band in adapter.bands()]

    def bands_under(self, design_root: Callable[[Floats], Floats]) -> list[Band]:
        adapters = self.adapters.values()
        return [band for adapter in adapters for band in adapter.bands_under(design_root)]

    def facts(self) -> dict[str, str]:
        """A fact that all quantiles share takes one line, and any other a line for each."""
        by_quantile = {tau: adapter.facts() for tau, adapter in self.adapters.items()}
        joint_facts: dict[str, str] = {}
        for name, first_fact in next(iter(by_quantile.values())).items():
            lines = {
                f"{name} at {tau:g}": facts[name]
                for tau, facts in by_quantile.items()
                if name in facts
            }
            if set(lines.values()) == {first_fact}:
                joint_facts[name] = first_fact
            else:
                joint_facts |= lines
        return joint_facts

    def cautions(self, std_errors: Floats) -> list[str]:
        by_quantile = np.split(std_errors, np.cumsum(self.counts)[:-1])
        return [
            f"At quantile {tau:g}: {caution}"
            for (tau, adapter), errors in zip(self.adapters.items(), by_quantile, strict=True)
            for caution in adapter.cautions(errors)
        ]

    def checks(self, std_errors: Floats) -> list[Check]:
        """The assumptions are the same at all quantiles, so the first fit tests them."""
        by_quantile = np.split(std_errors, np.cumsum(self.counts)[:-1])
        first = next(iter(self.adapters.values()))
        return first.joint_checks(dict(zip(self.adapters, by_quantile, strict=True)))

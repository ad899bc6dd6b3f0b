"""Inference on the fits at several quantiles at once, from the same units and resamples."""

from dataclasses import replace

import numpy as np

from lqreg._model.adapter import CovarianceRoot, InferenceAdapter, Resampler
from lqreg._model.bands import Band
from lqreg._typing import Floats


class JointAdapter(InferenceAdapter):
    """Parameters are named ``(quantile, name)``."""

    refusal = "it gives no covariance between the quantiles of this model."

    def __init__(self, adapters: dict[float, InferenceAdapter]) -> None:
        self.adapters = adapters
        first = next(iter(adapters.values()))
        self.title, self.n_units, self.unit, self.df = (
            first.title,
            first.n_units,
            first.unit,
            first.df,
        )
        sandwich = all(
            "sandwich" in one.methods and one.root_has_units for one in adapters.values()
        )
        valid = ["sandwich"] * sandwich + ["bootstrap"] * ("bootstrap" in first.methods)
        self.methods = tuple(sorted(valid, key=lambda method: method != first.joint_method))
        if not valid:
            raise ValueError(
                f"There is no joint summary of these quantiles: {first.refusal} Take the summary "
                "of each of estimators_."
            )
        self.sandwich_units = first.sandwich_units
        self.refusal = self.refusal if "bootstrap" in valid else first.refusal
        self._stack([len(adapter.parameters) for adapter in adapters.values()])

    def _stack(self, counts: list[int]) -> None:
        """List the first few parameters of each quantile."""
        self.counts, pairs = counts, list(zip(self.adapters.items(), counts, strict=True))
        self.parameters = [
            replace(parameter, name=(quantile, parameter.name))
            for (quantile, adapter), count in pairs
            for parameter in adapter.parameters[:count]
        ]
        self.estimate = np.concatenate([one.estimate[:count] for (_, one), count in pairs])
        self.resolution = np.concatenate([one.resolution[:count] for (_, one), count in pairs])

    def covariance_root(self, method: str) -> CovarianceRoot:
        """Each root has a row for each unit, so side by side they give the covariances between."""
        parts = [adapter.influences() for adapter in self.adapters.values()]
        self._stack([root.shape[1] for root, _ in parts])
        df = np.concatenate([np.broadcast_to(df, root.shape[1]) for root, df in parts])
        # A fit without variances has no rows for the levels, which come last.
        n_units = max(len(root) for root, _ in parts)
        return CovarianceRoot(
            np.hstack([np.pad(root, [(0, n_units - len(root)), (0, 0)]) for root, _ in parts]), df
        )

    def resampler(self) -> Resampler:
        adapters = list(self.adapters.values())
        return adapters[0].joint_resampler(adapters)

    def bands(self) -> list[Band]:
        return [band for adapter in self.adapters.values() for band in adapter.bands()]

    def facts(self) -> dict[str, str]:
        by_quantile = {quantile: adapter.facts() for quantile, adapter in self.adapters.items()}
        facts: dict[str, str] = {}
        for name in next(iter(by_quantile.values())):
            lines = {
                f"{name} at {q:g}": found[name] for q, found in by_quantile.items() if name in found
            }
            facts |= {name: next(iter(lines.values()))} if len(set(lines.values())) == 1 else lines
        return facts

    def cautions(self, std_errors: Floats) -> list[str]:
        parts = np.split(std_errors, np.cumsum(self.counts)[:-1])
        return [
            f"At quantile {quantile:g}: {caution}"
            for (quantile, adapter), errors in zip(self.adapters.items(), parts, strict=True)
            for caution in adapter.cautions(errors)
        ]

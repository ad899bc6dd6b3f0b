"""Inference on the fits at several quantiles at once, from the same units and resamples."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from lqreg._typing import Data, Floats
from lqreg.inference.study import Spread, Study


class StackedStudy(Study):
    """Parameters are named ``(quantile, name)``."""

    refusal = "it gives no covariance between the quantiles of this model."

    def __init__(self, studies: dict[float, Study]) -> None:
        self.studies = studies
        first = next(iter(studies.values()))
        self.title, self.quantiles = first.title, list(studies)
        self.n_units, self.unit, self.df = first.n_units, first.unit, first.df
        self.takes_offset = first.takes_offset
        sandwich = all(
            "sandwich" in study.methods and study.root_has_units for study in studies.values()
        )
        self.methods = ("bootstrap", "sandwich") if sandwich else ("bootstrap",)
        self._stack([len(study.parameters) for study in studies.values()])

    def _stack(self, counts: list[int]) -> None:
        """List the first few parameters of each quantile."""
        pairs = list(zip(self.studies.items(), counts, strict=True))
        self.parameters = [
            parameter._replace(name=(quantile, parameter.name))
            for (quantile, study), count in pairs
            for parameter in study.parameters[:count]
        ]
        self.estimate = np.concatenate([study.estimate[:count] for (_, study), count in pairs])

    def spread(self, method: str) -> Spread:
        spreads = [study.spread(method) for study in self.studies.values()]
        self._stack([root.shape[1] for root, _ in spreads])
        df = np.concatenate([np.broadcast_to(df, root.shape[1]) for root, df in spreads])
        return Spread(np.hstack([root for root, _ in spreads]), df)

    def resampler(self) -> Callable[[Floats, int], Floats]:
        return partial(_resample_all, [study.resampler() for study in self.studies.values()])

    def lineariser(self) -> Callable[..., dict[float, Any]]:
        return partial(_linearise_all, {q: study.lineariser() for q, study in self.studies.items()})

    def facts(self) -> dict[str, str]:
        by_quantile = {quantile: study.facts() for quantile, study in self.studies.items()}
        facts: dict[str, str] = {}
        for name in next(iter(by_quantile.values())):
            lines = {
                f"{name} at {q:g}": found[name] for q, found in by_quantile.items() if name in found
            }
            facts |= {name: next(iter(lines.values()))} if len(set(lines.values())) == 1 else lines
        return facts


def _resample_all(
    resamplers: list[Callable[[Floats, int], Floats]], counts: Floats, seed: int
) -> Floats:
    return np.concatenate([resampler(counts, seed) for resampler in resamplers])


def _linearise_all(
    linearisers: dict[float, Any], X: Data, kind: str, **given: Data
) -> dict[float, Any]:
    return {quantile: linearise(X, kind, **given) for quantile, linearise in linearisers.items()}

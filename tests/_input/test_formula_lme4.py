"""Formulas give lme4's fixed span and random blocks. tools/lme4_formulas.R made its figures."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from lqreg import QuantileMixedRegressor

LME4 = json.loads(Path(__file__).with_name("lme4.json").read_text())
DATA = pd.DataFrame(LME4["data"])


def span(columns):
    """The rank, and the squared distance of the random column y, which together identify it."""
    y = DATA["y"].to_numpy()
    coefs, _, rank, _ = np.linalg.lstsq(columns, y, rcond=None)
    return {"rank": rank, "distance": np.sum((y - columns @ coefs) ** 2)}


def read(formula):
    """The sample and the random terms. So few rows would not bear a fit of most."""
    model = QuantileMixedRegressor(formula=f"y ~ {formula}")
    sample = model._read_training(DATA, y=None)
    return sample, model._chosen_terms(sample)


def blocks_of(sample, term):
    """Each set of effects that may be correlated."""
    Z = sample.columns(term.columns).T
    for structure, effects in term.structure.diagonal_blocks:
        block = Z[:, effects]
        n_sets = structure.q if structure.name == "diagonal" else 1
        for columns in np.hsplit(block, n_sets):
            yield {
                "factor": ":".join(sorted(term.factor.split(":"))),
                "n_levels": len(sample.factors[term.factor].labels),
                "n_effects": columns.shape[1],
                **span(columns),
            }


def in_order(blocks):
    return sorted(blocks, key=lambda block: (block["factor"], block["distance"]))


@pytest.mark.parametrize("formula", LME4["formulas"])
def test_a_formula_means_what_it_does_in_lme4(formula):
    expected = LME4["formulas"][formula]
    sample, terms = read(formula)

    intercept = np.ones((len(DATA), int(sample.encoding.intercept)))
    fixed = np.hstack([intercept, sample.X])
    assert span(fixed) == pytest.approx(expected["fixed"], rel=1e-9)
    assert fixed.shape[1] == expected["fixed"]["rank"]

    blocks = [block for term in terms for block in blocks_of(sample, term)]
    for ours, theirs in zip(in_order(blocks), in_order(expected["blocks"]), strict=True):
        assert ours == theirs | {"distance": pytest.approx(theirs["distance"], rel=1e-9)}


def test_a_double_bar_leaves_a_factors_dummies_uncorrelated():
    """Here lqreg differs: lme4 would keep the three dummies of f in one correlated block."""
    sample, (term,) = read("x + (0 + f || g)")
    assert [block["n_effects"] for block in blocks_of(sample, term)] == [1, 1, 1]

"""Quadrature rules for effects of mean 0 and variance 1."""

import itertools
import math
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from lqreg import _limits
from lqreg._typing import Floats


class Rule(NamedTuple):
    """E f(v) ≈ Σₖ weightsₖ f(nodesₖ)."""

    nodes: Floats  # (dimensions, nodes)
    weights: Floats


_NODE_DECIMALS = 13  # nodes of different rules that agree so far are one node


# The nested rules of Genz and Keister (1996), with 1, 3, 9, 19 and 35 nodes. Each adds the nodes
# that raise its degree the most. Listed are the degree, the positive nodes that are new, and the
# weights of zero and of all positive nodes so far, from tools/genz_keister.py.
# fmt: off
_GENZ_KEISTER: tuple[tuple[int, tuple[float, ...], tuple[float, ...]], ...] = (
    (1, (), (1.0,)),
    (5, (1.7320508075688772,), (2 / 3, 1 / 6)),
    (15, (0.7410953499945409, 2.861279576057058, 4.184956017672732),
     (0.25396825396825395, 0.0948509485094851, 0.27007432957793787, 0.007996325470893533,
      9.426945755651748e-05)),
    (29, (1.230423634027306, 2.5960831150492023, 3.2053337944991944, 5.187016039913656,
          6.36339449433637),
     (0.3034671998542059, 0.06409605468680758, 0.20832499164960888, -0.0063372247933737354,
      6.012336945984782e-05, 0.061151730125247675, 0.018085234254798452, 0.002884880436506751,
      6.094808731468983e-07, 8.629684602229886e-10)),
    (51, (0.2489922975799606, 2.2336260616769414, 3.6353185190372783, 4.736433085952297,
          5.69817776848811, 7.122106700804617, 7.980771798590561, 9.016939789890303),
     (0.0005148945080687843, 0.045273685465150516, 0.148070831155216, 0.00231134524035221,
      3.57293481989751e-05, 0.09236472671698631, 0.003155446269187564, 0.0008189539275022649,
      2.4676421345798077e-07, 4.6011760348656186e-10, 0.19176011588804442, 0.01567347375185115,
      0.0002752421411678516, 2.734220680118783e-06, 2.1394194479561105e-08,
      3.097222357606316e-12, 5.45004126506369e-15, 1.0541326582333341e-18)),
)
# fmt: on
MOST_NESTED_LEVEL = (_GENZ_KEISTER[-1][0] + 1) // 2


@lru_cache(maxsize=64)
def hermite(n_nodes: int) -> Rule:
    """Gauss's rule for the standard normal density."""
    nodes, weights = special.roots_hermitenorm(n_nodes)
    return Rule(nodes[None], weights / weights.sum())


def _two_sided_laguerre(n_nodes: int) -> Rule:
    """Gauss's rule for e⁻ᵗ on each side of zero: the Laplace density, whose variance is 2."""
    one_side, weights = special.roots_laguerre(n_nodes // 2)
    nodes = np.r_[-one_side, one_side] / math.sqrt(2)
    return Rule(nodes[None], np.r_[weights, weights] / 2)


@lru_cache(maxsize=64)
def genz_keister(order: int) -> Rule:
    """The smallest nested rule that is as exact as Gauss's with ``order`` nodes."""
    positive: list[float] = []
    for degree, added, weights in _GENZ_KEISTER:
        positive += added
        if degree >= 2 * order - 1:
            nodes = np.r_[0, positive, np.negative(positive)]
            return Rule(nodes[None], np.r_[weights, weights[1:]])
    raise ValueError(f"integration='nested' takes nK up to {MOST_NESTED_LEVEL}; got {order}.")


def _tensor(rules: list[Rule]) -> Rule:
    """Every combination of the rules' nodes, with the product of their weights."""
    nodes, weights = rules[0]
    for rule in rules[1:]:
        earlier_dimensions = np.repeat(nodes, len(rule.weights), axis=1)
        new_dimension = np.tile(rule.nodes, len(weights))
        nodes = np.vstack([earlier_dimensions, new_dimension])
        weights = np.outer(weights, rule.weights).ravel()
    return Rule(nodes, weights)


def _orders(q: int, excess: int) -> Iterator[list[int]]:
    """All ways to give q dimensions orders of at least 1 that sum to ``q + excess``."""
    for raised in itertools.combinations_with_replacement(range(q), excess):
        yield [1 + raised.count(k) for k in range(q)]


def _smolyak(line: Callable[[int], Rule], q: int, nK: int) -> Rule:
    """The sparse grid that is exact to total degree ``2 * nK - 1`` (Heiss and Winschel 2008).

    It is the sum over the excess e of (-1)^(nK - 1 - e) C(q - 1, nK - 1 - e) times all tensor
    products of rules whose orders add up to q + e.
    """
    nodes = []
    weights = []
    for excess in range(max(0, nK - q), nK):
        shortfall = nK - 1 - excess
        multiple = (-1) ** shortfall * math.comb(q - 1, shortfall)
        for orders in _orders(q, excess):
            part = _tensor([line(order) for order in orders])
            nodes.append(part.nodes)
            weights.append(multiple * part.weights)

    # Equal nodes are merged, and their weights added. Adding 0.0 turns -0.0 into 0.0.
    rounded = np.hstack(nodes).round(_NODE_DECIMALS) + 0.0
    distinct, positions = np.unique(rounded, axis=1, return_inverse=True)
    merged_weights = np.bincount(positions.ravel(), np.concatenate(weights))
    return Rule(distinct, merged_weights.astype(float))


def _n_nodes(name: str, q: int, nK: int, laplace: bool) -> float:
    """The nodes that a rule would build, before any are merged."""
    if name == "product" and laplace:
        return float(nK - nK % 2) ** q  # as many on each side of zero
    if name in ("product", "adaptive"):
        return float(nK) ** q

    # A tensor product multiplies the sizes and adds the excesses, as a product of polynomials does.
    sizes: Floats = np.arange(1.0, nK + 1)
    if name == "nested":
        sizes = np.array([len(genz_keister(order).weights) for order in range(1, nK + 1)], float)
    by_excess = sizes
    for _ in range(q - 1):
        by_excess = np.convolve(by_excess, sizes)[:nK]
    return float(by_excess[max(0, nK - q) :].sum())


def check_size(name: str, q: int, nK: int, laplace: bool) -> None:
    if laplace and name == "product" and nK < 2:
        raise ValueError("Laplace effects need nK of at least 2: a node on each side of zero.")
    if nK > _limits.NODES_PER_DIMENSION or _n_nodes(name, q, nK, laplace) > _limits.GRID_NODES:
        raise ValueError(
            f"The {name} grid with nK={nK} and {q} random effect(s) is too large: the limits are "
            f"{_limits.GRID_NODES:,} nodes and nK={_limits.NODES_PER_DIMENSION}. Use the default, "
            "nK=None and integration='auto', which needs no grid."
        )


@lru_cache(maxsize=4)
def build_rule(name: str, q: int, nK: int, laplace: bool) -> Rule:
    """The rule for q effects. Only the product rule has the Laplace prior in its weights."""
    if name == "product" and laplace:
        rule = _tensor([_two_sided_laguerre(nK)] * q)
    elif name in ("product", "adaptive"):
        rule = _tensor([hermite(nK)] * q)
    elif name == "sparse":
        rule = _smolyak(hermite, q, nK)
    else:
        rule = _smolyak(genz_keister, q, nK)
    has_weight = rule.weights != 0
    return Rule(rule.nodes[:, has_weight], rule.weights[has_weight])

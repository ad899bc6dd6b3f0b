"""Print the nested rules in lqreg/mixed/_likelihood/rules.py: python tools/genz_keister.py

A rule whose nodes are the roots of P is extended by the roots of the monic Q of degree k for which
E[P(Z) Q(Z) Zʲ] = 0 for all j < k, with Z standard normal (Genz and Keister 1996). The weights then
make it exact for as many moments as it has nodes.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import mpmath

ADDED_NODES = (2, 6, 10, 16)  # the values of k, for which all roots are real
DIGITS = 120  # systems of moments are ill-conditioned

Polynomial = list[Any]  # its coefficients, the lowest power first


class Rule(NamedTuple):
    degree: int  # of the polynomials that it integrates exactly
    new_nodes: tuple[float, ...]  # the positive ones
    weights: tuple[float, ...]  # of zero, and then of all positive nodes in the order of adding


def moment(order: int) -> int:
    """E[Z^order], which is 1 · 3 · 5 ⋯ (order - 1) for an even order."""
    if order % 2:
        return 0
    return math.prod(range(1, order, 2))


def product(left: Polynomial, right: Polynomial) -> Polynomial:
    coefficients: Polynomial = [0] * (len(left) + len(right) - 1)
    for i, a in enumerate(left):
        for j, b in enumerate(right):
            coefficients[i + j] += a * b
    return coefficients


def extension(P: Polynomial, k: int) -> Polynomial:
    """Q, from the k equations Σᵢ qᵢ E[P(Z) Zⁱ⁺ʲ] = -E[P(Z) Zᵏ⁺ʲ]."""
    moments_with_P = [sum(c * moment(i + j) for i, c in enumerate(P)) for j in range(2 * k)]
    matrix = mpmath.matrix([moments_with_P[j : j + k] for j in range(k)])
    right_side = -mpmath.matrix(moments_with_P[k:])
    return [*mpmath.lu_solve(matrix, right_side), 1]


def positive_roots(Q: Polynomial) -> list[Any]:
    """Q is even, so its roots are the square roots of those of a polynomial in z²."""
    in_squares = Q[::2]
    degree = len(in_squares) - 1
    if degree == 1:
        return [mpmath.sqrt(-in_squares[0])]
    # A monic polynomial's roots are the eigenvalues of its companion matrix.
    companion = mpmath.zeros(degree)
    for i in range(degree):
        companion[i, degree - 1] = -in_squares[i]
    for i in range(1, degree):
        companion[i, i - 1] = 1
    squares = mpmath.eig(companion, right=False)
    return sorted(mpmath.sqrt(mpmath.re(square)) for square in squares)


def matching_weights(positive_nodes: list[Any]) -> Any:
    """Those of zero and of each pair ±node, which reproduce the first even moments."""
    orders = range(0, 2 * len(positive_nodes) + 1, 2)
    powers = []
    for order in orders:
        at_zero = int(order == 0)
        at_pairs = [2 * node**order for node in positive_nodes]
        powers.append([at_zero, *at_pairs])
    return mpmath.lu_solve(mpmath.matrix(powers), [moment(order) for order in orders])


def rules() -> Iterator[Rule]:
    """The nested rules, from the one whose only node is zero."""
    yield Rule(degree=1, new_nodes=(), weights=(1.0,))
    P: Polynomial = [0, 1]
    positive_nodes = []
    with mpmath.workdps(DIGITS):
        for k in ADDED_NODES:
            Q = extension(P, k)
            P = product(P, Q)
            new_nodes = positive_roots(Q)
            positive_nodes += new_nodes
            weights = matching_weights(positive_nodes)
            # n nodes reach the degree n - 1, Q's conditions add k, and symmetry adds one more.
            n_nodes = 2 * len(positive_nodes) + 1
            yield Rule(n_nodes + k, tuple(map(float, new_nodes)), tuple(map(float, weights)))


if __name__ == "__main__":
    for rule in rules():
        print(tuple(rule))

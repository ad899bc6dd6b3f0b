"""Print the tables of lqreg_normal_tail in lqreg/_core/vector.h: python tools/normal_tail.py

With mₖ(x) = ∫ tᵏ exp(-x t - t² / 2) dt over t > 0, they are the polynomials P and Q whose ratio
interpolates m₂ / m₁ at the Chebyshev points of t = (x - 4) / (x + 4). That ratio falls as 2 / x, so
Q has one power more than P. Its highest power has the coefficient 1.
"""

from typing import Any

import mpmath

N_TERMS = 10  # of P
MIDDLE = 4  # the x at which t is 0
DIGITS = 120  # the recurrence cancels for large x, and the system of powers is ill-conditioned


def moment_ratio(x: Any) -> Any:
    """m₂ / m₁."""
    # Mills' ratio is the normal tail over the normal density.
    upper_tail = mpmath.erfc(x / mpmath.sqrt(2)) / 2
    m0 = upper_tail / mpmath.npdf(x)
    # Integration by parts gives the other two.
    m1 = 1 - x * m0
    m2 = m0 - x * m1
    return m2 / m1


def tables() -> dict[str, list[float]]:
    """The coefficients of P and of Q, the lowest power first."""
    n_points = 2 * N_TERMS
    equations = []
    right_sides = []
    with mpmath.workdps(DIGITS):
        for k in range(n_points):
            t = mpmath.cos(mpmath.pi * (2 * k + 1) / (2 * n_points))
            x = MIDDLE * (1 + t) / (1 - t)
            ratio = moment_ratio(x)
            # P - ratio Q = 0 is linear in the coefficients. The known term of Q goes to the right.
            powers = [x**i for i in range(N_TERMS)]
            equations.append(powers + [-ratio * power for power in powers])
            right_sides.append(ratio * x**N_TERMS)
        solution = mpmath.lu_solve(mpmath.matrix(equations), right_sides)
    coefficients = [float(coefficient) for coefficient in solution]
    return {"numerator": coefficients[:N_TERMS], "denominator": [*coefficients[N_TERMS:], 1.0]}


if __name__ == "__main__":
    for name, table in tables().items():
        print(name, *table, sep=",\n")

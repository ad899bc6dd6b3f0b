"""Print the table of lqreg_normal_tail in lqreg/_core/vector.h: python tools/normal_tail.py

With mₖ(x) = ∫ tᵏ exp(-x t - t² / 2) dt over t > 0, it is the polynomial that interpolates
(x + 4) m₂ / m₁ at the Chebyshev points of t = (x - 4) / (x + 4).
"""

from typing import Any

import mpmath

N_TERMS = 28
MIDDLE = 4  # the x at which t is 0
DIGITS = 120  # the recurrence cancels for large x, and the system of powers is ill-conditioned


def scaled_ratio(t: Any) -> Any:
    """(x + 4) m₂ / m₁, at the x that belongs to t."""
    x = MIDDLE * (1 + t) / (1 - t)
    # Mills' ratio is the normal tail over the normal density.
    upper_tail = mpmath.erfc(x / mpmath.sqrt(2)) / 2
    m0 = upper_tail / mpmath.npdf(x)
    # Integration by parts gives the other two.
    m1 = 1 - x * m0
    m2 = m0 - x * m1
    return (x + MIDDLE) * m2 / m1


def table() -> list[float]:
    """The coefficients, the lowest power first."""
    with mpmath.workdps(DIGITS):
        angles = [mpmath.pi * (2 * k + 1) / (2 * N_TERMS) for k in range(N_TERMS)]
        points = [mpmath.cos(angle) for angle in angles]
        powers = mpmath.matrix([[t**k for k in range(N_TERMS)] for t in points])
        values = [scaled_ratio(t) for t in points]
        return [float(coefficient) for coefficient in mpmath.lu_solve(powers, values)]


if __name__ == "__main__":
    print(*table(), sep=",\n")

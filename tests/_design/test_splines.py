"""Spline bases and their penalties, against calculus by hand."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline

from lqreg._design.splines import SplineBasis, isotropic_bends, tensor_bends, tensor_rows

UNIT = np.linspace(0, 1, 25)
A, B = np.reshape(np.meshgrid(UNIT, UNIT), (2, -1))


def dense(bases, variables):
    columns, heights = tensor_rows(bases, np.atleast_2d(variables))
    matrix = np.zeros((len(columns), np.prod([basis.size for basis in bases])))
    np.put_along_axis(matrix, columns, heights, axis=1)
    return matrix


def coefs_of(bases, variables, values):
    coefs, *_ = np.linalg.lstsq(dense(bases, variables), values, rcond=None)
    return coefs


def penalties_of(bends, coefs):
    """Each penalty of the spline that has these coefficients."""
    combined = np.linalg.solve(np.hstack([bends.free, bends.bends]), coefs)
    return bends.penalties @ combined[bends.free.shape[1] :] ** 2


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(4, 30), st.floats(0.5, 2))
def test_a_cubic_has_its_curvature_and_goes_on_straight(size, skew):
    x = np.linspace(0, 1, 400) ** skew
    bases = [SplineBasis.of(x, size)]
    coefs = coefs_of(bases, x, x**3)
    assert_allclose(penalties_of(isotropic_bends(bases), coefs), 12, rtol=1e-6)  # ∫ (6 x)²
    # The tangents are 0 at x = 0, and 1 + 3 (x - 1) at x = 1.
    assert_allclose(dense(bases, [-2.0, 3.0]) @ coefs, [0, 7], atol=1e-6)


@pytest.mark.parametrize("size", [2, 3, 4, 9])
def test_the_functions_are_scipys(size):
    basis = SplineBasis.of(UNIT**2, size)
    degree = basis.order - 1
    knots = np.pad(basis.knots, degree, "edge")
    x = np.concatenate([UNIT, basis.knots])
    assert_allclose(basis.matrix(x), BSpline.design_matrix(x, knots, degree).toarray(), atol=1e-14)


def test_three_functions_make_a_parabola():
    bases = [SplineBasis.of(UNIT, 3)]
    coefs = coefs_of(bases, UNIT, UNIT**2)
    assert_allclose(dense(bases, UNIT) @ coefs, UNIT**2, atol=1e-12)
    assert_allclose(penalties_of(isotropic_bends(bases), coefs), 4)


@pytest.mark.parametrize("size", [2, 3, 4, 11])
def test_the_coefficients_of_a_line(size):
    basis = SplineBasis.of(5 + 3 * UNIT**2, size)
    x = np.linspace(0, 12, 30)
    assert_allclose(basis.matrix(x) @ basis.line(), x - 5, atol=1e-12)


def test_a_cyclic_basis_wraps():
    x = np.linspace(0, 7, 300)
    bases = [SplineBasis.of(x, 30, period=7)]
    coefs = coefs_of(bases, x, np.sin(2 * np.pi * x / 7))
    assert_allclose(dense(bases, x - 21), dense(bases, x), atol=1e-12)
    assert_allclose(penalties_of(isotropic_bends(bases), coefs), (2 * np.pi) ** 4 / 2, rtol=1e-3)


def test_the_thin_plate_penalty():
    bases = [SplineBasis.of(UNIT, 6), SplineBasis.of(UNIT, 8)]
    coefs = coefs_of(bases, [A, B], A**2 + 3 * A * B + 5 * B)
    assert_allclose(penalties_of(isotropic_bends(bases), coefs), 2**2 + 2 * 3**2)


def test_a_tensor_penalises_each_variable_and_their_product():
    bases = [SplineBasis.of(UNIT, 6), SplineBasis.of(UNIT, 8)]
    coefs = coefs_of(bases, [A, B], A**2 + 4 * B**2 + 3 * A * B)
    # The product of the two normalised lines is 12 (a - 1/2) (b - 1/2).
    assert_allclose(penalties_of(tensor_bends(*bases), coefs), [2**2, 8**2, (3 / 12) ** 2])

"""The tables in the source are what their scripts make."""

import re
import runpy
from pathlib import Path

import mpmath
import numpy as np
from numpy.polynomial.polynomial import polyval
from numpy.testing import assert_allclose

from lqreg.mixed._likelihood import rules

ROOT = Path(__file__).parents[2]


def load_tool(name):
    return runpy.run_path(str(ROOT / "tools" / f"{name}.py"))


def test_the_nested_rules_are_those_of_their_script():
    computed = load_tool("genz_keister")["rules"]()
    for listed_rule, computed_rule in zip(rules._GENZ_KEISTER, computed, strict=True):
        assert_allclose(np.hstack(listed_rule), np.hstack(computed_rule), rtol=1e-15)


def listed_in_header(name):
    header = (ROOT / "lqreg" / "_core" / "vector.h").read_text(encoding="utf-8")
    table = re.search(name + r"\[\d+\] = \{(?P<entries>.*?),\s*\}", header, re.DOTALL)
    return np.array(table["entries"].split(","), dtype=float)


def test_the_normal_tails_polynomials_are_those_of_their_script():
    for name, computed in load_tool("normal_tail")["tables"]().items():
        assert_allclose(listed_in_header(name), computed, rtol=1e-15)


def test_the_normal_tails_ratio_holds_between_and_beyond_its_points():
    """Against erfc in 120 digits. The bound is the one that the header states."""
    x = np.r_[0, np.geomspace(1e-3, 1e6, 200)]
    moment_ratio = load_tool("normal_tail")["moment_ratio"]
    with mpmath.workdps(120):
        expected = [float(moment_ratio(mpmath.mpf(value))) for value in x]
    numerator = polyval(x, listed_in_header("numerator"))
    denominator = polyval(x, listed_in_header("denominator"))
    assert_allclose(numerator / denominator, expected, rtol=1e-14)

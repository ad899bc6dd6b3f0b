"""The tables in the source are what their scripts make."""

import re
import runpy
from pathlib import Path

import numpy as np
from numpy.testing import assert_allclose

from lqreg.mixed._likelihood import rules

ROOT = Path(__file__).parents[2]


def load_tool(name):
    return runpy.run_path(str(ROOT / "tools" / f"{name}.py"))


def test_the_nested_rules_are_those_of_their_script():
    computed = load_tool("genz_keister")["rules"]()
    for listed_rule, computed_rule in zip(rules._GENZ_KEISTER, computed, strict=True):
        assert_allclose(np.hstack(listed_rule), np.hstack(computed_rule), rtol=1e-15)


def test_the_normal_tails_polynomial_is_that_of_its_script():
    header = (ROOT / "lqreg" / "_core" / "vector.h").read_text(encoding="utf-8")
    table = re.search(r"table\[28\] = \{(?P<entries>.*?),\s*\}", header, re.DOTALL)
    listed = np.array(table["entries"].split(","), dtype=float)
    computed = load_tool("normal_tail")["table"]()
    assert_allclose(listed, computed, rtol=1e-15)

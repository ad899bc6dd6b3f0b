"""The examples in the README and the manual run, page by page."""

import re
import runpy
from pathlib import Path

import pytest
from matplotlib import pyplot

from lqreg import _limits

ROOT = Path(__file__).parents[1]
EXAMPLE = re.compile(r"```python\n(.*?)```", re.DOTALL)
PAGES = {
    page.name: examples
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if (examples := EXAMPLE.findall(page.read_text(encoding="utf-8")))
}


@pytest.mark.parametrize("page", PAGES)
def test_examples(page, capsys):
    """A comment at the end of a print says what it prints."""
    names = {}
    for code in PAGES[page]:
        exec(compile(code, page, "exec"), names)
        printed = capsys.readouterr().out
        for expected in re.findall(r"^print\(.*\)  # (.*)$", code, re.MULTILINE):
            assert expected in printed
    pyplot.close("all")


def test_demo(capsys):
    runpy.run_path(str(ROOT / "examples" / "orthodont.py"))
    assert "108 rows in 27 groups" in capsys.readouterr().out


def test_the_table_of_limits_is_current():
    page = (ROOT / "docs" / "limitations.md").read_text(encoding="utf-8")
    for name, limit in vars(_limits).items():
        assert not name.isupper() or f"| {limit:,} |" in page, name

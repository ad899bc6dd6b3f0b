"""What a release says of itself."""

import re
import runpy
import tomllib
from pathlib import Path

import pytest

import lqreg

ROOT = Path(__file__).parents[1]
SETTINGS = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
DESCRIPTION = (ROOT / SETTINGS["project"]["readme"]).read_text(encoding="utf-8")


def test_the_citation_and_the_changelog_have_this_version():
    citation = (ROOT / "CITATION.cff").read_text(encoding="utf-8")
    assert f"\nversion: {lqreg.__version__}\n" in citation
    changelog = (ROOT / "CHANGELOG.md").read_text(encoding="utf-8")
    assert re.search(r"^## (\S+)", changelog, re.MULTILINE)[1] == lqreg.__version__


def test_the_description_for_pypi_has_no_relative_link():
    assert not re.findall(r"\]\((?!https://)", DESCRIPTION)


def test_the_descriptions_example_runs(capsys):
    (example,) = re.findall(r"```python\n(.*?)```", DESCRIPTION, re.DOTALL)
    exec(example, {})
    assert "Days" in capsys.readouterr().out


def test_every_requirement_has_an_oldest_version():
    tool = runpy.run_path(str(ROOT / "tools" / "oldest_versions.py"))
    pins = [tool["oldest"](requirement) for requirement in tool["requirements"](SETTINGS)]
    names = {re.fullmatch(r"([\w-]+)==[\d.]+", pin)[1] for pin in pins}
    assert names >= {"Cython", "numpy", "matplotlib"}  # to build, to run, and of an extra
    with pytest.raises(SystemExit, match="no oldest version"):
        tool["oldest"]("numpy")

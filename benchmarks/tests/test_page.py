"""The benchmarks' sections and the regions of the docs match, and writing keeps to its region."""

import re
from concurrent.futures import ThreadPoolExecutor

import pytest

from benchmarks import __main__ as command
from benchmarks import page, peers, registry, tables
from benchmarks.section import Section, processor


def region(name, text):
    return f"<!-- table: {name} -->\n\n{text}\n\n<!-- end -->"


def two_regions(first, second):
    return f"# χ²\n\n{region('a', first)}\n\nBetween.\n\n{region('a-b', second)}\n\nAfter.\n"


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.setattr(page, "DOCS", tmp_path)
    (tmp_path / "page.md").write_text(two_regions("old", "old"), encoding="utf-8")
    return tmp_path / "page.md"


def test_every_marker_has_a_section_and_every_section_one_marker():
    names = sorted(name for script in registry.SCRIPTS for name in script.SECTIONS)
    pages = list(page.DOCS.rglob("*.md"))
    text = "\n".join(path.read_text(encoding="utf-8") for path in pages)
    assert sorted(re.findall(r"^<!-- table: (.*) -->", text, re.MULTILINE)) == names
    assert sorted(name for path in pages for name in page.regions(path)) == names
    assert sorted(registry.SECTIONS) == names


def test_two_words_share_out_the_sections():
    assert sorted(registry.select(["timed"]) + registry.select(["statistical"])) == sorted(
        registry.select([])
    )
    assert registry.select(["mixed", "timed"]).count("mixed") == 1
    with pytest.raises(LookupError, match="no section mixd"):
        registry.select(["mixd"])


def test_writing_replaces_only_its_region(path):
    page.write(path, "a", r"| 150× | \1 |")
    assert path.read_text(encoding="utf-8") == two_regions(r"| 150× | \1 |", "old")
    assert list(path.parent.iterdir()) == [path]


def test_a_region_without_its_end_is_refused(path):
    broken = two_regions("old", "old").replace("<!-- end -->", "", 1)
    path.write_text(broken, encoding="utf-8")
    with pytest.raises(LookupError, match="no region"):
        page.write(path, "a", "new")
    assert path.read_text(encoding="utf-8") == broken
    assert list(path.parent.iterdir()) == [path]


def test_writers_at_once_lose_nothing(path):
    names = [f"part-{k}" for k in range(40)]
    path.write_text("\n".join(region(name, "old") for name in names))
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda name: page.write(path, name, name), names))
    assert path.read_text() == "\n".join(region(name, name) for name in names)


def test_a_lock_that_was_left_behind_is_named(path, monkeypatch):
    monkeypatch.setattr(page, "PATIENCE", 0)
    path.with_name("page.md.lock").touch()
    with pytest.raises(TimeoutError, match=r"page\.md\.lock"):
        page.write(path, "a", "new")


def test_the_command_goes_on_past_a_failure_and_names_what_was_missing(path, monkeypatch):
    monkeypatch.setattr(peers, "version", {"here": "1.0"}.get)
    monkeypatch.setitem(registry.SECTIONS, "a", Section(lambda: 1 / 0))
    working = Section(lambda: [{"A": 1}, {"B": 2}], peers=("here", "gone"), data=("absent",))
    monkeypatch.setitem(registry.SECTIONS, "a-b", working)
    assert command.main(["a-b"]) == 0
    assert path.read_text(encoding="utf-8") == two_regions("old", "old")
    assert command.main(["a", "--write", "a-b"]) == 1
    table = "| A | B |\n| --- | --- |\n| 1 |  |\n|  | 2 |"
    line = f"*Measured on {processor()}, beside here 1.0. Missing: gone, absent.csv.*"
    assert path.read_text(encoding="utf-8") == two_regions("old", f"{table}\n\n{line}")


@pytest.mark.parametrize(
    ("value", "text"),
    [(154, "150×"), (10_695, "11,000×"), (9.96, "10×"), (1, "1.0×"), (0.0456, "0.046×")],
)
def test_ratios_have_two_significant_digits(value, text):
    assert tables.ratio(value) == text

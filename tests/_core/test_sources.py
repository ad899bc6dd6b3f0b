"""Rules for the kernels' source that only another compiler would enforce."""

import re
from pathlib import Path

CORE = Path(__file__).parents[2] / "lqreg" / "_core"


def test_a_vectorised_function_stands_above_its_callers():
    """clang 14 compiles an earlier call without a word, and it crashes."""
    n_checked = 0
    for path in CORE.glob("*.pyx"):
        source = path.read_text(encoding="utf-8")
        for definition in re.finditer(r"cdef vectorised (?P<name>\w+)\(", source):
            name = definition["name"]
            first_mention = re.search(rf"\b{name}[\[(]", source)
            assert first_mention.start() == definition.start("name"), f"{name} in {path.name}"
            n_checked += 1
    assert n_checked > 0

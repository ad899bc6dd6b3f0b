"""Rules for the kernels' source that only another compiler would enforce."""

import re
from pathlib import Path

CORE = Path(__file__).parents[2] / "lqreg" / "_core"


def test_a_vectorised_function_stands_above_its_callers():
    """clang 14 compiles an earlier call without a word, and it crashes."""
    is_first = {}
    for path in CORE.glob("*.pyx"):
        source = path.read_text(encoding="utf-8")
        for found in re.finditer(r"cdef vectorised (\w+)\(", source):
            first = re.search(rf"\b{found[1]}[\[(]", source)
            is_first[path.name, found[1]] = first.start() == found.start(1)
    assert is_first
    assert [name for name, holds in is_first.items() if not holds] == []

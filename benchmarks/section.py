"""A section: the function that makes a table, and the line that says where it was made."""

import os
import platform
import re
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

from benchmarks import peers
from benchmarks.optional_data import optional_data
from benchmarks.tables import Row, markdown


class Section(NamedTuple):
    rows: Callable[[], Iterable[Row]]
    timed: bool = False  # whether it needs a quiet machine
    peers: tuple[str, ...] = ()
    data: tuple[str, ...] = ()  # those of its data sets that are not distributed

    def render(self) -> str:
        with warnings.catch_warnings(action="ignore"):  # many cases are hard on purpose
            table = markdown(self.rows())
        return f"{table}\n\n{self.footnote()}".lstrip()

    def footnote(self) -> str:
        versions = {name: peers.version(name) for name in self.peers}
        present = [f"{name} {version}" for name, version in versions.items() if version]
        missing = [name for name, version in versions.items() if not version]
        missing += [f"{name}.csv" for name in self.data if optional_data(name) is None]
        line = f"Measured on {processor()}" + f", {os.cpu_count()} cores" * self.timed
        line += f", beside {', '.join(present)}." if present else "."
        return f"*{line} Missing: {', '.join(missing)}.*" if missing else f"*{line}*"


def processor() -> str:
    info = Path("/proc/cpuinfo")
    found = re.search(r"^model name\s*: (.+)", info.read_text(), re.M) if info.exists() else None
    name = found[1] if found else platform.processor() or platform.machine()
    return " ".join(re.sub(r"\((R|TM)\)|\bProcessor\b", "", name).split())

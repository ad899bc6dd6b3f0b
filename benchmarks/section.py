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
    data_package: str | None = None  # one that has all its data, so that it cannot run without

    def obstacle(self) -> str | None:
        """Why the section cannot run here, if it cannot."""
        if self.data_package is None or peers.python_version(self.data_package):
            return None
        return (
            f"It needs the package {self.data_package}, which is not installed. "
            "Install it with: python -m pip install --group benchmark"
        )

    def render(self) -> str:
        """Run the section, and return its table and footnote as Markdown."""
        with warnings.catch_warnings(action="ignore"):  # many cases are hard on purpose
            table = markdown(self.rows())
        return f"{table}\n\n{self.footnote()}".lstrip()

    def footnote(self) -> str:
        """The processor, the versions of the peers and the data, and whatever was missing."""
        versions = {name: peers.version(name) for name in self.peers}
        present = [f"{name} {version}" for name, version in versions.items() if version]
        missing = [name for name, version in versions.items() if not version]
        missing += [f"{name}.csv" for name in self.data if optional_data(name) is None]

        line = f"Measured on {processor()}"
        if self.timed:
            line += f", {os.cpu_count()} cores"
        if present:
            line += f", beside {', '.join(present)}"
        if self.data_package:
            version = peers.python_version(self.data_package)
            line += f", with data from {self.data_package} {version}"
        if missing:
            line += f". Missing: {', '.join(missing)}"
        return f"*{line}.*"


def processor() -> str:
    """The processor's name, without its trade marks."""
    name = platform.processor() or platform.machine()
    cpuinfo = Path("/proc/cpuinfo")
    if cpuinfo.exists():
        model = re.search(r"^model name\s*: (?P<name>.+)", cpuinfo.read_text(), re.MULTILINE)
        if model:
            name = model["name"]
    words = re.sub(r"\((R|TM)\)|\bProcessor\b", "", name).split()
    return " ".join(words)

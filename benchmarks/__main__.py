"""Time everything beside the installed peers: python -m benchmarks [section ...]"""

import argparse
import os
import platform

import pandas as pd

from benchmarks import peers
from benchmarks.speed import SECTIONS
from benchmarks.timing import show

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; all by default")
chosen = parser.parse_args().sections or list(SECTIONS)
if unknown := set(chosen) - set(SECTIONS):
    parser.error(f"unknown section(s) {sorted(unknown)}")

print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
peers.report_missing(
    ["quantreg", "lqmm", "lqmix", "statsmodels", "pyqreg2", "pinball-qr", "gpboost"]
)
for section in chosen:
    show(section.capitalize(), pd.DataFrame(SECTIONS[section]()))

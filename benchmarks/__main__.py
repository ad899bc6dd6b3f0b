"""Run sections of the benchmarks, and print their tables or write them into the docs."""

import argparse
import sys
import time
import traceback
from pathlib import Path

from benchmarks import page
from benchmarks.registry import GROUPS, SECTIONS, select


def main(arguments: list[str] | None = None) -> int:
    """Run the command, and return its exit status: 1 if any section gave no table."""
    parser = _parser()
    options = parser.parse_intermixed_args(arguments)
    try:
        names = select(options.section)
        # A missing marker should show now, and not after the run.
        pages = {name: page.find(name) for name in names if options.write}
    except LookupError as error:
        parser.error(str(error))

    failed = [name for name in names if not _run(name, pages.get(name))]
    if failed:
        print(f"These sections gave no table: {', '.join(failed)}", file=sys.stderr)
        return 1
    return 0


def _parser() -> argparse.ArgumentParser:
    listing = " ".join(f"'{word}' is: {', '.join(names)}." for word, names in GROUPS.items())
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__, epilog=listing)
    parser.add_argument("section", nargs="*", help="a section or a word below; all by default")
    parser.add_argument("--write", action="store_true", help="replace each table in the docs")
    return parser


def _run(name: str, path: Path | None) -> bool:
    """Print a section's table, and write it into any page. Return whether that worked."""
    section = SECTIONS[name]
    obstacle = section.obstacle()
    if obstacle:
        print(f"{name} cannot run. {obstacle}", file=sys.stderr)
        return False

    start = time.perf_counter()
    try:
        text = section.render()
        seconds = time.perf_counter() - start
        print(f"\n## {name} ({seconds:.0f} s)\n\n{text}", flush=True)
        if path is not None:
            page.write(path, name, text)
    except Exception:  # a run is long, so one failure should not cost the other tables
        traceback.print_exc()
        return False
    return True


if __name__ == "__main__":
    sys.exit(main())

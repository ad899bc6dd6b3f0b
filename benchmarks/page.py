"""Find and replace the regions of the docs that the benchmarks write."""

import re
import time
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"
# A region holds no other marker, so one that lost its end cannot swallow the text that follows.
_REGION = re.compile(r"^<!-- table: (\S+) -->\n(?:(?!<!-- table: ).*\n)*?<!-- end -->$", re.M)
PATIENCE = 10.0  # seconds to wait for another writer, which needs milliseconds


def regions(path: Path) -> list[str]:
    return _REGION.findall(path.read_text(encoding="utf-8"))


def find(name: str) -> Path:
    """The page that has this section's region."""
    found = [path for path in DOCS.rglob("*.md") for other in regions(path) if other == name]
    if len(found) != 1:
        raise LookupError(
            f"the docs need one region from '<!-- table: {name} -->' to '<!-- end -->', "
            f"and have {len(found)}"
        )
    return found[0]


def write(path: Path, name: str, text: str) -> None:
    """Replace one region. The draft is also the lock, and takes the page's place in one step."""
    draft = path.with_name(f"{path.name}.lock")
    _claim(draft)
    try:
        old = path.read_text(encoding="utf-8")
        region = next((match for match in _REGION.finditer(old) if match[1] == name), None)
        if region is None:
            raise LookupError(f"{path} has no region for {name}")
        new = f"<!-- table: {name} -->\n\n{text}\n\n<!-- end -->"
        draft.write_text(
            old[: region.start()] + new + old[region.end() :], encoding="utf-8", newline="\n"
        )
    except BaseException:
        draft.unlink()
        raise
    draft.replace(path)


def _claim(lock: Path) -> None:
    deadline = time.monotonic() + PATIENCE
    while True:
        try:
            return lock.touch(exist_ok=False)
        except FileExistsError:
            if time.monotonic() > deadline:
                raise TimeoutError(f"Remove {lock} if no other run is writing.") from None
            time.sleep(0.01)

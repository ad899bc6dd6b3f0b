"""Print the oldest version that pyproject.toml allows of each requirement, as pip reads them."""

import tomllib
from pathlib import Path
from typing import Any

PYPROJECT = Path(__file__).parents[1] / "pyproject.toml"


def requirements(settings: dict[str, Any]) -> list[str]:
    """Those to build lqreg, to run it, and of its extras."""
    project = settings["project"]
    listed = [*settings["build-system"]["requires"], *project["dependencies"]]
    for extra in project["optional-dependencies"].values():
        listed += extra
    return listed


def oldest(requirement: str) -> str:
    name, sign, version = requirement.partition(">=")
    if not sign:
        raise SystemExit(f"{requirement!r} has no oldest version. Write it as name>=version.")
    return f"{name}=={version}"


if __name__ == "__main__":
    settings = tomllib.loads(PYPROJECT.read_text(encoding="utf-8"))
    for requirement in requirements(settings):
        print(oldest(requirement))

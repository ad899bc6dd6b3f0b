"""The tests run against an installed lqreg, without the rest of the checkout."""

import ast
from pathlib import Path


def imported_packages(path):
    modules = []
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            modules += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom) and node.module:
            modules.append(node.module)
    return {module.partition(".")[0] for module in modules}


def test_no_test_imports_the_benchmarks():
    """Data that both need are in ``lqreg.datasets._workloads``."""
    imports = {path: imported_packages(path) for path in Path(__file__).parent.rglob("*.py")}
    assert any("lqreg" in packages for packages in imports.values())
    assert not [path.name for path, packages in imports.items() if "benchmarks" in packages]

"""Imports point down the layers, and importing mest stays light."""

import ast
import subprocess
import sys

from manual import ROOT

LAYERS = [
    "data",
    "derivatives solvers",
    "covariance",
    "fitting",
    "results",
    "partitioned",
    "models",
    "stacking",
    "causal",
]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names.split()}


def runtime_imports(node):
    for child in ast.iter_child_nodes(node):
        if isinstance(child, ast.ImportFrom):
            yield child.module
        elif not (isinstance(child, ast.If) and ast.unparse(child.test) == "TYPE_CHECKING"):
            yield from runtime_imports(child)


def test_no_upward_imports():
    upward = []
    for path in ROOT.glob("mest/*/**/*.py"):
        own = LEVEL[path.relative_to(ROOT).parts[1]]
        for module in runtime_imports(ast.parse(path.read_text(encoding="utf-8"))):
            if module.startswith("mest.") and LEVEL.get(module.split(".")[1], -1) > own:
                upward.append((path.name, module))
    assert not upward


def test_optional_and_slow_packages_are_imported_on_use():
    code = (
        "import sys, mest; print(*(m for m in ('statsmodels', 'patsy', 'matplotlib', 'dask', "
        "'scipy.stats') if m in sys.modules))"
    )
    assert not subprocess.run(
        [sys.executable, "-c", code], capture_output=True, check=True
    ).stdout.strip()

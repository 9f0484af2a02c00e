"""Imports point down the layers, and importing mest stays light."""

import ast
import graphlib
import subprocess
import sys

from manual import ROOT

LAYERS = [
    "data",
    "derivatives solvers",
    "families correlation covariance surveys",
    "fitting",
    "binding",
    "partitioned resampling",
    "inference",
    "results",
    "models",
    "stacking",
    "weighting",
    "causal",
    "saving",
]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names.split()}
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.glob("mest/**/*.py")
}


def imports_of(module):
    """All of them: those for types and those inside functions too."""
    for node in ast.walk(ast.parse(FILES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level
            for alias in node.names:
                whole = f"{node.module}.{alias.name}"
                yield whole if whole in FILES else node.module


GRAPH = {module: set(imports_of(module)) & set(FILES) for module in FILES if module != "mest"}


def level(module):
    package = module.partition(".")[2].partition(".")[0]
    is_single_file = package and FILES[f"mest.{package}"].name != "__init__.py"
    return -1 if is_single_file else LEVEL[package] if package else len(LAYERS)


def test_no_upward_imports():
    assert not [(a, b) for a, used in GRAPH.items() for b in used if level(b) > level(a)]


def test_no_file_is_in_a_circle():
    assert set(graphlib.TopologicalSorter(GRAPH).static_order()) == set(GRAPH)


def test_optional_and_slow_packages_are_imported_on_use():
    code = (
        "import sys, mest; print(*(m for m in ('statsmodels', 'patsy', 'matplotlib', 'dask', "
        "'scipy.stats') if m in sys.modules))"
    )
    assert not subprocess.run(
        [sys.executable, "-c", code], capture_output=True, check=True
    ).stdout.strip()

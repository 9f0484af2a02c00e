"""The code in the README, the manual and the examples runs."""

import re
import runpy

import pytest
from manual import ROOT, run_blocks

import mest

PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if "```python" in page.read_text(encoding="utf-8")
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch):
    if page.name == "dask.md":
        pytest.importorskip("dask.dataframe")
    monkeypatch.chdir(tmp_path)
    namespace = run_blocks(page.read_text(encoding="utf-8"), page.name)
    assert isinstance(namespace["results"], mest.EstimatingEquationResults)


def test_the_tour(capsys):
    runpy.run_path(str(ROOT / "examples" / "tour.py"))
    assert re.findall(r"(\w+) Results", capsys.readouterr().out) == [
        "GeometricMean",
        "GLM",
        "DoublyRobust",
    ]


def test_the_reference_lists_every_public_name():
    listed = re.findall(
        r"^::: mest\.(\w+)",
        (ROOT / "docs" / "reference.md").read_text(encoding="utf-8"),
        re.MULTILINE,
    )
    assert set(mest.__all__) <= {*listed, "options"}

"""The code in the README, the manual and the examples runs."""

import re
import runpy

import numpy as np
import pytest
from blocks import find_blocks, new_namespace
from manual import ROOT, run_blocks
from pipelines import assert_follows, design, logistic
from scipy.special import expit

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
    namespace = run_blocks(find_blocks(page.read_text(encoding="utf-8"), page.name))
    assert isinstance(namespace["results"], mest.EstimatingEquationResults)


def test_the_readme_shows_what_its_blocks_print():
    text, namespace = (ROOT / "README.md").read_text(encoding="utf-8"), new_namespace()
    printed = [block.run(namespace).printed for block in find_blocks(text, "README.md")]
    assert printed == re.findall(r"^```text\n(.*?)^```", text, re.MULTILINE | re.DOTALL)


def test_the_readme_gives_the_doubly_robust_effect():
    blocks = find_blocks((ROOT / "README.md").read_text(encoding="utf-8"), "README.md")
    namespace = run_blocks(blocks[:1])
    d = namespace["data"]

    def pipeline(v):
        gamma = logistic(design(d, "age", "educ"), d.rich, v)
        beta = logistic(design(d, "rich", "age", "educ"), d.vote, v)
        p = expit(design(d, "age", "educ") @ gamma)
        m0, m1 = (expit(design(d, rich, "age", "educ") @ beta) for rich in (0, 1))
        mean1, mean0 = m1 + d.rich * (d.vote - m1) / p, m0 + (1 - d.rich) * (d.vote - m0) / (1 - p)
        return [*gamma, *beta, np.average(mean1 - mean0, weights=v)]

    assert_follows(namespace["results"], pipeline, len(d))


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

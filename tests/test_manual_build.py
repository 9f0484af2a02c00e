"""The manual's build runs its blocks and shows what a notebook would."""

import base64
import re

import pytest
from blocks import find_blocks
from manual import ROOT, run_blocks

import mest

WARNING = "import warnings, mest\nwarnings.warn('<u>few</u>', mest.MestWarning)"


def fenced(code, opening="python"):
    return f"```{opening}\n{code}\n```\n\n"


@pytest.fixture
def build(tmp_path):
    """Build a site of one page, and give the HTML of that page."""
    mkdocs_build = pytest.importorskip("mkdocs.commands.build").build
    from mkdocs.config import load_config

    def build_page(text, name="index.md"):
        page = tmp_path / "docs" / name
        page.parent.mkdir(parents=True)
        page.write_text(text, encoding="utf-8")
        settings = tmp_path / "mkdocs.yml"
        settings.write_text("site_name: test\nuse_directory_urls: false\n")
        hooks = [str(ROOT / "docs" / "hooks" / "outputs.py")]
        mkdocs_build(load_config(str(settings), hooks=hooks, strict=True))
        return (tmp_path / "site" / name).with_suffix(".html").read_text(encoding="utf-8")

    return build_page


def outputs(html):
    return re.findall(r'<div class="output">(.*?)</div>', html, re.DOTALL)


def test_printed_text_and_the_last_value_are_shown(build):
    html = build(fenced("x = 6\nx + 1\nprint(x)\nx * 7") + fenced("x += 1") + fenced("x"))
    assert outputs(html) == ["<pre>6</pre><pre>42</pre>", "<pre>7</pre>"]


def test_text_stays_text(build):
    label = "<u>*a* & [b][c] <!-- output 1 -->"
    html = build(
        fenced(f"import mest, pandas as pd\nlabel = {label!r}\nprint(label)\nlabel")
        + fenced("pd.DataFrame({label: [1]})")
        + fenced("mest.FunctionModel(lambda t, y: y - t, pd.Series([1.0, 2, 4]), [label]).fit()")
        + fenced(WARNING, "python warns")
    )
    escaped = "&lt;u&gt;*a* &amp; [b][c] &lt;!-- output 1 --&gt;"
    text, frame, summary, warning = outputs(html)
    assert [part.count(escaped) for part in (text, frame, summary)] == [2, 1, 1]
    assert "<table" in frame and "<table" in summary
    assert "MestWarning:</b> &lt;u&gt;few" in warning
    assert "<u>" not in html


def test_each_figure_is_shown_once(build):
    html = build(
        fenced("import matplotlib.pyplot as plt\nplt.xlabel('\"dose\"')\nplt.gcf()")
        + fenced("figures = plt.figure(), plt.figure()")
        + fenced("plt.Figure()")
    )
    assert [part.count("<img") for part in outputs(html)] == [1, 2, 1]
    assert 'alt="A plot of &quot;dose&quot;"' in html
    assert b'"dose"' in base64.b64decode(re.search(r'base64,([^"]*)', outputs(html)[0])[1])


def test_a_block_can_be_shown_and_not_run(build):
    html = build(fenced("1 / 0", "python no-run"))
    assert '<code class="language-python">1 / 0' in html
    assert not outputs(html)


def test_a_gallery_entry_starts_afresh(build):
    entries = "".join(f"## {title}\n\n{fenced('next(count)')}" for title in "AB")
    html = build(fenced("count = iter(range(9))") + entries, "gallery/page.md")
    assert outputs(html) == ["<pre>0</pre>"] * 2


def test_a_failing_block_fails_the_build_and_names_its_line(build, caplog):
    with pytest.raises(SystemExit):
        build("# Title\n\n" + fenced("x = 0\n1 / x"))
    assert '"index.md", line 5' in caplog.text and "ZeroDivisionError" in caplog.text


@pytest.mark.parametrize("opening", ["```py", "```Python", "```python norun", "    ```python"])
def test_a_misspelt_fence_is_refused(opening):
    with pytest.raises(ValueError, match="page.md:2: open a block"):
        find_blocks(f"\n{opening}\n1\n```\n", "page.md")


def test_a_block_warns_only_if_it_says_so():
    with pytest.raises(mest.MestWarning):
        run_blocks(find_blocks(fenced(WARNING), "page.md"))
    with pytest.raises(ValueError, match="marked to warn"):
        run_blocks(find_blocks(fenced("1", "python warns"), "page.md"))

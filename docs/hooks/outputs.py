"""The MkDocs hook that runs each page and puts its results under its blocks."""

import base64
import contextlib
import html
import io
import re
import tempfile
import traceback

import matplotlib.pyplot as plt
from blocks import find_blocks, find_entries, new_namespace
from matplotlib.figure import Figure
from mkdocs.exceptions import PluginError

# Large type, because a figure shrinks to half its size on a phone.
FIGURE_STYLE = {"font.size": 12}
PLACEHOLDER = re.compile(r"<!-- output (\d+) -->")

outputs_by_page = {}


def on_page_markdown(markdown, page, **_):
    name = page.file.src_uri
    try:
        blocks = find_blocks(markdown, name)
        outputs_by_page[name] = run_page(markdown, name)
    except Exception as error:
        raise PluginError(f"A block of {name} failed.\n{traceback.format_exc()}") from error
    for block in reversed(blocks):
        start, end = block.span
        shown = f"```python\n{block.code}```\n\n<!-- output {block.line} -->\n"
        markdown = markdown[:start] + shown + markdown[end:]
    return markdown


def on_post_page(output, page, **_):
    # This late, results are neither read as Markdown nor indexed for search.
    outputs = outputs_by_page.pop(page.file.src_uri)
    return PLACEHOLDER.sub(lambda match: outputs.get(int(match[1]), ""), output)


def run_page(text, name):
    """The HTML of each block's results, by the block's line."""
    # A gallery entry starts afresh, so that it shows the numbers that a reader who copies it gets.
    entries = find_entries(text, name) if name.startswith("gallery/") else {}
    outputs = {}
    plt.close("all")
    plt.switch_backend("agg")
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        plt.rc_context(FIGURE_STYLE),
    ):
        for blocks in entries.values() or [find_blocks(text, name)]:
            namespace = new_namespace()
            for block in blocks:
                outputs[block.line] = output_html(block.run(namespace))
    return outputs


def output_html(output):
    parts = [
        f'<p class="warned"><b>{type(warning).__name__}:</b> {html.escape(str(warning))}</p>'
        for warning in output.warnings
    ]
    if output.printed:
        parts.append(text_html(output.printed))
    figures = [plt.figure(number) for number in plt.get_fignums()]
    if isinstance(output.value, Figure):
        figures += [output.value] * (output.value not in figures)
    elif output.value is not None:
        rich = getattr(output.value, "_repr_html_", lambda: None)()
        parts.append(rich or text_html(repr(output.value)))
    parts += map(figure_html, figures)
    plt.close("all")
    return f'<div class="output">{"".join(parts)}</div>' if parts else ""


def text_html(text):
    return f"<pre>{html.escape(text.rstrip())}</pre>"


def figure_html(figure):
    image = io.BytesIO()
    figure.savefig(image, format="svg", bbox_inches="tight")
    labels = (label for ax in figure.axes for label in (ax.get_ylabel(), ax.get_xlabel()))
    description = html.escape(f"A plot of {' against '.join(filter(None, labels)) or 'results'}")
    source = f"data:image/svg+xml;base64,{base64.b64encode(image.getvalue()).decode()}"
    return f'<img src="{source}" alt="{description}">'

"""Run the Python blocks of the manual's pages."""

import re
from pathlib import Path

ROOT = Path(__file__).parent.parent


def run_blocks(text, label, namespace=None):
    namespace = {"__name__": "manual"} if namespace is None else namespace
    for block in re.findall(r"^```python\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        exec(compile(block, label, "exec"), namespace)
    return namespace


def gallery_entries():
    """Each entry's heading, with its text behind that of its page's opening."""
    entries = {}
    for page in sorted((ROOT / "docs" / "gallery").glob("*.md")):
        opening, *sections = page.read_text(encoding="utf-8").split("\n## ")
        entries |= {section.partition("\n")[0]: f"{opening}\n{section}" for section in sections}
    return entries

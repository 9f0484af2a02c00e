"""The pages of the manual, run as its build runs them."""

from pathlib import Path

from blocks import find_entries, new_namespace

ROOT = Path(__file__).parent.parent


def run_blocks(blocks):
    namespace = new_namespace()
    for block in blocks:
        block.run(namespace)
    return namespace


def gallery_entries():
    """Each entry's heading, with its blocks behind those of its page's opening."""
    entries = {}
    for page in sorted((ROOT / "docs" / "gallery").glob("*.md")):
        entries |= find_entries(page.read_text(encoding="utf-8"), page.name)
    return entries

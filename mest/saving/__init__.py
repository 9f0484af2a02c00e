"""The saved forms of results. `table.py` lists what they hold, and docs/saving.md the rules."""

from mest.results import storing
from mest.saving.format1 import entry
from mest.saving.saved import load, reduce, save

__all__ = ["load"]

storing.register(save, load, reduce)
entry.install()

"""A file of format 1 is a call of `mest.results.saving.restore`, so that name must resolve."""

import sys
from types import ModuleType
from typing import Any


def restore(state: dict[str, Any]) -> object:
    from mest.saving.format1 import inference

    return inference.restore(state)


def install() -> None:
    module = sys.modules["mest.results.saving"] = ModuleType("mest.results.saving")
    vars(module)["restore"] = restore

"""Type aliases."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Shape: TypeAlias = tuple[int, ...]
# What a user passed or their function returned, before it is checked. Any other `Any` is a gap.
Raw: TypeAlias = Any

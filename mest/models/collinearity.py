"""Name the columns of a design that depend on each other."""

from __future__ import annotations

from mest._products import weighted_cross
from mest._typing import Array
from mest.exceptions import IdentificationError, listing
from mest.solvers.linear import invert


def refuse_collinear(matrix: Array, weights: Array | None, names: list[str], what: str) -> None:
    inverse = invert(weighted_cross(matrix, weights, matrix))
    if inverse.singular:
        assert inverse.undetermined is not None
        culprits = [name for name, flagged in zip(names, inverse.undetermined) if flagged]
        problem = (
            "are collinear, or nearly so" if len(culprits) > 1 else "are zero on every row used"
        )
        few = f" There are only {len(matrix)} rows." if len(matrix) < len(names) else ""
        raise IdentificationError(
            f"The {what} {listing(culprits, 12)} {problem}. Drop one, or centre any that lie far "
            f"from zero.{few}"
        )

"""Name the columns of a design that depend on each other."""

import re

from mest._products import weighted_cross
from mest._typing import Array
from mest.data.design import refuse_wide
from mest.exceptions import IdentificationError, listing
from mest.solvers.linear import invert


def refuse_collinear(matrix: Array, weights: Array | None, names: list[str], what: str) -> None:
    refuse_wide(*matrix.shape)
    inverse = invert(weighted_cross(matrix, weights, matrix))
    if inverse.singular:
        assert inverse.undetermined is not None
        culprits = [name for name, flagged in zip(names, inverse.undetermined) if flagged]
        problem = (
            "are collinear, or nearly so" if len(culprits) > 1 else "are zero on every row used"
        )
        raise IdentificationError(
            f"The {what} {_named_briefly(culprits)} {problem}. Drop one, or centre any that lie "
            "far from zero."
        )


def _named_briefly(names: list[str]) -> str:
    """The names with each long run of dummies last and as one item, so that it hides no other."""
    runs: dict[str, list[str]] = {}
    for name in names:
        stem = re.sub(r"\[[^\]]*\]", "", name)
        runs.setdefault(re.sub(r"_[^_]*$|\d+$", "", name) if stem == name else stem, []).append(
            name
        )
    long = [run for run in runs.values() if len(run) > 4 and len(names) > 12]
    single = [name for run in runs.values() if run not in long for name in run]
    if len(single) > 12:  # a column that was added to a set of dummies is at one end
        parts = [listing(single[:6]), f"{len(single) - 12:,} others", listing(single[-6:])]
    else:
        parts = [listing(single, 12)] * bool(single)
    return ", ".join(parts + [f"the {len(run):,} from {run[0]!r} to {run[-1]!r}" for run in long])

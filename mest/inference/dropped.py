"""The small-sample corrections that a stack's models had, and that its own covariance lacks."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from mest.covariance.registry import standard_name
from mest.covariance.stages import FEW_UNITS, RECOMMENDED
from mest.exceptions import listing
from mest.fitting.choice import CovarianceChoice

# How much each corrects: not at all, by a common factor, or for each unit's leverage. Choosing
# another of the same rank replaces a correction, and does not drop it.
_RANKS = {"HC0": 0, "HC1": 1, "CR1": 1, "cluster": 1, "HC2": 2, "HC3": 2, "fay-graubard": 2}
# With fewer units for each parameter, m / (m − k) adds over 5% to a variance.
_UNITS_PER_PARAMETER = 20


class Correction(NamedTuple):
    """How a fit allowed for a small sample, in the words of mest's `fit`."""

    cov_type: str = "HC0"
    df: str | None = None
    use_t: bool = False

    @classmethod
    def of(cls, cov_type: object, options: dict[str, object], use_t: bool) -> Correction:
        name, df = standard_name(cov_type), options.get("df")
        if name not in (*_RANKS, "windmeijer") or not options.get("use_correction", True):
            name = "HC0"
        return cls(name, df if use_t and name != "HC0" and isinstance(df, str) else None, use_t)

    def covers(self, other: Correction) -> bool:
        return (
            _RANKS.get(self.cov_type, 0) >= _RANKS.get(other.cov_type, 0)
            and self.use_t >= other.use_t
            and (self.df is not None or other.df is None)
        )

    def arguments(self) -> str:
        words = [f"cov_type={self.cov_type!r}"] * (self.cov_type != "HC0")
        if self.df is not None:
            return f"{words[0]}, cov_kwds={{'df': {self.df!r}}}"
        return ", ".join(words + ["use_t=True"] * self.use_t)


# Plain values, since results are saved with them: a model's name, its numbers of units and of
# parameters, and the fields of its `Correction`.
Corrected = tuple[str, int, int, str, str | None, bool]


def notes(
    models: Sequence[Corrected], choice: CovarianceChoice, use_t: bool
) -> list[tuple[str, bool]]:
    """Each note, and whether the sample is small enough for it to be a warning."""
    kept = Correction.of(choice.cov_type, choice.cov_kwds, use_t)
    # Under HAC or a user's function the units are not independent, as these corrections assume.
    if standard_name(choice.cov_type) not in _RANKS:
        return []
    found, dropped, is_grave = [], {}, False
    for name, n_units, k, *fields in models:
        own = Correction(*fields)  # type: ignore[arg-type]
        is_small = n_units < max(FEW_UNITS, _UNITS_PER_PARAMETER * k)
        if own.cov_type == "windmeijer":
            found.append((_without_windmeijer(name), is_small))
            own = own._replace(cov_type="HC0")
        if not kept.covers(own):
            dropped[name] = own
            # "cluster" is chosen for its groups, which the stack keeps, and not for its factor.
            is_grave |= is_small and own != Correction("cluster")
    if dropped:
        found.append((_without(dropped, kept, choice.cov_kwds.get("groups") is not None), is_grave))
    return found


def _without_windmeijer(name: str) -> str:
    return (
        f"The stack drops the small-sample correction of model {name!r}, cov_type='windmeijer', "
        "which stacks do not have. For that model's parameters, use the errors of its own fit."
    )


def _without(dropped: dict[str, Correction], kept: Correction, has_clusters: bool) -> str:
    first, *others = dict.fromkeys(own.arguments() for own in dropped.values())
    if all(map(kept._replace(use_t=True).covers, dropped.values())):
        remedy = "Pass use_t=True to the stack's fit"
    elif has_clusters:  # in cov_kwds, where leverage corrections do not take them
        remedy = f"For one way of clustering, give stack groups= and pass {RECOMMENDED} to its fit"
    elif others or first == RECOMMENDED:
        remedy = f"Pass {RECOMMENDED} to the stack's fit"
    else:
        remedy = f"Pass {first} to the stack's fit, or for few units {RECOMMENDED}"
    return (
        f"The stack drops the small-sample correction of model{'s' * (len(dropped) > 1)} "
        f"{listing(list(dropped), 4)} ({'; '.join([first, *others])}), because it works out its "
        f"own covariance. {remedy}."
    )

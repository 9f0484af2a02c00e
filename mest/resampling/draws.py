"""What multiplies each row's weight, in each replicate of each scheme."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from mest._typing import Array
from mest.data.sample import Sample
from mest.data.survey import Placement
from mest.exceptions import DataError
from mest.resampling.refitting import Draw
from mest.surveys import replicates

# Up to this many repeats of rows, the draws are those of the expanded data.
_EXPANDED = 2**20


class Scheme(NamedTuple):
    """Attributes:
    coefficients: Of the squared deviations from the estimate. None for a bootstrap's variance.
    labels, counts: As in `Refits`.
    """

    draws: Iterator[Draw]
    size: int
    coefficients: Array | None = None
    labels: pd.Index | None = None
    counts: Array | None = None


def _on_rows(sample: Sample, drawn: Array, counts: Array) -> Array:
    factors = drawn / np.where(counts > 0, counts, 1.0)
    return factors if sample.units.codes is None else factors[sample.units.codes]


def jackknife(sample: Sample, counts: Array) -> Scheme:
    """`counts` says how many units each row or group is: none, if it has no weight."""

    def without(unit: int) -> Array:
        return _on_rows(sample, counts - (np.arange(len(counts)) == unit), counts)

    units, total = np.flatnonzero(counts), counts.sum()
    draws = (partial(without, unit) for unit in units.tolist())
    repeats = counts[units].astype(int) if total > len(units) else None
    coefficients = (total - 1) / total * counts[units]
    return Scheme(draws, len(units), coefficients, sample.units.labels[units], repeats)


def bootstrap(sample: Sample, counts: Array, reps: int, seed: int) -> Scheme:
    rng, total = np.random.default_rng(seed), int(counts.sum())

    def draws() -> Iterator[Draw]:
        is_short = total <= len(counts) + _EXPANDED
        expanded = np.repeat(np.arange(len(counts)), counts.astype(int) * is_short)
        for _ in range(reps):
            if is_short:
                drawn = np.bincount(expanded[rng.integers(total, size=total)], None, len(counts))
            else:
                drawn = rng.multinomial(total, counts / total)
            yield partial(_on_rows, sample, drawn, counts)

    return Scheme(draws(), reps)


def _varying_strata(placement: Placement, method: str) -> Array:
    design = placement.design
    if design.replicates is not None:
        raise DataError(
            f"The design has replicate weights of its own, so cov_type={method!r} is not "
            "available. Leave cov_type out to use those."
        )
    if design.lonely == "adjust" and ((design.sizes == 1) & (design.fractions < 1)).any():
        raise DataError(
            f"cov_type={method!r} cannot resample a stratum with one PSU, which lonely='adjust' "
            "gives a variance. Merge it with another, or use cov_type='survey'."
        )
    if not (varying := (design.sizes > 1) & (design.fractions < 1)).any():
        raise DataError("The design is a census, so there is nothing to resample.")
    return varying


def survey_jackknife(placement: Placement) -> Scheme:
    """Each PSU is left out in turn, and the others of its stratum make up for it."""
    design = placement.design
    psus = np.flatnonzero(_varying_strata(placement, "jackknife")[design.strata])

    def without(psu: int) -> Array:
        size = design.sizes[stratum := design.strata[psu]]
        factors = np.where(design.strata == stratum, size / (size - 1), 1.0)
        factors[psu] = 0.0
        return replicates.from_psus(placement, factors)

    coefficients = ((1 - design.fractions) * (1 - 1 / design.sizes))[design.strata[psus]]
    return Scheme((partial(without, psu) for psu in psus.tolist()), len(psus), coefficients)


def survey_bootstrap(placement: Placement, reps: int, seed: int) -> Scheme:
    """Rao and Wu's: n − 1 of a stratum's n PSUs, pulled towards all of them by its correction."""
    design, rng = placement.design, np.random.default_rng(seed)
    sizes, varying = design.sizes, _varying_strata(placement, "bootstrap")
    by_stratum, starts = np.argsort(design.strata, kind="stable"), np.cumsum(sizes) - sizes
    drawn_from = np.repeat(np.arange(len(sizes)), (sizes - 1) * varying)
    share = (np.sqrt(1 - design.fractions) * varying)[design.strata]
    scale = (sizes / np.maximum(sizes - 1, 1))[design.strata]

    def draws() -> Iterator[Draw]:
        for _ in range(reps):
            picks = by_stratum[starts[drawn_from] + rng.integers(sizes[drawn_from])]
            factors = 1 - share + share * scale * np.bincount(picks, None, len(share))
            yield partial(replicates.from_psus, placement, factors)

    return Scheme(draws(), reps)


def given_weights(placement: Placement) -> Scheme:
    given = placement.design.replicates
    assert given is not None
    draws = (partial(replicates.given, placement, r) for r in range(len(given.names)))
    return Scheme(draws, len(given.names), given.coefficients, pd.Index(given.names))

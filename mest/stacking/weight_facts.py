"""What the summary of a weighted model says of its weights, and what it warns of."""

from collections.abc import Iterator, Sequence
from typing import Protocol, cast

import numpy as np

from mest._typing import Array
from mest.data.sample import Sample
from mest.exceptions import listing, warn
from mest.stacking.weight_fits import WeightFit

# A weight is extreme at this multiple of its arm's mean, if it also has this share of Σw².
HEAVY, _DOMINANT = 20, 0.1


class _Arms(Protocol):
    """The problem of a weight model."""

    arm_names: list[object]

    def by_arm(self, weights: Array) -> list[Array]: ...

    def cut_short(self) -> Array: ...


class _Joining(Protocol):
    factors: Sequence[WeightFit]
    fits: Sequence[WeightFit]
    sample: Sample
    places: Sequence[Array]
    has_known: bool


def heavy_rows(arms: Sequence[Array], counts: Array) -> Array:
    """Given each arm's weights, with zeros outside it, and how often each row counts."""
    heavy = np.zeros(len(counts), dtype=bool)
    for arm in arms:
        shares = np.where(counts > 0, arm, 0.0) / np.average(arm, weights=counts * (arm > 0))
        heavy |= ~(shares <= HEAVY) & ~(counts * shares**2 < _DOMINANT * (counts @ shares**2))
    return heavy


def _arms(joining: _Joining, weights: Array) -> Iterator[tuple[str, Array]]:
    """The weights in each arm of the first weight model that has several, or else all of them."""
    for fit, places in zip(joining.fits, joining.places):
        problem = cast(_Arms, fit.problem)
        if len(problem.arm_names) > 1 and fit.is_among(joining.factors):
            for name, marks in zip(problem.arm_names, problem.by_arm(np.ones(len(places)))):
                spread = np.zeros(joining.sample.nobs)
                spread[places] = marks
                label = name if str(name)[:1].isalpha() else f"in arm {name}"
                yield f" {label}", weights * spread[joining.places[-1]]
            return
    yield "", weights


def describe(joining: _Joining, sample: Sample) -> tuple[dict[str, str], list[str]]:
    """The facts and the notes, given the weighted model's sample."""
    weights, counts = cast(Array, sample.weights), sample.row_counts
    arms = {name: arm for name, arm in _arms(joining, weights) if counts @ arm > 0}
    used = weights[sample.row_weights > 0]
    mean = np.average(weights, weights=counts * (weights > 0))
    sizes = (f"{(counts @ w) ** 2 / (counts @ w**2):,.0f}{name}" for name, w in arms.items())
    factors = [fit.title for fit in joining.factors] + ["known weights"] * joining.has_known
    factors += ["the design"] * (sample.survey is not None and not joining.has_known)
    facts = {
        "Weighted by": " * ".join(factors),
        "Weights used": f"{used.min():.3g} to {used.max():.3g}, mean {mean:.3g}",
        "Effective size" + "s used" * (len(arms) > 1): ", ".join(sizes),
    }
    notes = ["The standard errors allow for the estimation of the weights."]
    if (heavy := heavy_rows(list(arms.values()), counts * (weights > 0))).any():
        notes.append(
            f"Extreme weights: rows {listing(sample.rows.index[heavy])} have up to "
            f"{weights[heavy].max():.3g}, over {HEAVY} times their arm's mean. Nothing was "
            "trimmed, and intervals may be too short. Stabilize the weights, or restrict the "
            "population to where there is overlap."
        )
        if len(factors) > 1:  # a single weight model gave its own warning
            warn(notes[-1])
    if not joining.has_known and sample.survey is None:
        for fit in filter(_has_sampling_weights, joining.factors):
            notes.append(
                f"The weight model {fit.name!r} was fitted under sampling weights, which are no "
                "part of the weights that it gives. To apply them here too, multiply by them, as "
                "in weights=fit * data.wt; to leave them out on purpose, multiply by 1."
            )
            warn(notes[-1])
    return facts, notes


def _has_sampling_weights(fit: WeightFit) -> bool:
    sample = fit.problem.sample
    if sample.weights is None or (sample.estimated is not None and not sample.estimated.has_known):
        return False
    return np.ptp(sample.weights[sample.weights > 0]) > 0


def doubts_about_correlation(joining: _Joining) -> Iterator[str]:
    codes, own = cast(Array, joining.sample.units.codes), joining.places[-1]
    for fit, places in zip(joining.fits, joining.places):
        weights = np.zeros(joining.sample.nobs)
        weights[places] = values = fit.values
        left_out = np.setdiff1d(places[values == 0], own)
        ended = places[cast(_Arms, fit.problem).cut_short()]
        if np.isin(codes[np.append(left_out, ended)], codes[own]).any():
            yield (
                f"Rows to which {fit.name!r} gives zero are missing from their clusters, so the "
                "working correlation depends on who was seen, and that biases the estimates. Use "
                "Independence, or keep every planned row, also after a dropout, and fill the "
                "unseen outcomes with any valid number."
            )
        elif values.all() and fit.problem.array("time") is not None:
            # Tchetgen Tchetgen, Glymour, Weuve and Robins (2012). Only treatments give no zeros.
            last = np.zeros(len(joining.sample.units))
            last[codes[own]] = weights[own]
            if not np.allclose(last[codes[own]], weights[own]):
                yield (
                    f"The weights of {fit.name!r} change over time, but the working correlation "
                    "brings later treatments into the equations of earlier periods, and that "
                    "biases the estimates. Use Independence."
                )

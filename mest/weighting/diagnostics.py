"""What a fitted weight model reports, and the signs of trouble that it warns of."""

from collections.abc import Iterator

import numpy as np

from mest._typing import Array
from mest.exceptions import listing, warn
from mest.fitting.contract import Estimate
from mest.stacking.weight_facts import HEAVY, heavy_rows
from mest.weighting import balance
from mest.weighting.methods import ArmMethod
from mest.weighting.problem import WeightProblem

# Overlap is poor if this share of the rows would get this multiple of an arm's mean in that arm.
_MANY, _REMOTE = 0.05, 50
# Where so many events are expected, chance gives none about once in 20,000 times.
_EXPECTED = 10


def describe(problem: WeightProblem, estimate: Estimate) -> None:
    params, details, sample = estimate.params, estimate.details, problem.sample
    weights = problem.estimated_weights(params)
    tried = np.ones(sample.nobs), weights, problem.products(params, stabilized=False)
    compared = [[arm * problem.at_risk for arm in problem.compared(w)] for w in tried]
    arms, periods = problem.by_arm(weights), problem.periods
    parts: list[Array | slice] = [slice(None)]
    if periods is not None:
        name, codes, labels = periods.grouping()
        details["periods"] = name, labels
        parts = list(np.split(np.argsort(codes), np.cumsum(np.bincount(codes))[:-1]))
    details["arms"], details["measure"] = problem.arm_names, problem.measure
    details["balance"] = [
        problem.imbalance(rows, [[arm[rows] for arm in own] for own in compared]) for rows in parts
    ]
    details["effective_sizes"] = np.array([_sizes(problem, arms, rows) for rows in parts])
    counts = sample.row_weights * (weights > 0)
    low, high = weights[counts > 0].min(), weights[counts > 0].max()
    names = [name if str(name)[:1].isalpha() else f"in arm {name}" for name in problem.arm_names]
    sizes = zip(_sizes(problem, arms, slice(None)), names)
    details["facts"] |= {
        "Weights": f"{low:.3g} to {high:.3g}, mean {np.average(weights, weights=counts):.3g}",
        "Effective sizes": ", ".join(f"{size:,.0f} {name}" for size, name in sizes),
    }
    estimate.notes += problem.remarks()
    doubts = *problem.doubts(), *_skips(problem), *_certainties(problem, params)
    for message in (*doubts, *_extremes(problem, params, arms)):
        estimate.notes.append(message)
        warn(message)


def _sizes(problem: WeightProblem, arms: list[Array], rows: Array | slice) -> Array:
    sample = problem.sample.take(rows)
    sums = balance.arm_sums(sample, np.empty((sample.nobs, 0)), [arm[rows] for arm in arms])
    return balance.effective_sizes(sums)[0]


def _extremes(problem: WeightProblem, params: Array, arms: list[Array]) -> Iterator[str]:
    """Sizes are relative, so that a rare treatment or a small trial is not extreme in itself."""
    sample, advice = problem.sample, "Nothing was trimmed, and intervals may be too short."
    counts = sample.row_counts * (sample.row_weights > 0)
    heavy = heavy_rows(arms, counts)
    if heavy.any():
        may_stabilize = problem.periods is not None and not problem.model.stabilize
        yield (
            f"Extreme weights: rows {listing(sample.rows.index[heavy])} have up to "
            f"{np.sum(arms, axis=0)[heavy].max():.3g}, over {HEAVY} times their arm's mean. "
            f"{advice} {'Pass stabilize=, or restrict' if may_stabilize else 'Restrict'} the "
            "population to where there is overlap."
        )
    elif (remote := counts @ _remote_rows(problem, params)) > _MANY * (counts @ problem.at_risk):
        yield (
            f"Extreme weights are possible: {remote:,.0f} rows had next to no chance of some arm, "
            f"so overlap is poor. {advice} Restrict the population to where there is overlap."
        )


def _remote_rows(problem: WeightProblem, params: Array) -> Array:
    """Rows that an arm can hardly stand for, though none like them happened to be in it."""
    method, x, _, span = problem.submodels()[0]
    remote = np.zeros(len(x), dtype=bool)
    if isinstance(method, ArmMethod):
        # The arms that get weights are the last ones.
        pairs = list(zip(method.marks, np.exp(method.log_weights(params[span], x))))
        for mark, weights in pairs[-len(problem.arm_names) :]:
            own = mark > 0
            mean = np.average(weights[own], weights=problem.sample.row_weights[own])
            remote |= weights > _REMOTE * mean
    return remote & problem.at_risk


def _skips(problem: WeightProblem) -> Iterator[str]:
    if (periods := problem.periods) is not None and len(skips := periods.skips(problem.reached)):
        yield (
            f"The units {periods.units_of(skips)} have no row for a period that others have, so "
            "their products lack its factor. If those rows were removed for their gaps, fill them "
            "in, or end each unit before its first gap."
        )


def _certainties(problem: WeightProblem, params: Array) -> Iterator[str]:
    """Rows whose arm seems to be fixed by design, to which the model gives factors all the same."""
    (method, x, _, span), periods = problem.submodels()[0], problem.periods
    if periods is None or not isinstance(method, ArmMethod):
        return
    counted = problem.at_risk & (problem.sample.row_weights > 0)
    for label, mark, p in zip(method.labels, method.marks, method.probabilities(params[span], x)):
        after = periods.before(mark, 0.0) > 0
        for rows, what in ((periods.visits == 0, "starts in"), (after, "stays in")):
            if mark[rows & counted].all() and (1 - p) @ (rows & counted) > _EXPECTED:
                yield (
                    f"Every unit {what} the arm {label!r}, but the model takes that for chance and "
                    "weights for it. If it is so by design, pass at_risk= with False on those rows."
                )

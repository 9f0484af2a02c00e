"""Overlap, effective sample sizes and covariate balance, from sums over the rows."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from mest._typing import Array
from mest.exceptions import warn
from mest.fitting.estimate import Estimate

EXTREME = 0.01


def _covariate_role(model: Any) -> str:
    return "treatment_exog" if model._models_treatment else "exog"


def _sums(model: Any, params: Array) -> Array:
    """Rows: the two arms, then the two weighted. Columns: Σw, Σw², three counts, Σwx and Σwx²."""
    z, x = model.treatment, getattr(model, _covariate_role(model))
    counts = np.ones(model.nobs) if model.freq_weights is None else model.freq_weights
    arms, extreme, heavy, clipped = [1 - z, z], 0.0, 0.0, 0.0
    if model._models_treatment:
        models = model._models(params)
        e = models["treatment"].predict()
        used = e if model.clip is None else np.clip(e, *model.clip)
        too_low, too_high = (
            (used < EXTREME) & (model.estimand != "ATT"),
            (used > 1 - EXTREME) & (model.estimand != "ATU"),
        )
        extreme, clipped = counts @ (too_low | too_high), counts @ (used != e)
        heavy = counts @ np.where(z == 1, too_low, too_high)
        arms += model._arm_weights(models)
    weights = np.array(arms) * (1.0 if model.weights is None else model.weights)
    counted = weights * counts
    tallies = np.tile([extreme, heavy, clipped], (len(arms), 1))
    return np.column_stack(
        [
            counted.sum(axis=1),
            (counted * weights).sum(axis=1),
            tallies,
            counted @ x,
            counted @ (x * x),
        ]
    )


def describe(model: Any, estimate: Estimate, provider: Any) -> None:
    sums = provider.add_up(partial(_sums, params=estimate.params))
    total, squares, extreme, heavy, clipped = sums[:, :5].T
    means, mean_squares = np.split(sums[:, 5:] / total[:, None], 2, axis=1)
    variance = (mean_squares - means**2)[:2].mean(axis=0)
    varies = variance > 1e-12 * mean_squares[:2].mean(axis=0)
    differences = (means[1::2] - means[::2])[:, varies] / np.sqrt(variance[varies])
    names = model._column_names[_covariate_role(model)] or [f"x{j + 1}" for j in range(len(varies))]
    details = estimate.details
    details["balance"] = ([name for name, kept in zip(names, varies) if kept], differences.T)
    details["effective_sizes"] = sizes = (total**2 / squares)[-2:]
    details["facts"]["Effective sizes"] = f"{sizes[0]:,.0f} untreated, {sizes[1]:,.0f} treated"
    if model.clip is not None:
        estimate.notes.append(
            f"The propensities of {clipped[0]:,.0f} rows were clipped to [{model.clip[0]:g}, "
            f"{model.clip[1]:g}]."
        )
    if extreme[0]:
        estimate.notes.append(
            f"Extreme propensities, within {EXTREME:g} of 0 or 1: {extreme[0]:,.0f} of "
            f"{provider.nobs:,} rows."
        )
        # A stray row on the side that it was always going to take does no harm.
        if heavy[0] or extreme[0] > 0.005 * provider.nobs:
            estimate.notes[-1] += (
                " Overlap is poor, and the interval may be too short. Restrict the population, "
                "or see clip=."
            )
            warn(estimate.notes[-1])

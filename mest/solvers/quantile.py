"""The exact minimiser of the check loss, by linear programming."""

from __future__ import annotations

import numpy as np

from mest._typing import Array
from mest.exceptions import ConvergenceError


def _linear_programme(x: Array, y: Array, weights: Array, balance: Array) -> Array | None:
    """The multipliers of: maximise yᵀa subject to xᵀa = balance and 0 ≤ a ≤ weights."""
    from scipy.optimize import linprog

    bounds = np.column_stack([np.zeros(len(y)), weights])
    result = linprog(
        -y, A_eq=x.T, b_eq=balance, bounds=bounds, method="highs-ds", options={"presolve": False}
    )
    return -result.eqlin.marginals if result.success else None


def _solve(x: Array, y: Array, weights: Array, q: float) -> Array | None:
    n, k = x.shape
    balance = (1 - q) * (weights @ x)
    size = int(2 * np.sqrt(k) * n ** (2 / 3))
    # Portnoy and Koenker (1997): the side of most rows is clear from a fit to a few of them.
    every = n // size
    pilot = _solve(x[::every], y[::every], weights[::every], q) if every >= 3 else None
    if pilot is not None:
        residuals = y - x @ pilot
        order = np.argsort(np.abs(residuals) / np.maximum(np.linalg.norm(x, axis=1), 1e-12))
        while size < n / 2:
            near, above = order[:size], residuals > 0
            above[near] = False
            beta = _linear_programme(
                x[near], y[near], weights[near], balance - (weights * above) @ x
            )
            if beta is not None and ((y - x @ beta) * residuals >= 0)[order[size:]].all():
                return beta
            size *= 2
    return _linear_programme(x, y, weights, balance)


def fit_quantile(exog: Array, endog: Array, weights: Array, q: float) -> Array:
    # The solver's tolerances are absolute, so it gets an orthogonal design and unit residuals.
    basis, triangle = np.linalg.qr(exog)
    root_n = np.sqrt(len(endog))
    fitted, spread = basis.T @ endog, np.inf
    for _ in range(3):
        residuals, before = endog - basis @ fitted, spread
        spread = float(np.median(np.abs(residuals)) or np.abs(residuals).max() or 1.0)
        # Once is enough, unless a gross outlier put the least-squares start far off.
        if spread > 1e-3 * before or (np.isfinite(before) and spread < 1e-13 * before):
            break
        shift = _solve(basis * root_n, residuals / spread, weights / weights.mean(), q)
        if shift is None:
            raise ConvergenceError(
                "The linear programme of the quantile regression was not solved."
            )
        fitted = fitted + shift * root_n * spread
    return np.linalg.solve(triangle, fitted)


def subgradient(exog: Array, scores: Array, weights: Array, on_fit: Array, q: float) -> Array:
    """For the rows on the fit, the least scores in [q − 1, q] that balance the other rows'."""
    lengths = np.sqrt(weights @ np.square(exog))
    lengths = np.where(lengths > 0, lengths, 1.0)
    balance = -(np.where(on_fit, 0.0, weights * scores) @ exog) / lengths
    own = weights[on_fit] / weights[on_fit].mean()
    roots = np.sqrt(own)[:, None]
    left, values, right = np.linalg.svd(exog[on_fit] / lengths * roots, full_matrices=False)
    kept = values > 1e-13 * values[0]
    basis = left[:, kept] / roots
    target = right[kept] @ balance / values[kept] / weights[on_fit].mean()
    least = basis @ target
    if len(least) > kept.sum() and (np.abs(least - q + 0.5) > 0.5 + 1e-9).any():
        from scipy.optimize import minimize

        # With ties the bounds bind, and the scores are a clipped linear function of the design.
        def dual(multipliers: Array) -> tuple[float, Array]:
            linear = basis @ multipliers
            clipped = np.clip(linear, q - 1, q)
            value = own @ (clipped * (linear - clipped / 2)) - target @ multipliers
            return value, (own * clipped) @ basis - target

        options = {"ftol": 0.0, "gtol": 1e-10, "maxiter": 200}
        least = basis @ minimize(dual, target, jac=True, method="L-BFGS-B", options=options).x
    return np.clip(least, q - 1, q)

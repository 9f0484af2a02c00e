"""Find a combination of equations that is of one sign on every row, and so cannot sum to zero."""

import numpy as np

from mest._typing import Array

_BATCH = 2000


def one_sided(rows: Array) -> Array | None:
    """A vector w with rows @ w ≥ 0 throughout and above 0 somewhere, or None if there is none."""
    from scipy.optimize import linprog

    rows = rows[np.isfinite(rows).all(axis=1) & rows.any(axis=1)]
    if not len(rows):
        return None
    # The solver's tolerances are absolute, so it gets orthogonal columns and rows of length one.
    rows = rows / np.abs(rows).max(axis=1, keepdims=True)
    scales = np.where(rows.any(axis=0), np.abs(rows).max(axis=0), 1.0)
    rows = _unit_rows(rows / scales)
    _, singular, rotation = np.linalg.svd(np.linalg.qr(rows, mode="r"), full_matrices=False)
    kept = singular > 1e-11 * singular[0]
    basis = rotation[kept].T / singular[kept]
    rows = _unit_rows(rows @ basis)
    chosen = np.arange(0, len(rows), len(rows) // _BATCH + 1)
    for _ in range(50):
        found = linprog(-rows.sum(axis=0), -rows[chosen], np.zeros(len(chosen)), bounds=(-1, 1))
        if not found.success or not (sides := rows @ found.x).max() > 1e-3:
            return None
        if sides.min() > -1e-6:
            combination = basis @ found.x
            return combination * (np.abs(combination) > 1e-7 * np.abs(combination).max()) / scales
        chosen = np.union1d(chosen, np.argsort(sides)[:_BATCH])
    return None


def opposes(rows: Array, combination: Array) -> bool:
    return bool((rows @ combination < -1e-5 * (np.abs(rows) @ np.abs(combination))).any())


def _unit_rows(rows: Array) -> Array:
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)

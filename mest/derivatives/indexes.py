"""Parameters that psi sees only through one linear predictor, so that one difference serves all.

If row i depends on them through xᵢᵀβ, its slope in βⱼ is its slope in β₀ times xᵢⱼ / xᵢ₀. These
are guesses: whoever uses one checks the Jacobian that it gives.
"""

from typing import NamedTuple

import numpy as np

from mest._products import pieces
from mest._typing import Array

_SAMPLE_ROWS = 512


class Index(NamedTuple):
    """Some parameters, of which only `lead` is moved.

    The xᵢ are the rows of `exog`, or else multiples of these same columns of psi, as in a score.
    """

    columns: Array
    lead: int
    is_exog: bool = False

    def ratios(self, rows: Array, exog: Array | None) -> tuple[Array, Array]:
        """A matrix, and the factors by which its rows become xᵢ over its entry for `lead`."""
        is_whole = len(self.columns) == rows.shape[1]
        basis = exog if self.is_exog else rows if is_whole else rows[:, self.columns]
        assert basis is not None
        lead = basis[:, int(np.searchsorted(self.columns, self.lead))]
        return basis, 1 / np.where(lead == 0, np.inf, lead)

    def changes(self, high: Array, low: Array, exog: Array | None, weights: Array | None) -> Array:
        """From psi's rows at two values of `lead`: how each parameter would change their sums."""
        total = np.zeros((high.shape[1], len(self.columns)))
        for cut in pieces(len(high), *total.shape):
            basis, factors = self.ratios(high[cut], exog[cut] if self.is_exog else None)  # type: ignore[index]
            factors = factors if weights is None else factors * weights[cut]
            total += ((high[cut] - low[cut]).T * factors) @ basis
        return total


def indexes_of_scores(here: Array, nearby: Array) -> list[Index]:
    """The sets of psi's columns that keep their proportions when all the parameters move."""
    every = slice(None, None, len(here) // _SAMPLE_ROWS + 1)
    before, after = here[every], nearby[every]
    free, found = np.ones(here.shape[1], dtype=bool), []
    for lead in range(len(free)):
        if not free[lead] or np.array_equal(before[:, lead], after[:, lead]):
            continue
        one, other = before * after[:, lead, None], after * before[:, lead, None]
        is_alike = np.abs(one - other) <= 1e-9 * (np.abs(one) + np.abs(other))
        # Where the lead's covariate is zero, moving it tells nothing about the row.
        is_seen = (after == 0) | (after[:, lead, None] != 0)
        columns = np.flatnonzero(free & (is_alike & is_seen).all(axis=0))
        if len(columns) > 2:
            found.append(Index(columns, lead))
            free[columns] = False
    return found


def indexes_of_design(exog: object, k: int) -> list[Index]:
    """The first parameters as the coefficients of `exog`."""
    if not (
        isinstance(exog, np.ndarray)
        and exog.ndim == 2
        and exog.dtype == float
        and 2 < exog.shape[1] <= k
    ):
        return []
    lead = next((j for j in range(exog.shape[1]) if exog[:, j].all()), None)
    return [] if lead is None else [Index(np.arange(exog.shape[1]), lead, is_exog=True)]

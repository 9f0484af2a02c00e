"""Find regressors that were worked out beforehand from a column that an override sets."""

from collections.abc import Hashable, Iterator

import numpy as np
import pandas as pd

from mest._typing import Array
from mest.stacking.alignment import is_function_of
from mest.stacking.member import Member
from mest.stacking.origins import Origins

_LEVELS = 10


def made_from(cause: Hashable, table: Array, member: Member, origins: Origins) -> Array:
    """Which columns of a sample are a function of `cause`, or its product with another.

    A sum does not count: it cannot be told which of its three columns was worked out.
    """
    codes, levels = pd.factorize(origins.table[cause])
    numbers = origins.columns.get(cause)
    if numbers is not None and len(levels) > 3:
        basis = np.vander(numbers - np.nanmean(numbers), 3)
        found = _spanned(table, basis)
        if np.nanmin(numbers) > 0:
            found |= _spanned(table, basis[:, 2], np.log(numbers))
        if len(levels) > _LEVELS:
            found |= [is_function_of(v, numbers) or _is_banded(v, numbers) for v in table.T]
    elif 1 < len(levels) <= _LEVELS:
        basis = np.where(codes[:, None] < 0, np.nan, codes[:, None] == np.arange(len(levels)))
        found = _spanned(table, basis)
    else:
        return np.zeros(table.shape[1], dtype=bool)
    for other, may_be_centred in _partners(cause, member, origins):
        parts = [*[basis] * may_be_centred, basis * other[:, None]]
        # Among a few cities, say, so many terms would fit whatever else describes a city.
        if numbers is not None and len(levels) > 3 and len(np.unique(numbers + np.pi * other)) < 20:
            parts = [numbers * other]
        fits = _spanned(table, *parts)
        # A column is trivially its own partner.
        if fits.sum() > (table == other[:, None]).all(axis=0).sum():
            found |= fits & ~_spanned(table, basis, other)
    return found


def _spanned(table: Array, *parts: Array) -> Array:
    """Which columns are an exact combination of `parts`, on far more rows than that takes."""
    basis = np.column_stack(parts)
    known = np.isfinite(basis.sum(axis=1) + table.sum(axis=1))
    basis, table = basis[known], table[known]
    if len(basis) < 12 + 2 * basis.shape[1]:
        return np.zeros(table.shape[1], dtype=bool)
    basis = basis / np.maximum(np.linalg.norm(basis, axis=0), 1e-300)
    rest = table - basis @ (np.linalg.pinv(basis.T @ basis, 1e-13, True) @ (basis.T @ table))
    spread = table.std(axis=0)
    return (np.linalg.norm(rest, axis=0) < 1e-6 * np.sqrt(len(table)) * spread) & (spread > 0)


def _is_banded(values: Array, numbers: Array) -> bool:
    """Whether values only say which of a few wide ranges the numbers lie in."""
    known = np.isfinite(values + numbers)
    order = np.argsort(numbers[known])
    x, y = numbers[known][order], values[known][order]
    cuts = np.flatnonzero(np.diff(y)) + 1
    if not 0 < len(cuts) < 5 or (x[cuts] == x[cuts - 1]).any():
        return False
    return all(len(np.unique(band)) >= 8 for band in np.split(x, cuts))


def _partners(cause: Hashable, member: Member, origins: Origins) -> Iterator[tuple[Array, bool]]:
    for name, column in origins.columns.items():
        if name != cause:
            yield column, member.has_regressor(name)
    for name, fit in origins.fits.items():
        for mean in fit.means if fit.arms and name != member.name else ():
            # Anything is a line in a prediction that takes two values.
            if len(np.unique(mean.round(9))) > 3:
                yield np.where(fit.arms[1], 1 / mean, -1 / (1 - mean)), True

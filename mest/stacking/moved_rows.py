"""Tell rows that were moved under their labels from columns that were merely edited."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from mest._typing import Array
from mest.data.columns import as_floats, holds_numbers
from mest.exceptions import DataError, listing, warn
from mest.stacking.alignment import columns_differ

# An edit can move a few distinct values about, but hardly more than this.
_FEW, _MANY_COLUMNS, _SAMPLE = 10, 3, 5000


class Pair(NamedTuple):
    """A column in two tables: on the rows that are taken to be the same, and whole."""

    name: Hashable
    theirs: pd.Series
    mine: pd.Series
    all_theirs: pd.Series
    all_mine: pd.Series

    def changed(self, step: int = 1) -> Array:
        """Gaps that were filled or made do not count."""
        theirs, mine = self.theirs.iloc[::step], self.mine.iloc[::step]
        return columns_differ(theirs, mine) & theirs.notna().to_numpy() & mine.notna().to_numpy()

    def is_recoded(self) -> bool:
        """Whether the new values follow from the old, by a table or by their order."""
        known = self.theirs.notna().to_numpy() & self.mine.notna().to_numpy()
        old, new = self.theirs[known], self.mine[known]
        codes, distinct = pd.factorize(old)
        if len(distinct) <= len(old) / 2:
            return len(np.unique(codes * len(new) + pd.factorize(new)[0])) == len(distinct)
        if not (holds_numbers(old) and holds_numbers(new)):
            return False
        x, y = as_floats(old, "data"), as_floats(new, "data")
        rises = np.diff(y[np.lexsort((y, x))])
        return bool((rises >= 0).all() or (rises <= 0).all())

    def is_drawn_from_other(self) -> bool:
        """Whether the values of one are all in the other, at least as often."""
        first, second = self.all_theirs.dropna(), self.all_mine.dropna()
        codes, distinct = pd.factorize(np.append(first.to_numpy(object), second.to_numpy(object)))
        counts = [np.bincount(c, minlength=len(distinct)) for c in np.split(codes, [len(first)])]
        return bool((counts[0] >= counts[1]).all() or (counts[0] <= counts[1]).all())


def refuse_moved_rows(pairs: Sequence[Pair], who: str, advice: str) -> None:
    step = len(pairs[0].mine) // _SAMPLE + 1 if pairs else 1
    differs = [pair.changed(step).any() for pair in pairs]
    same = [pair for pair, is_other in zip(pairs, differs) if not is_other]
    if not any(differs) or _tell_rows_apart(same):
        return
    odd = [pair for pair, is_other in zip(pairs, differs) if is_other and not pair.is_recoded()]
    moved = [pair for pair in odd if pair.is_drawn_from_other()]
    for pair in moved:
        if pair.mine[pair.changed()].nunique() > _FEW:
            raise DataError(f"{_in_other_rows(pair, who)} {advice}")
    if len(odd) >= max(_MANY_COLUMNS, len(pairs) / 2):
        names = listing([pair.name for pair in odd])
        raise DataError(f"{who} does not match the data: {names} all differ. {advice}")
    for pair in moved:
        # Unrelated rows would disagree about this often, and corrected ones seldom.
        shares = pair.theirs.value_counts(normalize=True).to_numpy()
        if pair.changed().mean() > (1 - shares @ shares) / 4:
            warn(
                f"{_in_other_rows(pair, who)} {advice} If you only edited that column, keep the "
                "weight model's covariates or a row number in both tables to show it."
            )
            return


def _in_other_rows(pair: Pair, who: str) -> str:
    what = "a column" if pair.name is None else repr(pair.name)
    return f"{who} holds the values of {what} in other rows than the model."


def _tell_rows_apart(pairs: Sequence[Pair]) -> bool:
    """Whether columns that agree are proof enough, since few rows share all their values."""
    codes = pd.DataFrame({j: pd.factorize(pair.theirs)[0] for j, pair in enumerate(pairs)})
    return bool(pairs) and bool(codes.duplicated().mean() < 0.1)

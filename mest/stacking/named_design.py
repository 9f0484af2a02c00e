"""A design from the names of its columns: the formula engines' own records cannot be saved."""

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd

from mest._typing import Array
from mest.data.factors import Factor
from mest.exceptions import DataError
from mest.stacking.recipes import mentions


def _parts(name: str) -> list[tuple[str, str | None]]:
    """`C(f)[T.b]:x` as its factors' code, each with the level or the column that it takes."""
    pieces, depth = [""], 0
    for letter in name:
        depth += (letter in "([") - (letter in ")]")
        if letter == ":" and not depth:
            pieces.append("")
        else:
            pieces[-1] += letter
    matches = [re.fullmatch(r"(.*?)(?:\[(?:T\.)?([^\[]*)\])?", piece) for piece in pieces]
    return [(match[1], match[2]) for match in matches if match and name != "Intercept"]


class NamedDesign:
    """It knows treatment codings and patsy's transforms, so it must be verified before use."""

    def __init__(self, names: list[str], rows: pd.DataFrame) -> None:
        self.columns = [_parts(name) for name in names]
        codes = dict.fromkeys(code for parts in self.columns for code, _ in parts)
        self.factors = {code: Factor(code, rows.columns, {}) for code in codes}
        for factor in self.factors.values():
            factor.learn(lambda: iter([rows]))
        values = {code: factor.evaluate(rows) for code, factor in self.factors.items()}
        self.levels = {code: v.levels for code, v in values.items() if v.numbers is None}

    def reads(self, name: Hashable) -> bool:
        return any(mentions(code, name) for code in self.factors)

    def matrix(self, frame: pd.DataFrame) -> Array:
        values = {c: f.evaluate(frame, c in self.levels) for c, f in self.factors.items()}

        def column(code: str, pick: str | None) -> Array:
            if (numbers := values[code].numbers) is not None:
                # formulaic counts the columns of a spline without its constant from one.
                first = any((code, "0") in parts for parts in self.columns)
                return numbers[:, 0 if pick is None else int(pick) - (not first)]
            chosen = [float(str(level) == (pick or "True")) for level in self.levels[code]]
            return np.array([*chosen, np.nan])[values[code].recode(self.levels[code], code)]

        ones = np.ones(len(frame))
        try:
            columns = [[ones, *(column(*part) for part in parts)] for parts in self.columns]
        except (IndexError, ValueError) as error:
            raise DataError(str(error)) from error
        return np.column_stack([np.prod(parts, axis=0) for parts in columns])

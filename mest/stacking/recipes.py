"""Rebuild the design of a fit from a table: by its formula, or from the columns that it holds."""

import re
import warnings
from collections.abc import Hashable, Mapping
from typing import Protocol

import numpy as np
import pandas as pd

from mest._typing import Array, Raw
from mest.data.columns import holds_numbers
from mest.data.tables import clean_frame
from mest.exceptions import DataError, MestError

Namespace = Mapping[str, Raw]


class Reader(Protocol):
    def reads(self, name: Hashable) -> bool: ...


def reads_any(name: Hashable, *readers: Reader) -> bool:
    return any(reader.reads(name) for reader in readers)


def mentions(code: str, name: Hashable) -> bool:
    """Whether the code of a formula's terms reads a variable."""
    text = str(name)
    if text not in code:
        return False
    if any(quoted in code for quoted in (f"Q('{text}')", f'Q("{text}")', f"`{text}`")):
        return True
    bare = re.sub(r"'[^'\n]*'|\"[^\"\n]*\"", "", code)
    word = rf"(?<![\w.]){re.escape(text)}(?![\w(]|=[^=])"
    return text in code.split("\n") or bool(re.search(word, bare))


class EngineDesign:
    """The fitted transforms and levels of a formula, as patsy or formulaic recorded them."""

    def __init__(self, spec: Raw, columns: list[str], namespace: Namespace) -> None:
        self.spec, self.columns = spec, columns
        factors = spec.factor_infos if self._is_patsy else spec.factors
        self.text = "\n".join(f.name() if self._is_patsy else f.expr for f in factors)
        # formulaic does not keep the functions that a formula calls.
        called = {k: v for k, v in namespace.items() if k in self.text and k not in ("C", "I", "Q")}
        self.context = {"np": np, **called}

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "spec": None, "context": None}

    @property
    def _is_patsy(self) -> bool:
        return hasattr(self.spec, "factor_infos")

    def has_only(self, columns: pd.Index) -> bool:
        """Whether each factor is just one of these columns, as numbers or as levels."""
        names = (re.sub(r"^C\((\w+)\)$", r"\1", code) for code in self.text.split("\n"))
        return all(name in columns or name in ("", "1") for name in names)

    def reads(self, name: Hashable) -> bool:
        return mentions(self.text, name)

    def matrix(self, frame: pd.DataFrame) -> Array:
        """The design on every row of `frame`, with NaN where a value is missing."""
        if self.spec is None:
            raise MestError(
                "A loaded stack cannot build new designs from a statsmodels formula that has "
                "functions or contrasts of your own. Build the stack again."
            )
        is_used = [str(name) in self.text for name in frame.columns]
        used = clean_frame(frame.loc[:, is_used]).reset_index(drop=True)
        try:
            built = self._build(self._as_fitted(used, True))
        except DataError:  # patsy takes no other categories than the fit's, but does take labels
            if not any(isinstance(dtype, pd.CategoricalDtype) for dtype in used.dtypes):
                raise
            built = self._build(self._as_fitted(used, False))
        matrix = np.full((len(frame), len(self.columns)), np.nan)
        matrix[built.index] = built[self.columns].to_numpy(dtype=float)
        return matrix

    def _as_fitted(self, frame: pd.DataFrame, keeps_categories: bool) -> pd.DataFrame:
        """Each column in a type that the engine reads as it read the fit's."""
        frame = frame.copy(deep=False)
        states = {} if self._is_patsy else self.spec.encoder_state
        for j, name in enumerate(frame.columns):
            column = frame.iloc[:, j]
            if keeps_categories and isinstance(column.dtype, pd.CategoricalDtype):
                continue
            # formulaic goes by a column's present type, and would multiply levels as numbers.
            had_levels = name in states and "categories" in states[name][1]
            if had_levels or not (holds_numbers(column) or column.dtype.kind in "mM"):
                frame.isetitem(j, column.astype(object).where(column.notna(), None))
        return frame

    def _build(self, frame: pd.DataFrame) -> pd.DataFrame:
        import patsy

        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                # Otherwise formulaic gives an unseen level a row of zeros.
                warnings.filterwarnings("error", message=".*categories outside of the nominated")
                if self._is_patsy:
                    built = patsy.build_design_matrices([self.spec], frame, return_type="dataframe")
                    return built[0]
                return self.spec.get_model_matrix(
                    frame, context=self.context, output="pandas", na_action="drop"
                )
        except Exception as error:
            raise DataError(str(getattr(error, "message", error)).strip()) from error


class Rule(Reader, Protocol):
    """How one column of a design follows from the data."""

    def column(self, frame: pd.DataFrame) -> Array: ...


class ColumnDesign:
    """A design without a formula, on all the rows of a stack.

    Each column is a column of the data, follows from the data by one of `rules`, is a constant,
    or is unknown.
    """

    def __init__(
        self, sources: list[list[Hashable]], exog: Array, positions: Array | None, n: int
    ) -> None:
        self.sources, self.positions = sources, positions
        self.rules: dict[int, Rule] = {}
        self.known = np.full((n, exog.shape[1]), np.nan)
        self.known[slice(None) if positions is None else positions] = exog
        constant = np.ptp(exog, axis=0) == 0
        self.known[:, constant] = exog[0, constant]

    @property
    def is_complete(self) -> bool:
        """Whether every column that varies is known to be one of the data's."""
        varies = np.nanmax(self.known, axis=0) > np.nanmin(self.known, axis=0)
        return all(self.sources[j] or j in self.rules for j in np.flatnonzero(varies))

    def reads(self, name: Hashable) -> bool:
        return any(name in s for s in self.sources) or reads_any(name, *self.rules.values())

    def matrix(self, frame: pd.DataFrame) -> Array:
        matrix, rows = self.known.copy(), slice(None) if self.positions is None else self.positions
        for j, source in enumerate(self.sources):
            # Of several columns that the fit cannot tell apart, the one that was set counts.
            copies = [frame[name].to_numpy(dtype=float, na_value=np.nan) for name in source]
            changed = (c for c in copies if (c[rows] != self.known[rows, j]).any())
            if copies:
                matrix[:, j] = next(changed, copies[0])
        for j, rule in self.rules.items():
            matrix[:, j] = rule.column(frame)
        return matrix

"""Rebuild the design of a statsmodels formula fit on other rows, under either formula engine."""

from __future__ import annotations

import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

from mest._typing import Array
from mest.data.columns import holds_numbers
from mest.data.tables import clean_frame
from mest.exceptions import DataError, MestError


class EngineDesign:
    """The fitted transforms and levels of a formula, as patsy or formulaic recorded them."""

    def __init__(self, spec: Any, columns: list[str], namespace: Any) -> None:
        self._spec, self._columns = spec, columns
        self._is_patsy = hasattr(spec, "factor_infos")
        self._text = " ".join(map(str, spec.column_names))
        # formulaic does not keep the functions that a formula calls.
        self._context = {
            "np": np,
            **{k: v for k, v in namespace.items() if k in self._text and k not in ("C", "I", "Q")},
        }

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_spec": None, "_context": None}

    def reads(self, name: Any) -> bool:
        return re.search(rf"(?<![\w.]){re.escape(str(name))}(?![\w(])", self._text) is not None

    def matrix(self, frame: pd.DataFrame) -> Array:
        """The design on every row of `frame`, with NaN where a value is missing."""
        if self._spec is None:
            raise MestError("A loaded stack cannot build new designs from a statsmodels formula.")
        used = clean_frame(
            frame.loc[:, [str(name) in self._text for name in frame.columns]]
        ).reset_index(drop=True)
        for j in range(used.shape[1]):
            if not holds_numbers(column := used.iloc[:, j]) and column.dtype.kind not in "mM":
                used.isetitem(j, column.astype(object).where(column.notna(), None))
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                # Otherwise formulaic gives an unseen level a row of zeros.
                warnings.filterwarnings("error", message=".*categories outside of the nominated")
                built = self._build(used)
        except Exception as error:
            raise DataError(str(getattr(error, "message", error)).strip()) from error
        matrix = np.full((len(frame), len(self._columns)), np.nan)
        matrix[built.index] = built[self._columns].to_numpy(dtype=float)
        return matrix

    def _build(self, frame: pd.DataFrame) -> pd.DataFrame:
        if self._is_patsy:
            import patsy

            return patsy.build_design_matrices([self._spec], frame, return_type="dataframe")[0]
        return self._spec.get_model_matrix(
            frame, context=self._context, output="pandas", na_action="drop"
        )


class ColumnDesign:
    """The design of an array fit: each column is a column of the data, a constant, or unknown."""

    def __init__(
        self, sources: list[list[Any]], exog: Array, positions: Array | None, n: int
    ) -> None:
        self._sources, self._rows = sources, slice(None) if positions is None else positions
        self._known = np.full((n, exog.shape[1]), np.nan)
        self._known[self._rows] = exog
        constant = np.ptp(exog, axis=0) == 0
        self._known[:, constant] = exog[0, constant]

    @property
    def is_complete(self) -> bool:
        """Whether every column that varies is known to be one of the data's."""
        varies = np.nanmax(self._known, axis=0) > np.nanmin(self._known, axis=0)
        return all(source for source, v in zip(self._sources, varies) if v)

    def reads(self, name: Any) -> bool:
        return any(name in source for source in self._sources)

    def matrix(self, frame: pd.DataFrame) -> Array:
        matrix = self._known.copy()
        for j, source in enumerate(self._sources):
            # Of several columns that the fit cannot tell apart, the one that was set counts.
            copies = [frame[name].to_numpy(dtype=float, na_value=np.nan) for name in source]
            changed = (c for c in copies if (c[self._rows] != self._known[self._rows, j]).any())
            if copies:
                matrix[:, j] = next(changed, copies[0])
        return matrix

"""Where a model's arrays came from, which is what it takes to make them for new rows."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from mest._typing import Array
from mest.data.design import Design, looks_across_rows
from mest.data.formula import used_frame
from mest.data.new_rows import source_column
from mest.data.rows import Rows


@dataclass(frozen=True, eq=False)
class Source:
    """The names and the formula behind a model's arrays.

    Attributes:
        names: The labels that each array's columns came with, or None for a plain array.
        design: Builds `exog` from a table.
        keyword_columns: The row-aligned keywords that were given as column names.
        known_columns: Once the rows are gone: each keyword's column, and whether it was logged.
        is_unchecked: True if the rows went before the design was shown to be row-wise.
    """

    names: Mapping[str, list[str] | None] = field(default_factory=dict)
    formula: str | None = None
    design: Design | None = None
    keyword_columns: Mapping[str, str] = field(default_factory=dict)
    known_columns: Mapping[str, tuple[str, bool]] = field(default_factory=dict)
    is_unchecked: bool = False

    @property
    def has_own_exog_names(self) -> bool:
        names = self.names.get("exog")
        return names is not None and names != [str(j) for j in range(len(names))]

    @property
    def terms(self) -> dict[str, list[str]]:
        """The columns of `exog` that belong to each term of the formula."""
        design = self.design
        return {t: design.column_names[c] for t, c in design.terms.items()} if design else {}

    def looks_across_rows(self, rows: Rows, exog: Array | None) -> bool:
        design = self.design
        if design is None or design.is_rowwise or rows.frame is None or exog is None:
            return design is not None and design.is_across_rows
        held = replace(rows, frame=rows.frame[design.variables])
        design.is_rowwise = not looks_across_rows(design, used_frame(held), exog)
        return not design.is_rowwise

    def columns_of(self, rows: Rows, arrays: Mapping[str, Array]) -> dict[str, tuple[str, bool]]:
        """For each keyword that is a column of the data or its logarithm: the column, and which."""
        found = {name: (column, False) for name, column in self.keyword_columns.items()}
        found |= self.known_columns
        for name, values in arrays.items() if rows.frame is not None else ():
            # A Series keeps its name through arithmetic, so the name is only a candidate.
            candidates = self.names.get(name) or []
            if name not in found and len(candidates) == 1:
                is_logged = source_column(rows, candidates[0], values)
                if is_logged is not None:
                    found[name] = candidates[0], is_logged
        return found

    def without_data(self, rows: Rows, exog: Array | None, arrays: Mapping[str, Array]) -> Source:
        """With all that takes the rows to find out worked out first."""
        design = self.design
        if design is not None:
            n = len(rows.source) if len(rows) else -1
            design = design.without_data(n, self.looks_across_rows(rows, exog))
        return replace(self, design=design, known_columns=self.columns_of(rows, arrays))

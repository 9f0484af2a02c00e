"""From formulas and a DataFrame to the complete rows of a model's arrays."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from tokenize import TokenError

import numpy as np
import pandas as pd

from mest._typing import Array, Raw
from mest.data.columns import FreshTable, any_in_row, as_floats, as_labels
from mest.data.design import Coding, Design, settle
from mest.data.factors import Evaluated, Factor
from mest.data.inputs import Unread, check_weights, without_weight
from mest.data.labels import warn_about_near_duplicates
from mest.data.levels import check_unasked_levels, in_contrast_order
from mest.data.rows import Rows, take_rows
from mest.data.syntax import check_syntax
from mest.data.unread import admit_levels, set_aside_levels, unread_rows
from mest.exceptions import DataError, caller_frame, check_option, listing, warn

Terms = list[list[str]]


def caller_namespace(eval_env: int | Mapping[str, object] = 0) -> Mapping[str, object]:
    """The names that a formula may use besides columns: those of the code that called mest."""
    if isinstance(eval_env, Mapping):
        return eval_env
    frame = caller_frame()[0]
    for _ in range(eval_env):
        frame = frame.f_back or frame
    return {} if eval_env < 0 else ChainMap(dict(frame.f_locals), frame.f_globals)


def parse(formula: str) -> tuple[Terms, Terms]:
    """The terms on each side, each as the code of its factors. The intercept has none."""
    import patsy

    if not isinstance(formula, str):
        raise DataError(
            f"A formula must be a string such as 'y ~ x', not {type(formula).__name__}."
        )
    check_syntax(formula)
    try:
        description = patsy.ModelDesc.from_formula(formula)
    except patsy.PatsyError as error:
        raise DataError(f"Could not read the formula: {error}") from error
    except (AssertionError, SyntaxError, TokenError) as error:  # from patsy's tokeniser
        raise DataError(
            f"Could not read the formula {formula!r}. Check its brackets and quotes, and write a "
            "column name with spaces or symbols as Q('the name')."
        ) from error
    sides = description.lhs_termlist, description.rhs_termlist
    left, right = ([[factor.code for factor in term.factors] for term in side] for side in sides)
    return left, right


@dataclass
class Formulas:
    """Outcomes and designs, by the name of the array that each becomes, with their factors.

    `vet` may refuse the factors' levels, before any dummies are made of them. The rows that
    `unread` finds may have gaps, and a level that only they have gets no column.
    """

    outcomes: dict[str, Terms]
    designs: dict[str, Terms]
    factors: dict[str, Factor]
    vet: Callable[[dict[str, Coding]], None] | None = None
    unread: Unread | None = None

    @classmethod
    def bind(
        cls,
        outcomes: dict[str, Terms],
        designs: dict[str, Terms],
        columns: pd.Index,
        namespace: Mapping[str, object],
    ) -> Formulas:
        for name, terms in {**outcomes, **designs}.items():
            if not terms:
                side = (
                    "an outcome on the left of '~'" if name in outcomes else "a term on the right"
                )
                raise DataError(f"The formula needs {side}, as in 'y ~ x' or 'y ~ 1'.")
        codes = [c for terms in (*outcomes.values(), *designs.values()) for t in terms for c in t]
        return cls(
            outcomes, designs, {c: Factor(c, columns, namespace) for c in dict.fromkeys(codes)}
        )

    def is_outcome(self, factor: str) -> bool:
        return any(factor in term for terms in self.outcomes.values() for term in terms)

    def evaluate(self, frame: pd.DataFrame) -> dict[str, Evaluated]:
        return {name: factor.evaluate(frame) for name, factor in self.factors.items()}

    def settle(self, codings: dict[str, Coding], n: int, held: int | None = None) -> Layout:
        """Fix the columns for `n` rows, of which at most `held` are in memory at once."""
        if self.vet is not None:
            self.vet(codings)
        for name, coding in codings.items():
            if coding.doubt is not None:
                warn(coding.doubt)
            if coding.levels is not None:
                if coding.origin in ("labels", "categorical"):
                    is_categorical = coding.origin == "categorical"
                    check_unasked_levels(name, coding.levels, is_categorical, self.is_outcome(name))
                warn_about_near_duplicates(coding.levels, repr(name))
                if coding.origin != "ordered":
                    coding.levels = in_contrast_order(coding.levels, coding.contrast)
        designs = {
            name: settle(terms, self.factors, codings, n, held or n)
            for name, terms in self.designs.items()
        }
        for name, design in designs.items():
            _warn_about_lost_terms(self.designs[name], design)
        return Layout(self, codings, designs)


def _warn_about_lost_terms(terms: Terms, design: Design) -> None:
    """A factor with a single level has no contrasts, so its terms may have no columns."""
    empty = [name for name, columns in design.terms.items() if columns.start == columns.stop]
    for factor, levels in design.levels.items():
        lost = [":".join(term) for term in terms if factor in term and ":".join(term) in empty]
        if lost and len(levels) == 1:
            warn(
                f"{factor!r} is {listing(levels)} in every row that is used, so the model has no "
                f"column for {listing(lost)}. Check the spelling and type of any value that it is "
                "compared with, or drop the term."
            )


@dataclass
class Layout:
    """Formulas whose levels and columns have been settled."""

    formulas: Formulas
    codings: dict[str, Coding]
    designs: dict[str, Design]

    def tables(self, values: dict[str, Evaluated], index: pd.Index) -> dict[str, pd.DataFrame]:
        tables = {
            name: pd.DataFrame(self._outcome_columns(terms, values), index=index, copy=False)
            for name, terms in self.formulas.outcomes.items()
        }
        # Formulas with the same terms share one matrix, which models hold read-only.
        matrices: dict[object, Array] = {}
        for name, design in self.designs.items():
            terms = tuple(map(tuple, self.formulas.designs[name]))
            if (matrix := matrices.get(terms)) is None:
                matrix = matrices[terms] = design.assemble(values, len(index))
            tables[name] = FreshTable(matrix, index, design.column_names, copy=False)
        return tables

    def _outcome_columns(self, terms: Terms, values: dict[str, Evaluated]) -> dict[str, Array]:
        columns: dict[str, Array] = {}
        for term in terms:
            if len(term) != 1:
                raise DataError(
                    f"Write the outcome {':'.join(term) or '1'!r} as a column or in I()."
                )
            name = term[0]
            numbers, levels = values[name].numbers, self.codings[name].levels or []
            if numbers is not None and numbers.shape[1] > 1:
                columns.update({f"{name}[{j}]": column for j, column in enumerate(numbers.T)})
            elif numbers is not None:
                columns[name] = numbers[:, 0]
            elif all(isinstance(level, bool) for level in levels):
                columns[name] = np.array([0, 1, np.nan])[values[name].recode([False, True], name)]
            elif not any(isinstance(level, str) for level in levels):
                numbers = np.append(as_floats(levels, repr(name)), np.nan)
                columns[name] = numbers[values[name].recode(levels, name)]
            else:
                raise DataError(
                    f"The outcome {name!r} holds labels ({listing(levels)}). Say which one to "
                    f"model, as in I({name} == {levels[-1]!r})."
                )
        return columns


def coding_of(value: Evaluated) -> Coding:
    if value.numbers is not None:
        return Coding(value.numbers.shape[1], doubt=value.doubt)
    return Coding(1, value.used_levels(), value.contrast, value.origin, value.doubt)


def subset_rows(frame: pd.DataFrame, subset: Raw) -> Rows:
    """The rows chosen by a boolean mask or by index labels."""
    rows = Rows(frame.index, frame=frame)
    if subset is not None:
        if isinstance(subset, slice):
            mask = np.zeros(len(frame), dtype=bool)
            mask[frame.index.slice_indexer(subset.start, subset.stop, subset.step)] = True
        elif pd.api.types.infer_dtype(chosen := as_labels(subset, "subset").dropna()) == "boolean":
            mask = as_floats(rows.select(subset, "subset"), "subset") == 1
        else:
            unknown = chosen[~chosen.isin(frame.index)]
            if len(unknown):
                raise DataError(f"subset names rows that the data lack: {listing(unknown)}.")
            if chosen.duplicated().any() and frame.index.is_unique:
                raise DataError(
                    "subset repeats row labels. Pass a boolean mask or distinct labels; "
                    "to repeat rows use freq_weights."
                )
            mask = frame.index.isin(chosen)
        rows = rows.keep(mask, as_missing=False)
        rows = replace(rows, subset=rows.positions)
    if not len(rows):
        raise DataError("The data have no rows." if subset is None else "subset selects no rows.")
    return rows


def used_frame(rows: Rows) -> pd.DataFrame:
    assert rows.frame is not None
    return rows.frame if rows.positions is None else rows.frame.iloc[rows.positions]


def complete_rows(
    rows: Rows,
    values: dict[str, Evaluated],
    keywords: dict[str, Raw],
    missing: str,
    unread: Array | None = None,
) -> tuple[Rows, dict[str, Evaluated], dict[str, Raw]]:
    """Drop the rows with a gap in any factor or keyword, and those that count zero times."""
    check_option("missing", missing, ("raise", "drop", "none"))
    gaps = {name: value.missing() for name, value in values.items()}
    for name, array in keywords.items():
        # A row without its unit is an error, not a gap, unless it is incomplete anyway.
        if name != "groups":
            gaps[name] = any_in_row(pd.isna(array))
    if unread is not None:
        gaps = {name: gap & ~unread for name, gap in gaps.items()}
    complete = np.ones(len(rows), dtype=bool)
    idle = without_weight(keywords.get("weights"), len(rows))
    for name, gap in gaps.items() if missing != "none" else ():
        if missing == "raise" and (needed := gap & ~idle).any():
            raise DataError(
                f"There are missing values in {name!r}, in rows {listing(rows.index[needed])}. "
                "Pass missing='drop' to leave such rows out."
            )
        complete &= ~gap
    kept = rows.keep(complete, excused=idle)
    if "freq_weights" in keywords:
        counted = as_floats(keywords["freq_weights"], "freq_weights").ravel() != 0
        kept, complete = kept.keep(counted[complete], as_missing=False), complete & counted
    if complete.all():
        return rows, values, keywords
    values = {name: value.take(complete) for name, value in values.items()}
    return kept, values, {name: take_rows(array, complete) for name, array in keywords.items()}


def learning_chunks(frame: pd.DataFrame, freq_weights: Raw) -> Iterator[pd.DataFrame]:
    if freq_weights is None:
        yield frame
        return
    counts = np.nan_to_num(as_floats(freq_weights, "freq_weights").ravel())
    check_weights(counts, "freq_weights", frame.index)
    for start in range(0, len(frame), 1024):
        part = np.arange(start, min(start + 1024, len(frame)))
        yield frame.iloc[np.repeat(part, counts[part].astype(int))]


@dataclass
class FormulaData:
    """A model's arrays: `tables` from its formulas and `keywords` from its other arguments."""

    tables: dict[str, pd.DataFrame]
    keywords: dict[str, Raw]
    designs: dict[str, Design]
    rows: Rows


def build(formulas: Formulas, rows: Rows, keywords: dict[str, Raw], missing: str) -> FormulaData:
    frame = used_frame(rows)
    keywords = {name: rows.select(values, name) for name, values in keywords.items()}
    for factor in formulas.factors.values():
        needed = frame[factor.variables] if factor.transforms else frame
        factor.learn(partial(learning_chunks, needed, keywords.get("freq_weights")))
    evaluated = formulas.evaluate(frame)
    unread = unread_rows(formulas.unread, formulas.outcomes, evaluated, keywords)
    kept, values, keywords = complete_rows(rows, evaluated, keywords, missing, unread)
    if not len(kept):
        empty = [name for name, value in evaluated.items() if value.missing().all()]
        cause = f"{listing(empty)} is missing throughout" if empty else "every row is incomplete"
        raise DataError(f"No rows are left: {cause}.")
    codings = {name: coding_of(v) for name, v in values.items()}
    unread = unread_rows(formulas.unread, formulas.outcomes, values, keywords)
    spare = {} if unread is None else set_aside_levels(formulas.designs, codings, values, unread)
    layout = formulas.settle(codings, len(kept))
    for design in layout.designs.values() if spare else ():
        admit_levels(design, spare)
    return FormulaData(layout.tables(values, kept.index), keywords, layout.designs, kept)

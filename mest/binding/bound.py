"""A problem whose state lives on a model, and whose variants are shallow copies of that model."""

from __future__ import annotations

import abc
import functools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from mest._typing import Array, Raw
from mest.binding.estimated import are_estimated
from mest.binding.parts import Cached, PerRow, Setting
from mest.binding.surveyed import Origin, match
from mest.data.columns import as_floats
from mest.data.inputs import Inputs, Unread, default_column_names, prepare_inputs, rows_of
from mest.data.rows import Rows, take_rows
from mest.data.sample import Sample
from mest.data.source import Source
from mest.exceptions import DataError
from mest.fitting.contract import Partitioned, Problem, Traits
from mest.surveys.attaching import warn_if_counted_twice


class Bound(Problem, abc.ABC):
    """It is only a view, and cheap to make. All its parts are in the model's `__mest__`.

    So a model has no private member of mest's, and its author may use any name.

    Attributes:
        kept_attributes: Those of the model that outlive its rows, besides numbers and text.
    """

    __slots__ = ("model", "state", "_traits")
    kept_attributes: ClassVar[tuple[str, ...]] = ("param_names",)
    sample = Setting(Sample.empty())  # type: ignore[assignment]
    source = Setting(Source())  # type: ignore[assignment]
    partitions = Setting[Partitioned | None](None)  # type: ignore[assignment]
    # The columns of exog, if they came without names or are called otherwise.
    exog_labels = Setting[list[str] | None](None)

    def __init__(self, model: Any) -> None:
        self.model = model
        self.state = self.__dict__ = model.__mest__
        self._traits: Traits | None = None

    def __reduce__(self) -> tuple[Callable[[Any], Bound], tuple[Any]]:
        return _bound, (self.model,)  # the class of a subclass's problem has no name to go by

    name = property(lambda self: type(self.model).__name__)  # type: ignore[assignment]
    endog = property(lambda self: self.model.endog)  # type: ignore[assignment]
    exog = property(lambda self: self.model.exog)
    extra_arrays = property(lambda self: self.model.extra_arrays)  # type: ignore[assignment]

    def array(self, name: str) -> Any:
        return getattr(self.model, name) if name in ("endog", "exog", *self.extra_arrays) else None

    @property
    def exog_names(self) -> list[str] | None:  # type: ignore[override]
        if self.exog is None:
            return None
        if not (self.exog_labels or self.source.names.get("exog")):
            self.exog_labels = default_column_names(self.exog)
        return list(self.exog_labels or self.source.names["exog"] or ())

    # Construction

    @classmethod
    def unread(cls) -> Unread | None:
        """How to find the rows that may have gaps, if the model has any."""
        return None

    def adopt(self, inputs: Inputs) -> None:
        for name in ("endog", "exog", *self.extra_arrays):
            setattr(self.model, name, inputs.arrays.get(name))
        self.source = Source(inputs.column_names)
        self.use(inputs.sample)

    def adopt_arrays(self, given: dict[str, Raw], groups: Raw, missing: str, survey: Raw) -> None:
        matched = None
        if are_estimated(given) or survey is not None:
            aligned = {**given, "groups": groups}
            aligned, matched = match(
                rows_of({**aligned, "weights": None}), aligned, missing, survey
            )
            given = {**given, "weights": aligned["weights"]}
        self.adopt(prepare_inputs(given, groups, missing, self.unread()))
        self.follow(matched, self.sample.rows.positions)

    def follow(self, matched: Origin | None, kept: Array | None) -> None:
        """Say where its weights came from, and which of their rows it has kept."""
        if matched is None:
            return
        before = self.sample
        self.use(matched.on(before, kept))
        if self.sample.survey is not None and "var_weights" in self.extra_arrays:
            precisions = self.numeric_column("var_weights")
            warn_if_counted_twice("var_weights", precisions, self.sample.survey)
        for name, part in _declared(self.__class__).items():
            if isinstance(part, Cached) and self.sample.units is not before.units:
                self.state.pop(name, None)

    def use(self, sample: Sample) -> None:
        """Set the sample, with the attributes in which the model shows it."""
        model, self.sample = self.model, sample
        model.nobs, model.groups = sample.nobs, sample.groups
        model.weights, model.freq_weights = sample.weights, sample.freq_weights

    def place(self, rows: Rows) -> None:
        """Say which rows of the user's table the model was built from."""
        self.sample = replace(self.sample, rows=rows)

    def prepare(self) -> None:
        """Work out the cached parts, so that bad input shows now and variants can share them."""
        for name, part in _declared(self.__class__).items():
            if isinstance(part, Cached):
                getattr(self, name)

    def numeric_column(self, name: str) -> Any:
        """One of `extra_arrays` that must be a single column of numbers, if it was given."""
        if getattr(self.model, name) is None:
            return None
        table = self.numeric_table(name)
        if table.shape[1] != 1:
            raise DataError(f"{name} must be one column, not of shape {table.shape}.")
        return table[:, 0]

    def numeric_table(self, name: str) -> Array:
        values = getattr(self.model, name)
        return (values if values.dtype == float else as_floats(values, name)).reshape(
            len(values), -1
        )

    # Variants

    def parts(self) -> Iterator[tuple[Setting[Any], Any]]:
        """The parts that are set, with their values, less those that can be worked out again."""
        for name, part in _declared(self.__class__).items():
            if name in self.state and not isinstance(part, Cached):
                yield part, self.state[name]

    def _copy(self, attributes: Mapping[str, object], state: dict[str, object]) -> Self:
        model = object.__new__(type(self.model))
        # Whatever else a hook has stored would go stale.
        declared = _declared(self.__class__)
        vars(model).update(attributes, __mest__={n: v for n, v in state.items() if n in declared})
        return type(self)(model)

    def changed(self, **parts: object) -> Self:
        return self._copy(vars(self.model), self.state | parts)

    def with_attributes(self, **attributes: object) -> Self:
        return self._copy({**vars(self.model), **attributes}, self.state)

    def with_arrays(self, arrays: Mapping[str, Array], anchor: Array | None = None) -> Self:
        return self.with_attributes(**arrays)

    def why_fixed(self, role: str) -> str | None:
        return None

    def reweighted(self, weights: Array | None, counts: Array | None) -> Self:
        other = self.changed()
        other.use(self.sample.reweighted(weights, counts))
        return other

    def take(self, rows: Array | slice) -> Self:
        # A subclass may have made arrays of its own, which only their length gives away. That
        # they were rightly cut is verified with `rowwise`.
        attributes = {
            name: take_rows(value, rows) if _has_rows(value, self.sample.nobs) else value
            for name, value in vars(self.model).items()
        }
        state = {
            part.name: take_rows(value, rows) if isinstance(part, PerRow) else value
            for part, value in self.parts()
            if value is not None
        }
        other = self._copy(attributes, state)
        other.sample = self.sample.take(rows)
        other.model.nobs = other.sample.nobs
        return other

    def without_data(self) -> Self:
        self.exog_names  # noqa: B018  (worked out from the rows, so do it while they are here)
        rows, attributes = self.sample.rows, {}
        for name, value in vars(self.model).items():
            if name in self.kept_attributes or _is_plain(value, len(rows)):
                attributes[name] = value
            elif isinstance(value, np.ndarray) and _has_rows(value, len(rows)):
                attributes[name] = np.empty((0, *value.shape[1:]), dtype=value.dtype)
            else:
                attributes[name] = None
        state = {part.name: value for part, value in self.parts() if not isinstance(part, PerRow)}
        other = self._copy({**attributes, "nobs": 0}, state)
        other.sample, other.partitions = self.sample.without_data(), None
        arrays = {name: self.array(name) for name in self.extra_arrays}
        other.source = self.source.without_data(rows, self.exog, arrays)
        return other


@functools.lru_cache(maxsize=256)
def _declared(cls: type) -> dict[str, Setting[Any]]:
    return {n: part for n in dir(cls) if isinstance(part := getattr(cls, n, None), Setting)}


def _bound(model: Any) -> Bound:
    return type(model).__mest_problem__(model)


def _has_rows(value: object, nobs: int) -> bool:
    return isinstance(value, np.ndarray | pd.Series | pd.DataFrame) and value.shape[:1] == (nobs,)


def _is_plain(value: object, nobs: int) -> bool:
    if isinstance(value, list | tuple):
        return len(value) < min(nobs, 50) and all(_is_plain(part, 0) for part in value)
    return value is None or isinstance(value, str | int | float | np.number)

"""Watch one call of a user's function, and repeat it on other data to see what it depends on."""

import copy
import warnings
from collections.abc import Callable, Hashable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from mest._typing import Array, Raw
from mest.fitting.guarded import Guarded
from mest.stacking.alignment import numeric_columns
from mest.stacking.views import Models, predict
from mest.stacking.world import MemberState, World

Function = Callable[[Models, pd.DataFrame], Array]
# From the number of a call and the values that it gave on every row, those to give instead.
Change = Callable[[int, Array], Array]


class Call(NamedTuple):
    """A prediction that the function asked for."""

    name: str
    table: Raw
    keywords: dict[str, Raw]
    values: Raw  # an array, or labelled as its table is


class Recording:
    """A call of `func(models, data)`.

    Attributes:
        result: What it returned.
        reads: The models that it used.
        calls: The predictions that it asked for, in order.
    """

    def __init__(self, func: Function, world: World) -> None:
        self._func, self.world, self.data = func, world, world.data
        self.reads: set[str] = set()
        self.calls: list[Call] = []

        def record(state: MemberState, which: str, table: Raw, keywords: dict[str, Raw]) -> Array:
            values = predict(state, which, table, keywords)
            self.calls.append(Call(state.member.name, copy.copy(table), keywords, values.copy()))
            return values

        def run(data: pd.DataFrame) -> Array:
            self.calls.clear()
            return np.array(func(Models(world, record, self.reads), data), dtype=float)

        with np.errstate(all="ignore"):
            self.result: Array = Guarded(self.data).call(run)

    @property
    def is_aligned(self) -> bool:
        """Whether every prediction was for the rows of the data."""
        return all(len(call.values) == len(self.data) for call in self.calls)

    def replay(
        self, data: pd.DataFrame | None = None, change: Change | None = None, by_row: bool = False
    ) -> Array | None:
        """The result on other data, with the recorded predictions; None if there is none.

        With `by_row`, `change` gets predictions in the order of the data, even if the function
        asked for them on a sorted table.
        """

        def run(given: pd.DataFrame) -> Array:
            calls, index = enumerate(self.calls), given.index

            def answer(state: MemberState, which: str, table: Raw, keywords: dict[str, Raw]) -> Raw:
                number, call = next(calls)
                values, labels = call.values, getattr(call.values, "index", None)
                places: Array | slice = slice(None)
                if by_row and labels is not None and len(labels) == len(index):
                    is_moved = not (labels.equals(index) and table.index.equals(index))
                    if is_moved and index.is_unique and _is_order_of(index, labels, table.index):
                        values, labels = values.reindex(index), table.index
                        places = index.get_indexer(labels)
                    elif _is_shuffled(table, self.data if data is None else data):
                        return predict(state, which, table, keywords)
                values = np.array(values)
                if change is not None and len(values) == len(index):
                    values = change(number, values)[places]
                return values if labels is None else type(call.values)(values, labels)

            return np.array(self._func(Models(self.world, answer), given), dtype=float)

        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")
                result = Guarded(self.data if data is None else data).call(run)
        except Exception:  # the function is not written for such data
            return None
        return result if result.shape == self.result.shape else None

    def reordered(self, codes: Array | None) -> tuple[Array, Array] | None:
        """A new order of the units, and the result in it. Arrays from outside stay behind."""
        keys = np.random.default_rng(0).permutation(len(self.data))
        order = np.argsort(keys if codes is None else keys[codes], kind="stable")
        data = self.data.take(order)
        data.index = self.data.index
        result = self.replay(data, lambda _, v: v[order], True) if self.is_aligned else None
        return None if result is None else (order, result)

    def with_columns(self, columns: Mapping[Hashable, Array]) -> pd.DataFrame:
        data = self.data.copy(deep=False)
        for name, values in columns.items():
            data[name] = values
        return data

    def is_changed_by(self, columns: Mapping[Hashable, Array]) -> bool:
        result = self.replay(self.with_columns(columns))
        return result is None or not np.array_equal(result, self.result, equal_nan=True)

    def power_of(self, name: Hashable, rows: Array | slice = slice(None)) -> Array:
        """For each column of the result, the power of a column of the data that multiplies it.

        It is NaN if there is no such power. Rescaling the result, or capping a few rows, leaves it.
        """
        logs = np.random.default_rng(0).uniform(-0.01, 0.01, len(self.data))
        moved = self.replay(self.with_columns({name: self.data[name].to_numpy() * np.exp(logs)}))
        before = self.result.reshape(len(logs), -1)
        if moved is None:
            return np.zeros(before.shape[1])  # it must be a label or a position
        with np.errstate(all="ignore"):
            ratios = np.log(moved.reshape(before.shape) / before)[rows]
        return np.array([_power(logs[rows], column) for column in ratios.T])


def _is_order_of(index: pd.Index, *others: pd.Index) -> bool:
    return all(len(other) == len(index) and index.isin(other).all() for other in others)


def _is_shuffled(table: pd.DataFrame, data: pd.DataFrame) -> bool:
    """Whether a table holds the data's values in another order, which its labels do not show."""
    own = dict(numeric_columns(table))
    pairs = ((own[name], column) for name, column in numeric_columns(data) if name in own)
    return any(
        not np.array_equal(first, second, equal_nan=True)
        and np.array_equal(np.sort(first), np.sort(second), equal_nan=True)
        for first, second in pairs
    )


def _power(logs: Array, ratios: Array) -> float:
    known = np.isfinite(ratios)
    logs, ratios = logs[known], ratios[known]
    if not ratios.any():
        return 0.0
    for power in (1.0, 0.0, -1.0):
        rest = ratios - power * logs
        if np.quantile(np.abs(rest - np.median(rest)), 0.7) < 0.2 * logs.std():
            return power
    return np.nan


def record_input(state: MemberState, role: str, world: World | None = None) -> Recording:
    """One of a member's functions, as the data are or under the settings of `world`."""
    func, world = state.member.functions[role], state.earlier if world is None else world
    return Recording(lambda models, data: state.as_input(role, func(models, data)), world)

"""Unpickles format 1 into inert stand-ins, and into models that still have their old attributes."""

from __future__ import annotations

import datetime
import functools
import io
import pickle
from collections.abc import Iterable
from typing import Any

import pandas as pd

from mest._typing import Array
from mest.models.base import EstimatingEquationModel
from mest.saving import records

_CODE = {
    "_Categorical": "C",
    "_counted": "counted",
    "_distance": "absolute distance",
    "absolute_distance": "absolute distance",
    "Stack": "stack model",
    "NegativeBinomial": "negative binomial",
    "Multinomial": "multinomial",
    "Ordered": "ordered",
    "Beta": "beta",
    "ScoreObs": "black box",
    "ZeroInflated": "zero inflated",
    "Hurdle": "hurdle",
    "Cox": "cox",
    "_GEEInRowOrder": "gee in row order",
}


class Old:
    """An object of one of the old classes, whose name its own class has."""

    args: tuple[Any, ...]
    state: dict[str, Any]

    def __new__(cls, *args: Any) -> Old:
        self = super().__new__(cls)
        self.args, self.state = args, {}
        return self

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.state = state


def _index(values: Any, name: object) -> pd.Index:
    values = values.tolist() if values.dtype == object else values
    return pd.Index(values, name=name, tupleize_cols=False)


def _frame(columns: list[Any], index: pd.Index, labels: pd.Index) -> pd.DataFrame:
    frame = pd.DataFrame(dict(enumerate(columns)), index=pd.RangeIndex(len(index)))
    frame.index, frame.columns = index, labels
    return frame


def _categorical(codes: Array, categories: pd.Index, ordered: bool) -> pd.Categorical:
    return pd.Categorical.from_codes(codes, categories, ordered)


_TABLES = {
    "_rebuild_range": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "_rebuild_levels": pd.MultiIndex.from_arrays,
    "_rebuild_index": _index,
    "_rebuild_series": lambda values, index, name: pd.Series(values, index=index, name=name),
    "_rebuild_frame": _frame,
    "_rebuild_categorical": _categorical,
}
_WITHOUT_PYTZ = {
    "_p": lambda name, *offsets: records.build("zone", {"name": name}),
    "_UTC": lambda: datetime.UTC,
    "FixedOffset": lambda minutes: datetime.timezone(datetime.timedelta(minutes=minutes)),
}


@functools.cache
def _stand_in(name: str) -> type[Old]:
    return type(name, (Old,), {})


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if module.startswith("mest.") and name != "restore":
            try:
                return _TABLES.get(name) or records.named(_CODE.get(name, name))
            except AttributeError:
                return _stand_in(name)
        try:
            return super().find_class(module, name)
        except ImportError:
            if module == "pytz" and name in _WITHOUT_PYTZ:
                return _WITHOUT_PYTZ[name]
            raise


def loads(content: bytes) -> tuple[Any, list[EstimatingEquationModel]]:
    """What a pickle holds, and every model in it, also within a user's own objects."""
    unpickler = _Unpickler(io.BytesIO(content))
    loaded = unpickler.load()
    made: Iterable[object] = unpickler.memo.copy().values()
    return loaded, [obj for obj in made if isinstance(obj, EstimatingEquationModel)]

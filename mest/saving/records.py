"""Pickles in which mest's objects and pandas' are records: a format name and named fields.

A record is a call whose function is a persistent id, the name. So pickle itself keeps track of
shared and circular references, also through a user's own objects.
"""

import contextlib
import dataclasses
import io
import pickle
import pkgutil
from functools import partial
from types import FunctionType
from typing import Any

import pandas as pd

from mest.binding.parts import Setting
from mest.binding.problem import ModelProblem, problem_of
from mest.models.base import EstimatingEquationModel
from mest.results.results import EstimatingEquationResults
from mest.saving import values
from mest.saving.table import KINDS, MODEL_FIELDS, NAMED

_BY_CLASS = {kind.cls: name for name, kind in KINDS.items()}
_THE_TABLE = "the table"


@dataclasses.dataclass
class _Call:
    name: str

    def __call__(self) -> None:
        """Never called, but pickle asks that it could be."""


class _Writer(pickle.Pickler):
    table: pd.DataFrame | None

    def persistent_id(self, obj: object) -> str | None:
        if type(obj) is _Call:
            return obj.name
        return _THE_TABLE if obj is self.table and obj is not None else None

    def reducer_override(self, obj: Any) -> Any:
        if isinstance(obj, EstimatingEquationModel) and not _reduces_itself(type(obj)):
            # In two steps, because its attributes may lead back to it.
            blank = {"cls": type(obj)}
            return _Call("model"), (blank,), _contents(obj), None, None, _Call("contents")
        record = values.describe(obj) or _describe(obj)
        return NotImplemented if record is None else (_Call(record[0]), (record[1],))


def _reduces_itself(cls: type) -> bool:
    return any({"__reduce__", "__reduce_ex__"} & vars(c).keys() for c in cls.__mro__[:-1])


def _describe(obj: Any) -> values.Record | None:
    if name := _BY_CLASS.get(type(obj)):
        state = dict(zip(obj._fields, obj)) if isinstance(obj, tuple) else obj.__getstate__()  # type: ignore[attr-defined]
        return name, {f: state[a] for f, a in KINDS[name].attributes.items() if a in state}
    if isinstance(obj, ModelProblem):
        return "problem", {"model": obj.model}
    is_code = isinstance(obj, type | FunctionType)
    module = str((obj if is_code else type(obj)).__module__)
    if not module.startswith("mest.") or isinstance(obj, EstimatingEquationResults):
        return None
    if is_code:
        return "name", {"name": name_of(obj)}
    raise pickle.PicklingError(f"the saved format has no {type(obj).__name__}")


def name_of(code: Any) -> str:
    """The format's name for a class or a function of mest."""
    name = next((name for name, known in NAMED.items() if known is code), code.__qualname__)
    with contextlib.suppress(AttributeError, ValueError):
        if named(name) is code:
            return name
    raise pickle.PicklingError(f"the saved format has no {name}")


def named(name: str) -> Any:
    return NAMED[name] if name in NAMED else pkgutil.resolve_name(f"mest:{name}")


def _model_fields(cls: type) -> dict[str, str]:
    return {f: a for base in cls.__mro__ for f, a in MODEL_FIELDS.get(base, {}).items()}


def _is_part(problem: ModelProblem, name: str) -> bool:
    return isinstance(getattr(type(problem), name, None), Setting)


def _contents(model: EstimatingEquationModel) -> dict[str, Any]:
    problem, state = problem_of(model), model.__getstate__()
    names = {attribute: field for field, attribute in _model_fields(type(model)).items()}
    parts = {part.name: value for part, value in problem.parts() if value is not part.default}
    if unknown := parts.keys() - names.keys():
        raise pickle.PicklingError(f"the saved format has no {min(unknown)} of {problem.name}")
    attributes, slots = state if type(state) is tuple and len(state) == 2 else (state, None)
    if isinstance(attributes, dict):
        attributes = {name: value for name, value in attributes.items() if name != "__mest__"}
        listed = [name for name in names if name in attributes and not _is_part(problem, name)]
        parts |= {name: attributes.pop(name) for name in listed}
    fields = {names[name]: value for name, value in parts.items()}
    return {"attributes": attributes if slots is None else (attributes, slots), **fields}


def set_fields(model: EstimatingEquationModel, fields: dict[str, Any]) -> None:
    problem, names = problem_of(model), _model_fields(type(model))
    for field, value in fields.items():
        setattr(problem if _is_part(problem, names[field]) else model, names[field], value)


def _fill(model: EstimatingEquationModel, contents: dict[str, Any]) -> None:
    state, parts = contents.pop("attributes"), model.__mest__
    set_fields(model, contents)
    if hasattr(type(model), "__setstate__"):
        model.__setstate__(state)  # type: ignore[attr-defined]
    else:
        attributes, slots = state if isinstance(state, tuple) else (state, {})
        vars(model).update(attributes)
        for name, value in slots.items():
            setattr(model, name, value)
    vars(model)["__mest__"] = parts


def build(name: str, fields: dict[str, Any]) -> Any:
    if name not in KINDS:
        own: dict[str, Any] = {"name": named, "model": _blank, "problem": problem_of}
        return (own.get(name) or values.BUILDERS[name])(**fields)
    kind = KINDS[name]
    return kind.make(**{kind.attributes[f]: value for f, value in fields.items()})


def _blank(cls: type[EstimatingEquationModel]) -> EstimatingEquationModel:
    model = object.__new__(cls)
    vars(model)["__mest__"] = {}
    return model


def prepare(models: list[EstimatingEquationModel]) -> None:
    """Work out the cached parts now, so that a model that cannot shows while it is loaded."""
    for problem in map(problem_of, models):
        if problem.sample.nobs:
            problem.prepare()


class _Reader(pickle.Unpickler):
    table: pd.DataFrame | Exception | None
    models: list[EstimatingEquationModel]

    def persistent_load(self, name: str) -> Any:
        if name != _THE_TABLE:
            return self._fill if name == "contents" else partial(build, name)
        if isinstance(self.table, Exception):
            raise self.table
        return self.table

    def _fill(self, model: EstimatingEquationModel, contents: dict[str, Any]) -> None:
        _fill(model, contents)
        self.models.append(model)


def dumps(obj: object, table: pd.DataFrame | None = None) -> bytes:
    """`table` is only referred to, and `loads` must be given it."""
    buffer = io.BytesIO()
    writer = _Writer(buffer, protocol=4)
    writer.table = table
    writer.dump(obj)
    return buffer.getvalue()


def loads(content: bytes, table: pd.DataFrame | Exception | None = None) -> Any:
    reader = _Reader(io.BytesIO(content))
    reader.table, reader.models = table, []
    loaded = reader.load()
    prepare(reader.models)
    return loaded

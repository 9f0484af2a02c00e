"""One expression of a formula, such as `np.log(x)` or `C(g, Sum)`, and what it learnt."""

from __future__ import annotations

import ast
import builtins
import contextlib
import importlib
import operator
import re
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from types import ModuleType

import numpy as np
import pandas as pd

from mest._typing import Array, Raw
from mest.data.columns import (
    any_in_row,
    as_floats,
    borrowed_floats,
    factorize,
    get_column,
    holds_booleans,
    holds_numbers,
    holds_times,
    number_read_as_text,
    plain_column,
    refuse_text,
    refuse_unsplit,
    with_plain_text,
)
from mest.data.elementwise import is_elementwise
from mest.data.locality import LookedAcross, Watched
from mest.data.syntax import doubt_about_bits, doubt_about_brackets, not_an_expression, unknown_name
from mest.exceptions import DataError, did_you_mean, listing

_TESTS_FOR_GAPS = re.compile(r"isna|isnull|notna|notnull|isfinite|fillna|nan_to_num")
_ELAPSED = "Convert dates to numbers first, as in (date - pd.Timestamp('2020-01-01')).dt.days."
_BITWISE: dict[type, Callable[..., object]] = {
    ast.BitXor: operator.xor,
    ast.BitOr: operator.or_,
    ast.BitAnd: operator.and_,
    ast.Invert: operator.invert,
}
_SYMBOLS = dict(zip(_BITWISE.values(), "^|&~"))


@dataclass
class Evaluated:
    """A factor on some rows: `numbers` (n, columns), or `codes` into `levels` (-1 if missing).

    Attributes:
        numbers: They may be a read-only view of the data.
        origin: Why it has levels: "asked" by `C()` or a boolean, "ordered" if their order was
            given too, and otherwise for holding "labels" or a pandas "categorical".
        doubt: A warning about the expression, to be given once for all the rows.
    """

    numbers: Array | None = None
    codes: Array | None = None
    levels: list[Raw] = field(default_factory=list)
    contrast: Raw = None
    levels_are_fixed: bool = False
    origin: str = "asked"
    doubt: str | None = None

    def missing(self) -> Array:
        if self.numbers is not None:
            return any_in_row(np.isnan(self.numbers))
        assert self.codes is not None
        return self.codes < 0

    def take(self, rows: Array) -> Evaluated:
        if self.numbers is not None:
            return replace(self, numbers=self.numbers[rows])
        assert self.codes is not None
        return replace(self, codes=self.codes[rows])

    def labels(self) -> list[Raw]:
        assert self.codes is not None
        return [self.levels[code] if code >= 0 else None for code in self.codes]

    def used_levels(self) -> list[Raw]:
        assert self.codes is not None
        if self.levels_are_fixed:
            return self.levels
        used = np.bincount(self.codes[self.codes >= 0], minlength=len(self.levels))
        return [level for level, count in zip(self.levels, used) if count]

    def recode(self, levels: list[Raw], name: str) -> Array:
        """Codes into `levels`, which must hold every value."""
        assert self.codes is not None
        position = {level: i for i, level in enumerate(levels)}
        mapping = np.array([position.get(level, -2) for level in self.levels] + [-1])
        if np.array_equal(mapping[:-1], np.arange(len(self.levels))):
            return self.codes
        codes = mapping[self.codes]
        if (codes == -2).any():
            unseen = [self.levels[i] for i in np.unique(self.codes[codes == -2])]
            raise DataError(
                f"{name} has the level {listing(unseen)}, which the model was not fitted to. "
                f"Its levels are {listing(levels)}."
            )
        return codes


@dataclass
class Categorical:
    """What `C(...)` returns."""

    data: Raw
    contrast: Raw = None
    levels: Raw = None

    def __post_init__(self) -> None:
        if isinstance(self.data, Categorical):
            inner, self.data = self.data, self.data.data
            self.contrast = inner.contrast if self.contrast is None else self.contrast
            self.levels = inner.levels if self.levels is None else self.levels


def _formula_functions() -> dict[str, object]:
    import patsy.builtins

    functions = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
    return {**functions, "C": Categorical, "np": np, "pd": pd}


def counted(values: Raw) -> Raw:
    return values * 1 if getattr(getattr(values, "dtype", None), "kind", "") == "b" else values


def _is_from_patsy(transform: object) -> bool:
    return type(transform).__module__.startswith("patsy.")


class _Binder(ast.NodeTransformer):
    """Settles what each name in an expression means, and rewrites it as a slot.

    A name that is called is never a column or a number, so data called `C` or `I` do no harm.
    """

    def __init__(self, factor: Factor, columns: pd.Index, namespace: Mapping[str, object]) -> None:
        self._factor, self._columns, self._namespace = factor, columns, namespace
        self._functions = _formula_functions()
        self._local: set[str] = set()

    def bind(self, tree: ast.AST) -> ast.AST:
        for node in ast.walk(tree):
            if isinstance(node, ast.arg):
                self._local.add(node.arg)
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                self._local.add(node.id)
        return self.visit(tree)

    def _slot(self, table: dict[str, Raw], value: Raw) -> ast.Name:
        factor = self._factor
        name = f"slot{len(factor.columns) + len(factor.objects) + len(factor.transforms)}_"
        table[name] = value
        return ast.Name(name, ast.Load())

    def _lookup(self, name: str, called: bool) -> object:
        if name != "C" or not called:
            value = self._namespace.get(name, self)
            if value is not self and (callable(value) or not called):
                return value
        for table in (
            self._functions,
            vars(builtins) if called or name in ("int", "float", "str", "bool") else {},
        ):
            if name in table:
                return table[name]
        kind, known = ("function", self._functions) if called else ("column", self._columns)
        raise unknown_name(name, self._factor.name, kind, known)

    def _variable(self, name: str) -> ast.Name:
        if name in self._columns:
            return self._slot(self._factor.columns, name)
        if name not in self._functions:
            refuse_unsplit(name, self._columns)
        return self._slot(self._factor.objects, self._lookup(name, called=False))

    def visit_Name(self, node: ast.Name) -> ast.AST:
        if node.id in self._local:
            return node
        # Python normalises identifiers, so "µg" in a formula arrives with a Greek mu.
        spellings = (c for c in self._columns if isinstance(c, str) and c.isidentifier())
        matches = (
            []
            if node.id in self._columns or node.id.isascii()
            else [c for c in spellings if ast.unparse(ast.parse(c)) == node.id]
        )
        return self._variable(matches[0] if matches else node.id)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.op, ast.Add | ast.Sub):  # for booleans NumPy's + is "or"
            node.left = ast.Call(self._slot(self._factor.objects, counted), [node.left], [])
        return self._as_call(node, [node.left, node.right])

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        self.generic_visit(node)
        return self._as_call(node, [node.operand])

    def _as_call(self, node: ast.BinOp | ast.UnaryOp, operands: list[ast.expr]) -> ast.AST:
        """A bitwise operator gets a slot, through which its operands can be seen."""
        if type(node.op) not in _BITWISE:
            return node
        return ast.Call(self._slot(self._factor.objects, _BITWISE[type(node.op)]), operands, [])

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if not isinstance(node.func, ast.Name) or node.func.id in self._local:
            return self.generic_visit(node)
        name = node.func.id
        if name == "Q" and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
            return self._variable(node.args[0].value)  # type: ignore[arg-type]
        # Arguments first, so that an inner transform has learnt before an outer one does.
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        function = self._lookup(name, called=True)
        stateful = getattr(function, "__patsy_stateful_transform__", None)
        if stateful is None:
            node.func = self._slot(self._factor.objects, function)
        else:
            node.func = self._slot(self._factor.transforms, stateful())
        return node


class _Learnt(Exception):
    """Ends an evaluation once the transform that is learning has seen its arguments."""


class Factor:
    """An expression bound to columns, other objects and stateful transforms such as `bs`."""

    def __init__(self, name: str, columns: pd.Index, namespace: Mapping[str, object]) -> None:
        self.name, self.width = name, 1
        self.columns: dict[str, Hashable] = {}
        self.objects: dict[str, Raw] = {}
        self.transforms: dict[str, Raw] = {}
        try:
            tree = ast.parse(name, mode="eval")
        except SyntaxError as error:
            raise not_an_expression(name, columns) from error
        self.code = ast.unparse(_Binder(self, columns, namespace).bind(tree))

    def __getstate__(self) -> dict[str, object]:
        modules = {s: o.__name__ for s, o in self.objects.items() if isinstance(o, ModuleType)}
        objects = {s: o for s, o in self.objects.items() if s not in modules}
        # patsy's transforms refuse to be pickled, though their state is plain.
        transforms = {slot: (type(state), vars(state)) for slot, state in self.transforms.items()}
        return {**vars(self), "objects": objects, "modules": modules, "transforms": transforms}

    def __setstate__(self, state: dict[str, Raw]) -> None:
        modules = state.pop("modules")
        vars(self).update(state, transforms={})
        for slot, (kind, learnt) in state["transforms"].items():
            self.transforms[slot] = object.__new__(kind)
            self.transforms[slot].__dict__.update(learnt)
        self.objects.update({slot: importlib.import_module(name) for slot, name in modules.items()})

    @property
    def variables(self) -> list[Hashable]:
        """The columns of the data that it reads."""
        return list(dict.fromkeys(self.columns.values()))

    @property
    def is_elementwise(self) -> bool:
        """Whether its code shows that no other row can bear on it."""
        from patsy.builtins import I

        def is_wrapper(slot: str) -> bool:
            is_plain = any(self.objects.get(slot) is f for f in (Categorical, counted, I))
            return is_plain or _is_from_patsy(self.transforms.get(slot))

        ufuncs = dict.fromkeys(self._watched([]), np.bitwise_and)
        return is_elementwise(self.code, self.columns, self.objects | ufuncs, is_wrapper)

    def reads_other_rows(self, frame: pd.DataFrame) -> bool:
        """Whether it groups, lags, fills or accumulates a column, also inside a function."""
        frame = frame.iloc[:50]
        columns = {s: plain_column(get_column(frame, name)) for s, name in self.columns.items()}
        try:
            with contextlib.suppress(DataError):
                self._run(frame, {slot: Watched(column) for slot, column in columns.items()})
        except LookedAcross:
            return True
        return False

    def _run(self, frame: pd.DataFrame, overrides: Mapping[str, object]) -> Raw:
        scope = {slot: plain_column(get_column(frame, name)) for slot, name in self.columns.items()}
        transforms = {slot: state.transform for slot, state in self.transforms.items()}
        try:
            with np.errstate(all="ignore"):
                return eval(self.code, {**self.objects, **scope, **transforms, **overrides})
        except (_Learnt, DataError):
            raise
        except Exception as error:
            used = frame[self.variables]
            if not (plain := with_plain_text(used)).dtypes.equals(used.dtypes):
                return self._run(plain, overrides)
            for slot, column in scope.items():
                if not holds_numbers(column) and (text := number_read_as_text(column)) is not None:
                    raise refuse_text(f"Column {self.columns[slot]!r}", text) from error
            if doubt := doubt_about_brackets(self.name):
                raise DataError(doubt) from error
            is_xor = any(obj is operator.xor for obj in self.objects.values())
            raise DataError(
                f"Could not evaluate {self.name!r} in the formula: {error}"
                + ". For a power write I(x**2), not x^2." * is_xor
                + f". {_ELAPSED}" * any(map(holds_times, scope.values()))
            ) from error

    def _watched(self, doubts: list[str]) -> dict[str, object]:
        """The bitwise operators, made to note it in `doubts` if they meet integers."""

        def watch(function: Callable[..., object], *operands: Raw) -> object:
            if doubt := doubt_about_bits(_SYMBOLS[function], operands, self.name):
                doubts.append(doubt)
            return function(*operands)

        slots = ((s, obj) for s, obj in self.objects.items() if any(obj is f for f in _SYMBOLS))
        return {slot: partial(watch, function) for slot, function in slots}

    def _complete(self, frame: pd.DataFrame) -> Array:
        """A transform that learns from a column must not see its gaps."""
        return frame[self.variables].notna().all(axis=1).to_numpy()

    def learn_chunk(self, slot: str, frame: pd.DataFrame) -> None:
        def memorize(*args: Raw, **kwargs: Raw) -> None:
            if _is_from_patsy(self.transforms[slot]) and any(map(holds_times, args)):
                raise DataError(f"{self.name!r} needs numbers, but is given times. {_ELAPSED}")
            self.transforms[slot].memorize_chunk(*args, **kwargs)
            raise _Learnt

        frame = frame[self._complete(frame)]
        if len(frame):
            with contextlib.suppress(_Learnt):
                self._run(frame, {slot: memorize})

    def finish_learning(self, slot: str) -> None:
        try:
            self.transforms[slot].memorize_finish()
        except Exception as error:
            raise DataError(f"Could not evaluate {self.name!r} in the formula: {error}") from error

    def learn(self, chunks: Callable[[], Iterator[pd.DataFrame]]) -> None:
        for slot in self.transforms:
            for chunk in chunks():
                self.learn_chunk(slot, chunk)
            self.finish_learning(slot)

    def evaluate(self, frame: pd.DataFrame, categorical: bool | None = None) -> Evaluated:
        """Evaluate on every row. `categorical` is known once the design has been settled."""
        if self.transforms and not (complete := self._complete(frame)).all():
            if not complete.any():
                return self._nothing(len(frame), categorical)
            part = self.evaluate(frame[complete], categorical).take(np.cumsum(complete) - 1)
            if part.numbers is not None:
                part.numbers[~complete] = np.nan
            elif part.codes is not None:
                part.codes[~complete] = -1
            return part
        doubts: list[str] = []
        try:
            value = self._run(frame, {} if categorical is not None else self._watched(doubts))
        except DataError:
            # A column that holds only gaps has no type, so `.str` and the like fail on it.
            held = (get_column(frame, name) for name in self.columns.values())
            if not len(frame) or not any(column.isna().all() for column in held):
                raise
            return self._nothing(len(frame), categorical)
        evaluated = self._coded(value, frame, categorical)
        evaluated.doubt = doubt_about_brackets(self.name) or next(iter(doubts), None)
        return evaluated

    def _nothing(self, n: int, categorical: bool | None) -> Evaluated:
        if categorical:
            return Evaluated(codes=np.full(n, -1))
        return Evaluated(np.full((n, self.width), np.nan))

    def _coded(self, value: Raw, frame: pd.DataFrame, categorical: bool | None) -> Evaluated:
        declared = isinstance(value, Categorical)
        box = Categorical(value)
        data = box.data
        if np.ndim(data) not in (1, 2) or len(data) != len(frame):
            raise DataError(
                f"{self.name!r} in the formula does not give one value for each of the "
                f"{len(frame):,} rows.{did_you_mean(self.name, frame.columns)}"
            )
        if np.ndim(data) == 2:
            self.width = np.shape(data)[1]
            return Evaluated(as_floats(data, repr(self.name)))
        column = pd.Series(data)
        is_boolean = holds_booleans(column) and column.notna().any()
        if categorical is None:
            categorical = declared or is_boolean or not holds_numbers(column)
        if not categorical:
            # A function may return an array that it fills again, so only a column is borrowed.
            convert = borrowed_floats if self.code in self.columns else as_floats
            return Evaluated(convert(column.rename(None), repr(self.name))[:, None])
        is_typed = isinstance(column.dtype, pd.CategoricalDtype)
        if is_boolean:
            codes = np.nan_to_num(as_floats(column, self.name), nan=-1).astype(int)
            # `x > 0` is False where x is missing, which would put the row in a level.
            if not _TESTS_FOR_GAPS.search(self.name):
                codes[~self._complete(frame)] = -1
            levels = np.array([False, True])
        elif is_typed:
            codes, levels = column.cat.codes.to_numpy(int), column.cat.categories
        else:
            codes, levels = factorize(self._with_original_type(frame, column))
        found = Evaluated(None, codes, levels.tolist(), box.contrast)
        if getattr(column.dtype, "ordered", False) and declared:
            found.origin = "ordered"
        elif not declared and not is_boolean:
            found.origin = "categorical" if is_typed else "labels"
        if box.levels is None:
            return found
        fixed = list(box.levels)
        return Evaluated(None, found.recode(fixed, self.name), fixed, box.contrast, True, "ordered")

    def _with_original_type(self, frame: pd.DataFrame, column: pd.Series) -> pd.Series:
        """Whole numbers were widened for arithmetic, but as levels they read `1`, not `1.0`."""
        if column.dtype.kind == "f" and column.name in self.columns.values():
            original = frame[column.name]
            is_whole = (
                original.dtype.kind in "iu" or pd.api.types.infer_dtype(original) == "integer"
            )
            if is_whole and np.array_equal(as_floats(original, self.name), column, equal_nan=True):
                return original.astype("Int64")
            if is_whole and (column.dropna() % 1 == 0).all():
                return column.astype("Int64")
        return column

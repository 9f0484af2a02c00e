"""Find every place in a fit that holds a generated column, and how it is made from it."""

import re
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mest._typing import Array, Raw
from mest.data.design import Builder
from mest.data.factors import Factor
from mest.exceptions import DataError, MestError, did_you_mean
from mest.models.function import IN_TABLE, FunctionProblem
from mest.models.gee.model import GEE
from mest.stacking.adapters.likelihoods import ScoreObs
from mest.stacking.alignment import differs, is_function_of, matching_columns, numeric_columns
from mest.stacking.depends import Input
from mest.stacking.designs import Designs
from mest.stacking.fitted import Fitted, model_attribute
from mest.stacking.probing import record_input
from mest.stacking.recipes import ColumnDesign, Namespace, Reader, Rule, mentions
from mest.stacking.sampling import fit_weights
from mest.stacking.shifts import Shift, find_shift
from mest.stacking.world import MemberState

_NOT_DESIGNS = ("offset", "exposure", "var_weights")
_ROLES = {"endog": "outcome", "exog": "design"}


@dataclass
class Product:
    """Expressions of a formula, times values that stay as they are."""

    factors: list[Factor]
    fixed: Array | float = 1.0

    def reads(self, name: Hashable) -> bool:
        return any(name in factor.columns.values() for factor in self.factors)

    def column(self, frame: pd.DataFrame) -> Array:
        parts = [factor.evaluate(frame, False).numbers for factor in self.factors]
        return np.prod([part[:, 0] for part in parts], axis=0) * self.fixed  # type: ignore[index]


@dataclass
class InDesign:
    """A column that the main design has too."""

    recipe: Builder
    position: int

    def reads(self, name: Hashable) -> bool:
        return self.recipe.reads(name)

    def column(self, frame: pd.DataFrame) -> Array:
        return self.recipe.matrix(frame)[:, self.position]


@dataclass
class WeightsFrom:
    """The function for weights that are a generated column, or its reciprocal."""

    func: Input
    is_inverse: bool

    def __call__(self, models: object, data: pd.DataFrame) -> Raw:
        return 1 / self.func(models, data) if self.is_inverse else self.func(models, data)


def _columns(values: object, nobs: int) -> Array:
    """The columns of a table of numbers with one row, or one column, for each of a fit's rows."""
    if not isinstance(values, np.ndarray | pd.Series | pd.DataFrame):
        return np.empty((0, nobs))
    values = np.asarray(values)
    if values.dtype != float or values.ndim > 2 or nobs not in values.shape:
        return np.empty((0, nobs))
    return values.reshape(nobs, -1).T if len(values) == nobs else values


class Reach:
    """Matches a fit's arrays to the data by their values, since most keep no formula."""

    def __init__(
        self, state: MemberState, fitted: Fitted, frame: pd.DataFrame, namespace: Namespace
    ):
        self._state, self._member, self._problem = state, state.member, state.member.problem
        self._fitted, self._frame, self._namespace = fitted, frame, namespace
        self._known = [(n, self._member.own_rows(c)) for n, c in numeric_columns(frame)]
        self._generated = {n: c for n, c in self._known if n in self._member.generated}
        self._lost: list[str] = []

    def follow(self) -> None:
        """Give the member what makes its arrays follow, or raise where one would not."""
        member = self._member
        if self._generated:
            self._follow_design()
            self._follow_shifts()
            self._follow_weights()
        for role, values, names in self._arrays():
            self._follow_array(role, values, names)
        weights = member.functions.get("weights")
        for name, func in member.generated.items():
            is_weight = isinstance(weights, WeightsFrom) and weights.func is func
            if not (is_weight or member.follows(name)):
                names = [*self._fitted.exog_names, *self._fitted.outcome_names]
                hint = did_you_mean(name, names) or "".join(f" {e}" for e in self._lost[:1])
                raise DataError(
                    f"Model {member.name!r} has no regressor, outcome, offset or weights with the "
                    f"name {name!r} or with its function's values.{hint}"
                )
        if self._lost:
            raise DataError(self._lost[0])
        if self._generated:
            self._refuse_private_copies()

    def _arrays(self) -> Iterator[tuple[str, Array, list[str]]]:
        problem = self._problem
        if isinstance(problem, FunctionProblem):
            for name, values in problem.numeric_columns().items():
                if values.ndim == 1 and any(mentions(str(name), g) for g in self._generated):
                    yield f"{IN_TABLE}{name}", values, [name]
            return
        if self._generated:
            yield "endog", problem.endog, self._fitted.outcome_names
        for role in () if isinstance(problem.model, GEE) else problem.extra_arrays:
            values = problem.array(role)
            is_needed = (self._generated or role == "exog_infl") and role not in _NOT_DESIGNS
            if is_needed and len(_columns(values, problem.sample.nobs)):
                yield role, values, problem.source.names.get(role) or []

    def _refuse(self, role: str, name: str, reason: str) -> DataError:
        return DataError(
            f"The {_ROLES.get(role, role)} of model {self._member.name!r} holds {name!r} but "
            f"cannot follow it: {reason}."
        )

    def _require_following(self, role: str, reader: Reader) -> bool:
        """Whether the array holds a generated column; if so the model must be able to follow."""
        held = [name for name in self._generated if reader.reads(name)]
        if held and (reason := self._problem.why_fixed(role)):
            raise self._refuse(role, held[0], reason)
        return bool(held)

    # Each kind of place

    def _follow_design(self) -> None:
        designs, exog = self._member.designs, self._problem.exog
        if designs is None or exog is None:
            return
        recipe = designs.recipe
        if isinstance(recipe, ColumnDesign):
            recipe.rules = self._rules("exog", exog, self._fitted.exog_names, recipe.sources)
        else:
            for name, values in self._known:
                if recipe.reads(name) and name not in self._generated:
                    self._look_for_hidden(f"column {name!r}", values, is_column=True)
        self._require_following("exog", recipe)

    def _follow_shifts(self) -> None:
        for role, shift in self._member.shifts.items():
            if role in self._member.functions:
                continue
            if any(self._is_raw(name) for name in shift.sources):
                shift.sources = {n: s for n, s in shift.sources.items() if n not in self._generated}
            elif not self._require_following(role, shift):
                values = model_attribute(self._problem, role)
                remedy = "depends(offset=)" if role == "offset" else None
                self._look_for_hidden(role, values, bool(shift.sources), remedy)

    def _follow_weights(self) -> None:
        member, weights = self._member, fit_weights(self._problem)
        if "weights" in member.functions or np.ptp(weights) == 0:
            return
        assert member.inputs is not None
        sources = find_shift("weights", weights, self._frame, member.positions).sources
        for name, (form, _) in sources.items():
            if name in self._generated and not any(map(self._is_raw, sources)):
                func = WeightsFrom(member.generated[name], form == "inverted")
                member.inputs = replace(member.inputs, weights=func)
                return
        self._look_for_hidden("weights", weights, bool(sources), "depends(weights=)")

    def _follow_array(self, role: str, values: Array, names: list[str]) -> None:
        member, table = self._member, values.reshape(len(values), -1)
        sources = [self._copies(column) for column in table.T]
        recipe = ColumnDesign(sources, table, member.positions, len(self._frame))
        if role == "endog" and len(names) != table.shape[1]:  # it was recoded
            for name in self._generated:
                if any(mentions(str(code), name) for code in names):
                    raise self._refuse(role, name, "it is not one column of numbers")
        recipe.rules = self._rules(role, table, names, sources)
        if self._require_following(role, recipe) or role == "exog_infl":
            member.arrays += ((role, Designs(recipe, self._frame, member.positions)),)

    def _copies(self, values: Array) -> list[Hashable]:
        found = matching_columns(values, self._known) if np.ptp(values) > 0 else []
        is_raw = self._generated and any(map(self._is_raw, found))
        return [name for name in found if not (is_raw and name in self._generated)]

    def _rules(
        self, role: str, table: Array, names: list[str], sources: list[list[Hashable]]
    ) -> dict[int, Rule]:
        rules = {}
        for j, values in enumerate(table.T):
            code = str(names[j]) if len(names) == table.shape[1] else ""
            if np.ptp(values) == 0 or any(name in self._generated for name in sources[j]):
                continue
            if any(self._is_raw(name) for name in sources[j]):
                continue
            for rule in self._candidates(role, values, code, bool(sources[j])):
                if self._reproduces(rule, values):
                    rules[j] = rule
                    break
            else:
                for name in self._generated:
                    if mentions(re.sub(r"\[.*?\]", "", code), name):
                        raise self._refuse(role, name, f"{code!r} cannot be rebuilt from data")
                self._look_for_hidden(_ROLES.get(role, role), values, bool(sources[j]))
        return rules

    def _candidates(self, role: str, values: Array, code: str, is_column: bool) -> Iterator[Rule]:
        member = self._member
        if any(mentions(code, name) for name in self._generated):
            for parts in ([code], code.split(":")):
                try:
                    yield Product([self._factor(part) for part in parts])
                except DataError:
                    continue
        if role != "exog" and member.designs is not None and not is_column:
            for j, column in enumerate(self._problem.exog.T):
                if not differs(column, values).any():
                    yield InDesign(member.designs.recipe, j)
        if not self._generated:
            return
        shift = find_shift("column", values, self._frame[list(self._generated)], member.positions)
        for name, source in shift.sources.items():
            yield Shift(shift.values, {name: source})
        for name, generated in () if is_column else self._generated.items():
            own = self._factor(f"Q({name!r})")
            for other, column in self._known:
                if not differs(column[:50] * generated[:50], values[:50]).any():
                    yield Product([own, self._factor(f"Q({other!r})")])
            yield Product([own], member.on_all_rows(1.0 * (values != 0), len(self._frame), np.nan))

    def _factor(self, code: str) -> Factor:
        factor = Factor(code, self._frame.columns, self._namespace)
        factor.learn(lambda: iter([self._member.own_rows(self._frame)]))
        return factor

    def _reproduces(self, rule: Rule, values: Array) -> bool:
        try:
            return not differs(self._member.own_rows(rule.column(self._frame)), values).any()
        except MestError:
            return False

    # What cannot be followed

    def _is_raw(self, name: Hashable) -> bool:
        """Whether a column is one of those that the generated ones are made from."""
        if name in self._generated or not self._generated:
            return False
        if any(state.member.reads(name) for state in self._state.earlier.values()):
            return True
        without = self._state.earlier.data.drop(columns=name)
        return any(
            record_input(self._state, repr(generated)).replay(without) is None
            for generated in self._generated
        )

    def _made_from(self, values: Array, is_column: bool, by_arm: bool = False) -> str | None:
        """The generated column that `values` were evidently worked out from, if any."""
        known = [(name, column[:2000]) for name, column in self._known]
        values = values[:2000]
        parts = [np.ones(len(values), dtype=bool), values != 0]
        if by_arm:
            parts += [c == arm for _, c in known if np.isin(c, (0, 1)).all() for arm in (0, 1)]
        for name, generated in self._generated.items():
            generated = generated[:2000]
            for rows in parts:
                if is_function_of(values[rows], generated[rows]) and not any(
                    is_function_of(values[rows], column[rows]) and self._is_raw(other)
                    for other, column in known
                ):
                    return name
            others = [pair for pair in known if pair[0] != name]
            rests = (values + generated, values - generated, values / generated)
            is_open = not is_column and np.ptp(generated) > 0
            if is_open and any(matching_columns(rest, others) for rest in rests):
                return name
        return None

    def _look_for_hidden(
        self, what: str, values: Array, is_column: bool, remedy: str | None = None
    ) -> None:
        if name := self._made_from(values, is_column, by_arm=what == "weights"):
            advice = remedy or "depends(columns=) as a column of its own, under any new name"
            self._lost.append(
                f"The {what} of model {self._member.name!r} seems to be worked out from {name!r}, "
                f"in a way that the stack cannot follow. Give its function to {advice}."
            )

    def _refuse_private_copies(self) -> None:
        """A user's class may have worked something out from its arrays when it was made."""
        before, after = self._problem.model, self._state.with_arrays().model
        if isinstance(before, ScoreObs):
            before, after = before.source, after.source
        elif type(before).__module__.startswith("mest."):
            return
        for attribute, value in vars(after).items():
            if value is not vars(before).get(attribute) or attribute.endswith("weights"):
                continue
            for column in _columns(value, self._problem.sample.nobs):
                if name := self._made_from(column, is_column=True):
                    raise DataError(
                        f"Model {self._member.name!r} keeps {name!r} in self.{attribute}, which "
                        "would not follow it. Work that out in its equations, from self.exog or "
                        "self.endog."
                    )

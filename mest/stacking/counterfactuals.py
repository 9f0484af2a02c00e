"""Check that the overrides of a prediction reached the inputs that depend on them."""

import itertools
from collections.abc import Hashable, Iterator

import numpy as np
import pandas as pd

from mest._typing import Array
from mest.data.columns import holds_numbers
from mest.exceptions import DataError, MestError, listing
from mest.stacking.alignment import differs
from mest.stacking.designs import Settings
from mest.stacking.fitted import model_attribute
from mest.stacking.holding import is_residual
from mest.stacking.origins import Origins
from mest.stacking.prediction import Prediction
from mest.stacking.probing import Call, Recording, record_input
from mest.stacking.recipes import ColumnDesign, mentions
from mest.stacking.stale import made_from
from mest.stacking.views import predict
from mest.stacking.world import MemberState, World


class Counterfactual:
    """A prediction that a function asked for, and what its writer may not have meant by it."""

    def __init__(
        self, state: MemberState, call: Call, origins: Origins, codes: Array | None
    ) -> None:
        self._state, self._member, self._origins, self._codes = state, state.member, origins, codes
        self._call, self._who = call, f"Model {state.member.name!r}"
        self._prediction = Prediction(state, "mean", call.table, call.keywords)
        self._changed = self._prediction.changed
        self._settings = state.earlier.settings | self._changed
        self._world = state.earlier.under(self._changed)
        self._inputs = {n: r for n, r in self._prediction.inputs.items() if n not in self._settings}
        self._moved: dict[str, bool] = {}

    def moves(self, role: str) -> bool:
        if role not in self._moved:
            try:
                moved = self._state.input(role, self._world)
                is_same = np.array_equal(moved, self._state.input(role), equal_nan=True)
            except Exception:  # it noticed them, at least
                is_same = False
            self._moved[role] = not is_same
        return self._moved[role]

    def notes(self) -> Iterator[str]:
        """What became of the generated columns, which a reader could not tell otherwise."""
        who = f"When model {self._member.name!r} predicts under overrides"
        for name, role in self._inputs.items() if self._prediction.overrides else ():
            if role not in self._prediction.moving:
                kind = "residual " * (name in self._member.residuals)
                yield f"{who}, each row keeps its {kind}{role}."
            elif role != "offset" and self.moves(role):
                yield f"{who}, {role} is worked out again under them."

    def of_table(self) -> Iterator[str]:
        """For targets only: a function that reproduces a fit's input means what the fit did."""
        prediction, table = self._prediction, self._call.table
        for role in self._member.shifts if prediction.table is not None else ():
            if role not in prediction.given and not prediction.takes(role):
                yield (
                    f"{self._who} has an {role}, which predict(data) leaves out, as the fit's own "
                    f"does. Pass {role}=, or call predict() without a table to keep the fit's."
                )
        for name, role in self._inputs.items():
            is_stale = name in getattr(table, "columns", ()) and role in prediction.moving
            if is_stale and self._changed and self.moves(role):
                yield (
                    f"{self._who} was given a table whose {name!r} does not allow for its other "
                    f"{listing(self._changed)}. Pass those to predict as keywords instead."
                )

    def doubts(self, models: World) -> Iterator[str]:
        """Warnings, also for the predictions that its own functions ask for under the overrides."""
        if not self._settings:
            return
        prediction = self._prediction
        yield from self._unread()
        yield from self._unknown_labels()
        yield from self._held_unasked()
        yield from self._stale_columns()
        yield from self._residual_terms()
        if prediction.overrides and prediction.takes("offset"):
            _refuse_undeclared_offset(self._state, models, prediction.overrides)
        for name, role in self._inputs.items():
            if role in prediction.moving and name not in getattr(self._call.table, "columns", ()):
                recording = record_input(self._state, role, self._world)
                yield from self._unreached(role, recording)
                for call in recording.calls:
                    inner = Counterfactual(self._world[call.name], call, self._origins, self._codes)
                    yield from inner.doubts(self._world)

    def _unread(self) -> Iterator[str]:
        prediction, state = self._prediction, self._state
        for name, values in prediction.overrides.items():
            call = self._call._replace(keywords={name: values})
            alone = Counterfactual(state, call, self._origins, self._codes)
            moves = self.moves if len(prediction.overrides) == 1 else alone.moves
            if prediction.reads(name) or any(map(moves, prediction.moving)):
                continue
            if not prediction.moving or self._differs(name):
                yield (
                    f"{self._who} never reads {name!r}, so setting it changes nothing. If its "
                    "terms were worked out from that column beforehand, write them in the formula."
                )

    def _differs(self, name: Hashable) -> bool:
        rows, values = self._origins.rows, np.asarray(self._settings[name])
        known = self._prediction.frame[name].take(rows).to_numpy(object, na_value=None)
        values = values[rows] if values.ndim else values
        return bool((pd.Series(known) != pd.Series(values, range(len(known)))).any())

    def _unknown_labels(self) -> Iterator[str]:
        """A term such as `I(a == "yes")` takes any other label as a no."""
        for name, values in self._changed.items():
            column = self._prediction.frame[name]
            if holds_numbers(column) or column.dtype.kind in "mM":
                continue
            known = list(column.dropna().unique())
            given = pd.Series(np.ravel(values)).dropna().unique().tolist()
            if unknown := [label for label in given if label not in set(known)][:5]:
                yield (
                    f"{self._who} predicts with {name!r} set to {listing(unknown)}, which no row "
                    f"has. Its labels are {listing(known)}."
                )

    def _is_settled(self, name: str) -> bool:
        return bool(self._member.choice(name)) or name in self._member.residuals

    def _held_unasked(self) -> Iterator[str]:
        for name, role in self._inputs.items():
            is_held = role not in self._prediction.moving
            if is_held and not self._is_settled(name) and self.moves(role):
                yield (
                    f"{self._who} holds {role} as it is while setting {listing(self._settings)}, "
                    "which would change it. That suits a control function, but not a clever "
                    f"covariate. Say which with depends(on_override={{{name!r}: 'hold'}}) or "
                    "'recompute'. A product with a residual belongs in the formula."
                )

    def _stale_columns(self) -> Iterator[str]:
        member, origins, prediction = self._member, self._origins, self._prediction
        # An offset or an array's column may match several of the data's, and follows any of them.
        recipe = None if member.designs is None else member.designs.recipe
        twins = [*recipe.sources] if isinstance(recipe, ColumnDesign) else []
        twins += [
            [n for n in shift.sources if n in self._settings or not member.has_regressor(n)]
            for shift in member.shifts.values()
        ]
        reached = [name for names in twins if self._settings.keys() & names for name in names]
        left = {
            name: values
            for name, values in origins.columns.items()
            if prediction.reads(name) and name not in (*self._settings, *member.generated, *reached)
        }
        # A function that reads a stored copy of the column does not move either.
        left |= {
            name: self._state.input(role)[origins.rows]
            for name, role in self._inputs.items()
            if not (self._is_settled(name) or self.moves(role))
        }
        for cause in self._settings if left else ():
            if cause in origins.table.columns and self._differs(cause):
                key = (member.name, cause, *left)
                if key not in origins.searched:
                    table = np.column_stack(list(left.values()))
                    origins.searched[key] = made_from(cause, table, member, origins)
                for name in itertools.compress(left, origins.searched[key]):
                    yield (
                        f"{self._who} holds {name!r}, which seems to be worked out from {cause!r}, "
                        "but setting that does not reach it. Write it in the formula, give "
                        f"depends(columns=) a function that reads {cause!r}, or set it too."
                    )

    def _residual_terms(self) -> Iterator[str]:
        """In `y ~ a + I(a - e)`, setting a moves what was meant to control for it."""
        member, state = self._member, self._state
        unsaid = [name for name in self._inputs if not member.choice(name)]
        terms, n = member.problem.exog_names or [], len(state.earlier.index)
        for cause in self._settings if member.designs is not None and unsaid else ():
            holders = [(j, term) for j, term in enumerate(terms) if mentions(term, cause)]
            for j, term in holders if len(holders) > 1 else ():
                if not any(mentions(term, name) for name in unsaid):
                    continue
                values = member.on_all_rows(state.with_arrays().exog[:, j], n, np.nan)
                if any(is_residual(values, first) for first in state.earlier.factual.values()):
                    yield (
                        f"{self._who} has the residual {term} as a term, which setting {cause!r} "
                        "moves. If it is a control function, give it to depends(columns=) as a "
                        "column of its own. Otherwise pass on_override='recompute'."
                    )

    def _unreached(self, role: str, recording: Recording) -> Iterator[str]:
        """Raise if a function is shown to miss the overrides, and say if it may."""
        who, world = self._member.who(role), self._world
        for call in recording.calls:
            for name in self._changed if isinstance(call.table, pd.DataFrame) else ():
                if _is_stale(call.table, name, world) and world[call.name].member.reads(name):
                    raise DataError(
                        f"{who} predicts for a table of its own, which setting {name!r} does not "
                        "reach. Use the data that it is passed."
                    )
        reordered = recording.reordered(self._codes)
        if reordered is not None and differs(reordered[1], recording.result[reordered[0]]).any():
            yield (
                f"{who} takes rows from elsewhere than its data, which setting "
                f"{listing(self._settings)} cannot reach. Use the data that it is passed."
            )


def _refuse_undeclared_offset(state: MemberState, models: World, overrides: Settings) -> None:
    """An offset that is another model's prediction stays behind unless `depends` says so."""
    member = state.member
    offset = model_attribute(member.problem, "offset")
    if offset is None or "offset" in member.functions:
        return
    if any(map(member.shifts["offset"].reads, (*member.generated, *overrides))):
        return
    for other in models.values():
        designs = other.member.designs
        names = [name for name in overrides if designs is not None and designs.recipe.reads(name)]
        if other is state or not names:
            continue
        try:
            predictor = member.own_rows(predict(other.as_fitted(), "linear"))
        except MestError:
            continue
        if predictor.shape == offset.shape and not differs(predictor, offset).any():
            raise DataError(
                f"The offset of model {member.name!r} is the prediction of model "
                f"{other.member.name!r}, but setting {listing(names)} does not reach it. Give its "
                "function to depends(offset=)."
            )


def _is_stale(table: pd.DataFrame, name: Hashable, world: World) -> bool:
    if name not in table.columns or name not in world.data.columns:
        return False
    factual = world.factual.data[name]
    return table[name].equals(factual) and not world.data[name].equals(factual)

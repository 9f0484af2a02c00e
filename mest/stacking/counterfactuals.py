"""Check that the overrides of a prediction reached the inputs that depend on them."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from mest._typing import Array
from mest.exceptions import DataError, MestError, listing
from mest.stacking.alignment import differs
from mest.stacking.probing import record_input
from mest.stacking.views import Models, ModelView


def refuse_undeclared_offset(view: ModelView, models: Models, overrides: dict[str, Any]) -> None:
    """An offset that is another model's prediction stays behind unless `depends` says so."""
    member = view._member
    offset = getattr(member.model, "offset", None)
    if offset is None or "offset" in member.functions or member.kept is None:
        return
    if any(map(member.shifts["offset"].reads, (*member.generated, *overrides))):
        return
    for other in models.values():
        designs = other._member.designs
        names = [name for name in overrides if designs is not None and designs.recipe.reads(name)]
        if other is view or not names or other._member.start is None:
            continue
        as_fitted = ModelView(other._member, other._member.start, other._earlier)
        try:
            predictor = member.own_rows(as_fitted.linear_predictor())
        except MestError:
            continue
        if predictor.shape == offset.shape and not differs(predictor, offset).any():
            raise DataError(
                f"The offset of model {member.name!r} is the prediction of model "
                f"{other._member.name!r}, but setting {listing(names)} does not reach it. Give its "
                "function to depends(offset=)."
            )


def unreached(
    view: ModelView, roles: list[str], overrides: dict[str, Any], codes: Array | None
) -> Iterator[str]:
    """Raise if one of the functions is shown to miss the overrides, and say if it may."""
    member, earlier = view._member, view._earlier
    world = earlier.under(overrides)
    for role in roles:
        who = f"The function for {role} of model {member.name!r}"
        recording = record_input(view, role, world)
        for call in recording.calls:
            for name in overrides if isinstance(call.table, pd.DataFrame) else ():
                if _is_stale(call.table, name, world) and world[call.name]._member.reads(name):
                    raise DataError(
                        f"{who} predicts for a table of its own, which setting {name!r} does not "
                        "reach. Use the data that it is passed."
                    )
        if not np.array_equal(recording.result, view._input(role), equal_nan=True):
            for kept in member.kept or ():
                if role != "offset" and recording.reads & record_input(view, repr(kept)).reads:
                    raise DataError(
                        f"{who} moves with {listing(overrides)}, though the residual {kept!r} of "
                        f"the same model stays. Write it as a term of the formula, or set {role} "
                        "in predict too."
                    )
        reordered = recording.reordered(codes)
        if reordered is not None and differs(reordered[1], recording.result[reordered[0]]).any():
            yield (
                f"{who} takes rows from elsewhere than its data, which setting "
                f"{listing(overrides)} cannot reach. Use the data that it is passed."
            )


def _is_stale(table: pd.DataFrame, name: Any, world: Models) -> bool:
    if name not in table.columns or name not in world.data.columns:
        return False
    factual = world.factual.data[name]
    return table[name].equals(factual) and not world.data[name].equals(factual)

"""The outcome and treatment formulas of a causal estimator, and the arrays that they give."""

from typing import Any

import pandas as pd

from mest._typing import Raw
from mest.data.design import ACROSS_ROWS, looks_across_rows
from mest.data.formula import FormulaData, Terms, parse, used_frame
from mest.exceptions import DataError, listing


def _split(text: Raw, data: Raw, role: str, is_modelled: bool) -> tuple[Terms, Terms]:
    if not isinstance(text, str):
        raise DataError(f"{role} must be a formula or a column name, not {type(text).__name__}.")
    if "~" in text:
        left, right = parse(text)
    elif is_modelled:
        raise DataError(
            f"This estimator models the {role}, so it needs a formula, such as '{text} ~ x'."
        )
    else:
        is_awkward = not text.isidentifier() and text in list(getattr(data, "columns", data))
        left, right = [[f"Q({text!r})" if is_awkward else text]], []
    if len(left) != 1 or len(left[0]) != 1:
        raise DataError(f"The {role} formula needs one variable on the left of '~'.")
    return left, right


def causal_sides(
    outcome: Raw, treatment: Raw, data: Raw, models_outcome: bool, models_treatment: bool
) -> tuple[dict[str, Terms], dict[str, Terms]]:
    endog, exog = _split(outcome, data, "outcome", models_outcome)
    arm, covariates = _split(treatment, data, "treatment", models_treatment)
    designs = {"arms": [[f"C({arm[0][0]})"]]}
    if models_outcome:
        designs["exog"] = exog
    if models_treatment:
        designs["treatment_exog"] = covariates
    return {"endog": endog}, designs


def causal_tables(built: FormulaData, treated: Raw) -> tuple[dict[str, Raw], str]:
    """The constructor's arrays, and a description of the two arms."""
    ((code, levels),) = built.designs["arms"].levels.items()
    name, variables = code[2:-1], built.designs["arms"].variables
    if len(levels) != 2:
        raise DataError(
            f"The treatment {name!r} must have two values, but has {len(levels):,}: "
            f"{listing(levels)}."
        )
    if treated is None and set(levels) != {0, 1}:
        raise DataError(
            f"The treatment {name!r} has the values {listing(levels)}. Name the treated one with "
            "treated=."
        )
    if treated is not None and treated not in levels:
        raise DataError(
            f"treated={treated!r} is not a value of {name!r}, which has {listing(levels)}."
        )
    arm = levels.index(1 if treated is None else treated)
    arrays: dict[str, Any] = {role: table for role, table in built.tables.items() if role != "arms"}
    arrays["treatment"] = built.tables["arms"].iloc[:, arm].rename(name)
    ordered = [levels[1 - arm], levels[arm]]
    propensity, outcome = (built.designs.get(role) for role in ("treatment_exog", "exog"))
    is_column = len(variables) == 1 and name in (
        variables[0],
        f"Q({variables[0]!r})",
        f'Q("{variables[0]}")',
    )
    if propensity is not None and is_column and variables[0] in propensity.variables:
        raise DataError(f"The treatment {name!r} is on both sides of its own formula.")
    if outcome is not None and set(variables) & set(outcome.variables):
        if not is_column:
            raise DataError(
                f"The outcome formula holds part of the treatment {name!r}. Make the treatment a "
                "column."
            )
        frame = used_frame(built.rows)[outcome.variables]
        if looks_across_rows(outcome, frame, arrays["exog"].to_numpy()):
            raise DataError(f"The treatment cannot be set, because {ACROSS_ROWS}")
        for role, level in zip(("exog0", "exog1"), ordered):
            changed = frame.copy(deep=False)
            changed[variables[0]] = pd.Series(
                [level] * len(frame), frame.index, frame[variables[0]].dtype
            ).array
            arrays[role] = outcome.matrix(changed)
    return arrays, f"{name}: {ordered[1]} against {ordered[0]}"

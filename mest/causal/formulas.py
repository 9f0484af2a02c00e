"""The outcome and treatment formulas of a causal estimator, and the arrays that they give."""

from typing import Any

import numpy as np
import pandas as pd

from mest._typing import Raw
from mest.causal.arms import choose_arms, is_binary, refuse_absent, refuse_dose
from mest.data.design import ACROSS_ROWS, Coding, looks_across_rows
from mest.data.formula import FormulaData, Terms, parse, used_frame
from mest.exceptions import DataError
from mest.weighting.arms import formula_arms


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
        columns: Raw = getattr(data, "columns", data)
        is_awkward = not text.isidentifier() and text in list(columns)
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


def vet_levels(code: str, codings: dict[str, Coding]) -> None:
    """The dummies of a dose could fill the memory. Whether it is categorical is seen later."""
    refuse_dose(code[2:-1], codings[code].levels or [], is_categorical=True)


def causal_tables(built: FormulaData, treated: Raw, reference: Raw) -> tuple[dict[str, Raw], str]:
    """The constructor's arguments, and a description of the arms."""
    ((code, levels),) = built.designs["arms"].levels.items()
    name, variables = code[2:-1], built.designs["arms"].variables
    spellings = ("{}", "Q({!r})", 'Q("{}")', "C({})")
    is_column = len(variables) == 1 and any(name == s.format(variables[0]) for s in spellings)
    assert built.rows.frame is not None
    is_categorical = is_column and built.rows.frame[variables[0]].dtype == "category"
    refuse_dose(name, levels, is_categorical)
    if not is_binary(levels, treated, reference):
        refuse_absent(formula_arms(built).cat.categories, levels)
    arms = choose_arms(name, levels, treated, reference)
    arrays: dict[str, Any] = {role: table for role, table in built.tables.items() if role != "arms"}
    marks = built.tables["arms"]
    if len(levels) == 2:
        arrays["treatment"] = marks.iloc[:, levels.index(arms.levels[1])].rename(name)
    else:
        codes, categories = (
            np.argmax(marks.to_numpy(), axis=1),
            pd.Index(levels, tupleize_cols=False),
        )
        labels = pd.Series(pd.Categorical.from_codes(codes, categories), marks.index, name=name)
        arrays |= {"treatment": labels, "treated": treated, "reference": levels[arms.reference]}
    propensity, outcome = (built.designs.get(role) for role in ("treatment_exog", "exog"))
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
        designs = {}
        for level in arms.levels:
            changed = frame.copy(deep=False)
            changed[variables[0]] = pd.Series(
                [level] * len(frame), frame.index, frame[variables[0]].dtype
            ).array
            designs[level] = outcome.matrix(changed)
        if len(levels) == 2:
            arrays["exog0"], arrays["exog1"] = designs.values()
        else:
            arrays["exog_arms"] = designs
    return arrays, f"{name}: {arms.description}"

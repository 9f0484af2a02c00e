"""The stratum that a setting of `at` puts every row in, by name or through a column."""

from collections.abc import Hashable
from typing import cast

import numpy as np
import pandas as pd

from mest._typing import Array
from mest.exceptions import DataError, listing, warn
from mest.inference.margins.covariates import Covariates
from mest.inference.margins.settings import Setting
from mest.models.survival.cox_problem import CoxProblem


def _column(observed: Covariates, variable: Hashable) -> pd.Series:
    if observed.frame is None:
        return pd.Series(observed.numbers(variable))
    return observed.frame[variable].reset_index(drop=True)


def _name(cox: CoxProblem, observed: Covariates, variable: Hashable) -> Hashable:
    names = cox.exog_names or []
    return variable if observed.frame is not None else names[cast(int, variable)]


def _by_stratum(column: pd.Series, codes: Array) -> pd.Series | None:
    """Each stratum's value of a column, if the strata determine it."""
    values, firsts = pd.factorize(column)[0], np.unique(codes, return_index=True)[1]
    is_determined = len(firsts) > 1 and (values == values[firsts][codes]).all()
    return column.iloc[firsts].reset_index(drop=True) if is_determined else None


def stratum_under(cox: CoxProblem, observed: Covariates, setting: Setting) -> int | None:
    """Its code, or None if each row keeps its own."""
    if cox.strata is None:
        return None
    (codes, labels), (variables, extras) = cox.strata, setting
    if "strata" in extras:
        if extras["strata"] not in (known := labels.tolist()):
            raise DataError(
                f"at sets the stratum to {listing([extras['strata']])}, which has no rows and "
                f"so no baseline hazard. The strata are {listing(labels)}."
            )
        return known.index(extras["strata"])
    found = {v: _by_stratum(_column(observed, v), codes) for v in variables}
    if not (tied := {v: own for v, own in found.items() if own is not None}):
        return None
    names = listing(_name(cox, observed, v) for v in tied)
    if pd.DataFrame(tied).duplicated().any():
        raise DataError(
            f"at sets {names}, which the strata determine, but several strata share a value, so "
            "it does not say which baseline hazard to use. Set the stratum too, as in "
            f"at={{..., 'strata': {listing(labels[:1])}}}, or use by= in place of at=."
        )
    matches = np.all([(own == variables[v]).to_numpy(bool) for v, own in tied.items()], axis=0)
    if not matches.any():
        raise DataError(
            f"at sets {names}, which the strata determine, to "
            f"{listing(variables[v] for v in tied)}. No stratum has that, so it has no baseline "
            "hazard. Choose values that occur in the data."
        )
    return int(matches.argmax())


def notes_on_strata(cox: CoxProblem, observed: Covariates, setting: Setting) -> list[str]:
    """If `at` moves a column without the strata that seem made from it, or the reverse."""
    if cox.strata is None or len(cox.strata[1]) < 2:
        return []
    (codes, labels), (variables, extras) = cox.strata, setting
    notes = []
    if "strata" in extras:
        for variable in observed.design.variables if observed.design is not None else ():
            own = _by_stratum(_column(observed, variable), codes)
            if variable not in variables and own is not None and own.is_unique:
                notes.append(
                    f"at sets the stratum but not {variable!r}, which names the same rows, so "
                    f"only the baseline hazard changes. To change both, set {variable!r}."
                )
    elif stratum_under(cox, observed, setting) is None:
        for variable in variables:
            if _gives_strata(_column(observed, variable), codes, len(labels)):
                notes.append(
                    f"The strata seem to be made from {_name(cox, observed, variable)!r}, which at "
                    "sets, but each row keeps its own baseline hazard. To change that too, set "
                    "'strata' in at."
                )
    for note in notes:
        warn(note)
    return notes


def _gives_strata(column: pd.Series, codes: Array, count: int) -> bool:
    """Distinct values determine anything, so they must repeat, or the strata be their ranges."""
    values, distinct = pd.factorize(column, sort=True)
    of_value = np.zeros(len(distinct), dtype=int)
    of_value[values] = codes
    if (of_value[values] != codes).any():
        return False
    return 2 * len(distinct) <= len(codes) or int(np.count_nonzero(np.diff(of_value))) < count

"""Read `at=`: the values that columns are set to, in every combination."""

import itertools
from collections.abc import Hashable, Iterable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from mest._typing import Raw
from mest.data.columns import holds_booleans, holds_numbers, holds_times, sorted_labels
from mest.exceptions import DataError, did_you_mean, listing
from mest.fitting.contract import Problem
from mest.inference.margins.covariates import Covariates
from mest.inference.margins.labels import assignments, texts

# Values for variables, and for arrays such as the offset.
Setting = tuple[dict[Hashable, Raw], dict[str, Raw]]


class Settings(NamedTuple):
    """Every combination of the values.

    Attributes:
        table: A row for `each`, under the user's names.
        continuous: Its columns between whose values the model has others.
    """

    each: list[Setting]
    table: pd.DataFrame
    continuous: list[Hashable]
    notes: list[str]


UNSET = Settings([({}, {})], pd.DataFrame(index=[0]), [], [])


class _Target(NamedTuple):
    """What a key of `at` sets. Each array comes with whether it is the column's logarithm."""

    variables: list[Hashable]
    extras: dict[str, bool]
    observed: pd.Series


def _targets(problem: Problem, covariates: Covariates) -> dict[Hashable, _Target]:
    rows, found = problem.sample.rows, dict[Hashable, _Target]()
    arrays = {name: values for name, values in covariates.extras.items() if values is not None}
    for name, values in arrays.items():
        found[name] = _Target([], {name: False}, pd.Series(np.ravel(values)))
    variables: dict[Hashable, _Target]
    if covariates.design is None:
        names = problem.exog_names or []
        variables = {
            name: _Target([j], {}, pd.Series(covariates.exog[:, j]))
            for j, name in enumerate(names)
            if names.count(name) == 1
        }
    else:
        variables = {v: _Target([v], {}, covariates.frame[v]) for v in covariates.design.variables}
    for name, (column, is_logged) in problem.source.columns_of(rows, arrays).items():
        if name in arrays:
            target = variables.get(column) or _Target([], {}, rows.select(column, name))
            variables[column] = target._replace(extras={**target.extras, name: is_logged})
    return found | variables


def _unused(problem: Problem, key: Hashable, usable: list[Hashable]) -> DataError:
    frame, known = problem.sample.rows.frame, problem.source.design
    if key in (problem.source.names.get("endog") or ()):
        cause = "it is the outcome."
    elif frame is not None and key in frame.columns:
        cause = (
            "the model's predictions do not use that column. Put it in the formula, or to average "
            "within its levels use by=."
        )
    elif known is not None and key in {*known.column_names, *known.factors}:
        cause = "it is a term of the formula. Set the columns of the data that it is made from."
    elif (problem.exog_names or []).count(key) > 1:  # type: ignore[arg-type]
        cause = "several columns have that name."
    else:
        cause = f"the model has no such column.{did_you_mean(key, usable)}"
    return DataError(f"at cannot set {key!r}: {cause} It can set {listing(usable, 20) or 'none'}.")


def _listed(given: Raw, key: Hashable, problem: Problem) -> list[Raw]:
    rows = problem.sample.rows
    if isinstance(given, str | bytes) or not isinstance(given, Iterable):
        return [given]
    is_column = isinstance(given, pd.Series) and any(
        map(given.index.equals, (rows.source, rows.index))
    )
    if is_column or isinstance(given, Mapping | pd.DataFrame) or getattr(given, "ndim", 1) > 1:
        raise DataError(
            f"at[{key!r}] must be a value or a list of them, each of which is given to every row. "
            "For values that differ between rows, write the average as the target of a stack."
        )
    if isinstance(given, np.ndarray):
        given = given.ravel()
    if not (values := sorted_labels(given) if isinstance(given, set) else list(given)):
        raise DataError(f"at[{key!r}] is empty. Give it a value, or leave it out.")
    return values


def _as_time(value: Raw, observed: pd.Series) -> Raw:
    if isinstance(value, int | float | np.number) and not isinstance(value, np.timedelta64):
        raise TypeError
    if observed.dtype != object:
        return pd.Series([value]).astype(observed.dtype).iloc[0]
    if isinstance(value, kind := type(observed.iloc[0])):
        return value
    return kind.fromisoformat(value)


def _like(value: Raw, observed: pd.Series, key: Hashable) -> Raw:
    """The value as the column would hold it."""
    refusal = f"at cannot set {key!r} to {listing([value])}"
    if np.ndim(value) or pd.isna(value):
        raise DataError(f"{refusal}. Give single values, none of them missing.")
    is_number = isinstance(value, int | float | np.number | np.bool_) and not np.iscomplexobj(value)
    if holds_times(observed):
        try:
            return _as_time(value, observed)
        except (TypeError, ValueError, AttributeError):
            raise DataError(f"{refusal}: it holds times, such as {observed.iloc[0]}.") from None
    if holds_booleans(observed):
        if not (is_number and value in (0, 1)):
            raise DataError(f"{refusal}: it holds True and False.")
        return bool(value)
    if holds_numbers(observed):
        if not (is_number and np.isfinite(value)):
            raise DataError(f"{refusal}: it holds finite numbers.")
        is_whole = observed.dtype.kind in "iu" and float(value).is_integer()
        return int(value) if is_whole else float(value)
    # A term such as f == "a" would take a mistyped label for one of the others.
    levels = sorted_labels(set(observed.dropna()))
    if value not in levels:
        raise DataError(
            f"{refusal}, which is in none of the model's rows.{did_you_mean(value, levels)} Its "
            f"levels are {listing(levels)}."
        )
    return levels[levels.index(value)]


def _setting(targets: list[_Target], values: tuple[Raw, ...]) -> Setting:
    variables, extras = dict[Hashable, Raw](), dict[str, Raw]()
    for target, value in zip(targets, values):
        variables |= dict.fromkeys(target.variables, value)
        for name, is_logged in target.extras.items():
            if name in extras:
                raise DataError(f"at sets the {name} twice, by that name and by its column's.")
            with np.errstate(all="ignore"):
                extras[name] = np.log(value) if is_logged else value
    return variables, extras


def _check_defined(covariates: Covariates, setting: Setting, label: str) -> None:
    variables, extras = setting
    try:
        positions, columns = (
            covariates.columns_at(variables) if variables else ([], np.zeros((1, 0)))
        )
    except DataError as error:
        raise DataError(f"The model has no prediction at {label}. {error}") from error
    names = [] if covariates.design is None else covariates.design.column_names
    undefined = [names[positions[j]] for j in np.unique(np.nonzero(~np.isfinite(columns))[1])]
    undefined += [n for n, v in extras.items() if isinstance(v, float) and not np.isfinite(v)]
    if undefined:
        raise DataError(
            f"The model has no prediction at {label}, where {listing(undefined, 3)} is not finite."
        )


def read_settings(at: Raw, problem: Problem, covariates: Covariates) -> Settings:
    if problem.exog is None:
        raise DataError("at needs a model with exog, whose columns it sets.")
    known, names = _targets(problem, covariates), problem.exog_names or []
    targets, columns, continuous, notes = [], {}, [], []
    for key, given in at.items():
        # As in statsmodels' atexog, the columns of an array go by position too.
        is_position = covariates.design is None and type(key) is int and 0 <= key < len(names)
        key = names[key] if is_position else key
        if key not in known:
            raise _unused(problem, key, list(known))
        if key in columns:
            raise DataError(f"at sets {key!r} twice, by name and by position.")
        observed = known[key].observed
        values = [_like(value, observed, key) for value in _listed(given, key, problem)]
        if len(set(values)) < len(values):
            raise DataError(f"at[{key!r}] has a value twice: {listing(values)}.")
        targets.append(known[key])
        columns[key] = values
        is_ordered = holds_numbers(observed) or holds_times(observed)
        if is_ordered and not covariates.categorical_factors(key):
            continuous += [key] * (not holds_numbers(observed) or not observed.isin((0, 1)).all())
            low, high = observed.min(), observed.max()
            if known[key].variables and not all(low <= value <= high for value in values):
                ends = " to ".join(texts(list(dict.fromkeys((low, high)))))
                notes.append(f"{key!r} is set outside the range of the data, {ends}.")
    combinations = list(itertools.product(*columns.values()))
    table = pd.DataFrame(combinations, columns=pd.Index(list(columns), tupleize_cols=False))
    each = [_setting(targets, values) for values in combinations]
    for setting, label in zip(each, assignments(table)):
        _check_defined(covariates, setting, label)
    return Settings(each, table, continuous, notes)

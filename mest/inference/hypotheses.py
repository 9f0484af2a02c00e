"""Tests of linear hypotheses, returned as statsmodels' own result objects."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from mest._typing import Array, Raw
from mest.exceptions import DataError, IdentificationError, MestError, did_you_mean, listing, warn
from mest.inference import withholding
from mest.inference.imputations import Imputations
from mest.inference.inference import Inference
from mest.solvers.linear import invert, standardised

if TYPE_CHECKING:
    from statsmodels.stats.contrast import ContrastResults, WaldTestResults


class JTest(NamedTuple):
    """Hansen's J, its degrees of freedom and its p-value."""

    statistic: float
    df: int
    pvalue: float


def design_df(inference: Inference, contrasts: Array) -> float:
    """For tests that are chi-squared, except under a survey design. `contrasts` are reported."""
    is_by_design = inference.covariance.design is not None and inference.use_t
    return float(inference.df_of(contrasts).min()) if is_by_design else np.inf


def tail_area(statistic: float, q: int, df: float) -> float:
    """By chi-squared, or for finite `df` by the adjusted F, which is NaN if they are too few."""
    if np.isinf(df):
        return float(special.chdtrc(q, statistic))
    left = df - q + 1
    return float(special.fdtrc(q, left, statistic * left / (df * q))) if left > 0 else np.nan


def jtest(inference: Inference) -> JTest:
    if "jtest" not in (details := inference.estimate.details):
        raise MestError("jtest needs a GMM fit with more equations than parameters.")
    statistic, q, _ = details["jtest"]
    df = design_df(inference, np.eye(len(inference.names)))
    return JTest(statistic, q, tail_area(statistic, q, df))


def parse_constraints(r_matrix: Raw, names: list[str]) -> tuple[Array, Array]:
    """R and q of the hypothesis R θ = q, from strings, a matrix, a dict or a pair (R, q)."""
    import patsy

    if isinstance(r_matrix, pd.Series | pd.DataFrame):
        table = r_matrix.to_frame().T if r_matrix.ndim == 1 else r_matrix
        if set(table.columns) <= set(names):
            table = table.reindex(columns=names, fill_value=0)
        r_matrix = table.to_numpy(dtype=float)
    try:
        constraint = patsy.DesignInfo(names).linear_constraint(r_matrix)
    except (patsy.PatsyError, ValueError, TypeError) as error:
        text = r_matrix if isinstance(r_matrix, list) else [r_matrix]
        words = [
            w for t in text if isinstance(t, str) for w in re.findall(r"[^\W\d][\w.:\[\]]*", t)
        ]
        hint = next((did_you_mean(word, names) for word in words if word not in names), "")
        raise DataError(
            f"Could not read the hypothesis: {error}\n{hint} The parameters are "
            f"{listing(names, 20)}."
        ) from error
    return constraint.coefs, constraint.constants[:, 0]


def t_test(inference: Inference, r_matrix: Raw, use_t: bool | None) -> ContrastResults:
    from statsmodels.stats.contrast import ContrastResults

    matrix, constants = parse_constraints(r_matrix, inference.names)
    effect = matrix @ inference.params
    errors = inference.errors_of(matrix)
    with np.errstate(divide="ignore", invalid="ignore"):
        statistic = (effect - constants) / errors
    if inference.use_t if use_t is None else use_t:
        df = inference.df_of(matrix)
        denominator = float(df[0]) if (df == df[0]).all() else df
        return ContrastResults(effect=effect, t=statistic, sd=errors, df_denom=denominator)
    return ContrastResults(effect=effect, statistic=statistic, sd=errors, distribution="norm")


def _length(distance: Array, covariance: Array) -> float:
    if np.isnan(covariance).any():
        return np.nan
    correlation, scales = standardised(covariance)
    return float(distance / scales @ invert(correlation).matrix @ (distance / scales))


def _wald_statistic(inference: Inference, matrix: Array, distance: Array) -> float:
    """NaN if a row has no standard error."""
    if np.isnan(inference.errors_of(matrix, warns=False)).any():
        return np.nan
    covariance = withholding.covariance_of(inference, matrix)
    available = withholding.testable_rank(inference, matrix, covariance)
    if available < len(matrix):
        raise IdentificationError(
            f"The hypothesis has {len(matrix)} constraints, but their covariance has rank "
            f"{available}. Some are redundant, or there are too few units or clusters to test so "
            "many at once."
        )
    if isinstance(degrees := inference.covariance.degrees, Imputations):
        covariance = degrees.joint_covariance(inference.fitted_contrasts(matrix))
    return _length(distance, covariance)


def _as_f(
    inference: Inference, matrix: Array, distance: Array, statistic: float
) -> tuple[float, float]:
    """F and its denominator degrees of freedom; NaN if too few are left for so many rows."""
    q, degrees = len(matrix), inference.covariance.degrees
    if np.isnan(statistic):
        return np.nan, np.nan
    if isinstance(degrees, Imputations):
        return degrees.f_test(inference.fitted_contrasts(matrix), statistic)
    if degrees is None or q == 1:
        return statistic / q, float(inference.df_of(matrix).min())
    if (benchmark := inference.covariance.benchmark) is not None:
        # Fay and Graubard allow for each equation's own leverage, which is too little for several.
        fitted = inference.fitted_contrasts(matrix)
        statistic = np.fmin(statistic, _length(distance, fitted @ benchmark @ fitted.T))
    # Hotelling's T², for a covariance that is nearly Wishart (Pustejovsky and Tipton 2018).
    wishart = degrees.joint(inference.fitted_contrasts(matrix))
    df = wishart - q + 1
    return (statistic * df / (wishart * q), df) if df > 0 else (np.nan, np.nan)


def wald_test(inference: Inference, r_matrix: Raw, use_f: bool | None) -> ContrastResults:
    from statsmodels.stats.contrast import ContrastResults

    matrix, constants = parse_constraints(r_matrix, inference.names)
    distance, q = matrix @ inference.params - constants, len(matrix)
    statistic = _wald_statistic(inference, matrix, distance)
    inference.errors_of(matrix)  # to warn of errors that are withheld or too small
    if not (inference.use_t if use_f is None else use_f):
        return ContrastResults(statistic=statistic, df_denom=q, distribution="chi2", dist_args=(q,))
    f, df = _as_f(inference, matrix, distance, statistic)
    if np.isnan(f) and not np.isnan(statistic):
        warn(
            f"The units leave no degrees of freedom for a joint test of these {q} constraints, so "
            "it is NaN. Test them one at a time, with t_test."
        )
    return ContrastResults(F=f, df_num=q, df_denom=df)


def wald_test_terms(
    inference: Inference,
    skip_single: bool,
    extra_constraints: Raw,
    combine_terms: Sequence[str] | None,
) -> WaldTestResults:
    from statsmodels.stats.contrast import WaldTestResults

    declared = inference.estimate.details.get("terms", {}) if inference.shows_own else {}
    term_of = {name: term for term, names in declared.items() for name in names}
    columns: dict[str, list[int]] = {}
    for j, name in enumerate(inference.names):
        columns.setdefault(term_of.get(name, name), []).append(j)
    identity = np.eye(len(inference.names))
    terms = {term: identity[chosen] for term, chosen in columns.items()}
    tests = [(name, rows) for name, rows in terms.items() if len(rows) > 1 or not skip_single]
    for part in combine_terms or ():
        matching = [rows for name, rows in terms.items() if part in name]
        if not matching:
            raise DataError(f"No term contains {part!r}.{did_you_mean(part, terms)}")
        tests.append((part, np.vstack(matching)))
    tests += list(extra_constraints or ())
    rows, tested = [], {}
    for name, constraint in tests:
        matrix, constants = parse_constraints(constraint, inference.names)
        distance, q = matrix @ inference.params - constants, len(matrix)
        try:
            statistic = _wald_statistic(inference, matrix, distance)
        except IdentificationError:
            statistic = np.nan
        if inference.use_t:
            f, df = _as_f(inference, matrix, distance, statistic)
            rows.append([f, special.fdtrc(q, df, f), q, df])
        else:
            rows.append([statistic, special.chdtrc(q, statistic), q])
        if not np.isnan(rows[-1][0]):
            tested[name] = matrix
    doubts = withholding.doubts_about_tests(inference, tested)
    if untested := [name for (name, _), row in zip(tests, rows) if np.isnan(row[0])]:
        doubts.append(
            f"The tests of {listing(untested)} are NaN: the data cannot estimate the covariance of "
            "so many constraints, as with a dummy for each cluster."
        )
    if doubts:
        warn(" ".join([*doubts, "The other tests stand."]))
    header = ["statistic", "pvalue", "df_constraint", *["df_denom"] * inference.use_t]
    table = pd.DataFrame(rows, index=[name for name, _ in tests], columns=header)
    return WaldTestResults(None, "F" if inference.use_t else "chi2", None, table=table)

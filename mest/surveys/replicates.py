"""Replicate weights: those that come with a survey, and those that resampling its PSUs gives."""

import numbers

import numpy as np
import pandas as pd

from mest._typing import Array, Raw
from mest.data.columns import as_floats, get_column
from mest.data.rows import Rows
from mest.data.survey import Placement, ReplicateWeights
from mest.exceptions import DataError, check_option, listing, warn
from mest.surveys.calibration import ratios_for
from mest.surveys.reading import refuse_gaps

METHODS = ("brr", "fay", "jk1", "jkn", "sdr", "bootstrap")


def _table(frame: pd.DataFrame, given: Raw) -> tuple[Array, list[str]]:
    if isinstance(given, str) or not hasattr(given, "__len__"):
        raise DataError(
            f"replicates must be a list of column names, not {given!r}. For those that match a "
            "pattern, pass data.filter(regex=...).columns."
        )
    if np.ndim(given) == 2:
        table = pd.DataFrame(Rows(frame.index, frame=frame).select(given, "replicates"))
    else:
        table = pd.DataFrame({name: get_column(frame, name).array for name in given})
        if len(table.columns) < len(given):
            raise DataError("replicates names a column twice.")
    if table.shape[1] < 2:
        raise DataError(f"replicates needs two or more columns, not {table.shape[1]}.")
    values, names = as_floats(table, "replicates"), [str(name) for name in table.columns]
    for name, column in zip(names, values.T):
        refuse_gaps(~np.isfinite(column), f"replicate weight {name!r}", frame.index)
    return values, names


def _check_against(values: Array, weights: Array, index: pd.Index) -> None:
    share = np.median(values.sum(axis=0)) / weights.sum()
    if not 0.4 < share < 2.5:
        raise DataError(
            f"The replicate weights add up to {share:.3g} times the weights. Pass weights=, and "
            "full replicate weights: multiply replicate factors by the weights first."
        )
    if (unweighted := (weights == 0) & values.any(axis=1)).any():
        raise DataError(
            f"Rows {listing(index[unweighted])} have a weight of zero, but replicate weights that "
            "are not. Check that the replicates belong to these weights."
        )


def _scale(method: str, count: int, rho: Raw) -> float:
    if (rho is None) == (method == "fay"):
        raise DataError("method='fay' needs rho, Fay's coefficient, and no other method takes it.")
    if rho is not None and not (isinstance(rho, numbers.Real) and 0 <= float(rho) < 1):
        raise DataError(f"rho must be at least 0 and below 1, not {rho!r}.")
    halves = 1 / (count * (1 - float(rho or 0)) ** 2)
    others = {"jk1": 1 - 1 / count, "jkn": 1.0, "sdr": 4 / count, "bootstrap": 1 / (count - 1)}
    return others.get(method, halves)


def _coefficients(method: str, count: int, rho: Raw, scale: Raw, rscales: Raw) -> Array:
    usual = _scale(method, count, rho)
    if scale is not None and not (isinstance(scale, numbers.Real) and 0 < float(scale) < np.inf):
        raise DataError(f"scale must be a positive number, not {scale!r}.")
    if rscales is None and method == "jkn":
        raise DataError(
            "method='jkn' needs rscales: for each replicate, (n - 1) / n for the n PSUs of the "
            "stratum from which it drops one."
        )
    each = np.ones(1) if rscales is None else np.ravel(as_floats(rscales, "rscales"))
    if len(each) not in (1, count) or not (np.isfinite(each) & (each >= 0)).all() or not each.any():
        raise DataError(
            f"rscales must be one number for each of the {count} replicates, and not negative."
        )
    return float(usual if scale is None else scale) * each * np.ones(count)


def _rank(values: Array) -> int:
    products = values.T @ values
    return int((np.linalg.eigvalsh(products) > 1e-10 * products.diagonal().mean()).sum())


def _check_zeros(values: Array, method: str) -> None:
    """A jackknife leaves a row out once; half samples and a bootstrap do so again and again."""
    count, times = values.shape[1], np.count_nonzero(values == 0) / len(values)
    is_jackknife = method in ("jk1", "jkn")
    if method == "brr" and not times:
        warn(
            "method='brr' is for half samples, but no replicate weight is zero. If these are "
            "Fay's, pass method='fay' and rho, or the standard errors will be too small."
        )
    elif not is_jackknife and count > 4 and 0 < times < 1.05:
        warn(
            f"method={method!r} does not fit these replicates, which leave a row out only once, as "
            "a jackknife does. Pass method='jk1' or 'jkn', or the standard errors will be too "
            "small. If the method is right, give its scale=."
        )
    elif (is_jackknife and times > max(2, count / 5)) or (method == "jk1" and not times):
        warn(
            f"method={method!r} leaves each row out once, but these {count} replicates do so "
            f"{times:.3g} times on average, so the standard errors may be far too large. Check the "
            "survey's documentation for the method. If it is right, give its scale=."
        )


def read_replicates(
    frame: pd.DataFrame, weights: Array, given: Raw, method: Raw, rho: Raw, scale: Raw, rscales: Raw
) -> ReplicateWeights:
    if method is None:
        raise DataError(f"replicates needs the method that made them: one of {listing(METHODS)}.")
    check_option("method", method, METHODS)
    values, names = _table(frame, given)
    coefficients = _coefficients(method, len(names), rho, scale, rscales)
    _check_against(values, weights, frame.index)
    if (df := _rank(values) - 1) < 1:
        raise DataError("The replicate weights are all alike, so they give no variance.")
    if scale is None and (rscales is None or method == "jkn"):
        _check_zeros(values[weights > 0], method)
    return ReplicateWeights(values, names, coefficients, method, df)


def _relative(placement: Placement, weights: Array) -> Array:
    own = placement.weights
    return weights[placement.positions] / np.where(own > 0, own, 1.0)


def given(placement: Placement, r: int) -> Array:
    """What multiplies the weights of a sample's rows in one of the design's own replicates."""
    assert placement.design.replicates is not None
    return _relative(placement, placement.design.replicates.weights[:, r])


def from_psus(placement: Placement, factors: Array) -> Array:
    """What multiplies them when each PSU counts `factors` times, and calibration is done again."""
    design = placement.design
    if not design.calibrations:
        return factors[placement.psus]
    weights = design.calibrations[0].before * factors[design.psus]
    for step in design.calibrations:
        weights = weights * ratios_for(weights, step.exog, step.names, step.totals, step.method)
    return _relative(placement, weights)

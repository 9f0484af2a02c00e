"""From a table's columns to a design: strata, PSUs, weights and sampling fractions."""

import numpy as np
import pandas as pd

from mest._typing import Array, Raw
from mest.data.columns import as_floats, as_labels, factorize
from mest.data.inputs import check_weights
from mest.data.labels import warn_about_near_duplicates
from mest.data.rows import Rows
from mest.data.survey import SurveyDesign
from mest.exceptions import DataError, listing


def _called(role: str, given: Raw) -> str:
    return f"{role}={given!r}" if isinstance(given, str) else role


def refuse_gaps(gaps: Array, what: str, index: pd.Index) -> None:
    if gaps.any():
        raise DataError(
            f"The design's {what} is missing in rows {listing(index[gaps])}. Drop rows that were "
            "not sampled before making the Survey, and give those that do not count a weight of 0."
        )


def numbers(rows: Rows, given: Raw, role: str) -> Array:
    values = as_floats(rows.select(given, role), role)
    values = values[:, 0] if values.shape[1:] == (1,) else values
    if values.ndim != 1:
        raise DataError(f"{role} must be one column, not of shape {values.shape}.")
    refuse_gaps(np.isnan(values), _called(role, given), rows.index)
    return values


def read_weights(rows: Rows, given: Raw) -> Array:
    weights = numbers(rows, given, "weights")
    if np.isinf(weights).any():
        raise DataError(f"weights are infinite in rows {listing(rows.index[np.isinf(weights)])}.")
    check_weights(weights, "weights", rows.index)
    return weights


def read_labels(rows: Rows, given: Raw, role: str) -> pd.Series:
    labels = as_labels(rows.select(given, role), role)
    refuse_gaps(labels.isna().to_numpy(), _called(role, given), rows.index)
    return labels


def coded(labels: pd.Series, role: str) -> tuple[Array, pd.Index]:
    codes, distinct = factorize(labels)
    warn_about_near_duplicates(distinct, role)
    return codes, distinct


def _in_strata(names: pd.Index | None, chosen: Array) -> str:
    if names is None:
        return "the sample, which has no strata"
    return f"{'stratum' if chosen.sum() == 1 else 'strata'} {listing(names[chosen])}"


def sampling_fractions(values: Array, strata: Array, sizes: Array, names: pd.Index | None) -> Array:
    """Each stratum's, from values of `fpc` and the stratum of each."""
    fpc = np.empty(len(sizes))
    fpc[strata] = values
    varies = np.bincount(strata, ~np.isclose(values, fpc[strata], 1e-9, 0), len(sizes)) > 0
    if varies.any():
        raise DataError(
            f"fpc varies within {_in_strata(names, varies)}. It is the stratum's number of PSUs in "
            "the population, or the fraction of them that was sampled."
        )
    if (fpc < 0).any():
        raise DataError(f"fpc is negative in {_in_strata(names, fpc < 0)}.")
    if (fpc <= 1).all():
        return fpc
    if (short := fpc < sizes).any():
        first = int(np.argmax(short))
        raise DataError(
            f"fpc is below the sample size in {_in_strata(names, short)}: {fpc[first]:g} PSUs in "
            f"the population, but {sizes[first]:,} sampled. Give every stratum its number of PSUs, "
            "or every stratum its sampling fraction."
        )
    return sizes / fpc


def check_sizes(design: SurveyDesign, names: pd.Index | None) -> None:
    if not design.population > 0:
        raise DataError("Every weight of the design is zero.")
    if design.replicates is None and design.lonely == "raise":
        # A stratum that was taken whole has no sampling error to estimate.
        lonely = (design.sizes == 1) & (design.fractions < 1)
        if lonely.any() and names is not None:
            raise DataError(
                f"There is only one PSU in {_in_strata(names, lonely)}, which gives no variance. "
                "If the data are a subset, make the Survey of the whole sample and give the subset "
                "to the model. Otherwise merge strata, or pass lonely='adjust' (conservative) or "
                "lonely='certainty' (it adds no variance)."
            )
    if design.df() < 1:
        raise DataError(
            "The design has no degrees of freedom, because no stratum has more than one PSU. Check "
            "psu and strata, or leave strata out."
        )


def read_design(
    frame: pd.DataFrame, weights: Raw, psu: Raw, strata: Raw, fpc: Raw, lonely: str
) -> tuple[SurveyDesign, pd.Index | None]:
    """The design, and the labels of its strata."""
    rows, n = Rows(frame.index, frame=frame), len(frame)
    by_row, names = np.zeros(n, dtype=int), None
    if strata is not None:
        by_row, names = coded(read_labels(rows, strata, "strata"), "strata")
    psus, by_psu = np.arange(n), by_row
    if psu is not None:
        codes, distinct = coded(read_labels(rows, psu, "psu"), "psu")
        psus, pairs = pd.factorize(by_row.astype(np.int64) * len(distinct) + codes, sort=True)
        by_psu = pairs // len(distinct)
    sizes = np.bincount(by_psu)
    fractions = np.zeros(len(sizes))
    if fpc is not None:
        fractions = sampling_fractions(numbers(rows, fpc, "fpc"), by_row, sizes, names)
    if weights is not None:
        values = read_weights(rows, weights)
    elif fpc is None:
        values = np.ones(n)
    elif fractions.all():
        values = 1 / fractions[by_row]
    else:
        raise DataError("A sampling fraction of zero in fpc implies no weights. Pass weights=.")
    is_clustered = psu is not None
    design = SurveyDesign(frame.index, values, psus, by_psu, sizes, fractions, is_clustered, lonely)
    return design, names

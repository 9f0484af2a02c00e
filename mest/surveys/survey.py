"""The design that users make once, and hand to any model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from mest._typing import Raw
from mest.data.columns import as_frame, is_dask
from mest.data.survey import SurveyDesign
from mest.exceptions import DataError, check_option
from mest.surveys.calibration import calibrated
from mest.surveys.directory import read_directory
from mest.surveys.reading import check_sizes, read_design
from mest.surveys.replicates import read_replicates


class Survey:
    """How a sample was drawn. Pass it as `survey=` to any model, or to `stack`.

    Make it of the whole sample. A model of some of its rows then describes a domain, in which the
    PSUs without rows still count. The variance is Σₕ (1 − fₕ) nₕ/(nₕ − 1) Σⱼ (uₕⱼ − ūₕ)(uₕⱼ − ūₕ)ᵀ
    over the PSUs' totals u of the influence, and inference is t on PSUs less strata.

    Args:
        data: A pandas, polars, Arrow or Dask table.
        weights: The sampling weights. This and the next three are column names or arrays. Without
            them, the weights are those that `fpc` implies, or ones.
        psu: The clusters of the first stage, whose labels nest in strata. By default, the rows.
        strata: The strata of the first stage.
        fpc: Each stratum's number of PSUs in the population, or its sampling fraction.
        lonely: For a stratum with one PSU: "raise", "certainty" (it adds no variance) or "adjust"
            (it is compared with the whole sample).
        replicates: The names of the columns of full replicate weights. Every stage is fitted again
            under each, and the variance is scale × Σᵣ rscalesᵣ (θᵣ − θ̂)(θᵣ − θ̂)ᵀ.
        method: How they were made: "brr", "fay", "jk1", "jkn", "sdr" or "bootstrap".
        rho: Fay's coefficient.
        scale: In place of the method's own.
        rscales: A factor for each replicate, which "jkn" needs.

    Raises:
        DataError: If a design value is missing, a weight is negative, a stratum has one PSU, or
            `fpc` varies within a stratum or is below its sample size.
    """

    def __init__(
        self,
        data: Raw,
        *,
        weights: Raw = None,
        psu: Raw = None,
        strata: Raw = None,
        fpc: Raw = None,
        lonely: str = "raise",
        replicates: Raw = None,
        method: str | None = None,
        rho: float | None = None,
        scale: float | None = None,
        rscales: Raw = None,
    ) -> None:
        check_option("lonely", lonely, ("raise", "certainty", "adjust"))
        columns = {"weights": weights, "psu": psu, "strata": strata, "fpc": fpc}
        options = {"method": method, "rho": rho, "scale": scale, "rscales": rscales}
        _check_combination(data, columns, replicates, options)
        self._frame = frame = None if is_dask(data) else as_frame(data)
        if frame is None:
            design, names = read_directory(data, columns, lonely)
        elif not len(frame):
            raise DataError("The data have no rows.")
        else:
            design, names = read_design(frame, weights, psu, strata, fpc, lonely)
            if replicates is not None and design.population > 0:
                found = read_replicates(frame, design.weights, replicates, **options)
                design = replace(design, replicates=found)
        check_sizes(design, names)
        self._design = design

    @property
    def weights(self) -> pd.Series:
        """The weight of each row, after any calibration."""
        index = self._rows("weights").index
        return pd.Series(self._design.weights, index, name="weights", copy=True)

    @property
    def df(self) -> int:
        """PSUs less strata; for replicate weights alone, their rank less one."""
        return self._design.df()

    def calibrate(self, formula: str, totals: Raw, method: str = "linear") -> Survey:
        """A new design whose weights give known population totals, as R's `calibrate` makes it.

        Standard errors allow for the calibration, and each replicate is calibrated too.

        Args:
            formula: The right side of one, such as `"~ sex + age"`.
            totals: The population total of each of its columns, by name. The Intercept's is the
                size of the population.
            method: "linear" multiplies the weights by 1 + xλ, and "raking" by exp(xλ).

        Raises:
            DataError: If no positive weights of that form give the totals.
        """
        other = object.__new__(type(self))
        design = calibrated(self._design, self._rows("calibrate"), formula, totals, method)
        vars(other).update(vars(self), _design=design)
        return other

    def _rows(self, what: str) -> pd.DataFrame:
        if self._frame is None:
            raise DataError(f"{what} is not available for a Survey of a Dask DataFrame.")
        return self._frame

    def __repr__(self) -> str:
        design = self._design
        parts = [f"{len(design.sizes):,} strata", f"{design.sizes.sum():,} PSUs"] * design.has_psus
        if design.replicates is not None:
            parts.append(f"{len(design.replicates.names):,} {design.replicates.method} replicates")
        parts += [
            f"population {design.population:,.0f}",
            *["calibrated"] * bool(design.calibrations),
        ]
        return f"<Survey: {', '.join(parts)}>"


def _check_combination(
    data: Raw, columns: Mapping[str, Raw], replicates: Raw, options: Mapping[str, Raw]
) -> None:
    for role, names in columns.items():
        is_listed = isinstance(names, list | tuple) and len(names) > 0
        if is_listed and all(
            isinstance(n, str) and n in getattr(data, "columns", ()) for n in names
        ):
            raise DataError(
                f"{role} takes one column name. Of several stages give the first, whose PSUs carry "
                "the variance of the later ones."
            )
    if replicates is None:
        if stray := [name for name, value in options.items() if value is not None]:
            raise DataError(f"{stray[0]} is for replicate weights. Name them with replicates=.")
    elif is_dask(data):
        raise DataError("Replicate weights are not available on Dask. Give psu and strata.")
    elif columns["fpc"] is not None:
        raise DataError("fpc does not go with replicates. Put the correction in scale or rscales.")
    elif (
        np.ndim(replicates) == 1
        and isinstance(own := columns["weights"], str)
        and own in list(replicates)
    ):
        raise DataError(f"replicates holds the full weight {own!r}. Leave it out.")


def parts_of(survey: Raw) -> tuple[SurveyDesign, pd.DataFrame | None]:
    """Its design, and unless it is on Dask its table."""
    if not isinstance(survey, Survey):
        raise DataError(f"survey must be a mest.Survey, not {type(survey).__name__}.")
    return survey._design, survey._frame  # noqa: SLF001  (the one way in for the rest of mest)

"""The plain sandwich, its degrees-of-freedom correction, and covariances that a model supplies."""

import numpy as np

from mest._typing import Array
from mest.covariance.components import Sandwich
from mest.covariance.result import Covariance
from mest.covariance.stages import FEW_UNITS, RECOMMENDED, inflated, unit_factors
from mest.exceptions import DataError


def hc0(components: Sandwich) -> Covariance:
    """The empirical sandwich (Huber 1967; Stefanski and Boos 2002)."""
    notes = []
    if components.n_units < FEW_UNITS:
        notes.append(
            f"With only {components.n_units} units the plain sandwich tends to be too small. "
            f"Use {RECOMMENDED}."
        )
    return Covariance(components.sandwich(), "HC0 (sandwich)", notes=notes)


def hc1(components: Sandwich) -> Covariance:
    """The sandwich times m / (m − k) (MacKinnon and White 1985)."""
    stages = components.stages
    has_rows_to_spare = all(stage.nobs > stage.spent for stage in stages)
    remedy = "Use cov_type='cluster'." if has_rows_to_spare else "Use cov_type='HC0'."
    meat = inflated(components.meat, stages, unit_factors(stages, "HC1", remedy))
    return Covariance(components.sandwich(meat), "HC1")


def cr1(components: Sandwich) -> Covariance:
    """The sandwich times m / (m − 1), as in clubSandwich."""
    stages = components.stages
    factors = np.array([stage.n_units / max(stage.n_units - 1, 1) for stage in stages])
    return Covariance(components.sandwich(inflated(components.meat, stages, factors)), "CR1")


def nonrobust(components: Sandwich) -> Covariance:
    """The covariance if the model's variance assumptions hold."""
    return Covariance(components.terms.naive_covariance(), "nonrobust (model-based)", ways=[])


def windmeijer(components: Sandwich, two_step: tuple[Array | None, bool] | None) -> Covariance:
    """Windmeijer (2005). A GMM fit leaves the matrix, and whether its units were independent."""
    if two_step is None:
        raise DataError(
            "cov_type='windmeijer' is for the parameters of a two-step GMM fit: IV's "
            "fit(gmm=True), or a model with overidentified=True. Otherwise use cov_type='HC0'."
        )
    matrix, is_independent = two_step
    if matrix is None or not is_independent:
        raise DataError(
            "Windmeijer's correction needs both steps of GMM, made for the model's own units. Call "
            "fit with cov_type='windmeijer', and for clusters give the model groups=."
        )
    return Covariance(matrix, "Windmeijer (two-step GMM)")

"""Look up a covariance by name, check its options, and check what it returns."""

import functools
import inspect
from collections.abc import Callable, Collection

import numpy as np

from mest._typing import Raw
from mest.covariance import basic, cluster, corrections, hac, survey
from mest.covariance.components import Components, Sandwich
from mest.covariance.definiteness import check_definite
from mest.covariance.refits import RESAMPLING, check_bootstrap
from mest.covariance.result import Covariance
from mest.exceptions import DataError, check_keywords, check_option

CovType = str | Callable[..., Raw]

ESTIMATORS: dict[str, Callable[..., Covariance]] = {
    "HC0": basic.hc0,
    "robust": basic.hc0,
    "CR0": basic.hc0,
    "HC1": basic.hc1,
    "CR1": basic.cr1,
    "HC2": corrections.hc2,
    "kauermann-carroll": corrections.hc2,
    "CR2": corrections.hc2,
    "HC3": corrections.hc3,
    "mancl-derouen": corrections.hc3,
    "bias_reduced": corrections.hc3,
    "CR3": corrections.hc3,
    "fay-graubard": corrections.fay_graubard,
    "cluster": cluster.cluster,
    "HAC": hac.hac,
    "hac-panel": hac.hac_panel,
    "hac-groupsum": hac.hac_groupsum,
    "survey": survey.survey,
    "windmeijer": basic.windmeijer,
    "nonrobust": basic.nonrobust,
    "naive": basic.nonrobust,
}
_BY_FOLDED_NAME = {name.casefold(): func for name, func in ESTIMATORS.items()}

# These sum over pairs with weights that need not give a positive semi-definite matrix.
DEPENDENT_UNITS = (cluster.cluster, hac.hac, hac.hac_panel, hac.hac_groupsum)


class UnknownOption(DataError, TypeError):
    """A keyword that a covariance does not take."""


@functools.cache
def _options(estimator: Callable[..., Covariance]) -> dict[str, bool]:
    """Each option of an estimator, and whether it is required."""
    parameters = inspect.signature(estimator).parameters
    options = {
        name: parameter.default is parameter.empty
        for name, parameter in parameters.items()
        if name not in ("components", "intercepts", "sample", "two_step")
    }
    return {**options, "repair": False} if estimator in DEPENDENT_UNITS else options


def standard_name(cov_type: object) -> str | None:
    """The first of a built-in covariance's names, whichever it was given by."""
    estimator = _BY_FOLDED_NAME.get(str(cov_type).casefold())
    return next((name for name, func in ESTIMATORS.items() if func is estimator), None)


def _check_names(cov_type: CovType, cov_kwds: dict[str, Raw], options: Collection[str]) -> None:
    try:
        check_keywords(f"cov_type={cov_type!r}", cov_kwds, options)
    except TypeError as error:
        advice = " For clusters, give the model groups=." * ("groups" in cov_kwds.keys() - options)
        raise UnknownOption(f"{error} It takes {sorted(options) or 'none'}.{advice}") from None


def check_resampling(name: str, cov_kwds: dict[str, Raw]) -> None:
    _check_names(name, cov_kwds, RESAMPLING[name])
    check_bootstrap(**cov_kwds)


def find_estimator(cov_type: CovType, cov_kwds: dict[str, Raw]) -> Callable[..., Covariance] | None:
    """The built-in estimator, with its options checked, or None for a user's function."""
    if callable(cov_type):
        return None
    estimator = _BY_FOLDED_NAME.get(str(cov_type).casefold())
    if estimator is None:
        check_option("cov_type", cov_type, [*ESTIMATORS, *RESAMPLING])
    assert estimator is not None
    options = _options(estimator)
    _check_names(cov_type, cov_kwds, options)
    for name, required in options.items():
        if required and cov_kwds.get(name) is None:
            raise DataError(f"cov_type={cov_type!r} needs {name!r} in cov_kwds.")
    return estimator


def check_unit_count(n_units: int, estimator: Callable[..., Covariance] | None) -> None:
    if n_units < 2 and estimator is not basic.nonrobust:
        raise DataError(
            "The data hold a single independent unit, but a sandwich needs at least two, and "
            "many to be reliable. Check groups; for one time series leave it out and use HAC."
        )


def from_function(
    func: Callable[..., Raw], components: Sandwich, cov_kwds: dict[str, Raw]
) -> Covariance:
    name = getattr(func, "__name__", type(func).__name__)
    matrix = np.atleast_2d(np.array(func(Components(components), **cov_kwds), dtype=float))
    if matrix.shape != components.meat.shape or not np.isfinite(matrix).all():
        raise DataError(
            f"The cov_type function {name} must return a finite matrix of shape "
            f"{components.meat.shape}, but returned shape {matrix.shape}."
        )
    scales = np.sqrt(np.abs(np.diagonal(matrix)))
    if (np.abs(matrix - matrix.T) > 1e-3 * np.outer(scales, scales) + 1e-300).any():
        raise DataError(
            f"The cov_type function {name} returned a matrix that is not symmetric. The bread "
            "need not be symmetric, so end with components.sandwich(meat)."
        )
    covariance = Covariance(matrix, f"user-written ({name})", ways=[])
    return check_definite(covariance, components, repair=False)

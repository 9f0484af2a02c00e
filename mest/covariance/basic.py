"""The plain sandwich, its degrees-of-freedom correction, and the model-based covariance."""

from __future__ import annotations

from mest.covariance.components import Components
from mest.covariance.result import Covariance, residual_df

_FEW_UNITS = 40


def hc0(components: Components) -> Covariance:
    """The empirical sandwich (Huber 1967; Stefanski and Boos 2002)."""
    notes = []
    if components.n_units < _FEW_UNITS:
        notes.append(
            f"With only {components.n_units} units the plain sandwich tends to be too small. "
            "Consider cov_type 'HC2' (Kauermann-Carroll), 'HC3' (Mancl-DeRouen) or "
            "'fay-graubard', with t intervals."
        )
    return Covariance(components.sandwich(), "HC0 (sandwich)", notes=notes)


def hc1(components: Components) -> Covariance:
    """The sandwich times m / (m − k) (MacKinnon and White 1985)."""
    m = components.n_units
    return Covariance(
        components.sandwich() * m / residual_df(m, len(components.bread), "HC1"), "HC1"
    )


def nonrobust(components: Components) -> Covariance:
    """The covariance if the model's variance assumptions hold."""
    return Covariance(components._terms.naive_covariance(), "nonrobust (model-based)")

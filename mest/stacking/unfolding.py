"""Fits under estimated weights, in a stack: their weight models become members before them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from mest.exceptions import DataError
from mest.stacking.depends import Dependent
from mest.stacking.fitted import Fitted
from mest.stacking.weight_fits import ProductOf, WeightFit, factors_of, free_name


def unfolded(
    given: Mapping[str, Fitted], declared: Mapping[str, Dependent], shared: Sequence[WeightFit]
) -> tuple[dict[str, Fitted], dict[str, Dependent]]:
    """The fits and their inputs, given the weight models of the stack's own weights.

    A weight model stands once, under the user's name for it if that comes early enough.
    """
    fits: dict[str, Fitted] = {}
    inputs = dict(declared)

    def member_for(factor: WeightFit) -> str:
        for name, fitted in fits.items():
            if factor.is_same(fitted):
                return name
        add(name := free_name(factor.name, [*given, *fits]), factor.as_fitted())
        return name

    def add(name: str, fitted: Fitted) -> None:
        if any(factor.is_same(fitted) for factor in shared):
            raise DataError(
                f"Model {name!r} gives the stack's weights, so it cannot be under them as well. "
                "Leave it out of the models; its errors are allowed for all the same."
            )
        factors = list(factors_of(fitted.problem))
        if factors and name in inputs and inputs[name].weights is not None:
            raise DataError(
                f"Model {name!r} was fitted under estimated weights, which the stack follows by "
                "itself. Leave weights out of depends, or fit it under their plain .weights."
            )
        if factors := _beyond_the_stacks(name, factors, shared):
            product = ProductOf(tuple(map(member_for, factors)))
            inputs[name] = replace(inputs.get(name, Dependent(None)), weights=product)
        fits[name] = fitted

    for name, fitted in given.items():
        add(name, fitted)
    return fits, inputs


def _beyond_the_stacks(
    name: str, factors: list[WeightFit], shared: Sequence[WeightFit]
) -> list[WeightFit]:
    """The stack's weights multiply every member, and so follow those factors already."""
    if not any(factor.is_among(shared) for factor in factors):
        return factors
    for factor in shared:
        if not factor.is_among(factors):
            raise DataError(
                f"Model {name!r} was fitted under some of the stack's estimated weights, but not "
                f"{factor.name!r}. Fit it under all of them, or none."
            )
        del factors[factor.place_in(factors)]
    return factors

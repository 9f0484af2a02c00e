"""What a link or a variance function is, found by calling it.

Its class does not tell: an instance may have been edited, and a subclass inherits derivatives that
belong to its parent.
"""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np

from mest._typing import Array, Raw

Function = Callable[[Array], Array]

# No round numbers, at which a function might have a corner.
PREDICTORS = np.array([-3.1, -1.27, -0.43, -0.071, 0.059, 0.37, 0.83, 1.61, 2.9])
SHARES = np.array([0.013, 0.11, 0.29, 0.47, 0.63, 0.81, 0.97])
MEANS = np.concatenate([SHARES, [1.7, 5.3, 41.0, 730.0]])


def probe(func: Function, points: Array) -> Array:
    """The values at some points, in a column or more; NaN if the function does not take them."""
    # A function that holds a number for each row, such as an exposure, broadcasts over a column.
    for shaped in (points, points[:, None]):
        try:
            with np.errstate(all="ignore"):
                values = np.asarray(func(shaped.copy()) + np.zeros(shaped.shape), dtype=float)
            return values.reshape(len(points), -1)[:, :64]
        except (ArithmeticError, AttributeError, TypeError, ValueError, RuntimeError, Warning):
            continue
    return np.full((len(points), 1), np.nan)


def holds_no_rows(func: Function) -> bool:
    """Whether it gives one value for each of any number of shares."""
    values = probe(func, SHARES), probe(func, SHARES[1:])
    return all(each.shape[1] == 1 and np.isfinite(each).all() for each in values)


def agree(first: Function, second: Function, points: Array, tolerance: float = 1e-12) -> bool:
    """Whether `first` has the values of `second` wherever those are finite."""
    found, expected = probe(first, points), probe(second, points)
    known = np.isfinite(expected)
    close = np.abs(found - np.where(known, expected, 0)) <= tolerance * np.abs(expected)
    return bool(known.any() and (close | ~known).all())


def _differenced(func: Function, scale: Function, x: Array) -> Array:
    step = 2e-4 * scale(x)
    near, far = (func(x + j * step) - func(x - j * step) for j in (1, 2))
    return (8 * near - far) / (12 * step)


def _complex_step(func: Function, x: Array) -> Array:
    return np.imag(func(x + 1e-40j)) * 1e40


def _derivative(
    func: Function, claimed: list[Function], points: Array, scale: Function
) -> Function:
    """The first of `claimed` that is the derivative of `func`, or else a numerical one."""
    numerical = partial(_differenced, func, scale)
    expected = probe(numerical, points)
    known = np.isfinite(expected)
    allowed = 1e-6 * np.abs(expected) + 1e-9 * np.abs(probe(func, points)) / scale(points)[:, None]

    def is_right(candidate: Function) -> bool:
        error = np.abs(probe(candidate, points) - np.where(known, expected, 0))
        return bool(known.any() and ((error <= allowed) | ~known).all())

    for candidate in filter(is_right, claimed):
        return candidate
    stepped = partial(_complex_step, func)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", np.exceptions.ComplexWarning)
        return stepped if is_right(stepped) else numerical


def link_derivatives(link: Raw) -> tuple[Function, Function]:
    """The first and second derivatives of `link.inverse`."""
    points = np.append(PREDICTORS, probe(link, MEANS)[:, 0])
    points = points[np.isfinite(points) & (points != 0)]
    # A power of η has no scale but η itself, and its steps must not cross zero.
    around_zero = probe(link.inverse, np.array([-1e-3, 0.0, 1e-3]))
    floor = float(np.isfinite(around_zero).all())

    def scale(eta: Array) -> Array:
        return np.maximum(np.abs(eta), floor)

    def by_rule(eta: Array) -> Array:
        return 1 / link.deriv(link.inverse(eta))

    def second_by_rule(eta: Array) -> Array:
        return -link.deriv2(link.inverse(eta)) * first(eta) ** 3

    first = _derivative(link.inverse, [lambda z: link.inverse_deriv(z), by_rule], points, scale)
    second = _derivative(first, [lambda z: link.inverse_deriv2(z), second_by_rule], points, scale)
    return first, second


def variance_derivative(variance: Raw, is_share: bool) -> Function:
    """The derivative of a variance function, of means between 0 and 1 if `is_share`."""

    def scale(mean: Array) -> Array:
        return np.maximum(np.minimum(mean, 1 - mean) if is_share else np.abs(mean), 1e-300)

    points = SHARES if is_share else MEANS
    return _derivative(variance, [lambda mean: variance.deriv(mean)], points, scale)

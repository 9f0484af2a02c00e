"""Finite differences whose steps are set by the function, not by the units of the parameters."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mest._typing import Array
from mest.derivatives.breaks import outlasts_magnifying

Function = Callable[[Array], Array]

_EPS = float(np.finfo(float).eps)
# A step should change the most sensitive equation by this share of its magnitude.
_ROUGH_CHANGE = 1e-6
_ACCURATE_CHANGE = 2e-3
_SHRINK = 3.0
_ILL_CONDITIONED = 1e3
_NOTABLE_NOISE = 1e-11
# Steps that check a Jacobian. The first nearly always settles it, with one evaluation; the others
# allow for curvature, kinks and noise.
_FINE = (1e-7, 1e-5, 1e-8, 1e-3)
COARSE = (2e-3, 5e-4)
# Uneven, so that they cannot keep time with any rounding.
_NOISE_OFFSETS = np.array([0.0, 0.83, 2.11, 2.97, 4.21, 4.93, 6.07])


class Differenced(NamedTuple):
    """A Jacobian, and the steps (the columns of `directions`) along which it was taken."""

    jacobian: Array
    directions: Array
    errors: Array


def magnitudes(size: Array, jacobian: Array, params: Array) -> Array:
    """The yardstick for a change in each equation.

    `size` is about the sum of the absolute rows. It vanishes at the root of an equation that
    holds no data, so the size of the equation's terms is added.
    """
    return size + 0.01 * (np.where(np.isfinite(jacobian), np.abs(jacobian), 0.0) @ np.abs(params))


def _relative(change: Array, magnitude: Array) -> float:
    return float(np.max(np.abs(change) / np.where(magnitude > 0, magnitude, np.inf)))


class FiniteDifferences:
    """Differentiates like functions, and keeps the step sizes that it finds for the next call.

    Attributes:
        noise: The function's noise as a share of its magnitude, as `accurate` last measured it.
            It is large if the function takes differences itself, iterates, or rounds.
    """

    _func: Function

    def __init__(self) -> None:
        self._steps: Array | None = None
        self._last: Array | None = None
        self._wobble: Array | float = 0.0
        self.noise = 0.0

    @property
    def is_noisy(self) -> bool:
        return self.noise > 1e-12

    @property
    def _rough_change(self) -> float:
        return float(np.clip(np.sqrt(self.noise), _ROUGH_CHANGE, 1e-2))

    def forget_steps(self) -> None:
        """For a new start, where steps that were found far away would mislead."""
        self._steps = None

    def rough(self, func: Function, params: Array, value: Array, size: Array) -> Array:
        """A Jacobian good enough for a Newton step."""
        # A later stage of a stack may be undefined while an earlier one is being solved.
        defined = np.isfinite(value)
        self._func = lambda moved: np.where(defined, func(moved), 0.0)
        value, size = np.where(defined, value, 0.0), np.where(defined, size, 0.0)
        jacobian, steps, magnitude = self._forward(params, value, size)
        if (
            jacobian.any(axis=0).all()
            and _condition(jacobian * steps, magnitude) > _ILL_CONDITIONED
        ):
            return self._refine(params, steps / self._rough_change, magnitude).jacobian
        return jacobian

    def accurate(self, func: Function, params: Array, value: Array, size: Array) -> Differenced:
        """A Jacobian by Richardson extrapolation, with estimates of its errors."""
        self._func = func
        self.noise = 0.0  # what was measured elsewhere need not hold here
        for _ in range(3):
            aim = self._rough_change
            _, steps, magnitude = self._forward(params, value, size)
            self._measure_noise(params, value, steps, magnitude)
            # Noise that comes near the change aimed at has misled the search for steps.
            if self.noise < 1e-2 * aim:
                break
        found = self._refine(params, steps / aim, magnitude)
        if disagreement(func, params, value, size, found.jacobian, COARSE, 3e-3).any():
            # Tiny steps may all have stayed on one tread of a staircase.
            fine = self._wobble, self.noise
            self._measure_noise(params, value, 3e-3 * steps / aim, magnitude)
            wider = self.noise
            self._measure_noise(params, value, 1e-3 * steps / aim, magnitude)
            # Curvature would have shrunk 81-fold.
            if self.noise > max(1e-8, fine[1], wider / 10):
                return self._refine(params, steps / aim, magnitude)
            self._wobble, self.noise = fine
        return found

    def _measure_noise(self, params: Array, value: Array, steps: Array, magnitude: Array) -> None:
        """What a cubic leaves unexplained over a few short steps (Moré and Wild 2011)."""
        direction = steps * irregular(len(steps)) / (2 * len(steps))
        basis = np.linalg.qr(np.vander(_NOISE_OFFSETS, 4), mode="complete")[0][1:, 4:]

        def line(t: float) -> Array:
            return self._func(params + t * direction)[None]

        for _ in range(3):
            changes = np.vstack([line(t) for t in _NOISE_OFFSETS[1:]]) - value
            wobble = np.sqrt(np.mean(np.square(basis.T @ changes), axis=0))
            self._wobble = np.where(np.isfinite(wobble), wobble, 0.0)
            self.noise = _relative(self._wobble, magnitude)
            if self.noise <= _NOTABLE_NOISE:
                return
            unit = np.where(self._wobble > _NOTABLE_NOISE * magnitude, self._wobble, np.inf)
            if outlasts_magnifying(line, _NOISE_OFFSETS[-1], unit):
                return
            # Kinks and curvature wobble too, but call for short steps where noise calls for long
            # ones. Any noise beneath them shows on a shorter line.
            direction = direction * 1e-3

    def _forward(self, params: Array, value: Array, size: Array) -> tuple[Array, Array, Array]:
        if self._steps is None or self._last is None:
            self._steps = 1e-6 * np.where(params == 0, 1.0, np.abs(params))
            self._last = np.zeros((len(value), len(params)))
            for j in np.flatnonzero(params).tolist():
                self._last[:, j] = self._shift(params, value, j, self._steps[j])[1] / self._steps[j]
        magnitude = magnitudes(size, self._last, params)
        for _ in range(4):
            jacobian = np.empty_like(self._last)
            for j in range(len(params)):
                self._steps[j], jacobian[:, j] = self._search(
                    params, value, j, self._steps[j], magnitude
                )
            self._last = jacobian
            # The yardstick came from the last Jacobian, which may have been far from here.
            assumed, magnitude = magnitude, magnitudes(size, jacobian, params)
            if (assumed <= 100 * magnitude).all():
                break
        return jacobian, self._steps.copy(), assumed

    def _shift(self, params: Array, value: Array, j: int, step: float) -> tuple[float, Array]:
        moved = params.copy()
        moved[j] += step
        return moved[j] - params[j], self._func(moved) - value

    def _search(
        self, params: Array, value: Array, j: int, step: float, magnitude: Array
    ) -> tuple[float, Array]:
        """A step for one parameter that changes the equations a little, and the slope over it."""
        too_small, too_large = 64 * _EPS * abs(params[j]), np.inf
        step = first = max(step, 2 * too_small)
        best = (step, np.full(len(value), np.nan))
        for _ in range(24):
            taken, change = self._shift(params, value, j, step)
            if (
                not np.isfinite(change).all() and np.isnan(best[1]).all()
            ):  # at the edge of the domain
                taken, change = self._shift(params, value, j, -step)
            ratio = _relative(change, magnitude) / self._rough_change
            if 0.03 < ratio < 30 or (ratio == 0 and change.any()):
                return step / (ratio or 1.0), change / taken
            if ratio < 1:
                too_small, best = step, (step if ratio else first, change / taken)
                step *= min(1 / ratio, 1e6) if ratio else 1e6
            else:
                too_large = step
                if np.isnan(best[1]).all():
                    best = (step, change / taken)
                step /= min(ratio, 1e6) if np.isfinite(ratio) else 1e3
            if too_large < 8 * too_small or step > 1e40 * first:
                break
            if not too_small < step < too_large:
                step = np.sqrt(too_small * too_large)
        return best

    def _refine(self, params: Array, steps: Array, magnitude: Array) -> Differenced:
        """`steps` would each change the equations by their magnitude, were they linear."""
        steps = steps * np.clip(10 * np.cbrt(self.noise), _ACCURATE_CHANGE, 0.2)
        columns = [self._extrapolate(params, axis, magnitude) for axis in np.diag(steps)]
        for j, (slope, *_) in enumerate(columns):
            # A parameter that the sums do not feel gets a step so long that it leaves the domain.
            if np.isnan(slope).all() and steps[j] > (short := 1e-2 * (abs(params[j]) or 1.0)):
                steps[j] = short
                columns[j] = self._extrapolate(params, np.diag(steps)[j], magnitude)
        slopes, errors, used = (np.column_stack(part) for part in zip(*columns))
        used = used[0]
        plain = Differenced(slopes / steps, np.diag(steps * used), errors * used)
        if not _ILL_CONDITIONED < _condition(slopes, magnitude) < np.inf:
            return plain
        # Inverting would magnify the errors, so take long steps along the weak directions.
        _, singular, rotation = np.linalg.svd(_normalised(slopes, magnitude), full_matrices=False)
        stretch = np.sqrt(singular[0] / np.maximum(singular, 1e-12 * singular[0]))
        mixing = rotation.T * stretch
        new_slopes, new_errors = slopes @ mixing, errors @ np.abs(mixing)
        new_used = np.full(len(steps), used.min()) / stretch
        for j, direction in enumerate(mixing.T * steps):
            slope, error, share = self._extrapolate(params, direction, magnitude)
            if _relative(error, magnitude) < _relative(new_errors[:, j], magnitude):
                new_slopes[:, j], new_errors[:, j], new_used[j] = slope, error, share
        jacobian = (new_slopes / stretch) @ rotation / steps
        return Differenced(jacobian, steps[:, None] * mixing * new_used, new_errors * new_used)

    def _extrapolate(
        self, params: Array, direction: Array, magnitude: Array
    ) -> tuple[Array, Array, float]:
        """Ridders' method: the slope along `direction`, its error, and the last share used."""
        best = np.full(len(magnitude), np.nan)
        error = np.full(len(magnitude), np.inf)
        previous: list[Array] = []
        lead = np.argmax(np.abs(direction) / (np.abs(params) + np.abs(direction) + 1e-300))
        share = _SHRINK
        for _ in range(14):
            share /= _SHRINK
            high, low = params + share * direction, params - share * direction
            # Divide by the step as it was rounded, not as it was meant.
            width = (high[lead] - low[lead]) / direction[lead]
            if np.count_nonzero(direction) > 1:
                width = 2 * share
            row = [(self._func(high) - self._func(low)) / width]
            if not np.isfinite(row[0]).all():
                previous, share = [], share / _SHRINK
                continue
            rounding = (_EPS * magnitude + 2 * self._wobble) / share
            for order, coarser in enumerate(previous[:4], start=1):
                row.append(row[-1] + (row[-1] - coarser) / (_SHRINK ** (2 * order) - 1))
                estimate = np.maximum(np.abs(row[-1] - row[-2]), rounding)
                if order == 1:
                    estimate = np.maximum(estimate, np.abs(row[-1] - coarser))
                better = estimate < error
                best, error = np.where(better, row[-1], best), np.where(better, estimate, error)
            enough = max(1e-10 * _relative(row[0], magnitude), (30 * _EPS + 4 * self.noise) / share)
            if previous and _relative(error, magnitude) <= enough:
                break
            previous = row
        return best, error, share


def _normalised(slopes: Array, magnitude: Array) -> Array:
    yardstick = np.maximum(magnitude, np.abs(slopes).max(axis=1))
    return slopes / np.where(yardstick > 0, yardstick, 1.0)[:, None]


def _condition(slopes: Array, magnitude: Array) -> float:
    if not np.isfinite(slopes).all() or not slopes.any():
        return np.inf
    singular = np.linalg.svd(_normalised(slopes, magnitude), compute_uv=False)
    return singular[0] / max(singular[-1], 1e-20 * singular[0])


def along_directions(
    func: Function, params: Array, directions: Array, lean: Array | float = 0.0
) -> Array:
    """Differences of an array function over given steps, as a derivative (*shape, k).

    They are central, unless `lean` moves each forward by that share of its step.
    """
    pairs = zip(directions.T, (directions * lean).T + params)
    slopes = np.stack([(func(centre + d) - func(centre - d)) / 2 for d, centre in pairs], axis=-1)
    lengths = np.abs(directions).max(axis=1)
    return slopes @ (np.linalg.inv(directions / lengths[:, None]) / lengths)


def disagreement(
    func: Function,
    params: Array,
    value: Array,
    size: Array,
    jacobian: Array,
    lengths: tuple[float, ...] = _FINE,
    tolerance: float = 2e-5,
) -> Array:
    """Flag the equations whose row of `jacobian` differences of all `lengths` contradict."""
    slopes, extent = np.abs(jacobian), np.abs(params)
    magnitude = size + 0.01 * slopes.dot(extent)
    sensitivity = (slopes / (magnitude + (magnitude == 0) * 1e300)[:, None]).max(0)
    # Where nothing sets a parameter's scale, its own size does, or else one.
    direction = 1 / np.maximum(
        sensitivity, np.where(sensitivity > 1e-250, extent == 0, 1 / (extent + (extent == 0)))
    )
    if (np.abs(value) > 0.5 * magnitude).any():
        # Far from a root the sums are too large to say what a short step is.
        direction = np.where(extent > 0, np.minimum(direction, 1e3 * extent), direction)
    direction *= irregular(len(params))
    wrong: Array | np.bool_ = np.True_
    for length in lengths:
        central = length != _FINE[0]
        high = params + length * direction
        low = params - length * direction if central else params
        error = func(high) - (func(low) if central else value) - jacobian.dot(step := high - low)
        wrong = wrong & ~(np.abs(error) <= slopes.dot(tolerance * step) + 1e3 * _EPS * magnitude)
        if not wrong.any():
            break
    return np.asarray(wrong)


@functools.lru_cache(maxsize=32)
def irregular(k: int) -> Array:
    """Weights from 1 to 2 in no simple ratio, so that errors in two columns cannot cancel."""
    return 1 + (np.arange(1, k + 1) * 0.6180339887) % 1

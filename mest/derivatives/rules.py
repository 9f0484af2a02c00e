"""Partial derivatives of the elementwise functions of NumPy and `scipy.special`.

Each entry has one rule for each argument, a function of the result and the arguments. `None`
marks an argument that has no closed-form derivative.
"""

from collections.abc import Callable
from typing import SupportsFloat

import numpy as np
from scipy import special as sp

from mest._typing import Array

Rule = Callable[..., Array | float] | None

_ROOT_TWO_PI = np.sqrt(2 * np.pi)
_TWO_OVER_ROOT_PI = 2 / np.sqrt(np.pi)


def normal_density(x: Array | float) -> Array:
    return np.exp(-0.5 * x * x) / _ROOT_TWO_PI


def _power_base(out: Array, x: Array, p: Array) -> Array:
    if np.ndim(p) == 0 and p == 2:
        return 2 * x
    return np.where(p == 0, 0.0, p * np.float_power(x, p - 1))


def _log_ratio(x: Array, y: Array) -> Array:
    return np.where(x == 0, 0.0, x / y)


def _boxcox_power(log_x: Array | float, power: Array) -> Array:
    t = power * log_x
    series = 1 / 2 + t / 3 + t**2 / 8 + t**3 / 30 + t**4 / 144
    return log_x**2 * np.where(np.abs(t) < 1e-2, series, (t * np.exp(t) - np.expm1(t)) / t**2)


def _trigamma(x: Array) -> Array:
    # By reflection below zero, where SciPy takes time in proportion to |x|.
    value = sp.polygamma(1, np.where(x < 0, 1 - x, x))
    return np.where(x < 0, (np.pi / np.sin(np.pi * x)) ** 2 - value, value)


def _gamma_density(a: Array, x: Array) -> Array:
    return np.exp(sp.xlogy(a - 1, x) - x - sp.gammaln(a))


def _t_density(df: Array, x: Array) -> Array:
    return np.exp(-sp.betaln(df / 2, 0.5) - (df + 1) / 2 * np.log1p(x * x / df)) / np.sqrt(df)


_ABS = (lambda out, x: np.sign(x),)
_POWER = (_power_base, lambda out, x, p: sp.xlogy(out, x))
_EXTREMUM = (lambda out, x, y: out == x, lambda out, x, y: out != x)

RULES: dict[np.ufunc, tuple[Rule, ...]] = {
    np.add: (lambda out, x, y: 1.0, lambda out, x, y: 1.0),
    np.subtract: (lambda out, x, y: 1.0, lambda out, x, y: -1.0),
    np.multiply: (lambda out, x, y: y, lambda out, x, y: x),
    np.divide: (lambda out, x, y: 1.0 / y, lambda out, x, y: -out / y),
    np.negative: (lambda out, x: -1.0,),
    np.positive: (lambda out, x: 1.0,),
    np.power: _POWER,
    np.float_power: _POWER,
    np.square: (lambda out, x: 2 * x,),
    np.sqrt: (lambda out, x: 0.5 / out,),
    np.cbrt: (lambda out, x: 1 / (3 * out * out),),
    np.reciprocal: (lambda out, x: -out * out,),
    np.absolute: _ABS,
    np.fabs: _ABS,
    np.maximum: _EXTREMUM,
    np.minimum: _EXTREMUM,
    np.fmax: _EXTREMUM,
    np.fmin: _EXTREMUM,
    np.hypot: (lambda out, x, y: x / out, lambda out, x, y: y / out),
    np.exp: (lambda out, x: out,),
    np.exp2: (lambda out, x: out * np.log(2),),
    np.expm1: (lambda out, x: np.exp(x),),
    np.log: (lambda out, x: 1 / x,),
    np.log2: (lambda out, x: 1 / (x * np.log(2)),),
    np.log10: (lambda out, x: 1 / (x * np.log(10)),),
    np.log1p: (lambda out, x: 1 / (1 + x),),
    np.logaddexp: (lambda out, x, y: np.exp(x - out), lambda out, x, y: np.exp(y - out)),
    np.sin: (lambda out, x: np.cos(x),),
    np.cos: (lambda out, x: -np.sin(x),),
    np.tan: (lambda out, x: 1 + out * out,),
    np.arcsin: (lambda out, x: 1 / np.sqrt(1 - x * x),),
    np.arccos: (lambda out, x: -1 / np.sqrt(1 - x * x),),
    np.arctan: (lambda out, x: 1 / (1 + x * x),),
    np.arctan2: (lambda out, x, y: y / (x * x + y * y), lambda out, x, y: -x / (x * x + y * y)),
    np.sinh: (lambda out, x: np.cosh(x),),
    np.cosh: (lambda out, x: np.sinh(x),),
    np.tanh: (lambda out, x: 1 - out * out,),
    np.arcsinh: (lambda out, x: 1 / np.hypot(1, x),),
    np.arccosh: (lambda out, x: 1 / np.sqrt(x * x - 1),),
    np.arctanh: (lambda out, x: 1 / (1 - x * x),),
    # Zero where the value has rounded to one, so that separation shows as a singular bread.
    sp.expit: (lambda out, x: out * (1 - out),),
    sp.logit: (lambda out, x: 1 / (x * (1 - x)),),
    sp.log_expit: (lambda out, x: sp.expit(-x),),
    sp.expm1: (lambda out, x: np.exp(x),),
    sp.log1p: (lambda out, x: 1 / (1 + x),),
    sp.exprel: (lambda out, x: _boxcox_power(1.0, x),),
    sp.ndtr: (lambda out, x: normal_density(x),),
    sp.log_ndtr: (lambda out, x: np.exp(-0.5 * x * x - out) / _ROOT_TWO_PI,),
    sp.ndtri: (lambda out, x: 1 / normal_density(out),),
    sp.erf: (lambda out, x: _TWO_OVER_ROOT_PI * np.exp(-x * x),),
    sp.erfc: (lambda out, x: -_TWO_OVER_ROOT_PI * np.exp(-x * x),),
    sp.erfcx: (lambda out, x: 2 * x * out - _TWO_OVER_ROOT_PI,),
    sp.erfinv: (lambda out, x: np.exp(out * out) / _TWO_OVER_ROOT_PI,),
    sp.erfcinv: (lambda out, x: -np.exp(out * out) / _TWO_OVER_ROOT_PI,),
    sp.gamma: (lambda out, x: out * sp.digamma(x),),
    sp.gammaln: (lambda out, x: sp.digamma(x),),
    sp.loggamma: (lambda out, x: sp.digamma(x),),
    sp.digamma: (lambda out, x: _trigamma(x),),
    sp.beta: (
        lambda out, a, b: out * (sp.digamma(a) - sp.digamma(a + b)),
        lambda out, a, b: out * (sp.digamma(b) - sp.digamma(a + b)),
    ),
    sp.betaln: (
        lambda out, a, b: sp.digamma(a) - sp.digamma(a + b),
        lambda out, a, b: sp.digamma(b) - sp.digamma(a + b),
    ),
    sp.xlogy: (lambda out, x, y: np.log(y), lambda out, x, y: _log_ratio(x, y)),
    sp.xlog1py: (lambda out, x, y: np.log1p(y), lambda out, x, y: _log_ratio(x, 1 + y)),
    sp.entr: (lambda out, x: -1 - np.log(x),),
    sp.boxcox: (
        lambda out, x, p: np.float_power(x, p - 1),
        lambda out, x, p: _boxcox_power(np.log(x), p),
    ),
    sp.huber: (
        lambda out, c, r: np.maximum(np.abs(r) - c, 0),
        lambda out, c, r: np.clip(r, -c, c),
    ),
    sp.gammainc: (None, lambda out, a, x: _gamma_density(a, x)),
    sp.gammaincc: (None, lambda out, a, x: -_gamma_density(a, x)),
    sp.betainc: (
        None,
        None,
        lambda out, a, b, x: np.exp(sp.xlogy(a - 1, x) + sp.xlog1py(b - 1, -x) - sp.betaln(a, b)),
    ),
    sp.stdtr: (None, lambda out, df, x: _t_density(df, x)),
    sp.i0: (lambda out, x: sp.i1(x),),
    sp.i1: (lambda out, x: (sp.i0(x) + sp.iv(2, x)) / 2,),
}

# Piecewise constant: the derivative is zero wherever it exists, and psi may jump where it does not.
ROUNDING = frozenset({np.floor, np.ceil, np.rint, np.trunc, np.floor_divide})
STEP_FUNCTIONS = ROUNDING | {
    *(np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal),
    *(np.sign, np.signbit, np.heaviside),
}
PREDICATES = frozenset({np.isnan, np.isinf, np.isfinite})


def _base_if_inverted(x: Array, p: Array) -> SupportsFloat | None:
    return np.sum((x < 0) & (p < 0)) if np.any(p < 0) else None


def _gamma_poles(x: Array) -> SupportsFloat:
    return np.ceil(np.maximum(-x, 0)).sum()


# The argument in which a function has poles, and a count that changes when it passes one.
POLES: dict[np.ufunc, tuple[int, Callable[..., SupportsFloat | None]]] = {
    np.divide: (1, lambda x, y: np.count_nonzero(y < 0)),
    np.reciprocal: (0, lambda x: np.count_nonzero(x < 0)),
    np.power: (0, _base_if_inverted),
    np.float_power: (0, _base_if_inverted),
    np.tan: (0, lambda x: np.abs(np.round(x / np.pi)).sum()),
    **dict.fromkeys((sp.gamma, sp.gammaln, sp.digamma), (0, _gamma_poles)),
}

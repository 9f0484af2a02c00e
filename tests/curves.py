"""Nonlinear least squares written as psi, and what R's nls makes of the same problems."""

import json
from pathlib import Path

import numpy as np
from helpers import function_model

PROBLEMS = json.loads((Path(__file__).parent / "reference" / "nls.json").read_text())["problems"]


# Each curve gives the mean and its gradient.
def saturating(x, a, b):
    share = x / (b + x)
    return a * share, [share, -a * share / (b + x)]


def asymptotic(x, a, b):
    decay = np.exp(-b * x)
    return a * (1 - decay), [1 - decay, a * x * decay]


def logistic(x, a, b, c):
    share = 1 / (1 + np.exp((b - x) / c))
    slope = a * share * (1 - share) / c
    return a * share, [share, -slope, slope * (b - x) / c]


def four_parameter(x, a, b, c, d):
    rise, (share, *others) = logistic(x, b - a, c, d)
    return a + rise, [1 - share, share, *others]


def emax(x, a, b, c):
    rise, gradient = saturating(x, b, c)
    return a + rise, [1.0, *gradient]


def hill(x, a, b, c, d):
    share = x**d / (c**d + x**d)
    slope = b * share * (1 - share)
    return a + b * share, [1.0, share, -slope * d / c, slope * np.log(x / c)]


def least_squares(name, spell=lambda params: params, factors=(1, 1, 1, 1), **kwargs):
    """The model, and the residual sum of squares as a share of the least there is."""
    problem = PROBLEMS[name]
    x, y, curve = np.array(problem["x"]), np.array(problem["y"]), globals()[problem["curve"]]

    def psi(params, y):
        mean, gradient = curve(x, *spell(params))
        return [factor * (y - mean) * slope for factor, slope in zip(factors, gradient)]

    def excess(params):
        return np.sum((y - curve(x, *params)[0]) ** 2) / problem["rss"]

    return function_model(psi, y, len(problem["params"]), **kwargs), excess

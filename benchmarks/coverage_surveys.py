"""Stratified two-stage samples from one finite population, whose own values are the truth.

Each of 15 strata has 40 PSUs of 60 people. Two PSUs are drawn from each, and then each of their
people with a chance of 0.2 to 0.41 by stratum, which is doubled for those who have the outcome.
"""

from functools import cache

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.special import expit

import mest

STRATA, PSUS, SIZE = 15, 40, 60
BINOMIAL = sm.families.Binomial()


@cache
def population():
    rng = np.random.default_rng(0)
    psu = np.arange(STRATA * PSUS * SIZE) // SIZE
    stratum, shared = psu // PSUS, rng.normal(size=(5, STRATA * PSUS))[:, psu]
    x, u, v, w = shared[:4] * 0.6 + rng.normal(size=(4, len(psu)))
    eta = -0.5 + 0.5 * x + 0.4 * shared[4] + np.linspace(-0.7, 0.7, STRATA)[stratum]
    people = pd.DataFrame({"stratum": stratum, "psu": psu, "x": x, "u": u, "v": v, "w": w})
    return people.assign(y=1.0 * (rng.random(len(psu)) < expit(eta)))


def draw(rng):
    people = population()
    chosen = np.argsort(rng.random((STRATA, PSUS)))[:, :2] + PSUS * np.arange(STRATA)[:, None]
    listed = people.iloc[(chosen.reshape(-1, 1) * SIZE + np.arange(SIZE)).ravel()]
    chance = (0.2 + 0.015 * listed.stratum) * (1 + listed.y)
    return listed.assign(weight=PSUS / 2 / chance)[rng.random(len(listed)) < chance]


def design_of(sample):
    return mest.Survey(sample, weights="weight", psu="psu", strata="stratum")


def mean(data, **options):
    return mest.GLM.from_formula("y ~ 1", data, **options).fit()


def slope(data, **options):
    return mest.GLM.from_formula("y ~ u + v + w + x", data, family=BINOMIAL, **options).fit()


@cache
def truths():
    people = population()
    return people.y.mean(), people.y[people.u > 1].mean(), slope(people).params


def two_stage(rng):
    """Yields (interval, results, the truth for their last parameter)."""
    sample, (share, in_domain, params) = draw(rng), truths()
    design, people = design_of(sample), population()
    raked = design.calibrate("x", {"Intercept": len(people), "x": people.x.sum()}, "raking")
    yield "mean", mean(sample, survey=design), share
    yield "mean, weights alone", mean(sample, weights="weight"), share
    yield "mean, raked", mean(sample, survey=raked), share
    yield "mean of a domain", mean(sample[sample.u > 1], survey=design), in_domain
    yield "logistic slope", slope(sample, survey=design), params["x"]
    yield "logistic slope, weights alone", slope(sample, weights="weight"), params["x"]


def joint(rng):
    """Yields (test, p-value) for the four slopes at their true values."""
    sample = draw(rng)
    results, truth = slope(sample, survey=design_of(sample)), (np.eye(5)[1:], truths()[2][1:])
    yield "adjusted F", results.wald_test(truth).pvalue
    yield "chi-squared", results.wald_test(truth, use_f=False).pvalue
    yield "score, adjusted F", results.score_test(truth).pvalue


SURVEY_INTERVALS = {"Survey, 15 strata of 2 PSUs": two_stage}
SURVEY_TESTS = {"Survey, 4 constraints, 15 strata of 2 PSUs": joint}

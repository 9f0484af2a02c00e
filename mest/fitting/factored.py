"""Each row's derivative as an outer product, where psi has one linear predictor."""

from collections.abc import Iterator

import numpy as np

from mest._typing import Array
from mest.covariance.components import Factored
from mest.derivatives.exact import row_factors
from mest.derivatives.numeric import irregular
from mest.derivatives.terms import Untraceable
from mest.fitting.contract import Problem
from mest.fitting.evaluation import traced_rows
from mest.fitting.few_calls import guesses_of
from mest.fitting.providers import Provider, provider_of


def from_traces(problem: Problem, params: Array) -> Iterator[Factored | None]:
    """Runs of unweighted rows with the factors of −∂ψ, or None for a run that has none."""
    start = 0
    for block in provider_of(problem, len(params)).blocks:
        rows = slice(start, start := start + block.sample.nobs)
        try:
            traced = traced_rows(block, params, rows.start == 0)
        except Untraceable:
            yield None
            return
        with np.errstate(all="ignore"):
            factors, scores = row_factors(traced), traced.value
        yield None if factors is None else Factored(rows, scores, factors[0], -factors[1])


@np.errstate(all="ignore")
def from_differences(problem: Problem, params: Array, steps: Array) -> Factored | None:
    """The same for all the rows of an untraced psi. The columns of `steps` suit its derivative."""
    provider, k = Provider(problem), len(params)
    rows = provider.rows().func
    for index, *_ in guesses_of(provider, params):
        if len(index.columns) < k:
            continue
        axis = np.eye(k)[index.lead]
        step = axis / np.linalg.norm(np.linalg.solve(steps, axis))
        high, low, probe = params + step, params - step, steps @ irregular(k) / np.sqrt(k)
        above = rows(high)
        left = (rows(low) - above) / (high - low)[index.lead]
        basis, factors = index.ratios(above, problem.exog)
        right = basis * factors[:, None]
        fall = (rows(params - probe) - rows(params + probe)) / 2
        miss = fall - left * (right @ probe)[:, None]
        if (np.abs(miss).max(axis=0) <= 1e-7 * np.abs(fall).max(axis=0)).all():
            return Factored(slice(0, len(left)), rows(params), left, right)
    return None

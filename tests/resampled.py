"""The jackknife and the bootstrap by hand: rows are drawn, and a whole analysis is run on them."""

import numpy as np
import pandas as pd


def units_of(data, groups):
    if groups is None:
        return [[row] for row in range(len(data))]
    return [np.flatnonzero(data[groups] == label) for label in np.unique(data[groups])]


def of_units(data, groups, chosen):
    """Each chosen unit under a label of its own."""
    units = units_of(data, groups)
    table = data.iloc[np.concatenate([units[i] for i in chosen])].reset_index(drop=True)
    labels = np.repeat(np.arange(len(chosen)), [len(units[i]) for i in chosen])
    return table if groups is None else table.assign(**{groups: labels})


def bootstrap_samples(data, groups, reps, seed):
    rng, m = np.random.default_rng(seed), len(units_of(data, groups))
    return [of_units(data, groups, rng.integers(m, size=m)) for _ in range(reps)]


def jackknife_samples(data, groups):
    m = len(units_of(data, groups))
    return [of_units(data, groups, np.delete(np.arange(m), i)) for i in range(m)]


def estimates(analysis, samples):
    return pd.DataFrame([analysis(sample).params for sample in samples]).to_numpy()


def jackknife_cov(replicates, params):
    deviations, m = np.asarray(replicates) - np.asarray(params), len(replicates)
    return (m - 1) / m * deviations.T @ deviations


def bootstrapped(results, reps=4, seed=1):
    return results.get_robustcov_results("bootstrap", reps=reps, seed=seed)


def assert_replicates(results, expected, tol=1e-6):
    """To `tol` of their own standard deviations."""
    found, scale = results.replicates.to_numpy(), np.std(expected, axis=0) + 1e-9
    np.testing.assert_allclose(found / scale, expected / scale, rtol=0, atol=tol)

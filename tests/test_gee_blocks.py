"""A GEE's sums over blocks of sorted clusters are those of the rows of its psi."""

import copy
import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal

import mest
from mest.binding.problem import problem_of
from mest.data.units import stable_order
from mest.fitting.providers import Provider, provider_of
from mest.models.gee import provider
from mest.models.gee.problem import GEEProblem

FAMILIES, STRUCTS = sm.families, sm.cov_struct
N, M = 9000, 1500


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(provider, "BLOCK_SIZE", 1)


def arguments(case="plain", n=N, m=M):
    """Unequal clusters with shuffled rows."""
    rng = np.random.default_rng(3)
    groups = rng.integers(m, size=n)
    x = np.column_stack([np.ones(n), rng.normal(size=(n, 2))])
    mean = np.exp(x @ [0.3, 0.3, -0.2]) * rng.gamma(4, 1 / 4, m)[groups]
    y, trials = 1.0 * rng.poisson(mean), rng.integers(4, size=n)
    wins = rng.binomial(trials, mean / (1 + mean))
    is_first = np.isin(np.arange(n), np.unique(groups, return_index=True)[1])
    time = np.empty(n, dtype=int)
    for group in range(m):
        time[groups == group] = rng.permutation(np.sum(groups == group))
    weights = rng.uniform(0.5, 2, n) * (rng.random(n) > 0.1) * (groups != 7)
    counts = rng.integers(3, size=n)
    own = {
        "plain": {},
        "sorted": {name: v[np.argsort(groups)] for name, v in zip(NAMES, (y, x, groups))},
        "columns": {"exog": np.asfortranarray(x), "groups": groups.astype(str)},
        "weights": {"weights": weights},
        "counts": {"freq_weights": counts},
        "both": {"weights": weights, "freq_weights": counts},
        "gaps": {"endog": np.where(rng.random(n) < 0.1, np.nan, y), "missing": "drop"},
        "exposure": {"exposure": rng.uniform(1, 2, n), "offset": x[:, 1] / 10},
        "trials": {"endog": np.column_stack([wins, trials - wins]), "family": FAMILIES.Binomial()},
        "probit": {"endog": 1.0 * (y > 0), "family": FAMILIES.Binomial(FAMILIES.links.Probit())},
        "gamma": {"endog": y + 1, "family": FAMILIES.Gamma(FAMILIES.links.Log())},
        "gaussian": {"family": FAMILIES.Gaussian()},
        "fixed": {"dep_params": 0.3},
        "one large": {
            "groups": np.where(is_first | (groups < m // 3), groups, -1),
            "dep_params": 0.1,
        },
        "independence": {"cov_struct": STRUCTS.Independence(), "weights": weights},
        "autoregressive": {
            "cov_struct": STRUCTS.Autoregressive(grid=True),
            "time": time,
            "weights": weights,
        },
        "distances": {"cov_struct": STRUCTS.Autoregressive(grid=False), "time": time * 1.5},
        "stationary": {"cov_struct": STRUCTS.Stationary(1, grid=True), "time": time},
    }[case]
    usual = {"family": FAMILIES.Poisson(), "cov_struct": STRUCTS.Exchangeable()}
    return dict(zip(NAMES, (y, x, groups))) | usual | own


NAMES = ("endog", "exog", "groups")
CASES = [
    *("plain", "sorted", "columns", "weights", "counts", "both", "gaps", "exposure", "trials"),
    *("probit", "gamma", "gaussian", "fixed", "one large", "independence", "autoregressive"),
    *("distances", "stationary"),
]


def both_ways(monkeypatch, func):
    quick = func()
    monkeypatch.setattr(GEEProblem, "own_provider", lambda self: None)
    return quick, func()


def assert_same(found, expected):
    assert_allclose(found.params, expected.params, rtol=1e-7)
    assert_allclose(found.bse, expected.bse, rtol=1e-7)


@pytest.mark.parametrize("case", CASES)
def test_sums_are_those_of_the_rows(case):
    problem, params = problem_of(mest.GEE(**arguments(case))), np.array([0.3, 0.25, -0.15])
    blocked, plain = provider_of(problem, 3), Provider(problem).anchored(params)
    assert isinstance(blocked, provider.ClusterProvider)
    held = blocked.anchored(params)
    found, expected = held.sums(params, "exact"), plain.sums(params, "exact")
    for name in ("total", "squares", "jacobian"):
        assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-9)
    assert_allclose(blocked.quick_total(params), expected.total, rtol=1e-9)
    assert_allclose(held.unit_scores(params), plain.unit_scores(params), rtol=1e-9, atol=1e-11)
    assert_allclose(held.total(params + 0.1), plain.total(params + 0.1), rtol=1e-9)


@pytest.mark.parametrize("case", ["plain", "both", "trials"])
@pytest.mark.parametrize(
    "options",
    [{}, {"cov_type": "HC3"}, {"bread": "observed"}, {"derivative": "numeric"}, {"ddof_scale": 0}],
    ids=str,
)
def test_fits_are_those_through_psi(monkeypatch, case, options):
    given = arguments(case)
    assert_same(*both_ways(monkeypatch, lambda: mest.GEE(**given).fit(**options)))


def test_replicates_are_those_through_psi(monkeypatch):
    model, options = mest.GEE(**arguments("weights")), {"reps": 5, "seed": 1}
    assert_same(*both_ways(monkeypatch, lambda: model.fit(cov_type="bootstrap", cov_kwds=options)))


def test_blocks_agree_with_statsmodels():
    given = arguments(n=5000, m=300)
    assert_same(mest.GEE(**given).fit(), sm.GEE(**given).fit(ctol=1e-10))


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda fit: pickle.loads(pickle.dumps(fit))])
def test_copies_keep_the_expected_bread(monkeypatch, clone):
    given = arguments("probit")

    def later():
        fit = clone(mest.GEE(**given).fit())
        return fit.get_robustcov_results("HC3"), fit.get_margeff()

    for found, expected in zip(*both_ways(monkeypatch, later)):
        assert_same(found, expected)


def test_a_fit_needs_no_rows_of_psi(monkeypatch):
    monkeypatch.setattr(GEEProblem, "solved_design", None)
    assert mest.GEE(**arguments()).fit().bse.size == 3


def test_other_equations_are_called():
    class Shifted(mest.GEE):
        def psi(self, params):
            return super().psi(params + 0.1)

    given = arguments(n=600, m=100)
    usual, patched = mest.GEE(**given), mest.GEE(**given)
    patched.psi = lambda params: usual.psi(params + 0.1)
    for model in (Shifted(**given), patched):
        assert type(provider_of(problem_of(model), 3)) is Provider


def test_a_variance_with_a_number_for_each_row_sees_all_the_rows():
    given = arguments(n=N, m=M) | {"cov_struct": STRUCTS.Independence()}
    precision = np.random.default_rng(0).uniform(0.5, 2, N)
    family = FAMILIES.Poisson()
    family.variance = lambda mean: mean / precision
    found = mest.GEE(**given | {"family": family}).fit()
    assert_same(found, mest.GEE(**given, weights=precision).fit())


@pytest.mark.parametrize("largest", [1, 50, 2**62])
def test_stable_order(largest):
    codes = np.random.default_rng(0).integers(largest, size=1000)
    assert_array_equal(stable_order(codes), np.argsort(codes, kind="stable"))

"""Whatever leans on a single cluster is flagged, and nothing else is."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import function_model, simulated

import mest
from mest import GLM, MestWarning

DATA = simulated(240).assign(g=np.arange(240) // 20, t=np.arange(240) % 20 - 9.5)
DATA["one"] = 1 * (DATA.g == 3)
CLUSTERINGS = {
    "groups": ({"groups": "g"}, {}),
    "cluster": ({}, {"cov_type": "cluster", "cov_kwds": {"groups": "g"}}),
    "periods": ({}, {"cov_type": "hac-groupsum", "cov_kwds": {"time": "g", "maxlags": 1}}),
}


def too_small(results):
    """The start of the note, which lists the parameters."""
    notes = [note for note in results.summary().notes if "are too small:" in note]
    return " ".join(note.partition(" are too small")[0] for note in notes)


def stacked(treatment, outcome, **groups):
    def target(params, models, data):
        fitted = models["m"]
        return fitted.predict(**{treatment: 1}) - fitted.predict(**{treatment: 0}) - params[0]

    fit = GLM.from_formula(outcome, DATA, family=sm.families.Poisson()).fit()
    return mest.stack({"m": fit}, DATA, target, ["effect"], **groups)


def causal(cls, outcome, treatment):
    return lambda **groups: cls.from_formula(outcome, treatment, DATA, **groups)


ESTIMATORS = {
    "IPW": causal(mest.IPW, "y ~ 1", "one ~ x"),
    "g-formula": causal(mest.GFormula, "y ~ one + x", "one ~ 1"),
    "g-formula by arm": causal(mest.GFormula, "y ~ x", "one ~ 1"),
    "doubly robust": causal(mest.DoublyRobust, "y ~ one + x", "one ~ w"),
    "doubly robust by arm": causal(mest.DoublyRobust, "y ~ x", "one ~ x"),
    "doubly robust, balanced": causal(mest.DoublyRobust, "y ~ one + t", "one ~ t"),
    "doubly robust, redundant": causal(mest.DoublyRobust, "y ~ 1", "one ~ 1"),
    "stack": lambda **groups: stacked("one", "c ~ one + x", **groups),
}


@pytest.mark.parametrize("clustering", CLUSTERINGS)
@pytest.mark.parametrize("name", ESTIMATORS)
def test_the_effect_of_one_treated_cluster(name, clustering):
    groups, options = CLUSTERINGS[clustering]
    with pytest.warns(MestWarning) as caught:
        results = ESTIMATORS[name](**groups).fit(**options)
    messages = [str(warning.message) for warning in caught]
    assert any("'effect'" in message and "too small:" in message for message in messages)
    assert all("rest on single" in message for message in messages if "NaN" in message)
    assert "'effect'" in too_small(results) and "'mean0'" not in too_small(results)


@pytest.mark.parametrize("clustering", ["groups", "cluster"])
def test_an_effect_within_clusters_is_not_flagged(clustering):
    groups, options = CLUSTERINGS[clustering]
    for model in (
        stacked("z", "c ~ z + x + C(g)", **groups),
        mest.DoublyRobust.from_formula("y ~ z + x + C(g)", "z ~ x + C(g)", DATA, **groups),
    ):
        results = model.fit(**options)
        assert too_small(results)
        assert results.t_test("effect").sd > 0  # with no warning


def test_equations_in_any_order_and_mixture():
    design = np.column_stack([np.ones(240), DATA.one, DATA.x])
    mixing = np.random.default_rng(0).normal(size=(3, 3))

    def psi(params, data):
        return (design * (data.y.to_numpy() - design @ params)[:, None]) @ mixing

    assert too_small(function_model(psi, DATA, 3, groups="g").fit()).endswith("of 't1'")


@pytest.mark.parametrize("keeps_rows", [True, False])
def test_tests_and_predictions_warn(keeps_rows):
    results = GLM.from_formula("y ~ I(1 - one) + x", DATA, groups="g").fit()
    if not keeps_rows:
        results.remove_data()
    results = pickle.loads(pickle.dumps(results))
    for call in (
        lambda: results.t_test([0, 1, 0]),
        lambda: results.wald_test(np.eye(3)[1:]),
        lambda: results.transform(lambda p: p[1] / p[2]),
        lambda: results.get_prediction(DATA[DATA.one == 1]),
        results.wald_test_terms,
    ):
        with pytest.warns(MestWarning, match="too small: they leave out the noise of a cluster"):
            call()
    # The other clusters' level is the sum of two parameters that both lean on this one.
    assert (results.get_prediction(DATA[DATA.one == 0]).se > 0).all()
    assert results.wald_test([[1, 1, 0], [0, 0, 1]]).pvalue < 1


def test_a_level_with_one_row():
    data = DATA.assign(f=DATA.f.where(DATA.index > 0, "Alone"))
    results = GLM.from_formula("y ~ f + x", data).fit()
    with pytest.warns(MestWarning, match="noise of a row"):
        results.get_prediction(data[:1].assign(x=5.0))
    others = GLM.from_formula("y ~ f + x", data[1:]).fit().get_prediction(data[1:])
    np.testing.assert_allclose(results.get_prediction(data[1:]).se, others.se)


@pytest.mark.parametrize(("outcome", "family"), [("c", "Poisson"), ("b", "Binomial")])
def test_margins_beside_the_clusters_dummies(outcome, family):
    family = getattr(sm.families, family)()
    results = GLM.from_formula(f"{outcome} ~ z + x + C(g)", DATA, family=family, groups="g").fit()
    margins = results.get_margeff()
    assert "and 7 more" in too_small(margins)  # the 11 dummies
    assert (margins.t_test("z, x").sd > 0).all()  # with no warning


@pytest.mark.parametrize("cov_type", ["HC0", "HC2", "cluster"])
@pytest.mark.parametrize(
    ("formula", "instruments"),
    [("y ~ d", "C(g)"), ("y ~ d + w", "C(g) + w"), ("y ~ d", "one"), ("y ~ d", "iv + one")],
)
def test_a_first_stage_that_leans_on_single_clusters(formula, instruments, cov_type):
    model = mest.IV.from_formula(formula, DATA, instruments=instruments, groups="g")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MestWarning)
        results = model.fit(cov_type=cov_type)
    assert np.isnan(results.first_stage["robust F"]).all()
    assert "not estimable" in " ".join(results.summary().notes)


def test_a_first_stage_beside_the_clusters_dummies():
    model = mest.IV.from_formula("y ~ d + C(g)", DATA, instruments="iv + C(g)", groups="g")
    expected = sm.OLS.from_formula("d ~ iv + C(g)", DATA).fit(
        cov_type="cluster", cov_kwds={"groups": DATA.g, "use_correction": False}
    )
    assert model.fit().first_stage.loc["d", "robust F"] == pytest.approx(expected.tvalues.iv**2)


def repaired(formula, data, groups, **options):
    with pytest.warns(MestWarning, match="semi-definite"):
        results = GLM.from_formula(formula, data).fit()
        return results.get_robustcov_results("cluster", groups=groups, **options)


@pytest.mark.parametrize(
    "effects", ["C(firm) + C(year)", "C(firm, Sum) + C(year, Treatment(1954))"]
)
def test_the_repair_of_fixed_effects_leaves_the_slopes_alone(effects):
    data, ways = sm.datasets.grunfeld.load_pandas().data, ["firm", "year"]
    results = repaired(f"invest ~ {effects} + value + capital", data, ways)
    expected = sm.OLS.from_formula(f"invest ~ {effects} + value + capital", data).fit(
        cov_type="cluster",
        cov_kwds={"groups": np.column_stack([pd.factorize(data[way])[0] for way in ways])},
    )
    np.testing.assert_allclose(results.bse[-2:], np.diag(expected.cov_params())[-2:] ** 0.5)
    assert np.linalg.eigvalsh(results.cov_params() / np.outer(results.bse, results.bse))[0] > -1e-9


def test_the_repair_does_not_depend_on_the_parametrisation():
    errors = [
        repaired(f"y ~ {terms} + w", DATA, ["f", "z"]).bse["w"]
        for terms in ("x + iv + p", "I(x + 50) + I(iv - 3 * x) + I(1e3 * p + iv)")
    ]
    assert errors[0] == pytest.approx(errors[1])

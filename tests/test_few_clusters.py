"""Joint tests, and leverage corrections with the clusters' own dummies."""

import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from helpers import assert_same, dataset, function_model, simulated
from small_samples import R

import mest
from mest import GLM, MestWarning

DATA = simulated(200)
TYPES = [("HC2", "CR2"), ("HC3", "CR3")]


def corrected(model, cov_type="HC2", **options):
    return model.fit(cov_type=cov_type, cov_kwds={"df": "satterthwaite"}, **options)


def assert_htz(row, expected):
    np.testing.assert_allclose(
        row[["statistic", "df_denom", "pvalue"]], [expected[key] for key in ("F", "df", "p")], 1e-7
    )


def traffic():
    data = dataset("AER", "Fatalities")
    return data.assign(rate=data.fatal / data["pop"] * 1e4)[data.index % 11 != 10]


@pytest.mark.parametrize(("cov_type", "name"), TYPES)
def test_htz_against_clubsandwich(cov_type, name):
    data = dataset("datasets", "ChickWeight")
    results = corrected(GLM.from_formula("weight ~ Time * C(Diet)", data, groups="Chick"), cov_type)
    assert_htz(results.wald_test_terms().table.loc["Time:C(Diet)"], R[f"chicks {name}"])
    # Any other way to write the hypothesis gives the same test, also after saving.
    rewritten = np.array([[1e6, 0, 0], [1, -1, 0], [0, 1e-6, -1e-6]]) @ np.eye(8)[5:]
    test = pickle.loads(pickle.dumps(results)).f_test(rewritten)
    assert test.pvalue == pytest.approx(R[f"chicks {name}"]["p"], rel=1e-7)


def test_htz_for_rows():
    results = corrected(GLM.from_formula("bwt ~ age + C(race)", dataset("MASS", "birthwt")))
    assert_htz(results.wald_test_terms().table.loc["C(race)"], R["births"])


@pytest.mark.parametrize("options", [("HC2", "satterthwaite"), ("fay-graubard", "tilde")])
def test_joint_tests_count_repeated_rows(options):
    def test(data, **weights):
        fit = GLM.from_formula("y ~ x + w", data, **weights).fit()
        return fit.get_robustcov_results(options[0], df=options[1]).f_test("x = 1, w = 0.5")

    counted, expanded = test(DATA, freq_weights="fw"), test(DATA.loc[DATA.index.repeat(DATA.fw)])
    assert (counted.fvalue, counted.df_denom) == pytest.approx((expanded.fvalue, expanded.df_denom))


def test_a_joint_test_without_rows_says_what_it_lacks():
    results = corrected(GLM.from_formula("y ~ x + w", DATA, groups="g"))
    results.remove_data()
    with pytest.warns(MestWarning, match="stand in"):
        assert results.f_test("x, w").df_denom == results.df_inference[1:].min() - 1


def test_too_many_constraints_for_the_clusters():
    data = DATA.assign(g=np.minimum(DATA.index // 3, 9))
    results = corrected(GLM.from_formula("y ~ x + w + iv + d + p + c + z + t", data, groups="g"))
    with pytest.warns(MestWarning, match="no degrees of freedom"):
        assert np.isnan(results.f_test(np.eye(9)[1:]).pvalue)
    assert np.isfinite(results.t_test(np.eye(9)[1:]).pvalue).all()


@pytest.mark.parametrize(("cov_type", "name"), TYPES)
@pytest.mark.parametrize(
    ("states", "derivative"),
    [("C(state)", "auto"), ("C(state, Sum)", "auto"), ("state", "numeric")],
)
def test_own_dummies_against_clubsandwich(cov_type, name, states, derivative):
    formula, expected = f"rate ~ beertax + unemp + C(year) + {states}", R[f"traffic {name}"]
    model = GLM.from_formula(formula, traffic().sample(frac=1, random_state=0), groups="state")
    results = corrected(model, cov_type, derivative=derivative)
    np.testing.assert_allclose(results.bse[-2:], expected["se"], 1e-7)
    np.testing.assert_allclose(results.df_inference[-2:], expected["df"], 1e-7)
    with pytest.warns(MestWarning, match="The other tests stand"):
        table = results.wald_test_terms().table
    assert_htz(table.loc["C(year)"], expected["years"])
    assert table.pvalue.isna().to_dict() == {term: term == states for term in table.index}
    assert "are too small" in results.summary().notes[0]


@pytest.mark.parametrize("cov_type", ["HC2", "HC3"])
def test_own_dummies_in_any_psi(cov_type):
    data = DATA.assign(g=DATA.g // 4)
    design = np.column_stack([data.x, np.eye(10)[data.g]])
    mixing = np.random.default_rng(0).normal(size=(11, 11))

    def psi(params, data):
        return (design * (data.c.to_numpy() - np.exp(design @ params))[:, None]) @ mixing

    model = GLM(data.c, design, sm.families.Poisson(), groups=data.g)
    expected = model.fit(cov_type=cov_type)
    written = function_model(psi, data, 11, groups="g").fit(
        expected.params.values, cov_type=cov_type
    )
    assert_same(written, expected, 1e-6)


def test_fay_graubard_warns_when_far_from_hc2():
    data = dataset("AER", "CigarettesSW")
    data = data.assign(y=np.log(data.packs), p=np.log(data.price / data.cpi), z=data.tax / data.cpi)

    def fit(data, **options):
        return mest.IV.from_formula("y ~ p", data, instruments="z", groups="state").fit(**options)

    with pytest.warns(MestWarning, match="far from HC2's.*Use cov_type='HC2'"):
        assert "far from HC2" in fit(data, cov_type="fay-graubard").summary().notes[-1]
    centred = fit(data.assign(p=data.p - data.p.mean()), cov_type="fay-graubard")
    assert centred.bse["p"] == pytest.approx(fit(data, cov_type="HC2", use_t=True).bse["p"], 0.05)


@pytest.mark.parametrize(
    ("name", "outcome", "options"),
    [
        ("poisson", "fatal", {"family": sm.families.Poisson()}),
        ("precisions", "rate", {"var_weights": "miles"}),
        ("state precisions", "rate", {"var_weights": "usual_miles"}),
    ],
)
def test_unequal_working_variances_against_clubsandwich(name, outcome, options):
    data = traffic().assign(usual_miles=lambda d: d.groupby("state").miles.transform("mean"))
    formula = f"{outcome} ~ C(state) + C(year) + beertax + unemp"
    results = corrected(GLM.from_formula(formula, data, groups="state", **options))
    np.testing.assert_allclose(results.bse[-2:], R[f"traffic {name}"]["se"], 1e-6)
    np.testing.assert_allclose(results.df_inference[-2:], R[f"traffic {name}"]["df"], 1e-6)


def test_a_name_for_clusters_does_not_drop_those_of_cov_kwds():
    model = mest.GLM.from_formula("y ~ x", simulated())
    results = model.fit(cov_type="cluster", cov_kwds={"groups": "g"})
    with pytest.raises(mest.DataError, match="each row as a cluster"):
        results.get_robustcov_results("CR2")


@pytest.mark.parametrize("cov_type", ["HC2", "HC3"])
@pytest.mark.parametrize("groups", [None, "firm"])
@pytest.mark.parametrize("family", [sm.families.Gaussian, sm.families.Poisson])
def test_leverage_survives_the_square_of_a_calendar_year(family, groups, cov_type):
    data = sm.datasets.grunfeld.load_pandas().data
    raw, centred = (
        mest.GLM.from_formula(
            "invest ~ value + capital + t + I(t**2)",
            data.assign(t=t),
            family=family(),
            groups=groups,
        ).fit(cov_type=cov_type, cov_kwds={"df": "satterthwaite"})
        for t in (data.year, data.year - 1945)
    )
    # The bread's condition number is near 1e12, which costs HC0 twelve digits too.
    same = ["value", "capital", "I(t ** 2)"]
    np.testing.assert_allclose(raw.bse[same], centred.bse[same], rtol=3e-3)
    np.testing.assert_allclose(raw.df_inference[same], centred.df_inference[same], rtol=3e-3)

"""Average predictions and marginal effects, against the same analyses in plain code."""

import io

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
from helpers import assert_same, simulated
from numpy.testing import assert_allclose
from pipelines import assert_follows, design, least_squares, logistic, solve
from scipy import stats
from scipy.special import expit

import mest
from mest import GLM, MestWarning
from mest.fitting.estimate import find_root
from mest.fitting.settings import Settings
from mest.results.results import inference_of

DATA = simulated()
N = len(DATA)
BINOMIAL, POISSON = {"family": sm.families.Binomial()}, {"family": sm.families.Poisson()}
FORMULA = "b ~ z * x + I(x**2) + f"
LOGIT = GLM.from_formula(FORMULA, DATA, **BINOMIAL).fit()


def columns(d):
    return design(d, "z", "x", d.z * d.x, d.x**2, d.f == "b", d.f == "c")


def risks(data, v):
    """The fitted risk of each row, as a function of the columns that are set."""
    beta = logistic(columns(data), data.b, v)
    return lambda **changes: expit(columns(data.assign(**changes)) @ beta)


class Logistic(mest.EstimatingEquationModel):
    def psi(self, params):
        return self.exog * (self.endog - self.predict(params))[:, None]

    def predict(self, params, exog=None):
        return expit((self.exog if exog is None else exog) @ params)


class Untraceable(Logistic):
    def predict(self, params, exog=None):
        return stats.logistic.cdf((self.exog if exog is None else exog) @ params)


def test_the_average_prediction_of_a_logit_is_the_outcomes_mean():
    margins = LOGIT.margins()
    assert list(margins.params.index) == ["average"]
    assert_allclose([*margins.params, *margins.bse], [DATA.b.mean(), DATA.b.std(ddof=0) / N**0.5])


@pytest.mark.parametrize("kind", [GLM, Logistic, Untraceable])
@pytest.mark.parametrize("grouped", [False, True])
def test_margins_follow_the_pipeline(kind, grouped):
    data = DATA.assign(sex=np.where(DATA.w > 0, "M", "F")).sample(frac=1, random_state=0)
    data.loc[data.index[:9], "x"], data.loc[data.index[5:20], "sex"] = np.nan, None
    options = {"weights": "sw", "groups": "g"} if grouped else {}
    fit = kind.from_formula(FORMULA, data, **options, **(BINOMIAL if kind is GLM else {})).fit()
    margins = fit.margins(at={"z": [1, 0], "x": 0.5}, by="sex")
    assert list(margins.params.index) == [f"z={z}, x=0.5 | sex={s}" for z in (1, 0) for s in "FM"]
    assert "by is missing in 11 rows" in margins.summary().notes[-1]
    assert (margins.nobs, margins.n_dropped) == (N - 9, 9)
    used = data.dropna(subset="x")

    def pipeline(v):
        v = v * (used.sw if grouped else 1)
        risk = risks(used, v)
        levels = [v * (used.sex == s) for s in "FM"]
        return [np.average(risk(z=z, x=0.5), weights=own) for z in (1, 0) for own in levels]

    assert_follows(margins, pipeline, len(used), used.g if grouped else None)


def test_effects_at_settings_follow_the_pipeline():
    effects = LOGIT.get_margeff({"x": [-1, 0]}, dummy=True, by=DATA.w > 0)
    assert list(effects.params.index[[0, -1]]) == ["f[T.b] at x=-1 | w=False", "x at x=0 | w=True"]

    def pipeline(v):
        risk = risks(DATA, v)
        changes = [
            lambda x: risk(x=x, f="b") - risk(x=x, f="a"),
            lambda x: risk(x=x, f="c") - risk(x=x, f="a"),
            lambda x: risk(x=x, z=1) - risk(x=x, z=0),
            lambda x: (risk(x=x + 1e-4) - risk(x=x - 1e-4)) / 2e-4,
        ]
        levels = v * (DATA.w <= 0), v * (DATA.w > 0)
        return [np.average(f(x), weights=own) for f in changes for x in (-1, 0) for own in levels]

    assert_follows(effects, pipeline, N)


def test_a_single_setting_keeps_the_variables_names():
    effects = LOGIT.get_margeff(at={"z": 1})
    assert list(effects.params.index) == list(LOGIT.get_margeff().params.index)
    assert "z=1" in effects.summary().as_text()


def test_the_effect_on_the_treated_is_gformulas():
    margins = GLM.from_formula("y ~ z * x", DATA).fit().margins({"z": [0, 1]}, by="z")
    test = margins.t_test("z=1 | z=1 - z=0 | z=1")
    expected = mest.GFormula.from_formula("y ~ z * x", "z", DATA, estimand="ATT").fit()
    assert_allclose([test.effect[0], test.sd[0]], [expected.params.iloc[0], expected.bse.iloc[0]])


def test_every_name_can_be_written_in_a_hypothesis():
    data = DATA.assign(band=pd.cut(DATA.w, [-9, 0, 9]), odd=np.where(DATA.t > 1, "a, b - c", "(=)"))
    fit = GLM.from_formula("c ~ x + p", data, **POISSON).fit()
    at = {"x": [-1, 1, 1.5, 0.1 + 0.2, 1e-7], "p": [1, 10, 1.0000001]}
    for margins in (
        fit.margins(at),
        fit.margins(by=["band", "odd"]),
        fit.get_margeff({"p": [1, 2]}, by="z"),
    ):
        names, values = margins.params.index, margins.params.to_numpy()
        test = margins.t_test([f"{names[0]} - {name} = 1" for name in names[1:]])
        assert_allclose(test.effect, values[0] - values[1:])
        assert_allclose(margins.transform(lambda p, n=names[-1]: p[n]).params, values[-1])
    assert {"x=0.3, p=1", "x=1e-07, p=1.0000001"} <= set(fit.margins(at).params.index)


MODELS = {
    "iv": lambda **kw: mest.IV.from_formula("y ~ d + w", DATA, instruments="iv + x + w", **kw),
    "glm": lambda **kw: GLM.from_formula("y ~ d + w", DATA, **kw),
    "gee": lambda groups="g": mest.GEE.from_formula(
        "y ~ d + w", groups, DATA, cov_struct=sm.cov_struct.Exchangeable()
    ),
    "quantreg": lambda **kw: mest.QuantReg.from_formula("y ~ d + w", DATA, q=0.4, **kw),
    "rlm": lambda **kw: mest.RLM.from_formula("y ~ d + w", DATA, **kw),
}
COVARIANCES = {
    **{name: (name, {}) for name in ("HC0", "HC1", "HC2", "HC3", "CR1", "CR2", "cluster")},
    "satterthwaite": ("HC2", {"df": "satterthwaite"}),
    "fay-graubard": ("fay-graubard", {"df": "tilde"}),
    "two ways": ("cluster", {"groups": [DATA.g // 2, DATA.g % 25]}),
    "hac": ("HAC", {"maxlags": 3}),
}


@pytest.mark.parametrize("covariance", COVARIANCES)
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.filterwarnings("ignore:The covariance is not positive")
def test_a_linear_effect_has_its_coefficients_error_and_df(model, covariance):
    cov_type, options = COVARIANCES[covariance]
    fit = MODELS[model](groups="g").fit(cov_type=cov_type, cov_kwds=options, use_t=True)
    found = [
        fit.margins({"d": [0, 1]}, by="f").transform(lambda p: p[4] - p[1]),
        fit.get_margeff("median", by="z"),
    ]
    for results in found:
        for member in ("params", "bse", "df_inference"):
            assert getattr(results, member).iloc[0] == pytest.approx(
                getattr(fit, member)["d"], 1e-5
            )


def test_the_covariance_can_be_changed_afterwards():
    model = GLM.from_formula(FORMULA, DATA, groups="g", **BINOMIAL)
    margins = model.fit(cov_type="nonrobust").margins({"z": [0, 1]}, by="f")
    changed = margins.get_robustcov_results("HC2", df="satterthwaite")
    fit = model.fit(cov_type="HC2", cov_kwds={"df": "satterthwaite"})
    assert_allclose(changed.summary_frame(), fit.margins({"z": [0, 1]}, by="f").summary_frame())
    assert "as fixed" in margins.summary().as_text()
    assert "as fixed" not in changed.summary().as_text()


def test_model_based_margins_are_predictions_at_fixed_covariates():
    fit = GLM.from_formula("y ~ z * x", DATA).fit(cov_type="nonrobust")
    expected = fit.get_prediction(DATA.groupby("f")[["x"]].mean().assign(z=1))
    assert_allclose(fit.margins({"z": 1}, by="f").bse, expected.se)


def test_windmeijers_correction_reaches_margins():
    fit = MODELS["iv"]().fit(gmm=True, cov_type="windmeijer")
    plain = fit.get_robustcov_results("HC0")
    assert_allclose(fit.get_margeff().bse, fit.bse[1:], 1e-6)
    point = {"d": 2, "w": 1}
    assert_allclose(fit.margins(point).bse, fit.get_prediction(pd.DataFrame([point])).se)
    assert fit.margins({"d": 2}).bse.item() != pytest.approx(
        plain.margins({"d": 2}).bse.item(), 1e-3
    )
    assert_same(plain.margins({"d": 2}).get_robustcov_results("windmeijer"), fit.margins({"d": 2}))


def test_random_intercept_margins_average_over_the_intercept():
    fit = mest.RandomInterceptLogit.from_formula("b ~ z + x", DATA, groups="g").fit()
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)

    def rows(p):
        eta = design(DATA, 1, "x") @ p[:3]
        return expit(eta[:, None] + p[3] * nodes) @ weights / weights.sum()

    p = fit.params.to_numpy()
    gradient = [(rows(p + h) - rows(p - h)).mean() / 2e-5 for h in 1e-5 * np.eye(4)]
    own = pd.Series(rows(p) - rows(p).mean()).groupby(DATA.g).sum() / N
    margins = fit.margins({"z": 1})
    assert margins.params.item() == pytest.approx(rows(p).mean())
    assert_allclose(margins.influence().iloc[:, 0], own + fit.influence() @ gradient, atol=1e-8)


def test_each_column_of_a_prediction_has_margins():
    fit = mest.TreatmentWeights.from_formula("f ~ x", DATA).fit()
    margins, shares = fit.margins(by="z"), fit.predict().groupby(DATA.z).mean()
    assert list(margins.params.index[:2]) == ["outcome=0 | z=0", "outcome=0 | z=1"]
    assert_allclose(margins.params, shares.to_numpy().T.ravel())
    assert_allclose(fit.margins().bse, pd.get_dummies(DATA.f).std(ddof=0) / N**0.5)
    expected = sm.MNLogit(DATA.f.factorize(sort=True)[0], design(DATA, "x")).fit(disp=0)
    for at in ("overall", "mean"):
        assert_allclose(fit.get_margeff(at).params, expected.get_margeff(at).margeff[0], atol=1e-6)


# At the mean and the median


@pytest.mark.parametrize(
    ("at", "method", "dummy"),
    [
        *((at, m, False) for at in ("mean", "median") for m in ("dydx", "eyex", "dyex", "eydx")),
        ("mean", "dydx", True),
    ],
)
def test_effects_at_a_centre_are_statsmodels(at, method, dummy):
    data = DATA.assign(z=DATA.z * (DATA.t > 1))
    exog = sm.add_constant(data[["x", "z", "p"]])
    expected = sm.Logit(data.b, exog).fit(disp=0).get_margeff(at, method, dummy=dummy)
    for model in (
        GLM(data.b, exog, **BINOMIAL),
        GLM.from_formula("b ~ x + z + p", data, **BINOMIAL),
    ):
        effects = model.fit(cov_type="nonrobust").get_margeff(at, method, dummy=dummy)
        assert_allclose(effects.params, expected.margeff, rtol=1e-6)
        assert_allclose(effects.bse, expected.margeff_se, rtol=1e-5)


def test_effects_at_the_mean_allow_for_its_estimation():
    formula = "c ~ f * x + I(x**2) + np.log(p)"
    fit = GLM.from_formula(formula, DATA, exposure="sw", groups="g", **POISSON).fit()

    def terms(b, c, x, p):
        return design(pd.DataFrame(index=np.ravel(x)), b, c, x, b * x, c * x, x**2, np.log(p))

    raw = np.column_stack([DATA.f == "b", DATA.f == "c", DATA.x, DATA.p, DATA.sw])
    exog = terms(*raw.T[:4])

    def pipeline(v):
        beta = solve(lambda b: exog.T @ (v * (DATA.c - DATA.sw * np.exp(exog @ b))), fit.params)
        found = []
        for z in (0, 1):
            b, c, x, p, time = np.average(raw, axis=0, weights=v * (DATA.z == z))

            def mean(*values, time=time):
                return time * np.exp(terms(*values) @ beta)[0]

            slope = beta[3] + beta[4] * b + beta[5] * c + 2 * beta[6] * x
            levels = [mean(*level, x, p) - mean(0, 0, x, p) for level in ((1, 0), (0, 1))]
            found.append([*levels, mean(b, c, x, p) * slope, mean(b, c, x, p) * beta[7] / p])
        return np.ravel(found, order="F")

    assert_follows(fit.get_margeff("mean", by="z"), pipeline, N, DATA.g)


def test_effects_at_the_median_allow_for_its_estimation():
    """With next to no noise, the slope of x² is as uncertain as twice the median."""
    rng, n = np.random.default_rng(0), 40_000
    data = pd.DataFrame({"x": rng.normal(size=n), "k": rng.choice(3, n)})
    data["y"] = data.x**2 + data.k**2 + 1e-3 * rng.normal(size=n)
    effects = GLM.from_formula("y ~ I(x**2) + I(k**2)", data).fit().get_margeff("median")
    assert_allclose(effects.params, [2 * data.x.median(), 2], atol=1e-4)
    assert effects.bse["x"] == pytest.approx(2 * np.sqrt(np.pi / 2 / n), rel=0.15)
    assert effects.bse["k"] < 1e-5  # its median is 1 in every sample


def test_a_slope_at_a_point_needs_a_smooth_term():
    fit = GLM.from_formula(f"y ~ x + np.maximum(x - {DATA.x.median()}, 0)", DATA).fit()
    with pytest.raises(mest.DataError, match="corner at its median"):
        fit.get_margeff("median")
    assert_allclose(fit.get_margeff({"x": [-1, 1]}).params, np.cumsum(fit.params[1:]))
    for at in ("mean", {"c": 0.5}):
        with pytest.raises(mest.DataError, match="jumps"):
            GLM.from_formula("y ~ I(1 * (c >= 2))", DATA).fit().get_margeff(at)
    cubic = GLM.from_formula("y ~ x + I(x**3)", DATA).fit()
    assert cubic.get_margeff({"x": 0}).params["x"] == pytest.approx(cubic.params["x"])


# What can be set

KINDS = DATA.assign(
    flag=DATA.z == 1,
    grade=pd.Categorical(DATA.f, ["c", "b", "a", "unused"], ordered=True),
    day=pd.Timestamp("2020-01-01") + pd.to_timedelta(DATA.g, "D"),
    nullable=DATA.t.astype("Int64"),
    text=DATA.f.astype("string"),
)
KINDS["zoned"], KINDS["date"] = KINDS.day.dt.tz_localize("Europe/Paris"), KINDS.day.dt.date
KINDS["wait"] = KINDS.day - KINDS.day.min()
DAY = pd.Timestamp("2020-02-01")


@pytest.mark.parametrize(
    ("terms", "column", "given", "held", "name"),
    [
        ("f * x", "f", "b", "b", "b"),
        ("text * x", "text", "c", "c", "c"),
        ("flag * x", "flag", 1, True, "True"),
        ("grade * x", "grade", "a", "a", "a"),
        (
            "I(grade > 'c') * x",
            "grade",
            "b",
            pd.Categorical(["b"] * N, dtype=KINDS.grade.dtype),
            "b",
        ),
        ("C(t) * x", "t", 2.0, 2, "2"),
        ("nullable * x", "nullable", 2.5, 2.5, "2.5"),
        ("I(day.dt.day_of_year) * x", "day", "2020-02-01", DAY, "2020-02-01"),
        ("C(day) + x", "day", np.datetime64("2020-02-01"), DAY, "2020-02-01"),
        ("C(date) + x", "date", "2020-02-01", DAY.date(), "2020-02-01"),
        (
            "I(zoned.dt.day) * x",
            "zoned",
            "2020-02-01",
            DAY.tz_localize("Europe/Paris"),
            "2020-02-01",
        ),
        ("I(wait.dt.days) * x", "wait", "3 days", pd.Timedelta(days=3), "3 days 00:00:00"),
        ("bs(x, df=4) * z + standardize(w)", "x", 1, 1, "1"),
        ("cr(w, df=3):center(x) + Q('p')", "x", np.float32(0.5), 0.5, "0.5"),
    ],
)
def test_a_setting_gives_the_mean_of_predict(terms, column, given, held, name):
    fit = GLM.from_formula(f"c ~ {terms}", KINDS, **POISSON).fit()
    before = KINDS.copy()
    margins = fit.margins({column: given})
    assert list(margins.params.index) == [f"{column}={name}"]
    assert margins.params.item() == pytest.approx(
        fit.predict(KINDS.assign(**{column: held})).mean()
    )
    pd.testing.assert_frame_equal(KINDS, before)


def test_arrays_are_set_by_name_or_position():
    exog = patsy.dmatrix("z + x", DATA, return_type="dataframe")
    expected = GLM.from_formula("b ~ z + x", DATA, **BINOMIAL).fit().margins({"x": [0, 1]}, "z")
    named, plain = (GLM(DATA.b.values, x, **BINOMIAL).fit() for x in (exog, exog.values))
    assert_same(named.margins({"x": range(2)}, "z"), expected)
    assert_same(plain.margins({2: np.arange(2)}, DATA.z.tolist()), expected)
    assert_same(plain.margins({"x2": (0, 1)}, "x1"), expected)


@pytest.mark.parametrize(
    ("options", "at"),
    [
        ({"exposure": "p"}, {"p": 2}),
        ({"exposure": "p"}, {"exposure": 2}),
        ({"exposure": DATA.p.to_numpy()}, {"exposure": 2}),
        ({"offset": np.log(DATA.p)}, {"p": 2}),
        ({"offset": np.log(DATA.p)}, {"offset": np.log(2)}),
    ],
)
def test_an_exposure_is_kept_or_set(options, at):
    fit = GLM.from_formula("c ~ x + z", DATA, **POISSON, **options).fit()
    exog, treated = design(DATA, "x", "z"), design(DATA, "x", 1)

    def pipeline(v, time):
        beta = solve(lambda b: exog.T @ (v * (DATA.c - DATA.p * np.exp(exog @ b))), fit.params)
        return [np.average(time * np.exp(treated @ beta), weights=v)]

    assert_follows(fit.margins({"z": 1}), lambda v: pipeline(v, DATA.p), N)
    assert_follows(fit.margins({"z": 1, **at}), lambda v: pipeline(v, 2), N)


def test_a_value_outside_the_data_is_noted():
    assert "outside the range" in LOGIT.margins({"x": [0, 4]}).summary().notes[0]
    assert not LOGIT.margins({"x": [0, 1]}).summary().notes


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"at": {"iv": 0}}, "do not use that column.*by="),
        ({"at": {"c": 0}}, "the outcome"),
        ({"at": {"xx": 0}}, "Did you mean 'x'"),
        ({"at": {"np.log(p)": 0}}, "a term of the formula"),
        ({"at": {"offset": 0}}, "no such column"),
        ({"at": {"f": "B"}}, "Did you mean 'b'"),
        ({"at": {"t": 7}}, "level 7"),
        ({"at": {"x": 9}}, "no prediction at x=9.*knots"),
        ({"at": {"p": [1, -1]}}, r"at p=-1, where 'np.log\(p\)' is not finite"),
        ({"at": {"sw": 0}}, "exposure must be positive"),
        ({"at": {"sw": 1, "exposure": 2}}, "twice"),
        ({"at": {"x": "mean"}}, "holds finite numbers"),
        ({"at": {"x": [0, None]}}, "none of them missing"),
        ({"at": {"x": [[0, 1]]}}, "single values"),
        ({"at": {"x": []}}, "is empty"),
        ({"at": {"x": [1, 1.0]}}, "a value twice"),
        ({"at": {"x": DATA.x / 2}}, "differ between rows"),
        ({"at": {"flag": 2}}, "True and False"),
        ({"at": {"day": 5}}, "holds times"),
        ({"at": {"day": "soon"}}, "holds times"),
        ({"at": {"w": 1e9}}, "not finite"),
        ({"at": "mean"}, "at must be a dict"),
        ({"at": DATA[:2]}, "get_prediction"),
        ({"by": "sex"}, "no column 'sex'"),
        ({"by": "iv"}, "300 levels"),
        ({"by": ["f", "f"]}, "two columns"),
        ({"by": DATA.f.values[:50]}, "50 rows"),
        ({"by": DATA.f[::-1]}, "index"),
        ({"by": np.full(N, np.nan)}, "every row"),
    ],
)
def test_bad_arguments_are_named(arguments, words):
    formula = "c ~ bs(x, df=4) + np.log(p) + f + C(t) + flag + I(day.dt.day) + I(w**2) + w"
    data = KINDS.assign(c=DATA.c + np.round(DATA.w**2))
    fit = GLM.from_formula(formula, data, exposure="sw", **POISSON).fit()
    with pytest.raises(mest.DataError, match=words):
        fit.margins(**arguments)


def test_results_without_margins_say_why():
    across = GLM.from_formula("y ~ I(x - x.mean())", DATA).fit()
    bare = GLM.from_formula("y ~ x", DATA).fit()
    bare.remove_data()
    cases = {
        "other rows": across,
        "target of a stack": mest.stack({"m": LOGIT}, DATA).fit(),
        "holds several models": mest.GFormula.from_formula("y ~ z", "z", DATA).fit(),
        "untransformed": LOGIT.transform(lambda p: 2 * p),
        "do not predict": LOGIT.margins(),
        "data were removed": bare,
        "does not predict": mest.Moments(DATA.y).fit(),
        "pooled": mest.pool([LOGIT, LOGIT]),
    }
    for words, results in cases.items():
        for call in (results.margins, results.get_margeff):
            with pytest.raises(mest.MestError, match=words):
                call({"x": 0})
    with pytest.raises(mest.DataError, match="Did you mean 'mean'"):
        LOGIT.get_margeff("means")
    with pytest.raises(mest.DataError, match="holds no numbers"):
        GLM.from_formula("y ~ I(day.dt.day)", KINDS).fit().get_margeff()


def test_a_predict_that_forgets_an_array_is_pointed_out():
    class Shifted(Logistic):
        def predict(self, params, exog=None):
            return expit(self.exog @ params + DATA.w.values if exog is None else exog @ params)

    with pytest.warns(MestWarning, match="extra_arrays"):
        Shifted.from_formula("b ~ x", DATA).fit().margins({"x": 0})


# Levels and weights


def test_levels_keep_their_order_and_empty_ones_are_left_out():
    data = KINDS.assign(k=1.0 * (DATA.f != "b"))
    margins = GLM.from_formula("y ~ x", data, weights="k").fit().margins(by=["grade", "flag"])
    assert margins.grid.to_dict("list") == {"grade": [*"ccaa"], "flag": [False, True] * 2}
    assert "'b', 'unused'" in margins.summary().notes[0]
    fit = GLM.from_formula("y ~ x", data[data.k > 0]).fit()
    assert_same(margins, fit.margins(by=data[data.k > 0][["grade", "flag"]]))


@pytest.mark.parametrize("cov_type", ["HC0", "HC2", "HC3", "cluster"])
def test_a_level_in_one_cluster_has_no_error(cov_type):
    data = DATA.assign(site=np.select([DATA.g == 0, DATA.g < 4], ["one", "three"], "rest"))
    fit = GLM.from_formula("b ~ z + x", data, groups="g", **BINOMIAL).fit(cov_type=cov_type)
    with pytest.warns(MestWarning, match="'site=one' are a single unit or cluster"):
        margins = fit.margins({"z": [0, 1]}, by="site")
    assert margins.bse.isna().tolist() == [True, False, False] * 2
    assert np.isnan(margins.t_test("z=0 | site=one - z=0 | site=rest").sd).all()
    assert "'site=three' are fewer than 10" in margins.summary().as_text().replace("\n", " ")
    assert margins.get_robustcov_results("nonrobust").bse.notna().all()


def test_a_level_is_judged_by_the_covariances_clusters():
    margins = LOGIT.margins(by=DATA.g == 0)
    assert margins.bse.notna().all()
    for cov_type, options in (
        ("cluster", {"groups": "g"}),
        ("cluster", {"groups": [DATA.index % 50, "g"]}),
        ("hac-groupsum", {"time": "g", "maxlags": 1}),
    ):
        with pytest.warns(MestWarning) as caught:
            changed = margins.get_robustcov_results(cov_type, **options)
        assert any("single unit or cluster" in str(each.message) for each in caught)
        assert changed.bse.isna().tolist() == [False, True]


def test_predictions_beside_the_clusters_dummies():
    fit = GLM.from_formula("y ~ x + C(g)", DATA[:60], groups="g").fit()
    assert_same(fit.margins(), GLM.from_formula("y ~ 1", DATA[:60], groups="g").fit())
    data, exog = DATA[:60], fit.model.exog

    def pipeline(v):
        slope = least_squares(exog, data.y, v)[-1]
        return [np.average(data.y + slope * (1 - data.x), weights=v)]

    margins = fit.margins({"x": 1})
    assert_follows(margins, pipeline, 60, data.g)
    assert "too small:" not in margins.summary().as_text()
    assert "are too small" in fit.margins({"g": 3}).summary().as_text()


CALLS = {
    "margins": lambda fit: fit.margins({"z": [0, 1]}, by="f"),
    "effects": lambda fit: fit.get_margeff({"x": 1}, by="z"),
    "mean": lambda fit: fit.get_margeff("mean", "eydx", by="z"),
    "median": lambda fit: fit.get_margeff("median"),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_counts_are_repeated_rows(call):
    counted = GLM.from_formula(FORMULA, DATA, freq_weights="fw", **BINOMIAL).fit(cov_type="HC2")
    repeated = GLM.from_formula(FORMULA, DATA.loc[DATA.index.repeat(DATA.fw)], **BINOMIAL)
    assert_same(call(counted), call(repeated.fit(cov_type="HC2")), 1e-4)


def test_trials_are_people():
    cells = DATA.groupby(["f", "t", "z"]).b.agg(yes="sum", n="size").reset_index()
    counted = GLM.from_formula("yes + I(n - yes) ~ f + t + z", cells, **BINOMIAL).fit()
    people = GLM.from_formula("b ~ f + t + z", DATA, groups=DATA[["f", "t", "z"]], **BINOMIAL).fit()
    assert_same(counted.margins({"z": 1}, "f"), people.margins({"z": 1}, "f"))
    assert_same(counted.get_margeff("mean"), people.get_margeff("mean"), 1e-5)


def test_estimated_weights_follow_the_pipeline():
    data = DATA.assign(seen=1.0 * (DATA.iv + DATA.w > -1))
    data["b"] = data.b.where(data.seen == 1)
    weights = mest.ObservationWeights.from_formula("seen ~ w + x", data).fit()
    fit = GLM.from_formula("b ~ z + x", data, weights=weights, **BINOMIAL).fit()

    def pipeline(v):
        exog = design(data, "w", "x")
        v = v * data.seen / expit(exog @ logistic(exog, data.seen, v))
        beta = logistic(design(data, "z", "x"), data.b.fillna(0), v)
        risk = expit(design(data, 1, "x") @ beta)
        centre = expit(np.average(design(data, "z", "x"), 0, v) @ beta)
        levels = [np.average(risk, weights=v * (data.f == f)) for f in "abc"]
        return np.array([*levels, *(centre * (1 - centre) * beta[1:])])

    assert_follows(fit.margins({"z": 1}, by="f"), lambda v: pipeline(v)[:3], N)
    assert_follows(fit.get_margeff("mean"), lambda v: pipeline(v)[3:], N)


# Solving and saving them again


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_margins_are_solved_again_under_other_weights(call):
    problem = inference_of(call(LOGIT)).estimate.solved
    weights = DATA.p.to_numpy() ** 2 * (DATA.fw.to_numpy() > 0)
    expected = call(GLM.from_formula(FORMULA, DATA, weights=weights, **BINOMIAL).fit()).params
    for method in ("newton", "hybr"):
        root = find_root(problem.reweighted(weights, None), None, Settings(method=method))[1]
        assert_allclose(root.params[-len(expected) :], expected, rtol=1e-5)


def test_a_score_test_moves_the_model_to_meet_the_hypothesis():
    fit = GLM.from_formula("b ~ z + x", DATA, **BINOMIAL).fit()
    # With no effect of z, no row has one, so the two hypotheses have one restricted fit.
    assert fit.margins({"z": [0, 1]}).score_test("z=1 - z=0").statistic == pytest.approx(
        fit.score_test("z").statistic, rel=1e-6
    )


@pytest.mark.parametrize("groups", [None, "g"])
def test_a_linear_effect_has_its_coefficients_score_test(groups):
    data = DATA.assign(weak=0.1 * DATA.iv + DATA.w)
    fit = mest.IV.from_formula("y ~ d + x", data, instruments="weak + x", groups=groups).fit()
    assert fit.get_margeff().score_test("d = 2").statistic == pytest.approx(
        fit.score_test("d = 2").statistic, rel=1e-6
    )


@pytest.mark.parametrize("remove_data", [False, True])
@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_margins_are_saved(call, remove_data):
    margins, file = call(LOGIT), io.BytesIO()
    margins.save(file, remove_data=remove_data)
    loaded = mest.load(io.BytesIO(file.getvalue()))
    assert loaded.summary().as_text() == margins.summary().as_text()
    pd.testing.assert_frame_equal(loaded.grid, margins.grid)
    for cov_type in ("HC1",) if remove_data else ("HC1", "HC3"):
        assert_same(loaded.get_robustcov_results(cov_type), margins.get_robustcov_results(cov_type))
    if remove_data:
        assert len(file.getvalue()) < 40_000
    else:
        assert_allclose(loaded.model.fit().bse[-len(margins.bse) :], margins.bse, 1e-5)


def test_a_margin_that_sets_every_column_has_the_predictions_error():
    fit = mest.RLM.from_formula("y ~ x + z", simulated(200), scale_est="mad").fit()
    expected = fit.get_prediction(pd.DataFrame({"x": [1], "z": [0]})).se_mean
    assert_allclose(fit.margins(at={"x": [1], "z": [0]}).bse, expected, rtol=0.1)

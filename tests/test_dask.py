"""Dask DataFrames give the in-memory results, on threads and on worker processes."""

import os
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from grouped_terms import ACROSS_GROUPS, ever
from helpers import Logistic, assert_same, function_model, simulated
from scipy.special import expit

import mest
from mest import GLM, DataError

dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")
distributed = pytest.importorskip("distributed")

F, S = sm.families, sm.cov_struct
# Sorted so that levels are missing from some partitions and units span them.
DATA = simulated(1500).sort_values(["f", "t"]).reset_index(drop=True)
DATA["x"] = DATA.x.where(DATA.index % 50 > 0)
DATA["name"] = "unit " + DATA.g.astype(str)
DATA.loc[300:449, "x"] = np.nan


def partitioned():
    pieces = [DATA[:300], DATA[:0], DATA[300:450], DATA[450:1100], DATA[1100:]]
    return dd.from_map(lambda piece: piece, pieces, meta=DATA[:0])


def user_model(data):
    class RowwiseLogistic(mest.EstimatingEquationModel):
        rowwise = True

        def psi(self, params):
            return self.exog * (self.endog - expit(self.exog @ params))[:, None]

    return RowwiseLogistic.from_formula("b ~ x + f", data, weights="sw")


def make_psi(convert):
    def psi(p, d):
        return [d.y - convert(p)[0], (d.y - p[0]) * d.x - p[1]]

    return psi


MODELS = {
    "moments": lambda d: mest.Moments.from_formula(
        "y + x ~ f", d, statistics=["mean", "correlation"]
    ),
    "ratio": lambda d: mest.Ratio.from_formula("y ~ p", d, groups="name"),
    "glm": lambda d: GLM.from_formula(
        "c ~ bs(x, df=4) + center(w) * f + C(t)",
        d,
        family=F.Poisson(),
        exposure="p",
        weights="sw",
        groups="g",
    ),
    "counted": lambda d: GLM.from_formula(
        "b ~ standardize(x)",
        d,
        family=F.Binomial(F.links.Probit()),
        freq_weights="fw",
        subset=d.z == 1,
    ),
    "independence": lambda d: mest.GEE.from_formula("y ~ x", "g", d),
    "exchangeable": lambda d: mest.GEE.from_formula(
        "b ~ x + f",
        "name",
        d,
        family=F.Binomial(),
        cov_struct=sm.cov_struct.Exchangeable(),
        weights="sw",
    ),
    "doubly robust": lambda d: mest.DoublyRobust.from_formula(
        "y ~ x + f", "z ~ x + f", d, groups="g"
    ),
    "ipw": lambda d: mest.IPW.from_formula("c", "z ~ x", d, estimand="ATT", contrast="log-ratio"),
    "g-formula": lambda d: mest.GFormula.from_formula("b ~ z * x + f", "z", d, family=F.Binomial()),
    "subclass": user_model,
    "function": lambda d: function_model(make_psi(lambda p: p), d, 2, groups="g", missing="drop"),
    "numeric": lambda d: function_model(make_psi(np.asarray), d, 2, missing="drop"),
}


def check(name, **options):
    results, expected = (MODELS[name](data).fit(**options) for data in (partitioned(), DATA))
    assert_same(results, expected, 1e-9)
    for member in ("nobs", "n_units", "n_dropped", "derivative"):
        assert getattr(results, member) == getattr(expected, member)
    assert list(results.params.index) == list(expected.params.index) and results.model.nobs == 0
    return results, expected


@pytest.mark.parametrize("name", MODELS)
def test_local_scheduler(name):
    check(name, cov_type="HC1")


def test_covariances_diagnostics_and_saving():
    for groups in ("name", ["g", "c"]):
        check("subclass", cov_type="cluster", cov_kwds={"groups": groups})
    results, expected = check("counted", bread="expected")
    assert_same(
        results.get_robustcov_results("cluster", groups="g"),
        expected.get_robustcov_results("cluster", groups="g"),
        1e-9,
    )
    pd.testing.assert_series_equal(
        pickle.loads(pickle.dumps(results)).predict(DATA[:9]), expected.predict(DATA[:9])
    )
    results, expected = check("doubly robust", cov_type="cluster")
    pd.testing.assert_frame_equal(results.balance(), expected.balance())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: Logistic.from_formula("b ~ x", d), "Logistic is not available"),
        (lambda d: mest.QuantReg.from_formula("y ~ x", d), "QuantReg is not available"),
        (
            lambda d: mest.GEE.from_formula(
                "y ~ x", "g", d, cov_struct=sm.cov_struct.Unstructured()
            ),
            "Unstructured is not",
        ),
        (lambda d: GLM.from_formula("y ~ x", d).fit(cov_type="HC3"), "'HC3' is not available"),
        (lambda d: GLM.from_formula("y ~ I(w - w.mean())", d), "depends on other rows"),
        (lambda d: GLM.from_formula("y ~ x", d, weights=np.ones(1500)), "column names"),
        (lambda d: GLM.from_formula("y ~ x", d, weights="w").fit(), "negative"),
        (
            lambda d: function_model(lambda p, t: t.y - t.y.mean() + t.w - p[0], d, 1).fit(),
            "declared rowwise",
        ),
        (
            lambda d: function_model(lambda p, t: 0.5 - (t.y <= p[0]), d, 1).fit(),
            "jumps is not available",
        ),
        (
            lambda d: function_model(lambda p, t: [t.y - p[0], (t.y <= p[0]) - p[1]], d, 2).fit(),
            "smoothed derivative",
        ),
        (lambda d: function_model(lambda p, t: t.y.sum() - p[0], d, 1, per_unit=True), "per_unit"),
        (lambda d: mest.Ratio(d.y, d.p), "from_formula"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(DataError, match=message):
        call(partitioned())


def split(pieces):
    return dd.from_delayed(list(map(dask.delayed, pieces)), meta=pieces[0][:0], verify_meta=False)


PANEL = simulated(120).assign(
    year=lambda d: 2000 + d.t, v=lambda d: d.x.where(d.t > 0), arm=lambda d: d.f.where(d.t > 0)
)
SPLITS = {
    "whole": lambda d: [d],
    "by year": lambda d: [part for _, part in d.groupby("year")],
    "by unit": lambda d: [part for _, part in d.groupby(d.g // 8)],
    "sorted": lambda d: [d.sort_values("x")[start : start + 40] for start in (0, 40, 80)],
    "single rows": lambda d: [d[i : i + 1] for i in range(12)],
}


@pytest.mark.parametrize("how", SPLITS)
@pytest.mark.parametrize(
    "term",
    [
        "I(year - year.min())",
        "I(year == year.max())",
        "I(x > x.median())",
        "np.minimum(x, x.quantile(0.99))",
        "I(v.fillna(v.mean()))",
        "I(year - year.groupby(g).transform('min'))",
        "I(x.shift())",
        "pd.cut(year, 2, labels=False)",
        "I(f.astype('category').cat.codes)",
        "center(year / year.max())",
    ],
)
def test_terms_across_rows_however_the_rows_are_split(term, how):
    with pytest.raises(DataError, match="depends on other rows"):
        GLM.from_formula(f"y ~ {term}", split(SPLITS[how](PANEL)))


@pytest.mark.parametrize("how", SPLITS)
def test_terms_within_rows_however_the_rows_are_split(how):
    formula = (
        "y ~ np.where(arm == 'a', w, 0) + I(v.fillna(0)) + np.log(year - 1990 + p) "
        "+ I(arm.fillna('no').str.len() * iv) + C(pd.cut(x, [-9, 0, 9]))"
    )
    pieces = SPLITS[how](PANEL)
    for text in (formula, "y ~ I(1 * (arm.str.upper() == 'A')) + standardize(v)"):
        assert_same(*(GLM.from_formula(text, d).fit() for d in (split(pieces), pd.concat(pieces))))


def stamps(g):
    return pd.Timestamp("2020") + pd.to_timedelta(12 * g, "h")


STORED_TWO_WAYS = {
    "numbers": (lambda g: g, lambda g: g * 1.0),
    "units of time": (stamps, lambda g: stamps(g).astype("datetime64[s]")),
    "zones": (
        lambda g: stamps(g).dt.tz_localize("UTC"),
        lambda g: stamps(g).dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"),
    ),
    "objects": (stamps, lambda g: stamps(g).astype(object)),
    "durations": (lambda g: pd.to_timedelta(12 * g, "h"),) * 2,
    "categories": (lambda g: g.astype(str).astype("category"),) * 2,
    "large": (lambda g: g + 2**60, lambda g: (g + 2**60).astype(object)),
    "mixed": (lambda g: g, lambda g: g.astype(object).where(g % 2 == 0, g.astype(str) + "a")),
}


@pytest.mark.parametrize("name", STORED_TWO_WAYS)
def test_labels_are_equal_when_their_values_are(name):
    first = (PANEL.g % 2 == 0) & (PANEL.t < 2)
    parts = PANEL[first], PANEL[~first]
    pieces = [p.assign(g=store(p.g)) for p, store in zip(parts, STORED_TWO_WAYS[name])]
    for fit in (
        lambda d: GLM.from_formula("y ~ x", d, groups="g").fit(),
        lambda d: GLM.from_formula("y ~ x", d).fit(cov_type="cluster", cov_kwds={"groups": "g"}),
        lambda d: mest.GEE.from_formula("y ~ x", "g", d, cov_struct=S.Exchangeable()).fit(),
    ):
        with dask.config.set({"dataframe.convert-string": False}):
            assert_same(fit(split(pieces)), fit(PANEL))


def test_levels_and_warnings_are_those_of_the_whole():
    data = PANEL.assign(grade=np.array(["1", "2", "low", "mid", "high"])[PANEL.t])
    pieces = SPLITS["by year"](data)
    assert_same(*(GLM.from_formula("y ~ grade", d).fit() for d in (split(pieces), data)))
    with pytest.warns(mest.MestWarning, match="XOR"):
        GLM.from_formula("y ~ I(t^2)", split(pieces))
    pieces = [PANEL[:60], PANEL[60:].assign(f=lambda d: d.f + ".")]
    with pytest.warns(mest.MestWarning, match="final punctuation"):
        GLM.from_formula("y ~ x", split(pieces), groups="f").fit()
    GLM.from_formula("y ~ C(g)", split([PANEL[i : i + 10] for i in range(0, 120, 10)]))


@pytest.mark.parametrize("name", MODELS)
def test_the_largest_partition_may_have_no_weight(name):
    data = DATA.assign(sw=DATA.sw * (DATA.index % 3 == 0), fw=DATA.fw * (DATA.index % 3 == 0))
    pieces = [data[data.sw == 0], data[data.sw > 0][::2], data[data.sw > 0][1::2]]
    results, expected = (MODELS[name](d).fit(cov_type="HC1") for d in (split(pieces), data))
    assert_same(results, expected)
    assert (results.nobs, results.n_units) == (expected.nobs, expected.n_units)


@pytest.mark.parametrize("term", ACROSS_GROUPS)
def test_terms_by_group_when_no_partition_has_two_rows_of_one(term):
    pieces = [piece for _, piece in PANEL.groupby("t")]
    with pytest.raises(DataError, match="depends on other rows"):
        GLM.from_formula(f"y ~ {term}", split(pieces), eval_env={"ever": ever})


@pytest.mark.parametrize("count", [2, 3, 4, 5, 7])
def test_a_number_and_its_text_are_reported(count):
    pieces = [PANEL[1:][i :: count - 1] for i in range(count - 1)] + [PANEL[:1].astype({"g": str})]
    with pytest.warns(mest.MestWarning, match="kept apart"):
        GLM.from_formula("y ~ x", split(pieces), groups="g").fit()


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize("column", ["g", "t"])
def test_a_column_that_is_categorical_in_one_partition(column, step):
    pieces = [PANEL[::2].astype({column: "category"}), PANEL[1::2]][::step]
    models = (
        mest.GEE.from_formula("y ~ x + C(t)", "g", d, cov_struct=S.Exchangeable())
        for d in (split(pieces), PANEL)
    )
    assert_same(*(model.fit() for model in models))


def test_a_column_given_as_itself_is_found_in_new_rows():
    data = split([PANEL[:50], PANEL[50:]])
    expected = GLM.from_formula("c ~ x", PANEL, family=F.Poisson(), exposure="p").fit().predict()
    for given in ({"exposure": data.p}, {"offset": np.log(data["p"])}):
        results = GLM.from_formula("c ~ x", data, family=F.Poisson(), **given).fit()
        np.testing.assert_allclose(results.predict(PANEL), expected)
    results = GLM.from_formula("c ~ x", data, family=F.Poisson(), exposure=data.p * 2).fit()
    with pytest.warns(mest.MestWarning, match="pass exposure="):
        results.predict(PANEL)


@pytest.mark.parametrize("dtype", [object, None, "string[python]", "string[pyarrow]"])
@pytest.mark.parametrize(
    "term", ["1 * (arm == 'a')", "(arm == 'a').astype(float)", "x * arm.str.contains('a')"]
)
def test_gaps_in_text_are_read_as_in_memory(dtype, term):
    data = PANEL.assign(arm=PANEL.f.where((PANEL.index % 7 > 0) | (PANEL.index < 50)))
    data, formula = data.astype({"arm": dtype or data.arm.dtype}), f"y ~ I({term})"
    expected = GLM.from_formula(formula, data).fit()
    mapped = dd.from_map(lambda piece: piece, [data], meta=data[:0])
    for parts in (dd.from_pandas(data, 3), split([data[:50], data[50:]]), mapped):
        assert_same(GLM.from_formula(formula, parts).fit(), expected)


@pytest.mark.parametrize("term", ["C(t)", "C(t + 1)"])
def test_levels_are_named_as_in_memory(term):
    pieces = [PANEL[:100], PANEL[100:].assign(t=np.nan)]
    models = (GLM.from_formula(f"y ~ {term}", d) for d in (split(pieces), pd.concat(pieces)))
    assert next(models).exog_names == next(models).exog_names


def test_progress(capsys):
    model = MODELS["ratio"](partitioned())
    model.fit(progress=False)
    assert not capsys.readouterr().err
    model.fit(progress=True)
    assert "100%" in capsys.readouterr().err


@pytest.fixture(scope="module")
def cluster():
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    }
    with distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, silence_logs=50, **options
    ) as local:
        yield local


@pytest.mark.parametrize(
    "name", ["moments", "glm", "exchangeable", "doubly robust", "subclass", "function"]
)
def test_worker_processes(cluster, name):
    with distributed.Client(cluster):
        check(name)


def test_losing_a_worker(cluster, tmp_path):
    parent, marker = os.getpid(), tmp_path / "lost"

    class Fragile(mest.EstimatingEquationModel):
        rowwise = True

        def psi(self, params):
            # The smallest partition is not the pilot's, so this strikes during a full pass.
            if os.getpid() != parent and self.nobs < 300 and not marker.exists():
                marker.touch()
                os._exit(1)
            return self.exog * (self.endog - expit(self.exog @ params))[:, None]

    with distributed.Client(cluster):
        results = Fragile.from_formula("b ~ x + f", partitioned(), groups="g").fit()
    assert marker.exists()
    assert_same(results, Logistic.from_formula("b ~ x + f", DATA, groups="g").fit(), 1e-9)


def test_sorted_data_do_not_hide_a_psi_that_looks_across_rows():
    data = dd.from_pandas(DATA[["z", "y"]].sort_values("z").reset_index(drop=True), npartitions=4)
    with pytest.raises(DataError, match="declared rowwise"):
        function_model(lambda p, d: (d.z - d.z.mean()) * d.y - p[0], data, 1).fit()


def test_alike_halves_do_not_hide_a_psi_that_looks_across_rows():
    pieces = [PANEL[i::4].assign(year=i % 2)[["y", "year"]] for i in range(4)]
    with pytest.raises(DataError, match="declared rowwise"):
        function_model(lambda p, d: d.y + d.year - d.year.min() - p[0], split(pieces), 1).fit()

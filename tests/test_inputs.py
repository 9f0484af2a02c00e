"""Bad input gets an error that names its cause; untidy input gives the answer of clean floats."""

import decimal
import tracemalloc

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
from helpers import Logistic, MeanVariance, assert_same, function_model, simulated

import mest
from mest import GLM, DataError

DATA = simulated().assign(
    k=lambda d: d.c.astype(int) * 9, x=lambda d: d.x.astype("float32").astype(float)
)
Y = DATA.y.to_numpy()


@pytest.mark.parametrize(
    ("psi", "message"),
    [
        (lambda p, y: np.vstack([y - p[0], y - p[1]]), "transposed"),
        (lambda p, y: np.array([(y - p[0]).sum(), (y - p[1]).sum()]), "already summed"),
        (lambda p, y: y - p[0], "one equation for each parameter"),
        (lambda p, y: [y - p[0], y - p[1], y], "overidentified"),
        (lambda p, y: y[:, None] - y * p[0], "broadcast"),
        (lambda p, y: np.column_stack([y - p[0], y - p[1]])[1:], r"\(299, 2\)"),
        (lambda p, y: None, "returned None"),
        (
            lambda p, y: [
                y - p[0],
                np.log(y - Y[7] * (np.arange(300) == 7) + 99 * (np.arange(300) != 7)) - p[1],
            ],
            r"equation 1 \('t1'\), rows 7\.",
        ),
    ],
)
def test_bad_psi(psi, message):
    with pytest.raises(DataError, match=message):
        function_model(psi, Y, 2).fit()


def test_an_error_in_psi_comes_through():
    with pytest.raises(AttributeError, match="nonesuch"):
        function_model(lambda p, d: d.nonesuch - p[0], DATA, 1).fit()
    with pytest.raises(ValueError, match="broadcast"):
        function_model(lambda p, y: y + y[1:] - p[0], Y, 1).fit()


def test_psi_cannot_change_the_data():
    class Careless(MeanVariance):
        def psi(self, params):
            self.endog[:] -= 1
            return super().psi(params)

    with pytest.raises(ValueError, match="read-only"):
        Careless(Y).fit()


def gap(column, value=np.nan, row=7):
    return column.where(column.index != row, value)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"weights": DATA.sw[1:]}, "weights has 299 rows"),
        ({"groups": DATA.g[::-1]}, "index of groups disagrees"),
        ({"weights": gap(DATA.sw, -1)}, "negative.* rows 7"),
        ({"weights": 0 * DATA.sw}, "Every weight is zero"),
        ({"weights": 1.0 * (DATA.g == 3), "groups": DATA.g}, "single"),
        ({"freq_weights": DATA.sw}, "whole numbers"),
        ({"groups": gap(DATA.g)}, "missing labels in rows 7"),
        ({"groups": gap(DATA.g), "missing": "drop"}, "missing labels in rows 7"),
        ({"groups": "g"}, "column name"),
        ({"endog": gap(DATA.y)}, r"missing values in endog \(column 'y'\), in rows 7"),
        ({"endog": gap(DATA.y, np.inf), "missing": "drop"}, "infinite values in endog.*rows 7"),
        ({"endog": DATA.y * np.nan, "missing": "drop"}, "No rows are left"),
        ({"endog": []}, "no rows"),
        ({"endog": [1.0]}, "single"),
        ({"endog": DATA.f}, "text such as"),
        ({"endog": pd.date_range("2020", periods=9)}, "not real numbers"),
        ({"missing": "dorp"}, "Did you mean 'drop'"),
    ],
)
def test_bad_arrays(arguments, message):
    with pytest.raises(DataError, match=message):
        MeanVariance(**{"endog": DATA.y, **arguments}).fit()


def test_unknown_keywords():
    with pytest.raises(TypeError, match="'wieghts'. Did you mean 'weights'"):
        MeanVariance(Y, wieghts=Y)
    with pytest.raises(TypeError, match="Did you mean 'family'"):
        GLM.from_formula("y ~ x", DATA, familly=None)
    with pytest.raises(DataError, match="Did you mean 'newton'"):
        MeanVariance(Y).fit(method="Newton-")
    with pytest.raises(DataError, match="one number for each parameter"):
        MeanVariance(Y).fit([1.0])


class Shifted(mest.EstimatingEquationModel):
    extra_arrays = ("shift",)

    def psi(self, params):
        return self.exog * (self.endog - self.shift - self.exog @ params)[:, None]


def test_every_array_loses_the_same_rows():
    data = DATA.assign(y=gap(DATA.y), w=gap(DATA.w, row=8), sw=gap(DATA.sw, row=9), g=gap(DATA.g))
    expected = GLM.from_formula("y ~ x", data.dropna(), offset="w", weights="sw", groups="g").fit()
    for model in (
        Shifted.from_formula("y ~ x", data, shift="w", weights=data.sw.to_numpy(), groups=data.g),
        Shifted(
            data.y,
            sm.add_constant(data.x),
            shift=data.w,
            weights=data.sw,
            groups=data.g,
            missing="drop",
        ),
    ):
        results = model.fit()
        assert_same(results, expected)
        assert (results.nobs, results.n_dropped) == (297, 3)


def test_parameter_names():
    class Unnamed(mest.EstimatingEquationModel):
        def psi(self, params):
            return self.endog - params[0]

    assert list(Unnamed(Y).fit([0.0]).params.index) == ["theta0"]
    assert list(Logistic(DATA.b, np.column_stack([np.ones(300), Y])).fit().params.index) == [
        "const",
        "x1",
    ]
    with pytest.raises(DataError, match="number of parameters is unknown"):
        Unnamed(Y).fit()


@pytest.mark.parametrize(
    "formula",
    [
        "x * f + C(t, Sum):w",
        "0 + f:C(z) + np.log(p)",
        "bs(x, df=4) + cr(w, df=3, constraints='center') + center(standardize(p) ** 2)",
        "C(f, Treatment('c')) + I(x > 0) + Q('w') + C(t, levels=[4, 3, 2, 1, 0])",
        "C(t, Poly) + np.column_stack([x, w]):f",
    ],
)
def test_designs_are_patsys(formula):
    expected = patsy.dmatrix(formula, DATA.astype({"f": object}))
    model = GLM.from_formula("y ~ " + formula, DATA)
    assert model.exog_names == expected.design_info.column_names
    np.testing.assert_allclose(model.exog, expected, atol=1e-12)
    results = model.fit()
    np.testing.assert_allclose(results.predict(DATA.iloc[5:9]), results.predict().iloc[5:9])


def recast(**dtypes):
    return lambda data: data.astype(dtypes)


def arrow(data):
    pytest.importorskip("pyarrow")
    return data.convert_dtypes(dtype_backend="pyarrow")


def with_empty_rows(data):
    return data.convert_dtypes().reindex(range(-3, 305))


UNTIDY = {
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": arrow,
    "small types": recast(k="uint8", x="float32", b=bool, z="int8"),
    "objects": lambda d: d.astype(object),
    "decimals": lambda d: d.assign(k=[decimal.Decimal(k) for k in d.k]),
    "strings": recast(f="string", g=str),
    "unused levels": lambda d: d.assign(
        f=pd.Categorical(d.f, ["0", "a", "b", "bb", "c"]), g=pd.Categorical(d.g, range(99))
    ),
    "date groups": lambda d: d.assign(g=pd.Timestamp("2020-01-01") + pd.to_timedelta(d.g, "D")),
    "tuple groups": lambda d: d.assign(g=list(zip(d.g // 7, (d.g % 7).astype(str)))),
    "mixed groups": lambda d: d.assign(g=[g if g % 2 else f"s{g}" for g in d.g]),
    "duplicate index": lambda d: d.set_axis(d.t.to_numpy()),
    "multi-level index": lambda d: d.sample(frac=1, random_state=0).set_index(
        ["g", "t"], drop=False
    ),
    "dict of lists": lambda d: d.to_dict("list"),
    "polars": lambda d: pytest.importorskip("polars").DataFrame(d.to_dict("list")),
    "arrow table": lambda d: pytest.importorskip("pyarrow").table(d),
    "empty rows": with_empty_rows,
}


def squares(p, d):
    return [d["k"] ** 2 * d["b"] - p[0], d["x"] - p[1]]


@pytest.mark.parametrize("name", UNTIDY)
def test_untidy_tables(name):
    data = UNTIDY[name](DATA)
    for build in (
        lambda d: GLM.from_formula(
            "b ~ x + I(k**2) + f", d, family=sm.families.Binomial(), groups="g"
        ),
        lambda d: mest.GEE.from_formula(
            "k ~ x + f", "g", d, time="t", cov_struct=sm.cov_struct.Autoregressive(grid=True)
        ),
        lambda d: mest.DoublyRobust.from_formula("k ~ z * x + f", "z ~ x", d, groups="g"),
        lambda d: function_model(squares, d, 2, groups="g", missing="drop"),
        lambda d: mest.Ratio(d["k"], d["b"], groups=d["g"], missing="drop"),
    ):
        assert_same(build(data).fit(), build(DATA).fit())


def test_levels_emptied_by_subset_or_gaps():
    expected = GLM.from_formula("y ~ f", DATA[DATA.f != "a"]).fit()
    data = DATA.astype({"f": "category"})
    assert_same(GLM.from_formula("y ~ f", data, subset=data.f != "a").fit(), expected)
    assert_same(GLM.from_formula("y ~ f", data, subset=data.index[data.f != "a"]).fit(), expected)
    assert_same(
        GLM.from_formula("y ~ f", data.assign(y=data.y.where(data.f != "a"))).fit(), expected
    )


def test_gaps_inside_terms():
    data = DATA.assign(x=gap(DATA.x))
    for term in ("I(x > 0)", "center(x)", "bs(x, df=3)"):
        assert_same(
            GLM.from_formula(f"y ~ {term}", data).fit(),
            GLM.from_formula(f"y ~ {term}", data.dropna()).fit(),
        )
    assert GLM.from_formula("y ~ I(x.fillna(0)) + I(x.isna())", data).nobs == 300
    assert GLM.from_formula("y ~ I(x.shift(1))", data).nobs == 298


def test_non_ascii_names():
    data = DATA.rename(columns={"y": "größe", "x": "µg", "w": "年齢", "p": "in €"})
    assert_same(
        GLM.from_formula("größe ~ µg + 年齢 + Q('in €')", data).fit(),
        GLM.from_formula("y ~ x + w + p", DATA).fit(),
    )


def test_variables_called_c_or_i():
    C, I = 3, np.eye(2)  # noqa: E741, F841
    expected = GLM.from_formula("y ~ C(t) + x + w + I(x**2)", DATA).fit()
    assert_same(
        GLM.from_formula("y ~ C(t) + C + I + I(C**2)", DATA.assign(C=DATA.x, I=DATA.w)).fit(),
        expected,
    )
    assert_same(GLM.from_formula("y ~ C(t) + x + w + I(x**(C - 1))", DATA).fit(), expected)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        (DATA.x.map("{:.2f}".format).str.replace(".", ",", regex=False), ","),
        ((DATA.p * 1e4).map("{:,.0f}".format), ","),
        (gap(DATA.x.astype(str), "n/a"), "'n/a'"),
        (gap(DATA.x.astype(object), "."), r"'\.'"),
        (gap(DATA.k.astype(str), "refused"), "'refused'"),
        (DATA.k.astype(str), r"'\d+'"),
    ],
)
@pytest.mark.parametrize("formula", ["y ~ income", "income ~ x", "y ~ np.log(income)"])
def test_numbers_read_as_text(text, value, formula):
    with pytest.raises(DataError, match=f"'income' holds text such as .*{value}"):
        GLM.from_formula(formula, DATA.assign(income=text))


def test_text_in_c_is_categorical():
    assert_same(
        GLM.from_formula("y ~ C(t)", DATA.astype({"t": str})).fit(),
        GLM.from_formula("y ~ C(t)", DATA).fit(),
    )


def test_near_duplicate_labels_warn():
    data = DATA.assign(f=gap(DATA.f, " A"))
    for options in ({"formula": "y ~ f"}, {"formula": "y ~ x", "groups": "f"}):
        with pytest.warns(mest.MestWarning, match="' A', 'a'"):
            GLM.from_formula(data=data, **options)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ ivv", {}, "Did you mean 'iv'"),
        ("y ~ x", {"weights": "sww"}, "Did you mean 'sw'"),
        ("y ~ np.log(c)", {}, r"infinite values in exog \(column 'np.log\(c\)'\)"),
        ("y ~ x +", {}, "Could not read"),
        ("x", {}, "outcome on the left"),
        ("f ~ x", {}, "holds labels"),
        ("y ~ x", {"subset": DATA.x > 99}, "no rows"),
        ("y ~ x", {"groups": DATA.g.sample(frac=1)}, "disagrees"),
        ("y ~ np.sqrt(x)", {"missing": "raise"}, "missing values in 'np.sqrt"),
    ],
)
def test_bad_formulas(formula, options, message):
    with pytest.raises(DataError, match=message):
        GLM.from_formula(formula, DATA, **options)


def test_a_huge_design_is_refused_before_it_is_allocated(monkeypatch):
    data = pd.DataFrame({"y": np.zeros(60_000), "id": np.arange(60_000)})
    tracemalloc.start()
    with pytest.raises(DataError, match=r"59,999 of them from 'C\(id\)'.*max_design_bytes"):
        GLM.from_formula("y ~ C(id)", data)
    assert tracemalloc.get_traced_memory()[1] < 1e8
    tracemalloc.stop()
    monkeypatch.setattr(mest.options, "max_design_bytes", 1000)
    with pytest.raises(DataError, match="now 1,000"):
        GLM.from_formula("y ~ x", DATA)


def test_unseen_levels_in_predict():
    with pytest.raises(DataError, match="level 'd'"):
        GLM.from_formula("y ~ f", DATA).fit().predict({"f": ["a", "d"]})


def test_a_false_claim_of_rowwise_is_caught():
    class Centred(mest.EstimatingEquationModel):
        param_names, rowwise = ["variance"], True

        def psi(self, params):
            return (self.endog - self.endog.mean()) ** 2 - params[0]

    with pytest.raises(DataError, match="declared rowwise"):
        Centred(np.random.default_rng(0).normal(size=600_000)).fit()


def test_booleans_add_as_numbers():
    flags = DATA.astype({"b": bool, "z": bool})
    for formula in ("y ~ I(b + z)", "y ~ I(b - z)"):
        assert_same(GLM.from_formula(formula, flags).fit(), GLM.from_formula(formula, DATA).fit())


def test_numbers_read_as_many_categories():
    with pytest.raises(DataError, match="holds text"):
        GLM.from_formula("y ~ x", DATA.astype({"x": str}).astype({"x": "category"}))


def test_powers_of_large_integers_do_not_overflow():
    data = DATA.assign(income=(DATA.p * 3e6).astype("int64"), id=2**60 + DATA.t)
    floats = data.astype({"income": float})
    for build in (
        lambda d: GLM.from_formula("y ~ I(income**3) + C(id)", d),
        lambda d: function_model(lambda p, d: d.income**3 - p[0], d, 1),
    ):
        assert_same(build(data).fit(), build(floats).fit())
    assert len(GLM.from_formula("y ~ C(id)", data).param_names) == 5

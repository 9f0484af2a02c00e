"""What patsy would misread is refused or reported, and what it reads well passes in silence."""

import io
import itertools
import tracemalloc
import unicodedata

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
from helpers import Logistic, assert_same, simulated

import mest
from mest import GLM, DataError, MestWarning

DATA = simulated().assign(
    k=lambda d: d.c.astype(int),
    a=lambda d: d.z.astype(int),
    yes=lambda d: d.b > 0,
    no=lambda d: d.w > 0,
)
DATA["Sepal.Length"] = DATA["%urban"] = DATA.w
PLACES = {
    "GLM": lambda right: GLM.from_formula(f"y ~ {right}", DATA),
    "instruments": lambda right: mest.IV.from_formula("y ~ 1", DATA, instruments=right),
    "outcome": lambda right: mest.DoublyRobust.from_formula(f"y ~ {right}", "z ~ x", DATA),
    "treatment": lambda right: mest.IPW.from_formula("y", f"z ~ {right}", DATA),
    "dep_data": lambda right: mest.GEE.from_formula("y ~ x", "g", DATA, dep_data=right),
}


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize(
    ("right", "message"),
    [
        *[
            (right, r"groups='g'.*C\(g\)")
            for right in ("x + (1 | g)", "x + a | g", "(1 + x || g)", "x - 1 | g", "yes | no")
        ],
        (".", r"Name them, from x \+ w"),
        (". - g", "Name them"),
        (".^2", "Name them"),
        ("w + [d ~ iv]", "instruments="),
        ("w + (d = iv)", "instruments="),
        ("(x + w)^2", r"\(a \+ b\)\*\*2"),
        ("I(x^2)", r"I\(x\*\*2\)"),
        ("log(p)", r"np.log\(x\)"),
        ("factor(t)", r"C\(x\)"),
        ("as.factor(t)", r"C\(x\)"),
        ("x + offset(w)", "offset='column'"),
        ("poly(x, 2)", r"I\(x\*\*2\)"),
        ("I(yes == TRUE)", "Write True"),
        ("t %in% g", "b:a"),
        ("x + `%urban`", r"Q\('%urban'\)"),
        ("x + %urban", r"Q\("),
        ("x + Sepal.Length", r"Q\('Sepal.Length'\)"),
        ("x + data$w", r"without data\$"),
        ("I(!yes)", "x == 0"),
        ("x + I(w", "Could not read"),
    ],
)
def test_habits_from_r_are_told_what_to_write(place, right, message):
    if place in ("instruments", "dep_data") and "instruments=" in message:
        right = "~" + right
    with pytest.raises(DataError, match=message):
        PLACES[place](right)


def test_a_difference_as_outcome_is_refused():
    with pytest.raises(DataError, match=r"I\(after - before\)"):
        GLM.from_formula("y - w ~ x", DATA)


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("I(t^2)", "not a power"),
        ("t^2", "not a power"),
        ("I(x / (10^3))", "not a power"),
        ("center(k^2)", "not a power"),
        ("I(t | k)", "bits of integers"),
        ("t & k", "bits of integers"),
        ("I(~a)", "-1 and -2"),
        ("x + w**2", "changes nothing"),
    ],
)
def test_operators_that_mean_something_else_warn(place, right, message):
    with pytest.warns(MestWarning, match=message) as caught:
        PLACES[place](right)
    assert len(caught) == 1


@pytest.mark.parametrize(
    "right",
    [
        "I(yes | no) + I(yes ^ no) + I(~yes & (x > 0))",
        "C((x > 0) | (w > 0)) + np.where(yes | no, x, 0)",
        "I(a | (k > 2)) + I(k & 1) + I(k % 3) + I(t != 2)",
        "(x + w + p)**2 + I(x**2) - 1",
        "I(f.str.contains('a|b')) + I(x * (f != '`~!')) + Q('%urban') + Q('Sepal.Length')",
        "x.clip(lower=-1.) + I(.5 * w) + C(t, levels=[4, 3, 2, 1, 0])",
    ],
)
def test_valid_operators_pass(right):
    np.testing.assert_allclose(
        PLACES["GLM"](right).exog, patsy.dmatrix(right, DATA.astype({"f": object}))
    )


DAYS = pd.Timestamp("2020-01-20 10:00") + pd.to_timedelta(DATA.g, "D")


@pytest.mark.parametrize(
    "times",
    [
        *(
            DAYS,
            DAYS.dt.date,
            DAYS.dt.to_period("M"),
            DAYS.astype(object),
            DAYS.dt.tz_localize("UTC"),
        ),
        *((DAYS - DAYS[0]).astype(object), (DAYS + (DAYS - DAYS[0]) / 1440).dt.time),
        *map(DAYS.dt.strftime, ("%Y-%m-%d", "%d.%m.%Y %H:%M", "%m/%d/%y", "%d%b%Y", "%d-%b-%y")),
        DAYS.dt.strftime("%Y-%m-%d").where(DATA.g > 0, "unknown"),
    ],
)
def test_times_become_dummies_only_when_asked(times):
    data = DATA.assign(when=times)
    for formula in ("y ~ when", "y ~ x:when"):
        with pytest.raises(DataError, match=r"elapsed days.*C\(when\)"):
            GLM.from_formula(formula, data)
    with pytest.raises(DataError, match=r"elapsed days\. An outcome must be numbers"):
        GLM.from_formula("when ~ x", data)
    assert len(GLM.from_formula("y ~ C(when)", data).exog_names) == times.nunique()


def test_months_as_text():
    months = pd.Timestamp("2020-01-01") + pd.to_timedelta(31 * DATA.t, "D")
    data = DATA.assign(month=months.dt.strftime("%b %Y"), name=months.dt.strftime("%B"))
    with pytest.warns(MestWarning, match=r"each becomes a dummy.*C\(month\)"):
        GLM.from_formula("y ~ month", data)
    for contrast in ("Poly", "Diff", "Helmert()"):
        fits = (
            GLM.from_formula(f"y ~ C({name}, {contrast})", data).fit() for name in ("month", "t")
        )
        assert_same(*fits)
    data = data.assign(ages=DATA.t.map("{0}0-{0}9".format), visit=DATA.t.map("week {}".format))
    for name in ("name", "ages", "visit", "month.astype('category')"):
        GLM.from_formula(f"y ~ {name}", data)


def labelled(labels):
    return DATA.assign(f=np.array([*labels, "other"], dtype=object)[DATA.t % 3])


@pytest.mark.parametrize(
    "labels",
    [
        ("Zürich", unicodedata.normalize("NFD", "Zürich")),
        ("ＡＢ１", "AB1"),
        ("ﾄｳｷｮｳ", "トウキョウ"),
        *[("New York", f"New{space}York") for space in ("\xa0", "  ", "\u3000")],
        *[("yes", f"ye{mark}s") for mark in "\u200b\u200e\xad\ufeff\x00"],
        *[("yes", f"Yes{mark}") for mark in (".", ",", ";", " ?", "。", "…")],
        ("18–24 y", "18-24 y"),
        ("Côte d’Ivoire", "Côte d'Ivoire"),
    ],
)
def test_labels_that_look_alike_warn(labels):
    data = labelled(labels)
    for build in (
        lambda: GLM.from_formula("y ~ f", data),
        lambda: GLM(data.y, data.x, groups=data[["f", "t"]].assign(t=1)),
        lambda: GLM.from_formula("y ~ x", data).fit(cov_type="cluster", cov_kwds={"groups": "f"}),
    ):
        with pytest.warns(MestWarning, match="kept apart"):
            build()


@pytest.mark.parametrize(
    "labels",
    [
        *(("A+", "A-"), ("A", "A+"), ("A", "A-"), ("A", "A*"), ("C", "C#"), ("5", "5%")),
        *(("1", "1.5"), ("15", "1.5"), ("1", "-1"), ("10²", "102"), ("?", "."), ("<5", ">5")),
        *(("a b", "ab"), ("año", "ano"), ("(0, 1]", "(0, 1)"), ("は", "ば"), ("x", "x'")),
    ],
)
def test_labels_that_differ_pass(labels):
    GLM.from_formula("y ~ C(f)", labelled(labels), groups="f")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sep": ";"}, "sep=';'"),
        ({"sep": ";", "decimal": ","}, "sep=';', and decimal"),
        ({"sep": "\t", "quoting": 1}, r"sep='\\t'"),
        ({"sep": "|"}, r"sep='\|'"),
        ({"sep": " "}, r'sep=r"\\s\+"'),
    ],
)
def test_a_file_that_was_not_split(options, message):
    x = y = np.zeros(300)  # noqa: F841  (the caller's names must not stand in)
    data = pd.read_csv(io.StringIO(DATA[["y", "x", "g"]].to_csv(index=False, **options)))
    for build in (
        lambda: GLM.from_formula("y ~ x", data),
        lambda: mest.IPW.from_formula("y", "g ~ x", data),
        lambda: mest.FunctionModel(lambda p, d: d.y - p[0], data, ["mean"], groups="g"),
    ):
        with pytest.raises(DataError, match=message):
            build()


@pytest.mark.parametrize(
    ("text", "message"),
    [("y, x\n1, 2\n", "stray spaces"), ("Table 1,,\ny,x,w\n1,2,3\n", "skiprows=")],
)
def test_a_header_that_was_misread(text, message):
    with pytest.raises(DataError, match=message):
        GLM.from_formula("y ~ x", pd.read_csv(io.StringIO(text)))


FLAGS = pd.DataFrame(np.random.default_rng(0).random((100, 40)) < 0.5).add_prefix("v").assign(y=1.0)


@pytest.mark.parametrize(
    "build",
    [
        lambda: GLM.from_formula("y ~ " + ":".join(FLAGS.columns[:14]), FLAGS),
        lambda: GLM.from_formula("y ~ " + ":".join(FLAGS.columns[:40]), FLAGS),
        lambda: GLM.from_formula("y ~ " + "*".join(FLAGS.columns[:10]), FLAGS * 1.0),
        lambda: GLM.from_formula("y ~ C(g) * C(k)", DATA),
        lambda: GLM(FLAGS.y, np.ones((100, 5000))).fit(),
        lambda: mest.QuantReg(FLAGS.y, np.ones((100, 5000))).fit(),
        lambda: Logistic(FLAGS.y, np.ones((100, 5000))).fit(),
        lambda: mest.IV(FLAGS.y, FLAGS.v0, np.ones((100, 5000))),
    ],
)
def test_more_columns_than_rows(build):
    tracemalloc.start()
    with pytest.raises(mest.IdentificationError, match="more columns than rows"):
        build()
    assert tracemalloc.get_traced_memory()[1] < 5e7
    tracemalloc.stop()


@pytest.mark.parametrize(
    "right", ["f:yes:no", "f * yes * no", "0 + f:yes + x:f:no", "f:yes + yes:no + x * f", "x:f"]
)
def test_as_many_columns_as_rows(right):
    cells = pd.DataFrame(
        itertools.product("abc", [False, True], [False, True]), columns=["f", "yes", "no"]
    )
    data = pd.concat([cells.iloc[[0, 7, 10]], cells], ignore_index=True).assign(x=DATA.x, y=DATA.y)
    k = patsy.dmatrix(right, data.astype({"f": object})).shape[1]
    assert GLM.from_formula(f"y ~ {right}", data[:k]).exog.shape == (k, k)
    with pytest.raises(DataError, match="more columns than rows"):
        GLM.from_formula(f"y ~ {right}", data[: k - 1])


def test_a_collinear_column_is_named_among_dummies():
    dummies = pd.get_dummies(DATA.g, prefix="state")
    for model in (
        GLM.from_formula("y ~ x + sw + C(g)", DATA),
        GLM(DATA.y, dummies.assign(sw=DATA.sw)),
        GLM(DATA.y, sm.add_constant(pd.concat([DATA.sw, dummies.iloc[:, 1:]], axis=1))),
    ):
        with pytest.raises(mest.IdentificationError, match=r"'sw', the \d\d from"):
            model.fit()


@pytest.mark.parametrize(
    ("right", "subset"), [("I(k == '1')", None), ("w * I(f == 'A')", None), ("f", DATA.f == "a")]
)
def test_a_term_with_one_level_is_reported(right, subset):
    with pytest.warns(MestWarning, match=r"in every row that is used, so the model has no column"):
        GLM.from_formula(f"y ~ x + {right}", DATA, subset=subset)
    assert GLM.from_formula("y ~ 0 + f", DATA[DATA.f == "a"]).exog_names == ["f[a]"]


def test_levels_with_one_name_are_refused():
    data = DATA.assign(q=DATA.t.astype(object).where(DATA.z > 0, DATA.t.astype(str)))
    with pytest.warns(MestWarning), pytest.raises(DataError, match="would have one name"):
        GLM.from_formula("y ~ C(q)", data)


@pytest.mark.parametrize("dirty", ["a ", " a", "a\u200b", "a.", "\uff41"])
def test_the_suggested_merge_keeps_the_clean_label(dirty):
    with pytest.warns(MestWarning, match=r": 'a'\}\)"):
        GLM.from_formula("y ~ f", DATA.assign(f=DATA.f.where(DATA.index > 0, dirty)))


def test_bands_are_not_numbers_but_limits_of_detection_are():
    for bands in (["<38", ">38", ">38"], ["<2", "2", ">2"]):
        data = DATA.assign(v=np.array(bands)[DATA.t % 3])
        assert len(GLM.from_formula("y ~ v", data).exog_names) == len(set(bands))
    with pytest.raises(DataError, match="text such as '<1'"):
        GLM.from_formula("y ~ v", DATA.assign(v=DATA.k.astype(str).replace("0", "<1")))


def test_comparisons_need_their_parentheses():
    for term in ("I(k > 2 & a == 1)", "I(x > 0.5 | yes)"):
        with pytest.raises(DataError, match="in parentheses"):
            GLM.from_formula(f"y ~ {term}", DATA)
    with pytest.warns(MestWarning, match="in parentheses"):
        GLM.from_formula("y ~ I(k > 2 & yes)", DATA)
    GLM.from_formula("y ~ I((k > 2) & (a == 1)) + I(k & 1 == 1) + I(yes == (yes & no))", DATA)


@pytest.mark.parametrize(
    "term", ["center(day)", "bs(day, df=4)", "standardize(day)", "np.log(day)"]
)
def test_functions_of_dates_ask_for_numbers(term):
    data = DATA.assign(day=pd.date_range("2020", periods=len(DATA)))
    with pytest.raises(DataError, match="Convert dates to numbers"):
        GLM.from_formula(f"y ~ {term}", data)


def test_a_term_crossed_with_itself_is_reported():
    for right in ("x + x*x", "x:w:x", "np.log(p) * np.log(p)"):
        with pytest.warns(MestWarning, match="crossed with itself"):
            GLM.from_formula(f"y ~ {right}", DATA)
    GLM.from_formula("y ~ x*w + x*z + I(x*x) + (x + w)*(x + w) + np.log(p):np.exp(p)", DATA)


def test_a_model_shares_no_memory_with_the_columns_that_it_was_built_from():
    values = DATA[["y", "x", "w"]].to_numpy(copy=True)
    data = pd.DataFrame(values, columns=["y", "x", "w"], copy=False)
    expected = sm.OLS(values[:, 0], sm.add_constant(values[:, 1:])).fit(cov_type="HC0")
    model = GLM.from_formula("y ~ x + w", data)
    assert values.flags.writeable
    values[:] = 0
    np.testing.assert_allclose(model.fit().params, expected.params)
    np.testing.assert_allclose(model.fit().bse, expected.bse)


def test_a_function_in_a_formula_may_fill_one_array_again_and_again():
    out = np.empty(len(DATA))

    def doubled(column):
        out[:] = 2 * column
        return pd.Series(out, copy=False)

    model = GLM.from_formula("y ~ 0 + doubled(x) + doubled(w)", DATA)
    np.testing.assert_array_equal(model.exog, 2 * DATA[["x", "w"]])

"""The causal estimators with three or more arms, and the overlap estimand."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import assert_same
from pipelines import assert_follows, design, logistic, solve
from scipy.special import expit, logit

import mest
from mest import IPW, DataError, DoublyRobust, GFormula

LEVELS = ["high", "low", "none"]
KINDS = {"DR": DoublyRobust, "Hajek": IPW, "HT": IPW, "G": GFormula}
SCALES = {"difference": lambda mean: mean, "log-ratio": np.log, "log-odds-ratio": logit}


def trial(n=450):
    rng = np.random.default_rng(3)
    g = np.arange(n) // 3
    x, w, u = rng.normal(size=(3, n)) + 0.4 * rng.normal(size=(3, n // 3))[:, g]
    scores = np.column_stack([0 * x, 0.5 * x, 0.4 * (w - x)]) + rng.gumbel(size=(n, 3))
    k = scores.argmax(axis=1)
    data = pd.DataFrame({"g": g, "x": x, "w": w, "k": k, "arm": np.array(LEVELS)[k]})
    data["z"], data["y"] = 1 * (k == 1), x + w + k * (1 + x) + u
    data["time"], data["shift"] = rng.uniform(0.5, 2, n), rng.normal(0, 0.2, n)
    data["c"] = rng.poisson(data.time * np.exp(0.3 * (x + k + u)))
    data["b"] = 1 * (0.5 * (x + k) + u > 0.5)
    data["sw"], data["fw"] = rng.uniform(0.5, 2, n), rng.integers(0, 4, n)
    return data.sample(frac=1, random_state=0)


DATA = trial()
N, X = len(DATA), design(DATA, "x", "w")


def propensities(codes, v):
    model = sm.MNLogit(codes, X)
    start = model.fit(disp=0).params.ravel("F")
    beta = solve(lambda b: v @ model.score_obs(b), start)
    return model.predict(beta.reshape(X.shape[1], -1, order="F"))


def predictions(y, z, v, family, is_pooled, offset):
    def fit(exog, weights):
        return sm.GLM(y, exog, family, offset=offset, var_weights=weights).fit(tol=1e-13)

    x = X[:, :2]
    if is_pooled:
        model = fit(np.column_stack([z, x[:, 1]]), v)
        designs = (np.column_stack([0 * z + arm, x[:, 1]]) for arm in np.eye(z.shape[1]))
        return np.column_stack([model.predict(exog, offset=offset) for exog in designs])
    return np.column_stack([fit(x, v * mark + 1e-300).predict(x, offset=offset) for mark in z.T])


def pipeline(
    kind,
    y,
    codes,
    *,
    estimand="ATE",
    treated=1,
    reference=0,
    contrast="difference",
    clip=None,
    family=None,
    is_pooled=False,
    offset=None,
    weights=1.0,
):
    y, codes = y.to_numpy(float), codes.to_numpy()
    z = np.eye(codes.max() + 1)[codes]

    def run(v):
        v = v * np.asarray(weights)
        p = np.clip(propensities(codes, v), *(clip or (0, 1)))
        overlap = 1 / (1 / p).sum(axis=1, keepdims=True)
        h, tilt = {
            "ATE": (np.ones((N, 1)), 1),
            "ATT": (z[:, [treated]], p[:, [treated]]),
            "ATO": (overlap, overlap),
        }[estimand]
        w, m = z * tilt / p, 0 * z
        if kind in ("DR", "G"):
            m = predictions(y, z, v, family, is_pooled, offset)
            if estimand == "ATT" and not is_pooled:
                m[:, treated] = y
        totals = v @ (h * m + (kind != "G") * w * (y[:, None] - m))
        means = totals / (v @ (w if kind == "Hajek" else h))
        scaled = SCALES[contrast](means)
        return np.append(np.delete(scaled - scaled[reference], reference), means)

    return run


def fit(kind, outcome="y ~ x", treatment="arm", data=DATA, **options):
    options |= {"normalize": False} if kind == "HT" else {}
    return KINDS[kind].from_formula(outcome, f"{treatment} ~ x + w", data, **options).fit()


def check(results, plain, k=5):
    assert results.derivative == "exact"
    assert_follows(results, plain, N, DATA.g, list(results.params.index[:k]))


def leading(results, k=5):
    return results.transform(lambda p: p[:k])


@pytest.mark.parametrize(
    ("kind", "estimand"),
    [*((k, e) for k in KINDS for e in ("ATE", "ATT")), ("Hajek", "ATO"), ("HT", "ATO")],
)
def test_estimands_follow_the_plain_pipeline(kind, estimand):
    treated = "none" if estimand == "ATT" else None
    options = {"estimand": estimand, "reference": "low", "treated": treated}
    results = fit(kind, groups="g", weights="sw", **options)
    names = ["effect[high]", "effect[none]", "mean[high]", "mean[low]", "mean[none]"]
    assert list(results.params.index[:5]) == names
    options |= {"reference": 1, "treated": 2}
    check(results, pipeline(kind, DATA.y, DATA.k, weights=DATA.sw, **options))


@pytest.mark.parametrize("kind", ["DR", "G"])
@pytest.mark.parametrize("right", ["x", "arm + x"])
def test_families_contrasts_and_offsets(kind, right):
    pooled = {"is_pooled": "arm" in right}
    options = {"family": sm.families.Poisson(), "contrast": "log-ratio"}
    results = fit(kind, f"c ~ {right}", groups="g", exposure="time", offset="shift", **options)
    offset = (np.log(DATA.time) + DATA["shift"]).to_numpy()
    check(results, pipeline(kind, DATA.c, DATA.k, offset=offset, **pooled, **options))
    options = {"family": sm.families.Binomial(), "contrast": "log-odds-ratio", "estimand": "ATT"}
    results = fit(kind, f"b ~ {right}", groups="g", treated="low", **options)
    check(results, pipeline(kind, DATA.b, DATA.k, **pooled, **options))


@pytest.mark.parametrize(("kind", "estimand"), [("DR", "ATE"), ("HT", "ATO")])
def test_each_propensity_is_clipped(kind, estimand):
    options = {"clip": (0.15, 0.6), "estimand": estimand}
    results = fit(kind, groups="g", **options)
    check(results, pipeline(kind, DATA.y, DATA.k, **options))
    p = propensities(DATA.k.to_numpy(), np.ones(N))
    np.testing.assert_allclose(results.propensity_scores, p)
    clipped = ((p < 0.15) | (p > 0.6)).any(axis=1).sum()
    assert f"of {clipped} rows were clipped" in results.summary().as_text()


@pytest.mark.parametrize("kind", ["Hajek", "HT"])
def test_overlap_weights_of_two_arms(kind):
    results = fit(kind, treatment="z", groups="g", estimand="ATO")
    assert list(results.params.index[:3]) == ["effect", "mean0", "mean1"]
    check(results, pipeline(kind, DATA.y, DATA.z, estimand="ATO"), 3)
    np.testing.assert_allclose(results.balance().weighted, 0, atol=1e-8)


@pytest.mark.parametrize(("treatment", "k"), [("z", 3), ("arm", 5)])
def test_overlap_weights_ignore_a_row_that_had_no_other_chance(treatment, k):
    far = DATA[DATA.z == 1].head(1).assign(x=1e4)
    results = fit("Hajek", "y", treatment, pd.concat([DATA, far]), estimand="ATO")
    assert_same(leading(results, k), leading(fit("Hajek", "y", treatment, estimand="ATO"), k), 1e-6)
    assert "Extreme" not in results.summary().as_text()


def test_the_propensity_model_is_statsmodels():
    results, expected = fit("DR"), sm.MNLogit(DATA.k.to_numpy(), X).fit(disp=0, cov_type="HC0")
    names = [f"treatment.arm[{a}].{c}" for a in LEVELS[1:] for c in ("Intercept", "x", "w")]
    np.testing.assert_allclose(results.params[names], expected.params.ravel("F"), 1e-6)
    np.testing.assert_allclose(results.bse[names], expected.bse.ravel("F"), 1e-6)
    assert list(results.params.index[5:13]) == [
        *names,
        "outcome[high].Intercept",
        "outcome[high].x",
    ]
    assert results.wald_test_terms().table.loc["treatment.x", "df_constraint"] == 2


@pytest.mark.parametrize("kind", KINDS)
def test_counts_are_repeated_rows(kind):
    repeated = DATA.loc[DATA.index.repeat(DATA.fw)]
    results, expected = fit(kind, freq_weights="fw"), fit(kind, data=repeated)
    assert_same(results, expected)
    pd.testing.assert_frame_equal(results.balance(), expected.balance())
    pd.testing.assert_series_equal(results.effective_sample_sizes, expected.effective_sample_sizes)


def test_any_coding_and_arrays():
    expected = leading(fit("DR", reference="low"))
    assert_same(leading(fit("DR", "y ~ arm * x", reference="low")), expected)
    assert_same(leading(fit("DR", "y ~ C(k) * x", "C(k)", reference=1)), expected)
    options = {"treatment_exog": X, "reference": "low"}
    for labels in (DATA.arm, DATA.arm.tolist(), pd.Categorical(DATA.arm), DATA[["arm"]]):
        results = DoublyRobust(DATA.y, X[:, :2], treatment=labels, **options).fit()
        assert results.params.index[0] == "effect[high]"
        assert_same(leading(results), expected)

    def crossed(codes):
        marks = np.eye(3)[codes]
        return np.column_stack([marks, marks * X[:, [1]]])

    designs = {LEVELS[j]: crossed(np.full(N, j)) for j in (2, 0, 1)}
    given = {"endog": DATA.y, "exog": crossed(DATA.k), "treatment": DATA.arm, **options}
    assert_same(leading(DoublyRobust(**given, exog_arms=designs).fit()), expected)
    for wrong, message in (
        ({"exog_arms": dict(zip(LEVELS, designs.values()))}, r"exog_arms\['high'\] must equal"),
        ({"exog_arms": {"low": X}}, "a design for each of 'high', 'low', 'none'"),
        ({"exog_arms": dict.fromkeys(LEVELS, X)}, "the columns of exog"),
        ({"exog0": X, "exog1": X}, "Pass exog_arms"),
    ):
        with pytest.raises(DataError, match=message):
            DoublyRobust(**given, **wrong)


def test_categories_give_the_order_and_the_default_reference():
    data = DATA.assign(arm=pd.Categorical(DATA.arm, LEVELS[::-1]))
    expected = fit("Hajek", reference="none").params
    arrays = IPW(data.y, treatment=data.arm, treatment_exog=X).fit()
    for results in (fit("Hajek", data=data), arrays):
        assert list(results.params.index[:3]) == ["effect[low]", "effect[high]", "mean[none]"]
        np.testing.assert_allclose(results.params[:5], expected[results.params.index[:5]])


def test_gaps_in_the_treatment():
    data = DATA.assign(arm=DATA.arm.where(DATA.g > 5))
    expected, arrays = (
        fit("Hajek", data=data.dropna()),
        {"treatment_exog": X, "treatment": data.arm},
    )
    assert_same(fit("Hajek", data=data), expected)
    assert_same(IPW(data.y, **arrays, missing="drop").fit(), expected)
    with pytest.raises(DataError, match="missing values in .*treatment"):
        IPW(data.y, **arrays)
    weightless = IPW(data.y, **arrays, weights=1.0 * data.arm.notna()).fit()
    assert_same(weightless, expected)


def test_stray_labels_in_arrays():
    with pytest.raises(DataError, match="infinit"):
        IPW(DATA.y, treatment=DATA.k.where(DATA.g > 5, np.inf), treatment_exog=X)
    with pytest.warns(mest.MestWarning, match="differ only by case"):
        IPW(DATA.y, treatment=DATA.arm.where(DATA.g > 50, "LOW"), treatment_exog=X)


def test_of_two_arms_the_reference_is_the_untreated_one():
    two = DATA[DATA.arm != "high"]
    expected = fit("DR", data=two, treated="low", estimand="ATT")
    arrays = {"treatment": two.arm, "treatment_exog": design(two, "x", "w")}
    for results in (
        fit("DR", data=two, reference="none", estimand="ATT"),
        fit("DR", "y ~ x", "I(1 - z)", two, reference=1, estimand="ATT"),
        fit("DR", subset=DATA.arm != "high", reference="none", treated="low", estimand="ATT"),
        DoublyRobust(two.y, design(two, "x"), **arrays, reference="none", estimand="ATT").fit(),
    ):
        assert list(results.params.index[:3]) == ["effect", "mean0", "mean1"]
        assert_same(results, expected)


def test_diagnostics():
    results = fit("Hajek", weights="sw")
    z = np.eye(3)[DATA.k] * DATA[["sw"]].to_numpy()
    w = z / propensities(DATA.k.to_numpy(), DATA.sw.to_numpy())
    sizes = pd.Series(w.sum(axis=0) ** 2 / (w * w).sum(axis=0), LEVELS)
    pd.testing.assert_series_equal(results.effective_sample_sizes, sizes)
    spread = np.sqrt(np.mean([np.cov(DATA.x, aweights=own, ddof=0) for own in z.T]))
    gaps = [np.ptp(X[:, 1] @ own / own.sum(axis=0)) / spread for own in (z, w)]
    np.testing.assert_allclose(results.balance().loc["x"], gaps)
    assert list(results.propensity_scores) == LEVELS
    assert results.propensity_scores.index.equals(DATA.index)
    summary = results.summary()
    assert [row[0] for row in summary.tables[1].data[1:]] == list(results.params.index[:5])
    assert "arm: low, none against high" in summary.as_text()


def test_plots():
    plt = pytest.importorskip("matplotlib.pyplot")
    results, (figure, (left, right)) = fit("DR"), plt.subplots(1, 2)
    results.plot_overlap(ax=left)
    results.plot_balance(ax=right)
    assert [text.get_text() for text in left.get_legend().get_texts()] == LEVELS
    np.testing.assert_allclose(right.lines[-1].get_xdata(), results.balance().weighted)
    plt.close(figure)


def test_poor_overlap_warns():
    noise = np.random.default_rng(0).gumbel(size=(N, 3))
    data = DATA.assign(arm=(np.outer(DATA.x, [0, 2, -2]) + noise).argmax(axis=1))
    with pytest.warns(mest.MestWarning, match="within 0.01 of 0 for some arm") as caught:
        results = fit("Hajek", data=data)
    assert f": {(results.propensity_scores.min(axis=1) < 0.01).sum()} of" in str(caught[0].message)


@pytest.mark.parametrize("remove_data", [False, True])
def test_saving(remove_data):
    data = DATA.assign(arm=pd.cut(DATA.k, [-1, 0, 1, 2]))
    last = data.arm.cat.categories[-1]
    results = fit("DR", "y ~ arm + x", data=data, reference=last, estimand="ATT", treated=last)
    file = io.BytesIO()
    text, sizes = results.summary().as_text(), results.effective_sample_sizes
    results.save(file, remove_data=remove_data)
    file.seek(0)
    loaded = mest.load(file)
    assert loaded.summary().as_text() == text
    pd.testing.assert_series_equal(loaded.effective_sample_sizes, sizes)
    if not remove_data:
        assert_same(loaded.model.fit(cov_type="HC3"), results.get_robustcov_results("HC3"))
        pd.testing.assert_frame_equal(loaded.propensity_scores, results.propensity_scores)


@pytest.mark.parametrize(
    ("kind", "outcome", "options"),
    [
        ("DR", "y ~ x", {"estimand": "ATT", "treated": "low", "clip": 0.1}),
        ("Hajek", "y", {"estimand": "ATO", "weights": "sw", "reference": "none"}),
        ("G", "y ~ arm + x", {"freq_weights": "fw"}),
    ],
)
def test_dask_with_partitions_that_lack_an_arm(kind, outcome, options):
    dd = pytest.importorskip("dask.dataframe")
    data = DATA.sort_values("arm", ignore_index=True)
    results, expected = (
        fit(kind, outcome, data=table, groups="g", **options)
        for table in (dd.from_pandas(data, npartitions=4), data)
    )
    assert_same(results, expected, 1e-7)
    assert list(results.params.index) == list(expected.params.index)
    pd.testing.assert_frame_equal(results.balance(), expected.balance())


def test_dask_with_an_arm_of_no_weight():
    dd = pytest.importorskip("dask.dataframe")
    data = dd.from_pandas(DATA.assign(v=1.0 * (DATA.k != 1)), npartitions=2)
    with pytest.raises(DataError, match="arm 'low' has no rows"):
        fit("DR", data=data, weights="v")


@pytest.mark.parametrize(("kind", "estimand"), [("DR", "ATE"), ("Hajek", "ATO")])
def test_estimated_weights_with_gaps_in_the_unseen_rows(kind, estimand):
    is_seen = DATA.time + 0.2 * DATA.x < 1.7
    data = DATA.assign(seen=is_seen, y=DATA.y.where(is_seen), arm=DATA.arm.where(is_seen))
    seen = mest.ObservationWeights.from_formula("seen ~ x", data, groups="g").fit()
    plain, x = pipeline(kind, DATA.y, DATA.k, estimand=estimand), X[:, :2]

    def weighted(v):
        return plain(v * is_seen.to_numpy() / expit(x @ logistic(x, is_seen, v)))

    check(fit(kind, data=data, weights=seen, estimand=estimand), weighted)


UNUSED = pd.Categorical(DATA.arm, [*LEVELS, "double"])


@pytest.mark.parametrize(
    ("kind", "columns", "options", "message"),
    [
        ("DR", {}, {"reference": "Low"}, "reference='Low' is not a value.*Did you mean 'low'"),
        ("DR", {}, {"reference": LEVELS}, "is not a value"),
        ("DR", {}, {"estimand": "ATO"}, "DoublyRobust has no estimand 'ATO'"),
        ("G", {}, {"estimand": "ATO"}, "GFormula has no estimand 'ATO'"),
        ("DR", {}, {"estimand": "ATU"}, "'ATU' is for two arms"),
        ("DR", {}, {"estimand": "ATT"}, "Name it with treated="),
        ("DR", {}, {"treatment_family": sm.families.Binomial()}, "treatment_family is for two"),
        ("DR", {"y": DATA.y - 9}, {"contrast": "log-ratio"}, r"undefined .*, .* and "),
        ("DR", {"arm": DATA.z}, {"treated": 1, "reference": 1}, "cannot be both"),
        ("DR", {"arm": DATA.g % 30}, {}, "has 30 values, too many.*Categorical"),
        ("DR", {"arm": DATA.time}, {}, "has 450 values, too many"),
        ("DR", {"arm": UNUSED}, {}, "arm 'double' has no rows"),
        ("DR", {"y": DATA.y.where(DATA.k != 1)}, {"reference": "none"}, "arm 'low' has no rows"),
        ("DR", {}, {"weights": 1.0 * (DATA.k != 1)}, "arm 'low' has no rows"),
        ("G", {}, {"freq_weights": 1 * (DATA.k != 1)}, "arm 'low' has no rows"),
    ],
)
def test_bad_input(kind, columns, options, message):
    data = DATA.assign(**columns)
    with pytest.raises(DataError, match=message):
        fit(kind, data=data, **options)
    with pytest.raises(DataError, match=message):
        KINDS[kind](
            data.y, X, treatment=data.arm, treatment_exog=X, missing="drop", **options
        ).fit()


def test_a_dose_is_refused_before_its_dummies_are_made():
    data = pd.DataFrame({"dose": np.arange(50_000.0), "x": 1.0, "y": 1.0})
    with pytest.raises(DataError, match="50,000 values, too many to be arms"):
        IPW.from_formula("y", "dose ~ x", data)


def test_many_arms_may_be_declared():
    data = DATA.assign(arm=pd.Categorical(DATA.g % 15))
    means = GFormula.from_formula("y ~ 1", "arm", data).fit().params.filter(like="mean")
    np.testing.assert_allclose(means, data.y.groupby(DATA.g % 15).mean())


def test_separation_names_the_column():
    with pytest.raises(mest.IdentificationError, match="In model 'treatment'.*separation by 'w'"):
        fit("DR", data=DATA.assign(w=DATA.z * (DATA.x > 0)))

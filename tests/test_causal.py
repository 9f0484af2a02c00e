import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import assert_cov, assert_same, sandwich_by_hand, simulated
from scipy.special import expit, logit

import mest
from mest import IPW, DataError, DoublyRobust, GFormula

DATA = simulated(500)
X, Z = np.column_stack([np.ones(500), DATA.x]), DATA.z.to_numpy()
OUTCOMES = {
    "difference": ("y", None, lambda eta: eta, lambda mean: mean),
    "log-ratio": ("c", sm.families.Poisson(), np.exp, np.log),
    "log-odds-ratio": ("b", sm.families.Binomial(), expit, logit),
}


def textbook_terms(kind, estimand, y, e, m0, m1):
    """Each mean as a ratio of two sums, written out for each estimand."""
    m0, m1 = y if estimand == "ATU" else m0, y if estimand == "ATT" else m1
    w0, w1, h = {
        "ATE": ((1 - Z) / (1 - e), Z / e, 1 + 0 * Z),
        "ATT": ((1 - Z) * e / (1 - e), Z, Z),
        "ATU": (1 - Z, Z * (1 - e) / e, 1 - Z),
    }[estimand]
    return {
        "DR": [(h * m0 + w0 * (y - m0), h), (h * m1 + w1 * (y - m1), h)],
        "Hajek": [(w0 * y, w0), (w1 * y, w1)],
        "HT": [(w0 * y, h), (w1 * y, h)],
        "G": [(h * m0, h), (h * m1, h)],
    }[kind]


@pytest.mark.parametrize("contrast", OUTCOMES)
@pytest.mark.parametrize("estimand", ["ATE", "ATT", "ATU"])
@pytest.mark.parametrize("kind", ["DR", "Hajek", "HT", "G"])
def test_against_equations_by_hand(kind, estimand, contrast):
    name, family, inverse_link, scale = OUTCOMES[contrast]
    y, options = DATA[name].to_numpy(), {"normalize": False} if kind == "HT" else {}
    cls = {"DR": DoublyRobust, "G": GFormula}.get(kind, IPW)
    results = cls.from_formula(
        f"{name} ~ x",
        "z ~ x",
        DATA,
        family=family,
        estimand=estimand,
        contrast=contrast,
        groups="g",
        **options,
    ).fit()

    modelled = {"ATE": [0, 1], "ATT": [0], "ATU": [1]}[estimand]
    places = [slice(-4, -2) if estimand == "ATE" else slice(-2, None), slice(-2, None)]

    def psi(t):
        e, m0, m1 = expit(X @ t[3:5]), *(inverse_link(X @ t[where]) for where in places)
        means = [
            a - b * mean
            for (a, b), mean in zip(textbook_terms(kind, estimand, y, e, m0, m1), t[1:3])
        ]
        arms = [(1 - Z) * (y - m0), Z * (y - m1)]
        scores = [Z - e] * (kind != "G") + [arms[a] for a in modelled if kind in ("DR", "G")]
        return np.column_stack(
            [0 * y + scale(t[2]) - scale(t[1]) - t[0], *means, *(X * s[:, None] for s in scores)]
        )

    assert (
        list(results.params.index[:3]) == ["effect", "mean0", "mean1"]
        and results.derivative == "exact"
    )
    np.testing.assert_allclose(psi(results.params.to_numpy()).sum(0), 0, atol=1e-8)
    assert_cov(results.cov_params(), sandwich_by_hand(psi, results.params, DATA.g), 1e-7)


def test_right_when_either_model_is_wrong():
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, 40_000)
    z = rng.random(len(x)) < expit(x)
    data = pd.DataFrame({"x": x, "z": z, "y": 3 + 2 * z + 2 * x + z * x + rng.normal(size=len(x))})

    def error(outcome, treatment):
        results = DoublyRobust.from_formula(f"y ~ {outcome}", f"z ~ {treatment}", data).fit()
        return abs(results.params["effect"] - 2) / results.bse["effect"]

    assert max(error("x", "x"), error("1", "x"), error("x", "1")) < 3 < 50 < error("1", "1")


def test_one_outcome_model_and_any_coding():
    expected = DoublyRobust.from_formula("y ~ x", "z ~ w", DATA).fit().transform(lambda p: p[:3])
    labels = np.where(DATA.z == 1, "active", "placebo")
    for values, treated in (
        (DATA.z, None),
        (DATA.z == 1, None),
        (labels, "active"),
        (pd.Categorical(labels), "active"),
        (2 - DATA.z, 1),
    ):
        results = DoublyRobust.from_formula(
            "y ~ z * x", "z ~ w", DATA.assign(z=values), treated=treated
        ).fit()
        assert "outcome.x" in results.params
        assert_same(results.transform(lambda p: p[:3]), expected)
    arrays = DoublyRobust(DATA.y, X, treatment=Z, treatment_exog=sm.add_constant(DATA.w)).fit()
    assert_same(arrays.transform(lambda p: p[:3]), expected)


def test_diagnostics():
    results = IPW.from_formula(
        "y", "z ~ x + w", DATA, treatment_family=sm.families.Binomial(sm.families.links.Probit())
    ).fit()
    e = sm.Probit.from_formula("z ~ x + w", DATA).fit(disp=0).predict()
    np.testing.assert_allclose(results.propensity_scores, e)
    arms = [(1 - Z) / (1 - e), Z / e]
    np.testing.assert_allclose(
        results.effective_sample_sizes, [w.sum() ** 2 / (w @ w) for w in arms]
    )
    spread = np.sqrt(DATA.groupby("z").x.var(ddof=0).mean())
    expected = [
        np.diff([np.average(DATA.x, weights=w) for w in pair])[0] / spread
        for pair in ([1 - Z, Z], arms)
    ]
    np.testing.assert_allclose(results.balance().loc["x"], expected)
    assert results.summary().tables[1].data[1][0] == "effect"


def test_extreme_propensities_warn_and_clipping_is_reported():
    data = DATA.assign(z=3 * DATA.x + np.random.default_rng(0).logistic(size=500) > 0)
    with pytest.warns(mest.MestWarning, match="Extreme propensities"):
        e = IPW.from_formula("y", "z ~ x", data).fit().propensity_scores
    clipped = IPW.from_formula("y", "z ~ x", data, clip=0.05).fit()
    assert f"{(~e.between(0.05, 0.95)).sum()} rows were clipped" in clipped.summary().as_text()
    assert clipped.params["mean1"] == pytest.approx(
        np.average(data.y, weights=data.z / e.clip(0.05, 0.95))
    )


@pytest.mark.parametrize(
    ("outcome", "treatment", "options", "message"),
    [
        ("y ~ x", "f ~ x", {"treated": "a"}, "treated= is for two arms"),
        ("y ~ x", "I(z + 1) ~ x", {}, "treated="),
        ("y ~ x", "z ~ x", {"treated": 2}, "not a value"),
        ("y ~ x", "z ~ x", {"subset": DATA.z == 1}, "two values, but has 1"),
        ("y", "z ~ x", {}, "needs a formula"),
        ("y ~ x", "z ~ z + x", {}, "both sides"),
        ("y ~ x", "z ~ x", {"estimand": "att"}, "Did you mean 'ATT'"),
        ("y ~ x", "z ~ x", {"clip": 0.7}, "clip must"),
        ("y ~ x", "z ~ x", {"contrast": "log-odds-ratio"}, "undefined"),
    ],
)
def test_bad_input(outcome, treatment, options, message):
    with pytest.raises(DataError, match=message):
        DoublyRobust.from_formula(outcome, treatment, DATA, **options).fit()


def test_failures_name_the_model():
    with pytest.raises(mest.IdentificationError, match="In model 'treatment'.*separation"):
        DoublyRobust.from_formula("y ~ x", "z ~ x", DATA.assign(z=DATA.x > 0)).fit()

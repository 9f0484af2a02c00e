import numpy as np
import pytest
from helpers import (
    R,
    assert_cov,
    assert_matches,
    assert_matches_r,
    assert_same,
    dataset,
    function_model,
    simulated,
)

import mest

PSID = (
    dataset("AER", "PSID1976")
    .query("participation == 'yes'")
    .assign(lwage=lambda d: np.log(d.wage), one=1.0)
)
MODEL = {
    "formula": "lwage ~ education + experience",
    "data": PSID,
    "instruments": "meducation + feducation + experience",
}
DATA = simulated()


def test_two_stage_least_squares_against_r():
    results, expected = mest.IV.from_formula(**MODEL).fit(), R["psid 2SLS"]
    assert_matches_r(results, "psid 2SLS")
    assert_cov(results.get_robustcov_results("nonrobust").cov_params(), expected["naive"], 1e-9)
    np.testing.assert_allclose(
        results.first_stage.loc["education", ["F", "robust F"]],
        [expected["F"], expected["robust_F"]],
    )
    assert "First stage" in results.summary().as_text()


def moments(params, data):
    resid = data.lwage - params[0] - params[1] * data.education - params[2] * data.experience
    return [resid * data[name] for name in ("one", "meducation", "feducation", "experience")]


@pytest.mark.parametrize(
    ("ours", "weight", "kind", "theirs"),
    [
        ({}, "robust", "robust", {}),
        (
            {"cov_type": "cluster", "cov_kwds": {"groups": "age", "use_correction": False}},
            "clustered",
            "clustered",
            {"clusters": PSID.age.to_numpy()},
        ),
        ({"cov_type": "HAC", "cov_kwds": {"maxlags": 3}}, "kernel", "kernel", {"bandwidth": 3}),
    ],
)
def test_gmm_against_linearmodels(ours, weight, kind, theirs):
    iv = pytest.importorskip("linearmodels.iv")
    model = iv.IVGMM(
        PSID.lwage,
        PSID[["one", "experience"]],
        PSID.education,
        PSID[["meducation", "feducation"]],
        weight_type=weight,
        **theirs,
    )
    expected, order = model.fit(cov_type=kind, **theirs), ["one", "education", "experience"]
    instruments = PSID[["one", "meducation", "feducation", "experience"]].to_numpy()
    written = function_model(moments, PSID, 3, overidentified=True)
    for results in (
        mest.IV.from_formula(**MODEL).fit(gmm=True, **ours),
        written.fit(first_step_weight=np.linalg.inv(instruments.T @ instruments), **ours),
    ):
        assert_matches(results, expected.params[order], expected.cov.loc[order, order], 1e-8)
        assert results.jtest() == pytest.approx((expected.j_stat.stat, 1, expected.j_stat.pval))


def test_gmm_weights_follow_the_units():
    clustered = mest.IV.from_formula(**MODEL).fit(
        gmm=True, cov_type="cluster", cov_kwds={"groups": "age", "use_correction": False}
    )
    assert_same(mest.IV.from_formula(**MODEL, groups="age").fit(gmm=True), clustered)


def test_nonlinear_gmm_does_not_depend_on_units():
    def fit(factor):
        def psi(p, d):
            resid = d.p * np.exp(-p[0] - p[1] * d.x) - 1
            return [resid, resid * d.x, resid * d.x**2 * factor]

        return function_model(psi, DATA, 2, overidentified=True).fit()

    assert_same(fit(1e9), fit(1.0), 1e-7)
    assert fit(1.0).params["t1"] == pytest.approx(0.15, abs=0.06)


def test_bad_instruments():
    with pytest.raises(mest.IdentificationError, match="too few instruments: 2"):
        mest.IV.from_formula("y ~ d + x", DATA, instruments="iv")
    with pytest.raises(
        mest.IdentificationError, match="instruments 'iv', 'I.2 . iv.' are collinear"
    ):
        mest.IV.from_formula("y ~ d + x", DATA, instruments="iv + I(2 * iv)")
    assert (
        "weak for 'd'"
        in mest.IV.from_formula("y ~ d", DATA, instruments="w").fit().summary().as_text()
    )
    with pytest.raises(mest.MestError, match="more equations"):
        mest.IV.from_formula("y ~ d", DATA, instruments="iv").fit(gmm=True).jtest()
    with pytest.raises(mest.IdentificationError, match="moments 1, 2 are redundant"):
        function_model(lambda p, d: [d.y - p[0], d.x, 2 * d.x], DATA, 1, overidentified=True).fit()

import numpy as np
import pytest
import statsmodels.api as sm
from helpers import R, assert_cov, assert_same, dataset, sandwich_by_hand, simulated

import mest

N = sm.robust.norms
STACKLOSS = dataset("datasets", "stackloss")
ARRAYS = STACKLOSS["stack.loss"], sm.add_constant(STACKLOSS.iloc[:, :3])
DATA = simulated().assign(y=lambda d: d.y + 12 * (d.index % 15 == 0))


@pytest.mark.parametrize(
    ("name", "options", "tol"),
    # MASS divides the median residual by 0.6745 rather than 0.67449.
    [
        ("Huber", {}, 1e-8),
        ("MAD", {"scale_est": "mad"}, 1e-4),
        ("bisquare", {"scale_est": "mad", "M": N.TukeyBiweight()}, 1e-4),
    ],
)
def test_against_mass(name, options, tol):
    np.testing.assert_allclose(
        mest.RLM(*ARRAYS, **options).fit().params, R[f"stackloss {name}"]["params"], rtol=tol
    )


@pytest.mark.parametrize(
    "norm",
    [N.HuberT(1.5), N.TukeyBiweight(), N.Hampel(), N.AndrewWave(), N.RamsayE(), N.LeastSquares()],
    ids=lambda n: type(n).__name__,
)
def test_every_norm(norm):
    model = mest.RLM.from_formula("y ~ x", DATA, M=norm)
    results = model.fit()
    assert results.derivative == "exact" and list(results.params.index) == [
        "Intercept",
        "x",
        "scale",
    ]
    assert_cov(results.cov_params(), sandwich_by_hand(model.psi, results.params), 1e-6)
    expected = sm.RLM.from_formula("y ~ x", DATA, M=norm).fit(tol=1e-12, conv="coefs", maxiter=500)
    for options in ({"scale": expected.scale}, {"scale_est": "mad"}):
        np.testing.assert_allclose(
            mest.RLM.from_formula("y ~ x", DATA, M=norm, **options).fit().params[:2],
            expected.params,
            rtol=1e-7,
        )


def test_a_norm_that_jumps_is_smoothed():
    assert (
        mest.RLM.from_formula("y ~ x", DATA, M=N.TrimmedMean(), scale=1.5).fit().derivative
        == "smoothed"
    )


def test_a_redescending_norm_finds_the_bulk_in_any_units():
    results = mest.RLM.from_formula("y ~ x", DATA, M=N.TukeyBiweight()).fit()
    moved = mest.RLM.from_formula("I(1e6 * y + 1e9) ~ x", DATA, M=N.TukeyBiweight()).fit()
    assert_same(moved.transform(lambda p: (p - np.array([1e9, 0, 0])) / 1e6), results, 1e-7)


@pytest.mark.parametrize("scale_est", ["huber", "mad"])
def test_zero_scale(scale_est):
    with pytest.raises(mest.DataError, match="scale is zero"):
        mest.RLM.from_formula("I(y * (t == 0)) ~ 1", DATA, scale_est=scale_est).fit()

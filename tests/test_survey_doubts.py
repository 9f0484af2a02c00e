"""Uses of a design that would give a plausible wrong answer in silence."""

import numpy as np
import pytest
from helpers import assert_same
from surveyed import design_of, households, with_jackknife

import mest

DATA = households().sort_values("stratum", ignore_index=True)
DESIGN = design_of(DATA)
CALIBRATED = DESIGN.calibrate("~ x", {"Intercept": DATA.wt.sum(), "x": 0.2 * DATA.wt.sum()})
GLM = mest.GLM.from_formula


def warned(words):
    return pytest.warns(mest.MestWarning, match=words)


@pytest.mark.parametrize("design", [DESIGN, CALIBRATED])
def test_the_designs_weights_given_again_count_twice(design):
    with warned("var_weights .* count twice"):
        GLM("y ~ x", DATA[DATA.w > 0], var_weights="wt", survey=design)
    with warned("var_weights .* count twice"):
        mest.GLM(DATA.y, DATA.x, var_weights=DATA.wt / 7, survey=design)
    fits = {"m": GLM("y ~ x", DATA, var_weights="p", survey=design).fit()}

    def target(params, models, data):
        return data.wt * (models["m"].predict() - params[0])

    with warned("multiplies by 'wt'"):
        mest.stack(fits, DATA, target, ["mean"]).fit()


@pytest.mark.parametrize("shared", [[], ["stratum"], ["stratum", "psu"]])
def test_renumbered_rows_that_cannot_be_verified_warn(shared):
    design, own = design_of(DATA[["wt", "psu", "stratum", "fpc"]]), DATA[[*shared, "y", "x"]]
    if "psu" in shared:
        own = own.set_axis(np.arange(len(own)))
    else:
        own = own.sort_values([*shared, "x"], ignore_index=True)
    with warned("cannot be verified.*Keep the design's columns"):
        GLM("y ~ x", own, survey=design)
    with warned("cannot be verified"):
        mest.Moments(own.y, survey=design)


@pytest.mark.parametrize("weights", [DATA.wt, 30.0])
def test_rows_with_the_designs_columns_or_its_index_do_not(weights):
    data = DATA.assign(wt=weights)
    design = design_of(data[["wt", "psu", "stratum", "fpc"]])
    expected = GLM("y ~ x", data, survey=design_of(data)).fit()
    renumbered = data[["y", "x", "wt", "psu"]].set_axis(np.arange(len(data)))
    for own in (renumbered, data[["y", "x"]], data[["y", "x"]].sort_values("x")):
        assert_same(GLM("y ~ x", own, survey=design).fit(), expected)


def test_design_effects_of_levels_are_refused():
    results = GLM("y ~ f", DATA, survey=DESIGN).fit()
    with pytest.raises(mest.MestError, match="margins with by="):
        results.margins(by="f").design_effects()
    overall = GLM("y ~ 1", DATA, survey=DESIGN).fit().design_effects()
    np.testing.assert_allclose(results.margins().design_effects(), overall)


def test_normalised_weights_give_no_population_for_a_domain_either():
    heavy, scaled = DATA[DATA.stratum > 2], design_of(DATA, weights=DATA.wt / DATA.wt.mean())
    results = GLM("y ~ 1", heavy, survey=scaled).fit()
    with pytest.raises(mest.DataError, match="replace=True"):
        results.design_effects()
    expected = GLM("y ~ 1", heavy, survey=DESIGN).fit().design_effects(True)
    np.testing.assert_allclose(results.design_effects(True), expected)


RNG = np.random.default_rng(0)
FACTORS = {
    "jackknife": with_jackknife(DATA)[0].filter(regex=r"^r\d").div(DATA.wt, axis=0).to_numpy(),
    "halves": RNG.choice([0.0, 2.0], (30, 32))[DATA.cluster],
    "draws": RNG.poisson(1, (30, 32))[DATA.cluster],
    "differences": RNG.choice([0.3, 1.0, 1.7], (30, 32))[DATA.cluster],
}


@pytest.mark.parametrize(
    "kind, right, wrong",
    [
        *[("jackknife", "jk1", method) for method in ("brr", "sdr", "bootstrap")],
        ("halves", "brr", "jk1"),
        ("draws", "bootstrap", "jk1"),
        ("differences", "sdr", "jk1"),
    ],
)
def test_replicates_that_contradict_their_method_warn(kind, right, wrong):
    given = {"weights": "wt", "replicates": FACTORS[kind] * DATA[["wt"]].to_numpy()}
    with warned(f"method={wrong!r}"):
        mest.Survey(DATA, method=wrong, **given)
    mest.Survey(DATA, method=right, **given)
    mest.Survey(DATA, method=wrong, scale=0.5, **given)


@pytest.mark.parametrize("method", ["linear", "raking"])
def test_shares_beside_a_population_warn(method):
    with warned("not shares or means"):
        DESIGN.calibrate("~ z", {"Intercept": 4e4, "z": 0.5}, method)
    shares = DESIGN.calibrate("~ z", {"Intercept": 1, "z": 0.5}, method)
    assert shares.weights @ DATA.z == pytest.approx(0.5)

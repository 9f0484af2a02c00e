"""A variable that enters the design as it stands needs no search for the steps of its slope."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import mest
from mest.inference.margins.effects import Slope


def fitted(terms):
    rng, n = np.random.default_rng(0), 400
    data = pd.DataFrame({"x": rng.gamma(3, size=n), "z": rng.normal(size=n)})
    data["g"], data["id"] = rng.choice(list("abc"), n), rng.integers(80, size=n)
    data["y"] = 1.0 * (data.x / 3 + data.z + rng.logistic(size=n) > 1)
    data["w"], data["z"] = rng.uniform(0.5, 2, n), data.z.mask(rng.random(n) < 0.05)
    options = {"family": sm.families.Binomial(), "groups": "id", "weights": "w", "missing": "drop"}
    return mest.GLM.from_formula(f"y ~ {terms}", data, **options).fit()


@pytest.mark.parametrize(
    "options",
    [{}, {"method": "eyex"}, {"at": "mean"}, {"at": {"x": [0, 20]}}, {"by": "g"}],
    ids=str,
)
def test_effects_are_those_of_the_same_terms_written_as_code(options):
    found = fitted("x * z + x * g").get_margeff(**options)
    expected = fitted("I(1 * x) * I(1 * z) + I(1 * x) * g").get_margeff(**options)
    assert_allclose(found.params, expected.params, rtol=1e-7)
    assert_allclose(found.bse, expected.bse, rtol=1e-7)


@pytest.mark.parametrize(
    ("terms", "searched"),
    [("x * z + g", []), ("x + I(x**2) + z", ["x"]), ("x + z:np.log(x)", ["x"])],
)
def test_only_transformed_variables_are_searched(monkeypatch, terms, searched):
    seen, settled = [], Slope._settled
    monkeypatch.setattr(
        Slope, "_settled", lambda s, *args: seen.append(s.name) or settled(s, *args)
    )
    fitted(terms).get_margeff()
    assert seen == searched

"""Saved results, with and without their code, and files from every format version."""

import gzip
import pickle
import sys

import joblib
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import assert_same, function_model, simulated
from manual import ROOT
from saved.make_fixtures import NEW_ROWS, fits
from statsmodels.iolib.summary2 import summary_col

import mest
from mest.saving import saved as saving

DATA = simulated()
WITH_LAMBDAS = {
    "function": lambda: function_model(lambda p, d: [d.y - p[0], d.x * d.y - p[1]], DATA, 2),
    "stack": lambda: mest.stack(
        {"m": smf.ols("y ~ x", DATA).fit()},
        DATA,
        lambda p, m, d: m["m"].predict(x=1) - p[0],
        ["mean"],
    ),
}


@pytest.mark.parametrize("name", WITH_LAMBDAS)
def test_inference_survives_a_lambda(name, tmp_path):
    results = WITH_LAMBDAS[name]().fit(cov_type="fay-graubard", cov_kwds={"df": "hat"})
    results.save(tmp_path / "saved")
    loaded = pickle.loads(pickle.dumps(mest.EstimatingEquationResults.load(tmp_path / "saved")))
    assert loaded.summary().as_text() == results.summary().as_text()
    assert summary_col([loaded]).as_text() == summary_col([results]).as_text()
    pd.testing.assert_frame_equal(loaded.influence(), results.influence())
    for change in (
        lambda r: r.get_robustcov_results("cluster", groups="g"),
        lambda r: r.transform(lambda p: np.exp(p[0])),
    ):
        assert_same(change(loaded), change(results), 1e-12)
    with pytest.raises(mest.MestError, match="could not be saved"):
        loaded.get_robustcov_results("HC3")
    loaded.remove_data()
    assert len(pickle.dumps(loaded)) < 4000


def test_inference_survives_a_class_that_is_gone(monkeypatch):
    from helpers import Logistic

    results = Logistic.from_formula("b ~ x", DATA).fit(
        cov_type=lambda components: 2 * components.sandwich()
    )
    saved = pickle.dumps(results)
    monkeypatch.delattr(sys.modules["helpers"], "Logistic")
    loaded = pickle.loads(saved)
    assert_same(loaded, results, 1e-15)
    with pytest.raises(mest.MestError, match="could not be loaded"):
        loaded.predict()


def test_prediction_without_rows(tmp_path):
    results = mest.GLM.from_formula("y ~ bs(x, df=4) + f + np.log(p)", DATA).fit()
    results.save(tmp_path / "saved", remove_data=True)
    loaded = mest.load(tmp_path / "saved")
    pd.testing.assert_frame_equal(
        loaded.get_prediction(DATA).summary_frame(), results.get_prediction().summary_frame()
    )
    assert loaded.scale == results.scale and (tmp_path / "saved").stat().st_size < 8000


def test_other_files_are_refused(tmp_path, monkeypatch):
    path = tmp_path / "saved"
    for content in (b"", b"a,b\n1,2\n", pickle.dumps([1])):
        path.write_bytes(content)
        with pytest.raises(mest.DataError, match="mest results"):
            mest.load(path)
    with monkeypatch.context() as patch:
        patch.setattr(saving, "FORMAT", 99)
        mest.Moments(DATA.y).fit().save(path)
    with pytest.raises(mest.MestError, match="format 99"):
        mest.load(path)


def test_joblib():
    jobs = (joblib.delayed(lambda name: WITH_LAMBDAS[name]().fit())(name) for name in WITH_LAMBDAS)
    for results, build in zip(joblib.Parallel(n_jobs=2)(jobs), WITH_LAMBDAS.values()):
        assert_same(results, build().fit())


def test_every_format_has_a_fixture():
    assert {path.name for path in ROOT.glob("tests/saved/format*.gz")} == {
        f"format{version + 1}.pickle.gz" for version in range(saving.FORMAT)
    }


@pytest.fixture(
    scope="module", params=sorted(ROOT.glob("tests/saved/format*.gz")), ids=lambda path: path.name
)
def fixture(request):
    return pickle.loads(gzip.decompress(request.param.read_bytes()))


@pytest.mark.parametrize("name", fits())
def test_saved_files_open_whole(fixture, name):
    content, table, corrected, predictions = fixture[name]
    loaded = pickle.loads(content)
    np.testing.assert_allclose(loaded.summary_frame(), table)
    assert loaded.summary().as_html()
    if corrected is not None:
        np.testing.assert_allclose(loaded.get_robustcov_results("HC3").bse, corrected, rtol=1e-7)
        assert loaded.model.fit().nobs == loaded.nobs
    if predictions is not None:
        np.testing.assert_allclose(loaded.predict(NEW_ROWS), predictions)


def test_arrays_in_cov_kwds_are_saved():
    order = np.argsort(np.argsort(DATA.y.to_numpy()))
    results = mest.GLM.from_formula("y ~ x", DATA).fit(
        cov_type="HAC", cov_kwds={"maxlags": 5, "time": order}
    )
    assert_same(pickle.loads(pickle.dumps(results)).get_margeff(), results.get_margeff())

"""What any release saved still predicts, corrects, gives margins and fits again."""

import functools
import gzip
import io
import pickle

import numpy as np
import pytest
from manual import ROOT
from saved.make_fixtures import fits
from saved.make_models import USES, more_fits
from saved.rarer import rarer_fits

import mest

pytestmark = pytest.mark.filterwarnings("ignore:::statsmodels")

FITS = fits() | more_fits() | rarer_fits()
FILES = {
    path.name.split(".")[0]: pickle.loads(gzip.decompress(path.read_bytes()))
    for pattern in ("models*.gz", "rarer*.gz")
    for path in sorted((ROOT / "tests/saved").glob(pattern))
}
CASES = [(file, name, bare) for file, records in FILES.items() for name, bare in records]
# Where the first release was wrong, a saved model gives what a new one does.
CORRECTED = {
    *(("quantreg", "margins"), ("quantreg", "refit"), ("stacked quantiles", "refit")),
    *(("trials", "margins"), ("mad", "margins"), ("logged offset", "prediction")),
    *(("logged offset", "margins"), ("weightless rows", "refit")),
}
# Where the file lacks what it would take to correct it, a warning says so.
DOUBTFUL = {
    ("rarer1", "logged offset", True, "prediction"): "fitted with an offset",
    ("rarer1", "weightless rows", False, "margins"): "standard errors from a root",
}
IS_FIRST = ("models1", "rarer1")


@functools.cache
def fitted(name):
    return FITS[name]()


@pytest.mark.filterwarnings("ignore:The degrees of freedom of a new contrast")
@pytest.mark.filterwarnings("ignore:This cov_type ignores the survey design")
@pytest.mark.filterwarnings("ignore:.* in PHReg the units depend on one another")
@pytest.mark.parametrize(("file", "name", "bare"), CASES)
def test_uses_as_loaded_and_as_saved_again(file, name, bare):
    saved, answers = FILES[file][name, bare]
    if np.__version__.startswith("1.") and file.startswith("rarer1") and b"MT19937" in saved:
        pytest.skip("NumPy 1 cannot read the random state of NumPy 2, which SciPy's objects hold")
    loaded = mest.load(io.BytesIO(saved))
    again = pickle.loads(pickle.dumps(pickle.loads(saved)))
    assert type(again) is type(loaded) and type(again.model) is type(loaded.model)
    for use, expected in answers.items():
        if doubt := DOUBTFUL.get((file, name, bare, use)):
            with pytest.warns(mest.MestWarning, match=doubt):
                USES[use](again)
            continue
        if file in IS_FIRST and (name, use) in CORRECTED:
            expected = USES[use](fitted(name))
        for results in (loaded, again):
            found = USES[use](results)
            np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-9, err_msg=use)


@pytest.mark.parametrize("file", [name for name in FILES if name.startswith("rarer")])
def test_a_subclass_has_its_own_attributes_and_none_of_mests(file):
    for name in ("own attributes", "own results"):
        model = pickle.loads(FILES[file][name, False][0]).model
        assert vars(model).keys() == vars(fitted(name).model).keys()
    assert isinstance(model.earlier["fit"], mest.EstimatingEquationResults)


def test_the_summary_of_nests_that_a_release_did_not_record():
    loaded = pickle.loads(FILES["models1"]["nested", False][0])
    found, expected = (r.cov_struct.summary() for r in (loaded, fitted("nested")))
    np.testing.assert_allclose(found, expected, rtol=1e-6)

"""What the first release saved still predicts, corrects, gives margins and fits again."""

import gzip
import io
import pickle

import numpy as np
import pytest
from manual import ROOT
from saved.make_fixtures import fits
from saved.make_models import USES, more_fits

import mest

RECORDS = pickle.loads(gzip.decompress((ROOT / "tests/saved/models1.pickle.gz").read_bytes()))
CASES = [(name, bare, use) for (name, bare), (_, answers) in RECORDS.items() for use in answers]
# Where that release was wrong, a saved model gives what a new one does.
CORRECTED = {("quantreg", "margins"), ("quantreg", "refit"), ("trials", "margins")}


@pytest.mark.parametrize(("name", "bare", "use"), CASES)
def test_use(name, bare, use):
    saved, answers = RECORDS[name, bare]
    found = USES[use](mest.load(io.BytesIO(saved)))
    expected = answers[use]
    if (name, use) in CORRECTED:
        expected = USES[use]((fits() | more_fits())[name]())
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-9)

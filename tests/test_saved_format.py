"""What a saved file may hold, the values that it keeps, and how it is written."""

import copy
import dataclasses
import gzip
import io
import os
import pickle
import pickletools
import pkgutil
import stat
import sys
import types
from functools import cached_property

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, simulated
from manual import ROOT
from saved import make_tables
from saved.make_fixtures import fits
from saved.make_models import more_fits
from saved.rarer import rarer_fits

import mest
from mest.binding.parts import Cached, Setting
from mest.saving import records, table

pytestmark = pytest.mark.filterwarnings("ignore:::statsmodels")

DATA = simulated(60)
FITS = fits() | more_fits() | rarer_fits()
TABLES = make_tables.tables()
# Attributes that are derived, hold code or belong to another process.
LEFT_OUT = {
    "reported replicates": {"source"},
    "covariance": {"ways"},
    "sandwich": {"n_units"},
    "projected": {
        *("name", "sample", "source", "endog", "exog", "exog_names"),
        *("param_names", "param_bounds", "traits"),
    },
    "response": {
        *("kind", "link_kind", "is_binomial", "has_unit_scale"),
        *("is_canonical", "has_log_link", "is_positive"),
    },
    "margins": {"_last"},
    "member": {"find_scale"},
    "engine design": {"spec", "context"},
}


def pickles_in(content):
    """The opcodes of a pickle, and of each pickle inside it."""
    operations = list(pickletools.genops(content))
    yield operations
    for _, argument, _ in operations:
        if isinstance(argument, bytes) and argument[:2] == b"\x80\x04" and argument[-1:] == b".":
            yield from pickles_in(argument)


def texts_in(content):
    return {text for ops in pickles_in(content) for _, text, _ in ops if isinstance(text, str)}


def foreign_keys(results):
    """The attribute names in what a user or another library made, which is saved as it is."""
    found = set()

    class Walker(pickle.Pickler):
        def reducer_override(self, obj):
            if isinstance(obj, mest.EstimatingEquationResults):
                return list, ([obj.model],)
            owner = obj if isinstance(obj, type) else type(obj)
            if owner.__module__.split(".")[0] in ("statsmodels", "scipy", "numpy", "saved"):
                found.update(getattr(obj, "__dict__", ()), [owner.__module__])
            if isinstance(obj, table.factors.Factor):
                found.update(key for state in obj.transforms.values() for key in vars(state))
            return NotImplemented

    Walker(io.BytesIO()).dump(results)
    return found


@pytest.mark.parametrize("name", [name for name in FITS if name != "lambda"])
def test_a_file_holds_all_of_a_fit_and_nothing_private(name, monkeypatch):
    results, describe = FITS[name](), records._describe

    def checking(obj):
        record = describe(obj)
        if record is not None and record[0] in table.KINDS:
            held = set(obj._fields if isinstance(obj, tuple) else vars(obj))
            held -= {n for n in held if isinstance(getattr(type(obj), n, 0), cached_property)}
            listed = set(table.KINDS[record[0]].attributes.values())
            forgotten.update(held - listed - LEFT_OUT.get(record[0], set()))
        return record

    forgotten = set()
    monkeypatch.setattr(records, "_describe", checking)
    allowed = foreign_keys(results) | {"_reconstruct", "_operator"}
    for remove_data in (False, True):
        file = io.BytesIO()
        results.save(file, remove_data=remove_data)
        texts = texts_in(file.getvalue())
        assert {text for text in texts if text.startswith(("mest", "pandas"))} == {"mest"}
        assert not {text for text in texts if text.startswith("_")} - allowed
        assert type(pickle.loads(file.getvalue()).model) is type(results.model)
    assert not forgotten


def test_the_only_global_of_mest_is_load():
    named = []

    class Watching(pickle.Unpickler):
        def find_class(self, module, name):
            named.append((module, name))
            return super().find_class(module, name)

    Watching(io.BytesIO(pickle.dumps(FITS["stack"]()))).load()
    assert named == [("mest", "load")]


def built_in(cls):
    return [c for sub in cls.__subclasses__() for c in (sub, *built_in(sub))]


def test_the_table_lists_every_model_part_and_result():
    for module in pkgutil.walk_packages(mest.__path__, "mest."):
        if ".partitioned" not in module.name:
            __import__(module.name)
    models = [c for c in built_in(mest.EstimatingEquationModel) if c.__module__.startswith("mest.")]
    for cls in models:
        problem = cls.__mest_problem__
        parts = {n for n in dir(problem) if isinstance(getattr(problem, n, None), Setting)}
        parts -= {n for n in parts if isinstance(getattr(problem, n), Cached)}
        unsaved = {"partitions", "fit_options", "is_replicate", "copies"}
        assert parts - set(records._model_fields(cls).values()) == unsaved
        assert records.name_of(cls.__mest_results__)
        if not [sub for sub in cls.__subclasses__() if sub in models]:
            assert records.name_of(cls)
    for name, kind in table.KINDS.items():
        if dataclasses.is_dataclass(kind.cls):
            fields = {field.name for field in dataclasses.fields(kind.cls)}
            assert fields - set(kind.attributes.values()) <= LEFT_OUT.get(name, set())


def test_an_object_that_the_table_lacks_does_not_leak(monkeypatch):
    monkeypatch.delitem(records._BY_CLASS, table.Response)
    results = mest.GLM.from_formula("y ~ x", DATA).fit()
    content = pickle.dumps(results)
    assert not [text for text in texts_in(content) if text.startswith("mest.")]
    with pytest.raises(mest.MestError, match="saved format has no Response"):
        pickle.loads(content).predict()


# Tables


def assert_same_table(found, expected):
    # Python never calls an ambiguous time equal to one in another class of zone: see its text.
    both = (frame.drop(columns="datetimes", errors="ignore") for frame in (found, expected))
    pd.testing.assert_frame_equal(*both, check_index_type=True, check_exact=True)
    for name in ("mixed", "times as objects", "datetimes") if "mixed" in expected else ():
        assert list(map(type, found[name])) == list(map(type, expected[name]))
        assert list(map(str, found[name])) == list(map(str, expected[name]))


@pytest.mark.parametrize("name", TABLES)
def test_tables_keep_their_types(name):
    content = make_tables.saved(TABLES[name])
    assert not [text for text in texts_in(content) if text.startswith(("pandas", "pytz"))]
    assert_same_table(pickle.loads(content).model.data.frame, TABLES[name])


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("name", TABLES)
def test_tables_from_either_pandas(name, version):
    path = ROOT / f"tests/saved/tables-pandas{version}.pickle.gz"
    found = pickle.loads(pickle.loads(gzip.decompress(path.read_bytes()))[name]).model.data.frame
    expected = TABLES[name]
    # The two differ in the type that they give to text, the columns' labels included.
    found.columns = expected.columns
    if name == "default text":
        assert found.text.isna().equals(expected.text.isna())
        assert found.text.dropna().tolist() == expected.text.dropna().tolist()
    else:
        assert_same_table(found, expected)


def test_arrow_columns():
    arrow = pytest.importorskip("pyarrow")
    kinds = {"n": arrow.int32(), "s": arrow.string(), "t": arrow.timestamp("ms", "Asia/Tokyo")}
    values = {"n": [1, None, 3], "s": ["a", None, "c"], "t": [0, None, 10**9]}
    frame = pd.DataFrame({"y": [1.0, 2.0, 4.0], "text": pd.array(values["s"], "string[pyarrow]")})
    for name, kind in kinds.items():
        frame[name] = pd.arrays.ArrowExtensionArray(arrow.array(values[name], kind))
    assert_same_table(pickle.loads(make_tables.saved(frame)).model.data.frame, frame)


def test_format_1_zones_open_without_pytz(monkeypatch):
    from mest.saving.format1 import unpickling

    monkeypatch.setitem(sys.modules, "pytz", None)
    zone = unpickling.loads(b"cpytz\n_p\n(VEurope/Paris\nI3600\nI0\nVCET\ntR.")[0]
    assert pd.Timestamp("2020-07-01", tz=zone).utcoffset() == pd.Timedelta(hours=2)


def test_a_table_that_cannot_be_loaded_leaves_the_inference(monkeypatch):
    notebook = types.ModuleType("a_notebook")
    exec("class Tag: pass", vars(notebook))
    monkeypatch.setitem(sys.modules, "a_notebook", notebook)
    results = mest.GLM.from_formula("y ~ x", DATA.assign(tag=notebook.Tag())).fit()
    content = pickle.dumps(results)
    monkeypatch.delitem(sys.modules, "a_notebook")
    assert_same(pickle.loads(content), results, 1e-15)
    with pytest.raises(mest.MestError, match="could not be loaded.*a_notebook"):
        pickle.loads(content).predict()


def test_the_table_outlives_code_that_cannot_be_loaded(monkeypatch):
    results = FITS["own attributes"]()
    content = pickle.dumps(results)
    monkeypatch.delattr("saved.rarer.Shrunk")
    loaded = pickle.loads(content)
    assert_same(*(r.get_robustcov_results("cluster", groups="g") for r in (loaded, results)))


# A user's own classes


class Careful(mest.GLM):
    __slots__ = ("slotted",)

    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        self.slotted, self.link = 3, lambda x: x

    def __getstate__(self):
        return {name: v for name, v in vars(self).items() if name != "link"}, {"slotted": 3}

    def __setstate__(self, state):
        self.__dict__ = {**state[0], "link": abs}
        self.slotted = state[1]["slotted"] + 1


class Labelled(mest.EstimatingEquationResults):
    pass


class Mean(mest.EstimatingEquationModel, results=Labelled):
    param_names = ["mean"]

    def psi(self, params):
        return self.endog - params[0]


def test_a_subclass_chooses_its_own_state():
    results = Careful.from_formula("y ~ x", DATA).fit()
    model = copy.deepcopy(results).model
    assert (model.link, model.slotted) == (abs, 4)
    assert_same(model.fit(), results)


def test_a_class_of_results_is_kept_or_else_replaced(monkeypatch):
    content = pickle.dumps(Mean(DATA.y).fit())
    assert type(pickle.loads(content)) is Labelled
    monkeypatch.delattr(sys.modules[__name__], "Labelled")
    loaded = pickle.loads(content)
    assert type(loaded) is mest.EstimatingEquationResults and type(loaded.model) is Mean


def test_an_unfitted_model_pickles():
    model = mest.GEE.from_formula("y ~ bs(x, df=4)", "g", DATA)
    assert_same(pickle.loads(pickle.dumps(model)).fit(), model.fit())


# Files


@pytest.fixture(scope="module")
def results():
    return mest.Moments(DATA.y).fit()


@pytest.mark.parametrize("step", ["fsync", "replace"])
def test_a_failure_leaves_the_old_file_and_nothing_else(results, tmp_path, monkeypatch, step):
    def fail(*args):
        raise OSError(28, "No space left on device")

    path = tmp_path / "fit"
    path.write_bytes(b"old")
    monkeypatch.setattr(os, step, fail)
    with pytest.raises(OSError, match="No space.*fit"):
        results.save(path)
    assert path.read_bytes() == b"old" and list(tmp_path.iterdir()) == [path]


@pytest.mark.skipif(os.name != "posix", reason="needs modes and links")
def test_modes_and_links_are_as_after_a_plain_write(results, tmp_path):
    plain, new, link = tmp_path / "plain", tmp_path / "new", tmp_path / "link"
    plain.write_bytes(b"")
    results.save(new)
    assert new.stat().st_mode == plain.stat().st_mode
    plain.chmod(0o640)
    link.symlink_to("plain")
    results.save(str(link))
    assert link.is_symlink() and stat.S_IMODE(plain.stat().st_mode) == 0o640
    np.testing.assert_array_equal(mest.load(plain).params, results.params)


def test_a_bad_path_is_named(results, tmp_path):
    with pytest.raises(FileNotFoundError, match="absent.fit"):
        results.save(tmp_path / "absent" / "fit")
    with pytest.raises(IsADirectoryError if os.name == "posix" else PermissionError):
        results.save(tmp_path)

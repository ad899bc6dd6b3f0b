"""What a release stored opens whole in every later one."""

import copy
import datetime
import io
import pickle
import zoneinfo

import dateutil.tz
import numpy as np
import pandas as pd
import pytest
import stored
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import lqreg
from lqreg import _storage
from lqreg._model import versioned

FILES = {path.stem: pickle.loads(path.read_bytes()) for path in sorted(stored.FOLDER.glob("*.pkl"))}
HAVE_A_STATE = ("Regressor", "Search", "Summary")  # the endings of these classes' names


def entries(section):
    """Run a test on each object that any of the files has in this section."""
    cases = [(file, name) for file in FILES for name in FILES[file].get(section, ())]
    return pytest.mark.parametrize(("file", "name"), cases)


def as_opened_and_stored_again(pickled):
    opened = pickle.loads(pickled)
    return [opened, pickle.loads(pickle.dumps(opened))]


@pytest.fixture(scope="module")
def current():
    return stored.everything_to_store()


@entries("models")
def test_stored_fits_open_whole(file, name):
    pickled, expected, attributes = FILES[file]["models"][name]
    data = pd.DataFrame(FILES[file]["data"])
    for model in as_opened_and_stored_again(pickled):
        assert_allclose(stored.behaviour(name, model, data), expected, rtol=1e-7, atol=1e-9)
        assert stored.public_numbers(model).items() >= attributes.items()
        assert model.get_params().keys() >= {"verbose", "n_jobs"}


@entries("summaries")
def test_stored_summaries_open_whole(file, name):
    if file == "format-1-summaries" and not stored.OPENS_FORMAT_1_SUMMARIES:
        pytest.skip("they were stored with pandas 3")
    pickled, expected, report = FILES[file]["summaries"][name]
    data = pd.DataFrame(FILES[file]["data"])
    for summary in as_opened_and_stored_again(pickled):
        behaviour = stored.summary_behaviour(name, summary, data)
        assert_allclose(behaviour, expected, rtol=1e-7, atol=1e-9)
        assert set(repr(summary).split()) == set(report.split())


def test_a_summary_of_release_2_keeps_its_joint_tests():
    """It does not know its number of groups, so it cannot make Hotelling's correction."""
    pickled, *_ = FILES["format-2"]["summaries"]["linear"]
    summary = pickle.loads(pickled)
    names = list(summary.table.index[:2])
    test = summary.wald_test(names)
    assert_allclose(test.p_value, stats.f.sf(test.statistic / 2, 2, summary.df[names].mean()))


def test_other_stored_objects_open():
    for pickled, name in FILES["format-1-summaries"]["others"]:
        assert type(pickle.loads(pickled)).__name__ == name


def layout(value):
    """The names in a stored state, without the values."""
    if isinstance(value, dict) and (_storage.TAG in value or "_state_version" in value):
        return {key: layout(part) for key, part in value.items() if key != "estimator"}
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return [layout(value[0])]  # a list's records are all alike
    return None


class StateOnly:
    """Stands in for an estimator or a summary, and keeps what was stored of it."""

    def __setstate__(self, state):
        self.state = state


class Reader(pickle.Unpickler):
    """Opens a pickle without building lqreg's objects, and lists the classes that it names."""

    def __init__(self, pickled):
        super().__init__(io.BytesIO(pickled))
        self.named = set()

    def find_class(self, module, name):
        self.named.add(f"{module}.{name}")
        if module.startswith("lqreg") and name.endswith(HAVE_A_STATE):
            return StateOnly
        return super().find_class(module, name)


def stored_layout(pickled):
    return layout(Reader(pickled).load().state)


@pytest.mark.parametrize("section", ["models", "summaries"])
def test_the_current_format_is_stored(current, section):
    """This fails when the state changes without a new format and its file."""
    saved = FILES[f"format-{_storage.FORMAT}"][section]
    assert saved.keys() == current[section].keys()
    for name, (pickled, *_) in current[section].items():
        saved_pickle, *_ = saved[name]
        assert stored_layout(pickled) == stored_layout(saved_pickle), name


@pytest.mark.parametrize("section", ["models", "summaries"])
def test_pickles_name_only_numpy_and_public_classes(current, section):
    for name, (pickled, *_) in current[section].items():
        if (section, name) == ("models", "crossed"):  # its group_cov is the user's own frame
            continue
        reader = Reader(pickled)
        reader.load()
        beyond_numpy = {path for path in reader.named if not path.startswith("numpy")}
        assert all(path.endswith((*HAVE_A_STATE, "Test")) for path in beyond_numpy), name


MOMENT = pd.Timestamp("2021-10-31 00:30", tz="UTC")  # Rome has 02:30 twice that night


@pytest.mark.parametrize(
    "label",
    [
        MOMENT.tz_convert("Europe/Rome"),
        (MOMENT + pd.Timedelta("1h")).tz_convert("Europe/Rome"),
        MOMENT.tz_convert(dateutil.tz.gettz("Asia/Tokyo")),
        MOMENT.tz_convert(datetime.timezone(datetime.timedelta(hours=-3, minutes=-30))),
        datetime.datetime(2020, 1, 1, tzinfo=zoneinfo.ZoneInfo("America/Lima")),
        pd.Timestamp("2020-01-01 00:00:00.000000001"),
        pd.Timedelta("36h"),
        pd.Period("2020Q3"),
        pd.Interval(MOMENT, MOMENT + pd.Timedelta("1D"), "left"),
        ("site", pd.Interval(0, 2.5)),
    ],
    ids=repr,
)
def test_labels_of_pandas_types_are_stored_as_plain_data(label):
    labels = np.fromiter([label], object)
    reader = Reader(pickle.dumps(_storage.to_plain(labels)))
    (opened,) = _storage.from_plain(reader.load())
    assert all(path.startswith("numpy") for path in reader.named)
    assert opened == label
    assert str(opened) == str(label)


def test_a_pickle_does_not_hold_the_data():
    """One column of these 40,000 rows would take 320 kB."""
    data = lqreg.datasets.make_clustered(20, 2_000, random_state=0)
    X, y, groups = data[["x0", "x1"]], data["y"], data["id"]
    for model in (lqreg.QuantileMixedRegressor(), lqreg.QuantileMixtureRegressor(n_init=1)):
        summary = model.fit(X, y, groups=groups).summary(X, y, groups=groups, n_resamples=3)
        assert len(pickle.dumps(model)) < 10_000
        assert len(pickle.dumps(summary)) < 20_000


def test_old_formats_are_migrated_and_newer_ones_refused(monkeypatch):
    """A later release is played by raising the format, with a migration that sets alpha."""
    X = np.arange(20.0)[:, None]
    y = np.sin(X[:, 0])
    model = lqreg.LaplaceQuantileRegressor().fit(X, y)
    old = pickle.dumps(model)
    with monkeypatch.context() as patch:
        patch.setitem(versioned.MIGRATIONS, _storage.FORMAT, lambda _, state: state | {"alpha": 7})
        patch.setattr(_storage, "FORMAT", _storage.FORMAT + 1)
        assert pickle.loads(old).alpha == 7
        newer = [pickle.dumps(model), pickle.dumps(model.summary(X, y))]
    for pickled in newer:
        with pytest.raises(ValueError, match="Upgrade lqreg"):
            pickle.loads(pickled)


def test_an_argument_that_an_older_release_lacked_gets_its_default():
    model = lqreg.LaplaceQuantileRegressor(0.3)
    del model.alpha
    opened = pickle.loads(pickle.dumps(model))
    assert opened.get_params() == lqreg.LaplaceQuantileRegressor(0.3).get_params()


def test_attributes_that_a_user_sets_are_used_and_kept():
    X = np.arange(20.0)[:, None]
    model = lqreg.LaplaceQuantileRegressor().fit(X, np.sin(X[:, 0]))
    model.coef_ = np.array([2.0])
    model.intercept_ = 1.0
    model.note = "mine"
    for version in (model, copy.copy(model), pickle.loads(pickle.dumps(model))):
        assert_array_equal(version.predict(X), 1 + 2 * X[:, 0])
        assert version.note == "mine"

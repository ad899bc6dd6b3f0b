"""What a release stored opens in every later one. Run this file to store the current format."""

import pickle
import pickletools
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lqreg
from lqreg import _state
from lqreg.model_selection import InformationCriterionSearch

FOLDER = Path(__file__).with_name("pickles")
FORMATS = sorted(FOLDER.glob("format-*.pkl"))


def fit_everything():
    data = lqreg.datasets.make_latent(25, 6, missing_rate=0.15, random_state=0)
    data = data.assign(
        y=(data["y"] + 10).round(),
        id="g" + data["id"].astype(str),
        arm=np.where(data["id"] % 2, "a", "b"),
    )
    plain, grouped = ["x0", "x1", "arm"], ["x0", "x1", "arm", "id"]
    mixed = lqreg.QuantileMixedRegressor(0.8, group_col="id")
    slopes = {"random_effects": ["intercept", "x0"], "group_col": "id"}
    mixture = {"constant_effects": ["x0"], "group_col": "id", "n_init": 1}
    models = {
        "linear": (lqreg.LaplaceQuantileRegressor(0.3), plain),
        "formula": (
            lqreg.LaplaceQuantileRegressor(formula="center(x0) * arm + bs(x1, df=4) + C(time)"),
            [*plain, "time"],
        ),
        "counts": (lqreg.CountQuantileRegressor(n_jitters=5, random_state=0), plain),
        "mixed": (mixed, grouped),
        "slopes": (lqreg.QuantileMixedRegressor(covariance="full", **slopes), grouped),
        "grid": (lqreg.QuantileMixedRegressor(nK=4, distribution="laplace", **slopes), grouped),
        "classes": (lqreg.QuantileMixtureRegressor(group_col="id", n_init=1), grouped),
        "states": (
            lqreg.QuantileMixtureRegressor(m=2, time_col="time", **mixture),
            [*grouped, "time"],
        ),
        "multi": (lqreg.MultiQuantileRegressor(mixed, [0.2, 0.8]), grouped),
        "search": (
            InformationCriterionSearch(mixed, {"distribution": ["normal", "laplace"]}),
            grouped,
        ),
    }
    return data, {
        name: model.fit(data[columns], data["y"]) for name, (model, columns) in models.items()
    }


def behaviour(model, data):
    """Numbers from each method that reads the stored state."""
    later = data.assign(id=data["id"].replace("g3", "new"), time=data["time"] % 6 + 1)
    results = [model.predict(later).ravel(), [model.score(data, data["y"])]]
    if hasattr(model, "log_likelihood"):
        results.append(np.ravel(model.log_likelihood(data, data["y"])))
    if hasattr(model, "groups_"):
        results.append(
            model.condition_on(
                later[later["id"] == "new"], [1.0] * (later["id"] == "new").sum()
            ).predict(later)
        )
    with warnings.catch_warnings(action="ignore"):
        results.append(
            model.summary(data, data["y"], n_resamples=4, random_state=0).table["estimate"]
        )
    return np.concatenate(results).tolist()


def public_numbers(model):
    return {
        name: np.ravel(value).tolist()
        for name, value in vars(model).items()
        if name.endswith("_") and np.asarray(value).dtype.kind in "fib"
    }


@pytest.mark.parametrize("path", FORMATS, ids=lambda path: path.stem)
def test_stored_fits_open_whole(path):
    stored = pickle.loads(path.read_bytes())
    for name, (pickled, expected, attributes) in stored["models"].items():
        model = pickle.loads(pickled)
        assert_allclose(
            behaviour(model, pd.DataFrame(stored["data"])),
            expected,
            rtol=1e-7,
            atol=1e-9,
            err_msg=name,
        )
        assert public_numbers(model).items() >= attributes.items()
        assert model.get_params().keys() >= {"verbose", "n_jobs"}


def test_the_current_format_is_stored():
    """This fails when the state changes without a new format and its fixture."""
    stored = pickle.loads((FOLDER / f"format-{_state.STATE_VERSION}.pkl").read_bytes())["models"]
    for name, model in fit_everything()[1].items():
        assert vars(model).keys() == vars(pickle.loads(stored[name][0])).keys()


def test_pickles_name_only_numpy_and_the_estimators():
    for model in fit_everything()[1].values():
        names = [
            argument
            for opcode, argument, _ in pickletools.genops(pickle.dumps(model, 2))
            if opcode.name == "GLOBAL"
        ]
        assert [
            name
            for name in names
            if not name.startswith(("numpy", "_codecs", "__builtin__"))
            and not name.endswith(("Regressor", "Search"))
        ] == []


def test_a_pickle_does_not_hold_the_data():
    data = lqreg.datasets.make_clustered(20, 2_000, random_state=0)
    for model in (lqreg.QuantileMixedRegressor(), lqreg.QuantileMixtureRegressor(n_init=1)):
        assert (
            len(pickle.dumps(model.fit(data[["x0", "x1"]], data["y"], groups=data["id"]))) < 10_000
        )


def test_old_formats_are_migrated_and_newer_ones_refused(monkeypatch):
    old = pickle.dumps(lqreg.LaplaceQuantileRegressor())
    with monkeypatch.context() as patch:
        patch.setitem(
            _state.MIGRATIONS, _state.STATE_VERSION, lambda _, state: state | {"alpha": 7}
        )
        patch.setattr(_state, "STATE_VERSION", _state.STATE_VERSION + 1)
        assert pickle.loads(old).alpha == 7
        newer = pickle.dumps(lqreg.LaplaceQuantileRegressor())
    with pytest.raises(ValueError, match="Upgrade lqreg"):
        pickle.loads(newer)


if __name__ == "__main__":
    target = FOLDER / f"format-{_state.STATE_VERSION}.pkl"
    if target.exists():
        sys.exit(f"{target.name} exists, and a released format is never rewritten.")
    frame, fits = fit_everything()
    entries = {
        name: (pickle.dumps(fit, 4), behaviour(fit, frame), public_numbers(fit))
        for name, fit in fits.items()
    }
    target.write_bytes(pickle.dumps({"data": frame.to_dict("list"), "models": entries}, 4))

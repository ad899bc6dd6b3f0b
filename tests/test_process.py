"""Threads, forks and joblib's back ends."""

import multiprocessing
import os
import pickle
import subprocess
import sys
import threading
import traceback
import warnings
from concurrent.futures import ThreadPoolExecutor
from itertools import chain

import joblib
import numpy as np
import pandas as pd
import pytest
import stored
from numpy.testing import assert_array_equal
from support import ALL_MODELS, Model, coefs
from threadpoolctl import threadpool_info

from lqreg import LaplaceQuantileRegressor, MultiQuantileRegressor, QuantileMixedRegressor, _process
from lqreg.datasets import load_sleepstudy
from lqreg.metrics import pinball_scorer
from lqreg.model_selection import InformationCriterionSearch

forks = pytest.mark.skipif(not hasattr(os, "fork"), reason="this platform cannot fork")
# Python 3.12 warns of any fork in a process that has threads.
pytestmark = pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")


def blas_threads():
    libraries = threadpool_info()
    return [library["num_threads"] for library in libraries if library["user_api"] == "blas"]


def process_state():
    """All that a fit may touch, and has to put back."""
    return blas_threads(), list(warnings.filters), warnings.showwarning, warnings._showwarnmsg_impl


def prepared(kind):
    X, y, groups = kind.data()
    return X.assign(arm=np.where(groups % 2, "a", "b")), y, groups


def analyse(task):
    """It calls nothing but lqreg, since pandas' own methods swap the warning filters unsafely."""
    kind, tau, (X, y, groups) = task
    given = kind.given(groups)
    with_flag = given | kind.flag(groups)
    model = kind.fit(X, y, groups, tau, formula="x0 + bs(x1, df=4) + C(arm)")
    summary = kind.summary(model, X, y, groups, n_resamples=3, random_state=0)
    multi = MultiQuantileRegressor(kind.new(), [tau, 0.6]).fit(X, y, **with_flag)
    return [
        model.predict(X, **given),
        model.score(X, y, **with_flag),
        pinball_scorer(model, X, y, **with_flag),
        len(repr(summary)),
        summary.table,
        summary.predict_interval(X),
        pickle.loads(pickle.dumps(multi)).predict(X, **given),
    ]


@pytest.mark.filterwarnings("ignore::lqreg.exceptions.DegenerateFitWarning")
def test_eight_threads_give_the_serial_results_and_leave_no_trace():
    tasks = [(kind, tau, prepared(kind)) for tau in (0.3, 0.4, 0.5) for kind in ALL_MODELS]
    serial = list(map(analyse, tasks))
    before = process_state()

    # Threads that switch this often bring out races.
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(8) as pool:
            threaded = list(pool.map(analyse, tasks))
    finally:
        sys.setswitchinterval(interval)
    assert process_state() == before
    for result, expected in zip(chain(*threaded), chain(*serial), strict=True):
        assert_array_equal(result, expected)


def test_the_warning_filters_are_swapped_only_under_the_lock(monkeypatch):
    """A race may not show in one run; its cause does."""
    unlocked_callers = []
    enter = warnings.catch_warnings.__enter__

    def spy(context):
        callers = [
            frame.f_code.co_qualname
            for frame, _ in traceback.walk_stack(None)
            if frame.f_globals.get("__name__", "").startswith("lqreg")
        ]
        if callers and not _process.FILTERS_LOCK._is_owned():
            unlocked_callers.append(callers[0])
        return enter(context)

    monkeypatch.setattr(warnings.catch_warnings, "__enter__", spy)
    load_sleepstudy()
    stored.everything_to_store()
    assert not unlocked_callers


def test_blas_is_restored_by_the_last_thread_out():
    """The first thread in leaves first, while the second still needs the limit."""
    before = blas_threads()
    entered = threading.Event()
    released = threading.Event()

    def hold():
        with _process.numerics():
            entered.set()
            released.wait()

    thread = threading.Thread(target=hold)
    with _process.numerics():
        thread.start()
        entered.wait()
    during = blas_threads()
    released.set()
    thread.join()
    assert set(during) <= {1}
    assert blas_threads() == before


def test_an_unseen_level_is_refused_in_any_thread():
    """The refusal must not rest on a warning filter, which another thread could swap."""
    sleep = load_sleepstudy()
    model = LaplaceQuantileRegressor(formula="C(Days // 2)").fit(sleep, sleep["Reaction"])

    def predict(day):
        with pytest.raises(ValueError, match="did not see"):
            model.predict(pd.DataFrame({"Days": [day]}))

    with warnings.catch_warnings(action="ignore"), ThreadPoolExecutor(4) as pool:
        list(pool.map(predict, range(20, 120)))


@pytest.mark.parametrize(
    "backend", ["threading", pytest.param("multiprocessing", marks=forks), "loky"]
)
def test_warnings_stay_with_their_candidate(backend):
    """Every other candidate has too few iterations, and only those may have a note."""
    sleep = load_sleepstudy()
    model = QuantileMixedRegressor(
        formula="Days", random_effects=["intercept", "Days"], group_col="Subject"
    )
    search = InformationCriterionSearch(
        model, {"max_iter": [1, 900, 2, 901] * 2}, n_jobs=2, verbose=True
    )
    with joblib.parallel_config(backend=backend), pytest.warns(match="did not converge"):
        search.fit(sleep, sleep["Reaction"])
    assert search.results_["notes"].astype(bool).tolist() == [True, False] * 4


def large_fit(name):
    kind = Model(name)
    X, y, groups = kind.data(6_000)
    options = {"nK": 3} if name == "slopes" else {}
    model = kind.fit(X, y, groups, n_jobs=2, **options)
    return np.r_[coefs(model), model.predict(X, **kind.given(groups))[:5]]


@forks
def test_a_forked_worker_fits_while_its_parent_is_inside_a_fit():
    """The child must hang on no lock or thread that it lacks, and must get its BLAS back."""
    names = [kind.name for kind in ALL_MODELS]
    expected = list(map(large_fit, names))
    before = blas_threads()
    with ThreadPoolExecutor(1) as busy:
        running = [busy.submit(large_fit, "mixed") for _ in range(5)]
        with multiprocessing.get_context("fork").Pool(1) as pool:
            in_child = pool.map_async(large_fit, names).get(timeout=60)
            assert pool.apply_async(blas_threads).get(timeout=60) == before
        for future in running:
            assert_array_equal(future.result(), expected[names.index("mixed")])
    assert_array_equal(in_child, expected)


IMPORT_AFTER_FORK = """
import os
if os.fork():
    os._exit(os.waitstatus_to_exitcode(os.wait()[1]))
from lqreg._core.threads import usable_threads
assert usable_threads(2) == 1
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux says whether a process was forked")
def test_a_fork_before_the_import_is_noticed(tmp_path):
    """Another library may have started OpenMP in the parent, so the child keeps to one thread."""
    subprocess.run([sys.executable, "-c", IMPORT_AFTER_FORK], check=True, cwd=tmp_path)


@pytest.mark.filterwarnings("ignore::lqreg.exceptions.DegenerateFitWarning")
@pytest.mark.parametrize("name", ["counts", "mixture"])
def test_no_seed_follows_numpys_global_seed(name):
    """With ``random_state=None``, numpy's global seed sets the results, in workers too."""
    kind = Model(name)
    X, y, groups = kind.data(15)
    options = {"n_init": 3, "G": 4, "max_iter": 500} if name == "mixture" else {}
    model = kind.new(random_state=None, **options)

    def results(seed, n_jobs):
        np.random.seed(seed)  # noqa: NPY002
        multi = MultiQuantileRegressor(model, [0.4, 0.5], n_jobs=n_jobs)
        multi.fit(X, y, **kind.given(groups))
        summary = multi.summary(X, y, groups=groups, n_resamples=3, n_jobs=n_jobs)
        return np.r_[multi.coef_.ravel(), summary.replicates.to_numpy().ravel()]

    assert_array_equal(results(1, None), results(1, 2))
    assert (results(1, None) != results(2, None)).any()

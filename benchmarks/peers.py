"""One adapter for each peer. Only the fitting call is timed, and R times itself."""

import functools
import importlib.metadata
import shutil
import subprocess
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from benchmarks.timing import BUDGET, Measured, measure, worker
from lqreg.datasets._workloads import covariates

_PYTHON_PEERS = ("scikit-learn", "statsmodels", "pyqreg2", "pinball-qr", "gpboost")
_ERROR_CHARACTERS = 200  # from the end of what R printed, where the cause is
_R_SCRIPT = """
suppressMessages(library({package}))
d <- as.data.frame(matrix(readBin("{folder}/data", "double", {size}), ncol = {width}))
names(d) <- c({names})
{setup}
memory <- function(field) tryCatch({{
  as.numeric(gsub("[^0-9]", "", grep(field, readLines("/proc/self/status"), value = TRUE))) / 1024
}}, error = function(e) NaN)
invisible(gc()); try(cat("5", file = "/proc/self/clear_refs"), silent = TRUE)
before <- memory("VmRSS"); times <- c()
while (length(times) < {repeats} && sum(times) < {budget}) {{
  start <- Sys.time()
  fit <- suppressWarnings({call})
  times <- c(times, as.numeric(Sys.time() - start, units = "secs"))
  if (length(times) == 1) peak <- memory("VmHWM") - before
}}
writeBin(as.numeric(c(median(times), peak, {result})), "{folder}/result")
"""


def python_version(package: str) -> str | None:
    """None if the Python package is not installed."""
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return None


@functools.cache
def version(peer: str) -> str | None:
    """None if the peer is not installed."""
    if peer in _PYTHON_PEERS:
        return python_version(peer)
    if not shutil.which("Rscript"):
        return None
    command = ["Rscript", "-e", f'cat(format(packageVersion("{peer}")))']
    return subprocess.run(command, capture_output=True, text=True).stdout.strip() or None


def installed(peer: str) -> bool:
    """A method may follow the name, as in "quantreg fn"."""
    name, _, _ = peer.partition(" ")
    return version(name) is not None


def run_r(
    package: str, data: pd.DataFrame, call: str, result: str, setup: str = "", repeats: int = 5
) -> Measured:
    """Time ``call`` on the frame ``d``; ``result`` is numbers from its value, ``fit``."""
    with tempfile.TemporaryDirectory() as folder:
        data.to_numpy(dtype=float).T.tofile(Path(folder, "data"))
        names = ", ".join(f'"{name}"' for name in data.columns)
        script = _R_SCRIPT.format(
            package=package,
            folder=Path(folder).as_posix(),
            size=data.size,
            width=data.shape[1],
            names=names,
            setup=setup,
            repeats=repeats,
            budget=BUDGET,
            call=call,
            result=result,
        )
        Path(folder, "run.R").write_text(script)
        done = subprocess.run(["Rscript", Path(folder, "run.R")], capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(" ".join(done.stderr.split())[-_ERROR_CHARACTERS:])
        seconds, megabytes, *values = np.fromfile(Path(folder, "result"))
    return Measured(float(seconds), float(megabytes), np.array(values))


def independent(peer: str, data: pd.DataFrame, tau: float) -> Measured:
    """The result is the intercept and the slopes. Where a peer wants a design, it gets it ready."""
    name, _, method = peer.partition(" ")
    if name == "quantreg":
        setup = "X <- cbind(1, as.matrix(d[-1]))"
        return run_r(name, data, f'rq.fit(X, d$y, {tau}, "{method}")', "fit$coefficients", setup)

    X = np.ascontiguousarray(covariates(data))
    y = data["y"].to_numpy(copy=True)
    design = np.asfortranarray(np.column_stack([np.ones(len(y)), X]))
    warnings.simplefilter("ignore")
    if name == "statsmodels":
        from statsmodels.regression.quantile_regression import QuantReg

        return measure(lambda: QuantReg(y, design).fit(tau).params)
    if name == "pyqreg2":
        from pyqreg import QuantReg

        rng = np.random.default_rng(0)
        if method == "ipm":
            return measure(lambda: QuantReg(y, design).fit_ipm(tau))
        return measure(lambda: QuantReg(y, design).fit_preproc_ipm(tau, rng))
    if name == "pinball-qr":
        from pinball import QuantileRegressor

        model = QuantileRegressor(tau, method)
    else:
        from sklearn.linear_model import QuantileRegressor

        model = QuantileRegressor(quantile=tau, alpha=0)
    measured = measure(lambda: model.fit(X, y))
    return measured._replace(result=np.r_[model.intercept_, np.ravel(model.coef_)])


def timed_independent(peer: str, data: pd.DataFrame, tau: float) -> Measured:
    """``independent`` in the peer's own process, which R has anyway."""
    name, _, _ = peer.partition(" ")
    if name in _PYTHON_PEERS:
        return worker(name).submit(independent, peer, data, tau).result()
    return independent(peer, data, tau)


def lqmm_call(
    columns: list[str], slopes: list[str], tau: float, data: str = "d", nK: str = "7"
) -> str:
    """The R code that fits a random intercept and these random slopes to the frame ``data``."""
    random = " + ".join(["1", *slopes])
    fixed = " + ".join(columns)
    return f"lqmm(y ~ {fixed}, ~ {random}, group = id, tau = {tau}, nK = {nK}, data = {data})"


def lqmm(data: pd.DataFrame, slopes: list[str], tau: float) -> Measured:
    """The result is the intercept, the slopes, the variances and the scale."""
    call = lqmm_call(list(covariates(data)), slopes, tau)
    return run_r("lqmm", data, call, "coef(fit), VarCorr(fit), fit$scale")


def lqmm_search(data: pd.DataFrame, folds: Any, candidates: list[int], tau: float) -> Measured:
    """Cross-validate nK over these folds, and refit with the best, as GridSearchCV does.

    The result is that nK, and its mean pinball loss on the held-out rows.
    """
    columns = list(covariates(data))
    setup = f"""
    fit_to <- function(part, nK) {lqmm_call(columns, [], tau, data="part", nK="nK")}
    design <- model.matrix(~ {" + ".join(columns)}, d)
    fold_loss <- function(fold, nK) {{
      held <- d$fold == fold
      model <- fit_to(d[!held, ], nK)
      effects <- ranef(model)[as.character(d$id[held]), 1]
      e <- d$y[held] - design[held, ] %*% coef(model) - effects
      mean(e * ({tau} - (e < 0)))
    }}
    search <- function(candidates) {{
      losses <- sapply(candidates, function(nK) mean(sapply(unique(d$fold), fold_loss, nK)))
      best <- candidates[which.min(losses)]
      fit_to(d, best)
      c(best, min(losses))
    }}"""
    call = f"search(c({', '.join(map(str, candidates))}))"
    return run_r("lqmm", data.assign(fold=folds), call, "fit", setup)


def lqmm_predict(
    train: pd.DataFrame, test: pd.DataFrame, columns: list[str], slopes: list[str], tau: float
) -> Any:
    """The fixed part plus the best linear predictor."""
    call = lqmm_call(columns, slopes, tau)
    result = "coef(fit), rownames(u <- ranef(fit)), unlist(u)"
    values = run_r("lqmm", train[["y", "id", *columns]], call, result, repeats=1).result

    # After the coefficients come the groups' labels, their intercepts, and each of their slopes.
    coefs, by_group = np.split(values, [1 + len(columns)])
    labels, *effects = by_group.reshape(2 + len(slopes), -1)
    of_groups = pd.DataFrame(np.transpose(effects), index=labels)
    of_rows = of_groups.reindex(test["id"]).fillna(0).to_numpy()

    fixed_part = _with_ones(test, columns) @ coefs
    return fixed_part + (_with_ones(test, slopes) * of_rows).sum(axis=1)


def _with_ones(data: pd.DataFrame, columns: list[str]) -> Any:
    return np.column_stack([np.ones(len(data)), data[columns]])


def _fit_gpboost(
    data: pd.DataFrame, columns: list[str], slopes: list[str], tau: float, groups: Any
) -> Any:
    from gpboost import GPModel

    model = GPModel(
        likelihood="asymmetric_laplace",
        likelihood_additional_param=tau,
        group_data=data[groups].to_numpy(),
        group_rand_coef_data=data[slopes].to_numpy(float) if slopes else None,
        ind_effect_group_rand_coef=[1] * len(slopes) or None,
    )
    model.fit(y=data["y"].to_numpy(float), X=_with_ones(data, columns))
    return model


def gpboost(data: pd.DataFrame, slopes: list[str], tau: float, groups: Any = "id") -> Measured:
    """The result is as for lqmm."""
    measured = measure(lambda: _fit_gpboost(data, list(covariates(data)), slopes, tau, groups))
    model = measured.result
    tables = [model.get_coef(), model.get_cov_pars(), model.get_aux_pars()]
    # A table's first row has the estimates.
    estimates = [np.atleast_2d(table)[0] for table in tables]
    return measured._replace(result=np.concatenate(estimates))


def gpboost_predict(
    train: pd.DataFrame,
    test: pd.DataFrame,
    columns: list[str],
    slopes: list[str],
    tau: float,
    groups: Any = "id",
) -> Any:
    """The fixed part plus the predicted effects."""
    model = _fit_gpboost(train, columns, slopes, tau, groups)
    prediction = model.predict(
        predict_response=False,
        group_data_pred=test[groups].to_numpy(),
        group_rand_coef_data_pred=test[slopes].to_numpy(float) if slopes else None,
        X_pred=_with_ones(test, columns),
    )
    return prediction["mu"]


def lqmix(
    data: pd.DataFrame, model: str, more: str = "se = FALSE", result: str = "fit$lk"
) -> Measured:
    call = f'lqmix({model}, group = "id", time = "time", data = d, verbose = FALSE, {more})'
    return run_r("lqmix", data, call, result, repeats=1)


def qgam(sets: list[pd.DataFrame], points: Any, tau: float) -> Measured:
    """A smooth of x0 with a scale formula. The result is (sets, 2, points): curves and errors."""
    one_fit = f"qgam(list(y ~ s(x0, k = 20), ~ s(x0)), data = part, qu = {tau})"
    call = f"lapply(split(d, d$set), function(part) {one_fit})"
    new_data = f"data.frame(x0 = c({', '.join(map(str, points))}))"
    result = f"unlist(lapply(fit, predict, {new_data}, se.fit = TRUE))"
    stacked = pd.concat(data.assign(set=k) for k, data in enumerate(sets))
    measured = run_r("qgam", stacked, call, result, repeats=1)
    return measured._replace(result=measured.result.reshape(len(sets), 2, -1))


def grouped_smooth(peer: str, data: pd.DataFrame, tau: float) -> Measured:
    """A smooth of x0 and a random intercept. The result is the fixed part at the rows."""
    call, result = {
        "qgam": (
            f'qgam(y ~ s(x0, k = 20) + s(id, bs = "re"), data = d, qu = {tau})',
            'predict(fit, exclude = "s(id)")',
        ),
        "aqmm": (
            f'aqmm(y ~ s(x0, k = 20, bs = "cr"), ~ 1, id, tau = {tau}, data = d)',
            "predict(fit, level = 0)",
        ),
    }[peer]
    return run_r(peer, data, call, result, "d$id <- factor(d$id)", repeats=1)


def sfn(X: Any, y: Any, tau: float) -> Measured:
    """quantreg's sparse solver, on a design that is ready, and with room enough to work in."""
    design = sparse.hstack([np.ones((len(y), 1)), X], format="csr")
    design.sort_indices()
    n, p = design.shape

    # The arrays travel as the columns of one frame, padded to the longest. R counts from 1.
    arrays = {
        "ra": design.data,
        "ja": design.indices + 1,
        "ia": design.indptr + 1,
        "y": np.asarray(y),
    }
    frame = pd.DataFrame({name: pd.Series(array) for name, array in arrays.items()})
    setup = (
        f"y <- d$y[1:{n}]; X <- new('matrix.csr', ra = d$ra, ja = as.integer(d$ja), "
        f"ia = as.integer(d$ia[1:{n + 1}]), dimension = c({n}L, {p}L))"
    )
    room = min(p * p, 100 * p + 5_000_000)  # entries of the Cholesky factor; p² always suffice
    control = f"list(tmpmax = {room}, nsubmax = {room}, nnzlmax = {room})"
    call = f"rq.fit.sfn(X, y, {tau}, control = {control})"
    return run_r("quantreg", frame, call, "fit$coefficients", setup)

"""Intervals under a survey's design and under two-way clusters, and pairwise comparisons."""

import itertools
import time
import timeit
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd
from scipy import optimize, stats

from benchmarks import clusters, peers
from benchmarks.section import Section
from benchmarks.simulation import over_seeds
from benchmarks.tables import Row, ratio, rounded, share, tiny
from lqreg import DebiasedQuantileMixedRegressor, LaplaceQuantileRegressor, MultiQuantileRegressor
from lqreg.datasets._workloads import covariates, independent
from lqreg.inference import Summary, SurveyDesign

QUANTILES = [0.1, 0.5, 0.9]
NAMES = ["intercept", "x0", "x1"]
SURVEYS = [(15, 2, 60), (50, 3, 20)]  # the strata, the clusters of each, and a cluster's mean rows
DOMAINS = {"All": "x0 >= 0", "Half of each cluster": "x0 > 0.5", "Half of the clusters": "x1 > 0"}
DESIGN = SurveyDesign("stratum", "cluster")
N_RESAMPLES = 100
N_BOOTSTRAPPED = 200  # of the data sets, since each takes a hundred fits

# The standard deviations of the three parts of a survey's error.
OF_STRATA = 0.5
OF_CLUSTERS = 0.3
OF_ROWS = 0.66**0.5

R_DESIGNS = {
    "apiclus1": "svydesign(~dnum, weights = ~pw, data = apiclus1)",
    "apistrat": "svydesign(~1, strata = ~stype, weights = ~pw, data = apistrat)",
}
R_KINDS = {"bootstrap": "'bootstrap', replicates = 200", "Fay": "'Fay', fay.rho = 0.5"}
N_REPLICATES = 80  # that are timed
N_TIMINGS = 5

N_LEVELS = 30  # of each of two crossed factors
SIZE = 0.05  # of the tests


def stratum_means(n_strata: int) -> np.ndarray:
    return OF_STRATA * stats.norm.ppf((np.arange(n_strata) + 0.5) / n_strata)


def survey(n_strata: int, n_clusters: int, size: int, seed: int) -> pd.DataFrame:
    """A stratified sample of clusters, which takes a row with a high error thrice as often.

    x0 belongs to the row and widens the errors, and x1 belongs to the cluster.
    """
    rng = np.random.default_rng(seed)
    n_all_clusters = n_strata * n_clusters
    cluster = np.repeat(np.arange(n_all_clusters), 2 * size)
    stratum = cluster // n_clusters
    x0 = rng.random(len(cluster))
    x1 = rng.normal(size=n_all_clusters)[cluster]

    error = stratum_means(n_strata)[stratum]
    error += OF_CLUSTERS * rng.normal(size=n_all_clusters)[cluster]
    error += OF_ROWS * rng.normal(size=len(cluster))
    y = x0 + x1 + (1 + x0 / 2) * error

    chance = np.where(error > 0, 0.75, 0.25)
    columns = {"x0": x0, "x1": x1, "y": y, "w": 1 / chance}
    population = pd.DataFrame(columns | {"stratum": stratum, "cluster": cluster % n_clusters})
    return population[rng.random(len(cluster)) < chance].reset_index(drop=True)


def survey_truth(n_strata: int) -> np.ndarray:
    """The population's coefficients, quantile after quantile."""
    in_strata = stats.norm(stratum_means(n_strata), np.hypot(OF_CLUSTERS, OF_ROWS))
    coefs = []
    for tau in QUANTILES:
        error = optimize.brentq(lambda e, tau=tau: in_strata.cdf(e).mean() - tau, -5, 5)
        coefs += [error, 1 + error / 2, 1]
    return np.array(coefs)


def covers(summary: Summary, truth: np.ndarray) -> np.ndarray:
    table = summary.table.loc[list(itertools.product(QUANTILES, NAMES))]
    return ((table["lower"] <= truth) & (truth <= table["upper"])).to_numpy()


def coverage_rows(outcomes: list[dict[str, np.ndarray]], case: Row) -> Iterator[Row]:
    """For each method, the mean over the coefficients and quantiles, and the worst of them."""
    cells = list(itertools.product(QUANTILES, NAMES))
    for method in outcomes[0]:
        of_method = [outcome[method] for outcome in outcomes if method in outcome]
        coverage = np.mean(of_method, axis=0)
        tau, name = cells[np.argmin(coverage)]
        yield case | {
            "Method": method,
            "Data sets": len(of_method),
            "Mean": share(coverage.mean()),
            "Least": share(coverage.min()),
            "Which is": f"{name} at {tau}",
        }


def survey_covers(shape: tuple[int, int, int], domain: str, seed: int) -> dict[str, np.ndarray]:
    data = survey(*shape, seed)
    weights = data["w"] * data.eval(DOMAINS[domain])
    estimator = LaplaceQuantileRegressor(formula="y ~ x0 + x1")
    fits = MultiQuantileRegressor(estimator, QUANTILES).fit(data, sample_weight=weights)
    summary = partial(fits.summary, data, sample_weight=weights, n_resamples=N_RESAMPLES)
    summaries = {"Sandwich": summary(design=DESIGN, method="sandwich")}
    if seed < N_BOOTSTRAPPED:
        summaries["Bootstrap"] = summary(design=DESIGN, method="bootstrap", random_state=seed)
    if domain == "All":
        summaries["No design"] = summary(method="sandwich")
    truth = survey_truth(shape[0])
    return {method: covers(result, truth) for method, result in summaries.items()}


def survey_coverage(n_sets: int = 600) -> Iterator[Row]:
    for shape, domain in itertools.product(SURVEYS, DOMAINS):
        n_strata, n_clusters, _ = shape
        case = {"Strata × clusters": f"{n_strata} × {n_clusters}", "Domain": domain}
        yield from coverage_rows(over_seeds(survey_covers, n_sets, shape, domain), case)


def two_way_covers(effect_std: float, seed: int) -> dict[str, np.ndarray]:
    """One row for each firm and year. x0 has a part from each, and x1 belongs to the year."""
    rng = np.random.default_rng(seed)
    firm, year = np.divmod(np.arange(N_LEVELS**2), N_LEVELS)

    def crossed_noise(std: float) -> np.ndarray:
        of_firms, of_years = std * rng.normal(size=(2, N_LEVELS))
        return of_firms[firm] + of_years[year] + rng.normal(size=len(firm))

    data = pd.DataFrame({"firm": firm, "year": year, "x0": crossed_noise(1.0)})
    data["x1"] = rng.normal(size=N_LEVELS)[year]
    data["y"] = data["x0"] + data["x1"] + crossed_noise(effect_std)
    error_law = stats.norm(scale=np.sqrt(1 + 2 * effect_std**2))
    truth = np.ravel([[error_law.ppf(tau), 1, 1] for tau in QUANTILES])

    estimator = LaplaceQuantileRegressor(formula="y ~ x0 + x1")
    fits = MultiQuantileRegressor(estimator, QUANTILES).fit(data)
    summary = partial(fits.summary, data, n_resamples=N_RESAMPLES, random_state=seed)
    summaries = {
        "Sandwich": summary(groups=["firm", "year"], method="sandwich"),
        "Firms alone": summary(groups="firm", method="sandwich"),
    }
    if seed < N_BOOTSTRAPPED // 2:  # each takes three bootstraps
        summaries["Bootstrap"] = summary(groups=["firm", "year"], method="bootstrap")
    return {method: covers(result, truth) for method, result in summaries.items()}


def two_way_coverage(n_sets: int = 500) -> Iterator[Row]:
    for effect_std in (0.0, 1.0):
        outcomes = over_seeds(two_way_covers, n_sets, effect_std)
        yield from coverage_rows(outcomes, {"Std. of the effects": effect_std})


def null_summary(case: str, seed: int) -> tuple[Summary, pd.DataFrame]:
    """That of a median regression on a factor f, whose five levels have no effect."""
    if case == "Survey, 50 × 3":
        data = survey(*SURVEYS[1], seed)
        data["f"] = pd.Categorical(np.arange(len(data)) % clusters.N_LEVELS)
        model = LaplaceQuantileRegressor(formula="y ~ f + x0 + x1")
        model.fit(data, sample_weight=data["w"])
        return model.summary(data, sample_weight=data["w"], design=DESIGN), data

    data = clusters.null_factor(100, seed)
    if case == "Debiased, 100 groups":
        model = DebiasedQuantileMixedRegressor(formula="y ~ f + x + (1 | id)")
        return model.fit(data).summary(data), data

    model = LaplaceQuantileRegressor(formula="y ~ f + x")
    if case == "Clustered, 100 groups":
        return model.fit(data).summary(data, groups="id"), data
    # A stream of its own, since the data's began with x.
    data["y"] = data["x"] + np.random.default_rng([seed, 1]).normal(size=len(data))
    return model.fit(data).summary(data), data


def least_p_values(case: str, seed: int) -> dict[str, float]:
    summary, data = null_summary(case, seed)
    adjustments = {"Single step": "single_step", "Holm": "holm", "Unadjusted": None}
    return {
        heading: summary.pairwise(data, "f", adjust=adjust)["p_value"].min()
        for heading, adjust in adjustments.items()
    }


def pairwise_size(n_sets: int = 1000) -> Iterator[Row]:
    for case in ("1,000 rows", "Clustered, 100 groups", "Debiased, 100 groups", "Survey, 50 × 3"):
        p_values = pd.DataFrame(over_seeds(least_p_values, n_sets, case))
        yield {"Data": case} | {
            name: share(rate) for name, rate in (p_values < SIZE).mean().items()
        }


def from_r(sample: str, kind: str, expression: str) -> np.ndarray:
    """Numbers from R, where ``r`` is the replicate design of one of survey's own samples."""
    setup = f"""
    suppressMessages(library(quantreg)); data(api); set.seed(1)
    r <- as.svrepdesign({R_DESIGNS[sample]}, {R_KINDS[kind]})
    refit <- function(formula, tau) withReplicates(r, return.replicates = TRUE, function(w, data) {{
      data$w <- w; coef(rq(as.formula(formula), tau, data, weights = w))
    }})
    with_errors <- function(fit) c(sqrt(diag(attr(fit$theta, "var"))), t(fit$replicates))
    """
    no_data = pd.DataFrame({"unused": [0.0]})
    return peers.run_r("survey", no_data, expression, "fit", setup, repeats=1).result


def compare_replicates(sample: str, kind: str) -> Row:
    names = ["api00", "api99", "ell", "meals", "pw"]
    expression = f"c(r$scale * r$rscales[1], nrow(r), unlist(r$variables[c{tuple(names)}]), "
    scale, n_rows, *cells = from_r(sample, kind, expression + "weights(r, 'analysis'))")
    table = np.reshape(cells, (-1, int(n_rows))).T
    data = pd.DataFrame(table[:, : len(names)], columns=names)
    weights = table[:, len(names) :]
    design = SurveyDesign(replicate_weights=weights, replicate_scale=scale)

    error_gaps = []
    loss_gaps = []
    n_differing = 0
    for columns, tau in itertools.product((["api99"], ["ell", "meals"]), QUANTILES):
        formula = "api00 ~ " + " + ".join(columns)
        n_coefs = 1 + len(columns)
        of_r = from_r(sample, kind, f"with_errors(refit('{formula}', {tau}))").reshape(-1, n_coefs)
        model = LaplaceQuantileRegressor(tau, formula=formula).fit(data, sample_weight=data["pw"])
        summary = model.summary(data, sample_weight=data["pw"], design=design)
        error_gaps.append(np.abs(summary.table["std_error"][:n_coefs] / of_r[0] - 1).max())

        # Both sets of replicates, as (2, replicates, coefficients).
        coefs = np.array([summary.replicates.to_numpy()[:, :n_coefs], of_r[1:]])
        n_differing += (~np.isclose(*coefs)).any(axis=1).sum()
        residuals = data["api00"].to_numpy() - coefs @ np.c_[np.ones(len(data)), data[columns]].T
        our_losses, r_losses = (weights.T * residuals * (tau - (residuals < 0))).sum(axis=2)
        loss_gaps.append(np.abs(our_losses / r_losses - 1).max())
    return {
        "Sample": sample,
        "Replicates": f"{weights.shape[1]}, {kind}",
        "Errors differ by at most": share(max(error_gaps)),
        "Refits that differ": f"{n_differing} of {len(error_gaps) * weights.shape[1]:,}",
        "Their losses by at most": tiny(max(loss_gaps)),
    }


def against_r() -> Iterator[Row]:
    if peers.installed("survey") and peers.installed("quantreg"):
        yield compare_replicates("apiclus1", "bootstrap")
        yield compare_replicates("apistrat", "bootstrap")
        yield compare_replicates("apistrat", "Fay")


def processor_seconds(call: Callable[[], object]) -> float:
    times = timeit.repeat(call, timer=time.process_time, repeat=N_TIMINGS, number=1)
    return float(np.median(times))


def survey_speed() -> Iterator[Row]:
    data = independent(50_000, 20)
    X = covariates(data)
    rng = np.random.default_rng(0)
    weights = rng.uniform(1, 3, len(data))
    cluster = rng.integers(160, size=len(data))
    stratum, half = np.divmod(cluster, 2)
    signs = rng.choice([-1, 1], (80, N_REPLICATES))[stratum] * (2 * half[:, None] - 1)
    replicates = pd.DataFrame(weights[:, None] * (1 + signs / 2)).add_prefix("rep")

    model = LaplaceQuantileRegressor(n_jobs=1).fit(X, data["y"], sample_weight=weights)
    summary = partial(model.summary, X, data["y"], sample_weight=weights)
    published = SurveyDesign(replicate_weights=replicates, replicate_scale=4 / N_REPLICATES)
    calls = {
        "Clustered, without a design": partial(summary, groups=cluster),
        "Linearised, with clusters": partial(summary, design=SurveyDesign(stratum, half)),
        "Linearised, with replicates": partial(summary, design=published, method="sandwich"),
    }
    for name, call in calls.items():
        yield {"Summary": name, "Seconds": rounded(processor_seconds(call)), "Over lqreg's": ""}
    refits = processor_seconds(partial(summary, design=published))
    yield {"Summary": "Refits to the replicates", "Seconds": rounded(refits), "Over lqreg's": ""}

    if not peers.installed("quantreg"):
        return
    table = pd.concat([data["y"], X, replicates], axis=1)
    setup = f"X <- cbind(1, as.matrix(d[2:{1 + X.shape[1]}]))"
    for method in ("fn", "pfn", "pfnb"):
        loop = f"for (w in d[-(1:{1 + X.shape[1]})]) rq.fit(X * w, d$y * w, 0.5, '{method}')"
        call = f"sum(system.time({loop})[1:2])"
        (seconds,) = peers.run_r("quantreg", table, call, "fit", setup, repeats=1).result
        yield {
            "Summary": f"R's loop, with {method}",
            "Seconds": rounded(seconds),
            "Over lqreg's": ratio(seconds / refits),
        }


SECTIONS = {
    "survey-replicates": Section(against_r, peers=("survey", "quantreg")),
    "survey-speed": Section(survey_speed, timed=True, peers=("quantreg",)),
    "surveys": Section(survey_coverage),
    "two-way": Section(two_way_coverage),
    "pairwise": Section(pairwise_size),
}

"""From a sample and the user's options to what EM takes, and back."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from lqreg import _limits, _options
from lqreg._design.blocks import in_order, sort_into_groups
from lqreg._design.scaling import Scaling, response_center_and_scale, robust_center_and_scale
from lqreg._input.occasions import Calendar, check_distinct
from lqreg._input.sample import Sample
from lqreg._typing import Floats, Indices
from lqreg._warnings import warn
from lqreg.exceptions import DataWarning
from lqreg.mixture._chain import LatentProcess, Panel
from lqreg.mixture._coefficients import Coefficients, decompose
from lqreg.mixture._design import Layout, MixtureDesign, MixtureParameters
from lqreg.mixture._membership import ClassCovariates

INIT_KEYS = (
    "intercept",
    "coef",
    "constant_coef",
    "varying_coef",
    "class_prob",
    "class_coef",
    "initial_prob",
    "transition",
    "scale",
)


def check_size(G: int, m: int, n_rows: int) -> None:
    if G * m > _limits.CLASSES_TIMES_STATES or G * m * n_rows > _limits.STACKED_ROWS:
        raise ValueError(
            f"G={G} and m={m} are too large: the limits are {_limits.CLASSES_TIMES_STATES} for "
            f"G * m and {_limits.STACKED_ROWS:,} for G * m * rows. Use fewer classes and states; "
            "for an effect in every group, use QuantileMixedRegressor."
        )


def check_estimable(sample: Sample, G: int, m: int) -> None:
    if G > 1 and len(sample.labels) == 1:
        raise ValueError(
            "There is only one group, so classes of groups cannot be estimated. Check the groups, "
            "or use G=1."
        )
    if m > 1 and len(sample.labels) == len(sample.y):
        raise ValueError(
            "Every group has one row, so transitions between states cannot be estimated. Check "
            "the groups, or use m=1."
        )


def warn_of_closed_gaps(sample: Sample) -> None:
    """Without time, a row that is dropped from inside a group moves the later ones up."""
    if (
        not sample.n_missing
        or sample.time is not None
        or sample.codes is None
        or sample.kept is None
    ):
        return
    order = np.argsort(sample.codes, kind="stable")
    if (np.diff(sample.kept[order])[np.diff(sample.codes[order]) == 0] > 1).any():
        warn(
            "Rows with missing values were dropped, and without time the rows that are left count "
            "as consecutive occasions. Pass time=, or set time_col, to keep the gaps.",
            DataWarning,
        )


def make_layout(
    G: int, m: int, constant: list[int], varying: list[int], scaling: Scaling
) -> Layout:
    """The layout over the intercept and all columns; ``constant`` and ``varying`` are columns."""
    present = np.zeros(len(scaling.scale) + 1, dtype=bool)
    present[0], present[scaling.columns + 1] = scaling.intercept, True
    terms = [tuple(column + 1 for column in columns) for columns in (constant, varying)]
    layout = Layout(G, m, tuple(present.tolist()), terms[0], terms[1])
    for name, option, count, named, usable in [
        ("constant_effects", "G", G, layout.constant, layout.by_class),
        ("varying_effects", "m", m, layout.varying, layout.by_state),
    ]:
        if count > 1 and 0 in named and not scaling.intercept:
            raise ValueError(f"{name} names the intercept, but the model has none. Name columns.")
        if count > 1 and not usable:
            raise ValueError(
                f"{option}={count} needs a term in {name}, and one that is not aliased."
            )
    return layout


def make_panel(
    sample: Sample,
    codes: Indices,
    calendar: Calendar | None,
    tau: float,
    class_covariates: ClassCovariates | None,
) -> tuple[Panel, Indices | None]:
    """The panel and the order of its rows. There is no calendar where there is no chain."""
    n_threads = sample.reader.n_threads
    design = None if class_covariates is None else class_covariates.of_groups(sample)
    if calendar is None:
        blocks, order = sort_into_groups(codes, sample.weights, sample.group_weights)
        return Panel(blocks, np.zeros(len(codes), dtype=np.intp), tau, n_threads, design), order
    occasions = calendar.occasions(sample.time, codes, sample.subject("time"))
    blocks, order = sort_into_groups(
        codes, sample.weights, sample.group_weights, occasions - occasions.min()
    )
    check_distinct(occasions, codes, sample.labels, sample.time, order, sample.subject("time"))
    return Panel(blocks, in_order(occasions, order), tau, n_threads, design), order


@dataclass(frozen=True)
class Standardisation:
    """The way between a standardised design's parameters and the user's."""

    center: Floats
    scale: Floats
    y_center: float
    y_scale: float

    def to_user(self, parameters: MixtureParameters) -> MixtureParameters:
        cells = self.y_scale * parameters.cells / np.r_[1, self.scale]
        cells[..., 0] += self.y_center - cells[..., 1:] @ self.center
        return MixtureParameters(cells, parameters.latent, self.y_scale * parameters.scale)

    def to_solver(self, parameters: MixtureParameters) -> MixtureParameters:
        cells = parameters.cells * np.r_[1, self.scale]
        cells[..., 0] += parameters.cells[..., 1:] @ self.center - self.y_center
        return MixtureParameters(
            cells / self.y_scale, parameters.latent, parameters.scale / self.y_scale
        )


def standardise(
    sample: Sample, scaling: Scaling, layout: Layout, panel: Panel, order: Indices | None
) -> tuple[MixtureDesign, Standardisation]:
    # Centring a column moves its coefficient into the intercept, so that must differ as it does.
    pinned = [
        term - 1 for terms in (layout.by_class, layout.by_state) if 0 not in terms for term in terms
    ]
    center, scale = scaling.center.copy(), scaling.scale.copy()
    center[pinned], scale[pinned] = robust_center_and_scale(sample.X[:, pinned], centred=False)
    everything = replace(
        scaling, center=center, scale=scale, columns=np.arange(len(scale)), intercept=False
    )
    y_center, y_scale = response_center_and_scale(sample.y, scaling.intercept)
    y = ((sample.y if order is None else sample.y[order]) - y_center) / y_scale
    design = MixtureDesign(everything.design(sample.X, order, panel.n_threads), y, panel, layout)
    return design, Standardisation(center, scale, y_center, y_scale)


def read_init(
    init: Mapping[str, Any],
    default: MixtureParameters,
    design: MixtureDesign,
    class_covariates: ClassCovariates | None,
) -> MixtureParameters:
    """Starting values in the user's units, with ``default`` for those that ``init`` leaves out."""
    (G, m, n_terms), layout = default.cells.shape, design.layout

    def value(key: str, otherwise: Any) -> Floats:
        return _options.starting_value(init, key, np.shape(otherwise)) if key in init else otherwise

    keys = ("class_prob", "initial_prob", "transition")
    probabilities = [
        value(key, otherwise)
        for key, otherwise in zip(keys, default.latent.probabilities, strict=True)
    ]
    for key, given in zip(keys, probabilities, strict=True):
        if given.min() < 0 or np.abs(given.sum(axis=-1) - 1).max() > 0.01:
            raise ValueError(
                f"init[{key!r}] must hold probabilities that sum to 1; got {given.tolist()}."
            )
    latent = LatentProcess.from_counts(*probabilities)
    if "class_coef" in init and class_covariates is None:
        log_odds = value("class_coef", np.zeros((G, 1)))[:, 0]
        latent = LatentProcess.from_counts(special.softmax(log_odds), *probabilities[1:])
    elif "class_coef" in init and class_covariates is not None:
        coefs = value("class_coef", np.zeros((G, len(class_covariates.transform))))
        latent = design.panel.with_logit(latent, class_covariates.to_solver(coefs))

    average, constant, varying = decompose(
        default.cells, layout, latent.class_prob, np.full(m, 1 / m)
    )
    average[0] = value("intercept", average[0])
    # The slopes that differ by class or state may be left out of "coef"; they have their own keys.
    common = [term for term in range(1, n_terms) if term not in layout.by_class + layout.by_state]
    slopes = common if np.size(init.get("coef", ())) == len(common) else list(range(1, n_terms))
    average[slopes] = value("coef", average[slopes])
    if average[0] and not layout.present[0]:
        raise ValueError("init has an intercept, but the model has none.")
    constant, varying = value("constant_coef", constant), value("varying_coef", varying)
    # With one class or state, its value stands in for a fixed coefficient that is not given.
    for key, count, terms, values in [
        ("constant_coef", G, layout.constant, constant),
        ("varying_coef", m, layout.varying, varying),
    ]:
        for term, lone in zip(terms, values[0], strict=True):
            if count == 1 and key in init and ("coef" if term else "intercept") not in init:
                average[term] = lone
    cells = Coefficients(average, constant, varying).cells(layout)
    return MixtureParameters(cells, latent, float(value("scale", default.scale)))

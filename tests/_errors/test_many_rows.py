"""What large data do differently gives the same as the plain way."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

from lqreg import DebiasedQuantileMixedRegressor
from lqreg._core import waves
from lqreg._design.blocks import Blocks
from lqreg._design.linalg import weighted_gram
from lqreg._design.terms import RandomTerm
from lqreg._effects.design import MixedDesign, MixedParameters
from lqreg._errors import mixture_fit, quantile
from lqreg._errors.cells import merge_into_cells
from lqreg._errors.mixture import NoisyErrors
from lqreg._errors.normal_model import NormalModel
from lqreg._errors.wild_rows import leave_out_wild_rows
from lqreg.datasets._workloads import covariates, unequal_spread

# The columns are a, d, log b and log π.
COMPONENTS = np.array([[-0.6, 0.3, -0.9, 0.2], [0.9, -0.5, -0.1, -0.4]])


def draw_errors(n_rows):
    """From the mixture, with noise whose variance differs by row."""
    rng = np.random.default_rng(0)
    v = rng.choice([0.1, 0.3, 1.0], n_rows) * rng.uniform(0.9, 1.1, n_rows)
    h = rng.normal(0, 0.1, n_rows)
    a, d, log_b, _ = rng.choice(COMPONENTS, n_rows, p=special.softmax(COMPONENTS[:, -1])).T
    w = rng.normal(a + d * h, np.sqrt(np.exp(2 * log_b) + v))
    return NoisyErrors(w, v, h)


def summary_table(data):
    given = {"X": covariates(data), "y": data["y"], "groups": data["id"]}
    return DebiasedQuantileMixedRegressor(0.8).fit(**given).summary(**given).table


def test_cells_give_the_components_that_the_rows_give():
    """One Newton step on the rows measures the distance between the two, in standard errors."""
    errors = draw_errors(200_000)
    weights = np.where(errors.w > 1, 1.5, 0.75)
    weights[::7] = 0
    assert len(merge_into_cells(errors, weights).weights) < len(weights) / 10

    components = mixture_fit.fit_mixture(errors, weights, 2, tol=1e-6, n_threads=1).estimate
    of_rows = mixture_fit.log_posterior(errors, weights, components.ravel(), n_threads=1)
    squared_distance = of_rows.gradient @ np.linalg.solve(-of_rows.hessian, of_rows.gradient)
    assert 0 < squared_distance < 0.1**2


def test_cells_leave_the_estimates_and_their_errors(monkeypatch):
    data = unequal_spread(5000, 3, "t3")
    of_cells = summary_table(data)
    monkeypatch.setattr(mixture_fit, "_MANY_ROWS", len(data))
    of_rows = summary_table(data)

    shifts = (of_cells["estimate"] - of_rows["estimate"]) / of_rows["std_error"]
    assert 0 < shifts.abs().max() < 0.02
    assert_allclose(of_cells["std_error"], of_rows["std_error"], rtol=0.01)


def test_the_last_step_is_the_same_in_runs_of_rows(monkeypatch):
    """Cauchy errors put wild rows into every run."""
    data = unequal_spread(300, 3, "cauchy")
    at_once = summary_table(data)
    monkeypatch.setattr(quantile, "_ROWS_AT_ONCE", 250)
    assert_allclose(summary_table(data)["estimate"], at_once["estimate"], rtol=1e-9)


def test_screening_the_suspect_groups_equals_screening_all():
    """The scale falls and rises again, so rows that were left out must also come back."""
    rng = np.random.default_rng(1)
    sizes = rng.integers(1, 6, 300)
    blocks = Blocks(np.r_[0, np.cumsum(sizes)])
    ones = np.ones((1, blocks.n_rows))
    y = rng.normal(size=300)[blocks.codes] + rng.standard_cauchy(blocks.n_rows)
    term = RandomTerm.in_user_units(ones, "identity")
    model = NormalModel(MixedDesign(ones, y, term, blocks, tau=0.5, n_threads=1))

    for scale in (2.0, 1.0, 3.0):
        point = model.point_for(MixedParameters(np.zeros(1), np.eye(1), scale), ones[0])
        model.screen_rows(point)
        state = model.state(point)
        of_all = leave_out_wild_rows(model.effects, y, state.stds, np.eye(1))
        assert not of_all.kept.all()
        assert of_all.excess.any()
        assert_array_equal(model.kept, of_all.kept)
        assert_allclose(model.excess, of_all.excess)
        assert_allclose(state.posterior.left_out, of_all.posterior.left_out)

    # Under a vast scale no row is wild, so all come back.
    model.screen_rows(model.point_for(MixedParameters(np.zeros(1), np.eye(1), 1e6), ones[0]))
    assert model.kept.all()
    assert not model.excess.any()


def test_the_waves_equal_the_characteristic_function():
    w, v, h, _ = draw_errors(5000)
    w = 10 * w  # so that the angles go round several times
    t = 1.5 / np.sqrt(1 + v)
    a, d, log_b, log_shares = COMPONENTS.T[..., None]
    exponents = 1j * t * (a + d * h) - t**2 * (np.exp(2 * log_b) + v) / 2
    expected = np.exp(1j * t * w) - (special.softmax(log_shares) * np.exp(exponents)).sum(axis=0)

    odd, even = waves.misfits(w, v, h, COMPONENTS, 1.5, 2)
    assert_allclose(even + 1j * odd, expected, rtol=0, atol=1e-6)


@pytest.mark.parametrize("n_columns", [0, 1, 5, 17])
def test_a_weighted_gram_equals_the_matrix_product(n_columns):
    rng = np.random.default_rng(2)
    columns = rng.normal(size=(n_columns, 2500))
    weights = rng.random(2500)
    assert_allclose(weighted_gram(columns, weights), (columns * weights) @ columns.T, atol=1e-10)

"""The bundled data and the simulators."""

from numpy.testing import assert_allclose

from lqreg import datasets


def test_data_sets_have_their_published_sizes():
    shapes = {"orthodont": (108, 4), "sleepstudy": (180, 3), "engel": (235, 2), "quine": (146, 4)}
    assert {name: getattr(datasets, f"load_{name}")().shape for name in shapes} == shapes


def test_a_latent_panel_follows_its_arguments():
    """State 1 follows with the matrix's second column, and the errors are standard normal."""
    panel = datasets.make_latent(
        3_000, 6, transition=[[0.7, 0.3], [0.1, 0.9]], return_latent=True, random_state=0
    )
    state_before = panel.groupby("id")["state"].shift()
    assert_allclose(panel["state"].groupby(state_before).mean(), [0.3, 0.9], atol=0.02)

    intercepts = panel["state"].map({0: 0, 1: 6})
    slopes = panel["class"].map({0: -1, 1: 2})
    errors = panel["y"] - intercepts - slopes * panel["x0"] - panel["x1"]
    assert_allclose([errors.mean(), errors.std()], [0, 1], atol=0.03)


def test_clustered_data_have_the_variance_that_was_asked_for():
    """A group's mean residual has the variance 3² + 1 / 4."""
    data = datasets.make_clustered(3_000, 4, random_std=[3], random_state=0)
    residuals = data["y"] - data["x0"] + data["x1"]
    assert_allclose(residuals.groupby(data["id"]).mean().var(), 9.25, rtol=0.06)

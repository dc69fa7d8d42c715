"""Whole cycles against the Kalman filter."""

from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks import kalman
from hpcda.filtering import step
from hpcda.models.linear_gaussian import LinearGaussian

COUNT = 512
# The model's error is a third of the observations', so the weights matter and the point
# look-ahead is nearly exact.
PROBLEM = kalman.make_problem(cycles=10, model_error=0.1)
# Resampling adds to the error 1/√N of independent draws; this allows for 9 times their variance.
TOLERANCE = 3 / np.sqrt(COUNT)


def error_and_spread(weights, problem=PROBLEM, estimate="filter"):
    means, deviations = kalman.kalman_smoother(problem, 0 if estimate == "filter" else kalman.LAG)
    states = kalman.estimates(problem, weights, COUNT, seed=0)[estimate]
    white = (states - means[:, None]) / deviations[:, None]
    return np.sqrt(np.mean(white.mean(axis=1) ** 2)), np.sqrt(white.var(axis=1).mean())


@pytest.mark.parametrize(
    ("weights", "estimate"),
    [("look-ahead", "filter"), *product(["exact", "hybrid"], ["filter", "smoothed"])],
)
def test_filters_follow_kalman_and_smoothers_rauch_tung_striebel(weights, estimate):
    error, spread = error_and_spread(weights, estimate=estimate)
    assert error < TOLERANCE
    assert abs(spread - 1) < TOLERANCE / np.sqrt(2)


def test_the_filter_is_no_smoother():
    (filtered, _), (smoothed, deviations) = (kalman.kalman_smoother(PROBLEM, lag) for lag in (0, 4))
    assert np.sqrt(np.mean(((filtered - smoothed) / deviations) ** 2)) > 2 * TOLERANCE


def test_a_large_model_error_needs_its_variance_in_the_weights():
    noisy = kalman.make_problem(cycles=10, model_error=0.6)
    assert (
        error_and_spread("exact", noisy)[0] < TOLERANCE < error_and_spread("look-ahead", noisy)[0]
    )


def test_guidance_alone_does_not(monkeypatch):
    monkeypatch.setitem(kalman.WINDOWS, "equal", (1.0, 1.0))
    assert error_and_spread("equal")[0] > TOLERANCE


def test_without_observations_a_cycle_is_a_forecast():
    model = LinearGaussian(0.5 * jnp.eye(2), 1e-4 * jnp.eye(2))
    particles = jnp.arange(12.0).reshape(3, 2, 2) / 10
    settings = {"sampler": kalman.SAMPLER, "solver": kalman.SOLVER, "n_eff": (1, 2)}
    moved, selection = step(jax.random.key(0), particles, model, 0, None, **settings)
    np.testing.assert_array_equal(selection.ancestors, range(3))
    np.testing.assert_array_equal(moved[:, 0], particles[:, 1])
    np.testing.assert_allclose(moved[:, 1], 0.5 * particles[:, 1], atol=0.04)

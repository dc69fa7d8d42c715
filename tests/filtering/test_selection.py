"""Keys, likelihoods, tempering and resampling."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import softmax
from scipy.stats import norm

from hpcda.config.filter import FilterTable
from hpcda.diffusion import Observations
from hpcda.errors import RunError
from hpcda.filtering import weights as tempering
from hpcda.filtering.keys import Purpose, random_key
from hpcda.filtering.observed import Observed
from hpcda.filtering.resamplers import RESAMPLERS

seeds = st.integers(0, 2**31 - 1)


def select(log_likelihood, window):
    settings = FilterTable(particles=len(log_likelihood), n_eff=window).build()
    return tempering.select(settings, log_likelihood, np.random.default_rng(0))


def log_likelihood(predicted, observations, noise=0.0):
    y = Observed(observations, None, len(observations.used), lambda same: same, *[None] * 4)
    return [y.log_likelihood(values, noise) for values in predicted]


def test_keys_are_distinct_and_the_same_traced_or_not():
    parts = [
        (seed, purpose, *rest)
        for seed in (0, 2**31 - 1)
        for purpose in Purpose
        for rest in np.ndindex(2, 2)
    ]
    on_host = np.array([jax.random.key_data(random_key(*part)) for part in parts])
    traced = jax.jit(jax.vmap(random_key))(*jnp.array(parts, jnp.int32).T)
    np.testing.assert_array_equal(jax.random.key_data(traced), on_host)
    assert len(np.unique(on_host, axis=0)) == len(parts)


def test_log_likelihood_is_gaussian_over_the_used_rows():
    values, error = np.array([1.0, 2.0, np.nan]), np.array([0.5, 2.0, 0.0])
    observations = Observations(None, values, error, np.ones(3), np.array([True, True, False]))
    predicted = np.array([[0.0, 5.0, np.nan], [np.nan, 2.0, 0.0], [np.inf, 2.0, 0.0]])
    density = norm(values[:2], np.hypot(error[:2], 3)).logpdf
    expected = np.sum(density(predicted[0, :2]) - density(values[:2]))
    np.testing.assert_allclose(
        log_likelihood(predicted, observations, 9.0), [expected, -np.inf, -np.inf]
    )


def test_small_differences_survive_in_a_huge_log_likelihood():
    ones = np.ones(58_000, np.float32)
    predicted = np.stack([60 * ones, 60 * ones])
    predicted[:, 0] = 0, 0.125
    first, second = log_likelihood(predicted, Observations(None, 0 * ones, ones, ones, ones > 0))
    assert first < -1e8 and first - second == pytest.approx(0.125**2 / 2)


@given(
    seed=seeds, power=st.integers(-3, 30), dead=st.integers(0, 150), width=st.sampled_from([0, 10])
)
def test_tempering_reaches_the_window(seed, power, dead, width):
    values = -(10.0**power) * np.random.default_rng(seed).chisquare(5, 256)
    values[:dead] = -np.inf
    alpha, n_eff, weights, ancestors = select(values, (60, 60 + width))
    np.testing.assert_allclose(weights, softmax(alpha * values), atol=1e-12)
    assert n_eff == pytest.approx(1 / np.sum(weights**2))
    assert 0 < alpha <= 1 and n_eff >= 60
    assert alpha == 1 or n_eff <= 60 + width + 1e-9
    assert ancestors.min() >= dead


@pytest.mark.parametrize(
    ("values", "window", "weights"),
    [
        ([-1e8] * 4, (1, 2), [0.25] * 4),
        ([0, 0, 0, -1e8], (1, 2), [1 / 3, 1 / 3, 1 / 3, 0]),
        ([0, -1e8, -np.inf, np.nan], (3, 4), [0.5, 0.5, 0, 0]),
        ([0, -1e8, -5, -7], (4, 4), [0.25] * 4),
        ([-3], (1, 1), [1]),
    ],
)
def test_windows_at_or_beyond_reach(values, window, weights):
    selection = select(values, window)
    assert 0 < selection.alpha <= 1
    np.testing.assert_allclose(selection.weight, weights, atol=1e-7)


def test_hopeless_selections_are_refused():
    with pytest.raises(RunError, match="finite likelihood"):
        tempering.temper([-np.inf, np.nan], 1, 2)


@pytest.mark.parametrize("name", RESAMPLERS)
def test_resamplers_are_unbiased(name):
    weights, repeats = np.array([0.0, 0.37, 0.02, 0.0, 0.11, 0.5, 0.0]), 2000
    ancestors = [RESAMPLERS[name](np.random.default_rng(n), weights) for n in range(repeats)]
    shares = np.bincount(np.ravel(ancestors), minlength=7) / (7 * repeats)
    multinomial_error = np.sqrt(weights * (1 - weights) / (7 * repeats))  # the others' is less
    assert np.all(np.abs(shares - weights) <= 4 * multinomial_error)


@pytest.mark.parametrize("name", RESAMPLERS)
@given(seed=seeds, weights=st.lists(st.just(0.0) | st.floats(1e-300, 1e9), min_size=1).filter(any))
def test_resamplers_keep_their_bounds(name, seed, weights):
    weights = np.array(weights)
    ancestors = RESAMPLERS[name](np.random.default_rng(seed), weights)
    assert len(ancestors) == len(weights) and np.all(np.diff(ancestors) >= 0)
    assert np.all(weights[ancestors] > 0)
    excess = np.bincount(ancestors, minlength=len(weights)) - len(weights) * weights / weights.sum()
    low, high = {"systematic": (-1, 1), "stratified": (-2, 2), "residual": (-1, np.inf)}.get(
        name, (-np.inf, np.inf)
    )
    assert np.all((low <= excess) & (excess <= high))


@pytest.mark.parametrize("name", ["systematic", "stratified", "residual"])
def test_equal_weights_keep_every_particle(name):
    for count in (1, 7, 49, 256):
        np.testing.assert_array_equal(
            RESAMPLERS[name](np.random.default_rng(0), np.full(count, 1 / count)), range(count)
        )

"""Grids, Lorenz-96, the adapters and the check of a model, each against a closed form."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.spatial.distance import cdist

import hpcda
from hpcda.models.lorenz96 import lorenz96

MEAN, VARIANCE = 0.7, 2.0
ALPHA_BARS = np.cumprod(1 - np.linspace(1e-4, 0.02, 1000))


def test_positions_are_chords_in_the_grids_own_unit():
    globe = hpcda.Grid.equiangular(30)
    lat, lon = map(np.radians, globe.nodes())
    cosine = np.outer(np.sin(lat), np.sin(lat))
    cosine += np.outer(np.cos(lat), np.cos(lat)) * np.cos(lon[:, None] - lon)
    chords = 2 * 6371 * np.sin(np.arccos(cosine.clip(-1, 1)) / 2)
    np.testing.assert_allclose(cdist(globe.positions(), globe.positions()), chords, atol=1e-3)

    channel = hpcda.Plane(5, 40, periodic=(False, True)).positions().reshape(5, 40, -1)
    distances = np.linalg.norm(channel - channel[0, 0], axis=-1)
    np.testing.assert_allclose(distances[:, 0], np.arange(5))
    np.testing.assert_allclose(distances[0, [1, 39, 20]], [1, 1, 40 / np.pi], rtol=2e-3)
    assert np.linalg.norm(np.ptp(hpcda.Plane(4, 5).positions(), axis=0)) == 5


def test_lorenz96_follows_its_equation():
    plugin = lorenz96(size=9, forcing=10.0, dt=0.01, steps=20, noise=0.3)
    start = np.asarray(plugin.start(jax.random.key(0)))

    def tendency(_, x):
        return [(x[(i + 1) % 9] - x[i - 2]) * x[i - 1] - x[i] + 10 for i in range(9)]

    exact = solve_ivp(tendency, (0, 0.2), start.ravel(), rtol=1e-9, atol=1e-9).y[:, -1]
    state = plugin.model.state(np.stack([0 * start, start]), np.ones_like(start))
    assert start.std() > 2
    np.testing.assert_allclose(np.ravel(state), exact + 0.3, atol=1e-3)


def coefficients(schedule, t):
    """α, s, and the velocity's factors of z and of ε."""
    if not isinstance(schedule, str):
        log_sigmas = np.log((1 - schedule) / schedule) / 2
        angle = jnp.arctan(jnp.exp(jnp.interp(t, np.arange(1000.0), log_sigmas)))
    elif schedule == "cosine":
        angle = np.pi * t / 2
    else:
        return (1 - t, t, -1, 1) if schedule == "flow" else (1, t, 0, 1)
    return jnp.cos(angle), jnp.sin(angle), -jnp.sin(angle), jnp.cos(angle)


@pytest.mark.parametrize("schedule", ["cosine", "flow", "exploding", ALPHA_BARS], ids="cfet")
@pytest.mark.parametrize("adapter", ["noise_denoiser", "velocity_denoiser"])
def test_an_exact_network_gives_the_exact_denoiser(adapter, schedule):
    def network(z_t, t):
        alpha, s, on_z, on_noise = coefficients(schedule, t)
        whitened = (z_t - alpha * MEAN) / (alpha**2 * VARIANCE + s**2)
        z, noise = MEAN + alpha * VARIANCE * whitened, s * whitened
        return noise if adapter == "noise_denoiser" else on_z * z + on_noise * noise

    denoiser = jax.jit(getattr(hpcda, adapter)(network, schedule))
    for sigma in np.float32([1e-3, 0.05, 1, 7, 80, 400]):  # the table runs from 0.01 to 157
        noisy = np.float32([-1.5, 0.2, 1]) * max(sigma, 1)
        exact = MEAN + VARIANCE / (VARIANCE + sigma**2) * (noisy - MEAN)
        np.testing.assert_allclose(
            denoiser(noisy, sigma), exact, atol=0.03 if sigma > 157 else 2e-3
        )


def test_bad_schedules():
    with pytest.raises(hpcda.InputError, match="Did you mean 'cosine'"):
        hpcda.noise_denoiser(None, "cosin")
    with pytest.raises(hpcda.InputError, match="cumprod"):
        hpcda.noise_denoiser(None, np.linspace(1e-4, 0.02, 1000))


class Sound(NamedTuple):
    decay: float = 0.9

    def denoiser(self, particle, time):
        return lambda z, sigma: z / (1 + sigma**2)

    def noise(self, key):
        return jax.random.normal(key, (3, 4, 1))

    def noise_covariance(self, field):
        return field

    def state(self, particle, z):
        return self.decay * particle[-1] + z


PLUGIN = hpcda.Plugin(Sound(), hpcda.Plane(3, 4), ["height"])
LARGE = np.zeros(5_000_000, np.float32)


def halving(z):
    return jax.lax.while_loop(lambda x: jnp.abs(x).max() > 1, lambda x: x / 2, z)


@pytest.mark.parametrize(
    ("method", "function", "message"),
    [
        ("noise_covariance", None, "no method noise_covariance"),
        ("state", lambda _, particle, z: z[..., 0], r"\(3, 4\). Return float32 \(3, 4, 1\)"),
        ("state", lambda _, particle, z: np.asarray(z), "Use jax.numpy"),
        ("state", lambda _, particle, z: particle[0] + z, "frames=2"),
        ("state", lambda _, particle, z: jnp.round(z), "gradient"),
        ("state", lambda _, particle, z: jnp.sqrt(z), "not finite"),
        ("state", lambda _, particle, z: z + jnp.dot(LARGE, LARGE), "compiled in"),
        ("denoiser", lambda *_: lambda z, sigma: halving(z), "cannot differentiate"),
        ("denoiser", lambda *_: lambda z, sigma: sigma * z / (1 + sigma**2), "changes its input"),
        ("denoiser", lambda *_: lambda z, sigma: z, "size of pure noise"),
        ("noise", lambda _, key: jax.random.normal(jax.random.key(0), (3, 4, 1)), "every key"),
        ("noise", lambda _, key: jax.random.uniform(key, (3, 4, 1)), "the mean 0"),
        ("noise", lambda _, key: jnp.tile(jax.random.normal(key, (4, 1)), (3, 1, 1)), "agree"),
    ],
)
def test_the_check_names_a_fault(method, function, message):
    faulty = type("Faulty", (Sound,), {method: function})()
    with pytest.raises(hpcda.InputError, match=message):
        hpcda.check_model(replace(PLUGIN, model=faulty))


def test_the_check_passes_sound_models_and_wants_a_pytree_of_arrays():
    assert hpcda.check_model(PLUGIN) is hpcda.check_model("lorenz96", {"size": 8}) is None
    with pytest.raises(hpcda.InputError, match=r"\.decay is a str"):
        hpcda.check_model(replace(PLUGIN, model=Sound("fast")))
    with pytest.raises(hpcda.InputError, match="not a JAX pytree"):
        hpcda.check_model(replace(PLUGIN, model=object()))
    with pytest.raises(hpcda.InputError, match=r"start\(key\) has the shape \(3,\)"):
        hpcda.check_model(replace(PLUGIN, start=lambda key: np.zeros(3)))


@pytest.mark.parametrize(
    "wrong",
    [
        *({"grid": (3, 4)}, {"variables": "height"}, {"variables": ["x"]}, {"masked": ["sea"]}),
        *({"levels": [500]}, {"frames": 3}, {"hours": 0.001}, {"stddev": 0}, {"mean": [1, 2]}),
    ],
    ids=str,
)
def test_a_plugin_names_its_wrong_argument(wrong):
    with pytest.raises(hpcda.InputError, match=f"Plugin's {next(iter(wrong))}"):
        replace(PLUGIN, **wrong)

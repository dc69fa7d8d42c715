"""Denoisers from networks that predict the noise or a velocity.

Such a network reads `z_t = α z + s ε` and a time `t`, where a denoiser reads `z_σ = z_t / α` and
`σ = s / α`. A schedule says how `t`, `α` and `s` go together:

| Schedule | `α`, `s` | Velocity |
|---|---|---|
| `"cosine"` | `cos(πt/2)`, `sin(πt/2)` | `α ε - s z` |
| `"flow"` | `1 - t`, `t` | `ε - z` |
| `"exploding"` | `1`, `t` | `ε` |
| an array `ᾱ` | `sqrt(ᾱ[t])`, `sqrt(1 - ᾱ[t])` | `α ε - s z` |
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer

from hpcda.diffusion import Denoiser
from hpcda.errors import InputError, suggest

Network = Callable[[Array, Array], Array]
Schedule = str | np.ndarray | Array


class _Level(NamedTuple):
    """The network's time, `α`, and the velocity as `on_z z + on_noise ε`."""

    time: Array
    alpha: Array | float
    on_z: Array | float
    on_noise: Array | float


def noise_denoiser(network: Network, schedule: Schedule) -> Denoiser:
    """`D(z_σ, σ)`, from `network(z_t, t) ≈ E[ε | z_t]`."""
    return _denoiser(network, schedule, velocity=False)


def velocity_denoiser(network: Network, schedule: Schedule) -> Denoiser:
    """`D(z_σ, σ)`, from a `network(z_t, t)` that predicts the schedule's velocity."""
    return _denoiser(network, schedule, velocity=True)


def _denoiser(network: Network, schedule: Schedule, velocity: bool) -> Denoiser:
    def denoise(noisy: Array, sigma: Array, level: _Level) -> Array:
        on_z, on_noise = (level.on_z, level.on_noise) if velocity else (0.0, 1.0)
        predicted = network(level.alpha * noisy, level.time)
        return (on_noise * noisy - sigma * predicted) / (on_noise - sigma * on_z)

    if isinstance(schedule, str):
        if schedule not in _SCHEDULES:
            raise InputError(f"There is no schedule {schedule!r}. {suggest(schedule, _SCHEDULES)}")
        return lambda noisy, sigma: denoise(noisy, sigma, _SCHEDULES[schedule](sigma))

    sigmas = _tabulated_sigmas(schedule)

    def denoise_within_table(noisy: Array, sigma: Array) -> Array:
        # Above its range the network gets noise of the size it knows. Below, its last score holds.
        known = jnp.clip(sigma, sigmas[0], sigmas[-1])
        noisy = noisy * jnp.minimum(known / sigma, 1)
        time = jnp.interp(jnp.log(known), jnp.log(sigmas), jnp.arange(len(sigmas), dtype="f4"))
        denoised = denoise(noisy, known, _cosine(known)._replace(time=time))
        return noisy + jnp.minimum(sigma / known, 1) ** 2 * (denoised - noisy)

    return denoise_within_table


def _tabulated_sigmas(table: np.ndarray | Array) -> Array:
    if np.ndim(table) != 1 or len(table) < 2:
        raise InputError("A schedule is a name, or the array of ᾱ by step (`alphas_cumprod`).")
    if not isinstance(table, Tracer):
        table = np.asarray(table, float)
        if not (table[0] < 1 and table[-1] >= 0 and (np.diff(table) < 0).all()):
            raise InputError(
                "A schedule's ᾱ must fall from below 1 towards 0. Give cumprod(1 - β)."
            )
    return jnp.sqrt((1 - table) / jnp.maximum(table, 1e-12)).astype(jnp.float32)


def _cosine(sigma: Array) -> _Level:
    alpha = 1 / jnp.sqrt(1 + sigma**2)
    return _Level(2 / jnp.pi * jnp.arctan(sigma), alpha, -sigma * alpha, alpha)


_SCHEDULES: dict[str, Callable[[Array], _Level]] = {
    "cosine": _cosine,
    "flow": lambda sigma: _Level(sigma / (1 + sigma), 1 / (1 + sigma), -1.0, 1.0),
    "exploding": lambda sigma: _Level(sigma, 1.0, 0.0, 1.0),
}

"""The work on one particle, `(frames, *state_shape)`. Both functions suit `jit` and `vmap`."""

from functools import partial

import jax.numpy as jnp
from jax import Array

from hpcda.diffusion import Observations, Sampler, Solver, guide, sample
from hpcda.models.protocol import Model


def look_ahead(
    key: Array,
    model: Model,
    particle: Array,
    time: Array,
    observations: Observations,
    sigma_max: float,
) -> Array:
    """`H(μ)`, shaped `(n,)`, where `μ = x(D(σ_max ε, σ_max))` estimates the next state's mean."""
    sigma = jnp.asarray(sigma_max, jnp.float32)
    mean = model.denoiser(particle, time)(sigma * model.noise(key), sigma)
    return observations.operator(model.state(particle, mean))


def propose(
    key: Array,
    model: Model,
    particle: Array,
    time: Array,
    sampler: Sampler,
    observations: Observations | None,
    solver: Solver,
) -> Array:
    """The particle without its oldest frame, and with a draw from `p(x | particle, y)` appended.

    Without observations the draw is a plain forecast.
    """
    denoiser = model.denoiser(particle, time)
    to_state = partial(model.state, particle)
    if observations is not None:
        covariance = model.noise_covariance if solver.correlated_noise else lambda field: field
        denoiser = guide(denoiser, observations, to_state, solver, covariance)
    state = to_state(sample(key, sampler, denoiser, model.noise))
    return jnp.concatenate([particle[1:], state[None]])

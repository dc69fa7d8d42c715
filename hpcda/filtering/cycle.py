"""One cycle of the filter, for an ensemble that fits one device."""

import jax
import numpy as np
from jax import Array

from hpcda.diffusion import Observations, Sampler, Solver
from hpcda.filtering.particle import look_ahead, propose
from hpcda.filtering.weights import Selection, log_likelihood, select
from hpcda.models.protocol import Model

_look_ahead_all = jax.jit(jax.vmap(look_ahead, (None, None, 0, None, None, None)))
_propose_all = jax.jit(
    jax.vmap(propose, (0, None, 0, None, None, None, None)), static_argnums=(4, 6)
)


def step(
    key: Array,
    particles: Array,
    model: Model,
    time: Array,
    observations: Observations | None,
    *,
    sampler: Sampler,
    solver: Solver,
    n_eff: tuple[float, float],
    resampler: str = "systematic",
) -> tuple[Array, Selection]:
    """Advances equally weighted particles `(N, frames, *state_shape)` to `time`.

    With no used observation, this is a plain forecast in which each particle is its own ancestor.
    """
    count = len(particles)
    look_ahead_key, resampling_key, proposal_key = jax.random.split(key, 3)
    if observations is None or not np.any(observations.used):
        observations = None
        selection = Selection(1.0, float(count), np.full(count, 1 / count), np.arange(count))
    else:
        # All share one ε, so that the weights compare the particles and not their noise.
        predicted = _look_ahead_all(
            look_ahead_key, model, particles, time, observations, sampler.levels[0]
        )
        selection = select(
            resampling_key, log_likelihood(predicted, observations), n_eff, resampler
        )
    keys = jax.random.split(proposal_key, count)
    parents = particles[selection.ancestors]
    return _propose_all(keys, model, parents, time, sampler, observations, solver), selection

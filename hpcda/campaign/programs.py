"""The two compiled programs of a campaign: one looks ahead, one samples."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hpcda.campaign.config import Config
from hpcda.diffusion import Observations, Sampler, Solver
from hpcda.filtering import Purpose, look_ahead, propose, random_key
from hpcda.models.protocol import Model
from hpcda.parallel import Ensemble, ParticleMap, World


class Moment(NamedTuple):
    """What all particles share in a cycle. Numbers are int32, so that none is compiled in."""

    seed: Any
    purpose: Any
    cycle: Any
    time: Any
    observations: Observations | None


class Programs:
    """A model's work on every particle of an ensemble, compiled once for a campaign."""

    def __init__(self, world: World, model: Model, config: Config) -> None:
        sampler, solver = config.sampler.build()
        self._model: Any = world.replicate(model)
        self._look_ahead = ParticleMap(world, partial(predict_one, sampler), config.model.batch)
        self._sample = ParticleMap(world, partial(sample_one, sampler, solver), config.model.batch)

    def look_ahead(
        self, ensemble: Ensemble, moment: Moment
    ) -> Iterator[tuple[list[int], np.ndarray]]:
        """Batch by batch, this rank's numbers and their predicted observations."""
        return self._look_ahead(ensemble, (self._model, moment))

    def sample(
        self, ensemble: Ensemble, moment: Moment, skip: set[int], support: np.ndarray | None
    ) -> Iterator[tuple[list[int], tuple[np.ndarray, np.ndarray]]]:
        """Batch by batch, this rank's numbers, their next particles and which are finite.

        `support` has the grid nodes that this cycle's observations read, unless the model knows.
        """
        model = self._model if support is None else self._model.focus(support)
        return self._sample(ensemble, (model, moment), skip)


def predict_one(
    sampler: Sampler, number: Array, particle: Array, shared: tuple[Model, Moment]
) -> Array:
    model, moment = shared
    assert moment.observations is not None
    # All share one ε, so that the weights compare the particles and not their noise.
    key = random_key(moment.seed, Purpose.LOOK_AHEAD, moment.cycle)
    return look_ahead(key, model, particle, moment.time, moment.observations, sampler.levels[0])


def sample_one(
    sampler: Sampler, solver: Solver, number: Array, particle: Array, shared: tuple[Model, Moment]
) -> tuple[Array, Array]:
    model, moment = shared
    key = random_key(moment.seed, moment.purpose, moment.cycle, number)
    child = propose(key, model, particle, moment.time, sampler, moment.observations, solver)
    undefined = jnp.isnan(model.state(particle, jnp.zeros_like(jax.eval_shape(model.noise, key))))
    undefined &= jnp.isnan(particle).any(axis=0)  # or a model that blows up would pass for a mask
    return child, jnp.all(jnp.isfinite(child[-1]) | undefined)

"""Stand-ins at 1° for all but the filter, so that only the filter's own work takes time."""

from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from fixtures import official, tiny
from hpcda.filtering import constants
from hpcda.filtering.records import Memory
from hpcda.models.gencast import stand_ins
from hpcda.models.gencast.checkpoint import write_checkpoint

CYCLES = 2  # the first compiles, and finds the centres
NOISE = np.random.default_rng(0).standard_normal(2**24, np.float32)


def write_inputs(folder: Path) -> dict[str, Any]:
    channels = stand_ins.channels(1)
    stand_ins.unit_statistics().write(folder)
    write_checkpoint(folder / "narrow.npz", stand_ins.random_checkpoint(tiny.NETWORK, channels))
    official.write_trajectory(folder / "trajectory.nc", channels, 2 + CYCLES)
    paths = {
        "model.checkpoint": "narrow.npz",
        "model.statistics": "",
        "reference.path": "trajectory.nc",
    }
    quick = {"sampler.steps": 1, "sampler.sigma_min": 1e-4, "sampler.guide_below": 1e-3}
    quick |= {"output.report": False}
    return {key: str(folder / name) for key, name in paths.items()} | quick | {"cycles": CYCLES}


def late_memory(field: np.ndarray) -> Memory:
    """As late in a campaign, with every change known, and model error and damping in use."""
    changes = tuple(field + slot for slot in range(constants.CHANGES))
    return Memory(30, 0.1, changes, len(changes), 0.1, field, field**2)


class Idle(NamedTuple):
    """A model that takes next to no time."""

    field: Any

    def denoiser(self, particle: jax.Array, time: jax.Array) -> Any:
        return lambda z, sigma: 0.1 * z

    def noise(self, key: jax.Array) -> jax.Array:
        return jax.random.normal(key) * self.field

    def noise_covariance(self, z: jax.Array) -> jax.Array:
        return z

    def state(self, particle: jax.Array, z: jax.Array) -> jax.Array:
        return particle[-1] + z

"""Each method's step, in memory and in a campaign."""

from typing import get_args

import numpy as np
import pytest
import xarray as xr

import hpcda
from fixtures.ring import RING, settings
from hpcda.campaign.inputs import Inputs
from hpcda.campaign.run.engine import MemoryEngine
from hpcda.data.times import minutes
from hpcda.filtering.keys import Key
from hpcda.filtering.methods import State, kernel
from hpcda.filtering.settings import MethodName
from hpcda.parallel import Ensemble, World
from hpcda.store.diagnostics import reported

METHODS = get_args(MethodName)


def stacked(ensemble):
    return np.array(list(ensemble.own.values()))


def in_memory(config):
    """Each cycle's newest states, and what it reports."""
    inputs, size, world = Inputs(config), config.filter.particles, World()
    step, shape = kernel(config.filter.build(), MemoryEngine.of(world, inputs)), inputs.layout.shape
    state = State(Ensemble.build(world, size, (2, *shape), lambda n: inputs.particle(n, size)))
    for cycle in range(1, config.cycles + 1):
        key = Key(inputs.seed, cycle, minutes(inputs.time(cycle)))
        state, info = step(key, state, inputs.observed(cycle))
        yield stacked(state.ensemble)[:, -1], info


@pytest.mark.parametrize(
    ("method", "others"),
    [
        *((method, {}) for method in METHODS if method != "hybrid"),
        ("hybrid", {"sampler.guidance": "spectral"}),
        ("auxiliary", {"filter.probes": 3}),
        *((method, {"filter.covariance": "ensemble"}) for method in ("hybrid", "letkf")),
    ],
)
def test_the_step_in_memory_and_a_campaign_on_two_ranks_agree(
    method, others, two_ranks, tiny_config, tmp_path
):
    overrides = {"filter.method": method, "free.members": 0} | others
    two_ranks("run", tiny_config, "--out", tmp_path, *settings(overrides))
    config = hpcda.load_config(tiny_config, overrides)
    analysis = xr.open_zarr(tmp_path / "analysis.zarr", chunks=None)
    stored = Inputs(config).layout.stack(analysis)
    for row, (members, info) in enumerate(in_memory(config)):
        np.testing.assert_allclose(members, stored[row], atol=2e-3)
        for name, value in reported(config.filter.build(), info).items():
            np.testing.assert_allclose(analysis[name][row], value, rtol=1e-2, atol=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_without_observations_a_cycle_is_a_forecast(method):
    config = hpcda.load_config("lorenz96", RING | {"filter.method": method})
    inputs = Inputs(config)
    parents = inputs.particle(0, 1) + np.arange(6, dtype=np.float32).reshape(6, 1, 1, 1, 1)
    start = State(Ensemble.build(World(), 6, parents.shape[1:], parents.__getitem__))
    step = kernel(config.filter.build(), MemoryEngine.of(World(), inputs))
    children = stacked(step(Key(0, 1), start, None)[0].ensemble)
    np.testing.assert_array_equal(children[:, 0], parents[:, 1])
    noise = children[:, 1] - np.array([inputs.model().state(parent, 0) for parent in parents])
    assert noise.std() == pytest.approx(0.2, rel=0.3)


SHOWERS = """
from typing import NamedTuple

import jax
import jax.numpy as jnp

import hpcda


class Showers(NamedTuple):
    def denoiser(self, particle, time):
        return lambda z, sigma: z / (1 + sigma**2)

    def noise(self, key):
        return jax.random.normal(key, (1, 12, 1))

    def noise_covariance(self, field):
        return field

    def state(self, particle, z):
        return jax.nn.softplus(4 * (particle[-1] - 0.5 + z)) / 4


def showers(name):
    ring = hpcda.Plane(1, 12, (False, True))
    return hpcda.Plugin(Showers(), ring, [name], start=lambda _: jnp.ones((1, 12, 1)))
"""


@pytest.mark.parametrize("method", ["hybrid", "letkf"])
def test_the_update_makes_no_rain_negative(method, tmp_path):
    (tmp_path / "model.py").write_text(SHOWERS)

    def least(name):
        chosen = {
            "model": {"factory": f"{tmp_path / 'model.py'}:showers", "options": {"name": name}},
            "observations.synthetic": [{"variables": [name], "stride": 2, "error": 0.1}],
            "filter": {"method": method, "particles": 6},
        }
        config = hpcda.load_config("lorenz96", chosen | {"cycles": 6})
        return min(members.min() for members, _ in in_memory(config))

    assert least("height") < 0 <= least("total_precipitation_12hr")

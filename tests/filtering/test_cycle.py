"""Each method's step, in memory and in a campaign."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hpcda
from fixtures.ring import RING, settings
from hpcda.filtering.settings import METHODS
from hpcda.models.lorenz96 import lorenz96


def by_hand(config):
    """Each cycle's info."""
    da = hpcda.Assimilation(config)
    state = da.start()
    for _ in range(config.cycles):
        state, info = da.step(state)
        yield info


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
    analysis = xr.open_zarr(tmp_path / "analysis.zarr", chunks=None)
    for row, info in enumerate(by_hand(hpcda.load_config(tiny_config, overrides))):
        stored = analysis[list(info.analysis)].isel(time=row)
        xr.testing.assert_allclose(info.analysis, stored, atol=2e-3)
        for name, value in info.diagnostics.items():
            np.testing.assert_allclose(analysis[name][row], value, rtol=1e-2, atol=1e-4)
        feedback = hpcda.read_feedback(tmp_path, [row + 1])
        pd.testing.assert_frame_equal(info.feedback, feedback, atol=2e-3)


@pytest.mark.parametrize("method", METHODS)
def test_without_observations_a_cycle_is_a_forecast(method):
    da = hpcda.Assimilation("lorenz96", RING | {"filter.method": method})
    start = da.start()
    start.ensemble["state"] += start.ensemble.member
    parents, model = start.ensemble.state.values[1], lorenz96(size=12).model
    state, info = da.step(start, pd.DataFrame())
    np.testing.assert_array_equal(state.ensemble.state[0], parents)
    means = np.array([model.state(parent[None, ..., None], 0) for parent in parents])
    assert (info.analysis.state - means[..., 0]).std() == pytest.approx(0.2, rel=0.3)
    assert info.feedback.empty and info.background.equals(info.analysis)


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
        return min(info.analysis[name].min() for info in by_hand(config))

    assert least("height") < 0 <= least("total_precipitation_12hr")

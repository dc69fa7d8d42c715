"""A GPU runs a product in TF32 unless the lowered program asks for the highest precision."""

import re

import jax
import pytest

from hpcda.campaign.estimate.gpu.compiler import PlannedWorld
from hpcda.campaign.estimate.needs import Work
from hpcda.campaign.inputs import Inputs
from hpcda.config.loading import load_config
from hpcda.filtering.particle import observe

USERS_CODE = """
from dataclasses import dataclass

import jax
import jax.numpy as jnp

import hpcda


@jax.jit
def smoothed(fields):
    rows = fields["heat"] @ jnp.ones((6, 6))
    return jnp.convolve(rows.ravel(), jnp.ones(3), "same")


@jax.tree_util.register_dataclass
@dataclass
class Mixing:
    matrix: jax.Array

    def denoiser(self, particle, time):
        return lambda z, sigma: self.matrix @ z / (1 + sigma**2)

    def noise(self, key):
        return self.matrix @ jax.random.normal(key, (4, 6, 1))

    def noise_covariance(self, field):
        return self.matrix @ field

    def state(self, particle, z):
        return self.matrix @ particle[-1] + z


def mixing():
    grid, start = hpcda.Plane(4, 6), lambda key: jnp.zeros((4, 6, 1))
    return hpcda.Plugin(Mixing(jnp.eye(6)), grid, ["heat"], start=start)
"""
CONFIG = """
cycles = 1
model.factory = "own.py:mixing"
[[observations.synthetic]]
kind = "function"
function = "own.py:smoothed"
variables = ["heat"]
error = 1.0
"""


def products(program):
    """Whether each is in full precision."""
    text = program.lower(lowering_platforms=("cuda",)).as_text()
    lines = re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)
    return [line.count("HIGHEST") == 2 for line in lines]


def campaign_products(inputs):
    return [
        products(trace()) for trace in Work(inputs).programs(PlannedWorld(jax.devices())).values()
    ]


def test_a_users_operator_and_model_multiply_in_float32(tmp_path):
    (tmp_path / "own.py").write_text(USERS_CODE)
    (tmp_path / "own.toml").write_text(CONFIG)
    sampler = {"sampler.preset": "fast", "sampler.guidance": "preconditioned"}
    inputs = Inputs(load_config(tmp_path / "own.toml", sampler))
    assert products(observe.trace(inputs.observed(1).operator, inputs.state(0))) == [True, True]
    assert all(found and all(found) for found in campaign_products(inputs))


@pytest.mark.parametrize("precision", ["float32", "tensorfloat32"])
def test_gencast_is_in_tf32_only_if_asked(tiny_config, precision):
    inputs = Inputs(load_config(tiny_config, {"model.precision": precision}))
    guided = products(Work(inputs).programs(PlannedWorld(jax.devices()))["guided sample"]())
    assert any(guided)
    assert all(guided) == (precision == "float32")

"""The cost of the tuned path, and that it is fit for a GPU."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hpcda
from hpcda.campaign.estimate.cost import count_flop, memory_bytes
from hpcda.campaign.inputs import Inputs
from hpcda.campaign.programs.spectrum import basis_for
from hpcda.diffusion.spectrum import Spectrum
from hpcda.filtering.particle import Conditions, sample_one
from hpcda.models.gencast import Compute


@pytest.fixture(scope="module")
def demo():
    inputs = Inputs(hpcda.load_config("demo"))
    return (
        inputs.model(),
        np.stack([inputs.state(-1), inputs.state(0)]),
        inputs.observed(1).observations,
    )


def computing(model, **settings):
    return replace(model, blueprint=replace(model.blueprint, compute=Compute(**settings)))


def value_and_vjp(model, particle):
    z = model.noise(jax.random.key(0))
    denoised, pull_back = jax.vjp(lambda z: model.denoiser(particle, 0)(z, 1.0), z)
    return denoised, pull_back(z)[0]


def test_the_count_of_flop_agrees_with_xla_and_unrolls_loops(demo):
    traced = jax.jit(value_and_vjp).trace(*demo[:2])  # the demo's mesh is one group: no real loop
    assert count_flop(traced) == pytest.approx(traced.lower().cost_analysis()["flops"], rel=0.05)

    def power(x):
        return jax.lax.fori_loop(0, 7, lambda _, y: y @ x, x)

    assert count_flop(jax.jit(power).trace(jnp.eye(100))) == pytest.approx(7 * 2e6, rel=1e-3)


def test_rematerialising_trades_work_for_memory(demo):
    plain, sparing = (
        jax.jit(value_and_vjp).trace(computing(demo[0], rematerialise=choice), demo[1])
        for choice in (False, True)
    )
    assert count_flop(sparing) > 1.1 * count_flop(plain)
    assert memory_bytes(sparing.lower().compile()) < 0.8 * memory_bytes(plain.lower().compile())


def test_bfloat16_is_near_float32_but_not_the_same(demo):
    exact, rounded = (
        jax.jit(value_and_vjp)(computing(demo[0], precision=precision), demo[1])
        for precision in ("float32", "bfloat16")
    )
    for ours, theirs in zip(rounded, exact, strict=True):
        assert 1e-4 < np.linalg.norm(ours - theirs) / np.linalg.norm(theirs) < 0.05


@pytest.mark.parametrize(
    ("preset", "precision", "attention"),
    [("paper", "tensorfloat32", "fused"), ("demo", "bfloat16", "plain")],
)
def test_the_whole_sampling_step_lowers_for_cuda(demo, preset, precision, attention):
    model, particle, observations = demo
    step = partial(sample_one, *hpcda.load_config(preset).sampler.build())
    spectrum = Spectrum.blank(basis_for(model.layout.grid, particle.shape[1:]), particle.shape[-1])
    leaves, structure = jax.tree.flatten(
        (
            computing(model, precision=precision, attention=attention),
            Conditions(0, 2, 1, 0, observations, spectrum),
        )
    )
    program = jax.jit(lambda particle, leaves: step(0, particle, structure.unflatten(leaves)))
    gpu = jax.sharding.AbstractDevice("NVIDIA A100-SXM4-40GB", None, "gpu")  # newer Pallas asks
    with jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), (), abstract_device=gpu)):
        module = program.trace(particle, leaves).lower(lowering_platforms=("cuda",)).as_text()
    assert ("triton" in module) == (attention == "fused")
    assert "callback" not in module and "outfeed" not in module
    assert ("bf16" in module) == (precision == "bfloat16")
    # Weights, graphs and observations are arguments: none is spelled out in the program.
    assert max(len(line) for line in module.splitlines() if "stablehlo.constant" in line) < 2000

"""The cost of one guided denoiser call with the paper's solver and observations, on random weights.

python -m benchmarks.cost.denoiser --size official [--static]

--static compiles without running, and needs neither the weights nor the memory.
"""

import argparse
import json
import resource
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, get_args

import jax
import numpy as np

import hpcda
from hpcda.campaign.estimate.cost import count_flop, memory_bytes
from hpcda.campaign.programs.spectrum import basis_for
from hpcda.diffusion import Observations, Solver, guide
from hpcda.diffusion.spectrum import Spectrum
from hpcda.models.gencast import Compute, GenCast, Scaling, stand_ins
from hpcda.models.gencast.graphs import build_graphs
from hpcda.models.gencast.settings import Architecture, Precision
from hpcda.observations.operators import Terrain
from hpcda.observations.synthetic import SyntheticObservations

SIZES = {
    "official": (1, Architecture()),
    "quarter": (0.25, Architecture(mesh_size=6)),
    "mini": (1, Architecture(mesh_size=4)),
}
PAPER = hpcda.load_config("paper")
TIME, SIGMA = np.int32(25_897_680), np.float32(1)


def forward(model: GenCast, particle: jax.Array, z: jax.Array, sigma: jax.Array) -> jax.Array:
    return model.focus(None).denoiser(particle, TIME)(z, sigma)


def guided(
    model: GenCast, particle: jax.Array, z: jax.Array, sigma: jax.Array, observations: Observations
) -> jax.Array:
    to_state, solver = partial(model.state, particle), PAPER.sampler.build()[1]
    return guide(model.denoiser(particle, TIME), observations, to_state, solver)(z, sigma)


def spectral(
    model: GenCast, particle: jax.Array, z: jax.Array, sigma: jax.Array, *known: Any
) -> jax.Array:
    observations, spectrum = known
    to_state, solver = partial(model.state, particle), Solver("cg", 1, guidance="spectral")
    denoiser = model.focus(None).denoiser(particle, TIME)
    return guide(denoiser, observations, to_state, solver, spectrum=spectrum)(z, sigma)


def arguments_of(
    degrees: float, architecture: Architecture, compute: Compute, static: bool
) -> tuple[tuple[Any, ...], float]:
    """The arguments of `guided`, as shapes alone if `static`, and the time to build the graphs."""
    channels = stand_ins.channels(degrees)
    layout, generator = channels.state, np.random.default_rng(0)
    start = time.perf_counter()
    graphs = build_graphs(layout.grid, architecture)
    graph_seconds = time.perf_counter() - start

    scaling = Scaling.of(
        channels, stand_ins.unit_statistics(), np.zeros(channels.static.shape, "f")
    )
    network = SyntheticObservations(PAPER.observations.synthetic, layout, scaling.stddev, Terrain())
    older, newer, z = generator.standard_normal((3, *layout.shape), np.float32)
    checkpoint = stand_ins.random_checkpoint(architecture, channels)

    def build() -> GenCast:
        return GenCast.build(checkpoint, scaling, compute, graphs).focus(network.support)

    rest = (
        np.stack([older, newer]),
        z,
        SIGMA,
        network.draw(jax.random.key(0), newer, np.datetime64(0, "m")),
    )
    return (jax.eval_shape(build), *rest) if static else jax.device_put(
        (build(), *rest)
    ), graph_seconds


def best_seconds(function: Callable[..., Any], *arguments: Any, repeats: int) -> float:
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = jax.block_until_ready(function(*arguments))
        seconds.append(time.perf_counter() - start)
    if not np.isfinite(result).all():
        raise SystemExit("The result is not finite.")
    return min(seconds)


def matmul_gflops(size: int = 4096) -> float:
    """This machine's float32 rate on one large product, at its best."""
    a = jax.random.normal(jax.random.key(0), (size, size))
    product = jax.jit(partial(jax.numpy.matmul, precision="highest"))
    return 2 * size**3 / best_seconds(product, a, a, repeats=4) / 1e9


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--size", choices=SIZES, default="official", help="quarter is 0.25°")
    parser.add_argument("--width", type=int, help="instead of 512; the feed-forward is 4 times it")
    parser.add_argument("--blocks", type=int, help="instead of 16")
    parser.add_argument("--precision", choices=get_args(Precision), default="float32")
    parser.add_argument("--rematerialise", action="store_true")
    parser.add_argument("--static", action="store_true", help="compile without running")
    parser.add_argument("--repeats", type=int, default=1, help="report the best of this many calls")
    options = parser.parse_args()

    degrees, architecture = SIZES[options.size]
    width, blocks = options.width or architecture.width, options.blocks or architecture.blocks
    architecture = replace(architecture, width=width, feed_forward=4 * width, blocks=blocks)
    compute = Compute(options.precision, options.rematerialise)
    arguments, graph_seconds = arguments_of(degrees, architecture, compute, options.static)

    traced = jax.jit(guided).trace(*arguments)
    program = traced.lower().compile()
    layout = arguments[0].layout
    spectrum = Spectrum.blank(basis_for(layout.grid, layout.shape), layout.shape[-1])
    results = {
        "graph_seconds": graph_seconds,
        "forward_tflop": count_flop(jax.jit(forward).trace(*arguments[:-1])) / 1e12,
        "spectral_tflop": count_flop(jax.jit(spectral).trace(*arguments, spectrum)) / 1e12,
        "guided_tflop": count_flop(traced) / 1e12,
        "guided_gib": memory_bytes(program) / 2**30,
    }
    if not options.static:
        before = matmul_gflops()
        seconds = best_seconds(program, *arguments, repeats=options.repeats)
        rate, ceiling = 1e3 * results["guided_tflop"] / seconds, max(before, matmul_gflops())
        results |= {
            "guided_seconds": seconds,
            "guided_gflops": rate,
            "matmul_gflops": ceiling,
            "share_of_matmul_rate": rate / ceiling,
            "peak_rss_gib": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20,
        }
    print("\n".join(f"{name:<22}{value:>10.3f}" for name, value in results.items()))
    print(json.dumps({"size": options.size, "width": width, "blocks": blocks} | results))


if __name__ == "__main__":
    main()

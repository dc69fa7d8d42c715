"""The time and memory of one Kalman update at 1°, beside a plain LETKF's.

python -m benchmarks.cost.update [--stride 4] [--variables NAME...] [--particles 8] [--busy 2]

It runs under mpiexec too. The filter's own step runs in memory, on an idle model of 84 channels,
and its second cycle is timed: all but the look-ahead and the sampling.
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

import hpcda
from benchmarks.cost.idle import NOISE, Idle, late_memory, write_inputs
from hpcda.campaign.inputs import Inputs
from hpcda.campaign.programs.compiled import CompiledModel
from hpcda.campaign.run.engine import MemoryEngine
from hpcda.filtering.keys import Key
from hpcda.filtering.methods import State, kernel
from hpcda.parallel import Ensemble, World, join_world

FILTERS = {"default": {}, "plain": {"filter.method": "letkf", "filter.covariance": "ensemble"}}


def measure(world: World, settings: dict[str, Any]) -> dict[str, float]:
    inputs = Inputs(config := hpcda.load_config("mini", settings))
    shape, size = inputs.layout.shape, config.filter.particles
    field, found = NOISE[: np.prod(shape)].reshape(shape), {}

    @contextmanager
    def timed(phase: str) -> Iterator[None]:
        cpu, wall = time.process_time(), time.perf_counter()
        yield
        if phase in ("gather", "update"):
            found["core_seconds"] += time.process_time() - cpu
            found["wall_seconds"] += time.perf_counter() - wall

    def member(number: int) -> np.ndarray:
        return np.random.default_rng(number).standard_normal((2, *shape), np.float32)

    model = CompiledModel(world, inputs, Idle(field))
    engine: Any = MemoryEngine(world, model, inputs.layout, size, None)
    engine.timed, step = timed, kernel(config.filter.build(), engine)
    state = State(Ensemble.build(world, size, (2, *shape), member), late_memory(field))
    for cycle in (1, 2):
        found |= {"core_seconds": 0.0, "wall_seconds": 0.0}
        state, info = step(Key(0, cycle), state, inputs.observed(cycle))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    found["core_seconds"] = sum(world.allgather(found["core_seconds"]))
    found |= {"observations": info.observations_used, "radius": info.radius}
    return found | {"peak_gb": max(world.allgather(peak))}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--filters", nargs="+", choices=list(FILTERS), default=list(FILTERS))
    parser.add_argument("--stride", type=int, default=4)
    parser.add_argument("--variables", nargs="+", default=["temperature", "2m_temperature"])
    parser.add_argument("--particles", type=int, default=8)
    parser.add_argument("--busy", type=int, default=0, help="other processes that take the cores")
    options, world = parser.parse_args(), join_world()
    network = {"variables": options.variables, "stride": options.stride, "error": 0.1}
    settings = {"observations.synthetic": [network], "filter.particles": options.particles}
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        settings |= write_inputs(Path(folder)) | {"sampler.guidance": "mmps"}
        for _ in range(options.busy):
            stack.callback(subprocess.Popen([sys.executable, "-c", "while True: pass"]).kill)
        results = {name: measure(world, settings | FILTERS[name]) for name in options.filters}
    if world.is_root:
        print(json.dumps(results))


if __name__ == "__main__":
    main()

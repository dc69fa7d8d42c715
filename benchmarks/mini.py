"""Project the whole `mini` campaign on one GPU, with no GPU: its minutes and its memory.

python -m benchmarks.mini [--gpu A100:12GB T4 RTX-3060] [--set KEY=VALUE]

XLA's GPU compiler gives the cost of sampling and of the Kalman update, at GenCast Mini's real
architecture. The campaign's first cycles and their report run here, on an idle model, for the
host's times. docs/gpus.md gives the method. The exit status is 1 if the campaign does not fit a
GPU, or takes an hour on an A100.
"""

import argparse
import gc
import json
import os
import sys
import tempfile
import time
from collections import Counter
from contextlib import ExitStack, redirect_stdout, suppress
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import jax
import numpy as np
import pandas as pd

import hpcda
from benchmarks.cycle import WRITES, Clock
from benchmarks.gpu import run_with_compiler
from benchmarks.one_of_many import NOISE, Calls, Idle, late_memory
from benchmarks.projection import CALL_SECONDS, COPY_RATE, SOLVE_SECONDS, WRITE_RATE
from fixtures import official
from hpcda.campaign.estimate.gpu.compiler import Cost, PlannedWorld, compile_for
from hpcda.campaign.estimate.gpu.fitting import Fit
from hpcda.campaign.estimate.gpu.hardware import Gpu, find_gpu
from hpcda.campaign.estimate.host_memory import host_bytes
from hpcda.campaign.estimate.needs import Work, disk_bytes, ensemble_bytes, state_bytes
from hpcda.campaign.inputs import Inputs
from hpcda.campaign.programs.compiled import CompiledModel
from hpcda.campaign.programs.spectrum import draw_count
from hpcda.campaign.run import cycling
from hpcda.campaign.run.draws import DEFAULT_DRAWS
from hpcda.campaign.run.loop import run_campaign
from hpcda.cluster.signals import StopRequest
from hpcda.config.loading import parse_overrides
from hpcda.config.tables import Config
from hpcda.models.gencast.settings import Architecture
from hpcda.parallel import World
from hpcda.verification import findings

MINI = Architecture(mesh_size=4)
GPUS = "A100:12GB", "T4", "RTX-3060"
TARGET_MINUTES = 60
CYCLES = 2  # that are run: the first compiles, and finds the centres
IDLE = {"sampler.steps": 1, "sampler.sigma_min": 1e-4, "sampler.guide_below": 1e-3}
# Assumed: the seconds of XLA's autotuning and of the attention's trial, and the share of the
# compiler's limits that a GPU reaches.
TUNING_SECONDS, EFFICIENCY = 120, 0.5


class Enough(Exception):
    """The measured cycles are done."""


def measure_host(overrides: dict[str, Any], folder: Path) -> tuple[Counter[str], Calls]:
    """CPU seconds and counts of the start, of one cycle and of the report; and the update's calls.

    The cycles are made as late ones are, with every change known and all model error in use.
    """
    config, found, clock = hpcda.load_config("mini", overrides | IDLE), Counter[str](), Clock()
    calls, marks = Calls(found), dict[int, float]()
    shape = Inputs(config).layout.shape
    field = NOISE[: np.prod(shape)].reshape(shape)

    def advance(self: Any, original: Any = cycling.CycledEnsemble.advance) -> str:
        if self._method:
            self._context.writer.wait()
            marks[self.cycles] = time.thread_time()
            if self.cycles == CYCLES:
                raise Enough
            for counter in (found, clock.writes, calls):
                counter.clear()
        return original(self)

    replaced = [
        *calls.patches(),
        (cycling, "stored_memory", lambda *_: late_memory(field)),
        (cycling.CycledEnsemble, "advance", advance),
        *((*place, clock.write(kind, getattr(*place))) for kind, place in WRITES.items()),
    ]
    start = time.thread_time()
    with ExitStack() as stack, suppress(Enough):
        for owner, name, value in replaced:
            stack.enter_context(patch.object(owner, name, value))
        idle = partial(CompiledModel, model=Idle(field))
        run_campaign(World(), config, folder, StopRequest(), lambda: None, idle)
    found["cycle_seconds"] = marks[CYCLES] - marks[CYCLES - 1]
    found["start_seconds"] = marks[CYCLES] - start - CYCLES * found["cycle_seconds"]
    for kind in ("seconds", "bytes"):
        found[f"write_{kind}"] = sum(clock.writes[f"{name}_{kind}"] for name in WRITES)
    return found, calls


def measure_report(folder: Path, cycles: int) -> float:
    """CPU seconds, with the scoring taken to so many `cycles`."""
    score, scoring, start = findings.score, [0.0], time.process_time()

    def timed(*arguments: Any, **options: Any) -> Any:
        before = time.process_time()
        scores = score(*arguments, **options)
        scoring[0] += time.process_time() - before
        return scores

    with patch.object(findings, "score", timed):
        hpcda.report(folder)
    return time.process_time() - start + scoring[0] * (cycles / CYCLES - 1)


def sampling_calls(inputs: Inputs) -> dict[str, int]:
    """Of the whole campaign, with the probes, and the draws for the spectrum and the report."""
    config = inputs.config
    size, unguided = config.filter.particles, config.free_members + config.filter.build().probes
    return {
        "guided sample": size * config.cycles + min(DEFAULT_DRAWS, size),
        "look-ahead": size * config.cycles,
        "forecast": unguided * config.cycles + draw_count(inputs.layout.grid),
    }


def compile_sampling(inputs: Inputs, gpu: Gpu, attention: str) -> dict[str, Cost]:
    inputs.loader.use(attention)
    world = PlannedWorld.of(gpu, 1)
    programs = Work(inputs).programs(world)
    return {name: compile_for(gpu, world, trace()) for name, trace in programs.items()}


def compile_update(calls: Calls, gpu: Gpu) -> list[Cost]:
    world = PlannedWorld.of(gpu, 1)
    return [compile_for(gpu, world, calls.trace(*call, world.replicate)) for call in calls]


def seconds(cost: Cost) -> float:
    assert cost.limits
    return max(cost.limits.seconds_by_bytes, cost.limits.seconds_by_flop) / EFFICIENCY


def flop(cost: Cost) -> float:
    assert cost.limits
    return cost.limits.flop


def project(config: Config, gpu: Gpu, host: Counter[str], calls: Calls) -> dict[str, Any]:
    """With the plain attention, which every GPU has. A run takes the fused one only if faster."""
    print(f"Compiling for {gpu.name}", flush=True)
    inputs, cycles, start = Inputs(config), config.cycles, time.process_time()
    sampling, update = compile_sampling(inputs, gpu, "plain"), compile_update(calls, gpu)
    compiling, counts = time.process_time() - start, sampling_calls(inputs)
    # A member's two frames go in and come out with each batch; a guided sample takes four in.
    copied = cycles * host["copied_bytes"] + 6 * state_bytes(inputs) * sum(counts.values())
    parts = {name: counts[name] * seconds(cost) for name, cost in sampling.items()} | {
        "update": cycles * sum(seconds(cost) + CALL_SECONDS for cost in update),
        "update's factors": cycles * host["solves"] * SOLVE_SECONDS,
        "copies": copied / COPY_RATE,
        "host": cycles * host["cycle_seconds"],
        "writing": cycles * (host["write_seconds"] + host["write_bytes"] / WRITE_RATE),
        "start, compiling": host["start_seconds"] + compiling + TUNING_SECONDS,
        "report": host["report_seconds"],
    }
    print({name: round(one) for name, one in parts.items()}, "seconds", flush=True)
    largest = max(cost.memory for cost in sampling.values())
    updating = max(ensemble_bytes(inputs, 1), *(cost.memory for cost in update))
    return {
        "minutes": {name: one / 60 for name, one in parts.items()},
        "total_minutes": sum(parts.values()) / 60,
        "update_over_sampling_flop": cycles
        * sum(map(flop, update))
        / sum(counts[name] * flop(cost) for name, cost in sampling.items()),
        "sampling_gib": largest / 2**30,
        "update_gib": updating / 2**30,
        "fits": Fit(gpu, {"plain": largest}).verdict(updating)[0],
    }


def measure(gpus: list[Gpu], overrides: dict[str, Any], folder: Path) -> dict[str, Any]:
    os.environ["HPCDA_CACHE"] = str(folder)
    config = hpcda.load_config("mini", overrides | {"slurm.gpus_per_node": 1})
    official.fill_cache(folder, 1, config.cycles + 2, MINI)
    host, calls = measure_host(overrides, folder / "campaign")
    gc.collect()
    host["report_seconds"] = measure_report(folder / "campaign", config.cycles)
    print(dict(host), flush=True)
    inputs = Inputs(config)
    return {
        "jax": jax.__version__,
        "host": host,
        "host_gb": sum(host_bytes(inputs).values()) / 1e9,
        "disk_gb": sum(disk_bytes(inputs, config.cycles * inputs.observing.capacity).values())
        / 1e9,
        "gpus": {gpu.name: project(config, gpu, host, calls) for gpu in gpus},
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--gpu", nargs="+", default=GPUS)
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    parser.add_argument("--here", action="store_true", help="this environment has the cuda extra")
    options = parser.parse_args()
    gpus = list(map(find_gpu, options.gpu))
    if not options.here:
        return run_with_compiler("{}.{}".format(*sys.version_info), "-m", "benchmarks.mini")

    jax.config.update("jax_platforms", "cpu")
    with tempfile.TemporaryDirectory() as folder, redirect_stdout(sys.stderr):
        found = measure(gpus, parse_overrides(options.set), Path(folder))

    rows = found["gpus"]
    table = {name: row["minutes"] | row for name, row in rows.items()}
    print("Projected minutes, and memory on the GPU")
    print(pd.DataFrame(table).drop("minutes").map(_cell).to_string())
    print(f"Host memory {found['host_gb']:.1f} GB, disk {found['disk_gb']:.1f} GB")
    print(json.dumps(found))
    slow = [name for name, row in rows.items() if row["total_minutes"] >= TARGET_MINUTES]
    return any(name.startswith("A100") for name in slow) or not all(
        r["fits"] for r in rows.values()
    )


def _cell(value: Any) -> str:
    return f"{value:.3g}" if isinstance(value, float) else str(value)


if __name__ == "__main__":
    sys.exit(main())

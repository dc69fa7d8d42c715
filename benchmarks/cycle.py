"""Time each step of a cycle that is not sampling, at the paper's size, as rank 0 of a large job.

python -m benchmarks.cycle [--method hybrid] [--ranks 256] [--profile]

The campaign's own code runs, with stand-ins for the model and for the other ranks. Rank 0 has every
serial step, and here a probe too. docs/scaling.md gives the method.
"""

import argparse
import cProfile
import json
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack, redirect_stdout
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

import hpcda
from benchmarks.one_of_many import NOISE, Calls, Idle, OneOfMany, late_memory
from fixtures import official, tiny
from hpcda.campaign.estimate.cost import count_flop
from hpcda.campaign.programs.compiled import CompiledModel
from hpcda.campaign.run import cycling, stored_engine
from hpcda.campaign.run.loop import run_campaign
from hpcda.campaign.run.stored_engine import StoredEngine
from hpcda.cluster.signals import StopRequest
from hpcda.filtering import kalman, methods
from hpcda.models.gencast import stand_ins
from hpcda.models.gencast.checkpoint import write_checkpoint
from hpcda.parallel import BackgroundWriter, Ensemble
from hpcda.store import EnsembleStore, space
from hpcda.store.restart import Restart

CYCLES = 2  # the first compiles, and finds the centres
STEPS = {
    "read observations": [(StoredEngine, "_read_observations")],
    "hand batches over": [
        (StoredEngine, name) for name in ("expect", "look_ahead", "probe", "_draw")
    ],
    "weigh, or add model error and compare": [(methods, "_weigh"), (methods, "_kalman_update")],
    "predict the samples, and share them": [(kalman, "predict_samples"), (kalman, "find_weights")],
    "move or resample": [(kalman, "increments"), (StoredEngine, "resample")],
    "feedback, mean, spread": [(StoredEngine, "save"), (Ensemble, "mean_and_spread")],
    "other": [(cycling.CycledEnsemble, "advance")],
}
WRITES = {
    "members": (EnsembleStore, "write"),
    "plan": (Restart, "save_plan"),
    "predictions": (stored_engine, "write_predictions"),
    "commit": (EnsembleStore, "commit"),
}


class Clock:
    """The CPU time of the calling thread, which leaves out what XLA's own threads compute."""

    def __init__(self) -> None:
        self.steps, self.writes = Counter[str](), Counter[str]()
        self._inner = 0.0

    def step(self, name: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def timed(*arguments: Any, **options: Any) -> Any:
            start, outer, self._inner = time.thread_time(), self._inner, 0.0
            result = function(*arguments, **options)
            elapsed = time.thread_time() - start
            self.steps[name] += elapsed - self._inner
            self._inner = outer + elapsed
            return result

        return timed

    def write(self, name: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def timed(*arguments: Any) -> None:
            start, before = time.thread_time(), _written_bytes()
            function(*arguments)
            self.writes[f"{name}_seconds"] += time.thread_time() - start
            self.writes[f"{name}_bytes"] += _written_bytes() - before

        return timed


def _written_bytes() -> int:
    return int(Path("/proc/thread-self/io").read_text().split()[3])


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


def measure(method: str, ranks: int, folder: Path, profile: Any = None) -> dict[str, Any]:
    config = hpcda.load_config("paper", write_inputs(folder) | {"filter.method": method})
    counts, clock, shape = Counter[str](), Clock(), stand_ins.channels(1).state.shape
    world, field = OneOfMany(ranks, counts), NOISE[: np.prod(shape)].reshape(shape)
    write, observe, calls = BackgroundWriter.write, StoredEngine.__init__, Calls(counts)

    def begin(self: StoredEngine, context: Any, files: Any, method: Any, *rest: Any) -> None:
        if method and files.number == CYCLES:
            context.writer.wait()
            for counter in (counts, calls, clock.steps, clock.writes):
                counter.clear()
            clock.steps["other"] -= time.thread_time() - started[-1]
            if profile:
                profile.enable()
        observe(self, context, files, method, *rest)

    def advance(self: Any, original: Any = cycling.CycledEnsemble.advance) -> str:
        started.append(time.thread_time())
        return original(self)

    started: list[float] = []
    replaced = [
        *calls.patches(),
        (cycling, "stored_memory", lambda *_: late_memory(field)),
        (cycling.CycledEnsemble, "advance", advance),
        (StoredEngine, "__init__", begin),
        (methods, "far_apart", lambda count, size, own=methods.far_apart: own(count, size) - 1),
        (Restart, "blank", lambda *_: []),  # the other ranks' members
        (BackgroundWriter, "write_on", lambda self, _, task: write(self, task)),  # so all are timed
        (space, "_fallocate", lambda *_: 0),  # 60 GB
    ]
    with ExitStack() as stack, redirect_stdout(sys.stderr):
        for owner, name, value in replaced:
            stack.enter_context(patch.object(owner, name, value))
        for step, places in STEPS.items():
            for owner, name in places:
                stack.enter_context(
                    patch.object(owner, name, clock.step(step, getattr(owner, name)))
                )
        for kind, (owner, name) in WRITES.items():
            stack.enter_context(patch.object(owner, name, clock.write(kind, getattr(owner, name))))
        run_campaign(
            world,
            config,
            folder / "campaign",
            StopRequest(),
            lambda: profile and profile.disable(),
            lambda world, inputs: CompiledModel(world, inputs, Idle(field)),
        )
    counts["flop"] = sum(int(count_flop(calls.trace(*call))) for call in calls)
    counts["particle_bytes"] = 2 * field.nbytes
    steps = {name: clock.steps[name] for name in STEPS}
    return {"method": method, "ranks": ranks, "steps": steps, "writes": clock.writes} | counts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--method", choices=["hybrid", "auxiliary"], default="hybrid")
    parser.add_argument("--ranks", type=int, choices=[16, 32, 64, 128, 256], default=256)
    parser.add_argument("--profile", action="store_true", help="print the slowest functions")
    options = parser.parse_args()
    profile = cProfile.Profile(time.thread_time) if options.profile else None
    with tempfile.TemporaryDirectory() as folder:
        found = measure(options.method, options.ranks, Path(folder), profile)
    if profile:
        profile.print_stats("cumulative")
    for name, seconds in (found["steps"] | {"all": sum(found["steps"].values())}).items():
        print(f"{name:<40}{seconds:6.2f} s")
    print(json.dumps(found))


if __name__ == "__main__":
    main()

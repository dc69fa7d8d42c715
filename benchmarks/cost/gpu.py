"""Compile a campaign's own programs for GPUs, with no GPU, and print what they would cost.

python -m benchmarks.cost.gpu [--size official] [--gpu A100 H100] [--sampler paper fast]
                              [--attention plain fused] [--program guided] [--set KEY=VALUE]
                              [--python 3.13]

The campaign is the `paper` preset on 16 GPUs, with stand-ins for the official files. The compiler
is in an environment of its own in hpcda's cache, which this makes on first use (1.5 GB). The exit
status is 1 if a program does not compile, or has a collective.
"""

import argparse
import itertools
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr

from hpcda.campaign.estimate.gpu.compiler import Cost, PlannedWorld, compile_for
from hpcda.campaign.estimate.gpu.hardware import find_gpu
from hpcda.campaign.estimate.needs import Work
from hpcda.campaign.inputs import Inputs
from hpcda.config.loading import load_config, parse_overrides
from hpcda.data.times import STEP
from hpcda.locations import cache_folder
from hpcda.models.gencast import stand_ins
from hpcda.models.gencast.checkpoint import write_checkpoint
from hpcda.models.gencast.settings import Architecture

ROOT = Path(__file__).resolve().parents[2]
SIZES = {
    "official": (1, Architecture()),
    "quarter": (0.25, Architecture(mesh_size=6)),
    "small": (
        10,
        replace(Architecture(), width=128, heads=1, feed_forward=128, blocks=1, mesh_size=3),
    ),
}
PROGRAMS = {"guided": "guided sample", "look-ahead": "look-ahead", "forecast": "forecast"}
PATHS = ["plain", "fused"]
DEVICES = 16
# Of the 5 GB of NVIDIA's packages in the cuda extra, compiling needs only these.
COMPILER = "jax[cuda12-local]", "nvidia-cuda-nvcc-cu12", "nvidia-cuda-runtime-cu12"


def environment(python: str) -> Path:
    """The interpreter of an environment with hpcda and XLA's GPU compiler."""
    folder = cache_folder() / "environments" / f"cuda-python{python}"
    interpreter, uv = folder / "bin" / "python", [sys.executable, "-m", "uv", "--quiet"]
    if not interpreter.exists():
        subprocess.run([*uv, "venv", "--python", python, folder], check=True)
    wanted = ["--editable", ROOT, *COMPILER]
    subprocess.run([*uv, "pip", "install", "--python", interpreter, *wanted], check=True)
    return interpreter


def write_stand_ins(size: str, folder: Path) -> dict[str, Any]:
    """Files of the official shapes, and the overrides that name them. Values cost nothing."""
    degrees, architecture = SIZES[size]
    channels = stand_ins.channels(degrees)
    write_checkpoint(folder / "model.npz", stand_ins.random_checkpoint(architecture, channels))
    stand_ins.unit_statistics().write(folder)
    zero = np.float32(0)
    states = channels.state.unstack(np.broadcast_to(zero, (3, *channels.state.shape)), ("time",))
    static = channels.static.unstack(np.broadcast_to(zero, channels.static.shape))
    times = (np.datetime64("2019-03-29") + STEP * np.arange(3)).astype("datetime64[ns]")
    frames: xr.Dataset = states.assign(static.data_vars).assign_coords(time=times)
    frames.to_netcdf(folder / "frames.nc", encoding={name: {"zlib": True} for name in frames})
    return {
        "cycles": 1,
        "model.checkpoint": str(folder / "model.npz"),
        "model.statistics": str(folder),
        "reference.path": str(folder / "frames.nc"),
    }


def measure(options: argparse.Namespace, files: dict[str, Any]) -> Iterator[dict[str, Any]]:
    chosen = parse_overrides(options.set)
    paths = [chosen["model.attention"]] if "model.attention" in chosen else options.attention
    for sampler, attention in itertools.product(options.sampler, paths):
        settings = {"sampler.preset": sampler, "model.attention": attention}
        config = load_config("paper", files | settings | chosen)
        work, calls = Work(Inputs(config)), len(config.sampler.build()[0].moves())
        for gpu in map(find_gpu, options.gpu):
            world = PlannedWorld.of(gpu, DEVICES)
            programs = work.programs(world)
            for name in options.program:
                row = {"sampler": sampler, "attention": attention, "gpu": gpu.name, "program": name}
                print("Compiling", *row.values(), file=sys.stderr, flush=True)
                start = time.process_time()
                cost = compile_for(gpu, world, programs[PROGRAMS[name]]())
                row["compile_seconds"] = time.process_time() - start
                yield row | figures(cost, 1 if name == "look-ahead" else calls)


def figures(cost: Cost, calls: int) -> dict[str, Any]:
    """The seconds are those of the whole program, which calls the denoiser so many times."""
    assert cost.limits
    traffic = cost.limits.traffic
    return {
        "memory_gib": cost.memory / 2**30,
        "collectives": cost.collectives,
        "calls": calls,
        "gb_per_call": traffic.bytes.total() / calls / 1e9,
        "tflop_per_call": cost.limits.flop / calls / 1e12,
        "kernels_per_call": traffic.kernels // calls,
        "seconds_by_bytes": cost.limits.seconds_by_bytes,
        "seconds_by_flop": cost.limits.seconds_by_flop,
        "gb_per_call_by_kind": {kind: size / calls / 1e9 for kind, size in traffic.bytes.items()},
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--size", choices=SIZES, default="official", help="quarter is 0.25°")
    parser.add_argument("--gpu", nargs="+", default=["A100", "H100"])
    parser.add_argument(
        "--sampler", nargs="+", choices=["paper", "fast"], default=["paper", "fast"]
    )
    parser.add_argument("--attention", nargs="+", choices=PATHS, default=PATHS)
    parser.add_argument("--program", nargs="+", choices=PROGRAMS, default=list(PROGRAMS))
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    parser.add_argument("--python", default="{}.{}".format(*sys.version_info), help="a version")
    parser.add_argument("--here", action="store_true", help="this environment has the cuda extra")
    parser.add_argument(
        "--prepare", action="store_true", help="only print the environment's Python"
    )
    options = parser.parse_args()
    if options.prepare:
        print(environment(options.python))
        return 0
    if not options.here:
        command = [environment(options.python), "-m", __spec__.name, *sys.argv[1:], "--here"]
        return subprocess.run(command, env=os.environ | {"PYTHONPATH": str(ROOT)}).returncode

    jax.config.update("jax_platforms", "cpu")
    with tempfile.TemporaryDirectory() as folder:
        rows = list(measure(options, write_stand_ins(options.size, Path(folder))))

    print(pd.DataFrame(rows).drop(columns="gb_per_call_by_kind").round(2).to_string(index=False))
    print(json.dumps({"size": options.size, "jax": jax.__version__, "programs": rows}))
    return any(row["collectives"] for row in rows)


if __name__ == "__main__":
    sys.exit(main())

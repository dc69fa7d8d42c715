"""Measure how campaigns scale over ranks.

python -m benchmarks.cost.scaling [--config demo] [--ranks 1 2] [--launcher srun] [--only PART...]

`timing` runs CONFIG on each number of ranks. The other parts are of a fixed size, and use made-up
models. docs/cost.md gives the method.
"""

import argparse
import json
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import hpcda
from benchmarks.cost import moves, probe, scaling_plots
from benchmarks.cost.scaling_plots import Row
from fixtures import official, tiny
from hpcda.config.loading import parse_overrides, to_toml
from hpcda.config.tables import Config
from hpcda.models.gencast import stand_ins
from hpcda.models.gencast.checkpoint import write_checkpoint
from hpcda.store import open_store

PARTS = {
    "timing": "Seconds per cycle",
    "memory": "Memory per rank",
    "sixteen": "16 ranks against one",
    "moves": "States per cycle that change rank",
}
PHASES = {
    "compute": ("look_ahead", "sample"),
    "gather": ("gather",),
    "update": ("update",),
    "exchange": ("exchange",),
    "write": ("write",),
}
SHORT = {"cycles": 5, "free.members": 0}


@dataclass(frozen=True)
class Runner:
    """Runs campaigns under `work`, which every node must see."""

    launcher: str
    work: Path

    def __call__(self, config: Config, ranks: int) -> tuple[Path, list[Row]]:
        """The campaign's folder, and what each rank's probe found."""
        print(f"{config.filter.particles} particles on {ranks} rank(s)...", file=sys.stderr)
        folder = Path(tempfile.mkdtemp(dir=self.work))
        (folder / "config.toml").write_text(to_toml(config))
        name, *flags = shlex.split(self.launcher)
        program = shutil.which(name, path=Path(sys.executable).parent) or shutil.which(name)
        if program is None:
            raise hpcda.InputError(f"There is no {name}. Install it, or choose another --launcher.")
        binding = "free" if Path(name).name == "srun" else "pinned"  # Slurm binds its own tasks
        command = [program, *flags, "-n", ranks, sys.executable, probe.__file__, folder, binding]
        command += ["run", folder / "config.toml", "--out", folder / "campaign"]
        result = subprocess.run(
            list(map(str, command)), stdin=subprocess.DEVNULL, capture_output=True, text=True
        )
        if result.returncode:
            raise hpcda.RunError(f"The run on {ranks} rank(s) failed:\n{result.stderr}")
        probes = [json.loads((folder / f"rank-{rank}.json").read_text()) for rank in range(ranks)]
        return folder / "campaign", probes


def resized(config: Config, particles: int, cycles: int | None = None) -> Config:
    """The same campaign with another number of particles, and the same share of `N_eff`."""
    factor = particles / config.filter.particles
    window = [min(bound * factor, particles) for bound in config.filter.build().n_eff]
    changes = {"filter.particles": particles, "filter.n_eff": window}
    changes |= {"free.members": round(config.free_members * factor)}
    return hpcda.load_config(config, changes | {"cycles": cycles or config.cycles})


def time_cycles(run: Runner, config: Config, counts: list[int]) -> list[Row]:
    """Strong and weak scaling, against the smallest count of ranks."""

    @cache
    def seconds(particles: int, ranks: int) -> Row:
        folder, probes = run(resized(config, particles), ranks)
        paths = [path for path in folder.glob("*.zarr") if path.stem != "reference"]
        stores = [open_store(path, dask=False).isel(time=slice(1, None)) for path in paths]
        phases = {
            phase: sum(float(store[f"{part}_seconds"].mean()) for store in stores for part in parts)
            for phase, parts in PHASES.items()
        }
        shutil.rmtree(folder)
        wall = float(np.diff(probes[0]["ends"]).mean())
        return phases | {"other": wall - sum(phases.values()), "wall": wall}

    fewest, size, rows = min(counts), config.filter.particles, []
    work_per_particle = seconds(size, fewest)["wall"] * fewest / size
    for kind in ("strong", "weak"):
        for ranks in counts:
            particles = size if kind == "strong" else size * ranks // fewest
            row = {"scaling": kind, "ranks": ranks, "particles": particles}
            row |= seconds(particles, ranks)
            rows.append(row | {"efficiency": work_per_particle * particles / (ranks * row["wall"])})
    return rows


def time_methods(run: Runner, config: Config, options: argparse.Namespace) -> list[Row]:
    chosen = "filter.method" in parse_overrides(options.set)
    methods = [config.filter.method] if chosen else options.methods
    configs = {name: hpcda.load_config(config, {"filter.method": name}) for name in methods}
    return [
        {"method": name} | row
        for name in configs
        for row in time_cycles(run, configs[name], options.ranks)
    ]


def measure_memory(run: Runner, ranks: int = 2) -> list[Row]:
    """A narrow network with all 84 channels at 5°, so that the states are large enough to see."""
    path, channels = tiny.write_inputs(Path(tempfile.mkdtemp(dir=run.work))), stand_ins.channels(5)
    write_checkpoint(
        path.parent / "checkpoint.npz", stand_ins.random_checkpoint(tiny.NETWORK, channels)
    )
    official.write_trajectory(path.parent / "trajectory.nc", channels, frames=14)
    config = hpcda.load_config(path, {"free.members": 0, "sampler.steps": 2, "output.members": 0})
    rows = []
    for particles, cycles in [(4, 12), (40, 4)]:
        _, probes = run(resized(config, particles, cycles), ranks)
        peaks = np.max([rank["peak_bytes"] for rank in probes], axis=0) / 1e6
        particle_mb = 2 * np.prod(channels.state.shape) * 4 / 1e6
        rows.append(
            {"particles": particles, "ranks": ranks, "cycles": cycles}
            | {"own_particles_mb": float(particle_mb * particles / ranks)}
            | {"cycles_2_to_4_mb": peaks[1:4].max(), "last_3_cycles_mb": peaks[-3:].max()}
            | {"peaks_mb": peaks.round(1).tolist()}
        )
    return rows


def compare_sixteen(run: Runner) -> list[Row]:
    path = tiny.write_inputs(Path(tempfile.mkdtemp(dir=run.work)))
    config = resized(hpcda.load_config(path, {"free.members": 0}), particles=35)
    alone, many = (open_store(run(config, n)[0] / "analysis.zarr", dask=False) for n in (1, 16))
    fields = [name for name, field in alone.data_vars.items() if "lat" in field.dims]
    return [
        {
            "particles": config.filter.particles,
            "cycles": config.cycles,
            "states_moved": int(many.states_moved.sum()),
            "same_ancestors": alone.ancestor.equals(many.ancestor),
            "same_gaps": alone[fields].isnull().equals(many[fields].isnull()),
            "largest_difference": max(
                float(abs(many[name] - alone[name]).max()) for name in fields
            ),
        }
    ]


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--config", default="demo", help=f"a file or preset, run with {SHORT} unless --set")
    add("--set", action="append", default=[], metavar="KEY=VALUE")
    add("--methods", nargs="+", default=["auxiliary", "hybrid"], help="that `timing` runs")
    add("--ranks", type=int, nargs="+", default=[1, 2])
    add("--launcher", default="mpiexec", help="mpiexec or srun, with any flags: 'srun --mpi=pmi2'")
    add("--out", type=Path, default=Path("runs/scaling"), help="a folder that all nodes see")
    add("--only", nargs="+", action="extend", choices=PARTS, metavar="PART", help=", ".join(PARTS))
    options = parser.parse_args()
    options.out = options.out.absolute()
    options.ranks = sorted(set(options.ranks))
    if options.ranks[0] < 1:
        parser.error("--ranks must be 1 or more")
    in_job = "SLURM_JOB_ID" in os.environ
    if options.launcher.startswith("srun") and not in_job:
        parser.error("--launcher srun needs an allocation: use sbatch or salloc")
    options.only = options.only or (["timing"] if in_job else list(PARTS))
    cores = len(os.sched_getaffinity(0))
    if "timing" in options.only and not in_job and options.ranks[-1] > cores:
        parser.error(f"each rank needs a core, and there are {cores}: lower --ranks")
    return options


def study(options: argparse.Namespace, work: Path) -> dict[str, Any]:
    config = hpcda.load_config(options.config, SHORT | parse_overrides(options.set))
    if config.cycles < 2:
        raise hpcda.InputError(
            "The first cycle compiles and is not timed. Set cycles to 2 or more."
        )
    run, results = Runner(options.launcher, work), {}
    parts = {
        "timing": (lambda: time_methods(run, config, options), scaling_plots.plot_timings),
        "memory": (lambda: measure_memory(run), scaling_plots.plot_memory),
        "sixteen": (lambda: compare_sixteen(run), None),
        "moves": (moves.count_moves, None),
    }
    for name in dict.fromkeys(options.only):
        measure, plot = parts[name]
        results[name] = rows = measure()
        table = pd.DataFrame(rows).drop(columns="peaks_mb", errors="ignore")
        text = table.to_string(index=False, float_format="{:.4g}".format)
        print(f"{PARTS[name]}\n{text}\n", flush=True)
        (options.out / f"{name}.json").write_text(json.dumps(rows))
        if plot:
            plot(rows, options.out / f"{name}.png")
    return results


def main() -> None:
    options = parse()
    options.out.mkdir(parents=True, exist_ok=True)
    try:
        with tempfile.TemporaryDirectory(dir=options.out) as work:
            print(json.dumps(study(options, Path(work))))
    except hpcda.HpcdaError as error:
        print(error, file=sys.stderr)
        sys.exit(error.exit_status)


if __name__ == "__main__":
    main()

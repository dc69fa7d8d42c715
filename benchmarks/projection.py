"""What a cycle of the paper's campaign would take on GPUs. docs/scaling.md has the model.

python -m benchmarks.projection [--gpus 16] [--out DIR]      the cost of the sweep in docs/paper.md
"""

import argparse
import itertools
import json
import math
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import hpcda
from hpcda.filtering.keys import Key, Purpose
from hpcda.filtering.weights import select
from hpcda.models.gencast import stand_ins
from hpcda.observations.operators import Terrain
from hpcda.observations.synthetic import SyntheticObservations
from hpcda.parallel.planner import deal, plan_exchange
from hpcda.store import EnsembleStore

Row = dict[str, Any]

ROOT, GPU = Path(__file__).parents[1], "A100"
PRESETS = "paper", "paper-blocks", "paper-stations"
METHODS, SAMPLERS = ("auxiliary", "hybrid"), ("paper", "fast")
# Assumed, not measured: bytes/s of a rank's link, of its GPU's, of its writes and of all writes.
LINK_RATE, COPY_RATE, WRITE_RATE, FILE_SYSTEM_RATE = 10e9, 10e9, 0.5e9, 50e9
# Also assumed: a GPU's FLOP/s in float32, and the seconds of a centre's factors and of small steps.
UPDATE_RATE, SOLVE_SECONDS, CALL_SECONDS, COLLECTIVE_SECONDS = 10e12, 2e-3, 5e-4, 1e-3


def resamplings(particles: int, ranks: int) -> Iterator[Row]:
    """The paper's cycles, with Gaussian log-likelihoods tempered to its share of `N_eff`."""
    paper, generator = hpcda.load_config("paper"), np.random.default_rng(0)
    low, high = (bound * particles / paper.filter.particles for bound in paper.filter.n_eff)
    settings = replace(paper.filter.build(), particles=particles, n_eff=(low, high))
    homes, room = deal(particles, np.ones(ranks, int))
    for cycle in range(paper.cycles):
        rng = Key(0, cycle).generator(Purpose.RESAMPLING)
        seen = generator.normal(0, 100, particles)
        start = time.process_time()
        ancestors = select(settings, seen, rng).ancestor
        plan = plan_exchange(homes, ancestors, room)
        seconds = time.process_time() - start
        surplus = np.bincount(homes[ancestors], minlength=ranks) - room
        yield {
            "moved": len(plan.moves),
            "surplus": int(surplus[surplus > 0].sum()),
            "lower_bound": fewest_moves_bound(homes, ancestors, surplus),
            "busiest": int(np.bincount(plan.moves[:, 1:].ravel(), minlength=1).max()),
            "seconds": seconds,
        }
        homes = plan.ranks


def fewest_moves_bound(homes: np.ndarray, ancestors: np.ndarray, surplus: np.ndarray) -> int:
    """No balanced plan moves fewer: each overfull rank must shed families, and gaps must fill."""

    def needed(sizes: np.ndarray, total: int) -> int:
        return int(np.searchsorted(np.cumsum(np.sort(sizes)[::-1]), total)) + 1

    if surplus.max() <= 0:
        return 0
    families = np.bincount(ancestors, minlength=len(homes))
    sends = sum(needed(families[homes == r], surplus[r]) for r in np.flatnonzero(surplus > 0))
    return max(sends, needed(-surplus[surplus < 0], surplus[surplus > 0].sum()))


def count_moves() -> list[Row]:
    """States per cycle, on average."""
    rows = []
    for particles, ranks in [(256, 2), (256, 16), (256, 64), (256, 256), (4096, 256), (4096, 4096)]:
        cycles = list(resamplings(particles, ranks))
        rows.append(
            {"particles": particles, "ranks": ranks}
            | {key: _mean(cycles, key) for key in ("surplus", "moved", "lower_bound")}
            | {"cycles_over_surplus": sum(one["moved"] > one["surplus"] for one in cycles)}
        )
    return rows


def measure_bytes(work: Path) -> tuple[int, int]:
    """What one particle of the paper's grid takes to send, and to write to a store."""
    layout = stand_ins.channels(1).state
    particle = np.ones((2, *layout.shape), np.float32)
    store = EnsembleStore(work, "one", layout, members=1)
    store.create()
    before = _folder_bytes(work)
    store.begin(1)
    store.write(1, 0, particle)
    return particle.nbytes, _folder_bytes(work) - before


def once(path: Path, *command: str) -> Any:
    """Another benchmark's last line. It is kept, so delete the file to measure again."""
    if not path.exists():
        run = subprocess.run(
            [sys.executable, *command], cwd=ROOT, check=True, stdout=subprocess.PIPE, text=True
        )
        path.write_text(run.stdout.splitlines()[-1])
    return json.loads(path.read_text())


def program_seconds(out: Path, sampler: str, suffix: str = "", *more: str) -> dict[str, float]:
    """By bytes or by FLOP, whichever takes longer."""
    options = "--gpu", GPU, "--attention", "fused", "--sampler", sampler, *more
    rows = once(out / f"gpu-{sampler}{suffix}.json", "benchmarks/gpu.py", *options)["programs"]
    return {row["program"]: max(row["seconds_by_bytes"], row["seconds_by_flop"]) for row in rows}


def steps_of(out: Path, method: str, ranks: int) -> Row:
    options = f"--method={method}", f"--ranks={ranks}"
    return once(out / f"cycle-{method}-{ranks}.json", "-m", "benchmarks.cycle", *options)


def serial_steps(out: Path) -> list[Row]:
    return [steps_of(out, method, ranks) for method in METHODS for ranks in (16, 64, 256)]


def project_cycles(out: Path) -> list[Row]:
    """Seconds per cycle of both ensembles, with 256 members each and one rank per GPU."""
    programs = {sampler: program_seconds(out, sampler) for sampler in SAMPLERS}
    # No GPU reaches its peak rates, which decide this case more than the others.
    fast = programs["fast"]
    programs["fast, 1 s a sample"] = {name: one / fast["guided"] for name, one in fast.items()}
    return [
        {"sampler": sampler} | project_cycle(steps, program)
        for sampler, program in programs.items()
        for steps in serial_steps(out)
    ]


def project_cycle(steps: Row, program: dict[str, float]) -> Row:
    found = Counter(steps)
    ranks, writes = found["ranks"], Counter(found["writes"])
    config = hpcda.load_config("paper", {"filter.method": found["method"]})
    size, unguided = config.filter.particles, config.free_members + config.filter.build().probes
    sampling = size * (program["guided"] + program["look-ahead"])
    sampling = (sampling + unguided * program["forecast"]) / ranks
    host, load = sum(found["steps"].values()), size / ranks
    # A member's frames go in and out with each of its batches, and to be observed.
    copied = found["copied_bytes"] + 9 * load * found["particle_bytes"]
    device = found["flop"] / UPDATE_RATE + found["solves"] * SOLVE_SECONDS
    device += found["calls"] * CALL_SECONDS + copied / COPY_RATE
    link = found["link_bytes"] / LINK_RATE + found["collectives"] * COLLECTIVE_SECONDS

    def writing(kind: str) -> float:
        return writes[f"{kind}_seconds"] + writes[f"{kind}_bytes"] / WRITE_RATE

    # Writing is hidden, so long as each rank's thread keeps up. Three have a large file.
    slowest = writing("members") + max(map(writing, ("plan", "predictions", "commit")))
    slowest = max(slowest, ranks * writes["members_bytes"] / FILE_SYSTEM_RATE)
    busy = sampling + host + device + link
    wall = max(busy, slowest)
    return (
        {"method": found["method"], "gpus": ranks, "sampling": sampling}
        | {"host": host, "update on GPU": device, "link": link, "write": wall - busy}
        | {"wall": wall, "efficiency": sampling / wall}
    )


def project_sweep(out: Path, gpus: int) -> Iterator[Row]:
    """The GPU hours of each run of the sweep in docs/paper.md.

    All that is not sampling is known for `paper` alone, and is scaled by the observations.
    """
    for preset, sampler in itertools.product(PRESETS, SAMPLERS):
        config = hpcda.load_config(preset, {"sampler.preset": sampler})
        program, rows = preset_seconds(out, preset, sampler), observation_rows(preset)
        for method in METHODS:
            cycle = project_cycle(steps_of(out, method, gpus), program)
            rest = (cycle["wall"] - cycle["sampling"]) * rows / observation_rows("paper")
            sampling, rest = (
                gpus * config.cycles * one / 3600 for one in (cycle["sampling"], rest)
            )
            yield (
                {"preset": preset, "sampler": sampler, "method": method, "rows": rows}
                | {"guided_seconds": program["guided"], "sampling": sampling, "rest": rest}
                | {"gpu_hours": sampling + rest, "hours": (sampling + rest) / gpus}
            )


def preset_seconds(out: Path, preset: str, sampler: str) -> dict[str, float]:
    """The guided sample is compiled for the preset. A forecast costs what `paper`'s does a call."""
    usual = program_seconds(out, sampler)
    if preset == "paper":
        return usual
    config, paper = (hpcda.load_config(n, {"sampler.preset": sampler}) for n in (preset, "paper"))
    networks = [one.model_dump(exclude_none=True) for one in config.observations.synthetic]
    as_toml = json.dumps(networks, separators=(", ", " = "))
    options = "--program=guided", f"--set=observations.synthetic={as_toml}"
    options += (f"--set=sampler.steps={config.sampler.steps}",)
    calls, usual_calls = (len(one.sampler.build()[0].moves()) for one in (config, paper))
    guided = program_seconds(out, sampler, f"-{preset}", *options)
    return usual | guided | {"forecast": usual["forecast"] * calls / usual_calls}


@cache
def observation_rows(preset: str) -> int:
    networks, layout = hpcda.load_config(preset).observations.synthetic, stand_ins.channels(1).state
    drawn = SyntheticObservations(networks, layout, np.ones(layout.shape[-1]), Terrain())
    return len(drawn.describe(np.datetime64(0, "m")))


def project(work: Path, out: Path) -> list[Row]:
    """Seconds per cycle of the paper's filter alone, with nothing overlapped."""
    sent, written = measure_bytes(work)
    program = program_seconds(out, "paper")
    particle_seconds, rows = program["guided"] + program["look-ahead"], []
    for particles, gpus in [(256, 256), (256, 4096), (4096, 256), (4096, 4096)]:
        cycles, load = list(resamplings(particles, gpus)), math.ceil(particles / gpus)
        members = max(load * written / WRITE_RATE, particles * written / FILE_SYSTEM_RATE)
        # Mean and spread: each is all-reduced in float64 (twice a particle's bytes), then written.
        statistics = 4 * sent / LINK_RATE + sent / WRITE_RATE
        phases = {
            "compute": load * particle_seconds,
            "gather": float(np.median([one["seconds"] for one in cycles])),
            "exchange": _mean(cycles, "busiest") * sent / LINK_RATE,
            "write": members + statistics,
        }
        wall = sum(phases.values())
        rows.append(
            {"particles": particles, "gpus": gpus, "sent_mb": sent / 1e6}
            | {"written_mb": written / 1e6, "moved_gb": _mean(cycles, "moved") * sent / 1e9}
            | phases
            | {"efficiency": particles * particle_seconds / (gpus * wall)}
            | {"campaign_minutes": len(cycles) * wall / 60}
        )
    return rows


def _mean(rows: list[Row], key: str) -> float:
    return float(np.mean([row[key] for row in rows]))


def _folder_bytes(folder: Path) -> int:
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())


def main() -> None:
    parser = argparse.ArgumentParser(description="Project the cost of the sweep in docs/paper.md.")
    parser.add_argument("--gpus", type=int, choices=[16, 32, 64, 128, 256], default=16)
    parser.add_argument(
        "--out", type=Path, default=ROOT / "runs" / "scaling", help="keeps its parts"
    )
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    rows = list(project_sweep(options.out, options.gpus))
    total = sum(row["gpu_hours"] for row in rows)
    print(f"PROJECTION, not a measurement: {total:.0f} GPU hours, on {options.gpus} x {GPU} a run")
    print(pd.DataFrame(rows).round(2).to_string(index=False))
    print(json.dumps({"gpu": GPU, "gpus": options.gpus, "gpu_hours": total, "runs": rows}))


if __name__ == "__main__":
    main()

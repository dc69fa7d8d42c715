"""Follow the weather as cron would, with two commands at once and kills, and watch the disk.

python -m benchmarks.safety.today [--cycles 6] [--keep 2] [--ranks N] [--seed 0]

The preset `today` runs on narrow random weights and the providers' stand-ins, with real commands.
For each new cycle, two start together, and one is killed at a random moment; a third then tidies
up. The end must equal that of one undisturbed command. Needs the `test` extra, and the shared
PREPBUFR file for its tables. The exit status is 1 if anything is wrong.
"""

import argparse
import json
import os
import random
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hpcda
from fixtures.environment import QUICK_COMPILING, SHARED
from fixtures.launch import finish, launch, start
from fixtures.providers import SMALL, Providers, at
from fixtures.ring import settings
from fixtures.server import serving
from hpcda.store.progress import cycles_done

MAX_GROWTH = 1.05  # of the folder, once it has dropped a cycle


def command(folder: Path, cycle: int, keep: int | None) -> list[object]:
    chosen = SMALL | {"initial.time": str(at(0)), "output.report": False}
    chosen |= {"catch_up.keep_cycles": keep} if keep else {}
    options = "--out", folder, "--until", at(cycle), *settings(chosen)
    return ["-m", "hpcda", "catch-up", "today", *options]


def measure(providers: Providers, work: Path, options: argparse.Namespace) -> dict[str, object]:
    folder, ranks, generator = work / "cron", options.ranks, random.Random(options.seed)
    rows, longest = [], 20.0
    for cycle in range(1, options.cycles + 1):
        for number in (cycle - 1, cycle - 0.5, cycle):
            providers.gdas.publish(at(number), "nnja")  # by the commands' clock, too old for NCEP
        arguments, began = command(folder, cycle, options.keep), time.perf_counter()
        pair = [start(ranks, *arguments) for _ in range(2)]
        moment = began + generator.uniform(0.3, 1) * longest
        while time.perf_counter() < moment and any(process.poll() is None for process in pair):
            time.sleep(0.05)
        if running := [process for process in pair if process.poll() is None]:
            running[0].kill()
        ended = [finish(process) for process in pair]
        between = time.perf_counter()
        last = launch(ranks, *arguments, check=False)
        longest = max(between - began, time.perf_counter() - between)  # about one whole command
        failed = [result for result in (*ended, last) if result.returncode not in (0, -9)]
        for result in failed:
            print(result.stdout, result.stderr, file=sys.stderr)
        size = sum(path.lstat().st_size for path in folder.rglob("*") if not path.is_dir())
        rows.append(
            {
                "cycle": cycle,
                "reached": cycles_done(folder)[0],
                "forecast": (folder / "forecasts" / "latest").resolve().name,
                "stood back": sum("nothing to do" in result.stdout for result in ended),
                "killed": len(running[:1]),
                "failed": len(failed),
                "kB": size // 1000,
            }
        )
        print(rows[-1], file=sys.stderr, flush=True)

    launch(ranks, *command(work / "whole", options.cycles, None))
    ours, whole = (hpcda.open_store(place / "analysis.zarr") for place in (folder, work / "whole"))
    ours, whole = ours.temperature_mean, whole.temperature_mean.sel(time=ours.time)
    table = pd.DataFrame(rows)
    print(table.to_string(index=False))
    return {
        "kills": int(table["killed"].sum()),
        "stood_back": int(table["stood back"].sum()),
        "failed": int(table["failed"].sum() + (table["cycle"] != table["reached"]).sum()),
        "largest_difference_K": float(np.abs(ours - whole).max()),
        "growth": table["kB"].iloc[-1] / table["kB"].iloc[options.keep],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cycles", type=int, default=6)
    parser.add_argument("--keep", type=int, default=2)
    parser.add_argument("--ranks", type=int, help="of each command (default: no MPI)")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if not 1 <= options.keep <= options.cycles - 2:
        parser.error("keep at least 1 cycle, and run at least 2 more")
    os.environ["XLA_FLAGS"] = QUICK_COMPILING
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    with (
        tempfile.TemporaryDirectory() as name,
        pytest.MonkeyPatch.context() as patch,
        serving(patch, work := Path(name)) as server,
    ):
        results = measure(Providers(server, SHARED / "data", work / "cache", patch), work, options)
    print(json.dumps(results))
    differs = not results["largest_difference_K"] < 1e-3
    sys.exit(bool(results["failed"] or differs or results["growth"] > MAX_GROWTH))


if __name__ == "__main__":
    main()

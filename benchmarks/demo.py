"""Run the demo for several seeds, and measure its targets.

python benchmarks/demo.py [--seeds 0 1 2] [--out DIR]

Campaigns that DIR already holds are not run again, and have no time or memory to report.
"""

import argparse
import json
import resource
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import xarray as xr

import hpcda
from hpcda.data.grid import Grid


def measure(folder: Path) -> dict[str, float]:
    """The worst channel for each target."""
    rows = json.loads((folder / "summary.json").read_text())["scores"]
    ratios: dict[bool, list[float]] = {True: [], False: []}
    for row in rows:
        ratios[row["variable"] == "temperature"].append(row["filter"]["rmse"] / row["free"]["rmse"])
    spread_skill = [row["filter"]["spread_skill"] for row in rows]

    free, truth = (hpcda.open_store(folder / f"{name}.zarr") for name in ("free", "reference"))
    names, area = list(truth.data_vars), Grid.of(truth.lat, truth.lon).area_weights()
    weights = truth.lat.copy(data=area)
    target = truth.isel(time=2, drop=True)

    def rms(fields: xr.Dataset) -> xr.Dataset:
        return np.sqrt((fields**2).weighted(weights).mean(["lat", "lon"]))

    # Single members: an ensemble mean would flatter the forecast, and hide what is unphysical.
    forecast = rms(free[names].isel(time=0, drop=True) - target).mean("member")
    persistence = rms(truth.isel(time=1, drop=True) - target)
    last = free[names].isel(time=-1, drop=True)
    eddies = rms(last - last.mean("lon")).mean("member") / rms(truth - truth.mean("lon")).mean(
        "time"
    )
    return {
        "temperature / free": max(ratios[True]),
        "unobserved / free": max(ratios[False]),
        "least spread / skill": min(spread_skill),
        "most spread / skill": max(spread_skill),
        "12 h error / persistence": float((forecast / persistence).to_dataarray().max()),
        "least day-15 eddies / truth": float(eddies.to_dataarray().min()),
        "most day-15 eddies / truth": float(eddies.to_dataarray().max()),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--out", type=Path, default=Path("runs/demo-seeds"))
    options = parser.parse_args()

    results = {}
    for seed in options.seeds:
        folder = options.out / f"seed-{seed}"
        fresh, start = not folder.exists(), time.perf_counter()
        command = [sys.executable, "-m", "hpcda", "run", "demo", f"--set=seed={seed}"]
        subprocess.run([*command, f"--out={folder}"], check=True, stdout=sys.stderr)
        cost = {
            "seconds": time.perf_counter() - start,
            "peak GiB": resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 2**20,
        }
        results[seed] = measure(folder) | {key: cost[key] if fresh else None for key in cost}

    print(f"{'seed':<30}" + "".join(f"{seed:>8}" for seed in results))
    for key in results[options.seeds[0]]:
        cells = ("-" if row[key] is None else f"{row[key]:.2f}" for row in results.values())
        print(f"{key:<30}" + "".join(f"{cell:>8}" for cell in cells))
    print(json.dumps(results))


if __name__ == "__main__":
    main()

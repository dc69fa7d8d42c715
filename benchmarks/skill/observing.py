"""Observations at their own time, and a sounder with biases, on the shared testbed `earth`.

python -m benchmarks.skill.observing CASE... [--seeds 0 20] [--out DIR] [--set KEY=VALUE]...

It needs the testbed's requirements. The truth gets a frame every 2 hours.
"""

import argparse
import json
import runpy
from itertools import product
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr

import hpcda
from benchmarks.skill.testbeds import EARTH, earth_data, earth_scores
from fixtures.campaigns import run_quietly
from hpcda.campaign.inputs import Inputs
from hpcda.config.loading import parse_overrides

CYCLES, FRAMES = 20, 6  # in a campaign, and of the truth in a cycle
BIASES = {"5": 0.5, "6": -0.7, "7": 1.0, "8": -0.8}
SOUNDER = {"kind": "sounder", "sensor": "amsua", "scans": 300, "pixels": 3, "error": 0.3}
WINDOWS = {"own-time": None, "3-hours": 3.0, "6-hours": 6.0}
SOUNDERS: dict[str, list[dict[str, Any]]] = {
    "sondes": [],
    "unbiased": [SOUNDER | {"correct_bias": False}],
    "corrected": [SOUNDER | {"bias": BIASES}],
    "uncorrected": [SOUNDER | {"bias": BIASES, "correct_bias": False}],
}


def write_fine_truth(coarse: Path, fine: Path) -> None:
    """The truth's own model fills in the time between its frames."""
    speedy = runpy.run_path(str(EARTH / "speedy.py"))
    air, layout = speedy["atmosphere"](21, True), speedy["speedy"](nature=True).layout

    def step(both: Any, _: None) -> tuple[Any, Any]:
        state, carry = both
        tendency, carry = speedy["compute_physics_step_gridpoint"](
            *(air.core.to_physics_state(state), air.forcing, air.terrain, carry),
            physics=air.model.physics,
            time_step=air.core.dt_seconds,
        )
        return (air.core.step(state, tendency), carry), air._to_grid(state)

    @jax.jit
    def frames_from(frame: jax.Array) -> jax.Array:
        pressure, (t, u, v, q) = frame.T[0], jax.numpy.split(frame.T[1:], 4)
        start = air.model.initial_state(
            speedy["PhysicsState"](u, v, t, q, 0 * t, pressure / 1e5, {})
        )
        frames = jax.lax.scan(step, (start, air.carry), length=speedy["STEPS"])[1]
        return frames[:: speedy["STEPS"] // FRAMES].at[0].set(frame)

    truth = xr.load_dataset(coarse).isel(time=slice(CYCLES + 3))
    states = layout.stack(truth)
    states = np.concatenate([*map(frames_from, states[:-1]), states[-1:]])
    times = pd.date_range(*truth.time.values[[0, -1]], periods=len(states))
    layout.unstack(states, ["time"]).assign_coords(time=times).to_netcdf(fine)


def write_observations(settings: dict[str, Any], networks: list[Any], path: Path) -> None:
    """The small network's, each site at a time of its own. The windows reach past the end."""
    spread = {"observations.synthetic": [network | {"hours": 12} for network in networks]}
    config = hpcda.load_config(EARTH / "small.toml", settings | spread | {"cycles": CYCLES + 1})
    observing, names = Inputs(config).observing, ["time", "lat", "lon", "variable", "level"]
    rows = pd.concat(observing.table(cycle).rows for cycle in range(1, CYCLES + 2))
    rows[[*names, "value", "error"]].to_parquet(path, index=False)


def measure(case: str, seed: int, out: Path, overrides: dict[str, Any]) -> dict[str, float]:
    data = earth_data(seed, out, CYCLES + 1)
    if not (truth := out / f"truth-{seed}.nc").exists():
        write_fine_truth(data / "truth.nc", truth)
    settings = {"version": 3, "seed": seed, "sampler.preset": "fast"}
    settings |= {"initial.path": data / "start.nc", "reference.path": truth}
    networks = hpcda.load_config(EARTH / "small.toml").observations.model_dump(exclude_none=True)
    networks = list(networks["synthetic"])
    if case in WINDOWS:
        if not (file := out / f"observations-{seed}.parquet").exists():
            write_observations(settings, networks, file)
        settings |= {"observations.synthetic": [], "observations.files": [file]}
        settings["observations.window_hours"] = WINDOWS[case]
    else:
        settings["observations.synthetic"] = networks + SOUNDERS[case]
    folder = out / "-".join([case, str(seed), *map(str, overrides.values())])
    run_quietly(hpcda.load_config(EARTH / "small.toml", settings | overrides), folder)

    found, late = earth_scores(folder, data), slice(CYCLES // 2, CYCLES)
    mean = hpcda.open_store(folder / "analysis.zarr", dask=False).temperature_mean.isel(time=late)
    squares = (mean - xr.load_dataset(truth).temperature) ** 2
    for name, lat in {"global T": slice(-90, 90), "southern T": slice(-90, 0)}.items():
        part = squares.sel(lat=lat)
        found[name] = float(part.weighted(np.cos(np.radians(part.lat))).mean()) ** 0.5
    if case == "corrected":
        rows = hpcda.read_feedback(folder, range(CYCLES // 2 + 1, CYCLES + 1))
        learned = rows.groupby("channel")["bias"].mean()
        found |= {f"miss {name}": learned[int(name)] - bias for name, bias in BIASES.items()}
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="+", choices=[*WINDOWS, *SOUNDERS])
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 20])
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    parser.add_argument("--out", type=Path, default=Path("runs/observing"))
    options, results = parser.parse_args(), {}
    options.out.mkdir(parents=True, exist_ok=True)
    for seed, case in product(options.seeds, options.cases):
        found = measure(case, seed, options.out.absolute(), parse_overrides(options.set))
        results[f"{case}, {seed}"] = found
        print(
            f"{case:<12}{seed:<3}",
            *(f"{k} {v:.3f}" for k, v in found.items()),
            sep="  ",
            flush=True,
        )
    print(json.dumps(results))


if __name__ == "__main__":
    main()

"""The default filter on the shared testbeds `earth` and `storm`, beside a plain LETKF.

python -m benchmarks.skill.testbeds CASE... [--seeds 0 20 21] [--filters default plain] [--out DIR]

The cases of `earth` need its requirements. Seed 0 has its own truth, and the others get new ones.
"""

import argparse
import json
import runpy
import subprocess
import sys
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import hpcda
from fixtures.campaigns import run_quietly
from fixtures.environment import SHARED

EARTH, STORM = (SHARED / "testbeds" / name for name in ("earth", "storm"))
FILTERS = {"default": {}, "plain": {"filter.method": "letkf", "filter.covariance": "ensemble"}}
# Stations all round the globe, and every report is checked against the forecast.
CHECKED = {
    "observations.synthetic": [{"variables": ["2m_temperature"], "stride": 2, "error": 0.3}],
    "observations.quality.check_synthetic": True,
}
CASES: dict[str, tuple[Path, dict[str, Any]]] = {
    "small": (EARTH / "small.toml", {}),
    "nature": (EARTH / "small.toml", {"model.options.nature": True}),
    "full": (EARTH / "full.toml", {}),
    "storm": (STORM / "storm.toml", {}),
    "contrast": (STORM / "storm.toml", {"model.options.contrast": 1000}),
    "checked": (STORM / "storm.toml", CHECKED),
    "land": (STORM / "storm.toml", CHECKED | {"model.options.land": True}),
}


def earth_data(seed: int, out: Path, cycles: int = 20) -> Path:
    """The folder of a truth and its start."""
    data = out / f"earth-{seed}" if seed else EARTH / "data"
    if not (data / "start.nc").exists():
        options = f"--seed={seed}", f"--cycles={cycles}", f"--out={data}"
        subprocess.run([sys.executable, EARTH / "make_truth.py", *options], check=True)
    return data


def earth_scores(folder: Path, data: Path) -> dict[str, float]:
    """By the testbed's own scoring, in cycles 11 to 20."""
    scoring = runpy.run_path(str(EARTH / "score.py"))
    members = scoring["opened"](folder, 11, 20)[list(scoring["NAMES"].values())].load()
    table = scoring["scores"](members, xr.load_dataset(data / "truth.nc"))
    return scoring["summary"](table, "region")["globe"].to_dict()


def earth(config: Path, settings: dict[str, Any], folder: Path) -> dict[str, float]:
    data = earth_data(settings["seed"], folder.parent)
    paths = {"initial.path": data / "start.nc", "reference.path": data / "truth.nc"}
    run_quietly(hpcda.load_config(config, settings | paths), folder)
    return earth_scores(folder, data)


def storm(config: Path, settings: dict[str, Any], folder: Path) -> dict[str, float]:
    """In the second half, inside 0-90° E and outside it."""
    run_quietly(hpcda.load_config(config, settings), folder)
    ours, free, truth = (
        hpcda.open_store(folder / f"{name}.zarr", dask=False).isel(time=slice(-20, None))
        for name in ("analysis", "free", "reference")
    )
    found, name = {}, "2m_temperature"
    for part, lon in (("storm", slice(0, 89)), ("quiet", slice(90, 360))):
        fields = [store[f"{name}_mean"] - truth[name] for store in (ours, free)]
        error, free_error, spread = (
            float((field.sel(lon=lon) ** 2).weighted(np.cos(np.radians(field.lat))).mean()) ** 0.5
            for field in (*fields, ours[f"{name}_spread"])
        )
        found[f"{part} / free"] = error / free_error
        found[f"{part} spread/skill"] = spread / error * (1 + 1 / ours.sizes["member"]) ** 0.5
    status = hpcda.read_feedback(folder).status
    far = (status == "far_from_forecast").sum()
    return found | {"rejected": far / (far + (status == "used").sum())}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="+", choices=list(CASES))
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 20, 21])
    parser.add_argument("--filters", nargs="+", choices=list(FILTERS), default=list(FILTERS))
    parser.add_argument("--out", type=Path, default=Path("runs/testbeds"))
    options, results = parser.parse_args(), {}
    for case, name in product(options.cases, options.filters):
        (config, settings), rows = CASES[case], []
        for seed in options.seeds:
            chosen = settings | FILTERS[name] | {"seed": seed, "output.report": False}
            folder = options.out.absolute() / f"{case}-{name}-{seed}"
            rows.append((earth if config.parent == EARTH else storm)(config, chosen, folder))
        results[f"{case}, {name}"] = by_key = {k: [row[k] for row in rows] for k in rows[0]}
        cells = (f"{k} {np.mean(v):.3f} ({min(v):.3f}-{max(v):.3f})" for k, v in by_key.items())
        print(f"{case:<9}{name:<8}", *cells, sep="  ", flush=True)
    print(json.dumps(results))


if __name__ == "__main__":
    main()

"""The ensemble score filter's benchmark (Bao, Zhang and Zhang 2024), on Lorenz-96.

python -m benchmarks.skill.ensf [--out DIR]

100 variables, no model noise, the arctan of each seen every 10 steps of 0.01 with an error of 0.05,
and 20 members that start from N(0, I). The score is the mean RMSE of the last 50 of 150 analyses.
"""

import argparse
import json
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
import xarray as xr

import hpcda
from fixtures.campaigns import run_quietly

SIZE, MEMBERS, CYCLES, SCORED = 100, 20, 150, 50
PUBLISHED = {"EnSF": 0.193, "their LETKF": 0.138}  # from its authors' files


def arctan(fields: dict[str, Any]) -> Any:
    return jnp.arctan(fields["state"]).ravel()


def rmse(method: str, seed: int, out: Path) -> float:
    start, folder = out / f"start-{seed}.nc", out / f"{method}-{seed}"
    members = np.random.default_rng(seed).standard_normal((2, MEMBERS, 1, SIZE), np.float32)
    times = np.array(["2000-01-01T00", "2000-01-01T12"], "datetime64[ns]")
    xr.Dataset({"state": (("time", "member", "y", "x"), members)}, {"time": times}).to_netcdf(start)
    network = {"kind": "function", "function": f"{__file__}:arctan", "variables": ["state"]}
    settings = {
        "seed": seed,
        "cycles": CYCLES,
        "model.options": {"size": SIZE, "dt": 0.01, "steps": 10, "noise": 0.0},
        "initial.path": str(start),
        "observations.synthetic": [network | {"error": 0.05, "gridded": True}],
        "filter": {"method": method, "particles": MEMBERS},
    }
    quiet = {"free.members": 0, "output.report": False, "model.batch": MEMBERS}
    run_quietly(hpcda.load_config("lorenz96", settings | quiet), folder)
    mean = hpcda.open_store(folder / "analysis.zarr", dask=False).state_mean[-SCORED:]
    truth = hpcda.open_store(folder / "reference.zarr", dask=False).state[-SCORED:]
    return float(np.sqrt(((mean - truth) ** 2).mean(["y", "x"])).mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=Path("runs/ensf"))
    parser.add_argument("--seeds", type=int, nargs="+", default=[20, 21, 22, 23, 24])
    parser.add_argument("--methods", nargs="+", default=["hybrid"])
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    found = {m: [rmse(m, seed, options.out) for seed in options.seeds] for m in options.methods}
    for name, values in (found | {name: [error] for name, error in PUBLISHED.items()}).items():
        print(f"{name:<12}{np.mean(values):7.3f}  ", *(f"{error:.3f}" for error in values))
    print(json.dumps(found))


if __name__ == "__main__":
    main()

"""Our filters beside DAPPER's, on one Lorenz-96 truth and its observations.

python -m benchmarks.skill.lorenz96 [--out DIR]

It needs the package `dapper`. Both sides draw their own model noise, so they can agree only as
well as two runs of DAPPER do with each other: the last two columns show that.
"""

import argparse
import json
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np

import hpcda
from fixtures.campaigns import inputs_of

RADIUS, INFLATION = 14.0, 1.03
LOCAL = {"method": "letkf", "radius": RADIUS, "inflation": INFLATION, "relaxation": 0.0}
UNTEMPERED = {"particles": 256, "n_eff": [1, 256]}
CASES: dict[str, tuple[int, dict[str, Any]]] = {  # the ring's size, and the filter
    "default": (40, {"particles": 20}),
    "unpooled": (40, LOCAL | {"particles": 20, "covariance": "ensemble"}),
    "bootstrap": (6, UNTEMPERED | {"method": "bootstrap"}),
    "auxiliary": (6, UNTEMPERED | {"method": "auxiliary", "probes": 32}),
}
SPIN_UP = 20  # cycles


def run_dapper(folder: Path, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the spread, `(cycles, size)`, from a campaign's start and observations."""
    import dapper
    from dapper import da_methods, mods
    from dapper.mods.Lorenz96 import step
    from dapper.tools.localization import nd_Id_localization

    inputs = inputs_of(folder)
    config, cycles = inputs.config, range(1, inputs.config.cycles + 1)
    model, (network,) = config.model.options, config.observations.synthetic
    truth = np.array([inputs.state(cycle).ravel() for cycle in (0, *cycles)], float)
    values = np.array([inputs.observed(cycle).observations.values for cycle in cycles], float)
    size, observed = model["size"], np.arange(0, model["size"], network.stride)
    observing = mods.partial_Id_Obs(size, observed) | {"noise": network.error**2}
    observing["localizer"] = nd_Id_localization((size,), (1,), observed)
    problem = mods.HiddenMarkovModel(
        {"M": size, "model": step, "noise": model["noise"] ** 2 / model["dt"]},
        observing,
        mods.Chronology(model["dt"], dko=1, Ko=config.cycles - 1, BurnIn=0),
        mods.GaussRV(mu=truth[0], C=1e-12),
    )
    count = config.filter.particles
    if config.filter.method in ("hybrid", "letkf"):  # DAPPER's taper ends at 3.64 of its radii
        method = da_methods.LETKF(N=count, loc_rad=RADIUS / 3.64, infl=INFLATION)
    else:
        method = da_methods.PartFilt(N=count, NER=1.0, nuj=False)
    dapper.set_seed(seed)
    method.assimilate(problem, truth, values, liveplots=False)
    return method.stats.mu.a, method.stats.spread.a


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values[SPIN_UP:] ** 2)))


def compare(name: str, out: Path, cycles: int) -> dict[str, float]:
    size, table = CASES[name]
    settings = {"model.options.size": size, "filter": table, "cycles": cycles, "free.members": 0}
    settings |= {"model.batch": table["particles"], "output.report": False}
    folder = hpcda.run("lorenz96", out / name, settings)
    ours = hpcda.open_store(folder / "analysis.zarr", dask=False)
    mean, spread = ours.state_mean.values[:, 0], ours.state_spread.values[:, 0]
    truth = hpcda.open_store(folder / "reference.zarr", dask=False).state.values[2:, 0]
    means, spreads = zip(*(run_dapper(folder, seed) for seed in range(1, 6)), strict=True)
    errors = [rms(theirs - truth) for theirs in means]
    return {
        "our rmse": rms(mean - truth),
        "their least": min(errors),
        "their most": max(errors),
        "our spread": rms(spread),
        "their spread": float(np.mean([rms(theirs) for theirs in spreads])),
        "ours-theirs": float(np.mean([rms(mean - theirs) for theirs in means])),
        "theirs-theirs": float(np.mean([rms(means[0] - other) for other in means[1:]])),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=Path("runs/lorenz96"))
    parser.add_argument("--cycles", type=int, default=200)
    options = parser.parse_args()
    with redirect_stdout(sys.stderr):
        results = {name: compare(name, options.out, options.cycles) for name in CASES}
    print(f"{'':<11}" + "".join(f"{key:>15}" for key in results["default"]))
    for name, row in results.items():
        print(f"{name:<11}" + "".join(f"{value:>15.3f}" for value in row.values()))
    print(json.dumps(results))


if __name__ == "__main__":
    main()

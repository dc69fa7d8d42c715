"""The default filter with deterministic forecasters: the literature's Lorenz-96, and a network.

python -m benchmarks.skill.forecasters [CASE...] [--seeds 20 21 22] [--set KEY=VALUE]...

`network` needs the shared testbeds, and its truths the extra `simulate`.
"""

import argparse
import json
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
import xarray as xr

import hpcda
from fixtures.environment import SHARED
from hpcda.campaign.inputs import Inputs
from hpcda.config.loading import parse_overrides
from hpcda.data.times import minutes
from hpcda.filtering.particle import Conditions, expect

RING, PLAIN = Path("examples/ring.toml"), SHARED / "testbeds" / "plain" / "campaign.toml"
NETWORK_CYCLES = 120


class Known(NamedTuple):
    """A case of DAPPER's table. A classic filter so tuned has the `published` RMSE."""

    members: int
    steps: int
    stride: int
    variance: float
    cycles: int
    inflation: float
    radius: float
    published: float


# DAPPER's loc_rad = 4 ends its taper 14.6 points round the ring, which is a chord of 11.6.
KNOWN = {
    "sakov-7": Known(7, 1, 1, 1.0, 1000, 1.04, 11.6, 0.22),
    "sakov-24": Known(24, 1, 1, 1.0, 1000, 1.013, 1e4, 0.18),
    "spantini-40": Known(40, 8, 2, 0.5, 400, 1.1, 11.6, 1.0),
}


def lorenz96(case: Known, settings: dict[str, Any]) -> dict[str, float]:
    classic = {"filter.covariance": "ensemble", "filter.relaxation": 0}
    tuned = classic | {"filter.inflation": case.inflation, "filter.radius": case.radius}
    found = {"published": case.published}
    for name, chosen in {"tuned": tuned | settings, "default": settings}.items():
        found[name], found[f"{name}'s spread"] = error_and_spread(case, chosen)
    return found


def error_and_spread(case: Known, settings: dict[str, Any]) -> list[float]:
    """As DAPPER scores: the mean over the cycles of each one's RMSE, here after the first fifth."""
    network = {"variables": ["state"], "stride": case.stride, "error": case.variance**0.5}
    chosen = {"filter.particles": case.members, "model.batch": case.members, "cycles": case.cycles}
    chosen |= {"model.options.steps": case.steps}
    da = hpcda.Assimilation(RING, chosen | {"observations.synthetic": [network]} | settings)
    state, rows = da.start(), []
    for cycle in range(1, case.cycles + 1):
        state, info = da.step(state)
        members, truth = info.analysis.state.values, da.reference(cycle).state.values
        rows.append([np.mean((members.mean(0) - truth) ** 2), members.var(0, ddof=1).mean()])
    return np.sqrt(rows[case.cycles // 5 :]).mean(axis=0).tolist()


def network_mean(truth: str) -> hpcda.Forecaster:
    """The testbed's network, which gives only the mean that its look-ahead expects."""
    inputs = Inputs(hpcda.load_config(PLAIN, {"reference.path": truth}))
    layout, model = inputs.layout, jax.device_put(inputs.model())
    mean_of = jax.jit(partial(expect, inputs.config.sampler.build()[0], np.int32(0)))

    def advance(particles: np.ndarray, time: np.datetime64, seeds: np.ndarray) -> np.ndarray:
        shared = model, Conditions(np.int32(0), np.int32(0), np.int32(0), minutes(time))
        return np.array([mean_of(particle, shared)[-1] for particle in particles])

    aloft = {"levels": layout.levels, "on_levels": layout.atmospheric}
    climate = {"mean": inputs.scaling.mean, "stddev": inputs.scaling.stddev}
    return hpcda.Forecaster(advance, layout.grid, layout.variables, frames=2, **aloft, **climate)


def network(out: Path, settings: dict[str, Any]) -> dict[str, float]:
    """Errors over those of a run with no observations, as geometric means over the fields."""
    out.mkdir(parents=True, exist_ok=True)
    if not (truth := out / f"truth-{settings['seed']}.nc").exists():
        hpcda.simulate(truth, days=NETWORK_CYCLES // 2 + 1, seed=settings["seed"])
    config = {
        "cycles": NETWORK_CYCLES,
        "model": {"factory": f"{__file__}:network_mean", "options": {"truth": truth.absolute()}},
        "reference.path": truth,
        "observations": hpcda.load_config(PLAIN).observations.model_dump(exclude_defaults=True),
    }
    da = hpcda.Assimilation(config, settings)
    alone = hpcda.Assimilation(config, {"filter.particles": 1})
    state, free, rows = da.start(), alone.start(), []
    for cycle in range(1, NETWORK_CYCLES + 1):
        (state, info), (free, unobserved) = da.step(state), alone.step(free, pd.DataFrame())
        misses = (run.analysis.mean("member") - da.reference(cycle) for run in (info, unobserved))
        rows.append([*map(_rms, misses), _rms(info.analysis.std("member", ddof=1))])
    ours, theirs, spread = np.log(rows).mean(axis=2).T
    return {
        "over free": float(np.exp(np.mean(ours - theirs))),
        "in the last quarter": float(np.exp(np.mean((ours - theirs)[-NETWORK_CYCLES // 4 :]))),
        "at worst after cycle 20": float(np.exp(np.max((ours - theirs)[20:]))),
        "spread / skill": float(np.exp(np.mean((spread - ours)[20:]))),
    }


def _rms(fields: xr.Dataset) -> np.ndarray:
    squares = (fields**2).weighted(np.cos(np.radians(fields.lat))).mean(["lat", "lon"])
    return np.sqrt(np.concatenate([np.ravel(square) for square in squares.values()]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join([*KNOWN, "network"]))
    parser.add_argument("--seeds", type=int, nargs="+", default=[20, 21, 22])
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    parser.add_argument("--out", type=Path, default=Path("runs/forecasters"))
    options, results = parser.parse_args(), {}
    if unknown := set(options.cases) - {*KNOWN, "network"}:
        parser.error(f"there is no case {unknown.pop()}")
    for case in options.cases or [*KNOWN, "network"]:
        run = partial(lorenz96, KNOWN[case]) if case in KNOWN else partial(network, options.out)
        rows = [run({"seed": seed} | parse_overrides(options.set)) for seed in options.seeds]
        results[case] = by_key = {key: [row[key] for row in rows] for key in rows[0]}
        cells = (f"{k} {np.mean(v):.3f} ({min(v):.3f}-{max(v):.3f})" for k, v in by_key.items())
        print(f"{case:<13}", *cells, sep="  ", flush=True)
    print(json.dumps(results))


if __name__ == "__main__":
    main()

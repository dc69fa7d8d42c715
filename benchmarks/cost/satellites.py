"""A whole cycle at 1° with a million observations from a file, nine tenths of them a sounder's.

python -m benchmarks.cost.satellites [--set observations.quality.reduce=none]

The model only adds noise, to 82 channels. The observations are spread over the 12 hours.
"""

import argparse
import json
import os
import resource
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import hpcda
from fixtures.air import ALOFT, LAYOUT, NOON, weather
from fixtures.campaigns import run_quietly
from hpcda.config.loading import parse_overrides
from hpcda.observations.instruments.sounder import CHANNELS

FINE = replace(LAYOUT, grid=hpcda.Grid.equiangular(1), atmospheric=(*ALOFT, "vertical_velocity"))
VIEWS, PROFILES, SONDES = 100_000, 400, 1540


def noisy() -> hpcda.Forecaster:
    usual = np.abs(FINE.stack(weather(1, FINE))[0].mean(axis=(0, 1))) + 1e-6

    def advance(particles: np.ndarray, time: np.datetime64, seeds: np.ndarray) -> np.ndarray:
        noise = [np.random.default_rng(seed).standard_normal(FINE.shape, "f4") for seed in seeds]
        return particles[:, -1] + 0.003 * usual * np.array(noise)

    aloft = {"levels": FINE.levels, "on_levels": FINE.atmospheric}
    return hpcda.Forecaster(advance, FINE.grid, FINE.variables, stddev=0.04 * usual, **aloft)


def write_inputs(folder: Path) -> None:
    rng, truth = np.random.default_rng(0), weather(3, FINE)

    def sites(count: int, each: dict[str, object]) -> pd.DataFrame:
        north, east, age, across = rng.random((4, count))
        time = NOON + (3600 * (24 - 11.99 * age)).astype("m8[s]")
        places = {"lat": np.degrees(np.arcsin(2 * north - 1)), "lon": 360 * east}
        views = {"zenith": 50 * across} if "sensor" in each else {}
        return pd.DataFrame({"time": time, **places, **views}).merge(pd.DataFrame(each), "cross")

    atms = {"variable": "brightness_temperature", "sensor": "atms", "channel": CHANNELS["atms"]}
    rows = [
        sites(VIEWS, atms),
        sites(PROFILES, {"variable": "refractivity", "height_level": 100.0 * np.arange(2, 202)}),
        sites(SONDES, {"variable": "temperature", "level": FINE.levels}),
    ]
    table = pd.concat(rows, ignore_index=True)
    table.assign(value=hpcda.predict_observations(truth, table)).to_parquet(folder / "y.parquet")
    truth.isel(time=slice(2)).to_netcdf(folder / "start.nc")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    overrides = parse_overrides(parser.parse_args().set)
    with tempfile.TemporaryDirectory() as name:
        os.environ["HPCDA_CACHE"], folder = name, Path(name)
        write_inputs(folder)
        config = {
            "cycles": 1,
            "model.factory": f"{__file__}:noisy",
            "initial.path": folder / "start.nc",
            "observations.files": [folder / "y.parquet"],
            **{"filter.particles": 8, "free.members": 0, "output.report": False},
        }
        start = time.process_time()
        run_quietly(hpcda.load_config(config, overrides), folder / "campaign")
        found = {"core_seconds": time.process_time() - start}
        found["peak_gb"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
        statuses = hpcda.read_feedback(folder / "campaign").status.value_counts()
    print(json.dumps(found | statuses[statuses > 0].to_dict()))


if __name__ == "__main__":
    main()

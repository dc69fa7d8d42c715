"""Observation files: a million reports, real stations' positions, and a real SYNOP file.

python benchmarks/stations.py [million] [positions] [synop] [--work DIR] [--set KEY=VALUE]...

DIR is that of reanalysis.py, whose model is trained first if it is not there. The campaigns go
in DIR/stations, and go on from what it holds. The real files are in $HPCDA_SHARED/data.
"""

import argparse
import json
import os
import resource
import tempfile
import time
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
import pyarrow as pa
import reanalysis
import xarray as xr
from pyarrow import csv

import hpcda
from hpcda.campaign.inputs.observing import Observing
from hpcda.campaign.run.screening import check_background, feedback_writer, predict
from hpcda.config.loading import parse_overrides
from hpcda.config.tables import Config
from hpcda.data.gridded import Frames
from hpcda.data.times import STEP
from hpcda.models.gencast import Scaling, stand_ins
from hpcda.observations.quality import Status
from hpcda.observations.readers import read_observations
from hpcda.parallel import Ensemble, World

SYNOP = reanalysis.SHARED / "data" / "observations" / "perf_synop.bufr"
SYNOP_TIME = np.datetime64("2018-11-02T12:00", "s")
PRESSURE = reanalysis.OBSERVED
SIZES = 250_000, 500_000, 1_000_000
PARTICLES = 4
WILD_EVERY = 1000
SETTINGS = {
    "observations.synthetic": [],
    "observations.quality.withhold": 0.1,
    "filter.method": "hybrid",
    "filter.particles": 8,
}


def write_table(path: Path, count: int) -> None:
    """Reports of a standard normal atmosphere, anywhere within 3 hours, and some wild ones."""
    random = np.random.default_rng(0)
    names = np.array(["temperature", "u_component_of_wind", "geopotential", "2m_temperature"])
    variable = random.integers(len(names), size=count)
    columns = {
        "time": SYNOP_TIME + random.integers(-10800, 10800, count).astype("timedelta64[s]"),
        "lat": np.degrees(np.arcsin(random.uniform(-1, 1, count))).round(3),
        "lon": random.uniform(-180, 180, count).round(3),
        "variable": pa.array(names).take(variable),
        "level": pa.array(random.integers(50, 1000, count), mask=variable == 3),
        "value": (random.normal(size=count) + 50 * (np.arange(count) % WILD_EVERY == 0)).round(3),
        "error": np.full(count, 0.5),
        "station": pa.array(random.integers(100_000, size=count)).cast(pa.string()),
    }
    csv.write_csv(pa.table(columns), path)


def time_one_cycle(folder: Path, count: int) -> dict[str, float]:
    """All that a cycle does with a file at 1°, but the model: random states stand in for it."""
    write_table(path := folder / f"{count}.csv", count)
    channels, world, random = stand_ins.channels(1), World(), np.random.default_rng(1)
    scaling = Scaling.of(channels, stand_ins.unit_statistics(), np.zeros(channels.static.shape))
    shape = (1, *channels.state.shape)
    ensemble = Ensemble.build(world, PARTICLES, shape, lambda _: random.normal(size=shape))
    observations = {"files": [str(path)], "quality": {"withhold": 0.1}}
    unread = {"model": {"checkpoint": "unread"}, "initial": {"path": "unread"}}
    config = Config.model_validate(unread | {"cycles": 1, "observations": observations})

    start, wall = time.process_time(), time.perf_counter()
    orography = np.zeros(channels.state.grid.shape)
    observing = Observing(
        config, scaling, orography, SYNOP_TIME - STEP, lambda _: np.zeros(shape), STEP, config.seed
    )
    observing.describe()
    read = time.process_time()
    table = observing.table(1)
    y = table.observed(table.unchecked())
    y, check = check_background(world, table, y, predict(y, ensemble.own).values())
    checked = time.process_time()
    feedback_writer(folder, 1, table, y, check, ensemble)()
    return {
        "read and screen, CPU s": read - start,
        "check and average, CPU s": checked - read,
        "feedback, CPU s": time.process_time() - checked,
        "all, CPU s per million": (time.process_time() - start) * 1e6 / count,
        "all, wall s": time.perf_counter() - wall,
        "peak memory, GiB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20,
        "wild": count // WILD_EVERY,
        "far from the forecast": int(np.sum(check.verdict == Status.FAR_FROM_FORECAST)),
    }


def million() -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder, patch.dict(os.environ, HPCDA_CACHE=folder):
        return {str(count): time_one_cycle(Path(folder), count) for count in SIZES}


def departures(feedback: pd.DataFrame) -> dict[str, Any]:
    """How many rows have each status, and their RMS distance from the ensemble's means in Pa."""
    results = {}
    for status, rows in feedback.groupby("status", observed=True):
        results[status] = {"rows": len(rows)}
        for estimate in ("forecast", "analysis"):
            rms = float(np.sqrt(((rows["value"] - rows[f"{estimate}_mean"]) ** 2).mean()))
            results[status][f"from the {estimate}"] = rms if np.isfinite(rms) else None
    return results


def positions(config: Path, out: Path, settings: dict[str, Any]) -> dict[str, Any]:
    """ERA5's pressure at 2.5°, at the SYNOP stations that report it, with 50 Pa of noise."""
    loaded = hpcda.load_config(config, settings)
    times = np.datetime64(loaded.initial.time, "s") + STEP * np.arange(1, loaded.cycles + 1)
    start = time.process_time()
    reports = read_observations(SYNOP)
    reading = {"rows": len(reports), "CPU s": time.process_time() - start}
    reports = reports[(reports["variable"] == PRESSURE) & reports["value"].notna()]
    stations = reports[["station", "lat", "lon"]].dropna().drop_duplicates()
    field = Frames.open(reanalysis.SERIES).fields[PRESSURE].sel(time=times).load()
    field = xr.concat([field, field.isel(lon=[0]).assign_coords(lon=[360.0])], "lon")
    lat, lon = (xr.Variable("site", axis) for axis in (stations["lat"], stations["lon"] % 360))
    truth = field.interp(lat=lat, lon=lon).transpose("time", "site").values
    table = pd.concat([stations.assign(time=when) for when in times]).assign(
        variable=PRESSURE,
        level=np.nan,
        value=np.random.default_rng(0).normal(truth, 50).ravel(),
        error=50.0,
    )
    table.to_parquet(out / "positions.parquet", index=False)
    files = {
        "observations.files": [out / "positions.parquet"],
        "observations.quality.representativeness.table": 2.0,  # as for SYNOP
    }
    folder = hpcda.run(config, out / "positions", files | settings)

    half = slice(loaded.cycles // 2, None)
    reference = hpcda.open_store(folder / "reference.zarr")[PRESSURE].sel(time=times[half])
    results = {SYNOP.name: reading, "stations": {"rows": len(stations)}}
    results |= departures(hpcda.read_feedback(folder, range(1, loaded.cycles + 1)[half]))
    for name in ("analysis", "free"):
        mean = hpcda.open_store(folder / f"{name}.zarr")[f"{PRESSURE}_mean"]
        error = (mean - reference).values[..., None]
        results[f"{name}.zarr"] = {"global RMSE": float(reanalysis.rmse(error)[0])}
    return results


def synop(config: Path, out: Path, settings: dict[str, Any]) -> dict[str, Any]:
    """One cycle. With no state of that date, the series' first day is given its dates."""
    with xr.open_dataset(config.parent / "series.nc") as series:
        start = series.isel(time=[0, 2]).assign_coords(time=SYNOP_TIME - STEP * np.array([2, 1]))
        start.drop_encoding().to_netcdf(out / "start.nc")
    chosen = {
        "cycles": 1,
        "initial": {"path": str((out / "start.nc").absolute())},
        "reference": {},
        "free.members": 0,
        "observations.files": [SYNOP],
    }
    return departures(hpcda.read_feedback(hpcda.run(config, out / "synop", settings | chosen)))


def main() -> None:
    parts = "million", "positions", "synop"
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)}; by default all")
    parser.add_argument("--work", type=Path, default=Path("runs/reanalysis"))
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"there is no part {unknown.pop()}")
    wanted, config = arguments.parts or parts, arguments.work / "reanalysis.toml"

    results = {"million": million()} if "million" in wanted else {}
    try:
        for part in (part for part in (positions, synop) if part.__name__ in wanted):
            if not config.exists():
                reanalysis.prepare(arguments.work)
            (out := arguments.work / "stations").mkdir(exist_ok=True)
            results[part.__name__] = part(config, out, SETTINGS | parse_overrides(arguments.set))
    except hpcda.HpcdaError as error:
        parser.exit(error.exit_status, f"{error}\n")
    for name, rows in results.items():
        table = pd.DataFrame(rows, dtype=float)
        shown = table if name == "million" else table.T
        print(f"\n{name}\n{shown.to_string(na_rep='-', float_format='{:.2f}'.format)}")
    print(json.dumps(results))


if __name__ == "__main__":
    main()

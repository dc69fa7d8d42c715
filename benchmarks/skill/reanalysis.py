"""Train a small GenCast on real ERA5 fields, and assimilate 15 held-out days.

python -m benchmarks.skill.reanalysis [--work DIR] [--series FILE.nc] [--set KEY=VALUE]...

Sea-level pressure is observed on a sparse grid; vorticity is not. Every stage goes on from what
DIR already holds.
"""

import argparse
import json
from pathlib import Path

import numpy as np
import tomli_w
import xarray as xr
from scipy.interpolate import RBFInterpolator

import hpcda
from fixtures.environment import SHARED
from hpcda.campaign.inputs import Inputs
from hpcda.config.loading import parse_overrides
from hpcda.data.grid import Grid, unit_vectors
from hpcda.data.gridded import Frames

SERIES = SHARED / "data" / "series" / "era5_msl_vo850_2p5deg_6h_20251201-20260228.nc"
GRID = Grid.equiangular(5)
SMOOTHING_DEGREES = 2.5
TRAINING_ENDS = "2026-02-08"  # the five days from here are for tuning
HELD_OUT_START = "2026-02-13T12:00"  # the later starting frame
TRAINING = {"steps": 3000, "width": 32, "weight_decay": 0.1, "shift": True, "until": TRAINING_ENDS}
OBSERVED = "mean_sea_level_pressure"
NETWORK = {"kind": "grid", "variables": [OBSERVED], "stride": 3, "error": 50.0}


def points(grid: Grid) -> np.ndarray:
    return unit_vectors(*np.radians(grid.nodes()))


def coarsen(series: Path, out: Path) -> None:
    """Average to the model's grid with a Gaussian kernel: the vorticity's finest scale is noise."""
    frames = Frames.open(series)
    kernel = np.exp((points(GRID) @ points(frames.grid).T - 1) / np.radians(SMOOTHING_DEGREES) ** 2)
    kernel *= np.repeat(frames.grid.area_weights(), len(frames.grid.lon))
    kernel /= kernel.sum(axis=1, keepdims=True)
    coarse = xr.Dataset(coords={"lat": list(GRID.lat), "lon": list(GRID.lon)})
    for name, field in frames.fields.data_vars.items():
        values = field.values.reshape(-1, frames.grid.size) @ kernel.T
        coarse[name] = field.dims, np.float32(values).reshape(*field.shape[:-2], *GRID.shape)
    coarse = coarse.assign_coords(time=frames.times, level=frames.fields.level.values)
    coarse.to_netcdf(unfinished := out.with_suffix(".partial"))
    unfinished.replace(out)


def prepare(work: Path, series: Path = SERIES) -> Path:
    """Make the coarse series, the model and a config in `work`. Returns the config's path."""
    work.mkdir(parents=True, exist_ok=True)
    if not (work / "series.nc").exists():
        coarsen(series, work / "series.nc")
    if not (work / "model" / "checkpoint.npz").exists():
        hpcda.train(work / "series.nc", work / "model", **TRAINING)
    base = hpcda.load_config("trusting").model_dump(exclude_none=True, exclude_unset=True)
    config = base | {
        "model": {"checkpoint": "model/checkpoint.npz"},
        "initial": {"time": HELD_OUT_START},
        "reference": {"path": "series.nc"},
        "observations": {"synthetic": [NETWORK]},
    }
    (work / "reanalysis.toml").write_text(tomli_w.dumps(config))
    return work / "reanalysis.toml"


def rmse(error: np.ndarray) -> np.ndarray:
    """Area-weighted, over all but the last axis of `(time, lat, lon, channel)`."""
    return np.sqrt(np.mean(GRID.area_weights()[:, None, None] * error**2, axis=(0, 1, 2)))


def interpolate(inputs: Inputs, cycle: int, climate: np.ndarray) -> np.ndarray:
    """A thin-plate spline on the sphere through the observations' departures from the climate."""
    observations = inputs.observed(cycle).observations
    (operator,) = observations.operator.operators
    departures = observations.values - np.asarray(observations.operator(climate))
    # Every longitude of a pole is the same point.
    places, place = np.unique(
        points(GRID)[operator.nodes].round(9) + 0.0, axis=0, return_inverse=True
    )
    averages = np.bincount(place, departures) / np.bincount(place)
    field = np.full_like(climate, np.nan)
    spline = RBFInterpolator(places, averages)(points(GRID)).reshape(GRID.shape)
    field[..., operator.channels] = climate[..., operator.channels] + spline[..., None]
    return field


def compare(folder: Path, work: Path) -> dict[str, dict[str, float | None]]:
    """Each estimate's RMSE over the second half of the campaign."""
    inputs = Inputs(hpcda.load_config(folder / "campaign.toml"))
    layout, count = inputs.layout, inputs.config.cycles
    cycles = np.arange(count // 2 + 1, count + 1)
    truth = np.stack([inputs.state(cycle) for cycle in cycles])
    series = Frames.open(work / "series.nc")
    past = series.times[series.times < inputs.time(-1)]
    climate = layout.stack(series.select(layout, past).mean("time"))

    def stored(store: str, statistic: str) -> np.ndarray:
        fields = hpcda.open_store(folder / store).sel(time=inputs.time(cycles))
        return layout.stack(xr.Dataset({v: fields[f"{v}_{statistic}"] for v in layout.variables}))

    columns = {
        "filter": rmse(stored("analysis.zarr", "mean") - truth),
        "free": rmse(stored("free.zarr", "mean") - truth),
        "climatology": rmse(climate - truth),
        "interpolation": rmse(np.stack([interpolate(inputs, c, climate) for c in cycles]) - truth),
        "filter spread": rmse(stored("analysis.zarr", "spread")),
    }
    return {
        name: {
            label: None if np.isnan(row[index]) else float(row[index])
            for label, row in columns.items()
        }
        for index, (name, _) in enumerate(layout.channels)
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--work", type=Path, default=Path("runs/reanalysis"))
    parser.add_argument("--series", type=Path, default=SERIES)
    parser.add_argument("--name", default="campaign", help="the campaign's folder, within DIR")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    arguments = parser.parse_args()
    try:
        config = prepare(arguments.work, arguments.series)
        folder = hpcda.run(config, arguments.work / arguments.name, parse_overrides(arguments.set))
    except hpcda.HpcdaError as error:
        parser.exit(error.exit_status, f"{error}\n")

    results = compare(folder, arguments.work)
    print("\nRMSE over the second half of the campaign")
    print(f"{'':<26}" + "".join(f"{label:>15}" for label in results[OBSERVED]))
    for name, row in results.items():
        cells = ("-" if value is None else f"{value:.3g}" for value in row.values())
        print(f"{name:<26}" + "".join(f"{cell:>15}" for cell in cells))
    print(json.dumps(results))


if __name__ == "__main__":
    main()

"""Made-up files in the official layout, for benchmarks and tests that have no official files."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import xarray as xr

from hpcda.data.times import STEP
from hpcda.locations import CHECKPOINTS, STATISTICS, TRAJECTORY
from hpcda.models.gencast import Channels, stand_ins
from hpcda.models.gencast.checkpoint import write_checkpoint
from hpcda.models.gencast.forcings import FORCINGS
from hpcda.models.gencast.settings import Architecture
from hpcda.models.gencast.statistics import KINDS, Statistics

NARROW = Architecture(width=8, blocks=1, heads=1, hops=1, feed_forward=8, mesh_size=1)
GRAVITY, GAS_CONSTANT, LAPSE_RATE = 9.80665, 287.053, 0.0065
# South, north, west and east in degrees, and the height in m.
CONTINENTS = (
    (-90, -70, 0, 360, 2300),
    (30, 70, 240, 285, 300),
    (-35, 5, 285, 315, 200),
    (40, 70, 5, 135, 200),
    (-30, 30, 10, 40, 400),
    (-35, -20, 115, 150, 200),
)


def fill_cache(
    folder: Path, degrees: float = 30, frames: int = 4, architecture: Architecture = NARROW
) -> None:
    """Write a stand-in for every official file, under its name in the cache `folder`.

    The checkpoints share random weights. The statistics and the trajectory have the Earth's
    magnitudes, so real fields and reports are plausible beside them. Like the official ones, the
    checkpoints describe their grid, so a config needs no `model.grid`.
    """
    channels, statistics = stand_ins.channels(degrees), earthly_statistics()
    checkpoint = replace(
        stand_ins.random_checkpoint(architecture, channels),
        description=f"Random weights at {degrees:g}deg resolution, with no skill.",
    )
    for name in ("params", "stats", "dataset"):
        (folder / "gencast" / name).mkdir(parents=True, exist_ok=True)
    for key in set(CHECKPOINTS.values()):
        write_checkpoint(folder / key, checkpoint)
    statistics.write(folder / STATISTICS)
    _write(folder / TRAJECTORY, *_earthly_fields(channels, statistics, frames))


def earthly_statistics() -> Statistics:
    """The standard atmosphere, with deviations of about the real size."""
    pressure = np.array(stand_ins.LEVELS, float)
    temperature = np.maximum(288.15 * (pressure / 1013.25) ** 0.190263, 216.65)
    above_tropopause = GAS_CONSTANT * 216.65 * np.log(np.maximum(226.32 / pressure, 1))
    geopotential = GRAVITY * (288.15 - temperature) / LAPSE_RATE + above_tropopause
    humidity = 3e-6 + 7e-3 * (pressure / 1000) ** 3.5 * np.minimum(pressure / 300, 1) ** 3

    def profile(stratosphere: float, jet: float, ground: float) -> np.ndarray:
        return np.interp(pressure, (50, 250, 1000), (stratosphere, jet, ground))

    # The mean, the deviation, and the deviation of a change over 12 hours.
    climate = {
        "geopotential": (geopotential, profile(5900, 5500, 1100), profile(300, 500, 300)),
        "specific_humidity": (humidity, humidity - 2.7e-6, (humidity - 2.7e-6) / 4),
        "temperature": (temperature, profile(10, 9, 17), profile(1.5, 2.3, 2.6)),
        "u_component_of_wind": (profile(6, 13, 0), profile(15, 18, 6), profile(3, 8, 3.5)),
        "v_component_of_wind": (profile(0, 0, 0), profile(7, 13, 5), profile(3.5, 10, 4)),
        "vertical_velocity": (profile(0, 0, 0), profile(0.01, 0.1, 0.2), profile(0.02, 0.15, 0.2)),
        "10m_u_component_of_wind": (0, 5.5, 3.3),
        "10m_v_component_of_wind": (0, 4.7, 3.7),
        "2m_temperature": (280, 21, 3.6),
        "mean_sea_level_pressure": (101_000, 1300, 430),
        "sea_surface_temperature": (287, 12, 0.12),
        "total_precipitation_12hr": (0.0012, 0.0034, 0.0036),
        "geopotential_at_surface": (3800, 8400, 1),
        "land_sea_mask": (0.34, 0.46, 1),
    } | dict.fromkeys(FORCINGS, (0, 0.71, 1))
    mean, deviation, change = (
        xr.Dataset(
            {
                name: ("level", row[column])
                if name in stand_ins.ATMOSPHERIC
                else float(row[column])
                for name, row in climate.items()
            },
            {"level": list(stand_ins.LEVELS)},
        )
        for column in range(3)
    )
    least = (mean - 4 * deviation).assign(sea_surface_temperature=269.5)
    tables = dict(zip(KINDS, (mean, deviation, change, least), strict=True))
    return Statistics(tables, "the earthly statistics")


def write_trajectory(path: Path, channels: Channels, frames: int) -> None:
    """Random frames for the unit statistics, with no sea temperature over land."""
    generator = np.random.default_rng(0)
    states = 0.3 * generator.standard_normal((1, frames, *channels.state.shape), np.float32)
    fields = channels.state.unstack(states.cumsum(axis=1), ("batch", "time"))
    static = channels.static.unstack(generator.random(channels.static.shape, np.float32))
    _write(path, fields, static)


def _earthly_fields(
    channels: Channels, statistics: Statistics, frames: int
) -> tuple[xr.Dataset, xr.Dataset]:
    """Warm tropics, boxes for continents, and weather that changes as the statistics say."""
    layout, generator = channels.state, np.random.default_rng(0)
    mean, deviation, change = (statistics.values(kind, layout.channels) for kind in KINDS[:3])
    lat, lon = (axis.reshape(layout.grid.shape) for axis in layout.grid.nodes())
    calm = [name.endswith(("wind", "velocity", "pressure", "12hr")) for name, _ in layout.channels]
    contrast = np.where(calm, 0.3, 1) * deviation * np.cos(np.radians(2 * lat))[..., None]
    states = generator.standard_normal((1, frames, *layout.shape), np.float32)
    states[:, :, [0, -1]] = states[:, :, [0, -1], :1]  # a pole is one place, with one value
    states *= change / np.sqrt(2)
    states += mean + contrast
    fields = layout.unstack(states, ("batch", "time"))
    for name in ("specific_humidity", "total_precipitation_12hr"):
        fields[name] = abs(fields[name])

    height = np.zeros(layout.grid.shape, np.float32)
    for south, north, west, east, metres in CONTINENTS:
        height[(south <= lat) & (lat <= north) & (west <= lon) & (lon <= east)] = metres
    static = np.stack([GRAVITY * height, height > 0], axis=-1, dtype=np.float32)
    return fields, channels.static.unstack(static)


def _write(path: Path, fields: xr.Dataset, static: xr.Dataset) -> None:
    """In the layout of DeepMind's examples, from 2019-03-29."""
    fields["sea_surface_temperature"] = fields.sea_surface_temperature.where(
        static.land_sea_mask < 0.7
    )
    offsets = (STEP * np.arange(fields.sizes["time"])).astype("timedelta64[ns]")
    dates = ("batch", "time"), (np.datetime64("2019-03-29") + offsets)[None]
    fields.assign(static.data_vars).assign_coords(time=offsets, datetime=dates).to_netcdf(path)

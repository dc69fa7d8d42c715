"""Gridded files, opened lazily and given one shape."""

from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np
import xarray as xr

from hpcda.data.grid import Grid
from hpcda.data.layout import Layout
from hpcda.data.times import show
from hpcda.data.variables import VARIABLES
from hpcda.errors import InputError

MAX_LONGITUDES = 3600

_NAMES = {
    "latitude": "lat",
    "longitude": "lon",
    "pressure_level": "level",
    "valid_time": "time",
    **{short: name for name, variable in VARIABLES.items() for short in variable.short_names},
}
_DIMENSIONS = {"time", "level", "lat", "lon"}


@dataclass(frozen=True)
class Frames:
    """A series with ERA5's long names on `(time, level, lat, lon)`, each ascending."""

    fields: xr.Dataset
    source: str

    @classmethod
    def open(cls, path: Path) -> Self:
        """Open a NetCDF file or a Zarr store, in DeepMind's layout or the Climate Data Store's."""
        if not path.exists():
            raise InputError(f"{path} does not exist. Give the path of a NetCDF or Zarr file.")
        try:
            fields = xr.open_dataset(path, engine=_engine(path), decode_timedelta=True, cache=False)
        except (OSError, ValueError, KeyError, TypeError, IndexError) as error:
            raise InputError(
                f"{path} is not a whole NetCDF file or Zarr store ({error}). Copy it again."
            ) from error
        frames = cls(_standardise(fields, str(path)), str(path))
        frames._check_grid()
        return frames

    @property
    def grid(self) -> Grid:
        return Grid.of(self.fields.lat, self.fields.lon)

    @property
    def times(self) -> np.ndarray:
        return self.fields.time.values

    def require(self, changing: Layout, *static: Layout, times: np.ndarray) -> None:
        """Refuse, with one list of all that is missing, unless these fields and times are here."""
        fields, missing = self.fields, []
        for layout in (changing, *static):
            for name in layout.variables:
                if name not in fields:
                    missing.append(name)
                elif extra := set(fields[name].dims) - _DIMENSIONS:
                    missing.append(f"{name} for a single {extra.pop()}")
                elif layout is changing and "time" not in fields[name].dims:
                    missing.append(f"{name} with a time axis")
                elif (name in layout.atmospheric) != ("level" in fields[name].dims):
                    kind = "on pressure levels" if name in layout.atmospheric else "without levels"
                    missing.append(f"{name} {kind}")
            if layout.atmospheric and "level" in fields.dims:
                missing += [f"{level} hPa" for level in np.setdiff1d(layout.levels, fields.level)]
        if len(absent := times[~np.isin(times, self.times)]):
            others = f" and {len(absent) - 1} more" if len(absent) > 1 else ""
            span = f"{show(self.times[0])} to {show(self.times[-1])}"
            missing.append(f"the frame of {show(absent[0])}{others} (it runs from {span})")
        if missing:
            raise InputError(
                f"{self.source} lacks {', '.join(missing)}. "
                "Use data with the model's variables and levels, every 12 hours."
            )

    def select(self, layout: Layout, times: np.ndarray) -> xr.Dataset:
        """The layout's fields at these times, still lazy."""
        fields = self.fields[list(layout.variables)]
        if layout.atmospheric:
            fields = fields.sel(level=list(layout.levels))
        return fields.sel(time=times) if "time" in fields.dims else fields

    def read(self, fields: xr.Dataset) -> xr.Dataset:
        """Load some of these frames' fields."""
        try:
            return fields.compute()
        except (OSError, RuntimeError, ValueError) as error:
            raise InputError(f"{self.source} is damaged ({error}). Copy it again.") from error

    def static(self, layout: Layout) -> np.ndarray:
        """Fields that do not change, `(lat, lon, channel)`."""
        if not layout.variables:
            return np.empty(layout.shape, np.float32)
        fields = self.fields[list(layout.variables)].isel(time=0, missing_dims="ignore")
        values = layout.stack(self.read(fields))
        if not np.isfinite(values).all():
            raise InputError(f"The static fields of {self.source} have gaps. Fill them.")
        return values

    def _check_grid(self) -> None:
        lat, lon = np.array(self.grid.lat), np.array(self.grid.lon)
        if len(lon) > MAX_LONGITUDES:
            raise InputError(
                f"{self.source} has {len(lon)} longitudes; the limit is {MAX_LONGITUDES}. "
                "Use a coarser grid."
            )
        step = 360 / len(lon)
        around = np.allclose(np.diff(lon), step, atol=1e-3)
        across = len(lon) in (2 * len(lat), 2 * len(lat) - 2) and min(-lat[0], lat[-1]) > 90 - step
        if not (around and across):
            raise InputError(
                f"{self.source} is not a global grid of even spacing: it has {len(lat)} latitudes "
                f"from {lat[0]:g} to {lat[-1]:g} and {len(lon)} longitudes from {lon[0]:g} to "
                f"{lon[-1]:g}. Use a global equiangular or Gaussian grid."
            )


def _engine(path: Path) -> str:
    if path.is_dir():
        return "zarr"
    with path.open("rb") as file:
        # The netCDF library reads zeros past the end of a classic file that was cut short.
        return "scipy" if file.read(4) in (b"CDF\x01", b"CDF\x02") else "netcdf4"


def _standardise(fields: xr.Dataset, source: str) -> xr.Dataset:
    if fields.sizes.get("batch") == 1:
        fields = fields.squeeze("batch", drop=True)
    if "datetime" in fields.coords and fields.datetime.dims == ("time",):
        fields = fields.assign_coords(time=fields.datetime.values)
    fields = fields.rename(
        {old: new for old, new in _NAMES.items() if old in fields and new not in fields}
    )
    for name in ("time", "lat", "lon"):
        if name not in fields.indexes or not fields.sizes[name]:
            raise InputError(f"{source} has no {name} axis. Use a series of gridded frames.")
    if not np.issubdtype(fields.time.dtype, np.datetime64):
        raise InputError(f"{source} has no dates on its time axis. Give it CF time units.")

    fields = fields.reset_coords(drop=True).assign_coords(lon=fields.lon.values % 360)
    gridded = [str(name) for name in fields.data_vars if {"lat", "lon"} <= set(fields[name].dims)]
    fields = fields.drop_vars(set(fields.data_vars) - set(gridded))
    if "level" in fields.dims and not ((fields.level > 0) & (fields.level <= 1100)).all():
        raise InputError(f"{source} has the levels {fields.level.values}. Give them in hPa.")
    for name in _DIMENSIONS & set(fields.indexes):
        if not fields.indexes[name].is_unique:
            raise InputError(f"{source} repeats a value of {name}. Drop the duplicates.")
        if not fields.indexes[name].is_monotonic_increasing:
            fields = fields.sortby(name)
    return fields

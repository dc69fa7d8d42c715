"""The public Zarr stores of ERA5, and GenCast's variables in them."""

import numpy as np
import xarray as xr

from hpcda.data.grid import Grid
from hpcda.data.gridded import Frames
from hpcda.data.gridded.pieces import PRECIPITATION, STATIC
from hpcda.data.gridded.regridding import contains, describe
from hpcda.data.layout import Layout
from hpcda.data.times import show
from hpcda.downloads.remote import open_remote
from hpcda.downloads.series import ATMOSPHERIC, LEVELS, SURFACE
from hpcda.errors import InputError, RunError, suggest

# In the order of preference: a frame of the first is a third of the bytes.
STORES = {
    "weatherbench2": (
        "weatherbench2/datasets/era5/1959-2023_01_10-wb13-6h-1440x721_with_derived_variables.zarr"
    ),
    "arco": "gcp-public-data-arco-era5/ar/full_37-1h-0p25deg-chunk-1.zarr-v3",
}

_ACCUMULATIONS = (PRECIPITATION, "total_precipitation_6hr", "total_precipitation")


class Archive:
    """A store's frames on the points of `grid`. Making it reads only the axes."""

    def __init__(self, url: str, grid: Grid) -> None:
        self.url = url
        self.layout = Layout(grid, (*SURFACE, PRECIPITATION), ATMOSPHERIC, LEVELS)
        self.static_layout = Layout(grid, STATIC, (), ())
        dataset = open_remote(url)
        # ARCO's time axis runs for decades before and after its data.
        first, self.final_until, last = (
            _day(dataset, f"valid_time_{name}", hour)
            for name, hour in (("start", 0), ("stop", 23), ("stop_era5t", 23))
        )
        if first is not None:
            ends = [end for end in (self.final_until, last) if end is not None]
            dataset = dataset.sel(time=slice(first, max(ends, default=None)))

        def only(*names: str) -> xr.Dataset:
            return dataset[[name for name in names if name in dataset]]

        rain = [name for name in _ACCUMULATIONS if name in dataset][:1]
        changing = only(*ATMOSPHERIC, *SURFACE, *rain)
        if not contains(own := Frames.of(changing, url).grid, grid):
            raise InputError(
                f"{url} has {describe(own)}, which lack some points of a {grid.lon[1]:g}° grid. "
                f"Set --degrees to a multiple of {own.lon[1] - own.lon[0]:g}."
            )
        # Apart, or the land mask would be fetched again with every frame of sea temperature.
        self._changing = Frames.of(changing, url, grid=grid)
        self._static = Frames.of(only(*STATIC, *ATMOSPHERIC), url, grid=grid)

    def missing(self, times: np.ndarray) -> list[str]:
        static = self._static.missing(self.layout.only(()), self.static_layout, times=times[:0])
        return self._changing.missing(self.layout, times=times) + static

    def static(self, time: np.datetime64) -> np.ndarray:
        return self._static.static(self.static_layout, time)

    def state(self, time: np.datetime64) -> np.ndarray:
        fields = self._changing.select(self.layout, np.array([time])).compute()
        for name, field in fields.items():
            gaps = np.isnan(field.values)
            if gaps.all() if name == "sea_surface_temperature" else gaps.any():
                raise RunError(
                    f"{self.url} has a gap in {name} at {show(time)}. "
                    "Choose other dates, or another --source."
                )
        return self.layout.stack(fields)[0]


def find_archive(source: str | None, server: str, grid: Grid, times: np.ndarray) -> Archive:
    """The first store that has these frames, of the one named or else of all."""
    if source is None or source in STORES:
        urls = [f"{server}/{path}" for name, path in STORES.items() if source in (None, name)]
    elif source.startswith(("gs://", "http://", "https://")):
        urls = [source.replace("gs://", f"{server}/", 1).rstrip("/")]
    else:
        raise InputError(f"There is no source called {source!r}. {suggest(source, STORES)}")
    refusals, fix = [], "Choose another --source."
    for url in urls:
        archive = Archive(url, grid)
        if not (missing := archive.missing(times)):
            return archive
        refusals.append(f"{url} lacks {', '.join(missing)}.")
        if not archive.missing(times[:0]):
            fix = "Choose another --start, --cycles or --source."
    raise InputError("\n".join([*refusals, fix]))


def _day(dataset: xr.Dataset, attribute: str, hour: int) -> np.datetime64 | None:
    if attribute not in dataset.attrs:
        return None
    return np.datetime64(str(dataset.attrs[attribute])[:10]) + np.timedelta64(hour, "h")

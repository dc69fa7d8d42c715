"""A downloaded series of GenCast's variables: frames kept as they come, then one NetCDF file."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import netCDF4
import numpy as np
from pydantic import Field, StrictInt

from hpcda.data.grid import Grid
from hpcda.data.layout import Layout
from hpcda.data.times import STEP, minutes, show
from hpcda.downloads.transfer import claimed, writing
from hpcda.errors import InputError
from hpcda.progress import Progress
from hpcda.validation import Date, Table

FORMAT_VERSION = 1
MAX_CYCLES = 10_000

LEVELS = (50, 100, 150, 200, 250, 300, 400, 500, 600, 700, 850, 925, 1000)
ATMOSPHERIC = (
    *("geopotential", "specific_humidity", "temperature"),
    *("u_component_of_wind", "v_component_of_wind", "vertical_velocity"),
)
SURFACE = (
    *("10m_u_component_of_wind", "10m_v_component_of_wind", "2m_temperature"),
    *("mean_sea_level_pressure", "sea_surface_temperature"),
)


class Request(Table):
    start: Date | None
    cycles: StrictInt = Field(ge=0, le=MAX_CYCLES)
    degrees: float = Field(ge=0.1, le=90)


def frame_times(start: np.datetime64, cycles: int) -> np.ndarray:
    """From 12 hours before the start to the last cycle."""
    return start + STEP * np.arange(-1, cycles + 1)


def grid_of(degrees: float) -> Grid:
    grid = Grid.equiangular(degrees)
    if not np.isclose(grid.lon[1], degrees):
        raise InputError(f"degrees is {degrees:g}, which does not divide 180. Choose one like 1.")
    return grid


def refuse_existing(out: Path) -> None:
    if out.exists():
        raise InputError(f"{out} exists. Delete it, or choose another --out.")


@dataclass(frozen=True)
class Series:
    """`state` fetches a frame of `layout`, and `static` the fields that are kept only once.

    `name` starts the names of the working files. A kept frame is used again for the same `source`.
    """

    name: str
    source: str
    attributes: dict[str, str]
    layout: Layout
    state: Callable[[np.datetime64], np.ndarray]
    static: tuple[Layout, Callable[[np.datetime64], np.ndarray]] | None = None

    def write(self, times: np.ndarray, out: Path, visible: bool = True) -> Path:
        """Finished frames wait in `<out>.part`, so a second call goes on from them."""
        folder = out.with_name(f"{out.name}.part")
        joined = folder / f"{self.name}-joined.nc"
        with writing(out):
            folder.mkdir(parents=True, exist_ok=True)
            with claimed(folder / f"{self.name}-lock"):
                self._join(times, *self._fetch(times, folder, visible), joined)
                joined.replace(out)
                for path in folder.glob(f"{self.name}-*"):
                    path.unlink()
        with suppress(OSError):  # it may hold files of the user's
            folder.rmdir()
        return out

    def _fetch(self, times: np.ndarray, folder: Path, visible: bool) -> tuple[Path, list[Path]]:
        """A file for the static fields, and one per frame. Only the absent ones are downloaded."""
        identity = f"{FORMAT_VERSION} {self.source} {self.layout.shape}"
        prefix = f"{self.name}-{hashlib.sha256(identity.encode()).hexdigest()[:16]}"
        static, draft = folder / f"{prefix}-static.npy", folder / f"{self.name}-draft.npy"
        states = {time: folder / f"{prefix}-{minutes(time)}.npy" for time in times}

        def keep(path: Path, values: np.ndarray) -> None:
            np.save(draft, values)
            draft.replace(path)

        if self.static and not static.exists():
            keep(static, self.static[1](times[0]))
        absent = [time for time, path in states.items() if not path.exists()]
        with Progress(len(times), "frame", len(times) - len(absent), visible) as progress:
            for time in absent:
                keep(states[time], self.state(time))
                progress.advance()
                progress.report(f"Got {show(time)}")
        return static, list(states.values())

    def _join(self, times: np.ndarray, static: Path, states: list[Path], out: Path) -> None:
        """With one frame in memory at a time."""
        first = self.layout.unstack(np.load(states[0])[None], ["time"])
        if self.static:
            first = first.assign(self.static[0].unstack(np.load(static)).data_vars)
        first["time"] = "time", minutes(times[:1]), {"units": "minutes since 1970-01-01"}
        first.attrs = {"source": self.source, **self.attributes, "hpcda_format": FORMAT_VERSION}
        try:
            first.to_netcdf(out, engine="netcdf4", unlimited_dims=["time"])
            with netCDF4.Dataset(out, "a") as file:
                for row in range(1, len(times)):
                    file["time"][row] = minutes(times[row])
                    for name, field in self.layout.unstack(np.load(states[row])).items():
                        file[str(name)][row] = field.values
        except RuntimeError as error:  # as the netCDF library reports a full disk
            raise OSError(str(error)) from error

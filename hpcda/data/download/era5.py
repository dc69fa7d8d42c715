"""A campaign's frames, cut from a public store of ERA5."""

import hashlib
from contextlib import suppress
from datetime import datetime
from pathlib import Path

import netCDF4
import numpy as np
from pydantic import Field, StrictInt

from hpcda.data.download.archives import Archive, find_archive
from hpcda.data.download.transfer import claimed, server_address, writing
from hpcda.data.grid import Grid
from hpcda.data.times import STEP, minutes, show
from hpcda.errors import InputError
from hpcda.progress import Progress
from hpcda.validation import Date, Table, validate

FORMAT_VERSION = 1
MAX_CYCLES = 10_000
CREDIT = "Contains modified Copernicus Climate Change Service information (ERA5), under CC BY 4.0."


class _Request(Table):
    start: Date
    cycles: StrictInt = Field(ge=0, le=MAX_CYCLES)
    degrees: float = Field(ge=0.1, le=90)


def download_era5(
    out: str | Path,
    *,
    start: str | datetime,
    cycles: int,
    degrees: float = 1.0,
    source: str | None = None,
    server: str | None = None,
) -> Path:
    """Write GenCast's variables, from 12 hours before `start` to `cycles` frames after it.

    `source` is `weatherbench2`, `arco` or a store's address; by default, the first of those two
    that has the dates. Finished frames wait in `<out>.part`, so a second call goes on from them.
    """
    given = {"start": start, "cycles": cycles, "degrees": degrees}
    request, out = validate(_Request, given, "the request for ERA5"), Path(out)
    grid = Grid.equiangular(request.degrees)
    if not np.isclose(grid.lon[1], request.degrees):
        raise InputError(f"degrees is {degrees:g}, which does not divide 180. Choose one like 1.")
    if out.exists():
        raise InputError(f"{out} exists. Delete it, or choose another --out.")
    times = np.datetime64(request.start, "s") + STEP * np.arange(-1, request.cycles + 1)
    archive = find_archive(source, server_address(server), grid, times)

    print(f"Cutting {len(times)} frames from {archive.url}\n{CREDIT}", flush=True)
    if archive.final_until is not None and times[-1] > archive.final_until:
        print(f"Frames after {show(archive.final_until)} are ERA5T, which may yet be revised.")
    folder = out.with_name(f"{out.name}.part")
    with writing(out):
        folder.mkdir(parents=True, exist_ok=True)
        with claimed(folder / "era5-lock"):
            static, *states = _fetch(archive, times, folder)
            _join(archive, times, static, states, folder / "era5-joined.nc")
            (folder / "era5-joined.nc").replace(out)
            for path in folder.glob("era5-*"):
                path.unlink()
    with suppress(OSError):  # it may hold files of the user's
        folder.rmdir()
    return out


def _fetch(archive: Archive, times: np.ndarray, folder: Path) -> list[Path]:
    """A file for the static fields, then one per frame. Only the absent ones are downloaded."""
    identity = f"{FORMAT_VERSION} {archive.url} {archive.layout.shape}"
    prefix = f"era5-{hashlib.sha256(identity.encode()).hexdigest()[:16]}"
    static = folder / f"{prefix}-static.npy"
    states = {time: folder / f"{prefix}-{minutes(time)}.npy" for time in times}

    def keep(path: Path, values: np.ndarray) -> None:
        np.save(folder / "era5-draft.npy", values)
        (folder / "era5-draft.npy").replace(path)

    if not static.exists():
        keep(static, archive.static(times[0]))
    absent = [time for time, path in states.items() if not path.exists()]
    with Progress(len(times), "frame", len(times) - len(absent)) as progress:
        for time in absent:
            keep(states[time], archive.state(time))
            progress.advance()
            progress.report(f"Got {show(time)}")
    return [static, *states.values()]


def _join(archive: Archive, times: np.ndarray, static: Path, states: list[Path], out: Path) -> None:
    """With one frame in memory at a time."""
    first = archive.layout.unstack(np.load(states[0])[None], ["time"])
    first = first.assign(archive.static_layout.unstack(np.load(static)).data_vars)
    first["time"] = "time", minutes(times[:1]), {"units": "minutes since 1970-01-01"}
    first.attrs = {"source": archive.url, "license": CREDIT, "hpcda_format": FORMAT_VERSION}
    try:
        first.to_netcdf(out, engine="netcdf4", unlimited_dims=["time"])
        with netCDF4.Dataset(out, "a") as file:
            for row in range(1, len(times)):
                file["time"][row] = minutes(times[row])
                for name, field in archive.layout.unstack(np.load(states[row])).items():
                    file[str(name)][row] = field.values
    except RuntimeError as error:  # as the netCDF library reports a full disk
        raise OSError(str(error)) from error

"""A campaign's frames, cut from a public store of ERA5."""

from datetime import datetime
from pathlib import Path

import numpy as np

from hpcda.data.times import show
from hpcda.downloads.archives import find_archive
from hpcda.downloads.series import Request, Series, frame_times, grid_of, refuse_existing
from hpcda.downloads.transfer import server_address
from hpcda.validation import Date, validate

CREDIT = "Contains modified Copernicus Climate Change Service information (ERA5), under CC BY 4.0."


class _Request(Request):
    start: Date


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
    grid = grid_of(request.degrees)
    refuse_existing(out)
    times = frame_times(np.datetime64(request.start, "s"), request.cycles)
    archive = find_archive(source, server_address(server), grid, times)

    print(f"Cutting {len(times)} frames from {archive.url}\n{CREDIT}", flush=True)
    if archive.final_until is not None and times[-1] > archive.final_until:
        print(f"Frames after {show(archive.final_until)} are ERA5T, which may yet be revised.")
    static = archive.static_layout, archive.static
    series = Series("era5", archive.url, {"license": CREDIT}, archive.layout, archive.state, static)
    return series.write(times, out)

"""Archive a tiny campaign that has dropped its first cycles, so that its stores have format 2.

python -m tests.formats.make_dropped tests/formats/v2-dropped.tar.xz
"""

import contextlib
import sys
import tarfile
import tempfile
from pathlib import Path

import xarray as xr

import hpcda
from fixtures.ring import RING
from hpcda.store.dropping import drop_old_cycles
from tests.formats.make_sample import anonymous

SETTINGS = RING | {"cycles": 4, "output.every": 2, "output.report": False}


def main(archive):
    with tempfile.TemporaryDirectory() as work, contextlib.chdir(work):
        folder = hpcda.run("lorenz96", "campaign", SETTINGS)
        xr.open_zarr(folder / "analysis.zarr").drop_encoding().to_netcdf("whole.nc")
        drop_old_cycles(folder, 2)
        with tarfile.open(archive, "w:xz") as tar:
            tar.add(".", filter=anonymous)


if __name__ == "__main__":
    main(Path(sys.argv[1]).absolute())

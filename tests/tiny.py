"""A campaign that is as cheap as one can be, and ways to compare two."""

import numpy as np
import tomli_w
import xarray as xr

from benchmarks import official
from hpcda.data.grid import Grid
from hpcda.models.gencast import Channels, stand_ins
from hpcda.models.gencast.checkpoint import write_checkpoint
from hpcda.models.gencast.settings import Architecture, Task

FIELDS = ("sea_surface_temperature", "temperature", "u_component_of_wind")
TASK = Task(FIELDS + stand_ins.STATIC, (*FIELDS, "total_precipitation_12hr"), (), (500, 850))
NETWORK = Architecture(width=8, blocks=1, heads=1, hops=1, feed_forward=8, mesh_size=1)
CONFIG = {
    "cycles": 3,
    "model": {"checkpoint": "checkpoint.npz"},
    "reference": {"path": "trajectory.nc"},
    "observations": {"synthetic": [{"variables": ["temperature"], "stride": 2, "error": 0.1}]},
    "filter": {"method": "auxiliary", "particles": 7, "n_eff": [2, 3]},
    "sampler": {"preset": "paper", "steps": 3, "sigma_max": 5.0, "sigma_min": 0.1}
    | {"corrections": 0, "solver": "cg"},
    "output": {"report": False},
}


def write_inputs(folder, frames=8):
    """Write a random model at 30°, a trajectory and a config. Returns the config's path."""
    statistics = stand_ins.unit_statistics()
    channels = Channels.of(TASK, statistics, Grid.equiangular(30))
    statistics.write(folder)
    write_checkpoint(folder / "checkpoint.npz", stand_ins.random_checkpoint(NETWORK, channels))
    official.write_trajectory(folder / "trajectory.nc", channels, frames)
    (folder / "tiny.toml").write_text(tomli_w.dumps(CONFIG))
    return folder / "tiny.toml"


def assert_same_campaign(folder, expected, tolerance=1e-4):
    """The same ancestors, and the same fields to `tolerance` of each one's standard deviation."""
    for name in ("analysis.zarr", "free.zarr"):
        ours, theirs = (xr.open_zarr(path / name, chunks=None) for path in (folder, expected))
        xr.testing.assert_equal(ours.ancestor, theirs.ancestor)
        for key, field in theirs.data_vars.items():
            if "lat" in field.dims:
                limit = tolerance * float(field.std())
                np.testing.assert_allclose(ours[key], field, rtol=0, atol=limit, err_msg=key)

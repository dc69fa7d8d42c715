"""A short campaign on a small Lorenz-96."""

import json

import xarray as xr

RING = {
    "cycles": 8,
    "model.options.size": 12,
    "model.batch": 6,
    "filter.particles": 6,
    "filter.n_eff_share": [0.5, 0.7],
    "observations.synthetic.0.stride": 1,
    "observations.synthetic.0.error": 0.2,
}
QUIET_RING = RING | {"output.report": False}  # the figures cost more than the campaign


def settings(overrides):
    return [f"--set={key}={json.dumps(value)}" for key, value in overrides.items()]


def states(folder, name="analysis"):
    """`(time, [member], 1, size, 1)`."""
    return xr.open_zarr(folder / f"{name}.zarr", chunks=None).state.values[..., None]

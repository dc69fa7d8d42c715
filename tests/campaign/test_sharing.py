"""What makes the default filter scale changes no result."""

import numpy as np
import pytest
import xarray as xr

import hpcda
from hpcda.filtering import algebra
from hpcda.filtering.compiled_algebra import CompiledAlgebra


@pytest.mark.same_programs
def test_the_update_on_a_device_is_the_hosts(tmp_path, monkeypatch):
    small = {"cycles": 6, "free.members": 0, "output.report": False, "filter.particles": 8}
    small |= {"model.options.noise": 0.02, "filter.inflation": 1.05, "filter.relaxation": 0.2}
    truth = hpcda.run("lorenz96", tmp_path / "truth", small | {"model.options.noise": 1.0})
    small["reference.path"] = str(truth / "reference.zarr")
    host = xr.open_zarr(hpcda.run("lorenz96", tmp_path / "host", small) / "analysis.zarr")
    assert host.error_large[-1] + host.error_medium[-1] + host.error_small[-1] > 0

    monkeypatch.setattr(algebra, "_chosen", device := CompiledAlgebra())
    found = xr.open_zarr(hpcda.run("lorenz96", tmp_path / "device", small) / "analysis.zarr")
    assert device.programs
    np.testing.assert_allclose(found.state, host.state, atol=1e-2)

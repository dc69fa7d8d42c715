"""What each released format stored still opens, whole, and still goes on."""

import tarfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import hpcda
from tests.formats.make_sample import STORES, TRAINING


@pytest.fixture(params=["v1"])
def sample(request, tmp_path, monkeypatch):
    with tarfile.open(Path(__file__).with_name(f"{request.param}.tar.xz")) as tar:
        tar.extraction_filter = getattr(tarfile, "data_filter", None)  # from Python 3.11.4
        tar.extractall(tmp_path)
    monkeypatch.setenv("HPCDA_CACHE", str(tmp_path))
    return tmp_path


def test_a_campaign_opens_and_is_extended(sample):
    def assert_stored_cycles_are_whole():
        for name in STORES:
            expected = xr.load_dataset(sample / f"{name}.nc", decode_timedelta=False)
            stored = hpcda.open_store(sample / "campaign" / f"{name}.zarr")
            xr.testing.assert_equal(stored[list(expected)].sel(time=expected.time), expected)

    assert_stored_cycles_are_whole()
    folder = hpcda.run(sample / "config.toml", sample / "campaign", {"cycles": 3})
    assert_stored_cycles_are_whole()
    assert np.isfinite(xr.open_zarr(folder / "analysis.zarr").temperature[2]).all()


def test_a_training_state_gives_its_checkpoint_again(sample):
    expected = dict(np.load(sample / "model" / "checkpoint.npz"))
    (sample / "model" / "checkpoint.npz").unlink()
    written = np.load(hpcda.train(sample / "trajectory.nc", sample / "model", **TRAINING))
    for key in filter(lambda key: key.startswith("params:"), expected):
        np.testing.assert_array_equal(written[key], expected[key])

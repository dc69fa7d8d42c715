"""Inputs that do not fit get one error, with status 2, before the folder is made."""

import shutil

import numpy as np
import pytest
import xarray as xr

import hpcda
from hpcda.campaign.inputs import Inputs
from hpcda.cli import main


@pytest.fixture
def refusal(tiny_config, tmp_path, capsys):
    def run(*assignments):
        settings = [word for assignment in assignments for word in ("--set", assignment)]
        assert main(["run", str(tiny_config), "--out", str(tmp_path / "out"), *settings]) == 2
        assert not (tmp_path / "out").exists()
        return capsys.readouterr().err

    return run


@pytest.fixture
def trajectory(tiny_config):
    return xr.load_dataset(tiny_config.parent / "trajectory.nc", decode_timedelta=True)


@pytest.mark.parametrize(
    ("assignment", "message"),
    [
        ("model.checkpoint=absent.npz", "absent.npz does not exist"),
        ("model.statistics=absent", "mean_by_level.nc does not exist"),
        ("reference.path=absent.nc", "reference.path: "),
        ("initial.path=builtin:demo/checkpoint.npz", "not a whole NetCDF file"),
        ("initial.path=builtin:demo/truth.nc", "lacks sea_surface_temperature, geopotential_at"),
        ("model.statistics=builtin:demo", "has no sea_surface_temperature"),
        ("initial.time=2019-03-29T06:00", "lacks the frame of 2019-03-28 18:00 and 1 more"),
        ("cycles=7", "Set cycles to 6 or fewer"),
        ('observations.synthetic.0.variables=["temperatur"]', "Did you mean 'temperature'"),
        ("observations.synthetic.0.levels=[300]", "Choose from [500, 850]"),
        ('output.variables=["wind"]', "output.variables has 'wind'"),
    ],
)
def test_bad_setting(refusal, assignment, message):
    assert message in refusal(assignment)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x.assign(temperature=x.temperature + 273), "Check its units"),
        (lambda x: x.assign(temperature=x.temperature.where(x.lat < 80)), "has missing values"),
        (lambda x: x.assign(land_sea_mask=100 * x.land_sea_mask), "land_sea_mask of"),
        (lambda x: x.where(x.time < x.time[0]), "have gaps"),
        (lambda x: x.assign(temperature=x.temperature.isel(time=0, drop=True)), "a time axis"),
        (lambda x: x.assign(temperature=x.temperature.expand_dims(run=2)), "a single run"),
        (lambda x: x.assign_coords(level=100 * x.level), "Give them in hPa"),
        (lambda x: x.isel(lon=slice(5)), "not a global grid"),
        (lambda x: x.sel(level=[500]), "lacks 850 hPa"),
        (lambda x: x.isel(time=slice(0, None, 2)), "lacks the frame of 2019-03-29 12:00"),
    ],
)
def test_bad_data(refusal, trajectory, tmp_path, change, message):
    change(trajectory).to_netcdf(tmp_path / "changed.nc")
    assert message in refusal(f"reference.path={tmp_path / 'changed.nc'}")


def test_a_file_that_was_cut_short(refusal, trajectory, tmp_path):
    trajectory.to_netcdf(tmp_path / "classic.nc", format="NETCDF3_64BIT")
    trajectory.to_zarr(tmp_path / "store.zarr", zarr_format=2)
    for name, part in [("classic.nc", "."), ("store.zarr", "temperature/0.0.0.0.0")]:
        path = tmp_path / name / part
        path.write_bytes(path.read_bytes()[:-300])
        assert "Copy it again" in refusal(f"reference.path={tmp_path / name}")


def test_a_users_own_store_in_the_folder_is_left_alone(tiny_config, trajectory, tmp_path):
    trajectory.to_zarr(tmp_path / "reference.zarr", zarr_format=2)
    with pytest.raises(hpcda.InputError, match="would be overwritten"):
        hpcda.run(tiny_config, tmp_path, {"reference.path": tmp_path / "reference.zarr"})
    assert xr.open_zarr(tmp_path / "reference.zarr", decode_timedelta=True).sizes["time"] == 8


def test_weights_that_do_not_fit_their_task(refusal, tiny_config, tmp_path):
    entries = dict(np.load(tiny_config.parent / "checkpoint.npz"))
    del entries["task_config:pressure_levels:1"]
    shutil.copytree(tiny_config.parent, tmp_path / "model")
    np.savez(tmp_path / "model" / "checkpoint.npz", **entries)
    message = refusal(f"model.checkpoint={tmp_path / 'model' / 'checkpoint.npz'}")
    assert "its variables and settings need" in message


def test_the_start_needs_no_precipitation_and_any_order_of_axes(tiny_config, trajectory, tmp_path):
    turned = trajectory.drop_vars("total_precipitation_12hr").transpose("lon", "level", ...)
    turned = turned.assign_coords(lon=(turned.lon + 180) % 360 - 180).sortby("lon")
    turned.isel(lat=slice(None, None, -1), level=[1, 0]).to_netcdf(tmp_path / "start.nc")
    clean = Inputs(hpcda.load_config(tiny_config))
    inputs = Inputs(hpcda.load_config(tiny_config, {"initial.path": tmp_path / "start.nc"}))
    expected = clean.state(0)
    expected[..., clean.layout.channels_of("total_precipitation_12hr")] = np.nan
    np.testing.assert_array_equal(inputs.state(0), expected)
    assert inputs.examine()["the static fields"] == clean.examine()["the static fields"]
    assert inputs.reference_frames().sizes["time"] == 5

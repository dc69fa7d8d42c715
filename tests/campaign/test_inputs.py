"""Inputs that do not fit get one error, with status 2, before the folder is made."""

import shutil

import numpy as np
import pytest
import xarray as xr

import hpcda
from hpcda.campaign.inputs import Inputs
from hpcda.campaign.inputs.rules import VERSION_1_RULES
from hpcda.cli import main
from hpcda.config.loading import parse_overrides, to_toml
from hpcda.data.grid import Grid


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
        ("initial.time=2019-03-29T06:00", "lacks the frame of 2019-03-28 18:00 and 4 more"),
        ("initial.time=29/03/2019 12:00", "not a date. Write it like 2019-03-29T12:00:00"),
        ('cycles="4"', "cycles is the text '4'. Write it without quotes"),
        ("cycles=four", "cycles is 'four'. It should be a valid integer"),
        ("model.grid=7", "divides 180"),
        ("model.grid=45", "set the key `regrid` to true"),
        ("reference.path=[]", "names no file"),
        ("cycles=7", "Set cycles to 6 or fewer"),
        ('observations.synthetic.0.variables=["temperatur"]', "Did you mean 'temperature'"),
        ("observations.synthetic.0.levels=[300]", "Choose from [500, 850]"),
        ('output.variables=["wind"]', "output.variables has 'wind'"),
    ],
)
def test_bad_setting(refusal, assignment, message):
    assert message in refusal(assignment)


@pytest.mark.parametrize(
    ("line", "fix"),
    [
        ("cycles =\xa04", "special spaces"),
        ("```toml", "code fence"),
        ('reference.path = "data\\era5.nc"', "single quotes"),
        ("reference.path = “era5.nc”", "straight quotes"),
    ],
)
def test_a_slip_in_a_config_is_shown_with_its_fix(tmp_path, line, fix):
    (tmp_path / "config.toml").write_text(f"seed = 1\n{line}\n", encoding="utf-8")
    with pytest.raises(hpcda.InputError, match=f"line 2.*{fix}") as refused:
        hpcda.load_config(tmp_path / "config.toml")
    assert repr(line) in str(refused.value)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x.assign(temperature=x.temperature + 273), "Check its units"),
        (lambda x: x.assign(temperature=x.temperature.where(x.lat < 80)), "has missing values"),
        (lambda x: x.assign(land_sea_mask=100 * x.land_sea_mask), "land_sea_mask of"),
        (lambda x: x.assign(temperature=x.temperature / 100), "but the model expects 0 ± 1"),
        (lambda x: x.assign(geopotential_at_surface=x.geopotential_at_surface / 9.8), "surface of"),
        (lambda x: x.rename(total_precipitation_12hr="tp"), "over 1 h, every 12 h"),
        (lambda x: x.where(x.time < x.time[0]), "have gaps"),
        (lambda x: x.assign(temperature=x.temperature.isel(time=0, drop=True)), "a time axis"),
        (lambda x: x.assign(temperature=x.temperature.expand_dims(run=2)), "a single run"),
        (lambda x: x.assign_coords(level=-x.level), "Give them in hPa"),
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


def test_one_error_has_what_both_the_start_and_the_reference_lack(refusal, trajectory, tmp_path):
    trajectory.drop_vars(["land_sea_mask", "temperature"]).to_netcdf(tmp_path / "a.nc")
    trajectory.sel(level=[500]).isel(time=slice(4)).to_netcdf(tmp_path / "b.nc")
    message = refusal(f"initial.path={tmp_path / 'a.nc'}", f"reference.path={tmp_path / 'b.nc'}")
    for words in ("a.nc lacks temperature, land_sea_mask", "b.nc lacks 850 hPa", "cycles to 2"):
        assert words in message


def test_every_variable_in_wrong_units_is_named(refusal, trajectory, tmp_path):
    wrong = trajectory[["sea_surface_temperature", "temperature"]] - 273.15
    trajectory.assign(wrong).to_netcdf(tmp_path / "a.nc")
    message = refusal(f"reference.path={tmp_path / 'a.nc'}")
    assert "\n  sea_surface_temperature is -273" in message
    assert "\n  temperature at 500 hPa is -273" in message


def finer(trajectory):
    """At 15°, with wild values between the model's points."""
    grid = Grid.equiangular(15)
    fine = trajectory.reindex(lat=list(grid.lat), lon=list(grid.lon), method="nearest")
    return fine.where((fine.lat % 30 == 0) & (fine.lon % 30 == 0), 1e6)


@pytest.mark.parametrize("grid", ["30", "{folder}/trajectory.nc"])
def test_several_files_of_a_finer_ensemble_are_the_same_campaign(
    tiny_config, trajectory, tmp_path, grid
):
    fine = finer(trajectory).rename(total_precipitation_12hr="tp")
    fine = xr.concat([2 * fine, fine], "number").assign_coords(number=[0, 1])
    for name, frames in {"a1": slice(2), "a2": slice(2, 4), "b": slice(4, None)}.items():
        fine.isel(time=frames).to_netcdf(tmp_path / f"{name}.nc")
    settings = [f'reference.path=["{tmp_path}/a?.nc", "{tmp_path}/b.nc"]', "reference.member=1"]
    settings += ["reference.precipitation_hours=12", f"model.grid={grid}"]
    settings = [setting.format(folder=tiny_config.parent) for setting in settings]
    config, clean = (hpcda.load_config(tiny_config, parse_overrides(x)) for x in (settings, []))
    assert Inputs(config).examine() == Inputs(clean).examine()
    (tmp_path / "resolved.toml").write_text(to_toml(config))
    assert hpcda.load_config(tmp_path / "resolved.toml") == config


def test_an_official_checkpoints_name_gives_its_grid(tiny_config, tmp_path):
    checkpoint = tmp_path / "GenCast 1p0deg Mini <2019.npz"
    shutil.copy(tiny_config.parent / "checkpoint.npz", checkpoint)
    overrides = {"model.checkpoint": checkpoint, "model.statistics": tiny_config.parent}
    with pytest.raises(hpcda.InputError, match="the model, which has 181 latitudes"):
        Inputs(hpcda.load_config(tiny_config, overrides))
    inputs = Inputs(hpcda.load_config(tiny_config, overrides | {"reference.regrid": True}))
    clean = Inputs(hpcda.load_config(tiny_config))
    np.testing.assert_array_equal(inputs.state(1)[::30, ::30], clean.state(1))


def test_rain_that_cannot_be_summed_may_be_left_out(tiny_config, trajectory, tmp_path):
    trajectory.rename(total_precipitation_12hr="tp").to_netcdf(tmp_path / "a.nc")
    overrides = {"reference.path": tmp_path / "a.nc", "reference.precipitation_hours": 0}
    frames = Inputs(hpcda.load_config(tiny_config, overrides)).reference_frames()
    assert frames.total_precipitation_12hr.isnull().all()


def test_a_renamed_checkpoints_description_gives_its_grid(tiny_config, tmp_path):
    entries = dict(np.load(tiny_config.parent / "checkpoint.npz"))
    entries["description"] = "GenCast model at 1deg resolution, with 13 pressure levels."
    np.savez(path := tmp_path / "not 0p25deg.npz", **entries)
    overrides = {"model.checkpoint": path, "model.statistics": tiny_config.parent}
    with pytest.raises(hpcda.InputError, match=r"181 latitudes.*`regrid` to true"):
        Inputs(hpcda.load_config(tiny_config, overrides))
    inputs = Inputs(hpcda.load_config(tiny_config, overrides | {"reference.regrid": True}))
    assert inputs.layout.grid == Grid.equiangular(1)


def turned(trajectory, frames, names=None, turn=lambda x: x[..., ::-1, :]):
    trajectory = trajectory.copy(deep=True)
    for name in names or [name for name, field in trajectory.items() if "time" in field.dims]:
        trajectory[name].values[:, frames] = turn(trajectory[name].values[:, frames])
    return trajectory


@pytest.mark.parametrize(
    ("how", "message"),
    [
        ({"frames": [0]}, "frame of 2019-03-29 00:00 is upside down.*Reverse the values"),
        ({"frames": [1]}, "frame of 2019-03-29 12:00 is upside down"),
        ({"frames": [3, 4]}, "frame of 2019-03-30 12:00 and 1 more is upside down"),
        ({"frames": [2], "names": ["temperature"]}, "03-30 00:00 is upside down.*as temperature"),
        ({"frames": [2], "turn": lambda x: np.roll(x, 6, -1)}, "00:00 is shifted by 180°.*Roll"),
        ({"frames": slice(None)}, "either land_sea_mask or the frames are upside down"),
    ],
)
def test_frames_that_are_turned(tiny_config, trajectory, tmp_path, how, message):
    for name in ("sea_surface_temperature", "temperature", "u_component_of_wind"):
        trajectory[name] += 5 * trajectory[name].isel(time=0, drop=True)  # a climate
    trajectory["land_sea_mask"] = 1.0 * (trajectory.land_sea_mask >= 0.7)
    bad = turned(trajectory, **how)
    bad.to_netcdf(tmp_path / "bad.nc")
    turned(bad, **how).to_netcdf(tmp_path / "good.nc")
    with pytest.raises(hpcda.InputError, match=message):
        Inputs(hpcda.load_config(tiny_config, {"reference.path": tmp_path / "bad.nc"})).examine()
    Inputs(hpcda.load_config(tiny_config, {"reference.path": tmp_path / "good.nc"})).examine()


def test_a_reference_without_a_mask_takes_the_starts(tiny_config, trajectory, tmp_path):
    skin = trajectory.sea_surface_temperature.fillna(
        trajectory.temperature.isel(level=0, drop=True)
    )
    changed = trajectory.assign(sea_surface_temperature=skin).drop_vars("land_sea_mask")
    changed.to_netcdf(tmp_path / "skin.nc")
    paths = {"initial.path": tiny_config.parent / "trajectory.nc"}
    inputs = Inputs(
        hpcda.load_config(tiny_config, paths | {"reference.path": tmp_path / "skin.nc"})
    )
    sea = inputs.reference_frames().sea_surface_temperature[-1]
    np.testing.assert_array_equal(sea.isnull(), trajectory.land_sea_mask > 0.5)


def test_a_campaign_of_the_first_release_reads_its_files_as_it_began(
    tiny_config, trajectory, tmp_path, monkeypatch
):
    """That release kept sea temperature on land, and took frames and `tp` as it was told."""
    sea, rain = trajectory.sea_surface_temperature, trajectory.total_precipitation_12hr
    totals = abs(rain).cumsum("time") - abs(rain.isel(time=0, drop=True))
    given = trajectory.assign(sea_surface_temperature=sea.fillna(rain), tp=totals)
    given = turned(given.drop_vars(rain.name), [2], ["temperature"])
    given.to_netcdf(tmp_path / "a.nc")
    keys = {"reference.path": tmp_path / "a.nc", "reference.precipitation_hours": 12}
    with monkeypatch.context() as patch:
        patch.setattr("hpcda.campaign.inputs.inputs.rules_of", lambda _: VERSION_1_RULES)
        hpcda.run(tiny_config, tmp_path / "old", keys | {"cycles": 1})
    assert "rules" not in (tmp_path / "old" / "record.json").read_text()

    stored = hpcda.open_store(hpcda.run(tiny_config, tmp_path / "old", keys) / "reference.zarr")
    given = given.rename(tp=rain.name).isel(batch=0, time=slice(5))
    for name in (sea.name, rain.name, "temperature"):
        np.testing.assert_array_equal(stored[name], given[name])
    today = Inputs(hpcda.load_config(tiny_config, keys), tmp_path / "new").reference_frames()
    assert today[sea.name].isnull().any()
    np.testing.assert_allclose(today[rain.name][1:], abs(rain)[0, 1:5], atol=1e-5)


def test_the_advice_on_units_gaps_and_cycles_works(tiny_config, trajectory, tmp_path):
    def examine(name, cycles=3, **fields):
        trajectory.assign(fields).to_netcdf(tmp_path / name)
        keys = {"reference.path": tmp_path / name, "cycles": cycles}
        return Inputs(hpcda.load_config(tiny_config, keys)).examine()

    celsius = (trajectory.temperature - 273.15).drop_attrs()
    percent = (100 * trajectory.land_sea_mask).drop_attrs()
    for name, field, units in [("temperature", celsius, "degC"), ("land_sea_mask", percent, "%")]:
        with pytest.raises(hpcda.InputError, match="state them in its `units` attribute"):
            examine(f"bare {name}.nc", **{name: field})
        examine(f"{name}.nc", **{name: field.assign_attrs(units=units)})
    holed = trajectory.temperature.where(trajectory.lat < 80)
    with pytest.raises(hpcda.InputError, match="Fill them"):
        examine("holed.nc", temperature=holed)
    with pytest.raises(hpcda.InputError, match="Set cycles to 6"):
        examine("long.nc", 7)
    assert "the frame of 2019-04-01 12:00" in examine("filled.nc", 6, temperature=holed.fillna(0))

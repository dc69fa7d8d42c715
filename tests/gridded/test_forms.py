"""Each way to store the same atmosphere gives the same state."""

import zipfile

import numpy as np
import pytest
import xarray as xr

from hpcda.data.gridded import Frames
from tests.gridded.weather import (
    FRAMES,
    GRID,
    GROUND,
    HOUR,
    ORIGIN,
    SEA,
    SHORT,
    STATE,
    STATIC,
    TIMES,
    assert_is_the_weather,
    from_the_store,
    weather,
)


def converted(x, units, change, *names):
    return x.assign({name: change(x[name]).assign_attrs(units=units) for name in names})


def celsius(x):
    return converted(x, "°C", lambda t: t - 273.15, "temperature", "2m_temperature", SEA)


def heights(x):
    return converted(x, "m", lambda z: z / 9.80665, "geopotential", GROUND)


def two_versions(x):
    """The Store's older files have final data under expver 1, and the newest under 5."""
    final = x.time < x.time[-1]
    return xr.concat([x.where(~final), x.where(final)], "expver").assign_coords(expver=[5, 1])


def deepmind(x):
    changing = x.drop_vars(STATIC.variables).expand_dims("batch").assign(x[list(STATIC.variables)])
    dates = ("batch", "time"), x.time.values[None]
    return changing.assign_coords(time=x.time.values - x.time.values[0], datetime=dates)


def forecast(x):
    steps = x.time.values - ORIGIN
    x = x.assign_coords(time=steps).rename(time="step")
    return x.assign_coords(time=ORIGIN)


def with_meridian_twice(x):
    again = x.isel(lon=[0]).assign_coords(lon=[360.0])
    return xr.concat([x, again], "lon")


def hourly(name):
    return weather(range(1, 37), period=1).rename(total_precipitation_1hr=name)


FORMS = {
    "clean": lambda x: x,
    "short names": lambda x: x.rename(SHORT).rename(land_sea_mask="lsm"),
    "no units": lambda x: x.drop_attrs(),
    "the Store's layout": from_the_store,
    "expver as an axis": two_versions,
    "one member as an axis": lambda x: x.expand_dims(number=[7]),
    "dimensions in any order": lambda x: x.transpose("lon", "level", "lat", "time"),
    "DeepMind's layout": deepmind,
    "forecast steps": forecast,
    "latitude descends": lambda x: x.sortby("lat", ascending=False),
    "longitude from -180": lambda x: x.assign_coords(lon=(x.lon + 180) % 360 - 180).sortby("lon"),
    "longitude to 360": with_meridian_twice,
    "levels and times in any order": lambda x: x.isel(level=[2, 0, 1], time=[1, 2, 0]),
    "Pa": lambda x: x.assign_coords(level=("level", 100 * x.level.values, {"units": "Pa"})),
    "Pa, unstated": lambda x: x.assign_coords(level=100.0 * x.level).rename(level="plev"),
    "height": heights,
    "height by name": lambda x: (
        heights(x).drop_attrs().rename({"geopotential": "gh", GROUND: "orog"})
    ),
    "Celsius": celsius,
    "millimetres": lambda x: converted(x, "kg m**-2", lambda p: 1000 * p, STATE.surface[-1]),
    "hourly": lambda _: hourly("tp"),
    "hourly, long name": lambda _: hourly("total_precipitation"),
    "6-hourly": lambda _: weather(range(6, 37, 6), period=6),
    "hourly, with running 6-hour sums": lambda _: weather(range(1, 37), period=6),
    "every fourth point": lambda _: from_the_store(weather(degrees=7.5)),
    "static with time": lambda x: x.assign(x[list(STATIC.variables)].expand_dims(time=x.time)),
    "sea: 0 on land": lambda x: x.fillna(0),
    "sea: -9999 on land": lambda x: x.fillna(-9999),
    "sea: 0 °C on land": lambda x: celsius(x).fillna(0),
    "sea: a likely value on land": lambda x: x.fillna(290),
}


@pytest.mark.parametrize("form", FORMS)
def test_form(form, tmp_path):
    FORMS[form](weather()).to_netcdf(tmp_path / "file.nc")
    assert_is_the_weather(Frames.open(tmp_path / "file.nc", grid=GRID))


@pytest.mark.parametrize("format", ["NETCDF3_64BIT", "NETCDF4"])
def test_packed_integers(format, tmp_path):
    fields = weather()
    for field in fields.values():
        low, high = float(field.min()), float(field.max())
        field.encoding = {"dtype": "int16", "_FillValue": -32767, "add_offset": (low + high) / 2}
        field.encoding["scale_factor"] = (high - low) / 65000
    fields.to_netcdf(tmp_path / "no suffix", format=format, engine="netcdf4")
    assert_is_the_weather(Frames.open(tmp_path / "no suffix"), tolerance=2e-4)


@pytest.mark.filterwarnings("ignore:Consolidated metadata", "error::RuntimeWarning")
@pytest.mark.parametrize("consolidated", [True, False])
@pytest.mark.parametrize("version", [2, 3])
def test_zarr(version, consolidated, tmp_path):
    weather().to_zarr(tmp_path / "store", zarr_format=version, consolidated=consolidated)
    assert_is_the_weather(Frames.open(tmp_path / "store"))


def test_the_stores_zips_where_z_is_also_the_ground(tmp_path):
    fields = from_the_store(hourly("tp"))
    surface = fields[["t2m", "sst", GROUND, "land_sea_mask"]].rename({GROUND: "z"})
    archives = {
        "single.zip": {"instant.nc": surface, "accum.nc": fields[["tp"]]},
        "levels.nc": {"data.nc": fields[["z", "t"]]},  # the Store's ZIPs often get this suffix
    }
    for name, members in archives.items():
        with zipfile.ZipFile(tmp_path / name, "w", zipfile.ZIP_DEFLATED) as archive:
            for member, part in members.items():
                part.to_netcdf(tmp_path / member)
                archive.write(tmp_path / member, member)
    assert_is_the_weather(Frames.open(*(tmp_path / name for name in archives)))


def test_a_glob_of_files_by_variable_day_and_level(tmp_path):
    folder, fields = tmp_path / "era5 [new]", hourly("tp")
    folder.mkdir()
    for day, part in enumerate([fields.isel(time=slice(20)), fields.isel(time=slice(18, None))]):
        part[["tp", "2m_temperature", SEA]].to_netcdf(folder / f"surface-{day}.nc")
        for level in STATE.levels:
            part[list(STATE.atmospheric)].sel(level=level).to_netcdf(folder / f"{level}-{day}.nc")
    ground = fields[list(STATIC.variables)].expand_dims(time=[ORIGIN - 10**5 * HOUR])
    ground.to_netcdf(folder / "invariant.nc")
    frames = Frames.open(folder / "*.nc")
    assert_is_the_weather(frames)
    assert len(frames.times) == 36


def test_a_member_is_chosen():
    members = xr.concat([weather() + 1, weather()], "number").assign_coords(number=[4, 9])
    assert_is_the_weather(Frames.of(members, "members", member=9))


def test_the_period_of_precipitation_may_be_stated():
    fields = weather(range(6, 37, 6), period=6).rename(total_precipitation_6hr="tp")
    assert_is_the_weather(Frames.of(fields, "sums", precipitation_hours=6))


def test_a_placeholder_is_found_without_a_land_mask():
    clean = weather()[[SEA]]
    found = Frames.of(clean.fillna(271.35), "sea").fields[SEA]
    np.testing.assert_allclose(found, clean[SEA], rtol=1e-6)


def test_only_the_frames_and_variables_asked_for_are_read(tmp_path):
    path = tmp_path / "store"
    weather().chunk(time=1).to_zarr(path, zarr_format=2)
    for chunk in path.glob("*/*.0"):
        if chunk.relative_to(path).as_posix() != "temperature/1.0.0.0":
            chunk.write_bytes(b"unreadable")
    found = Frames.open(path).fields.temperature.sel(time=TIMES[1])
    np.testing.assert_allclose(found, weather(FRAMES[1:2]).temperature[0], rtol=1e-6)

import json
import re

import numpy as np
import pytest
import xarray as xr

from hpcda.data.gridded import Frames
from hpcda.errors import InputError
from tests.gridded.weather import GRID, RAIN, STATE, STATIC, TIMES, weather


def read(frames):
    frames.require(STATE, STATIC, times=TIMES)
    return frames.read(frames.select(STATE, TIMES))


def test_one_error_lists_all_that_is_missing():
    fields = weather().drop_vars(["2m_temperature", "land_sea_mask"]).isel(time=[0, 1], level=[1])
    fields.temperature.attrs["units"] = "m s-1"
    with pytest.raises(InputError) as refusal:
        read(Frames.of(fields, "a.nc"))
    assert str(refusal.value).startswith(
        "a.nc lacks 2m_temperature, temperature in units like K (it has 'm s-1'), 850 hPa, "
        "land_sea_mask, the frame of 2020-02-29 12:00"
    )


def hourly_rain(hours):
    return weather(hours, period=1).rename(total_precipitation_1hr="tp")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: weather([12, 36, 60]), "with frames 24 h apart"),
        (lambda: hourly_rain(range(0, 37, 6)), "accumulations over 1 h, every 6 h"),
        (lambda: hourly_rain(np.delete(range(37), 17)), "12-hour sum at 2020-02-29 00:00 ("),
        (lambda: weather(period=24), "accumulations over 24 h"),
        (lambda: weather(degrees=20), "set the key `regrid` to true"),
        (lambda: weather().isel(lat=slice(1, None)), "not a global grid"),
        (lambda: weather().isel(time=[0, 1, 1, 2]), "repeats a value of time"),
        (lambda: weather().assign_coords(time=[0, 1, 2]), "no dates"),
        (lambda: weather().rename(lat="y"), "no lat axis"),
        (lambda: weather().expand_dims(number=[1, 2]), "`member` to one of 1, 2"),
        (lambda: weather().assign(t=weather().temperature + 1), "twice with different values"),
    ],
)
def test_data_that_would_be_misread(make, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read(Frames.of(make(), "a.nc", grid=GRID))


def test_rain_that_cannot_be_summed_is_never_sampled():
    rain = Frames.of(hourly_rain(range(6, 37)), "a.nc").fields[RAIN].sel(time=TIMES)
    assert rain.isnull().all(["lat", "lon"]).values.tolist() == [True, False, False]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "not a whole NetCDF file"),
        (b"<html>Please log in</html>", "not a whole NetCDF file"),
        (b"PK\x03\x04 and no more", "not a whole, plain ZIP"),
        (b"CDF\x01\x00", "not a whole NetCDF file"),
    ],
)
def test_files_of_no_known_format(tmp_path, content, message):
    (tmp_path / "a.nc").write_bytes(content)
    with pytest.raises(InputError, match=message):
        Frames.open(tmp_path / "a.nc")


def test_a_folder_and_a_glob_without_matches(tmp_path):
    with pytest.raises(InputError, match="not a Zarr store"):
        Frames.open(tmp_path)
    with pytest.raises(InputError, match="does not exist"):
        Frames.open(tmp_path / "*.nc")


def test_a_pickled_store_is_not_decoded(tmp_path):
    xr.Dataset(coords={"lat": np.array(["text"], object)}).to_zarr(
        tmp_path, zarr_format=2, consolidated=False
    )
    path = tmp_path / "lat" / ".zarray"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"compressor": {"id": "pickle"}}))
    with pytest.raises(InputError, match=r"lat in .* is pickled"):
        Frames.open(tmp_path)

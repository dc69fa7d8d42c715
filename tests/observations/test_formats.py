import gzip
import io
import zipfile
from datetime import datetime
from itertools import islice

import numpy as np
import pandas as pd
import pytest

from hpcda.errors import InputError
from hpcda.observations.readers import fixed, read_observations, write_csv
from hpcda.observations.readers.bufr_messages import split_messages

U10, V10 = "10m_u_component_of_wind", "10m_v_component_of_wind"


@pytest.fixture
def files(real_data):
    return real_data / "observations"


@pytest.fixture
def save(tmp_path):
    def save(content):
        (path := tmp_path / "reports").write_bytes(content)
        return path

    return save


@pytest.fixture
def eccodes():
    return pytest.importorskip("eccodes")


def values(reports, **where):
    for column, value in where.items():
        reports = reports[reports[column] == value]
    return dict(zip(reports["variable"], reports["value"], strict=True))


def messages(path, stop=None):
    with path.open("rb") as file:
        return list(islice(split_messages(file), stop))


def encode(eccodes, category, descriptors, data, **header):
    handle = eccodes.codes_bufr_new_from_samples("BUFR4")
    for key, value in {"dataCategory": category, **header}.items():
        eccodes.codes_set_array(handle, key, np.atleast_1d(value).tolist())
    eccodes.codes_set_array(handle, "unexpandedDescriptors", descriptors)
    place = {"year": 2024, "month": 2, "day": 29, "hour": 11, "minute": 0, "blockNumber": 6}
    for key, value in (place | data).items():
        eccodes.codes_set_array(handle, key, np.atleast_1d(value).tolist())
    eccodes.codes_set(handle, "pack", 1)
    return eccodes.codes_get_message(handle)


def test_synop_in_the_old_template_agrees_with_pdbufr(files, save):
    pdbufr = pytest.importorskip("pdbufr")
    everything = messages(files / "perf_synop.bufr")
    assert len(everything) == 15824
    path = save(b"".join(everything[:120]))
    reports = read_observations(path)
    station = reports[reports["station"] == "40340"]
    assert station[["time", "lat", "lon", "kind"]].drop_duplicates().to_numpy().tolist() == [
        [datetime(2018, 11, 2, 12), 29.55, 35, "synop"]
    ]
    assert values(station)["2m_temperature"] == 304.4
    assert values(station)["mean_sea_level_pressure"] == 101310
    peer = pdbufr.read_bufr(path, columns=["latitude", "airTemperatureAt2M"]).dropna()
    ours = reports[reports["variable"] == "2m_temperature"]
    np.testing.assert_allclose(ours[["lat", "value"]], peer.astype(float))


def test_synop_in_the_new_template_takes_the_thermometer_in_the_screen(files, eccodes):
    reports = read_observations(files / "dwd_synop.bufr")
    noon = values(reports, station="10037", time=datetime(2021, 5, 16, 12))
    assert noon["mean_sea_level_pressure"] == 99970
    helgoland = values(reports, station="10015", time=datetime(2021, 5, 16, 11, 50))
    assert helgoland["2m_temperature"] == 285.65  # and 293.85 at 5 cm
    assert helgoland[U10] == pytest.approx(-1.1)  # 2.2 m/s from 150°


def test_temp_agrees_with_pdbufr(files, save):
    pdbufr = pytest.importorskip("pdbufr")
    reports = read_observations(files / "temp.bufr")
    assert values(reports, station="71907", level=500)["temperature"] == 228.1
    assert set(reports["lat"][reports["station"] == "89009"]) == {-90}
    path = save(b"".join(messages(files / "temp.bufr", 4)))
    peer = pdbufr.read_bufr(path, columns=["pressure", "airTemperature"]).dropna()
    ours = read_observations(path).query("variable == 'temperature'")
    np.testing.assert_allclose(ours[["level", "value"]] * [100, 1], peer.astype(float))


def test_compressed_synop_with_steady_variable_and_calm_wind(eccodes, save):
    data = {"stationNumber": [1, 2, 3], "latitude": 50.0, "longitude": [1.0, 2.0, 3.0]}
    data |= {"windDirection": [270, 0, 0], "windSpeed": [5.0, 2.0, 0.0]}
    message = encode(eccodes, 0, [301090, 302042], data, numberOfSubsets=3, compressedData=1)
    reports = read_observations(save(gzip.compress(message)))
    assert values(reports, station="06001") == {U10: 5, V10: 0}
    assert values(reports, station="06002") == {"10m_wind_speed": 2}
    assert values(reports, station="06003") == {U10: 0, V10: 0}


def test_temp_in_the_new_template_follows_the_balloon(eccodes, save):
    data = {"latitude": 50.0, "longitude": 4.0, "pressure": [85000.0, 50000.0]}
    data |= {"timePeriod": [300, 1200], "latitudeDisplacement": [0.01, 0.25]}
    data |= {"airTemperature": [275.0, 250.0], "nonCoordinateGeopotentialHeight": [1500, 5500]}
    levels = {"inputExtendedDelayedDescriptorReplicationFactor": 2}
    levels["inputDelayedDescriptorReplicationFactor"] = 0
    reports = read_observations(save(encode(eccodes, 2, [309052], data, **levels)))
    found = values(reports, level=500, lat=50.25, lon=4, time=datetime(2024, 2, 29, 11, 20))
    assert found == pytest.approx({"temperature": 250, "geopotential": 5500 * 9.80665})


def test_bufr_of_another_kind_or_cut_short(eccodes, save, caplog):
    synop = encode(eccodes, 0, [301090, 302032], {"airTemperature": 280.0})
    aircraft = encode(eccodes, 4, [301090, 302032], {"airTemperature": 220.0})
    assert values(read_observations(save(aircraft + synop))) == {"2m_temperature": 280}
    assert "left out 1 of data category 4" in caplog.text
    with pytest.raises(InputError, match="no BUFR message in it is a readable SYNOP"):
        read_observations(save(aircraft))
    with pytest.raises(InputError, match="message 2 is damaged or cut short"):
        read_observations(save(synop + synop[:-9]))


def test_isd(files, save):
    reports = read_observations(files / "010230-99999-2021")
    first = values(reports, time=datetime(2021, 1, 1, 0, 20), lat=69.056, lon=18.54, elevation=77)
    assert first == pytest.approx(
        {"2m_temperature": 274.15, "2m_dewpoint_temperature": 269.15, U10: -4.792432, V10: 1.744303}
    )
    synop = values(reports, time=datetime(2021, 1, 1, 1), station="010230-99999")
    assert (synop["mean_sea_level_pressure"], synop["surface_pressure"]) == (101350, 100390)
    write_csv([reports], printed := io.StringIO())
    again = read_observations(save(printed.getvalue().encode()))
    pd.testing.assert_frame_equal(again, reports, check_exact=True)


def test_isd_flags_and_calms_in_both_layouts(save):
    record = "0000123456999992021010100204-09056-118540FM-15+999999999V020"
    record += "9999C99999" + "9999999N009999199" + "-00103" + "+99999" + "101321"
    table = "STATION,DATE,LATITUDE,LONGITUDE,ELEVATION,WND,TMP,DEW,SLP\n12345699999,"
    table += (
        '2021-01-01T00:20:00,-9.056,-118.54,9999.0,"999,9,C,9999,9","-0010,3","+9999,9","10132,1"'
    )
    reports = read_observations(save(record.encode()))
    expected = {"2m_temperature": 272.15, "mean_sea_level_pressure": 101320, U10: 0, V10: 0}
    assert values(reports, lat=-9.056, lon=-118.54) == expected
    assert list(reports["flagged"]) == [True, False, False, False]
    pd.testing.assert_frame_equal(read_observations(save(table.encode())), reports)
    pd.testing.assert_frame_equal(read_observations(save(record.encode("utf-16"))), reports)
    resaved = "station;date;latitude;longitude;elevation;wnd;tmp;dew;slp\n12345699999;"
    resaved += "1.1.2021 00:20;-9,056;-118,54;1,524;999,9,C,9999,9;-0010,3;+9999,9;10132,1\n"
    again = read_observations(save(resaved.encode()), time_zone="CET")
    pd.testing.assert_frame_equal(again, reports.assign(elevation=1.524))
    with pytest.raises(InputError, match="line 2, TMP is '-10,3'"):
        read_observations(save(resaved.replace("-0010", "-10").encode()))
    with pytest.raises(InputError, match="line 3, station is 'Total'"):
        read_observations(save(f"{resaved}Total;;1;2;3;;;;".encode()))
    with pytest.raises(InputError, match="line 2"):
        read_observations(save(f"{record}\n{record[:90]}".encode()))


def test_igra(files, save, monkeypatch):
    path = files / "USM00070026-data.txt.zip"
    reports = read_observations(path)
    assert set(reports["time"]) == {datetime(2010, 6, 1), datetime(2010, 6, 1, 12)}
    found = values(reports, time=datetime(2010, 6, 1), level=500, lon=-156.7833, elevation=12)
    assert found["temperature"] == 245.95
    assert found["geopotential"] == pytest.approx(5420 * 9.80665)
    assert values(reports, time=datetime(2010, 6, 1), level=850)["dewpoint_temperature"] == 268.85
    monkeypatch.setattr(fixed, "PIECE_ROWS", 100)
    pd.testing.assert_frame_equal(read_observations(path), reports)
    with zipfile.ZipFile(path) as archive:
        text = archive.read(archive.namelist()[0]).replace(b"01 00 2303", b"01 99 2399")
    assert read_observations(save(text))["time"][0] == datetime(2010, 6, 1, 23)


@pytest.mark.parametrize("layout", ["by station", "by year", "parquet", "through pandas"])
def test_ghcnh(save, layout):
    table = pd.DataFrame(
        {
            "temperature": [20.0, 21.5, 22.0, 23.0, 24.0, None],
            "temperature_Quality_Code": ["5", "5", "s", "A", "3", None],
            "temperature_Source_Code": ["343", "223", "343", "343", "343", None],
            "sea_level_pressure": 1013.2,
            "wind_direction": [90, 999, 999, 90, 90, 90],
            "wind_speed": [4.0, 0.0, 2.0, 4.0, 4.0, 4.0],
        }
    )
    place = {"Station_ID": "USW1", "Latitude": 39.875, "Longitude": -75.2, "Elevation": -999.9}
    if layout == "through pandas":  # which writes 3.0 in a column with a gap
        table["temperature_Quality_Code"] = [5, 5, 2, 1, 3, None]
        table["temperature_Source_Code"] = [343, 223, 343, 343, 343, None]
        table = table.assign(**place, Year=2025.0, Month=9.0, Day=1.0, Hour=range(6), Minute=4.0)
    elif layout == "by station":
        table = table.assign(**place, Year=2025, Month=9, Day=1, Hour=range(6), Minute=4)
    else:
        place = {title.upper().removesuffix("_ID"): value for title, value in place.items()}
        table = table.assign(**place, DATE=[f"2025-09-01T0{hour}:04:00" for hour in range(6)])
        table = table.assign(Year=2025, Month=9, Day=1, Hour=range(6), Minute=4)
    content = table.to_parquet() if layout == "parquet" else table.to_csv(sep="|").encode()
    reports = read_observations(save(content))
    first = values(reports, time=datetime(2025, 9, 1, 0, 4), station="USW1", lat=39.875)
    assert first == {"2m_temperature": 293.15, "mean_sea_level_pressure": 101320, U10: -4, V10: 0}
    assert values(reports, time=datetime(2025, 9, 1, 2, 4), kind="ghcnh")["10m_wind_speed"] == 2
    flagged = reports["flagged"][reports["variable"] == "2m_temperature"]
    assert list(flagged) == [False, True, True, False, True]
    assert reports["elevation"].isna().all()

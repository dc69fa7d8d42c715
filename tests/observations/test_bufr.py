"""Real files against their known values, and messages that ecCodes wrote against what went in."""

import gzip
import random
import subprocess
import sys
from datetime import datetime
from functools import partial
from itertools import islice

import numpy as np
import pytest

from hpcda.errors import InputError
from hpcda.observations.readers import bufr, read_observations
from hpcda.observations.readers.bufr import structure
from hpcda.observations.readers.bufr.subsets import Decoder
from hpcda.observations.readers.bufr.tables import template
from hpcda.observations.readers.bufr_messages import parse, split_messages
from hpcda.observations.readers.sources import Source

eccodes = pytest.importorskip("eccodes")

U10, V10 = "10m_u_component_of_wind", "10m_v_component_of_wind"
U, V, SEA = "u_component_of_wind", "v_component_of_wind", "sea_surface_temperature"
WHEN_AND_WHERE = [301011, 301012, 301021]
INSTANT = {"year": 2024, "month": 2, "day": 29, "hour": 11, "minute": 0}
MISSING = eccodes.CODES_MISSING_DOUBLE


def values(reports, **where):
    for column, value in where.items():
        reports = reports[reports[column] == value]
    return dict(zip(reports["variable"], reports["value"], strict=True))


def flagged(reports):
    return set(reports["variable"][reports["flagged"]])


def wind(speed, direction, u=U, v=V):
    angle = np.deg2rad(direction)
    return {u: -speed * np.sin(angle), v: -speed * np.cos(angle)}


def messages(path, stop=None):
    return list(islice(split_messages(Source("", partial(path.open, "rb"))), stop))


def encode(category, descriptors, data, **header):
    handle = eccodes.codes_bufr_new_from_samples("BUFR4")
    header = {"dataCategory": category, "masterTablesVersionNumber": 38, **header}
    for key, value in (header | {"unexpandedDescriptors": descriptors}).items():
        eccodes.codes_set_array(handle, key, np.atleast_1d(value).tolist())
    for key, value in ({f"#1#{key}": value for key, value in INSTANT.items()} | data).items():
        if isinstance(value, str):
            eccodes.codes_set(handle, key, value)
        else:
            eccodes.codes_set_array(handle, key, np.atleast_1d(value).tolist())
    eccodes.codes_set(handle, "pack", 1)
    message = eccodes.codes_get_message(handle)
    eccodes.codes_release(handle)
    return message


def synop(temperature):
    return encode(0, [301090, 302032], {"airTemperature": temperature})


def assert_decoded_as_by_eccodes(content):
    """Every element of every subset but the counts, by name, and each one's confidence."""
    message = parse(content)
    found = template(message.tables, message.descriptors)
    wanted = {code for code in found.elements if code // 1000 not in (31, 33)}
    subsets = list(Decoder(found, wanted).subsets(message))
    handle = eccodes.codes_new_from_message(content)
    eccodes.codes_set(handle, "unpack", 1)
    codes, keys = (
        eccodes.codes_get_array(handle, f"expanded{key}")
        for key in ("OriginalCodes", "Abbreviations")
    )
    names, ours, ranks = dict(zip(codes, keys, strict=True)), {}, {}
    for subset in subsets:
        ranks = {} if message.compressed else ranks
        for code, value, index in subset.reported():
            ranks[names[code]] = ranks.get(names[code], 0) + 1
            key = f"#{ranks[names[code]]}#{names[code]}"
            ours.setdefault(key, []).append(value)
            if confidences := [mark[1] for mark in subset.marks(index) if mark[0] == 33007]:
                ours.setdefault(f"{key}->percentConfidence", []).append(confidences[0])
    assert ours
    for key, column in ours.items():
        if isinstance(column[0], str):
            theirs = [text.strip() for text in eccodes.codes_get_string_array(handle, key)]
            assert column == np.resize(theirs, len(column)).tolist(), key
        else:
            theirs = np.resize(eccodes.codes_get_double_array(handle, key), len(column))
            theirs[np.isin(theirs, [MISSING, eccodes.CODES_MISSING_LONG])] = np.nan
            assert np.allclose(column, theirs, rtol=1e-12, atol=0, equal_nan=True), key
    eccodes.codes_release(handle)


@pytest.mark.parametrize(
    "name",
    ["perf_synop", "temp", "synop_wigos", "meta_140", "buoy_27", "amv-goes-9", "aircraft_small"],
)
def test_real_messages_are_decoded_as_by_eccodes(files, name):
    for message in messages(files / f"{name}.bufr", 2):
        assert_decoded_as_by_eccodes(message)


@pytest.mark.parametrize("compressed", [0, 1])
def test_operators_are_decoded_as_by_eccodes(compressed):
    descriptors = [*WHEN_AND_WHERE, 201131, 202129, 12101, 201000, 202000, 207002, 7030, 207000]
    descriptors += [208003, 1015, 208000, 102000, 31001, 10004, 2001, 11002]
    data = {"airTemperature": [280.123, MISSING, 1.5], "windSpeed": [1.0, 2.0, 3.0]}
    data |= {"heightOfStationGroundAboveMeanSeaLevel": [-12.345, 0.0, 8000.001]}
    header = {"numberOfSubsets": 3, "compressedData": compressed}
    header["inputDelayedDescriptorReplicationFactor"] = [2] if compressed else [2, 0, 2]
    assert_decoded_as_by_eccodes(encode(0, descriptors, data, **header))


def test_synop_in_the_old_template_agrees_with_pdbufr(files, read, tmp_path):
    pdbufr = pytest.importorskip("pdbufr")
    everything = messages(files / "perf_synop.bufr")
    assert len(everything) == 15824
    reports = read(b"".join(everything[:120]))
    station = reports[reports["station"] == "40340"]
    assert station[["time", "lat", "lon", "kind"]].drop_duplicates().to_numpy().tolist() == [
        [datetime(2018, 11, 2, 12), 29.55, 35, "synop"]
    ]
    assert values(station)["2m_temperature"] == 304.4
    assert values(station)["mean_sea_level_pressure"] == 101310
    peer = pdbufr.read_bufr(tmp_path / "reports", columns=["latitude", "airTemperatureAt2M"])
    ours = reports[reports["variable"] == "2m_temperature"]
    np.testing.assert_allclose(ours[["lat", "value"]], peer.dropna().astype(float))


def test_synop_in_the_new_template_takes_the_thermometer_in_the_screen(files):
    reports = read_observations(files / "dwd_synop.bufr")
    noon = values(reports, station="10037", time=datetime(2021, 5, 16, 12))
    assert noon["mean_sea_level_pressure"] == 99970
    helgoland = values(reports, station="10015", time=datetime(2021, 5, 16, 11, 50))
    assert helgoland["2m_temperature"] == 285.65  # and 293.85 at 5 cm
    assert helgoland[U10] == pytest.approx(-1.1)  # 2.2 m/s from 150°


def test_temp_agrees_with_pdbufr(files, read, tmp_path):
    pdbufr = pytest.importorskip("pdbufr")
    reports = read(b"".join(messages(files / "temp.bufr", 4)))
    assert values(reports, station="71907", level=500)["temperature"] == 228.1
    assert set(reports["lat"][reports["station"] == "89009"]) == {-90}
    ours = reports.query("variable == 'temperature'")
    peer = pdbufr.read_bufr(tmp_path / "reports", columns=["pressure", "airTemperature"]).dropna()
    np.testing.assert_allclose(ours[["level", "value"]] * [100, 1], peer.astype(float))


def test_compressed_synop_with_steady_variable_and_calm_wind(read):
    data = {"blockNumber": 6, "stationNumber": [1, 2, 3], "longitude": [1.0, 2.0, 3.0]}
    data |= {"windDirection": [270, 0, 0], "windSpeed": [5.0, 2.0, 0.0]}
    message = encode(0, [301090, 302042], data, numberOfSubsets=3, compressedData=1)
    reports = read(gzip.compress(message))
    assert values(reports, station="06001") == {U10: 5, V10: 0}
    assert values(reports, station="06002") == {"10m_wind_speed": 2}
    assert values(reports, station="06003") == {U10: 0, V10: 0}


def test_temp_follows_the_balloon_and_keeps_levels_with_only_a_height(read, caplog):
    data = {"latitude": 50.0, "longitude": 4.0, "pressure": [MISSING, 50000.0, MISSING]}
    data |= {"timePeriod": [300, 1200, 1300], "latitudeDisplacement": [0.01, 0.25, 0.3]}
    data |= {"#2#airTemperature": 250.0, "windDirection": [90] * 3, "windSpeed": [7.0] * 3}
    data |= {"#1#nonCoordinateGeopotentialHeight": 1500, "#2#nonCoordinateGeopotentialHeight": 5500}
    levels = {"inputExtendedDelayedDescriptorReplicationFactor": 3}
    levels["inputDelayedDescriptorReplicationFactor"] = 0
    reports = read(encode(2, [309052], data, **levels))
    found = values(reports, level=500, lat=50.25, lon=4, time=datetime(2024, 2, 29, 11, 20))
    assert found == pytest.approx({"temperature": 250, "geopotential": 5500 * 9.80665, U: -7, V: 0})
    assert values(reports, height_level=1500, lat=50.01, kind="temp") == {U: -7, V: 0}
    assert (reports["level"].isna() != reports["height_level"].isna()).all()
    assert "2 values (no pressure or height)" in caplog.text


def test_monthly_means_are_not_reports(files, caplog):
    assert read_observations(files / "ISCI01_SABM.bufr").empty
    assert "gives no row. Left out: 1 message (monthly or daily statistics" in caplog.text


@pytest.mark.parametrize(
    ("before", "data", "header", "reason"),
    [
        ([], {}, {"internationalDataSubCategory": 20}, "as in CLIMAT"),
        ([4023], {"timePeriod": 31}, {}, "as in CLIMAT"),
        ([8023], {"firstOrderStatistics": 4}, {}, "a mean or another statistic"),
        ([8021, 4024], {"timeSignificance": 2, "timePeriod": -3}, {}, "a mean or another"),
        ([8021], {"timeSignificance": 4}, {}, "a forecast"),
        ([8016], {}, {}, "a forecast"),
        ([1007], {"satelliteIdentifier": 3}, {}, "a satellite's view"),
    ],
)
def test_what_stands_for_something_else_is_counted(read, caplog, before, data, header, reason):
    data = {"airTemperature": 280.0, "windSpeed": 3.0, **data}
    assert read(encode(0, [*WHEN_AND_WHERE, *before, 12101, 11002], data, **header)).empty
    assert reason in caplog.text


def test_a_report_goes_on_after_its_statistics(read):
    data = {"#1#firstOrderStatistics": 9, "airTemperature": [0.2, 280.0]}
    reports = read(encode(0, [*WHEN_AND_WHERE, 8023, 12101, 8023, 12101], data))
    assert values(reports) == {"2m_temperature": 280}


@pytest.mark.parametrize("operator", [223, 224, 225, 232])
def test_values_after_a_bitmap_are_stepped_over(operator):
    # 012101, 2XX000, 031031 and 2XX255. A difference has one bit more than its element.
    descriptors = bytes([12, 101, operator - 72, 0, 31, 31, operator - 72, 255])
    extra = "0" + "1" * (16 + (operator == 225))
    digits = f"{28000:016b}{extra}{29000:016b}{extra}".ljust(72, "0")
    message = parse(synop(1.0))._replace(subsets=2, data=int(digits, 2).to_bytes(9))
    subsets = Decoder(template(message.tables, descriptors), {12101}).subsets(message)
    assert [subset.values for subset in subsets] == [[280], [290]]


def test_a_buoy_with_statistics_has_the_time_of_its_measurement(files):
    reports = read_observations(files / "buoy-drifting.bufr")
    found = values(reports, station="4700549", time=datetime(2016, 11, 1))
    assert found == {"mean_sea_level_pressure": 102880, "surface_pressure": 102880, SEA: 283.35}
    assert reports["time"][0] == datetime(2015, 7, 31, 10)


def test_a_stream_outlives_a_cut_message(files, caplog):
    reports = read_observations(files / "ISMA01_FNLU.bufr")
    first = values(reports, station="66160", time=datetime(2023, 12, 6, 5))
    assert (first["2m_temperature"], first["mean_sea_level_pressure"]) == (298.15, 101140)
    assert reports["station"].iloc[-1] == "66165"
    assert values(reports.tail(6), station="66165")["2m_temperature"] == 298.45
    assert "1 message (damaged or cut short)" in caplog.text


def test_no_damage_to_one_message_costs_the_others(files, read):
    chance, stream = random.Random(0), []
    good = synop(123.45)
    for name in ("synop_wigos", "amv-goes-9", "buoy-drifting", "pilo_91", "amda_144"):
        message = messages(files / f"{name}.bufr", 1)[0]
        for _ in range(20):
            damaged = bytearray(message)
            for _ in range(3):
                damaged[chance.randrange(4, len(message))] = chance.randrange(256)
            stream += [bytes(damaged), good, message[: chance.randrange(len(message))], good]
    assert (read(b"".join(stream))["value"] == 123.45).sum() == 200


def test_a_refusal_says_what_was_found_and_its_advice_works(read, caplog):
    good = synop(280.0)
    with pytest.raises(InputError, match=r"BUFR.* 1 \(damaged or cut short\). Fetch the file"):
        read(good[:-9])
    assert values(read(good)) == {"2m_temperature": 280}
    radiances = encode(21, [*WHEN_AND_WHERE, 12163], {})
    occultation = encode(3, [*WHEN_AND_WHERE, 15037], {}, internationalDataSubCategory=50)
    with pytest.raises(
        InputError, match=r"2 \(satellite radiances.*1 \(radio occ.*Leave the file out"
    ):
        read(radiances + occultation + radiances)
    assert values(read(radiances + good)) == {"2m_temperature": 280}
    assert "1 message (satellite radiances or retrievals, but only AMSU-A, ATMS and" in caplog.text


@pytest.mark.parametrize(
    ("name", "station", "variable", "value"),
    [
        ("synop_wigos", "0-705-0-1931", "2m_temperature", 280.15),
        ("meta_140", "MYGF", "2m_temperature", 292.2),
        ("buoy_27", "48508", "mean_sea_level_pressure", 103220),
        ("ship_13", "45025", SEA, 283.7),
    ],
)
def test_real_platforms_have_their_names(files, name, station, variable, value):
    assert values(read_observations(files / f"{name}.bufr"), station=station)[variable] == value


WIGOS = {"wigosIdentifierSeries": 0, "wigosIssueNumber": 0, "wigosIssuerOfIdentifier": 20000}
BUOY = {"marineObservingPlatformIdentifier": 6200107}


@pytest.mark.parametrize(
    ("descriptors", "data", "station"),
    [
        ([301150], WIGOS | {"wigosLocalIdentifierCharacter": "06447"}, "06447"),
        ([1087, 1015], BUOY | {"stationOrSiteName": "TRITON"}, "6200107"),
        ([1011, 1087], BUOY | {"shipOrMobileLandStationIdentifier": "SHIP"}, "6200107"),
        ([1011, 1087], BUOY | {"shipOrMobileLandStationIdentifier": "DBLK"}, "DBLK"),
        ([1101, 1102], {"stateIdentifier": 614, "nationalStationNumber": 40088}, "614-40088"),
    ],
)
def test_the_most_lasting_identifier_is_the_station(read, descriptors, data, station):
    message = encode(1, [*descriptors, *WHEN_AND_WHERE, 12101], data | {"airTemperature": 280.0})
    assert list(read(message)["station"]) == [station]


def test_an_aerodrome_reports_in_celsius_and_knots(read):
    data = {"temperature": 5, "windDirection": 90, "#2#windSpeed": 10}
    reports = read(encode(0, [*WHEN_AND_WHERE, 11001, 11083, 11084, 11002, 12023], data))
    assert values(reports) == pytest.approx({"2m_temperature": 278.15, U10: -5.144444, V10: 0})


@pytest.mark.parametrize(
    ("depths", "checks", "expected", "doubted"),
    [
        ([50.0, 8.0, 2.0], [4, 4, 1], {SEA: 282}, set()),
        ([1.0, 8.0, 20.0], [4, 1, 1], {SEA: 280}, {SEA}),
        ([MISSING, 11.0, 20.0], [1, 1, 1], {}, set()),
    ],
)
def test_sea_temperature_is_the_shallowest_near_the_surface(
    read, depths, checks, expected, doubted
):
    data = BUOY | {"depthBelowWaterSurface": depths, "globalGtsppQualityFlag": checks}
    data |= {"oceanographicWaterTemperature": [280.0, 281.0, 282.0]}
    data |= {"qualifierForGtsppQualityFlag": [11] * 3}
    reports = read(encode(31, [1087, *WHEN_AND_WHERE, 104003, 7062, 22043, 8080, 33050], data))
    assert (values(reports), flagged(reports)) == (expected, doubted)


@pytest.mark.parametrize("category", [0, 1])
def test_water_with_no_ship_or_buoy_is_not_the_sea(read, caplog, category):
    assert read(encode(category, [*WHEN_AND_WHERE, 22049], {"seaSurfaceTemperature": 280.0})).empty
    assert "not from a ship or buoy" in caplog.text


def test_flight_levels_meet_the_published_standard_atmosphere(read):
    table = {-500: 1074.78, 0: 1013.25, 5000: 540.20, 11_000: 226.32, 20_000: 54.749, 32_000: 8.68}
    data = {"flightLevel": list(table), "airTemperature": 215.0}
    message = encode(4, [*WHEN_AND_WHERE, 7010, 12101], data, numberOfSubsets=6, compressedData=1)
    assert list(read(message)["level"]) == pytest.approx([*table.values()], abs=0.006)


def test_a_measured_pressure_comes_before_the_flight_level(read):
    data = {"flightLevel": 20_000, "pressure": [6000.0, MISSING], "airTemperature": 215.0}
    descriptors = [*WHEN_AND_WHERE, 7010, 7004, 12101]
    reports = read(encode(4, descriptors, data, numberOfSubsets=2, compressedData=1))
    assert list(reports["level"]) == pytest.approx([60, 54.749], abs=0.001)


def test_real_aircraft_on_pressure_and_on_a_flight_level(files):
    reports = read_observations(files / "aircraft_small.bufr")
    found = values(reports, time=datetime(2009, 1, 23, 13), lat=35.1, lon=-89.97, level=967.5)
    assert found == pytest.approx({"temperature": 283.4, **wind(15.4, 213)})
    first = read_observations(files / "amda_144.bufr").iloc[0]
    assert first[["time", "station", "kind", "variable", "value"]].tolist() == [
        *(datetime(2012, 10, 31), "CNJCA322", "aircraft", "temperature", 226.2)
    ]
    assert first[["lat", "lon", "level"]].tolist() == pytest.approx([51.09, -123.17, 287], abs=0.05)
    assert np.isnan(first["elevation"])


@pytest.mark.parametrize(
    ("change", "doubted"),
    [
        ({}, set()),
        ({"aircraftRollAngleQuality": 1}, {U, V}),
        ({"detailedPhaseOfFlight": 2}, {U, V}),
        ({"moistureQuality": 4}, {"specific_humidity"}),
        ({"#1#airTemperature->associatedField": 1}, {"temperature"}),
        ({"#1#latitude->associatedField": 1}, {"temperature", "specific_humidity", U, V}),
    ],
)
def test_aircraft_with_their_quality(read, change, doubted):
    data = {"aircraftRegistrationNumberOrOtherIdentification": "EU01", "aircraftFlightNumber": "X1"}
    data |= {"flightLevel": 12_000, "windDirection": 90, "windSpeed": 30.0, "second": 42}
    data |= {"airTemperature": 215.0, "mixingRatio": 0.01, "latitude": 50.0}
    data |= {"#1#year->associatedField->associatedFieldSignificance": 8}
    counts = {"inputShortDelayedDescriptorReplicationFactor": [0] * 6}
    counts["inputDelayedDescriptorReplicationFactor"] = [0, 0]
    reports = read(encode(4, [311010], data | change, **counts))
    found = values(reports, station="EU01", time=datetime(2024, 2, 29, 11, 0, 42))
    expected = {"temperature": 215, "specific_humidity": 0.01 / 1.01, U: -30, V: 0}
    assert found == pytest.approx(expected, abs=1e-6)
    assert reports["level"].tolist() == pytest.approx([193.30] * 4, abs=0.01)
    assert flagged(reports) == doubted


def test_an_aircraft_profile_has_a_position_for_each_level(read):
    data = {"latitude": [50.0, 50.1, 50.2], "flightLevel": [0, 5000]}
    data |= {"airTemperature": [288.0, 255.0]}
    reports = read(encode(4, [311009], data, inputDelayedDescriptorReplicationFactor=2))
    expected = [[50.1, 1013.25, 288], [50.2, 540.2, 255]]
    np.testing.assert_allclose(reports[["lat", "level", "value"]], expected, atol=0.01)


def test_real_satellite_winds_are_the_final_vectors(files):
    reports = read_observations(files / "amv-goes-9.bufr")
    assert len(reports) == 2 * 42
    found = values(
        reports.round({"lat": 2, "lon": 2}),
        **{"time": datetime(2003, 6, 18, 23, 25), "lat": -55.78, "lon": 168.97, "level": 461.6},
        **{"kind": "satellite_wind", "station": "satellite-253", "flagged": False},
    )
    assert found == pytest.approx(wind(12.2, 308))


@pytest.mark.parametrize("by_bitmap", [False, True])
@pytest.mark.parametrize(
    ("satellite", "quality", "doubted"), [(57, 80, 0), (57, 79, 1), (3, 60, 0), (3, 59, 1)]
)
def test_satellite_winds_are_judged_without_the_forecast(
    read, by_bitmap, satellite, quality, doubted
):
    descriptors = [1007, 1031, *WHEN_AND_WHERE, 7004, 11001, 11002]
    data = {"satelliteIdentifier": satellite, "#1#centre": 254, "pressure": 30000.0}
    data |= {"windDirection": 90, "windSpeed": 20.0}
    other, header = 100 * doubted, {}
    if by_bitmap:
        descriptors += [222000, 236000, 101003, 31031, 1032, 33007, 222000, 237000, 1032, 33007]
        header = {"inputDataPresentIndicator": [1, 1, 0]}
        data |= {"generatingApplication": [1, 2], "windSpeed->percentConfidence": other}
        data |= {"windSpeed->percentConfidence->percentConfidence": quality}
    else:
        descriptors += [102002, 1044, 33007]
        data |= {"standardGeneratingApplication": [6, 5], "percentConfidence": [other, quality]}
    assert list(read(encode(5, descriptors, data, **header))["flagged"]) == [doubted] * 2


def test_real_pilot_winds_are_on_heights(files):
    reports = read_observations(files / "pilo_91.bufr").round({"height_level": 1})
    found = values(reports, station="72201", time=datetime(2012, 10, 31), height_level=299.8)
    assert found == pytest.approx(wind(10, 330))
    assert set(reports["kind"]) == {"pilot"}


SECOND_IS_SUSPECT = {"qualityInformation": [0, 1]}


@pytest.mark.parametrize(
    ("level", "data"),
    [
        (
            [7007, 11003, 11004, 33002, 11006, 33002],
            {"height": [600, 1100], "qualityInformation": [0, 1, 1, 0]},
        ),
        ([10007, 11003, 11004, 33002], {"nonCoordinateHeight": [600, 1100]} | SECOND_IS_SUSPECT),
        (
            [7006, 25034, 11003, 11004],
            {"heightAboveStation": [500, 1000], "windProfilerQualityControlTestResults": [2, 8]},
        ),
        (
            [7007, 204001, 31021, 11003, 204000, 11004],
            {"height": [600, 1100], "#1#u->associatedField": 0, "#2#u->associatedField": 1}
            | {f"#{n}#u->associatedField->associatedFieldSignificance": 1 for n in (1, 2)},
        ),
    ],
)
def test_profilers_with_their_quality(read, level, data):
    data = data | {"heightOfStation": 100, "u": [3.0, 0.0], "v": [-4.0, 0.0]}
    reports = read(encode(2, [*WHEN_AND_WHERE, 7001, *level, *level], data))
    assert values(reports, height_level=600, kind="pilot", flagged=False) == {U: 3, V: -4}
    assert values(reports, height_level=1100, flagged=True) == {U: 0, V: 0}


@pytest.mark.parametrize("compressed", [0, 1])
def test_a_series_is_dated_by_its_increments(read, caplog, compressed):
    # As in WMO's tide reports: one step back, and then a step at the start of each repeat.
    descriptors = [*WHEN_AND_WHERE, 7032, 4015, 4065, 101003, 12101, 4013, 7032, 12101, 4014, 12101]
    data = {"#1#timeIncrement": -30, "#2#timeIncrement": 10, "#3#timeIncrement": 1}
    data |= {"#4#timeIncrement": 1, "#1#heightOfSensorAboveLocalGroundOrDeckOfMarinePlatform": 2}
    data |= {"#2#heightOfSensorAboveLocalGroundOrDeckOfMarinePlatform": 0.05}
    data |= {f"#{n}#airTemperature": 280.0 + n for n in range(1, 6)}
    reports = read(encode(0, descriptors, data, compressedData=compressed))
    assert list(reports["time"].dt.strftime("%d %H:%M")) == ["29 10:40", "29 10:50", "29 11:00"]
    assert list(reports["value"]) == [281, 282, 283]
    assert "2 values (a thermometer not at 1 to 5 m)" in caplog.text


@pytest.mark.parametrize(("category", "level"), [(1, []), (2, [7004]), (4, [7004]), (5, [7004])])
@pytest.mark.parametrize(
    ("code", "step", "time"),
    [(4011, 1, "2025-02-28 11:00"), (4012, -2, "2023-12-29 11:00"), (4014, 14, "2024-03-01 01:00")],
)
def test_increments_move_every_kind_of_report(read, category, level, code, step, time):
    data = {"latitude": 50.0, "longitude": 4.0, "latitudeIncrement": 0.5, "timeIncrement": step}
    data |= {"longitudeIncrement": -1.0, "windSpeed": 3.0} | ({"pressure": 5e4} if level else {})
    reports = read(encode(category, [*WHEN_AND_WHERE, *level, code, 5012, 6011, 11002], data))
    assert reports[["time", "lat", "lon"]].to_numpy().tolist() == [
        [datetime.fromisoformat(time), 50.5, 3]
    ]


def test_an_increment_is_not_from_the_time_of_a_fix(read):
    data = {"#1#timeSignificance": 26, "#2#hour": 3, "timeIncrement": 5, "airTemperature": 280.0}
    reports = read(encode(1, [*WHEN_AND_WHERE, 8021, 4004, 8021, 4015, 12101], data))
    assert list(reports["time"]) == [datetime(2024, 2, 29, 11, 5)]


def test_an_aircraft_steps_along_its_level(read):
    data = {"latitude": 50.0, "latitudeIncrement": 0.25, "timeIncrement": 40, "pressure": 25000.0}
    data |= {"airTemperature": [220.0, 221.0]}
    reports = read(encode(4, [*WHEN_AND_WHERE, 7004, 4016, 5011, 101002, 12101], data))
    assert reports[["time", "lat", "level", "value"]].to_numpy().tolist() == [
        [datetime(2024, 2, 29, 11, 0, 40), 50.25, 250, 220],
        [datetime(2024, 2, 29, 11, 1, 20), 50.5, 250, 221],
    ]


def test_a_time_is_unknown_from_a_missing_increment_until_it_is_given_again(read, caplog):
    data = {"airTemperature": [280.0, 281.0, 282.0], "#2#hour": 12, "#2#minute": 30}
    reports = read(encode(0, [*WHEN_AND_WHERE, 12101, 4015, 12101, 301012, 12101], data))
    assert list(reports["time"].dt.strftime("%H:%M")) == ["11:00", "12:30"]
    assert list(reports["value"]) == [280, 282]
    assert "1 value (after a missing increment" in caplog.text


@pytest.mark.parametrize(("base", "data"), [(7005, {}), (7006, {"heightAboveStation": 250})])
def test_a_profiler_climbs_by_its_increments(read, base, data):
    steps = [250, 1000] if data else [250, 250, 1000]
    data = data | {"heightOfStation": 100, "heightIncrement": steps, "v": [0.0] * 4}
    gates = [102002, 11003, 11004]
    descriptors = [*WHEN_AND_WHERE, 7001, base, 7005, 201000, *gates, 7005, *gates]
    reports = read(encode(2, descriptors, data | {"u": [1.0, 2.0, 3.0, 4.0]}))
    assert reports[["height_level", "value", "kind"]][::2].to_numpy().tolist() == [
        [height, u, "pilot"] for u, height in enumerate([600, 850, 1850, 2850], 1)
    ]


@pytest.mark.parametrize(
    ("bit", "doubted"),
    [
        (1, set()),
        (2, {"surface_pressure", "mean_sea_level_pressure"}),
        (3, {U10, V10}),
        (4, {"2m_temperature", "2m_dewpoint_temperature"}),
        (6, {"2m_dewpoint_temperature"}),
        (7, set()),
    ],
)
def test_an_automatic_station_doubts_its_own_sensors(read, bit, doubted):
    data = {"nonCoordinatePressure": 1e5, "pressureReducedToMeanSeaLevel": 1e5, "windSpeed": 3.0}
    data |= {"airTemperature": 280.0, "dewpointTemperature": 275.0, "windDirection": 90}
    descriptors = [*WHEN_AND_WHERE, 10004, 10051, 12101, 12103, 11001, 11002, 33005]
    reports = read(encode(0, descriptors, data | {"qualityInformationAwsData": 2 ** (30 - bit)}))
    assert (len(reports), flagged(reports)) == (6, doubted)


@pytest.mark.parametrize(
    ("category", "descriptors", "data", "reason"),
    [
        (0, [11001, 11002], {"windDirection": 90}, "a wind direction with no speed"),
        (2, [7004, 11003, 11004], {"pressure": 5e4, "u": 1.0}, "one component of a wind"),
        (4, [7004, 12101, 12101], {"pressure": 5e4, "#2#airTemperature": 250.0}, "from a second"),
        (0, [7005, 11002], {"heightIncrement": 90, "windSpeed": 9.0}, "after a height increment"),
    ],
)
def test_a_value_that_gives_no_row_is_counted(read, caplog, category, descriptors, data, reason):
    assert read(encode(category, [*WHEN_AND_WHERE, *descriptors], data)).empty
    assert f"Left out: 1 value ({reason}" in caplog.text


def test_a_message_too_large_to_hold_costs_only_itself(read, caplog, monkeypatch):
    monkeypatch.setattr(bufr, "MAX_ROWS", 2)
    monkeypatch.setattr(structure, "MAX_ELEMENTS", 50)
    data = {"airTemperature": 250.0}
    many = encode(0, [*WHEN_AND_WHERE, 12101], data, numberOfSubsets=3, compressedData=1)
    long = encode(0, [*WHEN_AND_WHERE, 101060, 12101], {})
    assert list(read(many + long + synop(280.0))["value"]) == [280]
    assert "(over 2 levels or reports); 1 message (a report of over 50 elements)" in caplog.text


def test_a_table_that_eccodes_lacks_is_counted_and_not_printed(tmp_path):
    unknown = synop(1.0).replace(bytes([194, 32]), bytes([255, 250]))
    (path := tmp_path / "reports").write_bytes(unknown + synop(280.0))
    program = f"from {read_observations.__module__} import *; read_observations({str(path)!r})"
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, check=True)
    (line,) = run.stderr.splitlines()
    assert b"1 message (ecCodes lacks its tables" in line


def test_the_extra_is_named(read, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(bufr.tables, "find_spec", lambda name: None)
        with pytest.raises(InputError, match=r"hpcda\[bufr\]"):
            read(synop(280.0))
    assert len(read(synop(280.0))) == 1


def test_a_japanese_profiler_has_its_own_flags(read):
    # ecCodes cannot write a local element that it lacks, so 206008 025192 is put in afterwards.
    data = {"height": [600, 1100], "u": [3.0, 0.0], "v": [-4.0, 0.0], "centre": [128, 64]}
    descriptors = [*WHEN_AND_WHERE, 105002, 7007, 201000, 1033, 11003, 11004]
    message = encode(2, descriptors, data, bufrHeaderCentre=34)
    reports = read(message.replace(bytes([129, 0, 1, 33]), bytes([134, 8, 25, 192])))
    assert list(reports["flagged"]) == [False, False, True, True]

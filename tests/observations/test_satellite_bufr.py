"""Sounders and occultations in BUFR: against known values, ecCodes, and what was written."""

import io

import numpy as np
import pandas as pd
import pytest

from fixtures.prepbufr_writer import Writer, split
from hpcda.errors import InputError
from hpcda.observations.readers import ReadOptions, read_observations, read_reports, write_csv
from hpcda.observations.readers.bufr_messages import parse

eccodes = pytest.importorskip("eccodes")

MHS, KOMPSAT = "gdas.t00z.1bmhs.tm00.bufr_d", "gnssro_kompsat5_20180415_00Z.bufr"
GOOD = "bfrPrf_C2E6.2021.214.12.00.G16_0001.0001_bufr"
BAD = "bfrPrf_C2E3.2020.349.21.26.R18_0001.0001_bufr"
CLOCK = {"year": 2024, "month": 2, "day": 29, "hour": 11, "minute": 5, "second": 7}
VIEW = [1007, 2019, 301011, 301013, 301021, 7024]


@pytest.fixture
def folder(real_data):
    if not (real_data / "satellites").is_dir():
        pytest.skip("the shared folder has no data/satellites")
    return real_data / "satellites"


def encode(descriptors, data, subsets=1, compressed=False, **header):
    handle = eccodes.codes_bufr_new_from_samples("BUFR4")
    header |= {"dataCategory": 21, "masterTablesVersionNumber": 38, "numberOfSubsets": subsets}
    header |= {"compressedData": int(compressed), "unexpandedDescriptors": descriptors}
    place = CLOCK | {"latitude": 10.5, "longitude": -20.25}
    for key, value in (header | {k: [v] * subsets for k, v in place.items()} | data).items():
        eccodes.codes_set_array(handle, key, np.atleast_1d(value).tolist())
    eccodes.codes_set(handle, "pack", 1)
    message = eccodes.codes_get_message(handle)
    eccodes.codes_release(handle)
    return message


def unpacked(path):
    """For each message in WMO's form, a function from a key to its values by ecCodes."""
    for message in split(path.read_bytes()):
        handle = eccodes.codes_new_from_message(message)
        if eccodes.codes_get(handle, "bufrHeaderCentre") != 7:
            eccodes.codes_set(handle, "unpack", 1)

            def values(key, handle=handle):
                found = eccodes.codes_get_double_array(handle, key)
                return np.where(found == eccodes.CODES_MISSING_DOUBLE, np.nan, found)

            yield values
        eccodes.codes_release(handle)


def test_the_known_values_are_read(folder):
    known = pd.read_csv(folder / "right-values.csv")
    sensors = {"amsa_55.bufr": "amsua", "atms_201.bufr": "atms", MHS: "mhs"}
    for name, rows in known[~known["variable"].str.startswith("bending")].groupby("file"):
        reports = read_observations(folder / name)
        assert reports["level"].isna().all() and reports["error"].isna().all()
        assert set(reports["sensor"]) == {sensors.get(name, "")}
        assert set(reports["kind"]) == {"microwave" if name in sensors else "occultation"}
        for row in rows.itertuples():
            words = row.level.replace(";", "").removeprefix("MHS ").split()
            here = reports[
                (reports["time"] == row.time[:-1])
                & np.isclose(reports["lat"], row.lat, 0, 1e-6)
                & np.isclose(reports["lon"], row.lon, 0, 1e-6)
                & (reports["channel" if name in sensors else "height_level"] == int(words[1]))
            ]
            assert here["value"].tolist() == ([] if np.isnan(row.value) else [row.value])
            if name in sensors and len(here):
                assert here["zenith"].item() == float(words[-3])
                assert here["station"].item() == f"satellite-{words[-1]}"


@pytest.mark.parametrize(("name", "channels"), [("amsa_55.bufr", 15), ("atms_201.bufr", 22)])
def test_every_view_is_as_eccodes_reads_it(folder, name, channels):
    expected = []
    for values in unpacked(folder / name):
        view = [values(key) for key in ("latitude", "longitude", "satelliteZenithAngle")]
        each = [
            np.broadcast_arrays(*view, n, values(f"#{n}#brightnessTemperature"))
            for n in range(1, channels + 1)
        ]
        expected.append(np.transpose(each, (2, 0, 1)).reshape(-1, 5))
    expected = np.concatenate(expected)
    found = read_observations(folder / name)[["lat", "lon", "zenith", "channel", "value"]]
    np.testing.assert_allclose(found, expected[~np.isnan(expected[:, -1])], rtol=1e-12)


def test_profiles_are_as_eccodes_reads_them_and_keep_one_place(folder, read):
    path = folder / KOMPSAT
    reports = read(b"".join(split(path.read_bytes())[:7]))  # NCEP's tables and empty first report
    profiles = reports.groupby(["time", "lat", "lon", "station"], sort=False)
    assert len(profiles) == 4
    for (_, rows), values in zip(profiles, unpacked(path), strict=False):
        expected = np.c_[values("height"), values("atmosphericRefractivity")[::2]]
        expected = expected[~np.isnan(expected[:, 1])]
        np.testing.assert_allclose(rows[["height_level", "value"]], expected, rtol=1e-12)
    assert not read_observations(folder / GOOD)["flagged"].any()
    assert read_observations(folder / BAD)["flagged"].all()


def test_a_file_of_bending_angles_is_refused_by_its_cause(folder):
    with pytest.raises(InputError, match=r"rado_250.*no refractivity.*Leave the file out"):
        read_observations(folder / "rado_250.bufr")


def test_a_dump_needs_its_tables_and_loses_only_damaged_messages(folder, read, caplog):
    *tables, first, second, third = split((folder / MHS).read_bytes())[:-44]
    whole = read(b"".join([*tables, first, third]))
    assert not caplog.text
    assert whole["elevation"][0] == 1427
    pd.testing.assert_frame_equal(read(b"".join([*tables, first, second[:-99], third])), whole)
    assert "1 message (damaged or cut short)" in caplog.text
    with pytest.raises(InputError, match=r"tables .* are missing.*Fetch the file again"):
        read(first)


def test_ncep_dumps_of_atms_and_amsu_a(folder, read):
    """The dump of MHS begins with the tables of all sounders, so others' data can follow those."""
    writer = Writer(folder / MHS)

    def as_dump(name, message):
        parts, number = parse(message), writer.tables.numbers[name]
        third = b"\0" + parts.subsets.to_bytes(2) + bytes([128 + 64 * parts.compressed])
        third += bytes([192 + number // 1000 % 100, number % 1000])
        first = writer.messages[0][11 : 8 + int.from_bytes(writer.messages[0][8:11])]
        sections = (first, third, b"\0" + parts.data)
        body = b"".join((len(each) + 3).to_bytes(3) + each for each in sections) + b"7777"
        return writer.head + b"BUFR" + (len(body) + 8).to_bytes(3) + writer.messages[0][7:8] + body

    atms = split((folder / "atms_201.bufr").read_bytes())[1]
    pd.testing.assert_frame_equal(read(as_dump("NC021203", atms)), read(atms))
    descriptors = [301011, 301013, 207002, 5002, 6002, 207000, 1007, 2019, 5043, 8012, 7024, 7025]
    descriptors += [10001, 202127, 7002, 202000, 5022, 5021, 103015, 5042, 12163]
    descriptors += [1007]  # in the place of a local element of the same width
    data = {"satelliteInstruments": 570, "channelNumber": range(1, 16), "heightOfLandSurface": 12}
    data["brightnessTemperature"] = 200.0 + np.arange(15)
    reports = read(as_dump("NC021023", encode(descriptors, data)))
    assert (reports["value"] - reports["channel"]).tolist() == [199] * 15
    assert reports[["sensor", "lat", "elevation"]].iloc[0].tolist() == ["amsua", 10.5, 12]


@pytest.mark.parametrize("compressed", [False, True])
def test_sensors_flags_and_antenna_temperatures(read, caplog, compressed):
    missing = eccodes.CODES_MISSING_DOUBLE
    data = {
        "satelliteIdentifier": [224, 225, 249],
        "satelliteInstruments": [621, 621, 908],  # the last is SSMIS
        "satelliteZenithAngle": [-30.5, 12, 53],
        "scanLevelQualityFlags": [0, 4, 0],  # the space view's position is wrong
        "channelNumber": [7, 22, 7],
        "antennaTemperature": [229, 251.5, 200],
        "brightnessTemperature": [230.25, missing, 200],
    }
    message = encode([*VIEW, 33080, 5042, 12066, 12163], data, 3, compressed)
    reports = read(message)
    columns = ["station", "channel", "zenith", "value", "flagged"]
    assert reports[columns].to_numpy().tolist() == [
        ["satellite-224", 7, -30.5, 230.25, False],
        ["satellite-225", 22, 12, 251.5, True],
    ]
    assert (reports["time"] == "2024-02-29 11:05:07").all()
    assert "1 view (satellite radiances or retrievals, but only AMSU-A" in caplog.text


@pytest.mark.parametrize(("satellite", "indicator"), [(223, 11), (223, 4), (207, 4)])
def test_atovs_numbers_mhs_from_43_and_amsu_b_is_not_taken_for_it(read, satellite, indicator):
    data = {"satelliteIdentifier": satellite, "satelliteSensorIndicator": indicator}
    data["tovsOrAtovsOrAvhrrInstrumentationChannelNumber"] = range(43, 48)
    data["brightnessTemperature"] = [250.0, 251, 252, 253, 254]
    data["channelQualityFlagsForAtovs"] = [1 << 23, 1 << 20, 0, 0, 0]
    data["fieldOfViewQualityFlagsForAtovs"] = 1 << 19  # bit 5, for channel 4
    if satellite == 207:
        with pytest.raises(InputError, match="only AMSU-A, ATMS and MHS are read"):
            read(encode([310010], data))
        return
    reports = read(encode([310010], data))
    assert set(reports["sensor"]) == {"mhs"}
    assert reports["channel"].tolist() == [1, 2, 3, 4, 5]
    assert reports["flagged"].tolist() == [True, False, False, True, False]


def test_what_is_printed_reads_back_and_old_campaigns_get_none_of_it(folder, read, tmp_path):
    content = split((folder / "atms_201.bufr").read_bytes())[1] + (folder / BAD).read_bytes()
    reports = read(content)
    assert not list(read_reports(tmp_path / "reports", ReadOptions(), version_1=True))
    write_csv([reports], text := io.StringIO())
    pd.testing.assert_frame_equal(read(text.getvalue()), reports, check_exact=True)
    assert not list(read_reports(tmp_path / "reports", ReadOptions(), version_1=True))

import tomllib
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import hpcda
from fixtures.gdas import REAL, Gdas, key
from fixtures.prepbufr_writer import split
from hpcda.cli import main
from hpcda.downloads import transfer
from hpcda.downloads.gdas import File
from hpcda.downloads.observations import fetch
from hpcda.downloads.transfer import AbsentError
from hpcda.errors import InputError, RunError
from hpcda.observations.spool import find_files

START = "2020-12-31T06:00"
TIMES = np.datetime64(START) + np.timedelta64(12, "h") * np.arange(1, 4)
TIME, HOUR = TIMES[0], np.timedelta64(1, "h")
PATTERN = "*.prepbufr"


@pytest.fixture(autouse=True)
def five_days_later(server):
    server.now = TIME + 120 * HOUR


@pytest.fixture
def gdas(server, real_data):
    return Gdas(server, real_data, stations=8)


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "reports [1]"


def fetch_cycle(time, folder, **options):
    return fetch(File(time), folder, **options)


def left_in(folder):
    return sorted(path.name for path in folder.iterdir() if path.name != ".download-lock")


def printed_files(text):
    return find_files(tomllib.loads(text[text.index("[observations]") :])["observations"]["files"])


def test_the_addresses_are_the_published_ones():
    """As in earth2studio's tests, and in a listing of NOMADS."""
    assert File(np.datetime64("2024-01-01T00")).url("nnja") == (
        "https://noaa-reanalyses-pds.s3.amazonaws.com/observations/reanalysis/conv/prepbufr/"
        "2024/01/prepbufr/gdas.20240101.t00z.prepbufr.nr"
    )
    assert File(np.datetime64("2026-04-28T18")).url("ncep") == (
        "https://nomads.ncep.noaa.gov/pub/data/nccf/com/obsproc/prod/gdas.20260428/"
        "gdas.t18z.prepbufr.nr"
    )


@pytest.mark.parametrize("in_cache", [True, False])
def test_each_cycle_comes_once_from_the_first_source_that_has_it(
    server, gdas, folder, capsys, in_cache
):
    expected = [gdas.publish(*each) for each in zip(TIMES, ("nnja", "nnja", "ncep"), strict=True)]
    gdas.publish(TIMES[1], "ncep", b"never asked for")
    command = ["download", "observations", "--start", START, "--cycles", "3", "--window-hours", "3"]
    command += [] if in_cache else ["--out", str(folder)]
    for _ in range(2):
        server.requests.clear()
        assert main(command) == 0
        said = capsys.readouterr().out
        assert "CC BY 4.0" in said
        assert ('"cache:observations/2020123106/' in said) == in_cache
        assert [path.read_bytes() for path in printed_files(said)] == expected
    assert not server.requests


@pytest.mark.parametrize(
    ("hours", "order"),
    [(71, ["ncep", "nnja"]), (72, ["nnja", "ncep"]), (240, ["nnja", "ncep"]), (241, ["nnja"])],
)
def test_the_sources_go_by_a_cycles_age(server, folder, hours, order):
    server.now = TIME + hours * HOUR
    with pytest.raises(AbsentError, match="neither may have it"):
        fetch_cycle(TIME, folder)
    assert [name for _, name, _ in server.requests] == [key(TIME, source) for source in order]


@pytest.mark.parametrize(
    ("days", "source", "told"), [(30, None, True), (30, "ncep", False), (100, "nnja", False)]
)
def test_a_first_copy_may_lack_sondes(server, gdas, folder, capsys, days, source, told):
    server.now = TIME + days * 24 * HOUR
    gdas.publish(TIME, source or "nnja")
    hpcda.download_observations(folder, start=START, cycles=1, source=source)
    assert ("delete the cycle's file" in capsys.readouterr().out) == told


def test_a_damaged_message_in_the_archive_costs_only_its_reports(gdas, folder, caplog):
    whole = gdas.file(TIME)
    end = whole.rindex(b"7777", 0, whole.rindex(b"BUFR"))  # of the land stations
    for source in ("ncep", "nnja"):
        gdas.publish(TIME, source, whole[:end] + bytes(4) + whole[end + 4 :])
    with pytest.raises(AbsentError, match="still being written"):
        fetch_cycle(TIME, folder, source="ncep")
    reports = hpcda.read_observations(fetch_cycle(TIME, folder))
    assert set(reports["kind"]) == {"synop", "temp", "aircraft", "satellite_wind"}
    assert set(reports.query("kind == 'synop'")["station"]) == {""}  # the ships
    assert "damaged" in caplog.text


def test_a_file_gives_every_platform_and_the_weather_over_land(gdas, folder):
    gdas.publish(TIME)
    reports = hpcda.read_observations(fetch_cycle(TIME, folder)).query("not flagged")
    assert set(reports["kind"]) == {"synop", "temp", "aircraft", "satellite_wind"}
    assert (abs(reports["time"] - TIME) <= np.timedelta64(3, "h")).all()
    on_land = reports.query("kind == 'synop' and station != ''")["variable"].value_counts()
    wanted = ["2m_temperature", "2m_dewpoint_temperature", "10m_u_component_of_wind"]
    assert list(on_land[wanted]) == [gdas.stations] * 3


def test_a_gap_costs_only_its_own_cycle(gdas, folder):
    gdas.publish(TIMES[0], content=gdas.writer.head)
    gdas.publish(TIMES[2])
    with pytest.raises(RunError, match=r"but gdas.2020123118.* 1 more.*no report") as raised:
        hpcda.download_observations(folder, start=START, cycles=3, window_hours=3)
    assert printed_files(str(raised.value)) == [folder / File(TIMES[2]).name]


@pytest.mark.parametrize("blocking", [0, 4])
def test_a_real_file_passes_also_in_fortran_records(gdas, real_data, folder, blocking):
    content, time = (real_data / REAL).read_bytes(), np.datetime64("2022-08-24T06")
    if blocking:
        padded = (each + bytes(8 - len(each) % 8) for each in split(content))
        content = b"".join(each.join([len(each).to_bytes(blocking)] * 2) for each in padded)
    gdas.publish(time, content=content)
    assert fetch_cycle(time, folder).read_bytes() == content


@pytest.mark.parametrize("time", ["1979-01-01T00", "2000-02-29T18", "2041-01-01T12"])
def test_any_century_passes(gdas, folder, time):
    gdas.publish(time)
    assert fetch_cycle(np.datetime64(time), folder).match(PATTERN)


def test_a_file_that_ncep_has_not_finished_is_absent(gdas, folder):
    with pytest.raises(AbsentError, match=r"is absent; .* gives 403"):
        fetch_cycle(TIME, folder)
    gdas.publish(TIME - np.timedelta64(6, "h"), "ncep")
    with pytest.raises(AbsentError, match=r"is absent; .* is absent"):
        fetch_cycle(TIME, folder)
    for share in (0, 0.0001, 0.5, 0.999):
        whole = gdas.publish(TIME, "ncep", share=share)
        with pytest.raises(AbsentError, match="still being written"):
            fetch_cycle(TIME, folder)
        assert not left_in(folder)
    gdas.publish(TIME, "ncep")
    assert fetch_cycle(TIME, folder).read_bytes() == whole


def test_a_file_that_grows_is_absent_even_if_it_ended_with_a_message(server, gdas, folder):
    whole = gdas.publish(TIME, "ncep")
    part = whole[: whole.rindex(b"BUFR")]
    answers = iter([part, part, whole])
    server.find = lambda _: next(answers)
    with pytest.raises(AbsentError, match="still being written"):
        fetch_cycle(TIME, folder, source="ncep")
    assert not left_in(folder)


@pytest.mark.parametrize("source", ["nnja", "ncep"])
def test_a_file_of_another_kind_or_date_is_refused(gdas, real_data, folder, source):
    for content, problem in (
        (gdas.file(TIMES[1]), "holds the reports of 2021-01-01 06:00"),
        ((real_data / "observations/ship_13.bufr").read_bytes(), "not PREPBUFR"),
        (b"<html>Log in</html>", "not BUFR"),
    ):
        gdas.publish(TIME, source, content)
        with pytest.raises(RunError, match=problem) as raised:
            fetch_cycle(TIME, folder)
        assert not isinstance(raised.value, AbsentError)
        assert not left_in(folder)


@pytest.mark.parametrize("status", [403, 503])
def test_a_failing_archive_is_no_absence_and_ncep_stands_in(server, gdas, folder, status):
    whole = gdas.publish(TIME)
    server.faults[key(TIME, "nnja")] = [status] * 9
    with pytest.raises(RunError, match=str(status)) as raised:
        fetch_cycle(TIME, folder)
    assert not isinstance(raised.value, AbsentError)
    gdas.publish(TIME, "ncep")
    server.faults[key(TIME, "ncep")] = [302, "drop"]
    assert fetch_cycle(TIME, folder).read_bytes() == whole


@pytest.mark.parametrize("replaced", [False, True])
def test_a_part_goes_on_only_with_the_same_file(server, gdas, folder, monkeypatch, replaced):
    monkeypatch.setattr(transfer, "BLOCK_BYTES", 1024)
    whole, name = gdas.publish(TIME), key(TIME, "nnja")
    server.faults[name] = ["drop", 503, 503]
    with pytest.raises(RunError, match="same command"):
        fetch_cycle(TIME, folder)
    assert left_in(folder)
    assert not list(folder.glob(PATTERN))
    if replaced:
        whole = gdas.publish(TIME, content=bytes(8) + whole)
    assert fetch_cycle(TIME, folder).read_bytes() == whole
    assert (server.gets(name)[-1][1] == 0) == replaced
    assert left_in(folder) == ["gdas.2020123118.prepbufr"]


def test_amazons_md5_catches_one_wrong_bit(server, gdas, folder):
    whole = gdas.publish(TIME, multipart=False)
    server.faults[key(TIME, "nnja")] = ["corrupt"]
    assert fetch_cycle(TIME, folder).read_bytes() == whole


def test_several_at_once_download_it_once(server, gdas, folder):
    whole = gdas.publish(TIME)
    with ThreadPoolExecutor(4) as pool:  # each has its own lock, as a process would
        found = pool.map(lambda _: fetch_cycle(TIME, folder).read_bytes(), range(4))
    assert list(found) == [whole] * 4
    assert len(server.gets("")) == 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"start": "2020-12-31T03:00"}, "00, 06, 12 and 18"),
        ({"start": "2020-12-31T06:30"}, "00, 06, 12 and 18"),
        ({"start": "1978-12-31T06:00"}, "begins at 1979"),
        ({"cycles": 12}, "Cycle 12 is at 2021-01-06 06:00 UTC, in the future.*11 or fewer"),
        ({"cycles": 0}, "cycles"),
        ({"source": "nomads"}, "'nnja' or 'ncep'"),
        ({"server": "mirror"}, "not a web address"),
    ],
)
def test_a_bad_request_is_refused_at_once(server, folder, change, message):
    with pytest.raises(InputError, match=message):
        hpcda.download_observations(folder, **{"start": START, "cycles": 1} | change)
    assert not server.requests
    assert not folder.exists()


def test_the_files_run_through_a_campaign(server, real_data, tiny_config, tmp_path):
    from hpcda.campaign.inputs import Inputs

    start, gdas = Inputs(hpcda.load_config(tiny_config)).start, Gdas(server, real_data)
    server.now = start + 120 * HOUR
    gdas.publish(start + 12 * HOUR)
    folder = hpcda.download_observations(start=str(start), cycles=1)
    changes = {"cycles": 1, "observations.synthetic": [], "filter.method": "bootstrap"}
    # The tiny model's climate is not the Earth's.
    changes |= {
        "observations.quality.threshold": 1e6,
        "observations.files": [str(folder / PATTERN)],
    }
    hpcda.run(hpcda.load_config(tiny_config, changes), out=tmp_path / "run")
    feedback = hpcda.read_feedback(tmp_path / "run")
    assert {"temp", "satellite_wind"} <= set(feedback.query("status == 'used'")["kind"])

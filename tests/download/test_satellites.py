"""`hpcda download observations`, for whole windows and with satellites."""

import tomllib

import numpy as np
import pytest

import hpcda
from fixtures import dumps
from fixtures.gdas import Gdas
from hpcda.cli import main
from hpcda.downloads.gdas import File
from hpcda.downloads.observations import FaultyError, fetch
from hpcda.downloads.transfer import AbsentError
from hpcda.observations.spool import find_files

START, HOUR = np.datetime64("2023-12-31T12", "s"), np.timedelta64(1, "h")
TIMES = START + 6 * HOUR * np.arange(5)  # of the files for two cycles


@pytest.fixture
def gdas(server, real_data):
    return Gdas(server, real_data, stations=4)


@pytest.fixture
def satellites(server, real_data):
    return dumps.Dumps(server, real_data)


def download(cycles, *options, start=START):
    return main(["download", "observations", f"--start={start}", f"--cycles={cycles}", *options])


def printed_files(text):
    return find_files(tomllib.loads(text[text.index("[observations]") :])["observations"]["files"])


@pytest.mark.parametrize("source", ["nnja", "ncep"])
def test_whole_windows_of_every_kind_come_once(server, gdas, satellites, capsys, source):
    server.now = TIMES[-1] + 9 * HOUR
    expected = [gdas.publish(time, source) for time in TIMES]
    expected += [satellites.publish(t, kind, source) for t in TIMES for kind in dumps.LISTED]
    for _ in range(2):
        assert download(2, "--satellites", "all") == 0
        found = printed_files(capsys.readouterr().out)
        assert sorted(path.read_bytes() for path in found) == sorted(expected)
        assert len(server.gets("")) == len(expected)


def test_an_earlier_glob_finds_no_new_reports_for_its_cycles(gdas, satellites, tmp_path):
    for time in TIMES[:3]:
        gdas.publish(time)
        satellites.publish(time, "mhs")
    hpcda.download_observations(tmp_path, start=str(START), cycles=1, satellites=["mhs"])
    names = [path.name for path in find_files([str(tmp_path / "*.prepbufr")])]
    assert names == ["gdas.2023123112.prepbufr", "gdas.2024010100.prepbufr"]


def test_a_missing_satellite_fails_the_command_but_a_file_between_cycles_does_not(gdas, capsys):
    gdas.publish(TIMES[2])
    assert download(1) == 0
    assert "Got all files but gdas.2023123112.prepbufr and 1 more" in capsys.readouterr().out
    assert download(1, "--satellites=atms") == 1
    said = capsys.readouterr().err
    assert "There are no atms observations for 2023-12-31 12:00" in said
    assert [path.name for path in printed_files(said)] == ["gdas.2024010100.prepbufr"]


def test_all_means_the_kinds_that_there_were(server, gdas, satellites, capsys):
    time = np.datetime64("2003-01-01T12")
    gdas.publish(time)
    for kind in ("amsua", "occultation"):
        satellites.publish(time, kind)
    assert download(1, "--satellites=all", "--window-hours=3", start="2003-01-01T00:00") == 0
    said = capsys.readouterr().out
    assert "atms begins only at 2012-02-15" in said and said.endswith("window_hours = 3.0\n")
    assert len(printed_files(said)) == len({name for _, name, _ in server.requests}) == 3


@pytest.mark.parametrize(
    ("name", "time", "kind"),
    [(dumps.MHS, "2020-10-27T00", "mhs"), (dumps.OCCULTATIONS, "2018-04-15T00", "occultation")],
)
def test_a_real_file_passes_only_as_what_it_is(satellites, real_data, tmp_path, name, time, kind):
    time, content = np.datetime64(time), (real_data / name).read_bytes()
    satellites.publish(time, kind, content=content)
    assert fetch(File(time, kind), tmp_path).read_bytes() == content
    other = "atms" if kind == "occultation" else "occultation"
    for file, served, problem in (
        (File(time + 6 * HOUR, kind), content, "holds the reports of"),
        (File(time, other), content, "of another kind"),
        (File(time, other), b"<html>Log in</html>", "not BUFR"),
        (File(time, other), b"", "no report"),
    ):
        satellites.publish(*file, content=served)
        with pytest.raises(FaultyError, match=problem):
            fetch(file, tmp_path)
        assert not (tmp_path / file.name).exists()


def test_an_unfinished_or_restricted_file_is_absent(server, satellites, tmp_path):
    server.now = START + 6 * HOUR
    whole = satellites.file(START, "mhs")
    satellites.publish(START, "mhs", "ncep", whole + whole[-100:] + whole[:100])
    server.objects[dumps.key(START, "nnja", "mhs")] = 403
    with pytest.raises(AbsentError, match=r"still being written; .* restricted"):
        fetch(File(START, "mhs"), tmp_path)


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("--satellites=atms,iasi", "satellites: 'iasi' is not a kind that can be fetched. Give"),
        ("--satellites=atms", "atms, whose archive begins at 2012-02-15"),
        ("--window-hours=6", "window_hours is 6.0. It should be less than or equal to 3"),
    ],
)
def test_a_bad_request_is_refused_at_once(server, capsys, option, message):
    assert download(1, option, start="2003-01-01T00:00") == 2
    assert message in capsys.readouterr().err
    assert not server.requests

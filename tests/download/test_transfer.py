import numpy as np
import pytest

from fixtures.server import Handler
from hpcda.downloads import transfer
from hpcda.errors import InputError, RunError

DATA = np.random.default_rng(0).bytes(2**22)


@pytest.fixture
def path(server, tmp_path):
    server.objects["bucket/file"] = DATA
    return tmp_path / "file"


def save(server, path, *faults):
    """Download through these faults. Returns the first byte of each request."""
    server.faults["bucket/file"], server.requests = list(faults), []
    transfer.save(f"{server.url}/bucket/file", path)
    assert path.read_bytes() == DATA
    assert list(path.parent.iterdir()) == [path]
    return [first for _, first in server.gets("bucket/file")]


def test_dropped_connections_resume_for_as_long_as_they_gain(server, path):
    starts = save(server, path, *["drop"] * 4)
    expected = [len(DATA) * (1 - 0.5**drops) for drops in range(5)]
    np.testing.assert_allclose(starts, expected, rtol=0, atol=2 * transfer.BLOCK_BYTES)


def test_a_later_command_goes_on_with_the_part(server, path):
    with pytest.raises(RunError, match=r"503.*same command"):
        save(server, path, "drop", 503, 503)
    assert not path.exists()
    assert save(server, path) == [len(DATA) // 2 - 1]


def test_pauses_grow(server, path, monkeypatch):
    pauses = []
    monkeypatch.setattr(transfer, "PAUSES", (1, 2, 4))
    monkeypatch.setattr(transfer.time, "sleep", pauses.append)
    save(server, path, 500, 429, 408)
    assert pauses == [1, 2, 4]


@pytest.mark.parametrize("kind", ["crc32c", "md5"])
def test_either_checksum_catches_one_wrong_bit_in_a_resumed_range(server, path, kind):
    server.hashes = [kind]
    assert save(server, path, "drop", "corrupt") == [0, len(DATA) // 2 - 1, 0]


def test_lasting_corruption_leaves_no_file(server, path):
    with pytest.raises(RunError, match="checksum"):
        save(server, path, *["corrupt"] * 9)
    assert not path.exists()


@pytest.mark.parametrize(
    ("part", "faults", "starts"),
    [
        pytest.param(DATA, [], [len(DATA) - 1], id="whole"),
        pytest.param(DATA + b"more", [], [len(DATA) + 3, 0], id="too long"),
        pytest.param(b"another version", [], [14, 0], id="stale"),
        pytest.param(DATA[:100], ["no ranges"], [99], id="range ignored"),
    ],
)
def test_any_part_ends_as_the_right_file(server, path, part, faults, starts):
    path.with_name("file.part").write_bytes(part)
    assert save(server, path, *faults) == starts


def test_a_mirror_without_checksums_is_pointed_out(server, path, capsys):
    server.hashes = []
    save(server, path, "drop")
    assert "no checksum" in capsys.readouterr().err


@pytest.mark.parametrize(("fault", "message"), [(403, "403"), (404, "404"), ("login", "web page")])
def test_refusals_are_not_retried(server, path, fault, message):
    with pytest.raises(RunError, match=message):
        save(server, path, fault)
    assert not path.exists()


def test_a_cookie_that_comes_with_a_302_is_sent_back(server, path, monkeypatch):
    def get(handler, serve=Handler.do_GET):
        if handler.headers.get("Cookie") == "visitor=1":
            return serve(handler)
        handler.send_response(302)
        handler.send_header("Set-Cookie", "visitor=1")
        handler.end_headers()

    monkeypatch.setattr(Handler, "do_GET", get)
    save(server, path)


def test_ranges_share_a_connection(server, path, monkeypatch):
    clients = []
    monkeypatch.setattr(Handler, "protocol_version", "HTTP/1.1")
    monkeypatch.setattr(server, "verify_request", lambda _, client: not clients.append(client))
    for start in range(1, 4):
        assert transfer.read_range(f"{server.url}/bucket/file", start, 9) == DATA[start:9]
    assert len(clients) == 1


def test_two_downloads_never_share_a_part(server, path):
    with transfer.claimed(path.with_name("file.part")), pytest.raises(RunError, match="Another"):
        save(server, path)


def test_a_place_that_cannot_be_written_is_named(server, path):
    path.touch()
    with pytest.raises(RunError, match=r"Cannot write .*file/inner"):
        save(server, path / "inner")


def test_the_option_precedes_the_environment_and_the_default(server, monkeypatch):
    assert transfer.server_address(None) == server.url
    assert transfer.server_address(f"{server.url}/mirror/") == f"{server.url}/mirror"
    monkeypatch.delenv("HPCDA_SERVER")
    with pytest.raises(InputError, match="'no default in tests' is not a web address"):
        transfer.server_address(None)
    with pytest.raises(InputError, match="no default in tests"):
        transfer.located("https://example.org/file", None)


def test_one_mirror_stands_for_every_host(server, monkeypatch):
    google, other = "https://storage.googleapis.com/bucket/a/b", "https://example.org/a/b"
    assert transfer.located(google, None) == f"{server.url}/bucket/a/b"
    assert transfer.located(other, f"{server.url}/m/") == f"{server.url}/m/example.org/a/b"
    with monkeypatch.context() as plain:
        plain.delenv("HPCDA_SERVER")
        plain.setattr(transfer, "DEFAULT_SERVER", "https://storage.googleapis.com")
        assert [transfer.located(url, None) for url in (google, other)] == [google, other]

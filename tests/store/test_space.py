"""Reserving, striping and reading no more than is needed."""

import errno
import io
import mmap
import os
import resource
import struct
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import google_crc32c
import numpy as np
import pytest

from hpcda.errors import RunError
from hpcda.store import open_store, records, space
from hpcda.store.bundles import read_bundle, write_bundle
from hpcda.store.restart import Restart
from hpcda.store.shards import Shard
from tests.store.campaigns import MEMBERS, assert_holds, commit, make_store, particle, run

linux = pytest.mark.skipif(sys.platform != "linux", reason="it needs Linux's system calls")
MIB = 2**20

# The kernel itself refuses the call, so that a C library's stand-in for it would show.
WITHOUT_FALLOCATE = """
import ctypes, errno, platform, struct, sys
from pathlib import Path
from hpcda.store.shards import Shard

call = {"x86_64": 285, "aarch64": 47}.get(platform.machine())
steps = [(0x20, 0, 0, 0), (0x15, 0, 1, call or 0), (6, 0, 0, 0x50000 | errno.EOPNOTSUPP)]
code = b"".join(struct.pack("HBBI", *step) for step in [*steps, (6, 0, 0, 0x7FFF0000)])
program = struct.pack("HP", 4, ctypes.cast(code, ctypes.c_void_p).value)
libc, word = ctypes.CDLL(None), ctypes.c_ulong
if not call or libc.prctl(38, *map(word, (1, 0, 0, 0))) or libc.prctl(22, word(2), program):
    sys.exit(77)
Shard(Path(sys.argv[1]), 8, (2**20,), "float32").reserve(8)
"""


def bytes_read():
    return int(Path("/proc/thread-self/io").read_text().split()[1])


@linux
def test_without_fallocate_no_block_is_written(tmp_path):
    status = subprocess.call([sys.executable, "-c", WITHOUT_FALLOCATE, tmp_path / "shard"])
    if status == 77:
        pytest.skip("this kernel has no seccomp filters")
    found = (tmp_path / "shard").stat()
    assert status == 0 and found.st_size > 32 * MIB and found.st_blocks * 512 < MIB


def test_a_disk_that_fills_after_no_reservation_loses_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(space, "_fallocate", lambda *_: errno.EOPNOTSUPP)
    store = run(make_store(tmp_path), 1)
    store.begin(2)
    store.write(2, 0, particle(2, 0))
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, limits[1]))
    try:
        with pytest.raises(RunError, match="Complete cycles are safe"):
            store.write(2, 1, particle(2, 1))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert store.finished(2, range(MEMBERS)) == {0}
    assert_holds(open_store(run(store, 2).path, dask=False), 2)


def test_lustres_own_number_for_cannot_is_no_error(monkeypatch):
    monkeypatch.setattr(space, "_fallocate", lambda *_: 524)
    assert space.allocate(0, 1) is False


def test_a_refused_reservation_is_an_error(tmp_path, monkeypatch):
    answers = iter([errno.EINTR, errno.EDQUOT])
    monkeypatch.setattr(space, "_fallocate", lambda *_: next(answers))
    with pytest.raises(RunError, match="raise the quota"):
        run(make_store(tmp_path), 1)


@pytest.mark.skipif(not Path("/proc/thread-self/io").exists(), reason="nothing counts reads")
def test_blank_slots_are_not_read(tmp_path):
    store = run(make_store(tmp_path), 0)
    store.begin(1)
    for kept in (store, store.restart):
        before = bytes_read()
        assert kept.finished(1, range(MEMBERS)) == set()
        assert bytes_read() - before < MEMBERS * particle(1, 0).nbytes / 2


def plain(count, size=MIB):
    """`struct lov_user_md_v1` of lustre_user.h."""
    return struct.pack("=IIQQIHH", 0x0BD10BD0, 1, 0, 0, size, count, 0xFFFF)


PROGRESSIVE = struct.pack("=IIIHH16x", 0x0BD60BD0, 32, 0, 0, 0)


@pytest.fixture
def lustre(tmp_path, monkeypatch):
    """Lustre's `lustre.lov`: a folder without one shows the root's; opening fixes a file's."""
    layouts, real_open = {}, os.open

    def get(path, name):
        assert name == "lustre.lov"
        if found := layouts.get(path) or layouts.get(tmp_path):
            return found
        raise OSError(errno.ENODATA, "")

    def open_file(path, flags, *rest):
        if flags & os.O_CREAT:
            layouts.setdefault(path, "the folder's")
        return real_open(path, flags, *rest)

    monkeypatch.setattr(os, "getxattr", get)
    monkeypatch.setattr(os, "setxattr", lambda path, _, value: layouts.setdefault(path, value))
    monkeypatch.setattr(os, "open", open_file)
    monkeypatch.setattr(os.path, "ismount", lambda path: path == tmp_path)
    monkeypatch.setattr(space, "allocate", lambda *_: False)
    return layouts


def reserve_the_papers(folder):
    Restart(folder, 256, (2, 181, 360, 84)).reserve(1)


@linux
@pytest.mark.parametrize(
    ("site", "user", "widened"),
    [
        (None, None, True),
        (plain(1), None, True),
        (plain(0), None, True),
        (plain(0xFFFF), None, False),
        (PROGRESSIVE, None, False),
        (plain(1), plain(2), False),
        (plain(4), plain(1), False),
        (plain(1), PROGRESSIVE, False),
    ],
)
def test_large_shards_are_striped_unless_someone_chose(tmp_path, lustre, site, user, widened):
    lustre |= {tmp_path: site, tmp_path / "1": user}
    reserve_the_papers(tmp_path)
    wide = [plain(count, 42 * MIB) for count in (98, 98, 60)]
    assert list(lustre.values())[2:] == (wide if widened else ["the folder's"] * 3)


@linux
def test_small_shards_and_a_site_that_forbids_striping(tmp_path, lustre, monkeypatch):
    run(make_store(tmp_path), 1)

    def forbid(*_):
        raise PermissionError

    monkeypatch.setattr(os, "setxattr", forbid)
    reserve_the_papers(tmp_path)
    assert set(lustre.values()) == {"the folder's"}
    assert len(list(tmp_path.glob("1/c.*"))) == 3


def test_bundles_are_plain_npz_both_ways(tmp_path, monkeypatch):
    monkeypatch.setattr(records, "PIECE_BYTES", 1000)
    wide = np.arange(12_000.0).reshape(3, -1)
    arrays = {"wide": wide, "turned": wide.T, "one": 0.5, "none": np.zeros((0, 3)), "flag": True}
    arrays |= {"text": ["α", "bc"], "date": np.datetime64("2019-03-29"), "gaps": wide[0, ::2]}
    write_bundle(tmp_path / "ours", arrays)
    content = (tmp_path / "ours").read_bytes()
    assert content[-4:] == google_crc32c.value(content[:-4]).to_bytes(4, "little")
    np.savez(theirs := io.BytesIO(), **arrays)
    checksum = google_crc32c.value(theirs.getvalue()).to_bytes(4, "little")
    (tmp_path / "theirs").write_bytes(theirs.getvalue() + checksum)
    ours, numpys = read_bundle(tmp_path / "ours"), np.load(io.BytesIO(content[:-4]))
    for found in (ours, numpys, read_bundle(tmp_path / "theirs")):
        assert list(found) == list(arrays)
        for name, values in arrays.items():
            np.testing.assert_array_equal(found[name], np.asarray(values), strict=True)


def test_threads_share_a_store(tmp_path):
    store = run(make_store(tmp_path), 0)
    with ThreadPoolExecutor(4) as pool:
        for cycle in (1, 2, 3):
            store.begin(cycle)
            jobs = [pool.submit(store.write, cycle, n, particle(cycle, n)) for n in range(MEMBERS)]
            jobs.append(pool.submit(store.restart.save_plan, cycle, {"cycle": cycle}))
            assert [job.result() for job in jobs] == [None] * len(jobs)
            job = pool.submit(commit, store, cycle)
            while not job.done():
                assert store.cycles in (cycle - 1, cycle)
                np.testing.assert_array_equal(store.read(cycle, 1), particle(cycle, 1))
            job.result()
    assert_holds(open_store(store.path, dask=False), 3)


def test_no_two_slots_share_a_page(tmp_path):
    """Two nodes of an NFS would overwrite each other's part of it."""
    (shard := Shard(tmp_path / "shard", 3, (5,), "float32")).reserve(3)
    shard.write({slot: np.full(5, slot + 1, np.float32) for slot in range(3)})
    starts = [shard.path.read_bytes().index(np.full(5, n, "f4").tobytes()) for n in (1, 2, 3)]
    assert starts == [0, mmap.PAGESIZE, 2 * mmap.PAGESIZE]

"""Kills and full disks, at every step that changes the file system."""

import errno
import itertools
import os
import random
import shutil
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from hpcda.errors import RunError
from hpcda.store import lock, open_store, space, write_atomically, write_reference
from tests.store import workers
from tests.store.campaigns import assert_holds, make_store, particle, reference, run

GROWING = [(os, "pwrite"), (os, "mkdir"), (space, "allocate"), (Path, "write_bytes")]
CHANGING = [*GROWING, (os, "replace"), (os, "unlink"), (os, "rmdir")]


class Killed(BaseException):
    pass


@contextmanager
def failing_from(step, calls, error):
    """That call writes half its bytes and fails. So do all later ones, clean-up included."""
    counter = itertools.count()

    def wrap(name, real):
        def call(*arguments, **options):
            now = next(counter)
            if now < step:
                return real(*arguments, **options)
            if now == step and name in ("pwrite", "write_bytes"):
                target, content, *rest = arguments
                real(target, content[: len(content) // 2], *rest)
            raise error

        return call

    with pytest.MonkeyPatch.context() as patch:
        for owner, name in calls:
            if hasattr(owner, name):
                patch.setattr(owner, name, wrap(name, getattr(owner, name)))
        yield


def interruptions(template, work, calls=CHANGING, error=Killed, caught=Killed):
    """Copies of a folder in which `work` failed at its first step, at its second, and so on."""
    for step in itertools.count():
        folder = shutil.copytree(template, template.with_name(f"step-{step}"))
        try:
            with failing_from(step, calls, error):
                work(folder)
        except caught as failure:
            yield folder, failure
        else:
            assert step > 0
            return


def contents(folder):
    """Every file, but for plans, which may record when they were saved."""
    found = (path for path in folder.rglob("*") if path.is_file() and path.name != "plan")
    return {path.relative_to(folder): path.read_bytes() for path in found}


@pytest.mark.parametrize("done", [0, 1])
@pytest.mark.slow
def test_a_kill_at_any_step_loses_nothing(tmp_path, done):
    (template := tmp_path / "template").mkdir()
    if done:
        run(make_store(template), done)
    run(make_store(tmp_path / "whole"), done + 1)
    seen = set()
    for folder, _ in interruptions(template, lambda folder: run(make_store(folder), done + 1)):
        store = make_store(folder)
        seen.add(store.cycles)
        if store.path.exists():
            assert_holds(open_store(store.path, dask=False), store.cycles)
        run(store, done + 1)
        assert contents(folder) == contents(tmp_path / "whole")
    assert seen == {done, done + 1}


def test_a_full_disk_leaves_the_last_cycle_whole(tmp_path):
    run(make_store(template := tmp_path / "template"), 1)
    run(make_store(tmp_path / "whole"), 2)
    full = OSError(errno.ENOSPC, "No space left on device")
    for folder, failure in interruptions(
        template, lambda folder: run(make_store(folder), 2), GROWING, full, RunError
    ):
        assert "No space left" in str(failure) and "output.members" in str(failure)
        assert not list(folder.rglob("*.draft"))
        store = make_store(folder)
        assert_holds(open_store(store.path, dask=False), store.cycles)
        run(store, 2)
        assert contents(folder) == contents(tmp_path / "whole")


@pytest.mark.skipif(sys.platform != "linux", reason="this system cannot reserve space")
def test_space_is_claimed_before_sampling(tmp_path):
    run(make_store(tmp_path), 0).begin(1)
    (particles,) = tmp_path.glob("restart/analysis/1/c.*")
    assert particles.stat().st_blocks * 512 >= particles.stat().st_size


def test_a_half_rewritten_member_is_not_finished(tmp_path):
    store = run(make_store(template := tmp_path / "template"), 0)
    store.begin(1)
    store.write(1, 2, particle(1, 2))

    def rewrite(folder):
        make_store(folder).write(1, 2, particle(7, 7))

    for folder, _ in interruptions(template, rewrite):
        assert make_store(folder).finished(1, [2]) == set()
    workers.write_members(template, [2])
    shutil.copy(next(folder.glob("*.zarr/temperature/c.*")), store.path / "temperature")
    np.testing.assert_array_equal(store.read(1, 2), particle(1, 2))
    assert store.finished(1, [2]) == set()  # every record is sound, but they disagree


def test_a_killed_replacement_leaves_the_old_file(tmp_path):
    (template := tmp_path / "template").mkdir()
    write_atomically(template / "note", "α is old")
    for folder, _ in interruptions(
        template, lambda folder: write_atomically(folder / "note", "new")
    ):
        assert (folder / "note").read_text("utf-8") == "α is old"


@pytest.mark.parametrize("seed", [0, 1], ids=["extended", "replaced"])
def test_a_killed_reference_is_never_a_mixture(tmp_path, seed):
    old, new = reference(2), reference(3, seed)
    write_reference(template := tmp_path / "template", old)
    write_reference(tmp_path / "whole", new)
    for folder, _ in interruptions(template, lambda folder: write_reference(folder, new)):
        if seed == 0 or (folder / "reference.zarr").exists():
            found = open_store(folder / "reference.zarr", dask=False).load()
            assert found.equals(old) or found.equals(new)
        write_reference(folder, new)
        assert contents(folder) == contents(tmp_path / "whole")


@pytest.mark.slow
def test_real_kills_under_a_reader(tmp_path, start):
    store, delays = make_store(tmp_path), random.Random(0)
    for _ in range(4):
        before = store.cycles
        process = start(workers.run_and_stay, tmp_path, before + 10)
        workers.wait_until(lambda before=before: store.cycles > before, process)
        live = open_store(store.path, dask=False)
        time.sleep(delays.uniform(0, 0.03))
        process.kill()
        process.join()
        assert_holds(live, live.sizes["time"])
    with lock(tmp_path):
        run(store, store.cycles + 1)
    assert_holds(xr.open_zarr(store.path, chunks=None, consolidated=False), store.cycles)

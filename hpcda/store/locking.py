"""One run per folder.

`flock` answers at once and dies with its process, but some cluster file systems lack it or apply
it within one node only. So the holder also counts in a file, and a run that `flock` cannot rule
out is taken for dead only when that count stands still. No two clocks are ever compared.
"""

import fcntl
import itertools
import json
import os
import secrets
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from hpcda.errors import InputError, RunError
from hpcda.store import files, paths

BEAT_SECONDS = 2.0
SILENCE_SECONDS = 20.0
BOOT_ID = Path("/proc/sys/kernel/random/boot_id")


class InUseError(InputError):
    """A live run holds the folder."""


@contextmanager
def lock(folder: Path | str) -> Iterator[Callable[[], None]]:
    """Hold a campaign's folder, making it if need be; refuse one that a live run holds.

    The drafts that a killed holder left directly in the folder are deleted.

    Yields a check to call before writing. It raises if another run has taken over, as one may
    where `flock` does not span nodes and this run was frozen for a while.
    """
    folder = Path(folder)
    path = folder / paths.HOLDER
    with ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            guard = stack.enter_context(files.opened(folder / ".lock", os.O_RDWR | os.O_CREAT))
        except OSError as error:
            raise InputError(
                f"Cannot write in {folder}: {error.strerror}. Choose another folder with --out."
            ) from error
        me = _identity(flocked=_flock(guard, path))
        with files.writing(path):
            _remove_if_dead(path, me)
            stack.enter_context(_beating(path, me))
            files.sweep(folder)

        def check() -> None:
            if (holder := _read(path)).get("token") != me["token"]:
                raise RunError(
                    f"This run lost its lock on {folder} to {_describe(holder)}, and stops. "
                    "Run one campaign in a folder at a time."
                )

        yield check


def _flock(descriptor: int, path: Path) -> bool:
    """Take the lock; False if the file system has none."""
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise _refusal(path) from None
    except OSError:
        return False
    return True


def _identity(flocked: bool) -> dict[str, Any]:
    host = socket.gethostname()
    kernel = f"{host} {BOOT_ID.read_text().strip() if BOOT_ID.exists() else ''}"
    return {
        "host": host,
        "pid": os.getpid(),
        "job": os.environ.get("SLURM_JOB_ID"),
        "token": secrets.token_hex(8),
        "flock": kernel if flocked else None,
    }


def _remove_if_dead(path: Path, me: dict[str, Any]) -> None:
    if not path.exists():
        return
    holder = _read(path)
    # If it took flock from the kernel that has just given it to us, it is certainly gone.
    if not (me["flock"] and holder.get("flock") == me["flock"]):
        deadline = time.monotonic() + SILENCE_SECONDS
        while time.monotonic() < deadline and path.exists():
            time.sleep(BEAT_SECONDS / 4)
            if _read(path) not in (holder, {}):
                raise _refusal(path)
    path.unlink(missing_ok=True)


@contextmanager
def _beating(path: Path, me: dict[str, Any]) -> Iterator[None]:
    stop = threading.Event()

    def beat(count: int) -> None:
        files.write_at(descriptor, json.dumps(me | {"beat": count}).encode(), 0)
        os.fsync(descriptor)

    def keep_beating() -> None:
        for count in itertools.count(1):
            if stop.wait(BEAT_SECONDS):
                return
            with suppress(OSError):  # the run's own writes report a failing disk
                beat(count)

    try:
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666)
    except FileExistsError:
        raise _refusal(path) from None
    thread = threading.Thread(target=keep_beating, name="hpcda-lock", daemon=True)
    thread.start()
    try:
        beat(0)
        yield
    finally:
        stop.set()
        thread.join()
        os.close(descriptor)
        if _read(path).get("token") in (me["token"], None):
            path.unlink(missing_ok=True)


def _read(path: Path) -> dict[str, Any]:
    try:
        holder = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return {}
    return holder if isinstance(holder, dict) else {}


def _describe(holder: dict[str, Any]) -> str:
    if not holder:
        return "another run"
    job = f", Slurm job {holder['job']}" if holder.get("job") else ""
    return f"another run (host {holder.get('host')}, pid {holder.get('pid')}{job})"


def _refusal(path: Path) -> InUseError:
    return InUseError(
        f"{path.parent} is in use by {_describe(_read(path))}. Wait for it, stop it, "
        "or choose another folder with --out."
    )

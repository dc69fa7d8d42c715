"""Files from public buckets and servers over plain HTTPS: resumed, retried and verified."""

import base64
import fcntl
import glob
import hashlib
import io
import os
import re
import sys
import threading
import time
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, TypeVar
from urllib.parse import urlsplit

import google_crc32c
import requests
from tqdm import tqdm

from hpcda.errors import InputError, RunError

DEFAULT_SERVER = "https://storage.googleapis.com"
PAUSES = (1, 2, 4, 8, 16, 32)  # seconds before each further try that has gained nothing
TIMEOUT = 60  # seconds of silence
BLOCK_BYTES = 2**16

_DIGESTS: dict[str, Callable[[], Any]] = {
    "crc32c": google_crc32c.Checksum,
    "md5": partial(hashlib.md5, usedforsecurity=False),
}

T = TypeVar("T")


class AbsentError(RunError):
    """The server has no such object."""


class ChangingError(AbsentError):
    """The server's file is still being written."""


class ForbiddenError(RunError):
    """The server answers 403, which some do for what they lack."""


class _SetbackError(Exception):
    """A failure that another try may mend."""


class _PerThread(threading.local):
    """A session keeps its connections, and the cookies that NOMADS may set with a 302."""

    def __init__(self) -> None:
        self.session = requests.Session()


_THREAD = _PerThread()


def server_address(server: str | None) -> str:
    """What stands before a bucket's name: `server`, else `$HPCDA_SERVER`, else Google's."""
    address = server or os.environ.get("HPCDA_SERVER") or DEFAULT_SERVER
    with suppress(ValueError):
        parts = urlsplit(address)
        if parts.scheme in ("http", "https") and parts.hostname and parts.port != 0:
            return address.rstrip("/")
    raise InputError(
        f"The server {address!r} is not a web address. Give --server or HPCDA_SERVER one that "
        "starts with https://"
    )


def located(url: str, server: str | None) -> str:
    """`url`, or its copy on a mirror: under its bucket if it is Google's, else under its host."""
    mirror = server_address(server)
    if mirror == DEFAULT_SERVER:
        return url
    return f"{mirror}/{url.partition('://')[2].removeprefix('storage.googleapis.com/')}"


def read(url: str) -> bytes:
    """An object's bytes."""
    buffer = io.BytesIO()
    _Transfer(url).complete(buffer)
    return buffer.getvalue()


def size_of(url: str) -> int | None:
    """An object's length in bytes, if the server gives it."""
    return _Transfer(url).ask_size()


def read_range(url: str, start: int, stop: int) -> bytes:
    """An object's bytes from `start` to before `stop`, or as many of them as it has."""
    return _Transfer(url).ask_range(start, stop)


def save(url: str, path: Path, check: Callable[[Path], None] | None = None) -> None:
    """Make `path` a copy of an object. Until it is verified, it grows as a `.part` beside it.

    `check` sees the whole copy, which is thrown away if that raises a `RunError`.
    """
    transfer = _Transfer(url)
    size = transfer.ask_size()  # which also brings the checksums, as a range's answer need not
    # With no checksum, nothing would show that a part is of another file than the rest.
    version = "" if transfer.checksums else f".{zlib.crc32(f'{url} {size}'.encode()):08x}"
    part = path.with_name(f"{path.name}{version}.part")
    if not transfer.checksums and not check:
        _tell(f"The server gives no checksum for {path.name}, so only its length is checked.")
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        with claimed(part) as file:
            if path.exists():  # another process has just finished it
                part.unlink(missing_ok=True)
                return
            with tqdm(
                total=size, initial=file.tell(), unit="B", unit_scale=True, disable=None, leave=None
            ) as bar:
                transfer.complete(file, lambda held: bar.update(held - bar.n))
            file.flush()
            os.fsync(file.fileno())
            held = file.seek(0, os.SEEK_END)
            changed = not transfer.checksums and {size, transfer.ask_size()} - {held, None}
            try:
                if changed:
                    raise ChangingError(f"{url} changed meanwhile. Run the same command later.")
                if check:
                    check(part)
            except RunError:
                part.unlink()
                raise
            part.replace(path)
        for outdated in path.parent.glob(f"{glob.escape(path.name)}.*part"):
            outdated.unlink(missing_ok=True)


@contextmanager
def turn_in(folder: Path) -> Iterator[None]:
    """Make a folder, and wait until no other download is at work in it."""
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        lock = (folder / ".download-lock").open("ab")
    with lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            _tell(f"Waiting for another download into {folder}.")
            fcntl.flock(lock, fcntl.LOCK_EX)
        except OSError:
            pass  # some parallel file systems have no locks
        yield


@contextmanager
def claimed(path: Path) -> Iterator[BinaryIO]:
    """A file, open at its end, that no other download may use meanwhile."""
    with path.open("a+b") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise RunError(f"Another download is using {path}. Wait for it to end.") from None
        except OSError:
            pass  # some parallel file systems have no locks
        yield file


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise RunError(
            f"Cannot write {path} ({error.strerror or error}). Make room or choose another place, "
            "and run the same command."
        ) from error


@dataclass
class _Transfer:
    url: str
    checksums: dict[str, str] = field(default_factory=dict)
    furthest: int = 0

    def ask_size(self) -> int | None:
        def ask() -> int | None:
            with self._request("HEAD") as response:
                self.checksums = _amazons_checksum(response) | self.checksums
                return int(response.headers.get("Content-Length", 0)) or None

        return self._persist(ask)

    def ask_range(self, start: int, stop: int) -> bytes:
        def ask() -> bytes:
            with self._request("GET", start, stop) as response:
                if response.status_code == 200:
                    raise RunError(
                        f"{self.url} comes whole when a part is asked for. Use a mirror or a "
                        "proxy that serves byte ranges."
                    )
                return response.content if response.status_code == 206 else b""

        return self._persist(ask)

    def complete(self, file: BinaryIO, show: Callable[[int], object] = lambda _: None) -> None:
        """Add what `file` lacks of the object. `show` hears how many bytes it holds."""

        def attempt() -> None:
            self._receive(file, show)
            if not self._is_intact(file):
                file.truncate(0)
                raise _SetbackError("the bytes do not match their checksum")

        self._persist(attempt)

    def _persist(self, attempt: Callable[[], T]) -> T:
        failures = 0
        while True:
            before = self.furthest
            try:
                return attempt()
            except (_SetbackError, requests.RequestException) as error:
                failures = 0 if self.furthest > before else failures
                if failures == len(PAUSES):
                    raise RunError(
                        f"Cannot download {self.url}: {_cause(error)}. The same command goes on "
                        "from here. Compute nodes are often offline: use a login node, and set "
                        "HTTPS_PROXY if your site has a proxy."
                    ) from error
                _tell(f"{self.url}: {_cause(error)}. Trying again in {PAUSES[failures]} s.")
                time.sleep(PAUSES[failures])
                failures += 1

    def _receive(self, file: BinaryIO, show: Callable[[int], object]) -> None:
        # One byte back, since a range that starts at the end of a whole file is an error.
        start = max(file.seek(0, os.SEEK_END) - 1, 0)
        with self._request("GET", start) as response:
            resumed = response.headers.get("Content-Range", "").startswith(f"bytes {start}-")
            file.truncate(file.seek(start if resumed else 0))
            if response.status_code != 200 and not resumed:
                raise _SetbackError("the part that is here does not fit the server's file")
            for block in response.iter_content(BLOCK_BYTES):
                file.write(block)
                self.furthest = max(self.furthest, file.tell())
                show(file.tell())

    @contextmanager
    def _request(self, method: str, start: int = 0, stop: int = 0) -> Iterator[requests.Response]:
        headers = {"Accept-Encoding": "identity"}
        if start or stop:
            headers["Range"] = f"bytes={start}-{stop - 1 if stop else ''}"
        with _THREAD.session.request(
            method, self.url, headers=headers, stream=True, timeout=TIMEOUT
        ) as response:
            self._check_answer(response)
            for entry in response.headers.get("x-goog-hash", "").split(","):
                name, _, value = entry.strip().partition("=")
                if name in _DIGESTS:
                    self.checksums[name] = value
            yield response

    def _check_answer(self, response: requests.Response) -> None:
        status, answer = response.status_code, f"{response.status_code} {response.reason}"
        fix = "Check --server or HPCDA_SERVER, and your proxy."
        # NOMADS slows a client down with a 302 that leads nowhere.
        if status in (302, 408, 429) or status >= 500:
            raise _SetbackError(f"the server answers {answer}")
        if status not in (200, 206, 416):
            kind = {403: ForbiddenError, 404: AbsentError}.get(status, RunError)
            raise kind(f"{self.url} gives {answer}. {fix}")
        if status == 200 and response.headers.get("Content-Type", "").startswith("text/html"):
            raise RunError(f"{self.url} gives a web page, perhaps one to log in. {fix}")

    def _is_intact(self, file: BinaryIO) -> bool:
        digests = [_DIGESTS[name]() for name in self.checksums]
        file.seek(0)
        while block := file.read(BLOCK_BYTES):
            for digest in digests:
                digest.update(block)
        found = (base64.b64encode(digest.digest()).decode() for digest in digests)
        return list(found) == list(self.checksums.values())


def _amazons_checksum(response: requests.Response) -> dict[str, str]:
    """S3's ETag is an MD5, unless the object came in parts or is encrypted with its owner's key."""
    headers = response.headers
    tag = re.fullmatch('"([0-9a-f]{32})"', headers.get("ETag", ""))
    is_plain = headers.get("x-amz-server-side-encryption", "AES256") == "AES256"
    if tag and is_plain and "x-amz-request-id" in headers:
        return {"md5": base64.b64encode(bytes.fromhex(tag[1])).decode()}
    return {}


def _cause(error: BaseException) -> str:
    """The innermost message. The HTTP libraries wrap it several times."""
    while inner := error.__cause__ or error.__context__:
        error = inner
    return str(error).rstrip(".") or type(error).__name__


def _tell(line: str) -> None:
    tqdm.write(line, file=sys.stderr)

"""A server on loopback that stands in for every host of the downloads."""

import base64
import hashlib
import sys
import threading
from collections import defaultdict
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote

import google_crc32c
import numpy as np

from hpcda.data import times
from hpcda.downloads import transfer


class Buckets(ThreadingHTTPServer):
    """Serves `objects` as a mirror does. Each GET of a name uses up one of its `faults`.

    A name is `<bucket>/<key>` for Cloud Storage, and `<host>/<path>` for any other host.
    """

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.objects, self.faults, self.hashes = {}, defaultdict(list), ["crc32c", "md5"]
        self.stores = {}  # by prefix; each makes an object, or a status, when it is asked for
        self.headers = {}  # by name, in place of Google's checksums
        self.now = np.datetime64("2026-11-06T09", "s")  # what the downloads' clock says
        self.requests = []  # (method, name, first byte)

    def find(self, name):
        for prefix, store in self.stores.items():
            if name.startswith(prefix) and name not in self.objects:
                return store.get(name.removeprefix(prefix))
        return self.objects.get(name)

    def handle_error(self, *arguments):
        if not isinstance(sys.exception(), ConnectionError):  # a client may hang up
            super().handle_error(*arguments)

    def gets(self, prefix):
        return [
            (name.removeprefix(prefix), first)
            for method, name, first in self.requests
            if method == "GET" and name.startswith(prefix)
        ]


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        server, name = self.server, unquote(self.path[1:])
        asked = self.headers.get("Range")
        start, _, end = (asked or "bytes=0-").removeprefix("bytes=").partition("-")
        first = int(start)
        server.requests.append((self.command, name, first))
        faults = server.faults[name] if self.command == "GET" else []
        fault, whole = faults.pop(0) if faults else None, server.find(name)
        if isinstance(whole, int):
            return self.send_error(whole)
        if isinstance(fault, int) or whole is None or (asked and first >= len(whole)):
            return self.send_error(fault or (404 if whole is None else 416))
        partial = asked and fault != "no ranges"
        body = whole[first : int(end) + 1 if end else None] if partial else whole
        self.send_response(206 if partial else 200)
        self.send_header("Content-Length", len(body))
        self.send_header("Content-Type", "text/html" if fault == "login" else "binary/octet-stream")
        if partial:
            self.send_header("Content-Range", f"bytes {first}-{first + len(body) - 1}/{len(whole)}")
        elif name not in server.headers:
            digests = {
                "crc32c": google_crc32c.value(whole).to_bytes(4, "big"),
                "md5": hashlib.md5(whole).digest(),
            }
            for kind in server.hashes:
                self.send_header(
                    "x-goog-hash", f"{kind}={base64.b64encode(digests[kind]).decode()}"
                )
        for header, value in server.headers.get(name, {}).items():
            self.send_header(header, value)
        self.end_headers()
        if fault == "corrupt":
            body = body[:-1] + bytes([body[-1] ^ 1])
        if self.command == "GET":
            self.wfile.write(body[: len(body) // 2] if fault == "drop" else body)

    do_HEAD = do_GET

    def log_message(self, *_):
        pass


def set_clock(monkeypatch, now):
    """Make `times.clock` say `now()`, wherever it has been imported."""
    monkeypatch.setattr(times, "time_ns", lambda: np.datetime64(now(), "ns").item())


@contextmanager
def serving(monkeypatch, tmp_path):
    """The only host that a download can then reach: without a mirror, there is no address."""
    with Buckets() as buckets:
        monkeypatch.setattr(transfer, "DEFAULT_SERVER", "no default in tests")
        monkeypatch.setattr(transfer, "PAUSES", (0, 0))
        set_clock(monkeypatch, lambda: buckets.now)
        monkeypatch.setenv("HPCDA_SERVER", buckets.url)
        monkeypatch.setenv("HPCDA_CACHE", str(tmp_path / "cache"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        threading.Thread(target=buckets.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield buckets
        finally:
            buckets.shutdown()

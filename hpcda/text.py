"""Text files as people save them."""

import codecs
from pathlib import Path

from hpcda.errors import InputError

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_ZEROS: dict[tuple[bool, ...], str] = {
    (False, True) * 4: "utf-16-le",
    (True, False) * 4: "utf-16-be",
}
# Python's "surrogateescape" keeps a byte that is not UTF-8 as the code point 0xDC00 + byte.
_WINDOWS_1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}


def detect_encoding(head: bytes) -> str | None:
    """UTF-16 or UTF-32 if a file's first bytes show it, by a mark or by their zeros."""
    for mark, name in _MARKS.items():
        if head.startswith(mark):
            return name
    return _ZEROS.get(tuple(byte == 0 for byte in head[:8]))


def repair_legacy_bytes(text: str) -> str:
    """Read as Windows-1252 the bytes that decoding with "surrogateescape" has left."""
    return text.translate(_WINDOWS_1252)


def read_text(path: Path, limit: int) -> str:
    """A file of at most `limit` bytes, in UTF-8 or in the encoding that its mark declares."""
    try:
        with path.open("rb") as file:
            content = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    if len(content) > limit:
        raise InputError(f"{path} is over the limit of {limit:,} bytes. Check the path.")
    encoding = detect_encoding(content) or "utf-8-sig"
    try:
        return content.decode(encoding).replace("\r\n", "\n").replace("\r", "\n")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(f"Line {line} of {path} is not UTF-8. Save the file as UTF-8.") from error

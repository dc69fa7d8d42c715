"""A record is an array's little-endian bytes followed by their CRC-32C, as Zarr v3 encodes it."""

import math
import os
from io import BufferedReader
from pathlib import Path
from typing import Any

import google_crc32c
import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from hpcda.store.files import Content, DamageError

CHECKSUM_BYTES = 4
PIECE_BYTES = 2**23
CODECS = [{"name": "bytes", "configuration": {"endian": "little"}}, {"name": "crc32c"}]


def record_bytes(shape: tuple[int, ...], dtype: DTypeLike) -> int:
    return math.prod(shape) * np.dtype(dtype).itemsize + CHECKSUM_BYTES


def encode(values: ArrayLike, dtype: DTypeLike) -> memoryview:
    """The values are copied once, whatever their order in memory."""
    values = np.asarray(values)
    record = np.empty(record_bytes(values.shape, dtype), np.uint8)
    content = record[:-CHECKSUM_BYTES]
    content.view(np.dtype(dtype).newbyteorder("<")).reshape(values.shape)[...] = values
    record[-CHECKSUM_BYTES:].view("<u4")[0] = crc(content.data)
    return record.data


def decode(record: Content, shape: tuple[int, ...], dtype: DTypeLike, source: Path) -> np.ndarray:
    """The array in a record, which was read from the file `source`. It shares the memory."""
    if len(record) != record_bytes(shape, dtype):
        raise DamageError.of(source, "is damaged: it has the wrong length")
    content = memoryview(record)[:-CHECKSUM_BYTES]
    _compare(crc(content), record[-CHECKSUM_BYTES:], source)
    return np.frombuffer(content, np.dtype(dtype).newbyteorder("<")).reshape(shape)


def verify(file: BufferedReader, source: Path) -> None:
    """Check a file that is one record, a piece at a time."""
    size, found = os.fstat(file.fileno()).st_size - CHECKSUM_BYTES, 0
    if size <= 0:
        raise DamageError.of(source, "is damaged: it has the wrong length")
    piece = memoryview(bytearray(min(size, PIECE_BYTES)))
    for start in range(0, size, PIECE_BYTES):
        file.readinto(part := piece[: size - start])
        found = crc(part, found)
    _compare(found, file.read(), source)


def crc(content: Content, checksum: int = 0) -> int:
    """In pieces, because google-crc32c before 1.9.1 keeps other threads waiting while it sums."""
    octets: Any = np.frombuffer(content, np.uint8)  # those releases take no memoryview
    for start in range(0, len(octets), PIECE_BYTES):
        checksum = google_crc32c.extend(checksum, octets[start : start + PIECE_BYTES])
    return checksum


def _compare(found: int, stored: Content, source: Path) -> None:
    if found != int.from_bytes(stored, "little"):
        raise DamageError.of(source, "is damaged: a checksum does not match")

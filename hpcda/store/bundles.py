"""A few named arrays in one file: a record of an `.npz`, whose own checksums miss its directory.

A bundle can hold hundreds of MB, so it is streamed and never held in memory as a whole.
"""

import io
import os
import struct
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.lib import format as npy
from numpy.typing import ArrayLike

from hpcda.store import files, records

_ENTRY = struct.Struct("<26xHH")  # a zip entry's header, then a name and extras of these lengths


def write_bundle(path: Path, bundle: Mapping[str, ArrayLike]) -> None:
    arrays = {name: np.asarray(values, order="C") for name, values in bundle.items()}
    if any(values.dtype.hasobject for values in arrays.values()):
        raise ValueError("a bundle holds plain arrays only")
    files.make_folder(path.parent)
    with (
        files.drafting(path) as draft,
        files.opened(draft, os.O_WRONLY | os.O_CREAT) as descriptor,
        io.BufferedWriter(summed := _Summing(descriptor)) as stream,
    ):
        with zipfile.ZipFile(stream, "w") as archive:
            for name, values in arrays.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                    npy.write_array_header_1_0(entry, npy.header_data_from_array_1_0(values))
                    entry.write(values.reshape(-1).view(np.uint8).data)
        stream.flush()
        stream.write(summed.checksum.to_bytes(records.CHECKSUM_BYTES, "little"))


def read_bundle(path: Path) -> dict[str, np.ndarray]:
    with files.reading(path), path.open("rb") as file:
        records.verify(file, path)
        with zipfile.ZipFile(file) as archive:
            entries = archive.infolist()
        return {entry.filename.removesuffix(".npy"): _read_entry(file, entry) for entry in entries}


def _read_entry(file: BinaryIO, entry: zipfile.ZipInfo) -> np.ndarray:
    """Straight from the file: `zipfile` would copy it and check it a second time."""
    file.seek(entry.header_offset)
    file.seek(sum(_ENTRY.unpack(file.read(_ENTRY.size))), os.SEEK_CUR)
    return npy.read_array(file, allow_pickle=False)


class _Summing(io.RawIOBase):
    """A file that only grows, and the checksum of what it holds."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor, self._size, self.checksum = descriptor, 0, 0

    def writable(self) -> bool:
        return True

    def write(self, content: Any) -> int:
        files.write_at(self._descriptor, content, self._size)
        self._size, self.checksum = self._size + len(content), records.crc(content, self.checksum)
        return len(content)

"""From paths and globs to pieces. A file's format is told by its first bytes, not its name."""

import glob
import hashlib
import re
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path

import xarray as xr

from hpcda.data.gridded.datasets import dataset_pieces
from hpcda.data.gridded.grib import grib_pieces
from hpcda.data.gridded.netcdf import open_netcdf4
from hpcda.data.gridded.pieces import Piece
from hpcda.data.gridded.stores import open_zarr
from hpcda.errors import InputError
from hpcda.locations import cache_folder

MAX_FILES = 10_000

_SUFFIXES = (".nc", ".nc4", ".grib", ".grib2", ".grb", ".grb2")
# Indexes, checksums, notes and unfinished downloads, which a glob finds beside the data.
_COMPANIONS = (
    *(".idx", ".index", ".inv", ".ncx3", ".ncx4", ".gbx9", ".ctl", ".md5", ".sha1", ".sha256"),
    *(".sha512", ".json", ".xml", ".yaml", ".yml", ".toml", ".txt", ".md", ".log", ".part"),
)
_COMPRESSED = {b"\x1f\x8b": "gzip", b"BZh": "bzip2", b"\xfd7zX": "xz", b"\x28\xb5\x2f\xfd": "zstd"}
_NOT_WHOLE = "is not a whole NetCDF file, Zarr store or GRIB file"


def file_pieces(patterns: Iterable[Path]) -> Iterator[Piece]:
    for path in dict.fromkeys(path for pattern in patterns for path in _matches(pattern)):
        if _magic(path).startswith(b"PK"):
            for name, member in _unpacked(path).items():
                yield from _pieces(member, f"{name} in {path}")
        else:
            yield from _pieces(path, str(path))


def _matches(pattern: Path) -> list[Path]:
    if pattern.exists():
        return [pattern]
    # The folders that exist are meant as they are spelt, brackets and all.
    root = next(folder for folder in pattern.parents if folder.exists())
    names = glob.glob(str(pattern.relative_to(root)), root_dir=root, recursive=True)  # noqa: PTH207
    paths = [root / name for name in sorted(names)]
    paths = [path for path in paths if path.suffix.lower() not in _COMPANIONS] or paths
    if not paths:
        raise InputError(
            f"{pattern} does not exist. Give the path or glob of NetCDF, Zarr, GRIB or ZIP files."
        )
    if len(paths) > MAX_FILES:
        raise InputError(
            f"{pattern} matches {len(paths)} files; the limit is {MAX_FILES}. Narrow the glob."
        )
    return paths


def _magic(path: Path, length: int = 4) -> bytes:
    if path.is_dir():
        return b""
    try:
        with path.open("rb") as file:
            return file.read(length)
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error}). Check its permissions.") from error


def _pieces(path: Path, source: str) -> Iterator[Piece]:
    magic = _magic(path)
    other = magic.startswith((b"CDF", b"\x89HD", *_COMPRESSED))
    if magic == b"GRIB" or (path.suffix.startswith(".gr") and not other):
        return grib_pieces(path, source)
    return dataset_pieces(open_dataset(path, source), source)


def open_dataset(path: Path, source: str) -> xr.Dataset:
    """A NetCDF file or Zarr store, lazily."""
    if path.is_dir() and not any((path / name).exists() for name in ("zarr.json", ".zgroup")):
        raise InputError(f"{source} is not a Zarr store. For the files in it, give {path / '*'}")
    # The netCDF library reads zeros past the end of a classic file that was cut short.
    classic = _magic(path) in (b"CDF\x01", b"CDF\x02")
    try:
        if path.is_dir():
            return open_zarr(path, source, decode_timedelta=True)
        if classic:
            return xr.open_dataset(path, engine="scipy", decode_timedelta=True, cache=False)
        return open_netcdf4(path, decode_timedelta=True)
    except (OSError, ValueError, KeyError, TypeError, IndexError) as error:
        raise InputError(f"{source} {_why_unreadable(path, error)}") from error


def _why_unreadable(path: Path, error: Exception) -> str:
    if units := re.search(r"unable to decode time units ('.*?')", str(error)):
        return f'has times in {units[1]}. Give them in units such as "hours since 2020-01-01".'
    magic = _magic(path)
    if not magic or magic.startswith((b"CDF", b"\x89HDF")):
        return f"{_NOT_WHOLE} ({error}). Copy it again."
    for start, program in _COMPRESSED.items():
        if magic.startswith(start):
            return f"is compressed with {program}. Unpack it, and give the path of the data."
    return (
        f"{_NOT_WHOLE}: it starts with {_magic(path, 24).decode(errors='replace')!r}. "
        "Leave it out of the path or, if it should hold data, download it again."
    )


def _unpacked(path: Path) -> dict[str, Path]:
    """A ZIP's gridded files by name. They are unpacked once, since readers must seek in them."""
    try:
        with zipfile.ZipFile(path) as archive:
            members = [
                member
                for member in archive.infolist()
                if member.filename.lower().endswith(_SUFFIXES)
                and not Path(member.filename).name.startswith(".")
            ]
            if not 0 < len(members) <= MAX_FILES:
                raise InputError(
                    f"{path} {_NOT_WHOLE}, but a ZIP with {len(members)} NetCDF or GRIB files. "
                    "Unpack it, and give the path of the data."
                )
            return {member.filename: _unpack(archive, member) for member in members}
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise InputError(f"{path} is not a whole, plain ZIP ({error}). Copy it again.") from error
    except OSError as error:
        raise InputError(
            f"{path} cannot be unpacked in {cache_folder()} ({error}). "
            "Set HPCDA_CACHE to a folder with room."
        ) from error


def _unpack(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Path:
    file = Path(str(archive.filename)).resolve()
    identity = f"{file} {member.filename} {member.CRC} {member.file_size}".encode(errors="replace")
    folder = cache_folder() / "unpacked"
    path = folder / (hashlib.sha256(identity).hexdigest()[:32] + Path(member.filename).suffix)
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        if member.file_size > shutil.disk_usage(folder).free:
            raise OSError(f"{member.filename} needs {member.file_size / 2**30:.1f} GiB")
        # Several ranks may do this at once, and none may see half a file.
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            Path(archive.extract(member, scratch)).replace(path)
    return path

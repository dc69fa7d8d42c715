"""Tell a file's format from its content, and read it."""

import io
import logging
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from hpcda.errors import InputError
from hpcda.observations.readers import bufr, dart, ghcnh, igra, ioda, isd, prepbufr, workbooks
from hpcda.observations.readers.noaa import has_titles
from hpcda.observations.readers.options import ReadOptions
from hpcda.observations.readers.reports import COLUMNS, OWN, as_reports
from hpcda.observations.readers.sensors import KIND_OF_VARIABLE
from hpcda.observations.readers.sheets import Delimited, Frame, Parquet, Sheet
from hpcda.observations.readers.sources import Source, unpack
from hpcda.observations.readers.tables import IncompleteError, read_table
from hpcda.text import detect_encoding
from hpcda.validation import validate

logger = logging.getLogger(__name__)

_OTHER_FORMATS = {
    b"GRIB": "it is GRIB, which holds gridded fields. Give it as a state",
    b"\xff\xffODA": "it is ODB. Save its observations as a CSV or Parquet table",
    b"BZh": "it is packed with bzip2. Unpack it",
    b"\xfd7zXZ": "it is packed with xz. Unpack it",
}


def read_observations(*paths: str | Path | pd.DataFrame, **options: Any) -> pd.DataFrame:
    """All reports in these files and frames, in the model's units. Keywords are ReadOptions'."""
    settings = validate(ReadOptions, options, "the options for reading observations")
    pieces: list[pd.DataFrame] = []
    for path in paths:
        is_frame = isinstance(path, pd.DataFrame)
        pieces += _read_frame(path, settings) if is_frame else read_reports(Path(path), settings)
    return _with_kept(as_reports(pd.concat(pieces) if pieces else pd.DataFrame()), settings)


def read_reports(
    path: Path, options: ReadOptions, version_1: bool = False
) -> Iterator[pd.DataFrame]:
    """The reports in a file of any known format, in pieces of bounded size, none of them empty.

    A campaign that began in `version_1` goes on with the kinds that those had.
    """
    with _blaming(str(path)):
        if path.exists() and not path.is_file():
            raise InputError("it is a folder or a pipe. Name the files themselves")
        for source in unpack(Source(str(path), partial(path.open, "rb"))):
            with _blaming(source.name):
                rows, pieces = 0, _read(source, options)
                if version_1:
                    pieces = (_as_first_read(source, piece) for piece in pieces)
                for piece in filter(len, pieces):
                    rows += len(piece)
                    yield _with_kept(piece, options)
                _account_for(source, rows)


def _read_frame(frame: pd.DataFrame, options: ReadOptions) -> list[pd.DataFrame]:
    source = Source("the data frame", io.BytesIO)
    with _blaming(source.name):
        pieces = list(filter(len, _read_sheet(Frame(source, frame), options)))
    _account_for(source, sum(map(len, pieces)))
    return pieces


def _with_kept(piece: pd.DataFrame, options: ReadOptions) -> pd.DataFrame:
    """With each column that `keep` names, in its order, though a file may lack some."""
    kept = dict.fromkeys(OWN + title for title in options.keep)
    return piece.reindex(columns=[*COLUMNS, *kept]) if kept else piece


def _as_first_read(source: Source, piece: pd.DataFrame) -> pd.DataFrame:
    kind = piece["kind"]
    is_new = kind.isin(["aircraft", "satellite_wind"])
    lost = piece["variable"].isin(list(KIND_OF_VARIABLE))
    if source.is_table:  # whose rows were read whatever their kind
        kind = kind.mask(is_new | (kind == "pilot"), "table")
    else:
        lost |= is_new | piece["height_level"].notna()
        lost |= piece["variable"] == "sea_surface_temperature"
        kind = kind.mask(kind == "pilot", "temp")
    source.leave_out(lost.sum(), "value", "of a kind that this campaign began without")
    return piece.assign(kind=kind)[~lost]


def _account_for(source: Source, rows: int) -> None:
    reasons = "; ".join(
        f"{count:,} {what}{'s' * (count > 1)} ({why})"
        for (what, why), count in source.left_out.most_common()
    )
    if not rows:
        cause = f"Left out: {reasons}" if reasons else "It holds no value"
        logger.warning("%s gives no row. %s.", source.name, cause)
    elif reasons:
        logger.warning("%s: left out %s.", source.name, reasons)


def _read(source: Source, options: ReadOptions) -> Iterator[pd.DataFrame]:
    head = source.head
    if not head:
        raise InputError("it is empty. Save or fetch it again")
    for mark, problem in _OTHER_FORMATS.items():
        if head.startswith(mark):
            raise InputError(problem)
    if head[257:262] == b"ustar":
        raise InputError("it is a tar archive. Unpack it")
    if head.startswith(workbooks.SIGNATURES):
        return _read_workbook(source, options)
    if head.startswith(ioda.SIGNATURES):
        return ioda.read(source, options)
    if head.startswith(b"PAR1"):
        return _read_sheet(Parquet(source), options)
    if dart.SIGNATURE.match(head):
        return dart.read(source)
    if prepbufr.recognises(source):
        return prepbufr.read(source)
    if bufr.SIGNATURE.search(head):
        return bufr.read(source)
    text = head.decode(detect_encoding(head) or "utf-8-sig", "replace")
    for module in (isd, igra):
        if module.SIGNATURE.match(text):
            return module.read(source)
    return _read_sheet(Delimited(source, options), options)


def _read_workbook(source: Source, options: ReadOptions) -> Iterator[pd.DataFrame]:
    """Every sheet that is a table. Notes and summaries often stand beside those."""
    refusals, has_table = [], False
    for sheet in workbooks.worksheets(source):
        try:
            pieces = _read_sheet(workbooks.Worksheet(source, sheet, options), options)
        except IncompleteError as error:
            source.leave_out(1, "sheet", f"in {sheet.name!r}, {error.cause}")
            refusals.append(f"in sheet {sheet.name!r}, {error}")
        except InputError as error:
            raise InputError(f"in sheet {sheet.name!r}, {error}") from None
        else:
            has_table = True
            yield from pieces
    if refusals and not has_table:
        raise InputError(max(refusals, key=len))  # the one with most of a header


def _read_sheet(sheet: Sheet, options: ReadOptions) -> Iterator[pd.DataFrame]:
    for module in (ghcnh, isd):
        if has_titles(sheet, module.TITLES):
            return module.read_sheet(sheet, options)
    sheet.source.is_table = True
    return read_table(sheet, options)


class _FileError(InputError):
    """An error whose message already names the file."""


@contextmanager
def _blaming(name: str) -> Iterator[None]:
    try:
        yield
    except _FileError:
        raise
    except InputError as error:
        raise _FileError(f"Cannot read {name}: {error}.") from None
    except (
        OSError,
        EOFError,
        NotImplementedError,
        zlib.error,
        zipfile.BadZipFile,
        pa.ArrowException,
    ) as error:
        if isinstance(error, OSError) and error.strerror:
            raise _FileError(f"Cannot read {name}: {error.strerror}. Check the path.") from error
        raise _FileError(
            f"Cannot read {name}: it is damaged or cut short ({error}). Save or fetch it again."
        ) from error

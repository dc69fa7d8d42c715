"""Delimited text and Parquet, both as a header above pieces of text cells."""

import csv
from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import islice
from operator import itemgetter

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from hpcda.errors import InputError
from hpcda.observations.readers.cells import TEXT
from hpcda.observations.readers.names import find_columns
from hpcda.observations.readers.reports import PIECE_ROWS
from hpcda.observations.readers.sources import Source

SEPARATORS = ",;\t| "
MAX_TITLE_LINES = 200
_MAY_BE_LEFT_OFF = ("error", "station", "elevation")


class Delimited:
    """Text whose header is the line, and whose separator the one, that gives most known names."""

    def __init__(self, source: Source, encoding: str | None) -> None:
        self.source, self.encoding = source, encoding
        self.header: list[str] = []
        most = 1.0
        for number, line in enumerate(islice(source.lines(encoding), MAX_TITLE_LINES + 1), 1):
            for separator in SEPARATORS:
                titles = _titles(line, separator)
                known = len(find_columns(titles))
                # Any title splits at spaces, so a real separator is preferred.
                if (score := known / 2 + 0.1 if separator == " " else known) > most and known > 1:
                    most = score
                    self.header, self.separator, self._start = titles, separator, number
        if not self.header:
            raise InputError(
                f"it is not BUFR, ISD, GHCNh, IGRA or Parquet, and its first {MAX_TITLE_LINES} "
                "lines have no header. A table's is like time,lat,lon,variable,level,value,error"
            )

    def pieces(self, columns: Mapping[str, int]) -> Iterator[pd.DataFrame]:
        """The columns at these positions, without blank rows, comments and repeated headers."""
        lines = islice(self.source.lines(self.encoding), self._start, None)
        reader = csv.reader(lines, delimiter=self.separator, skipinitialspace=True, strict=True)
        pick = itemgetter(*columns.values())
        width, first_width = len(self.header), 0
        needed = 1 + max(at for name, at in columns.items() if name not in _MAY_BE_LEFT_OFF)
        cells: list[str] = []
        numbers: list[int] = []
        end = self._start
        try:
            for row in reader:
                number, end = end + 1, self._start + reader.line_num
                if len(row) != width:
                    if not "".join(row).strip(" \t\x1a") or row[0].startswith(("#", "```")):
                        continue
                    self._check_width(row, number, needed, first_width or len(row))
                first_width = first_width or len(row)
                cells += pick(row if len(row) >= width else row + [""] * (width - len(row)))
                numbers.append(number)
                if len(numbers) == PIECE_ROWS:
                    yield self._piece(cells, numbers, columns)
                    cells, numbers = [], []
        except csv.Error as error:
            raise InputError(f"line {end + 1} is malformed ({error}). Check its quotes") from None
        if numbers:
            yield self._piece(cells, numbers, columns)

    def _check_width(self, row: list[str], number: int, needed: int, first_width: int) -> None:
        width = len(self.header)
        # Empty fields at the end are harmless, unless a decimal comma has pushed them there.
        shifted = self.separator == "," and len(row) > max(width, first_width)
        if len(row) < needed or shifted or "".join(row[width:]).strip():
            raise InputError(
                f"line {number}, {self.separator.join(row)[:120]!r}, has {len(row)} fields where "
                f"the header has {width}. Complete or remove it, or put quotes around any field "
                f"that holds {self.separator!r}"
            )

    def _piece(
        self, cells: list[str], numbers: list[int], columns: Mapping[str, int]
    ) -> pd.DataFrame:
        texts = {
            name: pa.array(cells[at :: len(columns)], pa.string())
            for at, name in enumerate(columns)
        }
        piece = _frame(texts, pd.Index(np.array(numbers), name="line"))
        titles = [self.header[at] for at in columns.values()]
        return piece[~((piece == "").all(axis=1) | (piece == titles).all(axis=1))]


class Parquet:
    """A Parquet file. Its columns are turned into text, which loses nothing."""

    def __init__(self, source: Source) -> None:
        self.source = source
        with source.open() as file:
            self.header: list[str] = pq.ParquetFile(file).schema_arrow.names

    def pieces(self, columns: Mapping[str, int]) -> Iterator[pd.DataFrame]:
        """The columns at these positions, without blank rows."""
        titles = {name: self.header[at] for name, at in columns.items()}
        start = 1
        with self.source.open() as file:
            for batch in pq.ParquetFile(file).iter_batches(PIECE_ROWS, columns=[*titles.values()]):
                texts = {name: batch[title].cast(pa.string()) for name, title in titles.items()}
                piece = _frame(texts, pd.RangeIndex(start, start + len(batch), name="row"))
                yield piece[(piece != "").any(axis=1)]
                start += len(batch)


Sheet = Delimited | Parquet


def _titles(line: str, separator: str) -> list[str]:
    with suppress(csv.Error):
        row = next(csv.reader([line.strip("\n")], delimiter=separator, skipinitialspace=True), [])
        return [title.strip() for title in row[:2000]]
    return []


def _frame(texts: Mapping[str, pa.Array], index: pd.Index) -> pd.DataFrame:
    return pd.DataFrame(
        {
            name: pd.Series(TEXT.__from_arrow__(text.fill_null("")), index).str.strip(" \t\n\xa0\0")
            for name, text in texts.items()
        }
    )

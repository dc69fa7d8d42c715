"""What the tables of ISD and GHCNh share. Either may have been through a spreadsheet."""

from collections.abc import Collection, Iterator, Sequence

import numpy as np
import pandas as pd

from hpcda.errors import InputError
from hpcda.observations.readers.cells import refuse
from hpcda.observations.readers.names import bare, find_columns
from hpcda.observations.readers.numbers import decimal_marks, parse_numbers
from hpcda.observations.readers.options import ReadOptions
from hpcda.observations.readers.sheets import Sheet
from hpcda.observations.readers.timeline import Timeline
from hpcda.observations.readers.writing import unguard

BAD_CODES = ("2", "3", "6", "7")  # suspect or erroneous

_POSITION = ("lat", "lon", "elevation")


def has_titles(sheet: Sheet, titles: Collection[str]) -> bool:
    return set(map(bare, titles)) <= set(map(bare, sheet.header))


def station_pieces(
    sheet: Sheet, options: ReadOptions, texts: Sequence[str], numbers: Sequence[str] = ()
) -> Iterator[tuple[pd.DataFrame, pd.DataFrame]]:
    """Each row's time, station and position, and its cells under these titles, present or not."""
    columns, header = find_columns(sheet.header), [bare(title) for title in sheet.header]
    dated = {"date", "time"} & set(columns) or {"year", "month", "day", "hour"} <= set(columns)
    if not (dated and {"lat", "lon", "station"} <= set(columns)):
        raise InputError("this table of NOAA's lacks its station, time or position. Fetch it whole")
    titles = [*texts, *numbers]
    columns |= {title: header.index(bare(title)) for title in titles if bare(title) in header}
    # NOAA's times are in UTC, whatever the zone of a campaign's other tables.
    timeline = Timeline(sheet, ReadOptions(time_format=options.time_format))
    for piece in sheet.pieces(columns):
        blank = piece["station"].str[:0]
        piece = piece.assign(**{name: blank for name in [*titles, *_POSITION] if name not in piece})
        times = timeline.times(piece)
        refuse(piece["station"], np.isnat(times), "That row has no time. Remove it")
        piece = piece.assign(**_numbers(piece[[*_POSITION, *numbers]], options))
        places = piece[[*_POSITION]].assign(time=times, station=unguard(piece["station"]))
        yield places, piece[titles]


def _numbers(piece: pd.DataFrame, options: ReadOptions) -> dict[str, np.ndarray]:
    def decimal(example: str) -> str | None:
        marks = set().union(*(decimal_marks(piece[name]) for name in piece))
        return min(marks) if len(marks) == 1 else options.decimal if "," in example else "."

    found = {name: parse_numbers(piece[name], decimal) for name in piece}
    return {name: np.where((x > -999) & (x < 9999), x, np.nan) for name, x in found.items()}

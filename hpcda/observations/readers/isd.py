"""NOAA's Integrated Surface Database, as fixed-width records or as its "global hourly" CSV."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from hpcda.data.units import ZERO_CELSIUS
from hpcda.errors import InputError
from hpcda.observations.readers.cells import matches, parse_each, refuse
from hpcda.observations.readers.fixed import fixed_number, line_pieces
from hpcda.observations.readers.numbers import parse_numbers
from hpcda.observations.readers.reports import one_row_per_value
from hpcda.observations.readers.sheets import Sheet
from hpcda.observations.readers.sources import Source
from hpcda.observations.readers.times import parse_time

SIGNATURE = re.compile(rb"\A(\xef\xbb\xbf)?\s*\d{4}\w{11}\d{12}.[+-]\d{5}[+-]\d{6}")
TITLES = {"WND", "TMP", "DEW", "SLP"}
BAD_CODES = ("2", "3", "6", "7")  # suspect or erroneous

_MANDATORY_LENGTH = 105
_GROUPS = {"WND": (60, 70), "TMP": (87, 93), "DEW": (93, 99), "SLP": (99, 105)}
_PLACE = ("STATION", "DATE", "LATITUDE", "LONGITUDE", "ELEVATION")


def read(source: Source) -> Iterator[pd.DataFrame]:
    """The reports in fixed-width records."""
    for lines in line_pieces(source):
        short = lines.str.len() < _MANDATORY_LENGTH
        refuse(lines, short, f"ISD records have {_MANDATORY_LENGTH} characters or more. Remove it")
        places = {
            "time": parse_each(lines.str[15:27].rename("time"), parse_time, "datetime64[s]"),
            "lat": fixed_number(lines, 28, 34, 99999) / 1000,
            "lon": fixed_number(lines, 34, 41, 999999) / 1000,
            "station": lines.str[4:10] + "-" + lines.str[10:15],
            "elevation": fixed_number(lines, 46, 51, 9999),
        }
        groups = {name: lines.str[start:stop] for name, (start, stop) in _GROUPS.items()}
        additional = lines.str[_MANDATORY_LENGTH:].str.replace("(REM|EQD|QNN).*", "", regex=True)
        groups["MA1"] = additional.str.extract(r"MA1(\d{5}\w\d{5}\w)", expand=False).fillna("")
        yield _reports(pd.DataFrame(places), pd.DataFrame(groups))


def read_sheet(sheet: Sheet) -> Iterator[pd.DataFrame]:
    """The reports in CSV, where each group is a cell with commas between its fields."""
    if lacking := [title for title in _PLACE if title not in sheet.header]:
        raise InputError(f"this ISD table lacks {', '.join(lacking)}. Fetch it with locations")
    titles = [title for title in (*_PLACE, *_GROUPS, "MA1") if title in sheet.header]
    for piece in sheet.pieces({title: sheet.header.index(title) for title in titles}):
        station = piece["STATION"].str.zfill(11)
        elevation = parse_numbers(piece["ELEVATION"])
        places = {
            "time": parse_each(piece["DATE"], parse_time, "datetime64[s]"),
            "lat": parse_numbers(piece["LATITUDE"]),
            "lon": parse_numbers(piece["LONGITUDE"]),
            "station": station.str[:6] + "-" + station.str[6:],
            "elevation": np.where((elevation > -999) & (elevation < 9999), elevation, np.nan),
        }
        groups = piece.reindex(columns=[*_GROUPS, "MA1"], fill_value="")
        yield _reports(pd.DataFrame(places), groups.apply(lambda cells: cells.str.replace(",", "")))


def _reports(places: pd.DataFrame, groups: pd.DataFrame) -> pd.DataFrame:
    values, flags = pd.DataFrame(index=groups.index), pd.DataFrame(index=groups.index)
    # The group, the field's span in it, its missing code, and the divisor and offset to SI.
    for name, (group, start, stop, missing, divisor, offset) in {
        "2m_temperature": ("TMP", 0, 5, 9999, 10, ZERO_CELSIUS),
        "2m_dewpoint_temperature": ("DEW", 0, 5, 9999, 10, ZERO_CELSIUS),
        "mean_sea_level_pressure": ("SLP", 0, 5, 99999, 0.1, 0),
        "surface_pressure": ("MA1", 6, 11, 99999, 0.1, 0),
        "direction": ("WND", 0, 3, 999, 1, 0),
        "speed": ("WND", 5, 9, 9999, 10, 0),
    }.items():
        values[name] = fixed_number(groups[group], start, stop, missing) / divisor + offset
        flags[name] = groups[group].str[stop : stop + 1].isin(BAD_CODES)
    calm = matches(groups["WND"], "....C.*") & values["speed"].isna()
    values["speed"] = values["speed"].mask(calm, 0.0)
    return one_row_per_value(places, values, flags, "isd")

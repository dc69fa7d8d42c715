"""Reports in WMO's BUFR, in old and new templates, and satellites' in NCEP's own form."""

from collections import Counter
from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from math import isnan, nan
from typing import NamedTuple

import numpy as np
import pandas as pd

from hpcda.errors import InputError
from hpcda.observations.readers.bufr import aloft, surface
from hpcda.observations.readers.bufr.batches import Batches
from hpcda.observations.readers.bufr.places import Row
from hpcda.observations.readers.bufr.satellites import OTHER_RADIANCES
from hpcda.observations.readers.bufr.subsets import Decoder, Subset
from hpcda.observations.readers.bufr.tables import NO_OWN_TABLES, Template, in_order, template
from hpcda.observations.readers.bufr_messages import (
    DAMAGED,
    START,
    Tables,
    UnusableError,
    codes,
    parse,
    split_messages,
)
from hpcda.observations.readers.reports import PIECE_ROWS, one_row_per_value
from hpcda.observations.readers.sources import Source
from hpcda.observations.standard_atmosphere import standard_pressure

SIGNATURE = START
MAX_ROWS = 500_000  # levels or reports in a message, which is held whole

_SURFACE, _SOUNDINGS, _AIRCRAFT, _SATELLITE, _RADAR = (0, 1, 31), 2, 4, 5, 6  # data categories
_OTHER_CATEGORIES = {
    _SATELLITE: OTHER_RADIANCES,
    _RADAR: "radar data other than winds, which are not read",
    7: "synoptic features such as storm tracks, which are not read",
    11: "BUFR tables, not reports",
    12: "satellite data of the surface, which are not read",
}
_BRIGHTNESS = 12063  # some templates of radiances also have room for a wind
_CLIMATE_SUBCATEGORIES = {(0, 20), (1, 20), (2, 25)}
_CLIMATE_TEMPLATES = {307071, 307072, 307073, 307074, 307076, 307077, 307078}
_CLIMATE_TEMPLATES |= {308011, 308012, 308013, 309054}  # from ships and soundings
_LONG_PERIODS = {4021, 4022, 4023}  # in years, months and days
_CLIMATE = "monthly or daily statistics, as in CLIMAT"
_NO_VARIABLE = "none of the variables that are read"

_ALOFT = ("geopotential", "temperature", "dewpoint_temperature", "specific_humidity")
_VARIABLES = {
    "synop": list(dict.fromkeys(surface.MEASURED.values())),
    **{
        kind: [*_ALOFT, "direction", "speed"]
        for kind in ("temp", "pilot", "aircraft", "satellite_wind")
    },
}


class _Reader(NamedTuple):
    kind: str
    decoder: Decoder
    rows: Callable[..., list[Row]]


def read(source: Source) -> Iterator[pd.DataFrame]:
    """The reports in a file. Whatever else it holds is counted."""
    reader_for, batches = lru_cache(256)(_reader_or_reason), Batches(source)
    rows: dict[str, list[Row]] = {kind: [] for kind in _VARIABLES}
    is_known = False
    for content in split_messages(source):
        try:
            message = parse(content)
            if batches.take(message):
                yield from batches.pieces()
                continue
            reader = reader_for(*message[:4])
            if isinstance(reader, str):
                is_known |= reader in (_CLIMATE, _NO_VARIABLE)
                raise UnusableError(reader)
            found = _rows(reader, reader.decoder.subsets(message), source)
        except UnusableError as reason:
            source.leave_out(1, "message", str(reason))
            continue
        is_known = True
        rows[reader.kind] += found
        if len(rows[reader.kind]) >= PIECE_ROWS // 2:
            yield _reports(rows[reader.kind], reader.kind)
            rows[reader.kind] = []
    yield from batches.pieces(at_end=True)
    if source.left_out and not (is_known or batches.has_rows):
        raise _refusal(source)
    yield from (_reports(found, kind) for kind, found in rows.items() if found)


def _refusal(source: Source) -> InputError:
    counts = {why: count for (_, why), count in source.left_out.most_common()}
    found = "; ".join(f"{count:,} ({why})" for why, count in counts.items())
    is_damaged = set(counts) <= {DAMAGED, NO_OWN_TABLES}
    advice = "Fetch the file again" if is_damaged else "Leave the file out"
    return InputError(f"it is BUFR, but none of its messages can be read: {found}. {advice}")


def _rows(reader: _Reader, subsets: Iterator[Subset], source: Source) -> list[Row]:
    """A message's rows. Nothing is counted until all of it has been decoded."""
    rows, empty = [], 0
    left_out: Counter[str] = Counter()
    for subset in subsets:
        before = left_out.total()
        found = []
        for row in reader.rows(subset, left_out=left_out):
            if not isnan(row[1].get("direction", nan)):
                left_out["a wind direction with no speed"] += isnan(row[1].get("speed", nan))
            if _has_value(row[1]):
                found.append(row)
        empty += not found and left_out.total() == before
        rows += found
        if len(rows) > MAX_ROWS:
            raise UnusableError(f"over {MAX_ROWS:,} levels or reports")
    source.leave_out(empty, "report", _NO_VARIABLE)
    for why, count in left_out.items():
        source.leave_out(count, "value", why)
    return rows


def _has_value(values: dict[str, float]) -> bool:
    return any(value == value and name != "direction" for name, value in values.items())


def _reader_or_reason(
    category: int, subcategory: int | None, tables: Tables, descriptors: bytes
) -> _Reader | str:
    named = set(codes(descriptors))
    if named & _CLIMATE_TEMPLATES or (category, subcategory) in _CLIMATE_SUBCATEGORIES:
        return _CLIMATE
    other = _OTHER_CATEGORIES.get(category, f"data category {category}, which is not read")
    if category not in (*_SURFACE, _SOUNDINGS, _AIRCRAFT, _SATELLITE, _RADAR):
        return other
    try:
        found = template(tables, descriptors)
    except UnusableError as reason:
        return str(reason)
    measured = (surface if category in _SURFACE else aloft).MEASURED
    order = list(in_order(found.steps))
    first = next((n for n, code in enumerate(order) if code in measured), None)
    has_winds = found.elements.keys() & aloft.WINDS and _BRIGHTNESS not in found.elements
    if category in (_SATELLITE, _RADAR) and not has_winds:
        return other
    if first is None:
        return _NO_VARIABLE
    if _LONG_PERIODS.intersection(order[:first]):
        return _CLIMATE
    return _reader(category, tables.centre, found, order)


def _reader(category: int, centre: int, found: Template, order: list[int]) -> _Reader:
    if category in _SURFACE:
        rows = partial(surface.rows, category=category)
        return _Reader("synop", Decoder(found, surface.WANTED), rows)
    if category == _AIRCRAFT:
        return _Reader("aircraft", Decoder(found, aloft.FLIGHT), aloft.flight)
    if category == _SATELLITE:
        return _Reader("satellite_wind", Decoder(found, aloft.CLOUD_MOTION), aloft.cloud_motion)
    lowest = next((n for n, code in enumerate(order) if code in aloft.LEVELS), 0)
    is_pilot = set(order[lowest:]).isdisjoint(aloft.TEMPERATURES)
    rows = partial(aloft.sounding, is_pilot=is_pilot)
    wanted = set(aloft.SOUNDING)
    if aloft.LEVELS.isdisjoint(order):
        wanted.add(aloft.MEASURED_HEIGHT)
    if centre == aloft.JMA:
        wanted.add(aloft.JMA_QUALITY)
    return _Reader("pilot" if is_pilot else "temp", Decoder(found, wanted), rows)


def _reports(rows: list[Row], kind: str) -> pd.DataFrame:
    names = _VARIABLES[kind]
    values = [[measured.get(name, nan) for name in names] for _, measured, _ in rows]
    flags = np.zeros((len(rows), len(names)), bool)
    for row, (_, _, doubted) in enumerate(rows):
        if doubted:
            flags[row] = ["place" in doubted or name in doubted for name in names]
    table = pd.DataFrame([place for place, _, _ in rows])
    if "flight_level" in table:
        pressure = pd.Series(standard_pressure(table["flight_level"]))
        table["level"] = table["level"].fillna(pressure) if "level" in table else pressure
    table = table.round(dict.fromkeys(["lat", "lon", "level", "elevation", "height_level"], 6))
    return one_row_per_value(
        table, pd.DataFrame(values, columns=names), pd.DataFrame(flags, columns=names), kind
    )

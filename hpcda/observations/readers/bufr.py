"""WMO's surface reports (SYNOP) and soundings (TEMP) in BUFR, in old and new templates."""

import logging
from collections import Counter
from collections.abc import Iterator
from datetime import datetime, timedelta
from importlib.util import find_spec
from math import isnan, nan
from typing import Any

import pandas as pd

from hpcda.data.units import GRAVITY
from hpcda.errors import InputError
from hpcda.observations.readers.bufr_messages import (
    START,
    TEXT_ELEMENTS,
    Element,
    split_messages,
    subsets,
)
from hpcda.observations.readers.reports import PIECE_ROWS, one_row_per_value
from hpcda.observations.readers.sources import Source

SIGNATURE = START
SCREEN_HEIGHTS = (1.0, 5.0)  # m; thermometers outside these are on the grass or up a mast

_KINDS = {0: "synop", 1: "synop", 2: "temp"}  # by data category: land, sea, soundings
_CLOCK = ("year", "month", "day", "hour", "minute")
_ELEVATIONS = ("heightOfStationGroundAboveMeanSeaLevel", "heightOfStation")
_POSITION = ("latitude", "longitude", *_ELEVATIONS)
_PLACE = (*_CLOCK, *_POSITION, *TEXT_ELEMENTS, "blockNumber", "stationNumber")
_SENSOR_HEIGHT = "heightOfSensorAboveLocalGroundOrDeckOfMarinePlatform"
_MEASURED = {
    "synop": {
        "airTemperatureAt2M": "2m_temperature",
        "airTemperature": "2m_temperature",
        "dewpointTemperatureAt2M": "2m_dewpoint_temperature",
        "dewpointTemperature": "2m_dewpoint_temperature",
        "pressureReducedToMeanSeaLevel": "mean_sea_level_pressure",
        "nonCoordinatePressure": "surface_pressure",
        "windDirectionAt10M": "direction",
        "windDirection": "direction",
        "windSpeedAt10M": "speed",
        "windSpeed": "speed",
    },
    "temp": {
        "nonCoordinateGeopotential": "geopotential",
        "nonCoordinateGeopotentialHeight": "geopotential",
        "airTemperature": "temperature",
        "dewpointTemperature": "dewpoint_temperature",
        "windDirection": "direction",
        "windSpeed": "speed",
    },
}
_DRIFT = {"latitudeDisplacement": "lat", "longitudeDisplacement": "lon"}
_WANTED = {
    "synop": {*_PLACE, *_MEASURED["synop"], _SENSOR_HEIGHT},
    "temp": {*_PLACE, *_MEASURED["temp"], *_DRIFT, "pressure", "timePeriod"},
}
# Table B's temperatures, dew points, pressures and wind speeds. Messages with none stay packed.
_DESCRIPTORS = {12001, 12003, 12004, 12006, 12101, 12103, 12104, 12106, 10004, 10051, 11002, 11012}

logger = logging.getLogger(__name__)

Row = tuple[dict[str, Any], dict[str, Element]]  # a place, and what was measured there


def read(source: Source) -> Iterator[pd.DataFrame]:
    """The reports in a file. Messages of other kinds are left out, with a warning."""
    if not find_spec("eccodes"):
        raise InputError("BUFR needs an extra. Install it with: pip install 'hpcda[bufr]'")
    rows: dict[str, list[Row]] = {"synop": [], "temp": []}
    left_out: Counter[str] = Counter()
    count = 0
    with source.open() as file:
        for message in split_messages(file):
            count += 1
            try:
                kind, found = _decode(message)
            except _UnusableError as reason:
                left_out[str(reason)] += 1
                continue
            rows[kind] += found
            if len(rows[kind]) >= PIECE_ROWS // 2:
                yield _reports(rows[kind], kind)
                rows[kind] = []
    reasons = "; ".join(f"{times} {reason}" for reason, times in left_out.items())
    if left_out.total() == count:
        raise InputError(f"no BUFR message in it is a readable SYNOP or TEMP: {reasons}")
    if left_out:
        logger.warning("%s: of %d BUFR messages, left out %s.", source.name, count, reasons)
    yield from (_reports(found, kind) for kind, found in rows.items() if found)


class _UnusableError(Exception):
    """Why a message is left out."""


def _decode(message: bytes) -> tuple[str, list[Row]]:
    import eccodes

    handle = None
    try:
        handle = eccodes.codes_new_from_message(message)
        category = eccodes.codes_get_long(handle, "dataCategory")
        if category not in _KINDS:
            raise _UnusableError(f"of data category {category}")
        kind = _KINDS[category]
        if _DESCRIPTORS.isdisjoint(eccodes.codes_get_long_array(handle, "expandedDescriptors")):
            return kind, []
        read_subset = _surface if kind == "synop" else _sounding
        return kind, [row for each in subsets(handle, _WANTED[kind]) for row in read_subset(each)]
    except eccodes.CodesInternalError as error:
        raise _UnusableError(f"that ecCodes cannot decode ({error})") from None
    finally:
        if handle is not None:
            eccodes.codes_release(handle)


def _place(elements: list[Element]) -> dict[str, Any]:
    first = dict.fromkeys(_PLACE, nan) | {name: value for name, value, _ in reversed(elements)}
    number = 1000 * first["blockNumber"] + first["stationNumber"]
    names = [first[name] for name in TEXT_ELEMENTS if isinstance(first[name], str)]
    year, month, day, hour, minute = (first[name] for name in _CLOCK)
    try:
        time = datetime(
            int(year), int(month), int(day), int(hour), 0 if isnan(minute) else int(minute)
        )
    except ValueError:
        time = None
    return {
        "time": time,
        "lat": first["latitude"],
        "lon": first["longitude"],
        "station": next(filter(None, names), "") if isnan(number) else f"{number:05.0f}",
        "elevation": next((first[name] for name in _ELEVATIONS if not isnan(first[name])), nan),
    }


def _surface(elements: list[Element]) -> list[Row]:
    """The first of each measurement. Later ones are for other heights or earlier periods."""
    measured: dict[str, Element] = {}
    height = nan
    for element in elements:
        if element.name == _SENSOR_HEIGHT:
            height = element.value
        elif variable := _MEASURED["synop"].get(element.name):
            elsewhere = height < SCREEN_HEIGHTS[0] or height > SCREEN_HEIGHTS[1]
            if not (elsewhere and element.name in ("airTemperature", "dewpointTemperature")):
                measured.setdefault(variable, element)
    if "direction" in measured and measured["direction"].value == 0:  # variable; north is 360
        del measured["direction"]
    return [(_place(elements), measured)]


def _sounding(elements: list[Element]) -> list[Row]:
    """A row for each pressure, at the balloon's own time and position if the report has them."""
    launch = _place(elements)
    rows: list[Row] = []
    seconds = nan
    for element in elements:
        name, value, _ = element
        if name == "timePeriod":
            seconds = value
        elif name == "pressure":
            rows.append((launch | {"level": value / 100}, {}))
            if launch["time"] and seconds > 0:
                rows[-1][0]["time"] += timedelta(seconds=seconds)
        elif rows and name in _DRIFT and not isnan(value):
            rows[-1][0][_DRIFT[name]] = launch[_DRIFT[name]] + value
        elif rows and name in _MEASURED["temp"]:
            factor = GRAVITY if name.endswith("Height") else 1
            rows[-1][1].setdefault(_MEASURED["temp"][name], element._replace(value=value * factor))
    return [row for row in rows if not isnan(row[0]["level"])]


def _reports(rows: list[Row], kind: str) -> pd.DataFrame:
    names = list(dict.fromkeys(_MEASURED[kind].values()))
    absent = Element("", nan, False)
    cells = [[measured.get(name, absent) for name in names] for _, measured in rows]
    values = pd.DataFrame([[cell.value for cell in row] for row in cells], columns=names)
    flags = pd.DataFrame([[cell.doubted for cell in row] for row in cells], columns=names)
    places = pd.DataFrame([place for place, _ in rows])
    places = places.round(dict.fromkeys(["lat", "lon", "level", "elevation"], 6))
    return one_row_per_value(places, values, flags, kind)

"""Who made a BUFR report, where and when, and which of its values are of that instant."""

from collections import Counter
from collections.abc import Collection, Iterator
from math import inf, isnan, nan
from typing import Any

from hpcda.observations.readers.bufr.increments import (
    ADRIFT,
    CLOCK,
    HEIGHT_INCREMENT,
    INCREMENTS,
    POSITION,
    POSITION_TIME,
    SIGNIFICANCE,
    TIME,
    Item,
    added_up,
    moment,
)
from hpcda.observations.readers.bufr.subsets import Subset

SATELLITE = 1007
MARINE_NAMES = (1005, 1010, 1011, 1087)
# Minutes. A longer mean is not a report of an instant. Profilers average winds over an hour.
LONGEST_WIND, LONGEST_OTHER = 60, 10

_ELEVATIONS = (7030, 7001)
_WIGOS = (1125, 1126, 1127, 1128)
_WMO_ISSUERS = (20000, 20001, 20002, 22000)  # whose local identifiers are WMO's own numbers
_AIRCRAFT = (1008, 1110, 1006)  # its registration, tail number and flight
_TEXTS = (1063, 1062, 1010, 1019)  # ICAO's two indicators, a fixed buoy, a long name
_NAMES = {1001, 1002, 1003, 1015, 1018, 1020, 1051, 1101, 1102}
_NAMES |= {*MARINE_NAMES, *_WIGOS, *_AIRCRAFT, *_TEXTS}

_AVERAGED = (2, 23)
_NOT_OBSERVED = (*range(3, 17), 27)  # sums, forecasts, ensembles, analyses, first guesses
_STATISTICS = (8023, 8024)
_FORECAST_FOLLOWS = (8016, 8039)  # an aerodrome's trend or forecast
_MINUTES = {4021: 525_600, 4022: 43_200, 4023: 1440, 4024: 60, 4025: 1, 4026: 1 / 60}
_QUALIFIERS = {SIGNIFICANCE, *_STATISTICS, *_FORECAST_FOLLOWS, *_MINUTES}

WANTED = {*CLOCK, *POSITION, *_ELEVATIONS, *_NAMES, SATELLITE, *_QUALIFIERS, *INCREMENTS}
SECOND_SENSOR = "from a second sensor or period"
_WHEN_AND_WHERE = {*CLOCK, *POSITION, TIME}

# A place, the values there, and the names of those that are flagged. "place" flags them all.
Row = tuple[dict[str, Any], dict[str, float], set[str]]


def instants(
    subset: Subset, measured: Collection[int], left_out: Counter[str], climbs: bool = False
) -> list[Item]:
    """The elements, less statistics, forecasts and the time at which the position was fixed.

    Increments are added up, but for those of height, which only a caller that `climbs` follows.
    """
    kept: list[Item] = []
    significance, minutes, why = nan, 0.0, ""
    statistics: set[int] = set()
    items, is_adrift = subset.reported(), False
    for item in added_up(items) if subset.structure.has_increments else items:
        code, value, _ = item
        if code in _QUALIFIERS:
            if code == SIGNIFICANCE:
                significance, minutes = value, 0.0
            elif code in _MINUTES:
                minutes = abs(value) * _MINUTES[code] if value == value else 0.0
            elif code in _FORECAST_FOLLOWS:
                why = "a forecast"
            elif value == value:
                statistics.add(code)
            else:
                statistics.discard(code)
            continue
        if code in measured:
            longest = LONGEST_WIND if code // 1000 == 11 else LONGEST_OTHER
            if why or significance in _NOT_OBSERVED:
                reason = why or "a forecast, an analysis or a sum"
            elif statistics or minutes > (longest if significance in _AVERAGED else inf):
                reason = "a mean or another statistic"
            elif is_adrift:
                reason = "after a missing increment of time or position"
            else:
                kept.append(item)
                continue
            left_out[reason] += value == value
        elif code == ADRIFT:
            is_adrift = value
        elif code == HEIGHT_INCREMENT and not climbs:
            why = why or "after a height increment outside a sounding"
        elif not (significance == POSITION_TIME and code in CLOCK):
            kept.append(item)
    return kept


def first_place(subset: Subset, items: list[Item]) -> tuple[dict[str, Any], dict[int, Any], bool]:
    """The first place named, the first value of each element, and whether the place is doubted."""
    first = {code: value for code, value, _ in reversed(items)}
    if CLOCK[0] not in first:  # the fix's time is the only one
        first |= {code: value for code, value, _ in reversed(subset.reported()) if code in CLOCK}
    place = {"time": moment(first), "station": _station(first), "lat": nan, "lon": nan}
    doubted, unplaced = False, {"lat", "lon"}
    for code, value, index in items:
        if POSITION.get(code) in unplaced:
            place[POSITION[code]] = value
            unplaced.remove(POSITION[code])
            doubted |= subset.doubts(index)
            if not unplaced:
                break
    heights = (first.get(code, nan) for code in _ELEVATIONS)
    place["elevation"] = next((height for height in heights if not isnan(height)), nan)
    return place, first, doubted


def stays(
    items: list[Item], first: dict[int, Any], measured: Collection[int]
) -> Iterator[tuple[dict[str, Any], list[Item]]]:
    """Runs of elements of one time and position, each with how these differ from the first."""
    clock = {code: first.get(code, nan) for code in CLOCK}
    here = {"time": moment(clock)}
    moved: dict[str, Any] = {}
    seen, start, has_measured = {TIME}, 0, False
    for position, (code, value, _) in enumerate(items):
        if code in measured:
            has_measured = True
        elif code in _WHEN_AND_WHERE:
            column = POSITION.get(code, "time")
            if code not in seen:
                seen.add(code)
                here.setdefault(column, value)
            elif value == value:
                if code in CLOCK:
                    clock[code] = value
                    value = moment(clock)
                if value != here[column]:
                    if has_measured:
                        yield dict(moved), items[start:position]
                        start, has_measured = position, False
                    here[column] = moved[column] = value
    yield moved, items[start:]


def _station(first: dict[int, Any]) -> str:
    """The identifier that lasts longest, of those that the report has."""
    if not isnan(number := 1000 * first.get(1001, nan) + first.get(1002, nan)):
        return f"{number:05.0f}"
    known = {code: first[code] for code in _NAMES & first.keys() if first[code] == first[code]}
    known = {
        code: f"{value:.0f}" if isinstance(value, float) else value for code, value in known.items()
    }
    call_sign, buoy = known.get(1011, ""), known.get(1087) or known.get(1005, "")
    if 0 < len(buoy) <= 3 and 1003 in known and 1020 in known:
        buoy = known[1003] + known[1020] + buoy.zfill(3)
    wigos = "-".join(parts) if all(parts := [known.get(code, "") for code in _WIGOS]) else ""
    if wigos and first[1126] in _WMO_ISSUERS and parts[-1].isdigit():
        wigos = parts[-1]
    satellite = first.get(SATELLITE, nan)
    names = (
        call_sign != "SHIP" and call_sign,  # which any ship may send to hide its own
        buoy,
        *map(known.get, _AIRCRAFT),
        known.get(1018),
        known.get(1015),
        wigos,
        *map(known.get, _TEXTS),
        1101 in known and 1102 in known and f"{known[1101]}-{known[1102]}",
        known.get(1051),
        not isnan(satellite) and f"satellite-{satellite:.0f}",
    )
    return str(next(filter(None, names), call_sign))

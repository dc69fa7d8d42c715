"""What BUFR reports from balloons, profilers, aircraft and satellites say of the upper air."""

from collections import Counter
from datetime import timedelta
from math import atan2, degrees, hypot, isnan, nan
from typing import Any

from hpcda.data.units import GRAVITY
from hpcda.observations.readers.bufr import places
from hpcda.observations.readers.bufr.increments import (
    CLOCK,
    HEIGHT_INCREMENT,
    POSITION,
    TIME,
    Item,
    moment,
)
from hpcda.observations.readers.bufr.places import Row
from hpcda.observations.readers.bufr.subsets import Subset

MAX_ROLL = 5  # degrees; an aircraft that banks more measures the wind badly
# Per cent. The NWP SAF's monitoring drops satellite winds of a lower quality indicator.
MIN_QUALITY_GEOSTATIONARY, MIN_QUALITY_POLAR = 80, 60

WINDS = {11001: "direction", 11002: "speed", 11003: "u", 11004: "v"}
TEMPERATURES = (12001, 12101)
MEASURED = {
    **dict.fromkeys((10003, 10008, 10009), "geopotential"),
    **dict.fromkeys(TEMPERATURES, "temperature"),
    **dict.fromkeys((12003, 12103), "dewpoint_temperature"),
    13002: "specific_humidity",
    **WINDS,
}
_GEOPOTENTIAL_HEIGHT, _MIXING_RATIO = 10009, 13002
_PRESSURE, _ABOVE_STATION = 7004, 7006
_HEIGHTS = {7002: 1, 7007: 1, 7009: 1, _ABOVE_STATION: 1, 7003: 1 / GRAVITY, 7008: 1 / GRAVITY}
_FLIGHT_LEVELS = (7010, 7002, 7007, 10070)
LEVELS = {_PRESSURE, *_HEIGHTS, HEIGHT_INCREMENT}
_LEVEL_COLUMNS = {"level", "height_level", "flight_level"}
MEASURED_HEIGHT = 10007  # which is the level in a template that has no other
_SINCE_LAUNCH, _DRIFT = 4086, {5015: "lat", 5016: "lat", 6015: "lon", 6016: "lon"}

_SUSPECT, _PROFILER_TESTS = 33002, 25034
_FAILED_TESTS = 0b1100
JMA, JMA_QUALITY, _JMA_GOOD = 34, 25192, 128  # a centre, and the local flags of its profilers
_ROLL, _ROLL_QUALITY, _MOISTURE_QUALITY = 2063, 2064, 33026
_UNSTEADY = {8004: (2,), 8009: (0, 1, 2)}  # phases of flight
_TURBULENCE_FOLLOWS = 11105

_CLOUD_PRESSURES = (_PRESSURE, 10004)
_CENTRES, _METHOD, _CONFIDENCE = (1031, 1033), 1044, 33007
# Indicators that owe nothing to a forecast come first: WMO's numbers, and each centre's older own.
_METHODS = (5, 2, 4, 6, 1)
_APPLICATIONS = {254: 2, 34: 102}  # EUMETSAT and JMA; NESDIS uses 1
# Meteosat, GMS and Himawari, GOES, INSAT and Kalpana, FY-2 and FY-4, COMS and GEO-KOMPSAT.
_GEOSTATIONARY = {
    *(*range(50, 60), *range(70, 80), *range(150, 200), *range(250, 280)),
    *(410, *range(430, 433), *range(450, 480), *range(510, 520), *range(530, 540), 810, 811),
}

_COMMON = {*places.WANTED, *MEASURED, _SUSPECT}
SOUNDING = {*_COMMON, *LEVELS, *_DRIFT, _SINCE_LAUNCH, _PROFILER_TESTS}
FLIGHT = {*_COMMON, _PRESSURE, *_FLIGHT_LEVELS, *_UNSTEADY, _TURBULENCE_FOLLOWS}
FLIGHT |= {_ROLL, _ROLL_QUALITY, _MOISTURE_QUALITY}
CLOUD_MOTION = {*places.WANTED, *WINDS, *_CLOUD_PRESSURES, *_CENTRES, _METHOD, _CONFIDENCE}


class _Track:
    """A row for each level of a report. A time or a position holds until the next is given."""

    def __init__(self, subset: Subset, left_out: Counter[str], is_flight: bool) -> None:
        self.items = places.instants(subset, MEASURED, left_out, climbs=not is_flight)
        self.here, self._clock, self._doubted = places.first_place(subset, self.items)
        self.rows: list[Row] = []
        self._subset, self._left_out, self._with_seconds = subset, left_out, is_flight
        self._has_moved = False  # since the last row was measured

    def begin_level(self) -> None:
        self.rows.append((dict(self.here), {}, {"place"} if self._doubted else set()))
        self._has_moved = False

    def set_level(self, column: str, value: float, index: int) -> None:
        if not isnan(value) and column not in self.rows[-1][0]:
            self.rows[-1][0][column] = value
            self.flag("place", self._subset.doubts(index))

    def flag(self, name: str, condition: bool = True) -> None:
        if condition and self.rows:
            self.rows[-1][2].add(name)

    def take(self, item: Item) -> None:
        """Note a measurement, a part of the time or a coordinate."""
        code, value, index = item
        if name := MEASURED.get(code):
            if self._has_moved:
                place = self.rows[-1][0]
                self.begin_level()
                self.rows[-1][0].update({key: place[key] for key in _LEVEL_COLUMNS & place.keys()})
            if not self.rows:
                self._left_out["no pressure or height"] += value == value
            elif name in self.rows[-1][1]:
                self._left_out[places.SECOND_SENSOR] += value == value
            else:
                if code == _MIXING_RATIO:
                    value /= 1 + value
                self.rows[-1][1][name] = value * (GRAVITY if code == _GEOPOTENTIAL_HEIGHT else 1)
                self.flag(name, self._subset.doubts(index))
        elif code == TIME:
            self._move("time", value)
        elif code in CLOCK and not isnan(value):
            self._clock[code] = value
            second = self._clock.get(CLOCK[5], nan) if self._with_seconds else nan
            self._move("time", moment(self._clock, second))
        elif code in POSITION and not isnan(value):
            self._move(POSITION[code], value)
            self.flag("place", self._is_open() and self._subset.doubts(index))

    def _is_open(self) -> bool:
        return bool(self.rows) and not self.rows[-1][1]

    def _move(self, column: str, value: Any) -> None:
        if self._is_open():
            self.rows[-1][0][column] = value
        elif self.rows and value != self.here[column]:
            self._has_moved = True
        self.here[column] = value

    def placed(self) -> list[Row]:
        """The rows that have a level, with every wind as a direction and a speed."""
        rows = []
        for place, values, flags in self.rows:
            if place.keys() & _LEVEL_COLUMNS:
                rows.append((place, _as_direction(values, flags, self._left_out), flags))
            else:
                self._left_out["no pressure or height"] += sum(x == x for x in values.values())
        return rows


def sounding(subset: Subset, is_pilot: bool, left_out: Counter[str]) -> list[Row]:
    """Each level, at the balloon's own time and position if the report has them."""
    track = _Track(subset, left_out, is_flight=False)
    seconds, is_judged, height = nan, False, track.here["elevation"]
    for item in track.items:
        code, value, index = item
        if code == _SINCE_LAUNCH:
            seconds = value
        elif code in LEVELS or code == MEASURED_HEIGHT:
            track.begin_level()
            is_judged = False
            if code == _PRESSURE:
                track.set_level("level", value / 100, index)
                height = nan
            else:
                base = track.here["elevation"] if code == _ABOVE_STATION else 0
                base = height if code == HEIGHT_INCREMENT else base
                height = base + value * _HEIGHTS.get(code, 1)
                track.set_level("height_level", height, index)
            if track.here["time"] and 0 < seconds < 86_400:
                track.rows[-1][0]["time"] += timedelta(seconds=seconds)
        elif code in _DRIFT:
            if track.rows and not isnan(value):
                track.rows[-1][0][_DRIFT[code]] = track.here[_DRIFT[code]] + value
        elif code == _SUSPECT:  # a level's second is for the vertical wind
            track.flag("place", value == 1 and not is_judged)
            is_judged = True
        elif code == _PROFILER_TESTS:
            track.flag("place", value == value and int(value) & _FAILED_TESTS != 0)
        elif code == JMA_QUALITY:
            track.flag("place", value == value and value != _JMA_GOOD)
        elif code != _MIXING_RATIO:
            track.take(item)
    for place, values, flags in track.rows:
        if "level" not in place:
            if not isnan(height := values.pop("geopotential", nan) / GRAVITY):
                place.setdefault("height_level", height)
                flags.update({"place"} if "geopotential" in flags else ())
        elif is_pilot and not isnan(values.pop("geopotential", nan)):
            left_out["the nominal height of a PILOT's pressure level"] += 1
    return track.placed()


def flight(subset: Subset, left_out: Counter[str]) -> list[Row]:
    """Each level of an aircraft, with its pressure, its flight level or both."""
    track = _Track(subset, left_out, is_flight=True)
    track.here["elevation"] = nan
    unsteady = suspect = False
    for item in track.items:
        code, value, index = item
        if code == _TURBULENCE_FOLLOWS:
            break
        if code == _PRESSURE or code in _FLIGHT_LEVELS:
            if not track.rows or track.rows[-1][1]:
                track.begin_level()
            if code == _PRESSURE:
                track.set_level("level", value / 100, index)
            else:
                track.set_level("flight_level", value, index)
        elif code in _UNSTEADY or code == _ROLL:
            unsteady |= abs(value) > MAX_ROLL if code == _ROLL else value in _UNSTEADY[code]
        elif code == _ROLL_QUALITY:
            track.flag("speed", value == 1)
            unsteady |= value == 1 and not track.rows
        elif code == _MOISTURE_QUALITY:
            track.flag("dewpoint_temperature", value > 0)
            track.flag("specific_humidity", value > 0)
        elif code == _SUSPECT:
            suspect |= value == 1
        elif MEASURED.get(code) != "geopotential":
            track.take(item)
    for _, _, flags in track.rows:
        flags.update(name for name, is_set in (("speed", unsteady), ("place", suspect)) if is_set)
    return track.placed()


def cloud_motion(subset: Subset, left_out: Counter[str]) -> list[Row]:
    """A satellite's first wind and pressure. The later ones are steps on the way to those."""
    items = places.instants(subset, WINDS, Counter())
    place, first, _ = places.first_place(subset, items)
    pressure = first.get(_CLOUD_PRESSURES[0], first.get(_CLOUD_PRESSURES[1], nan))
    names = (11001, 11002) if 11002 in first else (11003, 11004)
    values = {WINDS[code]: first.get(code, nan) for code in names}
    if not pressure > 0:
        left_out["no pressure or height"] += sum(x == x for x in values.values())
        return []
    time = moment(first, first.get(CLOCK[5], nan))
    is_geostationary = first.get(places.SATELLITE) in _GEOSTATIONARY
    least = MIN_QUALITY_GEOSTATIONARY if is_geostationary else MIN_QUALITY_POLAR
    flags = {"place"} if _quality(subset, items, first) < least else set()
    place |= {"time": time, "level": pressure / 100, "elevation": nan}
    if subset.structure.has_increments:
        place |= next(places.stays(items, first, WINDS))[0]
    return [(place, _as_direction(values, flags, left_out), flags)]


def _quality(subset: Subset, items: list[Item], first: dict[int, Any]) -> float:
    """The quality indicator without a forecast, or else another, or else NaN."""
    by_method, method, speed = {}, nan, None
    for code, value, index in items:
        if code == _METHOD:
            method = value
        elif code == _CONFIDENCE and not isnan(value):
            by_method[method] = value
        elif code in (11002, 11003) and speed is None:
            speed = index
    if by_method or speed is None:
        return float(next((by_method[method] for method in _METHODS if method in by_method), nan))
    marks = [mark for mark in subset.marks(speed) if mark[0] == _CONFIDENCE and not isnan(mark[1])]
    own = _APPLICATIONS.get(first.get(_CENTRES[0], first.get(_CENTRES[1], 0)), 1)
    return min(marks, key=lambda mark: mark[2] != own)[1] if marks else nan


def _as_direction(
    values: dict[str, float], flags: set[str], left_out: Counter[str]
) -> dict[str, float]:
    u, v = values.pop("u", nan), values.pop("v", nan)
    if isnan(values.get("speed", nan)) and not isnan(u + v):
        values |= {"direction": degrees(atan2(-u, -v)) % 360, "speed": hypot(u, v)}
        if flags & {"u", "v"}:
            flags.add("speed")
    elif isnan(u) != isnan(v) and isnan(values.get("speed", nan)):
        left_out["one component of a wind"] += 1
    return values

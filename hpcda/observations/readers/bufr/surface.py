"""What a BUFR report from a station, a ship or a buoy says of the surface."""

from collections import Counter
from math import inf, isnan, nan

from hpcda.data.units import ZERO_CELSIUS
from hpcda.observations.readers.bufr import places
from hpcda.observations.readers.bufr.increments import Item
from hpcda.observations.readers.bufr.places import Row
from hpcda.observations.readers.bufr.subsets import Subset

SCREEN_HEIGHTS = (1.0, 5.0)  # m; thermometers outside these are on the grass or up a mast
DEEPEST = 10.0  # m; the sea's surface temperature is measured no deeper

SEA = "sea_surface_temperature"
MEASURED = {
    **dict.fromkeys((12001, 12004, 12023, 12101, 12104), "2m_temperature"),
    **dict.fromkeys((12003, 12006, 12024, 12103, 12106), "2m_dewpoint_temperature"),
    10051: "mean_sea_level_pressure",
    10004: "surface_pressure",
    **dict.fromkeys((22042, 22043, 22045, 22049), SEA),
    **dict.fromkeys((11001, 11011), "direction"),
    **dict.fromkeys((11002, 11012, 11083, 11084), "speed"),
}
_AT_SENSOR_HEIGHT = (12001, 12003, 12023, 12024, 12101, 12103)
# Aerodromes use other units, and fill one of three speeds. The factor and offset to SI.
_UNITS = {
    **dict.fromkeys((12023, 12024), (1, ZERO_CELSIUS)),
    11083: (1 / 3.6, 0),
    11084: (1852 / 3600, 0),
}
_SENSOR_HEIGHT, _SENSOR_DEPTH = 7032, 7063
_PROFILE_DEPTHS = {7062: 1, 7064: 1e-4, 7065: 1e-4}  # in m, or as the water's pressure in Pa
_CHECKED, _CHECK = 8080, 33050  # what an ocean profile's next flag is about, and that flag
_TEMPERATURE_CHECK, _POSITION_CHECK, _FAILED = 11, 20, (3, 4)
# An automatic station's own checks. Its 30 bits are numbered from the highest.
_STATION_CHECKS, _STATION_BITS = 33005, 30
_SUSPECTED = {
    2: ("surface_pressure", "mean_sea_level_pressure"),
    3: ("speed",),
    4: ("2m_temperature", "2m_dewpoint_temperature"),
    5: ("2m_dewpoint_temperature",),  # the wet bulb
    6: ("2m_dewpoint_temperature",),
}

WANTED = {*places.WANTED, *MEASURED, *_PROFILE_DEPTHS}
WANTED |= {_SENSOR_HEIGHT, _SENSOR_DEPTH, _CHECKED, _CHECK, _STATION_CHECKS}


def rows(subset: Subset, category: int, left_out: Counter[str]) -> list[Row]:
    """A row for each time and position in a report."""
    items = places.instants(subset, MEASURED, left_out)
    place, first, doubted = places.first_place(subset, items)
    if not isnan(first.get(places.SATELLITE, nan)):
        count = sum(code in MEASURED and value == value for code, value, _ in items)
        left_out["a satellite's view of the surface"] += count
        return []
    flags = {"place"} if doubted else set()
    if (checks := first.get(_STATION_CHECKS, nan)) > 0:
        failed = (bit for bit in _SUSPECTED if int(checks) >> _STATION_BITS - bit & 1)
        flags.update(name for bit in failed for name in _SUSPECTED[bit])
    is_marine = bool(first.keys() & places.MARINE_NAMES or (category and place["station"]))
    found: list[Row] = []
    run: list[Item] = []
    stays = places.stays(items, first, MEASURED) if subset.structure.may_move else [({}, items)]
    for moved, more in stays:
        run, own_flags = _sensors(run) + more, set(flags)
        found.append(
            (place | moved, _values(subset, run, is_marine, own_flags, left_out), own_flags)
        )
    return found


def _sensors(items: list[Item]) -> list[Item]:
    """The last height and the last depth, which still hold at the next time."""
    codes = (_SENSOR_HEIGHT, _SENSOR_DEPTH, *_PROFILE_DEPTHS)
    return [*{item[0] == _SENSOR_HEIGHT: item for item in items if item[0] in codes}.values()]


def _values(
    subset: Subset, items: list[Item], is_marine: bool, flags: set[str], left_out: Counter[str]
) -> dict[str, float]:
    """The first of each measurement. Later ones are for other heights or earlier periods."""
    values: dict[str, float] = {}
    height, wet = nan, 0
    for code, value, index in items:
        if code == _SENSOR_HEIGHT:
            height = value
        elif not (name := MEASURED.get(code)) or (code in _UNITS and isnan(value)):
            continue
        elif name == SEA:
            wet += value == value
        elif code in _AT_SENSOR_HEIGHT and (
            height < SCREEN_HEIGHTS[0] or height > SCREEN_HEIGHTS[1]
        ):
            left_out["a thermometer not at 1 to 5 m"] += value == value
        elif name in values:
            left_out[places.SECOND_SENSOR] += value == value
        else:
            factor, offset = _UNITS.get(code, (1, 0))
            values[name] = value * factor + offset
            if subset.doubts(index):
                flags.add(name)
    if values.get("direction") == 0:  # variable; north is 360
        del values["direction"]
    if wet and is_marine:
        values[SEA] = _sea_temperature(subset, items, flags)
        left_out["below the sea's surface"] += wet - (not isnan(values[SEA]))
    elif wet:
        left_out["water temperature, not from a ship or buoy"] += wet
    return values


def _sea_temperature(subset: Subset, items: list[Item], flags: set[str]) -> float:
    """The shallowest. A hull's or a float's sensor need not state its depth, but a profile must."""
    found: list[tuple[float, float, bool]] = []
    depth, checked, in_profile, is_last = 0.0, nan, False, False
    for code, value, index in items:
        if code == _SENSOR_DEPTH:
            depth, in_profile = 0 if isnan(value) else value, False
        elif code in _PROFILE_DEPTHS:
            unknown = depth if in_profile else inf
            depth, in_profile = unknown if isnan(value) else value * _PROFILE_DEPTHS[code], True
        elif MEASURED.get(code) == SEA:
            if is_last := depth <= DEEPEST and not isnan(value):
                found.append((depth, value, subset.doubts(index)))
            depth = inf if in_profile else depth
        elif code == _CHECKED:
            checked = value
        elif code == _CHECK and value in _FAILED:
            if checked == _POSITION_CHECK:
                flags.add("place")
            elif checked == _TEMPERATURE_CHECK and is_last:
                found[-1] = (*found[-1][:2], True)
    _, temperature, doubted = min(found, key=lambda each: each[0], default=(0, nan, False))
    if doubted:
        flags.add(SEA)
    return temperature

"""What the reports in PREPBUFR mean, by NCEP's mnemonics and code tables.

A report has levels. At a level, each value is a stack of events, the latest first: each of NCEP's
programs that changed the value or its quality mark has left one, with its code and a reason.
"""

from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import NamedTuple

import numpy as np
import pandas as pd

from hpcda.data.units import GRAVITY, ZERO_CELSIUS
from hpcda.observations.readers.ncep_bufr import Values
from hpcda.observations.readers.reports import ALOFT, as_reports
from hpcda.observations.readers.sources import Source

MNEMONICS = (
    *("SID", "XOB", "YOB", "DHR", "ELV", "TYP", "TSB", "CAT", "XDR", "YDR", "HRDR"),
    *("POB", "PQM", "PRC", "POE", "ZOB", "ZQM", "ZRC", "ZOE", "PMO", "PMQ", "PMIN"),
    *("TOB", "TQM", "TPC", "TRC", "TOE", "QOB", "QQM", "QRC", "QOE", "TDO"),
    *("UOB", "VOB", "WQM", "WRC", "WOE", "SOB", "DFQ", "SST1", "SSTQM", "SSTOE", "DBSS"),
)
WORST_MARK = 3  # "suspect"; NCEP's analysis uses nothing above it
MAX_DEPTH = 10  # m, of a sea temperature

# By report type (TYP): 1xx is mass and 2xx wind. Aircraft profiles have both, as 3xx to 5xx.
_TYPES = {
    "synop": [
        *(180, 181, 183, 187, 188, *range(192, 196)),
        *(280, 281, 282, 284, 287, 288, *range(292, 296)),
    ],
    "temp": [120, 122, 132, 182, 220, 222, 232],
    "pilot": [126, 221, 223, 224, 227, 228, 229],
    "aircraft": [first + last for first in range(100, 600, 100) for last in (30, 31, 33, 34, 35)],
    "satellite_wind": [*range(240, 261)],
}
_LEFT_OUT = {
    "synthetic or bogus": [111, 112, 190, 191, *range(196, 200), 210, *range(297, 300)],
    "retrievals or radiances": [
        *(102, *range(150, 166), *range(173, 176)),
        *(213, 283, 285, 286, 289, 290, 291),
    ],
}
KIND_OF_TYPE = {number: kind for kind, numbers in _TYPES.items() for number in numbers}
_REASONS = {number: reason for reason, numbers in _LEFT_OUT.items() for number in numbers}
_RASS, _FROM_AIRCRAFT, _RECONNAISSANCE = 126, (132, 232), 1  # the last is a subtype (TSB)
_WITH_BAROMETER = (120, 122, 132, 180, 181, 182, 187, 188)  # in others, pressure is an estimate

_SURFACE, _MANDATORY, _BY_HEIGHT, _AUXILIARY = 0, 1, 4, 7  # categories of level (CAT)
_INTERPOLATED = (101, 102, 103, 114)  # reasons for a first event
_STANDARD_ATMOSPHERE = (116, 163)
_COPIED = 3  # the reason for a VIRTMP event whose temperature was virtual from the start
_NO_ERROR = 9  # the mark of a value that NCEP's table gives no error, so its analysis omits it
_UNUSED = (_NO_ERROR, 15)  # marks of what is not known to be bad
_MASKED = "MASKSTID"  # the name of every ship in a public file


class Levels:
    """A batch of reports, as arrays with an entry for each level."""

    def __init__(self, values: Values, times: Sequence[datetime]) -> None:
        self._values = values
        begins_report, begins_level = (self._is(name) for name in ("SID", "CAT"))
        self._report = np.cumsum(begins_report) - 1
        self._level = np.cumsum(begins_level) - 1
        self.report = self._report[begins_level]
        self.types = self._of_reports("TYP", begins_report.sum())
        self.station = np.array(values.texts, object)[self.report]
        self.station[self.station == _MASKED] = ""
        self.cycle = np.array(times, "datetime64[s]")[values.messages[begins_level]]

    def header(self, name: str) -> np.ndarray:
        return self._of_reports(name, len(self.types))[self.report]

    def events(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """All values of an element, and the level of each."""
        chosen = np.flatnonzero(self._is(name) & (self._level >= 0))
        chosen = chosen[self.report[self._level[chosen]] == self._report[chosen]]
        return self._values.numbers[chosen], self._level[chosen]

    def at(self, name: str, depth: np.ndarray | int = 0) -> np.ndarray:
        """The latest event's value, or that of an earlier one; -1 is the first of all."""
        numbers, levels = self.events(name)
        counts = np.bincount(levels, minlength=len(self.report))
        depth = np.where(np.less(depth, 0), counts - 1, depth)
        chosen = np.where((depth >= 0) & (depth < counts), np.cumsum(counts) - counts + depth, -1)
        return np.append(numbers, np.nan)[chosen]

    def mark(self, name: str, depth: np.ndarray | int = 0) -> np.ndarray:
        """An event's quality mark. At the surface, a 9 gives way to the verdict that it covers.

        Aloft a 9 stands: there it is on humidity above 300 hPa, and on winds that NCEP distrusts.
        """
        marks = self.at(name, depth)
        covered = (marks == _NO_ERROR) & np.isin(self.header("TYP"), _TYPES["synop"])
        while covered.any():
            depth = depth + 1
            earlier = self.at(name, depth)
            marks = np.where(covered & ~np.isnan(earlier), earlier, marks)
            covered &= earlier == _NO_ERROR
        return marks

    def _of_reports(self, name: str, count: int) -> np.ndarray:
        chosen, numbers = self._is(name), np.full(count, np.nan)
        numbers[self._report[chosen]] = self._values.numbers[chosen]
        return numbers

    def _is(self, name: str) -> np.ndarray:
        return self._values.names == MNEMONICS.index(name)


class _Measured(NamedTuple):
    """A variable at each level, where NaN is no value."""

    variable: str
    value: np.ndarray
    mark: np.ndarray
    error: np.ndarray | float = np.nan
    left_out: tuple[tuple[np.ndarray, str], ...] = ()


def reports(levels: Levels, virtual: int, source: Source) -> pd.DataFrame:
    """A row for each value. `virtual` is the code of the program that makes temperature virtual."""
    places = _places(levels)
    known = places["kind"].notna().to_numpy()
    aloft = known & (places["kind"] != "synop").to_numpy()
    unplaced = aloft & places[["level", "height_level"]].isna().all(axis=1).to_numpy()
    auxiliary = levels.at("CAT") == _AUXILIARY
    bad_pressure = levels.at("PQM") > WORST_MARK
    gave = np.zeros(len(levels.types), bool)

    def rows(measured: _Measured, where: np.ndarray, on_level: bool) -> pd.DataFrame:
        kept = where & ~np.isnan(measured.value)
        gave[levels.report[kept]] = True
        for unwanted, reason in (
            *measured.left_out,
            (auxiliary & on_level, "interpolated by NCEP"),
            (unplaced & on_level, "with no pressure or height"),
        ):
            source.leave_out((kept & unwanted).sum(), "value", reason)
            kept &= ~unwanted
        columns = places if on_level else places.drop(columns=["level", "height_level"])
        return columns[kept].assign(
            variable=measured.variable,
            value=measured.value[kept].round(9) + 0.0,
            error=np.where(measured.error > 0, measured.error, np.full(len(kept), np.nan))[kept],
            flagged=((measured.mark > WORST_MARK) | (bad_pressure & on_level))[kept],
        )

    temperature = _temperature(levels, virtual)
    anywhere = [temperature, *_winds(levels)]
    found = [
        *(rows(each, known & ~aloft, False) for each in (*anywhere, _dew_point(levels))),
        *(rows(each._replace(variable=ALOFT[each.variable]), aloft, True) for each in anywhere),
        rows(_humidity(levels, temperature.value), aloft, True),
        rows(_geopotential(levels), (places["kind"] == "temp").to_numpy(), True),
        *(rows(each, known, False) for each in (*_pressures(levels), _sea(levels))),
    ]
    for number, count in zip(*np.unique(levels.types[~gave], return_counts=True), strict=True):
        reason = "with no value that is read" if number in KIND_OF_TYPE else f"of type {number:.0f}"
        source.leave_out(count, "report", _REASONS.get(number, reason))
    table = pd.concat([each for each in found if len(each)] or found[:1]).sort_index(kind="stable")
    return as_reports(table.round({"error": 9}))


def _places(levels: Levels) -> pd.DataFrame:
    number, category = levels.header("TYP"), levels.at("CAT")
    dropped = np.isin(number, _FROM_AIRCRAFT)
    kind = pd.Series(number).map(KIND_OF_TYPE).astype(object)
    kind[dropped & (levels.header("TSB") == _RECONNAISSANCE)] = "aircraft"
    on_ground = kind.isin(["synop", "temp", "pilot"]) & ~dropped
    elevation = np.where(category == _SURFACE, levels.at("ZOB"), np.nan)
    elevation = np.where(np.isnan(elevation) & on_ground, levels.header("ELV"), elevation)

    # A wind that was measured by height gets a pressure from the standard atmosphere.
    height = levels.at("ZOB")
    by_height = np.isin(levels.at("PRC", -1), _STANDARD_ATMOSPHERE) | np.isnan(levels.at("POB"))
    by_height |= (kind == "pilot").to_numpy() & (category == _BY_HEIGHT)
    by_height &= kind.isin(["temp", "pilot"]).to_numpy() & ~np.isnan(height)

    lat, lon, hours = (levels.at(name) for name in ("YDR", "XDR", "HRDR"))
    drifted = (np.abs(lat) <= 90) & (np.abs(lon) <= 360)
    hours = np.where(np.isnan(hours), levels.header("DHR"), hours)
    return pd.DataFrame(
        {
            "time": levels.cycle + np.rint(3600 * hours).astype("timedelta64[s]"),
            "lat": np.where(drifted, lat, levels.header("YOB")),
            "lon": np.where(drifted, lon, levels.header("XOB")),
            "level": np.where(by_height, np.nan, levels.at("POB")),
            "height_level": np.where(by_height, height, np.nan),
            "station": levels.station,
            "elevation": np.where(elevation < 9999, elevation, np.nan),
            "kind": kind,
        }
    )


def _interpolated(levels: Levels, reason: str) -> tuple[np.ndarray, str]:
    """Only soundings are filled in. The checks of aircraft give these codes other meanings."""
    sounding = np.isin(levels.header("TYP"), _TYPES["temp"] + _TYPES["pilot"])
    return sounding & np.isin(levels.at(reason, -1), _INTERPOLATED), "interpolated by NCEP"


def _temperature(levels: Levels, virtual: int) -> _Measured:
    """The last event before temperature was made virtual. All from there on are virtual."""
    programs, level = levels.events("TPC")
    below = np.arange(len(level)) - np.searchsorted(level, level) + 1
    depth = np.zeros(len(levels.report), int)
    np.maximum.at(depth, level[programs == virtual], below[programs == virtual])
    sensible, latest = levels.at("TOB", depth), levels.at("TOB")
    only_virtual = np.isnan(sensible) | (levels.header("TYP") == _RASS)
    only_virtual |= (depth > 0) & (levels.at("TRC", depth - 1) == _COPIED)
    # That program's mark speaks of the humidity too, but a later program's is a verdict.
    verdict = np.where(levels.at("TPC") == virtual, np.nan, levels.mark("TQM"))
    return _Measured(
        "2m_temperature",
        np.where(np.isnan(sensible), latest, sensible) + ZERO_CELSIUS,
        np.fmax(levels.mark("TQM", depth), verdict),
        levels.at("TOE"),
        ((only_virtual, "virtual temperature only"), _interpolated(levels, "TRC")),
    )


def _winds(levels: Levels) -> Iterator[_Measured]:
    u, v, error = (levels.at(name) for name in ("UOB", "VOB", "WOE"))
    mark, left_out = levels.mark("WQM"), (_interpolated(levels, "WRC"),)
    yield _Measured("10m_u_component_of_wind", u, mark, error, left_out)
    yield _Measured("10m_v_component_of_wind", v, mark, error, left_out)
    speed = np.where(np.isnan(u), levels.at("SOB"), np.nan)
    yield _Measured("10m_wind_speed", speed, levels.at("DFQ"))


def _dew_point(levels: Levels) -> _Measured:
    dew_point = levels.at("TDO") + ZERO_CELSIUS
    return _Measured(
        "2m_dewpoint_temperature",
        np.where(np.isnan(dew_point), levels.at("QOB"), dew_point),
        levels.mark("QQM"),
        left_out=((np.isnan(dew_point), "surface humidity with no dew point"),),
    )


def _humidity(levels: Levels, temperature: np.ndarray) -> _Measured:
    """The error is in tenths of saturation, which is over water, by the Magnus formula."""
    celsius = temperature.clip(150, 350) - ZERO_CELSIUS
    pressure = np.where(levels.at("POB") > 0, levels.at("POB"), np.nan)
    vapour = np.minimum(6.112 * np.exp(17.67 * celsius / (celsius + 243.5)), pressure)
    error = levels.at("QOE") / 10 * 0.622 * vapour / (pressure - 0.378 * vapour)
    left_out = (_interpolated(levels, "QRC"),)
    return _Measured("specific_humidity", levels.at("QOB") / 1e6, levels.at("QQM"), error, left_out)


def _geopotential(levels: Levels) -> _Measured:
    """At other levels than the mandatory ones, height is a coordinate."""
    measured = (levels.at("CAT") == _MANDATORY) & (levels.header("TYP") < 200)
    value = np.where(measured, GRAVITY * levels.at("ZOB"), np.nan)
    error = GRAVITY * levels.at("ZOE")
    return _Measured(
        "geopotential", value, levels.at("ZQM"), error, (_interpolated(levels, "ZRC"),)
    )


def _pressures(levels: Levels) -> Iterator[_Measured]:
    """Reports of wind repeat the pressure of their reports of mass."""
    number, height_mark = levels.header("TYP"), levels.at("ZQM")
    at_surface = (levels.at("CAT") == _SURFACE) & (number < 200)
    yield _Measured(
        "surface_pressure",
        np.where(at_surface, 100 * levels.at("POB"), np.nan),
        np.fmax(levels.mark("PQM"), np.where(np.isin(height_mark, _UNUSED), 0, height_mark)),
        100 * levels.at("POE"),
        ((~np.isin(number, _WITH_BAROMETER), "pressure estimated by NCEP"),),
    )
    yield _Measured(
        "mean_sea_level_pressure",
        np.where(number < 200, 100 * levels.at("PMO"), np.nan),
        levels.at("PMQ"),
        left_out=((levels.at("PMIN") == 1, "pressure estimated by NCEP"),),
    )


def _sea(levels: Levels) -> _Measured:
    return _Measured(
        "sea_surface_temperature",
        levels.at("SST1"),
        levels.at("SSTQM"),
        levels.at("SSTOE"),
        ((levels.at("DBSS") > MAX_DEPTH, f"sea temperature below {MAX_DEPTH} m"),),
    )

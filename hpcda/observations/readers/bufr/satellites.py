"""What BUFR says of microwave sounders' views and of radio occultations."""

from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from hpcda.observations.readers import sensors
from hpcda.observations.readers.bufr.arrays import BEGINS, Numbers
from hpcda.observations.readers.bufr.subsets import MIN_CONFIDENCE
from hpcda.observations.readers.reports import as_reports
from hpcda.observations.readers.sensors import has_bits
from hpcda.observations.readers.sources import Source

NO_REFRACTIVITY = "radio occultation with no refractivity; bending angles are not read"
OTHER_RADIANCES = f"satellite radiances or retrievals, but only {sensors.KNOWN_SENSORS} are read"

_SATELLITE, _CLOCK, _LAT, _LON = 1007, range(4001, 4007), (5001, 5002), (6001, 6002)
_INSTRUMENT, _ATOVS_SENSOR, _ZENITH, _GROUND = 2019, 2048, 7024, 10001
_CHANNEL, _ATOVS_CHANNEL = 5042, 2150
_TEMPERATURES = (12163, 12063, 12066)  # the last is the antenna's, for want of another
_ATOVS_SENSORS, _AMSU_B = {3: "amsua", 11: "mhs"}, 4
_WITH_MHS = (3, 4, 5, 209, 223)  # some centres call it AMSU-B, whose place it took
_ATOVS_FIRST = {"amsua": 28, "mhs": 43}  # ATOVS numbers all its sensors' channels in one run
# Each flag table's width, and its bits that tell of a failed calibration, time or position.
_VIEW_FLAGS = {
    33030: (24, 1, 2, 4, 5),
    33031: (24, 2, 5, 7, 10, 11, 12, 13, 14, 16, 17),
    33033: (24, 22, 23),
    33080: (20, 7, 8, 9, 14, 16, 17, 18, 19),
}
_CHANNEL_FLAGS = {33032: (24, 1, 2, 3), 33081: (12, 4, 6, 7)}
_BY_CHANNEL, _GEOLOCATION = 33033, 33078
_HEIGHT, _REFRACTIVITY, _PROFILE_FLAGS, _CONFIDENCE = 7007, 15036, 33039, 33007

_PLACE = {_SATELLITE, *_CLOCK, *_LAT, *_LON}
WANTED = {
    "microwave": {
        *(*_PLACE, _INSTRUMENT, _ATOVS_SENSOR, _ZENITH, _GROUND, _CHANNEL, _ATOVS_CHANNEL),
        *(*_TEMPERATURES, *_VIEW_FLAGS, *_CHANNEL_FLAGS, _GEOLOCATION),
    },
    "occultation": {*_PLACE, _HEIGHT, _REFRACTIVITY, _PROFILE_FLAGS, _CONFIDENCE},
}


def kind_of(order: Sequence[int]) -> str:
    """The kind that a template of these elements may hold, or ""."""
    if _REFRACTIVITY in order and _HEIGHT in order:
        return "occultation"
    has_channels = {_CHANNEL, _ATOVS_CHANNEL} & set(order) and set(_TEMPERATURES) & set(order)
    # Aqua's template has several instruments, each with a position of its own.
    return "microwave" if has_channels and sum(code in _LAT for code in order) == 1 else ""


def reports(kind: str, messages: Sequence[Numbers], source: Source) -> pd.DataFrame:
    """The reports in some messages of one kind."""
    numbers = Numbers(*map(np.concatenate, zip(*messages, strict=True)))
    return as_reports((_views if kind == "microwave" else _profiles)(numbers, source))


class _Groups:
    """Runs of numbers that each start with one of the `leaders`, and end with their subset."""

    def __init__(self, numbers: Numbers, leaders: Collection[int]) -> None:
        self._numbers = numbers
        self._starts = np.flatnonzero(np.isin(numbers.codes, list(leaders)))
        begins = np.flatnonzero(numbers.codes == BEGINS)
        self.subset = np.searchsorted(begins, self._starts, "right") - 1
        last = len(numbers.codes)
        self._ends = np.minimum(
            np.append(self._starts[1:], last), np.append(begins[1:], last)[self.subset]
        )

    def first(self, *codes: int) -> np.ndarray:
        """In each run, the first value of the earliest of these elements that has one."""
        found = np.full(len(self._starts), np.nan)
        for code in codes:
            if len(at := np.flatnonzero(self._numbers.codes == code)):
                at = at.take(np.searchsorted(at, self._starts), mode="clip")
                is_new = (at >= self._starts) & (at < self._ends) & np.isnan(found)
                found[is_new] = self._numbers.values[at[is_new]]
        return found


def _views(numbers: Numbers, source: Source) -> pd.DataFrame:
    views, channels = _Groups(numbers, [BEGINS]), _Groups(numbers, [_CHANNEL, _ATOVS_CHANNEL])
    sensor, view = _sensors(views), channels.subset
    source.leave_out((sensor < 0).sum(), "view", OTHER_RADIANCES)
    first = np.array([_ATOVS_FIRST.get(name, 1) for name in sensors.CHANNELS])[sensor[view]]
    count = np.array(list(sensors.CHANNELS.values()))[sensor[view]]
    channel = channels.first(_CHANNEL, _ATOVS_CHANNEL)
    channel = np.where(channel >= first, channel - first + 1, channel)
    value = channels.first(*_TEMPERATURES)
    is_given, exists = (sensor[view] >= 0) & ~np.isnan(value), (channel >= 1) & (channel <= count)
    source.leave_out((is_given & ~exists).sum(), "value", "of a channel that its sensor lacks")

    doubted = views.first(_GEOLOCATION) > 1  # over a small gap in the orbit's data
    for code, table in _VIEW_FLAGS.items():
        doubted |= has_bits(views.first(code), *table)
    own_bit = np.where(exists, channel, 0).astype(int) + 1
    flagged = doubted[view] | has_bits(views.first(_BY_CHANNEL)[view], 24, own_bit)
    for code, table in _CHANNEL_FLAGS.items():
        flagged |= has_bits(channels.first(code), *table)

    kept = is_given & exists
    places = _places(views).assign(
        sensor=pd.Categorical.from_codes(sensor, pd.Index(sensors.CHANNELS)),
        zenith=views.first(_ZENITH),
        elevation=views.first(_GROUND),
        variable=pd.Series(sensors.BRIGHTNESS, range(len(sensor)), "category"),
        kind=pd.Series("microwave", range(len(sensor)), "category"),
    )
    return places.iloc[view[kept]].assign(
        channel=channel[kept], value=value[kept], flagged=flagged[kept]
    )


def _sensors(views: _Groups) -> np.ndarray:
    """Each view's position in `sensors.CHANNELS`, or -1."""
    instrument, atovs = views.first(_INSTRUMENT), views.first(_ATOVS_SENSOR)
    found, names = np.full(len(atovs), -1), list(sensors.CHANNELS)
    found[(atovs == _AMSU_B) & np.isin(views.first(_SATELLITE), _WITH_MHS)] = names.index("mhs")
    for given, table in ((atovs, _ATOVS_SENSORS), (instrument, sensors.INSTRUMENTS)):
        for code, name in table.items():
            found[given == code] = names.index(name)
    return found


def _profiles(numbers: Numbers, source: Source) -> pd.DataFrame:
    """A level's second refractivity is its error, which leaves out that of a model's column."""
    profiles, levels = _Groups(numbers, [BEGINS]), _Groups(numbers, [_HEIGHT])
    value, height, profile = levels.first(_REFRACTIVITY), levels.first(_HEIGHT), levels.subset
    is_given = ~np.isnan(value)
    source.leave_out((is_given & np.isnan(height)).sum(), "value", "no pressure or height")
    places = _places(profiles)
    is_empty = np.bincount(profile[is_given], minlength=len(places)) == 0
    source.leave_out((is_empty & places["time"].notna()).sum(), "profile", NO_REFRACTIVITY)

    doubted = sensors.is_non_nominal(profiles.first(_PROFILE_FLAGS))
    doubted |= profiles.first(_CONFIDENCE) < MIN_CONFIDENCE
    flagged = doubted[profile] | (levels.first(_CONFIDENCE) < MIN_CONFIDENCE)
    kept = is_given & ~np.isnan(height)
    return places.iloc[profile[kept]].assign(
        variable=sensors.REFRACTIVITY,
        kind="occultation",
        height_level=height[kept],
        value=value[kept],
        flagged=flagged[kept],
    )


def _places(subsets: _Groups) -> pd.DataFrame:
    year, month, day, hour, minute, second = map(subsets.first, _CLOCK)
    dates, date = np.unique(year * 10_000 + month * 100 + day, return_inverse=True)
    days = pd.to_datetime([f"{each:.0f}" for each in dates], format="%Y%m%d", errors="coerce")
    seconds = hour * 3600 + minute * 60 + np.floor(np.nan_to_num(second))
    seconds[(hour > 24) | (minute > 59) | (second >= 61)] = np.nan
    return pd.DataFrame(
        {
            "time": days.to_numpy("datetime64[s]")[date] + seconds.astype("timedelta64[s]"),
            "lat": subsets.first(*_LAT),
            "lon": subsets.first(*_LON),
            "station": sensors.stations(subsets.first(_SATELLITE)),
        }
    )

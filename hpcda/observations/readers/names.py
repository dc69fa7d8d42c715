"""The names that tables give to columns and variables."""

import re
from collections.abc import Mapping, Sequence

from hpcda.data.variables import VARIABLES
from hpcda.errors import InputError, suggest
from hpcda.observations.readers.reports import ALOFT

# Where a header has several names for one column, the earliest here is taken.
COLUMN_NAMES = {
    "time": "time datetime valid_time timestamp obs_time observation_time time_utc datetime_utc",
    "date": "date obs_date",
    **{part: part for part in ("year", "month", "day", "hour", "minute")},
    "zone": "time_zone tz",
    "lat": "lat latitude",
    "lon": "lon longitude long lng",
    "variable": "variable var variable_name parameter param element quantity",
    "level": "level pressure_level level_hpa pressure_hpa isobaricInhPa plev lev pressure",
    "value": "value val obs_value observed_value observation obs measurement",
    "error": "error err obs_error observation_error sigma std stddev sd uncertainty",
    "station": "station station_id stid stn site site_id wmo_id station_name name",
    "units": "units unit uom",
    "elevation": "elevation elev elevation_m station_elevation station_height altitude alt height",
    "kind": "kind",
    "flagged": "flagged",
}

HEIGHT = "geopotential_height"  # read as geopotential
_MORE_VARIABLE_NAMES = {
    "2m_temperature": "temperature_2m temp2m",
    "2m_dewpoint_temperature": "d2m 2d td2m dewpoint_2m",
    "10m_wind_speed": "si10 10si ws10 wind_speed_10m",
    "mean_sea_level_pressure": "mslp slp prmsl sea_level_pressure air_pressure_at_mean_sea_level",
    "surface_pressure": "station_pressure surface_air_pressure",
    "temperature": "temp air_temperature",
    "dewpoint_temperature": "td dpt dewpoint",
    "u_component_of_wind": "u_wind eastward_wind",
    "v_component_of_wind": "v_wind northward_wind",
    "wind_speed": "ws wspd",
    HEIGHT: "gh gph hgt",
}
_BRACKETS = re.compile(r"[(\[]([^()\[\]]*)[)\]]\s*$")


def bare(name: str) -> str:
    """A name without its case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", name).casefold()


def bracketed(title: str) -> str:
    """The units in a title like `level (Pa)`, or ""."""
    return found[1].strip() if (found := _BRACKETS.search(title)) else ""


def find_columns(header: Sequence[str]) -> dict[str, int]:
    """The position of each known column."""
    titles = [bare(_BRACKETS.sub("", title)) for title in header]
    columns = {}
    for column, names in _COLUMN_TITLES.items():
        if present := [name for name in names if name in titles]:
            columns[column] = titles.index(present[0])
    return columns


def refuse_repeats(header: Sequence[str]) -> None:
    """Raise if two columns have the title of one that is read."""
    titles = [bare(_BRACKETS.sub("", title)) for title in header]
    for position in find_columns(header).values():
        if titles.count(titles[position]) > 1:
            raise InputError(f"two columns are named {header[position]!r}. Rename or remove one")


def long_name(text: str, own: Mapping[str, str]) -> str:
    """The variable that a text names. `own` adds names, and may give "" for one to leave out."""
    for name, meaning in own.items():
        if bare(name) == bare(text):
            return _LONG_NAMES.get(bare(meaning), meaning)
    if bare(text) not in _LONG_NAMES:
        raise ValueError(
            f"No variable has that name. {suggest(text.lower()[:80], set(_LONG_NAMES.values()))} "
            'The option variables gives a name its meaning, or leaves its rows out with ""'
        )
    return _LONG_NAMES[bare(text)]


def is_at_surface(variable: str) -> bool:
    """Whether a variable is known to have no levels."""
    return variable in ALOFT or any(word in variable for word in ("surface", "sea_level", "precip"))


_COLUMN_TITLES = {
    column: [bare(name) for name in names.split()] for column, names in COLUMN_NAMES.items()
}
_LONG_NAMES = {
    bare(name): variable
    for variable, names in [
        *((variable, about.short_names) for variable, about in VARIABLES.items()),
        *((variable, names.split()) for variable, names in _MORE_VARIABLE_NAMES.items()),
    ]
    for name in (variable, *names)
}

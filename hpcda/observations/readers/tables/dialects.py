"""The tables of known tools and services, whose titles mean more than they say."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from hpcda.observations.readers.names import split_title
from hpcda.observations.readers.prepbufr_levels import KIND_OF_TYPE


@dataclass(frozen=True)
class Dialect:
    """It is known by the bare titles in `signature`. `titles` has what others stand for."""

    signature: str = ""
    titles: Mapping[str, str] = field(default_factory=dict)
    kind: str = ""
    variables: Mapping[str, str] = field(default_factory=dict)
    missing: Mapping[str, float] = field(default_factory=dict)


DART = Dialect("vertical vertunit observation", {"type": "variable"})
EARTH2STUDIO = Dialect(
    "variable observation pres",
    {"pres": "level (Pa)", "elev": "altitude (m)"},
    variables={"pres": "surface_pressure"},
)
_NDBC = Dialect(
    "wspd atmp wtmp",
    {"pres": "msl (hPa)", "bar": "msl (hPa)", "wspd": "wind_speed (m/s)"}
    | {"atmp": "t2m (°C)", "dewp": "d2m (°C)", "wtmp": "sst (°C)"},
    kind="synop",
    missing={"wind_speed": 99.0},
)
_IOWA_ASOS = Dialect("valid tmpf", {"valid": "time", "mslp": "msl (hPa)"}, kind="synop")
_WYOMING = Dialect("pressure icepointtemperature humiditywrtice", kind="temp")

# NCEP's classes and report types.
NCEP_KINDS = {str(number): kind for number, kind in KIND_OF_TYPE.items()} | {
    name: kind
    for kind, names in {
        "synop": "ADPSFC SFCSHP MSONET",
        "temp": "ADPUPA",
        "pilot": "PROFLR VADWND",
        "aircraft": "AIRCAR AIRCFT",
        "satellite_wind": "SATWND",
    }.items()
    for name in names.split()
}


def find_dialect(header: Sequence[str]) -> Dialect:
    titles = {split_title(title)[0] for title in header}
    for dialect in (DART, EARTH2STUDIO, _NDBC, _IOWA_ASOS, _WYOMING):
        if set(dialect.signature.split()) <= titles:
            return dialect
    return Dialect()

"""ERA5's variables: their long names, short names and CF units."""

from typing import NamedTuple


class Variable(NamedTuple):
    """How files name a variable, and the units that models use for it."""

    short_names: tuple[str, ...]
    units: str


VARIABLES = {
    "10m_u_component_of_wind": Variable(("u10", "10u"), "m s-1"),
    "10m_v_component_of_wind": Variable(("v10", "10v"), "m s-1"),
    "2m_temperature": Variable(("t2m", "2t"), "K"),
    "geopotential": Variable(("z",), "m2 s-2"),
    "geopotential_at_surface": Variable((), "m2 s-2"),
    "land_sea_mask": Variable(("lsm",), "1"),
    "mean_sea_level_pressure": Variable(("msl",), "Pa"),
    "sea_surface_temperature": Variable(("sst",), "K"),
    "specific_humidity": Variable(("q",), "kg kg-1"),
    "surface_pressure": Variable(("sp",), "Pa"),
    "temperature": Variable(("t",), "K"),
    "total_precipitation_12hr": Variable((), "m"),
    "u_component_of_wind": Variable(("u",), "m s-1"),
    "v_component_of_wind": Variable(("v",), "m s-1"),
    "vertical_velocity": Variable(("w",), "Pa s-1"),
    "vorticity": Variable(("vo",), "s-1"),
}

NONNEGATIVE = "humidity", "precipitation", "rain"  # words of a name, between underscores

COORDINATE_ATTRIBUTES = {
    "lat": {"standard_name": "latitude", "units": "degrees_north"},
    "lon": {"standard_name": "longitude", "units": "degrees_east"},
    "level": {"standard_name": "air_pressure", "units": "hPa", "positive": "down"},
}


def attributes(name: str) -> dict[str, str]:
    """The CF attributes of a variable; none for one that ERA5 does not have."""
    return {"units": VARIABLES[name].units} if name in VARIABLES else {}

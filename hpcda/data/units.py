"""From the units that files use to those that models use."""

import re
import unicodedata

from hpcda.data.variables import VARIABLES

GRAVITY = 9.80665  # m s-2: the WMO's, which defines geopotential height
ZERO_CELSIUS = 273.15

# Quantities that files hold and no model does.
_DERIVED = {
    "10m_wind_speed": "m s-1",
    "wind_speed": "m s-1",
    "2m_dewpoint_temperature": "K",
    "dewpoint_temperature": "K",
    "total_precipitation": "m",
}

# For each of the models' units: other units, as `_spelling` writes them, and their factor.
_FACTORS: dict[str, dict[str, float]] = {
    "K": {"k kelvin kelvins c celsius centigrade": 1, "f fahrenheit": 5 / 9},
    "Pa": {
        "pa pascal pascals nm-2": 1,
        "hpa hectopascal hectopascals mb mbar millibar millibars": 100,
        "kpa": 1000,
        "inhg": 3386.389,
    },
    "m s-1": {
        "ms-1 mps msec-1 meterssecond-1 metersecond-1": 1,
        "kt kts kn knot knots": 1852 / 3600,
        "kmh-1 kmhr-1 kmh kph": 1 / 3.6,
        "mph": 0.44704,
    },
    "m2 s-2": {"m2s-2 jkg-1": 1, "m gpm meter meters": GRAVITY, "dam gpdam": 10 * GRAVITY},
    "kg kg-1": {"kgkg-1 gg-1 1": 1, "gkg-1": 1e-3},
    "m": {"m meter meters mofwaterequivalent": 1, "cm": 0.01, "mm kgm-2": 1e-3, "in": 0.0254},
    "Pa s-1": {"pas-1 pascals-1": 1, "hpas-1": 100},
    "s-1": {"s-1 1s-1": 1},
    "1": {"1 0-1 fraction proportion": 1, "% percent": 0.01},
}
_OFFSETS = {
    **dict.fromkeys(("c", "celsius", "centigrade"), ZERO_CELSIUS),
    **dict.fromkeys(("f", "fahrenheit"), ZERO_CELSIUS - 32 * 5 / 9),
}


def model_units(variable: str) -> str | None:
    """The units that models use for a long-named variable, if it is a known one."""
    return VARIABLES[variable].units if variable in VARIABLES else _DERIVED.get(variable)


def conversion(variable: str, units: str) -> tuple[float, float] | None:
    """`(factor, offset)` such that `factor * value + offset` is in the model's units.

    None if the variable or the units are unknown, or if they do not go together.
    """
    spelling = _spelling(units)
    for spellings, factor in _FACTORS.get(model_units(variable) or "", {}).items():
        if spelling in spellings.split():
            return float(factor), _OFFSETS.get(spelling, 0.0)
    return None


def _spelling(units: str) -> str:
    """One way to write `m/s`, `m s**-1` and `m·s⁻¹`, or `°C` and `degrees_C`."""
    text = unicodedata.normalize("NFKC", units.replace("º", "°")).lower().replace("−", "-")
    text = re.sub(r"degrees?|deg|[\s°*^_.·()\[\]{}]", "", text).replace("metre", "meter")
    return re.sub(r"(?:/|(?<=.)per)([a-z]+)(\d?)$", lambda m: f"{m[1]}-{m[2] or 1}", text)

"""From the units that files use to those that models use."""

import re
import unicodedata
from functools import cache
from typing import Any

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
    "brightness_temperature": "K",
    "refractivity": "N-units",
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
    "N-units": {"n-units n-unit nunits nunit n ppm": 1},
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
    target = model_units(variable) or ""
    # ARCO-ERA5 gives both the name and the symbol, as in "Hectopascal(hPa)".
    if both := re.fullmatch(r"([^()]+)\(([^()]+)\)", units.strip()):
        name, symbol = (_listed(target, part) for part in both.groups())
        if name and name == symbol:
            return name
    return _listed(target, units) or _parsed(target, units.strip())


def _listed(target: str, units: str) -> tuple[float, float] | None:
    spelling = _spelling(units)
    for spellings, factor in _FACTORS.get(target, {}).items():
        if spelling in spellings.split():
            return float(factor), _OFFSETS.get(spelling, 0.0)
    return None


@cache
def _parsed(target: str, units: str) -> tuple[float, float] | None:
    """Any other product of units, by Pint. Not ratios, since it takes any one for any other."""
    term = r"[A-Za-z_]{1,20}(?:(?:\*\*|\^)?-?[1-4])?"
    if len(units) < 2:  # "c" would be the speed of light
        return None
    if target in ("", "1", "kg kg-1", "N-units") or not re.fullmatch(
        rf"{term}( ?[ /*.] ?{term}){{0,3}}", units
    ):
        return None
    import pint

    given, wanted = (
        re.sub(r"(?<=[A-Za-z])(-?\d)", r"**\1", text).replace(".", " ") for text in (units, target)
    )
    try:
        at_zero, at_one = (_registry().Quantity(x, given).to(wanted).magnitude for x in (0.0, 1.0))
    except (pint.PintError, ValueError, TypeError):
        return None
    return at_one - at_zero, at_zero


@cache
def _registry() -> Any:
    """Made only for a rare spelling, since it is slow to load."""
    import pint

    return pint.UnitRegistry()


def _spelling(units: str) -> str:
    """One way to write `m/s`, `m s**-1` and `m·s⁻¹`, or `°C` and `degrees_C`."""
    text = unicodedata.normalize("NFKC", units.replace("º", "°")).lower().replace("−", "-")
    text = re.sub(r"degrees?|deg|[\s°*^_.·()\[\]{}]", "", text).replace("metre", "meter")
    return re.sub(r"(?:/|(?<=.)per)([a-z]+)(\d?)$", lambda m: f"{m[1]}-{m[2] or 1}", text)

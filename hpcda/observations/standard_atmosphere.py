"""The ICAO standard atmosphere, which defines flight levels."""

import numpy as np
from numpy.typing import ArrayLike

from hpcda.data.units import GRAVITY

GAS_CONSTANT = 287.05287  # of dry air, in J kg-1 K-1
LAPSE_RATE = 0.0065  # K/m
# Its layers: the top of each in m, and the warming with height in K/m.
_LAYERS = ((11_000, -LAPSE_RATE), (20_000, 0.0), (32_000, 0.001), (47_000, 0.0028), (51_000, 0.0))


def standard_pressure(altitude: ArrayLike) -> np.ndarray:
    """The pressure in hPa at each altitude in m, or NaN above 51 km."""
    altitude = np.asarray(altitude, float)
    base, temperature, pressure = 0.0, 288.15, np.where(altitude <= _LAYERS[-1][0], 1013.25, np.nan)
    for top, warming in _LAYERS:
        rise = altitude.clip(base or -10_000, top) - base
        if warming:
            pressure *= (1 + warming * rise / temperature) ** (-GRAVITY / GAS_CONSTANT / warming)
        else:
            pressure *= np.exp(-GRAVITY * rise / GAS_CONSTANT / temperature)
        base, temperature = top, temperature + warming * (top - base)
    return pressure


def standard_height(pressure: ArrayLike) -> np.ndarray:
    """The inverse of `standard_pressure`."""
    heights = np.arange(_LAYERS[-1][0], -2000, -100)
    return np.interp(
        np.log(np.asarray(pressure, float)), np.log(standard_pressure(heights)), heights
    )

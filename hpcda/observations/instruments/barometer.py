"""A station's pressure, for a model that has none at its surface."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from hpcda.data.layout import Layout
from hpcda.data.units import GRAVITY
from hpcda.observations.instruments.air import WATER_TO_AIR, bracket
from hpcda.observations.instruments.base import Arrays, Instrument
from hpcda.observations.standard_atmosphere import GAS_CONSTANT, LAPSE_RATE, standard_pressure

HUMIDITY = "specific_humidity"
DEEPEST = 175  # hPa below the lowest level: as from 850 hPa to the sea
# Pa of error for each metre. The first is that of a layer that is 3 K too warm. The second is for
# the levels under a high station, which models fill by extrapolation.
OFF_THE_GROUND, ABOVE_THE_SEA = 0.12, 0.05


@dataclass(frozen=True)
class Barometer(Instrument):
    """The pressure in Pa at which the column's geopotential is the station's."""

    variable: str = "surface_pressure"

    def fields(self, layout: Layout) -> tuple[str, ...]:
        return "geopotential", "temperature", *[HUMIDITY] * (HUMIDITY in layout.atmospheric)

    def metadata(self, reports: pd.DataFrame) -> dict[str, np.ndarray]:
        return {"geopotential": (GRAVITY * reports["elevation"]).to_numpy(np.float32)}

    def measure(self, columns: Arrays, rows: Arrays) -> Array:
        heights, levels = columns["geopotential"], jnp.asarray(columns["level"], jnp.float32)
        above, downward = bracket(heights, rows["geopotential"])
        upper, lower = levels[above], levels[above + 1]
        between = lower * (upper / lower) ** (1 - downward)

        humidity = columns[HUMIDITY][:, -1] if HUMIDITY in columns else 0
        virtual = columns["temperature"][:, -1] * (1 + (1 / WATER_TO_AIR - 1) * humidity)
        depth = jnp.maximum(heights[:, -1] - rows["geopotential"], 0) / GRAVITY
        warming = jnp.log1p(LAPSE_RATE * depth / virtual)
        below = levels[-1] * jnp.exp(GRAVITY / (GAS_CONSTANT * LAPSE_RATE) * warming)
        return 100 * jnp.where(depth > 0, below, between)

    def explains(self, reports: pd.DataFrame, layout: Layout) -> np.ndarray:
        usual = standard_pressure(reports["elevation"])
        return (usual > min(layout.levels)) & (usual < max(layout.levels) + DEEPEST)

    def level(self, reports: pd.DataFrame) -> np.ndarray:
        return np.full(len(reports), np.nan)

    def scale(self, reports: pd.DataFrame) -> float:
        return 1000.0

    def approximation(self, reports: pd.DataFrame) -> np.ndarray:
        gap = (reports["elevation"] - reports["ground"]).fillna(0)
        return np.hypot(OFF_THE_GROUND * gap, ABOVE_THE_SEA * reports["elevation"]).to_numpy()

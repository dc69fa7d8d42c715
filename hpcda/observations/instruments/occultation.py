"""The air's refractivity, from radio occultation."""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from hpcda.data.grid import EARTH_RADIUS
from hpcda.data.layout import Layout
from hpcda.observations.instruments.air import at_level, bracket, vapour_pressure
from hpcda.observations.instruments.base import Arrays, Instrument
from hpcda.observations.standard_atmosphere import standard_pressure
from hpcda.observations.status import Status

ERRORS = {0: 0.02, 10_000: 0.003, 20_000: 0.003, 40_000: 0.01}  # as shares, by height in m
VARIABILITY = 0.06  # of the usual value, between the seasons and the latitudes
POSSIBLE = 0.4, 2.0  # likewise
# N-units a metre. At -0.157 rays are trapped, but a retrieval shows such a layer less steep.
SUPER_REFRACTION = -0.75 * 0.157


@dataclass(frozen=True)
class Occultation(Instrument):
    """`N = 77.6 p / T + 3.73e5 e / T²` (Smith and Weintraub 1953), on a geometric height."""

    variable: str = "refractivity"
    spacing: ClassVar[str] = "occultation"

    def fields(self, layout: Layout) -> tuple[str, ...]:
        return "geopotential", "temperature", "specific_humidity"

    def metadata(self, reports: pd.DataFrame) -> dict[str, np.ndarray]:
        height, lat = reports[["height_level", "lat"]].to_numpy(float).T
        return {"geopotential": geopotential(height, lat).astype(np.float32)}

    def measure(self, columns: Arrays, rows: Arrays) -> Array:
        pressure, temperature = jnp.asarray(columns["level"], jnp.float32), columns["temperature"]
        vapour = vapour_pressure(columns["specific_humidity"], pressure)
        logs = jnp.log(77.6 * pressure / temperature + 3.73e5 * vapour / temperature**2)
        above, downward = bracket(columns["geopotential"], rows["geopotential"])
        upper, lower = at_level(logs, above), at_level(logs, above + 1)
        return jnp.exp(upper + downward * (lower - upper))

    def explains(self, reports: pd.DataFrame, layout: Layout) -> np.ndarray:
        level = self.level(reports)
        return (level >= min(layout.levels)) & (level <= max(layout.levels))

    def level(self, reports: pd.DataFrame) -> np.ndarray:
        return standard_pressure(reports["height_level"])

    def scale(self, reports: pd.DataFrame) -> np.ndarray:
        return VARIABILITY * _usual(reports)

    def error(self, reports: pd.DataFrame) -> np.ndarray:
        share = np.interp(reports["height_level"], list(ERRORS), list(ERRORS.values()))
        return share * np.abs(reports["value"].to_numpy())

    def faults(self, reports: pd.DataFrame) -> dict[Status, np.ndarray]:
        ratio, height = reports["value"].to_numpy() / _usual(reports), reports["height_level"]
        is_possible = (ratio > POSSIBLE[0]) & (ratio < POSSIBLE[1])
        return {
            Status.IMPOSSIBLE_VALUE: ~is_possible,
            Status.BELOW_GROUND: (height < reports["ground"]).to_numpy(),
            Status.SUPER_REFRACTION: _is_trapped(
                reports.assign(value=reports["value"].where(is_possible))
            ),
        }

    def rank(self, reports: pd.DataFrame, layout: Layout) -> np.ndarray:
        """Between levels, the model knows least of the profile's shape."""
        return np.abs(np.log(self.level(reports)[:, None] / layout.levels)).min(axis=1)


def geopotential(height: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """Of a geometric height in m, with the normal gravity of WGS 84."""
    square = np.sin(np.radians(lat)) ** 2
    gravity = 9.7803253 * (1 + 0.00193185 * square) / np.sqrt(1 - 0.00669438 * square)
    return gravity * height / (1 + height / (1000 * EARTH_RADIUS))


def _usual(reports: pd.DataFrame) -> np.ndarray:
    """ITU-R's reference atmosphere."""
    return 315 * np.exp(-reports["height_level"].to_numpy(float) / 7350)


def _is_trapped(reports: pd.DataFrame) -> np.ndarray:
    """Which rows lie at or below the top of a super-refracting layer of their profile."""
    rows = reports[["station", "time", "lat", "lon", "height_level", "value"]].reset_index(
        drop=True
    )
    rows = rows.dropna().sort_values("height_level", ascending=False)
    profile = rows.groupby(["station", "time", "lat", "lon"]).ngroup()
    steps = rows[["height_level", "value"]].groupby(profile).diff(-1)
    is_steep = (
        steps["value"] / steps["height_level"].where(steps["height_level"] > 0) < SUPER_REFRACTION
    )
    return (
        is_steep.groupby(profile)
        .cummax()
        .reindex(range(len(reports)), fill_value=False)
        .to_numpy(bool)
    )

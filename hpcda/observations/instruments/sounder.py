"""Brightness temperatures from the microwave sounders AMSU-A, ATMS and MHS, in clear sky."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd
from jax import Array
from numpy.typing import ArrayLike

from hpcda.data.layout import Layout
from hpcda.observations.instruments.base import Arrays, Instrument
from hpcda.observations.instruments.channels import BANDS, CHANNELS, band_of
from hpcda.observations.instruments.clouds import spoiled
from hpcda.observations.instruments.radiative_transfer import (
    CENTRES,
    EDGES,
    brightness,
    to_layers,
    usual_depths,
)
from hpcda.observations.standard_atmosphere import standard_pressure
from hpcda.observations.status import Status

__all__ = ["CHANNELS", "Sounder"]

WIDEST_ZENITH = 70  # degrees. The fit ends here, and the scans at 65
POSSIBLE = 50, 350  # K
MOST_MISSED = 0.2  # of a channel's weight, by the model's levels
REACH = 125  # hPa, from a level to the air that it still describes
# Emissivities. Unknown ground is taken as the globe's mix.
LAND, SEA_AT_54_GHZ, SEA_AT_183_GHZ, USUAL_LAND_SHARE = 0.95, 0.55, 0.7, 0.3
MOST_FROM_SURFACE = 0.16  # the transmittance from there to space
SURFACE_ERROR = 4.0  # K, of what the surface emits and reflects
_IS_HUMIDITY = np.array([band.is_humidity for band in BANDS])


@dataclass(frozen=True)
class Sounder(Instrument):
    """Its rows have a `sensor`, that sensor's own `channel` number, and a `zenith` in degrees."""

    variable: str = "brightness_temperature"
    spacing: ClassVar[str] = "microwave"

    def fields(self, layout: Layout) -> tuple[str, ...]:
        return "temperature", "specific_humidity"

    def metadata(self, reports: pd.DataFrame) -> dict[str, np.ndarray]:
        """Rows that it does not explain get a harmless view, so that their slopes are finite."""
        band = band_of(reports).clip(0)
        sea = np.where(_IS_HUMIDITY[band], SEA_AT_183_GHZ, SEA_AT_54_GHZ)
        land = np.nan_to_num(reports["land"].to_numpy(float), nan=USUAL_LAND_SHARE).clip(0, 1)
        return {
            "band": band,
            "secant": _secant(reports).astype(np.float32),
            "floor": _floor(reports).astype(np.float32),
            "emissivity": (sea + land * (LAND - sea)).astype(np.float32),
        }

    def measure(self, columns: Arrays, rows: Arrays) -> Array:
        air = to_layers(columns["level"], columns["temperature"], columns["specific_humidity"])
        return brightness(*air, rows["band"], rows["secant"], rows["floor"], rows["emissivity"])

    def explains(self, reports: pd.DataFrame, layout: Layout) -> np.ndarray:
        missed = _by_band(reports, _missed_weight(np.array(layout.levels)))
        return (missed <= MOST_MISSED) & (_zenith(reports) <= WIDEST_ZENITH)

    def level(self, reports: pd.DataFrame) -> np.ndarray:
        """The peak of the weight in `ln p`, at nadir, so that a channel has one level."""
        return _by_band(reports, CENTRES[np.argmax(_weights() * CENTRES / np.diff(EDGES), axis=1)])

    def scale(self, reports: pd.DataFrame) -> np.ndarray:
        return _by_band(reports, [band.scale for band in BANDS])

    def error(self, reports: pd.DataFrame) -> np.ndarray:
        """Humidity channels share most of their error, so together they count as about one."""
        error, is_humidity = _by_band(reports, [band.error for band in BANDS]), _is_humid(reports)
        for sensor in CHANNELS:
            count = sum(band.is_humidity and sensor in band.numbers for band in BANDS)
            error[is_humidity & reports["sensor"].isin([sensor]).to_numpy()] *= np.sqrt(count)
        return error

    def approximation(self, reports: pd.DataFrame) -> np.ndarray:
        return SURFACE_ERROR * _from_surface(reports)

    def faults(self, reports: pd.DataFrame) -> dict[Status, np.ndarray]:
        value = reports["value"].to_numpy(float)
        is_impossible = (value < POSSIBLE[0]) | (value > POSSIBLE[1])
        is_cloudy, is_dry = spoiled(reports, ~is_impossible & ~reports["flagged"].to_numpy(bool))
        return {
            Status.IMPOSSIBLE_VALUE: is_impossible,
            Status.SEES_SURFACE: is_dry | (_from_surface(reports) > MOST_FROM_SURFACE),
            Status.CLOUDY: is_cloudy,
        }


def _by_band(reports: pd.DataFrame, values: ArrayLike) -> np.ndarray:
    """NaN for other channels."""
    return np.append(values, np.nan)[band_of(reports)]


def _is_humid(reports: pd.DataFrame) -> np.ndarray:
    return _by_band(reports, _IS_HUMIDITY) == 1


def _zenith(reports: pd.DataFrame) -> np.ndarray:
    return np.abs(reports["zenith"].to_numpy(float))


def _secant(reports: pd.DataFrame) -> np.ndarray:
    zenith = _zenith(reports)
    return 1 / np.cos(np.radians(np.where(zenith <= WIDEST_ZENITH, zenith, 0)))


def _floor(reports: pd.DataFrame) -> np.ndarray:
    return standard_pressure(np.nan_to_num(reports["ground"].to_numpy(float)).clip(-700, 9000))


def _weights() -> np.ndarray:
    """`(band, layer)`: the share of each layer in what is seen at nadir."""
    return -np.diff(np.exp(-usual_depths()), axis=1)


def _missed_weight(levels: np.ndarray) -> np.ndarray:
    """Of each band: above the top, and far from every level."""
    above = np.clip((levels.min(initial=2000) - EDGES[:-1]) / np.diff(EDGES), 0, 1)
    is_far = np.abs(CENTRES[:, None] - levels).min(axis=1, initial=np.inf) > REACH
    return _weights() @ np.maximum(above, is_far)


def _from_surface(reports: pd.DataFrame) -> np.ndarray:
    """The transmittance from the ground to space in the usual atmosphere. 0 for other channels."""
    band, floor, depth = band_of(reports), _floor(reports), np.full(len(reports), np.inf)
    for index, depths in enumerate(usual_depths()):
        depth[band == index] = np.interp(floor[band == index], EDGES, depths)
    return np.exp(-_secant(reports) * depth)

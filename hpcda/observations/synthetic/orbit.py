"""The ground that a satellite in a circular, sun-synchronous orbit sees."""

import numpy as np
from pydantic import Field

from hpcda.data.grid import EARTH_RADIUS
from hpcda.validation import Table


class Orbit(Table):
    """The orbit's plane keeps its angle to the mean sun, and the Earth turns under it.

    Attributes:
        inclination: In degrees.
        period: In minutes.
        crossing: The local solar time, in hours, at which it crosses the equator northward.
        phase: Degrees along the orbit from that crossing, at 1970-01-01 00:00 UTC.
    """

    inclination: float = Field(98.7, ge=0, le=180, strict=True)
    period: float = Field(101.4, ge=80, strict=True)
    crossing: float = Field(13.5, ge=0, le=24, strict=True)
    phase: float = Field(0.0, strict=True)

    def footprints(self, minutes: np.ndarray, across: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Latitude and longitude, `(time, pixel)`, at minutes since 1970 and km left of nadir."""
        along = 2 * np.pi * (minutes[:, None] / self.period + self.phase / 360)
        aside, tilt = across / EARTH_RADIUS, np.radians(self.inclination)
        # x points at the northward crossing; (x, ahead) is the orbit's plane, and z the pole.
        x, ahead = np.cos(aside) * np.cos(along), np.cos(aside) * np.sin(along)
        y = ahead * np.cos(tilt) - np.sin(aside) * np.sin(tilt)
        z = ahead * np.sin(tilt) + np.sin(aside) * np.cos(tilt)
        lon = np.degrees(np.arctan2(y, x)) + 15 * (self.crossing - minutes[:, None] / 60)
        return np.degrees(np.arctan2(z, np.hypot(x, y))), lon % 360

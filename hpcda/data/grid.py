"""Global latitude-longitude grids."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike


@dataclass(frozen=True)
class Grid:
    """Degrees: latitude ascends, longitude runs from 0 up to 360. Nodes are latitude-major."""

    lat: tuple[float, ...]
    lon: tuple[float, ...]

    @classmethod
    def of(cls, lat: ArrayLike, lon: ArrayLike) -> Self:
        """The grid with these coordinates."""
        return cls(tuple(np.asarray(lat, float).tolist()), tuple(np.asarray(lon, float).tolist()))

    @classmethod
    def equiangular(cls, degrees: float) -> Self:
        """The grid with poles and this spacing."""
        rows = round(180 / degrees)
        return cls.of(np.linspace(-90, 90, rows + 1), np.arange(2 * rows) * 180 / rows)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.lat), len(self.lon)

    @property
    def size(self) -> int:
        return len(self.lat) * len(self.lon)

    def matches(self, other: "Grid") -> bool:
        """Whether the two are the same, but for rounding."""
        return self.shape == other.shape and np.allclose(
            self.lat + self.lon, other.lat + other.lon, rtol=0, atol=1e-3
        )

    def nodes(self) -> tuple[np.ndarray, np.ndarray]:
        """Every node's latitude and longitude."""
        lat, lon = np.meshgrid(self.lat, self.lon, indexing="ij")
        return lat.ravel(), lon.ravel()

    def area_weights(self) -> np.ndarray:
        """The area of a cell at each latitude, with a mean of 1."""
        lat = np.radians(self.lat)
        borders = np.concatenate([[-np.pi / 2], (lat[1:] + lat[:-1]) / 2, [np.pi / 2]])
        areas = np.diff(np.sin(borders))
        return areas / areas.mean()

"""The horizontal axes of a store: a sphere's `lat` and `lon`, or a plane's `y` and `x`."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from hpcda.data.grid import Grid

BANDS, SECTORS = 3, 4


@dataclass(frozen=True, eq=False)
class Surface:
    """The coordinates of the rows and the columns. A plane may have a single row."""

    y: np.ndarray
    x: np.ndarray
    spherical: bool

    @classmethod
    def of(cls, store: xr.Dataset) -> Self:
        y, x = ("lat", "lon") if "lat" in store.dims else ("y", "x")
        return cls(store[y].values.astype(float), store[x].values.astype(float), y == "lat")

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.y), len(self.x)

    @property
    def row_weights(self) -> np.ndarray:
        """The area of a cell in each row, with a mean of 1."""
        return Grid.of(self.y, self.x).area_weights() if self.spherical else np.ones(len(self.y))

    def region_of(self, y: ArrayLike, x: ArrayLike) -> np.ndarray:
        """The number of each point's region, of `BANDS` by `SECTORS`, or -1 if it has none."""
        band, sector = (
            np.searchsorted(edges[1:-1], place, side="right")
            for edges, place in zip(self._edges, (y, self.centred(x)), strict=True)
        )
        return np.where(np.isfinite(np.add(y, x)), band * SECTORS + sector, -1)

    def region_name(self, number: int) -> str:
        (ys, xs), (band, sector) = self._edges, divmod(number, SECTORS)
        corners = (self.describe(ys[band + end], xs[sector + end]) for end in (0, 1))
        return "the region from {} to {}".format(*corners)

    @property
    def _edges(self) -> tuple[np.ndarray, np.ndarray]:
        if self.spherical:
            return np.array([-90, -20, 20, 90]), np.linspace(-180, 180, SECTORS + 1)
        ys, xs = (
            np.linspace(v.min(), v.max(), n + 1) for v, n in [(self.y, BANDS), (self.x, SECTORS)]
        )
        return ys, xs

    def centred(self, x: ArrayLike) -> np.ndarray:
        """Positions along a row as maps show them: longitudes from -180° to 180°."""
        return (np.asarray(x) + 180) % 360 - 180 if self.spherical else np.asarray(x)

    def positions(self, observations: pd.DataFrame) -> np.ndarray:
        """Rows of the feedback as `(n, 2)`: x as maps show it (from `lon`), then y."""
        return np.stack([self.centred(observations["lon"]), observations["lat"]], axis=-1)

    def nearest(self, positions: np.ndarray, y: float, x: float) -> int:
        """Which of the `positions` is closest to a point."""
        along, across = positions[:, 0] - x, positions[:, 1] - y
        if self.spherical:
            shrink = np.cos(np.radians(y)) * np.cos(np.radians(positions[:, 1]))
            along = np.sqrt(np.abs(shrink)) * np.sin(np.radians(along) / 2)
            across = np.sin(np.radians(across) / 2)
        return int(np.argmin(np.nan_to_num(np.hypot(along, across), nan=np.inf)))

    def describe(self, y: float, x: float) -> str:
        if not np.isfinite(x + y):
            return "no position"
        if not self.spherical:
            return f"y = {y:.4g}, " * (len(self.y) > 1) + f"x = {x:.4g}"
        return f"{abs(y):.1f}° {'S' if y < 0 else 'N'}, {abs(x):.1f}° {'W' if x < 0 else 'E'}"

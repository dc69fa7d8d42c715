"""How named variables stack into the plain arrays that compiled code uses."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from hpcda.data.grid import Grid
from hpcda.data.variables import COORDINATE_ATTRIBUTES, attributes


@dataclass(frozen=True)
class Layout:
    """A state is `(lat, lon, channel)`: variables in ASCII order, each with its levels."""

    grid: Grid
    surface: tuple[str, ...]
    atmospheric: tuple[str, ...]
    levels: tuple[int, ...]

    @property
    def variables(self) -> tuple[str, ...]:
        return tuple(sorted(self.surface + self.atmospheric))

    @property
    def channels(self) -> tuple[tuple[str, int | None], ...]:
        """Each channel's variable and level (None at the surface)."""
        return tuple(
            (name, level)
            for name in self.variables
            for level in (self.levels if name in self.atmospheric else (None,))
        )

    @property
    def shape(self) -> tuple[int, int, int]:
        return (*self.grid.shape, len(self.channels))

    def only(self, variables: Iterable[str]) -> "Layout":
        """The layout of those of these variables that this one has."""
        wanted = set(variables)
        surface, atmospheric = (
            tuple(name for name in names if name in wanted)
            for names in (self.surface, self.atmospheric)
        )
        return Layout(self.grid, surface, atmospheric, self.levels)

    def channels_of(self, variable: str) -> list[int]:
        """The channels that hold a variable."""
        return [index for index, (name, _) in enumerate(self.channels) if name == variable]

    def stack(self, fields: xr.Dataset) -> np.ndarray:
        """Named fields as float32 `(..., lat, lon, channel)`."""
        parts = [
            fields[name].sel(level=list(self.levels)).transpose(..., "lat", "lon", "level").values
            if name in self.atmospheric
            else fields[name].transpose(..., "lat", "lon").values[..., None]
            for name in self.variables
        ]
        return np.concatenate(parts, axis=-1, dtype=np.float32)

    def unstack(self, states: np.ndarray, leading: Sequence[str] = ()) -> xr.Dataset:
        """`(*leading, lat, lon, channel)` as named fields, each `(*leading, [level], lat, lon)`."""
        fields = {}
        for name in self.variables:
            values = np.moveaxis(states[..., self.channels_of(name)], -1, -3)
            if name in self.atmospheric:
                fields[name] = ((*leading, "level", "lat", "lon"), values, attributes(name))
            else:
                fields[name] = ((*leading, "lat", "lon"), values[..., 0, :, :], attributes(name))
        return xr.Dataset(fields, self.coordinates())

    def coordinates(self) -> dict[str, xr.Variable]:
        """`lat`, `lon` and, if a variable has it, `level`."""
        values = {"lat": np.array(self.grid.lat), "lon": np.array(self.grid.lon)}
        if self.atmospheric:
            values["level"] = np.array(self.levels, np.int32)
        return {
            name: xr.Variable(name, value, COORDINATE_ATTRIBUTES[name])
            for name, value in values.items()
        }

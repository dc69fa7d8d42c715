"""How named variables stack into the plain arrays that compiled code uses."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from hpcda.data.grid import Grid, Plane
from hpcda.data.variables import COORDINATE_ATTRIBUTES, NONNEGATIVE, attributes


@dataclass(frozen=True)
class Layout:
    """A state is `(row, column, channel)`: the variables in turn, each with its levels.

    They go in this `order`, or without one in ASCII order.
    """

    grid: Grid | Plane
    surface: tuple[str, ...]
    atmospheric: tuple[str, ...]
    levels: tuple[int, ...]
    order: tuple[str, ...] = ()

    @property
    def globe(self) -> Grid:
        """The grid, for code that only a model on the globe reaches."""
        assert isinstance(self.grid, Grid)
        return self.grid

    @property
    def variables(self) -> tuple[str, ...]:
        return self.order or tuple(sorted(self.surface + self.atmospheric))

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

    @property
    def nonnegative(self) -> np.ndarray:
        """Which channels cannot be below 0."""
        names = (name.lower().split("_") for name, _ in self.channels)
        return np.array([not set(words).isdisjoint(NONNEGATIVE) for words in names])

    def only(self, variables: Iterable[str]) -> "Layout":
        """The layout of those of these variables that this one has."""
        wanted = set(variables)
        surface, atmospheric, order = (
            tuple(name for name in names if name in wanted)
            for names in (self.surface, self.atmospheric, self.order)
        )
        return Layout(self.grid, surface, atmospheric, self.levels, order)

    def channels_of(self, variable: str) -> list[int]:
        """The channels that hold a variable."""
        return [index for index, (name, _) in enumerate(self.channels) if name == variable]

    def stack(self, fields: xr.Dataset) -> np.ndarray:
        """Named fields as float32 `(..., row, column, channel)`."""
        dims = self.grid.dims
        parts = [
            fields[name].sel(level=list(self.levels)).transpose(..., *dims, "level").values
            if name in self.atmospheric
            else fields[name].transpose(..., *dims).values[..., None]
            for name in self.variables
        ]
        return np.concatenate(parts, axis=-1, dtype=np.float32)

    def unstack(self, states: np.ndarray, leading: Sequence[str] = ()) -> xr.Dataset:
        """`(*leading, row, column, channel)` as fields, each `(*leading, [level], row, column)`."""
        fields, dims = {}, self.grid.dims
        for name in self.variables:
            values = np.moveaxis(states[..., self.channels_of(name)], -1, -3)
            if name in self.atmospheric:
                fields[name] = ((*leading, "level", *dims), values, attributes(name))
            else:
                fields[name] = ((*leading, *dims), values[..., 0, :, :], attributes(name))
        return xr.Dataset(fields, self.coordinates())

    def coordinates(self) -> dict[str, xr.Variable]:
        """The grid's two and, if a variable has it, `level`."""
        coordinates = self.grid.coordinates()
        if self.atmospheric:
            levels = np.array(self.levels, np.int32)
            coordinates["level"] = xr.Variable("level", levels, COORDINATE_ATTRIBUTES["level"])
        return coordinates

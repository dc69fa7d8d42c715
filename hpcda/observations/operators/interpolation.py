"""Where positions, times and pressures lie among a model's nodes, frames and levels."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from hpcda.data.grid import Grid, Plane

# Of a cell. Files round their coordinates, and a report on a coastal node must not read the land.
_SNAP = 1e-4


class Corners(NamedTuple):
    """The nodes around each position, their weights, and which are past a pole. All `(n, 4)`."""

    nodes: np.ndarray
    weights: np.ndarray
    past_pole: np.ndarray


def corners(grid: Grid, lat: np.ndarray, lon: np.ndarray) -> Corners:
    """Bilinear interpolation in degrees, periodic in longitude.

    Beyond a grid's last latitude, a meridian goes on over the pole to that latitude, 180° away.
    """
    height, width = grid.shape
    south = [-180 - grid.lat[0]] if grid.lat[0] > -90 else []
    north = [180 - grid.lat[-1]] if grid.lat[-1] < 90 else []
    below, above, northward = _bracket(lat, [*south, *grid.lat, *north])
    meridians = np.array([*grid.lon, grid.lon[0] + 360]) - grid.lon[0]

    found = Corners(*(np.empty((len(lat), 4), dtype) for dtype in (np.int32, np.float32, bool)))
    for first, place, share in (0, below, 1 - northward), (2, above, northward):
        row = np.clip(place - len(south), 0, height - 1)
        past_pole = row != place - len(south)
        west, east, eastward = _bracket((lon + 180 * past_pole - grid.lon[0]) % 360, meridians)
        for corner, column, weight in (first, west, 1 - eastward), (first + 1, east, eastward):
            found.nodes[:, corner] = row * width + column % width
            found.weights[:, corner] = share * weight
            found.past_pole[:, corner] = past_pole
    return found


def in_time(state: Array, nodes: Any, weights: Any, age: Any) -> tuple[Array, Array]:
    """Corners `(n, 4)` of one frame, as corners among the nodes of all frames in turn.

    The frames are evenly spaced. A row's `age` is 0 at the newest and 1 at the oldest.
    """
    count, size = len(state) if state.ndim == 4 else 1, state.shape[-3] * state.shape[-2]
    if age is None or count == 1:
        return nodes + (count - 1) * size, weights
    place = (1 - age[:, None]) * (count - 1)
    earlier = jnp.clip(jnp.floor(place), 0, count - 2)
    nodes, later = nodes + size * earlier.astype(jnp.int32), place - earlier
    return jnp.hstack([nodes, nodes + size]), jnp.hstack([weights * (1 - later), weights * later])


def newest(state: Array) -> Array:
    return state[-1] if state.ndim == 4 else state


def nodes_read(grid: Grid | Plane, nodes: Any, weights: Any) -> np.ndarray:
    read = np.zeros(grid.size, bool)
    read[np.asarray(nodes)[np.asarray(weights) != 0]] = True
    return np.flatnonzero(read)


def neighbouring_levels(
    levels: Sequence[int], pressure: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The places in `levels` around each pressure, `(n, 2)`, and the second's weight in log p."""
    order = np.argsort(levels)
    upper, lower, downward = _bracket(np.log(pressure), np.log(np.sort(levels)))
    return np.stack([order[upper], order[lower]], axis=1), downward


def nearest(axis: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The index of the point of an ascending axis that is nearest to each value."""
    return np.searchsorted((axis[1:] + axis[:-1]) / 2, values)


def nearest_nodes(grid: Grid, lat: pd.Series, lon: pd.Series) -> np.ndarray:
    """The grid node of each position's cell. A pole is one cell."""
    row = nearest(np.array(grid.lat), lat.to_numpy())
    east = ((lon - grid.lon[0]) % 360 + grid.lon[0]).to_numpy()
    column = nearest(np.array([*grid.lon, grid.lon[0] + 360]), east) % len(grid.lon)
    return row * len(grid.lon) + np.where(np.abs(grid.lat)[row] == 90, 0, column)


def _bracket(
    values: np.ndarray, knots: Sequence[float] | np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The knots before and after, and the latter's weight. On a knot, both are that knot."""
    place = np.interp(values, knots, np.arange(len(knots)))
    place = np.where(abs(place - place.round()) < _SNAP, place.round(), place)
    return np.floor(place).astype(np.int32), np.ceil(place).astype(np.int32), place % 1

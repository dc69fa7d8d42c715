"""From a file's grid to the model's: its own points where it has them, and else bilinearly."""

import numpy as np

from hpcda.data.grid import Grid

_ROUNDING = 1e-3  # degrees


def is_global(grid: Grid) -> bool:
    """Whether it goes round the globe and up to the poles, with about even spacing."""
    lat, lon = np.array(grid.lat), np.array(grid.lon)
    if len(lat) < 2 or not np.allclose(np.diff(lon), 360 / len(lon), atol=_ROUNDING):
        return False
    even = np.diff(lat).max() < 1.1 * np.diff(lat).min()
    reach = 90 - 180 / len(lat) < min(-lat[0], lat[-1]) and np.abs(lat).max() < 90 + _ROUNDING
    return bool(len(lon) > 1 and even and reach)


def suits_a_model(grid: Grid) -> bool:
    """Whether it is global, and as fine in latitude as in longitude."""
    rows, columns = grid.shape
    return is_global(grid) and columns in (2 * rows, 2 * rows - 2)


def contains(source: Grid, target: Grid) -> bool:
    return not any(shares.any() for _, _, shares in _neighbours(source, target))


def resample(values: np.ndarray, source: Grid, target: Grid) -> np.ndarray:
    """`(..., lat, lon)` on the target. A point is NaN if over half of its weight is on NaN."""
    (south, north, up), (west, east, right) = _neighbours(source, target)
    if not (up.any() or right.any()):
        return values[..., south[:, None], west]

    def blend(field: np.ndarray) -> np.ndarray:
        field = field[..., south, :] * (1 - up[:, None]) + field[..., north, :] * up[:, None]
        return field[..., west] * (1 - right) + field[..., east] * right

    known = np.isfinite(values)
    weight = blend(known)
    return blend(np.where(known, values, 0)) / np.where(weight < 0.5, np.nan, weight)


def describe(grid: Grid) -> str:
    lat, lon = grid.lat, grid.lon
    return (
        f"{len(lat)} latitudes from {lat[0]:g} to {lat[-1]:g} and "
        f"{len(lon)} longitudes from {lon[0]:g} to {lon[-1]:g}"
    )


def _neighbours(source: Grid, target: Grid) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """For each axis: the places before and after each target, and the latter's share."""
    rows, columns = np.arange(source.shape[0]), np.arange(source.shape[1])
    # Beyond the outermost latitudes, their values hold.
    lat = [-91, *source.lat, 91], [0, *rows, rows[-1]], target.lat
    around = [source.lon[-1] - 360, *source.lon, source.lon[0] + 360]
    lon = around, [columns[-1], *columns, 0], target.lon
    neighbours = []
    for axis in (lat, lon):
        degrees, places, wanted = map(np.array, axis)
        before = np.searchsorted(degrees, wanted + _ROUNDING) - 1
        distance = wanted - degrees[before]
        shares = np.where(distance > _ROUNDING, distance / np.diff(degrees)[before], 0)
        neighbours.append((places[before], places[before + 1], shares))
    return neighbours

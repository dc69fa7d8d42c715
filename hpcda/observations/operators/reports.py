"""From a table of reports to their operator.

The columns read are `lat`, `lon`, `variable`, `level` (hPa) and `elevation` (m, or NaN), and `age`
if rows have their own times.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import jax
import numpy as np
import pandas as pd

from hpcda.data.layout import Layout
from hpcda.data.units import GRAVITY
from hpcda.errors import InputError
from hpcda.observations.operators.interpolation import Corners, corners, neighbouring_levels
from hpcda.observations.operators.points import Form, Heights, Points
from hpcda.observations.standard_atmosphere import LAPSE_RATE, standard_pressure

ByRow = TypeVar("ByRow")

NO_VARIABLE = "variable not in the model"
NO_LEVEL = "level outside the model"

_DEW_POINT_SCALE = 10.0  # K. The statistics have none; temperature's is of this size on all levels.
_GROUND_LEVEL = 1000  # hPa: a model with this level has humidity near the ground
_SCREEN_DEW_POINT = "2m_dewpoint_temperature"
_WIND = "u_component_of_wind", "v_component_of_wind"
_WIND_10M = "10m_u_component_of_wind", "10m_v_component_of_wind"
_HUMIDITY = "specific_humidity", "specific_humidity"
_DERIVED = {
    "wind_speed": (Form.SPEED, _WIND),
    "10m_wind_speed": (Form.SPEED, _WIND_10M),
    "dewpoint_temperature": (Form.DEW_POINT, _HUMIDITY),
    _SCREEN_DEW_POINT: (Form.DEW_POINT, _HUMIDITY),
}


@dataclass(frozen=True)
class Terrain:
    """The height of the model's ground in m, and its share of land: `(lat, lon)`, if known."""

    orography: np.ndarray | None = None
    land_share: np.ndarray | None = None

    def height(self, around: Corners) -> np.ndarray:
        """The ground's height between each row's corners; NaN if it is unknown."""
        return _between(self.orography, around)

    def land(self, around: Corners) -> np.ndarray:
        return _between(self.land_share, around)


def _between(field: np.ndarray | None, around: Corners) -> np.ndarray:
    if field is None:
        return np.full(len(around.nodes), np.nan)
    return np.sum(np.ravel(field)[around.nodes] * around.weights, axis=1)


class Recipe(NamedTuple):
    """How a variable follows from two of the model's, and whether its reports need a level."""

    form: Form
    sources: tuple[str, str]
    has_level: bool


def observable_variables(layout: Layout) -> dict[str, Recipe]:
    """The model's own variables, and those that can be derived from them."""
    recipes = {
        name: Recipe(form, sources, sources[0] in layout.atmospheric and name != _SCREEN_DEW_POINT)
        for name, (form, sources) in _DERIVED.items()
        if set(sources) <= set(layout.variables)
    }
    if max(layout.levels, default=0) < _GROUND_LEVEL:
        recipes.pop(_SCREEN_DEW_POINT, None)
    return recipes | {
        name: Recipe(Form.VALUE, (name, name), name in layout.atmospheric)
        for name in layout.variables
    }


def unobservable(reports: pd.DataFrame, layout: Layout) -> np.ndarray:
    """For each report, why the model has no counterpart of it, or "" if it has one."""
    recipes, level = observable_variables(layout), reports["level"].to_numpy(float)
    top, bottom = min(layout.levels, default=np.inf), max(layout.levels, default=0)
    within = (level >= top * (1 - 1e-6)) & (level <= bottom * (1 + 1e-6))
    aloft = _is(reports, *(name for name, recipe in recipes.items() if recipe.has_level))
    reason = np.where(_is(reports, *recipes), 2 * (aloft & ~within), 1)
    return np.array(["", NO_VARIABLE, NO_LEVEL], object)[reason]


def report_operator(
    reports: pd.DataFrame, layout: Layout, terrain: Terrain, capacity: int, by_height: bool = False
) -> Points:
    """The reports' operator, padded to `capacity` rows so that one compiled program serves all.

    If `by_height`, the model's geopotential places those with a `height_level`, if it has any.
    """
    lat, lon, elevation = (reports[name].to_numpy(float) for name in ("lat", "lon", "elevation"))
    if not np.all((abs(lat) <= 90) & np.isfinite(lon)):
        raise InputError("Some reports have an impossible position. Leave them out.")
    around = corners(layout.globe, lat, lon)
    ground = terrain.height(around)
    elevation = np.nan_to_num(np.where(np.isfinite(elevation), elevation, ground))
    ground = np.where(np.isfinite(ground), ground, elevation)
    form, channels, downward, pressure = _columns(reports, layout, elevation)

    # East and north both turn round at a pole.
    is_wind = _is(reports, *_WIND, *_WIND_10M) | (form == Form.SPEED)
    weights = np.where(around.past_pole & is_wind[:, None], -around.weights, around.weights)
    barometer = _is(reports, "surface_pressure")
    ratio = _standard_pressure(elevation[barometer]) / _standard_pressure(ground[barometer])
    weights[barometer] *= ratio[:, None]
    offset = np.where(_is(reports, "2m_temperature"), LAPSE_RATE * (ground - elevation), 0)

    downward, pressure, offset = (row.astype(np.float32) for row in (downward, pressure, offset))
    points = Points(around.nodes, weights, channels, downward, form, pressure, offset)
    if by_height and "geopotential" in layout.atmospheric:
        points = replace(points, heights=_heights(reports, layout))
    if "age" in reports:
        points = replace(points, age=reports["age"].to_numpy(np.float32))
    return padded(points, capacity)


def padded(operator: ByRow, capacity: int) -> ByRow:
    """With zeros after the rows of each of its arrays."""
    return jax.tree.map(
        lambda rows: np.pad(rows, [(0, capacity - len(rows))] + [(0, 0)] * (rows.ndim - 1)),
        operator,
    )


def _heights(reports: pd.DataFrame, layout: Layout) -> Heights:
    height = reports["height_level"].to_numpy(float)
    # Geopotential itself, on a height, would say nothing.
    rows = np.flatnonzero(np.isfinite(height) & ~_is(reports, "geopotential"))
    channels = np.full((len(reports), 2), layout.channels_of("geopotential")[0], np.int32)
    channels[rows] += neighbouring_levels(layout.levels, reports["level"].to_numpy(float)[rows])[0]
    return Heights(np.nan_to_num(GRAVITY * height).astype(np.float32), channels)


def report_scales(reports: pd.DataFrame, layout: Layout, stddev: np.ndarray) -> np.ndarray:
    """Each report's unit in the linear solve, from each channel's climatological deviation."""
    form, channels, downward, _ = _columns(reports, layout, np.zeros(len(reports)))
    above, below = np.asarray(stddev, np.float32)[channels].mean(axis=1).T
    scales = np.where(form == Form.DEW_POINT, _DEW_POINT_SCALE, above + downward * (below - above))
    return scales.astype(np.float32)


def _columns(
    reports: pd.DataFrame, layout: Layout, elevation: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The `form`, `channels`, `downward` and `pressure` of `Points`."""
    reasons = unobservable(reports, layout)
    if len(bad := np.flatnonzero(reasons != "")):
        variable, level = reports[["variable", "level"]].iloc[bad[0]]
        raise InputError(
            f"A report of {variable} at level {level} has a {reasons[bad[0]]}. Leave it out."
        )
    count, level = len(reports), reports["level"].to_numpy(float)
    form, channels = np.zeros(count, np.int8), np.zeros((count, 2, 2), np.int32)
    downward, pressure = np.zeros(count), np.zeros(count)
    for name, recipe in observable_variables(layout).items():
        rows = np.flatnonzero(_is(reports, name))
        form[rows] = recipe.form
        channels[rows] = [[layout.channels_of(source)[0]] for source in recipe.sources]
        pressure[rows] = level[rows] if recipe.has_level else _standard_pressure(elevation[rows])
        if recipe.sources[0] in layout.atmospheric:
            places, downward[rows] = neighbouring_levels(layout.levels, pressure[rows])
            channels[rows] += places[:, None, :]
    return form, channels, downward, pressure


def _is(reports: pd.DataFrame, *variables: str) -> np.ndarray:
    return reports["variable"].isin(variables).to_numpy()


def _standard_pressure(height: np.ndarray) -> np.ndarray:
    return standard_pressure(np.clip(height, -1000, 11000))  # a station is in the troposphere

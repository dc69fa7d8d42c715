"""What is known of a report without a forecast: its status, its error, whether it is withheld."""

import zlib
from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
import pandas as pd
from pydantic import Field, StrictBool

from hpcda.data.grid import Grid
from hpcda.data.layout import Layout
from hpcda.errors import InputError, suggest
from hpcda.observations.operators import observable_variables, report_scales, unobservable
from hpcda.observations.standard_atmosphere import standard_pressure
from hpcda.observations.status import Status
from hpcda.validation import Table

# A little beyond the records, in the model's units.
LIMITS = {
    "2m_temperature": (175, 335),
    "2m_dewpoint_temperature": (160, 315),
    "temperature": (150, 335),
    "dewpoint_temperature": (130, 315),
    "sea_surface_temperature": (268, 315),
    "mean_sea_level_pressure": (85_000, 110_000),
    "surface_pressure": (30_000, 112_000),
    "geopotential": (-15_000, 600_000),
    "specific_humidity": (0, 0.045),
    "total_precipitation_12hr": (0, 1.5),
    "10m_u_component_of_wind": (-115, 115),
    "10m_v_component_of_wind": (-115, 115),
    "10m_wind_speed": (0, 115),
    "u_component_of_wind": (-180, 180),
    "v_component_of_wind": (-180, 180),
    "wind_speed": (0, 180),
}
ERRORS = {
    "2m_temperature": 0.7,
    "2m_dewpoint_temperature": 1.0,
    "temperature": 0.7,
    "dewpoint_temperature": 2.0,
    "sea_surface_temperature": 0.4,
    "mean_sea_level_pressure": 50.0,
    "surface_pressure": 50.0,
    "geopotential": 100.0,
    **dict.fromkeys(("10m_u_component_of_wind", "10m_v_component_of_wind", "10m_wind_speed"), 1.2),
    **dict.fromkeys(("u_component_of_wind", "v_component_of_wind", "wind_speed"), 1.5),
}
OTHER_ERRORS = 0.1  # of the climatological deviation
ERROR_RANGE = 1e-6, 1e6  # likewise; the square of any other would upset a solve in float32
ELEVATIONS = -500, 20_000
SONDES = ("temp", "igra", "pilot")

Multiple = Annotated[float, Field(ge=0, le=1000, strict=True)]
Width = Annotated[float, Field(ge=0, le=20_000, strict=True)]


class Representativeness(Table):
    """By kind, what the grid cannot resolve, in multiples of the variable's default error."""

    table: Multiple = 0.0
    synop: Multiple = 2.0
    isd: Multiple = 2.0
    ghcnh: Multiple = 2.0
    temp: Multiple = 1.0
    igra: Multiple = 1.0
    pilot: Multiple = 1.0
    aircraft: Multiple = 1.0
    satellite_wind: Multiple = 2.5  # mostly from the doubt in its height


class Spacing(Table):
    """By kind, the width in km of the boxes that keep one report each. With 0 all are kept.

    Neighbouring satellite winds share their errors, as do the reports of one flight.
    """

    table: Width = 0.0
    synop: Width = 0.0
    isd: Width = 0.0
    ghcnh: Width = 0.0
    temp: Width = 0.0
    igra: Width = 0.0
    pilot: Width = 0.0
    aircraft: Width = 60.0
    satellite_wind: Width = 200.0


class Quality(Table):
    """The `[observations.quality]` table."""

    reduce: Literal["average", "thin", "none"] = "average"
    withhold: float = Field(0.0, ge=0, le=1, strict=True)
    threshold: float = Field(5.0, gt=0, strict=True)
    check_synthetic: StrictBool = False
    errors: dict[str, Annotated[float, Field(gt=0, strict=True)]] = Field(default_factory=dict)
    representativeness: Representativeness = Representativeness()
    spacing: Spacing = Spacing()


@dataclass(frozen=True)
class Screen:
    """The checks for one model. `mean` and `stddev` are by channel, and `orography` is in m."""

    layout: Layout
    mean: np.ndarray
    stddev: np.ndarray
    orography: np.ndarray | None
    quality: Quality
    seed: int

    def __post_init__(self) -> None:
        known = {*LIMITS, *self.layout.variables}
        for name in sorted(self.quality.errors.keys() - known):
            raise InputError(
                f"observations.quality.errors has {name!r}, which is not a variable. "
                + suggest(name, known)
            )

    def __call__(self, reports: pd.DataFrame, in_window: np.ndarray) -> pd.DataFrame:
        """The reports with `status`, `withheld`, `scale`, the `instrument`'s and the whole `error`.

        The status is USED for those that no check here rejects. One on a height gets the `level`
        that the standard atmosphere has there.
        """
        recipes = observable_variables(self.layout)
        at_surface = reports["variable"].isin([n for n in recipes if not recipes[n].has_level])
        level = reports["level"].mask(at_surface)
        height = reports["height_level"].mask(at_surface | level.notna())
        nominal = pd.Series(standard_pressure(height), height.index)
        reports = reports.assign(level=level.fillna(nominal), height_level=height)
        status = np.select(
            [~in_window, ~_is_on_earth(reports), unobservable(reports, self.layout) != ""],
            [Status.OUTSIDE_WINDOW, Status.IMPOSSIBLE_POSITION, Status.UNOBSERVABLE],
        ).astype(np.int8)
        placed, scale = status == Status.USED, np.full(len(reports), np.nan)
        scale[placed] = report_scales(reports[placed], self.layout, self.stddev)

        default = by_name(reports["variable"], ERRORS | self.quality.errors, np.nan)
        default = np.where(np.isnan(default), OTHER_ERRORS * scale, default)
        instrument = np.where(reports["error"].isna(), default, reports["error"])
        unresolved = default * by_name(reports["kind"], dict(self.quality.representativeness), 0)

        faults = {
            Status.MISSING: reports["value"].isna().to_numpy(),
            Status.FLAGGED: reports["flagged"].to_numpy(),
            Status.IMPOSSIBLE_VALUE: ~self._is_possible(reports),
            Status.IMPOSSIBLE_ERROR: (instrument < ERROR_RANGE[0] * scale)
            | (instrument > ERROR_RANGE[1] * scale),
            Status.BELOW_GROUND: self._is_below_ground(reports),
        }
        status[placed] = np.select(list(faults.values()), list(faults))[placed]
        return reports.drop(columns="flagged").assign(
            status=status,
            withheld=_lots(reports, self.seed) < self.quality.withhold,
            scale=scale,
            instrument=instrument,
            error=np.where(instrument > 0, np.hypot(instrument, unresolved), instrument),
        )

    def _is_possible(self, reports: pd.DataFrame) -> np.ndarray:
        limits = dict(LIMITS)
        for (name, _), mean in zip(self.layout.channels, self.mean, strict=True):
            # A model whose own climate breaks the Earth's limits is not held to them.
            if name in limits and not limits[name][0] <= mean <= limits[name][1]:
                del limits[name]
        low, high = (
            by_name(reports["variable"], {name: pair[end] for name, pair in limits.items()}, other)
            for end, other in enumerate((-1e30, 1e30))
        )
        return reports["value"].between(low, high).to_numpy()

    def _is_below_ground(self, reports: pd.DataFrame) -> np.ndarray:
        """Whether a level's height in the standard atmosphere is less than the ground's."""
        ground = np.where(reports["kind"].isin(SONDES), reports["elevation"], np.nan)
        if self.orography is not None:
            nodes = nearest_nodes(self.layout.globe, reports["lat"], reports["lon"])
            ground = np.fmax(ground, np.ravel(self.orography)[nodes])
        return reports["level"].to_numpy() > standard_pressure(ground)


def by_name(names: pd.Series, values: dict[str, float], otherwise: float) -> np.ndarray:
    """Look a value up for each row of a column that has few distinct names."""
    codes, distinct = pd.factorize(names)
    return np.array([*(values.get(name, otherwise) for name in distinct), otherwise], float)[codes]


def nearest(axis: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The index of the point of an ascending axis that is nearest to each value."""
    return np.searchsorted((axis[1:] + axis[:-1]) / 2, values)


def nearest_nodes(grid: Grid, lat: pd.Series, lon: pd.Series) -> np.ndarray:
    """The grid node of each position's cell. A pole is one cell."""
    row = nearest(np.array(grid.lat), lat.to_numpy())
    east = ((lon - grid.lon[0]) % 360 + grid.lon[0]).to_numpy()
    column = nearest(np.array([*grid.lon, grid.lon[0] + 360]), east) % len(grid.lon)
    return row * len(grid.lon) + np.where(np.abs(grid.lat)[row] == 90, 0, column)


def places(reports: pd.DataFrame) -> np.ndarray:
    """A number for each position, the same within about 10 m and for either range of longitude."""
    lat, lon = (
        np.rint(1e4 * reports[name].fillna(0).clip(-360, 360).to_numpy()).astype(np.int64)
        for name in ("lat", "lon")
    )
    return (lat + 3_600_000) * 3_600_000 + lon % 3_600_000


def _is_on_earth(reports: pd.DataFrame) -> np.ndarray:
    level, elevation = reports["level"], reports["elevation"]
    return (
        reports["lat"].between(-90, 90)
        & reports["lon"].between(-180, 360)
        & (level.isna() | level.between(0, 1150, inclusive="right"))
        & (elevation.isna() | elevation.between(*ELEVATIONS))
    ).to_numpy()


def _lots(reports: pd.DataFrame, seed: int) -> np.ndarray:
    """A uniform number in [0, 1) that depends on the seed and the station, or else the place."""
    codes, stations = pd.factorize(reports["station"])
    named = np.array([zlib.crc32(name.encode()) for name in stations.tolist()], np.int64)[codes]
    # One satellite sees a third of the globe, and its winds do not follow it.
    is_station = (reports["station"] != "") & (reports["kind"] != "satellite_wind")
    bits = np.where(is_station, named, places(reports)).astype(np.uint64)
    for salt in (0, seed):  # SplitMix64's mixing, before the seed goes in and after
        bits = bits + np.uint64(salt) + np.uint64(0x9E3779B97F4A7C15)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return (bits >> np.uint64(11)) / 2**53

"""Networks whose sites lie anywhere: stations, layer means and a satellite's swath."""

import re
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from pydantic import Field, StrictInt, ValidationInfo, field_validator, model_validator

from hpcda.data.layout import Layout
from hpcda.data.times import minutes
from hpcda.errors import InputError
from hpcda.locations import anchor, locate
from hpcda.observations.operators import (
    WeightedMean,
    observable_variables,
    report_operator,
    report_scales,
    unobservable,
)
from hpcda.observations.readers import ReadOptions, read_observations
from hpcda.observations.synthetic.base import BaseNetwork, Positive, Rows, Setting
from hpcda.observations.synthetic.orbit import Orbit
from hpcda.text import detect_encoding

MAX_POINTS = 5_000_000
_SITES_HEADER = re.compile(r'\W*lat\w*\W+lon\w*(\W+elevation)?[" ]*[\r\n]', re.IGNORECASE)
_ANY_REPORT = {"time": "2000-01-01", "variable": "2m_temperature", "value": 280}
Weights = Annotated[tuple[Annotated[float, Field(ge=0, strict=True)], ...], Field(min_length=1)]


class _AtSites(BaseNetwork):
    """Sites are a table of `lat`, `lon` and `elevation`."""

    levels: tuple[Positive, ...] | None = Field(None, min_length=1)

    def _profiles(self, sites: pd.DataFrame, setting: Setting) -> Rows:
        """Each variable on each level, at each site."""
        layout, each = setting.layout, self._measurements(setting.layout)
        self._limit(len(sites), layout)
        reports = sites.merge(each, how="cross")
        operator = report_operator(reports, layout, setting.terrain, len(reports))
        lat, lon = sites["lat"].to_numpy(), sites["lon"].to_numpy()
        scales = report_scales(each, layout, setting.stddev)
        return Rows(operator, lat, lon, list(each["variable"]), each["level"].to_numpy(), scales)

    def _layers(self, sites: pd.DataFrame, setting: Setting, weights: Weights | None) -> Rows:
        """Each variable's mean over the levels, which is placed at their mean pressure."""
        profiles = self._profiles(sites, setting)
        recipes = observable_variables(setting.layout)
        if flat := [name for name in self.variables if not recipes[name].has_level]:
            raise InputError(
                f"observations.synthetic has a layer mean of {flat[0]!r}, which has no levels. "
                'Observe it in a network of kind "points".'
            )
        levels = np.array(self.levels or setting.layout.levels, float)
        shares = np.array(_thickness(levels) if weights is None else weights, np.float32)
        middle, scales = (
            np.average(np.asarray(values).reshape(-1, len(levels)), axis=1, weights=shares)
            for values in (profiles.levels, profiles.scales)
        )
        operator = WeightedMean(profiles.operator, shares)
        variables = profiles.variables[:: len(levels)]
        return Rows(operator, profiles.lat, profiles.lon, variables, middle, scales.astype("f4"))

    def _measurements(self, layout: Layout) -> pd.DataFrame:
        self._require_globe(layout)
        recipes = observable_variables(layout)
        self._require(recipes, "the model neither predicts nor implies")
        pairs = [
            (name, level)
            for name in dict.fromkeys(self.variables)
            for level in ((self.levels or layout.levels) if recipes[name].has_level else [np.nan])
        ]
        each = pd.DataFrame(pairs, columns=["variable", "level"])
        if outside := sorted(set(each["level"][unobservable(each, layout) != ""])):
            raise InputError(
                f"observations.synthetic has the levels {outside}, outside the model's. "
                f"Choose from {min(layout.levels)} to {max(layout.levels)} hPa."
            )
        return each.astype({"variable": "category", "level": float})

    def _limit(self, sites: int, layout: Layout) -> None:
        if (points := sites * len(self._measurements(layout))) > MAX_POINTS:
            raise InputError(
                f"A network of kind {self.kind!r} in observations.synthetic reads {points:,} "
                f"points; the limit is {MAX_POINTS:,}. Use fewer sites, variables or levels."
            )

    @field_validator("weights", check_fields=False)
    @classmethod
    def _one_for_each_level(cls, weights: Any, info: ValidationInfo) -> Any:
        if weights and (len(weights) != len(info.data.get("levels") or ()) or not sum(weights)):
            raise ValueError("Give levels, and as many weights, not all of them zero")
        return weights


class _Stationary(_AtSites):
    count: StrictInt | None = Field(None, ge=1, le=MAX_POINTS)
    seed: StrictInt = Field(0, ge=0)
    positions: tuple[tuple[float, ...], ...] | None = Field(None, min_length=1)
    stations: tuple[str, ...] | None = Field(None, min_length=1)
    read: ReadOptions | None = None

    def files(self, rows: Rows) -> list[Path]:
        return [locate(name) for name in self.stations or ()]

    def _sites(self) -> pd.DataFrame:
        if self.count:
            north, east = np.random.default_rng(self.seed).random((self.count, 2)).T
            return _sites(np.degrees(np.arcsin(2 * north - 1)), 360 * east)
        if self.positions:
            return _sites(*np.array([(*site, np.nan)[:3] for site in self.positions]).T)
        options = self.read.model_dump(exclude_unset=True) if self.read else {}
        files = list(map(locate, self.stations or ()))
        if all(map(_lists_sites, files)):
            options["constants"] = _ANY_REPORT | options.get("constants", {})
        reports = read_observations(*files, **options)
        reports = reports[(reports["lat"].abs() <= 90) & reports["lon"].between(-180, 360)]
        if reports.empty:
            raise InputError(
                f"There is no station with a position in {', '.join(self.stations or ())}. "
                "`hpcda observations FILE` prints what is read."
            )
        lat, lon, elevation = reports[["lat", "lon", "elevation"]].to_numpy(float).T
        sites = _sites(lat, (lon % 360).round(6), elevation)
        return sites.groupby(["lat", "lon"], as_index=False).first()

    @field_validator("stations", mode="before")
    @classmethod
    def _as_a_list(cls, names: Any) -> Any:
        return [names] if isinstance(names, str) else names

    @field_validator("stations")
    @classmethod
    def _anchored(cls, names: Any, info: ValidationInfo) -> Any:
        return names and tuple(anchor(name, info.context or Path.cwd()) for name in names)

    @field_validator("positions")
    @classmethod
    def _on_earth(cls, positions: Any) -> Any:
        for site in positions or ():
            if len(site) not in (2, 3) or abs(site[0]) > 90 or not -180 <= site[1] <= 360:
                raise ValueError(
                    f"{list(site)} is not a position. Give [lat, lon] or [lat, lon, elevation], "
                    "in degrees and metres"
                )
        return positions

    @model_validator(mode="after")
    def _has_one_source_of_sites(self) -> Self:
        if sum(map(bool, (self.count, self.positions, self.stations))) != 1:
            raise ValueError("Set exactly one of count, positions and stations")
        return self


class PointNetwork(_Stationary):
    """Values at `count` random sites, at given `positions`, or at the `stations` in some files."""

    kind: Literal["points"] = "points"

    def rows(self, setting: Setting, time: np.datetime64) -> Rows:
        return self._profiles(self._sites(), setting)


class LayerNetwork(_Stationary):
    """Weighted means over `levels` at such sites. Without `weights`, by mass."""

    kind: Literal["layers"] = "layers"
    weights: Weights | None = None

    def rows(self, setting: Setting, time: np.datetime64) -> Rows:
        return self._layers(self._sites(), setting, self.weights)


class SwathNetwork(_AtSites):
    """`scans` lines of `pixels` over `width` km, in the `hours` centred on each cycle.

    Each pixel is a profile or, with `weights`, a layer mean.
    """

    moves: ClassVar[bool] = True

    kind: Literal["swath"] = "swath"
    weights: Weights | None = None
    scans: StrictInt = Field(1000, ge=1)
    pixels: StrictInt = Field(9, ge=1)
    width: float = Field(2200.0, gt=0, le=20_000, strict=True)
    hours: float = Field(12.0, gt=0, le=12, strict=True)
    orbit: Orbit = Orbit()

    def rows(self, setting: Setting, time: np.datetime64) -> Rows:
        self._limit(self.scans * self.pixels, setting.layout)
        times = minutes(time) + 60 * self.hours * _centres(self.scans)
        lat, lon = self.orbit.footprints(times, self.width * _centres(self.pixels))
        sites = _sites(lat.ravel(), lon.ravel())
        if self.weights:
            return self._layers(sites, setting, self.weights)
        return self._profiles(sites, setting)


def _sites(
    lat: np.ndarray, lon: np.ndarray, elevation: np.ndarray | float = np.nan
) -> pd.DataFrame:
    return pd.DataFrame({"lat": lat, "lon": lon, "elevation": elevation})


def _lists_sites(path: Path) -> bool:
    """Whether it is a table of positions alone, which the readers would refuse."""
    with suppress(OSError, pa.ArrowException), path.open("rb") as file:  # the reader says why
        if (head := file.read(256)).startswith(b"PAR1"):
            head = f"{','.join(pq.read_schema(file).names)}\n".encode()
        return bool(_SITES_HEADER.match(head.decode(detect_encoding(head) or "utf-8", "ignore")))
    return False


def _centres(count: int) -> np.ndarray:
    """Those of equal parts of [-½, ½]."""
    return (np.arange(count) + 0.5) / count - 0.5


def _thickness(levels: np.ndarray) -> np.ndarray:
    """The trapezoid rule's weights for a mean over pressure."""
    order = np.argsort(levels)
    padded = np.pad(levels[order], 1, mode="edge")
    thickness = (padded[2:] - padded[:-2])[np.argsort(order)]
    return thickness if thickness.any() else np.ones(len(levels))

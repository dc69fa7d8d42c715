"""What observations would measure in a state, with no campaign."""

from collections.abc import Iterator, Mapping
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import xarray as xr

from hpcda.data.gridded import Frames
from hpcda.data.gridded.pieces import STATIC
from hpcda.data.gridded.plain import MEMBER_DIMS
from hpcda.data.layout import Layout
from hpcda.data.units import GRAVITY
from hpcda.errors import InputError
from hpcda.filtering.particle import observe
from hpcda.observations.instruments.kinds import built_in, options_for, users
from hpcda.observations.operators import Observer, Terrain, observable_variables
from hpcda.observations.placing import place
from hpcda.observations.readers import ReadOptions, read_observations
from hpcda.observations.readers.reports import OWN, as_reports
from hpcda.observations.readers.sensors import sensor_named
from hpcda.observations.status import Status

_ANY_TIME = np.datetime64("2000-01-01", "ns")


def predict_observations(
    state: xr.Dataset,
    observations: pd.DataFrame | str | Path,
    operators: Mapping[str, str] | None = None,
) -> pd.Series:
    """What each row would measure, in the units of `read_observations`, or NaN.

    A frame needs that function's columns `lat`, `lon` and `variable`, and whatever else places its
    rows. A state with several times is interpolated to each row's `time`. `operators` are as the
    config's `observations.operators`.
    """
    frames = _frames_of(state)
    layout = _layout_of(frames)
    own = users(operators or {}, layout)
    reports = _reports_of(observations, options_for(own, ReadOptions()))
    terrain = _terrain_of(frames)
    observer = Observer(layout, terrain, built_in(layout, terrain.orography is not None) | own)
    placed, status = place(reports, observer, np.ones(len(reports), bool))
    placed, values = placed[status == Status.USED], np.full(len(reports), np.nan)
    if len(frames.times) > 1 and len(placed) and placed["time"].isna().all():
        raise InputError("The state has several times, but no row has one. Give the rows a time.")

    layout = layout.only(_needed(placed, observer))
    observer = Observer(layout, observer.terrain, observer.instruments)
    for times, rows in _by_interval(placed, frames.times):
        frames.require(layout, times=times)
        states = layout.stack(frames.read(frames.select(layout, times)))
        operator = observer.operator(rows, by_height=bool(rows["height_level"].notna().any()))
        values[rows.index] = observe(jax.device_put(operator), states)
    index = observations.index if isinstance(observations, pd.DataFrame) else None
    return pd.Series(values, index, name="predicted")


def _frames_of(state: xr.Dataset) -> Frames:
    if not isinstance(state, xr.Dataset):
        raise InputError(f"The state is a {type(state).__name__}. Give an xarray Dataset.")
    for dim in set(MEMBER_DIMS) & set(state.dims):
        if state.sizes[dim] > 1:
            raise InputError(f"The state is an ensemble. Choose one, as in state.isel({dim}=0).")
    if not any(values.dtype.kind in "MO" for values in state.coords.values()):
        state = state.expand_dims(time=[_ANY_TIME])
    return Frames.of(state, "the state", masks=None)


def _layout_of(frames: Frames) -> Layout:
    fields = {str(name): field for name, field in frames.fields.items() if name not in STATIC}
    aloft = tuple(name for name, field in fields.items() if "level" in field.dims)
    levels = tuple(frames.fields["level"].values.tolist()) if aloft else ()
    return Layout(frames.grid, tuple(sorted(fields.keys() - aloft)), aloft, levels)


def _terrain_of(frames: Frames) -> Terrain:
    def static(name: str, unit: float) -> np.ndarray | None:
        if name not in frames.fields:
            return None
        return frames.static(Layout(frames.grid, (name,), (), ()))[..., 0] / unit

    return Terrain(static("geopotential_at_surface", GRAVITY), static("land_sea_mask", 1))


def _reports_of(observations: pd.DataFrame | str | Path, options: ReadOptions) -> pd.DataFrame:
    if isinstance(observations, str | Path):
        return read_observations(observations, **options.model_dump())
    if not isinstance(observations, pd.DataFrame):
        raise InputError(
            f"observations is a {type(observations).__name__}. Give a data frame, or a file's path."
        )
    advice = "hpcda.read_observations(table) makes such a frame from most tables."
    needed = ["lat", "lon", "variable"]
    if "variable" in observations and observations["variable"].eq("brightness_temperature").any():
        needed += ["sensor", "channel", "zenith"]
    if lacking := [name for name in needed if name not in observations]:
        raise InputError(f"The observations have no column {lacking[0]!r}. {advice}")
    table = observations.reset_index(drop=True).drop(columns=["kind", "flagged"], errors="ignore")
    try:
        if "time" in table:
            table["time"] = pd.to_datetime(table["time"], utc=True).dt.tz_localize(None)
        if "sensor" in table:
            table["sensor"] = (
                table["sensor"].astype("category").map(lambda name: sensor_named(str(name)))
            )
        kept = {OWN + name: table[name].astype(float) for name in options.keep if name in table}
        return as_reports(table.assign(**kept))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The observations have a cell of a wrong type ({error}). {advice}"
        ) from None


def _needed(reports: pd.DataFrame, observer: Observer) -> Iterator[str]:
    """So that a large state is read only in part."""
    recipes = observable_variables(observer.layout)
    for name in reports["variable"].unique():
        instrument = observer.instruments.get(name)
        yield from instrument.fields(observer.layout) if instrument else recipes[name].sources
    if reports["height_level"].notna().any():
        yield "geopotential"


def _by_interval(
    reports: pd.DataFrame, times: np.ndarray
) -> Iterator[tuple[np.ndarray, pd.DataFrame]]:
    """Neighbouring times, and the rows between them with their `age`. One time serves all rows."""
    if len(times) == 1:
        yield from [(times, reports)] * bool(len(reports))
        return
    reports = reports[reports["time"].between(times[0], times[-1])]
    for later, rows in reports.groupby(np.searchsorted(times, reports["time"].to_numpy()).clip(1)):
        pair = times[later - 1 : later + 1]
        yield pair, rows.assign(age=(pair[1] - rows["time"].to_numpy()) / np.diff(pair)[0])

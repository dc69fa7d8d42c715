"""A prognostic model of NVIDIA's earth2studio, release 1, as a forecaster."""

import re
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import xarray as xr

from hpcda.data.grid import Grid
from hpcda.data.gridded import Frames
from hpcda.data.gridded.pieces import SEA, long_name
from hpcda.data.gridded.plain import PlainFrames
from hpcda.data.gridded.regridding import suits_a_model
from hpcda.data.layout import Layout
from hpcda.data.units import GRAVITY
from hpcda.errors import InputError, naming, suggest
from hpcda.importing import brief
from hpcda.locations import locate
from hpcda.models.forecaster import Forecaster

INSTALL = "pip install '.[earth2studio]'"

# Its units are ERA5's too, so no value is converted.
SURFACE = {
    "d2m": "2m_dewpoint_temperature",
    "msl": "mean_sea_level_pressure",
    "sic": "sea_ice_cover",
    "skt": "skin_temperature",
    "sp": "surface_pressure",
    "sst": SEA,
    "t2m": "2m_temperature",
    "tcw": "total_column_water",
    "tcwv": "total_column_water_vapour",
    "tp06": "total_precipitation_6hr",
    "u100m": "100m_u_component_of_wind",
    "u10m": "10m_u_component_of_wind",
    "v100m": "100m_v_component_of_wind",
    "v10m": "10m_v_component_of_wind",
}
ALOFT = {
    "q": "specific_humidity",
    "r": "relative_humidity",
    "t": "temperature",
    "u": "u_component_of_wind",
    "v": "v_component_of_wind",
    "w": "vertical_velocity",
    "z": "geopotential",
}
_AXES = ("lead_time", "variable", "lat", "lon")
_BY_HAND = "Choose another model, or wrap this one in an hpcda.Forecaster of your own."


def earth2studio(
    model: str,
    climate: str,
    package: str | None = None,
    arguments: Mapping[str, Any] | None = None,
    device: str | None = None,
) -> Forecaster:
    """The class `model` of `earth2studio.models.px`, loaded with the keywords `arguments`.

    `package` is a folder with its weights. By default, earth2studio downloads them.
    """
    try:
        with warnings.catch_warnings():  # importing it turns all warnings off
            import torch
            from earth2studio.models import auto, px
    except ImportError as error:
        raise InputError(
            f"This model needs earth2studio ({error}). In hpcda's clone, run: {INSTALL}"
        ) from error
    known = [name for name, found in vars(px).items() if hasattr(found, "input_coords")]
    if model not in known:
        raise InputError(f"earth2studio has no prognostic model {model!r}. {suggest(model, known)}")
    if package and not locate(package).is_dir():
        raise InputError(f"model.options.package: {package} is no folder. Give its absolute path.")
    kind = getattr(px, model)
    if hasattr(kind, "load_model"):
        files = auto.Package(str(locate(package))) if package else kind.load_default_package()
        loaded = kind.load_model(files, **arguments or {})
    else:
        loaded = kind(**arguments or {})
    if device is None and torch.cuda.is_available():
        own = jax.local_devices()[0]  # hpcda gives each rank its GPU through JAX
        device = f"cuda:{own.local_hardware_id}" if own.platform == "gpu" else "cuda"
    return from_earth2studio(loaded, climate=climate, device=device)


def from_earth2studio(
    model: Any, *, climate: str | Path | None = None, device: str | None = None, **description: Any
) -> Forecaster:
    """A prognostic model of earth2studio, with ERA5's names and ascending latitudes.

    The first frame of the file `climate` gives `mean`, `stddev` and, if it has it, `orography`.
    `device` is PyTorch's name for where to move the model. Other keywords are `Forecaster`'s.
    """
    signature = _signature(model)
    labels, leads = [str(name) for name in signature["variable"].values], signature.lead_time.values
    grid, rows, columns = _grid(signature.lat.values, signature.lon.values)
    layout = _layout(grid, labels)
    channels = np.array([layout.channels.index(channel_of(label)) for label in labels])
    step = _step(model, signature)
    masked = [name for name in (SEA, SURFACE["sic"]) if name in layout.variables]
    found = _climate(locate(str(climate)), layout) if climate else {}
    if device:
        model = model.to(device)

    # On the way back, a pole that the model lacks takes the row beside it.
    our_rows = np.abs(np.subtract.outer(np.arange(len(grid.lat)), rows)).argmin(axis=1)
    forth = np.ix_(channels, rows, columns)
    back = np.ix_(our_rows, np.argsort(columns), np.argsort(channels))

    def advance(particles: np.ndarray, time: np.datetime64, seeds: np.ndarray) -> np.ndarray:
        states = []
        for particle, seed in zip(particles, seeds, strict=True):  # a batch would share a seed
            frames = np.moveaxis(particle, -1, 1)[:, *forth]
            given = _labelled(frames, signature, time - step - leads[-1])
            if device and str(device).startswith("cuda"):
                given = given.e2s.to_backend("cupy", device=device)
            if hasattr(model, "set_rng"):
                model.set_rng(int(seed))
            result = model(given)
            result = result if isinstance(result.data, np.ndarray) else result.e2s.as_numpy()
            result = result.sel(lead_time=leads[-1] + step, variable=labels)
            fields = result.transpose(..., "lat", "lon", "variable").values
            states.append(fields.reshape(fields.shape[-3:])[back])
        return np.where(np.isnan(particles[:, -1]), np.nan, states)  # the land stays land

    found |= {"frames": len(leads), "hours": step / np.timedelta64(1, "h"), "masked": masked}
    found |= {"levels": layout.levels, "on_levels": layout.atmospheric}
    return Forecaster(advance, grid, layout.variables, **found | description)


def channel_of(label: str) -> tuple[str, int | None]:
    """ERA5's long name and the level. Unlike in GRIB, `u10` is at 10 hPa."""
    if (parts := re.fullmatch(r"([a-z])(\d+)", label)) and parts[1] in ALOFT:
        return ALOFT[parts[1]], int(parts[2])
    return SURFACE.get(label, label), None


def _signature(model: Any) -> xr.DataArray:
    """Its `input_coords()`, if a campaign's state can be all that it reads."""
    if not hasattr(model, "input_coords") or isinstance(model, type):
        raise InputError(f"{model!r} is no prognostic model. Give a loaded one of earth2studio.")
    signature = model.input_coords()
    if isinstance(signature, Mapping):
        raise InputError(
            "The model follows the protocol of earth2studio 0.x, but hpcda needs that of release "
            f"1, with DataArrays. In hpcda's clone, run: {INSTALL}"
        )
    if isinstance(signature, tuple) or model.forcing_coords() is not None:
        raise InputError(f"The model reads several arrays, or forcing from outside. {_BY_HAND}")
    if signature.dims[-4:] != _AXES or not set(signature.dims[:-4]) <= {"batch", "time"}:
        raise InputError(
            f"The model has the dimensions {signature.dims}, but hpcda needs a latitude-longitude "
            f"grid: {_AXES}, after batch and time. {_BY_HAND}"
        )
    return signature


def _labelled(frames: np.ndarray, signature: xr.DataArray, start: np.datetime64) -> xr.DataArray:
    """One member, as the model takes it. Its lead times count from `start`."""
    coordinates = {name: x for name, x in signature.coords.items() if set(x.dims) <= set(_AXES)}
    marks = {f"earth2studio_{mark}" for mark in ("kind", "schema_version", "dynamic_dims")}
    attributes = {key: value for key, value in signature.attrs.items() if key not in marks}
    fields = xr.DataArray(frames, coordinates, _AXES, attrs=attributes)
    return fields.expand_dims(batch=[0], time=[start.astype("datetime64[ns]")]).copy()


def _step(model: Any, signature: xr.DataArray) -> np.timedelta64:
    """To the first lead time that it predicts."""
    blank = np.broadcast_to(np.float32(0), signature.shape[-4:])
    try:
        output = model.output_coords(_labelled(blank, signature, np.datetime64("2020-01-01")))
    except (ValueError, KeyError) as error:
        raise InputError(f"The model's output_coords failed: {brief(error)}. {_BY_HAND}") from error
    if isinstance(output, tuple) or not all(
        axis in output.dims and np.array_equal(output[axis], signature[axis]) for axis in _AXES[2:]
    ):
        raise InputError(f"The model does not predict one array on the grid it reads. {_BY_HAND}")
    if lacking := np.setdiff1d(signature["variable"], output["variable"]).tolist():
        raise InputError(f"The model reads {', '.join(lacking)} but predicts none. {_BY_HAND}")
    leads = signature.lead_time.values
    step = output.lead_time.values.min() - leads[-1]
    if len(leads) > 2 or (np.diff(leads) != step).any():
        hours = ", ".join(f"{x / np.timedelta64(1, 'h'):g}" for x in (*leads, leads[-1] + step))
        raise InputError(
            f"The model's frames and its forecast are at {hours} hours, but a particle holds at "
            f"most two frames, one step apart. {_BY_HAND}"
        )
    return step


def _grid(lat: np.ndarray, lon: np.ndarray) -> tuple[Grid, np.ndarray, np.ndarray]:
    """Our grid, and in it the model's rows and columns. It gains a South Pole that is left out."""
    lat, lon = lat.astype(float), lon.astype(float) % 360
    grid, whole = Grid.of(np.sort(lat), np.sort(lon)), Grid.equiangular(180 / len(lat))
    if grid.matches(Grid(whole.lat[1:], whole.lon)):
        grid = Grid((-90.0, *grid.lat), grid.lon)
    return grid, np.searchsorted(grid.lat, lat), np.searchsorted(grid.lon, lon)


def _layout(grid: Grid, labels: Sequence[str]) -> Layout:
    channels = [channel_of(label) for label in labels]
    names = tuple(dict.fromkeys(name for name, _ in channels))
    aloft = tuple(dict.fromkeys(name for name, level in channels if level))
    levels = tuple(sorted({level for _, level in channels if level}))
    layout = Layout(grid, tuple(x for x in names if x not in aloft), aloft, levels, names)
    if lacking := [channel for channel in layout.channels if channel not in channels]:
        raise InputError(
            "The model has no {} at {} hPa, but hpcda needs all variables aloft on the same "
            "levels. {}".format(*lacking[0], _BY_HAND)
        )
    return layout


def _climate(path: Path, layout: Layout) -> dict[str, Any]:
    """Quality control measures its limits in these deviations."""
    grid, names = layout.globe, layout.variables
    with naming("climate"):
        frames: Frames | PlainFrames
        if suits_a_model(grid) and all(long_name(name) == name for name in names):
            frames = Frames.open(path, grid=grid, needs=names, regrid=True)
        else:
            frames = PlainFrames.open(path, grid)
        frames = frames.of_member(frames.members[0]) if frames.members else frames
        if missing := frames.missing(layout, times=frames.times[:1]):
            raise InputError(f"{path} lacks {', '.join(missing)}. Name a state of the model.")
        state = layout.stack(frames.read(frames.select(layout, frames.times[:1])))[0]
        values = np.ma.masked_invalid(state)
        deviation = values.std(axis=(0, 1), dtype=float).filled(0)
        found = {"mean": values.mean(axis=(0, 1), dtype=float).filled(np.nan)}
        found["stddev"] = np.where(deviation > 0, deviation, 1)
        ground = Layout(grid, ("geopotential_at_surface",), (), ())
        if not frames.missing(layout.only([]), ground, times=frames.times[:0]):
            found["orography"] = frames.static(ground)[..., 0] / GRAVITY
    return found

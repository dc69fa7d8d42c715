"""DeepMind's WeatherNext 2 as a forecaster. Their package runs the network."""

import dataclasses
import logging
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import haiku as hk
import jax
import numpy as np
import xarray as xr
from scipy.sparse import SparseEfficiencyWarning

from hpcda.data.grid import Grid
from hpcda.data.gridded import Frames
from hpcda.data.gridded.pieces import SEA, STATIC
from hpcda.data.layout import Layout
from hpcda.data.units import GRAVITY
from hpcda.errors import InputError, naming, suggest
from hpcda.importing import brief
from hpcda.locations import locate
from hpcda.models.forecaster import Forecaster

INSTALL = "pip install git+https://github.com/google-deepmind/weathernext.git@v0.3.0"
DEGREES = {"WeatherNextCyclones_Mini": 1.0, "WeatherNextCyclones": 0.25, "WeatherNext2": 0.25}
PRECISIONS = ("tensorfloat32", "float32")
HOURS = 6

_ALOFT = (
    "geopotential",
    "specific_humidity",
    "temperature",
    "u_component_of_wind",
    "v_component_of_wind",
    "vertical_velocity",
)
_OFFSETS = (np.timedelta64(HOURS, "h") * np.arange(-2, 1)).astype("timedelta64[ns]")


def weathernext2(
    checkpoint: str,
    static: str,
    config: str = "WeatherNextCyclones_Mini",
    precision: str = "tensorfloat32",
) -> Forecaster:
    """The `checkpoint` of one of their configs. `static` has the orography and the land mask."""
    for key, value, known in ("config", config, DEGREES), ("precision", precision, PRECISIONS):
        if value not in known:
            raise InputError(f"model.options.{key} is {value!r}. {suggest(value, known)}")
    weights_file, static_file = _file("checkpoint", checkpoint), _file("static", static)
    theirs = _their_config(config)  # which also shows that their package is here
    from weathernext.utils import data_utils
    from weathernext.weathernext2 import fgn

    task, grid = theirs.task, Grid.equiangular(DEGREES[config])
    weights, ground = _read_weights(weights_file), _read_ground(static_file, grid)
    names = [name for name in task.input_variables if name in task.target_variables]
    surface = tuple(name for name in names if name not in _ALOFT)
    layout = Layout(grid, surface, _ALOFT, task.pressure_levels, tuple(names))

    def arguments(particle: np.ndarray, time: np.datetime64) -> tuple[xr.Dataset, ...]:
        """In the layout of their examples. Of the third frame, only the shape and date count."""
        fields = layout.unstack(particle[None, [0, 1, 1]], ("batch", "time"))
        outputs = dict.fromkeys(set(task.target_variables) - set(names), fields[SEA])
        fields = fields.assign(outputs | dict(ground.data_vars)).assign_coords(
            lat=np.array(grid.lat, np.float32),
            lon=np.array(grid.lon, np.float32),
            time=_OFFSETS,
            datetime=(("batch", "time"), (time + _OFFSETS)[None]),
        )
        return data_utils.extract_inputs_targets_forcings(
            fields.drop_attrs(), target_lead_times=f"{HOURS}h", **dataclasses.asdict(task)
        )

    @hk.transform
    def network(inputs: xr.Dataset, template: xr.Dataset, forcings: xr.Dataset) -> xr.Dataset:
        predictor = fgn.construct_predictor(theirs)
        return predictor(inputs, targets_template=template, forcings=forcings)[names]

    step, on_device = jax.jit(network.apply), cache(lambda: jax.device_put(weights))

    def advance(particles: np.ndarray, time: np.datetime64, seeds: np.ndarray) -> np.ndarray:
        states = []
        with jax.default_matmul_precision(precision):
            for particle, seed in zip(particles, seeds, strict=True):  # a batch would share a key
                found = step(on_device(), jax.random.key(seed), *arguments(particle, time))
                states.append(layout.stack(found)[0, 0])
        return np.stack(states)

    blank = arguments(np.zeros((2, *layout.shape), np.float32), np.datetime64("2000-01-01"))
    try:
        with _hushed(), jax.default_matmul_precision(precision):  # `advance` finds this trace
            step.trace(weights, jax.random.key(0), *blank)
    except ValueError as error:
        raise InputError(
            f"{weights_file} does not fit the config {config} ({brief(error)}). Set "
            f"model.options.config to the one in the checkpoint's name: {', '.join(DEGREES)}."
        ) from error

    statistics = theirs.predictor_wrappers[0]["kwargs"]
    return Forecaster(
        advance,
        grid,
        names,
        mean=_by_channel(statistics["mean_by_level"], layout),
        stddev=_by_channel(statistics["stddev_by_level"], layout),
        frames=2,
        hours=HOURS,
        levels=layout.levels,
        on_levels=_ALOFT,
        masked=[SEA],
        orography=ground["geopotential_at_surface"].values / GRAVITY,
    )


@contextmanager
def _hushed() -> Iterator[None]:
    """Their code warns of its own config, and would give the root logger a handler to do so."""
    logging.root.addHandler(handler := logging.NullHandler())
    try:
        with warnings.catch_warnings(action="ignore", category=SparseEfficiencyWarning):
            yield
    finally:
        logging.root.removeHandler(handler)


def _file(key: str, name: str) -> Path:
    if not (path := locate(str(name)).expanduser()).exists():
        raise InputError(
            f"model.options.{key}: {path.absolute()} does not exist. Give an absolute path, or run "
            "`hpcda download weathernext2-mini` and use the names in that preset."
        )
    return path


def _their_config(name: str) -> Any:
    """For one sample, on the device at hand."""
    try:
        from weathernext.utils.fiddle_config_io import get_fiddle_config_by_name

        config = get_fiddle_config_by_name(f"weathernext2/configs/{name}")
    except ImportError as error:
        raise InputError(
            f"WeatherNext 2 needs DeepMind's package ({error}). Install it with: {INSTALL}"
        ) from error
    if jax.default_backend() != "tpu":
        transformer = config.predictor_kwargs["noisy_function_kwargs"]["mesh_model_ctor"]
        transformer.keywords["transformer_kwargs"]["attention_type"] = "triblockdiag_mha"
    # The last wrapper adds a dimension of samples, for training.
    return dataclasses.replace(config, predictor_wrappers=config.predictor_wrappers[:-1])


def _read_weights(path: Path) -> dict[str, Any]:
    from weathernext.utils import checkpoint
    from weathernext.weathernext2 import fgn

    try:
        with path.open("rb") as file:  # their reader is np.load, which refuses pickles
            return checkpoint.load(file, fgn.CheckPoint).params
    except (OSError, ValueError, EOFError, AttributeError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{path} is not a whole checkpoint of WeatherNext 2 ({brief(error)}). "
            "Delete it, and download it again."
        ) from error


def _read_ground(path: Path, grid: Grid) -> xr.Dataset:
    layout = Layout(grid, STATIC, (), ())
    with naming("model.options.static"):
        frames = Frames.open(path, grid=grid, needs=STATIC)
        if missing := frames.missing(layout.only([]), layout, times=frames.times[:0]):
            raise InputError(f"{path} lacks {', '.join(missing)}. Name a file with them.")
        return layout.unstack(frames.static(layout))


def _by_channel(table: xr.Dataset, layout: Layout) -> list[float]:
    return [
        float(table[name].sel(level=level) if level else table[name])
        for name, level in layout.channels
    ]

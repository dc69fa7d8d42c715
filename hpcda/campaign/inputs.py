"""The files that a config names, opened and checked against each other."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from hpcda.campaign.config import Config
from hpcda.campaign.observing import Observing
from hpcda.campaign.record import reports_key
from hpcda.data.gridded import Frames
from hpcda.data.times import STEP, minutes, show
from hpcda.data.units import GRAVITY
from hpcda.diffusion import Observations
from hpcda.errors import InputError
from hpcda.locations import locate
from hpcda.models.gencast import Channels, Compute, GenCast, Scaling, Statistics, read_checkpoint
from hpcda.models.gencast.model import check_weights
from hpcda.models.gencast.network import Blueprint
from hpcda.models.gencast.statistics import statistics_files

_FAR = 6  # standard deviations: no real field's global mean is so far from its climate's


class Inputs:
    """A campaign's model, start, reference and observations. Making it reads little."""

    def __init__(self, config: Config) -> None:
        self.config = config
        checkpoint = locate(config.model.checkpoint)
        folder = locate(config.model.statistics) if config.model.statistics else checkpoint.parent
        self._files = {"model.checkpoint": checkpoint} | {
            f"model.statistics ({path.name})": path for path in statistics_files(folder).values()
        }
        with _naming("model.checkpoint"):
            self.checkpoint = read_checkpoint(checkpoint)
        with _naming("model.statistics"):
            statistics = Statistics.read(folder)

        with _naming("initial.path" if config.initial.path else "reference.path"):
            self._initial = Frames.open(locate(config.initial.path or config.reference.path or ""))
            self.start = np.datetime64(config.initial.time or self._initial.times[0] + STEP, "s")
            channels = Channels.of(self.checkpoint.task, statistics, self._initial.grid)
            self.layout, self._static = channels.state, channels.static
            # Precipitation is predicted but never read, so the start can do without it.
            self._read = self.layout.only(self.checkpoint.task.inputs)
            self._initial.require(self._read, self._static, times=self.time(np.arange(-1, 1)))
        self.scaling = Scaling.of(channels, statistics, self._initial.static(self._static))
        self._compute = Compute(config.model.precision, config.model.rematerialise)
        blueprint = Blueprint(self.checkpoint.architecture, *channels.features(), self._compute)
        check_weights(self.checkpoint, blueprint)

        self._reference = self._open_reference()
        self.observing = Observing(config, self.scaling, self._orography(), self.start, self._truth)

    def time(self, cycle: int | np.ndarray) -> np.ndarray:
        """When a cycle's states are valid. The starting frames are cycles -1 and 0."""
        return self.start + STEP * np.asarray(cycle)

    def model(self) -> GenCast:
        """The model, with its graphs. It is differentiable only where networks observe, or with
        files everywhere, until it is focused on a cycle's `support`.
        """
        model = GenCast.build(self.checkpoint, self.scaling, self._compute)
        return model.focus(self.observing.fixed_support())

    def state(self, cycle: int) -> np.ndarray:
        """A starting frame, or the reference at a later cycle."""
        return self.layout.stack(self._source(cycle).read(self._frames(np.array([cycle]))))[0]

    def observations(self, cycle: int) -> Observations | None:
        """What a cycle assimilates if the forecast rejects nothing."""
        sheet = self.observing.sheet(cycle)
        if sheet is None or not len(verdict := sheet.unchecked()):
            return None
        return sheet.offer(verdict).observations

    def observation_counts(self) -> pd.DataFrame:
        """A row per cycle and a column per status, before the check against the forecast."""
        return self.observing.counts()

    def _truth(self, cycle: int) -> np.ndarray:
        return np.where(self._land, np.nan, self.state(cycle))

    def _orography(self) -> np.ndarray | None:
        """The ground's height in m, if the model knows it."""
        ground = self._static.only(["geopotential_at_surface"])
        return self._initial.static(ground)[..., 0] / GRAVITY if ground.variables else None

    @cached_property
    def _land(self) -> np.ndarray:
        """Where every state of the campaign is NaN."""
        return np.isnan(self.state(-1) + self.state(0)) & np.isfinite(self.scaling.fill)

    def reference_frames(self) -> xr.Dataset:
        """What `reference.zarr` holds, lazily."""
        parts = [self._frames(np.arange(-1, 1)).load()]
        if self._reference:
            parts.append(self._frames(np.arange(1, self.config.cycles + 1)).chunk(time=1))
        frames = xr.concat(parts, "time", join="override").astype(np.float32, keep_attrs=False)
        return frames.assign(self._static.unstack(self._initial.static(self._static)).data_vars)

    def examine(self) -> dict[str, str]:
        """Check the values of every frame, and return a SHA-256 for each input."""
        hashes = {}
        for name, path in (self._files | self.observing.network_files()).items():
            with path.open("rb") as file:
                hashes[name] = hashlib.file_digest(file, "sha256").hexdigest()
        for name, mean in zip(
            self._static.variables, self.scaling.static.mean((0, 1)), strict=True
        ):
            if abs(mean) > _FAR:
                raise InputError(
                    f"{name} of {self._initial.source} is far from the model's. Check its units."
                )
        hashes["the static fields"] = _digest(self._initial.static(self._static))
        hashes["the starting time"] = _digest(minutes(self.start))
        for cycle in range(-1, self.config.cycles + 1 if self._reference else 1):
            state = self.state(cycle)
            self._check_values(state, cycle)
            hashes[f"the frame of {show(self.time(cycle))}"] = _digest(state)
        return hashes | {reports_key(n): sha for n, sha in self.observing.survey.digests.items()}

    def _open_reference(self) -> Frames | None:
        if self.config.reference.path is None:
            return None
        with _naming("reference.path"):
            reference = Frames.open(locate(self.config.reference.path))
            if not reference.grid.matches(self.layout.grid):
                raise InputError(
                    f"{reference.source} is not on the grid of {self._initial.source}. "
                    "Use the same grid for both."
                )
            times = self.time(np.arange(1, self.config.cycles + 1))
            if times[0] <= reference.times[-1] < times[-1]:
                raise InputError(
                    f"{reference.source} ends at {show(reference.times[-1])}, before cycle "
                    f"{len(times)}. Set cycles to {np.sum(times <= reference.times[-1])} or fewer, "
                    "or use a longer reference."
                )
            observed = [
                name for network in self.config.observations.synthetic for name in network.variables
            ]
            reference.require(self.layout.only([*self._read.variables, *observed]), times=times)
        return reference

    def _source(self, cycle: int) -> Frames:
        return self._reference if self._reference and cycle > 0 else self._initial

    def _frames(self, cycles: np.ndarray) -> xr.Dataset:
        source = self._source(cycles[0])
        present = self.layout.only(map(str, source.fields.data_vars))
        frames = source.select(present, self.time(cycles))
        for name in set(self.layout.surface) - set(present.surface):
            gap = np.full((len(cycles), *self.layout.grid.shape), np.nan, np.float32)
            frames[name] = ("time", "lat", "lon"), gap
        return frames

    def _check_values(self, state: np.ndarray, cycle: int) -> None:
        where = f"of {self._source(cycle).source} at {show(self.time(cycle))}"
        for index, (name, level) in enumerate(self.layout.channels):
            field = f"{name} at {level} hPa" if level else name
            values = state[..., index][np.isfinite(state[..., index])]
            needed = 1 if np.isfinite(self.scaling.fill[index]) else self.layout.grid.size
            if name in self._read.variables and len(values) < needed:
                raise InputError(f"The {field} {where} has missing values. Fill them.")
            mean, deviation = self.scaling.mean[index], self.scaling.stddev[index]
            if len(values) and abs(values.mean() - mean) > _FAR * deviation:
                raise InputError(
                    f"The {field} {where} averages {values.mean():.4g}, but the model expects "
                    f"{mean:.4g} ± {deviation:.2g}. Check its units."
                )


@contextmanager
def _naming(key: str) -> Iterator[None]:
    """Start an error's message with the config's key."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{key}: {error}") from error


def _digest(values: np.ndarray) -> str:
    return hashlib.sha256(np.where(np.isnan(values), np.nan, values).tobytes()).hexdigest()

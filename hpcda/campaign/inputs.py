"""The files that a config names, opened and checked against each other."""

import hashlib
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from hpcda.campaign.config import Config
from hpcda.campaign.observing import Observing
from hpcda.campaign.opening import naming, open_reference, open_start
from hpcda.campaign.plausibility import check_state, check_static
from hpcda.campaign.record import reports_key
from hpcda.data.gridded import Frames
from hpcda.data.times import STEP, minutes, show
from hpcda.data.units import GRAVITY
from hpcda.diffusion import Observations
from hpcda.locations import locate
from hpcda.models.gencast import Channels, Compute, GenCast, Scaling, Statistics, read_checkpoint
from hpcda.models.gencast.forcings import FORCINGS
from hpcda.models.gencast.model import check_weights
from hpcda.models.gencast.network import Blueprint
from hpcda.models.gencast.statistics import statistics_files


class Inputs:
    """A campaign's model, start, reference and observations. Making it reads little."""

    def __init__(self, config: Config) -> None:
        self.config = config
        checkpoint = locate(config.model.checkpoint)
        folder = locate(config.model.statistics) if config.model.statistics else checkpoint.parent
        self._files = {"model.checkpoint": checkpoint} | {
            f"model.statistics ({path.name})": path for path in statistics_files(folder).values()
        }
        with naming("model.checkpoint"):
            self.checkpoint = read_checkpoint(checkpoint)
        with naming("model.statistics"):
            statistics = Statistics.read(folder)

        task = self.checkpoint.task
        self._initial = open_start(config, [name for name in task.inputs if name not in FORCINGS])
        self.start = np.datetime64(config.initial.time or self._initial.times[0] + STEP, "s")
        with naming("model.statistics"):
            channels = Channels.of(task, statistics, self._initial.grid)
        self.layout, self._static = channels.state, channels.static
        # Precipitation is predicted but never read, so the start can do without it.
        self._read = self.layout.only(task.inputs)
        layouts = self.layout, self._read, self._static
        self._reference = open_reference(config, self._initial, self.start, layouts)
        self._ground = self._initial.static(self._static, self.start)
        self.scaling = Scaling.of(channels, statistics, self._ground)
        self._compute = Compute(config.model.precision, config.model.rematerialise)
        blueprint = Blueprint(self.checkpoint.architecture, *channels.features(), self._compute)
        check_weights(self.checkpoint, blueprint)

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
        channels = self._static.channels_of("geopotential_at_surface")
        return self._ground[..., channels[0]] / GRAVITY if channels else None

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
        return frames.assign(self._static.unstack(self._ground).data_vars)

    def examine(self) -> dict[str, str]:
        """Check the values of every frame, and return a SHA-256 for each input."""
        hashes = {}
        for name, path in (self._files | self.observing.network_files()).items():
            with path.open("rb") as file:
                hashes[name] = hashlib.file_digest(file, "sha256").hexdigest()
        check_static(self.scaling, self._initial.source)
        hashes["the static fields"] = _digest(self._ground)
        hashes["the starting time"] = _digest(minutes(self.start))
        for cycle in range(-1, self.config.cycles + 1 if self._reference else 1):
            state = self.state(cycle)
            where = f"{self._source(cycle).source} at {show(self.time(cycle))}"
            check_state(state, self.scaling, self._read.variables, where)
            hashes[f"the frame of {show(self.time(cycle))}"] = _digest(state)
        return hashes | {reports_key(n): sha for n, sha in self.observing.survey.digests.items()}

    def _source(self, cycle: int) -> Frames:
        return self._reference if self._reference and cycle > 0 else self._initial

    def _frames(self, cycles: np.ndarray) -> xr.Dataset:
        source = self._source(cycles[0])
        timed = [str(name) for name, field in source.fields.items() if "time" in field.dims]
        present = self.layout.only(timed)
        frames = source.select(present, self.time(cycles))
        for name in set(self.layout.surface) - set(present.surface):
            gap = np.full((len(cycles), *self.layout.grid.shape), np.nan, np.float32)
            frames[name] = ("time", "lat", "lon"), gap
        return frames


def _digest(values: np.ndarray) -> str:
    return hashlib.sha256(np.where(np.isnan(values), np.nan, values).tobytes()).hexdigest()

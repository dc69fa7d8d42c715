"""A twin experiment's truth: one free run of the model itself."""

import hashlib
import json
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import jax
import numpy as np
import xarray as xr
from jax import Array

from hpcda.config.tables import MAX_CYCLES, Config
from hpcda.data.gridded.plain import PlainFrames
from hpcda.data.layout import Layout
from hpcda.data.times import minutes, show
from hpcda.diffusion import DPMSolverMultistep, Sampler, noise_levels, sample
from hpcda.diffusion.precision import full_precision
from hpcda.errors import InputError
from hpcda.filtering.keys import Key, Purpose, random_key
from hpcda.models.forecaster import Forecaster
from hpcda.models.plugin import Plugin
from hpcda.models.protocol import Model
from hpcda.store import open_store, paths
from hpcda.store.record import read_record

EARLIEST, LATEST = np.datetime64("2000-01-01T00:00:00"), np.datetime64("2250-01-01T00:00:00")
MAX_BYTES = 2**31  # the truth is held in memory
TRUTH_KEY = "the model or seed that the truth is drawn with"

# Not the campaign's own, so that campaigns with different samplers share a truth.
_SAMPLER = Sampler(noise_levels(64, 80.0, 0.002, 7.0), DPMSolverMultistep(3))


class Twin(PlainFrames):
    """Frames that are drawn when they are first read.

    Chaos makes two machines' rounding into two truths. So the frames that the campaigns in
    `folders` have stored of this truth stand, and the rest follow from them.
    """

    def __init__(
        self, plugin: Plugin | Forecaster, config: Config, folders: Sequence[Path]
    ) -> None:
        if plugin.start is None:
            raise InputError(
                "There is no file, and the model has no `start` to draw a truth from. "
                f"Set reference.path, or give the {type(plugin).__name__} a start."
            )
        self._plugin, self._folders, self._seed = plugin, folders, np.int32(config.truth_seed)
        self._identity = truth_identity(config)
        layout, blank = plugin.layout, np.zeros((1, *plugin.layout.shape), np.float32)
        names = layout.unstack(blank, ["time"]).assign_coords(time=[EARLIEST])
        source = f"the model's own run (at most {MAX_BYTES / 2**30:g} GiB)"
        super().__init__(names, source, layout.grid)
        count = min(
            2 * MAX_CYCLES, MAX_BYTES // blank.nbytes, int((LATEST - EARLIEST) / plugin.step)
        )
        self.times = EARLIEST + plugin.step * np.arange(count)

    def select(self, layout: Layout, times: np.ndarray) -> xr.Dataset:
        states = np.stack([self._state(index) for index in self._indices(times)])
        fields = self._plugin.layout.unstack(states, ["time"]).assign_coords(time=times)
        return fields[list(layout.variables)]

    def _indices(self, times: np.ndarray) -> list[int]:
        return np.searchsorted(self.times, times.astype(self.times.dtype)).tolist()

    def _state(self, wanted: int) -> np.ndarray:
        states, known = self._states, wanted
        while known not in states:
            known -= 1
        for index in range(known + 1, wanted + 1):
            particle = np.stack([self._state(index - 2), states[index - 1]])
            state = self._next(particle, index)
            if (np.isfinite(particle).all(axis=0) & ~np.isfinite(state)).any():
                raise InputError(
                    f"The model's own run turns non-finite at {show(self.times[index])}, step "
                    f"{index - 1}. Check model.options, and try hpcda.check_model."
                )
            states[index] = state
        return states[wanted]

    def _next(self, particle: np.ndarray, index: int) -> np.ndarray:
        if isinstance(self._plugin, Forecaster):
            seeds = Key(self._seed.item(), index).seeds(Purpose.TWIN_TRUTH, 1)
            return self._plugin.next_states([particle], self.times[index], seeds)[0]
        when = self._seed, np.int32(index), minutes(self.times[index])
        return np.asarray(_draw(self._plugin.model, particle, *when))

    @cached_property
    def _states(self) -> dict[int, np.ndarray]:
        key = random_key(self._seed.item(), Purpose.TWIN_TRUTH, 0)
        states = dict(enumerate(self._plugin.starting_particle(key)))
        for folder in self._folders:
            with suppress(InputError):  # none yet, or a damaged one, which the run replaces
                states |= self._stored(folder)
        return states

    def _stored(self, folder: Path) -> dict[int, np.ndarray]:
        record, layout = read_record(folder), self._plugin.layout
        if record["inputs"].get(TRUTH_KEY) != self._identity:
            return {}
        frames = open_store(folder / paths.REFERENCE, dask=False)
        if any(record["settings"]["initial"][key] for key in ("path", "cold_start")):
            frames = frames.isel(time=slice(2, None))  # it did not start from the truth
        stored = PlainFrames(frames, str(folder), self.grid)
        if stored.missing(layout, times=stored.times):
            return {}
        return dict(zip(self._indices(frames.time.values), layout.stack(frames), strict=True))


def truth_identity(config: Config) -> str:
    """A SHA-256 of the settings that a drawn truth depends on, or of there being none."""
    settings = config.is_twin and [config.model.factory, config.model.options, config.truth_seed]
    return hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()


@jax.jit
@full_precision()
def _draw(model: Model, particle: Array, seed: Any, index: Any, time: Any) -> Array:
    key = random_key(seed, Purpose.TWIN_TRUTH, index)
    return model.state(particle, sample(key, _SAMPLER, model.denoiser(particle, time), model.noise))

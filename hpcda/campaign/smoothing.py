"""A campaign's reanalysis: each cycle's members, updated by the observations of later cycles."""

import math
import os
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import xarray as xr

from hpcda.campaign.run.member_files import TOGETHER_BYTES, write_members
from hpcda.config.tables import Config
from hpcda.data.layout import Layout
from hpcda.errors import InputError
from hpcda.filtering.keys import Key
from hpcda.filtering.records import Predictions
from hpcda.filtering.smoothing import MIN_MEMBERS, LaterCycle, smooth, trace, weights_from
from hpcda.parallel import Ensemble, World
from hpcda.progress import Progress
from hpcda.store import EnsembleStore, files, first_cycle, layout_of, lock, open_store, paths
from hpcda.store.predictions import MAX_VALUES, read_predictions
from hpcda.store.progress import completed_cycles
from hpcda.store.record import recorded_config
from hpcda.store.smoothed import prepare_smoothed

MAX_LAG = 100


def smooth_campaign(world: World, folder: Path, lag: int, by_tracing: bool) -> Path:
    """Write the store, or go on with it. Every rank calls it."""
    with world.agreeing():
        cycles = _check(folder, lag, by_tracing)
        config = recorded_config(folder)
        analysis = open_store(folder / paths.ANALYSIS, dask=False)
    layout = layout_of(analysis)
    name = "traced" if by_tracing else "smoothed"
    store = EnsembleStore(folder, name, layout, config.filter.particles)
    with ExitStack() as stack:
        with world.agreeing():
            if world.is_root:
                stack.enter_context(lock(folder))
                prepare_smoothed(store, cycles, lag)
        done = world.on_root(lambda: store.cycles)
        later: dict[int, LaterCycle] = {}
        with Progress(cycles, "cycle", done, visible=world.is_root) as progress:
            for cycle in range(done + 1, cycles + 1):
                ensemble = _load(world, layout, analysis, cycle)
                coming = range(cycle + 1, min(cycle + lag, cycles) + 1)
                if by_tracing:
                    ancestors = analysis.ancestor[cycle : coming.stop - 1].values
                    ensemble, _ = ensemble.resample(trace(np.arange(ensemble.size), ancestors))
                else:
                    arguments = config, folder, layout, analysis, ensemble
                    later = {n: later.get(n) or _later(*arguments, n) for n in coming}
                    method, grid = config.filter.build(), layout.grid
                    ensemble = smooth(method, grid, layout.nonnegative, ensemble, later.values())
                _write(store, cycle, analysis.time.values[cycle - 1], ensemble)
                progress.advance(1)
        world.on_root(lambda: files.remove(folder / paths.RESTART / name))
    return store.path


def _check(folder: Path, lag: int, by_tracing: bool) -> int:
    """How many cycles the campaign has, if it can be smoothed."""
    if not 1 <= lag <= MAX_LAG:
        raise InputError(f"The lag is {lag}. Give a number of cycles from 1 to {MAX_LAG}.")
    cycles = completed_cycles(folder)[0]
    if cycles < 2:
        raise InputError(f"{folder} has {cycles} complete cycles. Smoothing needs 2 or more.")
    config = recorded_config(folder)
    if config.filter.particles < MIN_MEMBERS and not by_tracing:
        raise InputError(f"{folder} has too few particles. Smoothing needs {MIN_MEMBERS} or more.")
    if not os.access(folder, os.W_OK):
        raise InputError(f"Cannot write in {folder}. Smooth a copy of it.")
    if not config.output.keeps_everything:
        raise InputError(
            f"{folder} has not kept every member, variable and cycle, which smoothing needs. "
            "Run the campaign without output.members, output.variables and output.every."
        )
    analysis = open_store(folder / paths.ANALYSIS, dask=False)
    if first_cycle(analysis) > 1:
        raise InputError(
            f"{folder} has dropped its first cycles, and smoothing needs them all. "
            "Run the campaign without catch_up.keep_cycles."
        )
    most = int(analysis.observations_used.max())
    if most * config.filter.particles > MAX_VALUES and not config.filter.build().is_kalman:
        raise InputError(
            f"{folder} has {most:,} observations in a cycle, too many to smooth with "
            f"{config.filter.particles} particles. Keep their product under {MAX_VALUES:,}."
        )
    return cycles


def _later(
    config: Config, folder: Path, layout: Layout, analysis: xr.Dataset, like: Ensemble, cycle: int
) -> LaterCycle:
    row, weights = analysis.isel(time=cycle - 1), None
    if row.observations_used:
        stored = like.world.on_root(lambda: read_predictions(folder, cycle))
        if isinstance(stored, Predictions):
            key = Key(config.seed, cycle)
            stored = weights_from(config.filter.build(), layout.grid, key, like, stored)
        weights = stored
    return LaterCycle(weights, row.ancestor.values)


def _load(world: World, layout: Layout, analysis: xr.Dataset, cycle: int) -> Ensemble:
    fields, size = analysis.isel(time=cycle - 1), analysis.sizes["member"]
    states = layout.stack(fields) if 4 * size * math.prod(layout.shape) <= TOGETHER_BYTES else None

    def member(number: int) -> np.ndarray:
        state = layout.stack(fields.isel(member=number)) if states is None else states[number]
        return state[None]

    return Ensemble.build(world, size, (1, *layout.shape), member)


def _write(store: EnsembleStore, cycle: int, time: np.datetime64, ensemble: Ensemble) -> None:
    world = ensemble.world
    world.on_root(lambda: store.begin(cycle))
    twice = [np.broadcast_to(member, (2, *member.shape[1:])) for _, member in ensemble.items()]
    write_members(store, cycle, ensemble.numbers, twice)
    mean, spread = ensemble.mean_and_spread()
    world.on_root(lambda: store.commit(cycle, time, mean, spread))

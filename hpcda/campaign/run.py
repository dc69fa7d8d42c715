"""The run loop."""

import gc
import time
from collections.abc import Callable
from contextlib import ExitStack, nullcontext
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from hpcda.campaign.allocation import explaining_allocation
from hpcda.campaign.compilation import compilation_cache
from hpcda.campaign.config import Config
from hpcda.campaign.diagnostics import FILTER_DIAGNOSTICS, FREE_DIAGNOSTICS
from hpcda.campaign.feedback import FOLDER as FEEDBACK_FOLDER
from hpcda.campaign.filter_table import Method
from hpcda.campaign.inputs import Inputs
from hpcda.campaign.jobs import JOB_FILE, own_job
from hpcda.campaign.programs import Programs
from hpcda.campaign.record import keep_record
from hpcda.campaign.requeue import Requeuer
from hpcda.campaign.signals import Stopped, StopRequest
from hpcda.campaign.store import EnsembleStore, Keep, lock, write_atomically, write_reference
from hpcda.campaign.store.files import make_folder, remove_drafts, writing
from hpcda.campaign.track import Plan, Track
from hpcda.data.times import show
from hpcda.parallel import World
from hpcda.progress import Progress

LOG_FILE = "run.log"

ProgramsOf = Callable[[World, Inputs], Programs]


def make_programs(world: World, inputs: Inputs) -> Programs:
    return Programs(world, inputs.model(), inputs.config)


def run_campaign(
    world: World,
    config: Config,
    folder: Path,
    request: StopRequest,
    finish: Callable[[], None],
    programs: ProgramsOf = make_programs,
) -> None:
    """Complete every cycle that `folder` lacks. Rank 0 then calls `finish`, under the lock.

    If any rank gets the `request`, all raise Stopped after the batch in hand, and a job requeues.
    """
    requeuer = Requeuer(request, config.slurm.max_requeues)
    try:
        with requeuer if world.is_root else nullcontext():
            _run_locked(world, config, folder, request, finish, programs)
    except Stopped as stop:
        # The lock is free by now, so the next run need not wait for it.
        raise Stopped(f"{stop} {world.on_root(requeuer.requeue)}") from None
    gc.collect()  # lazy readers hold their files until then, and a notebook may want to rewrite one


def record_job(folder: Path, job_id: str) -> None:
    """Note the Slurm job that works on the folder."""
    make_folder((folder / JOB_FILE).parent)
    remove_drafts(folder / JOB_FILE)
    write_atomically(folder / JOB_FILE, f"{job_id}\n")


def _run_locked(
    world: World,
    config: Config,
    folder: Path,
    request: StopRequest,
    finish: Callable[[], None],
    programs: ProgramsOf,
) -> None:
    with explaining_allocation(config.model), ExitStack() as stack:
        share_programs = stack.enter_context(compilation_cache())
        with world.agreeing():
            inputs = Inputs(config, folder)
            stores = ensemble_stores(inputs, folder)
            if world.is_root:
                hashes = inputs.examine()
                check_lock = stack.enter_context(lock(folder))
                _prepare(inputs, folder, stores, hashes)

        def housekeeping() -> None:
            if world.is_root:
                check_lock()
                share_programs()
            _stop_if_asked(world, request, folder)

        done = world.on_root(lambda: [store.cycles for store in stores])
        if min(done) < config.cycles:
            if world.is_root:
                _announce(world, inputs, folder, min(done))
            _stop_if_asked(world, request, folder)
            _run_cycles(world, inputs, programs(world, inputs), stores, done, housekeeping)
        world.on_root(finish)


def ensemble_stores(inputs: Inputs, folder: Path) -> list[EnsembleStore]:
    """The filter's store, then the free ensemble's if there is one. Nothing is written."""
    config = inputs.config
    keep = Keep(config.output.members, config.output.variables, config.output.every)
    ensembles = [
        ("analysis", config.filter.particles, FILTER_DIAGNOSTICS),
        ("free", config.free_members, FREE_DIAGNOSTICS),
    ]
    return [
        EnsembleStore(folder, name, inputs.layout, members, keep, diagnostics)
        for name, members, diagnostics in ensembles
        if members
    ]


def _prepare(
    inputs: Inputs, folder: Path, stores: list[EnsembleStore], hashes: dict[str, str]
) -> None:
    keep_record(folder, inputs.config, hashes, done=max(store.cycles for store in stores))
    if job_id := own_job():
        record_job(folder, job_id)
    write_reference(folder, inputs.reference_frames())
    remove_drafts(folder / FEEDBACK_FOLDER)
    for store in stores:
        store.create()


def _run_cycles(
    world: World,
    inputs: Inputs,
    programs: Programs,
    stores: list[EnsembleStore],
    done: list[int],
    housekeeping: Callable[[], None],
) -> None:
    config, folder = inputs.config, stores[0].path.parent
    sizes = np.array([store.members for store in stores])
    total, sampled = config.cycles * int(sizes.sum()), int(sizes @ done)
    with Progress(total, "particle", sampled, visible=world.is_root) as progress:

        def after_batch(saved: int) -> None:
            housekeeping()
            progress.advance(int(world.sum(saved)))

        tracks = [
            Track(world, inputs, programs, store, store is stores[0], after_batch)
            for store in stores
        ]
        for cycle in range(min(done) + 1, config.cycles + 1):
            start = time.perf_counter()
            records = [track.advance() for track in tracks if track.cycles < cycle]
            if world.is_root:
                notes = "".join(_describe(record, config.filter.kind) for record in records)
                brief = f"cycle {cycle}/{config.cycles}{notes}"
                line = f"{brief}  {show(inputs.time(cycle))}  {time.perf_counter() - start:.1f} s"
                progress.report(line, brief)
                _log(folder, line)


def _stop_if_asked(world: World, request: StopRequest, folder: Path) -> None:
    if world.any(request.name() is not None):
        name = next(filter(None, world.allgather(request.name())))
        line = f"Stopped by {name}. Every finished particle is saved."
        world.on_root(lambda: _log(folder, line))
        raise Stopped(line)


def _announce(world: World, inputs: Inputs, folder: Path, done: int) -> None:
    config, devices = inputs.config, world.mesh.devices
    kinds = [network.kind for network in config.observations.synthetic]
    lines = [
        f"{'Going on after cycle ' + str(done) if done else 'Starting'} in {folder}: "
        f"{config.cycles} cycles, {config.filter.particles} particles, {config.filter.method}, "
        f"{world.size} rank(s), {len(devices)} {devices[0].platform.upper()} device(s)"
    ]
    if config.observations.files:
        lines.append(inputs.observing.describe())
    if config.filter.kind.update == "kalman" and "function" in kinds:
        lines.append("A function's observations have no position: they are not localised")
    if inputs.subject.license:
        lines.append(f"The weights' licence: {inputs.subject.license.strip()}")
    for line in lines:
        print(line, flush=True)
        _log(folder, line)


def _describe(record: Plan, method: Method) -> str:
    text = ""
    if "alpha" in record and method.update == "resample":
        text = f"  alpha {record['alpha']:.2g}  N_eff {record['n_eff']:.1f}"
    if "inflation" in record and method.update == "kalman":
        text = f"  inflation {record['inflation']:.2f}"
    if record.get("observations_used") == 0:
        text += "  no observation used"
    if replaced := record["replaced"].sum():
        text += f"  {replaced} non-finite replaced"
    return text


def _log(folder: Path, line: str) -> None:
    path = folder / LOG_FILE
    with writing(path), path.open("a", encoding="utf-8") as log:
        log.write(f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ}  {line}\n")

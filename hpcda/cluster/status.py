"""How far a campaign has come. This takes no lock, reads no field and does not import JAX."""

import time
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path

import numpy as np
import xarray as xr

from hpcda.cluster.jobs import Job, find_job, recorded_job
from hpcda.errors import RunError
from hpcda.store import first_cycle, open_store, paths
from hpcda.store.locking import SILENCE_SECONDS
from hpcda.store.progress import completed_cycles, read_outline

RECENT_CYCLES = 5


@dataclass(frozen=True)
class CampaignStatus:
    """A campaign at one moment. Printing it gives a table.

    `state` is finished, running, queued or stopped. `n_eff` has a value per cycle, if the filter
    has weights. `seconds_left` is the work that remains, at the pace of the last cycles.
    """

    state: str
    cycles_done: int
    cycles: int
    particles: int
    n_eff: tuple[float, ...]
    seconds_left: float | None
    job: Job | None
    job_note: str | None

    def __str__(self) -> str:
        rows = {"State": self.state, "Cycles": f"{self.cycles_done} of {self.cycles}"}
        if self.n_eff:
            low, high = min(self.n_eff), max(self.n_eff)
            rows["N_eff"] = f"{self.n_eff[-1]:.1f} of {self.particles} ({low:.1f} to {high:.1f})"
        if self.seconds_left:
            rows["Time left"] = f"about {timedelta(seconds=round(self.seconds_left))} of running"
        return status_table(rows, self.job, self.job_note)


def read_status(folder: Path) -> CampaignStatus:
    """The status of the campaign in `folder`, with Slurm's word on its job if there is one."""
    cycles, table, places = read_outline(folder)
    weighs = table.build().resamples
    done = min(completed_cycles(folder))
    stores = [open_store(path, dask=False) for path in places if done]
    n_eff = tuple(stores[0].n_eff.values.tolist()) if done and weighs else ()
    left = sum(_seconds_left(store, cycles) for store in stores) if done else None
    job, note = ask_slurm(folder)
    state = folder_state(folder, done >= cycles, job)
    return CampaignStatus(state, done, cycles, table.particles, n_eff, left, job, note)


def folder_state(folder: Path, finished: bool, job: Job | None) -> str:
    if finished:
        return "finished"
    if job and job.claims_folder:
        return "running" if job.state in ("RUNNING", "COMPLETING") else "queued"
    return "running" if _is_held(folder) else "stopped"


def _seconds_left(store: xr.Dataset, cycles: int) -> float:
    phases = [store[name].values for name in store.data_vars if str(name).endswith("_seconds")]
    # The median ignores a cycle that compiled, or that a restart found nearly done.
    pace = np.median(np.sum(phases, axis=0)[-RECENT_CYCLES:])
    return float(pace) * max(cycles - (first_cycle(store) - 1 + store.sizes["time"]), 0)


def ask_slurm(folder: Path) -> tuple[Job | None, str | None]:
    """The folder's job, or else why Slurm does not show it."""
    if (job_id := recorded_job(folder)) is None:
        return None, None
    try:
        job = find_job(job_id)
    except RunError as error:
        return None, f"{job_id}, state unknown ({error})"
    return job, None if job else f"{job_id}, no longer in the queue (see `sacct -j {job_id}`)"


def _is_held(folder: Path) -> bool:
    try:
        return time.time() - (folder / paths.HOLDER).stat().st_mtime < SILENCE_SECONDS
    except OSError:
        return False


def status_table(rows: dict[str, str], job: Job | None, note: str | None) -> str:
    if text := _describe(job) if job else note:
        rows = rows | {"Slurm job": text}
    return "\n".join(f"{name:<11}{value}" for name, value in rows.items())


def _describe(job: Job) -> str:
    text = f"{job.id} {job.state}" + (f" ({job.reason})" if job.reason else "")
    if job.state == "RUNNING" and job.seconds_left is not None:
        text += f", {timedelta(seconds=job.seconds_left)} to its limit"
    return text + (f", requeued {job.requeues} time(s)" if job.requeues else "")

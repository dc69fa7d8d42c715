"""What Slurm says of a job, and which job a campaign's folder belongs to."""

import os
import re
import subprocess
import time
from dataclasses import dataclass
from pathlib import Path

from hpcda.errors import RunError
from hpcda.store import paths
from hpcda.store.files import make_folder, remove_drafts, write_atomically

COMMAND_SECONDS = 20

_FIELDS = "State:32,TimeLeft:32,EndTime:32,BatchFlag:8,Requeue:8,RestartCnt:8,Reason:200"
_ENDED = (
    *("BOOT_FAIL", "CANCELLED", "COMPLETED", "DEADLINE", "FAILED"),
    *("NODE_FAIL", "OUT_OF_MEMORY", "PREEMPTED", "TIMEOUT"),
)


@dataclass(frozen=True)
class Job:
    """A job in Slurm's queue. `seconds_left` is None if it has no time limit."""

    id: str
    state: str
    reason: str | None
    seconds_left: int | None
    requeues: int
    may_requeue: bool
    interactive: bool

    @property
    def ended(self) -> bool:
        return self.state in _ENDED

    @property
    def claims_folder(self) -> bool:
        """An interactive job outlives the runs in it, so only the lock can tell of those."""
        return not (self.ended or self.interactive)


def find_job(job_id: str) -> Job | None:
    """The job, or None once Slurm has forgotten it. Raises RunError if Slurm does not answer.

    Of a whole array, it is a task that runs, or else one that waits, or else one that failed.
    """
    try:
        lines = call("squeue", "--noheader", "--states=all", f"--jobs={job_id}", "-O", _FIELDS)
    except RunError as error:
        if "Invalid job id" in str(error):
            return None
        raise
    tasks = [_parse(job_id, line) for line in lines.splitlines()]
    order = [(task.ended, task.state != "RUNNING", task.state == "COMPLETED") for task in tasks]
    return tasks[order.index(min(order))] if tasks else None


def _parse(job_id: str, line: str) -> Job:
    state, left, end, batch, requeue, restarts, reason = line.strip().split(maxsplit=6)
    seconds = _seconds(left)
    if state == "RUNNING" and end.isdecimal():
        # Preemption with a grace time moves the end, but TimeLeft still counts to the limit.
        to_end = max(int(end) - int(time.time()), 0)
        seconds = to_end if seconds is None else min(seconds, to_end)
    why = None if reason == "None" else reason
    may_requeue = "0" not in (batch, requeue)
    return Job(job_id, state, why, seconds, int(restarts), may_requeue, batch == "0")


def call(*command: str, with_stderr: bool = False) -> str:
    """The output of one of Slurm's commands."""
    filters = ("SQUEUE_", "SINFO_")  # a user's defaults would hide jobs and nodes
    env = {name: value for name, value in os.environ.items() if not name.startswith(filters)}
    env["SLURM_TIME_FORMAT"] = "%s"
    try:
        result = subprocess.run(
            command, env=env, capture_output=True, text=True, timeout=COMMAND_SECONDS
        )
    except OSError as error:
        raise RunError(f"cannot run {command[0]}: {error.strerror}") from error
    except subprocess.TimeoutExpired as error:
        raise RunError(f"{command[0]} gave no answer in {COMMAND_SECONDS} s") from error
    if result.returncode:
        raise RunError(f"{command[0]} failed: {' '.join(result.stderr.split())}")
    return (result.stdout + result.stderr * with_stderr).strip()


def own_job() -> str | None:
    """The job that this process is in. In an array, the plain number can mean all its jobs."""
    if "SLURM_ARRAY_TASK_ID" in os.environ:
        return f"{os.environ['SLURM_ARRAY_JOB_ID']}_{os.environ['SLURM_ARRAY_TASK_ID']}"
    return os.environ.get("SLURM_JOB_ID")


def record_job(folder: Path, job_id: str) -> None:
    """Note the Slurm job that works on the folder."""
    make_folder((folder / paths.JOB).parent)
    remove_drafts(folder / paths.JOB)
    write_atomically(folder / paths.JOB, f"{job_id}\n")


def recorded_job(folder: Path) -> str | None:
    """The number of the last job that was submitted for this folder, or that ran in it."""
    try:
        text = (folder / paths.JOB).read_bytes().strip()
    except OSError:
        return None
    return text.decode() if re.fullmatch(rb"\d+(_\d+)?", text) else None


def _seconds(duration: str) -> int | None:
    """From `[[days-]hours:]minutes:seconds`. A job that is past its limit shows INVALID."""
    if not re.fullmatch(r"[\d:-]+", duration):
        return 0 if duration == "INVALID" else None
    parts = reversed(re.findall(r"\d+", duration))
    return sum(int(part) * unit for part, unit in zip(parts, (1, 60, 3600, 86400), strict=False))

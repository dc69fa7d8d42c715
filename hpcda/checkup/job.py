"""The checks as a Slurm job, which is started as a campaign's would be."""

import math
import os
import re
import sys
import time
from contextlib import suppress
from pathlib import Path

from hpcda.checkup.environment import conceal, last_words
from hpcda.checkup.findings import CHECKS, FIRST_LINE, LAST_LINE, Checkup, Outcome, show
from hpcda.checkup.scratch import scratch_in
from hpcda.cluster.jobs import call, find_job
from hpcda.cluster.resources import Shape
from hpcda.cluster.scripts import campaign_job, check_submittable, srun_command
from hpcda.cluster.signals import Stopped, StopRequest
from hpcda.config.slurm import SlurmTable
from hpcda.errors import RunError
from hpcda.store import files, paths

MINUTES, WARNING_SECONDS = 20, 30
DEVICE_BYTES = 8 * 2**30  # on the host, for the official weights, the compiler and CUDA
LONGEST_NAP = 15  # seconds between two questions to Slurm


def submit_checks(slurm: SlurmTable, out: Path, request: StopRequest) -> Checkup:
    """Queue the checks, wait for them, and print their block. An interruption cancels the job."""
    out = out.absolute()
    check_submittable(out, dry_run=False)
    brief = {"minutes": min(slurm.minutes, MINUTES), "warning_seconds": WARNING_SECONDS}
    slurm = slurm.model_copy(update=brief | {"name": f"{slurm.name}-doctor"})
    command = srun_command(slurm, "doctor", "--out", out)
    shape = Shape.of(slurm)
    rank_bytes = DEVICE_BYTES * math.ceil(shape.devices / shape.ranks)
    with scratch_in(out) as scratch:
        files.make_folder(scratch / paths.SLURM)
        job = campaign_job(slurm, scratch, command, rank_bytes).queue(
            "Correct the [slurm] table, or give it with --set. Nothing was submitted."
        )
        print(f"Waiting for job {job}. Its log is in {scratch / paths.SLURM}.", file=sys.stderr)
        try:
            state = _wait(job, request)
        except BaseException:
            with suppress(RunError):
                call("scancel", job)
            raise
        logs = sorted((scratch / paths.SLURM).glob("*.out"))
        log = "".join(path.read_text("utf-8", "replace") for path in logs)
    checkup = Checkup(block_of(log, slurm, f"Job {job} ended as {state}"))
    print(checkup.text)
    return checkup


def block_of(log: str, slurm: SlurmTable, ending: str) -> str:
    """The job's last block, without what `slurm.setup` printed; or why there is no whole one."""
    assigned = re.findall(r"""(\w+)=(?:"([^"]*)"|'([^']*)'|([^\s;]*))""", "\n".join(slurm.setup))
    environment = {**os.environ, **{name: "".join(value) for name, *value in assigned}}
    _, began, rest = log.rpartition(FIRST_LINE)
    body, ended, _ = rest.partition(LAST_LINE)
    if began and ended:
        return began + _conceal_lines(body, environment) + ended
    if began:
        detail = f"{ending}, before the checks did."
        fix = "If it ran out of time or memory, set --time or --mem in slurm.options."
    elif log.strip():
        detail = f"{ending}, and the checks never began.\n{last_words(log, environment, 6)}"
        fix = "Correct slurm.setup, and see that the compute nodes have this Python."
    else:
        detail = f"{ending}, and left no log."
        fix = "Give --out a folder that the compute nodes share, and set no --output option."
    done = _conceal_lines(body, environment).rstrip() if began else ""
    return f"{FIRST_LINE}{done}\n{show('job', Outcome('FAIL', detail, fix))}\n{LAST_LINE}"


def _conceal_lines(text: str, environment: dict[str, str]) -> str:
    """A check's name stays, even if it is some variable's value."""
    parts = re.split(rf"^((?:ok  |warn|FAIL|skip) (?:{'|'.join(CHECKS)}) )", text, flags=re.M)
    parts[::2] = [conceal(part, environment) for part in parts[::2]]
    return "".join(parts)


def _wait(job_id: str, request: StopRequest) -> str:
    start, next_question, shown = time.monotonic(), 0.0, None
    while not (signal := request.name()):
        time.sleep(0.2)
        if (waited := time.monotonic() - start) < next_question:
            continue
        next_question = waited + min(1 + waited / 20, LONGEST_NAP)
        with suppress(RunError):  # a busy controller may answer the next time
            job = find_job(job_id)
            if job is None or job.ended:
                return job.state if job else "unknown to Slurm"
            if (state := f"{job.state} ({job.reason})" if job.reason else job.state) != shown:
                print(f"Job {job_id} is {(shown := state)}.", file=sys.stderr, flush=True)
    raise Stopped(f"Stopped by {signal}. Job {job_id} is cancelled.")

"""A campaign and its report as two Slurm jobs."""

import io
import os
import shlex
import shutil
import sys
from collections.abc import Iterable
from contextlib import redirect_stderr
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hpcda.campaign.config import Config
from hpcda.campaign.inputs import Inputs
from hpcda.campaign.jobs import SLURM_FOLDER, find_job, recorded_job
from hpcda.campaign.record import CONFIG_FILE, RECORD_FILE, check_record, keep_record
from hpcda.campaign.run import ensemble_stores, record_job
from hpcda.campaign.slurm_table import SlurmTable
from hpcda.campaign.store import lock
from hpcda.campaign.store.files import make_folder
from hpcda.errors import HpcdaError, InputError, RunError

# Or importing submitit would close every logging handler of the caller.
os.environ.setdefault("SUBMITIT_LOG_LEVEL", "NOCONFIG")
import submitit
from submitit.core.utils import FailedJobError, FailedSubmissionError

REPORT_MINUTES = 240


@dataclass(frozen=True)
class Submission:
    """The campaign's folder and batch script and, unless it was a dry run, its jobs' numbers."""

    folder: Path
    script: str
    job: str | None = None
    report_job: str | None = None


def submit_campaign(config: Config, folder: Path, dry_run: bool) -> Submission:
    """Check all that a run would, freeze the config in `folder`, and queue the jobs."""
    folder = folder.absolute()
    check_submittable(folder, dry_run)
    inputs = Inputs(config, folder)
    hashes = inputs.examine()
    stores = ensemble_stores(inputs, folder)
    command = run_command(config.slurm, shlex.quote(str(folder)))
    campaign = campaign_job(config.slurm, folder, command)
    if dry_run:
        check_record(folder, config, hashes, max(store.cycles for store in stores))
        return Submission(folder, campaign.script)

    refuse_second_job(folder)
    with lock(folder):
        new = [path for name in (RECORD_FILE, CONFIG_FILE) if not (path := folder / name).exists()]
        keep_record(folder, config, hashes, max(store.cycles for store in stores))
        make_folder(folder / SLURM_FOLDER)
        try:
            job = campaign.queue("Correct the [slurm] table. Nothing was submitted.")
        except HpcdaError:
            for path in new:  # or the folder would refuse a corrected config
                path.unlink()
            raise
        record_job(folder, job)
    report = report_job(config.slurm, folder, f"afterok:{job}", brief=not config.output.report)
    report_id = report.queue(
        f"The campaign is queued as job {job}, but its report is not. Run `hpcda report` "
        "afterwards, and set slurm.report_options to suit a CPU job next time."
    )
    return Submission(folder, campaign.script, job, report_id)


def check_submittable(folder: Path, dry_run: bool) -> None:
    if not str(folder).isprintable() or set(str(folder)) & set("%\\"):
        raise InputError(
            f"Slurm would misread {str(folder)!r} in the name of its log. "
            "Choose an --out with no %, backslash or line break."
        )
    if not dry_run and not shutil.which("sbatch"):
        raise InputError("There is no sbatch here. Submit from a login node, or add --dry-run.")


class CommandJob(submitit.SlurmExecutor):
    """A shell command as a job.

    submitit's usual job is a pickled function, under signal handlers that ignore SIGTERM and
    requeue without waiting for other ranks. This runs the same `hpcda run` as any sbatch script.
    """

    def __init__(self, folder: Path, slurm: SlurmTable, command: str, **parameters: Any) -> None:
        super().__init__(folder / SLURM_FOLDER)
        self._command, tasks = command, parameters.pop("tasks", None)
        self.update_parameters(
            account=slurm.account,
            partition=slurm.partition,
            setup=list(slurm.setup) or None,
            wckey=None,
            stderr_to_stdout=True,
            use_srun=False,
            **parameters,
        )
        if tasks:  # of an array, which submitit offers only for pickled functions
            self.parameters |= {"map_count": tasks, "array_parallelism": tasks}

    @classmethod
    def affinity(cls) -> int:
        return 1  # a dry run needs no Slurm

    @property
    def script(self) -> str:
        return self._make_submission_file_text(self._command, uid="")

    def queue(self, advice: str) -> str:
        """Submit the script, and return the job's number."""
        try:
            with redirect_stderr(io.StringIO()):  # submitit prints the error that it raises
                return self._submit_command(self._command).job_id
        except (FailedJobError, FailedSubmissionError) as error:
            raise InputError(f"Slurm refused a job:\n{error}\n{advice}") from error
        except OSError as error:
            raise RunError(f"Cannot write in {self.folder}: {error.strerror}. {advice}") from error


def run_command(slurm: SlurmTable, place: str) -> str:
    """The line that runs a frozen campaign on a job's ranks. `place` is its folder, as shell."""
    # srun does not inherit --cpus-per-task in every version of Slurm.
    cpus = _parameters(slurm.options).get("cpus_per_task", slurm.cpus_per_task)
    srun = ["srun", f"--mpi={slurm.mpi}", f"--cpus-per-task={cpus}", "--kill-on-bad-exit=1"]
    run = shlex.join([*srun, *_hpcda("run", "--no-report")])
    return f"{run} {place}/{CONFIG_FILE} --out {place}"


def campaign_job(slurm: SlurmTable, folder: Path, command: str, **more: Any) -> CommandJob:
    return CommandJob(
        folder,
        slurm,
        command,
        job_name=slurm.name,
        nodes=slurm.nodes,
        ntasks_per_node=slurm.tasks_per_node or slurm.gpus_per_node or 1,
        gpus_per_node=slurm.gpus_per_node or None,
        cpus_per_task=slurm.cpus_per_task,
        time=slurm.minutes,
        signal_delay_s=slurm.warning_seconds,
        additional_parameters=_parameters(["--requeue", *slurm.options]),
        **more,
    )


def report_job(
    slurm: SlurmTable, folder: Path, dependency: str | None, brief: bool = False
) -> CommandJob:
    options = ["--kill-on-invalid-dep=yes", *slurm.report_options]
    return CommandJob(
        folder,
        slurm,
        shlex.join(_hpcda("report", *["--brief"] * brief, folder)),
        job_name=f"{slurm.name}-report",
        cpus_per_task=slurm.cpus_per_task,
        time=min(REPORT_MINUTES, slurm.minutes),
        dependency=dependency,
        additional_parameters=_parameters(options),
    )


def _hpcda(*arguments: str | Path) -> list[str]:
    # With -P, a folder named hpcda in the working directory is not taken for the package.
    return [sys.executable, "-P", "-m", "hpcda", *map(str, arguments)]


def _parameters(options: Iterable[str]) -> dict[str, str | bool]:
    """Long options under submitit's names, so that they replace its own."""
    pairs = (option.removeprefix("--").partition("=") for option in options)
    return {name.replace("-", "_"): value or True for name, _, value in pairs}


def refuse_second_job(folder: Path) -> None:
    job_id = recorded_job(folder)
    try:
        job = find_job(job_id) if job_id else None
    except RunError as error:
        raise RunError(f"Cannot tell if job {job_id} is over ({error}). Try again.") from error
    if job and job.claims_folder:
        raise InputError(
            f"{folder} already has job {job.id}, which is {job.state}. Wait for it, end it with "
            f"`scancel {job.id}`, or choose another folder with --out."
        )

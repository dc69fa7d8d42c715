"""A campaign and its report as two Slurm jobs."""

import shlex
from dataclasses import dataclass
from pathlib import Path

from hpcda.campaign.estimate.job_needs import check_jobs, rank_bytes, report_bytes
from hpcda.campaign.inputs import Inputs
from hpcda.cluster.jobs import record_job
from hpcda.cluster.scripts import (
    campaign_job,
    check_submittable,
    refuse_second_job,
    report_job,
    run_command,
)
from hpcda.config.tables import Config
from hpcda.errors import HpcdaError
from hpcda.parallel.gpus import start_jax
from hpcda.store import lock, paths
from hpcda.store.files import make_folder
from hpcda.store.record import as_begun, check_record, keep_record, refuse_to_outrun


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
    if not dry_run:
        refuse_second_job(folder)
    refuse_to_outrun(folder, config)
    start_jax()
    inputs = Inputs(as_begun(folder, config), folder)
    config = inputs.config
    check_jobs(inputs)
    command = run_command(config.slurm, shlex.quote(str(folder)))
    hashes = inputs.examine()
    stores = inputs.stores(folder)
    campaign = campaign_job(config.slurm, folder, command, rank_bytes(inputs))
    if dry_run:
        check_record(folder, config, hashes, max(store.cycles for store in stores))
        return Submission(folder, campaign.script)

    refuse_second_job(folder)  # again, since the checks may have taken long
    with lock(folder):
        new = [
            path for name in (paths.RECORD, paths.CONFIG) if not (path := folder / name).exists()
        ]
        keep_record(folder, config, hashes, max(store.cycles for store in stores))
        make_folder(folder / paths.SLURM)
        try:
            job = campaign.queue("Correct the [slurm] table. Nothing was submitted.")
        except HpcdaError:
            for path in new:  # or the folder would refuse a corrected config
                path.unlink()
            raise
        record_job(folder, job)
    brief = not config.output.report
    report = report_job(config.slurm, folder, f"afterok:{job}", report_bytes(inputs), brief)
    report_id = report.queue(
        f"The campaign is queued as job {job}, but its report is not. Run `hpcda report` "
        "afterwards, and set slurm.report_options to suit a CPU job next time."
    )
    return Submission(folder, campaign.script, job, report_id)

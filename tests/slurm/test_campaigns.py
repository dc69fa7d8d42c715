"""Both ways in run a campaign across the two hosts of a real Slurm, through a requeue."""

import os
import re
import shutil
import sys
from pathlib import Path

import hpcda
from fixtures.launch import open_mpi
from fixtures.tiny import assert_same_campaign
from tests.slurm.cluster import SCRIPTS, text_of

SHORT = {"cycles": 4, "filter.method": "hybrid", "filter.particles": 4, "free.members": 2}
SHORT["sampler.guidance"] = "mmps"  # the spectral solve magnifies rounding, which layouts change
SETTINGS = [f"--set={key}={value}" for key, value in SHORT.items()]
AWKWARD = """Ann's "best" run; $HOME #1"""
NO_ESTIMATE = "--set=slurm.request_memory=false"  # for CPUs, it takes a compilation
HPCDA = (sys.executable, "-m", "hpcda")
# Node 2's link is cut as it writes its first particle of cycle 2. Process 1 holds the switch.
CUTTING_HPCDA = f"""#!{sys.executable}
import os, sys
from hpcda.cli import main
from hpcda.cluster import links
from hpcda.store import EnsembleStore

def write_and_cut(store, cycle, *more, write=EnsembleStore.write):
    if cycle == 2:
        EnsembleStore.write = write
        os.system("nsenter --target=1 --net ip link set node2 down")
    return write(store, cycle, *more)

links.SILENCE_SECONDS = 3
if os.environ["SLURMD_NODENAME"] == "node2" and "SLURM_RESTART_COUNT" not in os.environ:
    EnsembleStore.write = write_and_cut
sys.exit(main())
"""


def test_the_sbatch_script_outlives_a_cut_link_with_mpich(
    cluster, tiny_config, tiny_campaign, tmp_path
):
    folder = tmp_path / AWKWARD
    (tmp_path / "hpcda").write_text(CUTTING_HPCDA)
    (tmp_path / "hpcda").chmod(0o755)
    env = {"PATH": f"{tmp_path}:{Path(sys.executable).parent}:{os.environ['PATH']}:/usr/sbin"}
    script = ["--nodes=2", "--ntasks-per-node=1", SCRIPTS / "campaign.sbatch"]
    job = cluster.sbatch(*script, tiny_config, "--out", folder, env=env)
    try:
        cluster.wait(job, lambda: cluster.show(job, "Restarts") == "1")
    finally:
        cluster.run("ip", "link", "set", "node2", "up")

    cluster.hurry(job)
    assert cluster.end_of(job) == ("COMPLETED", 1), cluster.log(job)
    story = r"2 rank.*no answer from node2.*Going on after cycle 1"
    assert re.search(story, cluster.log(job), re.DOTALL), cluster.log(job)
    assert_same_campaign(folder, tiny_campaign)


def test_submit_is_requeued_with_open_mpi_and_then_reports(cluster, tiny_config, tmp_path):
    uninterrupted = hpcda.run(tiny_config, tmp_path / "uninterrupted", SHORT)
    shutil.copytree(tiny_config.parent, tmp_path, dirs_exist_ok=True)
    folder, config = tmp_path / AWKWARD, shutil.copy(tiny_config, tmp_path / "my tiny.toml")
    slurm = ["--set=output.report=true", "--set=slurm.nodes=2", f"--set=slurm.name={AWKWARD}"]
    slurm.append(f'--set=slurm.setup=["export MPI4PY_LIBMPI={open_mpi()}"]')
    submit = [*HPCDA, "submit", config.name, "--out", AWKWARD, *SETTINGS, *slurm, NO_ESTIMATE]
    job, report = re.findall(r"job (\d+)", cluster.run(*submit, cwd=tmp_path).stdout)
    config.write_text("The job has its own copy.")
    log = folder / "slurm" / f"{job}_0_log.out"
    cluster.wait(job, lambda: "Starting" in text_of(log), log)
    cluster.run("scancel", "--signal=USR2", job)

    cluster.wait(job, lambda: cluster.show(job, "Restarts") == "1", log)
    status = cluster.run(*HPCDA, "status", folder).stdout
    assert re.search(rf"Slurm job +{job} [A-Z]+.*requeued 1 time", status)
    assert cluster.show(report, "JobState") == "PENDING"
    cluster.hurry(job, log)
    assert cluster.end_of(job, log) == ("COMPLETED", 1), text_of(log)
    assert "2 rank(s)" in text_of(log)
    assert "--mpi=pmix " in cluster.run("scontrol", "write", "batch_script", job, "-").stdout
    assert_same_campaign(folder, uninterrupted)
    assert cluster.end_of(report) == ("COMPLETED", 0)
    assert "after 4 cycles" in text_of(folder / "slurm" / f"{report}_0_log.out")
    assert cluster.run("squeue", "-h", "-t", "all", "-j", job, "-o", "%j").stdout == AWKWARD + "\n"


def test_a_refused_job_can_be_corrected_and_a_second_one_is_refused(cluster, tiny_config, tmp_path):
    submit = [*HPCDA, "submit", tiny_config, "--out", tmp_path, '--set=slurm.options=["--hold"]']
    refused = cluster.run(
        *submit, "--set=slurm.partition=absent", "--set=seed=9", NO_ESTIMATE, check=False
    )
    assert refused.returncode == 2
    assert refused.stderr.count("invalid partition") == 1

    # A login node cannot honour this, and the job must still get it.
    queued = cluster.run(*submit, env={"JAX_PLATFORMS": "cuda"})
    job, report = re.findall(r"job (\d+)", queued.stdout)
    (saved,) = cluster.folder.glob(f"state/hash.*/job.{job}/environment")
    assert b"JAX_PLATFORMS=cuda" in saved.read_bytes()
    assert "0" not in (cluster.show(number, "MinMemoryNode") for number in (job, report))
    assert "queued" in cluster.run(*HPCDA, "status", tmp_path).stdout
    assert f"scancel {job}" in cluster.run(*submit, check=False).stderr
    assert cluster.show(report, "KillOInInvalidDependent") == "Yes"
    cluster.run("scancel", job, report)


def test_the_one_node_script_runs_a_campaign(cluster, tiny_config, tiny_campaign, tmp_path):
    job = cluster.sbatch(SCRIPTS / "one-node.sbatch", tiny_config, "--out", tmp_path)
    assert cluster.end_of(job) == ("COMPLETED", 0), cluster.log(job)
    assert_same_campaign(tmp_path, tiny_campaign)


def test_an_interactive_job_does_not_hold_a_folder_after_its_run(cluster, tiny_config, tmp_path):
    code = """
import os, pathlib, sys, hpcda
from hpcda.cluster.jobs import record_job

config, folder = sys.argv[1], pathlib.Path(sys.argv[2])
record_job(folder, os.environ["SLURM_JOB_ID"])
jobs = hpcda.submit(config, folder, {"slurm.options": ["--hold", "--mem=1G"]})
os.system(f"scancel {jobs.job} {jobs.report_job}")
record_job(folder, os.environ["SLURM_JOB_ID"])
status = hpcda.status(folder)
print(status.state, status.job.state)
"""
    result = cluster.run("salloc", sys.executable, "-c", code, tiny_config, tmp_path)
    assert result.stdout == "stopped RUNNING\n"

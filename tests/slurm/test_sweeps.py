"""A sweep as an array on a real Slurm: one task is requeued, one fails, and the report follows."""

import json
import re
import sys

import numpy as np

from fixtures.ring import RING, settings, states
from hpcda.store.sweep import read_plan
from tests.slurm.cluster import text_of

AWKWARD = """Ann's "best" sweep; $HOME `id` #1"""
HPCDA = (sys.executable, "-m", "hpcda")


def test_the_report_waits_for_a_requeued_task_and_outlives_a_failed_one(
    cluster, ring_campaign, tmp_path
):
    folder = tmp_path / AWKWARD
    held = RING | {"cycles": 2, "free.members": 0, "slurm.options": ["--hold", "--mem=1G"]}
    submit = [*HPCDA, "sweep", "lorenz96", "--seeds=2", "--out", AWKWARD, "--submit"]
    job, report = re.findall(
        r"job (\d+)", cluster.run(*submit, *settings(held), cwd=tmp_path).stdout
    )
    assert f"scancel {job}" in cluster.run(*submit[:-1], cwd=tmp_path, check=False).stderr
    sound, failing = (folder / run.path for run in read_plan(folder))
    (failing / "campaign.toml").write_text("Not a config.")

    cluster.run("scontrol", "release", job)
    task, log = f"{job}_0", folder / "slurm" / f"{job}_0_0_log.out"
    cluster.wait(task, lambda: "Starting" in text_of(log), log)
    cluster.run("scancel", "--signal=USR2", task)
    cluster.wait(task, lambda: cluster.show(task, "Restarts") == "1", log)
    assert cluster.end_of(f"{job}_1") == ("FAILED", 0)
    status = cluster.run(*HPCDA, "status", folder).stdout
    assert re.search(rf"Slurm job +{job} [A-Z]+.*requeued 1 time", status)

    cluster.hurry(task, log)
    assert cluster.end_of(task, log) == ("COMPLETED", 1), text_of(log)
    np.testing.assert_allclose(states(sound), states(ring_campaign)[:2], atol=1e-4)
    log = folder / "slurm" / f"{report}_0_log.out"
    assert cluster.end_of(report, log) == ("COMPLETED", 0), text_of(log)
    summary = json.loads((folder / "summary.json").read_text())
    assert (summary["runs_done"], summary["runs"]) == (1, 2)
    assert (folder / "report.html").exists()

"""Stopping, dry runs, status and reports, none of which needs a cluster."""

import itertools
import json
import re
import shlex
import shutil
import signal

import pytest

import hpcda
from fixtures.launch import launch
from fixtures.tiny import assert_same_campaign
from hpcda.cli import main
from hpcda.cluster import requeue
from hpcda.cluster.jobs import Job, record_job
from hpcda.cluster.signals import STOP_SIGNALS, StopRequest
from hpcda.store import EnsembleStore, paths
from hpcda.store.files import draft_of

SIGNAL_WHILE_IMPORTING = """
import os, signal, sys
from hpcda.cli import main

class Signaller:
    def find_spec(self, name, *_):
        if name == "jax" and os.environ["PMI_RANK"] == "1":
            signal.raise_signal(signal.SIGTERM)

sys.meta_path.insert(0, Signaller())
sys.exit(main(sys.argv[1:]))
"""


@pytest.fixture(autouse=True)
def outside_any_job(monkeypatch):
    for name in ("SLURM_JOB_ID", "SLURM_ARRAY_TASK_ID", "SLURM_RESTART_COUNT"):
        monkeypatch.delenv(name, raising=False)


@pytest.mark.same_programs
def test_stops_keep_every_finished_particle(tiny_config, tiny_campaign, tmp_path, monkeypatch):
    written, write = [], EnsembleStore.write
    stops = dict(zip((3, 17, 24), STOP_SIGNALS, strict=True))

    def write_and_signal(store, cycle, numbers, particles):
        write(store, cycle, numbers, particles)
        written.extend((store.path.name, cycle, number) for number in numbers)
        if len(written) in stops:
            signal.raise_signal(stops[len(written)])

    monkeypatch.setattr(EnsembleStore, "write", write_and_signal)
    handlers = list(map(signal.getsignal, STOP_SIGNALS))
    for (count, stop), cycles in zip(stops.items(), (0, 1, 1), strict=True):
        with pytest.raises(hpcda.Stopped, match=f"{stop.name}.*same command"):
            hpcda.run(tiny_config, tmp_path)
        status = hpcda.status(tmp_path)
        assert len(written) - count in (0, 1)  # the next batch samples while this one is written
        assert (status.state, status.cycles_done) == ("stopped", cycles)
        assert (status.seconds_left is not None) == bool(cycles)
        if cycles:  # at the last stop, the filter is a cycle ahead of the free ensemble
            assert hpcda.report(tmp_path, brief=True)["cycles"] == 1
        else:
            with pytest.raises(hpcda.InputError, match="hpcda status"):
                hpcda.report(tmp_path)
    assert list(map(signal.getsignal, STOP_SIGNALS)) == handlers

    hpcda.run(tiny_config, tmp_path, {"slurm.nodes": 3})
    assert len(written) == len(set(written)) == 3 * 14
    assert_same_campaign(tmp_path, tiny_campaign)


def test_an_early_signal_to_one_rank_stops_both(tiny_config, tmp_path):
    arguments = ["run", tiny_config, "--out", tmp_path]
    result = launch(2, "-c", SIGNAL_WHILE_IMPORTING, *arguments, check=False)
    assert result.returncode == 75
    assert result.stderr.count("Stopped by SIGTERM") == 1


def test_a_dry_run_prints_the_script_and_writes_nothing(tiny_config, tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("PATH", "")
    folder = tmp_path / "it's $(here)"
    settings = ["slurm.gpus_per_node=4", 'slurm.options=["--cpus-per-task=9", "--exclusive"]']
    command = ["submit", str(tiny_config), f"--out={folder}", *(f"--set={s}" for s in settings)]
    assert main([*command, "--dry-run"]) == 0
    lines = capsys.readouterr().out.splitlines()
    for option in ("--ntasks-per-node=4", "--gpus-per-node=4", "--exclusive", "--cpus-per-task=9"):
        assert f"#SBATCH {option}" in lines
    words = shlex.split(lines[-1])
    assert {"--kill-on-bad-exit=1", "--cpus-per-task=9", "--no-report"} < set(words)
    assert words[-3:] == [str(folder / "campaign.toml"), "--out", str(folder)]
    assert main(command) == 2
    assert "no sbatch" in capsys.readouterr().err
    assert not folder.exists()


@pytest.mark.parametrize(
    ("out", "overrides", "message"),
    [
        ("100%j", {}, "no %"),
        ("run", {"slurm.name": "a\nrm b"}, "one line"),
        ("run", {"slurm.options": ["-q long"]}, "--qos=long"),
        ("run", {"slurm.minutes": 10}, "lower slurm.warning_seconds"),
        ("run", {"cycles": 100}, "ends at"),
    ],
)
def test_a_bad_submission_is_refused(tiny_config, tmp_path, out, overrides, message):
    with pytest.raises(hpcda.InputError, match=message):
        hpcda.submit(tiny_config, tmp_path / out, overrides, dry_run=True)


def test_a_changed_campaign_is_refused_before_it_queues(tiny_config, tiny_campaign):
    with pytest.raises(hpcda.InputError, match="seed was 0"):
        hpcda.submit(tiny_config, tiny_campaign, {"seed": 1}, dry_run=True)


def test_status_needs_neither_slurm_nor_jax(tiny_campaign, tmp_path):
    folder = shutil.copytree(tiny_campaign, tmp_path / "copy")
    (folder / paths.JOB).parent.mkdir(exist_ok=True)
    (folder / paths.JOB).write_text("12\n")
    code = "import hpcda, sys; print(hpcda.status(sys.argv[1])); assert 'jax' not in sys.modules"
    shown = launch(None, "-c", code, folder, env={"PATH": ""}).stdout
    n_eff = float(hpcda.open_store(folder / "analysis.zarr").n_eff[-1])
    for part in ("finished", "3 of 3", f"{n_eff:.1f} of 7", "12, state unknown"):
        assert part in shown


def test_a_report_is_the_runs_own_summary(tiny_campaign, tmp_path, capsys):
    folder = shutil.copytree(tiny_campaign, tmp_path / "copy")
    (folder / "summary.json").unlink()
    assert main(["report", "--brief", str(folder)]) == 0
    assert "after 3 cycles" in capsys.readouterr().out
    ours, theirs = (json.loads((f / "summary.json").read_text()) for f in (folder, tiny_campaign))
    assert ours == theirs


@pytest.mark.parametrize("command", ["status", "report"])
def test_a_folder_with_no_campaign_is_named(command, tmp_path, capsys):
    assert main([command, str(tmp_path)]) == 2
    assert f"no campaign in {tmp_path}" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("failures", "outcome"), [(2, "back in the queue"), (99, "not be requeued.*timed out")]
)
def test_a_busy_controller_is_asked_again(monkeypatch, failures, outcome):
    calls = itertools.count(1)

    def scontrol(*_):
        if next(calls) <= failures:
            raise hpcda.RunError("Socket timed out")

    monkeypatch.setenv("SLURM_JOB_ID", "7")
    monkeypatch.setattr(requeue, "POLL_SECONDS", 0)
    monkeypatch.setattr(requeue, "find_job", lambda n: Job(n, "RUNNING", None, 99, 0, True, False))
    monkeypatch.setattr(requeue, "call", scontrol)
    assert re.search(outcome, requeue.Requeuer(StopRequest(), 1).requeue())


def test_a_killed_note_of_the_job_leaves_no_draft(tmp_path):
    record_job(tmp_path, "1")
    draft_of(tmp_path / paths.JOB).touch()
    record_job(tmp_path, "2")
    assert list((tmp_path / paths.JOB).parent.iterdir()) == [tmp_path / paths.JOB]

"""The command: its block, its status, what it survives and what it keeps to itself."""

import json
import re

import pytest

import hpcda
from fixtures.launch import launch
from hpcda.checkup import supervision
from hpcda.checkup.environment import conceal
from hpcda.checkup.findings import CHECKS, FIRST_LINE, LAST_LINE, Checkup, Outcome, show
from hpcda.checkup.job import block_of
from hpcda.cli import main
from hpcda.config.slurm import SlurmTable

SECRETS = {
    "AWS_SECRET_ACCESS_KEY": "planted/1+planted",
    "SLURM_JWT": "planted.2.planted",
    "https_proxy": "http://me:planted3@proxy.invalid",
    "INNOCENT": "planted number 4\nplanted number 5",
    "DB_PASS": "pl4nt",
}
# It speaks as the real child does, but does what FAULTS says at some checks.
CHILD = """
import json, os, sys, time
faults = json.loads(os.environ["FAULTS"])
def tell(**message): print(json.dumps(message), flush=True)
exec(faults.get("join", ""))
tell(joined=sys.argv[1])
for name in sys.argv[2:]:
    outcome = "ok", "Fine."
    exec(faults.get(name, ""))
    tell(outcome=outcome)
"""


@pytest.fixture
def doctor(tmp_path, monkeypatch, capsys):
    def run(faults, out=tmp_path / "new" / "runs"):
        monkeypatch.setenv("FAULTS", json.dumps(faults))
        status = main(["doctor", "--out", str(out)])
        text = capsys.readouterr().out
        assert text.startswith(FIRST_LINE) and text.endswith(f"{LAST_LINE}\n")
        assert not list(tmp_path.iterdir())
        failed = [name for name, status in Checkup(text).statuses.items() if status != "ok"]
        assert list(Checkup(text).statuses) == list(CHECKS)
        return status, failed, " ".join(text.split())

    monkeypatch.setattr(supervision, "CHILD", ("-c", CHILD))
    monkeypatch.setattr(supervision, "LEAVE_SECONDS", 0.1)
    return run


def test_only_a_failure_changes_the_status(doctor):
    assert doctor({})[:2] == (0, [])
    assert doctor({"speed": "outcome = 'warn', 'Slow.', 'Wait.'"})[:2] == (0, ["speed"])
    assert doctor({"locks": "outcome = 'FAIL', 'No.', 'Move.'"})[:2] == (1, ["locks"])


def test_crashes_and_hangs_do_not_stop_the_rest(doctor, monkeypatch):
    monkeypatch.setattr(supervision, "PATIENCE_SECONDS", 3)
    faults = {"devices": "os.kill(os.getpid(), 9)", "speed": "time.sleep(60)", "call": "1 / 0"}
    status, failed, text = doctor(faults)
    assert (status, failed) == (1, ["devices", "speed", "call"]) and text.count("Fix: ") == 3
    assert re.search("Killed.*no answer in 3 s.*ZeroDivisionError", text)


def test_without_mpi_and_gpus_the_rest_runs_alone(doctor, monkeypatch):
    monkeypatch.setenv("PMI_SIZE", "2")
    monkeypatch.setenv("PMI_RANK", "0")
    monkeypatch.setenv("JAX_PLATFORMS", "cuda")
    join = "assert 'PMI_SIZE' not in os.environ and os.environ['JAX_PLATFORMS'] == 'cpu'"
    status, failed, text = doctor({"join": join})
    assert (status, failed) == (1, ["start"]) and "with no GPU" in text


def test_a_refusal_keeps_its_own_fix(doctor, monkeypatch):
    monkeypatch.setenv("JAX_PLATFORMS", "cuda")
    join = "if os.environ['JAX_PLATFORMS'] != 'cpu': print('Do this.', file=sys.stderr); exit(2)"
    status, failed, text = doctor({"join": join})
    assert (status, failed) == (1, ["start"]) and "Do this." in text and "Fix:" not in text


def test_a_folder_that_cannot_be_made(doctor):
    status, failed, text = doctor({}, out="/dev/null/runs")
    assert (status, failed) == (1, ["folder"]) and "Choose another --out" in text


def test_no_secret_is_shown(doctor, monkeypatch):
    for name, value in SECRETS.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "2,3")
    monkeypatch.setenv("XLA_FLAGS", "--xla_dump_to=s3://me:planted6@bucket.invalid")
    quote = f"' '.join(os.environ[name] for name in {list(SECRETS)})"
    text = doctor({"locks": f"outcome = 'FAIL', {quote}, {quote}", "call": f"sys.exit({quote})"})[2]
    assert not re.search("planted|pl4nt", text)
    assert "CUDA_VISIBLE_DEVICES=2,3" in text and text.count("$SLURM_JWT") == 3


def test_pieces_of_secrets_are_hidden_and_slurms_names_are_not():
    names = dict.fromkeys(["SLURMD_NODENAME", "SLURM_TOPOLOGY_ADDR"], "bigiron-gpu-017")
    names |= {"SYSTEM": "bigiron-gpu", "SLURM_JOB_PARTITION": "accelerated"}
    text = "--exclude=bigiron-gpu-017 of accelerated, as me with "
    secret = {"AUTH": "Bearer me:planted-1,id=planted-2"}
    assert conceal(f"{text}planted-1 planted-2", names | secret) == f"{text}$AUTH $AUTH"


def test_a_kernel_that_aborts_has_its_own_fix(doctor):
    status, failed, text = doctor({"kernel": "os.kill(os.getpid(), 9)"})
    assert (status, failed) == (1, ["kernel"]) and 'Fix: Set model.attention = "plain"' in text


def test_a_jobs_log_gives_only_its_block(monkeypatch):
    monkeypatch.setenv("PROJECT", "campaign")
    slurm = SlurmTable(setup=("export TOKEN='planted one'", "env"))
    rows = [FIRST_LINE, *(show(name, Outcome("ok", "Fine.")) for name in CHECKS), LAST_LINE]
    noise = "TOKEN=planted one\n"
    assert block_of(noise + "\n".join([*rows, noise]), slurm, "Ended") == "\n".join(rows)
    for log, words in {
        "": "left no log",
        noise: "never began",
        "\n".join([*rows[:-1], noise]): "before the checks did",
    }.items():
        block = block_of(log, slurm, "Ended")
        assert words in block and "planted" not in block and not Checkup(block).passed


def test_settings_without_submit_are_refused():
    with pytest.raises(hpcda.InputError, match="Add --submit"):
        hpcda.doctor(overrides={"slurm.nodes": 2})


@pytest.mark.slow
def test_two_real_ranks(tmp_path):
    """Without the checks that compile, which are in test_checks.py."""
    program = (
        "import sys, hpcda.checkup.findings as f; f.CHECKS = f.CHECKS[:7]; "
        "from hpcda.cli import main; sys.exit(main(['doctor']))"
    )
    result = launch(2, "-c", program, cwd=tmp_path, env={"PYTHONPATH": hpcda.__path__[0] + "/.."})
    assert result.stdout.count(FIRST_LINE) == 1 and not result.stderr
    assert "2 ranks on 1 host(s)" in result.stdout and "2 rank(s) wrote" in result.stdout
    assert len(Checkup(result.stdout).statuses) == 7 and not list(tmp_path.iterdir())

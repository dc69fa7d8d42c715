"""Real launches. filter_job.py holds most of the checks, which run on every rank."""

import json
import time
from pathlib import Path

import pytest

from fixtures.launch import launch, mpiexec

FILTER_JOB = Path(__file__).with_name("filter_job.py")
CLOSED_PORT = "http://127.0.0.1:9"
PROXIES = dict.fromkeys(["http_proxy", "https_proxy", "HTTPS_PROXY", "grpc_proxy"], CLOSED_PORT)
JOIN = "from hpcda.parallel import join_world; join_world()"
FAILING_JOB = """
import time
from hpcda.errors import InputError, RunError
from hpcda.parallel import join_world

world = join_world()
with world.failing_together():
    if world.rank == 1:
        {failure}
    {others}
    print("went on")
"""


def run_filter(ranks, **options):
    result = launch(ranks, FILTER_JOB, **options)
    assert result.stderr == ""
    report = json.loads(result.stdout)
    assert report["signals"] == [["SIGTERM", "SIGUSR1", "SIGUSR2"]] * report["ranks"]
    return report


def fail(failure, others):
    job = FAILING_JOB.format(failure=failure, others=others)
    result = launch(2, "-c", job, check=False, timeout=120)
    assert result.stdout == ""
    return result


def test_a_batch_script_without_srun_is_one_process_with_no_mpi():
    report = run_filter(None, devices=3, env={"SLURM_JOB_ID": "1", "SLURM_NTASKS": "4"})
    assert (report["ranks"], report["devices"], report["mpi"]) == (1, 3, False)


def test_one_rank():
    assert run_filter(1)["moved"] == [0, 0, 0, 0]


@pytest.mark.slow
def test_two_ranks_of_two_devices_behind_a_proxy():
    report = run_filter(2, devices=2, env=PROXIES | {"no_proxy": "", "NO_PROXY": ""})
    assert (report["ranks"], report["devices"], report["proxy"]) == (2, 4, CLOSED_PORT)
    assert report["moved"][-1] == 1


@pytest.mark.slow
def test_three_ranks():
    report = run_filter(3)
    assert (report["moved"][-1], report["moved_of_two"][-1]) == (2, 1)


def test_ranks_with_different_numbers_of_devices():
    assert run_filter(2, env={"UNEVEN_DEVICES": "1"})["devices"] == 3


def test_bad_input_on_one_rank_is_printed_once():
    result = fail("raise InputError('bad key')", "world.allgather(None)")
    assert (result.returncode, result.stderr) == (2, "bad key\n")


def test_a_failure_ends_busy_ranks_within_seconds():
    result = fail("raise RunError(f'it failed at {time.time()}')", "time.sleep(1000)")
    assert result.returncode == 1
    assert time.time() - float(result.stderr.removeprefix("it failed at ")) < 10


def test_a_bug_is_printed_once_with_its_rank_and_traceback():
    result = fail("1 / 0", "world.allgather(None)")
    assert result.returncode == 1
    assert result.stderr.startswith("Rank 1 failed:\nTraceback")
    assert result.stderr.count("ZeroDivisionError") == 1


def test_tasks_that_mpi_did_not_join_are_refused():
    mpiexec()
    result = launch(None, "-c", JOIN, env={"SLURM_STEP_NUM_TASKS": "4"}, check=False)
    assert "InputError: The launcher started 4 tasks" in result.stderr
    assert "--mpi=pmi2" in result.stderr


def test_a_missing_mpi_library_names_the_extra(tmp_path):
    env = {"PMI_SIZE": "2", "MPI4PY_LIBMPI": str(tmp_path / "libmpi.so")}
    assert "hpcda[mpich]" in launch(None, "-c", JOIN, env=env, check=False).stderr

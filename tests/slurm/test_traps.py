"""What goes wrong between Slurm, MPI and JAX, on a real Slurm."""

import json
import shlex
import sys

import pytest

from fixtures.launch import finish
from hpcda.parallel.gpus import bind_gpus, visible_gpus
from tests.slurm.cluster import SCRIPTS

PROXIES = dict.fromkeys(["http_proxy", "https_proxy", "grpc_proxy"], "http://127.0.0.1:9")
SRUN = ("srun", "--nodes=2", "--mpi=pmi2")
RUN = (sys.executable, "-m", "hpcda", "run")
MEET = """
import os, pathlib, sys, time
from hpcda.parallel import join_world

world = join_world()
with world.failing_together():
    pathlib.Path(sys.argv[1]).touch()
    while not pathlib.Path(sys.argv[2]).exists():
        time.sleep(0.05)
    nodes = world.allgather(os.environ["SLURMD_NODENAME"])
    if world.is_root:
        print(*nodes, world.mesh.size)
"""
RENAME = """
hostname "own-$SLURMD_NODENAME"
{ cat /etc/hosts; echo "127.0.1.1 $(hostname)"; } >/tmp/hosts$$
mount --bind /tmp/hosts$$ /etc/hosts
exec "$@"
"""
FAIL = """
import os, time
from hpcda.errors import RunError
from hpcda.parallel import join_world

world = join_world()
with world.failing_together():
    if world.rank == 3:
        gpus = os.environ["MPICH_GPU_SUPPORT_ENABLED"]
        raise RunError(f"the disk is full: {world.mesh.size} devices, GPU support {gpus}")
    time.sleep(1000)
"""


def test_the_wrong_pmi_plugin_is_named_before_anything_is_written(cluster, tiny_config, tmp_path):
    srun = ["srun", "--nodes=2", "--mpi=none"]
    result = cluster.run(*srun, *RUN, tiny_config, "--out", tmp_path, check=False)
    assert result.returncode == 2
    assert "--mpi=pmi2" in result.stderr
    assert not list(tmp_path.iterdir())


def test_srun_and_mpiexec_jobs_share_nodes_behind_a_proxy(cluster, tmp_path):
    """Each job waits for the other, so both coordinators are up at once."""
    meet, marks = [sys.executable, "-c", MEET], [str(tmp_path / "a"), str(tmp_path / "b")]
    script = shlex.join(["mpiexec", "-n", "2", *meet, *marks])
    job = cluster.sbatch("--nodes=2", "--wrap", script, env=PROXIES)
    other = finish(cluster.start(*SRUN, *meet, *reversed(marks), env=PROXIES), timeout=120)
    assert other.stdout == "node1 node2 2\n", other.stderr
    assert cluster.end_of(job) == ("COMPLETED", 0)
    assert "node1 node2 2" in cluster.log(job)


def test_ranks_join_on_an_awkward_site_and_fail_together(cluster):
    """With rubbish on the heap, Cray's switch for GPUs, and names that only their hosts know."""
    rename = ["unshare", "--uts", "--mount", "sh", "-ec", RENAME, "sh"]
    srun = [*SRUN, "--ntasks-per-node=2", "--kill-on-bad-exit=1"]
    env = {"MALLOC_PERTURB_": "77", "MPICH_GPU_SUPPORT_ENABLED": "1"}
    result = cluster.run(*srun, *rename, sys.executable, "-c", FAIL, env=env, check=False)
    assert result.returncode != 0
    assert result.stderr.count("the disk is full: 4 devices, GPU support 0") == 1, result.stderr
    assert "pmi2" not in result.stderr


def test_a_gpu_job_that_finds_no_gpu_stops(cluster, tiny_config, tmp_path):
    command = ["srun", "--gpus=1", *RUN, tiny_config, "--out", tmp_path]
    result = cluster.run(*command, env={"JAX_PLATFORMS": ""}, check=False)
    assert result.returncode == 2
    assert "JAX finds none" in result.stderr


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ("--ntasks=4 --gpus-per-task=1", ["0", "1", "2", "3"]),
        ("--ntasks=4 --gpus-per-node=4", ["0", "1", "2", "3"]),
        ("--ntasks=2 --gpus-per-node=4", ["01", "23"]),
        ("--ntasks=2 --gpus-per-task=2", ["01", "23"]),
        ("--ntasks=1 --gpus-per-node=4", ["0123"]),
    ],
)
def test_tasks_share_out_the_gpus_that_slurm_shows_them(cluster, options, expected):
    show = "import json, os; os.write(1, json.dumps(dict(os.environ)).encode() + b'\\n')"
    srun = ["srun", "--nodes=1", *options.split(), "--export=JAX_PLATFORMS="]
    tasks = list(
        map(json.loads, cluster.run(*srun, sys.executable, "-c", show).stdout.splitlines())
    )
    taken = []
    for task in tasks:
        visible = visible_gpus(task)
        peers = [other for other in tasks if visible_gpus(other) == visible]
        indices = bind_gpus(task, peers.index(task), len(peers), 4) or range(len(visible))
        taken.append("".join(visible[index] for index in indices))
    assert sorted(taken) == expected


def test_the_scaling_script_gives_each_rank_one_gpu(cluster, tmp_path):
    """A stand-in for the benchmark shows its arguments, and what a lone rank would see."""
    (tmp_path / "benchmarks" / "cost").mkdir(parents=True)
    (tmp_path / "benchmarks" / "cost" / "__init__.py").touch()
    (tmp_path / "benchmarks" / "cost" / "scaling.py").write_text(
        "import os, sys; print(sys.argv[1:], flush=True)\n"
        "os.system('srun --nodes=1 --ntasks=1 printenv CUDA_VISIBLE_DEVICES')"
    )
    job = cluster.sbatch("--nodes=2", SCRIPTS / "scaling.sbatch", "a b.toml", cwd=tmp_path)
    assert cluster.end_of(job) == ("COMPLETED", 0)
    arguments = ["--launcher", "srun", "--ranks", "1", "2", "4", "8", "--config", "a b.toml"]
    lines = cluster.log(job).splitlines()
    assert (lines[0], lines[-1]) == (str(arguments), "0")

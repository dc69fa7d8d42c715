"""A handle on the throw-away cluster of slurm/test-cluster.sh."""

import itertools
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import pytest

from fixtures.launch import LAUNCHER_PREFIXES, finish, mpiexec

SCRIPTS = Path(__file__).parents[2] / "slurm"
ENDED = ("COMPLETED", "FAILED", "CANCELLED", "TIMEOUT")


class Cluster:
    def __init__(self, pid, folder):
        self.folder = folder
        processes = f"--pid=/proc/{pid}/ns/pid_for_children"
        self._enter = ["nsenter", f"--target={pid}", "--net", "--uts", "--mount", processes]

    def start(self, *command, env=None, cwd=None):
        """Start a command on the login node."""
        prefixes = (*LAUNCHER_PREFIXES, "SBATCH_", "SQUEUE_", "SRUN_")
        inherited = {k: v for k, v in os.environ.items() if not k.startswith(prefixes)}
        own = {
            "SLURM_CONF": str(self.folder / "slurm.conf"),
            "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}:/usr/sbin",
            "JAX_PLATFORMS": "cpu",
        }
        return subprocess.Popen(
            [*self._enter, "env", f"--chdir={cwd or self.folder}", *map(str, command)],
            env=inherited | own | (env or {}),
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )

    def run(self, *command, check=True, **options):
        result = finish(self.start(*command, **options))
        assert not check or result.returncode == 0, f"{result.stdout}\n{result.stderr}"
        return result

    def sbatch(self, *arguments, **options):
        """Submit a job, and return its number. It logs to `self.log(job)`."""
        place = ["--partition=test", f"--output={self.folder}/%j.log", "--open-mode=append"]
        return self.run("sbatch", "--parsable", *place, *arguments, **options).stdout.strip()

    def log(self, job):
        return text_of(self.folder / f"{job}.log")

    def show(self, job, field):
        return re.search(rf"\b{field}=(\S*)", self.run("scontrol", "show", "job", job).stdout)[1]

    def wait(self, job, condition, log=None):
        """Wait for something that must happen before the job ends."""
        deadline, looks = time.monotonic() + 300, itertools.count(1)
        while not condition():
            has_ended = next(looks) % 10 == 0 and self.show(job, "JobState") in ENDED  # it is dear
            if has_ended or time.monotonic() > deadline:
                assert condition(), text_of(log) if log else self.log(job)
            time.sleep(0.2)

    def hurry(self, job, log=None):
        """Start a requeued job without Slurm's pause, but late enough for a new credential."""
        self.wait(job, lambda: self.show(job, "Restarts") == "1", log)
        self.wait(job, lambda: self.show(job, "JobState") != "COMPLETING", log)
        time.sleep(1.1)
        self.run("scontrol", "update", f"JobId={job}", "StartTime=now", check=False)

    def end_of(self, job, log=None):
        """The job's last state, and how often it was requeued."""
        self.wait(job, lambda: self.show(job, "JobState") in ENDED, log)
        return self.show(job, "JobState"), int(self.show(job, "Restarts"))


def text_of(path):
    return path.read_text() if path.exists() else ""


@contextmanager
def running_cluster():
    """Each has its own network, so that parallel test workers do not meet."""
    mpiexec()
    for tool in ("slurmctld", "slurmd", "sbatch", "munged", "ip", "unshare", "nsenter"):
        if not shutil.which(tool, path=f"{os.environ['PATH']}:/usr/sbin"):
            pytest.skip(f"needs {tool}: apt-get install slurm-wlm munge iproute2")
    probe = ["unshare", "--net", "--uts", "--pid", "--mount-proc", "--fork", "true"]
    if os.geteuid() or subprocess.run(probe, capture_output=True).returncode:
        pytest.skip("the test cluster needs root, with the right to make namespaces")

    with tempfile.TemporaryDirectory(dir="/tmp") as name:  # short, for the sockets in it
        folder = Path(name) / "cluster"
        # `cat` ends with its input, so the cluster cannot outlive the tests.
        command = [SCRIPTS / "test-cluster.sh", folder, "sh", "-c", "echo ready; cat"]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        with subprocess.Popen(command, text=True, **pipes) as process:
            assert process.stdout.readline() == "ready\n"
            yield Cluster(process.pid, folder)

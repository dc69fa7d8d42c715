"""Ranks under a real mpiexec that stay, and do one task after another.

A launch costs each rank seconds of imports and tracing. Use `launch` where the launch is the point,
or where the ranks must fail.
"""

import io
import json
import os
import select
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager, redirect_stdout
from importlib import import_module
from pathlib import Path

import pytest

from fixtures.launch import finish, start
from hpcda.cli import main


class Ranks:
    """They start with the first task, and again after one that failed."""

    def __init__(self, count, devices):
        self._count, self._devices, self._process = count, devices, None

    def __call__(self, *arguments):
        """Run an `hpcda` command, which must succeed. Returns what the ranks printed."""
        return self.call(succeed, *arguments)[1]

    def call(self, function, *arguments, timeout=300):
        """Call a module's function on every rank, with the arguments as text.

        Returns each rank's result, which must suit JSON, and what they all printed.
        """
        if self._process is None:
            self._start()
        self._send([function.__module__, function.__name__, *map(str, arguments)])
        deadline = time.monotonic() + timeout
        while len(select.select(self._answers, [], [], 0)[0]) < self._count:
            if self._process.poll() is not None or time.monotonic() > deadline:
                ended = self.close(timeout=1)
                pytest.fail(f"The ranks ended in {arguments}:\n{ended.stdout}\n{ended.stderr}")
            time.sleep(0.02)
        results, printed = zip(
            *(json.loads(answer.readline()) for answer in self._answers), strict=True
        )
        return list(results), "".join(printed)

    def close(self, timeout=60):
        """End the ranks, if there are any, and return how that went."""
        process, self._process = self._process, None
        if process:
            with self._pipes:
                self._send(None)
                return finish(process, timeout)

    def _start(self):
        self._pipes = ExitStack()
        folder = Path(self._pipes.enter_context(tempfile.TemporaryDirectory()))

        def pipe(name):
            os.mkfifo(folder / name)
            return self._pipes.enter_context((folder / name).open("r+b", buffering=0))

        self._tasks = [pipe(f"tasks{rank}") for rank in range(self._count)]
        self._answers = [pipe(f"answers{rank}") for rank in range(self._count)]
        options = {"devices": self._devices, "cwd": Path(__file__).parents[1]}
        self._process = start(self._count, "-m", __name__, folder, **options)

    def _send(self, task):
        for pipe in self._tasks:
            pipe.write(json.dumps(task).encode() + b"\n")


@contextmanager
def standing_ranks(count, devices=1):
    ranks = Ranks(count, devices)
    try:
        yield ranks
    finally:
        ended = ranks.close()
    assert not ended or ended.returncode == 0, ended.stderr


def succeed(*arguments):
    assert main(arguments) == 0


def serve(folder):
    from hpcda.parallel import join_world
    from tests.programs import sharing

    world = join_world()
    with sharing(), (folder / f"tasks{world.rank}").open() as tasks:
        while task := json.loads(tasks.readline() or "null"):  # empty if the tests were killed
            module, name, *arguments = task
            with world.failing_together(), redirect_stdout(io.StringIO()) as printed:
                result = getattr(import_module(module), name)(*arguments)
            answer = json.dumps([result, printed.getvalue()])
            (folder / f"answers{world.rank}").write_text(answer + "\n")


if __name__ == "__main__":
    serve(Path(sys.argv[1]))

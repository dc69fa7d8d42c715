import threading

import pytest

from fixtures.launch import launch
from hpcda.errors import RunError
from hpcda.parallel import BackgroundWriter, World

SLOW_RANK = """
import sys, threading, pathlib
from hpcda.parallel import BackgroundWriter, join_world

world, folder, gate = join_world(), pathlib.Path(sys.argv[1]), threading.Event()
with world.failing_together(), BackgroundWriter(world) as writer:
    writer.write(lambda: (world.is_root or gate.wait(), (folder / str(world.rank)).touch()))
    closing = writer.close(lambda: print(sorted(path.name for path in folder.iterdir())))
    writer.poll()
    assert closing.done is None
    gate.set()
    writer.wait(closing)
"""


def test_a_cycle_is_closed_only_after_the_slowest_rank_has_written(tmp_path):
    assert launch(2, "-c", SLOW_RANK, tmp_path).stdout == "['0', '1']\n"


def test_an_error_in_the_next_cycle_leaves_the_last_one_closed(tmp_path):
    job = SLOW_RANK.replace("writer.wait(closing)", "world.on_root(lambda: hpcda.load_config('?'))")
    result = launch(2, "-c", f"import hpcda\n{job}", tmp_path, check=False)
    assert (result.returncode, result.stdout) == (2, "['0', '1']\n")


def test_the_caller_goes_on_while_a_file_is_written():
    gate, done = threading.Event(), []
    with BackgroundWriter(World()) as writer:
        writer.write(lambda: gate.wait(60) and done.append("member"))
        writer.close(lambda: done.append("cycle"))
        writer.poll()
        done.append("next batch")
        gate.set()
    assert done == ["next batch", "member", "cycle"]


def test_nothing_is_written_after_a_failure():
    def fail():
        raise RunError("No space left")

    done = []
    with BackgroundWriter(World()) as writer:
        writer.write(fail)
        writer.close(lambda: done.append("cycle"))
        with pytest.raises(RunError, match="No space left"):
            writer.wait()
    assert not done

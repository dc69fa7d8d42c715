import pytest

from fixtures.launch import launch

# The sender's untouched zeros take no memory, so this needs 2 GiB and not 4.
JOB = """
import numpy as np
from hpcda.parallel import join_world

world = join_world()
with world.failing_together():
    state = np.zeros(2**31 + 4097, np.uint8)
    places = [*range(0, len(state), 2**27 - 1), len(state) - 1]
    marks = list(range(1, len(places) + 1))
    if world.is_root:
        state[places] = marks
        world.exchange([(1, state)], [])
    else:
        world.exchange([], [(0, state)])
        print(state[places].tolist() == marks and np.count_nonzero(state) == len(marks))
"""


@pytest.mark.slow
def test_a_state_of_over_2_gib_arrives_whole():
    assert launch(2, "-c", JOB).stdout == "True\n"

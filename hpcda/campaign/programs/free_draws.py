"""Work for devices that would wait: the free ensemble's coming draws.

Few particles are probed, so most devices have no probe. They draw free members in the same batch.
The probed particles take turns, so most cycles then need no batch for the free ensemble.
"""

from collections.abc import Container, Sequence

import numpy as np

from hpcda.campaign.inputs import Inputs
from hpcda.data.times import minutes
from hpcda.filtering.keys import Purpose
from hpcda.filtering.particle import Draw, label
from hpcda.parallel import Ensemble, Job

LEAD = 2  # cycles. One keeps a device's turn to probe free, and more only take memory
MAX_DRAWS = 6  # that are held for each place in a batch


class FreeDraws:
    """This rank's draws past the free ensemble's last complete cycle. They are not saved yet."""

    def __init__(self, inputs: Inputs, devices: int) -> None:
        self._inputs, self._cycle, self._slots = inputs, 0, devices * inputs.config.model.batch
        self._parents: dict[int, np.ndarray] = {}
        self._drawn: dict[int, list[Draw]] = {}

    def follow(self, free: Ensemble, cycle: int) -> None:
        """The free ensemble has completed this cycle."""
        self._parents, self._cycle = dict(free.own), cycle
        self._drawn = {number: self._drawn.get(number, [])[1:] for number in free.own}

    def next_draws(self, saved: Container[int]) -> dict[int, Draw]:
        """Those of the next cycle. Members that an earlier run has `saved` go on from the disk."""
        self._drawn = {n: [] if n in saved else draws for n, draws in self._drawn.items()}
        return {number: draws[0] for number, draws in self._drawn.items() if draws}

    def jobs(self, count: int, least_lead: int) -> list[Job]:
        """Up to `count`, for the members that are least ahead."""
        lead = min(LEAD, self._inputs.config.cycles - self._cycle)
        room = MAX_DRAWS * self._slots - sum(map(len, self._drawn.values()))
        found = []
        for number, draws in sorted(self._drawn.items(), key=lambda item: len(item[1])):
            if least_lead <= len(draws) < lead and all(draw.finite for draw in draws):
                cycle = self._cycle + len(draws) + 1
                terms = Purpose.FREE_FORECAST, cycle, minutes(self._inputs.time(cycle))
                parent = draws[-1].child if draws else self._parents[number]
                found.append(Job(label(number, *terms), parent))
        return found[: min(count, room)]

    def keep(self, jobs: Sequence[Job], draws: Draw) -> None:
        for job, child, finite in zip(jobs, draws.child, draws.finite, strict=True):
            self._drawn[job.label[0]].append(Draw(child, finite, None))

"""Each cycle's observations, read while the cycle before is sampled."""

from concurrent.futures import Future, ThreadPoolExecutor
from typing import Self

from hpcda.campaign.inputs import Inputs
from hpcda.observations.table import CycleTable


class Tables:
    """Only rank 0 takes any."""

    def __init__(self, inputs: Inputs) -> None:
        self._inputs, self._thread = inputs, ThreadPoolExecutor(1, "reader")
        self._coming: dict[int, Future[CycleTable | None]] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._thread.shutdown()

    def take(self, cycle: int) -> CycleTable | None:
        config, read = self._inputs.config, self._inputs.observing.table
        table = self._coming.pop(cycle).result() if cycle in self._coming else read(cycle)
        # A twin's truth is sampled, and the device has room for one sample.
        if cycle < config.cycles and not config.is_twin:
            self._coming[cycle + 1] = self._thread.submit(read, cycle + 1)
        return table

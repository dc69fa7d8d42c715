"""Forecasts that await their update, kept so that a restart need not draw them again."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from hpcda.campaign.store.files import DamageError
from hpcda.campaign.store.restart import Restart


class Forecasts:
    """Within the open cycle's restart data, and gone with it. Written like an EnsembleStore."""

    def __init__(self, restart: Restart) -> None:
        self._restart = restart

    def begin(self, cycle: int) -> None:
        self._area(cycle).reserve(cycle)

    def write(self, cycle: int, numbers: int | Sequence[int], particles: ArrayLike) -> None:
        values = np.reshape(np.asarray(particles, np.float32), (-1, *self._restart.particle_shape))
        by_number = dict(zip(np.ravel(numbers).tolist(), values, strict=True))
        self._area(cycle).particles(cycle).write(0, by_number)

    def read(self, cycle: int, number: int) -> np.ndarray:
        return self._area(cycle).read(cycle, int(number)).copy()

    def finished(self, cycle: int, numbers: Iterable[int]) -> set[int]:
        return {number for number in numbers if self._is_whole(cycle, number)}

    def _is_whole(self, cycle: int, number: int) -> bool:
        try:
            self._area(cycle).read(cycle, number)
        except DamageError:
            return False
        return True

    def _area(self, cycle: int) -> Restart:
        return replace(self._restart, path=self._restart.folder(cycle) / "forecasts")

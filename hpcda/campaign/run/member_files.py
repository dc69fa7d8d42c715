"""Small members go to the disk together, since each write reads metadata and waits for the disk."""

from collections.abc import Sequence

import numpy as np

from hpcda.store import EnsembleStore
from hpcda.store.restart import Restart

TOGETHER_BYTES = 2**20


def write_members(
    store: EnsembleStore | Restart,
    cycle: int,
    numbers: Sequence[int],
    particles: Sequence[np.ndarray],
) -> None:
    """Large ones are written one by one, with no copy."""
    count = max(1, TOGETHER_BYTES // particles[0].nbytes) if len(numbers) else 1
    for first in range(0, len(numbers), count):
        some = slice(first, first + count)
        together = np.stack(particles[some]) if count > 1 else particles[first][None]
        store.write(cycle, list(numbers[some]), together)

"""The wall time of each phase of one cycle."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from hpcda.store.diagnostics import PHASES


class Stopwatch:
    def __init__(self) -> None:
        self.seconds = {f"{phase}_seconds": 0.0 for phase in PHASES}
        self._inner = 0.0

    @contextmanager
    def __call__(self, phase: str) -> Iterator[None]:
        """Time a block. A phase within another counts for the inner one alone."""
        start, outer, self._inner = time.perf_counter(), self._inner, 0.0
        yield
        elapsed = time.perf_counter() - start
        self.seconds[f"{phase}_seconds"] += elapsed - self._inner
        self._inner = outer + elapsed

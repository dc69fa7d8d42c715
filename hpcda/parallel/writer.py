"""Writing files while the devices work."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, Self

from hpcda.errors import HpcdaError
from hpcda.parallel.world import World

Task = Callable[[], Any]


@dataclass(eq=False)
class Closing:
    """A task of rank 0, which must follow what every rank has `written`."""

    task: Task
    written: Future[None]
    done: Future[None] | None = None


class BackgroundWriter:
    """Each rank has one thread that does its tasks in order. None runs after one has failed.

    Every rank calls each method but `write`, in the same order. Tasks never communicate.
    """

    def __init__(self, world: World) -> None:
        self._world, self._thread = world, ThreadPoolExecutor(1, "writer")
        self._last: Future[None] = self._thread.submit(lambda: None)
        self._closings: deque[Closing] = deque()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        """Finished work is saved even after an error, and before the folder's lock is given up."""
        with self._thread:
            if isinstance(error, HpcdaError) and self._closings and self._world.is_shared(error):
                self.wait()

    def write(self, task: Task) -> Future[None]:
        def after(earlier: Future[None]) -> None:
            earlier.result()
            task()

        self._last = self._thread.submit(after, self._last)
        return self._last

    def write_on(self, rank: int, task: Task) -> Future[None]:
        return self.write(task if rank == self._world.rank else lambda: None)

    def confirm(self, written: Future[None] | None = None) -> None:
        """Wait until every rank has done this task of its own, or else all of its tasks so far."""
        with self._world.agreeing():
            (written or self._last).result()

    def close(self, task: Task) -> Closing:
        """Have rank 0 do the task, once every rank has done its tasks so far."""
        self._closings.append(closing := Closing(task, self._last))
        if self._world.size == 1:  # the thread's order is enough
            self._release()
        return closing

    def poll(self) -> None:
        """Start the closings that can start now, without waiting for any."""
        while self._closings and not self._world.any(not self._closings[0].written.done()):
            self.confirm(self._closings[0].written)
            self._release()

    def wait(self, closing: Closing | None = None) -> None:
        """Until this closing is done, or else everything."""
        while self._closings and not (closing and closing.done):
            self.confirm(self._closings[0].written)
            self._release()
        self.confirm(closing.done if closing else None)

    def _release(self) -> None:
        closing = self._closings.popleft()
        closing.done, closing.task = self.write_on(0, closing.task), lambda: None

"""Running many small tasks with dask, a batch at a time, so that memory does not grow."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

import dask
from dask.system import CPU_COUNT

from hpcda.errors import InputError

MAX_THREADS = 4  # each holds a task's members
TASKS_PER_THREAD = 16
CONNECT_SECONDS = 10

Label = TypeVar("Label")
Runner = Callable[[Iterable[tuple[Any, Callable[[], Any]]]], Iterator[tuple[Any, Any]]]


@contextmanager
def task_runner(address: str | None) -> Iterator[Runner]:
    """A function from (label, task) pairs to (label, result) pairs, on threads or a scheduler."""
    if address is None:
        threads = min(CPU_COUNT, MAX_THREADS)
        yield partial(_run, {"scheduler": "threads", "num_workers": threads}, threads)
        return
    with _connect(address) as client:
        threads = sum(client.nthreads().values())
        if not threads:
            print(f"Waiting for {address} to get a worker", flush=True)
        yield partial(_run, {"scheduler": client}, max(threads, MAX_THREADS))


def _run(
    options: dict[str, Any], threads: int, jobs: Iterable[tuple[Label, Callable[[], Any]]]
) -> Iterator[tuple[Label, Any]]:
    waiting = iter(jobs)
    while batch := list(itertools.islice(waiting, threads * TASKS_PER_THREAD)):
        tasks = [dask.delayed(task, pure=False)() for _, task in batch]
        yield from zip((label for label, _ in batch), dask.compute(*tasks, **options), strict=True)


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError(
            "A scheduler needs dask.distributed. Install hpcda with the extra [distributed]."
        ) from error
    # In two steps, to close one that fails. At exit, that would hang and end in a traceback.
    client = Client.__new__(Client)
    try:
        Client.__init__(client, address, timeout=CONNECT_SECONDS, set_as_default=False)
        return client
    except (OSError, ValueError) as error:
        client.close()
        raise InputError(
            f"No dask scheduler answers at {address!r}: {error}. "
            "Give the address that `dask scheduler` prints, such as tcp://HOST:8786."
        ) from error

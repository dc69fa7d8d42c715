"""`hpcda ARGUMENTS`, with a journal of finished work, and perhaps a SIGKILL that lies in wait.

python benchmarks/victim.py JOURNAL KILL ARGUMENTS...

KILL is a `Kill` as a JSON list, or `null`.
"""

import itertools
import json
import os
import signal
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hpcda.cli import main
from hpcda.parallel import join_world
from hpcda.store import EnsembleStore


class Kill(NamedTuple):
    """In a run on `ranks` ranks, `rank` dies at its `count`-th event of a kind.

    `write`: with half of a write's bytes in the file. `rename`: just before a rename, as in setting
    up or completing a cycle. `timer`: wherever it is, `delay` seconds after it saved a particle.
    """

    ranks: int
    rank: int
    kind: str
    count: int
    delay: float = 0.0


def note(journal: Path, line: str) -> None:
    with journal.open("a") as file:
        file.write(f"{line}\n")


def keep_journal(journal: Path) -> None:
    write, commit = EnsembleStore.write, EnsembleStore.commit

    def noted_write(store: EnsembleStore, cycle: int, numbers: Any, particles: Any) -> None:
        write(store, cycle, numbers, particles)
        for number in np.ravel(numbers):
            note(journal, f"particle {store.path.name} {cycle} {number}")

    def noted_commit(store: EnsembleStore, cycle: int, *rest: Any) -> None:
        commit(store, cycle, *rest)
        note(journal, f"cycle {store.path.name} {cycle}")

    EnsembleStore.write, EnsembleStore.commit = noted_write, noted_commit


def lie_in_wait(kill: Kill, journal: Path) -> None:
    def die(*_: Any) -> None:
        note(journal, "killed")
        os.kill(os.getpid(), signal.SIGKILL)

    def tear(descriptor: int, content: bytes, offset: int) -> None:
        original(descriptor, content[: len(content) // 2], offset)
        die()

    def start_timer(*_: Any) -> None:
        timer = threading.Timer(kill.delay, die)
        timer.daemon = True
        timer.start()

    traps: dict[str, tuple[Any, str, Callable[..., None]]] = {
        "write": (os, "pwrite", tear),
        "rename": (os, "replace", die),
        "timer": (EnsembleStore, "write", start_timer),
    }
    owner, name, spring = traps[kill.kind]
    original, events = getattr(owner, name), itertools.count(1)

    def trapped(*arguments: Any, **options: Any) -> Any:
        # The lock's heartbeat writes too, at times that no seed decides.
        is_ours = threading.current_thread().name.startswith(("MainThread", "writer"))
        if is_ours and next(events) == kill.count:
            spring(*arguments)
        return original(*arguments, **options)

    setattr(owner, name, trapped)


if __name__ == "__main__":
    journal, fields = Path(sys.argv[1]), json.loads(sys.argv[2])
    keep_journal(journal)
    if fields and Kill(*fields).rank == join_world().rank:
        lie_in_wait(Kill(*fields), journal)
    sys.exit(main(sys.argv[3:]))

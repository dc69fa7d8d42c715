"""Running the checks in a child process, and going on where it fails.

MPI and CUDA can abort or hang with no exception to catch. Each task of a launcher starts a child,
and the children form the MPI world. If that breaks, the first task does the other checks alone.
"""

import json
import os
import queue
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from hpcda.checkup.environment import conceal, describe, last_words
from hpcda.checkup.findings import (
    AVOID_KERNEL,
    CHECKS,
    FIRST_LINE,
    LAST_LINE,
    REPORT,
    Checkup,
    Outcome,
    paragraph,
    show,
)
from hpcda.checkup.scratch import scratch_in
from hpcda.cluster.mpi import find_mpi
from hpcda.cluster.signals import StopRequest
from hpcda.cluster.site import has_cluster
from hpcda.errors import HpcdaError, InputError
from hpcda.parallel.launcher import RANK_VARIABLES, SIZE_VARIABLES, find_launch

PATIENCE_SECONDS = 300  # for one check; a cold file system and a GPU's compiler both take minutes
LEAVE_SECONDS = 20
CHILD = ("-P", "-m", "hpcda.checkup.examination")
_STOPPED = "The checks were stopped by {}."
_RANKS = ("OMPI_COMM_WORLD_RANK", "MV2_COMM_WORLD_RANK", *RANK_VARIABLES, "SLURM_PROCID")
_LAUNCHERS = (*SIZE_VARIABLES, *RANK_VARIABLES, "SLURM_STEP_NUM_TASKS")


class Broken(Exception):
    """The child has ended or hangs. The argument says how."""


class Refused(Broken):
    """The child has ended with one of hpcda's errors, which has its own fix."""


def run_checks(out: Path, request: StopRequest) -> Checkup | None:
    """Print each outcome when it is known, since a launcher may kill all. None on other ranks."""
    launch = find_launch(os.environ)
    if rank := launch and next((int(os.environ[n]) for n in _RANKS if n in os.environ), 0):
        _take_part(rank, request)
        return None
    start, lines, outcomes = time.monotonic(), [], dict[str, Outcome]()

    def say(text: str) -> None:
        lines.append(text)
        print(text, flush=True)

    def note(name: str, outcome: Outcome) -> None:
        outcomes[name] = outcome
        say(show(name, Outcome(outcome.status, conceal(outcome.detail), conceal(outcome.fix))))

    say(FIRST_LINE)
    for label, text in describe().items():
        say(paragraph(label, conceal(text)))
    with ExitStack() as stack:
        try:
            scratch, unusable = str(stack.enter_context(scratch_in(out))), {}
        except InputError as error:
            scratch, unusable = "", {"folder": Outcome("FAIL", str(error))}
        _go_through(
            scratch, request, lambda name, found: note(name, unusable.get(name, found)), say
        )
    counts = Counter(outcome.status for outcome in outcomes.values())
    say(
        f"{counts['ok']} ok, {counts['warn']} with a warning, {counts['FAIL']} failed and "
        f"{counts['skip']} skipped, in {time.monotonic() - start:.0f} s."
    )
    say(LAST_LINE)
    return Checkup("\n".join(lines))


def _go_through(
    scratch: str,
    request: StopRequest,
    note: Callable[[str, Outcome], None],
    say: Callable[[str], None],
) -> None:
    alone = {name: value for name, value in os.environ.items() if name not in _LAUNCHERS}
    ways = [
        *([("", dict(os.environ))] if find_launch(os.environ) else []),
        ("The rest runs on rank 0 alone.", alone),
        ("The rest runs on one process, with no GPU.", alone | {"JAX_PLATFORMS": "cpu"}),
    ]
    left, announced = list(CHECKS), ways[0][0]
    while left and ways:
        has_joined, environment = False, ways[0][1]
        try:
            with _child(scratch, left, environment, request) as receive:
                has_joined = bool(receive())
                if ways[0][0] != announced:
                    say(paragraph("", announced := ways[0][0]))
                while left:
                    message = receive()
                    note(left.pop(0), Outcome(*message["outcome"]))
        except Broken as broken:
            if has_joined:
                fix = _fix_for_crash(left[0])
                note(left.pop(0), Outcome("FAIL", str(broken), fix))
            elif left[0] == "start":
                fix = "" if isinstance(broken, Refused) else _fix_for_start()
                note(left.pop(0), Outcome("FAIL", str(broken) or "See another rank's line.", fix))
            if not has_joined or not ways[0][0]:
                ways.pop(0)
    for name in left:
        note(name, Outcome("skip", "The checks do not start, even on one process with no GPU."))


def _take_part(rank: int, request: StopRequest) -> None:
    """Rank 0 reports for all, and its exit status is the launcher's."""
    scratch, doing = "", "start"
    try:
        with _child("", CHECKS, os.environ, request) as receive:
            scratch = receive()["joined"]
            for doing in CHECKS:  # noqa: B007 (the handler names it)
                receive()
    except Broken as broken:
        # One rank prints an error that is found after MPI starts, and all get an earlier one.
        if str(broken).startswith("|") or not isinstance(broken, Refused):
            text = f"In {doing}, on {socket.gethostname()}: {conceal(str(broken))}"
            text += f"\nFix: {AVOID_KERNEL}" * (doing == "kernel")  # a launcher may kill rank 0
            print(paragraph(f"rank {rank}", text), file=sys.stderr, flush=True)
        # A launcher would kill rank 0 when this task ends, with its checks undone.
        deadline = time.monotonic() + 2 * PATIENCE_SECONDS
        while scratch and Path(scratch).exists() and time.monotonic() < deadline:
            request.stop_if_asked(_STOPPED)
            time.sleep(0.2)


@contextmanager
def _child(
    scratch: str, names: Sequence[str], environment: Mapping[str, str], request: StopRequest
) -> Iterator[Callable[[], dict[str, Any]]]:
    """Yields a function that waits for the child's next message, or raises Broken."""
    messages = queue.SimpleQueue[bytes]()
    with (
        tempfile.TemporaryFile() as output,
        subprocess.Popen(
            [sys.executable, *CHILD, scratch, *names],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=output,
            env={k: v for k, v in environment.items() if k != "JAX_COMPILATION_CACHE_DIR"},
            close_fds=False,  # MPI may reach the launcher through a descriptor
        ) as child,
    ):

        def listen(descriptor: int) -> None:
            with os.fdopen(descriptor, "rb") as stream:
                for line in stream:
                    if line.startswith(b'{"'):  # an import may print, too
                        messages.put(line)
            messages.put(b"")

        def broken(how: str) -> Broken:
            output.seek(0)
            return Broken(f"{how}\n{last_words(output.read().decode(errors='replace'))}".strip())

        def receive() -> dict[str, Any]:
            deadline = time.monotonic() + PATIENCE_SECONDS
            while time.monotonic() < deadline:
                request.stop_if_asked(_STOPPED)
                with suppress(queue.Empty):
                    if not (line := messages.get(timeout=0.2)):
                        status = child.wait()
                        request.stop_if_asked(_STOPPED)
                        if status == InputError.exit_status:
                            raise Refused(str(broken("")))
                        how = signal.strsignal(-status) if status < 0 else f"status {status}"
                        raise broken(f"The process ended ({how}).")
                    if "refusal" in (message := json.loads(line)):
                        raise Refused(message["refusal"])
                    return message
            raise broken(f"There was no answer in {PATIENCE_SECONDS} s.")

        assert child.stdout
        threading.Thread(target=listen, args=[os.dup(child.stdout.fileno())], daemon=True).start()
        try:
            yield receive
            with suppress(subprocess.TimeoutExpired):
                child.wait(LEAVE_SECONDS)
        except Broken:
            with suppress(subprocess.TimeoutExpired):
                child.wait(LEAVE_SECONDS / 4)  # after a refusal, MPI ends in good order
            raise
        finally:
            child.kill()
            child.wait()


def _fix_for_crash(check: str) -> str:
    if check == "kernel":
        return AVOID_KERNEL
    return f"If it was killed, ask for more memory. If it hung, look for a slow node. {REPORT}"


def _fix_for_start() -> str:
    launch = find_launch(os.environ)
    if launch and launch.in_slurm_step and has_cluster():
        try:
            mpi = find_mpi()
        except HpcdaError as error:
            return str(error)
        return (
            f"If the cause above is MPI: {mpi.library} needs srun --mpi={mpi.plugin}, which "
            "`hpcda doctor --submit` and `hpcda submit` find by themselves."
        )
    if launch:
        return "If the cause above is MPI, use the mpiexec of `python -m mpi4py --mpi-library`."
    return REPORT

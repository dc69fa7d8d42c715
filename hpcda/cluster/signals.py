"""Requests to stop. This imports nothing slow, so that a run can hear them from its start."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from hpcda.errors import HpcdaError

STOP_SIGNALS = (signal.SIGTERM, signal.SIGUSR1, signal.SIGUSR2)


class Stopped(HpcdaError):
    """A signal stopped the run in good order. The same call goes on with it."""

    exit_status = os.EX_TEMPFAIL


class StopRequest:
    """Whether a stop signal has come. Any thread can ask, even while the main one is in XLA.

    Python runs handlers only between the main thread's bytecodes, but writes each signal's number
    to its wake-up pipe at once.
    """

    def __init__(self, pipe: int | None = None) -> None:
        self._pipe = pipe
        self._first: list[int] = []

    def name(self) -> str | None:
        """The first stop signal, if there was one."""
        if self._pipe is not None and not self._first:
            with suppress(BlockingIOError):
                self._first += [code for code in os.read(self._pipe, 4096) if code in STOP_SIGNALS]
        return signal.Signals(self._first[0]).name if self._first else None

    def stop_if_asked(self, message: str) -> None:
        """Raise Stopped if a signal has come. Its name stands for the `{}` in the message."""
        if name := self.name():
            raise Stopped(message.format(name))


_listening: list[StopRequest] = []


@contextmanager
def listening() -> Iterator[StopRequest]:
    """Note stop signals instead of dying of them. An inner block shares the outer one's request."""
    if threading.current_thread() is not threading.main_thread():
        yield StopRequest()  # only the main thread may set handlers
        return
    if _listening:
        yield _listening[0]
        return
    with ExitStack() as stack:
        reader, writer = os.pipe()
        for end in (reader, writer):
            os.set_blocking(end, False)
            stack.callback(os.close, end)
        stack.callback(signal.set_wakeup_fd, signal.set_wakeup_fd(writer))
        for number in STOP_SIGNALS:
            before = signal.signal(number, lambda *_: None)
            stack.callback(signal.signal, number, before or signal.SIG_DFL)
            signal.siginterrupt(number, False)  # MPI and HDF5 may not retry a system call
        _listening.append(StopRequest(reader))
        stack.callback(_listening.clear)
        yield _listening[0]

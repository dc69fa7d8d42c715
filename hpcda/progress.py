"""A bar on a terminal, plain lines in a batch log."""

import sys
import time
from typing import Self

from tqdm import tqdm

QUIET_SECONDS = 15  # in a log, before a stage first tells its count


class Progress:
    """Shows how much of `total` is done. With `visible` false it shows nothing."""

    def __init__(self, total: int, unit: str, done: int = 0, visible: bool = True) -> None:
        self._visible = visible
        self.on_terminal = visible and sys.stderr.isatty()
        self._bar = tqdm(
            total=total, initial=done, unit=unit, disable=not self.on_terminal, dynamic_ncols=True
        )

    def advance(self, amount: int = 1) -> None:
        self._bar.update(amount)

    def report(self, line: str, brief: str | None = None) -> None:
        """Print a line, or on a terminal put it (or its `brief` form) beside the bar."""
        if self.on_terminal:
            self._bar.set_postfix_str(brief or line)
        elif self._visible:
            print(line, flush=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._bar.close()


class Stages:
    """What is being done while the bar stands still. It says nothing unless `is_on`."""

    def __init__(self, progress: Progress, is_on: bool) -> None:
        self._progress, self.is_on = progress, is_on
        self._name, self._done, self._total = "", 0, 0
        self._start = self._quiet = 0.0

    def begin(self, name: str, total: int = 0) -> None:
        """A stage of `total` particles, or with 0 one that has nothing to count."""
        self._name, self._done, self._total = name, 0, total
        self._start, self._quiet = time.monotonic(), QUIET_SECONDS
        self._say()

    def advance(self, amount: int) -> None:
        """A log gets the count at ever longer intervals."""
        self._done += amount
        elapsed = time.monotonic() - self._start
        if self._progress.on_terminal or (elapsed >= self._quiet and 0 < self._done < self._total):
            self._quiet = 2 * elapsed
            self._say()

    def _say(self) -> None:
        if self.is_on and self._name:
            count = f" {self._done}/{self._total}" if self._total else ""
            self._progress.report(f"{self._name}{count}")

"""A bar on a terminal, plain lines in a batch log."""

import sys
from typing import Self

from tqdm import tqdm


class Progress:
    """Shows how much of `total` is done. With `visible` false it shows nothing."""

    def __init__(self, total: int, unit: str, done: int = 0, visible: bool = True) -> None:
        self._visible = visible
        on_terminal = visible and sys.stderr.isatty()
        self._bar = tqdm(
            total=total, initial=done, unit=unit, disable=not on_terminal, dynamic_ncols=True
        )

    def advance(self, amount: int = 1) -> None:
        self._bar.update(amount)

    def report(self, line: str, brief: str | None = None) -> None:
        """Print a line, or on a terminal put it (or its `brief` form) beside the bar."""
        if not self._bar.disable:
            self._bar.set_postfix_str(brief or line)
        elif self._visible:
            print(line, flush=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._bar.close()

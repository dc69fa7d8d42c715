"""The errors that users see as one message, with no traceback."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class HpcdaError(Exception):
    """A failure whose message names the cause and the fix."""

    exit_status = 1


class InputError(HpcdaError):
    """A file, key or argument is wrong."""

    exit_status = 2


class RunError(HpcdaError):
    """Valid work could not go on."""


class UserCodeError(RunError):
    """The user's code that this config `key` names has failed, and may be mended."""

    def __init__(self, message: str, key: str = "model.factory") -> None:
        super().__init__(message)
        self.key = key


@contextmanager
def naming(key: str) -> Iterator[None]:
    """Start an error's message with the config's key."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{key}: {error}") from error


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or else all of them."""
    known = sorted(known)
    nearest = difflib.get_close_matches(word, known, n=1)
    return f"Did you mean {nearest[0]!r}?" if nearest else f"Choose from: {', '.join(known)}."

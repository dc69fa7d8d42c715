"""Writes that a kill cannot tear, and the errors of a full or failing disk."""

import errno
import os
import secrets
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Self

import numpy as np

from hpcda.errors import InputError, RunError

Content = bytes | memoryview


class DamageError(InputError):
    """A stored file is missing or is not what was written."""

    @classmethod
    def of(cls, path: Path, cause: str) -> Self:
        return cls(
            f"{path} {cause}. Restore it from a copy, or run the campaign again in a new folder."
        )


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn a failure to read a file that must exist into a `DamageError`."""
    try:
        yield
    except FileNotFoundError as error:
        raise DamageError.of(path, "is missing") from error
    except PermissionError as error:
        raise InputError(f"{path} may not be read. Ask its owner for permission.") from error
    except OSError as error:
        raise DamageError.of(path, f"cannot be read ({error.strerror})") from error


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failure to write into a `RunError`."""
    try:
        yield
    except OSError as error:
        fix = "Check the folder's permissions and its file system, then run the same command."
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            fix = (
                "Complete cycles are safe. Free some space or raise the quota, and the same "
                "command goes on. Or start in a new folder and keep less: set output.members, "
                "output.variables or output.every."
            )
        raise RunError(f"Cannot write {path}: {error.strerror}. {fix}") from error


def write_atomically(path: Path | str, content: bytes | str) -> None:
    """Replace a file. After any crash it holds either the old content or all of the new."""
    write_files({Path(path): content.encode() if isinstance(content, str) else content})


def write_files(contents: Mapping[Path, Content]) -> None:
    """Replace several files, each atomically. All are on disk on return."""
    drafts = {path: draft_of(path) for path in contents}
    try:
        # Step by step over all files, so that a journalling file system can merge the flushes.
        for step in (
            lambda path: drafts[path].write_bytes(contents[path]),
            lambda path: flush(drafts[path]),
            lambda path: drafts[path].replace(path),
        ):
            for path in contents:
                with writing(path):
                    step(path)
    except BaseException:
        for draft in drafts.values():
            remove(draft)
        raise
    for folder in {path.parent for path in contents}:
        with writing(folder):
            flush(folder)


@contextmanager
def drafting(path: Path) -> Iterator[Path]:
    """A name under which to build a file or folder; it becomes `path` if all goes well."""
    draft = draft_of(path)
    with writing(path):
        try:
            yield draft
            flush(draft)
            if draft.is_dir() and not draft.is_symlink() and path.exists():
                # A rename cannot replace a folder, so the old one steps aside first.
                old = path.replace(draft_of(path))
                draft.replace(path)
                remove(old)
            else:
                draft.replace(path)
            flush(path.parent)
        finally:
            remove(draft)


def draft_of(path: Path) -> Path:
    return path.with_name(f".{path.name}.{secrets.token_hex(4)}.draft")


def remove_drafts(path: Path) -> None:
    """Delete what killed writers left beside and inside a folder."""
    for draft in [*path.parent.glob(f".{path.name}.*.draft"), *path.rglob(".*.draft")]:
        remove(draft)


def sweep(folder: Path) -> None:
    """Delete the drafts directly in a folder, which may also hold a user's own files."""
    for draft in folder.glob(f".*.{'[0-9a-f]' * 8}.draft"):
        remove(draft)


def remove(path: Path) -> None:
    """Delete a file or folder, if it is there."""
    # Path.is_dir raises where permission is lacking.
    if os.path.isdir(path) and not os.path.islink(path):  # noqa: PTH112, PTH114
        shutil.rmtree(path, ignore_errors=True)
    elif os.path.lexists(path):
        path.unlink(missing_ok=True)


def make_folder(path: Path) -> None:
    """Make a folder and its parents, durably."""
    with writing(path):
        if not path.is_dir():
            make_folder(path.parent)
            path.mkdir(exist_ok=True)
            flush(path.parent)


def flush(path: Path) -> None:
    """Wait until a file's content, or a folder's names, are on disk."""
    with opened(path, os.O_RDONLY) as descriptor:
        try:
            os.fsync(descriptor)
        except OSError as error:
            if error.errno != errno.EINVAL:  # some file systems cannot flush a folder
                raise


@contextmanager
def opened(path: Path, flags: int) -> Iterator[int]:
    """A file descriptor: unbuffered, so that it touches only the bytes asked for."""
    descriptor = os.open(path, flags, 0o666)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def write_at(descriptor: int, content: Content, offset: int) -> None:
    """Write all of `content`, though one system call may take only a part."""
    rest = memoryview(content)
    while rest:
        written = os.pwrite(descriptor, rest, offset)
        rest, offset = rest[written:], offset + written


def read_at(descriptor: int, size: int, offset: int) -> memoryview:
    """Read `size` bytes, or fewer if the file ends first, into writable memory."""
    content, filled = np.empty(size, np.uint8).data, 0
    while filled < size and (count := os.preadv(descriptor, [content[filled:]], offset + filled)):
        filled += count
    return content[:filled]

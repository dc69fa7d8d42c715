"""Room for a large file that many ranks will fill: its blocks, and its stripes on Lustre."""

import ctypes
import errno
import os
import struct
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

MIB = 2**20
BYTES_PER_TARGET, MAX_TARGETS, LARGEST_STRIPE = 32 * MIB, 128, 1024 * MIB

# Lustre's `lov_user_md`: magic, pattern, an object's id, stripe size, stripe count, first target.
LAYOUT_ATTRIBUTE, _LAYOUT = "lustre.lov", struct.Struct("=II16xIHH")
_PLAIN, _PLAIN_WITH_POOL, _RAID0, _ANY_TARGET = 0x0BD10BD0, 0x0BD30BD0, 1, 0xFFFF


class Striping(NamedTuple):
    """What new files in a folder on Lustre get.

    Attributes:
        stripes: How many; None if the layout is not a plain one, such as a progressive one.
        is_chosen: Whether the folder's layout differs from that of the whole file system.
    """

    stripes: int | None
    is_chosen: bool

    def gives_way(self, count: int) -> bool:
        """Whether a file that is worth `count` stripes should have a layout of its own."""
        return not self.is_chosen and self.stripes is not None and self.stripes < count


def striping(folder: Path) -> Striping | None:
    """None if the folder is not on Lustre."""
    if (own := _layout(folder)) is None:
        return None
    if not own:
        return Striping(1, False)
    folder = folder.resolve()
    root = next(place for place in (folder, *folder.parents) if os.path.ismount(place))
    return Striping(_plain_count(own), own != _layout(root))


def stripes_of(path: Path) -> int | None:
    """How many stripes a file has, if it is on Lustre and has a plain layout."""
    return _plain_count(_layout(path) or b"")


def create_striped(path: Path, records: int, record_bytes: int) -> None:
    """On Lustre, make an empty file with a layout that suits this many records. Elsewhere, nothing.

    A stripe is about as long as a record, so that few writers compete for any target's lock.
    """
    count = min(records * record_bytes // BYTES_PER_TARGET, records, MAX_TARGETS)
    if count < 2 or not (found := striping(path.parent)) or not found.gives_way(count):
        return
    size = min(-(-record_bytes // MIB) * MIB, LARGEST_STRIPE)
    # A site may forbid this. The file then gets the folder's layout when it is opened.
    with suppress(OSError):
        os.mknod(path, 0o666)  # unlike open, this leaves the layout undecided
        os.setxattr(path, LAYOUT_ATTRIBUTE, _LAYOUT.pack(_PLAIN, _RAID0, size, count, _ANY_TARGET))


def allocate(descriptor: int, size: int) -> bool:
    """Claim a file's first `size` bytes of disk. False, at once, if the file system cannot."""
    while (code := _fallocate(descriptor, size)) == errno.EINTR:
        pass
    if code in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO):  # "cannot" has many numbers
        raise OSError(code, os.strerror(code))
    return code == 0


def _fallocate(descriptor: int, size: int) -> int:
    """Linux's own call, and its error number. `posix_fallocate` would write to every block."""
    call = getattr(ctypes.CDLL(None, use_errno=True), "fallocate", None)
    if call is None:
        return errno.ENOSYS
    return ctypes.get_errno() if call(descriptor, 0, ctypes.c_int64(0), ctypes.c_int64(size)) else 0


def _layout(path: Path) -> bytes | None:
    """Empty if Lustre has none for this path, and None on another file system."""
    try:
        return os.getxattr(path, LAYOUT_ATTRIBUTE) if hasattr(os, "getxattr") else None
    except OSError as error:
        return b"" if error.errno == errno.ENODATA else None


def _plain_count(layout: bytes) -> int | None:
    if len(layout) < _LAYOUT.size:
        return None
    magic, _, _, count, _ = _LAYOUT.unpack_from(layout)
    return max(count, 1) if magic in (_PLAIN, _PLAIN_WITH_POOL) else None

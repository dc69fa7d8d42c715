"""Compiled programs, kept on disk between runs."""

import inspect
import platform
import re
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any
from uuid import uuid4

import jax
import numpy as np
from jax._src import cache_key
from jax.experimental.compilation_cache.compilation_cache import reset_cache

from hpcda.errors import RunError
from hpcda.locations import cache_folder
from hpcda.store import write_atomically

MAX_PROGRAMS = 200
_ENTRIES = "*-cache"
_PARAMETERS = {
    "_hash_accelerator_config": "hash_obj accelerators",
    "_hash_serialized_compile_options": "hash_obj compile_options_obj strip_device_assignment",
}


@contextmanager
def compilation_cache() -> Iterator[Callable[[], None]]:
    """Reuse the programs of earlier runs. Yields a function that shares those compiled since."""
    with _keys_for_any_rank():
        if jax.config.values["jax_compilation_cache_dir"]:  # the user's own choice
            yield lambda: None
        else:
            with _private_cache() as share:
                yield share


def kept_programs() -> int:
    """How many programs a later run would find."""
    return len(_entries(_shared_folder()))


def _shared_folder() -> Path:
    return cache_folder() / "programs"


@contextmanager
def _keys_for_any_rank() -> Iterator[None]:
    """Key a program by the hardware that it is for, since only rank 0 writes entries.

    JAX's key has the rank's view of the topology: on CPUs its number and its devices' numbers,
    and on GPUs the size of its own one's memory, to the byte. JAX has no setting for this. If a
    release changes these functions, ranks miss the cache again, which only costs time.
    """
    ours: dict[str, Callable[..., None]] = {
        "_hash_accelerator_config": _hash_hardware,
        "_hash_serialized_compile_options": _hash_options,
    }
    theirs = {name: vars(cache_key)[name] for name in ours if _is_as_known(name)}
    vars(cache_key).update({name: partial(ours[name], theirs[name]) for name in theirs})
    try:
        yield
    finally:
        vars(cache_key).update(theirs)


def _is_as_known(name: str) -> bool:
    function = vars(cache_key).get(name)
    return (
        callable(function) and " ".join(inspect.signature(function).parameters) == _PARAMETERS[name]
    )


def _hash_hardware(_: Callable[..., None], digest: Any, devices: np.ndarray) -> None:
    for device in devices.flat:
        figures = [getattr(device, name, None) for name in ("compute_capability", "core_count")]
        kind = _processor() if device.platform == "cpu" else device.device_kind
        digest.update(repr((kind, figures)).encode())


def _hash_options(original: Callable[..., None], digest: Any, options: Any, **_: Any) -> None:
    original(digest, options, strip_device_assignment=True)


@cache
def _processor() -> str:
    """What decides the instructions in a CPU's program."""
    try:
        first = Path("/proc/cpuinfo").read_text().partition("\n\n")[0]
    except OSError:
        first = ""
    lines = re.findall(r"^(?:model name|flags|Features|CPU part)\s*:.*", first, re.MULTILINE)
    return repr(lines or platform.uname())


@contextmanager
def _private_cache() -> Iterator[Callable[[], None]]:
    """JAX writes its entries in place, so that a kill or another job could meet half of one.

    Here it works in a private folder of links, and whole entries enter the shared one by a rename.
    """
    shared = _shared_folder()
    with tempfile.TemporaryDirectory(prefix="hpcda-") as name:
        private = Path(name)
        with suppress(OSError):
            for program, entry in {path.name: path for path in _entries(shared)}.items():
                (private / program).symlink_to(entry)
        # XLA's own caches would put the private folder's name into every program's key.
        jax.config.update("jax_persistent_cache_enable_xla_caches", "none")
        _point_jax_at(name)
        try:
            yield lambda: _share(private, shared)
        finally:
            _point_jax_at(None)


def _point_jax_at(folder: str | None) -> None:
    jax.config.update("jax_compilation_cache_dir", folder)
    reset_cache()


def _entries(shared: Path) -> list[Path]:
    """Each has a folder of its own, so that JAX cannot write through the link to an evicted one."""
    return list(shared.glob(f"*/{_ENTRIES}"))


def _share(private: Path, shared: Path) -> None:
    # A cache that is read-only or full only costs time.
    with suppress(OSError, RunError):
        for entry in private.glob(_ENTRIES):
            if entry.is_symlink():
                continue
            (folder := shared / uuid4().hex).mkdir(parents=True)
            write_atomically(folder / entry.name, entry.read_bytes())
            entry.unlink()
            by_age = sorted(shared.iterdir(), key=lambda path: path.stat().st_mtime)
            for oldest in by_age[:-MAX_PROGRAMS]:
                shutil.rmtree(oldest)

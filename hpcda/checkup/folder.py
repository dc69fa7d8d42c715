"""The checks of the output folder, with the store's own code."""

import fcntl
import math
import os
import shutil
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np

from hpcda.checkup.findings import Outcome, duration
from hpcda.checkup.site import Site
from hpcda.config.loading import load_config
from hpcda.errors import InputError
from hpcda.models.gencast import stand_ins
from hpcda.store import DamageError, files, lock, locking, space
from hpcda.store.records import record_bytes
from hpcda.store.restart import Restart
from hpcda.store.shards import slots_per_shard

MAX_WRITERS = 32
SLOW_BYTES_PER_SECOND = 100e6
SHARE = "Give --out a folder on a file system that all nodes share, such as the site's scratch."


def check_folder(site: Site, scratch: Path) -> Outcome:
    """Rank 0 has made the folder."""
    seen = site.world.allgather(scratch.is_dir())
    if not all(seen):
        site.scratch = None
        return Outcome("FAIL", f"{scratch.parent} is not shared with {_first(site, seen)}.", SHARE)
    free = shutil.disk_usage(scratch).free / 1e9
    shared = ", and every host sees it" if len(set(site.hosts)) > 1 else ""
    return Outcome(
        "ok", f"{scratch.parent} is on {_kind(scratch)}, with {free:,.0f} GB free{shared}."
    )


def check_locks(site: Site, scratch: Path) -> Outcome:
    """While rank 0 holds a folder, the last rank of each host tries to take it."""
    world, folder = site.world, scratch / "locks"
    tries = site.hosts[world.rank] not in site.hosts[world.rank + 1 :]
    with ExitStack() as stack:
        with world.agreeing():
            if world.is_root:
                stack.enter_context(lock(folder))
        flocked = world.allgather(not tries or _is_flocked(folder / ".lock"))
        refused = world.allgather(not tries or _is_refused(folder))
    if not all(refused):
        return Outcome(
            "FAIL",
            f"A second run, as {_first(site, refused)}, got a folder that was in use.",
            "Use another file system, or take care never to start two runs in one folder.",
        )
    detail = f"A second run is refused on {len(set(site.hosts))} host(s)"
    if all(flocked):
        return Outcome("ok", f"{detail}, by flock.")
    return Outcome(
        "warn",
        f"{detail}, but only by the lock's counter: {_first(site, flocked)} sees no flock.",
        f"None is needed, unless a run freezes for {locking.SILENCE_SECONDS:.0f} s while another "
        "starts. The site can mount Lustre with flock, or NFS without nolock and local_lock.",
    )


def check_reserve(site: Site, scratch: Path) -> Outcome:
    def reserves(path: Path = scratch / "reserved", size: int = 2**26) -> bool:
        with files.writing(path), files.opened(path, os.O_RDWR | os.O_CREAT) as descriptor:
            return space.allocate(descriptor, size) and path.stat().st_blocks * 512 >= size

    if site.world.on_root(reserves):
        return Outcome("ok", "Space can be reserved, so a full disk shows before the sampling.")
    return Outcome(
        "warn",
        "Space cannot be reserved, so a full disk shows only when a member is written.",
        "Nothing is lost then. Compare the free space and your quota with `hpcda check`.",
    )


def check_stripes(site: Site, scratch: Path) -> Outcome:
    return site.world.on_root(lambda: _stripes(scratch))


def check_speed(site: Site, scratch: Path) -> Outcome:
    """Ranks write particles of the paper's size into one file, and each reads another's."""
    world, shape = site.world, _particle_shape()
    count = min(max(world.size, 2), MAX_WRITERS)
    own = [number for number in range(count) if number * world.size // count == world.rank]
    restart = Restart(scratch / "speed", count, shape)

    def particle(number: int) -> np.ndarray:
        return np.random.default_rng(number).random(shape, np.float32)  # which will not compress

    def reads_back(number: int) -> bool:
        with suppress(DamageError):
            return np.array_equal(restart.read(1, number), particle(number))
        return False

    particles = list(map(particle, own))
    world.on_root(lambda: restart.reserve(1))
    start = time.perf_counter()
    restart.write(1, own, particles)
    seconds = max(world.allgather(time.perf_counter() - start))
    whole = world.allgather(all(reads_back((number + count // 2) % count) for number in own))
    if not all(whole):
        detail = f"What another rank wrote to a shared file looks wrong to {_first(site, whole)}."
        return Outcome("FAIL", detail, f"{SHARE} NFS must be mounted without nocto.")
    size, paper = 4 * math.prod(shape), load_config("paper")
    rate = count * size / seconds
    cycle = 1.5 * size * (paper.filter.particles + paper.free_members)  # two states, and one again
    detail = (
        f"{min(count, world.size)} rank(s) wrote {count * size / 1e6:.0f} MB at {rate / 1e6:,.0f} "
        f"MB/s, and it read back whole. Projection: at that rate, the {cycle / 1e9:.0f} GB of a "
        f"cycle of `paper` take {duration(cycle / rate)}."
    )
    if rate < SLOW_BYTES_PER_SECOND:
        return Outcome("warn", detail, "Use the site's parallel file system, not a home folder.")
    return Outcome("ok", detail)


def _stripes(scratch: Path) -> Outcome:
    if not (found := space.striping(scratch)):
        return Outcome("ok", "This is not Lustre, so there are no stripes to set.")
    path, shape = scratch / "striped", _particle_shape()
    slots = slots_per_shard(load_config("paper").filter.particles, shape)
    space.create_striped(path, slots, record_bytes(shape, "float32"))
    with files.writing(path):
        path.touch()
    count = space.stripes_of(path)
    layout = "a composite layout" if count is None else f"{count} stripe(s)"
    whose = ", as the folder's own layout asks" if found.is_chosen else ""
    detail = f"On Lustre, the largest files of `paper` get {layout}{whose}."
    if count is not None and count < 4:
        return Outcome("warn", detail, f"lfs setstripe --stripe-count -1 {scratch.parent}")
    return Outcome("ok", detail)


def _particle_shape() -> tuple[int, ...]:
    return 2, *stand_ins.channels(1).state.shape


def _first(site: Site, is_well: list[bool]) -> str:
    return site.name(is_well.index(False))


def _is_flocked(path: Path) -> bool:
    try:
        with files.opened(path, os.O_RDWR) as descriptor:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


def _is_refused(folder: Path) -> bool:
    with suppress(InputError), lock(folder):
        return False
    return True


def _kind(folder: Path) -> str:
    """Only the type: a mount's source and options can name servers and users."""
    kind, device = "an unknown file system", folder.stat().st_dev
    with suppress(OSError):
        for line in Path("/proc/self/mountinfo").read_text(errors="replace").splitlines():
            if line.split()[2] == f"{os.major(device)}:{os.minor(device)}":
                kind = line.partition(" - ")[2].split()[0]
    return kind

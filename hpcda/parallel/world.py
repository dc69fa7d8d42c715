"""The processes of a job and their devices."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from numpy.typing import ArrayLike

T = TypeVar("T")
Message = tuple[int, np.ndarray]  # the other rank, and a contiguous array to send or to fill

AXIS = "particles"


class World:
    """A world of one process, which needs no MPI. `join_world` gives the job's own world.

    Every rank calls the methods that communicate in the same order, from one thread.
    """

    rank = 0
    size = 1

    @property
    def is_root(self) -> bool:
        return self.rank == 0

    def allgather(self, value: T) -> list[T]:
        """Every rank's small, picklable value, in rank order."""
        return [value]

    def broadcast(self, value: T) -> T:
        """Rank 0's picklable value."""
        return value

    def sum(self, values: ArrayLike) -> np.ndarray:
        """The elementwise sum over ranks, in float64. An array of float64 is summed in place."""
        return np.asarray(values, np.float64, order="C")

    def any(self, flag: bool) -> bool:
        """Whether the flag is set on some rank."""
        return bool(self.sum(bool(flag)))

    def complete(self, rows: np.ndarray, counts: Sequence[int]) -> None:
        """Each rank has set its `counts[rank]` float32 rows, in rank order. Fill in the others'."""

    def exchange(self, sends: Sequence[Message], receives: Sequence[Message]) -> None:
        """Send and fill arrays, in pieces. Two ranks list their common messages in one order."""
        if sends or receives:
            raise ValueError("A world of one process has no other rank to exchange with.")

    @contextmanager
    def agreeing(self) -> Iterator[None]:
        """Raise on every rank an HpcdaError that any raises in the block, however long it takes.

        The block may communicate: the other ranks get the error at their next such call.
        """
        yield

    def is_shared(self, error: Exception) -> bool:
        """Whether every rank has raised it, so that they can still communicate."""
        return True

    @contextmanager
    def failing_together(self) -> Iterator[None]:
        """Wrap a whole job, so that an exception on one rank ends them all within seconds.

        It is printed once: an HpcdaError as its message, any other with its traceback. The ranks
        exit with the error's status. In a world of one process, the exception propagates.
        """
        yield

    def on_root(self, function: Callable[[], T]) -> T:
        """Call the function on rank 0 alone, and give every rank its result or its HpcdaError."""
        with self.agreeing():
            result: Any = function() if self.is_root else None
        return self.broadcast(result)

    @cached_property
    def mesh(self) -> Mesh:
        """One axis over every device of every rank, in rank order."""
        devices = sorted(jax.devices(), key=lambda device: (device.process_index, device.id))
        return Mesh(np.array(devices), (AXIS,))

    @cached_property
    def local_devices(self) -> list[Any]:
        """This rank's devices, in the mesh's order."""
        return [device for device in self.mesh.devices if device.process_index == self.rank]

    @cached_property
    def device_counts(self) -> np.ndarray:
        """How many devices each rank has."""
        return np.bincount([device.process_index for device in self.mesh.devices])

    def replicate(self, tree: T) -> T:
        """Put a pytree that is the same on every rank on all devices, with no communication.

        Leaves that are there already cost nothing.
        """
        everywhere = NamedSharding(self.mesh, PartitionSpec())

        def place(leaf: Any) -> jax.Array:
            if not isinstance(leaf, jax.Array):
                leaf = np.asarray(leaf)
            elif leaf.sharding == everywhere:
                return leaf
            copies = [jax.device_put(leaf, device) for device in self.local_devices]
            return jax.make_array_from_single_device_arrays(leaf.shape, everywhere, copies)

        return jax.tree.map(place, tree)

    def shard(self, blocks: Sequence[np.ndarray]) -> jax.Array:
        """The global array (devices × rows, ...) of one block (rows, ...) per local device.

        On a CPU it may share the blocks' memory, so they must not change afterwards.
        """
        rows, *rest = blocks[0].shape
        return jax.make_array_from_single_device_arrays(
            (self.mesh.size * rows, *rest),
            NamedSharding(self.mesh, PartitionSpec(AXIS)),
            [jax.device_put(*pair) for pair in zip(blocks, self.local_devices, strict=True)],
        )

    def local_blocks(self, array: jax.Array) -> list[np.ndarray]:
        """The inverse of `shard`. It waits for the devices."""
        return [np.asarray(array.addressable_data(i)) for i in range(len(self.local_devices))]

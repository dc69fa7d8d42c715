"""One compiled function, applied to every particle of an ensemble, a few at a time."""

import math
from collections.abc import Callable, Container, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from jax.stages import Traced

from hpcda.parallel.ensemble import Ensemble
from hpcda.parallel.world import AXIS, World

ParticleFunction = Callable[[jax.Array, jax.Array, Any], Any]


class Job(NamedTuple):
    """A particle, or a pytree of arrays like it, and its `label`: one whole number, or a row."""

    label: Any
    particle: Any


class ParticleMap:
    """`function(label, particle, shared) -> pytree`, run on `batch` particles per device at once.

    A step's particles are one global array, sharded over every device, and the program has no
    collective. Build it once: it serves every batch, ensemble, placement and restart. Pass the
    large leaves of `shared` through `World.replicate` once, beforehand.
    """

    def __init__(self, world: World, function: ParticleFunction, batch: int = 1) -> None:
        self._world, self._batch = world, batch
        sharded, replicated = PartitionSpec(AXIS), PartitionSpec()
        self._step = jax.jit(
            jax.shard_map(
                partial(_device_step, function),
                mesh=world.mesh,
                in_specs=(sharded, sharded, sharded, replicated),
                out_specs=sharded,
                check_vma=False,  # the function need not know that it runs in a shard
            )
        )

    def __call__(
        self, ensemble: Ensemble, shared: Any, skip: Container[int] = ()
    ) -> Iterator[tuple[list[int], Any]]:
        """Yield after each step the numbers that this rank finished, and their stacked outputs.

        Particles are labelled by their numbers, and those in `skip` are not computed.
        """
        shared, blank = self._world.replicate(shared), Job(0, np.zeros(ensemble.shape, "f4"))
        for jobs in self.steps([Job(*item) for item in ensemble.items() if item[0] not in skip]):
            yield [job.label for job in jobs], self.run(jobs, blank, shared)

    @property
    def slots(self) -> int:
        """How many jobs this rank can do in one step."""
        return len(self._world.local_devices) * self._batch

    def steps(self, jobs: Sequence[Job]) -> list[list[Job]]:
        """This rank's jobs by step. All ranks get as many steps, so each step may communicate."""
        slots = self.slots
        count = max(self._world.allgather(math.ceil(len(jobs) / slots)))
        return [list(jobs[step * slots : (step + 1) * slots]) for step in range(count)]

    def run(self, jobs: Sequence[Job], blank: Job, shared: Any) -> Any:
        """One step, on every rank. A device with no job gets the `blank` one, and skips it."""
        world, batch, devices = self._world, self._batch, len(self._world.local_devices)
        work = [jobs[device::devices] or [blank] for device in range(devices)]
        # A short batch repeats real particles, since padding could upset the function's solvers.
        work = [[own[slot % len(own)] for slot in range(batch)] for own in work]
        outputs = self._step(
            world.shard([np.array([device < len(jobs)]) for device in range(devices)]),
            world.shard([np.array([job.label for job in own], np.int32) for own in work]),
            jax.tree.map(lambda *blocks: world.shard(blocks), *map(_stacked, work)),
            shared,
        )

        def in_order(output: jax.Array) -> np.ndarray:
            blocks = world.local_blocks(output)
            rows = np.empty((len(jobs), *output.shape[1:]), output.dtype)
            for device, block in enumerate(blocks):
                rows[device::devices] = block[: len(jobs[device::devices])]
            return rows

        return jax.tree.map(in_order, outputs)

    def trace(self, label: tuple[int, ...], particle: Any, shared: Any) -> Traced:
        """The step's program for labels and particles of these shapes, without running it."""
        mesh = self._world.mesh
        sharded = partial(jax.ShapeDtypeStruct, sharding=NamedSharding(mesh, PartitionSpec(AXIS)))
        return self._step.trace(
            sharded((mesh.size,), bool),
            sharded((mesh.size * self._batch, *label), np.int32),
            jax.tree.map(
                lambda leaf: sharded((mesh.size * self._batch, *leaf.shape), "f4"), particle
            ),
            self._world.replicate(shared),
        )


def _stacked(jobs: Sequence[Job]) -> Any:
    particles = (job.particle for job in jobs)
    return jax.tree.map(lambda *same: np.stack(same) if same[1:] else same[0][None], *particles)


def _device_step(
    function: ParticleFunction, busy: jax.Array, labels: jax.Array, batch: Any, shared: Any
) -> Any:
    @jax.jit  # traced once, for both its shapes and its branch
    def compute(labels: jax.Array, particles: Any, shared: Any) -> Any:
        if len(labels) > 1:
            return jax.vmap(function, in_axes=(0, 0, None))(labels, particles, shared)
        outputs = function(labels[0], jax.tree.map(lambda leaf: leaf[0], particles), shared)
        return jax.tree.map(lambda output: jnp.asarray(output)[None], outputs)

    shapes = compute.eval_shape(labels, batch, shared)

    def idle(*_: Any) -> Any:
        return jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)

    return jax.lax.cond(busy[0], compute, idle, labels, batch, shared)

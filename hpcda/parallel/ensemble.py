"""The particles of a filter, shared out among the ranks."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise, zip_longest
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hpcda.parallel.planner import deal, plan_exchange
from hpcda.parallel.world import Message, World


class Traffic(NamedTuple):
    """What one resampling moved between ranks, over the whole world."""

    states: int
    bytes: int


@dataclass(frozen=True, eq=False)
class Ensemble:
    """N read-only float32 particles of one `shape`. `ranks` (N,) gives each one's rank.

    A rank keeps its `own` in the host's memory, by number, so a device holds only the batch in
    hand. Copies of one particle share their memory.
    """

    world: World
    ranks: np.ndarray
    shape: tuple[int, ...]
    own: Mapping[int, np.ndarray]

    @classmethod
    def build(
        cls, world: World, size: int, shape: Sequence[int], load: Callable[[int], ArrayLike]
    ) -> "Ensemble":
        """Spread `size` particles evenly. Each rank calls `load` for its own numbers, in order."""
        return cls(world, deal(size, world.device_counts)[0], tuple(shape), {}).replaced(load)

    @property
    def size(self) -> int:
        return len(self.ranks)

    @property
    def numbers(self) -> list[int]:
        """The numbers of this rank's particles, in order."""
        return np.flatnonzero(self.ranks == self.world.rank).tolist()

    @property
    def workers(self) -> tuple[int, int]:
        return self.world.rank, self.world.size

    def items(self) -> Iterable[tuple[int, np.ndarray]]:
        """This rank's (number, particle), in order."""
        return self.own.items()

    def replaced(self, load: Callable[[int], ArrayLike], frames: int | None = None) -> "Ensemble":
        """The ensemble with `load(number)` in each place. It keeps those arrays, not copies."""
        shape = self.shape if frames is None else (frames, *self.shape[1:])
        own = {}
        for number in self.numbers:
            own[number] = particle = np.ascontiguousarray(load(number), np.float32).view()
            particle.flags.writeable = False
            if particle.shape != shape:
                raise ValueError(f"Particle {number} has the shape {particle.shape}, not {shape}.")
        return Ensemble(self.world, self.ranks, shape, own)

    def finite_mean(self) -> np.ndarray:
        """The mean particle, in float32. Values that are not finite are left out of it."""
        mean = self.total(self.own.values(), self.shape).ravel()
        mean /= self.size
        gaps = np.flatnonzero(~np.isfinite(mean))
        values = [particle.ravel()[gaps] for particle in self.own.values()]
        pairs = (np.stack([(ok := np.isfinite(row)), np.where(ok, row, 0)]) for row in values)
        count, total = self.total(pairs, (2, len(gaps)))
        mean[gaps] = np.where(count > 0, total, np.nan) / np.maximum(count, 1)
        return mean.astype(np.float32).reshape(self.shape)

    def mean_and_spread(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the last frame of all ranks' particles, in float64."""
        states, shape = [particle[-1] for particle in self.own.values()], self.shape[1:]
        mean, part = self.total(states, shape), np.empty(shape)
        mean /= self.size
        squares = (np.square(np.subtract(state, mean, out=part), out=part) for state in states)
        variance = self.total(squares, shape)
        variance /= max(self.size - 1, 1)
        return mean, np.sqrt(variance, out=variance)

    def resample(self, ancestors: ArrayLike) -> tuple["Ensemble", Traffic]:
        """The ensemble whose particle i is particle `ancestors[i]` of this one.

        Every rank passes the same ancestors.
        """
        world, ancestors = self.world, np.asarray(ancestors)
        plan = plan_exchange(self.ranks, ancestors, deal(self.size, world.device_counts)[1])
        states, sends, receives = dict(self.own), [], []
        for ancestor, source, destination in plan.moves.tolist():
            if source == world.rank:
                sends.append((destination, states[ancestor]))
            elif destination == world.rank:
                states[ancestor] = np.empty(self.shape, np.float32)
                receives.append((source, states[ancestor]))
        world.exchange(sends, receives)

        children = Ensemble(world, plan.ranks, self.shape, {})
        traffic = Traffic(len(plan.moves), len(plan.moves) * 4 * math.prod(self.shape))
        return children.replaced(lambda number: states[int(ancestors[number])]), traffic

    def total(self, arrays: Iterable[np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
        """The sum of all ranks' arrays, in float64."""
        total = np.zeros(shape)
        with np.errstate(invalid="ignore"):  # infinities of both signs
            for array in arrays:
                total += array
        return self.world.sum(total)

    def gathered(self, own: Mapping[int, np.ndarray]) -> list[np.ndarray]:
        """On every rank, all ranks' small arrays, in order of number."""
        parts = self.world.allgather(own)
        found = {number: array for part in parts for number, array in part.items()}
        return [found[number] for number in sorted(found)]

    def joined(self, own: np.ndarray) -> np.ndarray:
        """On every rank, all ranks' float32 rows, in order of rank."""
        counts = self.world.allgather(len(own))
        rows = np.empty((sum(counts), *own.shape[1:]), np.float32)
        rows[sum(counts[: self.world.rank]) :][: len(own)] = own
        self.world.complete(rows, counts)
        return rows

    def dealt(self, own: dict[int, np.ndarray], wanted: Sequence[np.ndarray]) -> np.ndarray:
        """`(N, blocks, ...)`: every particle's blocks that this rank has `wanted`, in float32.

        `own` has `(all blocks, ...)` for each of this rank's particles, and is emptied.
        """
        shape = max(self.world.allgather(next((array.shape[1:] for array in own.values()), ())))
        found = np.empty((self.size, len(wanted[self.world.rank]), *shape), np.float32)
        # Each rank sends one particle's at a time, so that they are never held twice.
        by_rank = [np.flatnonzero(self.ranks == rank).tolist() for rank in range(self.world.size)]
        for numbers in zip_longest(*by_rank):
            sends = []
            if (number := numbers[self.world.rank]) is not None:
                blocks = own.pop(number).astype(np.float32, copy=False)
                sends = [(rank, blocks[picks]) for rank, picks in enumerate(wanted)]
            self._exchange(sends, [(r, found[n]) for r, n in enumerate(numbers) if n is not None])
        return found

    def by_bands(self, function: Callable[[np.ndarray, slice], np.ndarray]) -> "Ensemble":
        """`function(members, rows)` replaces all `(N, frames, ...)` members in a band of rows.

        Each rank has one band, and a rank whose band is empty makes no call.
        """
        edges = np.arange(self.world.size + 1) * self.shape[1] // self.world.size
        return self._by_rows(function, edges)

    def as_a_whole(self, function: Callable[[np.ndarray], np.ndarray]) -> "Ensemble":
        """On rank 0, `function` replaces all `(N, frames, ...)` members."""
        edges = np.arange(self.world.size + 1).clip(max=1) * self.shape[1]
        return self._by_rows(lambda members, _: function(members), edges)

    def _by_rows(
        self, function: Callable[[np.ndarray, slice], np.ndarray], edges: np.ndarray
    ) -> "Ensemble":
        frames, _, *rest = self.shape
        bands = [slice(*pair) for pair in pairwise(edges.tolist())]
        rows = bands[self.world.rank]

        def pieces(particles: Iterable[np.ndarray]) -> list[Message]:
            each = (frame for particle in particles for frame in particle)
            return [(rank, frame[band]) for frame in each for rank, band in enumerate(bands)]

        def slots(members: np.ndarray) -> list[Message]:
            pairs = zip(self.ranks.tolist(), members, strict=True)
            return [(rank, frame) for rank, member in pairs for frame in member]

        members = np.empty((self.size, frames, rows.stop - rows.start, *rest), np.float32)
        self._exchange(pieces(self.own.values()), slots(members))
        with self.world.agreeing():
            if members.size:
                members = np.ascontiguousarray(function(members, rows), np.float32)
        found = {number: np.empty(self.shape, np.float32) for number in self.own}
        self._exchange(slots(members), pieces(found.values()))
        return self.replaced(found.pop)

    def _exchange(self, sends: list[Message], receives: list[Message]) -> None:
        """Like `World.exchange`, but a rank may also send to itself."""
        own = self.world.rank
        kept = ([array for rank, array in side if rank == own] for side in (sends, receives))
        for source, target in zip(*kept, strict=True):
            target[...] = source
        away = ([message for message in side if message[0] != own] for side in (sends, receives))
        self.world.exchange(*away)

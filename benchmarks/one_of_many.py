"""Rank 0 of a large job, alone on this machine, with made-up answers from the other ranks."""

import pickle
from collections import Counter
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple
from unittest.mock import patch

import jax
import numpy as np
from jax.stages import Traced

from hpcda.filtering import algebra, constants
from hpcda.filtering.records import Memory
from hpcda.parallel import World
from hpcda.parallel.world import Message

NOISE = np.random.default_rng(0).standard_normal(2**24, np.float32)


class OneOfMany(World):
    """What arrives is noise, which is copied in as MPI would. `counts` has the traffic."""

    def __init__(self, size: int, counts: Counter[str]) -> None:
        self.size, self._counts = size, counts
        self.device_counts = np.ones(size, int)

    def allgather(self, value: Any) -> list[Any]:
        self._note(len(own := pickle.dumps(value)) * self.size)
        if isinstance(value, dict) and value:  # by number, of which this rank has the first
            numbers = range(0, len(value) * self.size, len(value))
            return [{n + k: one - 100 * abs(NOISE[k]) for n, one in value.items()} for k in numbers]
        return [pickle.loads(own) for _ in range(self.size)]

    def broadcast(self, value: Any) -> Any:
        self._note(len(own := pickle.dumps(value)))
        return pickle.loads(own)

    def sum(self, values: Any) -> np.ndarray:
        total = np.asarray(values, np.float64)
        self._note(2 * total.nbytes)
        total *= self.size
        return total

    def complete(self, rows: np.ndarray, counts: Sequence[int]) -> None:
        self._note(rows.nbytes)
        _fill(rows[counts[0] :])
        rows *= 1e-3  # they are weights

    def exchange(self, sends: Sequence[Message], receives: Sequence[Message]) -> None:
        self._note(max(sum(array.nbytes for _, array in side) for side in (sends, receives)))
        for _, array in receives:
            _fill(array)

    def _note(self, size: int) -> None:
        self._counts.update(collectives=1, link_bytes=size)


class Calls(list[tuple[str, tuple[Any, ...]]]):
    """The Kalman update's calls of its two programs, with the arguments' shapes. None is run."""

    def __init__(self, counts: Counter[str]) -> None:
        self._counts, self._programs = counts, {"solve": algebra.solve, "apply": algebra.apply}

    def patches(self) -> list[tuple[Any, str, Any]]:
        return [(algebra, name, partial(self._call, name)) for name in self._programs]

    def trace(
        self, name: str, arguments: tuple[Any, ...], place: Any = lambda same: same
    ) -> Traced:
        """A centre's loop over its blocks gets their mean number, so that it can be counted."""
        if name == "apply":
            return self._programs[name].trace(*place(arguments))
        *arrays, pooled = arguments
        loop, count = jax.lax.fori_loop, int(np.ceil(arrays[1].count.mean()))
        self._programs[name].clear_cache()
        with patch.object(jax.lax, "fori_loop", lambda _, __, *rest: loop(0, count, *rest)):
            return self._programs[name].trace(*place(arrays), pooled)

    def _call(self, name: str, *arguments: Any) -> Any:
        def shape(leaf: Any) -> Any:
            is_large = np.size(leaf) > 2**16
            return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) if is_large else leaf

        self.append((name, jax.tree.map(shape, arguments)))
        shapes = self._programs[name].eval_shape(*arguments)
        results = jax.tree.map(lambda one: np.zeros(one.shape, one.dtype), shapes)
        copied = sum(np.asarray(leaf).nbytes for leaf in jax.tree.leaves((arguments, results)))
        self._counts.update(calls=1, copied_bytes=copied)
        self._counts["solves"] += len(arguments[1].count) if name == "solve" else 0
        return results


def late_memory(field: np.ndarray) -> Memory:
    """As late in a campaign, with every change known, and model error and damping in use."""
    changes = tuple(field + slot for slot in range(constants.CHANGES))
    return Memory(30, 0.1, changes, len(changes), 0.1, field, field**2)


class Idle(NamedTuple):
    """A model that takes next to no time."""

    field: Any

    def denoiser(self, particle: jax.Array, time: jax.Array) -> Any:
        return lambda z, sigma: 0.1 * z

    def noise(self, key: jax.Array) -> jax.Array:
        return jax.random.normal(key) * self.field

    def noise_covariance(self, z: jax.Array) -> jax.Array:
        return z

    def state(self, particle: jax.Array, z: jax.Array) -> jax.Array:
        return particle[-1] + z


def _fill(array: np.ndarray) -> None:
    values = array.reshape(-1)
    for start in range(0, len(values), len(NOISE)):
        values[start : start + len(NOISE)] = NOISE[: len(values) - start]

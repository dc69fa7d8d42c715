"""The one loop that runs every sampler."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hpcda.diffusion.methods import Langevin, Method, Move
from hpcda.errors import InputError

Denoiser = Callable[[Array, Array], Array]
"""`(z_σ, σ) → E[z | z_σ]`."""

Noise = Callable[[Array], Array]
"""`key → ε`, shaped like `z`."""


@dataclass(frozen=True)
class Sampler:
    """Levels `σ_0 > … > σ_n = 0`, a method to step down them, and a corrector. Static under jit."""

    levels: tuple[float, ...]
    method: Method
    corrector: Langevin | None = None

    def __post_init__(self) -> None:
        descending = all(high > low for high, low in pairwise((math.inf, *self.levels)))
        if len(self.levels) < 2 or not descending or self.levels[-1] != 0:
            raise InputError(
                f"The noise levels {self.levels} do not descend to 0. Make them with noise_levels."
            )

    @property
    def calls(self) -> int:
        """Denoiser calls per sample."""
        return len(self.moves())

    def moves(self) -> list[Move]:
        """Every denoiser call of a sample, in order."""
        moves = []
        for step, target in enumerate(self.levels[1:]):
            moves += self.method.moves(self.levels, step)
            if self.corrector is not None and target > 0:
                moves += self.corrector.moves(target)
        return moves


def sample(key: Array, sampler: Sampler, denoiser: Denoiser, noise: Noise) -> Array:
    """Draws one `z` by reverse diffusion from `σ_0 ε`.

    The loop runs over denoiser calls, not over levels, so the compiled program holds a single copy
    of the denoiser, whatever the method and the corrector.
    """
    moves = sampler.moves()
    depth = max(len(move.on_memory) for move in moves)
    churns = any(move.churn for move in moves)
    diffuses = any(move.on_noise for move in moves)

    def add_noise(key: Array, z: Array, deviation: Array | float) -> Array:
        return lax.cond(deviation > 0, lambda: z + deviation * noise(key), lambda: z)

    def advance(
        carry: tuple[Array, list[Array]], inputs: tuple[Array, Move]
    ) -> tuple[tuple[Array, list[Array]], None]:
        (z, memory), (key, move) = carry, inputs
        churn_key, noise_key = jax.random.split(key)
        if churns:
            z = add_noise(churn_key, z, move.churn)
        denoised = denoiser(z, jnp.asarray(move.sigma))

        recalled = sum(weight * entry for weight, entry in zip(move.on_memory, memory, strict=True))
        moved = move.on_z * z + move.on_denoised * denoised + recalled
        if diffuses:
            moved = add_noise(noise_key, moved, move.on_noise)

        of_z, of_denoised = move.remember
        shifted = [of_z * z + of_denoised * denoised, *memory]
        remembers = (of_z != 0) | (of_denoised != 0)
        memory = [jnp.where(remembers, shifted[age], memory[age]) for age in range(depth)]
        return (moved, memory), None

    keys = jax.random.split(key, 1 + len(moves))
    start = sampler.levels[0] * jnp.asarray(noise(keys[0]))
    carry = (start, [jnp.zeros_like(start)] * depth)
    (z, _), _ = lax.scan(advance, carry, (keys[1:], _stack(moves, depth)))
    return z


def _stack(moves: list[Move], depth: int) -> Move:
    """One `Move` whose numbers are float32 columns over all the moves."""
    padded = [move._replace(on_memory=(*move.on_memory, *[0.0] * depth)[:depth]) for move in moves]
    return jax.tree.map(lambda *column: np.array(column, np.float32), *padded)

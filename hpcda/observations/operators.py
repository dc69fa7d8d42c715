"""Observation operators: differentiable functions from a state `(lat, lon, channel)` to `(n,)`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Nodes:
    """The same channels at each of some grid nodes. Rows go node by node."""

    nodes: Any
    channels: Any

    def __call__(self, state: Array) -> Array:
        return state.reshape(-1, state.shape[-1])[self.nodes][:, self.channels].ravel()


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Joined:
    """The rows of several operators, one after another."""

    operators: tuple[Callable[[Array], Array], ...]

    def __call__(self, state: Array) -> Array:
        return jnp.concatenate([operator(state) for operator in self.operators])

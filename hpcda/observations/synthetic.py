"""Observations drawn from a known state, for twin experiments."""

from collections.abc import Sequence
from typing import Literal

import jax
import numpy as np
from jax import Array
from pydantic import Field, StrictInt

from hpcda.data.layout import Layout
from hpcda.diffusion import Observations
from hpcda.errors import InputError, suggest
from hpcda.observations.operators import Joined, Nodes
from hpcda.validation import Table


class GridNetwork(Table):
    """Some variables at every `stride`-th grid point, in both directions."""

    kind: Literal["grid"] = "grid"
    variables: tuple[str, ...] = Field(min_length=1)
    levels: tuple[int, ...] | None = Field(None, min_length=1)
    stride: StrictInt = Field(4, ge=1)
    error: float = Field(gt=0, strict=True)

    def operator(self, layout: Layout) -> Nodes:
        for name in self.variables:
            if name not in layout.variables:
                raise InputError(
                    f"observations.synthetic has {name!r}, which the model does not predict. "
                    + suggest(name, layout.variables)
                )
        if unknown := sorted(set(self.levels or ()) - set(layout.levels)):
            raise InputError(
                f"observations.synthetic has the levels {unknown}, which the model lacks. "
                f"Choose from {list(layout.levels)}."
            )
        channels = [
            index
            for index, (name, level) in enumerate(layout.channels)
            if name in self.variables and level in (None, *(self.levels or layout.levels))
        ]
        nodes = np.arange(layout.grid.size).reshape(layout.grid.shape)
        return Nodes(nodes[:: self.stride, :: self.stride].ravel(), np.array(channels))


class SyntheticObservations:
    """Several networks as one. `scales` has each channel's climatological deviation."""

    def __init__(self, networks: Sequence[GridNetwork], layout: Layout, scales: np.ndarray) -> None:
        operators = tuple(network.operator(layout) for network in networks)
        channels = [np.tile(part.channels, len(part.nodes)) for part in operators]
        errors = np.array([network.error for network in networks], np.float32)
        self.operator = Joined(operators)
        self.support = np.unique(np.concatenate([part.nodes for part in operators]))
        self._error = np.repeat(errors, list(map(len, channels)))
        self._scale = scales[np.concatenate(channels)]

    def draw(self, key: Array, truth: np.ndarray) -> Observations:
        """`H(truth)` plus noise. Rows where the truth is undefined are not used."""
        values = np.asarray(_observe(key, self.operator, truth, self._error))
        return Observations(self.operator, values, self._error, self._scale, np.isfinite(values))


@jax.jit
def _observe(key: Array, operator: Joined, truth: Array, error: Array) -> Array:
    return operator(truth) + error * jax.random.normal(key, error.shape)

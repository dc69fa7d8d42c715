"""The operator of an instrument: the model's columns at its rows' places and times, measured."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from hpcda.data.grid import Grid, Plane
from hpcda.data.layout import Layout
from hpcda.diffusion.precision import full_precision
from hpcda.observations.instruments.base import Arrays, Instrument
from hpcda.observations.operators.interpolation import corners, in_time, nodes_read

BATCH_ROWS = 2048  # that are interpolated and measured at once, so that they stay in the cache
WIND = "u_component_of_wind", "v_component_of_wind"  # which turn round past a pole


@dataclass(frozen=True)
class _Reading:
    """An instrument on one model. It reads `(n, channel)` columns, which hold its `channels`."""

    instrument: Instrument
    layout: Layout

    @property
    def channels(self) -> np.ndarray:
        """Its fields in turn, each from the top down."""
        layout, order = self.layout, np.argsort(self.layout.levels)
        return np.concatenate(
            [
                np.array(layout.channels_of(name))[order if name in layout.atmospheric else [0]]
                for name in self.instrument.fields(layout)
            ]
        )

    @full_precision()
    def __call__(self, columns: Array, rows: Arrays) -> Array:
        named: dict[str, Any] = {"level": np.sort(self.layout.levels)}
        for name in self.instrument.fields(self.layout):
            is_aloft = name in self.layout.atmospheric
            own, columns = jnp.split(columns, [len(named["level"]) if is_aloft else 1], axis=1)
            named[name] = own if is_aloft else own[:, 0]
        return self.instrument.measure(named, rows)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Columns:
    """`nodes`, `weights` and `past_pole` are `Corners`, and `rows` is the instrument's metadata."""

    reading: _Reading = field(metadata={"static": True})
    nodes: Any
    weights: Any
    past_pole: Any
    age: Any
    rows: Arrays

    @classmethod
    def of(cls, instrument: Instrument, reports: pd.DataFrame, layout: Layout) -> Self:
        """Rows with an `age` are compared with the state at their own time."""
        around = corners(layout.globe, *reports[["lat", "lon"]].to_numpy(float).T)
        age = reports["age"].to_numpy(np.float32) if "age" in reports else None
        return cls(_Reading(instrument, layout), *around, age, instrument.metadata(reports))

    def __call__(self, state: Array) -> Array:
        channels = self.reading.channels
        runs = np.split(channels, np.flatnonzero(np.diff(channels) != 1) + 1)  # slices copy faster
        fields = jnp.concatenate([state[..., run[0] : run[-1] + 1] for run in runs], axis=-1)
        return _measure(self, fields)

    def support(self, grid: Grid | Plane) -> np.ndarray:
        return nodes_read(grid, self.nodes, self.weights)


def _interpolate(operator: Columns, fields: Array) -> Array:
    """`(n, channel)`, from a state that holds only the reading's channels."""
    channels, names = operator.reading.channels, operator.reading.layout.channels
    turn = np.array([-1 if names[c][0].endswith(WIND) else 1 for c in channels], np.float32)
    nodes, weights = in_time(fields, operator.nodes, operator.weights, operator.age)
    fields, columns = fields.reshape(-1, len(channels)), jnp.float32(0)
    for corner in range(nodes.shape[1]):
        weight, values = weights[:, corner, None], fields.at[nodes[:, corner]].get(mode="clip")
        if (turn < 0).any():
            values *= jnp.where(operator.past_pole[:, corner % 4, None], turn, 1)
        columns += weight * jnp.where(weight != 0, values, 0)
    return columns


@jax.custom_jvp
def _measure(operator: Columns, fields: Array) -> Array:
    return _in_batches(lambda part: part.reading(_interpolate(part, fields), part.rows), operator)


@_measure.defjvp
def _measure_with_slope(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """A row depends on its own column alone, so one backward pass gives the whole Jacobian.

    Guidance then keeps only that, and its many products need not measure again.
    """
    operator, fields = primals

    def with_slopes(part: Columns) -> tuple[Array, Array]:
        columns = _interpolate(part, fields)
        values, pull_back = jax.vjp(lambda columns: part.reading(columns, part.rows), columns)
        (slopes,) = pull_back(jnp.ones_like(values))
        return values, jnp.where(jnp.isfinite(slopes), slopes, 0)  # as for padding

    values, slopes = _in_batches(with_slopes, operator)
    return values, jnp.sum(slopes * _interpolate(operator, tangents[1]), axis=1)


def _in_batches(function: Callable[[Columns], Any], operator: Columns) -> Any:
    count = len(operator.nodes)
    batches = max(-(-count // BATCH_ROWS), 1)
    size = -(-count // batches)

    def split(values: Array) -> Array:
        padding = [(0, batches * size - count)] + [(0, 0)] * (values.ndim - 1)
        return jnp.pad(values, padding).reshape(batches, size, *values.shape[1:])

    found = jax.lax.map(function, jax.tree.map(split, operator))
    return jax.tree.map(lambda part: part.reshape(batches * size, *part.shape[2:])[:count], found)

"""Between physical states and what the network reads and writes."""

from dataclasses import dataclass, field
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hpcda.data.grid import Grid
from hpcda.data.layout import Layout
from hpcda.data.times import STEP_MINUTES
from hpcda.models.gencast.forcings import FORCINGS, forcings
from hpcda.models.gencast.settings import Task
from hpcda.models.gencast.statistics import Statistics

MASKED = "sea_surface_temperature"  # NaN over land


@dataclass(frozen=True)
class Channels:
    """Where each variable goes among the channels."""

    task: Task
    state: Layout
    static: Layout

    @classmethod
    def of(cls, task: Task, statistics: Statistics, grid: Grid) -> Self:
        atmospheric = tuple(sorted(filter(statistics.has_levels, task.targets)))
        surface = tuple(sorted(set(task.targets) - set(atmospheric)))
        static = tuple(sorted(set(task.inputs) - set(task.targets) - set(FORCINGS)))
        state = Layout(grid, surface, atmospheric, task.levels)
        return cls(task, state, Layout(grid, static, (), ()))

    @property
    def clocks(self) -> tuple[str, ...]:
        """The forcings that the network reads, at any time."""
        return tuple(name for name in FORCINGS if name in self.task.inputs + self.task.forcings)

    def input_order(self) -> list[int]:
        """The inputs' places in `[older frame, newer frame, static fields]`.

        A frame here is a state's channels and then the `clocks`.
        """
        frame = [name for name, _ in self.state.channels] + list(self.clocks)
        names = [*frame, *frame, *self.static.variables]
        places = sorted(range(len(names)), key=names.__getitem__)
        return [place for place in places if names[place] in self.task.inputs]

    def features(self) -> tuple[int, tuple[int, ...]]:
        """How many features a grid node has, and which of them are the noisy targets."""
        start = len(self.input_order())
        names = sorted([name for name, _ in self.state.channels] + list(self.task.forcings))
        noisy = tuple(start + place for place, name in enumerate(names) if name not in FORCINGS)
        return start + len(names) + 3, noisy


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Scaling:
    """Per-channel statistics. A particle is `(2, lat, lon, channel)`, in physical units."""

    channels: Channels = field(metadata={"static": True})
    mean: Any
    stddev: Any
    fill: Any
    z_stddev: Any
    is_residual: Any
    clock_mean: Any
    clock_stddev: Any
    static: Any

    @classmethod
    def of(cls, channels: Channels, statistics: Statistics, static: np.ndarray) -> Self:
        """`static` holds the static fields in physical units, `(lat, lon, field)`."""
        state = channels.state.channels
        clocks = [(name, None) for name in channels.clocks]
        is_residual = np.array([name in channels.task.inputs for name, _ in state])
        masked = channels.state.channels_of(MASKED)

        fill = np.full(len(state), np.nan, np.float32)
        fill[masked] = statistics.values("min", [state[index] for index in masked])
        z_stddev = statistics.values("stddev", state)
        residuals = [state[index] for index in np.flatnonzero(is_residual)]
        z_stddev[is_residual] = statistics.values("diffs_stddev", residuals)
        static = static - statistics.values("mean", channels.static.channels)
        return cls(
            channels,
            mean=statistics.values("mean", state),
            stddev=statistics.values("stddev", state),
            fill=fill,
            z_stddev=z_stddev,
            is_residual=is_residual,
            clock_mean=statistics.values("mean", clocks),
            clock_stddev=statistics.values("stddev", clocks),
            static=static / statistics.values("stddev", channels.static.channels),
        )

    @property
    def layout(self) -> Layout:
        return self.channels.state

    def inputs(self, particle: Array, time: Array) -> Array:
        """The scaled, stacked inputs for a forecast of `time`."""
        frames = (self._filled(particle) - self.mean) / self.stddev
        older, newer = (self._clocks(time - steps * STEP_MINUTES) for steps in (2, 1))
        pool = jnp.concatenate([frames[0], older, frames[1], newer, self.static], axis=-1)
        return pool[..., np.array(self.channels.input_order())]

    def forcings(self, time: Array) -> Array:
        """The scaled, stacked forcings at `time`."""
        wanted = np.isin(self.channels.clocks, self.channels.task.forcings)
        return self._clocks(time)[..., np.flatnonzero(wanted)]

    def to_z(self, particle: Array, state: Array) -> Array:
        """The diffusion variable that stands for `state`."""
        return (self._filled(state) - self._origin(particle)) / self.z_stddev

    def to_state(self, particle: Array, z: Array) -> Array:
        """`x(z)`, with NaN where either frame's sea temperature has it."""
        land = jnp.isnan(particle).any(axis=0) & ~jnp.isnan(self.fill)
        return jnp.where(land, jnp.nan, self._origin(particle) + self.z_stddev * z)

    def _origin(self, particle: Array) -> Array:
        return jnp.where(self.is_residual, self._filled(particle[-1]), self.mean)

    def _filled(self, states: Array) -> Array:
        return jnp.where(jnp.isnan(states), self.fill, states)

    def _clocks(self, time: Array) -> Array:
        grid = self.layout.globe
        wanted = np.flatnonzero(np.isin(FORCINGS, self.channels.clocks))
        values = forcings(time, np.array(grid.lon))[:, wanted]
        scaled = (values - self.clock_mean) / self.clock_stddev
        return jnp.broadcast_to(scaled, (*grid.shape, len(wanted)))

"""Values at any position and pressure, and what instruments measure of them."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hpcda.data.grid import Grid, Plane
from hpcda.observations.instruments.air import vapour_pressure
from hpcda.observations.operators.interpolation import in_time, nodes_read

CALM = 1e-3  # m/s


class Form(IntEnum):
    """What a row makes of the two quantities that it interpolates."""

    VALUE = 0
    SPEED = 1
    DEW_POINT = 2


class Heights(NamedTuple):
    """Each row's `geopotential`, and that variable's two `channels`: one twice if it has none."""

    geopotential: Any
    channels: Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Points:
    """Rows that each have their own position, pressure and variable.

    Attributes:
        nodes: `(n, 4)`, the corners around the position.
        weights: `(n, 4)`, theirs. A row of zeros is padding, and gives 0.
        channels: `(n, 2, 2)`: two quantities, each on the level above and the level below.
        downward: `(n,)`, the weight of the level below.
        form: `(n,)`, a `Form`.
        pressure: `(n,)` in hPa, for dew points.
        offset: `(n,)`, added last.
        heights: For rows that the state's own geopotential places between their two levels.
        age: `(n,)`, as for `in_time`, if rows are compared with the state at their own time.
    """

    nodes: Any
    weights: Any
    channels: Any
    downward: Any
    form: Any
    pressure: Any
    offset: Any
    heights: Heights | None = None
    age: Any = None

    def __call__(self, state: Array) -> Array:
        values, downward = self._across(state, self.channels), self.downward
        if self.heights is not None:
            wanted, channels = self.heights
            top, bottom = self._across(state, channels[:, None])[:, 0].T
            applies = (channels[:, 0] != channels[:, 1]) & (top > bottom)
            found = jnp.where(applies, top - wanted, 0) / jnp.where(applies, top - bottom, 1)
            # The levels are the standard atmosphere's choice, so the height may lie just outside.
            downward = jnp.where(applies, jnp.clip(found, -1, 2), downward)
        above, below = values[..., 0], values[..., 1]
        first, second = (above + downward[:, None] * (below - above)).T

        # Each formula sees only its own rows: another's NaN would come back in the gradient.
        is_speed, is_dew_point = self.form == Form.SPEED.value, self.form == Form.DEW_POINT.value
        speed = wind_speed(jnp.where(is_speed, first, 0), jnp.where(is_speed, second, 0))
        dew = dew_point(
            jnp.where(is_dew_point, first, 0), jnp.where(is_dew_point, self.pressure, 1)
        )
        return jnp.where(is_speed, speed, jnp.where(is_dew_point, dew, first)) + self.offset

    def _across(self, state: Array, channels: Array) -> Array:
        """These `(n, k, 2)` channels at each row's position and time."""
        nodes, weights = in_time(state, self.nodes, self.weights, self.age)
        places = nodes[:, :, None, None] * state.shape[-1] + channels[:, None]
        weights = weights[:, :, None, None]
        return jnp.sum(weights * jnp.where(weights != 0, state.ravel()[places], 0), axis=1)

    def support(self, grid: Grid | Plane) -> np.ndarray:
        return nodes_read(grid, self.nodes, self.weights)


def wind_speed(u: Array, v: Array) -> Array:
    """`sqrt(u² + v² + CALM²)`, which has a gradient in a calm too."""
    return jnp.sqrt(u**2 + v**2 + CALM**2)


def dew_point(humidity: Array, pressure: Array) -> Array:
    """In K over water, from specific humidity and hPa, by the Magnus formula.

    It solves `q p / (0.622 + 0.378 q) = 6.112 exp(17.67 t / (t + 243.5))` for `t` in °C.
    """
    exponent = jnp.log(vapour_pressure(humidity, pressure) / 6.112)
    return 273.15 + 243.5 * exponent / (17.67 - exponent)

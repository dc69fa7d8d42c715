"""What several instruments need to know of moist air."""

import jax.numpy as jnp
from jax import Array

DRIEST = 1e-6  # kg/kg, less than the stratosphere holds
WATER_TO_AIR = 0.622  # the ratio of their molar masses


def vapour_pressure(humidity: Array, pressure: Array) -> Array:
    """In the units of `pressure`, from specific humidity."""
    humidity = jnp.clip(humidity, DRIEST, 1)  # a model's draw can be negative
    return humidity * pressure / (WATER_TO_AIR + (1 - WATER_TO_AIR) * humidity)


def bracket(heights: Array, wanted: Array) -> tuple[Array, Array]:
    """The level above each `wanted` height, and the weight of the level below it.

    `heights` is `(n, level)`, from the top down. Beyond the ends the weight leaves [0, 1].
    """
    above = jnp.clip(jnp.sum(heights > wanted[:, None], axis=1) - 1, 0, heights.shape[1] - 2)
    top, bottom = at_level(heights, above), at_level(heights, above + 1)
    return above, (top - wanted) / (top - bottom)


def at_level(columns: Array, level: Array) -> Array:
    return jnp.take_along_axis(columns, level[:, None], axis=1)[:, 0]

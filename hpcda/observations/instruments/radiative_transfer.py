"""Clear-sky microwave brightness temperatures, on fixed layers with fitted absorption."""

from functools import cache
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from hpcda.data.units import GRAVITY
from hpcda.observations.instruments.air import DRIEST
from hpcda.observations.standard_atmosphere import GAS_CONSTANT, LAPSE_RATE

ABSORPTION = Path(__file__).with_name("absorption.txt")  # made by scripts/fit_absorption.py
# In hPa. The layers are thinnest where humidity channels turn opaque.
EDGES = np.r_[0, 5, 12, 22, 35, 50, 65, 80, 100:300:20, 300:600:25, 600:1000:50, 1000, 1040, 1100]
CENTRES = (EDGES[:-1] + EDGES[1:]) / 2
COSMIC_BACKGROUND = 2.73  # K
LAPSE_POWER = GAS_CONSTANT * LAPSE_RATE / GRAVITY  # temperature goes as this power of pressure
TROPOPAUSE = 100  # hPa. Above a model's top, humidity falls as the cube of pressure up to here
MOISTEST = 0.05  # kg/kg


@cache
def coefficients() -> np.ndarray:
    """`(term, band, layer)`, for the terms of `optical_depths`."""
    return np.loadtxt(ABSORPTION, np.float32).reshape(-1, len(CENTRES), 8).transpose(2, 0, 1)


def optical_depths(terms: Any, temperature: Any, humidity: Any, secant: Any) -> Any:
    """Of each layer along the path, for NumPy or JAX. It is linear in the eight `terms`.

    The first four are for dry air. They give the band's mean transmittance, to which its clearer
    frequencies add more on a longer path.
    """
    warmth = temperature / 250 - 1
    dry = terms[0] + warmth * (terms[1] + warmth * terms[2]) + (secant - 1) * terms[3]
    wet = terms[4] + warmth * (terms[5] + warmth * terms[6]) + humidity * terms[7]
    return secant * (dry + humidity * wet)


@cache
def usual_depths() -> np.ndarray:
    """`(band, edge)`: from space straight down, in a standard atmosphere of average humidity."""
    share = CENTRES / 1013.25
    temperature = np.maximum(288.15 * share**LAPSE_POWER, 216.65)
    depths = optical_depths(coefficients(), temperature, np.maximum(8e-3 * share**3.3, 3e-6), 1)
    return np.pad(depths.cumsum(axis=1), [(0, 0), (1, 0)])


def to_layers(levels: np.ndarray, temperature: Array, humidity: Array) -> tuple[Array, Array]:
    """From `(n, level)`, top down, to `(n, layer)`. Both are linear in `ln p`, humidity by its log.

    A layer takes the mean over its depth, so that no level of a fine model is skipped.
    """
    points = EDGES[:-1, None] + np.diff(EDGES)[:, None] * np.arange(0.5, 16) / 16
    shares = np.array(
        [np.interp(np.log(points), np.log(levels), one) for one in np.eye(len(levels))]
    )
    warming = np.maximum(points / levels[-1], 1) ** LAPSE_POWER
    drying = 3 * np.log(np.maximum(points, TROPOPAUSE) / max(levels[0], TROPOPAUSE)).clip(max=0)

    def mean(values: np.ndarray) -> np.ndarray:
        return values.mean(axis=-1).astype(np.float32)

    logs = jnp.log(jnp.clip(humidity, DRIEST, MOISTEST))  # a model's draw can be negative
    return temperature @ mean(shares * warming), jnp.exp(logs @ mean(shares) + mean(drying))


def brightness(
    temperature: Array, humidity: Array, band: Array, secant: Array, floor: Array, emissivity: Array
) -> Array:
    """`(n,)` in K, from `(n, layer)`. `floor` is the pressure at the ground, in hPa.

    The ground is a mirror that emits at the temperature of the air upon it.
    """
    tops, thickness = np.float32(EDGES[:-1]), np.float32(np.diff(EDGES))
    terms = [jnp.asarray(term).at[band].get(mode="clip") for term in coefficients()]
    depths = optical_depths(terms, temperature, humidity, secant[:, None])
    in_air = jnp.clip((floor[:, None] - tops) / thickness, 0, 1)
    depths = in_air * jnp.maximum(depths, 0)  # far outside the fit, a polynomial may turn negative

    # Summed by parts, each step of temperature between layers counts by the transmittance from
    # there to space: straight up, and by way of the ground.
    to_space = depths @ np.triu(np.ones((len(CENTRES),) * 2, np.float32), 1)
    whole = jnp.sum(depths, axis=1)
    steps = jnp.diff(temperature, axis=1, prepend=0)
    mirrored = (1 - emissivity[:, None]) * jnp.exp(to_space - 2 * whole[:, None])
    # A step runs from centre to centre, and the last one stops at the ground.
    starts = np.r_[0, CENTRES[:-1]]
    reached = jnp.clip((floor[:, None] - np.float32(starts)) / np.float32(CENTRES - starts), 0, 1)
    seen = jnp.sum(steps * reached * (jnp.exp(-to_space) - mirrored), axis=1)
    return seen + (1 - emissivity) * jnp.exp(-2 * whole) * COSMIC_BACKGROUND

"""Where the Kalman update does harm, as its held-out members show over the cycles.

A held-out member is to its gain as the truth is. If chance correlations make its increment `δ`, its
anomaly `a` grows, and in a variable that nothing observes it grows in every cycle. The increments
`β δ` leave the variance as it was if `β = -2 Σ a δ / Σ δ²`.

A record is `(3, rows, channels)`: `-Σ a δ`, `Σ δ²`, and the square of the first's standard error.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hpcda.filtering import constants


@jax.jit
def record_of(units: Array, increments: Array) -> Array:
    """Of one update, in units of `Σ a²`. Both are `(N, frames, rows, columns, channels)`."""
    anomalies, moves = units[:, -1], increments[:, -1] - increments[:, -1].mean(axis=0)
    variance = jnp.sum(anomalies**2, axis=(0, 2))
    unit = jnp.where(variance > 0, 1 / variance, 0)
    gained, moved = (unit * jnp.sum(x * moves, axis=2) for x in (-anomalies, moves))
    return jnp.stack([gained.sum(axis=0), moved.sum(axis=0), len(units) * gained.var(axis=0)])


def accumulated(before: np.ndarray | None, now: np.ndarray) -> np.ndarray:
    kept = (1 - 1 / constants.HARM_CYCLES) ** np.array([1, 1, 2])[:, None, None]
    return (now if before is None else kept * before + now).astype(np.float32)


def harmless_share(record: np.ndarray) -> np.ndarray:
    """`β`, up to 1 and with the benefit of the doubt, as `(rows, 1, channels)`."""
    gained, moved, square = record
    most = np.maximum(2 * (gained + constants.HARM_DOUBT * np.sqrt(square)), 0)
    return np.divide(most, moved, out=np.ones_like(moved), where=most < moved)[:, None]

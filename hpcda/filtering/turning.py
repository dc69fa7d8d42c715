"""New samples from old fields, turned in longitude. Each takes the size of the place it lands on.

A field is `(rows, columns, channels)`. On the globe, rows are latitudes. It is divided by its
`local_size`, turned, and multiplied by that again, so a storm track's variance stays where it is.
"""

from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import polygamma

from hpcda.filtering import constants
from hpcda.filtering.engine import E
from hpcda.filtering.localisation import Domain
from hpcda.filtering.observed import Predictor


class Anomalies(NamedTuple, Generic[E]):
    """Each member is `mean + size · unit`. Where it is not finite, its unit is 0."""

    mean: np.ndarray
    size: np.ndarray
    units: E

    @classmethod
    def of(cls, members: E) -> "Anomalies[E]":
        """The frames share a size, or turning would give them a tendency."""
        mean = members.finite_mean()
        squares = (np.square(finite(member - mean)).mean(axis=0) for member in members.own.values())
        size = local_size(members.total(squares, mean.shape[1:]), members.size - 1)
        inverse = inverse_of(size)
        return cls(mean, size, members.replaced(lambda n: finite(members.own[n] - mean) * inverse))


def local_size(variance: np.ndarray, draws: float) -> np.ndarray:
    """A deviation relative to its row's, from the mean square of so many `draws`.

    Its logarithm is shrunk as far as chance and passing weather explain its scatter. So it is 1
    where longitudes are alike, and keeps a coast's sharp edge. It is 0 where nothing varies.
    """
    varies = variance > 0
    count = np.maximum(varies.sum(axis=1, keepdims=True, dtype=np.float32), 1)
    logs = np.log(np.where(varies, variance, 1)).astype(np.float32)
    logs = (logs - logs.sum(axis=1, keepdims=True) / count) * varies
    scatter = np.square(logs).sum(axis=1, keepdims=True) / count
    chance = np.float32(polygamma(1, max(draws, 1) / 2) + constants.WEATHER_SCATTER)
    return np.exp((1 - (chance / np.maximum(scatter, chance)) ** 2) * logs / 2) * varies


def inverse_of(size: np.ndarray) -> np.ndarray:
    return np.divide(1, size, out=np.zeros_like(size), where=size > 0)


def finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, 0)


def even_turns(domain: Domain, most: int) -> np.ndarray:
    """Numbers of columns, from 0."""
    count = int(np.clip(most, 1, domain.shape[1]))
    return np.arange(count) * domain.shape[1] // count


def turned_columns(domain: Domain, turns: np.ndarray) -> np.ndarray:
    """`(*turns.shape, columns)`: where each column of a turned field comes from.

    A field that does not wrap round is mirrored at its edge, so that it gets no seam.
    """
    count = domain.shape[1]
    columns = np.arange(count) - np.asarray(turns)[..., None]
    return np.where(columns >= 0, columns, columns + count if domain.wraps else -1 - columns)


@jax.jit
def predict_turned(
    operator: Predictor, mean: Array, size: Array, unit: Array, columns: Array
) -> Array:
    """`H(mean + size · unit[:, turn]) - H(mean)` for each turn's `columns`; 0 if not finite."""
    rows = jax.lax.map(lambda turn: operator(mean + size * unit[..., turn, :]), columns)
    rows -= operator(mean)
    return jnp.where(jnp.isfinite(rows), rows, 0)

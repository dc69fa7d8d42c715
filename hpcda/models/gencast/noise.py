"""Noise that is isotropic on the sphere."""

from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hpcda.data.grid import Grid


class SphericalNoise(NamedTuple):
    """Real spherical harmonics `l < L = n_lon / 2`, with the variances `4π / (L (2l+1))`.

    Every point then has variance 1. `legendre` is `(m, lat, l)` and includes that standard
    deviation; `fourier` is `(m, cosine or sine, lon)`.
    """

    legendre: Any
    fourier: Any

    @classmethod
    def on(cls, grid: Grid) -> Self:
        count = len(grid.lon) // 2
        wavenumbers = np.arange(count)
        deviation = np.sqrt(4 * np.pi / (count * (2 * wavenumbers + 1)))
        legendre = np.empty((count, len(grid.lat), count), np.float32)
        for degree, values in enumerate(_legendre(count, np.radians(grid.lat))):
            # Values that would be subnormal in float32 add nothing, and are slow to multiply.
            legendre[..., degree] = np.where(np.abs(values) < 1e-20, 0, values * deviation[degree])

        phase = np.outer(wavenumbers, np.radians(grid.lon))
        fourier = np.stack([np.cos(phase), np.sin(phase)], axis=1)
        fourier[1:] *= np.sqrt(2)
        return cls(legendre, fourier.astype(np.float32))

    def draw(self, key: Array, channels: int) -> Array:
        """Independent fields, `(lat, lon, channels)`."""
        count = len(self.legendre)
        return self._synthesise(jax.random.normal(key, (count, count, 2, channels)))

    def covariance(self, field: Array) -> Array:
        """`Σ field`. A draw is `S n`, with `n` standard normal, so `Σ = S Sᵀ`."""
        waves = jnp.einsum("yxc,msx->ymsc", field, self.fourier, precision="highest")
        coefficients = jnp.einsum("ymsc,myl->mlsc", waves, self.legendre, precision="highest")
        return self._synthesise(coefficients)

    def _synthesise(self, coefficients: Array) -> Array:
        waves = jnp.einsum("myl,mlsc->ymsc", self.legendre, coefficients, precision="highest")
        return jnp.einsum("ymsc,msx->yxc", waves, self.fourier, precision="highest")


def _legendre(count: int, lat: np.ndarray) -> Iterator[np.ndarray]:
    """The orthonormal Legendre functions `(m, lat)` of each degree. SciPy's are NaN at 0.25°."""
    previous, current = np.zeros((2, count, len(lat)))
    current[0] = 1 / np.sqrt(4 * np.pi)
    yield current
    for degree in range(1, count):
        orders = np.arange(degree)[:, None]
        rise = np.sqrt((4 * degree**2 - 1) / (degree**2 - orders**2))
        fall = np.sqrt(((degree - 1) ** 2 - orders**2) / abs(4 * (degree - 1) ** 2 - 1))
        following = np.zeros_like(current)
        following[:degree] = rise * (np.sin(lat) * current[:degree] - fall * previous[:degree])
        following[degree] = np.sqrt(1 + 0.5 / degree) * np.cos(lat) * current[degree - 1]
        previous, current = current, following
        yield current

"""Noise that is isotropic on the sphere."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import sph_legendre_p_all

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
        for row, colatitude in enumerate(np.radians(90 - np.array(grid.lat))):
            values = sph_legendre_p_all(count - 1, count - 1, colatitude)[0, :, :count].T
            # Values that would be subnormal in float32 add nothing, and are slow to multiply.
            legendre[:, row] = np.where(np.abs(values) < 1e-20, 0, values * deviation)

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

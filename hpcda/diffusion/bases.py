"""Waves in which an isotropic covariance is one matrix over the channels for each degree."""

from dataclasses import dataclass, field
from typing import Any, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import fft

MAX_DEGREES = 256  # on a plane


class Basis(Protocol):
    """A field is `(rows, columns, channels)`. Its coefficients also end with the channels."""

    def degrees(self) -> np.ndarray:
        """Each coefficient's degree, without the channels' axis. It is -1 where there is none."""

    def analyse(self, fields: Array) -> Array:
        """The coefficients that `synthesise` makes this field from."""

    def synthesise(self, coefficients: Array) -> Array: ...

    def mix(self, matrices: Array, coefficients: Array) -> Array:
        """Each coefficient's channels times the matrix of its degree."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Harmonics:
    """Orthonormal spherical harmonics. Coefficients are `(m, l, cosine or sine, channels)`.

    `legendre` is `(m, lat, l)`, `fourier` is `(m, 2, lon)`, and `areas` has each row's cell.
    """

    legendre: Any
    fourier: Any
    areas: Any

    def degrees(self) -> np.ndarray:
        order, degree, sine = np.indices((len(self.legendre), len(self.legendre), 2))
        return np.where((order <= degree) & ((order > 0) | (sine == 0)), degree, -1)

    def analyse(self, fields: Array) -> Array:
        weighed = fields * self.areas[:, None, None]
        waves = jnp.einsum("yxc,msx->ymsc", weighed, self.fourier, precision="highest")
        return jnp.einsum("ymsc,myl->mlsc", waves, self.legendre, precision="highest")

    def synthesise(self, coefficients: Array) -> Array:
        waves = jnp.einsum("myl,mlsc->ymsc", self.legendre, coefficients, precision="highest")
        return jnp.einsum("ymsc,msx->yxc", waves, self.fourier, precision="highest")

    def mix(self, matrices: Array, coefficients: Array) -> Array:
        return jnp.einsum("lcd,mlsd->mlsc", matrices, coefficients, precision="highest")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PlaneWaves:
    """Hartley's waves along a periodic axis, and cosines along another. Both are orthonormal."""

    degree: Any
    periodic: tuple[bool, ...] = field(metadata={"static": True})

    @classmethod
    def on(cls, shape: tuple[int, ...], periodic: tuple[bool, ...]) -> Self:
        y, x = (
            np.fft.fftfreq(length) if wraps else np.arange(length) / (2 * length)
            for length, wraps in zip(shape, periodic, strict=True)
        )
        waves_per_cell = np.hypot(y[:, None], x)
        return cls(np.rint(waves_per_cell * min(max(shape), MAX_DEGREES)).astype("i4"), periodic)

    def degrees(self) -> np.ndarray:
        return np.asarray(self.degree)

    def analyse(self, fields: Array) -> Array:
        return self._transform(fields, fft.dct)

    def synthesise(self, coefficients: Array) -> Array:
        return self._transform(coefficients, fft.idct)

    def mix(self, matrices: Array, coefficients: Array) -> Array:
        return jnp.einsum("yxcd,yxd->yxc", matrices[self.degree], coefficients, precision="highest")

    def _transform(self, values: Array, cosine: Any) -> Array:
        for axis, wraps in enumerate(self.periodic):
            if values.shape[axis] == 1:
                continue
            if wraps:
                waves = jnp.fft.fft(values.astype(jnp.complex64), axis=axis, norm="ortho")
                values = waves.real - waves.imag
            else:
                values = cosine(values, axis=axis, norm="ortho")
        return values

"""A model of your own: a tracer that a wind carries across a periodic plane, with random sources.

Run it with: hpcda run examples/tracer.toml
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import hpcda


class Tracer(NamedTuple):  # a pytree, so its arrays are arguments of compiled programs
    """The diffusion variable z is the hour's sources. States and z are (y, x, 1)."""

    transport: jax.Array  # by wavenumber, what an hour of wind and decay does
    weights: jax.Array  # the "network's": here just the spectrum of z

    def denoiser(self, particle: jax.Array, time: jax.Array) -> hpcda.Denoiser:
        def predict_noise(z_t: jax.Array, t: jax.Array) -> jax.Array:
            # A trained network would go here, and read `particle` too. This one is exact.
            alpha, s = jnp.cos(jnp.pi * t / 2), jnp.sin(jnp.pi * t / 2)
            return filtered(z_t, s / (alpha**2 * self.weights + s**2))

        return hpcda.noise_denoiser(predict_noise, "cosine")

    def noise(self, key: jax.Array) -> jax.Array:
        return jax.random.normal(key, (*self.weights.shape, 1))

    def noise_covariance(self, field: jax.Array) -> jax.Array:
        return field  # the noise is white

    def state(self, particle: jax.Array, z: jax.Array) -> jax.Array:
        return filtered(particle[-1], self.transport) + z


def filtered(field: jax.Array, gains: jax.Array) -> jax.Array:
    return jnp.fft.ifft2(gains * jnp.fft.fft2(field[..., 0])).real[..., None]


def tracer(rows: int = 16, columns: int = 24, wind: float = 1.0) -> hpcda.Plugin:
    """`[model.options]` are this function's keywords."""
    ky, kx = np.meshgrid(np.fft.fftfreq(rows), np.fft.fftfreq(columns), indexing="ij")
    spectrum = 1 / (1 + 100 * (ky**2 + kx**2)) ** 3
    transport = 0.95 * np.exp(-2j * np.pi * wind * kx)
    model = Tracer(jnp.asarray(transport), jnp.asarray(spectrum / spectrum.mean()))
    grid = hpcda.Plane(rows, columns, periodic=(True, True))
    clean = np.zeros((rows, columns, 1))
    return hpcda.Plugin(model, grid, ["tracer"], start=lambda key: clean, stddev=3.2, hours=1)

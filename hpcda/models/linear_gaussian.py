"""A model whose denoiser is exact and whose right filter is Kalman's."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LinearGaussian:
    """`x' = F x + N(0, Q)`, with the `transition` F and the `covariance` Q both `(d, d)`.

    A particle is `(frames, d)`, and only its last frame matters. As in GenCast, the diffusion
    variable is the increment, `z = x' - x`.
    """

    transition: Array
    covariance: Array

    def denoiser(self, particle: Array, time: Array) -> Callable[[Array, Array], Array]:
        """`D(z_σ, σ) = m + Q (Q + σ² I)⁻¹ (z_σ - m)`, where `m = F x - x`."""
        mean = self.transition @ particle[-1] - particle[-1]
        variances, axes = jnp.linalg.eigh(self.covariance)

        def denoise(noisy: Array, sigma: Array) -> Array:
            gains = variances / (variances + sigma**2)
            return mean + axes @ (gains * ((noisy - mean) @ axes))

        return denoise

    def noise(self, key: Array) -> Array:
        return jax.random.normal(key, self.covariance.shape[:1], jnp.float32)

    def noise_covariance(self, field: Array) -> Array:
        return field

    def state(self, particle: Array, z: Array) -> Array:
        return particle[-1] + z

"""An isotropic Gaussian that stands in for the model's prior, where guidance needs a covariance."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hpcda.diffusion.bases import Basis

MIN_SAMPLES = 128  # for a degree's matrix, and at least two for each channel


class Spectrum(NamedTuple):
    """For each degree `l`, the prior's `B_l = axes diag(variances) axesᵀ` and the noise's `s_l`."""

    basis: Basis
    variances: Any
    axes: Any
    noise: Any

    @classmethod
    def estimate(
        cls, basis: Basis, draws: np.ndarray, noise_covariance: Callable[[Any], Any]
    ) -> Self:
        """From `(K, rows, columns, channels)` draws of `z` that share a parent."""
        degrees, channels = basis.degrees(), draws.shape[-1]
        anomalies = np.nan_to_num(draws - draws.mean(axis=0))
        coefficients = np.asarray(jax.jit(lambda b, z: jax.lax.map(b.analyse, z))(basis, anomalies))
        modes = np.bincount(degrees[degrees >= 0])
        sums = np.zeros((len(modes), channels, channels))
        for degree in range(len(modes)):
            samples = coefficients[:, degrees == degree].reshape(-1, channels).astype(float)
            sums[degree] = samples.T @ samples
        counts = modes * max(len(draws) - 1, 1)
        variances, axes = np.linalg.eigh(_pooled(sums, counts, max(MIN_SAMPLES, 2 * channels)))
        noise = _noise_by_degree(basis, noise_covariance, coefficients.shape[1:])
        return cls(
            basis, *(part.astype(np.float32) for part in (np.maximum(variances, 0), axes, noise))
        )

    @classmethod
    def blank(cls, basis: Basis, channels: int) -> Self:
        """One of the right shapes, to trace a program with."""
        axes = np.zeros((basis.degrees().max() + 1, channels, channels), np.float32)
        return cls(basis, axes[:, 0], axes, axes[:, 0, 0])

    def covariance(self, sigma: Array) -> Callable[[Array], Array]:
        """The product with `Ĉ = Y Ĉ_l Yᵀ`, where `Ĉ_l = B_l - B_l (B_l + σ² s_l I)⁻¹ B_l`."""
        matrices = self._matrices(sigma, 1)

        def multiply(z: Array) -> Array:
            fields = as_fields(z)
            like = jax.eval_shape(self.basis.analyse, fields)
            (coefficients,) = jax.linear_transpose(self.basis.synthesise, like)(fields)
            return self.basis.synthesise(self.basis.mix(matrices, coefficients)).reshape(z.shape)

        return multiply

    def draw(self, key: Array, sigma: Array, like: Array) -> Array:
        """A field with the covariance `Ĉ`."""
        white = jax.random.normal(key, jax.eval_shape(self.basis.analyse, as_fields(like)).shape)
        coefficients = self.basis.mix(self._matrices(sigma, 0.5), white)
        return self.basis.synthesise(coefficients).reshape(like.shape)

    def _matrices(self, sigma: Array, power: float) -> Array:
        noise = sigma**2 * self.noise[:, None]
        left = (self.variances * noise / jnp.maximum(self.variances + noise, 1e-30)) ** power
        return jnp.einsum("lck,lk,ldk->lcd", self.axes, left, self.axes, precision="highest")


def as_fields(z: Any) -> Any:
    """A `z` that is not `(rows, columns, channels)` counts as one row."""
    return z if z.ndim == 3 else z.reshape(1, -1, 1)


def _pooled(sums: np.ndarray, counts: np.ndarray, least: int) -> np.ndarray:
    """Each degree's mean, with as few of its neighbours as give `least` samples."""
    means = np.empty_like(sums)
    for degree in range(len(sums)):
        for reach in range(len(sums)):
            near = slice(max(degree - reach, 0), degree + reach + 1)
            if counts[near].sum() >= least:
                break
        means[degree] = sums[near].sum(axis=0) / counts[near].sum()
    return means


def _noise_by_degree(
    basis: Basis, noise_covariance: Callable[[Any], Any], shape: tuple[int, ...]
) -> np.ndarray:
    """The diagonal of the noise's covariance in the basis, from one product with random signs."""
    degrees = basis.degrees()
    exists = degrees >= 0
    signs = (
        np.random.default_rng(0).choice(np.array([-1, 1], np.float32), shape) * exists[..., None]
    )

    @jax.jit
    def product(basis: Basis, signs: Array) -> Array:
        like = jax.eval_shape(basis.synthesise, signs)
        return jax.linear_transpose(basis.analyse, like)(signs)[0]

    covariance = jax.jit(lambda b, z: b.analyse(z))(basis, noise_covariance(product(basis, signs)))
    diagonal = (np.asarray(covariance) * signs).mean(axis=-1)[exists]
    modes = np.maximum(np.bincount(degrees[exists]), 1)
    return np.maximum(np.bincount(degrees[exists], diagonal) / modes, 0)

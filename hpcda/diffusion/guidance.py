"""Guidance: a denoiser that also knows the observations."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hpcda.diffusion.sampler import Denoiser
from hpcda.diffusion.solvers import Solver, converge, solve
from hpcda.diffusion.spectrum import Spectrum

DIAGONAL_DRAWS = 8  # that estimate the diagonal of the spectral system, its preconditioner


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Observations:
    """`values = operator(x) + error · N(0, I)`. Every array is `(n,)`.

    Attributes:
        operator: Any differentiable function of the state. It must be a pytree, such as a
            `jax.tree_util.Partial`, so that its arrays are arguments of compiled functions.
        scale: The unit in which each row is measured in the linear solve.
        used: False for padding and rejected rows, which may hold NaN and have no effect.
        timed: Whether the operator reads a particle's frames, and not only its newest state.
    """

    operator: Callable[[Array], Array]
    values: Array | np.ndarray
    error: Array | np.ndarray
    scale: Array | np.ndarray
    used: Array | np.ndarray
    timed: bool = field(default=False, metadata={"static": True})

    def seen(self, frames: Any) -> Any:
        """What the operator reads of a particle."""
        return frames if self.timed else frames[-1]


def guide(
    denoiser: Denoiser,
    observations: Observations,
    to_state: Callable[[Array], Array],
    solver: Solver,
    noise_covariance: Callable[[Array], Array] = lambda z: z,
    spectrum: Spectrum | None = None,
) -> Denoiser:
    """The denoiser of `p(z | y)`, from that of `p(z)` and the map `to_state: z → x`.

    With `J = ∂D/∂z_σ`, and `A` the Jacobian of `z ↦ H(x(z))` at `D`,

        (R + A C Aᵀ) v = y - H(x(D)),    D_guided = D + C Aᵀ v.

    `C` is the covariance of `z` given `z_σ`, and `solver.guidance` says where it comes from:

    - "mmps": `C = σ² Σ Jᵀ`, at one VJP for each product of the solver. `noise_covariance`
      multiplies by `Σ = E[ε εᵀ]`. The paper takes `Σ = I`, as the default does.
    - "spectral": the `spectrum`'s `Ĉ`, which needs no VJP, so that the solve can converge.
    - "preconditioned": that of "mmps", with the spectral solve as a right preconditioner.

    From `solver.guide_below` up, "mmps" does not guide, and "preconditioned" is "spectral".
    """

    def in_units(rows: Array | np.ndarray) -> Array:
        return jnp.where(observations.used, rows / scale, 0)

    def observe(z: Array) -> Array:
        return observations.operator(to_state(z))

    scale = jnp.where(observations.used, observations.scale, 1)
    variance = in_units(observations.error) ** 2

    def guided(noisy: Array, sigma: Array) -> Array:
        if solver.guidance == "spectral":
            denoised = denoiser(noisy, sigma)
        else:
            denoised, pull_back = jax.vjp(lambda z: denoiser(z, sigma), noisy)
        predicted, tangent = jax.linearize(observe, denoised)
        # An unused row has a zero cotangent, but 0 · NaN would reach the places that it shares with
        # used rows. So the factors that the linearisation has saved are made finite.
        tangent = jax.tree.map(_make_finite, tangent)
        adjoint = jax.linear_transpose(tangent, denoised)

        def system(covariance: Callable[[Array], Array], v: Array) -> tuple[Array, Array]:
            (cotangent,) = adjoint(in_units(v))
            lift = covariance(jnp.where(jnp.isnan(cotangent), 0, cotangent))  # an unused 0 / 0
            return variance * v + in_units(tangent(lift)), lift

        def by_jacobian(v: Array) -> tuple[Array, Array]:
            return system(lambda z: sigma**2 * noise_covariance(pull_back(z)[0]), v)

        if spectrum is not None and solver.guidance != "mmps":
            draw = partial(spectrum.draw, sigma=sigma, like=denoised)
            keys = jax.random.split(jax.random.key(0), DIAGONAL_DRAWS)
            rows = jax.lax.map(lambda key: in_units(tangent(draw(key))), keys)
            diagonal = variance + jnp.nan_to_num(jnp.mean(rows**2, axis=0))

        def by_spectrum(rhs: Array) -> tuple[Array, Array]:
            assert spectrum is not None
            return converge(partial(system, spectrum.covariance(sigma)), diagonal, rhs, denoised)

        innovation = in_units(observations.values - predicted)
        if solver.guidance == "spectral":
            return denoised + by_spectrum(innovation)[1]
        plain = solver.guidance == "mmps"
        operator = by_jacobian if plain else lambda v: by_jacobian(by_spectrum(v)[0])
        return jax.lax.cond(
            sigma < solver.guide_below,
            lambda: denoised + solve(solver, operator, innovation, like=denoised).lifted,
            lambda: denoised if plain else denoised + by_spectrum(innovation)[1],
        )

    return guided


def _make_finite(factor: Array) -> Array:
    return jnp.nan_to_num(factor, nan=1, posinf=1, neginf=1)

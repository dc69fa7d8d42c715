"""Moment-matching posterior sampling: a denoiser that also knows the observations."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hpcda.diffusion.sampler import Denoiser
from hpcda.diffusion.solvers import Solver, solve


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Observations:
    """`values = operator(x) + error · N(0, I)`. Every array is `(n,)`.

    Attributes:
        operator: Any differentiable function of the state. It must be a pytree, such as a
            `jax.tree_util.Partial`, so that its arrays are arguments of compiled functions.
        scale: The unit in which each row is measured in the linear solve.
        used: False for padding and rejected rows, which may hold NaN and have no effect.
    """

    operator: Callable[[Array], Array]
    values: Array | np.ndarray
    error: Array | np.ndarray
    scale: Array | np.ndarray
    used: Array | np.ndarray


def guide(
    denoiser: Denoiser,
    observations: Observations,
    to_state: Callable[[Array], Array],
    solver: Solver,
    noise_covariance: Callable[[Array], Array] = lambda field: field,
) -> Denoiser:
    """The denoiser of `p(z | y)`, from that of `p(z)` and the map `to_state: z → x`.

    With `J = ∂D/∂z_σ`, and `A` the Jacobian of `z ↦ H(x(z))` at `D`,

        (R + A C Aᵀ) v = y - H(x(D)),    D_guided = D + C Aᵀ v,    C = σ² Σ Jᵀ.

    `C` is the covariance of `z` given `z_σ` if `noise_covariance` multiplies by `Σ = E[ε εᵀ]`. The
    paper takes `Σ = I`, as the default does.

    A call costs one forward pass of the denoiser, and one VJP per product of the solver.
    """

    def in_units(rows: Array | np.ndarray) -> Array:
        return jnp.where(observations.used, rows / scale, 0)

    def observe(z: Array) -> Array:
        return observations.operator(to_state(z))

    scale = jnp.where(observations.used, observations.scale, 1)
    variance = in_units(observations.error) ** 2

    def guided(noisy: Array, sigma: Array) -> Array:
        denoised, pull_back = jax.vjp(lambda z: denoiser(z, sigma), noisy)
        predicted, tangent = jax.linearize(observe, denoised)
        # An unused row has a zero cotangent, but 0 · NaN would reach the places that it shares with
        # used rows. So the factors that the linearisation has saved are made finite.
        tangent = jax.tree.map(_make_finite, tangent)
        adjoint = jax.linear_transpose(tangent, denoised)

        def operator(v: Array) -> tuple[Array, Array]:
            (cotangent,) = adjoint(in_units(v))
            cotangent = jnp.where(jnp.isnan(cotangent), 0, cotangent)  # an unused row's 0 / 0
            lift = sigma**2 * noise_covariance(pull_back(cotangent)[0])
            return variance * v + in_units(tangent(lift)), lift

        innovation = in_units(observations.values - predicted)
        return jax.lax.cond(
            sigma < solver.guide_below,
            lambda: denoised + solve(solver, operator, innovation, like=denoised).lifted,
            lambda: denoised,
        )

    return guided


def _make_finite(factor: Array) -> Array:
    return jnp.nan_to_num(factor, nan=1, posinf=1, neginf=1)

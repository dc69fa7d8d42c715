"""Matrix-free Krylov solvers for `M v = b`, with a fixed number of iterations from `v = 0`.

Guidance needs not `v` but a linear image of it, its lift, which each product `M d` yields on the
way. The solvers combine the lifts as they would the directions `d`, so that no product is spent on
the first residual or on the result. Each traces the operator once.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

Product = Callable[[Array], tuple[Array, Array]]
"""`v → (M v, lift(v))`, both linear in `v`, which is `(n,)`."""

TOLERANCE = 1e-10
"""The relative residual at which CG and BiCGStab stop moving. GMRES stops at rounding level."""

CHEAP_ITERATIONS, CHEAP_TOLERANCE = 30, 3e-3  # of `converge`


@dataclass(frozen=True)
class Solver:
    """An iteration costs two products with BiCGStab, and one with CG or GMRES. Static under jit.

    Guidance uses it only at noise levels below `guide_below`. With `correlated_noise`, its system
    includes the covariance of the model's noise. `guide` describes the kinds of `guidance`.
    """

    method: Literal["bicgstab", "cg", "gmres"]
    iterations: int
    guide_below: float = math.inf
    correlated_noise: bool = False
    guidance: Literal["mmps", "spectral", "preconditioned"] = "mmps"


class Solution(NamedTuple):
    """`lift(v)`, and `‖b - M v‖ / ‖b‖` as the iteration tracked it (0 if `b = 0`)."""

    lifted: Array
    residual: Array


def solve(solver: Solver, operator: Product, rhs: Array, like: Array) -> Solution:
    """Solves `M v = rhs` approximately. `like` has the shape and type of a lift."""
    size = _norm(rhs)
    # A right-hand side of length 1 keeps the inner products within the range of float32.
    lifted, residual = _METHODS[solver.method](
        operator, _divide(rhs, size), jnp.zeros_like(like), solver.iterations
    )
    return Solution(size * lifted, _norm(residual))


def converge(operator: Product, diagonal: Array, rhs: Array, like: Array) -> tuple[Array, Array]:
    """`v` and its lift, by CG, for an operator that is cheap. It stops once it is close.

    The operator's `diagonal`, which may be rough, is the preconditioner.
    """
    scale = jnp.where(diagonal > 0, lax.rsqrt(diagonal), 1)

    def both(scaled: Array) -> tuple[Array, Any]:
        product, lift = operator(v := scale * scaled)
        return scale * product, (v, lift)

    size, zero = _norm(scale * rhs), (jnp.zeros_like(rhs), jnp.zeros_like(like))
    (v, lift), _ = _cg(both, _divide(scale * rhs, size), zero, CHEAP_ITERATIONS, CHEAP_TOLERANCE)
    return size * v, size * lift


def _cg(
    operator: Product, rhs: Array, zero: Any, iterations: int, close: float | None = None
) -> tuple[Any, Array]:
    def iterate(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        lifted, residual, direction = carry
        product, lift = operator(direction)
        square = _dot(residual, residual)
        step = _unless_converged(residual, _divide(square, _dot(direction, product)))
        residual = residual - step * product
        direction = residual + _divide(_dot(residual, residual), square) * direction
        return (
            jax.tree.map(lambda total, new: total + step * new, lifted, lift),
            residual,
            direction,
        )

    def unless_close(_: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        if close is None:
            return iterate(carry)
        return lax.cond(_dot(carry[1], carry[1]) <= close**2, lambda same: same, iterate, carry)

    return lax.fori_loop(0, iterations, unless_close, (zero, rhs, rhs))[:2]


def _bicgstab(operator: Product, rhs: Array, zero: Array, iterations: int) -> tuple[Array, Array]:
    """Alternates a biconjugate step along `p` with a minimal-residual step along the residual."""

    def half_iterate(count: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        lifted, residual, p, p_product = carry
        biconjugate = count % 2 == 0
        product, lift = operator(jnp.where(biconjugate, p, residual))
        test = jnp.where(biconjugate, rhs, _divide(product, _norm(product)))
        step = _unless_converged(residual, _divide(_dot(test, residual), _dot(test, product)))
        residual = residual - step * product
        # The usual β = (ρ'/ρ) (α/ω), with α = ρ / ⟨b, M p⟩ put in.
        beta = _divide(_dot(rhs, residual), step * _dot(rhs, p_product))
        p = jnp.where(biconjugate, p, residual + beta * (p - step * p_product))
        return lifted + step * lift, residual, p, product

    return lax.fori_loop(0, 2 * iterations, half_iterate, (zero, rhs, rhs, rhs))[:2]


def _gmres(operator: Product, rhs: Array, zero: Array, iterations: int) -> tuple[Array, Array]:
    """Keeps the products orthonormal, which makes the least-squares problem a projection."""
    rounding = 8 * jnp.finfo(rhs.dtype).eps

    def iterate(count: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        lifted, residual, direction, products, lifts = carry
        # Directions made of rounding errors would amplify them from one iteration to the next.
        product, lift = operator(jnp.where(_norm(residual) < rounding, 0, direction))
        full_length = _norm(product)
        for _ in range(2):  # one pass of Gram-Schmidt loses orthogonality in float32
            overlaps = jnp.sum(products * product, axis=1)
            product = product - _combine(overlaps, products)
            lift = lift - _combine(overlaps, lifts)
        # Once the Krylov space is exhausted, only rounding is left of a product.
        length = _norm(product)
        length = jnp.where(length < rounding * full_length, 0, length)
        product, lift = _divide(product, length), _divide(lift, length)
        step = _dot(product, residual)
        remaining = residual - step * product
        # A residual that has hardly moved would add nothing new to the space; the product does.
        direction = jnp.where(_norm(remaining) < 0.9 * _norm(residual), remaining, product)
        products, lifts = products.at[count].set(product), lifts.at[count].set(lift)
        return lifted + step * lift, remaining, direction, products, lifts

    bases = (jnp.zeros_like(row, shape=(iterations, *row.shape)) for row in (rhs, zero))
    return lax.fori_loop(0, iterations, iterate, (zero, rhs, rhs, *bases))[:2]


_METHODS: dict[str, Callable[..., tuple[Array, Array]]] = {
    "bicgstab": _bicgstab,
    "cg": _cg,
    "gmres": _gmres,
}


def _dot(left: Array, right: Array) -> Array:
    return jnp.sum(left * right)  # a GPU may run `dot` in reduced precision


def _combine(weights: Array, rows: Array) -> Array:
    return jnp.tensordot(weights, rows, axes=1, precision=lax.Precision.HIGHEST)


def _norm(vector: Array) -> Array:
    """The Euclidean norm, safe from underflow and overflow of the squares."""
    largest = jnp.max(jnp.abs(vector), initial=0)
    scaled = _divide(vector, largest)
    return largest * jnp.sqrt(_dot(scaled, scaled))


def _divide(numerator: Array, denominator: Array) -> Array:
    """The quotient, or 0 at a breakdown. A NaN passes through, to be noticed."""
    return jnp.where(denominator == 0, 0, numerator / denominator)


def _unless_converged(residual: Array, step: Array) -> Array:
    return jnp.where(_dot(residual, residual) <= TOLERANCE**2, 0, step)

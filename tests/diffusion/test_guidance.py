"""The guided denoiser against dense algebra, its cost, and its indifference to unused rows."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

from hpcda.diffusion import Observations, Solver, guide

MIXING = np.eye(5, dtype=np.float32) + 0.2 * np.random.default_rng(0).normal(size=(5, 5))
NOISY = jnp.array([0.3, -0.2, 0.5, 0.1, -0.4])
SOLVER = Solver("bicgstab", 2)


def denoiser(z, sigma):
    return jnp.tanh(MIXING @ z / (1 + sigma**2))


def to_state(z):
    return 3 + 2 * z


def operator(x):
    return jnp.stack([x[0] * x[1], jnp.hypot(x[1], x[2]), x[2], jnp.log(x[3])])


OBSERVATIONS = Observations(
    Partial(operator),
    values=jnp.array([8.0, 5.0, 3.5, 1.0]),
    error=jnp.array([0.5, 0.1, 0.2, 0.1]),
    scale=jnp.array([9.0, 1.0, 2.0, 0.5]),
    used=jnp.ones(4, bool),
)


@jax.jit
def guided(observations, sigma, land=0.0):
    return guide(denoiser, observations, lambda z: to_state(z) + land, SOLVER)(NOISY, sigma)


@jax.jit
def guided_densely(sigma):
    denoised, scale = denoiser(NOISY, sigma), OBSERVATIONS.scale
    j = jax.jacobian(denoiser)(NOISY, sigma)
    a = jax.jacobian(lambda z: operator(to_state(z)) / scale)(denoised)
    matrix = jnp.diag((OBSERVATIONS.error / scale) ** 2) + sigma**2 * a @ j.T @ a.T
    innovation = (OBSERVATIONS.values - operator(to_state(denoised))) / scale
    v, _ = jax.scipy.sparse.linalg.bicgstab(matrix, innovation, tol=1e-10, maxiter=2)
    return denoised + sigma**2 * j.T @ a.T @ v


@pytest.mark.parametrize("sigma", [2e-5, 0.03, 1.0, 88.0])
def test_it_equals_the_dense_formula_with_a_truncated_solve(sigma):
    np.testing.assert_allclose(guided(OBSERVATIONS, sigma), guided_densely(sigma), atol=2e-5)


@pytest.mark.parametrize(("method", "vjps"), [("bicgstab", 6), ("cg", 3), ("gmres", 3)])
def test_three_iterations_cost_one_forward_pass_and_no_spare_vjp(method, vjps):
    traced, ran = [], []

    def record(name, value):
        traced.append(name)
        jax.debug.callback(lambda _: ran.append(name), value)
        return value

    @jax.custom_vjp
    def counted(z):
        return record("forward", z)

    counted.defvjp(lambda z: (record("forward", z), None), lambda _, g: (record("vjp", g),))
    call = guide(lambda z, s: denoiser(counted(z), s), OBSERVATIONS, to_state, Solver(method, 3))
    jax.jit(call)(NOISY, 1.0).block_until_ready()
    jax.effects_barrier()
    assert traced.count("vjp") == 1
    assert (ran.count("forward"), ran.count("vjp")) == (1, vjps)


def test_unused_rows_and_undefined_places_have_no_effect():
    def with_junk(x):
        # Each junk row is NaN, and the middle three share a place with a used row.
        junk = [x[4], x[4] * x[0], jnp.sqrt(-x[1]), jnp.log(x[2] + x[4]), x[4] / jnp.zeros(())]
        return jnp.append(operator(x), jnp.stack(junk))

    junk = jnp.array([jnp.nan, 0.0, jnp.inf, 1.0, jnp.nan])
    padded = Observations(
        Partial(with_junk),
        *(jnp.append(getattr(OBSERVATIONS, name), junk) for name in ("values", "error", "scale")),
        used=jnp.arange(9) < 4,
    )
    land = jnp.zeros(5).at[4].set(jnp.nan)
    np.testing.assert_allclose(guided(padded, 1.0, land), guided(OBSERVATIONS, 1.0), atol=1e-5)


def test_with_no_used_row_it_is_the_plain_denoiser():
    unused = replace(OBSERVATIONS, used=jnp.zeros(4, bool))
    np.testing.assert_allclose(guided(unused, 1.0), denoiser(NOISY, 1.0), atol=1e-6)


def test_with_correlated_noise_only_its_covariance_gives_the_exact_posterior_mean():
    generator, sigma = np.random.default_rng(0), 0.7
    prior, noise = (root @ root.T / 6 for root in generator.normal(size=(2, 6, 6)))
    noisy, values, picks = generator.normal(size=6), generator.normal(size=2), np.eye(6)[[1, 4]]
    # Condition on z_σ and y at once.
    both = np.vstack([np.eye(6), picks])
    errors = np.block([[sigma**2 * noise, np.zeros((6, 2))], [np.zeros((2, 6)), 0.01 * np.eye(2)]])
    exact = prior @ both.T @ np.linalg.solve(both @ prior @ both.T + errors, [*noisy, *values])

    gain = prior @ np.linalg.inv(prior + sigma**2 * noise)
    rows = values, np.full(2, 0.1), np.ones(2), np.ones(2, bool)
    arguments = lambda z, _: gain @ z, Observations(lambda x: picks @ x, *rows), lambda z: z

    def guided(solver, *covariance):
        return guide(*arguments, solver, *covariance)(jnp.asarray(noisy), jnp.asarray(sigma))

    np.testing.assert_allclose(guided(Solver("gmres", 2), lambda x: noise @ x), exact, atol=1e-4)
    assert np.abs(guided(Solver("gmres", 2)) - exact).max() > 0.05
    np.testing.assert_allclose(guided(Solver("gmres", 2, guide_below=0.5)), gain @ noisy, atol=1e-5)

"""Guidance by a spectrum, against the closed-form posterior of an isotropic Gaussian prior."""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

from hpcda.campaign.programs.spectrum import basis_for
from hpcda.data.grid import Grid, Plane
from hpcda.diffusion import (
    DPMSolverMultistep,
    Observations,
    Sampler,
    Solver,
    guide,
    noise_levels,
    sample,
)
from hpcda.diffusion.spectrum import Spectrum
from hpcda.models.gencast.noise import SphericalNoise

GAUSSIAN_LATITUDES = np.degrees(np.arcsin(np.polynomial.legendre.leggauss(6)[0]))
GRIDS = {
    "globe": Grid.of(GAUSSIAN_LATITUDES, np.arange(0, 360, 30)),
    "plane": Plane(6, 8, (False, True)),
}
MIXING = np.array([[1.0, 0.0], [0.6, 0.5]])  # so that the second channel follows the first
DRAWS, ERROR = 512, 0.2


@cache
def prior(name):
    """The basis, and matrices that make `z` and `ε`, flattened, from standard normal numbers."""
    grid = GRIDS[name]
    basis = basis_for(grid, (*grid.shape, 2))
    degrees = basis.degrees()
    units = np.eye(degrees.size, dtype="f4").reshape(*degrees.shape, -1)[..., degrees.ravel() >= 0]
    waves = np.asarray(basis.synthesise(units), float).reshape(grid.size, -1)
    degree = degrees[degrees >= 0]
    noise = np.sqrt(4 * np.pi / (6 * (2 * degree + 1))) if name == "globe" else 1
    return basis, np.kron(waves * 2 / (1 + degree), MIXING), np.kron(waves * noise, np.eye(2))


@cache
def spectrum_of(name, count=4096):
    basis, root, noise = prior(name)
    shape = (*GRIDS[name].shape, 2)
    draws = np.random.default_rng(0).standard_normal((count, root.shape[1])) @ root.T
    draws = (draws + 3).reshape(count, *shape).astype("f4")
    return Spectrum.estimate(basis, draws, lambda z: (noise @ noise.T @ z.ravel()).reshape(shape))


def test_the_harmonics_and_the_noise_are_gencasts():
    _, _, noise = prior("globe")
    field = np.random.default_rng(0).standard_normal((6, 12, 2), "f4")
    expected = SphericalNoise.on(GRIDS["globe"]).covariance(field)
    np.testing.assert_allclose(noise @ noise.T @ field.ravel(), expected.ravel(), atol=1e-4)
    by_degree = 4 * np.pi / (6 * (2 * np.arange(6) + 1))
    # The analysis weighs by cell areas, which on six rows is a rough quadrature.
    np.testing.assert_allclose(spectrum_of("globe").noise, by_degree, rtol=0.03)


def guided_denoiser(name, guidance, observations, to_state=lambda z: z):
    _, root, noise = prior(name)
    covariance, spread = root @ root.T, noise @ noise.T
    # In the coordinates where the noise is white, the prior's axes serve every σ.
    whiten = np.linalg.pinv(noise)
    variances, axes = np.linalg.eigh(whiten @ covariance @ whiten.T)
    left, right = (jnp.asarray(matrix, "f4") for matrix in (noise @ axes, axes.T @ whiten))

    def denoiser(z, sigma):
        return (left @ (variances / (variances + sigma**2) * (right @ z.ravel()))).reshape(z.shape)

    def noise_covariance(z):
        return (spread @ z.ravel()).reshape(z.shape)

    solver = Solver("gmres", 1, 5.0, True, guidance)
    return guide(denoiser, observations, to_state, solver, noise_covariance, spectrum_of(name))


def observed(operator, values):
    count = len(values)
    rows = np.float32(values), np.full(count, ERROR, "f4"), np.ones(count, "f4")
    return Observations(Partial(operator), *rows, np.ones(count, bool))


@pytest.mark.parametrize("guidance", ["spectral", "preconditioned"])
@pytest.mark.parametrize("name", GRIDS)
def test_the_samples_are_of_the_exact_posterior(name, guidance):
    _, root, noise = prior(name)
    rows, covariance = np.arange(0, len(root), 10), root @ root.T  # of the first channel only
    values = np.random.default_rng(1).normal(0, np.sqrt(covariance[rows, rows]))
    denoiser = guided_denoiser(name, guidance, observed(lambda z: z.ravel()[rows], values))

    def epsilon(key):
        return (noise @ jax.random.normal(key, noise.shape[1:])).reshape(*GRIDS[name].shape, 2)

    sampler = Sampler(noise_levels(24, 200.0, 0.005, 15.0), DPMSolverMultistep(3))
    draw = jax.jit(jax.vmap(partial(sample, sampler=sampler, denoiser=denoiser, noise=epsilon)))
    drawn = np.reshape(draw(jax.random.split(jax.random.key(0), DRAWS)), (DRAWS, -1))

    total = covariance[np.ix_(rows, rows)] + ERROR**2 * np.eye(len(rows))
    gain = covariance[:, rows] @ np.linalg.inv(total)
    deviation = np.sqrt(np.diag(covariance - gain @ covariance[rows]))
    assert np.abs(gain @ values / deviation).max() > 1  # the prior would fail
    assert np.abs((drawn.mean(axis=0) - gain @ values) / deviation).max() < 4.5 / np.sqrt(DRAWS)
    assert np.abs(drawn.std(axis=0) / deviation - 1).max() < 4.5 / np.sqrt(2 * DRAWS)


@pytest.mark.parametrize("guidance", ["spectral", "preconditioned"])
def test_a_nonlinear_operator_beside_a_mask_is_fitted(guidance):
    land = np.zeros((6, 8, 2), bool)
    land[:2, :, 1] = True

    def speed(state):
        return jnp.hypot(state[2::2, ::3, 0] + 3, state[2::2, ::3, 1]).ravel()

    values = np.linspace(2.5, 3.5, 6)
    to_state = partial(jnp.where, land, jnp.nan)
    denoised = guided_denoiser("plane", guidance, observed(speed, values), to_state)(
        jnp.zeros(land.shape), jnp.float32(4)
    )
    assert np.abs(speed(denoised) - values).max() < 0.3 * np.abs(3 - values).max()

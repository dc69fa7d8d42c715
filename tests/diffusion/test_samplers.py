"""The samplers against the spec's formulas and against closed forms."""

import math
from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.polynomial import Polynomial
from scipy.integrate import quad_vec
from scipy.interpolate import KroghInterpolator

from fixtures.kalman import variance_error
from hpcda.diffusion import (
    DDIM,
    AdamsBashforth,
    DPMSolver2S,
    DPMSolverMultistep,
    Langevin,
    Sampler,
    noise_levels,
    sample,
)

KEY = jax.random.key(0)
LEVELS = noise_levels(7, 10.0, 0.1, 7.0)
EPSILON = np.array([0.3, -1.1, 0.05])


def curved(z, sigma):
    return z / (1 + sigma**2) + sigma / (1 + sigma) / (1 + z**2)


def run(sampler, denoiser=curved):
    return sample(KEY, sampler, denoiser, lambda key: jnp.asarray(EPSILON))


def test_levels_are_even_in_the_root_of_sigma():
    np.testing.assert_allclose(noise_levels(3, 9.0, 1.0, 2.0), (9, 4, 1, 0))
    np.testing.assert_allclose(noise_levels(1, 80.0, 0.03, 7.0), (80, 0))


def test_adams_bashforth_with_corrector_follows_its_definition():
    z, slopes = LEVELS[0] * EPSILON, []
    for step, (sigma, target) in enumerate(pairwise(LEVELS)):
        slopes = [*slopes, (z - curved(z, sigma)) / sigma][-3:]
        nodes = LEVELS[: step + 1][-3:]
        fits = np.polynomial.polynomial.polyfit(nodes, slopes, len(nodes) - 1)
        z = z + [Polynomial(fit).integ(lbnd=sigma)(target) for fit in fits.T]
        for _ in range(2 if target > 0 else 0):
            gamma = 0.2 * target**2
            z = z + gamma / 2 * (curved(z, target) - z) / target**2 + math.sqrt(gamma) * EPSILON
    np.testing.assert_allclose(run(Sampler(LEVELS, AdamsBashforth(), Langevin(2))), z, rtol=1e-5)


@pytest.mark.parametrize("eta", [0.0, 0.5, 3.0])
def test_ddim_follows_its_definition(eta):
    z = LEVELS[0] * EPSILON
    for sigma, target in pairwise(LEVELS):
        tau, denoised = np.clip(eta * (1 - target**2 / sigma**2), 0, 1), curved(z, sigma)
        z = denoised + target * (np.sqrt(1 - tau) * (z - denoised) / sigma + np.sqrt(tau) * EPSILON)
    np.testing.assert_allclose(run(Sampler(LEVELS, DDIM(eta))), z, rtol=1e-5)


@pytest.mark.parametrize(("rate", "lowest"), [(0.0, 0.0), (1.5, 0.75), (20.0, 0.0)])
def test_dpm_solver_2s_follows_its_definition(rate, lowest):
    z = LEVELS[0] * EPSILON
    for sigma, target in pairwise(LEVELS):
        if lowest <= sigma <= 8:
            raised = sigma * (1 + min(rate / 7, math.sqrt(2) - 1))
            z, sigma = z + 1.05 * math.sqrt(raised**2 - sigma**2) * EPSILON, raised
        if target == 0:
            z = curved(z, sigma)
        else:
            middle = math.sqrt(sigma * target)
            halfway = middle / sigma * z + (1 - middle / sigma) * curved(z, sigma)
            z = target / sigma * z + (1 - target / sigma) * curved(halfway, middle)
    method = DPMSolver2S(rate, lowest, 8.0, 1.05)
    np.testing.assert_allclose(run(Sampler(LEVELS, method)), z, rtol=1e-5)


@pytest.mark.parametrize("eta", [0.0, 0.7])
def test_the_multistep_solver_follows_its_definition(eta):
    def integrand(s, target, polynomial):
        return (1 + eta) / s * (target / s) ** (1 + eta) * polynomial(np.log(s))

    z, outputs = LEVELS[0] * EPSILON, []
    for step, (sigma, target) in enumerate(pairwise(LEVELS[:-1])):
        outputs = [*outputs, curved(z, sigma)][-3:]
        polynomial = KroghInterpolator(np.log(LEVELS[: step + 1][-3:]), outputs)
        drift, _ = quad_vec(integrand, target, sigma, args=(target, polynomial))
        fresh = target * np.sqrt(1 - (target / sigma) ** (2 * eta)) * EPSILON
        z = (target / sigma) ** (1 + eta) * z + drift + fresh
    got = run(Sampler(LEVELS, DPMSolverMultistep(3, eta)))
    np.testing.assert_allclose(got, curved(z, LEVELS[-2]), rtol=1e-5)


@pytest.mark.parametrize(
    ("method", "order"),
    [
        (DDIM(), 1),
        (DDIM(1.0), 1),
        (DPMSolverMultistep(2, eta=1.0), 2),
        (DPMSolver2S(), 2),
        *((AdamsBashforth(order), order) for order in (1, 2, 3)),
        *((DPMSolverMultistep(order), order) for order in (1, 2, 3)),
    ],
    ids=str,
)
def test_order_of_convergence(method, order):
    # The extreme levels keep the errors of the start and of the last step out of the way.
    coarse, fine = (
        variance_error(Sampler(noise_levels(steps, 1e5, 1e-5, 50.0), method), 1.0)
        for steps in (500, 1000)
    )
    assert math.log2(coarse / fine) == pytest.approx(order, abs=0.25)


@pytest.mark.parametrize(
    ("sampler", "calls"),
    [
        (Sampler(noise_levels(40, 88.0, 2e-5, 6.0), AdamsBashforth(), Langevin(2)), 118),
        (Sampler(LEVELS, DPMSolver2S(2.5)), 13),
        (Sampler(LEVELS, DPMSolverMultistep(3, 1.0)), 7),
        (Sampler((80.0, 0.0), DPMSolver2S(), Langevin(2)), 1),
    ],
)
def test_denoiser_is_traced_once_and_called_as_announced_even_under_vmap(sampler, calls):
    traces, sigmas = [], []

    def denoiser(z, sigma):
        traces.append(sigma)
        jax.debug.callback(sigmas.append, sigma)  # once per particle, if σ were batched
        return curved(z, sigma)

    draw = jax.vmap(lambda key: sample(key, sampler, denoiser, jax.random.normal))
    jax.block_until_ready(draw(jax.random.split(KEY, 3)))
    jax.effects_barrier()
    assert len(traces) == 1
    assert len(sigmas) == len(sampler.moves()) == calls
    assert min(sigmas) > 0

"""How far the particle filter is from the Kalman filter, on a linear-Gaussian model.

Three filters share the guided proposal and differ in their weights: exact ones, `p(y | particle)`;
those of the point look-ahead; and those tempered too. Errors are in Kalman standard deviations. The
bias is the error of the mean over repeats, with their Monte Carlo variance taken out.

A second table gives the error of each sampler on the variance of a Gaussian, with no sampling.
"""

import argparse
import json
from collections.abc import Iterator
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from hpcda.diffusion import (
    DDIM,
    AdamsBashforth,
    DPMSolver2S,
    DPMSolverMultistep,
    Langevin,
    Observations,
    Sampler,
    Solver,
    noise_levels,
)
from hpcda.filtering import Purpose, propose, random_key, select, step
from hpcda.models.linear_gaussian import LinearGaussian

SIZE, ERROR = 8, 0.3
SAMPLER = Sampler(noise_levels(48, 200.0, 0.01, 15.0), DPMSolverMultistep(3))
SOLVER = Solver("cg", SIZE // 2)  # exact: one iteration per observation
WINDOWS = {"exact": None, "look-ahead": (0.0, 1.0), "tempered": (60 / 256, 70 / 256)}

propose_all = jax.jit(
    jax.vmap(propose, (0, None, 0, None, None, None, None)), static_argnums=(4, 6)
)


@dataclass(frozen=True)
class Problem:
    """A damped wave on a ring that starts at 0, with every other point observed."""

    transition: np.ndarray
    covariance: np.ndarray
    operator: np.ndarray
    values: np.ndarray  # (cycles, observations)


def make_problem(cycles: int, model_error: float, seed: int = 0) -> Problem:
    identity = np.eye(SIZE)
    shift = np.roll(identity, 1, axis=0)
    transition = 0.7 * identity + 0.4 * (shift - shift.T)
    covariance = model_error**2 * (identity + 0.3 * (shift + shift.T))
    rng, state, values = np.random.default_rng(seed), np.zeros(SIZE), []
    for _ in range(cycles):
        state = transition @ state + np.linalg.cholesky(covariance) @ rng.normal(size=SIZE)
        values.append(state[::2] + ERROR * rng.normal(size=SIZE // 2))
    return Problem(transition, covariance, identity[::2], np.array(values))


def kalman_filter(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """The exact means and standard deviations, `(cycles, SIZE)`."""
    f, h = problem.transition, problem.operator
    mean, covariance, means, deviations = np.zeros(SIZE), np.zeros((SIZE, SIZE)), [], []
    for values in problem.values:
        mean, covariance = f @ mean, f @ covariance @ f.T + problem.covariance
        gain = covariance @ h.T @ np.linalg.inv(h @ covariance @ h.T + ERROR**2 * np.eye(len(h)))
        mean, covariance = mean + gain @ (values - h @ mean), covariance - gain @ h @ covariance
        means.append(mean)
        deviations.append(np.sqrt(np.diag(covariance)))
    return np.array(means), np.array(deviations)


def exact_log_likelihood(problem: Problem, particles: Array, values: np.ndarray) -> np.ndarray:
    """`log N(y; H F x, H Q Hᵀ + R)` up to a constant. The point look-ahead leaves out `H Q Hᵀ`."""
    h = problem.operator
    misfit = values - np.asarray(particles)[:, -1] @ (h @ problem.transition).T
    precision = np.linalg.inv(h @ problem.covariance @ h.T + ERROR**2 * np.eye(len(h)))
    return -0.5 * np.sum(misfit @ precision * misfit, axis=-1)


def particle_filter(problem: Problem, weights: str, count: int, seed: int) -> Iterator[np.ndarray]:
    """The `(count, SIZE)` states of each cycle, with one of the weights in `WINDOWS`."""
    model = LinearGaussian(jnp.asarray(problem.transition), jnp.asarray(problem.covariance))
    ones = np.ones(len(problem.operator))
    network = Observations(
        Partial(jnp.matmul, problem.operator), ones, ERROR * ones, ones, ones > 0
    )
    particles, time, window = jnp.zeros((count, 1, SIZE)), jnp.int32(0), WINDOWS[weights]
    for cycle, values in enumerate(problem.values):
        observations = replace(network, values=values)
        key = random_key(seed, Purpose.PROPOSAL, cycle)
        if window is None:
            exact = exact_log_likelihood(problem, particles, values)
            selection = select(random_key(seed, Purpose.RESAMPLING, cycle), exact, (1, count))
            keys, parents = jax.random.split(key, count), particles[selection.ancestors]
            particles = propose_all(keys, model, parents, time, SAMPLER, observations, SOLVER)
        else:
            n_eff = (max(1, window[0] * count), window[1] * count)
            particles, _ = step(
                key,
                particles,
                model,
                time,
                observations,
                sampler=SAMPLER,
                solver=SOLVER,
                n_eff=n_eff,
            )
        yield np.asarray(particles)[:, -1]


def measure(problem: Problem, weights: str, count: int, repeats: int) -> dict[str, float]:
    """The RMS error and bias of the ensemble mean, and the spread, over cycles and points."""
    means, deviations = kalman_filter(problem)
    runs = np.array(
        [list(particle_filter(problem, weights, count, seed)) for seed in range(repeats)]
    )
    errors = (runs.mean(axis=2) - means) / deviations
    squared_bias = np.mean(errors.mean(axis=0) ** 2 - errors.var(axis=0, ddof=1) / repeats)
    return {
        "error": float(np.sqrt(np.mean(errors**2))),
        "bias": float(np.sqrt(max(squared_bias, 0))),
        "spread": float(np.sqrt(np.mean(runs.var(axis=2, ddof=1) / deviations**2))),
    }


def variance_error(sampler: Sampler, variance: float) -> float:
    """The exact relative error of the variance of samples from `N(0, variance)`.

    They are linear in the noise, so this follows the coefficient of each draw of `ε` in `z`.
    """
    moves = sampler.moves()
    z, memory = np.zeros(2 * len(moves) + 1), []
    z[-1] = sampler.levels[0]
    for call, move in enumerate(moves):
        z[2 * call] = move.churn
        denoised = z * variance / (variance + move.sigma**2)
        recalled = sum(weight * memory[age] for age, weight in enumerate(move.on_memory))
        if any(move.remember):
            memory.insert(0, move.remember[0] * z + move.remember[1] * denoised)
        z = move.on_z * z + move.on_denoised * denoised + recalled
        z[2 * call + 1] = move.on_noise
    return float(z @ z / variance - 1)


def compare_samplers() -> dict[str, list[float]]:
    """Prints the error of the variance on the paper's 40 levels, for three true variances."""
    levels, variances, errors = noise_levels(40, 88.0, 2e-5, 6.0), (0.01, 0.1, 1.0), {}
    samplers = {
        "Adams-Bashforth 3": Sampler(levels, AdamsBashforth()),
        "Adams-Bashforth 3, 2 corrections": Sampler(levels, AdamsBashforth(), Langevin(2)),
        "DDIM, eta 0": Sampler(levels, DDIM(0.0)),
        "DDIM, eta 1": Sampler(levels, DDIM(1.0)),
        "DPM-Solver++ 2S": Sampler(levels, DPMSolver2S()),
        "DPM-Solver++ 2S, 2 corrections": Sampler(levels, DPMSolver2S(), Langevin(2)),
        "multistep 2": Sampler(levels, DPMSolverMultistep(2)),
        "multistep 3": Sampler(levels, DPMSolverMultistep(3)),
    }
    print(f"\n{'sampler':32} calls", *(f"{variance:7}" for variance in variances))
    for name, sampler in samplers.items():
        errors[name] = [variance_error(sampler, variance) for variance in variances]
        print(f"{name:32} {sampler.calls:5}", *(f"{error:+7.1%}" for error in errors[name]))
    return errors


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--particles", type=int, nargs="+", default=[16, 256, 4096])
    parser.add_argument("--model-errors", type=float, nargs="+", default=[0.1, 0.6])
    parser.add_argument("--cycles", type=int, default=20)
    parser.add_argument("--repeats", type=int, default=6)
    options = parser.parse_args()
    if min(options.particles) < 4 or options.repeats < 2 or options.cycles < 1:
        parser.error("use at least 4 particles, 2 repeats and 1 cycle")

    rows = []
    print(f"{'model error':>11} {'weights':>10} {'N':>5} {'error':>6} {'bias':>6} {'spread':>6}")
    for model_error in options.model_errors:
        problem = make_problem(options.cycles, model_error)
        for weights in WINDOWS:
            for count in options.particles:
                scores = measure(problem, weights, count, options.repeats)
                rows.append({"model_error": model_error, "weights": weights, "n": count, **scores})
                figures = " ".join(f"{score:6.3f}" for score in scores.values())
                print(f"{model_error:11} {weights:>10} {count:5} {figures}", flush=True)
    print(json.dumps({"filters": rows, "variance_errors": compare_samplers()}))


if __name__ == "__main__":
    main()

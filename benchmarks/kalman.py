"""How far the filters and smoothers are from Kalman's, on a linear-Gaussian model.

The filters share the guided proposal and differ in what they do to the parents: exact weights,
whose look-ahead has the true `V`; those of the point look-ahead; those tempered too; and the
hybrid's Kalman update. Errors are in Kalman standard deviations. The bias is the error of the mean
over repeats, less their Monte Carlo variance. Smoothers are held to Rauch, Tung and Striebel's.

A second table gives the error of each sampler on the variance of a Gaussian, with no sampling.
"""

import argparse
import json
from collections.abc import Iterator
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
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
from hpcda.filtering import (
    Innovations,
    LaterCycle,
    Patches,
    Purpose,
    kalman_update,
    look_ahead,
    propose,
    random_key,
    select,
    smooth,
    step,
    trace,
)
from hpcda.models.linear_gaussian import LinearGaussian

SIZE, ERROR = 8, 0.3
SAMPLER = Sampler(noise_levels(48, 200.0, 0.01, 15.0), DPMSolverMultistep(3))
SOLVER = Solver("cg", SIZE // 2)  # exact: one iteration per observation
WINDOWS = {
    "exact": None,
    "look-ahead": (0.0, 1.0),
    "tempered": (60 / 256, 70 / 256),
    "hybrid": None,
}
LAG = 4
ONE_PLACE = np.zeros((SIZE, 1))  # so that nothing is localised

look_ahead_all = jax.jit(jax.vmap(look_ahead, (None, None, 0, None, None, None)))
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


def kalman_smoother(problem: Problem, lag: int) -> tuple[np.ndarray, np.ndarray]:
    """The exact means and standard deviations, `(cycles, SIZE)`, given `lag` later cycles."""
    f, h = problem.transition, problem.operator
    mean, covariance, forecasts, analyses = np.zeros(SIZE), np.zeros((SIZE, SIZE)), [], []
    for values in problem.values:
        mean, covariance = f @ mean, f @ covariance @ f.T + problem.covariance
        forecasts.append((mean, covariance))
        gain = covariance @ h.T @ np.linalg.inv(h @ covariance @ h.T + ERROR**2 * np.eye(len(h)))
        mean, covariance = mean + gain @ (values - h @ mean), covariance - gain @ h @ covariance
        analyses.append((mean, covariance))

    means, deviations = [], []
    for cycle in range(len(analyses)):
        last = min(cycle + lag, len(analyses) - 1)
        mean, covariance = analyses[last]
        for earlier in range(last - 1, cycle - 1, -1):
            (analysis, known), (forecast, expected) = analyses[earlier], forecasts[earlier + 1]
            gain = known @ f.T @ np.linalg.inv(expected)
            mean = analysis + gain @ (mean - forecast)
            covariance = known + gain @ (covariance - expected) @ gain.T
        means.append(mean)
        deviations.append(np.sqrt(np.diag(covariance)))
    return np.array(means), np.array(deviations)


def innovations(problem: Problem, predicted: np.ndarray, values: np.ndarray) -> Innovations:
    """With probes whose covariance is exactly `H Q Hᵀ`."""
    probes = np.sqrt(SIZE) * (problem.operator @ np.linalg.cholesky(problem.covariance)).T
    zeros = np.zeros(len(values), int)
    return Innovations(values, ERROR + zeros, predicted, probes, zeros, zeros[:, None], 1.0)


def particle_filter(
    problem: Problem, weights: str, count: int, seed: int
) -> Iterator[tuple[np.ndarray, LaterCycle]]:
    """The `(count, SIZE)` states of each cycle and how they came about, for one of `WINDOWS`."""
    model = LinearGaussian(jnp.asarray(problem.transition), jnp.asarray(problem.covariance))
    ones = np.ones(len(problem.operator))
    network = Observations(
        Partial(jnp.matmul, problem.operator), ones, ERROR * ones, ones, ones > 0
    )
    particles, time, window = jnp.zeros((count, 1, SIZE)), jnp.int32(0), WINDOWS[weights]
    for cycle, values in enumerate(problem.values):
        observations = replace(network, values=values)
        key, ahead, resampling = (
            random_key(seed, purpose, cycle)
            for purpose in (Purpose.PROPOSAL, Purpose.LOOK_AHEAD, Purpose.RESAMPLING)
        )
        predicted = look_ahead_all(ahead, model, particles, time, observations, SAMPLER.levels[0])
        seen = innovations(problem, np.asarray(predicted), values)
        if window is None:
            ancestors, parents = np.arange(count), np.asarray(particles)
            if weights == "hybrid":
                parents = kalman_update(seen.whiten(), parents[:, 0])[:, None].astype(np.float32)
            else:
                ancestors = select(
                    resampling, seen.whiten().log_likelihoods(), (1, count)
                ).ancestors
            keys, parents = jax.random.split(key, count), parents[ancestors]
            particles = propose_all(keys, model, parents, time, SAMPLER, observations, SOLVER)
        else:
            n_eff = (max(1, window[0] * count), window[1] * count)
            settings = {"sampler": SAMPLER, "solver": SOLVER, "n_eff": n_eff}
            particles, selection = step(key, particles, model, time, observations, **settings)
            ancestors = selection.ancestors
        yield np.asarray(particles)[:, -1], LaterCycle(seen, ancestors, weights == "hybrid")


def estimates(problem: Problem, weights: str, count: int, seed: int) -> dict[str, np.ndarray]:
    """The `(cycles, count, SIZE)` states of the filter, and of both smoothers after it."""
    states, history = zip(*particle_filter(problem, weights, count, seed), strict=True)
    pairs = [(members, history[n + 1 : n + 1 + LAG]) for n, members in enumerate(states)]
    everywhere = slice(0, SIZE), Patches(ONE_PLACE, 1.0)
    return {
        "filter": np.array(states),
        "traced": np.array([trace(members, later) for members, later in pairs]),
        "smoothed": np.array(
            [smooth(x[..., None], *everywhere, later)[..., 0] for x, later in pairs]
        ),
    }


def measure(problem: Problem, weights: str, count: int, repeats: int) -> dict[str, float]:
    """The RMS error and bias of the ensemble mean, and the spread, over cycles and points."""
    all_runs = [estimates(problem, weights, count, seed) for seed in range(repeats)]
    scores = {}
    for name, lag in {"filter": 0, "traced": LAG, "smoothed": LAG}.items():
        means, deviations = kalman_smoother(problem, lag)
        runs = np.array([run[name] for run in all_runs])
        errors = (runs.mean(axis=2) - means) / deviations
        scores[f"{name} error"] = np.sqrt(np.mean(errors**2))
        if name == "filter":
            squared = np.mean(errors.mean(axis=0) ** 2 - errors.var(axis=0, ddof=1) / repeats)
            scores["filter bias"] = np.sqrt(max(squared, 0))
        scores[f"{name} spread"] = np.sqrt(np.mean(runs.var(axis=2, ddof=1) / deviations**2))
    return {key: float(value) for key, value in scores.items()}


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
    print(f"{'':29}{'filter':^21}{'traced':^14}{'smoothed':^14}")
    columns = "error", "bias", "spread", *("error", "spread") * 2
    print(f"{'model error':>11} {'weights':>10} {'N':>5}", *(f"{name:>6}" for name in columns))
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

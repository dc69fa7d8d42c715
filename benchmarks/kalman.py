"""How far campaigns and their smoothing are from Kalman's filter and smoother, on a linear model.

python -m benchmarks.kalman [--out DIR]

Each figure is of a campaign, or its smoothing. Errors are in Kalman standard deviations. A second
table gives the error of each sampler on the variance of a Gaussian, with no sampling.
"""

import argparse
import json
import sys
from contextlib import redirect_stdout
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

import hpcda
from fixtures import linear_gaussian
from fixtures.campaigns import run_quietly
from hpcda.diffusion import (
    DDIM,
    AdamsBashforth,
    DPMSolver2S,
    DPMSolverMultistep,
    Langevin,
    Sampler,
    noise_levels,
)

ERROR, LAG = 0.3, 4
SETTINGS: dict[str, dict[str, Any]] = {
    "default": {},
    "default, paper": {"sampler.preset": "paper"},
    "auxiliary": {"filter.method": "auxiliary"},
    "letkf": {"filter.method": "letkf"},
    "unpooled": {"filter.covariance": "ensemble"},
}


def campaign(folder: Path, count: int, model_error: float, settings: dict[str, Any]) -> Path:
    """A twin experiment in which every other point is observed. The rest has its defaults."""
    network = {"variables": ["state"], "stride": 2, "error": ERROR}
    model = {"factory": f"{linear_gaussian.__file__}:wave", "options": {"model_error": model_error}}
    bare = {"model": model | {"batch": count}, "observations.synthetic": [network], "sampler": {}}
    sizes = {"filter.particles": count, "free.members": 0, "output.report": False}
    run_quietly(hpcda.load_config("lorenz96", bare | {"filter": {}} | settings | sizes), folder)
    return folder


def kalman_smoother(folder: Path, lag: int) -> tuple[np.ndarray, np.ndarray]:
    """The exact means and standard deviations, `(cycles, SIZE)`, given `lag` later cycles."""
    options = hpcda.load_config(folder / "campaign.toml").model.options
    (f, q), size = linear_gaussian.matrices(**options), linear_gaussian.SIZE
    h = np.eye(size)[::2]
    mean, covariance, forecasts, analyses = np.zeros(size), np.zeros((size, size)), [], []
    for values in hpcda.read_feedback(folder)["value"].to_numpy().reshape(-1, len(h)):
        mean, covariance = f @ mean, f @ covariance @ f.T + q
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


def error_and_spread(folder: Path, store: str = "analysis") -> tuple[float, float]:
    """The RMS error of the ensemble mean, and the spread, over cycles and points."""
    if store != "analysis":
        with redirect_stdout(sys.stderr):
            hpcda.smooth(folder, LAG, trace=store == "traced")
    means, deviations = kalman_smoother(folder, 0 if store == "analysis" else LAG)
    found = hpcda.open_store(folder / f"{store}.zarr", dask=False).squeeze("y")
    ratios = (found.state_mean.values - means) / deviations, found.state_spread.values / deviations
    return tuple(float(np.sqrt(np.mean(ratio**2))) for ratio in ratios)


def measure(
    name: str, count: int, model_error: float, options: argparse.Namespace
) -> dict[str, float]:
    """Root mean squares over the seeds."""
    runs = [
        campaign(
            options.out / f"{name}-{model_error}-{count}-{seed}",
            count,
            model_error,
            SETTINGS[name] | {"seed": seed, "cycles": options.cycles},
        )
        for seed in range(options.seeds)
    ]
    scores = {}
    for store in ("analysis", "smoothed"):
        squares = np.mean([np.square(error_and_spread(run, store)) for run in runs], axis=0)
        scores[f"{store} error"], scores[f"{store} spread"] = np.sqrt(squares).tolist()
    return scores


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
        print(f"{name:32} {len(sampler.moves()):5}", *(f"{error:+7.1%}" for error in errors[name]))
    return errors


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=Path("runs/kalman"))
    parser.add_argument("--filters", nargs="+", choices=list(SETTINGS), default=list(SETTINGS))
    parser.add_argument("--particles", type=int, nargs="+", default=[32, 256, 2048])
    parser.add_argument("--model-errors", type=float, nargs="+", default=[0.1, 0.6])
    parser.add_argument("--cycles", type=int, default=12)
    parser.add_argument("--seeds", type=int, default=2)
    options = parser.parse_args()

    rows = []
    print(f"{'':32}{'filter':^14}{'smoothed':^14}")
    print(f"{'model error':>11} {'filter':>14} {'N':>5}", *(["  error spread"] * 2))
    for model_error, name, count in product(
        options.model_errors, options.filters, options.particles
    ):
        scores = measure(name, count, model_error, options)
        rows.append({"model_error": model_error, "filter": name, "n": count, **scores})
        figures = " ".join(f"{score:6.3f}" for score in scores.values())
        print(f"{model_error:11} {name:>14} {count:5}  {figures}", flush=True)
    print(json.dumps({"filters": rows, "variance_errors": compare_samplers()}))


if __name__ == "__main__":
    main()

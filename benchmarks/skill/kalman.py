"""How far campaigns and their smoothing are from Kalman's filter and smoother, on a linear model.

python -m benchmarks.skill.kalman [--out DIR]

Each figure is of a campaign, or its smoothing. Errors are in Kalman standard deviations. A second
table gives the error of each sampler on the variance of a Gaussian, with no sampling.
"""

import argparse
import json
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from fixtures.kalman import campaign, error_and_spread, variance_error
from hpcda.diffusion import (
    DDIM,
    AdamsBashforth,
    DPMSolver2S,
    DPMSolverMultistep,
    Langevin,
    Sampler,
    noise_levels,
)

SETTINGS: dict[str, dict[str, Any]] = {
    "default": {},
    "default, paper": {"sampler.preset": "paper"},
    "auxiliary": {"filter.method": "auxiliary"},
    "letkf": {"filter.method": "letkf"},
    "unpooled": {"filter.covariance": "ensemble"},
}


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

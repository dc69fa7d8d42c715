"""The default filter when few particles observe many levels, near the poles and away from them.

python -m benchmarks.skill.levels [--levels 14] [--seeds 0 1 2] [--set KEY=VALUE]

The model is linear and exact: isotropic weather on close levels, which fades and is renewed. Every
level is observed at every second point. Errors are over those of Kalman's filter.
"""

import argparse
import json
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

import hpcda
from fixtures.campaigns import run_quietly
from hpcda.config.loading import parse_overrides
from hpcda.models.gencast.noise import SphericalNoise

MEMORY, CHANGE, ERROR, STRIDE, POLAR = 0.9, 2.5, 0.1, 2, 65


class Weather(NamedTuple):
    """`z` is `(waves, 1, levels)`, and standard normal."""

    waves: Any
    vertical: Any

    def denoiser(self, particle: Array, time: Array) -> Any:
        return lambda z, sigma: z / (1 + sigma**2)

    def noise(self, key: Array) -> Array:
        return jax.random.normal(key, (self.waves.shape[-1], 1, len(self.vertical)))

    def noise_covariance(self, field: Array) -> Array:
        return field

    def state(self, particle: Array, z: Array) -> Array:
        return MEMORY * particle[-1] + self.waves @ (z[:, 0] @ self.vertical.T)


def weather(degrees: float, count: int) -> hpcda.Plugin:
    grid, levels = hpcda.Grid.equiangular(degrees), range(1020 - 20 * count, 1020, 20)
    harmonics = SphericalNoise.on(grid)
    waves = np.einsum("myl,msx->yxmsl", harmonics.legendre, harmonics.fourier)
    waves = (waves / (1 + np.arange(waves.shape[-1]) / 4)).reshape(*grid.shape, -1)
    waves = waves[..., waves.any(axis=(0, 1))]
    waves *= CHANGE / np.linalg.norm(waves[0, 0])
    apart = np.abs(np.subtract.outer(levels, levels))
    model = Weather(np.float32(waves), np.float32(np.linalg.cholesky(np.exp(-apart / 60))))
    return hpcda.Plugin(
        model,
        grid,
        ["temperature"],
        start=lambda key: model.state(np.zeros((1, 1, 1, 1), np.float32), model.noise(key)),
        stddev=CHANGE / (1 - MEMORY**2) ** 0.5,
        levels=levels,
        on_levels=["temperature"],
    )


def kalman_variance(degrees: float, count: int, cycles: int) -> np.ndarray:
    """`(cycles, lat)`. Each vertical mode is a filter of its own, in the waves' amplitudes."""
    waves, vertical = (np.asarray(part, float) for part in weather(degrees, count).model)
    seen, unit = waves[::STRIDE, ::STRIDE].reshape(-1, waves.shape[-1]), np.eye(waves.shape[-1])
    found = np.zeros((cycles, len(waves)))
    for mode in np.linalg.eigvalsh(vertical @ vertical.T):
        covariance = 0 * unit
        for cycle in range(cycles):
            prior = MEMORY**2 * covariance + mode * unit
            covariance = np.linalg.inv(np.linalg.inv(prior) + seen.T @ seen / ERROR**2)
            found[cycle] += ((waves @ covariance) * waves).sum(axis=-1).mean(axis=1)
    return found / count


def measure(
    folder: Path, degrees: float, count: int, cycles: int, **settings: Any
) -> dict[str, float]:
    """Over the second half of a campaign, with every row of the grid counting the same."""
    network = {"variables": ["temperature"], "stride": STRIDE, "error": ERROR}
    chosen = {
        "model": {
            "factory": f"{__file__}:weather",
            "options": {"degrees": degrees, "count": count},
        },
        "observations.synthetic": [network],
        "filter": {"particles": 8},
        "sampler": {"preset": "fast"},
    }
    quiet = {"cycles": cycles, "free.members": 0, "output.report": False}
    run_quietly(hpcda.load_config("lorenz96", chosen | quiet | settings), folder)
    ours, truth = (hpcda.open_store(folder / f"{name}.zarr") for name in ("analysis", "reference"))
    late, others = slice(cycles // 2, None), ("time", "level", "lon")
    error = ((ours.temperature_mean - truth.temperature)[late] ** 2).mean(others).values
    spread = (ours.temperature_spread[late] ** 2).mean(others).values
    best = kalman_variance(degrees, count, cycles)[late].mean(axis=0)
    is_polar = abs(ours.lat.values) > POLAR
    return {
        f"{band}_{name}": float(np.sqrt(variance[rows].sum() / best[rows].sum()))
        for band, rows in (("polar", is_polar), ("other", ~is_polar))
        for name, variance in (("error", error), ("spread", spread))
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--levels", type=int, default=14)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--degrees", type=float, default=15)
    parser.add_argument("--cycles", type=int, default=12)
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    options = parser.parse_args()
    found = []
    chosen = parse_overrides(options.set)
    for seed in options.seeds:
        with tempfile.TemporaryDirectory() as folder:
            size = options.degrees, options.levels, options.cycles
            found.append(measure(Path(folder), *size, seed=seed, **chosen))
    print(json.dumps({key: float(np.mean([scores[key] for scores in found])) for key in found[0]}))


if __name__ == "__main__":
    main()

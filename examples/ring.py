"""Lorenz-96 in NumPy, as a forecaster: a function that advances states."""

import numpy as np

import hpcda


def tendency(x: np.ndarray) -> np.ndarray:
    return (np.roll(x, -1, -1) - np.roll(x, 2, -1)) * np.roll(x, 1, -1) - x + 8


def integrate(x: np.ndarray, steps: int, dt: float = 0.05) -> np.ndarray:
    for _ in range(steps):
        first = tendency(x)
        second = tendency(x + dt / 2 * first)
        third = tendency(x + dt / 2 * second)
        x = x + dt / 6 * (first + 2 * second + 2 * third + tendency(x + dt * third))
    return x


def ring(size: int = 40, steps: int = 1, noise: float = 0.0) -> hpcda.Forecaster:
    def advance(particles: np.ndarray, time: np.datetime64, seeds: np.ndarray) -> np.ndarray:
        states = integrate(particles[:, -1, 0, :, 0].astype(float), steps)
        states += [np.random.default_rng(seed).normal(0, noise, size) for seed in seeds]
        return states[:, None, :, None]

    on_attractor = integrate(np.eye(size)[0], 500)[None, :, None]
    grid = hpcda.Plane(1, size, periodic=(False, True))
    return hpcda.Forecaster(advance, grid, ["state"], start=lambda key: on_attractor, stddev=3.6)

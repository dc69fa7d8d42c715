"""The noise levels that a sampler descends."""

import math

import numpy as np

from hpcda.errors import InputError


def noise_levels(steps: int, sigma_max: float, sigma_min: float, rho: float) -> tuple[float, ...]:
    """`steps` levels from `sigma_max` down to `sigma_min`, even in `σ^(1/ρ)`, and then 0."""
    if steps < 1:
        raise InputError(f"steps is {steps}, but a sampler needs at least 1.")
    if not 0 < sigma_min < sigma_max < math.inf:
        raise InputError(
            f"sigma_min is {sigma_min} and sigma_max is {sigma_max}. "
            "Choose finite levels with 0 < sigma_min < sigma_max."
        )
    if not 0 < rho < math.inf:
        raise InputError(f"rho is {rho}. Choose a positive number, such as 7.")
    roots = np.linspace(sigma_max ** (1 / rho), sigma_min ** (1 / rho), steps)
    return (*(roots**rho).tolist(), 0.0)

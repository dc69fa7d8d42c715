"""The particle filter's update: tempered weights, and resampling. In float64 on the host."""

import math

import numpy as np
from numpy.typing import ArrayLike

from hpcda.errors import RunError
from hpcda.filtering.records import Selection
from hpcda.filtering.resamplers import RESAMPLERS
from hpcda.filtering.settings import Filter

_MIN_LOG_ALPHA = -700.0  # about the least that float64 holds
_BISECTIONS = 64


def select(settings: Filter, log_likelihoods: np.ndarray, rng: np.random.Generator) -> Selection:
    """Copy each particle in proportion to `exp(α ℓ)`, with an `α` that keeps enough of them."""
    alpha = temper(log_likelihoods, *settings.n_eff)
    relative = np.exp(alpha * _gaps(log_likelihoods))
    weights = relative / relative.sum()
    return Selection(alpha, _n_eff(relative), weights, RESAMPLERS[settings.resampler](rng, weights))


def temper(log_likelihoods: ArrayLike, n_eff_min: float, n_eff_max: float) -> float:
    """An `α` in (0, 1] that puts the `N_eff` of the weights `exp(α ℓ)` within the window.

    It is 1 if `N_eff` is at least `n_eff_min` there. If fewer than `n_eff_min` particles have a
    finite `ℓ`, it is small enough to weigh those equally.
    """
    gaps = _gaps(log_likelihoods)
    n_eff_min = min(n_eff_min, np.isfinite(gaps).sum())
    if _n_eff(np.exp(gaps)) >= n_eff_min:
        return 1.0
    # A fixed bracket, so that rounding in ℓ seldom changes α at all.
    low, high = _MIN_LOG_ALPHA, 0.0
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        n_eff = _n_eff(np.exp(math.exp(middle) * gaps))
        if n_eff < n_eff_min:
            high = middle
        elif n_eff > n_eff_max:
            low = middle
        else:
            return math.exp(middle)
    return math.exp(low)


def _gaps(log_likelihoods: ArrayLike) -> np.ndarray:
    """`ℓ - max ℓ`, with `-inf` wherever `ℓ` is not finite."""
    values = np.asarray(log_likelihoods, np.float64)
    finite = np.isfinite(values)
    if not finite.any():
        raise RunError(
            "No particle has a finite likelihood: the model has diverged, or a used observation is "
            "undefined or has no error. Check the states and the observations of this cycle."
        )
    return np.where(finite, values - values[finite].max(), -np.inf)


def _n_eff(weights: np.ndarray) -> float:
    return float(weights.sum() ** 2 / np.sum(weights**2))

"""From predicted observations to ancestors, in float64 on the host."""

import math
from typing import NamedTuple

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from hpcda.diffusion import Observations
from hpcda.errors import InputError, RunError, suggest
from hpcda.filtering.resampling import RESAMPLERS

_LEAST_LOG_ALPHA = -700.0  # about the least that float64 holds
_BISECTIONS = 64


class Selection(NamedTuple):
    """The exponent `α`, `N_eff = 1 / Σ w²`, and the `(N,)` weights and sorted ancestors."""

    alpha: float
    n_eff: float
    weights: np.ndarray
    ancestors: np.ndarray


def log_likelihood(predicted: ArrayLike, observations: Observations) -> np.ndarray:
    """`ℓ = -½ ‖y - predicted‖²` in the `R⁻¹` norm over the used rows: `(..., n) → (...)`.

    A prediction that is not finite gets `-inf`.
    """
    used = np.asarray(observations.used)
    values, error, predicted = (
        np.asarray(rows)[..., used].astype(np.float64)
        for rows in (observations.values, observations.error, predicted)
    )
    with np.errstate(all="ignore"):
        total = -0.5 * np.sum(((values - predicted) / error) ** 2, axis=-1)
    return np.where(np.isfinite(total), total, -np.inf)


def temper(log_likelihoods: ArrayLike, n_eff_min: float, n_eff_max: float) -> float:
    """An `α` in (0, 1] that puts the `N_eff` of the weights `exp(α ℓ)` within the window.

    It is 1 if `N_eff` is at least `n_eff_min` there. If fewer than `n_eff_min` particles have a
    finite `ℓ`, it is small enough to weigh those equally.
    """
    gaps = _gaps(log_likelihoods)
    if not 1 <= n_eff_min <= min(n_eff_max, len(gaps)):
        raise InputError(
            f"N_eff cannot be kept in [{n_eff_min}, {n_eff_max}] with {len(gaps)} particles. "
            "Choose a minimum of at least 1, and at most the maximum and the number of particles."
        )
    n_eff_min = min(n_eff_min, np.isfinite(gaps).sum())
    if _n_eff(np.exp(gaps)) >= n_eff_min:
        return 1.0
    # A fixed bracket, so that rounding in ℓ seldom changes α at all.
    low, high = _LEAST_LOG_ALPHA, 0.0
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


def select(
    key: Array,
    log_likelihoods: ArrayLike,
    n_eff: tuple[float, float],
    resampler: str = "systematic",
) -> Selection:
    """Tempers the `(N,)` log-likelihoods into the window `n_eff`, and resamples."""
    if resampler not in RESAMPLERS:
        raise InputError(f"There is no resampler {resampler!r}. {suggest(resampler, RESAMPLERS)}")
    alpha = temper(log_likelihoods, *n_eff)
    relative = np.exp(alpha * _gaps(log_likelihoods))
    weights = relative / relative.sum()
    return Selection(alpha, _n_eff(relative), weights, RESAMPLERS[resampler](key, weights))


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

"""Resamplers: `(key, weights) → ancestors`, in float64 on the host.

The `N` weights need not sum to 1. The `N` ancestors are sorted, particle `i` has `N w_i` children
on average, and a particle of zero weight has none.
"""

from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from hpcda.errors import InputError


def systematic(key: Array, weights: np.ndarray) -> np.ndarray:
    """Evenly spaced points, with one random offset."""
    count = len(weights)
    return _invert(weights, (np.arange(count) + _uniform(key, 1)) / count)


def stratified(key: Array, weights: np.ndarray) -> np.ndarray:
    """One independent point in each of `N` equal intervals."""
    count = len(weights)
    return _invert(weights, (np.arange(count) + _uniform(key, count)) / count)


def multinomial(key: Array, weights: np.ndarray) -> np.ndarray:
    """`N` independent draws."""
    return _invert(weights, np.sort(_uniform(key, len(weights))))


def residual(key: Array, weights: np.ndarray) -> np.ndarray:
    """`⌊N w_i⌋` children each, and independent draws for the rest."""
    count = len(weights)
    expected = count * _normalise(weights)
    certain = np.floor(expected * (1 + 1e-12)).astype(int)  # N · (1/N) can round to below 1
    ancestors = np.repeat(np.arange(count), certain)
    if len(ancestors) == count:
        return ancestors
    drawn = _invert(np.maximum(expected - certain, 0), _uniform(key, count - len(ancestors)))
    return np.sort(np.concatenate([ancestors, drawn]))


RESAMPLERS: dict[str, Callable[[Array, np.ndarray], np.ndarray]] = {
    "systematic": systematic,
    "stratified": stratified,
    "residual": residual,
    "multinomial": multinomial,
}


def _uniform(key: Array, count: int) -> np.ndarray:
    # JAX draws only float32 unless 64-bit mode is on.
    return np.random.default_rng(np.asarray(jax.random.key_data(key))).random(count)


def _normalise(weights: np.ndarray) -> np.ndarray:
    weights = np.asarray(weights, np.float64)
    if not (np.all(weights >= 0) and 0 < weights.sum() < np.inf):
        raise InputError("Cannot resample: give finite, non-negative weights that are not all 0.")
    return weights / weights.sum()


def _invert(weights: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The particles whose shares of [0, 1] hold `points`."""
    weights = _normalise(weights)
    alive = np.flatnonzero(weights)
    return alive[np.searchsorted(np.cumsum(weights[alive])[:-1], points, side="right")]

"""What a user's own method is given, and must return."""

from typing import NamedTuple, Protocol

import numpy as np


class UsedObservations(NamedTuple):
    """The `n` observations that quality control has left, in physical units.

    Attributes:
        error: Their standard deviations.
        positions: `(n, d)` points, between which distances are Euclidean, or NaN for no one place.
        grid_positions: The nodes' `(rows, columns, d)`, in the same space.
    """

    values: np.ndarray
    error: np.ndarray
    positions: np.ndarray
    grid_positions: np.ndarray


class Method(Protocol):
    def update(
        self,
        members: np.ndarray,
        predicted: np.ndarray,
        observations: UsedObservations,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """The analysis of `(N, 2, rows, columns, channels)` forecasts that `predicted` `(N, n)`."""

"""What a filter remembers, what it decides and what it reports."""

from typing import NamedTuple, Self

import numpy as np

from hpcda.filtering import constants


class Memory(NamedTuple):
    """What the Kalman methods carry from one observed cycle to the next.

    Attributes:
        model_error: The amplitude of the error that members get, as a share of a cycle's change.
        changes: Some of the ensemble mean's changes over one cycle, the newest first.
        renewals: How many changes have been kept so far.
        regression: How far the departures say that small scales should move to the `climate`'s.
        climate: The mean state, `(rows, columns, channels)`, over the `cycles`.
        noise: The mean square of the model's own noise, shaped as a state.
        harm: The record of what the updates have done to held-out members.
    """

    cycles: int = 0
    model_error: float = 0.0
    changes: tuple[np.ndarray, ...] = ()
    renewals: int = 0
    regression: float = 0.0
    climate: np.ndarray | None = None
    noise: np.ndarray | None = None
    harm: np.ndarray | None = None

    @property
    def damping(self) -> float:
        """The share of that way that they are moved."""
        return min(max(constants.UNSEEN * self.regression, 0.0), 1.0)


class Selection(NamedTuple):
    """A particle filter's decision: the exponent, `1 / Σ w²`, and `(N,)` weights and ancestors."""

    alpha: float
    n_eff: float
    weight: np.ndarray
    ancestor: np.ndarray

    @classmethod
    def of_all(cls, size: int) -> Self:
        return cls(1.0, size, np.full(size, 1 / size), np.arange(size))


class Weights(NamedTuple):
    """A Kalman update's decision: at each centre, how much of each sample each member gets.

    `values` is `(centres, turns · N, N)`. `centres` are nodes, and `turns` numbers of columns.
    """

    centres: np.ndarray
    turns: np.ndarray
    values: np.ndarray


class Info(NamedTuple):
    """What a cycle reports. `log_likelihood` is each particle's, before the update."""

    observations_used: int
    log_likelihood: np.ndarray
    selection: Selection
    model_error: float = 0.0
    damping: float = 0.0
    pooled_share: float = 0.0
    radius: float = 0.0
    inflation: float = 1.0

    @classmethod
    def unobserved(cls, size: int) -> Self:
        return cls(0, np.zeros(size), Selection.of_all(size))


class Predictions(NamedTuple):
    """What the smoother needs of a cycle that has no `Weights`: `n` observations, and the ensemble.

    Attributes:
        predicted: `(N, n)`, by the particles or their look-aheads.
        probes: `(K, n)` draws of `H(x) - H(μ)`.
        group, positions: As in `Observed`.
    """

    values: np.ndarray
    error: np.ndarray
    predicted: np.ndarray
    probes: np.ndarray
    group: np.ndarray
    positions: np.ndarray

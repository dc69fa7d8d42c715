"""One cycle's observations as arrays, and what an ensemble predicts of them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hpcda.errors import RunError
from hpcda.filtering.innovations import Innovations

if TYPE_CHECKING:  # `hpcda status` reads the methods, and must not wait for JAX
    from hpcda.diffusion import Observations


@dataclass(frozen=True)
class Observed:
    """The filter's `y`. A report is one measurement; several may average to one observation.

    Attributes:
        observations: What is assimilated, padded to the same shape in every cycle.
        operator: Predicts the `reports` one by one, rejected ones too, and then padding.
        average: The function from its output to the rows of `observations`.
        averaged: The rows of `observations` that stand for several reports.
        group, positions: Of the used observations, as in `Innovations`.
        field: A number for each one's variable and nearest model level. A group may span several.
        support: The padded grid nodes that guidance differentiates at, if they vary by cycle.
    """

    observations: Observations
    operator: Callable[[Any], Any]
    reports: int
    average: Any
    averaged: np.ndarray
    group: np.ndarray
    field: np.ndarray
    positions: np.ndarray
    support: np.ndarray | None

    @property
    def count(self) -> int:
        """How many observations are used."""
        return len(self.group)

    def one_by_one(self) -> Observations:
        """What to look ahead with, so that each report has a prediction of its own."""
        return replace(self.observations, operator=self.operator)

    def used(self, predicted: np.ndarray) -> np.ndarray:
        """From the `operator`'s output to the used observations."""
        return self.average(predicted)[self.observations.used]

    def listed(self, predicted: np.ndarray) -> np.ndarray:
        """From the `operator`'s output to the feedback's rows: the reports, then their averages."""
        averages = self.average(predicted)[self.averaged] if len(self.averaged) else []
        return np.concatenate([predicted[: self.reports], averages])

    def log_likelihood(self, predicted: np.ndarray) -> np.ndarray:
        """Of one output of the `operator`."""
        return log_likelihood(self.average(predicted), self.observations)

    def innovations(self, predicted: np.ndarray, probes: Sequence[np.ndarray]) -> Innovations:
        """From all particles' `used` predictions, and each probe's `H(x) - H(μ)` by report."""
        used = np.asarray(self.observations.used)
        drawn = np.reshape([self.used(one) for one in probes], (len(probes), self.count))
        if not np.isfinite(predicted).all(axis=1).any():
            raise RunError(
                "No particle predicts a finite value for every observation of the cycle under way; "
                "the complete cycles are whole. Check that each operator is defined for any state."
            )
        return Innovations(
            values=np.asarray(self.observations.values[used], float),
            error=np.asarray(self.observations.error[used], float),
            predicted=predicted,
            probes=drawn[np.isfinite(drawn).all(axis=1)],
            group=self.group,
            positions=self.positions,
        )


class Predictions(NamedTuple):
    """The observations that quality control has `accepted`, beside the ensemble.

    `log_likelihood` is `(N,)`. `innovations` may be None unless the update reads them. `so_far`
    is whatever the update's `examine` hands on to its `decide`.
    """

    accepted: Observed
    log_likelihood: np.ndarray
    innovations: Innovations | None
    so_far: Any = None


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

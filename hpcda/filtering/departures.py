"""Observations less the ensemble's mean prediction, and the variances that should explain that."""

from collections.abc import Callable, Collection
from typing import NamedTuple, Self

import numpy as np

from hpcda.errors import RunError
from hpcda.filtering import constants
from hpcda.filtering.engine import ByNumber, Ensemble
from hpcda.filtering.observed import Observed, group_mean


class Departures(NamedTuple):
    """Each array has a row for each observation.

    Attributes:
        error, spread: The observations', and that of the mean prediction about the truth.
        noise: The variance that the model is yet to add: the diagonal of `H V Hᵀ`.
    """

    values: np.ndarray
    error: np.ndarray
    spread: np.ndarray
    noise: np.ndarray
    group: np.ndarray
    positions: np.ndarray

    @classmethod
    def of(
        cls, members: Ensemble, y: Observed, predicted: ByNumber, probes: Collection[np.ndarray]
    ) -> Self:
        """From this worker's predictions of the reports, and its samples of the model's noise.

        A member with any prediction that is not finite is left out.
        """
        sound = [row for row in map(y.used, predicted.values()) if np.isfinite(row).all()]
        if not (count := members.total([np.array(len(sound))], ()).item()):
            raise RunError(
                "No particle predicts a finite value for every observation of the cycle under way; "
                "the complete cycles are whole. Check that each operator is defined for any state."
            )
        mean = members.total(sound, (y.count,)) / count
        variance = mean_square(members, sound, y.count, lambda row: row - mean)
        spread = np.sqrt(variance * (count + 1) / max(count - 1, 1))
        noise = mean_square(members, probes, y.count, y.used)
        return cls(y.values - mean, y.error, spread, noise, y.group, y.positions)

    @property
    def expected(self) -> np.ndarray:
        """Their mean square, if the ensemble is calibrated."""
        return self.error**2 + self.noise + self.spread**2

    def inflation(self) -> float:
        """From the factor by which the members' variance must grow to explain them."""
        unit = group_mean(self.expected, self.group)
        if not (explained := np.sum(self.spread**2 / unit)):
            return 1.0
        factor = 1 + np.sum((self.values**2 - self.expected) / unit) / explained
        return float(min(max(factor, 1) ** constants.INFLATION_POWER, constants.MAX_INFLATION))


def mean_square(
    members: Ensemble, rows: Collection[np.ndarray], size: int, function: Callable[..., np.ndarray]
) -> np.ndarray:
    """Of `function(row)`, which has this `size`, over all workers' rows. 0 if there are none."""
    count = members.total([np.array(len(rows))], ())
    return members.total((np.square(function(row)) for row in rows), (size,)) / max(count.item(), 1)

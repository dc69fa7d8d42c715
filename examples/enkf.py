"""A filter method of one's own: the ensemble Kalman filter with perturbed observations."""

from typing import Any

import numpy as np


class EnKF:
    def __init__(self, inflation: float = 1.05) -> None:
        self.inflation = inflation

    def update(
        self,
        members: np.ndarray,
        predicted: np.ndarray,
        observations: Any,
        rng: np.random.Generator,
    ) -> np.ndarray:
        count = len(members)
        anomalies = self.inflation * (members - members.mean(axis=0))
        seen = self.inflation * (predicted - predicted.mean(axis=0))

        noise = observations.error * rng.standard_normal(predicted.shape)
        perturbed = observations.values + noise - noise.mean(axis=0)
        departures = perturbed - (predicted.mean(axis=0) + seen)

        # The gain, in the space of the members: (N - 1 + Y R⁻¹ Yᵀ)⁻¹ Y R⁻¹.
        weighed = seen / observations.error**2
        matrix = (count - 1) * np.eye(count) + weighed @ seen.T
        weights = np.linalg.solve(matrix, weighed @ departures.T).T
        return members.mean(axis=0) + anomalies + np.tensordot(weights, anomalies, 1)

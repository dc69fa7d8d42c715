"""Local updates of an ensemble: in each patch the members are recombined, and patches blend."""

from collections.abc import Callable

import numpy as np

from hpcda.filtering.innovations import Innovations, Whitened
from hpcda.filtering.localisation import Patches

MOST_INFLATION = 1.3

Update = Callable[[Whitened, np.ndarray], np.ndarray]


def update_locally(
    members: np.ndarray, nodes: slice, patches: Patches, innovations: Innovations, update: Update
) -> np.ndarray:
    """Updates `(N, nodes, values)`, a range of the grid's nodes. Unobserved patches stay."""
    updated = members.copy()
    for patch in patches.within(nodes, innovations.positions):
        if len(patch.rows):
            before = members[:, patch.nodes].astype(np.float64)
            whitened = innovations.whiten(patch.rows, patch.taper)
            after = update(whitened, before.reshape(len(before), -1)).reshape(before.shape)
            updated[:, patch.nodes] += patch.share[:, None] * (after - before)
    return updated


def kalman_update(
    whitened: Whitened, members: np.ndarray, inflation: float = 1.0, relaxation: float = 0.0
) -> np.ndarray:
    """The ensemble transform Kalman update of `(N, m)` members, with the symmetric square root.

    With the whitened anomalies `Y / sqrt(N - 1) = U S Wᵀ` and the members' anomalies `A`,

        mean += Aᵀ U S (1 + S²)⁻¹ Wᵀ d / sqrt(N - 1),    A += U ((1 + S²)^(-1/2) - 1) Uᵀ A.

    The share `relaxation` of the anomalies' change is taken back, and they are then multiplied by
    `inflation`, but to no more than the spread that each value had. Otherwise the spread would grow
    without bound wherever the observations say little.
    """
    norm = np.sqrt(max(len(members) - 1, 1))
    mixes, singular, axes = np.linalg.svd(whitened.anomalies / norm, full_matrices=False)
    mean = members.mean(axis=0)
    along = mixes.T @ (members - mean)
    shift = (singular / (1 + singular**2) * (axes @ whitened.departure) / norm) @ along
    shrinking = (1 - relaxation) * ((1 + singular**2) ** -0.5 - 1)
    anomalies = members - mean + (mixes * shrinking) @ along
    if inflation > 1:
        left = np.maximum(anomalies.std(axis=0), np.finfo(np.float32).tiny)
        anomalies *= np.clip(members.std(axis=0) / left, 1, inflation)
    return mean + shift + anomalies


def adaptive_inflation(innovations: Innovations) -> float:
    """Half of the spread that the departures find missing, in the logarithm. It never deflates."""
    return min(max(innovations.missing_variance(), 1.0) ** 0.25, MOST_INFLATION)

"""How the observations that are not corrected keep the model's bias out of the others' biases.

The residual of a corrected row is its own bias less the analysis's. Anchors show the latter.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from hpcda.data.layout import Layout

REACH = 500.0  # km, within which an anchor says something of the analysis
UNANCHORED = 0.01  # the weight of a residual elsewhere
USUAL_BIAS = 0.05  # of a channel's climatological deviation, or of a humidity itself
MOST_ANCHORS = 50_000  # that are fitted, which bounds the memory


def nearness(rows: pd.DataFrame, layout: Layout) -> np.ndarray:
    """Each row's weight: 1 beside an anchor that is, like it, aloft or at the surface."""
    weight, is_anchor = np.ones(len(rows)), (rows["source"] == "").to_numpy()
    places = layout.grid.embed(*rows[["lat", "lon"]].to_numpy(float).T)
    for is_alike in (rows["level"].isna().to_numpy(), rows["level"].notna().to_numpy()):
        is_alike = is_alike & np.isfinite(places).all(axis=1)
        if (is_alike & ~is_anchor).any() and (is_alike & is_anchor).any():
            anchors = KDTree(np.unique(places[is_alike & is_anchor], axis=0))
            distance = anchors.query(places[is_alike & ~is_anchor])[0]
            weight[is_alike & ~is_anchor] = np.exp(-((distance / REACH) ** 2)).clip(UNANCHORED)
    return weight


def analysis_shortfall(
    rows: pd.DataFrame,
    patterns: np.ndarray,
    predict: Callable[[np.ndarray], np.ndarray],
    state: np.ndarray,
    units: np.ndarray,
) -> np.ndarray:
    """What each row's prediction lacks, by the anchors' residuals `after` the update.

    Each channel of the `state` gets an offset, in its `units`, for each of the rows' `patterns`.
    """
    anchors = np.flatnonzero(rows["source"] == "")
    if len(anchors) in (0, len(rows)):
        return np.zeros(len(rows))
    anchors = anchors[:: -(-len(anchors) // MOST_ANCHORS)]
    usual, (after, error) = predict(state), rows[["after", "error"]].to_numpy()[anchors].T

    def response(offsets: np.ndarray) -> np.ndarray:
        return np.nan_to_num(predict(state + np.float32(USUAL_BIAS * offsets) * units) - usual)

    slopes = np.stack([response(unit)[anchors] / error for unit in np.eye(state.shape[-1])], 1)
    design = (patterns[anchors, :, None] * slopes[:, None]).reshape(len(anchors), -1)
    fit = np.linalg.solve(design.T @ design + np.eye(design.shape[1]), design.T @ (after / error))
    by_pattern = [response(offsets) for offsets in fit.reshape(patterns.shape[1], -1)]
    return np.sum(patterns * np.transpose(by_pattern), axis=1)

"""One time's ensemble, given the observations of later cycles too."""

from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import numpy as np

from hpcda.filtering.innovations import Innovations
from hpcda.filtering.local import kalman_update, update_locally
from hpcda.filtering.localisation import Patches


class LaterCycle(NamedTuple):
    """What the filter did in one of the cycles that follow.

    Attributes:
        innovations: Predicted from each member of the cycle before. None if nothing was observed.
        transformed: Whether the filter itself applied their Kalman update, with this `inflation`
            and `relaxation`.
    """

    innovations: Innovations | None
    ancestors: np.ndarray
    transformed: bool = False
    inflation: float = 1.0
    relaxation: float = 0.0


def trace(members: np.ndarray, later: Iterable[LaterCycle]) -> np.ndarray:
    """The ancestors, among `members`, of the last cycle's members."""
    for cycle in later:
        members = members[cycle.ancestors]
    return members


def smooth(
    members: np.ndarray, nodes: slice, patches: Patches, later: Iterable[LaterCycle]
) -> np.ndarray:
    """A localised ensemble Kalman smoother for `(N, nodes, values)`, along the filter's lineages.

    The lineage's member `i` is the past of the filter's member `i`, so its covariance with the
    predictions gives the gain. Resampling thins the lineage. The estimate is therefore kept apart:
    it takes each update's shift of the mean and shrinking of the spread, and loses no member.
    """
    estimate = lineage = members
    for cycle in later:
        if cycle.innovations is not None:
            update = partial(kalman_update, inflation=cycle.inflation, relaxation=cycle.relaxation)
            updated = update_locally(lineage, nodes, patches, cycle.innovations, update)
            estimate = updated if estimate is lineage else _follow(estimate, lineage, updated)
            if cycle.transformed:
                lineage = updated
        if (cycle.ancestors != np.arange(len(members))).any():
            lineage = lineage[cycle.ancestors]
    return estimate


def _follow(estimate: np.ndarray, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    mean, spread = estimate.mean(axis=0, dtype=np.float64), before.std(axis=0, dtype=np.float64)
    shift = after.mean(axis=0, dtype=np.float64) - before.mean(axis=0, dtype=np.float64)
    shrinking = np.divide(after.std(axis=0), spread, out=np.ones_like(spread), where=spread > 0)
    return (mean + shift + np.minimum(shrinking, 1) * (estimate - mean)).astype(estimate.dtype)

"""Where the Kalman update is solved, and which observations count there."""

from collections.abc import Hashable
from functools import lru_cache
from typing import NamedTuple, Protocol

import numpy as np
from scipy.spatial import KDTree

from hpcda.filtering import constants


class Domain(Hashable, Protocol):
    """Where a state's nodes lie."""

    @property
    def size(self) -> int: ...

    @property
    def shape(self) -> tuple[int, int]:
        """Rows and columns. Nodes go row by row."""

    @property
    def wraps(self) -> bool:
        """Whether each row is a circle."""

    def positions(self) -> np.ndarray:
        """`(size, d)` points, between which distances are Euclidean."""


def default_radius(domain: Domain, size: int, observed: np.ndarray, pooled: bool) -> float:
    """It grows with the ensemble's `size`, and shrinks where the `observed` positions are dense."""
    extent, spacing = lengths_of(domain)
    if not pooled:
        return constants.UNPOOLED_RADIUS * extent
    radius = max(constants.RADIUS * extent, constants.RADIUS_SPACINGS * size**0.5 * spacing)
    least = max(constants.MIN_RADIUS * extent, constants.MIN_SPACINGS * spacing)
    placed = observed[np.isfinite(observed).all(axis=1)]
    if len(placed) <= constants.ROWS_IN_REACH:
        return radius
    some = placed[:: len(placed) // 64]
    reach = np.median(KDTree(placed).query(some, [constants.ROWS_IN_REACH])[0])
    # In steps, so that a network that varies a little keeps its centres and their program.
    steps = np.floor(4 * np.log2(radius / max(reach, least)))
    return float(radius / 2 ** (max(steps, 0) / 4))


@lru_cache(maxsize=1)
def lengths_of(domain: Domain) -> tuple[float, float]:
    """The grid's extent, and its widest spacing."""
    places = domain.positions().reshape(*domain.shape, -1)
    steps = [np.linalg.norm(np.diff(places, axis=axis), axis=-1) for axis in (0, 1)]
    extent = float(np.ptp(places, axis=(0, 1)).max()) or 1.0
    return extent, max(float(np.max(step, initial=0)) for step in steps)


@lru_cache(maxsize=1)
def centres_of(domain: Domain, radius: float) -> np.ndarray:
    """Nodes that have every node close by. Any run of them is a compact region."""
    positions, centres = domain.positions(), []
    tree, covered = KDTree(positions), np.zeros(domain.size, bool)
    for node, place in enumerate(positions):
        if not covered[node]:
            covered[tree.query_ball_point(place, radius / constants.CENTRES_PER_RADIUS)] = True
            centres.append(node)
    return np.array(centres)[KDTree(positions[centres], leafsize=1).indices]


@lru_cache(maxsize=1)
def blend_of(domain: Domain, centres: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """`(rows, columns, k)` each: a node's nearest centres, and their shares.

    A share falls smoothly to 0 where another centre takes its place, or at twice the
    greatest distance from a node to its nearest centre.
    """
    positions, count = domain.positions(), min(constants.NEAREST_CENTRES, len(centres))
    distance, nearest = KDTree(positions[list(centres)]).query(positions, range(1, count + 2))
    reach = np.minimum(distance[:, -1:], 2 * distance[:, 0].max()) + 1e-6 * lengths_of(domain)[0]
    shares = np.maximum(1 - distance[:, :-1] / reach, 0) ** 2
    shares = (shares / shares.sum(axis=1, keepdims=True)).astype(np.float32)
    return nearest[:, :-1].reshape(*domain.shape, -1), shares.reshape(*domain.shape, -1)


class Blocks(NamedTuple):
    """Observations in blocks of neighbours, so that a centre reads only a few blocks.

    Attributes:
        rows: `(blocks, BLOCK_ROWS)`. The number of observations stands for none.
        reached: `(centres, blocks)`, whether any of a block may be within the radius.
    """

    rows: np.ndarray
    reached: np.ndarray

    @classmethod
    def of(cls, observed: np.ndarray, centres: np.ndarray, radius: float) -> "Blocks":
        """From positions. Observations with none have their own blocks, which all centres reach."""
        is_placed, width = np.isfinite(observed).all(axis=1), constants.BLOCK_ROWS
        placed, unplaced = np.flatnonzero(is_placed), np.flatnonzero(~is_placed)
        blocks = _neighbours(observed, placed) + np.split(unplaced, range(0, len(unplaced), width))
        blocks = [block for block in blocks if len(block)]
        rows = np.full((len(blocks), width), len(observed))
        reached = np.empty((len(centres), len(blocks)), bool)
        for number, block in enumerate(blocks):
            rows[number, : len(block)], places = block, observed[block]
            gaps = np.maximum(places.min(axis=0) - centres, centres - places.max(axis=0)).clip(0)
            reached[:, number] = ~(np.linalg.norm(gaps, axis=1) >= radius)
        return cls(rows, reached)

    def shared_out(self, workers: int) -> list[np.ndarray]:
        """Runs of the centres, of equal work."""
        work = self.reached.sum(axis=1) + constants.SOLVE_BLOCKS
        worker = (np.cumsum(work) - work // 2) * workers // (work.sum() + 1)
        return [np.flatnonzero(worker == number) for number in range(workers)]

    def arranged(self, values: np.ndarray) -> np.ndarray:
        """`(k, observations) → (blocks, k, BLOCK_ROWS)`, in float32 and padded with 0."""
        padded = np.pad(np.asarray(values, np.float32), [(0, 0), (0, 1)])
        return np.ascontiguousarray(padded[:, self.rows].swapaxes(0, 1))


def _neighbours(positions: np.ndarray, rows: np.ndarray) -> list[np.ndarray]:
    """These rows, cut across their widest axis again and again, into full blocks and one more."""
    if (count := -(-len(rows) // constants.BLOCK_ROWS)) <= 1:
        return [rows]
    along = positions[rows].T
    rows = rows[np.argsort(along[np.ptp(along, axis=1).argmax()], kind="stable")]
    first, second = np.split(rows, [count // 2 * constants.BLOCK_ROWS])
    return _neighbours(positions, first) + _neighbours(positions, second)

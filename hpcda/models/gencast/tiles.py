"""Compact tiles of mesh nodes, each with only the keys that it can see."""

from typing import NamedTuple

import numpy as np
from jax.typing import ArrayLike
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from hpcda.models.gencast.mesh import Mesh

_GROUP_SIZES = range(8, 25)


class Tiles(NamedTuple):
    """The mesh's nodes and some padding, in order, as `(group, tile, node)`.

    Node `q` of a tile attends to `keys[group, tile, k]` where `mask[group, tile, q, k]`. A group
    is computed at once: enough work to fill a GPU, in memory that does not grow with the mesh.
    """

    keys: ArrayLike
    mask: ArrayLike


def tile_size(hops: int) -> int:
    """Larger tiles multiply faster, but see more keys than any one of their nodes needs."""
    return 128 if hops >= 12 else 64 if hops >= 6 else 32


def compact_order(points: np.ndarray, size: int) -> np.ndarray:
    """An order in which each run of `size` points is compact, by halving along the longest axis."""

    def halve(members: np.ndarray) -> np.ndarray:
        tiles = -(-len(members) // size)
        if tiles == 1:
            return members
        centred = points[members] - points[members].mean(axis=0)
        # Fixed directions and a stable sort give every machine the same order.
        spread = np.round(centred @ _DIRECTIONS.T, 6)
        axis = np.round(spread.var(axis=0), 6).argmax()
        members = members[np.argsort(spread[:, axis], kind="stable")]
        cut = tiles // 2 * size
        return np.concatenate([halve(members[:cut]), halve(members[cut:])])

    points = points.astype(float)
    return halve(np.arange(len(points)))


def build_tiles(mesh: Mesh, hops: int, size: int) -> Tiles:
    """The tiles of a mesh that is already in compact order."""
    count = len(mesh.vertices)
    edges = mesh.edges()
    adjacency = sparse.csr_array((np.ones(len(edges)), edges.T), shape=(count, count))
    tiles = -(-count // size)
    group = min(_GROUP_SIZES, key=lambda group: -tiles % group) if tiles > 8 else tiles
    seen, masks = [], []
    for start in range(0, (tiles + -tiles % group) * size, size):
        # Padding copies the last node, so that no row of the softmax is empty.
        nodes = np.minimum(np.arange(start, start + size), count - 1)
        within = dijkstra(adjacency, directed=False, indices=nodes, limit=hops) <= hops
        seen.append(np.flatnonzero(within.any(axis=0)))
        masks.append(within[:, seen[-1]])

    width = -(-max(map(len, seen)) // 16) * 16
    keys = [np.pad(row, (0, width - len(row)), mode="edge") for row in seen]
    mask = [np.pad(rows, ((0, 0), (0, width - rows.shape[1]))) for rows in masks]
    return Tiles(
        np.array(keys, np.int32).reshape(-1, group, width),
        np.reshape(mask, (-1, group, size, width)),
    )


def _directions(count: int) -> np.ndarray:
    """Evenly spread over a hemisphere, on a Fibonacci spiral."""
    height = (np.arange(count) + 0.5) / count
    turn = np.arange(count) * np.pi * (3 - np.sqrt(5))
    radius = np.sqrt(1 - height**2)
    return np.stack([radius * np.cos(turn), radius * np.sin(turn), height], axis=1)


_DIRECTIONS = _directions(256)

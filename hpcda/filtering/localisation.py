"""Which observations count at which place: tapers, and pieces of a grid with their own."""

from collections.abc import Callable, Hashable, Iterator
from functools import lru_cache
from typing import NamedTuple, Protocol

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

RADIUS_SHARE = 0.2  # of the domain's extent, by default
PATCHES_PER_RADIUS = 4
OVERLAP = 1.5  # a patch's reach, in spacings; above 1, so that every node is in some patch

POOLED_RADIUS_SHARE, POOLED_RADIUS_SPACINGS = 0.3, 2.0  # the second is times √N
BOX_ROWS = 2048  # the most observations in one solve
TIE = 0.3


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


def gaspari_cohn(distance: np.ndarray) -> np.ndarray:
    """The fifth-order taper of Gaspari and Cohn (1999): 1 at 0, and 0 from a `distance` of 1."""
    r = np.minimum(2 * np.asarray(distance, float), 2)
    near = np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], r)
    far = (2 - r) ** 4 * (2 * r**2 + 4 * r - 1) / (24 * np.maximum(r, 1))
    return np.where(r < 1, near, far)


@lru_cache(maxsize=1)
def _taper_table() -> np.ndarray:
    """Looking up is faster than computing."""
    return gaspari_cohn(np.linspace(0, 1, 2**20)).astype(np.float32)


class Patch(NamedTuple):
    """Nodes with this patch's `share` in each, and observations' rows with their `taper`."""

    nodes: np.ndarray
    share: np.ndarray
    rows: np.ndarray
    taper: np.ndarray


class Patches:
    """Patches whose shares add up to 1 at each of the nodes at `positions`, `(nodes, d)`.

    An observation's weight falls from 1 at a patch's centre to 0 at the distance `radius`.
    """

    def __init__(self, positions: np.ndarray, radius: float) -> None:
        self._radius, spacing = radius, radius / PATCHES_PER_RADIUS
        tree, covered = KDTree(positions), np.zeros(len(positions), bool)
        self._patches, self._total = [], np.zeros(len(positions))
        for node, centre in enumerate(positions):
            if not covered[node]:
                covered[tree.query_ball_point(centre, spacing)] = True
                nodes, weight = _near(tree, centre, OVERLAP * spacing)
                self._total[nodes] += weight
                self._patches.append((centre, nodes, weight))

    def within(self, nodes: np.ndarray, observed: np.ndarray) -> Iterator[Patch]:
        """The patches that touch these nodes, which they give by their places among them.

        `observed` has the observations' positions. One that is NaN has a taper of 1 in all.
        """
        is_placed = np.isfinite(observed).all(axis=1)
        placed, everywhere = np.flatnonzero(is_placed), np.flatnonzero(~is_placed)
        tree, index = KDTree(observed[placed]), np.full(len(self._total), -1)
        index[nodes] = np.arange(len(nodes))
        for centre, members, weight in self._patches:
            inside = index[members] >= 0
            if inside.any():
                near, taper = _near(tree, centre, self._radius)
                yield Patch(
                    index[members[inside]],
                    weight[inside] / self._total[members[inside]],
                    np.concatenate([placed[near], everywhere]),
                    np.concatenate([taper, np.ones(len(everywhere))]),
                )


@lru_cache(maxsize=1)
def patches_of(domain: Domain, radius: float | None) -> Patches:
    return Patches(domain.positions(), radius or RADIUS_SHARE * extent_of(domain))


@lru_cache(maxsize=1)
def extent_of(domain: Domain) -> float:
    return float(np.ptp(domain.positions(), axis=0).max()) or 1.0


@lru_cache(maxsize=1)
def _widest_spacing(domain: Domain) -> float:
    places = domain.positions().reshape(*domain.shape, -1)
    steps = [np.linalg.norm(np.diff(places, axis=axis), axis=-1) for axis in (0, 1)]
    return max(np.max(step, initial=0) for step in steps)


@lru_cache(maxsize=1)
def nodes_of(domain: Domain) -> KDTree:
    return KDTree(domain.positions())


class _Sites:
    """The observations that have a position. Neighbouring rows often have the same one."""

    def __init__(self, observed: np.ndarray) -> None:
        self.placed = observed[np.isfinite(observed).all(axis=1)]
        sites, self._rows = runs(self.placed)
        self._tree = KDTree(sites)

    def reach(self, centre: np.ndarray) -> float:
        """The distance to the `BOX_ROWS`-th nearest."""
        if len(self.placed) < BOX_ROWS:
            return np.inf
        count = min(-(-BOX_ROWS // self._rows.min()), self._tree.n)
        distance, nearest = self._tree.query(centre, range(1, count + 1))
        return distance[np.searchsorted(np.cumsum(self._rows[nearest]), BOX_ROWS)]


def runs(positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each run of equal positions, and its length."""
    starts = np.flatnonzero(np.diff(positions, axis=0, prepend=np.nan).any(axis=1))
    return positions[starts], np.diff(starts, append=len(positions))


def pooled_radius(domain: Domain, size: int, observed: np.ndarray) -> float:
    """It grows with the ensemble's `size`, but stays within the reach of one solve."""
    spacing = _widest_spacing(domain)
    wanted = max(
        POOLED_RADIUS_SHARE * extent_of(domain), POOLED_RADIUS_SPACINGS * size**0.5 * spacing
    )
    sites = _Sites(observed)
    if (count := len(sites.placed)) <= BOX_ROWS:
        return wanted
    reach = np.median([sites.reach(one) for one in sites.placed[:: count // 64]])
    return float(min(wanted, max(reach, 4 * spacing)))


def taper_between(rows: np.ndarray, places: np.ndarray, radius: float) -> np.ndarray:
    """`(rows, places)` in float32, between observations and nodes, or among observations.

    If no observation has a position, nothing is localised. If only some lack one, the taper must
    stay a correlation, or they would be counted twice. So they have `TIE` with every place.
    """
    table, (rows, down), (places, across) = _taper_table(), runs(rows), runs(places)
    steps = np.nan_to_num(cdist(rows, places) * ((len(table) - 1) / radius), copy=False)
    taper = table[np.minimum(steps + 0.5, len(table) - 1).astype(np.int32)]
    unplaced, others = (np.isnan(one).any(axis=1) for one in (rows, places))
    if unplaced.any() and not unplaced.all():
        taper = TIE**2 + (1 - TIE**2) * taper
        taper[unplaced[:, None] != others] = TIE
    return taper.repeat(across, axis=1).repeat(down, axis=0)


def nearest_rows(observed: np.ndarray, centre: np.ndarray, count: int) -> np.ndarray:
    """In order of row. Those with no position are the nearest, up to half of the `count`."""
    distance = np.nan_to_num(cdist(observed, centre[None])[:, 0], nan=np.inf)
    unplaced = np.flatnonzero(np.isinf(distance))
    distance[unplaced[:: -(-2 * len(unplaced) // count) or 1]] = -1
    limit = np.partition(distance, count - 1)[count - 1] if count < len(distance) else np.inf
    near = np.flatnonzero(distance <= limit)
    return np.sort(near[np.argsort(distance[near], kind="stable")[:count]])


class Boxes:
    """The grid in boxes, each of which makes one solve with the observations nearest its centre."""

    def __init__(self, domain: Domain, observed: np.ndarray, radius: float) -> None:
        self._nodes, self._observed, self._radius = nodes_of(domain), observed, radius
        self._centres, sites = np.zeros(domain.size, int), _Sites(observed)

        def reach(centre: np.ndarray) -> float:
            """Where observations are dense, a box is small enough to have its own in its solve."""
            return min(radius / 3, sites.reach(centre) / 2)

        if len(observed) > BOX_ROWS:
            for centre, members in _balls(self._nodes, reach):
                self._centres[members] = centre

    @property
    def centre_of_node(self) -> np.ndarray:
        return self._nodes.data[self._centres]

    def within(
        self, nodes: np.ndarray, tile_nodes: int
    ) -> Iterator[tuple[list[np.ndarray], np.ndarray]]:
        """For each box that touches these nodes, its tiles and the rows of its solve.

        A tile has at most `tile_nodes` neighbouring nodes, by their places among the `nodes`.
        """
        positions, centres = self._nodes.data, self._centres[nodes]
        for centre in np.unique(centres):
            own = np.flatnonzero(centres == centre)
            tiles = [
                own[part]
                for _, ball in _balls(KDTree(positions[nodes[own]]), lambda _: self._radius / 3)
                for part in np.array_split(ball, -(-len(ball) // tile_nodes))
            ]
            yield tiles, nearest_rows(self._observed, positions[centre], BOX_ROWS)


def boxes_of(domain: Domain, observed: np.ndarray, radius: float) -> Boxes:
    """A network that stays the same has them worked out once."""
    return _boxes_of(domain, np.asarray(observed, float).tobytes(), radius, BOX_ROWS)


@lru_cache(maxsize=1)
def _boxes_of(domain: Domain, observed: bytes, radius: float, _: int) -> Boxes:
    return Boxes(domain, np.frombuffer(observed).reshape(-1, nodes_of(domain).m), radius)


def _balls(tree: KDTree, reach: Callable[[np.ndarray], float]) -> Iterator[tuple[int, np.ndarray]]:
    """Central points, each with the points within its `reach` that no earlier one has."""
    free, index = np.ones(tree.n, bool), 0
    while free[index]:
        centre = tree.data[index]
        near = np.array(tree.query_ball_point(centre, reach(centre), return_sorted=True))
        yield index, near[free[near]]
        free[near] = False
        index += int(free[index:].argmax())


def _near(tree: KDTree, centre: np.ndarray, radius: float) -> tuple[np.ndarray, np.ndarray]:
    found = np.array(tree.query_ball_point(centre, radius, return_sorted=True), int)
    return found, gaspari_cohn(np.linalg.norm(tree.data[found] - centre, axis=1) / radius)

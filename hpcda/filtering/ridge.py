"""Keeping the pooled covariance of full rank, where many fields are observed at one place.

Localisation is only horizontal, so the covariance between those fields rests on the samples alone.
The probes are few, and near a pole turning gives no new samples. Some combination of the fields
then seems to be known exactly, and its departure wrecks the neighbourhood. Two things prevent it:
the probes' covariance between fields is shrunk, and a share of the members' covariance within each
field counts as noise in the observations.
"""

import numpy as np

from hpcda.filtering.localisation import Domain, nodes_of, runs
from hpcda.filtering.pool import PROBE_SAMPLES, SIGNS, Pool

FEW_FIELDS = 4  # so many are left alone; docs/results.md says what that costs
SAFE_FIELDS, MOST_SHARE = 0.5, 0.5  # for each of the members' samples, above which the share rises
CELLS_PER_RADIUS = 3  # within one cell, the taper hardly tells observations apart


def with_ridge(
    pool: Pool,
    probed: int,
    domain: Domain,
    field: np.ndarray,
    positions: np.ndarray,
    radius: float,
    rng: np.random.Generator,
) -> Pool:
    """Both go into the probes, which are of `probed` particles.

    A random sign for each `field` keeps a sample's covariance within it, and removes the rest.
    """
    (size, turns, count), probes, kinds = pool.members.shape, pool.probes, field.max() + 1
    fields, views = _fields_and_views(domain, field, positions, radius)
    fields[fields <= FEW_FIELDS] = 0
    shrinkage = fields / (fields + np.minimum(probed * views, len(probes)).clip(min=1))
    share = (fields / (size * np.minimum(views, turns)) - SAFE_FIELDS).clip(0, MOST_SHARE)
    kept, signed, added = np.sqrt([1 - shrinkage, shrinkage, share], dtype=np.float32)
    if len(probes) and shrinkage.any():
        probes = np.tile(probes, (max(PROBE_SAMPLES // len(probes), 1), 1))
        for probe in probes:
            probe *= kept + signed * rng.choice(SIGNS, kinds).take(field)
    if len(rows := np.flatnonzero(share)):
        probes = probes if len(probes) else np.zeros((PROBE_SAMPLES, count), np.float32)
        picks = np.resize(rng.permutation(size * turns), len(probes))
        for probe, pick in zip(probes, picks, strict=True):
            signs = rng.choice(SIGNS, kinds).take(field[rows])
            probe[rows] += added[rows] * signs * pool.members[divmod(pick, turns)][rows]
    return pool._replace(probes=probes)


def _fields_and_views(
    domain: Domain, field: np.ndarray, positions: np.ndarray, radius: float
) -> tuple[np.ndarray, np.ndarray]:
    """For each observation: the fields observed near it, and the samples that turning makes of one.

    A turn makes a new sample once it moves the place by the `radius`.
    """
    placed, kinds = np.isfinite(positions).all(axis=1), field.max() + 1
    fields, views = np.ones((2, len(placed)))
    if kinds > FEW_FIELDS and placed.any():
        sites, rows = runs(positions[placed])
        corners = np.rint(sites * (CELLS_PER_RADIUS / radius))
        cell = np.unique(corners, axis=0, return_inverse=True)[1].repeat(rows)
        fields[placed] = np.bincount(np.unique(cell * kinds + field[placed]) // kinds)[cell]
        places = domain.positions().reshape(*domain.shape, -1)
        circles = np.linalg.norm(np.diff(places, axis=1), axis=-1).sum(axis=1)
        latitude = nodes_of(domain).query(sites)[1] // domain.shape[1]
        views[placed] += circles[latitude].repeat(rows) / radius
    return fields, views

"""Keeping the pooled covariance of full rank, where many fields are observed at one place.

Localisation is only horizontal, so the covariance between those fields rests on the samples alone.
The probes are few, and near a pole turning gives no new samples. Some combination of the fields
then seems to be known exactly, and its departure wrecks the neighbourhood. Two things prevent it:
the probes' covariance between fields is shrunk, and a share of the members' covariance within each
field counts as noise in the observations.
"""

import numpy as np

from hpcda.filtering.innovations import Innovations
from hpcda.filtering.localisation import Domain, nodes_of
from hpcda.filtering.pool import PROBE_SAMPLES, SIGNS, Pool

FEW_FIELDS = 4  # so many need neither
SAFE_FIELDS, MOST_SHARE = 0.5, 0.5  # for each of the members' samples, above which the share rises
CELLS_PER_RADIUS = 3  # within one cell, the taper hardly tells observations apart


def with_ridge(
    pool: Pool,
    probed: int,
    domain: Domain,
    innovations: Innovations,
    radius: float,
    rng: np.random.Generator,
) -> Pool:
    """Both go into the probes, of `probed` particles. A random sign for each field keeps a sample's
    covariance within a field, and removes that between fields."""
    (size, turns, count), group = pool.members.shape, innovations.group
    fields, views = _fields_and_views(domain, innovations, radius)
    fields[fields <= FEW_FIELDS] = 0
    shrinkage = fields / (fields + np.minimum(probed * views, len(pool.probes)).clip(min=1))
    share = (fields / (size * np.minimum(views, turns)) - SAFE_FIELDS).clip(0, MOST_SHARE)
    if not (share.any() or (probed and shrinkage.any())):
        return pool

    probes = pool.probes if probed else np.zeros((1, count), np.float32)
    probes = np.tile(probes, (max(PROBE_SAMPLES // len(probes), 1), 1))
    kept, signed, added = np.sqrt([1 - shrinkage, shrinkage, share], dtype=np.float32)
    picks = np.resize(rng.permutation(size * turns), len(probes))
    for probe, pick in zip(probes, picks, strict=True):
        signs = rng.choice(SIGNS, (2, group.max() + 1))[:, group]
        probe *= kept + signed * signs[0]
        probe += added * signs[1] * pool.members[divmod(pick, turns)]
    return pool._replace(probes=probes)


def _fields_and_views(
    domain: Domain, innovations: Innovations, radius: float
) -> tuple[np.ndarray, np.ndarray]:
    """For each observation: the fields observed near it, and the samples that turning makes of one.

    A turn makes a new sample once it moves the place by the `radius`.
    """
    placed = np.isfinite(innovations.positions).all(axis=1)
    fields, views = np.ones((2, len(placed)))
    group, positions = innovations.group[placed], innovations.positions[placed]
    if len(np.unique(group)) > FEW_FIELDS:
        corners = np.rint(positions * (CELLS_PER_RADIUS / radius))
        cell = np.unique(corners, axis=0, return_inverse=True)[1].ravel()
        kinds = group.max() + 1
        fields[placed] = np.bincount(np.unique(cell * kinds + group) // kinds)[cell]
        places = domain.positions().reshape(*domain.shape, -1)
        circles = np.linalg.norm(np.diff(places, axis=1), axis=-1).sum(axis=1)
        views[placed] += circles[nodes_of(domain).query(positions)[1] // domain.shape[1]] / radius
    return fields, views

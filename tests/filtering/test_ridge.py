"""Many fields at one place: the ridge against its formula, and a campaign against Kalman's."""

import numpy as np
import pytest

from benchmarks import levels
from hpcda.data.grid import Grid
from hpcda.filtering.pool import Pool
from hpcda.filtering.ridge import with_ridge

GRID, RADIUS, SIZE, TURNS = Grid.equiangular(15), 2000.0, 8, 24
POLE, EQUATOR = GRID.positions()[[0, GRID.size // 2]]


def noise_covariance(place, fields, probed, members=0.0):
    """Of `fields` observed at a place, if every probe is 1 in all of them."""
    pool = Pool(*[None] * 8)._replace(
        members=np.full((SIZE, TURNS, fields), members, "f4"),
        probes=np.ones((probed * TURNS, fields), "f4"),
    )
    seen = np.arange(fields), np.tile(place, (fields, 1))
    probes = with_ridge(pool, probed, GRID, *seen, RADIUS, np.random.default_rng(0)).probes
    found = probes.T @ probes / max(len(probes), 1)
    return np.diag(found).mean(), found[np.triu_indices(fields, 1)].mean()


@pytest.mark.parametrize(("place", "samples"), [(POLE, 2), (EQUATOR, 2 * (1 + 39_900 / RADIUS))])
def test_the_probes_keep_their_variance_and_lose_covariance_as_samples_get_few(place, samples):
    expected = 1, samples / (samples + 14)
    assert noise_covariance(place, 14, probed=2) == pytest.approx(expected, abs=0.04)


@pytest.mark.parametrize(("place", "share"), [(POLE, 0.5), (EQUATOR, 0)])
def test_only_near_a_pole_does_the_members_variance_count_as_noise(place, share):
    found = noise_covariance(place, 14, probed=0, members=2.0)
    assert found == pytest.approx((4 * share, 0), abs=0.05)


@pytest.mark.parametrize(("place", "fields"), [(POLE, 4), (np.full(3, np.nan), 14)])
def test_few_fields_and_those_of_no_place_are_left_alone(place, fields):
    assert noise_covariance(place, fields, probed=2, members=2.0) == (1, 1)


def test_eight_particles_that_observe_14_levels_stay_near_kalmans_filter(tmp_path):
    found = levels.measure(tmp_path, 30, 14, 6)
    assert max(found["polar_error"], found["other_error"]) < 1.3  # without the ridge, over 10
    assert 0.5 < found["polar_spread"] < 1.5 and 0.5 < found["other_spread"] < 1.5

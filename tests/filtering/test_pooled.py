"""The pooled update: its gain against dense algebra, and what it learns against what was hidden."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter1d

import hpcda
from benchmarks.skill import run_quietly, score
from hpcda.campaign.engine import RankEngine
from hpcda.data.grid import Grid, Plane
from hpcda.filtering import localisation, turning
from hpcda.filtering.algebra import Algebra
from hpcda.filtering.compiled_algebra import CompiledAlgebra
from hpcda.filtering.gain import Gain, Weights
from hpcda.filtering.innovations import Innovations
from hpcda.filtering.localisation import Boxes, gaspari_cohn, taper_between
from hpcda.filtering.model_error import Estimate, learn
from hpcda.filtering.pool import CHANGES, FOLDS, Pool, change_folds, change_slots, member_folds
from hpcda.filtering.regions import bisect, compact_regions
from hpcda.filtering.turning import gaussians, turned_columns
from hpcda.store.predictions import read_predictions

GRID, RADIUS, ERROR = Grid.equiangular(15), 7000.0, 0.3
GRIDS = st.sampled_from([GRID, Plane(5, 7), Plane(1, 12, (False, True)), Plane(4, 1)])
HOST, DEVICE = Algebra(), CompiledAlgebra()
ALGEBRAS = pytest.mark.parametrize("algebra", [HOST, DEVICE], ids=["host", "device"])


def split_by_scale(grid, field, first=0, algebra=HOST):
    return algebra.run(turning.split_by_scale, gaussians(grid, first), field)


@given(GRIDS, st.integers(0, 99))
def test_the_scales_add_up_and_any_rows_can_be_had_alone(grid, seed):
    field = np.random.default_rng(seed).standard_normal((*grid.shape, 2), "f4")
    parts, rows = split_by_scale(grid, field), seed % grid.shape[0]
    np.testing.assert_allclose(parts.sum(axis=0), field, atol=1e-5)
    np.testing.assert_allclose(split_by_scale(grid, field, rows), parts[:, rows:], atol=1e-5)


@pytest.mark.parametrize(("waves", "scale"), [(2, 0), (10, 1), (40, 2)])
def test_a_wave_on_the_equator_falls_in_its_scale(waves, scale):
    grid = Grid.equiangular(3)
    field = np.cos(waves * np.radians(grid.nodes()[1])).reshape(*grid.shape, 1)
    assert np.abs(split_by_scale(grid, field)[:, 30]).max(axis=(1, 2)).argmax() == scale


@ALGEBRAS
def test_on_a_plane_the_filters_are_gaussians_with_mirrors_at_the_edges(algebra):
    field = np.random.default_rng(0).standard_normal((1, 91, 1), "f4")
    large, medium, _ = split_by_scale(Plane(1, 91), field, algebra=algebra)
    for found, cells in [(large, 9), (large + medium, 3)]:
        np.testing.assert_allclose(found, gaussian_filter1d(field, cells, 1, truncate=8), atol=1e-5)


@ALGEBRAS
def test_a_covariance_that_rounding_made_indefinite_is_loaded(algebra):
    nearly, far = np.array([[1, 1.001], [1.001, 1]], "f4"), np.array([[4, 5], [5, 1]], "f4")
    roots = [np.asarray(algebra.run(type(algebra).factor, matrix)) for matrix in (nearly, far)]
    np.testing.assert_allclose(roots[0] @ roots[0].T, nearly + 0.01 * np.eye(2), rtol=1e-6)
    np.testing.assert_allclose(roots[1], np.diag([2, 1]))


@given(st.integers(0, 40), st.integers(1, 50), st.integers(0, 99))
def test_bisection_shares_every_point_out_once_and_evenly(size, count, seed):
    shares = bisect(np.random.default_rng(seed).integers(3, size=(size, 2)), count)
    assert sorted(np.concatenate(shares)) == [*range(size)]
    assert len(shares) == count
    assert np.ptp(list(map(len, shares))) <= 2


def test_256_regions_of_the_globe_are_compact():
    grid = Grid.equiangular(1)
    places = grid.positions()
    widths = [np.ptp(places[own], axis=0).max() for own, _ in compact_regions(grid, 256)]
    assert max(widths) < 3000  # km. A square of a 256th of the globe has sides of 1,400


@given(GRIDS, st.integers(0, 99))
def test_a_turned_field_has_no_seam(grid, turn):
    count = grid.shape[1]
    steps = np.abs(np.diff(turned_columns(grid, np.array(turn % count))))
    assert set(steps) <= ({1, count - 1} if grid.wraps else {0, 1})


@given(st.integers(FOLDS, CHANGES))
def test_no_change_is_in_two_folds(known):
    slots = change_slots(known)
    assert set(slots) == set(range(known))
    assert (slots % FOLDS == change_folds(16)).all()


def test_the_taper_is_a_correlation_even_with_observations_of_no_place():
    places = np.vstack([GRID.positions()[::5], np.full((3, 3), np.nan)])
    assert np.linalg.eigvalsh(taper_between(places, places, RADIUS)).min() > -1e-4
    assert (taper_between(places[-3:], GRID.positions(), RADIUS) == 1).all()
    among, with_nodes = (
        taper_between(places, one, RADIUS) for one in (places, GRID.positions()[::5])
    )
    np.testing.assert_array_equal(with_nodes, among[:, :-3])  # so nodes keep it a correlation


def test_every_observation_is_in_its_own_boxs_solve(monkeypatch):
    monkeypatch.setattr(localisation, "BOX_ROWS", 64)
    nodes = np.concatenate([np.arange(0, GRID.size, 3), np.repeat(np.arange(150, 156), 30)])
    for tiles, rows in Boxes(GRID, GRID.positions()[nodes], RADIUS).within(np.arange(312), 50):
        assert set(np.flatnonzero(np.isin(nodes, np.concatenate(tiles)))) <= set(rows)


def made_up(rng, size=8, smooth=(1, 1, 0.2)):
    """Members and changes of one channel, and their pool for every third node."""

    def fields(count):
        noise = rng.standard_normal((*GRID.shape, count), "f4")
        return np.moveaxis(np.tensordot(smooth, split_by_scale(GRID, noise), axes=1), -1, 0)

    def predict(field, turns):
        return np.array([np.roll(field, turn, axis=1).ravel()[::3] for turn in turns], "f4")

    members, changes = fields(size), fields(CHANGES)
    members -= members.mean(axis=0)
    turns, change_turns = np.arange(0, 24, 2), rng.integers(24, size=(CHANGES, 16))
    parts = split_by_scale(GRID, np.moveaxis(changes, 0, -1)).transpose(0, 3, 1, 2)
    pool = Pool(
        turns,
        np.array([predict(one, turns) for one in members]),
        change_turns,
        np.array([list(map(predict, scale, change_turns)) for scale in parts]),
        np.zeros((0, 104), "f4"),
        np.zeros(size, int),
        np.zeros(size, "f4"),
        np.zeros(104, "f4"),
    )
    return members, changes, pool, fields


def seen(values, pool):
    return Innovations(
        values,
        np.full(104, ERROR),
        pool.members[:, 0],
        [],
        np.zeros(104, int),
        GRID.positions()[::3],
        pool,
    )


def increments(observed, members, changes, regions=1, algebra=HOST):
    gain = Gain(algebra, GRID, observed, Weights(np.full(3, 0.5), 0.0, 0.7, 1.0), RADIUS)
    members, errors = (np.float32(one).reshape(len(one), -1, 1) for one in (members, 0.5 * changes))
    found = np.full((1 + len(members), GRID.size), np.nan)
    for region in gain.regions(regions):
        for own, _, part in gain.increments(
            region, members[:, region.nodes], errors.reshape(-1, 1), GRID.size * np.arange(CHANGES)
        ):
            found[:, region.own[own]] = np.asarray(part)[:, : len(own), 0]
    return found


@ALGEBRAS
def test_the_gain_is_kalmans_for_the_blended_and_localised_covariance(algebra):
    rng = np.random.default_rng(0)
    members, changes, pool, _ = made_up(rng)
    values, share = rng.standard_normal(104), 0.7
    found = increments(seen(values, pool), members, changes, algebra=algebra)

    def covariance(samples):
        flat = np.reshape(samples, (-1, GRID.size))
        return flat.T @ flat / len(flat)

    def kalman(kept_members, kept_changes):
        own = members[kept_members]
        turned = [np.roll(own, turn, axis=2) for turn in pool.member_turns]
        added = [np.roll(changes[k], t, axis=1) for k in kept_changes for t in pool.change_turns[k]]
        total = 8 / 7 * ((1 - share) * covariance(own) + share * covariance(turned))
        apart = np.linalg.norm(GRID.positions()[:, None] - GRID.positions(), axis=-1)
        total = (total + 0.25 * covariance(added)) * gaspari_cohn(apart / RADIUS)
        return total[:, ::3], total[::3, ::3] + ERROR**2 * np.eye(104)

    cross, total = kalman(slice(None), range(CHANGES))
    np.testing.assert_allclose(found[0], cross @ np.linalg.solve(total, values), atol=1e-3)
    # Member 0's anomaly moves by a square root of the other folds' gain.
    cross, total = kalman(member_folds(8) != 0, np.flatnonzero(change_folds(8) != 0))
    root = np.linalg.cholesky(total)
    weights = np.linalg.solve((root + ERROR * np.eye(104)) @ root.T, pool.members[0, 0])
    np.testing.assert_allclose(found[1], -cross @ weights, atol=1e-3)


def test_boxes_come_near_the_whole_solve_whatever_the_regions(monkeypatch):
    rng = np.random.default_rng(0)
    members, changes, pool, fields = made_up(rng)
    observed = seen(fields(1).ravel()[::3], pool)
    whole = increments(observed, members, changes)
    monkeypatch.setattr(localisation, "BOX_ROWS", 64)
    found = list(Boxes(GRID, GRID.positions()[::3], RADIUS).within(np.arange(312), 5))
    assert sorted(np.concatenate([tile for tiles, _ in found for tile in tiles])) == [*range(312)]
    assert {len(rows) for _, rows in found} == {64}
    boxed = increments(observed, members, changes)
    assert 0 < np.linalg.norm(boxed - whole) < 0.05 * np.linalg.norm(whole)
    np.testing.assert_allclose(increments(observed, members, changes, 7), boxed, atol=1e-5)


@pytest.mark.parametrize(("amplitude", "damping"), [(0.0, 0.0), (2.0, 0.0), (0.0, 0.5)])
def test_the_departures_reveal_the_model_error(amplitude, damping):
    rng, estimate, found = np.random.default_rng(0), Estimate.first(), []
    used = estimate.mean
    for _ in range(40):
        _, _, pool, fields = made_up(rng, size=32)
        pool = pool._replace(pull=rng.standard_normal(104, "f4"))
        forecast, lacking = fields(2).reshape(2, -1)[:, ::3]
        values = forecast + amplitude * lacking + damping * pool.pull + rng.normal(0, ERROR, 104)
        estimate, _ = learn(estimate, used, seen(values, pool), RADIUS, rng)
        used = estimate.bounded(32, used)
        found.append(
            [np.tensordot(np.sqrt(used[:3]), pool.changes, axes=1).std() / lacking.std(), used[3]]
        )
    assert np.mean(found[20:], axis=0) == pytest.approx([amplitude, damping], rel=0.2, abs=0.03)


@pytest.mark.parametrize("failed", [1, 2])
def test_a_probe_that_is_not_finite_is_left_out(failed, tmp_path, monkeypatch):
    def spoilt(engine, ensemble, probed, probe=RankEngine.probe):
        found = probe(engine, ensemble, probed)
        return found | {number: found[number] * np.nan for number in probed[:failed]}

    monkeypatch.setattr(RankEngine, "probe", spoilt)
    quiet = {"cycles": 1, "free.members": 0, "output.report": False, "filter.particles": 16}
    run_quietly(hpcda.load_config("lorenz96", quiet), tmp_path)
    probes = read_predictions(tmp_path, 1).pool.probes
    assert len(probes) == 40 * (2 - failed) and probes.any(axis=1).all()
    assert np.isfinite(hpcda.open_store(tmp_path / "analysis.zarr").state).all()


def test_a_campaign_makes_up_for_noise_that_its_model_lacks(tmp_path):
    def run(name, **settings):
        quiet = {"cycles": 40, "free.members": 0, "output.report": False, "filter.particles": 16}
        run_quietly(hpcda.load_config("lorenz96", quiet | settings), tmp_path / name)
        store = hpcda.open_store(tmp_path / name / "analysis.zarr", dask=False)
        return score(tmp_path / name), store

    _, exact = run("exact", **{"model.options.noise": 0.5})
    assert exact.error_large[20:].mean() + exact.error_medium[20:].mean() < 0.05
    too_sure = {
        "model.options.noise": 0.02,
        "reference.path": str(tmp_path / "exact/reference.zarr"),
    }
    learned, store = run("learned", **too_sure)
    unpooled, _ = run("unpooled", **too_sure, **{"filter.covariance": "ensemble"})
    assert (store.error_large + store.error_medium + store.error_small)[20:].min() > 0.2
    assert learned["rmse"] < 0.7 * unpooled["rmse"]
    assert 0.7 < learned["spread_skill"] < 1.3

"""Scores against the `scores` library and closed forms."""

import shutil

import numpy as np
import pandas as pd
import pytest
import scores.continuous
import scores.probability
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import hpcda
from fixtures.made_up import SEA, MadeUp, write_plane
from hpcda.store import DamageError, Keep
from hpcda.verification import metrics
from hpcda.verification.results import Results
from hpcda.verification.scores import score
from hpcda.verification.surface import Surface
from hpcda.verification.tables import saved_scores
from hpcda.verification.tasks import task_runner

GRID = ["lat", "lon"]


def scored(folder, scheduler=None):
    with task_runner(scheduler) as run:
        return score(Results(folder), run)


def areas(lat):
    north, south = (np.sin(np.radians((lat + half).clip(-90, 90))) for half in (7.5, -7.5))
    return north - south


@pytest.mark.parametrize(("name", "level"), [("temperature", 850), (SEA, None)])
@pytest.mark.parametrize(("ensemble", "store"), [("filter", "analysis"), ("free", "free")])
def test_the_files_agree_with_the_scores_library(sound, ensemble, store, name, level):
    members, truth = (
        xr.open_zarr(sound / f"{stem}.zarr", chunks=None)[name].astype(float)
        for stem in (store, "reference")
    )
    if level:
        members, truth = members.sel(level=level), truth.sel(level=level)
    truth, mean, size = truth.sel(time=members.time), members.mean("member"), len(members.member)
    over = {"reduce_dims": GRID, "weights": areas(truth.lat)}
    expected = {
        "rmse": scores.continuous.rmse(mean, truth, **over),
        "bias": scores.continuous.additive_bias(mean, truth, **over),
        "spread": members.var("member", ddof=1).weighted(over["weights"]).mean(GRID) ** 0.5,
        "crps": scores.probability.crps_for_ensemble(
            members, truth, "member", method="fair", **over
        ),
        "rank_histogram": scores.probability.rank_histogram(members, truth, "member", **over),
    }
    expected["spread_skill"] = np.sqrt(1 + 1 / size) * expected["spread"] / expected["rmse"]
    assert truth.isnull().any() == (name == SEA)

    key = f"{name}@{level}" if level else name
    ours = xr.load_dataset(sound / "scores/fields.nc").sel(ensemble=ensemble, field=key)
    table = pd.read_csv(sound / "scores/fields.csv").fillna({"level": 0})
    table = table.set_index(["ensemble", "variable", "level"]).sort_index()
    for what, values in expected.items():
        found = ours[what].isel(rank=slice(size + 1), missing_dims="ignore")
        np.testing.assert_allclose(found, values.transpose("time", ...), 1e-4, 1e-5, err_msg=what)
        if what in table:
            np.testing.assert_allclose(table.loc[ensemble, name, level or 0][what], found, 1e-6)


@given(st.integers(2, 9), st.integers(1, 4), st.integers(2, 9), st.integers(0, 2**16))
def test_crps_and_ranks_with_ties_gaps_and_any_block(size, rows, columns, seed):
    rng = np.random.default_rng(seed)
    members = rng.integers(0, 3, (size, rows, columns)).astype("f4")
    truth, weights = rng.integers(0, 3, (rows, columns)).astype("f4"), rng.uniform(0.1, 1, rows)
    truth[0, 0] = np.nan
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(metrics, "BLOCK_VALUES", int(rng.integers(1, 100)))
        crps, ranks = metrics.crps_and_ranks(members, truth, weights)

    total, shares = 0, np.zeros(size + 1)
    for row, column in np.argwhere(np.isfinite(truth)):
        x, y = members[:, row, column].astype(float), truth[row, column]
        pairs = np.abs(x[:, None] - x).sum() / (2 * size * (size - 1))
        total += weights[row] * (np.abs(x - y).mean() - pairs)
        shares[(x < y).sum() : (x <= y).sum() + 1] += weights[row] / ((x == y).sum() + 1)
    assert crps == pytest.approx(total / shares.sum(), abs=1e-6)
    np.testing.assert_allclose(ranks, shares / shares.sum(), atol=1e-12)


@pytest.mark.parametrize("columns", [16, 17])
def test_spectra_find_a_wave_and_sum_to_the_variance(columns):
    weights = np.array([1.0, 3.0, 5.0])
    wave = np.cos(2 * np.pi * 3 * np.arange(columns) / columns + 1)
    fields = 100 + np.array([2.0, 4.0, np.nan])[None, :, None] * wave
    expected = (1 * 2**2 + 3 * 4**2) / 4 / 2 * (np.arange(1, 9) == 3)
    np.testing.assert_allclose(metrics.zonal_spectrum(fields, weights), expected, atol=1e-12)
    noise = np.random.default_rng(0).normal(size=(5, 3, columns))
    variance = np.average(noise.var(axis=-1).mean(axis=0), weights=weights)
    assert metrics.zonal_spectrum(noise, weights).sum() == pytest.approx(variance)


def test_a_scheduler_and_a_level_at_a_time_give_the_same_scores(sound, monkeypatch):
    distributed = pytest.importorskip("distributed")
    expected = xr.load_dataset(sound / "scores/fields.nc")
    monkeypatch.setattr("hpcda.verification.scores.TASK_BYTES", 1)
    options = {"n_workers": 1, "threads_per_worker": 2, "dashboard_address": None}
    with distributed.LocalCluster(host="127.0.0.1", **options) as cluster:
        monkeypatch.setattr(metrics.scipy, "fft", None)  # so only the worker's process can score
        xr.testing.assert_allclose(scored(sound, cluster.scheduler_address), expected)
    monkeypatch.setattr("hpcda.verification.tasks.CONNECT_SECONDS", 0.1)
    with pytest.raises(hpcda.InputError, match="No dask scheduler answers"):
        hpcda.report(sound, scheduler="nonsense://")


def test_what_was_not_kept_is_missing_and_the_rest_is_the_same(sound, tmp_path):
    few = scored(MadeUp(keep=Keep(4, ["temperature"], 2)).write(tmp_path / "few"))
    whole = xr.load_dataset(sound / "scores/fields.nc")
    np.testing.assert_allclose(few.spread_skill, whole.spread_skill)
    kept = (few["variable"] == "temperature") & (few.cycle % 2 == 0)
    assert (few.crps.notnull() == kept).all()
    assert (few.rank_histogram.count("rank") == 5 * kept).all()


def test_a_plane_has_equal_weights_and_a_smoother_may_lag(tmp_path):
    rmse = scored(write_plane(tmp_path / "plane", 3)).rmse.sel(field="state")
    mean, truth = (
        xr.open_zarr(tmp_path / f"plane/{name}.zarr") for name in ("smoothed", "reference")
    )
    expected = np.sqrt(((mean.state_mean - truth.state) ** 2).mean(["y", "x"]))
    np.testing.assert_allclose(rmse.sel(ensemble="smoothed"), [*expected.values, np.nan], 1e-5)


def test_saved_scores_serve_until_they_or_the_stores_change(sound, tmp_path):
    folder = shutil.copytree(sound, tmp_path / "copy")
    assert saved_scores(Results(folder)) is not None
    (folder / "free.zarr/zarr.json").touch()
    assert saved_scores(Results(folder)) is None
    (folder / "scores/fields.nc").write_text("damaged")
    (folder / "free.zarr/temperature/c.1.0.0.0.0").unlink()
    with pytest.raises(DamageError, match=r"c\.1\.0\.0\.0\.0 is missing"):
        hpcda.report(folder)


def test_the_nearest_point_may_be_across_the_date_line_or_the_pole():
    sphere, points = (
        Surface(np.zeros(1), np.zeros(1), True),
        np.array([[170, 0], [-179, 0], [180, 89], [0, 80]]),
    )
    assert [sphere.nearest(points, *point) for point in [(0, 179), (0, 181), (88, 0)]] == [1, 1, 2]

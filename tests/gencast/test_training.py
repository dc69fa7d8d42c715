import re

import jax
import numpy as np
import pytest
import xarray as xr

import hpcda
from hpcda.data.grid import Grid
from hpcda.data.gridded import Frames
from hpcda.data.layout import Layout
from hpcda.models.gencast import Statistics, read_checkpoint, trainer
from hpcda.models.gencast.series import Series
from hpcda.models.gencast.training import loss_weights

TINY = {"steps": 60, "batch": 4, "width": 8, "blocks": 1, "heads": 1, "hops": 1, "mesh": 0}


@pytest.fixture(scope="module")
def series(tmp_path_factory):
    """A wave that travels east, every 6 hours, over a sea with one island."""
    grid, hours = Grid.equiangular(45), 6 * np.arange(40)
    wave = np.sin(np.radians(grid.lon) - hours[:, None, None] / 10) * np.ones((5, 1))
    land = np.zeros(grid.shape)
    land[2, 3] = 1
    fields = xr.Dataset(
        {
            "t": (("time", "level", "lat", "lon"), 250 + wave[:, None] * [[[1]], [[3]]]),
            "sst": (("time", "lat", "lon"), np.where(land, np.nan, 290 + wave)),
            "lsm": (("lat", "lon"), land),
        },
        {"lat": list(grid.lat), "lon": list(grid.lon), "level": [500, 850]},
    )
    path = tmp_path_factory.mktemp("series") / "wave.nc"
    fields.assign_coords(time=np.datetime64("2020-01-01T00") + hours).to_netcdf(path)
    return path


@pytest.mark.slow
def test_training_learns_resumes_and_serves_a_campaign(series, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(trainer, "_SAVE_SECONDS", 0)
    whole = read_checkpoint(hpcda.train(series, tmp_path / "whole", clock=True, **TINY))
    losses = np.array(re.findall(r"loss (\S+)", capsys.readouterr().out), float)
    assert losses[-20:].mean() < 0.8 * losses[:5].mean()

    draw, calls = Series.draw, iter(range(25))
    with monkeypatch.context() as patch, pytest.raises(StopIteration):
        patch.setattr(Series, "draw", lambda *arguments: (next(calls), draw(*arguments))[1])
        hpcda.train(series, tmp_path / "cut", clock=True, **TINY)
    with pytest.raises(hpcda.InputError, match="seed was 0 and is now 1"):
        hpcda.train(series, tmp_path / "cut", clock=True, seed=1, **TINY)
    capsys.readouterr()
    checkpoint = hpcda.train(series, tmp_path / "cut", clock=True, **TINY)
    assert capsys.readouterr().out.startswith("step 26/60")
    jax.tree.map(np.testing.assert_array_equal, read_checkpoint(checkpoint).weights, whole.weights)

    settings = {"model.checkpoint": checkpoint, "reference.path": series, "cycles": 1}
    settings |= {"filter.method": "guided", "filter.particles": 2}
    folder = hpcda.run("demo", tmp_path / "run", settings | {"free.members": 0}, no_report=True)
    analysis = xr.open_zarr(folder / "analysis.zarr")
    assert np.isnan(analysis.sea_surface_temperature).sum() == analysis.sizes["member"]
    assert xr.open_zarr(folder / "reference.zarr").land_sea_mask.dims == ("lat", "lon")


def test_statistics_use_12_hour_changes_before_the_held_out_date(series, tmp_path):
    until = np.datetime64("2020-01-05")
    Series.load(Frames.open(series), (), until).statistics().write(tmp_path)
    tables = Statistics.read(tmp_path).tables
    early = xr.load_dataset(series).t.sel(level=850).isel(time=slice(16)).values
    stored = {kind: float(table.temperature.sel(level=850)) for kind, table in tables.items()}
    changes = (early[2:] - early[:-2])[:-2]
    expected = [early.mean(), early.std(), changes.std(), early.min()]
    np.testing.assert_allclose(list(stored.values()), expected, rtol=1e-5)


def test_loss_weights_follow_area_pressure_and_variable():
    layout = Layout(Grid.equiangular(90), ("2m_temperature", "other"), ("wind",), (250, 750))
    areas = np.array([1 - 0.5**0.5, 2**0.5, 1 - 0.5**0.5]) / 2
    expected = np.outer(areas, [1, 0.1, 0.25, 0.75]) / 2.1
    np.testing.assert_allclose(loss_weights(layout).sum(axis=1), expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"variables": ["temprature"]}, "Did you mean 'temperature'"),
        ({"until": "2020-01-01T18:00"}, "no three frames"),
        ({"width": 9}, "do not divide"),
        ({"step": 9}, "Did you mean 'steps'"),
        ({"shift": True}, "misplace"),
    ],
)
def test_bad_options_are_refused_before_anything_is_written(series, tmp_path, options, message):
    with pytest.raises(hpcda.InputError, match=message):
        hpcda.train(series, tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()

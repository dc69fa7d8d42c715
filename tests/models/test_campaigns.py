"""Models that are not GenCast, through the same commands and stores."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import hpcda
from fixtures.ring import QUIET_RING, RING, settings, states
from hpcda.campaign.inputs import Inputs
from hpcda.cli import main
from hpcda.data.grid import grid_of
from hpcda.models.factory import load_model
from hpcda.models.lorenz96 import lorenz96

EXAMPLES = Path(__file__).parents[2] / "examples"
GLOBAL = """
import jax, numpy as np, hpcda
from typing import NamedTuple

class Drift(NamedTuple):
    rise: np.ndarray
    def denoiser(self, particle, time): return lambda z, sigma: z / (1 + sigma**2)
    def noise(self, key): return jax.random.normal(key, (7, 12, 3))
    def noise_covariance(self, field): return field
    def state(self, particle, z): return particle[-1] + self.rise + z

def make():
    model, grid = Drift(np.float32([0, 10, 20])), hpcda.Grid.equiangular(30)
    return hpcda.Plugin(
        model, grid, ["temperature", "2m_temperature"], levels=[850, 500], hours=6,
        on_levels=["temperature"], mean=270, stddev=20,
    )
"""


def test_the_truth_is_a_run_of_the_model_and_the_filter_tracks_it(ring_campaign):
    truth, model = states(ring_campaign, "reference"), lorenz96(size=12).model
    noise = [truth[n + 1] - model.state(truth[n - 1 : n + 1], 0) for n in range(1, len(truth) - 1)]
    assert np.std(noise) == pytest.approx(0.2, rel=0.25)  # of 96 values

    analysis = xr.open_zarr(ring_campaign / "analysis.zarr")
    assert analysis.state.dims == ("time", "member", "y", "x")
    assert grid_of(analysis) == grid_of(xr.open_zarr(ring_campaign / "reference.zarr"))
    assert grid_of(analysis) == hpcda.Plane(1, 12, (False, True))
    filtered, free = (
        np.mean((states(ring_campaign, name).mean(axis=1) - truth[2:]) ** 2)
        for name in ("analysis", "free")
    )
    assert filtered < 0.25 * free
    assert set(hpcda.read_feedback(ring_campaign, [1]).lon) == set(range(12))


@pytest.mark.same_programs
def test_a_truth_goes_on_from_what_is_stored_on_other_ranks(
    ring_campaign, two_ranks, tmp_path, monkeypatch
):
    hpcda.run("lorenz96", tmp_path / "ranks", QUIET_RING | {"cycles": 3})
    shutil.copytree(tmp_path / "ranks", tmp_path / "rounding")
    two_ranks("run", "lorenz96", "--out", tmp_path / "ranks", *settings(QUIET_RING))
    for name in ("reference", "analysis"):
        expected = states(ring_campaign, name)
        np.testing.assert_allclose(states(tmp_path / "ranks", name), expected, atol=1e-4)

    # Another machine's spin-up ends elsewhere.
    monkeypatch.setattr(hpcda.Plugin, "starting_particle", lambda *_: np.ones((2, 1, 12, 1), "f4"))
    inputs = Inputs(hpcda.load_config("lorenz96", RING), tmp_path / "rounding")
    truth = [inputs.state(cycle) for cycle in range(-1, 9)]
    np.testing.assert_array_equal(truth, states(ring_campaign, "reference"))
    with pytest.raises(hpcda.InputError, match="the truth is drawn with changed"):
        hpcda.run("lorenz96", tmp_path / "rounding", RING | {"reference.seed": 1})


def test_a_stored_truth_serves_as_a_file(ring_campaign, tmp_path):
    fields = xr.open_zarr(ring_campaign / "reference.zarr")
    fields.transpose("x", "time", "y").drop_vars(["x", "y"]).to_netcdf(tmp_path / "truth.nc")
    overrides = QUIET_RING | {"reference.path": tmp_path / "truth.nc"}
    hpcda.run("lorenz96", tmp_path / "run", overrides)
    np.testing.assert_array_equal(states(tmp_path / "run"), states(ring_campaign))


def kalman_mean(folder):
    """The example is linear and Gaussian, so this is the best estimate of its last state."""
    model = load_model(f"{EXAMPLES / 'tracer.py'}:tracer", {}).model
    units = np.fft.fft2(np.eye(384).reshape(384, 16, 24))
    step, sources = (np.fft.ifft2(np.asarray(x) * units).real.reshape(384, 384).T for x in model)
    mean, covariance = np.zeros(384), np.zeros((384, 384))
    for _, rows in hpcda.read_feedback(folder).groupby("cycle"):
        mean, covariance = step @ mean, step @ covariance @ step.T + sources
        seen = (24 * rows.lat + rows.lon).to_numpy(int)
        gain = np.linalg.solve(covariance[seen][:, seen] + np.diag(rows.error**2), covariance[seen])
        mean = mean + gain.T @ (rows.value.to_numpy() - mean[seen])
        covariance = covariance - gain.T @ covariance[seen]
    return mean.reshape(16, 24)


@pytest.mark.slow
def test_the_example_is_sound_and_nearer_to_kalman_than_to_its_free_ensemble(tmp_path, capsys):
    hpcda.check_model(f"{EXAMPLES / 'tracer.py'}:tracer")
    assert main(["check", str(EXAMPLES / "tracer.toml")]) == 0
    assert "24 x 16 points" in capsys.readouterr().out
    folder = hpcda.run(EXAMPLES / "tracer.toml", tmp_path, {"cycles": 8}, no_report=True)
    analysis, free, truth = (
        xr.open_zarr(folder / f"{name}.zarr") for name in ("analysis", "free", "reference")
    )
    assert analysis.tracer.dims == ("time", "member", "y", "x")
    assert (np.diff(analysis.time) == np.timedelta64(1, "h")).all()
    means = [kalman_mean(folder), analysis.tracer_mean[-1], free.tracer_mean[-1]]
    best, filtered, unguided = np.sqrt(np.mean((means - truth.tracer[-1].values) ** 2, (1, 2)))
    print(best, filtered, unguided)
    # Kalman's error is the least only on average, so one short run may come a little below it.
    assert 0.95 * best < filtered < (best + unguided) / 2
    (row,) = hpcda.report(folder)["scores"]
    assert row["filter"]["rmse"] == pytest.approx(filtered, rel=1e-5)


def test_an_installed_global_model_reads_era5_files_and_reports(tmp_path, monkeypatch):
    (tmp_path / "drift_model.py").write_text(GLOBAL)
    (info := tmp_path / "drift-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: drift\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[hpcda.models]\ndrift = drift_model:make\n")
    monkeypatch.syspath_prepend(tmp_path)
    axes = {"level": [500, 850], "latitude": range(90, -91, -30), "longitude": range(0, 360, 30)}
    air = xr.DataArray(np.full((2, 7, 12), [[[250.0]], [[270.0]]]), axes)
    start = xr.Dataset({"t": air, "t2m": air.isel(level=1, drop=True) - 10})
    start.expand_dims(time=[np.datetime64("2020-01-01T00", "s")]).to_netcdf(tmp_path / "start.nc")
    (tmp_path / "one.csv").write_text(
        "time,lat,lon,variable,level,value,error\n2020-01-01T06:00,30,60,2m_temperature,,282,0.1\n"
    )
    (tmp_path / "drift.toml").write_text(
        'cycles = 1\nmodel.factory = "drift"\ninitial.path = "start.nc"\nfilter.particles = 4\n'
        'observations.files = "one.csv"\nsampler.preset = "fast"\nfree.members = 0\n'
    )
    analysis = xr.open_zarr(hpcda.run(tmp_path / "drift.toml", tmp_path / "run") / "analysis.zarr")
    assert float(analysis.temperature.sel(level=850).mean()) == pytest.approx(270, abs=0.3)
    assert float(analysis.temperature.sel(level=500).mean()) == pytest.approx(260, abs=0.3)
    np.testing.assert_allclose(analysis["2m_temperature"].sel(lat=30, lon=60), 282, atol=0.4)

    (tmp_path / "drift_model.py").write_text(GLOBAL + "# edited")
    with pytest.raises(hpcda.InputError, match=r"the file of model\.factory changed"):
        hpcda.run(tmp_path / "drift.toml", tmp_path / "run")


def test_blocks_lie_at_their_centres_on_a_plane():
    network = {"kind": "blocks", "variables": ["tracer"], "size": 100, "error": 0.1}
    overrides = {"model.options.rows": 200, "observations.synthetic": [network]}
    table = Inputs(hpcda.load_config(EXAMPLES / "tracer.toml", overrides)).observing.table(1)
    np.testing.assert_allclose(table.rows[["lat", "lon"]], [[49.5, 11.5], [149.5, 11.5]], 1e-5)


def test_a_model_that_blows_up_stops_the_run(ring_campaign, tmp_path):
    wild = 1e12 * xr.open_zarr(ring_campaign / "reference.zarr")
    wild.to_netcdf(tmp_path / "wild.nc")
    overrides = {"initial.path": tmp_path / "wild.nc", "observations.synthetic": []}
    with pytest.raises(hpcda.RunError, match="non-finite"):
        hpcda.run("lorenz96", tmp_path / "run", RING | overrides)


@pytest.mark.parametrize(
    ("assignment", "message"),
    [
        ("model.factory=lorenz69", "Did you mean 'lorenz96'"),
        ("model.factory=model.py", "names no function"),
        ("model.factory=absent_package:make", "Cannot import absent_package"),
        ("model.factory=argparse:Namespace", "diffusion model hpcda.Plugin"),
        (f"model.factory={EXAMPLES / 'tracer.py'}:tracer", "has no option 'dt'"),
        ("model.options.sise=8", "Did you mean 'size'"),
        ("model.options.noise=100.0", "turns non-finite"),
        ("model.checkpoint=a.npz", "either model.checkpoint"),
        ("model.precision=bfloat16", "precision goes only with model.checkpoint"),
        ("reference.path=builtin:demo/truth.nc", "not on the grid of the model"),
        ("observations.files=a.csv", "Set initial.path or reference.path"),
        ("initial.time=2000-01-02T06:00", "lacks the frame of 2000-01-02 06:00"),
        (
            'observations.synthetic=[{kind="points", variables=["state"], count=3, error=1.0}]',
            "needs a model on the globe",
        ),
    ],
)
def test_bad_settings(assignment, message, tmp_path, capsys):
    command = ["run", "lorenz96", "--out", str(tmp_path / "out"), *settings(RING)]
    assert main([*command, "--set", assignment]) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()

import json
import logging
import shutil

import jax
import numpy as np
import pytest
import xarray as xr

import hpcda
from fixtures.tiny import assert_same_campaign
from hpcda.campaign.inputs import Inputs
from hpcda.cli import main
from hpcda.filtering.keys import Purpose, random_key
from hpcda.filtering.particle import propose
from hpcda.store import EnsembleStore


def test_the_folder_opens_with_plain_xarray(tiny_campaign):
    analysis, free, reference = (
        xr.open_zarr(tiny_campaign / f"{name}.zarr") for name in ("analysis", "free", "reference")
    )
    assert analysis.temperature.dims == ("time", "member", "level", "lat", "lon")
    assert analysis.temperature.units == "K"
    assert analysis.time.values[0] == np.datetime64("2019-03-30T00")
    xr.testing.assert_equal(reference.time[2:], free.time)
    np.testing.assert_allclose(analysis.n_eff, 1 / (analysis.weight**2).sum("member"))
    assert analysis.n_eff[0] == pytest.approx(7)  # all particles start alike
    assert ((analysis.n_eff[1:] >= 2) & (analysis.n_eff[1:] <= 3)).all()
    assert (analysis.sample_seconds > 0).all()
    members = free.temperature.astype(float)
    np.testing.assert_allclose(free.temperature_mean, members.mean("member"), atol=1e-6)
    np.testing.assert_allclose(free.temperature_spread, members.std("member", ddof=1), atol=1e-6)
    land = reference.land_sea_mask >= 0.7
    assert (analysis.sea_surface_temperature.isnull() == land).all()


def test_a_member_is_a_guided_draw_from_the_last_two_frames_of_its_line(tiny_config, tiny_campaign):
    inputs = Inputs(hpcda.load_config(tiny_config))
    analysis = xr.open_zarr(tiny_campaign / "analysis.zarr")
    states, ancestors = inputs.layout.stack(analysis), analysis.ancestor.values
    number = int(np.argmax(ancestors[2] != np.arange(7)))
    parent = ancestors[2, number]
    particle = np.stack([states[0, ancestors[1, parent]], states[1, parent]])
    sampler, solver = inputs.config.sampler.build()
    expected = jax.jit(propose, static_argnums=(4, 6))(
        random_key(0, Purpose.PROPOSAL, 3, number),
        inputs.model().focus(None),
        particle,
        np.int32(0),  # the tiny model has no clock
        sampler,
        inputs.observed(3).observations,
        solver,
    ).child
    assert parent != number
    np.testing.assert_allclose(states[2, number], expected[-1], atol=1e-4)


def test_the_summary_has_the_area_weighted_error(tiny_campaign):
    mean = xr.open_zarr(tiny_campaign / "free.zarr").temperature_mean[-1, 0]
    error = (mean - xr.open_zarr(tiny_campaign / "reference.zarr").temperature[-1, 0]).values
    areas = np.diff(np.sin(np.radians([-90, -75, -45, -15, 15, 45, 75, 90]))) / 2
    scores = json.loads((tiny_campaign / "summary.json").read_text())["scores"]
    (row,) = (row for row in scores if (row["variable"], row["level"]) == ("temperature", 500))
    assert row["free"]["rmse"] == pytest.approx(np.sqrt(areas @ (error**2).mean(axis=1)), rel=1e-5)


def test_an_interrupted_run_goes_on_from_its_last_particle(
    tiny_config, tiny_campaign, tmp_path, monkeypatch, caplog
):
    write, written = EnsembleStore.write, []

    def counting(store, cycle, numbers, particles):
        write(store, cycle, numbers, particles)
        written.append((store.path.name, cycle, *numbers))
        if len(written) == 17:
            raise KeyboardInterrupt

    monkeypatch.setattr(EnsembleStore, "write", counting)
    assert main(["run", str(tiny_config), "--out", str(tmp_path), "--set", "cycles=2"]) == 130
    assert xr.open_zarr(tmp_path / "analysis.zarr").sizes["time"] == 1
    with caplog.at_level(logging.DEBUG, "jax._src.compiler"):
        hpcda.run(tmp_path / "campaign.toml", overrides={"cycles": 3})
    assert len(written) == len(set(written)) == 3 * 14
    assert "Persistent compilation cache hit for 'jit__device_step'" in caplog.text
    assert_same_campaign(tmp_path, tiny_campaign, tolerance=0)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"sampler.steps": 4}, "sampler.steps was 3 and is now 4"),
        ({"cycles": 2}, "already has 3 cycles"),
    ],
)
def test_other_settings_are_refused(tiny_config, tiny_campaign, tmp_path, overrides, message):
    shutil.copytree(tiny_campaign, tmp_path / "copy")
    with pytest.raises(hpcda.InputError, match=message):
        hpcda.run(tiny_config, tmp_path / "copy", overrides)


def test_inputs_may_move_but_not_change(tiny_config, tiny_campaign, tmp_path):
    folder = shutil.copytree(tiny_campaign, tmp_path / "copy")
    moved = shutil.copytree(tiny_config.parent, tmp_path / "moved")
    hpcda.run(moved / tiny_config.name, folder)
    trajectory = xr.load_dataset(moved / "trajectory.nc", decode_timedelta=True)
    trajectory.temperature[0, 3, 0, 0, 0] += 0.01
    trajectory.to_netcdf(moved / "trajectory.nc")
    with pytest.raises(hpcda.InputError, match="the frame of 2019-03-30 12:00 changed"):
        hpcda.run(moved / tiny_config.name, folder)


def test_a_campaigns_reference_starts_the_same_campaign(tiny_config, tiny_campaign, tmp_path):
    hpcda.run(tiny_config, tmp_path, {"reference.path": tiny_campaign / "reference.zarr"})
    assert_same_campaign(tmp_path, tiny_campaign, tolerance=0)

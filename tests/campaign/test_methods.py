"""Every filter method and the smoother, through the campaign loop."""

import shutil

import numpy as np
import pytest
import xarray as xr

import hpcda
from hpcda.campaign.inputs import Inputs
from hpcda.campaign.inputs.observing import room_for_observations
from hpcda.campaign.inputs.twin import Twin
from hpcda.cli import main
from hpcda.filtering import constants
from hpcda.store.predictions import read_predictions


@pytest.fixture(scope="module")
def campaign(tiny_config, tmp_path_factory):
    root = tmp_path_factory.mktemp("methods")
    return lambda method: hpcda.run(tiny_config, root / method, settings_of(method))


def settings_of(method):
    return {"filter.method": method} | (
        {"sampler.guidance": "spectral"} if method == "hybrid" else {}
    )


def analysis(folder, name="analysis"):
    return xr.open_zarr(folder / f"{name}.zarr", chunks=None)


def test_the_advice_on_damaged_learning_and_spectrum_works(campaign, tiny_config, tmp_path):
    folder, longer = shutil.copytree(campaign("hybrid"), tmp_path / "run"), {"cycles": 4}
    spectrum = (folder / "spectrum").read_bytes()
    for name in ("spectrum", "restart/analysis/3/plan"):
        (folder / name).write_bytes(b"damaged")
    for name in ("spectrum", "restart/analysis/3/plan"):
        with pytest.raises(hpcda.HpcdaError, match=f"{name} is damaged.*[Dd]elete (it|this one)"):
            hpcda.run(tiny_config, folder, settings_of("hybrid") | longer)
        (folder / name).unlink()
    hpcda.run(tiny_config, folder, settings_of("hybrid") | longer)
    assert analysis(folder).sizes["time"] == 4
    assert len((folder / "spectrum").read_bytes()) == len(spectrum)


def test_guidance_alone_keeps_every_line_and_the_hybrid_moves_it(campaign, tiny_campaign):
    guided, hybrid = analysis(campaign("guided")), analysis(campaign("hybrid"))
    assert (guided.ancestor == guided.member).all()
    weighed = analysis(tiny_campaign)  # equal parents leave nothing to resample
    np.testing.assert_allclose(weighed.temperature[0], guided.temperature[0], atol=1e-5)
    for other in (hybrid, weighed):
        assert abs(other.temperature[1] - guided.temperature[1]).max() > 1e-2


def test_the_bootstrap_filter_copies_forecasts_by_their_likelihood(campaign):
    folder = campaign("bootstrap")
    first, seen = analysis(folder).isel(time=0), read_predictions(folder, 1)
    misfit = np.sum(((seen.values - seen.predicted) / seen.error) ** 2, axis=1)
    np.testing.assert_allclose(first.log_likelihood, -misfit / 2, rtol=1e-6)
    assert 2 <= first.n_eff <= 3
    observed = first.temperature[..., ::2, ::2].transpose("member", "lat", "lon", "level")
    np.testing.assert_allclose(observed.values.reshape(7, -1), seen.predicted[first.ancestor])


def test_the_letkf_without_localisation_is_kalmans_update(tiny_config, tmp_path):
    table = {"method": "letkf", "particles": 7, "radius": 1e9, "inflation": 1.0}
    table["covariance"] = "ensemble"
    hpcda.run(tiny_config, tmp_path, {"filter": table, "cycles": 1, "free.members": 0})
    # The bootstrap filter has the same forecasts, and keeps their predictions.
    hpcda.run(tiny_config, tmp_path / "same", {"filter.method": "bootstrap", "cycles": 1})
    seen, inputs = read_predictions(tmp_path / "same", 1), Inputs(hpcda.load_config(tiny_config))
    covariance, mean = np.cov(seen.predicted.T), seen.predicted.mean(axis=0)
    gain = covariance @ np.linalg.inv(covariance + np.diag(seen.error**2))
    states = inputs.layout.stack(analysis(tmp_path).isel(time=0))
    found = inputs.observed(1).observations.operator(states.mean(axis=0))
    np.testing.assert_allclose(found, mean + gain @ (seen.values - mean), atol=1e-3)


def test_tracing_gives_the_ancestors_of_later_members(tiny_campaign, tmp_path):
    folder = shutil.copytree(tiny_campaign, tmp_path / "copy")
    assert main(["smooth", str(folder), "--lag=2", "--trace"]) == 0
    filtered, traced = analysis(folder), analysis(folder, "traced")
    ancestors = filtered.ancestor.values
    expected = filtered.temperature[0, ancestors[1][ancestors[2]]]
    np.testing.assert_array_equal(traced.temperature[0], expected)


@pytest.mark.parametrize("method", ["hybrid", "auxiliary"])
def test_the_smoother_keeps_the_layout_and_every_member(
    method, campaign, tiny_campaign, two_ranks, tmp_path
):
    source = tiny_campaign if method == "auxiliary" else campaign(method)
    folder, other = (shutil.copytree(source, tmp_path / name) for name in ("one", "two"))
    smoothed, filtered = xr.open_zarr(hpcda.smooth(folder, 2), chunks=None), analysis(folder)
    for name, field in smoothed.data_vars.items():
        assert (field.isnull() == filtered[name].isnull()).all()
        assert field.dims == filtered[name].dims
    xr.testing.assert_equal(smoothed.temperature[-1], filtered.temperature[-1])
    assert abs(smoothed.temperature_mean[0] - filtered.temperature_mean[0]).max() > 1e-2
    assert len(np.unique(smoothed.temperature[0, :, 0, 3, 3])) == 7
    if method == "hybrid":
        two_ranks("smooth", other, "--lag=2")
        xr.testing.assert_allclose(analysis(other, "smoothed"), smoothed, atol=1e-5)


def test_a_longer_campaign_is_smoothed_anew(tiny_config, tiny_campaign, tmp_path):
    folder = shutil.copytree(tiny_campaign, tmp_path / "copy")
    before = xr.open_zarr(hpcda.smooth(folder, 1)).temperature_mean.values
    hpcda.run(tiny_config, folder, {"cycles": 4})
    after = xr.open_zarr(hpcda.smooth(folder, 1)).temperature_mean.values
    np.testing.assert_array_equal(after[:2], before[:2])
    assert len(after) == 4
    assert (after[2] != before[2]).any()


def test_what_cannot_be_smoothed_is_refused(tiny_config, tiny_campaign, tmp_path):
    with pytest.raises(hpcda.InputError, match="The lag is 0"):
        hpcda.smooth(tiny_campaign, 0)
    with pytest.raises(hpcda.InputError, match="no campaign"):
        hpcda.smooth(tmp_path)
    hpcda.run(tiny_config, tmp_path, {"output.members": 2, "cycles": 2, "free.members": 0})
    assert not (tmp_path / "predictions").exists()
    with pytest.raises(hpcda.InputError, match="has not kept every member"):
        hpcda.smooth(tmp_path)


def test_smoothing_needs_only_what_the_campaign_recorded(campaign, tmp_path):
    whole, bare = (shutil.copytree(campaign("hybrid"), tmp_path / name) for name in "ab")
    (bare / "campaign.toml").write_text('[reference]\npath = "gone.nc"')
    xr.testing.assert_equal(*(xr.open_zarr(hpcda.smooth(folder, 1)) for folder in (whole, bare)))


def test_a_new_campaign_does_not_adopt_an_old_reanalysis(tiny_config, tmp_path):
    (tmp_path / "smoothed.zarr").mkdir()
    with pytest.raises(hpcda.InputError, match=r"smoothed\.zarr would be overwritten"):
        hpcda.run(tiny_config, tmp_path)


def test_status_shows_n_eff_only_where_there_are_weights(campaign, tiny_campaign):
    assert "N_eff" in str(hpcda.status(tiny_campaign))
    assert "N_eff" not in str(hpcda.status(campaign("hybrid")))


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [("radius", 20, "Give it in km"), ("inflation", 0.9, 'inflation: 0.9 is neither "adaptive"')],
)
def test_a_slip_in_the_local_update_is_refused(key, value, message, tiny_config, tmp_path):
    with pytest.raises(hpcda.InputError, match=message):
        hpcda.run(tiny_config, tmp_path, {"filter.method": "hybrid", f"filter.{key}": value})


def test_predictions_that_are_undefined_for_all_stop_the_run(tmp_path):
    (tmp_path / "operator.py").write_text("def root(fields): return fields['state'].ravel() ** 0.5")
    network = {"kind": "function", "variables": ["state"], "error": 0.3}
    network["function"] = f"{tmp_path / 'operator.py'}:root"
    settings = {"observations.synthetic": [network], "cycles": 8, "filter.particles": 4}
    with pytest.raises(hpcda.RunError, match="No particle predicts a finite value"):
        hpcda.run("lorenz96", tmp_path / "run", settings)


def test_too_many_predictions_are_refused_before_any_work(tmp_path, monkeypatch):
    most = 10 * (7 + constants.SAMPLES)
    monkeypatch.setattr("hpcda.campaign.inputs.observing.MAX_PREDICTIONS", most)
    monkeypatch.setattr(Twin, "_state", lambda *_: pytest.fail("The truth was drawn."))
    with pytest.raises(hpcda.InputError, match=r'20 observations.*"hybrid" takes 10'):
        hpcda.run("lorenz96", tmp_path / "run", {"filter.particles": 7})
    assert not (tmp_path / "run").exists()


def test_the_default_filter_takes_a_million_observations():
    assert room_for_observations(hpcda.load_config("paper", {"filter.method": "hybrid"})) > 10**6


def test_a_published_field_that_the_model_lacks_is_refused_at_once(tiny_config, tmp_path):
    table = {"source": "x", "cycles": [1, 2], "area_weighted": True, "free": {"temperature@70": 1}}
    with pytest.raises(hpcda.InputError, match="'temperature@70', which the model lacks"):
        hpcda.run(tiny_config, tmp_path / "run", {"published": table})
    assert not (tmp_path / "run").exists()

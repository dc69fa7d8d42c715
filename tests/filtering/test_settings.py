"""Each key of `[filter]` and `[sampler]` reaches the campaign, and does there what it says."""

import json
from functools import cache

import numpy as np
import pytest
import xarray as xr

import hpcda
from fixtures.campaigns import run_quietly
from fixtures.ring import RING, states
from hpcda.config.filter import FilterTable
from hpcda.config.sampler import SamplerTable
from hpcda.store.bundles import read_bundle
from hpcda.store.predictions import read_predictions

WEIGHTS, CHURN = {"method": "auxiliary"}, {"method": "dpm_2s"}
# By key: another value, and what else must be set for the key to matter.
FILTER = {
    "method": ("letkf", {}),
    "particles": (5, {}),
    "probes": (0, {}),
    "radius": (3.0, {}),
    "inflation": (1.5, {}),
    "relaxation": (0.1, {}),
    "covariance": ("ensemble", {}),
    "antithetic": (False, {}),
    "n_eff": ([1, 2], WEIGHTS),
    "n_eff_share": ([0.9, 1.0], WEIGHTS),
    "resampler": ("multinomial", WEIGHTS),
}
SAMPLER = {
    "preset": ("fast", {}),
    "method": ("ddim", {}),
    "steps": (4, {}),
    "sigma_max": (5.0, {}),
    "sigma_min": (0.3, {}),
    "rho": (1.0, {}),
    "order": (1, {}),
    "eta": (1.0, {"method": "ddim"}),
    "churn_rate": (0.5, CHURN),
    "churn_min": (50.0, CHURN),
    "churn_max": (1.0, CHURN),
    "churn_inflation": (2.0, CHURN),
    "corrections": (1, {}),
    "delta": (1.0, {}),
    "guide_below": (0.5, {}),
}
# On the ring, the guidance's system is diagonal and the noise is white.
GENCAST = {"solver": "gmres", "iterations": 1, "correlated_noise": True, "guidance": "spectral"}


@pytest.fixture(scope="module")
def ring(tmp_path_factory):
    @cache
    def run(text):
        folder, own = tmp_path_factory.mktemp("ring"), json.loads(text)
        short = {"cycles": 3, "free.members": 0, "output.report": False}
        run_quietly(hpcda.load_config("lorenz96", RING | short | own), folder)
        return folder

    return lambda **tables: run(json.dumps(tables))


def test_every_key_is_tried():
    assert set(FILTER) == set(FilterTable.model_fields)
    assert {*SAMPLER, *GENCAST} == set(SamplerTable.model_fields)


@pytest.mark.parametrize(
    ("table", "key"), [*(("filter", key) for key in FILTER), *(("sampler", key) for key in SAMPLER)]
)
def test_a_key_changes_the_analysis(ring, table, key):
    value, others = {"filter": FILTER, "sampler": SAMPLER}[table][key]
    others = {"filter": {"particles": 6}, "sampler": {"preset": "paper", "steps": 6}}[
        table
    ] | others
    if key == "n_eff":
        others["n_eff_share"] = [0.8, 0.9]
    usual, changed = (states(ring(**{table: one})) for one in (others, others | {key: value}))
    assert usual.shape != changed.shape or np.abs(usual - changed).max() > 1e-3


@pytest.mark.parametrize("key", GENCAST)
def test_a_key_of_the_guidance_changes_the_analysis(key, tiny_config, tiny_campaign, tmp_path):
    overrides = {f"sampler.{key}": GENCAST[key], "cycles": 1, "free.members": 0}
    run_quietly(hpcda.load_config(tiny_config, overrides), tmp_path)
    usual, changed = (xr.open_zarr(one / "analysis.zarr") for one in (tiny_campaign, tmp_path))
    assert abs(usual.temperature[0] - changed.temperature[0]).max() > 1e-3


def test_the_probes_measure_the_models_noise(ring):
    probes = read_predictions(ring(filter=WEIGHTS | {"particles": 6, "probes": 6}), 2).probes
    folder = ring(filter={"particles": 6})
    noise = read_bundle(folder / "restart/analysis/3/plan")["noise"]
    assert probes.shape == (6, 12)
    for variance in (probes**2, noise):
        assert np.sqrt(np.mean(variance)) == pytest.approx(0.2, rel=0.3)


@pytest.mark.parametrize("covariance", ["pooled", "ensemble"])
def test_relaxation_and_inflation_give_back_the_spread_that_the_update_took(ring, covariance):
    def spread(**own):
        table = {"method": "letkf", "particles": 6, "radius": 1e6, "relaxation": 0, "inflation": 1}
        return states(ring(filter=table | own | {"covariance": covariance}))[0].std(axis=0)

    plain, forecast = spread(), spread(relaxation=1)
    assert plain.mean() < 0.9 * forecast.mean()
    for factor in (1.1, 10):
        expected = np.maximum(np.minimum(factor * plain, forecast), plain)
        np.testing.assert_allclose(spread(inflation=factor), expected, rtol=1e-3)

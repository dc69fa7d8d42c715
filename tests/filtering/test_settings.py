"""Each key of `[filter]` and `[sampler]` reaches the campaign, and does there what it says."""

import json
from functools import cache

import numpy as np
import pytest
import xarray as xr

import hpcda
from fixtures.campaigns import run_quietly
from fixtures.kalman import variance_error
from fixtures.ring import RING, states
from hpcda.config.filter import FilterTable
from hpcda.config.sampler import SamplerTable
from hpcda.diffusion import DDIM, AdamsBashforth, DPMSolver2S, DPMSolverMultistep, Langevin, Solver
from hpcda.store.bundles import read_bundle
from hpcda.store.predictions import read_predictions

WEIGHTS = {"method": "auxiliary"}
# No value here is a default, and none equals another.
FILTER = WEIGHTS | {
    "particles": 10,
    "probes": 3,
    "radius": 4.0,
    "inflation": 1.5,
    "relaxation": 0.1,
    "antithetic": True,
    "n_eff": (2, 5),
    "resampler": "multinomial",
}
LEVELS = {"preset": "paper", "steps": 3, "sigma_max": 9.0, "sigma_min": 1.0, "rho": 2.0}
CORRECTOR = {"corrections": 4, "delta": 0.7}
SOLVER = {"solver": "cg", "iterations": 5, "guide_below": 6.0, "correlated_noise": True}
CHURN = {"churn_rate": 0.5, "churn_min": 2.0, "churn_max": 8.0, "churn_inflation": 1.2}
INTEGRATORS = [
    ({"method": "adams_bashforth", "order": 4}, AdamsBashforth(order=4)),
    ({"method": "ddim", "eta": 0.3}, DDIM(eta=0.3)),
    ({"method": "dpm_multistep", "order": 1, "eta": 0.3}, DPMSolverMultistep(order=1, eta=0.3)),
    (
        {"method": "dpm_2s"} | CHURN,
        DPMSolver2S(churn_rate=0.5, churn_min=2.0, churn_max=8.0, inflation=1.2),
    ),
]


@pytest.fixture(scope="module")
def ring(tmp_path_factory):
    @cache
    def run(text):
        folder, own = tmp_path_factory.mktemp("ring"), json.loads(text)
        short = {"cycles": 3, "free.members": 0, "output.report": False}
        run_quietly(hpcda.load_config("lorenz96", RING | short | own), folder)
        return folder

    return lambda **tables: run(json.dumps(tables))


def test_every_key_of_the_filter_sets_its_own_value():
    assert {*FILTER, "covariance", "n_eff_share", "options"} == set(FilterTable.model_fields)
    assert vars(FilterTable(**FILTER).build()) == FILTER | {"pooled": False}
    assert FilterTable(particles=10, n_eff_share=(0.3, 0.4)).build().n_eff == (3, 4)
    assert FilterTable().build().pooled and not FilterTable(covariance="ensemble").build().pooled


@pytest.mark.parametrize(("keys", "integrator"), INTEGRATORS)
def test_every_key_of_the_sampler_sets_its_own_value(keys, integrator):
    tried = {*LEVELS, *CORRECTOR, *SOLVER, *CHURN, "method", "order", "eta", "guidance"}
    assert tried == set(SamplerTable.model_fields)
    table = SamplerTable(**LEVELS, **CORRECTOR, **SOLVER, **keys, guidance="spectral")
    sampler, solver = table.build()
    assert sampler.levels == pytest.approx((9, 4, 1, 0))
    assert (sampler.integrator, sampler.corrector) == (integrator, Langevin(steps=4, delta=0.7))
    assert solver == Solver("cg", 5, guide_below=6.0, correlated_noise=True, guidance="spectral")


def test_members_have_the_variance_of_their_sampler_in_opposite_pairs(ring):
    """So coarse a sampler loses much of the variance. Full relaxation keeps the anomalies."""
    sampler = LEVELS | {"method": "ddim", "corrections": 0}
    table = {"method": "letkf", "particles": 6, "relaxation": 1, "antithetic": True}
    size = {"model.options.size": 400}
    members = states(ring(sampler=sampler, filter=table, cycles=1, **size))[0]
    anomalies = members - members.mean(axis=0)
    np.testing.assert_allclose(anomalies[::2], -anomalies[1::2], atol=1e-4)
    share = 1 + variance_error(SamplerTable(**sampler).build()[0], 1)
    assert share < 0.5 and anomalies.var() == pytest.approx(0.2**2 * share, rel=0.15)


def test_guidance_halves_the_variance_unless_its_levels_are_left_out(ring):
    """The observations' error equals the model's noise."""
    guided = {"filter": {"method": "guided", "particles": 6}, "model.options.size": 400}
    for below, share in [(1000, 0.5), (1e-4, 1)]:
        members = states(ring(sampler={"preset": "paper", "guide_below": below}, **guided))[0]
        assert members.var(axis=0, ddof=1).mean() == pytest.approx(0.2**2 * share, rel=0.15)


def test_the_weights_keep_their_window_and_the_update_its_radius(ring):
    weighed = ring(filter=WEIGHTS | {"particles": 6, "n_eff": [5, 5.5]})
    later = xr.open_zarr(weighed / "analysis.zarr").n_eff.values[1:]
    assert ((later >= 5) & (later <= 5.5)).all()
    updated = ring(filter={"particles": 6, "radius": 3.0})
    assert xr.open_zarr(updated / "analysis.zarr").radius.values.tolist() == [3, 3, 3]


def test_the_probes_measure_the_models_noise(ring):
    probes = read_predictions(ring(filter=WEIGHTS | {"particles": 6, "probes": 6}), 2).probes
    folder = ring(filter={"particles": 6, "radius": 3.0})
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

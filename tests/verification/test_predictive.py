"""The predictive check has real draws of one particle's proposal."""

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hpcda
from fixtures.tiny import assert_same_campaign
from hpcda.campaign.inputs import Inputs
from hpcda.filtering.keys import Purpose, random_key
from hpcda.filtering.particle import propose
from hpcda.store import DamageError
from hpcda.store.draws import draws_path, read_draws
from hpcda.verification.predictive import Predictive, read_predictive
from hpcda.verification.results import Results


@pytest.fixture(scope="module")
def drawn(tiny_config, tmp_path_factory):
    return hpcda.run(tiny_config, tmp_path_factory.mktemp("drawn"), {"output.draws": 3})


def test_draws_are_of_one_particles_proposal_and_change_nothing(drawn, tiny_config, tiny_campaign):
    assert_same_campaign(drawn, tiny_campaign, tolerance=0)
    assert not (tiny_campaign / "draws").exists()
    inputs, analysis = Inputs(hpcda.load_config(tiny_config)), xr.open_zarr(drawn / "analysis.zarr")
    states, ancestors = inputs.layout.stack(analysis), analysis.ancestor.values
    parent = ancestors[2, 0]
    particle = np.stack([states[0, ancestors[1, parent]], states[1, parent]])
    sampler, solver = inputs.config.sampler.build()
    check = read_predictive(Results(drawn))
    where = {name: ("row", check.observations[name]) for name in ("lat", "lon", "level")}
    assert (check.cycle, check.predictions.shape[1]) == (3, 3)
    for column, number in enumerate([0, 2, 4]):
        child = jax.jit(propose, static_argnums=(4, 6))(
            random_key(0, Purpose.PREDICTIVE_CHECK, 3, number),
            *(inputs.model().focus(None), particle, np.int32(0)),
            *(sampler, inputs.observed(3).observations, solver),
        ).child
        field = inputs.layout.unstack(np.asarray(child[-1])).temperature
        expected = field.sel({name: xr.Variable(*axis) for name, axis in where.items()})
        np.testing.assert_allclose(check.predictions[:, column], expected, atol=1e-4)


def test_two_ranks_draw_the_same(drawn, two_ranks, tiny_config, tmp_path):
    two_ranks("run", tiny_config, "--out", tmp_path, "--set", "output.draws=3")
    ours, theirs = (read_draws(draws_path(folder, 3)) for folder in (tmp_path, drawn))
    np.testing.assert_allclose(ours, theirs, atol=1e-4)


@pytest.mark.same_programs
def test_files_are_checked_in_their_last_cycle_with_superobservations(
    tiny_config, tmp_path, no_figures
):
    rows = [(0, 0, 100, 0.1), (30, 60, 500, 0.3), (31, 61, 500, 0.1), (-30, 90, 850, -0.4)]
    table = pd.DataFrame(rows, columns=["lat", "lon", "level", "value"])
    table.assign(time="2019-03-30T00:00", variable="temperature", error=0.3).to_csv(
        tmp_path / "a.csv", index=False
    )
    settings = {
        "cycles": 2,
        "reference": {},
        "initial.path": tiny_config.parent / "trajectory.nc",
        "observations": {"files": str(tmp_path / "a.csv")},
        "free.members": 0,
        "output.report": True,
    }
    check = read_predictive(Results(hpcda.run(tiny_config, tmp_path / "run", settings)))
    assert (check.cycle, list(check.observations["kind"])) == (1, ["table", "superobservation"])
    every = read_draws(draws_path(tmp_path / "run", 1))
    np.testing.assert_allclose(check.predictions, [every[2], every[:2].mean(axis=0)], atol=1e-6)
    assert {"predictive", "departures"} < set(no_figures)


def test_the_pit_is_flat_if_observations_come_from_the_draws_distribution():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"value": rng.normal(3, np.hypot(2, 0.5), 20_000), "error": 0.5})
    check = Predictive(1, table, rng.normal(3, 2, (20_000, 200)))
    np.testing.assert_allclose(np.histogram(check.pit(), 5, (0, 1), density=True)[0], 1, atol=0.05)
    below = np.linspace(-20, table["value"][7], 5000)
    assert np.trapezoid(check.density(7, below), below) == pytest.approx(check.pit()[7], abs=1e-5)


def test_damaged_draws_and_a_cycle_after_the_end_are_named(drawn, tiny_config, tmp_path):
    (tmp_path / "cut.parquet").write_bytes(draws_path(drawn, 3).read_bytes()[:-9])
    with pytest.raises(DamageError, match=r"cut\.parquet is damaged"):
        read_draws(tmp_path / "cut.parquet")
    with pytest.raises(hpcda.InputError, match="draws_cycle is after the end"):
        hpcda.load_config(tiny_config, {"output.draws_cycle": 4})

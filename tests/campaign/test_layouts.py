"""Any number of ranks and devices gives the same campaign."""

from unittest import mock

import jax
import pytest
import xarray as xr

import hpcda
from fixtures.ring import settings
from fixtures.tiny import assert_same_campaign
from hpcda.campaign.run.cycling import CycledEnsemble
from hpcda.cli import main
from hpcda.parallel import ParticleMap
from hpcda.store import EnsembleStore, paths
from hpcda.store.bundles import read_bundle
from hpcda.store.restart import Restart
from tests.programs import forget
from tests.ranks import standing_ranks, succeed


@pytest.fixture(scope="class")
def three_ranks():
    with standing_ranks(3) as ranks:
        yield ranks


@pytest.fixture(scope="class")
def four_devices():
    with standing_ranks(2, devices=2) as ranks:
        yield ranks


def compiling_cycles(*command):
    """On a rank: for each step of an ensemble, its cycle and whether it lowered a program."""
    advance, events, found = CycledEnsemble.advance, [], []

    def listen(event, *_, **__):
        events.append("jaxpr_to_mlir" in event)

    def counting(ensemble):
        events.clear()
        record = advance(ensemble)
        found.append((ensemble.cycles, any(events)))
        return record

    forget()
    jax.monitoring.register_event_duration_secs_listener(listen)
    with mock.patch.object(CycledEnsemble, "advance", counting):
        succeed(*command)
    jax.monitoring.unregister_event_duration_listener(listen)
    return found


def count_batches(*command):
    """On a rank."""
    with mock.patch.object(ParticleMap, "run", autospec=True, side_effect=ParticleMap.run) as run:
        succeed(*command)
    return run.call_count


@pytest.fixture
def check_layout(tiny_config, tiny_campaign, tmp_path):
    def check(ranks):
        found, printed = ranks.call(compiling_cycles, "run", tiny_config, "--out", tmp_path)
        for steps in found:
            assert steps == [[cycle, cycle == 1] for cycle in (1, 1, 2, 2, 3, 3)]
        assert [line[:9] for line in printed.splitlines() if line.startswith("cycle")] == [
            f"cycle {cycle}/3" for cycle in (1, 2, 3)
        ]
        assert xr.open_zarr(tmp_path / "analysis.zarr").states_moved.sum() > 0
        assert_same_campaign(tmp_path, tiny_campaign)

    return check


class TestTwoRanks:
    def test_they_give_the_same_campaign_and_compile_once(self, two_ranks, check_layout):
        check_layout(two_ranks)

    def test_fewer_particles_than_ranks(self, two_ranks, tiny_config, tmp_path):
        few = ["--set=filter.particles=1", "--set=filter.n_eff=[1,1]", "--set=cycles=2"]
        two_ranks("run", tiny_config, "--out", tmp_path / "two", *few)
        assert main(["run", str(tiny_config), "--out", str(tmp_path / "one"), *few]) == 0
        assert_same_campaign(tmp_path / "two", tmp_path / "one")


@pytest.mark.slow
class TestThreeRanks:
    def test_they_give_the_same_campaign_and_compile_once(self, three_ranks, check_layout):
        check_layout(three_ranks)

    @pytest.mark.same_programs
    @pytest.mark.parametrize(
        ("overrides", "target"),
        [
            ({"filter.method": "hybrid", "sampler.guidance": "spectral"}, EnsembleStore),
            ({"filter.method": "letkf"}, Restart),
        ],
        ids=["hybrid", "letkf"],
    )
    def test_they_finish_an_interrupted_run_with_the_same_result(
        self, overrides, target, three_ranks, tiny_config, tmp_path, monkeypatch
    ):
        expected, write = hpcda.run(tiny_config, tmp_path / "whole", overrides), target.write

        def interrupting(store, cycle, numbers, particles):
            write(store, cycle, numbers, particles)
            if (cycle, numbers) == (2, [3]):
                raise KeyboardInterrupt

        monkeypatch.setattr(target, "write", interrupting)
        command = ["run", str(tiny_config), "--out", str(tmp_path / "cut"), *settings(overrides)]
        assert main(command) == 130
        three_ranks(*command)
        assert_same_campaign(tmp_path / "cut", expected, tolerance=3e-3)  # 1e-3 was measured


@pytest.mark.slow
class TestTwoRanksOfTwoDevices:
    def test_they_give_the_same_campaign_and_compile_once(self, four_devices, check_layout):
        check_layout(four_devices)

    def test_the_free_ensemble_fills_the_probes_batches(self, four_devices, tiny_config, tmp_path):
        hybrid = {"filter.method": "hybrid", "filter.particles": 4, "filter.probes": 1, "cycles": 6}
        alone, four = hpcda.run(tiny_config, tmp_path / "alone", hybrid), tmp_path / "four"
        command = "run", tiny_config, "--out", four, *settings(hybrid)
        batches, _ = four_devices.call(count_batches, *command)
        # Each cycle has a look-ahead and a guided batch. The 30 unguided draws would need 12 more
        # batches if kept apart, and can need no fewer than 8.
        assert batches == [6 * 2 + 8] * 2
        assert_same_campaign(four, alone, tolerance=1e-3)
        # The last rank to write the plan is not rank 0, and a restart must find it whole.
        ours, theirs = (
            read_bundle(paths.plan(folder / "restart/analysis", 6)) for folder in (four, alone)
        )
        assert {key: array.shape for key, array in ours.items()} == {
            key: array.shape for key, array in theirs.items()
        }
        assert ours["renewals"] == 6 and ours["change_5"].any()

"""The projection of a campaign's time, which needs no GPU compiler once its steps are known."""

from collections import Counter

import jax
import pytest

import hpcda
from hpcda.campaign.estimate.gpu import fitting
from hpcda.campaign.estimate.gpu.compiler import Cost, Limits, PlannedWorld
from hpcda.campaign.estimate.gpu.hardware import GPUS
from hpcda.campaign.estimate.gpu.traffic import Traffic
from hpcda.campaign.inputs import Inputs

SIZES = {"cycles": 10, "filter.particles": 8, "filter.probes": 2, "free.members": 4}
GUIDED = {"guided sample": 100, "look-ahead": 10, "forecast": 1}


@pytest.mark.parametrize(
    ("seconds", "devices", "batch", "cycle"),
    [
        (GUIDED, 1, 1, 8 * 110 + 6),
        (GUIDED, 2, 2, 2 * 110 + 2),
        (GUIDED, 64, 1, 110 + 1),  # a particle is never split
        ({"forecast": 1}, 1, 1, 8 + 4),
    ],
)
def test_each_step_counts_for_every_batch_of_every_cycle(seconds, devices, batch, cycle):
    config = hpcda.load_config("mini", SIZES | {"model.batch": batch})
    assert fitting.campaign_seconds(config, seconds, devices) == 10 * cycle


@pytest.mark.parametrize("limits", [Limits(Traffic(Counter(other=1), 1), 1, 3, 6), None])
def test_a_time_is_printed_only_if_it_is_known(limits, monkeypatch, capsys):
    monkeypatch.setattr(PlannedWorld, "of", lambda *_: PlannedWorld(jax.devices()))
    monkeypatch.setattr(fitting, "compile_for", lambda *_: Cost(5, 0, limits))
    config = hpcda.load_config("lorenz96", SIZES | {"model.batch": 8, "filter": {"particles": 8}})
    assert fitting.fit(Inputs(config), 1, GPUS["A100"], 1).sampling == {"": 5}
    printed = capsys.readouterr().out
    assert "samples for 3 min." in printed if limits else "samples for" not in printed

"""The one cycle, on both engines; and what it takes to add a method."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import hpcda
from hpcda.campaign.inputs import Inputs
from hpcda.campaign.spectrum import basis_for
from hpcda.data.times import minutes
from hpcda.diffusion.spectrum import Spectrum
from hpcda.filtering.cycle import METHODS, UNPOOLED
from hpcda.filtering.device import DeviceEngine
from hpcda.filtering.keys import Purpose
from hpcda.filtering.particle import Conditions
from hpcda.store.spectrum import read_spectrum
from tests.launch import launch
from tests.ring import RING, settings, states


def on_one_device(config, folder):
    """Each cycle's newest states, and the update's decision."""
    inputs, size = Inputs(config), config.filter.particles
    method, model = config.filter.build(), inputs.model()
    ensemble = np.stack([inputs.particle(number, size) for number in range(size)])
    decision, stored = None, read_spectrum(folder)
    spectrum = stored and Spectrum(basis_for(inputs.layout.grid, inputs.layout.shape), **stored)
    for cycle in range(1, config.cycles + 1):
        time = minutes(inputs.time(cycle))
        conditions = Conditions(inputs.seed, Purpose.PROPOSAL, cycle, time, spectrum=spectrum)
        engine = DeviceEngine(
            model, inputs.layout.grid, *config.sampler.build(), conditions, decision
        )
        ensemble, decision = method.step(engine, ensemble, inputs.observed(cycle))
        yield ensemble[:, -1], decision


@pytest.mark.parametrize(
    ("method", "others"),
    [
        *((method, {}) for method in METHODS if method != "hybrid"),
        ("hybrid", {"sampler.guidance": "spectral"}),
        ("auxiliary", {"filter.probes": 3}),
        *((method, {"filter.covariance": "ensemble"}) for method in UNPOOLED),
    ],
)
def test_one_device_and_two_ranks_agree(method, others, two_ranks, tiny_config, tmp_path):
    overrides = {"filter.method": method, "free.members": 0} | others
    two_ranks("run", tiny_config, "--out", tmp_path, *settings(overrides))
    config = hpcda.load_config(tiny_config, overrides)
    analysis = xr.open_zarr(tmp_path / "analysis.zarr", chunks=None)
    stored = Inputs(config).layout.stack(analysis)
    for row, (members, decision) in enumerate(on_one_device(config, tmp_path)):
        np.testing.assert_allclose(members, stored[row], atol=2e-4)
        for name in {*analysis} & {*decision._fields}:
            value = getattr(decision, name)
            np.testing.assert_allclose(analysis[name][row], value, rtol=1e-2, atol=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_without_observations_a_cycle_is_a_forecast(method):
    config = hpcda.load_config("lorenz96", RING | {"filter.method": method})
    inputs, conditions = Inputs(config), Conditions(0, Purpose.PROPOSAL, 1, 0)
    engine = DeviceEngine(inputs.model(), inputs.layout.grid, *config.sampler.build(), conditions)
    parents = inputs.particle(0, 1) + np.arange(6, dtype=np.float32).reshape(6, 1, 1, 1, 1)
    children, _ = config.filter.build().step(engine, parents, None)
    np.testing.assert_array_equal(children[:, 0], parents[:, 1])
    noise = children[:, 1] - np.array([inputs.model().state(one, 0) for one in parents])
    assert noise.std() == pytest.approx(0.2, rel=0.3)


BEST = """
from typing import NamedTuple

import numpy as np

from hpcda.filtering.updates import Advice, Update


class Choice(NamedTuple):
    margin: float
    ancestors: np.ndarray


class KeepBest(Update):
    reads = "log_likelihood"
    diagnostics = {"margin": "lead of the best particle over the worst"}
    advice = Advice("Raise filter.survivors", "Lower filter.survivors.")

    survivors: int = 2

    def neutral(self):
        return Choice(0.0, np.arange(self.particles))

    def decide(self, seen, rng):
        best = np.argsort(-seen.log_likelihood)[: self.survivors]
        return Choice(np.ptp(seen.log_likelihood), np.resize(best, self.particles))

    def apply(self, engine, ensemble, innovations, decision):
        return engine.resample(ensemble, decision.ancestors)

    def describe(self, decision):
        return f"margin {decision.margin:.1f}"
"""


def test_a_new_method_is_one_file_and_one_line(tmp_path):
    package = shutil.copytree(Path(hpcda.__file__).parent, tmp_path / "hpcda")
    (package / "filtering/updates/best.py").write_text(BEST)
    cycle, line = (
        package / "filtering/cycle.py",
        '    "best": Method("best:KeepBest", "forecasts"),\n',
    )
    cycle.write_text(cycle.read_text().replace("METHODS = {\n", "METHODS = {\n" + line))

    def command(ranks, *arguments):
        env = {"PYTHONPATH": os.fspath(tmp_path)}
        return launch(ranks, "-m", "hpcda", *arguments, env=env, cwd=tmp_path).stdout

    chosen = settings(RING | {"filter.method": "best", "filter.survivors": 1})
    printed = command(2, "run", "lorenz96", "--out=out", *chosen)
    analysis = xr.open_zarr(tmp_path / "out/analysis.zarr", chunks=None)
    assert (analysis.ancestor == analysis.log_likelihood.argmax("member")).all()
    np.testing.assert_allclose(analysis.margin, np.ptp(analysis.log_likelihood.values, axis=1))
    assert not np.ptp(states(tmp_path / "out"), axis=1).any()
    assert f"margin {analysis.margin[-1]:.1f}" in printed
    assert "Raise filter.survivors" in (tmp_path / "out/report.html").read_text()
    assert "finished" in command(None, "status", "out")
    assert "smoothed.zarr" in command(None, "smooth", "out")

"""Campaigns with a model that is only a function."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hpcda
from fixtures.ring import settings
from hpcda.cli import main

EXAMPLES = Path(__file__).parents[2] / "examples"
MODEL = """
import numpy as np

import hpcda

CALLS = []
FAILS = RAISES = ()
START = np.datetime64("2000-01-01T06")


def advance(particles, time, seeds):
    CALLS.append((particles.shape, time, seeds))
    cycle = int((time - START) / np.timedelta64(6, "h"))
    if cycle in RAISES and len(particles) > 1:
        raise OSError("no licence")
    states = 0.9 * np.roll(particles[:, -1], 1, axis=2)
    particles[:] = np.nan  # which must not reach the ensemble
    states += [np.random.default_rng(seed).normal(0, 0.3, (1, 8, 1)) for seed in seeds]
    if cycle in FAILS and len(states) == 3:
        states[1] = np.nan
    return states


def drift():
    ring = hpcda.Plane(1, 8, (False, True))
    return hpcda.Forecaster(advance, ring, ["q"], start=lambda _: np.zeros((1, 8, 1)), hours=6)
"""
STILL = """
import numpy as np

import hpcda


def still():
    ring, wave = hpcda.Plane(1, 16, (False, True)), np.sin(np.arange(16) * np.pi / 8)[None, :, None]
    return hpcda.Forecaster(lambda states, *_: states[:, -1], ring, ["q"], start=lambda _: wave)
"""
CONFIG = """
cycles = 3
model = { factory = "drift.py:drift", batch = 3 }
observations.synthetic = [{ variables = ["q"], stride = 2, error = 0.1 }]
filter.particles = 5
output.report = false
"""


def write(folder, *changes):
    (folder / "drift.py").write_text(MODEL + "\n".join(changes))
    (folder / "drift.toml").write_text(CONFIG)
    return folder / "drift.toml"


def stored(folder, name="analysis"):
    return hpcda.open_store(folder / f"{name}.zarr", dask=False)


@pytest.fixture(scope="module")
def campaign(tmp_path_factory):
    folder = tmp_path_factory.mktemp("drift")
    return hpcda.run(write(folder, "IS_SHARED = True"), folder / "run")


def test_it_runs_once_for_each_member_and_cycle(campaign):
    (model,) = (module for module in [*sys.modules.values()] if "IS_SHARED" in vars(module))
    shapes, times, seeds = zip(*model.CALLS[: 3 + 3 * 4], strict=True)
    assert [shape[0] for shape in shapes] == [1] * 3 + [3, 2] * 6  # the truth, and two ensembles
    assert {shape[1:] for shape in shapes} == {(1, 1, 8, 1)}
    np.testing.assert_array_equal(times[3:], stored(campaign).time.values.repeat(4))
    assert len(set(np.concatenate(seeds))) == 3 + 30
    assert hpcda.load_config(campaign / "campaign.toml").filter.method == "letkf"


def test_ranks_batches_and_restarts_change_nothing(campaign, two_ranks, tmp_path):
    config = campaign.parent / "drift.toml"
    two_ranks("run", config, "--out", tmp_path, *settings({"cycles": 2, "model.batch": 1}))
    hpcda.run(config, tmp_path)
    xr.testing.assert_equal(stored(tmp_path, "free").q, stored(campaign, "free").q)
    xr.testing.assert_allclose(stored(tmp_path).q, stored(campaign).q, atol=1e-4)


def test_a_member_that_fails_is_replaced_and_counted(tmp_path, monkeypatch):
    monkeypatch.setattr("hpcda.verification.printing.save", lambda *_: None)
    folder = hpcda.run(write(tmp_path, "FAILS = [2]"), tmp_path / "run")
    assert np.argwhere(stored(folder).replaced.values).tolist() == [[1, 1]]
    assert np.isfinite(stored(folder).q).all()
    assert "1 non-finite replaced" in (folder / "run.log").read_text()
    hpcda.report(folder)
    assert "why the forecaster fails" in (folder / "report.html").read_text("utf-8")


def test_a_model_that_raises_is_named_and_may_be_mended(campaign, tmp_path, capsys):
    command = ["run", str(write(tmp_path, "RAISES = [2]")), "--out", str(tmp_path / "run")]
    assert main(command) == 1
    message = capsys.readouterr().err
    assert "advance() failed in the step to 2000-01-01T18:00:00: OSError: no licence" in message
    assert f"line 15 of {tmp_path / 'drift.py'}" in message and "Traceback" not in message
    write(tmp_path)
    assert main(command) == 0
    xr.testing.assert_equal(stored(tmp_path / "run").q, stored(campaign).q)
    (other := tmp_path / "other").mkdir()  # whose failure must not unlock this campaign
    assert main(["run", str(write(other, "advance = lambda *_: None")), *command[2:]]) == 1
    write(tmp_path, "EDITED = True")
    assert main(command) == 2
    assert "the file of model.factory changed" in capsys.readouterr().err


def test_a_model_whose_members_all_fail_may_be_mended_in_the_file_of_its_method(tmp_path):
    method = "class Mine:\n    update = staticmethod(lambda members, *_: members)"
    failing = (
        "sound = advance\nadvance = lambda p, *a: sound(p, *a) * (np.nan if len(p) > 1 else 1)"
    )
    chosen = {"filter.method": f"{tmp_path / 'drift.py'}:Mine", "cycles": 1}
    with pytest.raises(hpcda.RunError, match="Mend the forecaster"):
        hpcda.run(write(tmp_path, method, failing), tmp_path / "run", chosen)
    assert np.isfinite(stored(hpcda.run(write(tmp_path, method), tmp_path / "run", chosen)).q).all()


def test_a_job_is_refused_a_factory_of_the_script_itself(tmp_path, monkeypatch):
    exec(MODEL, names := {"__name__": "__main__"})
    monkeypatch.setattr(sys.modules["__main__"], "drift", names["drift"], raising=False)
    with pytest.raises(hpcda.InputError, match="where a job cannot find it"):
        hpcda.submit(write(tmp_path), tmp_path, {"model.factory": names["drift"]}, dry_run=True)


@pytest.mark.parametrize("method", ["hybrid", "auxiliary", "guided"])
def test_a_method_that_needs_a_denoiser_is_refused(method, tmp_path):
    with pytest.raises(hpcda.InputError, match=r'needs a denoiser.*Set filter.method = "letkf"'):
        hpcda.run(write(tmp_path), tmp_path / "run", {"filter.method": method})
    assert not (tmp_path / "run").exists()


def test_the_other_commands_take_it(campaign, tmp_path, capsys):
    config = campaign.parent / "drift.toml"
    assert hpcda.check(config).flop["Kalman updates"] > 0
    assert "leave out the forecaster's own" in capsys.readouterr().out
    hpcda.check_model(f"{campaign.parent / 'drift.py'}:drift")
    script = hpcda.submit(config, tmp_path / "job", dry_run=True).script
    assert "hpcda" in script and "--mem to slurm.options" in capsys.readouterr().err

    forecast = stored(hpcda.forecast(campaign, 2, tmp_path / "forecast", cycles=1)).q[0]
    noise = forecast - 0.9 * stored(campaign).q[1].roll(x=1).values
    assert noise.std() == pytest.approx(0.3, rel=0.3)
    smoothed = xr.open_zarr(hpcda.smooth(campaign, 1))
    assert (smoothed.q_spread[:2].mean() < stored(campaign).q_spread[:2].mean()).all()


def test_a_sweep_takes_it_and_goes_on(campaign, tmp_path, monkeypatch):
    monkeypatch.setattr("hpcda.verification.printing.save", lambda *_: None)
    for _ in range(2):
        vary = {"filter.particles": np.array([5])}
        hpcda.sweep(campaign.parent / "drift.toml", vary, tmp_path, seeds=1)
    (run,) = tmp_path.glob("runs/*/seed-0")
    xr.testing.assert_equal(stored(run).q, stored(campaign).q)


def test_a_deterministic_model_gains_its_spread_from_one_state(tmp_path):
    chosen = {"initial.cold_start": "2000-02-01", "cycles": 50, "filter.particles": 8}
    da = hpcda.Assimilation(EXAMPLES / "ring.toml", chosen)
    state, rows = da.start(), []
    assert not state.ensemble.state.std("member").max() > 1e-6
    for cycle in range(1, 51):
        state, info = da.step(state)
        miss = info.analysis.state.mean("member") - da.reference(cycle).state
        rows.append([(miss**2).mean(), info.analysis.state.var("member").mean()])
    error, spread = np.sqrt(np.mean(rows[30:], axis=0))
    assert rows[0][0] > 9 and error < 0.7 and 0.5 < spread / error < 2


def test_even_persistence_learns_to_follow_a_wave(tmp_path):
    (tmp_path / "still.py").write_text(STILL)
    config = {"model.factory": f"{tmp_path / 'still.py'}:still", "model.batch": 8, "cycles": 1}
    da = hpcda.Assimilation(config, {"filter.particles": 8, "initial.cold_start": "2000-01-02"})
    state, x = da.start(), np.arange(16)
    for cycle in range(1, 13):
        wave = np.sin((x - cycle / 2) * np.pi / 8)
        state, info = da.step(state, pd.DataFrame({"x": x, "value": wave, "error": 0.05}))
    assert abs(info.analysis.q.mean("member") - wave).max() < 0.1


def test_a_deterministic_twin_does_not_start_on_its_truth():
    da = hpcda.Assimilation(EXAMPLES / "ring.toml", {"cycles": 1})
    truth = da.reference(0).state
    misses = da.start().ensemble.state[-1] - truth
    assert misses.std("member").mean() == pytest.approx(0.01 * truth.values.std(), rel=0.1)


def noise(seeds):
    return np.array([np.random.default_rng(seed).normal(size=(1, 8, 1)) for seed in seeds])


@pytest.mark.parametrize(
    ("advance", "fault"),
    [
        (lambda p, time, seeds: p, r"returns the shape \(2, 1, 1, 8, 1\).*here \(2, 1, 8, 1\)"),
        (lambda p, time, seeds: None, "returns None"),
        (lambda p, key: p, "TypeError"),
        (lambda p, time, seeds: p[:, 0] * np.nan, "not finite"),
        (lambda p, time, seeds: np.ma.masked_greater(p[:, 0], 0), "not finite"),
        (lambda p, time, seeds: noise([None] * len(p)), "two results for one call"),
        (lambda p, time, seeds: noise(seeds[0] + 0 * seeds), "depends on the others"),
    ],
)
def test_check_model_names_each_fault(advance, fault):
    with pytest.raises(hpcda.InputError, match=fault):
        hpcda.check_model(hpcda.Forecaster(advance, hpcda.Plane(1, 8), ["q"]))


def test_an_object_that_only_steps_is_pointed_to_forecaster():
    with pytest.raises(hpcda.InputError, match=r"no diffusion model, return hpcda.Forecaster"):
        hpcda.check_model(hpcda.Plugin(object(), hpcda.Plane(1, 8), ["q"]))


def test_a_guided_method_says_when_nothing_can_guide(caplog):
    for noise_size, is_said in ((0.2, False), (0.0, True)):
        hpcda.Assimilation("lorenz96", {"cycles": 1, "model.options.noise": noise_size})
        assert ("so nothing guides it" in caplog.text) == is_said

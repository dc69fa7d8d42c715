import errno
import itertools
import os
import random
import shutil

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import hpcda
from fixtures.launch import launch
from fixtures.tiny import assert_same_campaign
from fixtures.trial import LOSSES, Trial
from fixtures.victim import Kill
from hpcda.campaign.programs.compiled import CompiledModel
from hpcda.campaign.run.allocation import explaining_allocation
from hpcda.cli import main
from hpcda.errors import RunError
from hpcda.filtering import particle as per_particle
from hpcda.store import DamageError, EnsembleStore, lock, open_store


def analysis_of(folder):
    return open_store(folder / "analysis.zarr", dask=False).load()


def before_call(patch, owner, name, action):
    original = getattr(owner, name)

    def wrapped(*arguments):
        action(*arguments)
        return original(*arguments)

    patch.setattr(owner, name, wrapped)


def spoil(patch, cycle, numbers):
    """Make these draws of both ensembles non-finite, as a diverging sampler would."""
    sample = CompiledModel.sample

    def spoiling(self, ensemble, conditions, *rest):
        for batch, (particles, finite, z) in sample(self, ensemble, conditions, *rest):
            bad = np.isin(batch, numbers) & (conditions.cycle == cycle)
            spoiled = [
                particle + (np.nan if is_bad else 0)
                for particle, is_bad in zip(particles, bad, strict=True)
            ]
            yield batch, per_particle.Draw(spoiled, np.array(finite, bool) & ~bad, z)

    patch.setattr(CompiledModel, "sample", spoiling)


@pytest.mark.slow
def test_kills_of_any_rank_lose_nothing(tiny_config, tiny_campaign, tmp_path):
    draw, trial = random.Random(0), Trial(tiny_config, tiny_campaign, tmp_path)
    for kill in [
        Kill(2, 1, "write", draw.randint(16, 40)),
        Kill(1, 0, "rename", draw.randint(30, 70)),
        Kill(2, draw.randrange(2), "timer", 1, draw.uniform(0, 0.02)),
    ]:
        assert trial.run(kill.ranks, kill)
    assert not trial.run(1)
    assert trial.losses() == dict.fromkeys(LOSSES, 0)
    assert_same_campaign(trial.folder, tiny_campaign)
    assert not list(trial.folder.rglob("*.draft"))

    (trial.folder / "free.zarr/temperature/c.1.0.0.0.0").unlink()
    assert trial.losses()["results_differing"] == 1


@pytest.mark.same_programs
def test_a_non_finite_draw_is_replaced_and_recorded_across_a_restart(
    tiny_config, tiny_campaign, tmp_path, monkeypatch
):
    def interrupt(store, cycle, *_):
        if cycle == 2:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        spoil(patch, 2, [1, 4])
        before_call(patch, EnsembleStore, "commit", interrupt)
        assert main(["run", str(tiny_config), "--out", str(tmp_path)]) == 130
    hpcda.run(tiny_config, tmp_path)

    analysis, sound = analysis_of(tmp_path), analysis_of(tiny_campaign)
    assert np.argwhere(analysis.replaced.values).tolist() == [[1, 1], [1, 4]]
    sources = [0, 0, 2, 3, 3, 5, 6]
    np.testing.assert_array_equal(analysis.temperature[1], sound.temperature[1, sources])
    np.testing.assert_array_equal(analysis.ancestor[1], sound.ancestor[1, sources])
    assert np.isfinite(analysis.temperature_spread).all()
    assert "2 non-finite replaced" in (tmp_path / "run.log").read_text()


def test_if_all_draws_are_non_finite_the_run_stops(tiny_config, tmp_path, monkeypatch):
    def diverging(key, model, particle, *_):
        return per_particle.Draw(jnp.full_like(particle, jnp.inf), False, None)

    monkeypatch.setattr(per_particle, "propose", diverging)
    with pytest.raises(RunError, match="Every particle of cycle 1 turned non-finite"):
        hpcda.run(tiny_config, tmp_path)
    assert analysis_of(tmp_path).sizes["time"] == 0


@pytest.mark.same_programs
def test_a_full_disk_leaves_the_last_cycle_whole(tiny_config, tiny_campaign, tmp_path, monkeypatch):
    def fill_up(store, cycle, *_):
        if cycle == 2:
            calls = itertools.count()

            def refuse(_):
                if next(calls) > 3:
                    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

            before_call(patch, os, "fsync", refuse)

    with monkeypatch.context() as patch:
        before_call(patch, EnsembleStore, "commit", fill_up)
        with pytest.raises(RunError, match=r"No space left.*Free some space.*output\.members"):
            hpcda.run(tiny_config, tmp_path)
    np.testing.assert_array_equal(
        analysis_of(tmp_path).temperature, analysis_of(tiny_campaign).temperature[:1]
    )
    assert_same_campaign(hpcda.run(tiny_config, tmp_path), tiny_campaign, tolerance=0)


def test_a_device_out_of_memory_says_what_to_change(
    tiny_config, tiny_campaign, tmp_path, monkeypatch
):
    def greedy(key, model, particle, *_):
        petabyte = jnp.broadcast_to(particle.ravel()[:2], (2**23, 2**24, 2))
        return per_particle.Draw(particle + jnp.sort(petabyte, axis=0)[0, 0, 0], True, None)

    folder = shutil.copytree(tiny_campaign, tmp_path / "copy")
    monkeypatch.setattr(per_particle, "propose", greedy)
    with pytest.raises(RunError, match=r"device is out of memory.*rematerialise.*ranks.*precision"):
        hpcda.run(tiny_config, folder, {"cycles": 4})
    assert_same_campaign(folder, tiny_campaign, tolerance=0)


@pytest.mark.slow
def test_one_host_out_of_memory_ends_all_ranks_with_advice(tiny_config, tmp_path):
    script = (
        "import sys, numpy, hpcda.cli, hpcda.parallel.ensemble as ensemble\n"
        "if hpcda.parallel.join_world().rank == 1:\n"
        "    ensemble.Ensemble.replaced = lambda *_: numpy.zeros(2**56)\n"
        "sys.exit(hpcda.cli.main())"
    )
    arguments = "run", tiny_config, "--out", tmp_path, "--set", "model.batch=2"
    result = launch(2, "-c", script, *arguments, check=False)
    assert result.returncode == 1
    assert result.stderr.count("The host is out of memory") == 1
    assert "lower model.batch from 2" in result.stderr
    assert "Traceback" not in result.stderr


def test_other_errors_are_not_taken_for_a_lack_of_memory(tiny_config):
    model = hpcda.load_config(tiny_config).model
    with pytest.raises(ValueError, match="shapes"), explaining_allocation(model):
        np.ones(2) + np.ones(3)


@pytest.mark.parametrize("missing", [False, True])
@pytest.mark.parametrize(
    ("file", "cycles"),
    [("restart/analysis/3/c.0.0.0.0.0.0", 4), ("analysis.zarr/temperature_mean/c.2.0.0.0", 3)],
)
def test_a_damaged_chunk_stops_the_run_by_name(
    tiny_config, tiny_campaign, tmp_path, file, cycles, missing
):
    folder = shutil.copytree(tiny_campaign, tmp_path / "copy")
    content = bytearray((folder / file).read_bytes())
    content[100] ^= 1
    (folder / file).write_bytes(content)
    if missing:
        (folder / file).unlink()
    with pytest.raises(DamageError, match=f"{file} is {'missing' if missing else 'damaged'}"):
        hpcda.run(tiny_config, folder, {"cycles": cycles})


def test_a_second_run_on_a_live_folder_changes_nothing(tiny_config, tiny_campaign, tmp_path):
    folder = shutil.copytree(tiny_campaign, tmp_path / "copy")
    record = (folder / "record.json").read_text()
    with lock(folder) as check:
        with pytest.raises(hpcda.InputError, match=f"in use by another run.*pid {os.getpid()}"):
            hpcda.run(tiny_config, folder, {"cycles": 4})
        check()
    assert (folder / "record.json").read_text() == record


def test_a_subset_of_the_output_is_enough_to_go_on(tiny_config, tiny_campaign, tmp_path):
    keep = {"output.members": 2, "output.variables": ["temperature"], "output.every": 2}
    for cycles in (1, 3):
        hpcda.run(tiny_config, tmp_path, keep | {"cycles": cycles})
    kept, everything = xr.open_zarr(tmp_path / "analysis.zarr"), analysis_of(tiny_campaign)
    assert "u_component_of_wind" not in kept
    np.testing.assert_array_equal(kept.temperature, everything.temperature[[1], [0, 3]])
    for name in ("u_component_of_wind_mean", "u_component_of_wind_spread", "ancestor"):
        xr.testing.assert_equal(kept[name], everything[name])

"""A campaign that drops its old cycles keeps the others whole, and says which they are."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hpcda
from hpcda.campaign.forecasting import plan_forecast
from hpcda.campaign.inputs import Inputs
from hpcda.store import dropping, lock
from hpcda.store.dropping import drop_old_cycles


@pytest.fixture
def folder(ring_campaign, tmp_path):
    return shutil.copytree(ring_campaign, tmp_path / "campaign")


def names(folder):
    return {path.relative_to(folder) for path in folder.rglob("*")}


def test_the_last_cycles_stay_as_they_were_and_the_others_are_gone(folder, ring_campaign):
    first = drop_old_cycles(folder, 3)
    for name in ("analysis.zarr", "free.zarr"):
        whole = xr.open_zarr(ring_campaign / name)
        xr.testing.assert_equal(hpcda.open_store(folder / name), whole.isel(time=slice(5, None)))
        plain = xr.open_zarr(folder / name)
        assert plain.state[:5].isnull().all() and plain.state_mean[:5].isnull().all()
        xr.testing.assert_equal(plain.ancestor, whole.ancestor)
    assert first == whole.time.values[5]
    for name in ("feedback", "predictions"):
        assert sorted(int(path.stem) for path in (folder / name).iterdir()) == [6, 7, 8]
    pd.testing.assert_frame_equal(
        hpcda.read_feedback(folder), hpcda.read_feedback(ring_campaign, [6, 7, 8])
    )
    assert hpcda.status(folder).cycles_done == 8 and not hpcda.status(folder).seconds_left

    before = names(folder)
    assert drop_old_cycles(folder, 100) == first and names(folder) == before
    with pytest.raises(hpcda.InputError, match="first that is kept is 6"):
        hpcda.read_feedback(folder, [5])
    with pytest.raises(hpcda.InputError, match="dropped its first cycles"):
        hpcda.smooth(folder)


def test_a_kill_while_dropping_leaves_it_readable_and_the_next_call_finishes(
    folder, ring_campaign, tmp_path, monkeypatch
):
    expected = shutil.copytree(ring_campaign, tmp_path / "expected")
    drop_old_cycles(expected, 3)
    remove, removed = dropping.files.remove, []

    def dying(path):
        if len(removed) == 7:
            raise KeyboardInterrupt
        removed.append(remove(path))

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(dropping.files, "remove", dying)
        drop_old_cycles(folder, 3)
    assert np.isfinite(hpcda.open_store(folder / "analysis.zarr").state).all()
    assert names(folder) > names(expected)
    drop_old_cycles(folder, 3)
    assert names(folder) == names(expected)


def test_only_idle_forecasts_of_dropped_cycles_go(folder):
    times = pd.DatetimeIndex(xr.open_zarr(folder / "analysis.zarr").time)
    old, running, kept = (folder / "forecasts" / f"{times[n]:%Y-%m-%dT%H%M}" for n in (3, 4, 5))
    own = folder / "forecasts" / f"{old.name}-mine"
    for path in (old, running, kept, own):
        path.mkdir(parents=True)
    with lock(running):
        drop_old_cycles(folder, 3)
    assert set(own.parent.iterdir()) == {running, kept, own}


@pytest.mark.parametrize("start", [None, 7])
def test_a_forecast_starts_from_the_same_members(folder, ring_campaign, start):
    drop_old_cycles(folder, 3)
    ours, theirs = (
        Inputs(plan_forecast(source, start, 1, None, {})[0]) for source in (folder, ring_campaign)
    )
    assert ours.start == theirs.start
    np.testing.assert_array_equal(ours.particle(4, 6), theirs.particle(4, 6))
    with pytest.raises(hpcda.InputError, match="Give a cycle from 6"):
        plan_forecast(folder, 5, 1, None, {})


def test_the_report_scores_the_kept_cycles_under_their_own_numbers(
    folder, ring_campaign, tmp_path, monkeypatch
):
    for module in ("comparison", "printing"):
        monkeypatch.setattr(f"hpcda.verification.{module}.save", lambda *_: None)
    drop_old_cycles(folder, 4)
    whole = hpcda.report(ring_campaign, tmp_path / "whole")
    assert hpcda.report(folder)["scores"] == whole["scores"]
    for name in ("fields", "health", "departures"):
        ours, theirs = (
            pd.read_csv(x / "scores" / f"{name}.csv") for x in (folder, tmp_path / "whole")
        )
        pd.testing.assert_frame_equal(ours, theirs[theirs.cycle >= 5].reset_index(drop=True))
    assert "cycles before 5 were dropped" in (folder / "report.html").read_text()

    hpcda.compare([ring_campaign, folder], tmp_path / "both", labels=["whole", "dropped"])
    compared = json.loads((tmp_path / "both" / "comparison.json").read_text())
    assert compared["cycles"] == [7, 8]
    assert compared["campaigns"][1]["error_over_first"] == pytest.approx(1)


def test_a_link_to_a_folder_is_replaced_with_nothing_left(tmp_path):
    for name in ("old", "new"):
        (tmp_path / name).mkdir()
        with dropping.files.drafting(tmp_path / "latest") as link:
            link.symlink_to(name)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["latest", "new", "old"]
    assert (tmp_path / "latest").resolve().name == "new"

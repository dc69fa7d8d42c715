"""A campaign's errors beside published figures."""

import json
import re

import numpy as np
import pytest
import xarray as xr

import hpcda
from fixtures.made_up import SEA, MadeUp, time_of
from hpcda.campaign.forecasting import plan_forecast
from hpcda.config.loading import check_published, to_toml
from hpcda.models.gencast import stand_ins
from hpcda.store.record import as_begun, check_record, keep_record, read_record
from hpcda.verification.published import caveats

MARKUP = "<img src=x onerror=alert(1)>"
TABLE = {
    "source": MARKUP,
    "cycles": [2, 4],
    "area_weighted": False,
    "filter": {"temperature@850": 0.5, SEA: 0.25},
    "free": {"temperature@850": 2.0},
}


@pytest.fixture(scope="module")
def campaign(tmp_path_factory):
    made = MadeUp(cycles=5, members=2, free=2, growth=1.5, draws=0)
    return made.write(tmp_path_factory.mktemp("published") / "campaign")


def report(folder, config, brief=True):
    """As if the campaign had run with this config."""
    record = read_record(folder)
    record["settings"] = config.model_dump(mode="json")
    (folder / "record.json").write_text(json.dumps(record))
    summary = hpcda.report(folder, brief=brief)
    assert json.loads((folder / "summary.json").read_text())["published"] == summary["published"]
    return summary["published"]


def carrying(**changes):
    return hpcda.load_config("paper", {"published": TABLE | changes})


def numpy_score(folder, store, variable, cycles, weights, **level):
    members, truth = (
        xr.open_zarr(folder / f"{name}.zarr", chunks=None)[variable]
        .sel(time=time_of(np.array(cycles)), **level)
        .transpose(..., "time", "lat", "lon")
        .values.astype(float)
        for name in (store, "reference")
    )
    squares = np.ma.masked_invalid((members.mean(axis=0) - truth) ** 2)
    weights = np.broadcast_to(weights[:, None], squares.shape)
    return np.sqrt(np.ma.average(squares, (1, 2), weights)).mean()


@pytest.mark.parametrize("by_area", [False, True])
def test_the_score_is_the_mean_of_each_cycles_rmse(campaign, by_area):
    edges = np.radians(np.arange(-97.5, 98, 15).clip(-90, 90))
    weights = np.diff(np.sin(edges)) if by_area else np.ones(13)
    found = report(campaign, carrying(area_weighted=by_area))
    aloft, sea = found["scores"]
    for row, ensemble, store, level in [
        (aloft, "filter", "analysis", {"level": 850}),
        (aloft, "free", "free", {"level": 850}),
        (sea, "filter", "analysis", {}),
    ]:
        expected = numpy_score(campaign, store, row["variable"], [2, 3, 4], weights, **level)
        assert row[ensemble] == pytest.approx(expected, rel=1e-4)
    assert (aloft["published_filter"], aloft["published_free"]) == (0.5, 2)
    assert (found["scored_cycles"], found["differences"], caveats(found)) == ([2, 3, 4], None, [])


def test_a_short_campaign_says_which_cycles_it_has(campaign, capsys):
    found = report(campaign, carrying(cycles=[4, 30]))
    expected = numpy_score(campaign, "analysis", SEA, [4, 5], np.ones(13))
    assert found["scores"][1]["filter"] == pytest.approx(expected, rel=1e-4)
    assert "only 2 of those 27 cycles (cycles 4 to 5)" in capsys.readouterr().out

    found = report(campaign, carrying(cycles=[16, 30]))
    assert {row[name] for row in found["scores"] for name in ("filter", "free")} == {None}
    assert "no score in cycles 16 to 30" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"seed": 3, "cycles": 40, "free.members": 256, "output.members": 4}, []),
        ({"slurm.nodes": 4, "model.batch": 2, "published.source": "Mine"}, []),
        ({"initial.time": "2019-04-01T00:00"}, ["initial.time"]),
        ({"reference.path": "july.nc"}, ["reference.path"]),
        ({"observations.synthetic.0.size": 2}, ["observations.synthetic.0.size"]),
        ({"filter.particles": 64}, ["filter.particles", "free.members"]),
        ({"published.cycles": [1, 2]}, ["published.cycles"]),
    ],
)
def test_a_changed_preset_does_not_pass_for_the_experiment(campaign, capsys, changes, expected):
    found = report(campaign, hpcda.load_config("paper-blocks", changes))
    printed = " ".join(capsys.readouterr().out.split())
    assert list(found["differences"]) == expected
    assert ("not the experiment of the preset paper-blocks" in printed) == bool(expected)
    assert all(f"{key} is" in printed for key in expected) and "read off" in printed


def test_the_page_has_the_table_and_its_caveats_as_text(campaign, visit, monkeypatch):
    monkeypatch.setattr("hpcda.verification.figures.report_figures", lambda *_: [])
    found = report(campaign, carrying(preset="paper", cycles=[4, 6]), brief=False)
    section = visit(campaign / "report.html").locator("#published")
    ours = found["scores"][0]["filter"]
    cells = section.locator("tr").nth(1).locator("td").all_inner_texts()
    assert cells[:3] == [f"{ours:#.3g}", "0.5", f"{ours / 0.5:.2f}"]
    assert MARKUP in section.inner_text() and section.locator(".warning").count() == 2


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"cycles": [30, 16]}, "published.cycles: [30, 16] is no range"),
        ({"cycles": 16}, "published.cycles: 16 is no range"),
        ({"filter": {}, "free": {}}, "It has no figure"),
        ({"free": {"temperature@850": -1}}, "greater than 0"),
        ({"preset": "papers"}, "Did you mean 'paper'"),
        ({"weighted": True}, "published.weighted is not a known key"),
        ({"free": {"temperature": 1}}, "'temperature', which the model lacks. Did you mean"),
        ({"free": {"temperature@860": 1}, "preset": "paper"}, "'temperature@860', which the"),
    ],
)
def test_a_faulty_table_is_named(changes, message):
    with pytest.raises(hpcda.InputError, match=re.escape(message)):
        check_published(carrying(**changes), stand_ins.channels(30).state)


def test_a_preset_runs_with_a_model_that_lacks_its_figures_fields():
    check_published(hpcda.load_config("paper"), MadeUp.layout)
    assert hpcda.load_config("paper", {"published": {}}).published is None


def test_a_campaign_of_the_first_release_gains_the_figures(tmp_path):
    old = hpcda.load_config("paper", {"version": 1, "published": {}})
    keep_record(tmp_path, old, {}, 0)
    record = read_record(tmp_path) | {"format": 1}
    del record["settings"]["published"]
    (tmp_path / "record.json").write_text(json.dumps(record))
    assert "published" not in to_toml(old)

    keep_record(tmp_path, today := as_begun(tmp_path, hpcda.load_config("paper")), {}, 7)
    assert read_record(tmp_path)["settings"]["published"]["filter"]["2m_temperature"] == 1.06
    check_record(tmp_path, hpcda.load_config(today, {"published": TABLE}), {}, 7)


def test_a_forecast_does_not_inherit_them(campaign):
    (campaign / "campaign.toml").write_text(to_toml(carrying()))
    assert hpcda.load_config(campaign / "campaign.toml") == carrying()
    assert plan_forecast(campaign, None, 2, None, {})[0].published is None

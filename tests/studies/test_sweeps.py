"""Sweeps on a small Lorenz-96, in one process."""

import json
import shutil
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hpcda
from fixtures.ring import RING, settings, states
from hpcda.cli import main
from hpcda.store import EnsembleStore, lock
from hpcda.store.sweep import read_plan
from hpcda.studies import local
from hpcda.studies.grid import parse_axes
from tests.verification.conftest import browser, visit  # noqa: F401

pytestmark = pytest.mark.same_programs

SHORT = RING | {"cycles": 2, "free.members": 0}
VARY = {"filter.method": ["guided", "hybrid"]}
FORMAT_1 = Path(__file__).with_name("v1")  # what `finished` stored then. Never change it.
MARKUP = "=<img src=x onerror=alert(1)>\"'$\\frac$&amp;<!--<script>"


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    return hpcda.sweep("lorenz96", VARY, tmp_path_factory.mktemp("sweep"), SHORT, seeds=2)


@pytest.fixture
def folder(finished, tmp_path, monkeypatch):
    """A copy, whose reports render no figures."""
    monkeypatch.setattr("hpcda.studies.plots.save", lambda *_: None)
    return shutil.copytree(finished, tmp_path / "sweep")


def command(folder, *arguments):
    return main(["sweep", "lorenz96", "--out", str(folder), *settings(SHORT), *arguments])


def test_a_run_is_the_campaign_that_run_makes(finished, ring_campaign):
    runs = read_plan(finished)
    assert [(*run.settings.values(), run.seed) for run in runs] == [
        *(("guided", 0), ("guided", 1), ("hybrid", 0), ("hybrid", 1))
    ]
    method = hpcda.load_config(ring_campaign / "campaign.toml").filter.method
    (twin,) = (run for run in runs if (run.settings["filter.method"], run.seed) == (method, 0))
    np.testing.assert_array_equal(states(finished / twin.path), states(ring_campaign)[:2])
    truths = [states(finished / run.path, "reference") for run in runs]
    assert (truths[0] == truths[2]).all() and (truths[0] != truths[1]).all()


def test_the_report_has_the_paired_interval_of_the_stores_errors(finished):
    places = [finished / run.path for run in read_plan(finished)]
    errors = [states(x)[-1].mean(axis=0) - states(x, "reference")[-1] for x in places]
    rmse = np.sqrt(np.mean(np.square(errors), axis=(1, 2, 3)))
    np.testing.assert_allclose(pd.read_csv(finished / "runs.csv").rmse, rmse, rtol=1e-4)

    guided, hybrid = np.log(rmse).reshape(2, 2)
    expected = np.exp(
        [np.mean(hybrid - guided), *stats.ttest_rel(hybrid, guided).confidence_interval()]
    )
    row = pd.read_csv(finished / "settings.csv", index_col="filter.method").loc["hybrid"]
    np.testing.assert_allclose(row.filter(like="error_over_first"), expected, rtol=1e-3)
    assert row.rmse == pytest.approx(np.exp(hybrid.mean()), rel=1e-4)
    assert {path.name for path in finished.glob("figures/*.png")} == {"settings.png", "errors.png"}


def test_it_goes_on_after_a_stop_and_a_failure_and_runs_nothing_twice(folder, monkeypatch, capsys):
    commits, commit, run_campaign = [], EnsembleStore.commit, local.run_campaign

    def commit_and_signal(store, cycle, *rest):
        commit(store, cycle, *rest)
        commits.append((store.path.parent.name, cycle))
        if len(commits) == 1:
            signal.raise_signal(signal.SIGTERM)

    def fail_if_guided(world, config, *rest):
        if config.filter.method == "guided":
            raise hpcda.RunError("It blew up.")
        run_campaign(world, config, *rest)

    monkeypatch.setattr(EnsembleStore, "commit", commit_and_signal)
    monkeypatch.setattr(local, "run_campaign", fail_if_guided)
    more = ["--vary=filter.method=guided,hybrid", "--seeds=3"]
    assert command(folder, *more) == 75
    assert main(["status", str(folder)]) == 0
    assert "guided: 2 2 0 of 2\nfilter.method=hybrid: 2 2 1 of 2" in capsys.readouterr().out
    assert (hpcda.status(folder).state, hpcda.status(folder).runs_done) == ("stopped", 4)

    assert command(folder, *more) == 1
    assert commits == [("seed-2", 1), ("seed-2", 2)]
    printed = capsys.readouterr()
    assert "seed 2  failed: It blew up." in printed.out and "1 of 6 runs failed" in printed.err
    summary = json.loads((folder / "summary.json").read_text())
    assert "1 of 6 runs are not complete" in summary["notes"][0]
    hybrid = summary["settings"][1]
    assert (hybrid["rmse"]["seeds"], hybrid["error_over_first"]["seeds"]) == (3, 2)


def test_the_stored_plan_of_format_1_opens_and_names_the_same_folders(folder, capsys):
    shutil.copy(FORMAT_1 / "sweep.json", folder / "sweep.json")
    assert (hpcda.status(folder).state, hpcda.status(folder).runs) == ("finished", 4)
    assert main(["report", str(folder), "--brief"]) == 0
    assert "error / first" in capsys.readouterr().out


def test_the_report_keeps_the_keys_and_columns_of_format_1(finished):
    old, new = (
        json.loads((folder / "summary.json").read_text()) for folder in (FORMAT_1, finished)
    )
    assert new["format"] == old["format"]
    assert {*pd.json_normalize(old)} <= {*pd.json_normalize(new)}
    assert {*pd.json_normalize(old["settings"])} <= {*pd.json_normalize(new["settings"])}
    for name in ("settings.csv", "runs.csv"):
        assert {*pd.read_csv(FORMAT_1 / name)} <= {*pd.read_csv(finished / name)}


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"format": 1', '"format": 2', "newer hpcda"),
        ('"runs/', '"runs/../../', "damaged"),
        ('"seed"', '"sede"', "damaged"),
    ],
)
def test_a_bad_plan_is_refused(folder, old, new, message):
    (folder / "sweep.json").write_text((folder / "sweep.json").read_text().replace(old, new))
    with pytest.raises(hpcda.InputError, match=message):
        hpcda.status(folder)


def test_values_stay_text_in_the_page_and_the_tables(folder, visit):  # noqa: F811
    plan = json.loads((folder / "sweep.json").read_text())
    for run in plan["runs"]:
        run["settings"] |= {MARKUP: MARKUP + str(run["seed"])}
        run["seed"] = 0  # which makes it a grid of two keys, with one seed
    (folder / "sweep.json").write_text(json.dumps(plan))
    summary = hpcda.report(folder)
    assert pd.read_csv(folder / "settings.csv").iloc[0, 1] == f"'{MARKUP}0"

    page = visit(folder / "report.html")
    assert page.locator("#settings th.text").all_inner_texts()[3:5] == ["guided", f"{MARKUP}0"]
    assert f"{summary['effects'][0]['error_over_first']['mean']:.2f}" in page.inner_text("#effects")
    page.hover("#settings tr[data-label] >> nth=1")
    assert page.locator("#scores .chart").first.locator("g[data-label].dim").count() == 3


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("8, 16", [8, 16]),
        ("[8, 16]", [8, 16]),
        ("adaptive,1.1", ["adaptive", 1.1]),
        ("[2,3],[4,5]", [[2, 3], [4, 5]]),
        ('{},{path="a,b"}', [{}, {"path": "a,b"}]),
    ],
)
def test_values_are_toml_or_text(text, values):
    assert parse_axes([f"key={text}"]) == {"key": values}


def test_a_dry_run_writes_nothing_and_a_table_keeps_the_keys_that_are_set(tmp_path, capsys):
    out, vary = tmp_path / "out", '--vary=filter={},{method="guided"}'
    assert command(out, vary, "--seeds=2", "--dry-run") == 0
    assert "4 of 4 runs are to do" in capsys.readouterr().out
    assert command(out, vary, "--seeds=2", "--dry-run", "--submit") == 0
    assert "#SBATCH --array=0-3%4" in capsys.readouterr().out
    assert command(out, vary, "--set=filter.particles=0", "--dry-run") == 2
    assert not out.exists()


def test_starts_vary_as_tables_and_other_dates_are_noted(ring_campaign, tmp_path, monkeypatch):
    monkeypatch.setattr("hpcda.studies.plots.save", lambda *_: None)
    monkeypatch.chdir(ring_campaign.parent)  # where a path in a table starts
    starts = {"initial": [{}, {"path": ring_campaign.name}]}
    hpcda.sweep("lorenz96", starts, tmp_path, SHORT | {"cycles": 1}, seeds=1)
    (note,) = json.loads((tmp_path / "summary.json").read_text())["notes"]
    assert "start at different dates" in note


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--vary=filter.particles"], "is not KEY=VALUE,VALUE"),
        (["--vary=filter.partciles=4,8"], "Did you mean"),
        (["--vary=filter.particles=4,0"], "With filter.particles=0"),
        (["--vary=filter.particles=4,4"], "same value twice"),
        (["--vary=initial.path=absent.nc"], "absent.nc does not exist"),
        (["--vary=seed=1,2"], "Use --seeds"),
        (["--seeds=0"], "seeds is 0"),
        (["--seeds=1001"], "the limit is 1,000"),
        (['--set=slurm.options=["--array=1"]', "--submit", "--dry-run"], "sets --array itself"),
    ],
)
def test_a_bad_sweep_is_refused_before_anything_is_written(arguments, message, tmp_path, capsys):
    assert command(tmp_path / "out", *arguments) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_a_folder_that_is_taken_is_refused(folder, ring_campaign, capsys):
    plan = (folder / "sweep.json").read_text()
    assert command(folder, "--vary=filter.method=guided", "--set=filter.particles=4") == 2
    assert "filter.particles was 6 and is now 4" in capsys.readouterr().err
    with lock(folder):
        assert command(folder, "--vary=filter.method=guided") == 2
    assert "in use by another run" in capsys.readouterr().err
    assert (folder / "sweep.json").read_text() == plan

    (folder / "sweep.json").unlink()
    assert [command(folder), command(ring_campaign)] == [2, 2]
    assert "overwritten" in (errors := capsys.readouterr().err) and "holds a campaign" in errors

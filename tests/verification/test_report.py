"""The report's verdict, files and refusals."""

import json
import re
import shutil
import signal
import socket
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from PIL import Image

import hpcda
from fixtures.made_up import MadeUp
from hpcda.cli import main
from hpcda.data.grid import Grid
from hpcda.data.layout import Layout
from hpcda.filtering.settings import METHODS
from hpcda.models.gencast import stand_ins
from hpcda.verification.findings import Findings
from hpcda.verification.health import surviving
from hpcda.verification.page import packing
from hpcda.verification.plots.chart import INK, Chart, line
from hpcda.verification.plots.fields import ranks
from hpcda.verification.plots.filter import health_charts
from hpcda.verification.plots.maps import coasts, paper_rows
from hpcda.verification.printing import chart_sheet, print_style, short_number
from hpcda.verification.results import Field, Results
from hpcda.verification.surface import Surface
from hpcda.verification.tasks import task_runner
from hpcda.verification.verdict import judge

SMALL = Layout(Grid.equiangular(15), (), ("temperature",), (500,))


def examine(folder):
    with task_runner(None) as run:
        return Findings.of(Results(folder), run)


def test_a_sound_campaign_has_its_numbers_and_figures(sound):
    summary = json.loads((sound / "summary.json").read_text())
    assert summary["warnings"] == []
    ratios = [row["filter"]["rmse"] / row["free"]["rmse"] for row in summary["scores"]]
    verdict = summary["verdict"]
    assert verdict["error_over_free"] == pytest.approx(np.prod(ratios) ** (1 / 5))
    assert verdict["observed_over_free"] == pytest.approx(np.sqrt(ratios[1] * ratios[2]))
    assert verdict["error_over_free"] == pytest.approx(0.3, rel=0.15)
    assert verdict["spread_skill"] == pytest.approx(1, rel=0.15)
    maps = ["maps-temperature-850", "maps-sea_surface_temperature"]
    for name in [
        "skill",
        "ranks",
        "spectra",
        "departures",
        "health",
        "predictive",
        "overview",
        *maps,
    ]:
        assert Image.open(sound / f"figures/{name}.png").width == 1440
        assert (sound / f"figures/{name}.pdf").read_bytes().startswith(b"%PDF")


def test_departures_are_those_of_the_feedback(sound):
    rows = hpcda.read_feedback(sound).query("status == 'withheld' and level == 850")
    expected = ((rows.value - rows.forecast_mean) ** 2).groupby(rows.time).mean() ** 0.5
    found = xr.load_dataset(sound / "scores/departures.nc").forecast_rmse
    np.testing.assert_allclose(found.sel(group="withheld", field="temperature@850"), expected)
    health = pd.read_csv(sound / "scores/health.csv")
    assert health.alpha.isna().tolist() == [False, True, False, False]
    assert health.ancestors.dropna().tolist() == [5, 5, 5]
    assert health.reports_used.equals(health.observations_used)


@pytest.mark.parametrize(
    ("fault", "kinds"),
    [
        ({"ancestors": 1}, ["collapse"]),
        ({"spread": 0.3}, ["too_little_spread"]),
        ({"spread": 0.2, "reference": False, "error": 1.0}, ["too_little_spread"]),
        ({"spread": 2.0}, ["too_much_spread"]),
        ({"misfit": 2.0}, ["misfit"]),
        ({"error": 1.5}, ["divergence"]),
        ({"error": 1.5, "cycles": 3}, []),
        ({"growth": 1.15, "cycles": 16, "free": 0, "members": 3}, ["divergence"]),
        (
            {"growth": 1.15, "cycles": 16, "free": 0, "members": 3, "reference": False},
            ["divergence"],
        ),
        ({"rejected": 0.2}, ["rejections"]),
        ({"rejected": 0.5, "troubled": True, "stride": 1}, ["rejections"]),
        ({"troubled": True, "spread": 1.6}, ["harm"]),
        ({"inflation": 1.3, "settings": {"filter": {"method": "letkf"}}}, ["at_bound"]),
        ({"rejected": 0.03, "reference": False}, []),
        ({"error": 1.5, "idle": (1, 2, 3, 4), "ancestors": 1}, []),
    ],
)
def test_each_fault_has_its_warning_and_no_other(fault, kinds, tmp_path):
    warnings = judge(examine(MadeUp(SMALL, **fault).write(tmp_path / "run")))["warnings"]
    assert [warning["kind"] for warning in warnings] == kinds


@pytest.mark.parametrize("relaxation", [0.0, 0.5])
def test_no_advice_is_to_lower_a_relaxation_of_0(relaxation, tmp_path):
    made = MadeUp(
        SMALL, spread=2, settings={"filter": {"method": "letkf", "relaxation": relaxation}}
    )
    (warning,) = judge(examine(made.write(tmp_path / "run")))["warnings"]
    assert ("filter.relaxation" in warning["advice"]) == bool(relaxation)


@pytest.mark.parametrize("method", METHODS)
def test_each_method_has_its_own_health_and_advice(method, tmp_path):
    made = MadeUp(SMALL, members=3, free=2, error=2, spread=0.2, ancestors=1)
    made.settings = {"filter": {"method": method}}
    findings = examine(made.write(tmp_path / "run"))
    resamples, kalman = method in ("auxiliary", "bootstrap"), method in ("hybrid", "letkf")
    titles = " ".join(chart.title for chart in health_charts(findings))
    assert [word in titles for word in ("Tempering", "Effective", "Family")] == [resamples] * 3
    assert ("Inflation" in titles) == kalman

    judged = judge(findings)
    assert judged["verdict"]["median_inflation"] == (pytest.approx(1.025) if kalman else None)
    advice = {warning["kind"]: warning["advice"] for warning in judged["warnings"]}
    assert list(advice) == ["collapse"] * resamples + ["too_little_spread", "divergence"]
    assert ("filter.n_eff" in advice["too_little_spread"]) == resamples
    assert ("sampler.iterations" in advice["divergence"]) == (method not in ("bootstrap", "letkf"))
    assert ("filter.radius" in advice["divergence"]) == kalman
    for kind in ("too_little_spread", "divergence"):
        assert ("filter.relaxation" in advice[kind]) == kalman
        # Inflation adapts by default and is capped at the earlier spread, so raising it is no cure.
        assert "filter.inflation" not in advice[kind]
    config = hpcda.load_config("demo").model_dump()
    for table, key in re.findall(r"([a-z]+)\.(\w+)", " ".join(advice.values())):
        assert key in config[table]


def test_a_forecast_is_scored_up_to_the_end_of_its_reference(sound, tmp_path):
    summary = hpcda.report(MadeUp(verified=3).write(tmp_path / "run"), brief=True)
    assert (summary["cycles"], summary["scored_cycle"]) == (4, 3)
    expected = xr.load_dataset(sound / "scores/fields.nc").rmse.sel(ensemble="filter")[:, 2]
    np.testing.assert_allclose([row["filter"]["rmse"] for row in summary["scores"]], expected)


def test_a_running_campaign_is_reported_up_to_the_cycle_that_both_ensembles_have(tmp_path):
    folder = MadeUp(SMALL, cycles=3).write(tmp_path / "run")
    shutil.rmtree(folder / "free.zarr")
    with pytest.raises(hpcda.InputError, match="no complete cycle yet"):
        hpcda.report(folder)
    (MadeUp(SMALL, cycles=2).write(tmp_path / "behind") / "free.zarr").rename(folder / "free.zarr")
    findings = examine(folder)
    assert findings.scores.cycle.values.tolist() == list(findings.health.index) == [1, 2]
    assert findings.scores.rmse.notnull().all() and findings.departures.table.cycle.max() == 2


def test_many_ranks_are_pooled_into_equal_bins(tmp_path):
    findings = examine(MadeUp(SMALL, cycles=1, members=29, free=0).write(tmp_path / "run"))
    shares = findings.scores.rank_histogram.values.ravel()
    heights = ranks(findings, findings.fields[0]).series[1].y[::2]
    np.testing.assert_allclose(heights, 10 * np.repeat(shares, 2).reshape(20, 3).sum(1), atol=1e-5)


def test_labels_have_real_exponents():
    squares = {"K": "K²", "m s-1": "m² s⁻²", "m2 s-2": "m⁴ s⁻⁴", "m/s": "(m/s)²", "1": "", "": ""}
    assert {units: Field("a", None, units).squared_unit_label for units in squares} == squares
    assert list(map(short_number, [1e-4, -2.5e7, -0.5, 0])) == ["10⁻⁴", "−2.5·10⁷", "−0.5", "0"]


@pytest.mark.parametrize(
    ("size", "label", "top"),
    [(2.1e-7, "q (10⁻⁷ kg)", "2"), (0.021, "q (kg)", "0.02"), (2.1e5, "q (10⁵ kg)", "2")],
)
def test_labels_stay_on_the_page_at_any_magnitude(size, label, top):
    with print_style():
        figure = chart_sheet([Chart("", "x", "q (kg)", [line("", [0, 1], [0, size], INK)])], "")
        assert figure.get_tightbbox().x0 > 0
    axis = figure.axes[0].yaxis
    assert (axis.get_label_text(), axis.get_major_formatter()(size / 1.05)) == (label, top)


def test_only_the_lines_that_reach_the_end_survive():
    ancestors = np.array([[0, 1, 2], [0, 0, 2], [1, 1, 1]])
    assert surviving(ancestors).astype(int).tolist() == [[1, 0, 0], [0, 1, 0], [1, 1, 1]]


def test_coasts_lie_between_land_and_sea(sound):
    x, y = np.concatenate(coasts(Results(sound))).T
    mask = xr.open_zarr(sound / "reference.zarr", chunks=None).land_sea_mask
    mask = mask.assign_coords(lon=(mask.lon + 180) % 360 - 180).sortby("lon")
    np.testing.assert_allclose(mask.interp(lon=("point", x), lat=("point", y)), 0.5)


def test_the_papers_maps_fit_their_budget_and_keep_its_days(sound):
    findings, layout = examine(sound), stand_ins.channels(1).state
    results = findings.results
    results.scored, results.days = 30, np.arange(1, 31) / 2
    results.surface = Surface(np.array(layout.grid.lat), np.array(layout.grid.lon), True)
    results.fields = [results.fields[0]._replace(variable=v, level=n) for v, n in layout.channels]
    plan = packing.plan_maps(findings)
    assert paper_rows(results) == [5, 13, 29]
    assert all({5, 13, 29} <= set(rows) for rows, _ in plan.values())
    assert len(plan[results.field("2m_temperature")][0]) == 30
    points = [len(rows) * 3 * np.zeros((181, 360))[::n, ::n].size for rows, n in plan.values()]
    assert len(points) == 84 and sum(points) < 7e6


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--field", "temprature@850"], "Did you mean 'temperature@850'"),
        (["--point", "100", "5"], "latitude, then its longitude"),
        (["--point", "nan", "5"], "is no point"),
        (["--label", "one"], "for a comparison"),
        (["DIR"], "label of its own"),
        (["DIR", "--label", "one"], "one for each"),
        (["DIR", "--brief"], "for one campaign"),
        (["nowhere"], "no campaign in nowhere"),
    ],
)
def test_bad_arguments_are_refused_before_any_work(sound, tmp_path, capsys, arguments, message):
    arguments = [str(sound) if word == "DIR" else word for word in arguments]
    assert main(["report", str(sound), *arguments, "--out", str(tmp_path / "out")]) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_a_file_is_no_place_for_a_report(sound):
    with pytest.raises(hpcda.InputError, match="Give --out a folder"):
        hpcda.report(sound, sound / "summary.json")


def test_a_scheduler_that_does_not_answer_gets_one_line(sound, tmp_path):
    pytest.importorskip("distributed")
    program = (
        "import sys, hpcda.cli, hpcda.verification.tasks as tasks; "
        "tasks.CONNECT_SECONDS = 0.2; sys.exit(hpcda.cli.main(sys.argv[1:]))"
    )
    with socket.socket() as deaf:  # holds a port, and does not listen
        deaf.bind(("127.0.0.1", 0))
        address = "tcp://{}:{}".format(*deaf.getsockname())
        words = ["report", sound, "--out", tmp_path, "--scheduler", address]
        ended = subprocess.run(
            [sys.executable, "-c", program, *words], capture_output=True, text=True
        )
    (message,) = ended.stderr.splitlines()
    assert ended.returncode == 2 and "No dask scheduler answers" in message


def test_chosen_fields_go_to_another_folder(sound, tmp_path, no_figures):
    before = (sound / "report.html").stat().st_mtime_ns
    assert main(["report", str(sound), f"--out={tmp_path}", "--field=u_component_of_wind"]) == 0
    maps = [name for name in no_figures if name.startswith("maps")]
    assert maps == ["maps-u_component_of_wind-500", "maps-u_component_of_wind-850"]
    assert (tmp_path / "report.html").exists()
    assert (sound / "report.html").stat().st_mtime_ns == before


def test_a_signal_stops_a_runs_report_and_the_same_command_ends_it(
    tiny_config, tiny_campaign, tmp_path, monkeypatch, no_figures
):
    folder, on = shutil.copytree(tiny_campaign, tmp_path / "copy"), {"output.report": True}
    assert not (hpcda.run(tiny_config, folder, on, no_report=True) / "report.html").exists()
    with monkeypatch.context() as patch, pytest.raises(hpcda.Stopped, match="in the report"):
        table = "hpcda.verification.report.format_summary"
        patch.setattr(table, lambda _: signal.raise_signal(signal.SIGTERM))
        hpcda.run(tiny_config, folder, on)
    assert (hpcda.run(tiny_config, folder, on) / "report.html").exists()

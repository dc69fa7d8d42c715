"""A sweep of two configs, which carry published figures."""

import json

import numpy as np
import pytest
import tomli_w

import hpcda
from fixtures.ring import RING, states
from hpcda.cli import main
from hpcda.store.sweep import read_plan
from tests.verification.conftest import browser, visit  # noqa: F401

FIGURES = {"sharp.toml": 0.25, "blurred.toml": 0.5}
COMMAND = [
    "sweep",
    *FIGURES,
    "--vary",
    "filter.method=guided,auxiliary",
    "--seeds",
    "1",
    "--out",
    "sweep",
]


def write_configs(folder, **more):
    for (name, figure), seed in zip(FIGURES.items(), (0, 5), strict=True):
        table = {"source": "<b>", "cycles": [1, 2], "area_weighted": False}
        own = {"published": table | {"filter": {"state": figure}}, "seed": seed, "cycles": 2}
        own |= {"free.members": 0, "output.report": False} | more
        config = hpcda.load_config("lorenz96", RING | own)
        (folder / name).write_text(tomli_w.dumps(config.model_dump(exclude_none=True)))
        more = {}


@pytest.fixture(scope="module")
def swept(tmp_path_factory):
    folder = tmp_path_factory.mktemp("configs")
    write_configs(folder)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        patch.setattr("hpcda.studies.report.write_figures", lambda *_: None)
        assert main(COMMAND) == 0
    return folder / "sweep"


def test_settings_are_paired_within_each_config_and_set_beside_its_figures(swept):
    places = [swept / run.path for run in read_plan(swept)]
    errors = [states(x).mean(axis=1) - states(x, "reference")[-2:] for x in places]
    # By config, setting and cycle.
    rmse = np.sqrt(np.mean(np.square(errors), axis=(2, 3, 4))).reshape(2, 2, 2)
    summary = json.loads((swept / "summary.json").read_text())

    paired = rmse[..., -1] / rmse[:, :1, -1]
    ratios = [row["error_over_first"]["mean"] for row in summary["settings"]]
    np.testing.assert_allclose(ratios, paired.ravel(), rtol=1e-4)
    assert (summary["effects"], summary["notes"]) == ([], [])

    groups = summary["published"]
    assert {group["config"]: group["scores"][0]["published_filter"] for group in groups} == FIGURES
    ours = [[row["filter"]["state"]["mean"] for row in group["settings"]] for group in groups]
    np.testing.assert_allclose(ours, rmse.mean(axis=2), rtol=1e-4)


def test_the_page_ranks_within_each_config(swept, visit):  # noqa: F811
    page = visit(swept / "report.html")
    tiles = page.locator("#bests .tile span").all_inner_texts()
    assert [text.partition(":")[0] for text in tiles] == list(FIGURES)
    assert page.locator(".theirs td:nth-child(3)").all_inner_texts() == ["0.25", "0.5"]
    assert "<b>" in page.locator(".published").first.inner_text()


@pytest.mark.parametrize(
    ("more", "message"),
    [
        (["--submit", "--dry-run"], "blurred.toml has another [slurm] table than sharp.toml"),
        (["--vary", "config=demo"], "config is no key"),
    ],
)
def test_what_cannot_be_one_sweep_is_refused(more, message, tmp_path, monkeypatch, capsys):
    write_configs(tmp_path, **{"slurm.nodes": 2})
    monkeypatch.chdir(tmp_path)
    assert main([*COMMAND, *more]) == 2
    assert message in capsys.readouterr().err and not (tmp_path / "sweep").exists()

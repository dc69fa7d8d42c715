"""docs/tutorial.md runs as it is written, but with smaller campaigns."""

import re
import shlex
from pathlib import Path

import pytest
import xarray as xr

from hpcda.cli import main

TUTORIAL = (Path(__file__).parents[2] / "docs" / "tutorial.md").read_text("utf-8")
SMALLER = ["cycles=2", "filter.particles=2", "sampler.steps=2", "sampler.iterations=1"]


@pytest.mark.slow
@pytest.mark.same_programs
def test_the_tutorial_runs(tmp_path, monkeypatch, capsys, no_figures):
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, block in re.findall(r"```(\w+)\n(.*?)```", TUTORIAL, re.DOTALL):
        if language == "python":
            exec(block, names)
        elif language == "toml":
            Path("my.toml").write_text(block)
        else:
            for program, *words in map(shlex.split, block.splitlines()):
                smaller = [
                    f"--set={setting}" for setting in SMALLER if words[0] in ("run", "check")
                ]
                assert (program, main(words + smaller)) == ("hpcda", 0), capsys.readouterr().err

    pages = re.findall(r"`(runs/\S+\.html)`", TUTORIAL)
    assert len(pages) == 3 and all(Path(page).is_file() for page in pages)
    assert "misfit to withheld observations" in Path("runs/my/report.html").read_text("utf-8")
    assert "maps-u_component_of_wind-250" in no_figures
    assert xr.load_dataarray("jet.nc").dims == ("lat", "lon")
    assert names["withheld"].analysis_mean.count() > 0
